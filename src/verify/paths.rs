//! The twin of `start.wgsl`, `rollout.wgsl` and `terminal.wgsl`: one copy of one path at a time.

use super::Particles;
use super::mlp::Mlp;
use crate::expr::{Id, Input, Program};
use crate::kernels::Timeline;
use crate::problem::{Law, Model};

/// One part of the horizon.
#[derive(Clone)]
pub(super) struct Segment {
    pub start: Mlp,
    pub z: Option<Mlp>,
}

/// What paths know of one law.
pub(super) struct Surroundings {
    /// Per half step, each moment.
    pub moments: Vec<Vec<f64>>,
    pub terms: Terms,
}

pub(super) enum Terms {
    None,
    Learned(Mlp),
    /// A network that reads the invariants about these axes.
    Reduced(Mlp, Vec<Vec<f64>>),
    Direct(Sums),
}

/// Pair terms summed over one sample per node.
pub(super) struct Sums {
    samples: Vec<Particles>,
    levels: usize,
    count: usize,
    bodies: Program,
    fields: Program,
}

impl Sums {
    pub fn new(model: &Model, law: &Law, samples: Vec<Particles>, levels: usize) -> Self {
        let bodies: Vec<Id> = law.sums.iter().map(|sum| sum.body).collect();
        Self {
            samples,
            levels,
            count: bodies.len(),
            bodies: model.graph.compile(&bodies),
            fields: model.graph.compile(&law.field_values()),
        }
    }

    /// Between two nodes, the population is the even mixture of theirs.
    fn at(&self, half_step: usize, own: impl Fn(Input) -> f64) -> Vec<f64> {
        let samples = &self.samples[half_step / 2..=half_step.div_ceil(2)];
        let mut sums = vec![0.0; self.count];
        for sample in samples {
            for row in 0..sample.len() {
                let terms = self.bodies.run(|input| match input {
                    Input::OtherX(_) | Input::OtherY(_) | Input::OtherZ(_) => {
                        sample.get(row, input)
                    }
                    _ => own(input),
                });
                let weight = sample.weight(row, self.levels) / samples.len() as f64;
                let pairs = sums.iter_mut().zip(terms);
                pairs.for_each(|(sum, term)| *sum += weight * term);
            }
        }
        self.fields.run(|input| match input {
            Input::Sum(k) => sums[k],
            _ => own(input),
        })
    }
}

/// All that the coefficients may read.
#[derive(Clone, Default)]
pub(super) struct Point {
    /// X, then t.
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    pub z: Vec<f64>,
    pub fields: Vec<f64>,
    moments: Vec<f64>,
}

impl Point {
    pub fn read(&self, input: Input) -> f64 {
        match input {
            Input::Time => self.x[self.x.len() - 1],
            Input::X(i) => self.x[i],
            Input::Y(i) => self.y[i],
            Input::Z(i) => self.z[i],
            Input::Field(i) => self.fields[i],
            Input::Moment(i) => self.moments[i],
            other => unreachable!("a checked problem's coefficients do not read {other:?}"),
        }
    }

    /// What reduced networks read, and the directions that make up a row of Z.
    fn invariants(&self, axes: &[Vec<f64>]) -> (Vec<f64>, Vec<Vec<f64>>) {
        let (x, t) = self.x.split_at(self.x.len() - 1);
        let along: Vec<f64> = axes
            .iter()
            .map(|axis| axis.iter().zip(x).map(|(a, x)| a * x).sum())
            .collect();
        let across = |j: usize| {
            x[j] - axes
                .iter()
                .zip(&along)
                .map(|(axis, along)| axis[j] * along)
                .sum::<f64>()
        };
        let across: Vec<f64> = (0..x.len()).map(across).collect();
        let square = across.iter().map(|it| it * it).sum();
        (
            [&along[..], &[square], t].concat(),
            [axes, &[across]].concat(),
        )
    }

    /// Z, and any factors of Γ.
    fn z_under(&self, network: &Mlp, gap: f64, axes: Option<&[Vec<f64>]>) -> (Vec<f64>, Vec<f64>) {
        let (point, directions) =
            axes.map_or((self.x.clone(), Vec::new()), |axes| self.invariants(axes));
        let mut outputs = network.at(&point, gap);
        let gamma = outputs.split_off(outputs.len() - network.shape.gamma);
        if axes.is_none() {
            return (outputs, gamma);
        }
        let mut z = Vec::new();
        for factors in outputs.chunks(directions.len()) {
            z.extend((0..self.x.len() - 1).map(|j| {
                factors
                    .iter()
                    .zip(&directions)
                    .map(|(factor, it)| factor * it[j])
                    .sum::<f64>()
            }));
        }
        (z, gamma)
    }

    pub fn look_around(&mut self, law: &Surroundings, half_step: usize) {
        self.moments.clone_from(&law.moments[half_step]);
        self.fields = match &law.terms {
            Terms::None => Vec::new(),
            Terms::Learned(network) => network.at(&self.x, 0.0),
            Terms::Reduced(network, axes) => network.at(&self.invariants(axes).0, 0.0),
            Terms::Direct(sums) => sums.at(half_step, |input| self.read(input)),
        };
    }
}

/// Milstein's term under the factors `gamma`: one for every direction, and one along `z`.
fn milstein(gamma: &[f64], z: &[f64], dw: &[f64], dt: f64) -> f64 {
    let dot = |a: &[f64], b: &[f64]| -> f64 { a.iter().zip(b).map(|(a, b)| a * b).sum() };
    let size = dw.len() as f64;
    let even = (dot(dw, dw) - size * dt) / size.sqrt();
    dot(gamma, &[even, dot(z, dw).powi(2) / dot(z, z) - dt])
}

/// What drives one copy of a path through one segment.
pub(super) struct Leg {
    /// X at its start, then t.
    pub x: Vec<f64>,
    /// One Brownian increment per Euler step.
    pub increments: Vec<Vec<f64>>,
    /// 0 for a fine copy and 1 for a coarse one: its share of the networks' second heads.
    pub gap: f64,
}

/// How a [`Leg`] went.
pub(super) struct Course {
    pub first: Point,
    pub last: Point,
    pub residual: Vec<f64>,
    /// See [`crate::kernels::Design::weighted`].
    pub ratios: [f64; 2],
    /// Its integral of Z dW or, under a tilt, the logarithm of its density.
    pub spare: f64,
}

pub(super) struct Twin {
    pub segments: Vec<Segment>,
    /// The step of an even grid.
    pub dt: f64,
    pub timeline: Timeline,
    /// Time steps in one segment.
    pub steps: usize,
    pub laws: [Surroundings; 2],
    /// Those of the invariants, if Z is made of them.
    pub axes: Option<Vec<Vec<f64>>>,
    /// See [`crate::kernels::Pass::tilt`].
    pub tilt: f64,
    /// See [`crate::kernels::Pass::growth`]. None if Y steers X, so that ratios hold no discount.
    pub growth: Option<f64>,
    z_size: usize,
    /// See [`Model::hessian`].
    hessian: Option<Vec<usize>>,
    /// Drift, diffusion, driver and terminal condition.
    coefficients: [Program; 4],
}

impl Twin {
    pub fn new(
        model: &Model,
        timeline: Timeline,
        steps: usize,
        segments: Vec<Segment>,
        laws: [Surroundings; 2],
    ) -> Self {
        let roots = [
            &model.drift,
            &model.diffusion,
            &model.driver,
            &model.terminal,
        ];
        Self {
            dt: model.horizon / steps as f64,
            timeline,
            hessian: model.hessian().map(<[usize]>::to_vec),
            steps: steps / segments.len(),
            segments,
            laws,
            axes: None,
            tilt: 0.0,
            growth: (!model.is_coupled()).then_some(0.3),
            z_size: model.z_size(),
            coefficients: roots.map(|roots| model.graph.compile(roots)),
        }
    }

    pub fn time(&self, half_step: usize) -> f64 {
        let even = half_step as f64 * self.dt / 2.0;
        self.timeline.path_time(even / self.timeline.horizon)
    }

    /// The length of some half steps, and their Brownian increment if that of even ones is `dw`.
    pub fn stretched(&self, first: usize, count: usize, dw: &[f64]) -> (f64, Vec<f64>) {
        let dt = self.time(first + count) - self.time(first);
        let scale = (2.0 * dt / (count as f64 * self.dt)).sqrt();
        (dt, dw.iter().map(|dw| scale * dw).collect())
    }

    /// What a row of `at.z` multiplies: the increment of W, or for a Hessian the noise in X.
    pub fn shocks(&self, at: &Point, dw: &[f64]) -> Vec<f64> {
        let Some(states) = &self.hessian else {
            return dw.to_vec();
        };
        let diffusion = self.coefficients[1].run(|input| at.read(input));
        let shock = |j: usize| {
            let row = states
                .get(j)
                .map_or(&[][..], |state| &diffusion[state * dw.len()..]);
            row.iter().zip(dw).map(|(entry, dw)| entry * dw).sum()
        };
        (0..dw.len()).map(shock).collect()
    }

    /// One Euler step of X, t and Y.
    pub fn step(&self, at: &Point, dt: f64, dw: &[f64]) -> Point {
        let [drift, diffusion, driver] =
            [0, 1, 2].map(|index| self.coefficients[index].run(|input| at.read(input)));
        let noise_part = |matrix: &[f64], row: usize, dw: &[f64]| -> f64 {
            let entries = matrix[row * dw.len()..].iter().zip(dw);
            entries.map(|(entry, dw)| entry * dw).sum()
        };
        let mut next = at.clone();
        for (i, drift) in drift.iter().enumerate() {
            next.x[i] += drift * dt + noise_part(&diffusion, i, dw);
        }
        next.x[drift.len()] += dt;
        for (i, driver) in driver.iter().enumerate() {
            next.y[i] += -driver * dt + noise_part(&at.z, i, &self.shocks(at, dw));
        }
        next
    }

    /// The first driver's derivative in its row of Z, along `dw`, and in its Y, along `dy`.
    fn driver_slope(&self, at: &Point, dw: &[f64], dy: f64) -> f64 {
        const STEP: f64 = 1e-6;
        let [up, down] = [STEP, -STEP].map(|step| {
            let mut moved = at.clone();
            moved.y[0] += step * dy;
            moved
                .z
                .iter_mut()
                .zip(dw)
                .for_each(|(z, dw)| *z += step * dw);
            self.coefficients[2].run(|input| moved.read(input))[0]
        });
        (up - down) / (2.0 * STEP)
    }

    /// Gives `dw` its drift, and returns the logarithm of its normal density without that drift, over that with it.
    fn tilt_noise(&self, at: &Point, dt: f64, dw: &mut [f64]) -> f64 {
        let (size, mut log_density) = (dw.len(), 0.0);
        for (j, dw) in dw.iter_mut().enumerate() {
            let unit: Vec<f64> = (0..size).map(|i| f64::from(i == j)).collect();
            let tilted = *dw + self.tilt * self.driver_slope(at, &unit, 0.0) * dt;
            log_density += (*dw * *dw - tilted * tilted) / (2.0 * dt);
            *dw = tilted;
        }
        log_density
    }

    pub fn terminal(&self, at: &mut Point) -> Vec<f64> {
        at.look_around(&self.laws[1], 0);
        self.coefficients[3].run(|input| at.read(input))
    }

    /// Follows a leg through the `index`-th segment, under the given networks.
    pub fn follow(&self, index: usize, networks: &Segment, leg: &Leg) -> Course {
        let half_steps = 2 * self.steps / leg.increments.len();
        let mut at = Point {
            x: leg.x.clone(),
            y: networks.start.at(&leg.x, leg.gap),
            z: vec![0.0; self.z_size],
            ..Point::default()
        };
        let (mut first, mut spare) = (None, 0.0);
        // Per step, the share of the horizon before it, and its factor of the likelihood ratio.
        let mut factors = Vec::new();
        for (step, dw) in leg.increments.iter().enumerate() {
            let half_step = 2 * index * self.steps + step * half_steps;
            let (dt, mut dw) = self.stretched(half_step, half_steps, dw);
            at.look_around(&self.laws[0], half_step);
            let (mut gamma, mut direction) = (Vec::new(), Vec::new());
            if let Some((z, own)) = networks.z.as_ref().zip(self.segments[index].z.as_ref()) {
                // No gradient passes through the direction, so it is that of the twin's own network.
                direction = at.z_under(own, leg.gap, self.axes.as_deref()).0;
                (at.z, gamma) = at.z_under(z, leg.gap, self.axes.as_deref());
            }
            first.get_or_insert_with(|| at.clone());
            let log_density = (self.tilt > 0.0).then(|| self.tilt_noise(&at, dt, &mut dw));
            let term = milstein(&gamma, &direction, &dw, dt);
            let integral = at.z.iter().zip(&dw).map(|(z, dw)| z * dw).sum::<f64>();
            spare += log_density.unwrap_or(integral + term);
            let discount =
                |rate: f64| (rate * dt).exp() / (1.0 - self.driver_slope(&at, &[], 1.0) * dt);
            factors.push((
                self.time(half_step) / self.timeline.horizon,
                (1.0 + self.driver_slope(&at, &dw, 0.0)) * self.growth.map_or(1.0, discount),
            ));

            at = self.step(&at, dt, &dw);
            at.y[0] += term;
        }
        let excess_from =
            |step: usize| factors[step..].iter().map(|it| it.1).product::<f64>() - 1.0;
        let span = |step: usize| {
            factors[step].0 - step.checked_sub(1).map_or(0.0, |before| factors[before].0)
        };
        let goal = match self.segments.get(index + 1) {
            Some(next) => next.start.at(&at.x, leg.gap),
            None => self.terminal(&mut at),
        };
        Course {
            first: first.expect("a leg has a step"),
            residual: at.y.iter().zip(goal).map(|(y, goal)| y - goal).collect(),
            last: at,
            ratios: [
                excess_from(0),
                (0..factors.len())
                    .map(|step| span(step) * excess_from(step))
                    .sum(),
            ],
            spare,
        }
    }
}
