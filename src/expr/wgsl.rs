//! WGSL text for expressions.

use std::collections::BTreeSet;
use std::f64::consts::LOG2_E;

use super::{Graph, Id, Input, Node, Op};

/// The functions that [`Wgsl::statements`] call. A shader includes it once.
pub const WGSL_MATH: &str = include_str!("../../shaders/math.wgsl");

/// Straight-line code in f32.
#[derive(Debug, Clone)]
pub struct Wgsl {
    /// One `let` per node, each on its own line.
    pub statements: String,
    /// Per root, a name or a literal that holds its value after the statements.
    pub values: Vec<String>,
}

impl Graph {
    /// Code for `roots`, in which `input` gives the text of each leaf.
    pub fn wgsl(&self, roots: &[Id], mut input: impl FnMut(Input) -> String) -> Wgsl {
        let mut pending: BTreeSet<Id> = roots.iter().copied().collect();
        let mut lines = Vec::new();
        while let Some(id) = pending.pop_last() {
            let text = match self.node(id) {
                Node::Constant(_) => continue,
                Node::Input(leaf) => input(leaf),
                Node::Apply(op, operands) => {
                    let (mut text, operands) = self.cheapest_form(op, operands);
                    for (slot, operand) in ["$0", "$1", "$2"].into_iter().zip(operands) {
                        text = text.replace(slot, &self.wgsl_value(operand));
                        pending.insert(operand);
                    }
                    text
                }
            };
            lines.push(format!("    let e{} = {text};\n", id.index()));
        }
        Wgsl {
            statements: lines.into_iter().rev().collect(),
            values: roots.iter().map(|&root| self.wgsl_value(root)).collect(),
        }
    }

    /// A template and its operands: the table's, unless constants allow a cheaper one.
    fn cheapest_form(&self, op: Op, operands: [Id; 3]) -> (String, Vec<Id>) {
        let [a, b, _] = operands;
        match (op, self.as_constant(a), self.as_constant(b), self.node(b)) {
            (Op::Mul, Some(-1.0), ..) => ("-$0".into(), vec![b]),
            (Op::Exp, ..) => {
                let (factor, rest) = self.split_factor(a);
                let factor = literal(factor * LOG2_E);
                (format!("exp2($0 * {factor})"), vec![rest])
            }
            (Op::Div, Some(1.0), _, Node::Apply(Op::Sqrt, [x, ..])) => {
                ("inverseSqrt($0)".into(), vec![x])
            }
            (Op::Pow, _, Some(power), _) if power > 0.0 => {
                ("m_pow_positive($0, $1)".into(), vec![a, b])
            }
            (Op::Pow, _, Some(_), _) => ("exp2($1 * log2($0))".into(), vec![a, b]),
            _ => (op.row().wgsl.into(), operands[..op.row().arity].to_vec()),
        }
    }

    fn wgsl_value(&self, id: Id) -> String {
        self.as_constant(id)
            .map_or_else(|| format!("e{}", id.index()), literal)
    }
}

fn literal(value: f64) -> String {
    let single = value as f32;
    if !single.is_finite() {
        format!("m_from_bits({:#x}u)", single.to_bits())
    } else if !single.is_normal() {
        "0.0f".into()
    } else if single < 0.0 {
        format!("({single:?}f)")
    } else {
        format!("{single:?}f")
    }
}
