//! The twins of a grid's sweeps and moments, on three problems whose equations are written out again here.

use super::{Comparison, Numbers, widen};
use crate::Result;
use crate::expr::{Graph, Input};
use crate::gpu::Queue;
use crate::kernels::grid::{
    Axis, End, Equations, Guess, Mesh, Point, Rule, Span, Step, Sweeps, Walls, WeightedMoments,
};
use crate::problem::Problem;

const DT: f64 = 0.05;
const STEPS: usize = 2;
const MOMENT: f32 = 0.25;

/// A value one step later, with its gradient and its second derivative in the first state.
#[derive(Default)]
struct Jet {
    value: f64,
    slope: Point,
    bend: f64,
}

pub(super) struct Case {
    text: &'static str,
    ends: &'static [End],
    /// The column of the value in a record, and its discount over a step.
    value: (usize, f64),
    terminal: fn(Point) -> f64,
    /// Of the state, the record and the pair term.
    drift: fn(Point, &[f64], f64) -> Point,
    noise: fn(&[f64]) -> Vec<Point>,
    /// The record that follows from a guess of it, after so long.
    next: fn(Point, &[f64], &Jet, f64) -> Vec<f64>,
}

/// Walls, a circle, an exit, correlated noise, a moment, a pair term, and Z in the coefficients.
#[cfg(test)]
pub(super) const FBSDE: Case = Case {
    text: r#"{"horizon": 0.1, "noise": 3, "exit": "c >= 0.6",
        "forward": {
            "a": { "initial": 0, "drift": "Z(y)[0] / 2 + E(c)", "diffusion": [0.7, 0, 0], "min": -1, "max": 1 },
            "b": { "initial": 0, "drift": "1 + E(exp(-(a - a')^2))", "diffusion": [0, 1, 0], "period": 2 },
            "c": { "initial": 0, "drift": "2 - c", "diffusion": [0, 0.3, 0.6] } },
        "backward": { "y": { "terminal": "t + a", "driver": "sin(a) - y / 2 + Z(y)[0] / 5" } } }"#,
    ends: &[End::Wall, End::Circle, End::Open],
    value: (0, 1.0),
    terminal: |[a, b, c]| a + (std::f64::consts::PI * b).sin() * (0.6 - c),
    drift: |x, record, field| [0.5 * record[1] + f64::from(MOMENT), 1.0 + field, 2.0 - x[2]],
    noise: |_| vec![[0.7, 0.0, 0.0], [0.0, 1.0, 0.3], [0.0, 0.0, 0.6]],
    next: |x, record, Jet { value, slope, .. }, duration| {
        let driver = x[0].sin() - 0.5 * record[0] + 0.2 * record[1];
        vec![
            value + duration * driver,
            0.7 * slope[0],
            slope[1] + 0.3 * slope[2],
            0.6 * slope[2],
        ]
    },
};

/// A discounted control of a state that has no noise.
pub(super) const CONTROL: Case = Case {
    text: r#"{"horizon": 0.1, "controls": { "u": {} },
        "forward": { "a": { "initial": 0, "drift": "u - b" }, "b": { "initial": 0, "drift": "-b", "diffusion": 0.5 } },
        "objective": { "kind": "control", "running": "u^2 / 2 + a^2", "terminal": "a^2 + b^2", "discount": 0.4 } }"#,
    ends: &[End::Open, End::Open],
    value: (3, 0.980_198_673_306_755_3),
    terminal: |[a, b, _]| a * a + b * b + 0.2 * a * b,
    drift: |x, record, _| [record[2] - x[1], -x[1], 0.0],
    noise: |_| vec![[0.0, 0.5, 0.0]],
    next: |x, record, Jet { value, slope, .. }, duration| {
        vec![
            slope[0],
            slope[1],
            -slope[0],
            value + duration * (0.5 * record[2].powi(2) + x[0] * x[0]),
        ]
    },
};

/// A control in the diffusion, whose noise is taken together with the drift.
#[cfg(test)]
pub(super) const VOLATILITY: Case = Case {
    text: r#"{"horizon": 0.1, "controls": { "u": {} },
        "forward": { "a": { "initial": 0, "drift": "u - 4 * a", "diffusion": "0.2 + u / 20" } },
        "objective": { "kind": "control", "running": "u^2 / 2", "terminal": "a^2" } }"#,
    ends: &[End::Open],
    value: (2, 1.0),
    terminal: |[a, ..]| a * a,
    drift: |x, record, _| [record[1] - 4.0 * x[0], 0.0, 0.0],
    noise: |record| vec![[0.2 + record[1] / 20.0, 0.0, 0.0]],
    next: |_, record, Jet { value, slope, bend }, duration| {
        let control = -(slope[0] + 0.01 * bend) / (1.0 + bend / 400.0);
        vec![
            slope[0],
            control,
            value + duration * 0.5 * record[1].powi(2),
            *bend,
        ]
    },
};

/// The level of the third state at which `FBSDE` exits, and the cells beyond it at which a path is put.
const EXIT: f64 = 0.6;
const NUDGE: f64 = 1e-3;
const GHOST_CELLS: f64 = 3.5;

/// A `weight` of which the share `alive` goes to `point`, and the rest exits at `place` after `share` of the step.
#[derive(Clone, Copy)]
struct Landing {
    weight: f64,
    point: Point,
    alive: f64,
    place: Point,
    share: f64,
    /// -1 if a wall has mirrored the first state.
    flip: f64,
}

struct Twin<'a> {
    case: &'a Case,
    mesh: &'a Mesh,
    rule: Rule,
    fields: Vec<f64>,
    is_joint: bool,
}

fn moved(from: Point, share: f64, shift: Point) -> Point {
    [0, 1, 2].map(|i| from[i] + share * shift[i])
}

impl Twin<'_> {
    fn has_edges(&self) -> bool {
        self.case.ends.len() == 3
    }

    fn walled(&self, [a, b, c]: Point) -> Point {
        [
            if self.has_edges() {
                a.clamp(-1.0, 1.0)
            } else {
                a
            },
            b,
            c,
        ]
    }

    /// Where a node's move begins, and the sign that it has: a ghost is the odd image of a point inside.
    fn origin(&self, node: usize) -> (Point, f64) {
        let [[a, b, c], cell] = self.mesh.cell(node);
        match (c - EXIT) / cell[2] {
            depth if !self.has_edges() || depth < 0.0 => ([a, b, c], 1.0),
            depth => (
                [a, b, 2.0 * (EXIT + NUDGE * cell[2]) - c],
                -f64::from(depth < GHOST_CELLS),
            ),
        }
    }

    /// The drift stops at a wall or an exit, and the noise is mirrored in them.
    fn landing(&self, from: Point, shift: Point, is_noise: bool, weight: f64) -> Landing {
        let share = (EXIT - from[2]) / shift[2];
        let exits = self.has_edges() && from[2] + shift[2] >= EXIT;
        let (reach, alive) = match (exits, is_noise) {
            (false, _) => (1.0, 1.0),
            (true, false) => (share, 0.0),
            (true, true) => (2.0 * share - 1.0, -1.0),
        };
        let free = moved(from, reach, shift);
        let inside = self.walled(free);
        Landing {
            point: if is_noise {
                [0, 1, 2].map(|i| 2.0 * inside[i] - free[i])
            } else {
                inside
            },
            place: self.walled(moved(from, if exits { share } else { 0.0 }, shift)),
            share: if exits && !is_noise { share } else { 1.0 },
            flip: if is_noise && inside != free {
                -1.0
            } else {
                1.0
            },
            weight,
            alive,
        }
    }

    /// Where pass 0, the drift's, or that of a column of the noise takes a node from `start`.
    fn landings(&self, pass: usize, node: usize, start: Point, record: &[f64]) -> Vec<Landing> {
        let shaken = |from: Point, column: usize| {
            let direction = (self.case.noise)(record)[column];
            let one = |(score, weight): (f64, f64)| {
                self.landing(
                    from,
                    direction.map(|it| it * score * DT.sqrt()),
                    true,
                    weight,
                )
            };
            self.rule.points().map(one).collect()
        };
        if pass > 0 {
            return shaken(start, pass - 1);
        }
        let foot = self.landing(
            start,
            (self.case.drift)(start, record, self.fields[node]).map(|it| it * DT),
            false,
            1.0,
        );
        if self.is_joint {
            shaken(foot.point, 0)
        } else {
            vec![foot]
        }
    }

    fn passes(&self) -> usize {
        if self.is_joint {
            1
        } else {
            1 + (self.case.noise)(&[]).len()
        }
    }

    /// Only a game's value goes on beyond an open end.
    fn around(
        &self,
        mut point: Point,
        orders: [usize; 3],
        goes_on: bool,
        visit: impl FnMut(usize, f64),
    ) {
        for (x, axis) in point.iter_mut().zip(&self.mesh.axes).filter(|_| !goes_on) {
            *x = axis.within(*x);
        }
        self.mesh.around(&point, orders, Walls::Mirror, visit);
    }

    fn look_ahead(&self, landings: &[Landing], table: &[f64], time: f64) -> Jet {
        let mut jet = Jet::default();
        for it in landings {
            let read = |orders: [usize; 3]| {
                let mut sum = 0.0;
                self.around(it.point, orders, !self.has_edges(), |node, weight| {
                    sum += it.weight * weight * table[node]
                });
                sum
            };
            jet.value += it.alive * read([0; 3])
                + it.weight * (1.0 - it.alive) * (time + it.share * DT + it.place[0]);
            jet.slope = moved(
                jet.slope,
                1.0,
                [it.flip * read([1, 0, 0]), read([0, 1, 0]), read([0, 0, 1])],
            );
            jet.bend += read([2, 0, 0]);
        }
        jet
    }

    /// The records of one step, from the values after it.
    fn backward(&self, mut table: Vec<f64>, time: f64) -> Vec<Vec<f64>> {
        let (column, discount) = self.case.value;
        let at_node = |pass: usize, node: usize, table: &[f64]| {
            let ((start, sign), mut record) = (self.origin(node), vec![0.0; 4]);
            for _ in 0..if pass == 0 { 30 } else { 1 } * usize::from(sign != 0.0) {
                let landings = self.landings(pass, node, start, &record);
                let Jet { value, slope, bend } = self.look_ahead(&landings, table, time);
                record[column] = if pass == 0 { record[column] } else { value };
                if pass == 0 {
                    let jet = Jet {
                        value: discount * value,
                        slope: slope.map(|it| discount * it),
                        bend: discount * bend,
                    };
                    record = (self.case.next)(start, &record, &jet, landings[0].share * DT);
                }
            }
            let paid = time + if pass == 0 { 0.0 } else { DT } + start[0];
            record[column] = sign * record[column] + (1.0 - sign) * paid;
            record
        };
        let pass = |pass: usize, table: &[f64]| {
            Vec::from_iter((0..table.len()).map(|node| at_node(pass, node, table)))
        };
        for noise in (1..self.passes()).rev() {
            table = pass(noise, &table)
                .iter()
                .map(|record| record[column])
                .collect();
        }
        pass(0, &table)
    }

    /// The masses after one step, and the total that has exited in it.
    fn forward(&self, mut masses: Vec<f64>, records: &[f64]) -> (Vec<f64>, f64) {
        let mut exited = 0.0;
        for pass in 0..self.passes() {
            let mut next = vec![0.0; masses.len()];
            for (node, mass) in masses.into_iter().enumerate() {
                let (start, sign) = self.origin(node);
                exited += (1.0 - sign) * mass;
                for it in self
                    .landings(pass, node, start, &records[4 * node..])
                    .into_iter()
                    .filter(|_| sign != 0.0)
                {
                    let part = sign * mass * it.weight;
                    self.around(it.point, [0; 3], false, |node, weight| {
                        next[node] += it.alive * part * weight
                    });
                    exited += (1.0 - it.alive) * part;
                }
            }
            masses = next;
        }
        (masses, exited)
    }
}

/// The errors of the backward and the forward sweep on a mesh of so many nodes along each state.
pub(super) fn sweep_errors(
    queue: &mut Queue,
    case: &Case,
    counts: &[usize],
    cells: f64,
) -> Result<[f64; 2]> {
    let (problem, numbers) = (Problem::from_json(case.text)?, &mut Numbers::new(9));
    let equations = Equations::of(problem.grid_form().expect("each case has a grid"));
    let axis = |(&end, &count): (&End, &usize)| {
        let (centre, limits) = if end == End::Circle {
            (1.0, [0.0, 2.0])
        } else {
            (0.125, [-1.0, 1.0])
        };
        Axis::new(
            Span {
                centre,
                width: 1.5,
                limits,
                ends: [end; 2],
                anchor: None,
            },
            count,
        )
    };
    let mesh = &Mesh {
        axes: case.ends.iter().zip(counts).map(axis).collect(),
    };
    let (nodes, column, [moments, fields]) = (mesh.count(), case.value.0, equations.law_sizes(0));
    let (rules, field) = (
        [Rule::for_cells(cells, 1); 3],
        Vec::from_iter((0..nodes).map(|_| numbers.between(0.0, 1.0))),
    );
    let step = |index: usize| Step {
        times: [index, index + 1].map(|it| it as f64 * DT),
        rules: &rules,
        moments: &[MOMENT][..moments],
        fields: &field[..fields * nodes],
    };
    let (steps, sweeps) = (
        Vec::from_iter((0..STEPS).map(step)),
        Sweeps::new(queue.gpu(), &equations)?,
    );
    let twin = Twin {
        case,
        mesh,
        rule: rules[0],
        fields: widen(&field),
        is_joint: equations.is_joint,
    };

    let mut records = vec![0.0_f32; (STEPS + 1) * nodes * 4];
    for (node, record) in records[STEPS * nodes * 4..].chunks_mut(4).enumerate() {
        record[column] = (case.terminal)(mesh.cell(node)[0]) as f32;
    }
    // A step's search ends near its answer, so each later sweep gets nearer.
    for guess in [Guess::Later, Guess::Own, Guess::Own] {
        sweeps.backward(queue, mesh, &steps, &mut records, guess)?;
    }
    let (times, mut comparisons) = (
        Vec::from_iter(records.chunks(4 * nodes)),
        [0; 2].map(|_| Comparison::default()),
    );
    for (step, pair) in times.windows(2).enumerate() {
        let later = widen(&Vec::from_iter(
            pair[1][column..].iter().step_by(4).copied(),
        ));
        for (found, wanted) in pair[0]
            .chunks(4)
            .zip(twin.backward(later, step as f64 * DT))
        {
            // The rest of a record acts through the length of a step.
            let weight = |k: usize| if k == column { 1.0 } else { DT };
            let found = Vec::from_iter((0..4).map(|k| found[k] * weight(k) as f32));
            comparisons[0].add(
                &found,
                &Vec::from_iter((0..4).map(|k| wanted[k] * weight(k))),
            );
        }
    }
    let mut masses = Vec::from_iter((0..nodes).map(|_| numbers.between(0.0, 2.0) / nodes as f32));
    let all = sweeps.forward(queue, mesh, &steps, &records[..STEPS * nodes * 4], &masses)?;
    for (found, records) in all.into_iter().zip(times) {
        let (wanted, exited) = twin.forward(widen(&masses), &widen(records));
        comparisons[1].add(&found.masses, &wanted);
        comparisons[1].add(
            &[found.exited.iter().sum::<f32>() / nodes as f32],
            &[exited / nodes as f64],
        );
        let total = |masses: &[f32]| widen(masses).iter().sum::<f64>() / nodes as f64;
        let held = total(&found.masses) + total(&found.exited);
        comparisons[1].add(&[held as f32], &[total(&masses)]);
        masses = found.masses;
    }
    Ok(comparisons.map(|it| it.error()))
}

/// The weighted sums of x and of x y² over clouds of these `sizes`.
pub(super) fn moments_error(queue: &mut Queue, sizes: &[usize]) -> Result<f64> {
    let (mut graph, numbers) = (Graph::default(), &mut Numbers::new(10));
    let [x, y] = [0, 1].map(|i| graph.input(Input::X(i)));
    let square = graph.mul(y, y);
    let bodies = [x, graph.mul(x, square)];
    let kernel = WeightedMoments::new(queue.gpu(), &graph, &bodies)?;
    let clouds = Vec::from_iter(sizes.iter().map(|size| numbers.normals(4 * size)));
    let mut comparison = Comparison::default();
    for (found, cloud) in kernel
        .run(queue, &clouds)?
        .wait(queue)?
        .into_iter()
        .zip(clouds)
    {
        for (power, found) in [0, 2].into_iter().zip(found) {
            let terms = Vec::from_iter(
                widen(&cloud)
                    .chunks(4)
                    .map(|row| row[0] * row[1] * row[2].powi(power)),
            );
            comparison.add(
                &found.map(|it| it as f32),
                &[terms.iter().sum(), terms.iter().map(|it| it.abs()).sum()],
            );
        }
    }
    Ok(comparison.error())
}
