//! The pair terms' misfit on fresh particles, as a constant that would move Y about as much.

use nalgebra::DMatrix;

use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::{pooled, root_mean_square};
use crate::solver::approx::solution::{DeviceSolution, Solution};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::simulate::simulator::Simulator;

/// Per law and pair term.
pub(crate) fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &Solution,
    on_device: &DeviceSolution,
    empirical: Option<&EmpiricalMeasure>,
) -> Result<[Vec<f64>; 2]> {
    let mut misfits = [Vec::new(), Vec::new()];
    let Some(empirical) = empirical else {
        return Ok(misfits);
    };
    let foretold = foretold(queue, simulator, empirical)?;
    for (law, measured) in empirical.laws.iter().enumerate() {
        let (Some(terms), Some(network)) = (&measured.terms, &solution.laws[law].network) else {
            continue;
        };
        let (shape, nodes, mut errors) = (&network.shape, measured.nodes, Vec::new());
        let net = on_device.net(on_device.fields[law].start);
        let labels = (&terms.labels, 0..empirical.labelled * nodes);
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
        let table = DMatrix::from_fn(shape.size, empirical.labelled, along_path);
        for row in table.row_iter() {
            let size = (row.mean().powi(2) + foretold * row.variance()).sqrt();
            misfits[law].push(size.copysign(row.mean()));
        }
    }
    Ok(misfits)
}

/// The share of a path that its start foretells. That share of its misfit moves Y at the start,
/// and the rest averages out.
fn foretold(queue: &mut Queue, simulator: &Simulator, empirical: &EmpiricalMeasure) -> Result<f64> {
    if simulator.design.z.is_none() {
        return Ok(1.0);
    }
    let marginals = empirical.population.marginals(queue)?;
    let share = |i: usize| {
        let overall = pooled(&marginals, |at| at.point[i]).std();
        (marginals[0].point[i].std() / overall.max(1e-30)).min(1.0)
    };
    let shares: Vec<f64> = (0..simulator.model.x_size()).map(share).collect();
    Ok(root_mean_square(&shares).powi(2))
}
