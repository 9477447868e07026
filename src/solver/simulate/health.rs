//! Finds where a solve has blown up, and says so in the user's terms.

use crate::expr::{Id, Input, Node, Op, Reads};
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

/// `suspects` has sentences on the cause. `stage` is 0 in the pilot simulation.
pub(crate) fn diverged(
    model: &Model,
    what: &str,
    suspects: &str,
    time: f64,
    stage: usize,
) -> Error {
    let when = match stage {
        0 => "in the pilot simulation before stage 1".to_owned(),
        _ => format!("in stage {stage}"),
    };
    let remedies = match (model.is_particle_system(), model.has_mean_field()) {
        (true, _) => "raise `solver.steps`",
        (false, true) => {
            "raise `solver.steps` or `solver.damping`, or lower `solver.learning_rate`"
        }
        (false, false) => "raise `solver.steps`, or lower `solver.learning_rate`",
    };
    let causes = [suspects, &suspects_of_law(model)].join(" ");
    let (time, causes) = ((time * 1e6).round() / 1e6, format!(" {}", causes.trim()));
    Error::Diverged(format!(
        "{what} blew up or left a function's domain at t = {time}, {when}.{} If the equations are sound there, {remedies}",
        causes.trim_end()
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

/// Those of a reported variable, or of a part of the objective.
pub(crate) fn suspects_of(model: &Model, name: &str) -> String {
    let first = |list: &[Variable]| {
        list.iter()
            .find(|it| it.name == name)
            .map(|it| it.range.start)
    };
    let own = || {
        let observed = model
            .observed
            .iter()
            .find(|it| it.name == name)
            .map(|it| it.values.clone());
        let of_cost = || {
            model.cost.map(|it| {
                vec![if name.ends_with("terminal") {
                    it.terminal
                } else {
                    it.running
                }]
            })
        };
        described(model, &format!("`{name}`"), &observed.or_else(of_cost)?)
    };
    let of_state = first(&model.forward).map(|i| suspects_of_x(model, i));
    of_state
        .or_else(|| Some(suspects_of_y(model, first(&model.backward)?)))
        .or_else(own)
        .unwrap_or_default()
}

/// What can fail within the averages.
fn suspects_of_law(model: &Model) -> String {
    let law = model.running_law();
    let bodies = [law.bodies(), model.terminal_law.bodies()].concat();
    let roots = [
        model.coefficients(),
        model.observed_values(),
        law.field_values(),
        bodies.clone(),
    ]
    .concat();
    let divides_by_average = |id: Id| match model.graph.node(id) {
        Node::Apply(_, [_, divisor, _]) => model
            .graph
            .inputs(&[divisor])
            .iter()
            .any(|it| matches!(it, Input::Moment(_) | Input::Sum(_) | Input::Field(_))),
        _ => false,
    };
    let mut divisions = model
        .graph
        .applications(&roots, |op| op == Op::Div)
        .into_iter();
    match divisions.any(divides_by_average) && model.applies(&bodies, |op| op == Op::Exp) {
        true => "An average of an `exp` is a divisor, and it underflows to 0 once every exponent is below -87: add a \
                 constant to that exponent, in each average alike."
            .into(),
        false => described(model, "An average", &bodies).unwrap_or_default(),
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
    let describe =
        |&(key, ids): &(&str, &[Id])| described(model, &format!("The `{key}` of {name}"), ids);
    Vec::from_iter(keys.iter().filter_map(describe)).join(" ")
}

fn described(model: &Model, subject: &str, ids: &[Id]) -> Option<String> {
    let is_own = |input| Reads::of(input).meets(Reads::OWN);
    let partial = [
        (Op::Log, "takes a `log`, whose argument must stay above 0"),
        (
            Op::Sqrt,
            "takes a `sqrt`, whose argument must not fall below 0",
        ),
        (Op::Pow, "takes a power, whose base must not fall below 0"),
        (Op::Div, "divides by what may reach 0"),
        (
            Op::Exp,
            "takes an `exp`, which overflows above 88 and underflows below -87",
        ),
        (Op::Tan, "takes a `tan`, which has poles"),
    ];
    let applied = partial
        .into_iter()
        .filter(|&(op, _)| model.applies(ids, |it| it == op));
    let mut ways: Vec<&str> = applied.map(|(_, how)| how).collect();
    if matches!(model.graph.degree(ids, is_own), Some(2..)) {
        ways.push("grows faster than linearly");
    }
    (!ways.is_empty()).then(|| format!("{subject} {}.", ways.join(", and ")))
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
            return Err(diverged(
                model,
                &name,
                &suspects,
                marginals[node].time(),
                stage,
            ));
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
        model,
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
        Some(component) => Err(undefined_terminal(model, component, stage)),
        None => Ok(()),
    }
}

pub(crate) fn undefined_terminal(model: &Model, component: usize, stage: usize) -> Error {
    let what = format!(
        "the terminal condition of {}",
        component_name(&model.backward, component)
    );
    let terminal = [("terminal", &model.terminal[component..=component])];
    diverged(
        model,
        &what,
        &suspects(model, &model.backward, component, &terminal),
        model.horizon,
        stage,
    )
}
