//! Solves McKean-Vlasov forward-backward SDEs on any Vulkan, Metal or DX12 GPU.

mod error;
mod expr;

pub use error::{Error, Result};
