//! The shapes of work that suit an adapter, and the limits that work is split under.

/// A family of tile shapes. Each adapter gets the one for its kind, unless another is forced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TileProfile {
    /// Few threads, each with many registers.
    Cpu,
    /// Many threads, each with few.
    Gpu,
}

/// Tile shapes. They change the speed and the rounding of a result, never its meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tiles {
    /// Whether inputs are read from mirror textures.
    pub mirror: bool,
    /// Whether eight threads share their loads through subgroup shuffles.
    pub share: bool,
    /// Whether a team of threads takes each path, with its values in workgroup memory.
    pub teams: bool,
    /// The least batch that fills the device, or 0 if any does.
    pub full_batch: usize,
    /// Whether wgpu adds its bounds checks to shaders, and whether it counts each loop's iterations too.
    pub checked: bool,
    pub counts_loops: bool,
    /// The arithmetic of one submission, and of the largest dispatch.
    pub submission_gflop: usize,
    /// The workgroup size of kernels that share nothing.
    pub workgroup: usize,
    /// The number of threads that keeps the device busy.
    pub threads: usize,
    /// Targets per thread of the pair kernel.
    pub pair_rows: usize,
    /// The arithmetic of a cloud's pairs from which a few sums repay compiling `mutual.wgsl`.
    pub mutual_flops: u64,
    /// The most 4 x 4 blocks per thread of the weight gradient.
    pub gradient_blocks: usize,
    /// Rows per thread of the weight gradient.
    pub gradient_rows: usize,
    /// The most quads of a network that a subgroup holds. A larger one is read row by row.
    pub subgroup_quads: usize,
    /// The same for a network of which each of its threads holds a copy, if it only runs forward.
    pub broadcast_quads: usize,
    /// The rows that repay a subgroup for loading its weights.
    pub subgroup_rows: usize,
    /// The most paths on one training tape.
    pub tape_paths: usize,
}

impl Tiles {
    /// For lavapipe: few threads with many registers, and as few loads as can be.
    pub const CPU: Self = Self {
        mirror: true,
        share: true,
        teams: false,
        full_batch: 0,
        checked: false,
        counts_loops: false,
        submission_gflop: 5,
        workgroup: 32,
        threads: 128,
        pair_rows: 8,
        mutual_flops: 2_000_000_000,
        gradient_blocks: 18,
        gradient_rows: 192,
        subgroup_quads: 1400,
        broadcast_quads: 256,
        subgroup_rows: 1024,
        tape_paths: 512,
    };

    /// For a real GPU: many threads with few registers each.
    pub const GPU: Self = Self {
        mirror: false,
        share: false,
        teams: true,
        full_batch: 2048,
        checked: true,
        counts_loops: true,
        submission_gflop: 5,
        workgroup: 64,
        threads: 65_536,
        pair_rows: 2,
        mutual_flops: u64::MAX,
        gradient_blocks: 2,
        gradient_rows: 32,
        subgroup_quads: 0,
        broadcast_quads: 0,
        subgroup_rows: 1024,
        tape_paths: 65_536,
    };

    /// For a card of its own, which does this submission in 50 ms at 1 TFLOP/s, and within a watchdog's 2 s at a fortieth of that.
    pub const DISCRETE_GPU: Self = Self {
        submission_gflop: 50,
        ..Self::GPU
    };
}

/// What one binding, dispatch or submission may hold. Tests shrink these to force every split.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Limits {
    /// Quads in one array.
    pub array_quads: usize,
    /// Workgroups in one dimension of a dispatch.
    pub groups: usize,
    /// Loop iterations of one thread, all loops together. lavapipe stops at 65,535, silently.
    pub loops: usize,
    /// Arithmetic in one submission: see [`Tiles::submission_gflop`].
    pub flops: f64,
    /// A dispatch of fewer threads takes as long as if it had this many, each doing as much.
    pub busy_threads: usize,
    /// Whether one pass of a submission can be killed while the next runs on, as on Metal, where each is a
    /// command buffer. The device then counts every pass that ends, and not only every submission.
    pub has_lone_passes: bool,
    /// How many times two CPU cores' work a solve may take before it gives up.
    pub patience: f64,
    /// Bytes of device memory, where that can be known.
    pub memory: Option<u64>,
}

impl Limits {
    /// A GPU's thread may do as little as 0.1 GFLOP/s, so this many do what a slow GPU does in all.
    pub const BUSY_GPU_THREADS: usize = 1024;

    /// What a dispatch counts against [`Limits::flops`].
    pub fn load(&self, flops: f64, threads: usize) -> f64 {
        flops * (self.busy_threads as f64 / threads.max(1) as f64).max(1.0)
    }
}

impl Default for Limits {
    /// wgpu's defaults, which every adapter offers.
    fn default() -> Self {
        Self {
            array_quads: (128 << 20) / 16,
            groups: 65_535,
            loops: 40_000,
            flops: 5e9,
            busy_threads: 1,
            has_lone_passes: false,
            patience: 1.0,
            memory: None,
        }
    }
}
