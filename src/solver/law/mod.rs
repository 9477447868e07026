//! Moments and pair terms: measuring, fitting and damping them.

pub mod damping;
pub mod empirical;
pub mod kernels;
