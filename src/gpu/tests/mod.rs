//! Tests of the device layer, and the one device that all unit tests share.

mod failure;
pub(super) mod translation;

use std::sync::LazyLock;

use super::{Cancel, Gpu, Queue, Tiles};

/// The CPU and the GPU tile profile on the best adapter, as far as it supports them.
pub(crate) fn profiles() -> [Gpu; 2] {
    static SHARED: LazyLock<Gpu> = LazyLock::new(|| Gpu::new().expect("the tests need an adapter"));
    [Tiles::CPU, Tiles::GPU].map(|tiles| {
        let mut gpu = SHARED.clone();
        gpu.tiles = Tiles {
            mirror: tiles.mirror && gpu.tiles.mirror,
            share: tiles.share && gpu.tiles.share,
            checked: tiles.checked || gpu.tiles.checked,
            ..tiles
        };
        gpu
    })
}

pub(crate) fn queue_on(gpu: &Gpu) -> Queue {
    Queue::new(gpu, Cancel::default()).unwrap()
}
