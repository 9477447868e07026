//! Networks, their sizes and scales, and regression.

pub mod ansatz;
pub mod architecture;
pub mod features;
pub mod layer;

pub mod marginal;
pub mod network;
pub mod quiet;
pub mod regression;
pub mod scales;
pub mod solution;
mod summaries;
pub mod symmetry;
