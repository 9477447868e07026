//! Jacobi's test: a stationary policy is a minimum only if the costate's slope in X stays finite back to t = 0.

use nalgebra::DMatrix;

use crate::expr::{Graph, Id, Input, Program};
use crate::problem::{Formulation, Model};

/// The spans of the horizon over which the equations' slopes count as constant.
const SPANS: usize = 32;
/// The most steps of one span. A step is a quarter of the time in which the flow can turn.
const MOST_STEPS: usize = 256;
const STEP: f64 = 0.25;
/// With more states the test would cost seconds.
const MOST_STATES: usize = 128;

/// The slopes of a game's equations for X and its costate.
pub struct Linearised {
    /// Those of (drift, -driver) in (X, Y), and of the terminal condition in X, row by row.
    pub flow: Program,
    pub terminal: Program,
    /// Whether they read only t, and whether the drift's do.
    pub is_constant: bool,
    pub has_affine_drift: bool,
    states: usize,
    horizon: f64,
}

impl Linearised {
    /// None where the test does not apply: a convex cost needs none, and it cannot see a kink's curvature, a
    /// boundary, a pair term or what Z does.
    pub fn of(model: &Model) -> Option<Self> {
        let (objective, states, roots) = (
            model.objective.as_ref()?,
            model.x_size(),
            model.coefficients(),
        );
        let is_alone = objective.is_planned
            && model.has_mean_field()
            && !model.diffuses()
            && !model.has_random_start();
        let is_unseen = |it: &Input| matches!(it, Input::Z(_) | Input::Field(_));
        if objective.is_convex
            || objective.formulation != Formulation::Costate
            || is_alone
            || states > MOST_STATES
            || model.boundary.confines_x()
            || model.graph.inputs(&roots).iter().any(is_unseen)
            || model.applies(&roots, |op| op.jumps() || op.kinks())
        {
            return None;
        }
        let (mut graph, inputs) = (
            model.graph.clone(),
            Vec::from_iter((0..states).map(Input::X).chain((0..states).map(Input::Y))),
        );
        let rates = [
            model.drift.clone(),
            model.driver.iter().map(|&it| graph.neg(it)).collect(),
        ]
        .concat();
        let slopes = |graph: &mut Graph, roots: &[Id], inputs: &[Input]| {
            Vec::from_iter(roots.iter().flat_map(|&it| graph.gradient(it, inputs)))
        };
        let (flow, terminal) = (
            slopes(&mut graph, &rates, &inputs),
            slopes(&mut graph, &model.terminal, &inputs[..states]),
        );
        let is_of_time = |roots: &[Id]| graph.inputs(roots).iter().all(|&it| it == Input::Time);
        Some(Self {
            is_constant: is_of_time(&flow) && is_of_time(&terminal),
            has_affine_drift: is_of_time(&flow[..flow.len() / 2]),
            flow: graph.compile(&flow),
            terminal: graph.compile(&terminal),
            states,
            horizon: model.horizon,
        })
    }

    /// The last time at which that slope blows up, given the values of `terminal` and those of `flow` at any time.
    pub fn conjugate_time(
        &self,
        terminal: &[f64],
        mut flow: impl FnMut(f64) -> Vec<f64>,
    ) -> Option<f64> {
        let (size, span) = (self.states, self.horizon / SPANS as f64);
        let mut slope = DMatrix::from_row_slice(size, size, terminal);
        for time in (0..SPANS).rev().map(|k| (k as f64 + 0.5) * span) {
            let rates = DMatrix::from_row_slice(2 * size, 2 * size, &flow(time));
            let block = |i: usize, j: usize| {
                rates
                    .view((i * size, j * size), (size, size))
                    .row_iter()
                    .map(|it| it.lp_norm(1))
                    .fold(0.0, f64::max)
            };
            let turning = block(0, 0).max(block(1, 1)) + (block(0, 1) * block(1, 0)).sqrt();
            let steps = ((span * turning / STEP) as usize)
                .checked_add(1)
                .filter(|&it| it <= MOST_STEPS && rates.sum().is_finite())?;
            let back = (rates * (-span / steps as f64)).exp();
            for _ in 0..steps {
                let moved = back.columns(0, size) + back.columns(size, size) * &slope;
                let x = moved.rows(0, size).clone_owned();
                // Most steps are so near the identity that no eigenvalue is needed.
                let is_near = (&x + x.transpose()).cholesky().is_some();
                if !is_near
                    && x.clone()
                        .try_schur(1e-12, 10_000)?
                        .complex_eigenvalues()
                        .iter()
                        .any(|it| it.re <= 0.0)
                {
                    return Some(time);
                }
                slope = moved.rows(size, size) * x.try_inverse()?;
            }
        }
        None
    }
}

/// Why a quadratic cost has no minimum, if it has none.
pub fn refusal(model: &Model) -> Option<String> {
    let linear = model
        .is_affine()
        .then(|| Linearised::of(model))?
        .filter(|it| it.is_constant)?;
    let time = linear.conjugate_time(&linear.terminal.run(|_| model.horizon), |time| {
        linear.flow.run(|_| time)
    })?;
    Some(format!(
        "the cost has no minimum: from t = {time:.3} or earlier, it falls without bound as the state is driven away; \
         make the control dearer or bound it, or shorten the horizon"
    ))
}
