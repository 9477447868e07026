//! Reads a known solution.

use std::collections::HashMap;

use super::check::scope::{Scope, z_shape};
use super::check::value::Context;
use super::derive::game::Game;
use super::lower::{Group, lower};
use super::read::document::Entry;
use super::read::text::suggestion;
use super::{Exact, Model, Variable};
use crate::Result;
use crate::expr::{Id, Input, Reads, Shape, parse};

/// The `exact` block, in the graph of `model`, unless it is absent or `exact_when` is false.
/// `stated` are the backward variables that the file can name.
pub fn read_exact(
    root: &Entry,
    scope: &mut Scope,
    model: &mut Model,
    game: Option<&Game>,
    stated: &[Variable],
) -> Result<Option<Exact>> {
    let holds = root
        .get("exact_when")
        .map_or(Ok(1.0), |when| scope.number(&when))?
        != 0.0;
    let Some(block) = root.get("exact") else {
        return Ok(None);
    };
    if model.is_particle_system() {
        return Err(block.key_error("a particle system has no solution to hold against this; `observe` the difference instead"));
    }
    // Under the value formulation, the costates lead the observed quantities.
    let restated = if model.backward == stated {
        0
    } else {
        stated.len()
    };
    let targets = targets(model, stated, restated);
    let mut given: Vec<Option<Vec<Id>>> = vec![None; targets.len()];
    for entry in block.members()? {
        let key: String = entry.key().split_whitespace().collect();
        let Some(position) = targets.iter().position(|target| target.name == key) else {
            let remedy = suggestion(&key, targets.iter().map(|target| target.name.as_str()));
            return Err(entry.key_error(format!("the problem has no such quantity; {remedy}")));
        };
        if holds {
            given[position] = Some(read_value(&entry, scope, targets[position].shape)?);
        } else {
            // Its constants need not be finite for these parameters.
            parse(&entry.expression()?).map_err(|fault| entry.fault(fault))?;
        }
    }
    if given.iter().all(Option::is_none) {
        return Ok(None);
    }
    let refuse = |why| block.key_error(why);
    let mut groups = Vec::new();
    for (target, ids) in targets.iter().zip(&given) {
        let mut ids = ids.clone().unwrap_or_default();
        if let Some(game) = game {
            ids = game
                .with_optimal(&mut scope.symbolic, &ids)
                .map_err(refuse)?;
        }
        let label = target.name.as_str().into();
        let ids = scope.symbolic.without_fields(&ids);
        groups.push(Group {
            label,
            ids,
            derived: false,
        });
    }
    // One entry may use the Y or Z that another gives.
    let mut known = HashMap::new();
    for (target, group) in targets.iter().zip(&groups) {
        if let Some((input, start)) = target.inputs {
            known.extend((start..).map(input).zip(group.ids.iter().copied()));
        }
    }
    for group in &mut groups {
        group.ids = (scope
            .symbolic
            .rewrite(&group.ids, |input| known.get(&input).copied()))
        .map_err(refuse)?;
        if scope
            .symbolic
            .uses(&group.ids, |input| Reads::of(input) == Reads::BACKWARD)
        {
            return Err(refuse(format!(
                "`{}` uses a Y or Z that is not known; write it in t and the forward variables",
                group.label
            )));
        }
    }
    let lowered = lower(&mut scope.symbolic, groups, None, &mut model.graph).map_err(refuse)?;
    if !lowered.law.sums.is_empty() {
        return Err(refuse(
            "a known solution cannot have a pair term; write it with moments such as `E(x)`".into(),
        ));
    }
    let mut values = lowered
        .groups
        .into_iter()
        .map(|ids| (!ids.is_empty()).then_some(ids));
    let [y, z] = [(); 2].map(|()| values.by_ref().take(stated.len()).collect::<Vec<_>>());
    let (law, observed) = (
        lowered.law,
        y[..restated].iter().cloned().chain(values).collect(),
    );
    let [y, z] = [y, z].map(|known| if restated > 0 { vec![None] } else { known });
    Ok(Some(Exact {
        y,
        z,
        observed,
        law,
    }))
}

type Inputs = (fn(usize) -> Input, usize);

/// A key that `exact` may have.
struct Target {
    name: String,
    shape: Shape,
    /// The kind and the first index of the inputs whose value it gives.
    inputs: Option<Inputs>,
}

/// Each Y, then each Z, then the controls and the observed quantities.
fn targets(model: &Model, stated: &[Variable], restated: usize) -> Vec<Target> {
    let y = stated.iter().map(|variable| Target {
        name: variable.name.clone(),
        shape: Shape::Vector(variable.range.len()),
        inputs: Some((Input::Y, variable.range.start)),
    });
    let z = stated.iter().map(|variable| Target {
        name: format!("Z({})", variable.name),
        shape: z_shape(variable.range.len(), model.noise - model.common_noise()),
        inputs: (model.hessian().is_none() && model.common.is_none())
            .then_some((Input::Z, variable.range.start * model.noise)),
    });
    let observed = model.observed[restated..].iter().map(|quantity| Target {
        name: quantity.name.clone(),
        shape: Shape::Vector(quantity.values.len()),
        inputs: None,
    });
    y.chain(z).chain(observed).collect()
}

fn read_value(entry: &Entry, scope: &mut Scope, shape: Shape) -> Result<Vec<Id>> {
    let tensor = scope.value(entry, Context::Equation)?;
    let is_grid = matches!(shape, Shape::Matrix(_, 2..));
    match tensor.single() {
        // A scalar for a matrix might mean a diagonal, as it does in `diffusion`.
        Some(id) if !is_grid || scope.symbolic.graph.is_zero(id) => Ok(vec![id; shape.size()]),
        _ if tensor.shape == shape || (!is_grid && tensor.ids.len() == shape.size()) => {
            Ok(tensor.ids)
        }
        _ => Err(entry.refuse(format!(
            "this is {}, but {shape} is needed; `eye`, `diag` and `ones` build one",
            tensor.shape
        ))),
    }
}
