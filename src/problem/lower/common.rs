//! Makes every average one within a scenario of the common noise, and chooses the summary of its law.

use std::f64::consts::TAU;

use super::domain::{Expressions, rewrite};
use crate::expr::{Id, Input, Node, Op};
use crate::problem::boundary::Domain;
use crate::problem::symbolic::{Label, Symbolic};
use crate::problem::{Model, Summary};

/// The most components whose variances, and whose covariances, are in a summary.
const MOST_VARIANCES: usize = 16;
const MOST_COVARIANCES: usize = 3;
/// The longest name that is written out.
const LONGEST_NAME: usize = 60;

/// The moments that every summary has, with their names. `names` are those of X's components.
pub fn standard_summary(
    symbolic: &mut Symbolic,
    names: &[String],
    domains: &[Domain],
    alive: Id,
) -> Vec<(String, Id)> {
    let (label, mut summary): (Label, _) = ("the summary".into(), Vec::new());
    let mut deviations: Vec<(&String, Id)> = Vec::new();
    for (i, (name, domain)) in names.iter().zip(domains).enumerate() {
        let x = symbolic.graph.input(Input::X(i));
        if let Domain::Circle(period) = domain {
            let angle = symbolic.graph.scale(TAU / period, x);
            for op in [Op::Cos, Op::Sin] {
                let body = symbolic.graph.apply(op, &[angle]);
                summary.push((
                    format!("E({}(angle of {name}))", op.row().name),
                    symbolic.moment(body, &label),
                ));
            }
            continue;
        }
        let mean = symbolic.moment(x, &label);
        summary.push((format!("E({name})"), mean));
        deviations.push((name, symbolic.graph.sub(x, mean)));
    }
    for (i, &(name, own)) in deviations
        .iter()
        .enumerate()
        .filter(|_| names.len() <= MOST_VARIANCES)
    {
        let first = if names.len() <= MOST_COVARIANCES {
            0
        } else {
            i
        };
        for &(other_name, other) in &deviations[first..=i] {
            let product = symbolic.graph.mul(own, other);
            let name = if own == other {
                format!("Var({name})")
            } else {
                format!("Cov({other_name} {name})")
            };
            summary.push((name, symbolic.moment(product, &label)));
        }
    }
    if symbolic.graph.as_constant(alive).is_none() {
        summary.push(("E(alive)".into(), symbolic.moment(alive, &label)));
    }
    summary
}

/// Moves the model's laws into its `common`. The summary is the `standard` one, lowered, and each further
/// moment of X that the equations read. `labels` are the user's words for the moments.
pub fn condition_on_scenarios(
    model: &mut Model,
    standard: &[(String, Id)],
    names: &[String],
    labels: &[Label],
) {
    let laws = [&mut model.law, &mut model.terminal_law].map(std::mem::take);
    let Expressions {
        graph, equations, ..
    } = Expressions::of(model);
    let mut named: Vec<(usize, Option<&String>)> = Vec::new();
    let running: Vec<Id> = equations[0].iter().map(|id| **id).collect();
    let standard = standard
        .iter()
        .map(|(name, id)| (graph.inputs(&[*id]), Some(name)));
    for (inputs, name) in standard.chain([(graph.inputs(&running), None)]) {
        for input in inputs {
            if let Input::Moment(k) = input
                && named.iter().all(|known| known.0 != k)
            {
                named.push((k, name));
            }
        }
    }
    for (law, roots) in laws.iter().zip(equations) {
        let (fields, column) = (law.field_values(), law.row_columns());
        rewrite(roots, |old| {
            let exact = graph.substitute(old, |_, input| match input {
                Input::Field(k) => Some(fields[k]),
                _ => None,
            });
            graph.substitute(&exact, |graph, input| {
                Some(graph.input(Input::Field(column(input)?)))
            })
        });
    }

    let mut is_of_x: Vec<bool> = Vec::new();
    for moment in &laws[0].moments {
        is_of_x.push(
            graph
                .inputs(&[moment.body])
                .into_iter()
                .all(|input| match input {
                    Input::Moment(k) => is_of_x[k],
                    other => matches!(other, Input::Time | Input::X(_) | Input::Count),
                }),
        );
    }
    let (column, mut summary) = (laws[0].row_columns(), Vec::<Summary>::new());
    for (k, given) in named.into_iter().filter(|&(k, _)| is_of_x[k]) {
        let written = || {
            Some(format!(
                "E({})",
                text(model, laws[0].moments[k].body, names, LONGEST_NAME)?
            ))
        };
        let mut name = given
            .cloned()
            .or_else(written)
            .unwrap_or_else(|| labels[k].replace(',', ""));
        if summary.iter().any(|it| it.name == name) {
            name = format!("{name} #{k}");
        }
        let (is_variance, field) = (
            given.is_some() && name.starts_with("Var("),
            column(Input::Moment(k)),
        );
        summary.extend(field.map(|field| Summary {
            name,
            field,
            is_variance,
        }));
    }
    if let Some(common) = &mut model.common {
        (common.laws, common.summary) = (laws, summary);
    }
}

/// An expression in X as it could be written, if it is short. Commas are left out, for the sake of CSV.
fn text(model: &Model, id: Id, names: &[String], room: usize) -> Option<String> {
    let node = model.graph.node(id);
    let operands = node.operands().iter().map(|&id| {
        let text = text(model, id, names, room.checked_sub(10)?)?;
        let is_infix = |id| matches!(model.graph.node(id), Node::Apply(op, _) if !op.is_function());
        Some(
            if is_infix(id) && !matches!(node, Node::Apply(op, _) if op.is_function()) {
                format!("({text})")
            } else {
                text
            },
        )
    });
    let operands: Vec<String> = operands.collect::<Option<_>>()?;
    let text = match node {
        Node::Constant(bits) => (f64::from_bits(bits) as f32).to_string(),
        Node::Input(Input::Time) => "t".into(),
        Node::Input(Input::X(i)) => names.get(i).map_or("alive", String::as_str).into(),
        Node::Input(_) => return None,
        Node::Apply(op, _) if op.is_function() => {
            format!("{}({})", op.row().name, operands.join(" "))
        }
        Node::Apply(op, _) => operands.join(op.row().name),
    };
    (text.len() <= room).then_some(text)
}
