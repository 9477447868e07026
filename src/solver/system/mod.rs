//! The solve of a particle system, which has no backward equation and no network.
//!
//! Stages of small replicas choose the grid and the population, and find the correction for the time
//! step. Further stages take that population through time, and its statistics are the answer.

mod budget;
mod replicas;
mod verdict;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::plan::{accuracy, sizes};
use super::records::{Checkpoint, PointValues, Simulation, Stage, Tensor, Verdict};
use super::scheme::Scheme;
use super::simulate::simulator::Purpose;
use super::swarm::{Kernels, Plan, Swarm};
use super::tuning::estimate::NOISE_SHARE;
use super::tuning::sizes::SAMPLING_SHARE;
use super::tuning::stopping::AIM;
use super::tuning::swarm::*;
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::{Stream, Timeline};
use crate::problem::{self, Exact, MAX_MEMBERS, Model, Settings, Storage};
use crate::{Error, Result};
use budget::Budget;
use replicas::Findings;
use verdict::largest;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Progress {
    steps: usize,
    particles: usize,
    /// The particles of one scenario, or 1 if there is no common noise.
    members: usize,
    /// Given once the replicas accept the grid.
    findings: Option<Findings>,
    /// Those of its timeline.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    knots: Vec<f64>,
    /// The node that the population has reached.
    node: usize,
    stages: Vec<Stage>,
    verdict: Option<Verdict>,
}

pub(crate) struct System {
    kernels: Kernels,
    queue: Queue,
    settings: Settings,
    budget: Budget,
    progress: Progress,
    /// The population as the last stage left it: on the host, and on the device unless that stage is long past.
    saved: BTreeMap<String, Tensor>,
    swarm: Option<Swarm>,
}

impl System {
    pub fn new(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        saved: Option<&Checkpoint>,
    ) -> Result<Self> {
        let members = if model.common.is_some() {
            settings.members().unwrap_or(MEMBERS)
        } else {
            1
        };
        let mut timeline = Timeline::of(
            &model.calendar,
            settings.grading.unwrap_or(0.0),
            settings.steps,
        );
        let first = Progress {
            steps: settings
                .steps
                .unwrap_or(FIRST_STEPS)
                .next_multiple_of(timeline.least_steps()),
            knots: timeline.knots.to_vec(),
            particles: settings.particles.unwrap_or(LEAST_RATIO * REPLICA),
            members: members.min(settings.particles.unwrap_or(members)),
            findings: None,
            node: 0,
            stages: Vec::new(),
            verdict: None,
        };
        let progress = saved.map_or(Ok(first), |saved| serde_json::from_str(&saved.progress));
        let progress: Progress = progress.map_err(|why| {
            Error::Input(format!(
                "the saved model is not of this particle system ({why}). Solve from the start"
            ))
        })?;
        timeline.knots = progress.knots[..].into();
        let kernels = Kernels::new(
            gpu,
            model,
            timeline,
            settings.storage.unwrap_or(Storage::F32),
        )?;
        Ok(Self {
            budget: Budget::new(&kernels, settings),
            kernels,
            queue: Queue::new(gpu, cancel)?,
            settings: settings.clone(),
            progress,
            saved: saved.map(|saved| saved.tensors.clone()).unwrap_or_default(),
            swarm: None,
        })
    }

    fn plan(&self, progress: &Progress) -> Plan {
        let Progress {
            steps,
            particles,
            members,
            ..
        } = *progress;
        Plan {
            particles: (particles / members).max(1) * members,
            members: (members, members),
            steps,
            stride: if self.settings.steps.is_some() {
                1
            } else {
                // The reported times hold every knot.
                1 << (steps / REPORTED_STEPS)
                    .max(1)
                    .ilog2()
                    .min((steps / self.kernels.timeline.least_steps()).trailing_zeros())
            },
            stream: Stream {
                seed: self.settings.seed.unwrap_or(0),
                purpose: Purpose::Simulation as u32,
                stage: 0,
                first: 0,
            },
            grains: 1,
            is_independent: false,
            keeps_paths: true,
        }
    }

    /// Runs replicas, and then either refines what they find too coarse or sizes the population.
    fn try_grid(&mut self, progress: &mut Progress) -> Result<Option<f64>> {
        let (given, whole, model) = (&self.settings, self.plan(progress), &self.kernels.model);
        let usual = if model.law.sums.is_empty() {
            REPLICA
        } else {
            REPLICA_WITH_SUMS
        };
        let members = progress.members;
        let size = if members > 1 {
            usual.max(REPLICAS.0 * members)
        } else {
            usual.min(whole.particles / LEAST_RATIO)
        };
        let plan = Plan {
            particles: size
                .next_multiple_of(2 * members)
                .min(if members > 1 {
                    usize::MAX
                } else {
                    whole.particles
                })
                .max(members),
            stream: Stream {
                purpose: Purpose::Replicas as u32,
                ..whole.stream
            },
            keeps_paths: false,
            ..whole
        };
        let each = self.budget.work(&plan) * if given.is_euler() { 3.0 } else { 7.0 };
        // A grid and a population that the user has fixed are not kept waiting by their own estimate.
        let most = if given.steps.and(given.particles).is_some() {
            NOISE_SHARE * self.budget.work(&whole)
        } else {
            f64::MAX
        };
        let goes_on = |count: usize, noise: f64| {
            let work = (count + 1) as f64 * each;
            work <= most.max(POLISHED.1) && self.budget.is_worth(noise, NOISE_SHARE, work)
        };
        let may_refine = given.steps.is_none() && 2 * progress.steps <= MOST_STEPS;
        let found = replicas::run(
            &mut self.queue,
            &self.kernels,
            (&plan, given.is_euler()),
            progress.stages.len() + 1,
            goes_on,
        );
        let (findings, replica) = match found {
            // An explicit step that is too long for a stiff drift blows up.
            Err(Error::Diverged(_)) if may_refine && progress.steps < MOST_STEPS / 8 => {
                progress.steps *= 4;
                return Ok(None);
            }
            found => found?,
        };

        let errors = |particles: usize| findings.headlines(&self.kernels, &replica, particles);
        let (own, again) = (errors(plan.particles), 2.0 * each * findings.count as f64);
        let (time_step, halving) = (
            largest(&own, |parts| parts.time_step),
            largest(&own, |parts| parts.moments),
        );
        let refines =
            may_refine && findings.sees_time_step() && self.budget.is_worth(time_step, AIM, again);
        let grows = given.members().is_none()
            && given.particles.is_none()
            && 4 * members <= MAX_MEMBERS
            && self.budget.is_worth(halving, AIM, 4.0 * again);
        if refines || grows {
            progress.steps <<= u32::from(refines);
            progress.members <<= 2 * u32::from(grows);
            return Ok(Some(time_step.hypot(halving)));
        }
        progress.particles = match given
            .particles
            .or(given.scenarios.map(|count| count * members))
        {
            Some(particles) => particles,
            None => {
                let is_enough = |&particles: &usize| {
                    let (noise, work) = (
                        largest(&errors(particles), |parts| parts.sampling),
                        self.budget.work(&Plan {
                            particles: 2 * particles,
                            ..whole
                        }),
                    );
                    particles >= MOST_PARTICLES
                        || !self.budget.is_worth(noise, SAMPLING_SHARE, work)
                };
                let mut sizes = (0..).map(|doublings| (LEAST_RATIO * plan.particles) << doublings);
                sizes.find(is_enough).unwrap_or(MOST_PARTICLES)
            }
        };
        let error = largest(&errors(progress.particles), |parts| parts.whole());
        progress.findings = Some(findings);
        Ok(Some(error))
    }

    /// The population as the last stage left it.
    fn swarm(&mut self) -> Result<Swarm> {
        if let Some(swarm) = self.swarm.take() {
            return Ok(swarm);
        }
        let plan = self.plan(&self.progress);
        let mut swarm = Swarm::new(&mut self.queue, &self.kernels, &plan)?;
        if self.progress.node > 0 {
            swarm.restore(
                &mut self.queue,
                &self.kernels,
                self.progress.node,
                &self.saved,
            )?;
        }
        Ok(swarm)
    }

    /// Takes the population some steps on. At the horizon it is judged, or begun again at a larger size.
    fn advance(&mut self, progress: &mut Progress) -> Result<Option<f64>> {
        let (mut swarm, plan) = (self.swarm()?, self.plan(progress));
        let end = (swarm.node + self.budget.nodes_per_stage(&plan)).min(plan.steps);
        while swarm.node < end || swarm.node == plan.steps {
            swarm.visit(&mut self.queue, &self.kernels, None)?;
        }
        let (saved, mut error) = (swarm.save(&mut self.queue)?, None);
        progress.node = swarm.node;
        if let Some(findings) = progress.findings.as_ref().filter(|_| swarm.has_ended()) {
            let simulation = swarm
                .simulation(&mut self.queue, &self.kernels, progress.stages.len() + 1)
                .wait(&mut self.queue)?;
            let headlines = findings.headlines(&self.kernels, &simulation, plan.particles);
            let (tolerance, larger) = (
                accuracy::tolerance(&self.settings),
                Plan {
                    particles: 4 * plan.particles,
                    ..plan
                },
            );
            error = Some(largest(&headlines, |parts| parts.whole()));
            let of_size = largest(&headlines, |parts| {
                parts
                    .sampling
                    .hypot(f64::from(plan.members.0 == 1) * parts.moments)
            });
            let is_open = self
                .settings
                .particles
                .or(self.settings.scenarios)
                .is_none()
                && larger.particles <= MOST_PARTICLES;
            if error > Some(tolerance)
                && is_open
                && of_size > AIM * tolerance
                && self.budget.work(&larger) <= self.budget.most
            {
                (progress.particles, progress.node, self.saved) =
                    (larger.particles, 0, BTreeMap::new());
                return Ok(error);
            }
            progress.verdict = Some(verdict::of(&headlines, tolerance, &plan));
        }
        (self.saved, self.swarm) = (saved, Some(swarm));
        Ok(error)
    }
}

impl Scheme for System {
    fn next_stage(&mut self) -> Result<()> {
        let mut progress = self.progress.clone();
        let error = match progress.findings.is_some() {
            false => self.try_grid(&mut progress)?,
            true => self.advance(&mut progress)?,
        };
        let (number, plan) = (progress.stages.len() + 1, self.plan(&progress));
        let left = (plan.steps + 1)
            .saturating_sub(progress.node)
            .div_ceil(self.budget.nodes_per_stage(&plan));
        progress.stages.push(Stage {
            stage: number,
            round: 1,
            round_end: number + left,
            steps: plan.steps,
            particles: plan.particles,
            error_estimate: error.filter(|error| error.is_finite()),
            ..Stage::default()
        });
        self.progress = progress;
        Ok(())
    }

    fn verdict(&self) -> Option<&Verdict> {
        self.progress.verdict.as_ref()
    }

    fn stages(&self) -> &[Stage] {
        &self.progress.stages
    }

    fn checkpoint(&self) -> Checkpoint {
        let progress = serde_json::to_string(&self.progress).expect("the keys are all strings");
        Checkpoint {
            progress,
            tensors: self.saved.clone(),
        }
    }

    fn settings(&self) -> Settings {
        let (given, plan) = (&self.settings, self.plan(&self.progress));
        Settings {
            tolerance: Some(accuracy::tolerance(given)),
            scheme: given.scheme.or(Some(problem::Scheme::Richardson)),
            steps: Some(plan.steps),
            grading: given.grading,
            particles: Some(plan.particles),
            scenarios: self
                .kernels
                .model
                .common
                .as_ref()
                .map(|_| plan.particles / plan.members.0),
            storage: given.storage.or(Some(Storage::F32)),
            seed: Some(plan.stream.seed),
            ..Settings::default()
        }
    }

    fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        _: Option<&Exact>,
    ) -> Result<Simulation> {
        let (own, stage) = (self.plan(&self.progress), self.stages().len());
        let mut simulation = match particles.map(|particles| (particles, seed.unwrap_or(0))) {
            None => self
                .swarm()?
                .simulation(&mut self.queue, &self.kernels, stage)
                .wait(&mut self.queue)?,
            Some((particles, seed)) => {
                let members = if own.members.0 > 1 {
                    sizes::dividing(own.members.0, particles)
                } else {
                    1
                };
                let plan = Plan {
                    particles: particles.next_multiple_of(members),
                    members: (members, members),
                    stream: Stream { seed, ..own.stream },
                    ..own
                };
                self.kernels
                    .simulate(&mut self.queue, &plan, None, stage)?
                    .wait(&mut self.queue)?
            }
        };
        self.progress
            .findings
            .iter()
            .for_each(|findings| findings.correct(&mut simulation));
        Ok(simulation)
    }

    fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Simulation> {
        let own = self.plan(&self.progress);
        let grid = (POLICY_SUBSTEPS * own.steps, POLICY_SUBSTEPS * own.stride);
        let plan = Plan::independent(&self.kernels.model, particles, grid, seed)?;
        self.kernels
            .simulate(&mut self.queue, &plan, None, self.progress.stages.len())?
            .wait(&mut self.queue)
    }

    fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        let plan = self.plan(&self.progress);
        self.kernels.evaluate(&mut self.queue, &plan, t, x)
    }
}
