//! Whether an expression is convex.

use nalgebra::DMatrix;

use super::trial::{ROUNDING, Segment, TRIALS, Trial, inputs_of};
use crate::expr::{Graph, Id, Input, Interval, Op};

/// States are tried up to this size: wells lie within a few units.
const CONVEX_REACH: f64 = 30.0;
/// The points on a segment at which a function is held against its chords.
const CHORD_POINTS: usize = 33;

/// A Hessian's finite differences, the share of its largest entry that counts as 0, and the entries of all trials.
const NUDGE: f64 = 1e-5;
const FLAT: f64 = 1e-6;
const MOST_ENTRIES: usize = 1 << 16;

/// Whether `root` is convex in the inputs that move, wherever it is defined.
pub fn is_convex(graph: &Graph, root: Id, moves: impl Fn(Input) -> bool) -> bool {
    let (program, moving) = (graph.compile(&[root]), inputs_of(graph, &[root], moves));
    !curves_down(graph, root, &moving)
        && !has_bump(graph, root, &moving)
        && (0..TRIALS).all(|number| {
            let mut segment = Segment::new(number, CONVEX_REACH, &moving);
            let values: Vec<f64> = (0..CHORD_POINTS)
                .map(|k| segment.at(&program, k as f64 / CHORD_POINTS as f64)[0])
                .collect();
            !values
                .windows(3)
                .any(|v| v[0] + v[2] - 2.0 * v[1] < -ROUNDING * (v[0].abs() + v[2].abs()))
        })
}

/// Whether the Hessian has a negative direction at some random point. Among many inputs, a random segment misses one.
fn curves_down(graph: &Graph, root: Id, moving: &[Input]) -> bool {
    let size = moving.len();
    if size < 2 {
        return false;
    }
    let mut graph = graph.clone();
    let slopes = graph.gradient(root, moving);
    let program = graph.compile(&slopes);
    let trials = if graph
        .degree(&[root], |it| moving.contains(&it))
        .is_some_and(|it| it <= 2)
    {
        2
    } else {
        (MOST_ENTRIES / (size * size)).clamp(2, TRIALS as usize)
    };
    (0..trials as u64).any(|number| {
        let mut trial = Trial::new(number, CONVEX_REACH);
        // Point k moves input k up a little, and point size + k moves it down.
        let slopes = program.run_many(2 * size, |input| {
            let (value, own) = (trial.get(input), moving.binary_search(&input).ok());
            (0..2 * size)
                .map(|k| {
                    value + f64::from(own == Some(k % size)) * if k < size { NUDGE } else { -NUDGE }
                })
                .collect()
        });
        let mut hessian = DMatrix::from_fn(size, size, |i, j| {
            (slopes[i][j] - slopes[i][size + j] + slopes[j][i] - slopes[j][size + i]) / NUDGE
        });
        let slack = FLAT * hessian.amax()
            + ROUNDING
                * slopes
                    .iter()
                    .fold(0.0, |most: f64, it| most.max(it[0].abs()))
                / NUDGE
            + f64::MIN_POSITIVE;
        (0..size).for_each(|i| hessian[(i, i)] += slack);
        let is_dominant = |i: usize| 2.0 * hessian[(i, i)] >= hessian.column(i).lp_norm(1);
        hessian.sum().is_finite()
            && !(0..size).all(is_dominant)
            && graph.compile(&[root]).run(|it| trial.get(it))[0].is_finite()
            && hessian.cholesky().is_none()
    })
}

/// Whether a bounded function of what moves is applied, as in exp(-u²) or 1 / (1 + u²). Sampling misses a narrow one.
fn has_bump(graph: &Graph, root: Id, moving: &[Input]) -> bool {
    let readers = graph.readers(&[root], |it| moving.contains(&it));
    let curves = Vec::from_iter(
        graph
            .applications(&[root], |op| matches!(op, Op::Exp | Op::Div))
            .into_iter()
            .filter(|it| readers.contains(it)),
    );
    graph
        .compile(&curves)
        .bounds(|_| Interval::ALL)
        .iter()
        .any(|it| it.width().is_finite())
}
