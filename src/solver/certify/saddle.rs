//! Jacobi's test along the sampled paths, since training settles on a saddle as readily as on a minimum.

use super::snapshot::Snapshot;
use crate::expr::Program;
use crate::problem::{Linearised, Model};
use crate::solver::records::Simulation;

/// With no noise each of these paths is a problem of its own. With noise the test takes the paths' mean curvature, which
/// is what a change of policy that all agents share meets.
const PATHS: usize = 16;

/// Advice, if the solution is no minimum.
pub(super) fn found(model: &Model, simulation: &Simulation) -> Option<String> {
    let linear = Linearised::of(model).filter(|it| it.has_affine_drift || !model.diffuses())?;
    let times = &simulation.times;
    let snapshots = Vec::from_iter((0..times.len()).map(|_| std::cell::OnceCell::new()));
    let test = |paths: &[usize]| {
        let mean = |program: &Program, time: f64, is_terminal: bool| {
            let node = (0..times.len())
                .min_by(|&a, &b| (times[a] - time).abs().total_cmp(&(times[b] - time).abs()))
                .unwrap_or(0);
            let at = snapshots[node].get_or_init(|| Snapshot::new(model, simulation, node));
            let values = program.run_many(paths.len(), |input| {
                paths
                    .iter()
                    .map(|&path| at.column(input, is_terminal, Some(path)).at(0))
                    .collect()
            });
            Vec::from_iter(
                values
                    .iter()
                    .map(|it| it.iter().sum::<f64>() / paths.len() as f64),
            )
        };
        linear.conjugate_time(&mean(&linear.terminal, model.horizon, true), |time| {
            mean(&linear.flow, time, false)
        })
    };
    let time = match (model.diffuses(), model.has_random_start()) {
        (true, _) => test(&Vec::from_iter(0..super::LEAST_PATHS)),
        (false, is_random) => (0..if is_random { PATHS } else { 1 }).find_map(|path| test(&[path])),
    }?;
    Some(format!(
        "This policy is a saddle of the cost and no minimum: a small change of it before t = {time:.3} costs less. See that \
         the cost has a minimum, and move the start off any point of symmetry."
    ))
}
