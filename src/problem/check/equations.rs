//! Reads the forward and backward equations that a file writes out.

use super::boundaries;
use super::data::Data;
use super::scope::{Role, Scope};
use super::value::Context;
use crate::Result;
use crate::expr::{Graph, Id, Input, Shape, Tensor};
use crate::problem::boundary::{Domain, clamp};
use crate::problem::read::document::Entry;
use crate::problem::read::schema::{BACKWARD, FORWARD, keys};
use crate::problem::{MAX_SIZE, Variable};

/// dX = drift dt + diffusion dW.
#[derive(Debug, Clone)]
pub struct Forward {
    /// The slices of X.
    pub variables: Vec<Variable>,
    /// The number of Brownian motions, and of the last of them that are common.
    pub noise: usize,
    pub common_noise: usize,
    /// Per component, where it lives.
    pub domains: Vec<Domain>,
    /// The comparisons that end an agent's path, if it can end.
    pub exit: Option<Vec<Id>>,
    /// One entry per component.
    pub drift: Vec<Id>,
    /// Row-major, components by `noise`.
    pub diffusion: Vec<Id>,
}

impl Forward {
    pub fn component_names(&self) -> Vec<String> {
        let of_variable = |Variable { name, range }: &Variable| -> Vec<String> {
            let component = |k: usize| {
                if range.len() == 1 {
                    name.clone()
                } else {
                    format!("{name}[{k}]")
                }
            };
            (0..range.len()).map(component).collect()
        };
        self.variables.iter().flat_map(of_variable).collect()
    }

    /// The diffusion without the common noise's columns.
    pub fn own_diffusion(&self) -> Vec<Id> {
        let rows = self.diffusion.chunks(self.noise);
        rows.flat_map(|row| &row[..self.noise - self.common_noise])
            .copied()
            .collect()
    }

    /// 1 until the agent exits.
    pub fn alive(&self, graph: &mut Graph) -> Id {
        if self.exit.is_some() {
            graph.input(Input::Alive)
        } else {
            graph.constant(1.0)
        }
    }
}

/// dY = -driver dt + Z dW.
#[derive(Debug, Clone, Default)]
pub struct Backward {
    /// The slices of Y.
    pub variables: Vec<Variable>,
    /// One entry per component.
    pub terminal: Vec<Id>,
    /// One entry per component.
    pub driver: Vec<Id>,
    /// Per component, its lower and upper obstacle. Empty in a game.
    pub obstacles: Vec<[Option<Id>; 2]>,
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
        if graph.inputs(&tensor.ids).contains(&Input::Alive) {
            return Err(start.refuse("`initial` cannot use `alive`; write the comparison itself"));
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

/// Where `variables` live. Their equations are still empty.
pub fn read_space(root: &Entry, scope: &mut Scope, variables: Vec<Variable>) -> Result<Forward> {
    let mut count = |key: &str, least: usize| {
        root.get(key)
            .map_or(Ok(least), |entry| scope.count(&entry, least..=MAX_SIZE))
    };
    let (own_noise, common_noise) = (count("noise", 1)?, count("common_noise", 0)?);
    scope.common_noise = common_noise;
    scope.symbolic.states = variables.last().map_or(0, |variable| variable.range.end);
    Ok(Forward {
        noise: own_noise + common_noise,
        common_noise,
        domains: boundaries::read_domains(root, scope, &variables)?,
        exit: boundaries::read_exit(root, scope)?,
        variables,
        drift: Vec::new(),
        diffusion: Vec::new(),
    })
}

/// Fills in the drift and the diffusion.
pub fn read_forward(root: &Entry, scope: &mut Scope, forward: &mut Forward) -> Result<()> {
    let zero = scope.symbolic.graph.constant(0.0);
    let (own_noise, common_noise) = (forward.noise - forward.common_noise, forward.common_noise);
    for (entry, variable) in root.section("forward")?.iter().zip(&forward.variables) {
        let size = variable.range.len();
        forward
            .drift
            .extend(scope.vector_or_zero(entry, "drift", size)?);
        let mut read = |key: &str, noise: (&str, usize)| match entry.get(key) {
            None => Ok(vec![zero; size * noise.1]),
            Some(entry) if noise.1 == 0 => Err(entry
                .key_error("there is no common noise; add \"common_noise\": 1, or remove this")),
            Some(entry) => {
                let tensor = scope.value(&entry, Context::Equation)?;
                diffusion_rows(tensor, size, noise, zero).map_err(|why| entry.refuse(why))
            }
        };
        let own = read("diffusion", ("noise", own_noise))?;
        let common = read("common_diffusion", ("common_noise", common_noise))?;
        for (i, row) in own.chunks(own_noise).enumerate() {
            forward.diffusion.extend(
                row.iter()
                    .chain(&common[i * common_noise..][..common_noise]),
            );
        }
    }
    Ok(())
}

fn diffusion_rows(
    tensor: Tensor,
    size: usize,
    (key, noise): (&str, usize),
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
                format!("write a {size} × {noise} matrix, or set \"{key}\": {size} for a diagonal")
            }
        };
        return Err(format!(
            "this is {shape}, but the variable has size {size} and `{key}` is {noise}; {remedy}"
        ));
    }
    Ok(rows)
}

/// Makes the backward variables usable, and gives their equations.
pub fn read_backward(root: &Entry, scope: &mut Scope, noise: usize) -> Result<Backward> {
    let entries = root.section("backward")?;
    let (mut variables, mut shapes, mut terminal) = (Vec::new(), Vec::new(), Vec::new());
    let mut obstacles = Vec::new();
    for entry in &entries {
        let tensor = scope.value(&entry.require("terminal", "0")?, Context::Equation)?;
        variables.push(slice(&variables, entry, tensor.shape)?);
        shapes.push(tensor.shape);
        let own = boundaries::read_obstacles(entry, scope, tensor.ids.len())?;
        terminal.extend(
            tensor
                .ids
                .iter()
                .zip(&own)
                .map(|(&id, &bounds)| clamp(&mut scope.symbolic.graph, id, bounds)),
        );
        obstacles.extend(own);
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
        obstacles,
    })
}
