//! The names of a problem, each worked out when it is first needed.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use indexmap::IndexMap;

use super::value::{Context, Value};
use crate::expr::{Fault, Id, Input, Node, Op, Reads, Shape, Step, Tensor, is_name, parse};
use crate::problem::Draws;
use crate::problem::boundary::Domain;
use crate::problem::read::document::Entry;
use crate::problem::read::text::{shortened, suggestion};
use crate::problem::symbolic::Symbolic;
use crate::{Error, Result};

/// What kind of thing a name stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A constant.
    Parameter,
    /// An entry of `define`.
    Definition,
    /// An entry of `mean_field`.
    MeanField,
    /// A forward or backward variable, or a control. It has no value until it is bound.
    Variable,
}

struct Name<'a> {
    role: Role,
    entry: Entry<'a>,
    value: Option<Value>,
}

/// Every name of a problem, and the graph in which their values live.
pub struct Scope<'a> {
    /// The graph.
    pub symbolic: Symbolic,
    /// What `initial` expressions have drawn so far.
    pub draws: Draws,
    /// Where each component of X lives, with any exit at a fixed level for a wall.
    pub supports: Vec<Domain>,
    pub has_exit: bool,
    /// Whether the file is read for a grid, whose nodes give a density and the value's derivatives directly.
    pub is_for_grid: bool,
    /// The file's `dates`, once they are read.
    pub dates: Option<Vec<f64>>,
    /// The last columns of each Z, which are the common noise's.
    pub common_noise: usize,
    pub warnings: Vec<String>,
    /// Why no solve could be trusted, though the equations can be read.
    pub refusal: Option<Error>,
    names: IndexMap<String, Name<'a>>,
    /// Per backward variable, its rows of Z and their length.
    z: IndexMap<String, (Vec<Id>, usize)>,
}

const BUILT_IN: [&str; 3] = ["t", "pi", "π"];

impl<'a> Scope<'a> {
    /// The parameters, definitions and mean-field entries of a file, and `T`.
    pub fn new(root: &Entry<'a>) -> Result<Scope<'a>> {
        let mut scope = Scope {
            symbolic: Symbolic::default(),
            draws: Draws::default(),
            supports: Vec::new(),
            has_exit: root.get("exit").is_some(),
            is_for_grid: false,
            dates: None,
            common_noise: 0,
            warnings: Vec::new(),
            refusal: None,
            names: IndexMap::new(),
            z: IndexMap::new(),
        };
        for entry in root.section("params")? {
            scope.declare(entry.key(), Role::Parameter, &entry)?;
        }
        if !scope.names.contains_key("T") {
            scope.declare("T", Role::Parameter, &root.require("horizon", "1")?)?;
        }
        for (section, role) in [
            ("define", Role::Definition),
            ("mean_field", Role::MeanField),
        ] {
            for entry in root.section(section)? {
                scope.declare(entry.key(), role, &entry)?;
            }
        }
        Ok(scope)
    }

    /// Adds a name that `entry` introduces.
    pub fn declare(&mut self, name: &str, role: Role, entry: &Entry<'a>) -> Result<()> {
        check_name(name, entry)?;
        let new = Name {
            role,
            entry: entry.clone(),
            value: None,
        };
        match self.names.insert(name.into(), new) {
            None => Ok(()),
            Some(_) if name == "T" => {
                Err(entry.key_error("`T` is the horizon; choose another name"))
            }
            Some(_) => Err(entry.key_error(format!("the name `{name}` is used twice; rename one"))),
        }
    }

    /// The role of a declared name.
    pub fn role(&self, name: &str) -> Option<Role> {
        self.names.get(name).map(|name| name.role)
    }

    /// Makes a declared variable usable, as the inputs from `input(start)` on.
    pub fn bind(&mut self, name: &str, shape: Shape, input: fn(usize) -> Input, start: usize) {
        let tensor = self.inputs(shape, input, start);
        self.names[name].value = Some(Value::of_agent(tensor));
    }

    /// Makes `Z(name)` usable, for a variable of `size` components from `start` on.
    pub fn bind_z(&mut self, name: &str, start: usize, size: usize, noise: usize) {
        let tensor = self.inputs(z_shape(size, noise), Input::Z, start * noise);
        self.bind_z_to(name, &tensor.ids, noise);
    }

    /// Makes `Z(name)` stand for these rows.
    pub fn bind_z_to(&mut self, name: &str, rows: &[Id], noise: usize) {
        self.z.insert(name.into(), (rows.to_vec(), noise));
    }

    fn inputs(&mut self, shape: Shape, input: fn(usize) -> Input, start: usize) -> Tensor {
        let ids = (start..start + shape.size()).map(|k| self.symbolic.graph.input(input(k)));
        let ids = ids.collect();
        Tensor { shape, ids }
    }

    /// The value of a name whose definition has been worked out.
    pub fn lookup(&mut self, name: &str) -> std::result::Result<Value, String> {
        let graph = &mut self.symbolic.graph;
        match (name, self.names.get(name)) {
            ("t", _) => Ok(Tensor::scalar(graph.input(Input::Time)).into()),
            ("pi" | "π", _) => Ok(Tensor::scalar(graph.constant(std::f64::consts::PI)).into()),
            (_, Some(known)) => known.value.clone().ok_or_else(|| {
                format!(
                    "`{name}` cannot be used here: a constant may use only parameters, `initial` \
                     only the variables before it, `terminal` only forward variables, and a \
                     game's dynamics and costs no costates"
                )
            }),
            ("alive", _) if self.has_exit => {
                Ok(Value::of_agent(Tensor::scalar(graph.input(Input::Alive))))
            }
            ("alive", _) => {
                Err("`alive` needs an `exit`; add one, as in \"exit\": \"x <= 0\"".into())
            }
            ("on_date", _) => {
                let dates = self.dates.as_ref();
                let dates = dates
                    .ok_or("`on_date` needs `dates`; add them, as in \"dates\": [0.25, 0.5]")?;
                let (time, never) = (graph.input(Input::Time), graph.constant(0.0));
                let is_listed = dates.iter().fold(never, |earlier, &date| {
                    let date = graph.constant(date);
                    let is_this = graph.apply(Op::Equal, &[time, date]);
                    graph.max(earlier, is_this)
                });
                Ok(Tensor::scalar(is_listed).into())
            }
            ("E", _) => Err("`E` takes round brackets, as in `E(x)`".into()),
            ("Z" | "z", _) => Err("write the Z of a backward variable `y` as `Z(y)`".into()),
            ("e", _) => Err("unknown name `e`; write `exp(x)` for the exponential".into()),
            _ => {
                let known = self.names.keys().map(String::as_str).chain(["t", "pi"]);
                let remedy = suggestion(name, known);
                Err(format!("unknown name `{}`; {remedy}", shortened(name)))
            }
        }
    }

    /// `Z(name)`, or `Z0(name)`.
    pub fn lookup_z(&mut self, name: &str, is_common: bool) -> std::result::Result<Value, String> {
        if is_common && self.common_noise == 0 {
            return Err(
                "`Z0` is the Z of the common noise, and there is none; add \"common_noise\": 1"
                    .into(),
            );
        }
        if let Some((rows, noise)) = self.z.get(name) {
            let own = noise - self.common_noise;
            let columns = if is_common { own..*noise } else { 0..own };
            let shape = z_shape(rows.len() / noise, columns.len());
            let ids = rows
                .chunks(*noise)
                .flat_map(|row| &row[columns.clone()])
                .copied()
                .collect();
            return Ok(Value::of_agent(Tensor { shape, ids }));
        }
        self.lookup(name)?;
        Err(format!("`{name}` has no Z; name a backward variable"))
    }

    /// The value of an expression, in which no prime may be left over.
    pub fn value(&mut self, entry: &Entry, context: Context) -> Result<Tensor> {
        for name in names_in(entry)? {
            self.resolve(&name.0)?;
        }
        let value = self.evaluate(entry, context)?;
        self.check_complete(entry, &value)?;
        Ok(value.tensor)
    }

    /// The entries of an expression of `size` components. A scalar is repeated.
    pub fn vector(&mut self, entry: &Entry, size: usize) -> Result<Vec<Id>> {
        let tensor = self.value(entry, Context::Equation)?;
        match (tensor.single(), tensor.shape) {
            (Some(id), _) => Ok(vec![id; size]),
            (_, Shape::Vector(length)) if length == size => Ok(tensor.ids),
            (_, shape) if size == 1 => Err(entry.refuse(format!(
                "this is {shape}, but a scalar is needed; reduce it with `sum`, `norm2` or an index"
            ))),
            (_, shape) => Err(entry.refuse(format!(
                "this is {shape}, but a vector of size {size} or a scalar is needed"
            ))),
        }
    }

    /// Like [`Scope::vector`] for the member `key` of `parent`, which is 0 if it is left out.
    pub fn vector_or_zero(&mut self, parent: &Entry, key: &str, size: usize) -> Result<Vec<Id>> {
        match parent.get(key) {
            Some(entry) => self.vector(&entry, size),
            None => Ok(vec![self.symbolic.graph.constant(0.0); size]),
        }
    }

    /// The value of a constant scalar expression.
    pub fn number(&mut self, entry: &Entry) -> Result<f64> {
        let id = self.vector(entry, 1)?[0];
        (self.symbolic.graph.as_constant(id))
            .ok_or_else(|| entry.refuse("this must be a constant; use only numbers and parameters"))
    }

    /// The value of a constant expression that is a whole number within `range`.
    pub fn count(&mut self, entry: &Entry, range: RangeInclusive<usize>) -> Result<usize> {
        let value = self.number(entry)?;
        let whole = Tensor::scalar(self.symbolic.graph.constant(value)).whole(&self.symbolic.graph);
        let count = whole.and_then(|whole| usize::try_from(whole).ok());
        count.filter(|count| range.contains(count)).ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            entry.error(format!(
                "{value} is out of range; use a whole number from {least} to {most}"
            ))
        })
    }

    /// Works out every name of this role, so that an unused one is checked too.
    pub fn resolve_all(&mut self, role: Role) -> Result<()> {
        let names = self.names.iter().filter(|(_, name)| name.role == role);
        let names: Vec<String> = names.map(|(name, _)| name.clone()).collect();
        names.iter().try_for_each(|name| self.resolve(name))
    }

    /// The names that have values, with their roles.
    pub fn values(&self) -> impl Iterator<Item = (&str, Role, &Tensor)> {
        let names = self.names.iter();
        names
            .filter_map(|(key, name)| Some((key.as_str(), name.role, &name.value.as_ref()?.tensor)))
    }

    /// The position of `name`, if it has a definition that is not worked out yet.
    fn unresolved(&self, name: &str) -> Option<usize> {
        let (index, _, name) = self.names.get_full(name)?;
        (name.role != Role::Variable && name.value.is_none()).then_some(index)
    }

    /// Works out `name` after all that it uses. The stack is explicit, as chains can be long.
    fn resolve(&mut self, name: &str) -> Result<()> {
        let Some(first) = self.unresolved(name) else {
            return Ok(());
        };
        let mut stack = vec![(first, names_in(&self.names[first].entry)?)];
        let mut open = HashSet::from([first]);
        while let Some((index, uses)) = stack.last_mut() {
            let index = *index;
            let Some((used, span)) = uses.pop() else {
                self.define(index)?;
                stack.pop();
                continue;
            };
            let Some(next) = self.unresolved(&used) else {
                continue;
            };
            if !open.insert(next) {
                let cycle = stack
                    .iter()
                    .map(|frame| frame.0)
                    .skip_while(|&at| at != next);
                let cycle = cycle.filter_map(|at| Some(self.names.get_index(at)?.0.as_str()));
                let cycle = shortened(&cycle.collect::<Vec<_>>().join(" → "));
                let message = format!(
                    "the definitions form a cycle, {cycle} → {used}; write one without the others"
                );
                return Err(self.names[index].entry.fault(Fault { span, message }));
            }
            stack.push((next, names_in(&self.names[next].entry)?));
        }
        Ok(())
    }

    fn define(&mut self, index: usize) -> Result<()> {
        let (role, entry) = (self.names[index].role, self.names[index].entry.clone());
        let mut value = self.evaluate(&entry, Context::Equation)?;
        if role != Role::Definition {
            self.check_complete(&entry, &value)?;
        }
        if role == Role::Parameter && value.tensor.numbers(&self.symbolic.graph).is_none() {
            return Err(entry.refuse("this must be a constant; move it to `define`"));
        }
        if role == Role::MeanField {
            let label = entry.key().into();
            value.tensor.ids = self.symbolic.without_fields(&value.tensor.ids);
            for id in &mut value.tensor.ids {
                let reads = |kind| self.symbolic.graph.reads(*id, kind);
                if reads(Reads::SUM) && reads(Reads::BACKWARD) {
                    return Err(entry.refuse(
                        "a pair term is learned as a function of t and the forward variables, so \
                         it cannot use the agent's own Y or Z; move that part out of the entry",
                    ));
                }
                *id = self.symbolic.field(*id, &label);
            }
        }
        self.names[index].value = Some(value);
        Ok(())
    }

    fn check_complete(&mut self, entry: &Entry, value: &Value) -> Result<()> {
        if value.primed {
            return Err(entry.refuse(
                "a primed variable, or a definition that has one, is outside any `E`; put it \
                 inside `E(...)`, or remove the prime",
            ));
        }
        for id in self.symbolic.reachable(&value.tensor.ids) {
            if let Node::Constant(bits) = self.symbolic.graph.node(id)
                && !(f64::from_bits(bits) as f32).is_finite()
            {
                return Err(entry.refuse(format!(
                    "a constant in this comes to {:e}, which is no single-precision number; look \
                     for a division by 0, the root or logarithm of a negative number, or overflow",
                    f64::from_bits(bits)
                )));
            }
        }
        self.symbolic
            .graph
            .check_limits()
            .map_err(|why| entry.error(why))
    }
}

/// The shape of the Z of a variable of `size` components.
pub fn z_shape(size: usize, noise: usize) -> Shape {
    match size {
        1 => Shape::Vector(noise),
        _ => Shape::Matrix(size, noise),
    }
}

/// Checks a name that `entry` introduces.
pub fn check_name(name: &str, entry: &Entry) -> Result<()> {
    const LONGEST: usize = 64;
    if !is_name(name) || name.chars().count() > LONGEST {
        return Err(entry.key_error(format!(
            "this cannot be a name; use up to {LONGEST} letters, digits and `_`, a letter first"
        )));
    }
    if BUILT_IN.contains(&name) {
        return Err(entry.key_error(format!("`{name}` is built in; choose another name")));
    }
    Ok(())
}

/// The names that an expression uses, with their places.
fn names_in(entry: &Entry) -> Result<Vec<(String, std::ops::Range<usize>)>> {
    let text = entry.expression()?;
    let terms = parse(&text).map_err(|fault| entry.fault(fault))?;
    let names = terms.into_iter().filter_map(|term| match term.step {
        Step::Name(name) | Step::ZOf(name) => Some((name.into(), term.span)),
        _ => None,
    });
    Ok(names.collect())
}
