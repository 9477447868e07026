//! Populations, and the pieces that they run in.

/// How work is cut up.
pub(crate) mod batching {
    use crate::gpu::Tiles;

    /// The most particles in one block, which bounds the scratch space that all blocks share.
    pub const BLOCK: usize = 1 << 16;
    /// The records that a population keeps at once: 16 MiB, so that the usual ones take the horizon in one
    /// dispatch, or what fills a wide device.
    pub fn window_quads(tiles: &Tiles) -> usize {
        (64 * tiles.threads).max(1 << 20)
    }
    /// The most points of an evaluation on the device at once, for the same reason.
    pub const POINTS: usize = 1 << 16;
    /// Rows per pass over all labels: enough to fill a dispatch.
    pub const PASS_ROWS: usize = 4096;
    /// The noise that is drawn ahead, which saves dispatches. On a CPU it stays in cache.
    pub fn noise_quads(tiles: &Tiles) -> usize {
        (16 * tiles.threads).max(1 << 16)
    }
    /// Beyond this many batches, the dispatches saved no longer count.
    pub const MOST_BATCHES_AHEAD: usize = 16;
    /// The most states kept at the start of a segment: about what one stage's batches read.
    pub const BANKED: usize = 8192;
    /// One labelled particle in this many is kept out of the fit: enough to measure its error.
    pub const HELD_OUT: usize = 8;
    /// The share of a step after which ties are broken: particles are then a hundredth of a step's noise apart.
    pub const INSTANT: f64 = 1e-4;
    /// Bytes for the driver, compiled kernels and error estimates, as measured on lavapipe.
    pub const OVERHEAD: u64 = 260 << 20;
}

/// The scenarios of a common noise.
pub(crate) mod scenarios {
    /// The first and the largest size of one in training. Stratified and in antithetic pairs, 32 paths give
    /// a smooth average within about 1%. The largest is `estimate::STARTS`.
    pub const MEMBERS: (usize, usize) = (32, 256);
    /// Stratified, their bias falls with the square of their size, so only beyond this shortfall does it quadruple.
    pub const FAR_TOO_SMALL: f64 = 5.0;
    /// The least scenarios in a batch. With fewer, the common noise drowns out the gradient.
    pub const IN_A_BATCH: usize = 8;
    /// The validation paths have this many, since they give the size of Y.
    pub const VALIDATED: usize = 32;
    /// A population of any size takes scenarios of up to this many times the usual size, if that divides it.
    pub const STRETCH: usize = 8;
}

/// Particle systems, and finite populations under a policy.
pub(crate) mod swarm {
    /// The first grid, and the most times that are reported.
    pub const FIRST_STEPS: usize = 16;
    pub const REPORTED_STEPS: usize = 64;
    /// Finer than this, the rounding of t shows.
    pub const MOST_STEPS: usize = 1 << 14;
    /// The size of a replica. One with pair sums costs its square, and all of them stay a few per cent
    /// of a large population's work.
    pub const REPLICA: usize = 8192;
    pub const REPLICA_WITH_SUMS: usize = 1024;
    /// The population is at least this many replicas, so that the gap between them shows its own bias.
    pub const LEAST_RATIO: usize = 4;
    /// Enough replicas for their scatter to give the noise within a quarter, and a bound.
    pub const REPLICAS: (usize, usize) = (8, 256);
    /// With no tolerance given, a solve goes on to this error while each step of that takes this work.
    pub const POLISHED: (f64, f64) = (0.002, 4e10);
    /// The work between two checkpoints of a large population: some seconds.
    pub const STAGE_WORK: f64 = 2e11;
    /// The noise and the memory traffic of one particle in one step.
    pub const ROW_WORK: f64 = 1500.0;
    pub const MOST_PARTICLES: usize = 1 << 22;
    /// A scenario's first size. Its growth is fourfold.
    pub const MEMBERS: usize = 64;
    /// A kernel estimate's bias falls with this power of the population, and a plain average's with 1.
    pub const BANDWIDTH_ORDER: f64 = 0.4;
    /// Under a policy, Euler's steps for each reported one: about a hundred in all.
    pub const POLICY_SUBSTEPS: usize = 8;
}
