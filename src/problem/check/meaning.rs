//! What each step of an expression means in a problem: names, primes, `E` and random draws.

use super::habits;
use super::law_functions::LAW_FUNCTIONS;
use super::scope::Scope;
use super::value::{Context, Value};
use crate::Result;
use crate::expr::{self, Fault, Graph, Input, Op, Pick, Shape, Step, Subscript, Tensor};
use crate::problem::read::document::Entry;
use crate::problem::read::text::{shortened, suggestion};
use crate::problem::symbolic::{Refusable, Symbolic};

/// The most normal, and the most uniform, draws of one initial law.
const MAX_DRAWS: usize = 4096;

impl Scope<'_> {
    /// The value of an expression whose definitions are worked out.
    pub fn evaluate(&mut self, entry: &Entry, context: Context) -> Result<Value> {
        let text = entry.expression()?;
        let mut stack: Vec<Value> = Vec::new();
        for term in expr::parse(&text).map_err(|fault| entry.fault(fault))? {
            let operands = stack.split_off(stack.len() - term.step.operands());
            let value = self.step(&term.step, &operands, &text[term.span.clone()], context);
            let value = value.and_then(|value| {
                // Copying an entry is far cheaper than applying an operator to it.
                self.symbolic.graph.charge(1 + value.tensor.ids.len() / 4);
                self.symbolic.graph.check_limits().map(|()| value)
            });
            if let Some(habit) = habits::suspect(&self.symbolic.graph, &term.step, &operands) {
                let warning = entry.warning(&format!(
                    "`{}` {habit}",
                    shortened(&text[term.span.clone()])
                ));
                if !self.warnings.contains(&warning) {
                    self.warnings.push(warning);
                }
            }
            let span = term.span;
            stack.push(value.map_err(|message| entry.fault(Fault { span, message }))?);
        }
        Ok(stack.swap_remove(0))
    }

    fn step(
        &mut self,
        step: &Step,
        operands: &[Value],
        text: &str,
        context: Context,
    ) -> Refusable<Value> {
        let tensors: Vec<&Tensor> = operands.iter().map(|value| &value.tensor).collect();
        let graph = &mut self.symbolic.graph;
        let tensor = match *step {
            Step::Name(name) => {
                return self.lookup(name).map(|value| Value {
                    listed: false,
                    ..value
                });
            }
            Step::ZOf(name) => return self.lookup_z(name, false),
            Step::Call("Z0", _) => return self.lookup_z(argument(text), true),
            Step::Call(name, _) if LAW_FUNCTIONS.contains(&name) => {
                self.law_function(name, operands, text)?
            }
            Step::Prime => return prime(&mut self.symbolic, &operands[0]),
            Step::Call("E", 1) => return expectation(&mut self.symbolic, &operands[0], text),
            Step::Call("E", _) => return Err("`E` takes 1 argument".into()),
            Step::Call(name @ ("normal" | "uniform"), _) => self.draw(name, &tensors, context)?,
            Step::Call(name, _) => match expr::call(graph, name, &tensors) {
                Some(outcome) => outcome?,
                None => return Err(self.unknown_function(name)),
            },
            Step::Number(value) => Tensor::scalar(graph.constant(value)),
            Step::Negate => {
                let sign = Tensor::scalar(graph.constant(-1.0));
                Tensor::elementwise(graph, Op::Mul, &[&sign, tensors[0]])?
            }
            Step::Infix {
                op,
                reversed: false,
            } => Tensor::elementwise(graph, op, &tensors)?,
            Step::Infix { op, .. } => Tensor::elementwise(graph, op, &[tensors[1], tensors[0]])?,
            Step::MatrixProduct => tensors[0].matrix_product(graph, tensors[1])?,
            Step::List(_) => Tensor::list(&tensors, operands.iter().any(|item| item.listed))?,
            Step::Index(ref subscripts) => {
                tensors[0].index(&picks(graph, subscripts, &tensors[1..])?)?
            }
        };
        Ok(Value {
            tensor,
            primed: operands.iter().any(|value| value.primed),
            personal: operands.iter().any(|value| value.personal),
            listed: matches!(step, Step::List(_)),
        })
    }

    fn draw(&mut self, name: &str, arguments: &[&Tensor], context: Context) -> Refusable<Tensor> {
        if context != Context::Initial {
            return Err(format!(
                "`{name}` can be written only in `initial`; for a random constant, add a forward \
                 variable with no drift"
            ));
        }
        let graph = &mut self.symbolic.graph;
        let sizes: Vec<Option<i64>> = arguments.iter().map(|size| size.whole(graph)).collect();
        let shape = match sizes[..] {
            [] => Shape::Scalar,
            [Some(size @ 1..)] => Shape::Vector(size as usize),
            _ => {
                return Err(format!(
                    "`{name}` takes only a size; shift and scale it, as in `1 + 0.2 * {name}(3)`"
                ));
            }
        };
        let (drawn, input): (_, fn(usize) -> Input) = match name {
            "normal" => (&mut self.draws.normals, Input::Normal),
            _ => (&mut self.draws.uniforms, Input::Uniform),
        };
        let first = *drawn;
        *drawn += shape.size();
        if *drawn > MAX_DRAWS {
            return Err(format!("too many draws: the limit is {MAX_DRAWS}"));
        }
        Tensor::build(graph, shape, |graph, k| graph.input(input(first + k)))
    }

    fn unknown_function(&self, name: &str) -> String {
        if self.role(name).is_some() || name == "t" {
            return format!("`{name}` is not a function; write `{name} * (...)` for a product");
        }
        let familiar = match name {
            "ln" => "log",
            "arctan" => "atan",
            "clip" => "clamp",
            "maximum" => "max",
            "minimum" => "min",
            "randn" | "N" => "normal",
            "rand" | "U" => "uniform",
            "tr" => "trace",
            "if" => "where",
            "chol" => "cholesky",
            "var" => "Var",
            "interp1" => "interp",
            "Phi" => "normcdf",
            _ => name,
        };
        let known = expr::function_names()
            .chain(["E", "Z", "Z0", "normal", "uniform"])
            .chain(LAW_FUNCTIONS);
        let remedy = suggestion(familiar, known);
        format!("unknown function `{}`; {remedy}", shortened(name))
    }
}

/// The text between the brackets of a call that takes a name.
fn argument(call: &str) -> &str {
    let inside = call.split_once("Z0").map_or(call, |(_, rest)| rest);
    inside.trim_matches(|c: char| c.is_whitespace() || "()".contains(c))
}

fn prime(symbolic: &mut Symbolic, value: &Value) -> Refusable<Value> {
    if value.primed {
        return Err("this has a prime already; for a third particle, nest another `E`".into());
    }
    if !value.personal {
        return Err(
            "a prime marks another particle's variable, and this has none; remove it, or \
                    write `transpose(...)` for a transpose"
                .into(),
        );
    }
    let ids = symbolic.swap(&value.tensor.ids);
    Ok(Value {
        primed: true,
        ..Value::of_agent(Tensor {
            ids,
            ..value.tensor
        })
    })
}

fn expectation(symbolic: &mut Symbolic, body: &Value, text: &str) -> Refusable<Value> {
    let label = shortened(text).into();
    let mut ids = symbolic.without_fields(&body.tensor.ids);
    if body.primed {
        // The unprimed names of a nested `E` belong to this one's particle.
        ids = symbolic.graph.substitute(&ids, |graph, input| {
            matches!(input, Input::Sum(_)).then(|| graph.input(input.swapped()))
        });
    }
    let average = if body.primed {
        Symbolic::sum
    } else {
        Symbolic::moment
    };
    for id in &mut ids {
        *id = average(symbolic, *id, &label);
        symbolic.graph.check_limits()?;
    }
    Ok(Value {
        personal: body.personal,
        ..Tensor { ids, ..body.tensor }.into()
    })
}

fn picks(graph: &Graph, subscripts: &[Subscript], values: &[&Tensor]) -> Refusable<Vec<Pick>> {
    let mut values = values.iter();
    let mut next = || {
        let index = values.next().and_then(|value| value.whole(graph));
        index.ok_or("an index must be a constant whole number")
    };
    let pick = |subscript: &Subscript| match subscript {
        Subscript::At => Ok(Pick::At(next()?)),
        Subscript::Slice(written) => {
            let [start, stop, step] = written.map(|written| written.then(&mut next).transpose());
            Ok(Pick::Slice([start?, stop?, step?]))
        }
    };
    subscripts.iter().map(pick).collect()
}
