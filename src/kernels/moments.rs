//! Weighted means and variances of a table's columns (`shaders/moments.wgsl`).

use crate::Result;
use crate::gpu::{Arg, Array, Gpu, Kernel, Pending, Queue, Shader, Table, args};

/// A thread that adds no more terms than this keeps its rounding error near 1e-6.
const MOST_TERMS: usize = 256;

/// Rows of a table, with one weight before `boundary` and another from there on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Weighting {
    pub rows: usize,
    /// Each is averaged on its own, into consecutive rows of the totals.
    pub slices: usize,
    pub boundary: usize,
    pub weights: [f64; 2],
    /// Whether these rows add to the totals of earlier ones.
    pub adding: bool,
}

impl Weighting {
    /// A plain average.
    pub fn even(rows: usize) -> Self {
        Self {
            rows,
            slices: 1,
            boundary: rows,
            weights: [1.0 / rows as f64, 0.0],
            adding: false,
        }
    }
}

/// Rows of results, each with the means, the variances and two working groups of columns.
#[derive(Clone)]
pub(crate) struct Totals {
    pub array: Array,
    /// The width of each group.
    pub quads: usize,
}

/// Where in [`Totals`] some columns' results go.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    totals: &'a Totals,
    at: usize,
}

/// One column's mean and variance. Under signed weights the variance can be below 0.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct MeanVariance {
    pub mean: f64,
    pub variance: f64,
}

impl MeanVariance {
    pub fn std(&self) -> f64 {
        // Not `max`, which would hide a NaN.
        if self.variance < 0.0 {
            0.0
        } else {
            self.variance.sqrt()
        }
    }

    pub fn mean_square(&self) -> f64 {
        self.mean.powi(2) + self.std().powi(2)
    }
}

impl Totals {
    pub fn new(gpu: &Gpu, rows: usize, quads: usize) -> Result<Self> {
        let array = Array::new(gpu, "moments", 4 * rows * quads)?;
        Ok(Self { array, quads })
    }

    /// The table of means.
    pub fn means(&self) -> Table<'_> {
        self.array.rows(4 * self.quads)
    }

    pub fn cell(&self, row: usize, first_quad: usize) -> Cell<'_> {
        Cell {
            totals: self,
            at: self.means().skip(row).at + first_quad,
        }
    }

    /// Every row's columns.
    pub fn fetch<'a>(&self, queue: &mut Queue) -> Pending<'a, Vec<Vec<MeanVariance>>> {
        let width = 4 * self.quads;
        let columns = move |row: &[f32]| {
            let spread = |i: usize| MeanVariance {
                mean: row[i].into(),
                variance: row[width + i].into(),
            };
            (0..width).map(spread).collect()
        };
        queue
            .fetch_all(&self.array)
            .map(move |values| values.chunks(4 * width.max(1)).map(columns).collect())
    }

    pub fn read(&self, queue: &mut Queue) -> Result<Vec<Vec<MeanVariance>>> {
        self.fetch(queue).wait(queue)
    }
}

pub(crate) enum Moments {
    /// One dispatch sums splits of the rows, and another adds those up.
    InSplits {
        partial: Kernel,
        finish: Kernel,
        partials: Array,
    },
    /// A workgroup takes each column.
    InWorkgroups(Kernel),
}

impl Moments {
    pub fn new(gpu: &Gpu) -> Result<Self> {
        let kernel = |finishing: bool, reduces: usize| {
            let context = serde_json::json!({ "finishing": finishing, "reduces": reduces });
            gpu.kernel("moments", "moments", context)
        };
        if gpu.tiles.teams {
            return kernel(false, 2).map(Self::InWorkgroups);
        }
        let room = (3 * 16_384).min(gpu.limits.array_quads);
        Ok(Self::InSplits {
            partial: kernel(false, 0)?,
            finish: kernel(true, 0)?,
            partials: Array::new(gpu, "partial moments", room)?,
        })
    }

    /// Averages the first `quads` columns of `source`.
    pub fn run(
        &self,
        queue: &mut Queue,
        source: Table,
        quads: usize,
        weighting: Weighting,
        cell: Cell,
    ) -> Result<()> {
        let (whole, terms) = (
            Part {
                source,
                quads,
                weighting,
                cell,
            },
            MOST_TERMS.min(queue.gpu().limits.loops),
        );
        match self {
            Self::InWorkgroups(kernel) => {
                whole
                    .by_rows(terms * Shader::REDUCING)
                    .try_for_each(|part| {
                        let args = part.args(part.weighting.rows.min(Shader::REDUCING));
                        queue.run(kernel, part.columns(), part.flops(), &args)
                    })
            }
            Self::InSplits {
                partial,
                finish,
                partials,
            } => {
                // With a root of the rows, both dispatches add as many terms. Fewer do, if they keep the device busy.
                let busy = queue
                    .gpu()
                    .tiles
                    .threads
                    .div_ceil(whole.columns().max(1))
                    .max(weighting.rows.div_ceil(terms));
                let splits = weighting.rows.isqrt().min(busy).min(partials.quads() / 3);
                whole
                    .by_columns(partials.quads() / (3 * splits))
                    .try_for_each(|part| {
                        let (common, threads) = (part.args(splits), splits * part.columns());
                        // Of two arguments with one name, the first counts.
                        let first = args![results = (partials, 0..3 * threads)];
                        queue.run(
                            partial,
                            threads,
                            part.flops(),
                            &[&first[..], &common].concat(),
                        )?;
                        let second = args![source = partials];
                        queue.run(
                            finish,
                            part.columns(),
                            8.0 * threads as f64,
                            &[&second[..], &common].concat(),
                        )
                    })
            }
        }
    }
}

/// What one run of the kernels averages.
#[derive(Clone, Copy)]
struct Part<'a> {
    source: Table<'a>,
    quads: usize,
    weighting: Weighting,
    cell: Cell<'a>,
}

impl<'a> Part<'a> {
    fn columns(&self) -> usize {
        self.quads * self.weighting.slices
    }

    fn flops(&self) -> f64 {
        (20 * self.weighting.rows * self.columns()) as f64
    }

    /// In parts of at most so many rows, which add up.
    fn by_rows(self, most: usize) -> impl Iterator<Item = Self> {
        let all = self.weighting;
        (0..all.rows).step_by(most).map(move |first| Self {
            source: self.source.skip(first),
            weighting: Weighting {
                rows: most.min(all.rows - first),
                boundary: all.boundary.saturating_sub(first),
                adding: all.adding || first > 0,
                ..all
            },
            ..self
        })
    }

    /// In parts of at most so many columns.
    fn by_columns(self, most: usize) -> impl Iterator<Item = Self> {
        let (all, together) = (self.weighting, (most / self.quads.max(1)).max(1));
        let part = move |slice: usize, first: usize| Self {
            source: self.source.skip_slices(slice).skip_quads(first),
            quads: most.min(self.quads - first),
            weighting: Weighting {
                slices: together.min(all.slices - slice),
                ..all
            },
            cell: Cell {
                at: self.cell.at + self.cell.totals.means().skip(slice).at + first,
                ..self.cell
            },
        };
        (0..all.slices).step_by(together).flat_map(move |slice| {
            (0..self.quads)
                .step_by(most)
                .map(move |first| part(slice, first))
        })
    }

    fn args(&self, splits: usize) -> [(&'static str, Arg<'a>); 15] {
        let Self {
            source,
            quads,
            weighting,
            cell: Cell { totals, at },
        } = *self;
        args![
            quads = quads,
            splits = splits,
            slices = weighting.slices,
            pitch = source.pitch,
            at = source.at,
            stride = source.stride,
            rows = weighting.rows,
            boundary = weighting.boundary,
            first_weight = weighting.weights[0],
            second_weight = weighting.weights[1],
            totals_at = at,
            group_stride = totals.quads,
            adding = weighting.adding,
            source = source.array,
            totals = (
                &totals.array,
                at..at + (4 * weighting.slices - 1) * totals.quads + quads
            ),
        ]
    }
}
