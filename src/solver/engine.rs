//! Which method a problem gets, and the hand-over from one that cannot serve.

use super::driver::Solver;
use super::plan::{memory, method};
use super::records::Checkpoint;
use super::scheme::Scheme;
use super::scheme::grid::{self, Grid};
use super::system::System;
use crate::Result;
use crate::gpu::{Cancel, Gpu};
use crate::problem::{Model, Problem, Settings};

#[derive(Clone, Copy)]
pub(crate) enum Beginning<'a> {
    Afresh,
    /// From a checkpoint of the same problem and settings, by the method that wrote it.
    Resumed(&'a Checkpoint),
    /// From what a related problem's checkpoint has that the method can use.
    Related(&'a Checkpoint),
}

pub(crate) type Engine = Box<dyn Scheme>;

/// A solve of `problem`, by the quickest sound method.
pub(crate) fn begin(
    gpu: &Gpu,
    problem: &Problem,
    cancel: Cancel,
    beginning: Beginning,
) -> Result<Engine> {
    let form = match beginning {
        Beginning::Resumed(saved) => problem
            .grid_form()
            .ok()
            .filter(|_| grid::is_checkpoint(saved)),
        _ => grid::choice(problem).ok(),
    };
    let Some(form) = form else {
        return take_over(gpu, problem.model(), problem.settings(), cancel, beginning);
    };
    let grid = Grid::new(gpu, problem, form, cancel)?;
    Ok(Box::new(match beginning {
        Beginning::Afresh => grid,
        Beginning::Resumed(saved) => grid.resumed(saved)?,
        Beginning::Related(saved) => grid.after(saved),
    }))
}

/// The same by a method that takes any problem, and so never hands over.
pub(crate) fn take_over(
    gpu: &Gpu,
    model: &Model,
    settings: &Settings,
    cancel: Cancel,
    beginning: Beginning,
) -> Result<Engine> {
    Ok(match beginning {
        Beginning::Resumed(saved) if model.is_particle_system() => {
            Box::new(System::new(gpu, model, settings, cancel, Some(saved))?)
        }
        _ if model.is_particle_system() => {
            Box::new(System::new(gpu, model, settings, cancel, None)?)
        }
        Beginning::Resumed(saved) => Box::new(Solver::resume(gpu, model, settings, cancel, saved)?),
        Beginning::Related(saved) if !grid::is_checkpoint(saved) => {
            Box::new(Solver::start_from(gpu, model, settings, cancel, saved)?)
        }
        _ => Box::new(Solver::new(gpu, model, settings, cancel)?),
    })
}

/// The method that a solve would begin with and why, in words, and about the bytes that it would take.
pub(crate) fn forecast(problem: &Problem) -> (String, u64) {
    let (model, settings) = (problem.model(), problem.settings());
    let against_grid = match grid::choice(problem) {
        Ok(form) => {
            let why = match form.states {
                _ if settings.asks_for_grid() => "as asked",
                1 => "the quickest for one state",
                2 => "the quickest for two states",
                _ => "the quickest for three states",
            };
            return (format!("grid, {why}"), grid::memory_needed(form, settings));
        }
        Err(why) => why,
    };
    let name = match settings
        .method
        .unwrap_or_else(|| method::first(model, settings))
    {
        _ if model.is_particle_system() => "particles".into(),
        method => serde_json::json!(method)
            .as_str()
            .unwrap_or_default()
            .to_owned(),
    };
    (
        format!("{name}, and no grid, because {against_grid}"),
        memory::memory_needed(model, settings),
    )
}

/// Compiles the kernels that a solve begins with. Budgets are their arguments, so the least solve does.
pub(crate) fn rehearse(gpu: &Gpu, problem: &Problem, cancel: Cancel) -> Result<()> {
    const PARTICLES: usize = 256;
    if grid::choice(problem).is_ok() {
        return begin(gpu, problem, cancel, Beginning::Afresh).map(drop);
    }
    let settings = Settings {
        stages: Some(1),
        iterations: Some(1),
        fit_iterations: Some(1),
        particles: Some(PARTICLES),
        scenarios: None,
        labelled: Some(PARTICLES),
        tolerance: Some(1.0),
        ..problem.settings().clone()
    };
    let model = problem.model();
    let mut solver = take_over(gpu, model, &settings, cancel, Beginning::Afresh)?;
    solver.next_stage()?;
    solver.simulate(Some(PARTICLES), None, problem.exact())?;
    let point = vec![0.0; model.stated_size() + model.summary().len()];
    solver.evaluate(&[0.0], &point).map(drop)
}
