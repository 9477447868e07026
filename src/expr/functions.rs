//! The functions of the language that are built from scalar operators.

use std::ops::RangeInclusive;

use super::tensor::NUMBERS_PER_STEP;
use super::{Graph, Id, Op, Shape, Tensor};

type Outcome = Result<Tensor, String>;
type Build = fn(&mut Graph, &[&Tensor]) -> Outcome;

/// Name, number of arguments, and construction. These take precedence over scalar operators.
const FUNCTIONS: &[(&str, RangeInclusive<usize>, Build)] = &[
    ("relu", 1..=1, |g, a| {
        let zero = Tensor::scalar(g.constant(0.0));
        Tensor::elementwise(g, Op::Max, &[a[0], &zero])
    }),
    ("clamp", 3..=3, |g, a| {
        let raised = Tensor::elementwise(g, Op::Max, &a[..2])?;
        Tensor::elementwise(g, Op::Min, &[&raised, a[2]])
    }),
    ("min", 1..=2, |g, a| extreme(g, Op::Min, a)),
    ("max", 1..=2, |g, a| extreme(g, Op::Max, a)),
    ("sum", 1..=1, |g, a| reduce(g, Op::Add, &a[0].ids)),
    ("prod", 1..=1, |g, a| reduce(g, Op::Mul, &a[0].ids)),
    ("mean", 1..=1, |g, a| {
        let total = reduce(g, Op::Add, &a[0].ids)?;
        let count = Tensor::scalar(g.constant(a[0].ids.len() as f64));
        Tensor::elementwise(g, Op::Div, &[&total, &count])
    }),
    ("dot", 2..=2, |g, a| dot(g, a[0], a[1])),
    ("norm2", 1..=1, |g, a| squared_norm(g, a[0])),
    ("norm", 1..=1, |g, a| {
        if a[0].single().is_some() {
            return Tensor::elementwise(g, Op::Abs, a);
        }
        let square = squared_norm(g, a[0])?;
        Tensor::elementwise(g, Op::Sqrt, &[&square])
    }),
    ("outer", 2..=2, |g, a| {
        let (left, right) = (vector(a[0])?, vector(a[1])?);
        let shape = Shape::Matrix(left.len(), right.len());
        Tensor::build(g, shape, |g, k| {
            g.mul(left[k / right.len()], right[k % right.len()])
        })
    }),
    ("transpose", 1..=1, |g, a| match a[0].shape {
        Shape::Matrix(rows, columns) => Tensor::build(g, Shape::Matrix(columns, rows), |_, k| {
            a[0].ids[k % rows * columns + k / rows]
        }),
        _ => Ok(a[0].clone()),
    }),
    ("diag", 1..=1, |g, a| match a[0].shape {
        Shape::Matrix(..) => diagonal_of(g, a[0]),
        shape => diagonal_matrix(g, shape.size(), |i| a[0].ids[i]),
    }),
    ("trace", 1..=1, |g, a| {
        let diagonal = diagonal_of(g, a[0])?;
        reduce(g, Op::Add, &diagonal.ids)
    }),
    ("eye", 1..=1, |g, a| {
        let (size, one) = (size(g, a[0])?, g.constant(1.0));
        diagonal_matrix(g, size, |_| one)
    }),
    ("zeros", 1..=2, |g, a| filled(g, a, 0.0)),
    ("ones", 1..=2, |g, a| filled(g, a, 1.0)),
    ("inv", 1..=1, |g, a| inverse(g, a[0])),
];

/// The names that [`call`] knows.
pub fn function_names() -> impl Iterator<Item = &'static str> {
    let scalar = Op::ALL.iter().filter(|op| op.is_function());
    let composite = FUNCTIONS.iter().map(|function| function.0);
    scalar.map(|op| op.row().name).chain(composite)
}

/// The function `name` on `arguments`, or `None` if there is no such function.
pub fn call(graph: &mut Graph, name: &str, arguments: &[&Tensor]) -> Option<Outcome> {
    let check = |arity: &RangeInclusive<usize>| {
        let wanted = match (arity.start(), arity.end()) {
            _ if arity.contains(&arguments.len()) => return Ok(()),
            (1, 1) => "1 argument".into(),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} or {most} arguments"),
        };
        Err(format!("`{name}` takes {wanted}, not {}", arguments.len()))
    };
    if let Some((_, arity, build)) = FUNCTIONS.iter().find(|function| function.0 == name) {
        return Some(check(arity).and_then(|()| build(graph, arguments)));
    }
    let op = Op::named(name)?;
    let arity = op.row().arity;
    Some(check(&(arity..=arity)).and_then(|()| Tensor::elementwise(graph, op, arguments)))
}

fn reduce(graph: &mut Graph, op: Op, ids: &[Id]) -> Outcome {
    let mut total = ids[0];
    for &id in &ids[1..] {
        total = graph.apply(op, &[total, id]);
        graph.check_limits()?;
    }
    Ok(Tensor::scalar(total))
}

fn extreme(graph: &mut Graph, op: Op, arguments: &[&Tensor]) -> Outcome {
    match arguments {
        [all] => reduce(graph, op, &all.ids),
        _ => Tensor::elementwise(graph, op, arguments),
    }
}

fn squared_norm(graph: &mut Graph, value: &Tensor) -> Outcome {
    let squares = Tensor::elementwise(graph, Op::Mul, &[value, value])?;
    reduce(graph, Op::Add, &squares.ids)
}

fn dot(graph: &mut Graph, a: &Tensor, b: &Tensor) -> Outcome {
    if vector(a)?.len() != vector(b)?.len() {
        let (a, b) = (a.shape, b.shape);
        return Err(format!("`dot` needs one size, but has {a} and {b}"));
    }
    let products = Tensor::elementwise(graph, Op::Mul, &[a, b])?;
    reduce(graph, Op::Add, &products.ids)
}

fn vector(value: &Tensor) -> Result<&[Id], String> {
    match value.shape {
        Shape::Matrix(..) if value.single().is_none() => Err(format!(
            "this needs vectors, not {}; use `@` for matrices",
            value.shape
        )),
        _ => Ok(&value.ids),
    }
}

fn side(value: &Tensor) -> Result<usize, String> {
    match value.shape {
        Shape::Matrix(rows, columns) if rows == columns => Ok(rows),
        shape if shape.size() == 1 => Ok(1),
        shape => Err(format!("this needs a square matrix, not {shape}")),
    }
}

fn size(graph: &Graph, value: &Tensor) -> Result<usize, String> {
    match value.whole(graph) {
        Some(size @ 1..) => Ok(size as usize),
        _ => Err("a size must be a constant whole number, at least 1".into()),
    }
}

fn filled(graph: &mut Graph, sizes: &[&Tensor], value: f64) -> Outcome {
    let shape = match sizes {
        [rows, columns] => Shape::Matrix(size(graph, rows)?, size(graph, columns)?),
        _ => Shape::Vector(size(graph, sizes[0])?),
    };
    let entry = graph.constant(value);
    Tensor::build(graph, shape, |_, _| entry)
}

fn diagonal_of(graph: &mut Graph, matrix: &Tensor) -> Outcome {
    let side = side(matrix)?;
    Tensor::build(graph, Shape::Vector(side), |_, i| {
        matrix.ids[i * (side + 1)]
    })
}

fn diagonal_matrix(graph: &mut Graph, side: usize, entry: impl Fn(usize) -> Id) -> Outcome {
    let zero = graph.constant(0.0);
    Tensor::build(graph, Shape::Matrix(side, side), |_, k| {
        if k / side == k % side {
            entry(k / side)
        } else {
            zero
        }
    })
}

/// Gauss-Jordan elimination with partial pivoting.
fn inverse(graph: &mut Graph, matrix: &Tensor) -> Outcome {
    let side = side(matrix)?;
    let entries = (matrix.numbers(graph))
        .ok_or("`inv` needs a constant matrix; write the inverse of any other by hand")?;
    graph.charge(2 * side.pow(3) / NUMBERS_PER_STEP);
    graph.check_limits()?;
    let largest = entries
        .iter()
        .fold(0.0, |most, entry| entry.abs().max(most));
    let with_identity = |(i, row): (usize, &[f64])| {
        let unit = (0..side).map(|j| f64::from(i == j));
        row.iter().copied().chain(unit).collect()
    };
    let mut rows: Vec<Vec<f64>> = entries
        .chunks(side)
        .enumerate()
        .map(with_identity)
        .collect();
    for i in 0..side {
        let best = (i..side).max_by(|&a, &b| rows[a][i].abs().total_cmp(&rows[b][i].abs()));
        rows.swap(i, best.unwrap_or(i));
        if rows[i][i].abs() <= 1e-13 * largest {
            return Err("this matrix is singular, so it has no inverse".into());
        }
        let pivot: Vec<f64> = rows[i].iter().map(|entry| entry / rows[i][i]).collect();
        for row in &mut rows {
            let factor = row[i];
            for (entry, pivot) in row.iter_mut().zip(&pivot) {
                *entry -= factor * pivot;
            }
        }
        rows[i] = pivot;
    }
    Tensor::build(graph, matrix.shape, |graph, k| {
        graph.constant(rows[k / side][side + k % side])
    })
}
