//! Solves McKean-Vlasov forward-backward SDEs on any Vulkan, Metal or DX12 GPU.

mod error;
mod expr;
mod problem;

pub use error::{Error, Result};
