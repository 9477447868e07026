//! A population that feels its own exact averages, stepped by Euler's scheme with no learned mean field.

mod equations;
mod probe;
mod run;

pub(crate) use equations::Kernels;
pub(crate) use run::{Plan, Swarm};
