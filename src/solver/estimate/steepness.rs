//! How strongly the equations depend on Z, judged on points drawn from a population's marginals.

use nalgebra::DVector;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::{Id, Input};
use crate::kernels::{MeanVariance, Slots};
use crate::problem::Model;
use crate::solver::approx::ansatz;
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::scales::ZLimits;
use crate::solver::tuning::estimate::{MOST_NOISY_TILT, NUDGE, STEEPNESS_POINTS};

/// A driver's dependence on Z is a change of measure, with the tilt θ as its drift.
#[derive(Debug, Clone, Default)]
pub(crate) struct Steepness {
    /// The mean of ∫|θ|² dt. The change of measure's density has a mean square of about e to this.
    pub energy: f64,
    /// The Hamiltonian's second derivative in Z, along Z itself, and per Brownian motion: how far an
    /// error in Z throws the paths.
    pub curvature: f64,
    pub curvatures: Vec<f64>,
}

impl Steepness {
    /// The largest scales of Z that keep the noise of training from throwing paths far.
    pub fn limits(&self, horizon: f64) -> ZLimits {
        let limit = |curvature: f64| MOST_NOISY_TILT / curvature;
        ZLimits {
            entries: self
                .curvatures
                .iter()
                .map(|&it| limit(it) / horizon.sqrt())
                .collect(),
            integral: limit(self.curvature),
        }
    }
}

/// A point whose every component lies one standard deviation from its mean at some time.
pub(super) struct Typical {
    /// X, then t.
    x: Vec<f64>,
    y: Vec<f64>,
    pub z: Vec<f64>,
    moments: Vec<f64>,
}

impl Typical {
    /// Some over the horizon. Z's spread is wider by `missing`.
    pub fn points(
        model: &Model,
        marginals: &[Marginal],
        moments: &[f32],
        missing: f64,
    ) -> Vec<Self> {
        let (mut rng, slots) = (ChaCha8Rng::seed_from_u64(0), Slots::of(&model.law.moments));
        let point = |point: usize| {
            let node = point * (marginals.len() - 1) / STEEPNESS_POINTS;
            let mut draw = |of: &MeanVariance, more: f64| {
                of.mean + of.std().hypot(more) * if rng.random() { 1.0 } else { -1.0 }
            };
            let at = &marginals[node];
            Self {
                x: at.point.iter().map(|x| draw(x, 0.0)).collect(),
                y: at.y.iter().map(|y| draw(y, 0.0)).collect(),
                z: (0..model.z_size())
                    .map(|i| draw(&at.z.get(i).copied().unwrap_or_default(), missing))
                    .collect(),
                moments: slots
                    .columns
                    .iter()
                    .map(|column| moments[8 * node * slots.quads + column].into())
                    .collect(),
            }
        };
        (0..STEEPNESS_POINTS).map(point).collect()
    }

    pub fn input(&self, input: Input) -> f64 {
        match input {
            Input::Time => self.x[self.x.len() - 1],
            Input::X(i) => self.x[i],
            Input::Y(i) => self.y[i],
            Input::Z(i) => self.z[i],
            Input::Moment(k) => self.moments[k],
            _ => 0.0,
        }
    }
}

/// `moments` has a row per half step. `unexplained` is the variance of Y's terminal residual, which
/// stands for a part of Z that is not yet learned.
pub(crate) fn measure(
    model: &Model,
    marginals: &[Marginal],
    moments: &[f32],
    unexplained: f64,
) -> Steepness {
    let (mut graph, noise) = (model.graph.clone(), model.noise);
    let tilt = ansatz::tilt(&mut graph, model);
    let mut found = Steepness {
        curvatures: vec![0.0; noise],
        ..Steepness::default()
    };
    if tilt.is_empty() {
        return found;
    }
    let steered = ansatz::drift_in_noise(&mut graph, model);
    let whole: Vec<Id> = tilt
        .iter()
        .zip(steered)
        .map(|(&tilt, steered)| graph.add(tilt, steered))
        .collect();
    let program = graph.compile(&[tilt, whole].concat());
    let missing = (unexplained / (model.horizon * model.z_size() as f64)).sqrt();
    let (mut count, mut along) = (0.0, 1e-300);
    for point in Typical::points(model, marginals, moments, missing) {
        let z = DVector::from_column_slice(&point.z);
        let tilt_at = |z: &DVector<f64>| {
            DVector::from_vec(program.run(|input| {
                if let Input::Z(i) = input {
                    z[i]
                } else {
                    point.input(input)
                }
            }))
        };
        let here = tilt_at(&z);
        let gain = (tilt_at(&(&z * (1.0 + NUDGE))) - &here).remove_rows(0, noise) / NUDGE;
        if !(here.norm() + gain.norm()).is_finite() {
            continue;
        }
        count += 1.0;
        found.energy += here.rows(0, noise).norm_squared() * model.horizon;
        found.curvature += gain.norm() * z.norm();
        along += z.norm_squared();
        for (j, curvature) in found.curvatures.iter_mut().enumerate() {
            *curvature += gain[j].abs() / z[j].abs().max(1e-300);
        }
    }
    found.energy /= f64::max(count, 1.0);
    found.curvature /= along;
    found
        .curvatures
        .iter_mut()
        .for_each(|sum| *sum /= f64::max(count, 1.0));
    found
}
