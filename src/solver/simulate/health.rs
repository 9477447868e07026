//! Finds where a solve has blown up, and says so in the user's terms.

use crate::expr::{Id, Op, Reads};
use crate::kernels::{MeanVariance, Timeline};
use crate::problem::{Model, Variable};
use crate::solver::approx::marginal::Marginal;
use crate::{Error, Result};

/// Beyond this size, squares leave single precision.
const LARGEST: f64 = 1e18;

/// Tests the size as well as for NaN, which a backend is free to lose.
pub(crate) fn is_sound(spread: &MeanVariance) -> bool {
    spread.mean.abs() < LARGEST && spread.variance.abs() < LARGEST * LARGEST
}

/// `suspects` is a sentence on the cause, if that is known. `stage` is 0 in the pilot simulation.
pub(crate) fn diverged(what: &str, suspects: &str, time: f64, stage: usize) -> Error {
    let when = match stage {
        0 => "in the pilot simulation before stage 1".to_owned(),
        _ => format!("in stage {stage}"),
    };
    let time = (time * 1e6).round() / 1e6;
    let suspects = match suspects {
        "" => {
            "Look for a log or sqrt of a negative value, a division by 0, or growth with no bound."
        }
        _ => suspects,
    };
    Error::Diverged(format!(
        "{what} blew up or left a function's domain at t = {time}, {when}. {suspects} If the equations \
         are sound there, raise `solver.steps` or `solver.damping`, or lower `solver.learning_rate`"
    ))
}

/// The time of one of some nodes that span the horizon. A single node is the horizon itself.
pub(crate) fn time_of(node: usize, nodes: usize, timeline: &Timeline) -> f64 {
    match nodes {
        0 | 1 => timeline.horizon,
        _ => timeline.times(nodes - 1)[node],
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

fn suspects_of_x(model: &Model, i: usize) -> String {
    let diffusion = &model.diffusion[i * model.noise..][..model.noise];
    suspects(
        model,
        &model.forward,
        i,
        &[("drift", &model.drift[i..=i]), ("diffusion", diffusion)],
    )
}

pub(crate) fn suspects_of_y(model: &Model, i: usize) -> String {
    suspects(
        model,
        &model.backward,
        i,
        &[
            ("driver", &model.driver[i..=i]),
            ("terminal", &model.terminal[i..=i]),
        ],
    )
}

/// Names each of a component's expressions that can be undefined or grow without bound, and how.
fn suspects(
    model: &Model,
    variables: &[Variable],
    component: usize,
    keys: &[(&str, &[Id])],
) -> String {
    let name = component_name(variables, component);
    let is_own = |input| Reads::of(input).meets(Reads::OWN);
    let describe = |&(key, ids): &(&str, &[Id])| {
        let partial = [
            (Op::Log, "takes a `log`, whose argument must stay above 0"),
            (
                Op::Sqrt,
                "takes a `sqrt`, whose argument must not fall below 0",
            ),
            (Op::Pow, "takes a power, whose base must not fall below 0"),
            (Op::Div, "divides by what may reach 0"),
            (Op::Exp, "takes an `exp`, which overflows near 88"),
            (Op::Tan, "takes a `tan`, which has poles"),
        ];
        let applied = partial
            .into_iter()
            .filter(|&(op, _)| model.applies(ids, |it| it == op));
        let mut ways: Vec<&str> = applied.map(|(_, how)| how).collect();
        if matches!(model.graph.degree(ids, is_own), Some(2..)) {
            ways.push("grows faster than linearly");
        }
        (!ways.is_empty()).then(|| format!("The `{key}` of {name} {}.", ways.join(", and ")))
    };
    keys.iter()
        .filter_map(describe)
        .collect::<Vec<String>>()
        .join(" ")
}

/// Fails at the first node where X or Y is not sound. The nodes span the horizon.
pub(crate) fn check_paths(model: &Model, marginals: &[Marginal], stage: usize) -> Result<()> {
    for (node, at) in marginals.iter().enumerate() {
        let first_unsound =
            |values: &[MeanVariance]| values.iter().position(|value| !is_sound(value));
        let of_x = first_unsound(at.x())
            .map(|i| (component_name(&model.forward, i), suspects_of_x(model, i)));
        let of_y = || {
            first_unsound(&at.y)
                .map(|i| (component_name(&model.backward, i), suspects_of_y(model, i)))
        };
        if let Some((name, suspects)) = of_x.or_else(of_y) {
            return Err(diverged(&name, &suspects, marginals[node].time(), stage));
        }
    }
    Ok(())
}

/// Fails if the `loss` shows residuals beyond `largest`: training is then running away.
pub(crate) fn check_loss(model: &Model, loss: f64, largest: f64, stage: usize) -> Result<()> {
    if loss <= largest * largest {
        return Ok(());
    }
    let suspects = [suspects_of_x(model, 0), suspects_of_y(model, 0)].join(" ");
    Err(diverged(
        &component_name(&model.backward, 0),
        suspects.trim(),
        model.horizon,
        stage,
    ))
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
            let terminal = [("terminal", &model.terminal[component..=component])];
            Err(diverged(
                &what,
                &suspects(model, &model.backward, component, &terminal),
                model.horizon,
                stage,
            ))
        }
        None => Ok(()),
    }
}
