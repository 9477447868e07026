//! The solver's own kernels as workloads to time, for `mvbsde bench` and the criterion benches.
//! Making a workload checks it against f64, so no speed is ever reported for a wrong result.

mod tune;
mod workload;

use std::time::Instant;

use crate::{Problem, Result};

pub(crate) use tune::tune;
pub use workload::Workload;

/// The sine example, whose pair term is a Gaussian in 10 dimensions.
pub fn gaussian() -> Result<Problem> {
    Problem::example("sine")?.set("d", "10")
}

/// The flocking example in 3 dimensions, at a beta where its pair terms do not separate.
pub fn cucker_smale() -> Result<Problem> {
    Problem::example("flocking")?.set_all([("n", "3"), ("beta", "0.2")])
}

/// A workload's speed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    /// Of one run.
    pub seconds: f64,
    /// Pairs or path steps a second.
    pub rate: f64,
    pub gflops: f64,
    /// Against f64.
    pub error: f64,
}

impl Workload {
    /// The best of a few batches of runs, each long enough to hide the wait for the device.
    pub(crate) fn time(&mut self) -> Result<Timing> {
        const BATCH_SECONDS: f64 = 0.1;
        let mut seconds_of = |runs: u64| -> Result<f64> {
            let started = Instant::now();
            self.run(runs)?;
            Ok(started.elapsed().as_secs_f64() / runs as f64)
        };
        let mut seconds = seconds_of(1)?;
        let batches = if seconds > 10.0 * BATCH_SECONDS { 1 } else { 3 };
        for _ in 0..batches {
            let runs = (BATCH_SECONDS / seconds).clamp(1.0, 1000.0);
            seconds = seconds.min(seconds_of(runs as u64)?);
        }
        Ok(Timing {
            seconds,
            rate: self.items / seconds,
            gflops: self.flops / seconds * 1e-9,
            error: self.error,
        })
    }
}
