//! `solve --profile`: where the device's time went.

use super::console;
use crate::Result;
use crate::gpu::Gpu;
use crate::run::text::rounded;

/// Each kernel's time and speed since `Gpu::start_profile`, the slowest first.
pub fn describe(gpu: &Gpu) -> Result<String> {
    let mut kernels = gpu.profile();
    kernels.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    let peak = gpu.peak_flops()?;
    let device: f64 = kernels.iter().map(|kernel| kernel.seconds).sum();

    let ratio = |part: f64, whole: f64| (part > 0.0 && whole > 0.0).then(|| part / whole);
    let shown = |value: Option<f64>, show: fn(f64) -> String| value.map_or("-".to_owned(), show);
    let percent = |share| format!("{:.1}%", 100.0 * share);
    let row = |name: &str, dispatches: u64, [seconds, compile, flops]: [f64; 3]| {
        let rate = ratio(flops, seconds);
        vec![
            name.to_owned(),
            dispatches.to_string(),
            format!("{seconds:.3}"),
            shown(ratio(seconds, device), percent),
            format!("{compile:.3}"),
            shown(rate, |rate| rounded(rate / 1e9)),
            shown(rate.and_then(|rate| ratio(rate, peak)), percent),
        ]
    };

    let header = [
        "kernel",
        "dispatches",
        "device s",
        "share",
        "compile s",
        "GFLOP/s",
        "of peak",
    ];
    let mut rows = vec![header.map(String::from).to_vec()];
    let (mut dispatches, mut totals) = (0, [0.0; 3]);
    for kernel in &kernels {
        let amounts = [kernel.seconds, kernel.compile_seconds, kernel.flops];
        rows.push(row(&kernel.name, kernel.dispatches, amounts));
        dispatches += kernel.dispatches;
        totals = std::array::from_fn(|index| totals[index] + amounts[index]);
    }
    rows.push(row("total", dispatches, totals));
    let peak = rounded(peak / 1e9);
    Ok(format!(
        "{}Measured multiply-add peak: {peak} GFLOP/s",
        console::table(&rows)
    ))
}
