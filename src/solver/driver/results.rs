//! The networks' solve as a scheme: its settings, fresh populations and values at points.

use crate::Result;
use crate::gpu::Cancel;
use crate::kernels::{Course, Design};
use crate::problem::{self, Exact, MeanField, Method, Model, Schedule, Settings, Storage};
use crate::solver::approx::solution::{RUNNING, Solution};
use crate::solver::output::checkpoint;
use crate::solver::output::evaluate::{self, Evaluator};
use crate::solver::plan::{accuracy, memory, sizes};
use crate::solver::records::{Checkpoint, PointValues, Simulation, Stage, Verdict};
use crate::solver::scheme::Scheme;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::simulate::statistics;
use crate::solver::swarm;
use crate::solver::tuning::rounds::REPORTED_REACH;
use crate::solver::tuning::swarm::POLICY_SUBSTEPS;

use super::Solver;

impl Solver {
    fn reported_particles(&self) -> usize {
        let least = || sizes::least_reported_particles(&self.simulator.model, &self.settings);
        self.verdict()
            .and_then(|verdict| verdict.particles)
            .unwrap_or_else(least)
    }

    /// With common noise, their number and their size.
    fn reported_scenarios(&self) -> Option<(usize, usize)> {
        let members = self.simulator.design.members;
        (members > 0).then(|| sizes::scenarios(&self.settings, members, self.reported_particles()))
    }
}

impl Scheme for Solver {
    fn next_stage(&mut self) -> Result<()> {
        self.advance()
    }

    fn wants_value(&self) -> bool {
        self.state.progress.wants_value
    }

    fn reformulate(&mut self, model: &Model, cancel: Cancel) -> Result<()> {
        let mut next = Self::new(&self.simulator.gpu, model, &self.given, cancel)?;
        next.state.progress.follow_on_from(&self.state.progress);
        next.settings = next.state.progress.settings(&self.given);
        *self = next;
        Ok(())
    }

    fn verdict(&self) -> Option<&Verdict> {
        self.state.progress.verdict.as_ref()
    }

    fn stages(&self) -> &[Stage] {
        &self.state.progress.stages
    }

    fn checkpoint(&self) -> Checkpoint {
        checkpoint::save(&self.simulator, &self.state)
    }

    fn settings(&self) -> Settings {
        let (given, progress) = (&self.settings, &self.state.progress);
        let (round, scenarios) = (&progress.round.widened(given).0, self.reported_scenarios());
        Settings {
            formulation: self.simulator.model.formulation(),
            method: given.method.or(Some(Method::DeepBsde)),
            mean_field: given.mean_field.or(Some(MeanField::Learned)),
            tolerance: Some(accuracy::tolerance(given)),
            scheme: given.scheme.or(Some(problem::Scheme::Richardson)),
            steps: Some(round.steps),
            nodes: None,
            grading: given
                .grading
                .or(Some(progress.architecture.grading).filter(|&it| it > 0.0)),
            particles: Some(scenarios.map_or(round.particles, |(count, members)| count * members)),
            scenarios: scenarios.map(|(count, _)| count),
            labelled: Some(round.labelled).filter(|_| scenarios.is_none()),
            stages: Some(progress.stages.len() - progress.round_stages + round.stages),
            iterations: Some(round.iterations),
            fit_iterations: Some(round.fit_iterations),
            batch: Some(round.batch),
            hidden: Some(progress.architecture.largest(&self.simulator.design)),
            activation: Some(progress.architecture.activation),
            learning_rate: Some(round.rate),
            schedule: given.schedule.clone().or(Some(Schedule::Cosine)),
            damping: given.damping.or(Some(progress.damping.weight)),
            storage: Some(self.laws.averages[RUNNING].storage),
            seed: Some(self.simulator.seed),
        }
    }

    fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation> {
        let (mut simulator, solution, scenarios) = (
            &self.simulator,
            &self.state.solution,
            self.reported_scenarios(),
        );
        let particles = particles
            .or(scenarios.map(|(count, members)| count * members))
            .unwrap_or(self.reported_particles());
        let regrouped;
        if let Some((_, members)) = scenarios {
            let design = Design {
                members: sizes::dividing(members, particles),
                ..simulator.design.clone()
            };
            regrouped = Simulator::new(
                &simulator.gpu,
                &simulator.model,
                design,
                &self.laws.averages,
                simulator.seed,
            )?;
            simulator = &regrouped;
        }
        memory::check_simulation(
            (&simulator.gpu.name(), &simulator.gpu.limits),
            &simulator.design,
            particles,
        )?;
        let mut stream = simulator.stream(Purpose::Simulation, 0);
        stream.seed = seed.unwrap_or(stream.seed);
        let steps = sizes::reported_steps(&self.settings, solution.steps);
        let mut solution = solution.refined(steps, solution.segments.len());
        solution.course = reported_course(&solution);
        let stage = self.stages().len();
        let request = statistics::Request {
            particles,
            noise: (stream, 1),
            keeps_paths: true,
            exact,
            stage,
        };
        let averages = &self.laws.averages;
        statistics::simulate(&mut self.queue, simulator, averages, &solution, request)?
            .wait(&mut self.queue)
            .map(|simulation| statistics::reported(&simulator.model, simulation))
    }

    fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Simulation> {
        let (simulator, solution) = (&self.simulator, &self.state.solution);
        let policy = Evaluator::new(simulator, &self.laws.averages[RUNNING], solution)?;
        let steps = POLICY_SUBSTEPS * sizes::reported_steps(&self.settings, solution.steps);
        let kernels = swarm::Kernels::new(
            &simulator.gpu,
            &simulator.model,
            simulator.design.timeline.clone(),
            Storage::F32,
        )?;
        let plan =
            swarm::Plan::independent(&simulator.model, particles, (steps, POLICY_SUBSTEPS), seed)?;
        let simulation = kernels
            .simulate(
                &mut self.queue,
                &plan,
                Some(&policy),
                self.state.progress.stages.len(),
            )?
            .wait(&mut self.queue)?;
        Ok(statistics::reported(&simulator.model, simulation))
    }

    fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        let evaluator = Evaluator::new(
            &self.simulator,
            &self.laws.averages[RUNNING],
            &self.state.solution,
        )?;
        evaluate::evaluate(&mut self.queue, &evaluator, t, x)
    }
}

/// The estimate has found no path that leaves the equations' domain, but a larger population may have one.
pub(super) fn reported_course(solution: &Solution) -> Course {
    Course {
        reach: solution.is_markovian.then_some(REPORTED_REACH),
        ..Course::PLAIN
    }
}
