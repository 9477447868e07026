//! Randomised quasi-Monte Carlo draws for a population (`shaders/strata.wgsl`).

use std::ops::Range;

use super::random::{QUAD_FLOPS, draw_quads};
use super::{Rows, Stream};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::Draws;

/// The columns are the initial law's draws, then each Brownian motion's first mode, then its second.
pub(crate) struct Strata {
    kernel: Kernel,
    directions: Array,
    /// Each column's dimension of the Sobol sequence. One with none is stratified on its own.
    pub dimensions: Vec<Option<u32>>,
    normal_quads: usize,
    draw_quads: usize,
}

impl Strata {
    /// The bits of a place in the sequence.
    pub const BITS: usize = 16;
    /// Among a few hundred points, later dimensions are no more even together than shuffled ones.
    const DIMENSIONS: u32 = 32;

    pub fn new(gpu: &Gpu, rows: &Rows, draws: &Draws) -> Result<Self> {
        let (normal_quads, uniform_quads) = draw_quads(draws);
        let draw_quads = normal_quads + uniform_quads;
        let run = |first_quad: usize, count: usize| 4 * first_quad..4 * first_quad + count;
        let used = run(0, draws.normals)
            .chain(run(normal_quads, draws.uniforms))
            .chain(run(draw_quads, rows.first_common))
            .chain(run(draw_quads + rows.noise, rows.first_common));
        let mut dimensions = vec![None; 4 * (draw_quads + 2 * rows.noise)];
        for (column, dimension) in used.zip(0..Self::DIMENSIONS) {
            dimensions[column] = Some(dimension);
        }

        let entry = |bit: usize, dimension: &Option<u32>| match bit {
            Self::BITS => u32::from(dimension.is_none()),
            _ => sobol_burley::parts::sobol_rev(1 << (31 - bit), dimension.unwrap_or(0)),
        };
        let directions: Vec<u32> = dimensions
            .chunks(4)
            .flat_map(|quad| {
                (0..=Self::BITS).flat_map(move |bit| quad.iter().map(move |it| entry(bit, it)))
            })
            .collect();
        Ok(Self {
            kernel: gpu.kernel(
                "strata",
                "strata",
                serde_json::json!({ "bits": Self::BITS }),
            )?,
            directions: Array::with(gpu, "direction numbers", &directions)?,
            dimensions,
            normal_quads,
            draw_quads,
        })
    }

    /// Draws the inputs of the initial law for so many antithetic `pairs`.
    pub fn draw_starts(
        &self,
        queue: &mut Queue,
        stream: Stream,
        pairs: usize,
        values: &Array,
    ) -> Result<()> {
        self.draw(
            queue,
            (stream, pairs),
            (0..self.draw_quads, self.normal_quads),
            values,
        )
    }

    /// The same for the modes.
    pub fn draw_modes(
        &self,
        queue: &mut Queue,
        stream: Stream,
        pairs: usize,
        values: &Array,
    ) -> Result<()> {
        let quads = self.draw_quads..self.dimensions.len() / 4;
        self.draw(queue, (stream, pairs), (quads.clone(), quads.len()), values)
    }

    fn draw(
        &self,
        queue: &mut Queue,
        (stream, pairs): (Stream, usize),
        (quads, normal_quads): (Range<usize>, usize),
        values: &Array,
    ) -> Result<()> {
        let own = args![
            first_quad = quads.start,
            quads = quads.len(),
            normal_quads = normal_quads,
            directions = &self.directions,
            values = values,
        ];
        let (threads, args) = (pairs * quads.len(), [&own[..], &stream.args(0)].concat());
        queue.run(
            &self.kernel,
            threads,
            (2 * threads * QUAD_FLOPS) as f64,
            &args,
        )
    }
}
