//! The sizes and the random numbers of one population's run.

use crate::kernels::Stream;
use crate::problem::{MAX_MEMBERS, Model};
use crate::solver::simulate::simulator::Purpose;
use crate::{Error, Result};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Plan {
    pub particles: usize,
    /// The particles that share their common noise, and those that an average is taken over.
    pub members: (usize, usize),
    /// The steps, and how many of them lie between two reported times.
    pub steps: usize,
    pub stride: usize,
    pub stream: Stream,
    /// See [`crate::kernels::Grid::grains`].
    pub grains: usize,
    /// Whether each particle has noise of its own, neither antithetic nor stratified.
    pub is_independent: bool,
    pub keeps_paths: bool,
}

impl Plan {
    /// A plain finite population, which is one scenario.
    pub fn independent(
        model: &Model,
        particles: usize,
        (steps, stride): (usize, usize),
        seed: u64,
    ) -> Result<Self> {
        if model.common.is_some() && particles > MAX_MEMBERS {
            return Err(Error::Input(format!(
                "with common noise, at most {MAX_MEMBERS} particles can feel each other. Ask for fewer"
            )));
        }
        let members = if model.common.is_some() { particles } else { 1 };
        let stream = Stream {
            seed,
            purpose: Purpose::Simulation as u32,
            stage: 0,
            first: 0,
        };
        Ok(Self {
            particles,
            members: (members, members),
            steps,
            stride,
            stream,
            grains: 1,
            is_independent: true,
            keeps_paths: true,
        })
    }
}
