//! Counter-based random numbers (`shaders/random.wgsl`).

use std::ops::Range;

use super::strata::Strata;
use super::{Rows, quads};
use crate::Result;
use crate::gpu::{Arg, Array, Gpu, Kernel, Limits, Queue, args};
use crate::problem::Draws;

/// Arithmetic per quad of normals, integer work included.
pub(super) const QUAD_FLOPS: usize = 300;

/// The generator's key, and a place in its sequence. Different keys give independent numbers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Stream {
    pub seed: u64,
    /// Below 2^31: the top bit tells the initial law from the increments.
    pub purpose: u32,
    pub stage: usize,
    /// The first path or start to draw for. It is even, since an antithetic pair shares their numbers.
    pub first: usize,
}

impl Stream {
    /// The same stream from another path on.
    pub fn at(self, first: usize) -> Self {
        Self { first, ..self }
    }

    pub(super) fn args(self, pairs: usize) -> [(&'static str, Arg<'static>); 6] {
        args![
            seed_low = self.seed as u32,
            seed_high = (self.seed >> 32) as u32,
            purpose = self.purpose,
            stage = self.stage,
            // Past 2^33 paths in one stage the counter wraps, and noise repeats.
            first_pair = (self.first / 2) as u32,
            pairs = pairs,
        ]
    }
}

/// The time step that increments are drawn for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Grid {
    pub dt: f64,
    /// Draws summed into each of the finest increments. With 2, paths follow the same Brownian
    /// motion as on a grid of twice the steps.
    pub grains: usize,
}

/// Brownian increments and initial draws for a run of paths.
pub(crate) struct Noise {
    pub increments: Array,
    pub draws: Array,
    /// The antithetic pairs that there is room for.
    pub pairs: usize,
}

/// The first two modes of a population's Brownian motions: where each ends, and how it bends on the way. They
/// hold nearly all that sets its paths apart. They are stratified, and the increments are then drawn to agree with them.
pub(crate) struct Modes {
    values: Array,
    pairs: usize,
    /// The steps of the horizon.
    steps: usize,
}

pub(crate) struct Random {
    kernel: Kernel,
    bridged: Kernel,
    pub strata: Strata,
    levels: usize,
    noise_quads: usize,
    pub normal_quads: usize,
    pub draw_quads: usize,
    has_scenarios: bool,
}

/// The quads of normals and of uniforms in a row of draws. A last quad picks the data row.
pub(super) fn draw_quads(draws: &Draws) -> (usize, usize) {
    let picker = usize::from(draws.data_columns > 0);
    (quads(draws.normals), quads(draws.uniforms) + picker)
}

impl Random {
    pub fn new(gpu: &Gpu, rows: &Rows, levels: usize, draws: &Draws) -> Result<Self> {
        let (normal_quads, uniform_quads) = draw_quads(draws);
        Ok(Self {
            kernel: gpu.kernel("random", "random", serde_json::json!({ "bridged": false }))?,
            bridged: gpu.kernel("random", "random", serde_json::json!({ "bridged": true }))?,
            strata: Strata::new(gpu, rows, draws)?,
            levels,
            noise_quads: rows.noise,
            has_scenarios: rows.end_common > rows.first_common,
            normal_quads,
            draw_quads: normal_quads + uniform_quads,
        })
    }

    /// The most quads that one path takes in either array of a [`Noise`] over `steps` steps.
    pub fn quads_per_path(&self, steps: usize) -> usize {
        let increments = steps * (2 * self.levels - 1) * self.noise_quads;
        increments
            .max(self.draw_quads)
            .max(2 * self.noise_quads)
            .div_ceil(2)
    }

    /// The most steps that [`Random::draw_steps`] may take at once: a thread loops over each one's grains.
    pub fn most_steps(limits: &Limits) -> usize {
        limits.loops / 8
    }

    /// Room for `paths` paths over `steps` time steps.
    pub fn noise(&self, gpu: &Gpu, paths: usize, steps: usize) -> Result<Noise> {
        let pairs = paths.div_ceil(2);
        let substeps = steps * (2 * self.levels - 1);
        Ok(Noise {
            increments: Array::new(gpu, "increments", substeps * pairs * self.noise_quads)?,
            draws: Array::new(gpu, "initial draws", pairs * self.draw_quads)?,
            pairs,
        })
    }

    /// Draws the inputs of the initial law. A scenario has few paths, so its starts are stratified.
    pub fn draw_starts(&self, queue: &mut Queue, noise: &Noise, stream: Stream) -> Result<()> {
        match self.has_scenarios {
            true => self
                .strata
                .draw_starts(queue, stream, noise.pairs, &noise.draws),
            false => self.draw_independent_starts(queue, noise, stream),
        }
    }

    /// The same, each on its own.
    pub fn draw_independent_starts(
        &self,
        queue: &mut Queue,
        noise: &Noise,
        stream: Stream,
    ) -> Result<()> {
        let stream = Stream {
            purpose: stream.purpose | 1 << 31,
            ..stream
        };
        let shape = args![
            first_step = 0_usize,
            quads = self.draw_quads,
            normal_quads = self.normal_quads,
            levels = 1_usize,
            grains = 1_usize,
            scale = 1.0,
            values = &noise.draws,
        ];
        let threads = noise.pairs * self.draw_quads;
        let args = [&shape[..], &stream.args(noise.pairs)].concat();
        queue.run(&self.kernel, threads, (threads * QUAD_FLOPS) as f64, &args)
    }

    /// Room for the modes of the paths of a [`Noise`], over a horizon of `steps` steps.
    pub fn modes(&self, gpu: &Gpu, noise: &Noise, steps: usize) -> Result<Modes> {
        Ok(Modes {
            values: Array::new(gpu, "modes", 2 * noise.pairs * self.noise_quads)?,
            pairs: noise.pairs,
            steps,
        })
    }

    /// Draws a population's modes, and the inputs of its initial law, all stratified.
    pub fn stratify(
        &self,
        queue: &mut Queue,
        noise: &Noise,
        modes: &Modes,
        stream: Stream,
    ) -> Result<()> {
        let pairs = modes.pairs;
        self.strata
            .draw_starts(queue, stream, pairs, &noise.draws)?;
        self.strata.draw_modes(queue, stream, pairs, &modes.values)
    }

    /// Draws the Brownian increments over `steps`.
    pub fn draw_increments(
        &self,
        queue: &mut Queue,
        noise: &Noise,
        stream: Stream,
        steps: Range<usize>,
        grid: Grid,
    ) -> Result<()> {
        self.draw(queue, (noise, None), stream, steps, grid)
    }

    /// Draws the increments of some steps under their modes. The steps must come in order from 0.
    pub fn draw_steps(
        &self,
        queue: &mut Queue,
        (noise, modes): (&Noise, &Modes),
        stream: Stream,
        steps: Range<usize>,
        grid: Grid,
    ) -> Result<()> {
        self.draw(queue, (noise, Some(modes)), stream, steps, grid)
    }

    fn draw(
        &self,
        queue: &mut Queue,
        (noise, modes): (&Noise, Option<&Modes>),
        stream: Stream,
        steps: Range<usize>,
        grid: Grid,
    ) -> Result<()> {
        let draws = self.levels * grid.grains;
        let threads = steps.len() * noise.pairs * self.noise_quads;
        let shape = args![
            first_step = steps.start,
            drawn = steps.len(),
            quads = self.noise_quads,
            normal_quads = self.noise_quads,
            levels = self.levels,
            grains = grid.grains,
            scale = (grid.dt / draws as f64).sqrt(),
            values = (&noise.increments, 0..threads * (2 * self.levels - 1)),
            steps = modes.map_or(0, |modes| modes.steps),
            modes = modes.map(|modes| &modes.values),
        ];
        let args = [&shape[..], &stream.args(noise.pairs)].concat();
        let flops = (threads * draws * QUAD_FLOPS) as f64;
        match modes {
            Some(_) if threads > 0 => queue.run(&self.bridged, threads / steps.len(), flops, &args),
            _ => queue.run(&self.kernel, threads, flops, &args),
        }
    }
}
