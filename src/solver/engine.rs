//! A solve of either kind, as a run drives it.

use super::driver::Solver;
use super::records::{Checkpoint, PointValues, Simulation, Stage, Verdict};
use super::system::System;
use crate::Result;
use crate::gpu::{Cancel, Gpu};
use crate::problem::{Exact, Model, Settings};

#[derive(Clone, Copy)]
pub(crate) enum Beginning<'a> {
    Afresh,
    /// From a checkpoint of the same problem and settings.
    Resumed(&'a Checkpoint),
    /// With the networks of a related problem, where there are any to train.
    Related(&'a Checkpoint),
}

pub(crate) enum Engine {
    FictitiousPlay(Box<Solver>),
    Particles(Box<System>),
}

/// The same call on whichever it is.
macro_rules! either {
    ($engine:expr, $it:ident => $call:expr) => {
        match $engine {
            Engine::FictitiousPlay($it) => $call,
            Engine::Particles($it) => $call,
        }
    };
}

impl Engine {
    pub fn new(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        beginning: Beginning,
    ) -> Result<Self> {
        if model.is_particle_system() {
            let saved = if let Beginning::Resumed(saved) = beginning {
                Some(saved)
            } else {
                None
            };
            return Ok(Self::Particles(Box::new(System::new(
                gpu, model, settings, cancel, saved,
            )?)));
        }
        Ok(Self::FictitiousPlay(Box::new(match beginning {
            Beginning::Afresh => Solver::new(gpu, model, settings, cancel)?,
            Beginning::Resumed(saved) => Solver::resume(gpu, model, settings, cancel, saved)?,
            Beginning::Related(saved) => Solver::start_from(gpu, model, settings, cancel, saved)?,
        })))
    }

    pub fn next_stage(&mut self) -> Result<()> {
        either!(self, it => it.next_stage())
    }

    /// See [`Solver::wants_value`].
    pub fn wants_value(&self) -> bool {
        matches!(self, Self::FictitiousPlay(solver) if solver.wants_value())
    }

    pub fn reformulate(&mut self, model: &Model, cancel: Cancel) -> Result<()> {
        match self {
            Self::FictitiousPlay(solver) => solver.reformulate(model, cancel),
            Self::Particles(_) => Ok(()),
        }
    }

    pub fn verdict(&self) -> Option<&Verdict> {
        either!(self, it => it.verdict())
    }

    pub fn stages(&self) -> &[Stage] {
        either!(self, it => it.stages())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        either!(self, it => it.checkpoint())
    }

    pub fn settings(&self) -> Settings {
        either!(self, it => it.settings())
    }

    /// The solve's own reported population, unless a size or a seed is given.
    pub fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation> {
        match self {
            Self::FictitiousPlay(solver) => solver.simulate(particles, seed, exact),
            Self::Particles(system) => {
                system.simulate(particles.map(|particles| (particles, seed.unwrap_or(0))))
            }
        }
    }

    pub fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Simulation> {
        either!(self, it => it.simulate_interacting(particles, seed))
    }

    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        either!(self, it => it.evaluate(t, x))
    }
}
