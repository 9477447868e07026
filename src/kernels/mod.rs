//! One small type per shader, under the same name, and the layouts that the shaders share.
//!
//! [`Averages`] and [`Direct`] put several of them together to evaluate a problem's `E(...)` terms.

mod adam;
mod adjoint;
mod ansatz;
mod averages;
mod blend;
mod bridge;
mod cloud;
mod code;
mod direct;
mod extrapolate;
mod fit;
mod gradient;
mod layout;
mod map;
mod moments;
mod network;
mod pairs;
mod predict;
mod random;
mod rollout;
mod scenario;
mod shocks;
mod start;
mod subgroup;
mod tape;
mod targets;
mod terminal;
mod timeline;

pub(crate) use adam::{Adam, Weights};
pub(crate) use adjoint::Adjoint;
pub(crate) use ansatz::{Ansatz, Course};
pub(crate) use averages::Averages;
pub(crate) use blend::Blend;
pub(crate) use bridge::Bridge;
pub(crate) use cloud::{Block, Cloud, Slicing, Wave, observe_cloud};
pub(crate) use direct::{Direct, Sample};
pub(crate) use extrapolate::Extrapolate;
pub(crate) use fit::Fit;
pub(crate) use gradient::{Gradient, Product, Summation};
pub(crate) use layout::{Design, Rows, Slots, quads};
pub(crate) use map::{Map, Place};
pub(crate) use moments::{MeanVariance, Moments, Totals, Weighting};
pub(crate) use network::{Net, Shape};
pub(crate) use pairs::{Pairs, Sources};
pub(crate) use predict::Predict;
pub(crate) use random::{Grid, Integrals, Noise, Random, Stream};
pub(crate) use rollout::{Pass, Rollout};
pub(crate) use scenario::{Between, Scenarios};
pub(crate) use shocks::{Deal, Shocks};
pub(crate) use start::{Origin, Start};
pub(crate) use tape::{Keep, Tape};
pub(crate) use targets::{Loss, Targets};
pub(crate) use terminal::{Goal, Terminal};
pub(crate) use timeline::Timeline;
