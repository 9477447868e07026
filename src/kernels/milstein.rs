//! Milstein's term in a shot of a scalar Y: a control variate that the network for Z learns beside it.
//!
//! An Euler step leaves ½ Γ (ΔW ΔWᵀ - Δt) in the residual, where Γ is Z's own volatility. Its mean is 0, yet
//! it is most of the residual's noise. Γ is taken as one factor along Z and one in every direction, which
//! is exact for a function of one linear sum or of one distance.

use crate::expr::{Graph, Id};

/// Keeps Z's direction defined where Z is 0.
const LEAST_SQUARE: f64 = 1e-30;

/// The number of Γ's factors under this many Brownian motions.
pub(crate) fn factors(noise: usize) -> usize {
    noise.min(2)
}

/// What each factor multiplies in a step of length `dt`. Each has the mean 0, and a spread near `dt`.
pub(super) fn terms(graph: &mut Graph, z: &[Id], increments: &[Id], dt: Id) -> Vec<Id> {
    let size = increments.len() as f64;
    let (square, expected) = (graph.dot(increments, increments), graph.scale(size, dt));
    let excess = graph.sub(square, expected);
    let even = graph.scale(size.sqrt().recip(), excess);

    let (along, length) = (graph.dot(z, increments), graph.dot(z, z));
    let (square, expected) = (graph.mul(along, along), graph.mul(length, dt));
    let (excess, least) = (graph.sub(square, expected), graph.constant(LEAST_SQUARE));
    let length = graph.add(length, least);
    [even, graph.div(excess, length)][..factors(increments.len())].to_vec()
}
