//! Whole solves, held against closed forms, and the host's arithmetic on networks.

mod accuracy;
mod ansatz;
mod games;
mod hard;
mod networks;
mod sizes;
mod symmetry;
mod verdicts;

use super::records::Series;
use super::scheme::Scheme;
use super::{Cancel, Simulation, Solver, Verdict};
use crate::gpu::Gpu;
use crate::gpu::tests::profiles;
use crate::{Problem, Result};

struct Solved {
    solver: Solver,
    simulation: Simulation,
    verdict: Verdict,
}

impl Solved {
    fn series(&self, name: &str) -> &Series {
        let mut variables = self.simulation.variables.iter();
        variables.find(|series| series.name == name).unwrap()
    }

    /// The mean of a variable's first component at t = 0.
    fn first(&self, name: &str) -> f64 {
        self.series(name).mean[0][0]
    }

    /// The same at the horizon.
    fn last(&self, name: &str) -> f64 {
        self.series(name).mean.last().unwrap()[0]
    }

    /// The first backward variable's true error at t = 0, and its estimate.
    fn error(&self) -> (f64, f64) {
        let error = self.simulation.errors[0].initial.unwrap();
        (error, self.verdict.estimates[0].initial)
    }
}

/// A problem from its text or its example's name, with changes such as `d=2 solver.steps=4`.
fn problem(source: &str, changes: &str) -> Problem {
    let problem = match source.starts_with('{') {
        true => Problem::from_json(source),
        false => Problem::example(source),
    };
    let changes = changes.split_whitespace();
    let changes = changes.map(|change| change.split_once('=').unwrap());
    problem.unwrap().set_all(changes).unwrap()
}

fn try_solve(gpu: &Gpu, problem: &Problem) -> Result<Solved> {
    let mut solver = Solver::new(gpu, problem.model(), problem.settings(), Cancel::default())?;
    while solver.verdict().is_none() {
        solver.next_stage()?;
    }
    Ok(Solved {
        simulation: solver.simulate(Some(8192), None, problem.exact())?,
        verdict: solver.verdict().unwrap().clone(),
        solver,
    })
}

/// Small networks keep a test quick.
fn solve(source: &str, changes: &str) -> Solved {
    let problem = problem(source, &format!("solver.hidden=[12,12] {changes}"));
    try_solve(&profiles()[0], &problem).unwrap()
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, allowed: f64) {
    assert!(found.is_finite(), "{found} is not finite");
    assert!(
        (found - wanted).abs() <= allowed,
        "{found} is not within {allowed} of {wanted}"
    );
}

#[track_caller]
fn assert_converged(solved: &Solved) {
    assert!(solved.verdict.converged, "{:?}", solved.verdict);
}
