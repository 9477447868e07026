//! Where the device's time goes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::device::lock;
use super::{Array, Cancel, Gpu, Queue, args};
use crate::Result;

/// One kernel's share of a run.
#[derive(Debug, Clone, Default)]
pub(crate) struct KernelTime {
    pub name: String,
    pub dispatches: u64,
    /// Device time, from timestamp queries. 0 on an adapter without them.
    pub seconds: f64,
    pub compile_seconds: f64,
    pub flops: f64,
}

#[derive(Default)]
pub(super) struct Profile {
    /// Whether dispatches are timed. Compilation always is.
    pub timing: bool,
    kernels: BTreeMap<String, KernelTime>,
}

impl Profile {
    fn entry(&mut self, name: &str) -> &mut KernelTime {
        let entry = self.kernels.entry(name.to_owned()).or_default();
        name.clone_into(&mut entry.name);
        entry
    }

    pub fn add_compile(&mut self, name: &str, time: Duration) {
        self.entry(name).compile_seconds += time.as_secs_f64();
    }

    pub fn add_dispatch(&mut self, name: &str, seconds: f64, flops: f64) {
        let entry = self.entry(name);
        entry.dispatches += 1;
        entry.seconds += seconds;
        entry.flops += flops;
    }
}

impl Gpu {
    /// The time spent compiling kernels since the device was opened.
    pub(crate) fn compile_seconds(&self) -> f64 {
        let kernels = self.profile();
        kernels.iter().map(|kernel| kernel.compile_seconds).sum()
    }

    /// Times every dispatch of the queues made from now on, which slows a run a little.
    pub(crate) fn start_profile(&self) {
        lock(&self.shared.profile).timing = true;
    }

    /// Every kernel compiled so far, the most time first.
    pub(crate) fn profile(&self) -> Vec<KernelTime> {
        let profile = lock(&self.shared.profile);
        let mut kernels: Vec<KernelTime> = profile.kernels.values().cloned().collect();
        kernels.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
        kernels
    }

    /// Measures the multiply-add peak, in flops a second.
    pub(crate) fn peak_flops(&self) -> Result<f64> {
        const UNROLLED: usize = 16;
        const TURNS: usize = 256;
        const LEAST_SECONDS: f64 = 0.02;
        const MOST_REPEATS: usize = 1024;
        let kernel = self.kernel("peak", "peak", serde_json::json!({ "unrolled": UNROLLED }))?;
        let threads = self.tiles.threads.max(16_384);
        let flops = (threads * TURNS * UNROLLED * 24) as f64;
        let sink = Array::new(self, "peak's results", threads)?;
        let mut queue = Queue::new(self, Cancel::default())?;
        let (mut best, mut repeats, mut timed) = (0.0_f64, 1, 0);
        while timed < 6 {
            let (started, args) = (
                Instant::now(),
                args![turns = TURNS, factor = 0.999, sink = &sink],
            );
            (0..repeats).try_for_each(|_| queue.run(&kernel, threads, flops, &args))?;
            queue.read(&sink, 0..1)?;
            let seconds = started.elapsed().as_secs_f64();
            best = best.max(repeats as f64 * flops / seconds);
            // A shorter run would time the wait for its result.
            if seconds < LEAST_SECONDS && repeats < MOST_REPEATS {
                repeats *= 2;
            } else {
                timed += 1;
            }
        }
        Ok(best)
    }
}
