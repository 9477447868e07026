//! The functions of the language that are built from scalar operators.

use std::ops::RangeInclusive;

use super::matrices::{cholesky, inverse, side, square_root};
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
    ("cholesky", 1..=1, |g, a| cholesky(g, a[0])),
    ("sqrtm", 1..=1, |g, a| square_root(g, a[0])),
    ("normcdf", 1..=1, |g, a| {
        Tensor::build(g, a[0].shape, |g, k| g.normal_cdf(a[0].ids[k]))
    }),
    ("mod", 2..=2, |g, a| {
        let shape = Tensor::elementwise(g, Op::Div, a)?.shape;
        let entry = |of: &Tensor, k: usize| of.ids[k % of.ids.len()];
        Tensor::build(g, shape, |g, k| g.remainder(entry(a[0], k), entry(a[1], k)))
    }),
    ("interp", 3..=3, |g, a| interpolate(g, a[0], a[1], a[2])),
    ("linspace", 3..=3, |g, a| evenly_spaced(g, a[0], a[1], a[2])),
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

/// Piecewise linear between the table's points, and constant beyond its ends.
fn interpolate(graph: &mut Graph, at: &Tensor, xs: &Tensor, ys: &Tensor) -> Outcome {
    let (count, values) = (vector(xs)?.len(), vector(ys)?.len());
    let (Some(xs), Some(ys)) = (xs.numbers(graph), ys.numbers(graph)) else {
        return Err("`interp(x, xs, ys)` needs constant tables `xs` and `ys`".into());
    };
    if count != values {
        return Err(format!(
            "`xs` has {count} entries and `ys` has {values}; give them one size"
        ));
    }
    if let Some(k) = xs.windows(2).position(|pair| pair[1] <= pair[0]) {
        return Err(format!(
            "the table `xs` must be increasing, but {} follows {}; sort it, and remove repeats",
            xs[k + 1],
            xs[k]
        ));
    }
    Tensor::build(graph, at.shape, |graph, entry| {
        let mut value = graph.constant(ys[0]);
        for (x, y) in xs.windows(2).zip(ys.windows(2)) {
            let (past, length) = (
                graph.shift(-x[0], at.ids[entry]),
                graph.constant(x[1] - x[0]),
            );
            let past = graph.at_least(0.0, past);
            let within = graph.min(past, length);
            let rise = graph.scale((y[1] - y[0]) / (x[1] - x[0]), within);
            value = graph.add(value, rise);
        }
        value
    })
}

fn evenly_spaced(graph: &mut Graph, first: &Tensor, last: &Tensor, count: &Tensor) -> Outcome {
    let Some((first, last)) = first.single().zip(last.single()) else {
        return Err("`linspace(first, last, count)` needs scalar ends".into());
    };
    let (count, length) = (size(graph, count)?, graph.sub(last, first));
    Tensor::build(graph, Shape::Vector(count), |graph, k| match k {
        0 => first,
        _ if k + 1 == count => last,
        _ => {
            let part = graph.scale(k as f64 / (count - 1) as f64, length);
            graph.add(first, part)
        }
    })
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
