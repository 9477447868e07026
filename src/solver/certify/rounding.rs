//! Moves of X that are lost in single precision, and the numbers that hang on them.

use super::snapshot::{Doubt, Kind, Snapshot, Term};
use crate::expr::{Graph, Id, Input};
use crate::solver::approx::marginal::root_mean_square;
use crate::solver::simulate::health::component_name;

/// A step of this many units in the last place is rounded by at most half a per cent.
const CLEAR_STEP: f64 = 100.0;
/// Noise of this many units makes the rounding random, so that it averages out.
const DITHER: f64 = 2.0;

pub(super) fn lost(at: &Snapshot, steps: usize) -> Vec<Doubt> {
    let (model, steps) = (at.model, steps as f64);
    let size = |graph: &Graph, roots: &[Id], is_terminal: bool| {
        let values = graph
            .compile(roots)
            .run_many(at.count, |input| at.column(input, is_terminal, None));
        values
            .iter()
            .map(|it| root_mean_square(it))
            .fold(0.0, f64::hypot)
    };
    let loss = |i: usize| {
        let unit = f64::from(f32::EPSILON) * root_mean_square(&at.x[i]);
        let drift = model.horizon * size(&at.graph, &model.drift[i..=i], false);
        if drift / steps >= CLEAR_STEP * unit {
            return None;
        }
        let noise = model.horizon.sqrt()
            * size(
                &at.graph,
                &model.diffusion[i * model.noise..][..model.noise],
                false,
            );
        let is_blurred = !at.graph.inputs(&model.initial[i..=i]).is_empty();
        let lost = (drift + noise)
            .min(0.5 * steps * unit)
            .max(f64::from(is_blurred) * unit / 3.0);
        (lost > 0.0 && noise / steps.sqrt() < DITHER * unit).then_some((i, lost))
    };
    let (losses, mut graph) = (
        Vec::from_iter((0..model.stated_size()).filter_map(loss)),
        at.graph.clone(),
    );
    let moved = Vec::from_iter(losses.iter().map(|it| Input::X(it.0)));
    let doubt = |term: &Term| {
        let slopes = graph.gradient(term.root, &moved);
        let weight = match term.kind {
            Kind::Expected(weight) => weight,
            Kind::Rate => 0.0,
            Kind::Reported(_) => 1.0,
        };
        let errors = slopes.iter().zip(&losses).map(|(&slope, &(i, lost))| {
            (i, weight * lost * size(&graph, &[slope], term.is_terminal))
        });
        let (i, error) = errors
            .filter(|it| it.1.is_normal())
            .max_by(|a, b| a.1.total_cmp(&b.1))?;
        let name = component_name(&model.forward, i);
        Some(Doubt {
            advice: format!(
                "{name} moves too little for its size, so single precision loses its steps, and {} may be {error:.2e} off. \
                 Make its distance from its start the variable.",
                term.number
            ),
            number: term.number.clone(),
            relative: error / term.size,
        })
    };
    at.terms
        .iter()
        .filter(|_| !losses.is_empty())
        .filter_map(doubt)
        .collect()
}
