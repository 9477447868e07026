//! The pair sums, the rollout, one training step and Adam, each checked against f64 first.

use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use mvbsde::bench::{Workload, cucker_smale, gaussian};
use mvbsde::{Gpu, Result};

/// `make` is called only if the filter on the command line selects this bench.
fn time(criterion: &mut Criterion, name: &str, items: usize, make: impl Fn() -> Result<Workload>) {
    let mut group = criterion.benchmark_group("kernels");
    group.sampling_mode(SamplingMode::Flat);
    group.throughput(Throughput::Elements(items as u64));
    let mut workload = None;
    group.bench_function(name, |bencher| {
        let workload = workload.get_or_insert_with(|| make().expect("the workload runs"));
        bencher.iter_custom(|runs| {
            let started = Instant::now();
            workload.run(runs).expect("the device works");
            started.elapsed()
        });
    });
}

fn kernels(criterion: &mut Criterion) {
    const PARTICLES: usize = 4096;
    const BATCH: usize = 256;
    const QUADS: usize = 1024;
    let gpu = &Gpu::new().expect("the benches need an adapter");
    time(criterion, "pairs/gaussian", PARTICLES.pow(2), || {
        Workload::pairs(gpu, &gaussian()?, PARTICLES)
    });
    time(criterion, "pairs/cucker-smale", PARTICLES.pow(2), || {
        Workload::pairs(gpu, &cucker_smale()?, PARTICLES)
    });
    time(criterion, "rollout", PARTICLES, || {
        Workload::rollout(gpu, &cucker_smale()?, PARTICLES)
    });
    time(criterion, "train", BATCH, || {
        Workload::train(gpu, &cucker_smale()?, BATCH)
    });
    time(criterion, "adam", 4 * QUADS, || {
        Workload::adam(gpu, QUADS, 64)
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_secs(1));
    targets = kernels
}
criterion_main!(benches);
