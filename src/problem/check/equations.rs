//! Reads the forward and backward equations that a file writes out.

use super::data::Data;
use super::scope::{Role, Scope};
use super::value::Context;
use crate::Result;
use crate::expr::{Id, Input, Shape, Tensor};
use crate::problem::read::document::Entry;
use crate::problem::read::schema::{BACKWARD, FORWARD, keys};
use crate::problem::{MAX_SIZE, Variable};

/// dX = drift dt + diffusion dW.
#[derive(Debug, Clone)]
pub struct Forward {
    /// The slices of X.
    pub variables: Vec<Variable>,
    /// The number of Brownian motions.
    pub noise: usize,
    /// One entry per component.
    pub drift: Vec<Id>,
    /// Row-major, components by `noise`.
    pub diffusion: Vec<Id>,
}

/// dY = -driver dt + Z dW.
#[derive(Debug, Clone)]
pub struct Backward {
    /// The slices of Y.
    pub variables: Vec<Variable>,
    /// One entry per component.
    pub terminal: Vec<Id>,
    /// One entry per component.
    pub driver: Vec<Id>,
}

/// Declares the variables of the `forward` or `backward` section.
pub fn declare<'a>(section: &Entry<'a>, scope: &mut Scope<'a>) -> Result<()> {
    let members = section.members()?;
    if members.is_empty() {
        return Err(section.error("there is no variable; add at least one"));
    }
    let known = if section.key() == "forward" {
        FORWARD
    } else {
        BACKWARD
    };
    for entry in members {
        if !entry.value.is_object() && keys(known).any(|key| key == entry.key()) {
            let key = entry.key();
            let message =
                format!("this needs a variable's name around it: \"x\": {{ \"{key}\": ... }}");
            return Err(entry.key_error(message));
        }
        entry.allow_keys(keys(known))?;
        scope.declare(entry.key(), Role::Variable, &entry)?;
    }
    Ok(())
}

/// The variable that `entry` introduces, placed after `earlier`.
pub fn slice(earlier: &[Variable], entry: &Entry, shape: Shape) -> Result<Variable> {
    if matches!(shape, Shape::Matrix(..)) && shape.size() > 1 {
        return Err(entry.error(format!(
            "a variable is a scalar or a vector, but this is {shape}; make a variable of each row"
        )));
    }
    let start = earlier.last().map_or(0, |variable| variable.range.end);
    let range = start..start + shape.size();
    if range.end > MAX_SIZE {
        return Err(entry.error(format!(
            "this makes {} components, and the limit is {MAX_SIZE}; use smaller sizes",
            range.end
        )));
    }
    let name = entry.key().into();
    Ok(Variable { name, range })
}

/// Makes the forward variables usable, and gives them with X at t = 0.
pub fn read_initial(
    root: &Entry,
    scope: &mut Scope,
    data: &mut Data,
) -> Result<(Vec<Variable>, Vec<Id>)> {
    let (mut variables, mut initial) = (Vec::new(), Vec::<Id>::new());
    for entry in root.section("forward")? {
        let start = entry.require("initial", "\"normal(3)\"")?;
        let tensor = if start.value.is_object() {
            data.columns(&start, &mut scope.symbolic.graph)?
        } else {
            scope.value(&start, Context::Initial)?
        };
        let variable = slice(&variables, &entry, tensor.shape)?;
        let graph = &mut scope.symbolic.graph;
        let is_average =
            |input| matches!(input, Input::Moment(_) | Input::Sum(_) | Input::Field(_));
        if graph.inputs(&tensor.ids).into_iter().any(is_average) {
            return Err(start.refuse("`initial` cannot use `E`; write the mean as a number"));
        }
        initial.extend(graph.substitute(&tensor.ids, |_, input| match input {
            Input::X(i) => Some(initial[i]),
            _ => None,
        }));
        scope.bind(&variable.name, tensor.shape, Input::X, variable.range.start);
        variables.push(variable);
    }
    Ok((variables, initial))
}

/// The drift and diffusion of `variables`.
pub fn read_forward(
    root: &Entry,
    scope: &mut Scope,
    variables: Vec<Variable>,
    noise: usize,
) -> Result<Forward> {
    let (mut drift, mut diffusion) = (Vec::new(), Vec::new());
    let zero = scope.symbolic.graph.constant(0.0);
    for (entry, variable) in root.section("forward")?.iter().zip(&variables) {
        let size = variable.range.len();
        drift.extend(scope.vector_or_zero(entry, "drift", size)?);
        diffusion.extend(match entry.get("diffusion") {
            None => vec![zero; size * noise],
            Some(entry) => {
                let tensor = scope.value(&entry, Context::Equation)?;
                diffusion_rows(tensor, size, noise, zero).map_err(|why| entry.refuse(why))?
            }
        });
    }
    Ok(Forward {
        variables,
        noise,
        drift,
        diffusion,
    })
}

fn diffusion_rows(
    tensor: Tensor,
    size: usize,
    noise: usize,
    zero: Id,
) -> std::result::Result<Vec<Id>, String> {
    let Tensor { shape, ids } = tensor;
    let mut rows = vec![zero; size * noise];
    let is_row = size == 1 && shape == Shape::Vector(noise);
    if shape == Shape::Matrix(size, noise) || is_row {
        return Ok(ids);
    } else if size == noise && (ids.len() == 1 || shape == Shape::Vector(size)) {
        (0..size).for_each(|i| rows[i * (noise + 1)] = ids[i % ids.len()]);
    } else if ids != [zero] && !(shape == Shape::Vector(size) && ids.iter().all(|&id| id == zero)) {
        let remedy = match size {
            1 => format!("write a vector of size {noise}, with one weight per Brownian motion"),
            _ => {
                format!("write a {size} × {noise} matrix, or set \"noise\": {size} for a diagonal")
            }
        };
        return Err(format!(
            "this is {shape}, but the variable has size {size} and `noise` is {noise}; {remedy}"
        ));
    }
    Ok(rows)
}

/// Makes the backward variables usable, and gives their equations.
pub fn read_backward(root: &Entry, scope: &mut Scope, noise: usize) -> Result<Backward> {
    let entries = root.section("backward")?;
    let (mut variables, mut shapes, mut terminal) = (Vec::new(), Vec::new(), Vec::new());
    for entry in &entries {
        let tensor = scope.value(&entry.require("terminal", "0")?, Context::Equation)?;
        variables.push(slice(&variables, entry, tensor.shape)?);
        shapes.push(tensor.shape);
        terminal.extend(tensor.ids);
    }
    for ((entry, Variable { name, range }), shape) in entries.iter().zip(&variables).zip(shapes) {
        scope.bind(name, shape, Input::Y, range.start);
        scope.bind_z(name, range.start, range.len(), noise);
        scope
            .symbolic
            .graph
            .check_limits()
            .map_err(|why| entry.error(why))?;
    }
    let mut driver = Vec::new();
    for (entry, variable) in entries.iter().zip(&variables) {
        driver.extend(scope.vector_or_zero(entry, "driver", variable.range.len())?);
    }
    Ok(Backward {
        variables,
        terminal,
        driver,
    })
}
