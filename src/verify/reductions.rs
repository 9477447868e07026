//! The twins of `moments.wgsl`, `blend.wgsl` and `bridge.wgsl`.

use super::{Comparison, Numbers, gap, widen};
use crate::Result;
use crate::gpu::{Array, Extent, Queue};
use crate::kernels::{Blend, Bridge, Moments, Rows, Totals, Weighting};

/// The means and variances of a cloud of spread 1 about `centre`, in blocks of the given numbers of
/// particles, each with a fine copy of weight 2 and a coarse one of weight -1.
pub(super) fn moments_error(queue: &mut Queue, blocks: &[usize], centre: f32) -> Result<f64> {
    const QUADS: usize = 3;
    let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(4));
    let (moments, totals) = (Moments::new(&gpu)?, Totals::new(&gpu, 2, QUADS)?);
    let weights = [2.0, -1.0].map(|weight| weight / blocks.iter().sum::<usize>() as f64);
    let mut rows: Vec<(f64, Vec<f64>)> = Vec::new();
    for (block, &particles) in blocks.iter().enumerate() {
        let mut values = numbers.normals(2 * particles * 4 * QUADS);
        values.iter_mut().for_each(|value| *value += centre);
        let weighting = Weighting {
            rows: 2 * particles,
            slices: 1,
            boundary: particles,
            weights,
            adding: block > 0,
        };
        // The first quad of each row is left out.
        let array = Array::with(&gpu, "cloud", &values)?;
        let source = array.rows(QUADS).skip_quads(1);
        moments.run(queue, source, QUADS - 1, weighting, totals.cell(1, 1))?;
        let numbered = values.chunks(4 * QUADS).enumerate();
        rows.extend(numbered.map(|(row, values)| (weights[row / particles], widen(values))));
    }
    let mut worst: f64 = 0.0;
    for (column, found) in totals.read(queue)?[1].iter().enumerate().skip(4) {
        let average = |of: &dyn Fn(f64) -> f64| -> f64 {
            let terms = rows.iter().map(|(weight, row)| weight * of(row[column]));
            terms.sum()
        };
        let mean = average(&|x| x);
        let variance = average(&|x| (x - mean).powi(2));
        worst = worst.max(gap(found.mean, mean, 1.0 + mean.abs()));
        worst = worst.max(gap(found.variance, variance, 1.0 + variance.abs()));
    }
    Ok(worst)
}

/// The value half way after `node`: the mean of the parabolas through three neighbours on either
/// side, kept between the two nearest.
fn halfway(values: &[f64], node: usize) -> f64 {
    let (left, right) = (values[node], values[node + 1]);
    let before = node.checked_sub(1).map(|node| values[node]);
    let parabolas = [
        before.map(|before| (6.0 * left + 3.0 * right - before) / 8.0),
        (values.get(node + 2)).map(|after| (3.0 * left + 6.0 * right - after) / 8.0),
    ];
    let value = match parabolas {
        [Some(a), Some(b)] => (a + b) / 2.0,
        [Some(only), None] | [None, Some(only)] => only,
        [None, None] => (left + right) / 2.0,
    };
    value.clamp(left.min(right), left.max(right))
}

pub(super) fn blend_error(queue: &mut Queue, steps: usize) -> Result<f64> {
    const QUADS: usize = 2;
    const WIDTH: usize = 4 * QUADS;
    const DAMPING: f64 = 0.3;
    let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(5));
    let measured = numbers.normals((steps + 1) * 4 * WIDTH);
    let earlier = numbers.normals((2 * steps + 1) * WIDTH);
    let fresh = Totals {
        array: Array::with(&gpu, "moments", &measured)?,
        quads: QUADS,
    };
    let table = Array::with(&gpu, "moments", &earlier)?;
    Blend::new(&gpu)?.run(queue, &fresh, &table, DAMPING)?;

    let wanted = |(index, earlier): (usize, f64)| {
        let (half_step, rows) = (index / WIDTH, measured.chunks(4 * WIDTH));
        let means: Vec<f64> = rows.map(|row| row[index % WIDTH].into()).collect();
        let fresh = match half_step % 2 {
            0 => means[half_step / 2],
            _ => halfway(&means, half_step / 2),
        };
        DAMPING * earlier + (1.0 - DAMPING) * fresh
    };
    let wanted: Vec<f64> = widen(&earlier)
        .into_iter()
        .enumerate()
        .map(wanted)
        .collect();
    let mut comparison = Comparison::default();
    comparison.add(&queue.read_all(&table)?, &wanted);
    Ok(comparison.error())
}

/// The last `slices` nodes of a bridge of seven steps.
pub(super) fn bridge_error(
    queue: &mut Queue,
    rows: Rows,
    paths: usize,
    slices: usize,
) -> Result<f64> {
    const STEPS: usize = 7;
    let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(6));
    let [records, states, residuals] =
        [slices * rows.record, rows.state, rows.y].map(|quads| numbers.normals(4 * paths * quads));
    let upload = |values: &[f32]| Array::with(&gpu, "paths", values);
    let (found, passed) = (upload(&records)?, STEPS + 1 - slices);
    let table = (
        found.rows(rows.record).in_slices(paths),
        Extent {
            rows: paths,
            slices,
        },
    );
    Bridge::new(&gpu, rows)?.run(
        queue,
        [&upload(&states)?, &upload(&residuals)?],
        table,
        (passed, STEPS),
    )?;

    let mut wanted = widen(&records);
    for (row, record) in wanted.chunks_mut(4 * rows.record).enumerate() {
        let (node, path) = (passed + row / paths, row % paths);
        for (i, y) in record[4 * rows.x..4 * rows.state].iter_mut().enumerate() {
            if node == STEPS {
                *y = states[4 * (path * rows.state + rows.x) + i].into();
            }
            *y -= node as f64 / STEPS as f64 * f64::from(residuals[4 * path * rows.y + i]);
        }
    }
    let mut comparison = Comparison::default();
    comparison.add(&queue.read_all(&found)?, &wanted);
    Ok(comparison.error())
}
