//! The pair terms' misfit on fresh particles, as a constant that would move Y about as much.

use nalgebra::DMatrix;

use super::engine::Engine;
use super::mean_field::Census;
use super::scales;
use super::solution::{Resident, Solution};
use crate::Result;
use crate::gpu::Queue;

/// Per law and pair term.
pub(super) fn measure(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    resident: &Resident,
    census: Option<&Census>,
) -> Result<[Vec<f64>; 2]> {
    let mut misfits = [Vec::new(), Vec::new()];
    let Some(census) = census else {
        return Ok(misfits);
    };
    let foretold = foretold(queue, engine, census)?;
    for (law, measured) in census.laws.iter().enumerate() {
        let (Some(terms), Some(network)) = (&measured.terms, &solution.laws[law].network) else {
            continue;
        };
        let (shape, nodes, mut errors) = (&network.shape, measured.nodes, Vec::new());
        let net = resident.net(resident.fields[law].start);
        let labels = (&terms.labels, 0..census.labelled * nodes);
        terms
            .regression
            .errors(queue, net, labels, |queue, array, rows| {
                errors.extend(queue.read(array, 0..rows.len() * shape.outputs)?);
                Ok(())
            })?;
        let width = 4 * shape.outputs;
        let along_path = |output: usize, particle: usize| {
            let path = errors[particle * nodes * width + output..].iter();
            let path = path.step_by(width).take(nodes);
            path.map(|&error| f64::from(error)).sum::<f64>() / nodes as f64
        };
        let table = DMatrix::from_fn(shape.size, census.labelled, along_path);
        for row in table.row_iter() {
            let size = (row.mean().powi(2) + foretold * row.variance()).sqrt();
            misfits[law].push(size.copysign(row.mean()));
        }
    }
    Ok(misfits)
}

/// The share of a path that its start foretells. That share of its misfit moves Y at the start,
/// and the rest averages out.
fn foretold(queue: &mut Queue, engine: &Engine, census: &Census) -> Result<f64> {
    if engine.design.z.is_none() {
        return Ok(1.0);
    }
    let spreads = census.population.spreads(queue)?;
    let share = |i: usize| {
        let overall = scales::pooled(&spreads, i).std();
        (spreads[0][i].std() / overall.max(1e-30)).min(1.0)
    };
    let shares: Vec<f64> = (0..engine.model.x_size()).map(share).collect();
    Ok(scales::root_mean_square(&shares).powi(2))
}
