//! A search for the tile shapes that suit an adapter, one knob at a time.

use super::{Workload, cucker_smale, gaussian};
use crate::Result;
use crate::gpu::{Gpu, KNOBS, Knob};

/// A change must gain this much, so that noise in the timings does not pass for a winner.
const WORTHWHILE: f64 = 1.03;

/// One value of one knob.
pub(crate) struct Trial {
    pub knob: &'static str,
    pub value: usize,
    /// Its speed over that of the value that the knob began with.
    pub speed: f64,
}

/// Halves or doubles each knob for as long as that pays, and leaves the winners in `gpu`.
/// `particles` replaces the sizes of the workloads, which otherwise are those that fill the device.
pub(crate) fn tune(
    gpu: &mut Gpu,
    particles: Option<usize>,
    mut report: impl FnMut(Trial),
) -> Result<()> {
    let threads = gpu.tiles.threads;
    let sizes = [threads.clamp(4096, 32_768), (threads / 16).max(1024)];
    let sizes = particles.map_or(sizes, |given| [given, given.min(Workload::MOST_BATCH)]);
    for knob in KNOBS {
        let first = seconds(gpu, knob, sizes)?;
        let (start, mut best) = (*(knob.field)(&mut gpu.tiles), first);
        let (least, most) = knob.range;
        for (times, over) in [(2, 1), (1, 2)] {
            let mut candidate = gpu.clone();
            loop {
                let value = (*(knob.field)(&mut gpu.tiles) * times / over).clamp(least, most);
                if std::mem::replace((knob.field)(&mut candidate.tiles), value) == value {
                    break;
                }
                let taken = seconds(&candidate, knob, sizes)?;
                let (knob, speed) = (knob.name, first / taken);
                report(Trial { knob, value, speed });
                if taken * WORTHWHILE > best {
                    break;
                }
                (gpu.tiles, best) = (candidate.tiles, taken);
            }
            if *(knob.field)(&mut gpu.tiles) != start {
                break;
            }
        }
    }
    Ok(())
}

/// The geometric mean of the times of the workloads that a knob bears on.
fn seconds(gpu: &Gpu, knob: &Knob, [particles, batch]: [usize; 2]) -> Result<f64> {
    let mut times = Vec::new();
    if matches!(knob.name, "pair_rows" | "threads" | "workgroup") {
        for problem in [gaussian()?, cucker_smale()?] {
            times.push(Workload::pairs(gpu, &problem, particles)?.time()?.seconds);
        }
    }
    if !matches!(knob.name, "pair_rows" | "threads") {
        // Subgroups sum their own gradients, so the tiles' knobs are timed without them.
        let mut gpu = gpu.clone();
        if knob.name.starts_with("gradient") {
            gpu.tiles.subgroup_quads = 0;
        }
        times.push(
            Workload::train(&gpu, &cucker_smale()?, batch)?
                .time()?
                .seconds,
        );
    }
    Ok(times.iter().product::<f64>().powf(1.0 / times.len() as f64))
}
