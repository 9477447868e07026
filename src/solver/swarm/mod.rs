//! A population that feels its own exact averages, stepped by Euler's scheme with no learned mean field.

mod equations;
mod plan;
mod probe;
mod run;
mod saved;
mod statistics;

pub(crate) use equations::Kernels;
pub(crate) use plan::Plan;
pub(crate) use run::Swarm;
