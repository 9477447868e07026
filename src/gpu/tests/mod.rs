//! Tests of the device layer, and the devices that all unit tests share.

mod failure;
mod liveness;
pub(super) mod translation;

use std::sync::Mutex;

use super::device::lock;
use super::{Cancel, Gpu, Queue, Tiles};

/// Devices that no test is using. Each keeps its compiled kernels for the next one.
static IDLE: Mutex<Vec<Gpu>> = Mutex::new(Vec::new());

/// A test's own device: lavapipe compiles and runs one thing at a time on each.
struct Lease(Gpu);

impl Lease {
    fn new() -> Self {
        let mut idle = lock(&IDLE);
        Self(
            idle.pop()
                .unwrap_or_else(|| Gpu::new().expect("the tests need an adapter")),
        )
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        lock(&IDLE).push(self.0.clone());
    }
}

/// The CPU and the GPU tile profile on the best adapter, as far as it supports them.
pub(crate) fn profiles() -> [Gpu; 2] {
    thread_local!(static LEASE: Lease = Lease::new());
    [Tiles::CPU, Tiles::GPU].map(|tiles| {
        let mut gpu = LEASE.with(|lease| lease.0.clone());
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
