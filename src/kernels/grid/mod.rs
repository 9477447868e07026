//! The grid's kernels (`shaders/grid_*.wgsl`), and the nodes and expressions that they are made for.

mod axis;
mod code;
mod equations;
mod exits;
mod mesh;
mod moments;
mod rule;
mod soften;
mod sweeps;

pub(crate) use axis::{Axis, End, Span, Walls, lagrange};
pub(crate) use equations::Equations;
pub(crate) use mesh::{Mesh, Point, Transfer};
pub(crate) use moments::WeightedMoments;
pub(crate) use rule::Rule;
pub(crate) use soften::{Softened, soften, soften_at};
pub(crate) use sweeps::{Guess, Step, Sweeps};
