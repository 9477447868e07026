//! Reads walls, periods, exits and obstacles.

use super::scope::Scope;
use super::value::Context;
use crate::Result;
use crate::expr::{Id, Input, Node, Op};
use crate::problem::Variable;
use crate::problem::boundary::Domain;
use crate::problem::read::document::Entry;

/// Where each component of X lives.
pub fn read_domains(
    root: &Entry,
    scope: &mut Scope,
    variables: &[Variable],
) -> Result<Vec<Domain>> {
    let mut domains = Vec::new();
    for (entry, variable) in root.section("forward")?.iter().zip(variables) {
        let size = variable.range.len();
        let mut read = |key: &str| -> Result<Vec<Option<f64>>> {
            let Some(entry) = entry.get(key) else {
                return Ok(vec![None; size]);
            };
            let ids = scope.vector(&entry, size)?;
            let numbers: Vec<Option<f64>> = ids
                .iter()
                .map(|&id| scope.symbolic.graph.as_constant(id))
                .collect();
            if numbers.contains(&None) {
                return Err(entry.refuse("this must be a constant; for a wall that moves, make the distance from it the variable"));
            }
            Ok(numbers)
        };
        let (min, max, period) = (read("min")?, read("max")?, read("period")?);
        for ((min, max), period) in min.into_iter().zip(max).zip(period) {
            domains.push(match (min, max, period) {
                (None, None, None) => Domain::Line,
                (None, None, Some(period)) if period > 0.0 => Domain::Circle(period),
                (None, None, Some(period)) => {
                    return Err(entry.require("period", "1")?.error(format!("{period} is out of range; use a positive length")));
                }
                (.., Some(_)) => {
                    return Err(entry.require("period", "1")?.key_error(
                        "a component has a wall (`min` or `max`) or a `period`, not both; remove one, or make two variables",
                    ));
                }
                (Some(min), Some(max), _) if min >= max => {
                    return Err(entry.require("min", "0")?.error(format!("`min` is {min}, which is not below `max`, {max}; exchange them")));
                }
                _ => Domain::Walls([min, max]),
            });
        }
    }
    scope.supports.clone_from(&domains);
    Ok(domains)
}

/// The comparisons of `exit`, if there is one.
pub fn read_exit(root: &Entry, scope: &mut Scope) -> Result<Option<Vec<Id>>> {
    let Some(exit) = root.get("exit") else {
        return Ok(None);
    };
    let mut conditions = Vec::new();
    for entry in exit.items().unwrap_or_else(|| vec![exit.clone()]) {
        let ids = scope.value(&entry, Context::Equation)?.ids;
        let graph = &scope.symbolic.graph;
        if !graph
            .inputs(&ids)
            .iter()
            .all(|input| matches!(input, Input::Time | Input::X(_)))
        {
            return Err(entry.refuse(
                "an exit may use only t and the forward variables; for a level that follows the law, make the distance from it a forward variable",
            ));
        }
        for &id in &ids {
            let (a, b) = match graph.node(id) {
                Node::Apply(Op::Less | Op::AtMost, [a, b, _]) => (a, b),
                _ if graph
                    .as_constant(id)
                    .is_some_and(|truth| truth == 0.0 || truth == 1.0) =>
                {
                    continue;
                }
                _ => {
                    return Err(entry.refuse(
                        "an exit is a comparison with <, <=, > or >=; list several for `or`, and write `min(a, b) >= 0` for `and`",
                    ));
                }
            };
            for (side, (x, level)) in [(a, b), (b, a)].into_iter().enumerate() {
                if let (Node::Input(Input::X(i)), Some(level)) =
                    (graph.node(x), graph.as_constant(level))
                {
                    let mut walls = match scope.supports[i] {
                        Domain::Circle(_) => continue,
                        Domain::Line => [None; 2],
                        Domain::Walls(walls) => walls,
                    };
                    walls[side] = Some(level);
                    scope.supports[i] = Domain::Walls(walls);
                }
            }
        }
        conditions.extend(ids.into_iter().filter(|&id| !graph.is_zero(id)));
    }
    Ok(Some(conditions))
}

/// Per component of a backward variable, its lower and upper obstacle.
pub fn read_obstacles(
    entry: &Entry,
    scope: &mut Scope,
    size: usize,
) -> Result<Vec<[Option<Id>; 2]>> {
    let mut read = |key: &str| {
        entry
            .get(key)
            .map(|entry| scope.vector(&entry, size))
            .transpose()
    };
    let both = [read("min")?, read("max")?];
    let obstacles: Vec<[Option<Id>; 2]> = (0..size)
        .map(|k| both.each_ref().map(|ids| Some(ids.as_ref()?[k])))
        .collect();
    for &[min, max] in &obstacles {
        let Some((min, max)) = min.zip(max) else {
            continue;
        };
        let room = scope.symbolic.graph.sub(max, min);
        if scope
            .symbolic
            .graph
            .as_constant(room)
            .is_some_and(|room| room < 0.0)
        {
            return Err(entry
                .require("min", "0")?
                .error("`min` is above `max`; exchange them"));
        }
    }
    Ok(obstacles)
}
