//! Scalars, vectors and matrices of graph nodes, and the rules of their shapes.

use std::fmt;

use super::limits::MAX_ENTRIES;
use super::{Graph, Id, Op};

/// How many multiply-adds on plain numbers count as one step of building a graph.
pub const NUMBERS_PER_STEP: usize = 16;

/// The extent of a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// One number.
    Scalar,
    /// Its length.
    Vector(usize),
    /// Its rows and columns.
    Matrix(usize, usize),
}

impl Shape {
    /// The number of entries.
    pub fn size(self) -> usize {
        match self {
            Shape::Scalar => 1,
            Shape::Vector(length) => length,
            Shape::Matrix(rows, columns) => rows.saturating_mul(columns),
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Shape::Scalar => write!(f, "a scalar"),
            Shape::Vector(length) => write!(f, "a vector of size {length}"),
            Shape::Matrix(rows, columns) => write!(f, "a {rows} × {columns} matrix"),
        }
    }
}

/// What an index takes along one axis.
#[derive(Debug, Clone, Copy)]
pub enum Pick {
    /// One entry. A negative index counts from the end.
    At(i64),
    /// `start:stop:step`, as in NumPy.
    Slice([Option<i64>; 3]),
}

impl Pick {
    fn positions(self, length: usize) -> Result<Vec<usize>, String> {
        let (length, last) = (length as i64, length as i64 - 1);
        let wrap = |index: i64| if index < 0 { index + length } else { index };
        let positions: Vec<i64> = match self {
            Pick::At(index) if (0..length).contains(&wrap(index)) => vec![wrap(index)],
            Pick::At(index) => {
                return Err(format!("index {index} is out of range; use 0 to {last}"));
            }
            Pick::Slice([_, _, Some(0)]) => return Err("a slice's step cannot be 0".into()),
            Pick::Slice([start, stop, Some(step @ ..0)]) => {
                let bound = |at: Option<i64>, or| at.map_or(or, |at| wrap(at).clamp(-1, last));
                let run = (bound(stop, -1) + 1..=bound(start, last)).rev();
                run.step_by(step.unsigned_abs() as usize).collect()
            }
            Pick::Slice([start, stop, step]) => {
                let bound = |at: Option<i64>, or| at.map_or(or, |at| wrap(at).clamp(0, length));
                let run = bound(start, 0)..bound(stop, length);
                run.step_by(step.unwrap_or(1) as usize).collect()
            }
        };
        if positions.is_empty() {
            return Err(format!(
                "the slice is empty; indices run from 0 to {last}, and `a:b` leaves out b"
            ));
        }
        Ok(positions.into_iter().map(|at| at as usize).collect())
    }
}

/// A value of the language. It has at least one entry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tensor {
    /// Its extent.
    pub shape: Shape,
    /// Its entries, row-major.
    pub ids: Vec<Id>,
}

impl Tensor {
    /// One node as a value.
    pub fn scalar(id: Id) -> Tensor {
        Tensor {
            shape: Shape::Scalar,
            ids: vec![id],
        }
    }

    /// The value whose entry k is `entry(k)`, within the limits on size and work.
    pub fn build(
        graph: &mut Graph,
        shape: Shape,
        mut entry: impl FnMut(&mut Graph, usize) -> Id,
    ) -> Result<Tensor, String> {
        if shape.size() > MAX_ENTRIES {
            return Err(format!(
                "{shape} is too large: the limit is {MAX_ENTRIES} entries"
            ));
        }
        let mut ids = Vec::with_capacity(shape.size());
        for k in 0..shape.size() {
            ids.push(entry(graph, k));
            graph.check_limits()?;
        }
        Ok(Tensor { shape, ids })
    }

    /// Its only entry, if it has just one.
    pub fn single(&self) -> Option<Id> {
        (self.ids.len() == 1).then(|| self.ids[0])
    }

    /// Its entries as numbers, if all are constant.
    pub fn numbers(&self, graph: &Graph) -> Option<Vec<f64>> {
        self.ids.iter().map(|&id| graph.as_constant(id)).collect()
    }

    /// Its value, if it is one constant whole number.
    pub fn whole(&self, graph: &Graph) -> Option<i64> {
        let value = graph.as_constant(self.single()?)?;
        // Division by a constant is a product, so 49 / 49 may miss 1 by a rounding error.
        let close = (value - value.round()).abs() <= 1e-14 * value.abs();
        (close && value.abs() < 1e15).then_some(value.round() as i64)
    }

    /// `op` on each entry, with scalars broadcast.
    pub fn elementwise(graph: &mut Graph, op: Op, operands: &[&Tensor]) -> Result<Tensor, String> {
        let mut shape = Shape::Scalar;
        for operand in operands {
            shape = broadcast(shape, operand.shape)?;
        }
        Tensor::build(graph, shape, |graph, k| {
            let mut ids = [operands[0].ids[0]; 3];
            for (id, operand) in ids.iter_mut().zip(operands) {
                *id = operand.ids[k % operand.ids.len()];
            }
            graph.apply(op, &ids[..operands.len()])
        })
    }

    /// `self @ other`.
    pub fn matrix_product(&self, graph: &mut Graph, other: &Tensor) -> Result<Tensor, String> {
        let (rows, inner) = match self.shape {
            Shape::Matrix(rows, columns) => (Some(rows), columns),
            shape => (None, shape.size()),
        };
        let (other_inner, columns) = match other.shape {
            Shape::Matrix(rows, columns) => (rows, Some(columns)),
            shape => (shape.size(), None),
        };
        if inner != other_inner {
            return Err(format!(
                "`@` cannot multiply {} by {}: the inner sizes must agree; use `transpose` to \
                 turn a matrix, or `*` for a scalar factor",
                self.shape, other.shape
            ));
        }
        let (shape, width) = (shape_of(rows, columns), columns.unwrap_or(1));
        let terms =
            move |k: usize| (0..inner).map(move |j| (k / width * inner + j, j * width + k % width));
        let products = shape.size().saturating_mul(inner);
        if let (Some(a), Some(b)) = (self.numbers(graph), other.numbers(graph)) {
            graph.charge(products / NUMBERS_PER_STEP);
            return Tensor::build(graph, shape, |graph, k| {
                graph.constant(terms(k).map(|(i, j)| a[i] * b[j]).sum())
            });
        }
        graph.charge(products);
        let zero = graph.constant(0.0);
        Tensor::build(graph, shape, |graph, k| {
            let pairs = terms(k).map(|(i, j)| (self.ids[i], other.ids[j]));
            let (a, b): (Vec<Id>, Vec<Id>) = pairs.filter(|&(a, b)| a != zero && b != zero).unzip();
            graph.dot(&a, &b)
        })
    }

    /// `self[picks]`. A value with one entry takes any index that is 0.
    pub fn index(&self, picks: &[Pick]) -> Result<Tensor, String> {
        let all = Pick::Slice([None; 3]);
        let (height, width, down, across) = match (self.shape, picks) {
            (Shape::Matrix(rows, columns), &[down]) => (rows, columns, down, all),
            (Shape::Matrix(rows, columns), &[down, across]) => (rows, columns, down, across),
            (shape, &[across]) => (1, shape.size(), Pick::At(0), across),
            (shape, &[down, across]) if shape.size() == 1 => (1, 1, down, across),
            (shape, _) => return Err(format!("too many indices for {shape}; remove one")),
        };
        let (rows, columns) = (down.positions(height)?, across.positions(width)?);
        let kept = |pick, length| matches!(pick, Pick::Slice(_)).then_some(length);
        let row = |row| {
            columns
                .iter()
                .map(move |column| self.ids[row * width + column])
        };
        Ok(Tensor {
            shape: shape_of(kept(down, rows.len()), kept(across, columns.len())),
            ids: rows.iter().copied().flat_map(row).collect(),
        })
    }

    /// `[a, b, ...]`: a vector of scalars, or a matrix of rows. `rows` says that the items are
    /// rows even if they have one entry.
    pub fn list(items: &[&Tensor], rows: bool) -> Result<Tensor, String> {
        let first = items.first().ok_or("a list needs at least one entry")?;
        let width = first.ids.len();
        for item in items {
            if item.ids.len() != width || matches!(item.shape, Shape::Matrix(..)) {
                return Err(format!(
                    "a list holds scalars, or rows of one size, but this has {} and {}; to join \
                     vectors, list their entries, as in `[x[0], x[1], v]`",
                    first.shape, item.shape
                ));
            }
        }
        Ok(Tensor {
            shape: shape_of(Some(items.len()), (rows || width > 1).then_some(width)),
            ids: items.iter().flat_map(|item| &item.ids).copied().collect(),
        })
    }
}

fn shape_of(rows: Option<usize>, columns: Option<usize>) -> Shape {
    match (rows, columns) {
        (Some(rows), Some(columns)) => Shape::Matrix(rows, columns),
        (Some(length), None) | (None, Some(length)) => Shape::Vector(length),
        (None, None) => Shape::Scalar,
    }
}

fn broadcast(a: Shape, b: Shape) -> Result<Shape, String> {
    match (a, b) {
        _ if a == b || b == Shape::Scalar => Ok(a),
        _ if a.size() == 1 => Ok(b),
        _ if b.size() == 1 => Ok(a),
        (Shape::Matrix(..), Shape::Vector(_)) | (Shape::Vector(_), Shape::Matrix(..)) => {
            Err(format!(
                "{a} and {b} cannot be combined element by element; use `@` for the matrix product"
            ))
        }
        _ => Err(format!(
            "{a} and {b} cannot be combined element by element; give them one size, or take a \
             slice such as `x[0:2]`"
        )),
    }
}
