//! Finds where a solve has blown up, and says so in the user's terms.

use super::mean_field::Summary;
use crate::expr::Input;
use crate::kernels::{Rows, Spread};
use crate::problem::{Model, Variable};
use crate::{Error, Result};

/// Beyond this size, squares leave single precision.
const LARGEST: f64 = 1e18;

/// Tests the size as well as for NaN, which a backend is free to lose.
pub(super) fn is_sound(spread: &Spread) -> bool {
    spread.mean.abs() < LARGEST && spread.variance.abs() < LARGEST * LARGEST
}

/// `stage` is 0 in the pilot simulation.
pub(super) fn diverged(what: &str, time: f64, stage: usize) -> Error {
    let when = match stage {
        0 => "in the pilot simulation before stage 1".to_owned(),
        _ => format!("in stage {stage}"),
    };
    let time = (time * 1e6).round() / 1e6;
    Error::Diverged(format!(
        "{what} blew up or left a function's domain at t = {time}, {when}. Check what its \
         equation does there: a log or sqrt of a negative value, a division by 0, or growth with no \
         bound. If the equations are sound, raise `solver.steps` or `solver.damping`, or lower \
         `solver.learning_rate`"
    ))
}

/// The time of one of some nodes that span the horizon. A single node is the horizon itself.
pub(super) fn time_of(node: usize, nodes: usize, horizon: f64) -> f64 {
    match nodes {
        0 | 1 => horizon,
        _ => horizon * node as f64 / (nodes - 1) as f64,
    }
}

/// The user's name for a component of X or Y.
pub(super) fn component_name(variables: &[Variable], component: usize) -> String {
    let mut variables = variables.iter();
    match variables.find(|variable| variable.range.contains(&component)) {
        Some(Variable { name, range }) if range.len() == 1 => format!("`{name}`"),
        Some(Variable { name, range }) => format!("`{name}[{}]`", component - range.start),
        None => "a variable".to_owned(),
    }
}

/// Fails at the first node where X or Y is not sound. The nodes span the horizon.
pub(super) fn check_paths(model: &Model, spreads: &[Vec<Spread>], stage: usize) -> Result<()> {
    let rows = Rows::of(model);
    let dt = model.horizon / (spreads.len() - 1).max(1) as f64;
    for (node, spreads) in spreads.iter().enumerate() {
        let x = (0..model.x_size()).map(|i| (Input::X(i), &model.forward, i));
        let y = (0..model.y_size()).map(|i| (Input::Y(i), &model.backward, i));
        for (input, variables, component) in x.chain(y) {
            if rows.column(input).is_some_and(|at| !is_sound(&spreads[at])) {
                let name = component_name(variables, component);
                return Err(diverged(&name, node as f64 * dt, stage));
            }
        }
    }
    Ok(())
}

/// Fails if a miss of the terminal condition is not sound, though the paths are.
pub(super) fn check_misses(model: &Model, misses: &[Spread], stage: usize) -> Result<()> {
    match misses[..model.y_size()].iter().position(|m| !is_sound(m)) {
        Some(component) => {
            let name = component_name(&model.backward, component);
            let what = format!("the terminal condition of {name}");
            Err(diverged(&what, model.horizon, stage))
        }
        None => Ok(()),
    }
}

/// Fails if a moment or a pair term is not sound.
pub(super) fn check_laws(model: &Model, summaries: &[Summary], stage: usize) -> Result<()> {
    for (law, summary) in [&model.law, &model.terminal_law].iter().zip(summaries) {
        let nodes = summary.moments.len();
        let mut rows = summary.moments.iter();
        if let Some(node) = rows.position(|row| !row.iter().all(is_sound)) {
            let time = time_of(node, nodes, model.horizon);
            return Err(diverged("an average E(...)", time, stage));
        }
        let fields = law.fields.iter();
        let names = fields.flat_map(|field| field.values.iter().map(|_| &field.name));
        if let Some((name, _)) = names.zip(&summary.labels).find(|(_, s)| !is_sound(s)) {
            let what = format!("the pair term `{name}`, by then or earlier,");
            return Err(diverged(&what, model.horizon, stage));
        }
    }
    Ok(())
}
