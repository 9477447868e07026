//! The arena of scalar nodes, and the identities applied as nodes are made.

use std::collections::{BTreeSet, BinaryHeap};

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::limits::{MAX_NODES, MAX_WORK};
use super::{Input, Op, Reads};

/// A node of a [`Graph`]. It is greater than its operands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(u32);

impl Id {
    /// Its position in the arena.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One scalar expression.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an f64.
    Constant(u64),
    /// A leaf.
    Input(Input),
    /// An operator and its operands, padded with the first.
    Apply(Op, [Id; 3]),
}

impl Node {
    /// The nodes that it reads.
    pub fn operands(&self) -> &[Id] {
        match self {
            Node::Apply(op, operands) => &operands[..op.row().arity],
            _ => &[],
        }
    }
}

/// A deduplicating arena of scalar expressions.
///
/// A constant factor is the first operand of its product. Negation, and division by a constant,
/// are such products, and a whole power is a chain of products.
#[derive(Debug, Clone, Default)]
pub struct Graph {
    nodes: IndexSet<Node, FxBuildHasher>,
    reads: Vec<Reads>,
    work: usize,
}

impl Graph {
    /// The number of nodes made so far.
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// Counts `steps` against the limit on work. Each operator applied counts by itself.
    pub fn charge(&mut self, steps: usize) {
        self.work = self.work.saturating_add(steps);
    }

    /// Fails once the graph has outgrown what a problem file may ask for.
    pub fn check_limits(&self) -> Result<(), String> {
        if self.size() <= MAX_NODES && self.work <= MAX_WORK {
            return Ok(());
        }
        Err(format!(
            "the problem is too large: the limits are {MAX_NODES} scalar operations, and \
             {MAX_WORK} steps to build them; use smaller sizes or fewer matrix products"
        ))
    }

    /// Whether `id` reads an input of one of these kinds.
    pub fn reads(&self, id: Id, kinds: Reads) -> bool {
        self.reads[id.index()].meets(kinds)
    }

    /// What `id` stands for.
    pub fn node(&self, id: Id) -> Node {
        self.nodes[id.index()]
    }

    /// The value of `id`, if it reads no input.
    pub fn as_constant(&self, id: Id) -> Option<f64> {
        match self.node(id) {
            Node::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// Whether `id` is the constant 0.
    pub fn is_zero(&self, id: Id) -> bool {
        self.as_constant(id) == Some(0.0)
    }

    /// `id` as a constant factor and the rest.
    pub fn split_factor(&self, id: Id) -> (f64, Id) {
        match self.node(id) {
            Node::Apply(Op::Mul, [a, b, _]) => self.as_constant(a).map_or((1.0, id), |c| (c, b)),
            _ => (1.0, id),
        }
    }

    /// A number.
    pub fn constant(&mut self, value: f64) -> Id {
        // Adding zero turns -0 into 0.
        self.intern(Node::Constant((value + 0.0).to_bits()))
    }

    /// A leaf.
    pub fn input(&mut self, input: Input) -> Id {
        self.intern(Node::Input(input))
    }

    /// a + b.
    pub fn add(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Add, &[a, b])
    }

    /// a - b.
    pub fn sub(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Sub, &[a, b])
    }

    /// a b.
    pub fn mul(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Mul, &[a, b])
    }

    /// a / b.
    pub fn div(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Div, &[a, b])
    }

    /// -a.
    pub fn neg(&mut self, a: Id) -> Id {
        self.scale(-1.0, a)
    }

    /// The exponential of a.
    pub fn exp(&mut self, a: Id) -> Id {
        self.apply(Op::Exp, &[a])
    }

    /// The square root of a.
    pub fn sqrt(&mut self, a: Id) -> Id {
        self.apply(Op::Sqrt, &[a])
    }

    /// The larger of a and b.
    pub fn max(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Max, &[a, b])
    }

    /// The smaller of a and b.
    pub fn min(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Min, &[a, b])
    }

    /// 1 where a < b, and 0 elsewhere.
    pub fn less(&mut self, a: Id, b: Id) -> Id {
        self.apply(Op::Less, &[a, b])
    }

    /// a where `test` is not 0, and b elsewhere.
    pub fn choose(&mut self, test: Id, a: Id, b: Id) -> Id {
        self.apply(Op::Where, &[test, a, b])
    }

    /// A number plus a.
    pub fn shift(&mut self, by: f64, a: Id) -> Id {
        let by = self.constant(by);
        self.add(by, a)
    }

    /// A number less a.
    pub fn complement(&mut self, whole: f64, a: Id) -> Id {
        let whole = self.constant(whole);
        self.sub(whole, a)
    }

    /// a, or a number if that is larger.
    pub fn at_least(&mut self, least: f64, a: Id) -> Id {
        let least = self.constant(least);
        self.max(a, least)
    }

    /// The standard normal distribution function at a.
    pub fn normal_cdf(&mut self, a: Id) -> Id {
        let score = self.scale(std::f64::consts::FRAC_1_SQRT_2, a);
        let erf = self.apply(Op::Erf, &[score]);
        let half = self.scale(0.5, erf);
        self.shift(0.5, half)
    }

    /// The remainder of a / b, with the sign of b.
    pub fn remainder(&mut self, a: Id, b: Id) -> Id {
        let ratio = self.div(a, b);
        let turns = self.apply(Op::Floor, &[ratio]);
        let whole = self.mul(turns, b);
        let rest = self.sub(a, whole);
        // The ratio is rounded, and may be just short of a whole number that it should reach.
        let (size, limit) = (self.apply(Op::Abs, &[rest]), self.apply(Op::Abs, &[b]));
        let is_short = self.less(size, limit);
        self.only_where(is_short, rest)
    }

    /// A number times a.
    pub fn scale(&mut self, factor: f64, a: Id) -> Id {
        let factor = self.constant(factor);
        self.mul(factor, a)
    }

    /// 1 / a.
    pub fn reciprocal(&mut self, a: Id) -> Id {
        let one = self.constant(1.0);
        self.div(one, a)
    }

    /// `value` where `test` is not 0, and 0 elsewhere, even if `value` is NaN there.
    pub fn only_where(&mut self, test: Id, value: Id) -> Id {
        let zero = self.constant(0.0);
        self.apply(Op::Where, &[test, value, zero])
    }

    /// The sum of `terms`, from left to right.
    pub fn sum(&mut self, terms: &[Id]) -> Id {
        let zero = self.constant(0.0);
        terms.iter().fold(zero, |sum, &term| self.add(sum, term))
    }

    /// The sum of the products of `a` and `b`, which have one length.
    pub fn dot(&mut self, a: &[Id], b: &[Id]) -> Id {
        assert_eq!(a.len(), b.len(), "a dot product needs equal lengths");
        let products: Vec<Id> = a.iter().zip(b).map(|(&a, &b)| self.mul(a, b)).collect();
        self.sum(&products)
    }

    /// Rows of derivatives in X, times a row-major `diffusion` with `noise` columns.
    pub fn times_diffusion(&mut self, slopes: &[Id], diffusion: &[Id], noise: usize) -> Vec<Id> {
        let column = |j: usize| Vec::from_iter(diffusion[j..].iter().step_by(noise).copied());
        let rows = slopes.chunks(diffusion.len() / noise);
        let entries = rows.flat_map(|row| (0..noise).map(move |j| (row, j)));
        entries.map(|(row, j)| self.dot(row, &column(j))).collect()
    }

    /// Any operator, on as many operands as it takes.
    pub fn apply(&mut self, op: Op, operands: &[Id]) -> Id {
        assert_eq!(operands.len(), op.row().arity, "operands of {op:?}");
        self.charge(1);
        let mut ids = [operands[0]; 3];
        ids[..operands.len()].copy_from_slice(operands);
        let [a, b, c] = ids;
        let known = (self.as_constant(a), self.as_constant(b));
        if let (Some(x), Some(y)) = known
            && let Some(z) = self.as_constant(c)
        {
            return self.constant((op.row().value)([x, y, z]));
        }
        let commutes = matches!(op, Op::Add | Op::Mul);
        if commutes && (known.1.is_none(), b) < (known.0.is_none(), a) {
            return self.apply(op, &[b, a]);
        }
        self.simplify(op, ids, known)
            .unwrap_or_else(|| self.intern(Node::Apply(op, ids)))
    }

    fn simplify(
        &mut self,
        op: Op,
        [a, b, c]: [Id; 3],
        known: (Option<f64>, Option<f64>),
    ) -> Option<Id> {
        Some(match (op, known.0, known.1) {
            (Op::Add, Some(0.0), _) | (Op::Mul, Some(1.0), _) => b,
            (Op::Sub, _, Some(0.0)) | (Op::Mul | Op::Div, Some(0.0), _) => a,
            (Op::Sub, Some(0.0), _) => self.neg(b),
            (Op::Sub, ..) if a == b => self.constant(0.0),
            (Op::Add, ..) if a == b => self.scale(2.0, a),
            (Op::Add, ..) => match (self.split_factor(a), self.split_factor(b)) {
                (_, (-1.0, b)) => self.sub(a, b),
                ((-1.0, a), _) => self.sub(b, a),
                _ => return None,
            },
            (Op::Sub, ..) => match self.split_factor(b) {
                (-1.0, b) => self.add(a, b),
                _ => return None,
            },
            (Op::Mul, Some(outer), _) => match self.split_factor(b) {
                (inner, rest) if rest != b => self.scale(outer * inner, rest),
                _ => return None,
            },
            (Op::Div, _, Some(divisor)) => self.scale(1.0 / divisor, a),
            (Op::Pow, _, Some(power)) => return self.constant_power(a, power),
            (Op::Pow, Some(base), _) if base > 0.0 => {
                let exponent = self.scale(base.ln(), b);
                self.exp(exponent)
            }
            (Op::Where, Some(0.0), _) => c,
            (Op::Where, Some(_), _) => b,
            (Op::Where, ..) if b == c => b,
            (Op::Min | Op::Max, ..) if a == b => a,
            (Op::Through, Some(_), _) => a,
            _ => return None,
        })
    }

    fn constant_power(&mut self, base: Id, power: f64) -> Option<Id> {
        let positive = if power.abs() == 0.5 {
            self.apply(Op::Sqrt, &[base])
        } else if power.fract() == 0.0 && power.abs() <= f64::from(u32::MAX) {
            let whole = power.abs() as u32;
            let mut product = self.constant(1.0);
            for bit in (0..u32::BITS - whole.leading_zeros()).rev() {
                product = self.mul(product, product);
                if whole >> bit & 1 == 1 {
                    product = self.mul(product, base);
                }
            }
            product
        } else {
            return None;
        };
        Some(if power < 0.0 {
            self.reciprocal(positive)
        } else {
            positive
        })
    }

    fn intern(&mut self, node: Node) -> Id {
        let (index, new) = self.nodes.insert_full(node);
        if new {
            self.reads.push(match node {
                Node::Constant(_) => Reads::NOTHING,
                Node::Input(input) => Reads::of(input),
                Node::Apply(_, [a, b, c]) => {
                    let reads = &self.reads;
                    reads[a.index()].or(reads[b.index()]).or(reads[c.index()])
                }
            });
        }
        Id(index as u32)
    }

    /// The nodes that `roots` read, themselves included, with operands first.
    pub fn reachable(&self, roots: &[Id]) -> Vec<Id> {
        walk(roots, |id, next| next.extend(self.node(id).operands()))
    }

    /// The leaves that `roots` read.
    pub fn inputs(&self, roots: &[Id]) -> BTreeSet<Input> {
        let leaf = |id| match self.node(id) {
            Node::Input(input) => Some(input),
            _ => None,
        };
        self.reachable(roots).into_iter().filter_map(leaf).collect()
    }

    /// Roughly how many floating-point operations `roots` take together.
    pub fn cost(&self, roots: &[Id]) -> usize {
        let cost = |id| match self.node(id) {
            Node::Apply(op, _) => op.row().cost,
            _ => 0,
        };
        self.reachable(roots).into_iter().map(cost).sum()
    }
}

/// `roots` and all that `expand` adds to them, in order. It may add only earlier nodes.
pub fn walk(roots: &[Id], mut expand: impl FnMut(Id, &mut BinaryHeap<Id>)) -> Vec<Id> {
    let mut roots = roots.to_vec();
    roots.dedup();
    let mut pending = BinaryHeap::from(roots);
    let mut order = Vec::new();
    while let Some(id) = pending.pop() {
        if order.last() != Some(&id) {
            order.push(id);
            expand(id, &mut pending);
        }
    }
    order.reverse();
    order
}
