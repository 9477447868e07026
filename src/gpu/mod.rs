//! The device: adapters, arrays, shader assembly, and a queue that keeps work within its limits.
//!
//! All data is in *quads* of four f32. A kernel reads its inputs through functions and writes its
//! outputs to storage buffers. On a CPU adapter, where a buffer load costs up to twenty times a
//! texture load, each input is read from a texture that mirrors the buffer.

mod adapter;
mod array;
mod device;
mod kernel;
mod pending;
mod profile;
mod queue;
mod shader;
mod team;
mod tiles;
mod tuning;
mod work;

#[cfg(test)]
pub(crate) mod tests;

pub use adapter::AdapterInfo;
pub(crate) use array::{Array, Extent, Table};
pub use device::Gpu;
pub(crate) use kernel::{Arg, Kernel, args};
pub(crate) use pending::Pending;
pub use queue::Cancel;
pub(crate) use queue::Queue;
pub(crate) use shader::Shader;
pub use tiles::TileProfile;
pub(crate) use tiles::{Limits, Tiles};
pub(crate) use tuning::{KNOBS, Knob};
pub use work::Work;
