//! Moments and pair terms: measuring, fitting and damping them.

pub mod anderson;
pub mod crowd;
pub mod damping;
pub mod distance;
pub mod empirical;
pub mod kernels;
pub mod validation;
