//! The shapes of work that suit an adapter, and the limits that work is split under.

/// Tile shapes. They change the speed and the rounding of a result, never its meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tiles {
    /// Whether inputs are read from mirror textures.
    pub mirror: bool,
    /// Whether eight threads share their loads through subgroup shuffles.
    pub share: bool,
    /// Whether wgpu adds its bounds and loop checks to shaders.
    pub checked: bool,
    /// The workgroup size of kernels that share nothing.
    pub workgroup: usize,
    /// The number of threads that keeps the device busy.
    pub threads: usize,
    /// Targets per thread of the pair kernel.
    pub pair_rows: usize,
    /// The most 4 x 4 blocks per thread of the weight gradient.
    pub gradient_blocks: usize,
    /// Rows per thread of the weight gradient.
    pub gradient_rows: usize,
    /// The most quads of a network that a subgroup holds. A larger one is read row by row.
    pub subgroup_quads: usize,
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
        checked: false,
        workgroup: 32,
        threads: 128,
        pair_rows: 8,
        gradient_blocks: 18,
        gradient_rows: 192,
        subgroup_quads: 1400,
        subgroup_rows: 1024,
        tape_paths: 512,
    };

    /// For a real GPU: many threads with few registers each.
    pub const GPU: Self = Self {
        mirror: false,
        share: false,
        checked: true,
        workgroup: 64,
        threads: 65_536,
        pair_rows: 2,
        gradient_blocks: 2,
        gradient_rows: 32,
        subgroup_quads: 0,
        subgroup_rows: 1024,
        tape_paths: 65_536,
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
    /// Arithmetic in one submission: some 50 ms of a slow GPU, far below any watchdog.
    pub flops: f64,
    /// Bytes of device memory, where that can be known.
    pub memory: Option<u64>,
}

impl Default for Limits {
    /// wgpu's defaults, which every adapter offers.
    fn default() -> Self {
        Self {
            array_quads: (128 << 20) / 16,
            groups: 65_535,
            loops: 40_000,
            flops: 5e9,
            memory: None,
        }
    }
}
