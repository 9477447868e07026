//! Solves McKean-Vlasov forward-backward SDEs on any Vulkan, Metal or DX12 GPU.

mod error;
mod expr;
mod gpu;
mod kernels;
mod problem;
mod solver;

pub use error::{Error, Result};
