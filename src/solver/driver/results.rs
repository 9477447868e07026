//! What a solve gives back: its settings, fresh populations and values at points.

use crate::Result;
use crate::kernels::Course;
use crate::problem::{Exact, MeanField, Method, Schedule, Scheme, Settings};
use crate::solver::approx::solution::{RUNNING, Solution};
use crate::solver::output::evaluate;
use crate::solver::plan::{accuracy, memory, sizes};
use crate::solver::records::{PointValues, Simulation};
use crate::solver::simulate::simulator::Purpose;
use crate::solver::simulate::statistics;
use crate::solver::tuning::rounds::REPORTED_REACH;

use super::Solver;

impl Solver {
    /// Every setting, with the present round's value where the user gave none.
    pub fn settings(&self) -> Settings {
        let (given, progress) = (&self.settings, &self.state.progress);
        let round = &progress.round;
        Settings {
            formulation: self.simulator.model.formulation(),
            method: given.method.or(Some(Method::DeepBsde)),
            mean_field: given.mean_field.or(Some(MeanField::Learned)),
            tolerance: Some(accuracy::tolerance(given)),
            scheme: given.scheme.or(Some(Scheme::Richardson)),
            steps: Some(round.steps),
            grading: given
                .grading
                .or(Some(progress.architecture.grading).filter(|&it| it > 0.0)),
            particles: Some(round.particles),
            labelled: Some(round.labelled),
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

    /// The statistics of a fresh population, and its distance from `exact` if that is given.
    pub fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation> {
        let (simulator, solution) = (&self.simulator, &self.state.solution);
        let particles = particles.or(self.verdict().and_then(|verdict| verdict.particles));
        let particles = particles.unwrap_or(sizes::least_reported_particles(
            &simulator.model,
            &self.settings,
        ));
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
        statistics::simulate(&mut self.queue, simulator, averages, &solution, request)
            .map(|simulation| statistics::reported(&simulator.model, simulation))
    }

    /// The solution at the times `t` and the rows of `x`.
    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        evaluate::evaluate(
            &mut self.queue,
            &self.simulator,
            &self.laws.averages[RUNNING],
            &self.state.solution,
            t,
            x,
        )
    }
}

/// The estimate has found no path that leaves the equations' domain, but a larger population may have one.
pub(super) fn reported_course(solution: &Solution) -> Course {
    Course {
        reach: solution.is_markovian.then_some(REPORTED_REACH),
        ..Course::PLAIN
    }
}
