//! The few numbers through which a problem's equations read many components of X, such as |x|².

use std::collections::{BTreeSet, HashMap};

use nalgebra::{DMatrix, DVector};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::{Graph, Id, Input, Node, Program};
use crate::problem::Model;
use crate::solver::tuning::ansatz::*;

/// The sums, products and extremes over components of X that the equations take, if they are few.
pub(crate) fn of(model: &Model) -> Vec<Id> {
    let all = model.coefficients();
    let found = [&all, &model.terminal]
        .into_iter()
        .map(|roots| reductions(&model.graph, roots));
    { found }
        .find(|found| found.len() <= MOST_SUMMARIES)
        .unwrap_or_default()
}

/// The nodes in X alone that join more components than their operands, and that no such node extends.
fn reductions(graph: &Graph, roots: &[Id]) -> Vec<Id> {
    // Per node in X alone: the components that it reads, and the reductions that it holds.
    let mut known: HashMap<Id, (BTreeSet<usize>, BTreeSet<Id>)> = HashMap::new();
    let mut found = BTreeSet::new();
    for id in graph.reachable(roots) {
        let node = graph.node(id);
        let operands: Vec<_> = node
            .operands()
            .iter()
            .filter_map(|id| known.get(id))
            .collect();
        let components: BTreeSet<usize> = operands.iter().flat_map(|it| &it.0).copied().collect();
        let held: BTreeSet<Id> = operands.iter().flat_map(|it| &it.1).copied().collect();
        let entry = match node {
            Node::Constant(_) => Default::default(),
            Node::Input(Input::X(i)) => ([i].into(), held),
            Node::Apply(..) if operands.len() == node.operands().len() => {
                let joins = operands.iter().all(|it| it.0.len() < components.len());
                let joins = joins && !components.is_empty();
                (components, if joins { [id].into() } else { held })
            }
            _ => {
                found.extend(held);
                continue;
            }
        };
        known.insert(id, entry);
    }
    found.extend(
        roots
            .iter()
            .filter_map(|id| known.get(id))
            .flat_map(|it| &it.1),
    );
    found.into_iter().collect()
}

/// Whether Y is a function of t and the summaries alone. That is so if they are a Markov process of
/// their own, and the backward equation reads X through nothing else.
pub(crate) fn are_sufficient(model: &Model, summaries: &[Id]) -> bool {
    let has_fields = model.laws().iter().any(|law| !law.fields.is_empty());
    if summaries.is_empty() || model.x_size() < LEAST_REDUCED || has_fields || !model.diffuses() {
        return false;
    }
    let mut graph = model.graph.clone();
    let stand_in = |(k, &id): (usize, &Id)| (id, graph.input(Input::Free(k)));
    let stand_ins: HashMap<Id, Id> = summaries.iter().enumerate().map(stand_in).collect();
    let is_x = |input: Input| matches!(input, Input::X(_));
    let obstacles: Vec<Id> = model
        .boundary
        .obstacles
        .iter()
        .flatten()
        .flatten()
        .copied()
        .collect();
    let backward = graph.replace(
        &[&model.terminal[..], &model.driver, &obstacles].concat(),
        &stand_ins,
    );
    let forward = graph.replace(&[&model.drift[..], &model.diffusion].concat(), &stand_ins);
    // Two polynomials that agree at random points are the same.
    if graph.inputs(&backward).into_iter().any(is_x) || graph.degree(&forward, is_x).is_none() {
        return false;
    }
    let test = Generator::new(model, summaries);
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    (0..CLOSURE_TRIALS).all(|_| test.agrees_on_a_level_set(&mut rng))
}

/// The summaries' drift and covariance, and the driver, in f64.
struct Generator<'a> {
    model: &'a Model,
    count: usize,
    summaries: Program,
    gradients: Program,
    coefficients: [Program; 3],
}

impl<'a> Generator<'a> {
    fn new(model: &'a Model, summaries: &[Id]) -> Self {
        let mut graph = model.graph.clone();
        let x: Vec<Input> = (0..model.x_size()).map(Input::X).collect();
        let gradients: Vec<Id> = summaries
            .iter()
            .flat_map(|&id| graph.gradient(id, &x))
            .collect();
        Self {
            model,
            count: summaries.len(),
            summaries: graph.compile(summaries),
            gradients: graph.compile(&gradients),
            coefficients: [&model.drift, &model.diffusion, &model.driver]
                .map(|ids| graph.compile(ids)),
        }
    }

    fn at(program: &Program, x: &DVector<f64>) -> Vec<f64> {
        program.run(|input| if let Input::X(i) = input { x[i] } else { 0.0 })
    }

    /// A row per summary.
    fn jacobian(&self, x: &DVector<f64>) -> DMatrix<f64> {
        DMatrix::from_row_slice(self.count, x.len(), &Self::at(&self.gradients, x))
    }

    /// Whether two random points with the same summaries have the same values.
    fn agrees_on_a_level_set(&self, rng: &mut ChaCha8Rng) -> bool {
        let model = self.model;
        let start = model.graph.compile(&model.initial).run(|_| rng.random());
        // Near the start, so as to stay within the summaries' domain.
        let near = |value: f64, rng: &mut ChaCha8Rng| match value {
            0.0 => rng.random_range(-1.0..1.0),
            _ => value * rng.random_range(0.8..1.2),
        };
        let x = DVector::from_iterator(start.len(), start.iter().map(|&value| near(value, rng)));
        let mut other = x.map(|value| near(value, rng));
        let level = DVector::from_vec(Self::at(&self.summaries, &x));
        for _ in 0..PROJECTION_STEPS {
            let gap = &level - DVector::from_vec(Self::at(&self.summaries, &other));
            let jacobian = self.jacobian(&other);
            let Some(step) = (&jacobian * jacobian.transpose()).lu().solve(&gap) else {
                return false;
            };
            other += jacobian.tr_mul(&step);
        }
        let seed = rng.random();
        let pairs = self
            .values(&x, seed)
            .into_iter()
            .zip(self.values(&other, seed));
        { pairs }.all(|(a, b)| (&a - &b).norm() <= CLOSURE_ROUNDING * a.norm())
    }

    /// At x, with t, Y, the moments and Y's derivatives in the summaries drawn from `seed`.
    fn values(&self, x: &DVector<f64>, seed: u64) -> [DMatrix<f64>; 3] {
        let (model, rng) = (self.model, &mut ChaCha8Rng::seed_from_u64(seed));
        let (size, noise) = (model.y_size(), model.noise);
        let mut draw = |rows, columns| {
            DMatrix::<f64>::from_fn(rows, columns, |_, _| rng.random_range(0.2..1.0))
        };
        let (t, y, factors) = (
            draw(1, 1)[0] * model.horizon,
            draw(size, 1),
            draw(size, self.count),
        );
        let moments = draw(model.law.moments.len(), 1);
        let evaluate = |which: usize, z: &DMatrix<f64>| {
            self.coefficients[which].run(|input| match input {
                Input::X(i) => x[i],
                Input::Y(i) => y[i],
                Input::Z(i) => z[(i / noise, i % noise)],
                Input::Moment(k) => moments[k],
                _ => t,
            })
        };
        let diffusion =
            DMatrix::from_row_slice(x.len(), noise, &evaluate(1, &DMatrix::zeros(size, noise)));
        let jacobian = self.jacobian(x);
        let volatility = &jacobian * &diffusion;
        let z = factors * &volatility;
        let mut drift = &jacobian * DVector::from_vec(evaluate(0, &z));
        for column in diffusion.column_iter().filter(|column| column.norm() > 0.0) {
            let nudge = CLOSURE_NUDGE * x.norm() / column.norm();
            let bend = self.jacobian(&(x + nudge * column)) - self.jacobian(&(x - nudge * column));
            drift += bend * column / (4.0 * nudge);
        }
        [
            DMatrix::from_column_slice(self.count, 1, drift.as_slice()),
            &volatility * volatility.transpose(),
            DMatrix::from_vec(size, 1, evaluate(2, &z)),
        ]
    }
}
