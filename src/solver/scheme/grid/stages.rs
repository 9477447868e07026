//! A grid's solve as stages, with its checkpoints.

use serde::{Deserialize, Serialize};

use super::super::Scheme;
use super::failure::{Attempt, Failure};
use super::frame::{Fineness, Level};
use super::ladder::{Errors, Ladder};
use super::numbers::{Headline, Reporter, statistics};
use super::play::Player;
use super::play::flow::Flow;
use super::solution::{Answer, Layout, Table};
use super::survey::{Survey, Surveyor};
use super::verdict::{self, Evidence};
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::Timeline;
use crate::problem::{self, Exact, GridForm, Method, Model, Problem, Settings, Storage};
use crate::solver::output::points::Policy;
use crate::solver::plan::accuracy;
use crate::solver::records::{Checkpoint, PointValues, Simulation, Stage, Tensor, Verdict};
use crate::solver::simulate::statistics::reported;
use crate::solver::swarm;
use crate::solver::tuning::remoteness::{FIRST_STEP_SHARE, SPREAD_IN_MEAN};
use crate::solver::tuning::swarm::POLICY_SUBSTEPS;
use crate::{Error, Result};

/// A grid that misses its tolerance hands over only if its error is above this, which a network may beat.
const WITHIN_NETWORKS_REACH: f64 = 0.1;
const MEAN_FIELD: &str = "grid.first_mean_field";

/// The problem's form for a grid if that is the quickest sound method, and otherwise why it is not.
pub(crate) fn choice(problem: &Problem) -> std::result::Result<&GridForm, &str> {
    let (form, model) = (problem.grid_form()?, problem.model());
    let is_plain = !model.is_particle_system() && form.calendar.knots.len() == 2;
    match form.states {
        _ if problem.settings().asks_for_grid() || model.needs_grid() => Ok(form),
        3 if is_plain && model.is_linear_gaussian() => {
            Err("its equations are affine in three states, which a linear Y solves sooner")
        }
        3 if is_plain && !model.is_coupled() && model.is_smooth() => {
            Err("its Y does not steer its three states, and a network fits such a Y sooner")
        }
        2.. if model.is_particle_system() && !model.diffuses() && !model.has_mean_field() => Err(
            "its particles have no noise and do not interact, so they are quicker to follow one by one",
        ),
        _ => Ok(form),
    }
}

/// The driver and the compiled kernels, as measured on lavapipe.
const DRIVER_BYTES: u64 = 150 << 20;

/// About the bytes that a solve takes, on grids of the usual size.
pub(crate) fn memory_needed(form: &GridForm, settings: &Settings) -> u64 {
    let usual = [280, 82, 40][form.states - 1];
    let nodes: usize = (0..form.states)
        .map(|i| settings.nodes.as_ref().map_or(usual, |it| it[i % it.len()]))
        .product();
    let steps = settings
        .steps
        .map_or(4 * form.calendar.knots.len().max(16), |steps| 8 * steps);
    let fields = form.laws[0].field_values().len();
    DRIVER_BYTES + (4 * nodes * steps * (4 * form.width() + 16 * fields + 4)) as u64
}

/// Whether a grid wrote `checkpoint`.
pub(crate) fn is_checkpoint(checkpoint: &Checkpoint) -> bool {
    serde_json::from_str::<serde_json::Value>(&checkpoint.progress)
        .is_ok_and(|it| it.get("survey").is_some())
}

/// What the answer's grids gave.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Findings {
    layout: Layout,
    /// The means and the standard deviations, as times by components.
    statistics: [Vec<Vec<f64>>; 2],
    cost: Option<f64>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Progress {
    survey: Option<Survey>,
    stages: Vec<Stage>,
    verdict: Option<Verdict>,
    /// Stored only with the verdict. Until then a resume climbs the ladder again, whose last rung is most of its work.
    findings: Option<Findings>,
}

pub(crate) struct Grid {
    gpu: Gpu,
    cancel: Cancel,
    model: Model,
    settings: Settings,
    player: Player,
    reporter: Reporter,
    progress: Progress,
    related: Option<Survey>,
    /// Ready for the next stage.
    ladder: Option<Ladder>,
    table: Option<Table>,
    has_given_up: bool,
}

impl Grid {
    pub fn new(gpu: &Gpu, problem: &Problem, form: &GridForm, cancel: Cancel) -> Result<Self> {
        let (player, settings) = (
            Player::new(gpu, form, cancel.clone())?,
            problem.settings().clone(),
        );
        Ok(Self {
            reporter: Reporter::new(&player.equations, problem.model(), settings.steps.is_some()),
            gpu: gpu.clone(),
            model: problem.model().clone(),
            progress: Progress::default(),
            related: None,
            ladder: None,
            table: None,
            has_given_up: false,
            cancel,
            settings,
            player,
        })
    }

    fn read(&self, checkpoint: &Checkpoint) -> Option<Progress> {
        let mut progress: Progress = serde_json::from_str(&checkpoint.progress).ok()?;
        let survey = progress
            .survey
            .as_mut()
            .filter(|it| it.frame.spans.len() == self.player.equations.form.states)?;
        survey.law = Flow::blank(
            &self.player.equations,
            survey.frame.level(Fineness::default()),
        )
        .law;
        let stored = checkpoint
            .tensors
            .get(MEAN_FIELD)
            .map_or(&[][..], |it| &it.values);
        survey
            .law
            .iter_mut()
            .flatten()
            .zip(stored)
            .for_each(|(entry, &value)| *entry = value);
        (stored.len() == survey.law.iter().flatten().count()).then_some(progress)
    }

    pub fn resumed(mut self, checkpoint: &Checkpoint) -> Result<Self> {
        let unusable = || {
            Error::Input("the saved model does not fit this problem. Solve from the start".into())
        };
        self.progress = self.read(checkpoint).ok_or_else(unusable)?;
        let layout = self.progress.findings.as_ref().map(|it| it.layout.clone());
        self.table = layout
            .map(|it| Table::restore(&self.player.equations, it, &checkpoint.tensors))
            .transpose()?;
        Ok(self)
    }

    /// Begins from the box and the mean field of a related problem, if a grid solved it and it has these sizes.
    pub fn after(mut self, checkpoint: &Checkpoint) -> Self {
        self.related = self.read(checkpoint).and_then(|progress| progress.survey);
        self
    }

    fn record(&mut self, flow_level: &Level, y0_mean: Vec<f64>, error: Option<f64>) {
        let number = self.progress.stages.len() + 1;
        self.progress.stages.push(Stage {
            stage: number,
            round: number,
            round_end: number + usize::from(self.progress.verdict.is_none()),
            steps: flow_level.steps(),
            particles: flow_level.mesh.count(),
            error_estimate: error.filter(|it| it.is_finite()),
            y0_mean,
            ..Stage::default()
        });
    }

    fn advance(&mut self) -> Attempt<()> {
        let tolerance = accuracy::tolerance(&self.settings);
        let Some(survey) = self.progress.survey.clone() else {
            let survey = Surveyor::new(
                &mut self.player,
                &self.settings,
                tolerance,
                self.related.as_ref(),
            )
            .run(&self.reporter)?;
            self.record(&survey.frame.level(Fineness::default()), Vec::new(), None);
            self.progress.survey = Some(survey);
            return Ok(());
        };
        let (mut ladder, repeats) = match self.ladder.take() {
            Some(ladder) => (ladder, 0),
            None => {
                (self.player.habits, self.player.work) = (survey.habits, survey.work);
                (
                    Ladder::new(
                        &survey,
                        &self.settings,
                        tolerance,
                        self.player.queue.gpu().limits.patience,
                    ),
                    self.progress.stages.len() - 1,
                )
            }
        };
        for _ in 0..repeats {
            let errors = self.climb(&mut ladder)?.0;
            ladder.refine(&mut self.player, &self.reporter, &errors)?;
        }
        let (errors, table, findings) = self.climb(&mut ladder)?;
        let (level, states) = (ladder.finest().flow.level.clone(), self.model.stated_size());
        let y0_mean = findings.statistics[0][0][states..][..self.model.y_size()].to_vec();
        if !ladder.refine(&mut self.player, &self.reporter, &errors)? {
            let saving = self
                .model
                .cost
                .map(|_| ladder.exploitability(&mut self.player))
                .transpose()?;
            let evidence = Evidence {
                reporter: &self.reporter,
                ladder: &ladder,
                survey: &survey,
                errors: &errors,
                saving,
            };
            let (verdict, (worst, relative)) =
                (evidence.verdict(&self.settings, tolerance), errors.worst());
            if !verdict.converged
                && relative > WITHIN_NETWORKS_REACH
                && self.may_hand_over()
                && !self.reporter.follows_from_y(self.reporter.headlines[worst])
                && self.settings.steps.is_none()
            {
                let name = self.reporter.name(self.reporter.headlines[worst]);
                return Err(Failure::Unsuited(format!(
                    "its finest grid left {name} uncertain by {:.1}%",
                    100.0 * relative.min(9.99)
                )));
            }
            self.progress.verdict = Some(verdict);
        }
        let error =
            (!self.model.is_particle_system()).then(|| verdict::of_start(&self.reporter, &errors));
        self.record(&level, y0_mean, error.or(Some(errors.worst().1)));
        self.ladder = self.progress.verdict.is_none().then_some(ladder);
        (self.table, self.progress.findings) = (Some(table), Some(findings));
        Ok(())
    }

    fn climb(&mut self, ladder: &mut Ladder) -> Attempt<(Errors, Table, Findings)> {
        let mut errors = ladder.climb(&mut self.player, &self.reporter)?;
        let parts: Vec<_> = ladder
            .rungs()
            .into_iter()
            .zip(ladder.weights)
            .filter(|it| it.1 != 0.0)
            .collect();
        let (all, weights): (Vec<_>, Vec<f64>) = parts
            .iter()
            .map(|(it, weight)| (&it.numbers, weight))
            .unzip();
        let table = Table::mixed(&self.player.equations, &parts);
        // A cost that is near 0 only on average has the size of its paths'.
        if self.reporter.headlines[errors.worst().0] == Headline::Cost {
            let cost = errors.worst().0;
            errors.sizes[cost] = errors.sizes[cost].max(self.answer_of(&table).cost_size());
        }
        let findings = Findings {
            layout: table.layout.clone(),
            statistics: statistics(&all, &weights, self.reporter.is_one_path()),
            cost: self.model.cost.map(|_| {
                all.iter()
                    .zip(&weights)
                    .map(|(it, weight)| weight * it.cost)
                    .sum()
            }),
        };
        if let Some(k) = findings
            .statistics
            .iter()
            .flatten()
            .find_map(|row| row.iter().position(|it| !it.is_finite()))
        {
            let name = &self
                .reporter
                .variables
                .iter()
                .find(|it| it.1.contains(&k))
                .expect("each component is a variable's")
                .0;
            return Err(Failure::Unsuited(format!(
                "`{name}` is undefined where the population goes"
            )));
        }
        Ok((errors, table, findings))
    }

    fn may_hand_over(&self) -> bool {
        !self.settings.asks_for_grid() && !self.model.needs_grid()
    }

    fn answer_of<'a>(&'a self, table: &'a Table) -> Answer<'a> {
        Answer::new(
            &self.player.equations,
            &self.player.ends,
            table,
            &self.model,
            &self.cancel,
        )
    }

    fn answer(&self) -> Result<(Answer<'_>, &Findings)> {
        let found = self.table.as_ref().zip(self.progress.findings.as_ref());
        let (table, findings) =
            found.ok_or_else(|| Error::Diverged("no grid has been solved yet".into()))?;
        Ok((self.answer_of(table), findings))
    }
}

impl Scheme for Grid {
    fn next_stage(&mut self) -> Result<()> {
        match self.advance() {
            Ok(()) => Ok(()),
            Err(Failure::Final(error)) => Err(error),
            Err(Failure::Unsuited(why)) if self.may_hand_over() => {
                self.has_given_up = true;
                Err(Error::Diverged(why))
            }
            Err(Failure::Unsuited(why)) => Err(Error::Diverged(format!(
                "no grid could solve this, because {why}. Check that the equations are defined wherever the states can go, or remove `solver.method` and `solver.nodes` so that another method may try."
            ))),
        }
    }

    fn hands_over(&self) -> bool {
        self.has_given_up
    }

    fn rests_on_paths(&self) -> bool {
        false
    }

    fn verdict(&self) -> Option<&Verdict> {
        self.progress.verdict.as_ref()
    }

    fn stages(&self) -> &[Stage] {
        &self.progress.stages
    }

    fn checkpoint(&self) -> Checkpoint {
        let (mut progress, table) = (
            self.progress.clone(),
            self.table.as_ref().filter(|_| self.verdict().is_some()),
        );
        progress.findings.take_if(|_| table.is_none());
        let mut tensors = table.map(Table::tensors).unwrap_or_default();
        let values = progress
            .survey
            .as_ref()
            .map_or(Vec::new(), |it| it.law.concat());
        tensors.extend((!values.is_empty()).then(|| {
            (
                MEAN_FIELD.to_owned(),
                Tensor {
                    shape: vec![values.len()],
                    values,
                },
            )
        }));
        let progress = serde_json::to_string(&progress).expect("the keys are all strings");
        Checkpoint { progress, tensors }
    }

    fn settings(&self) -> Settings {
        let (given, table) = (
            &self.settings,
            self.table.as_ref().filter(|_| self.verdict().is_some()),
        );
        Settings {
            formulation: self.model.formulation(),
            method: Some(Method::Grid),
            tolerance: Some(accuracy::tolerance(given)),
            scheme: given.scheme.or(Some(problem::Scheme::Richardson)),
            steps: table.map(|it| it.layout.times.len() - 1).or(given.steps),
            nodes: table.map(|it| it.mesh.counts()).or(given.nodes.clone()),
            grading: given.grading,
            seed: given.seed.or(Some(0)),
            ..Settings::default()
        }
    }

    fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation> {
        let ((answer, findings), seed) = (self.answer()?, seed.or(self.settings.seed).unwrap_or(0));
        let mut simulation = match particles {
            Some(particles) => answer.simulate(particles, seed, &findings.statistics[0])?,
            None => answer.with_sample(&findings.statistics, findings.cost, seed),
        };
        simulation.errors = exact.map(|exact| answer.errors(exact)).unwrap_or_default();
        Ok(simulation)
    }

    fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Simulation> {
        let mut queue = Queue::new(&self.gpu, self.cancel.clone())?;
        let (answer, findings) = self.answer()?;
        let timeline = Timeline {
            knots: findings.layout.times[..].into(),
            ..Timeline::graded(self.model.horizon, 0.0)
        };
        let kernels = swarm::Kernels::new(&self.gpu, &self.model, timeline, Storage::F32)?;
        let steps = POLICY_SUBSTEPS * (findings.layout.times.len() - 1);
        let plan =
            swarm::Plan::independent(&self.model, particles, (steps, POLICY_SUBSTEPS), seed)?;
        let policy = (!self.model.is_particle_system()).then_some(&answer as &dyn Policy);
        let simulation = kernels
            .simulate(&mut queue, &plan, policy, self.stages().len())?
            .wait(&mut queue)?;
        Ok(reported(&self.model, simulation))
    }

    fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        let (answer, findings) = self.answer()?;
        let (mut values, times, [mean, std]) = (
            answer.evaluate(t, x)?,
            &findings.layout.reported,
            &findings.statistics,
        );
        let remoteness = |(&time, point): (&f32, &[f32])| {
            let next = times
                .partition_point(|&it| it <= time.into())
                .clamp(1, times.len() - 1);
            let share = (f64::from(time) - times[next - 1]) / (times[next] - times[next - 1]);
            let at = |table: &[Vec<f64>], i: usize| {
                (table[next - 1][i] + share * (table[next][i] - table[next - 1][i])) as f32
            };
            let spread = |i: usize| {
                at(std, i)
                    .max(FIRST_STEP_SHARE * std[1][i] as f32)
                    .max(SPREAD_IN_MEAN * at(mean, i).abs())
                    .max(1e-30)
            };
            point
                .iter()
                .enumerate()
                .map(|(i, x)| (x - at(mean, i)).abs() / spread(i))
                .fold(0.0, f32::max)
        };
        values.remoteness = t
            .iter()
            .zip(x.chunks(self.model.stated_size()))
            .map(remoteness)
            .collect();
        Ok(values)
    }
}
