//! Narrow features in the state that every path steps over.
//!
//! Where the paths are spread wider than a step, some land on such a feature and its mean is right. Where they move
//! together, as a clock or an epidemic does, two grids can both miss it. Interval arithmetic does not.

use super::snapshot::{Doubt, Kind, Snapshot, Term};
use crate::expr::{Input, Interval, Program};
use crate::solver::records::Simulation;
use crate::solver::simulate::health::component_name;

/// The paths that give the other components.
const PATHS: usize = 3;
/// A step is halved this often at most, and while its bounds could hide this share of the number.
const MOST_HALVINGS: usize = 14;
const NEGLIGIBLE: f64 = 1e-3;
const MOST_SPANS: usize = 1 << 14;

/// `at` gives all that does not move together. `steps` is the finest grid's.
pub(super) fn stepped_over(at: &Snapshot, simulation: &Simulation, steps: usize) -> Vec<Doubt> {
    let (model, times) = (at.model, &simulation.times);
    let forward = simulation.variables[..model.forward.len()].iter();
    let components = Vec::from_iter(forward.flat_map(|it| (0..it.size).map(move |k| (it, k))));
    let each = steps.div_ceil(times.len() - 1);
    let moves_together = |i: usize, node: usize| {
        components.get(i).is_some_and(|&(it, k)| {
            it.std[node][k].max(it.std[node + 1][k]) * (each as f64)
                < (it.mean[node + 1][k] - it.mean[node][k]).abs()
        })
    };
    let doubt = |term: &Term| {
        let (Kind::Expected(_) | Kind::Rate, false) = (term.kind, term.is_terminal) else {
            return None;
        };
        let inputs = at.graph.inputs(&[term.root]);
        let is_bunched = |i: usize| {
            inputs.contains(&Input::X(i))
                && at
                    .graph
                    .degree(&[term.root], |it| it == Input::X(i))
                    .is_none()
        };
        let bunched = (0..components.len())
            .find(|&i| (0..times.len() - 1).any(|node| moves_together(i, node)) && is_bunched(i))?;
        let (program, mut missed) = (at.graph.compile(&[term.root]), 0.0);
        for (node, path) in
            (0..times.len() - 1).flat_map(|node| (0..PATHS).map(move |path| (node, path)))
        {
            let input = |input: Input, share: f64| match input {
                Input::X(i) if moves_together(i, node) => {
                    let (series, k) = components[i];
                    (1.0 - share) * series.mean[node][k] + share * series.mean[node + 1][k]
                }
                Input::Time => 0.5 * (times[node] + times[node + 1]),
                other => at.column(other, false, Some(path)).at(0),
            };
            let gap = unseen(
                &program,
                &input,
                each,
                NEGLIGIBLE * term.size / model.horizon,
            );
            missed += if gap.is_finite() {
                gap * (times[node + 1] - times[node]) / PATHS as f64
            } else {
                0.0
            };
        }
        Some(Doubt {
            advice: format!(
                "The paths step over a narrow feature in {}, which adds about {:.2e} to {}. Raise `solver.steps` until a step is \
                 shorter than it, or write it in `t`.",
                component_name(&model.forward, bunched),
                missed.abs(),
                term.number
            ),
            number: term.number.clone(),
            relative: missed.abs() / term.size,
        })
    };
    at.terms.iter().filter_map(doubt).collect()
}

/// The mean of a function over [0, 1], less what Simpson's rule on so many `steps` makes of it.
fn unseen(
    program: &Program,
    input: &dyn Fn(Input, f64) -> f64,
    steps: usize,
    negligible: f64,
) -> f64 {
    let values = |from: f64, to: f64| {
        [from, 0.5 * (from + to), to].map(|share| program.run(|it| input(it, share))[0])
    };
    let simpson = |[a, b, c]: [f64; 3], width: f64| width * (a + 4.0 * b + c) / 6.0;
    let mut open = Vec::from_iter(
        (0..steps).map(|k| (k as f64 / steps as f64, (k + 1) as f64 / steps as f64, 0)),
    );
    let (mut gap, mut spans) = (
        -open
            .iter()
            .map(|&(from, to, _)| simpson(values(from, to), to - from))
            .sum::<f64>(),
        0,
    );
    while let Some((from, to, depth)) = open.pop() {
        let (seen, middle) = (values(from, to), 0.5 * (from + to));
        let bounds = program
            .bounds(|it| Interval::point(input(it, from)).hull(Interval::point(input(it, to))))[0];
        spans += 1;
        match depth < MOST_HALVINGS
            && spans < MOST_SPANS
            && bounds.width() * (to - from) * steps as f64 > negligible
        {
            true => open.extend([(from, middle, depth + 1), (middle, to, depth + 1)]),
            false => gap += simpson(seen, to - from),
        }
    }
    gap
}
