//! The first few paths of a population, for the results.

use crate::Result;
use crate::gpu::{Pending, Queue, Table};
use crate::kernels::{Cloud, Map};
use crate::problem::Model;
use crate::solver::tuning::sample::FLOOR_SHARE;

/// Their rows at one node.
pub(super) type Sample<'a> = Pending<'a, Vec<f32>>;

/// Per node, the values of a map that has just been averaged over the cloud.
pub(super) fn of_map<'a>(
    queue: &mut Queue,
    model: &Model,
    map: &Map,
    cloud: &Cloud,
    moments: Table,
    kept: usize,
) -> Result<Vec<Sample<'a>>> {
    let block = &cloud.blocks[0];
    let values = cloud.scratch_for(block, map.quads);
    // With one block, the average has left them there.
    if cloud.blocks.len() > 1 && kept > 0 {
        map.run(
            queue,
            cloud.extent(cloud.rows_of(block)),
            &[block.records(), block.sums(), moments],
            values,
        )?;
    }
    Ok(of_table(queue, model, cloud, values, kept))
}

/// Per node, the first `kept` rows of a table over the first block.
pub(super) fn of_table<'a>(
    queue: &mut Queue,
    model: &Model,
    cloud: &Cloud,
    table: Table,
    kept: usize,
) -> Vec<Sample<'a>> {
    // Where one copy meets a boundary and the other does not, their difference means nothing.
    let is_plain = cloud.levels == 1 || model.boundary.confines_x() || model.boundary.stops_y();
    let at_node = |slice: usize| {
        let mut fetch = |first: usize| {
            queue.fetch(
                table.array,
                table
                    .skip_slices(slice)
                    .skip(first)
                    .span(kept, table.stride),
            )
        };
        let (fine, width) = (fetch(0), 4 * table.stride);
        if is_plain {
            return fine;
        }
        let coarse = fetch(cloud.blocks[0].particles);
        Pending::new(move |queue| Ok(extrapolated(fine.wait(queue)?, &coarse.wait(queue)?, width)))
    };
    (0..cloud.nodes.len())
        .filter(|_| kept > 0)
        .map(at_node)
        .collect()
}

/// From rows of `width` values of the paths' two copies.
fn extrapolated(mut values: Vec<f32>, coarse: &[f32], width: usize) -> Vec<f32> {
    for column in 0..width {
        let extremes = |values: &[f32]| {
            let values = values[column..].iter().step_by(width);
            values.fold((f32::MAX, f32::MIN), |(low, high), &v| {
                (low.min(v), high.max(v))
            })
        };
        // An extreme that both copies share is a bound, and a sign that both share may be one.
        let ((low, high), (coarse_low, coarse_high)) = (extremes(&values), extremes(coarse));
        let floor = match low {
            _ if low == coarse_low => low,
            _ if low.min(coarse_low) > 0.0 && low < high => FLOOR_SHARE * low.min(coarse_low),
            _ => f32::MIN,
        };
        let ceiling = if high == coarse_high { high } else { f32::MAX };
        for (value, coarse) in values[column..]
            .iter_mut()
            .zip(&coarse[column..])
            .step_by(width)
        {
            *value = (2.0 * *value - coarse).max(floor).min(ceiling);
        }
    }
    values
}
