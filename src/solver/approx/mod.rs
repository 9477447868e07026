//! Networks, their sizes and scales, and regression.

pub mod architecture;
pub mod marginal;
pub mod network;
pub mod regression;
pub mod scales;
pub mod solution;
