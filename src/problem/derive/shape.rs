//! Whether an expression is convex.

use super::trial::{ROUNDING, Segment, TRIALS, inputs_of};
use crate::expr::{Graph, Id, Input};

/// States are tried up to this size: wells lie within a few units.
const CONVEX_REACH: f64 = 30.0;
/// The points on a segment at which a function is held against its chords.
const CHORD_POINTS: usize = 33;

/// Whether `root` is convex in the inputs that move, wherever it is defined.
pub fn is_convex(graph: &Graph, root: Id, moves: impl Fn(Input) -> bool) -> bool {
    let (program, moving) = (graph.compile(&[root]), inputs_of(graph, &[root], moves));
    (0..TRIALS).all(|number| {
        let mut segment = Segment::new(number, CONVEX_REACH, &moving);
        let values: Vec<f64> = (0..CHORD_POINTS)
            .map(|k| segment.at(&program, k as f64 / CHORD_POINTS as f64)[0])
            .collect();
        !values
            .windows(3)
            .any(|v| v[0] + v[2] - 2.0 * v[1] < -ROUNDING * (v[0].abs() + v[2].abs()))
    })
}
