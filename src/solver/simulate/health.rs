//! Finds where a solve has blown up, and says so in the user's terms.

use crate::kernels::MeanVariance;
use crate::problem::{Model, Variable};
use crate::solver::approx::marginal::Marginal;
use crate::{Error, Result};

/// Beyond this size, squares leave single precision.
const LARGEST: f64 = 1e18;

/// Tests the size as well as for NaN, which a backend is free to lose.
pub(crate) fn is_sound(spread: &MeanVariance) -> bool {
    spread.mean.abs() < LARGEST && spread.variance.abs() < LARGEST * LARGEST
}

/// `stage` is 0 in the pilot simulation.
pub(crate) fn diverged(what: &str, time: f64, stage: usize) -> Error {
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
pub(crate) fn time_of(node: usize, nodes: usize, horizon: f64) -> f64 {
    match nodes {
        0 | 1 => horizon,
        _ => horizon * node as f64 / (nodes - 1) as f64,
    }
}

/// The user's name for a component of X or Y.
pub(crate) fn component_name(variables: &[Variable], component: usize) -> String {
    let mut variables = variables.iter();
    match variables.find(|variable| variable.range.contains(&component)) {
        Some(Variable { name, range }) if range.len() == 1 => format!("`{name}`"),
        Some(Variable { name, range }) => format!("`{name}[{}]`", component - range.start),
        None => "a variable".to_owned(),
    }
}

/// Fails at the first node where X or Y is not sound. The nodes span the horizon.
pub(crate) fn check_paths(model: &Model, marginals: &[Marginal], stage: usize) -> Result<()> {
    let dt = model.horizon / (marginals.len() - 1).max(1) as f64;
    for (node, at) in marginals.iter().enumerate() {
        for (values, variables) in [(at.x(), &model.forward), (&at.y[..], &model.backward)] {
            if let Some(component) = values.iter().position(|value| !is_sound(value)) {
                let name = component_name(variables, component);
                return Err(diverged(&name, node as f64 * dt, stage));
            }
        }
    }
    Ok(())
}

/// Fails if a residual of the terminal condition is not sound, though the paths are.
pub(crate) fn check_residuals(
    model: &Model,
    residuals: &[MeanVariance],
    stage: usize,
) -> Result<()> {
    match residuals[..model.y_size()]
        .iter()
        .position(|m| !is_sound(m))
    {
        Some(component) => {
            let name = component_name(&model.backward, component);
            let what = format!("the terminal condition of {name}");
            Err(diverged(&what, model.horizon, stage))
        }
        None => Ok(()),
    }
}
