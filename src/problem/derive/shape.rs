//! Whether expressions are convex, and whether they jump.

use super::trial::{TRIALS, Trial};
use crate::expr::{Graph, Id, Input, Node, Program};

/// States are tried up to these sizes: wells lie within a few units, and thresholds anywhere.
const CONVEX_REACH: f64 = 30.0;
const JUMP_REACH: f64 = 1e6;
/// The points on a segment at which a function is held against its chords.
const CHORD_POINTS: usize = 33;
/// The most comparisons that are followed to where they switch. The rest are mostly other components' copies.
const MOST_SWITCHES: usize = 16;
/// A share of a value that is well above the rounding of f64.
const ROUNDING: f64 = 1e-9;

/// A segment between two random values of some inputs, with the others held still.
struct Segment {
    trial: Trial,
    ends: Vec<(Input, f64, f64)>,
}

impl Segment {
    fn new(number: u64, reach: f64, moving: &[Input]) -> Self {
        let mut trial = Trial::new(number, reach);
        let ends = moving
            .iter()
            .map(|&input| (input, trial.draw(input), trial.draw(input)));
        Self {
            ends: ends.collect(),
            trial,
        }
    }

    fn at(&mut self, program: &Program, share: f64) -> Vec<f64> {
        for &(input, from, to) in &self.ends {
            self.trial.set(input, from + share * (to - from));
        }
        self.trial.run(program)
    }
}

fn inputs_of(graph: &Graph, roots: &[Id], moves: impl Fn(Input) -> bool) -> Vec<Input> {
    graph
        .inputs(roots)
        .into_iter()
        .filter(|&input| moves(input))
        .collect()
}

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

/// Whether any of `roots` jumps as those inputs move. A `where` that joins two pieces does not.
pub fn jumps(graph: &Graph, roots: &[Id], moves: impl Fn(Input) -> bool) -> bool {
    let (readers, moving) = (
        graph.readers(roots, &moves),
        inputs_of(graph, roots, &moves),
    );
    let is_switch = |id: &Id| {
        readers.contains(id) && matches!(graph.node(*id), Node::Apply(op, _) if op.jumps())
    };
    let program = graph.compile(roots);
    let switches = graph.reachable(roots).into_iter().filter(is_switch);
    switches.take(MOST_SWITCHES).any(|switch| {
        let switch = graph.compile(&[switch]);
        (0..4 * TRIALS).any(|number| {
            let mut segment = Segment::new(number, JUMP_REACH, &moving);
            let (first, mut sides) = (segment.at(&switch, 0.0), [0.0, 1.0]);
            if segment.at(&switch, 1.0) == first {
                return false;
            }
            // A continuous function's gap shrinks with the interval, even across a root's cusp.
            let mut gap_after = |halvings: usize| -> Vec<f64> {
                for _ in 0..halvings {
                    let middle = 0.5 * (sides[0] + sides[1]);
                    sides[usize::from(segment.at(&switch, middle) != first)] = middle;
                }
                let [below, above] = sides.map(|side| segment.at(&program, side));
                let gap = |(a, b): (&f64, f64)| (a - b).abs() - ROUNDING * (a.abs() + b.abs());
                below.iter().zip(above).map(gap).collect()
            };
            let (wide, narrow) = (gap_after(30), gap_after(16));
            narrow
                .iter()
                .zip(wide)
                .any(|(&narrow, wide)| narrow > 0.0 && narrow > 0.5 * wide)
        })
    })
}
