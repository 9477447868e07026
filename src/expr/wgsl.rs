//! WGSL text for expressions.

use std::f64::consts::LOG2_E;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Graph, Id, Input, Node, Op};

/// The functions that [`Wgsl::statements`] call. A shader includes it once.
pub const WGSL_MATH: &str = include_str!("../../shaders/math.wgsl");

/// Straight-line code in f32.
#[derive(Debug, Clone)]
pub struct Wgsl {
    /// One `let` per operation, each on its own line.
    pub statements: String,
    /// Per root, a name, a leaf or a literal that holds its value after the statements.
    pub values: Vec<String>,
    /// Per root, where the statements end that it and the roots before it need.
    ends: Vec<usize>,
}

impl Wgsl {
    /// The statements that some roots need, besides those of the roots before them.
    pub fn statements_for(&self, roots: Range<usize>) -> &str {
        let end_before = |root: usize| root.checked_sub(1).map_or(0, |last| self.ends[last]);
        &self.statements[end_before(roots.start)..end_before(roots.end)]
    }
}

impl Graph {
    /// Code for `roots`, in which `input` gives the text of each leaf, which must be no constant.
    ///
    /// Few values are alive at once: a leaf is read where it is used, the roots come in turn, and the
    /// deeper of two operands comes first.
    pub fn wgsl(&self, roots: &[Id], mut input: impl FnMut(Input) -> String) -> Wgsl {
        let mut depths: FxHashMap<Id, usize> = FxHashMap::default();
        for id in self.reachable(roots) {
            let deepest = self
                .node(id)
                .operands()
                .iter()
                .map(|operand| depths[operand])
                .max();
            depths.insert(id, deepest.map_or(0, |depth| depth + 1));
        }
        let mut texts: FxHashMap<Id, String> = FxHashMap::default();
        let mut code = Wgsl {
            statements: String::new(),
            values: Vec::new(),
            ends: Vec::new(),
        };
        for &root in roots {
            let mut pending = vec![root];
            while let Some(&id) = pending.last() {
                let text = match self.node(id) {
                    _ if texts.contains_key(&id) => {
                        pending.pop();
                        continue;
                    }
                    Node::Constant(bits) => literal(f64::from_bits(bits)),
                    Node::Input(leaf) => input(leaf),
                    Node::Apply(op, operands) => {
                        let (mut text, operands) = self.cheapest_form(op, operands);
                        let missing = operands.iter().filter(|it| !texts.contains_key(it));
                        if let Some(&next) = missing.max_by_key(|it| depths[it]) {
                            pending.push(next);
                            continue;
                        }
                        for (slot, operand) in ["$0", "$1", "$2"].into_iter().zip(operands) {
                            text = text.replace(slot, &texts[&operand]);
                        }
                        code.statements += &format!("    let e{} = {text};\n", id.index());
                        format!("e{}", id.index())
                    }
                };
                texts.insert(id, text);
            }
            code.values.push(texts[&root].clone());
            code.ends.push(code.statements.len());
        }
        code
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
