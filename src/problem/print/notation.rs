//! Prints derived equations in vector notation, by finding the pattern that components share.

use std::collections::{BTreeMap, HashMap};

use crate::expr::{Id, Input, Node, Op, Shape};
use crate::problem::check::equations::{Backward, Forward};
use crate::problem::check::scope::{Role, Scope, z_shape};
use crate::problem::derive::game::Game;
use crate::problem::derive::value::Value;
use crate::problem::symbolic::Symbolic;

/// Stands in a form's text for an index.
const SLOT: &str = "#";
const MAX_DEPTH: usize = 40;
/// The most nodes visited for one formula.
const MAX_VISITS: usize = 200_000;
const MAX_LENGTH: usize = 1200;

/// The equations that the engine derived, with the names to print them in.
#[derive(Debug)]
pub struct Derivation {
    /// The adjoint equations, in the controls.
    pub backward: Backward,
    /// The controls and their optimal values.
    pub game: Game,
    /// Under the value formulation, the equation that is solved instead.
    pub value: Option<Backward>,
    symbolic: Symbolic,
    names: HashMap<Id, Form>,
}

/// The text of a scalar expression, with its indices kept apart.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Form {
    binding: Binding,
    text: String,
    /// Per slot, the index and the size of its axis.
    indices: Vec<(usize, usize)>,
}

/// How tightly a form holds together, tightest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Binding {
    Atom,
    Power,
    Product,
    Sum,
}

impl Derivation {
    /// Keeps what it takes to print `backward` and the optimal controls.
    pub fn new(
        mut scope: Scope,
        forward: &Forward,
        backward: Backward,
        game: Game,
        value: Option<Value>,
    ) -> Derivation {
        let mut named: Vec<(String, Shape, Vec<Id>)> = Vec::new();
        for wanted in [Role::Variable, Role::Definition, Role::MeanField] {
            let values = scope.values().filter(|value| value.1 == wanted);
            named.extend(
                values.map(|(name, _, value)| (name.into(), value.shape, value.ids.clone())),
            );
        }
        for variable in &backward.variables {
            for (symbol, noise) in [
                ("Z", forward.noise - forward.common_noise),
                ("Z0", forward.common_noise),
            ] {
                if let Ok(z) = scope.lookup_z(&variable.name, symbol == "Z0") {
                    let shape = if noise == 1 {
                        Shape::Vector(z.tensor.ids.len())
                    } else {
                        z.tensor.shape
                    };
                    named.push((format!("{symbol}({})", variable.name), shape, z.tensor.ids));
                }
            }
        }
        for state in forward
            .variables
            .iter()
            .filter(|_| game.objective.hessian.is_some())
        {
            let ids = (state.range.start * forward.noise..state.range.end * forward.noise)
                .map(|k| scope.symbolic.graph.input(Input::Z(k)));
            let shape = z_shape(state.range.len(), forward.noise);
            named.push((format!("Γ_{}", state.name), shape, ids.collect()));
        }
        let mut symbolic = scope.symbolic;
        let mut names = HashMap::new();
        for (name, shape, ids) in named {
            for (k, id) in symbolic.without_fields(&ids).into_iter().enumerate() {
                let graph = &mut symbolic.graph;
                if graph.as_constant(id).is_some() || names.contains_key(&id) {
                    continue;
                }
                names.insert(id, Form::entry(&name, shape, k));
                if let Node::Input(input @ (Input::X(_) | Input::Y(_) | Input::Z(_))) =
                    graph.node(id)
                {
                    names.insert(
                        graph.input(input.swapped()),
                        Form::entry(&format!("{name}'"), shape, k),
                    );
                }
            }
        }
        Derivation {
            backward,
            game,
            value: value.map(|value| value.backward),
            symbolic,
            names,
        }
    }

    /// The vector with these components, unless it is too long to read.
    pub fn formula(&self, ids: &[Id]) -> Option<String> {
        let mut printer = Printer {
            derivation: self,
            visits: 0,
        };
        let forms: Vec<Form> = ids
            .iter()
            .map(|&id| printer.form(id, 0))
            .collect::<Option<_>>()?;
        let has_matrix = forms[0].text.contains("##") || forms[0].text.contains("#[");
        let text = match Form::pattern(&forms, if has_matrix { "[i]" } else { "" }) {
            Some(form) if has_matrix && ids.len() > 1 => format!("{} for each i", form.render()),
            Some(form) => form.render(),
            None => format!(
                "[{}]",
                forms
                    .iter()
                    .map(Form::render)
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
        };
        (text.len() <= MAX_LENGTH).then_some(text)
    }
}

impl Form {
    fn atom(text: String) -> Form {
        Form {
            binding: Binding::Atom,
            text,
            indices: Vec::new(),
        }
    }

    fn entry(name: &str, shape: Shape, k: usize) -> Form {
        let indices = match shape {
            _ if shape.size() == 1 => vec![],
            Shape::Matrix(rows, columns) => vec![(k / columns, rows), (k % columns, columns)],
            _ => vec![(k, shape.size())],
        };
        let text = format!("{name}{}", SLOT.repeat(indices.len()));
        Form {
            indices,
            ..Form::atom(text)
        }
    }

    fn wrapped(self, before: &str, after: &str) -> Form {
        let text = format!("{before}{}{after}", self.text);
        Form {
            binding: Binding::Atom,
            text,
            ..self
        }
    }

    /// In brackets, if it binds more loosely than `needed`.
    fn within(self, needed: Binding) -> Form {
        if self.binding > needed {
            self.wrapped("(", ")")
        } else {
            self
        }
    }

    fn joined(mut self, symbol: &str, other: Form, binding: Binding) -> Form {
        self.text = format!("{}{symbol}{}", self.text, other.text);
        self.indices.extend(other.indices);
        Form { binding, ..self }
    }

    fn render(&self) -> String {
        let indices = self.indices.iter().map(|(index, _)| format!("[{index}]"));
        let pieces = self.text.split(SLOT).zip(indices.chain([String::new()]));
        pieces
            .map(|(text, index)| format!("{text}{index}"))
            .collect()
    }

    /// The form that all share, with `running` for each index that counts through them.
    fn pattern(forms: &[Form], running: &str) -> Option<Form> {
        let first = &forms[0];
        if forms.iter().any(|form| form.text != first.text) {
            return None;
        }
        let mut pieces = first.text.split(SLOT);
        let mut shared = Form {
            binding: first.binding,
            ..Form::atom(pieces.next()?.into())
        };
        for (slot, piece) in pieces.enumerate() {
            let mut indices = forms.iter().map(|form| form.indices[slot]);
            if indices
                .clone()
                .eq((0..forms.len()).map(|k| (k, forms.len())))
            {
                shared.text += running;
            } else if indices.all(|index| index == first.indices[slot]) {
                shared.text += SLOT;
                shared.indices.push(first.indices[slot]);
            } else {
                return None;
            }
            shared.text += piece;
        }
        Some(shared)
    }

    /// The sum of `terms` as one form, if they are the entries of a vector.
    fn total(terms: &[Form]) -> Option<Form> {
        let plain =
            Form::pattern(terms, "").filter(|form| form.indices.len() < terms[0].indices.len())?;
        if plain.indices.is_empty() && !terms[0].text.contains("#[") {
            return Some(match plain.text.split_once(" * ") {
                Some((left, right)) if left == right => {
                    Form::atom(format!("norm2({})", unbracketed(left)))
                }
                _ => plain.wrapped("sum(", ")"),
            });
        }
        let letter = ["j", "k", "l", "m"]
            .into_iter()
            .find(|letter| !plain.text.contains(&format!("sum_{letter}(")))?;
        Some(Form::pattern(terms, &format!("[{letter}]"))?.wrapped(&format!("sum_{letter}("), ")"))
    }
}

fn unbracketed(text: &str) -> &str {
    let inner = text
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    inner.filter(|inner| !inner.contains('(')).unwrap_or(text)
}

/// A number to six significant digits.
pub fn number(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        format!("{rounded}")
    } else {
        format!("{rounded:e}")
    }
}

struct Printer<'a> {
    derivation: &'a Derivation,
    visits: usize,
}

impl Printer<'_> {
    /// The node of `id`, or `None` if it has a name.
    fn unnamed(&self, id: Id) -> Option<Node> {
        let Derivation {
            names, symbolic, ..
        } = self.derivation;
        (!names.contains_key(&id)).then(|| symbolic.graph.node(id))
    }

    fn visit(&mut self) -> Option<()> {
        self.visits += 1;
        (self.visits < MAX_VISITS).then_some(())
    }

    fn form(&mut self, id: Id, depth: usize) -> Option<Form> {
        self.visit().filter(|()| depth < MAX_DEPTH)?;
        let Some(node) = self.unnamed(id) else {
            return self.derivation.names.get(&id).cloned();
        };
        let depth = depth + 1;
        Some(match node {
            Node::Constant(bits) => Form::atom(number(f64::from_bits(bits))),
            Node::Input(Input::Time) => Form::atom("t".into()),
            Node::Input(Input::Alive) => Form::atom("alive".into()),
            Node::Input(Input::OtherAlive) => Form::atom("alive'".into()),
            Node::Apply(Op::Through, [value, ..]) => self.form(value, depth)?,
            Node::Input(input) => {
                let (average, closer) = match input {
                    Input::OtherSum(_) => (input.swapped(), ")'"),
                    _ => (input, ")"),
                };
                let (body, _) = self.derivation.symbolic.body(average)?;
                self.form(body, depth)?.wrapped("E(", closer)
            }
            Node::Apply(Op::Add | Op::Sub | Op::Mul, _) => self.sum(id, depth)?,
            Node::Apply(op, _) => {
                let mut operands = node
                    .operands()
                    .iter()
                    .map(|&operand| self.form(operand, depth));
                let (first, name) = (operands.next()??, op.row().name);
                let (left, right, binding) = match op {
                    _ if op.is_function() => {
                        let list = operands.try_fold(first, |list, next| {
                            Some(list.joined(", ", next?, Binding::Sum))
                        });
                        return Some(list?.wrapped(&format!("{name}("), ")"));
                    }
                    Op::Pow => (Binding::Atom, Binding::Atom, Binding::Power),
                    Op::Div => (Binding::Product, Binding::Power, Binding::Product),
                    _ => (Binding::Sum, Binding::Sum, Binding::Sum),
                };
                let symbol = if op == Op::Pow {
                    name.into()
                } else {
                    format!(" {name} ")
                };
                let form =
                    first
                        .within(left)
                        .joined(&symbol, operands.next()??.within(right), binding);
                form.within(Binding::Product)
            }
        })
    }

    /// A chain of sums, with like terms joined and the entries of a vector summed as one.
    fn sum(&mut self, root: Id, depth: usize) -> Option<Form> {
        let mut weights: BTreeMap<Form, f64> = BTreeMap::new();
        let mut pending = vec![(root, 1.0)];
        while let Some((id, sign)) = pending.pop() {
            self.visit()?;
            let graph = &self.derivation.symbolic.graph;
            match (self.unnamed(id), graph.split_factor(id)) {
                (Some(Node::Apply(Op::Add, [a, b, _])), _) => {
                    pending.extend([(b, sign), (a, sign)])
                }
                (Some(Node::Apply(Op::Sub, [a, b, _])), _) => {
                    pending.extend([(b, -sign), (a, sign)])
                }
                (Some(_), (-1.0, rest)) => pending.push((rest, -sign)),
                _ => {
                    let (factor, form) = self.product(id, depth)?;
                    *weights.entry(form).or_default() += sign * factor;
                }
            }
        }
        let mut like: BTreeMap<(String, String), Vec<Form>> = BTreeMap::new();
        for (form, weight) in weights {
            like.entry((number(weight), form.text.clone()))
                .or_default()
                .push(form);
        }
        let mut terms = Vec::new();
        for ((factor, _), forms) in like {
            let forms = Form::total(&forms).map_or(forms, |total| vec![total]);
            terms.extend(
                forms
                    .into_iter()
                    .map(|form| (factor.starts_with('-'), form, factor.clone())),
            );
        }
        // One order for every component, whatever the order in which their nodes were made.
        terms.sort();
        let mut total: Option<Form> = None;
        for (negative, form, factor) in terms {
            let term = match (factor.trim_start_matches('-'), form.text.as_str()) {
                ("1", "") => Form::atom("1".into()),
                ("1", _) => form,
                (size, "") => Form::atom(size.into()),
                (size, _) => Form::atom(size.into()).joined(" * ", form, Binding::Product),
            };
            total = Some(match total {
                Some(total) => {
                    total.joined(if negative { " - " } else { " + " }, term, Binding::Sum)
                }
                None if negative => Form::atom(String::new()).joined("-", term, Binding::Product),
                None => term,
            });
        }
        total
    }

    /// A chain of products, as its constant factor and the rest.
    fn product(&mut self, root: Id, depth: usize) -> Option<(f64, Form)> {
        let (mut constant, mut factors) = (1.0, Vec::new());
        let mut pending = vec![root];
        while let Some(id) = pending.pop() {
            self.visit()?;
            match self.unnamed(id) {
                Some(Node::Apply(Op::Mul, [a, b, _])) => pending.extend([a, b]),
                Some(Node::Constant(bits)) => constant *= f64::from_bits(bits),
                _ => factors.push(self.form(id, depth)?.within(Binding::Product)),
            }
        }
        factors.sort();
        let product = factors
            .into_iter()
            .reduce(|a, b| a.joined(" * ", b, Binding::Product));
        Some((constant, product.unwrap_or(Form::atom(String::new()))))
    }
}
