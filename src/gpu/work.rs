//! What a device has been asked to do, counted as the work is queued.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The counts that decide how fast a solve runs on a GPU.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Work {
    /// Kernel launches.
    pub dispatches: u64,
    /// Batches of commands sent to the device.
    pub submissions: u64,
    /// Waits of the host for the device's results.
    pub readbacks: u64,
    /// Half the arithmetic ran in dispatches of at least this many threads.
    pub median_threads: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Meter {
    /// The size of an array that the device has refused.
    pub(super) refused: Option<usize>,
    pub(super) work: Work,
    flops_by_threads: BTreeMap<usize, f64>,
}

impl Meter {
    pub(super) fn add_dispatch(&mut self, threads: usize, flops: f64) {
        self.work.dispatches += 1;
        *self.flops_by_threads.entry(threads).or_default() += flops;
    }

    pub(super) fn flops(&self) -> f64 {
        self.flops_by_threads.values().sum()
    }

    pub fn read(&self) -> Work {
        let mut left = 0.5 * self.flops();
        let median = self.flops_by_threads.iter().rev().find(|(_, flops)| {
            left -= *flops;
            left <= 0.0
        });
        Work {
            median_threads: median.map_or(0, |(&threads, _)| threads as u64),
            ..self.work
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_goes_by_arithmetic_and_not_by_dispatches() {
        let mut meter = Meter::default();
        for (threads, flops) in [(8, 1.0), (8, 1.0), (8, 1.0), (512, 4.0), (4096, 2.0)] {
            meter.add_dispatch(threads, flops);
        }
        assert_eq!(
            (meter.read().dispatches, meter.read().median_threads),
            (5, 512)
        );
    }
}
