//! A time step before any boundary acts, and what happens within it.

use crate::expr::{Graph, Id, Input};

/// The least uniform draw: about the error of `erf` in single precision.
pub(super) const LEAST_UNIFORM: f64 = 1e-7;

/// An Euler step from the `Time` and `X` inputs, before any boundary acts.
pub struct FreeStep<'a> {
    pub end: &'a [Id],
    pub dt: Id,
    /// Row-major, with a row per component of X.
    pub diffusion: &'a [Id],
    /// [`Boundary::draws`] further Brownian increments, which decide what happens within the step.
    pub draws: &'a [Id],
}

impl FreeStep<'_> {
    /// The end of an Euler step under the increments `dw`.
    pub fn euler(graph: &mut Graph, drift: &[Id], diffusion: &[Id], dw: &[Id], dt: Id) -> Vec<Id> {
        let moved = |(i, row): (usize, &[Id])| {
            let (x, drift, noise) = (
                graph.input(Input::X(i)),
                graph.mul(drift[i], dt),
                graph.dot(row, dw),
            );
            let change = graph.add(drift, noise);
            graph.add(x, change)
        };
        diffusion.chunks(dw.len()).enumerate().map(moved).collect()
    }
}

/// A uniform draw, from a Brownian increment over `dt`.
pub(super) fn uniform(graph: &mut Graph, increment: Id, dt: Id) -> Id {
    let root = graph.sqrt(dt);
    let score = graph.div(increment, root);
    let uniform = graph.normal_cdf(score);
    graph.at_least(LEAST_UNIFORM, uniform)
}
