//! Finds whether a problem is the same under every rotation of X about a few axes.

use nalgebra::{DMatrix, DVector};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::summaries;
use crate::expr::{Id, Input, Program};
use crate::kernels::Invariants;
use crate::problem::{MeanField, Model, Settings};
use crate::solver::tuning::symmetry::*;

/// The invariants that a shot's networks may keep to. Networks that the user has sized are plain.
pub(crate) fn of(model: &Model, settings: &Settings) -> Option<Invariants> {
    let is_open = !settings.is_markovian()
        && !settings.is_dbdp()
        && settings.hidden.is_none()
        && settings.mean_field != Some(MeanField::Direct);
    let is_simple = !model.has_random_start()
        && !model.is_coupled()
        && !model.needs_decoupling_field()
        && !model.is_linear_gaussian()
        && model.cost.is_none();
    // Only likelihood ratios show what an error in such a Z does to Y.
    let is_checked = model.has_likelihood_ratio() || !model.reads_z(&model.driver);
    let size = model.x_size();
    if !(is_open
        && is_simple
        && is_checked
        && model.diffuses()
        && model.noise == size
        && size >= LEAST_COMPONENTS)
    {
        return None;
    }
    let (equations, rng) = (Equations::of(model), &mut ChaCha8Rng::seed_from_u64(0));
    let axes = equations.axes(model);
    let holds = axes.len() <= MOST_AXES
        && REACHES
            .iter()
            .all(|&reach| equations.survive_a_reflection(&axes, reach, rng));
    holds.then(|| Invariants {
        size,
        axes: axes.iter().map(|axis| axis.as_slice().to_vec()).collect(),
    })
}

/// All that sets Y and the pair terms, in f64.
struct Equations {
    start: DVector<f64>,
    y_size: usize,
    horizon: f64,
    scalars: Program,
    drift: Program,
    diffusion: Program,
}

/// A value for every input: X and Z of the agent and of another, and a seed for the rest.
struct Point {
    x: [DVector<f64>; 2],
    z: [DMatrix<f64>; 2],
    t: f64,
    seed: u64,
}

impl Point {
    fn read(&self, input: Input) -> f64 {
        let size = self.x[0].len();
        let (kind, index) = match input {
            Input::Time => return self.t,
            Input::X(i) => return self.x[0][i],
            Input::OtherX(i) => return self.x[1][i],
            Input::Z(i) => return self.z[0][(i / size, i % size)],
            Input::OtherZ(i) => return self.z[1][(i / size, i % size)],
            Input::Y(i) => (0, i),
            Input::OtherY(i) => (1, i),
            Input::Moment(i) => (2, i),
            Input::Sum(i) => (3, i),
            Input::OtherSum(i) => (4, i),
            Input::Field(i) => (5, i),
            _ => (6, 0),
        };
        ChaCha8Rng::seed_from_u64(self.seed ^ (8 * index as u64 + kind)).random_range(0.2..1.0)
    }

    fn run(&self, program: &Program) -> DVector<f64> {
        DVector::from_vec(program.run(|input| self.read(input)))
    }
}

impl Equations {
    fn of(model: &Model) -> Self {
        let of_laws = model
            .laws()
            .map(|law| [law.bodies(), law.field_values()].concat());
        let scalars: Vec<Id> = [&model.terminal[..], &model.driver, &of_laws.concat()].concat();
        let [scalars, drift, diffusion] =
            [&scalars, &model.drift, &model.diffusion].map(|ids| model.graph.compile(ids));
        let start = DVector::from_vec(model.graph.compile(&model.initial).run(|_| 0.0));
        Self {
            start,
            y_size: model.y_size(),
            horizon: model.horizon,
            scalars,
            drift,
            diffusion,
        }
    }

    fn point(&self, reach: f64, rng: &mut ChaCha8Rng) -> Point {
        let size = self.start.len();
        let mut draw =
            |rows: usize| DMatrix::from_fn(rows, size, |_, _| reach * rng.random_range(-1.0..1.0));
        Point {
            x: [(); 2].map(|()| &self.start + draw(1).row(0).transpose()),
            z: [(); 2].map(|()| draw(self.y_size)),
            t: self.horizon * rng.random_range(0.2..0.8),
            seed: rng.random(),
        }
    }

    /// An orthonormal basis of the directions that the equations single out: those of their linear sums over
    /// X, the start, and the drift there.
    fn axes(&self, model: &Model) -> Vec<DVector<f64>> {
        let (mut graph, at_start) = (
            model.graph.clone(),
            self.point(0.0, &mut ChaCha8Rng::seed_from_u64(0)),
        );
        let x: Vec<Input> = (0..model.x_size()).map(Input::X).collect();
        let mut directions = Vec::new();
        for summary in summaries::of(model) {
            if graph.degree(&[summary], |input| matches!(input, Input::X(_))) == Some(1) {
                let gradient = graph.gradient(summary, &x);
                directions.push(at_start.run(&graph.compile(&gradient)));
            }
        }
        let mut axes = Vec::new();
        for direction in directions
            .into_iter()
            .chain([self.start.clone(), at_start.run(&self.drift)])
        {
            let rest = across(&axes, direction.clone());
            if rest.norm() > ROUNDING * direction.norm() {
                axes.push(rest.normalize());
            }
        }
        axes
    }

    /// Whether a random reflection that keeps the axes leaves the equations as they are, at a random point.
    /// Such reflections make up every rotation about the axes.
    fn survive_a_reflection(
        &self,
        axes: &[DVector<f64>],
        reach: f64,
        rng: &mut ChaCha8Rng,
    ) -> bool {
        let (size, here) = (self.start.len(), self.point(reach, rng));
        let normal = across(
            axes,
            DVector::from_fn(size, |_, _| rng.random_range(-1.0..1.0)),
        )
        .normalize();
        let reflected_rows =
            |rows: &DMatrix<f64>| rows - 2.0 * (rows * &normal) * normal.transpose();
        let reflected = |x: &DVector<f64>| x - 2.0 * normal.dot(x) * &normal;
        let there = Point {
            x: here.x.each_ref().map(reflected),
            z: here.z.each_ref().map(reflected_rows),
            ..here
        };
        let diffusion =
            |at: &Point| DMatrix::from_row_slice(size, size, at.run(&self.diffusion).as_slice());
        let turned = reflected_rows(&reflected_rows(&diffusion(&here)).transpose()).transpose();
        let drift = here.run(&self.drift);
        let scalars = here.run(&self.scalars);
        // A value that is not finite agrees with nothing.
        scalars
            .iter()
            .zip(&there.run(&self.scalars))
            .all(|(a, b)| (a - b).abs() <= ROUNDING * a.abs())
            && (reflected(&drift) - there.run(&self.drift)).norm() <= ROUNDING * drift.norm()
            && (&turned - diffusion(&there)).norm() <= ROUNDING * turned.norm()
    }
}

fn across(axes: &[DVector<f64>], direction: DVector<f64>) -> DVector<f64> {
    axes.iter()
        .fold(direction, |rest, axis| &rest - axis.dot(&rest) * axis)
}
