//! Weighted means and variances of a table's columns (`shaders/moments.wgsl`).

use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Pending, Queue, Table, args};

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

pub(crate) struct Moments {
    partial: Kernel,
    finish: Kernel,
    partials: Array,
}

impl Moments {
    pub fn new(gpu: &Gpu) -> Result<Self> {
        let kernel = |finishing: bool| {
            let context = serde_json::json!({ "finishing": finishing });
            gpu.kernel("moments", "moments", context)
        };
        let room = (3 * 16_384).min(gpu.limits.array_quads);
        Ok(Self {
            partial: kernel(false)?,
            finish: kernel(true)?,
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
        Cell { totals, at }: Cell,
    ) -> Result<()> {
        // With a root of the rows, both dispatches add as many terms. Fewer do, if they keep the device busy.
        let columns = quads * weighting.slices;
        let busy = queue.gpu().tiles.threads.div_ceil(columns.max(1)).max(
            weighting
                .rows
                .div_ceil(MOST_TERMS.min(queue.gpu().limits.loops)),
        );
        let splits = weighting
            .rows
            .isqrt()
            .min(busy)
            .min(self.partials.quads() / 3);
        let most = self.partials.quads() / (3 * splits);
        let together = (most / quads.max(1)).max(1);
        let parts = (0..weighting.slices)
            .step_by(together)
            .flat_map(|slice| (0..quads).step_by(most).map(move |first| (slice, first)));
        for (slice, first) in parts {
            let (quads, slices) = (
                most.min(quads - first),
                together.min(weighting.slices - slice),
            );
            let at = at + totals.means().skip(slice).at + first;
            let common = args![
                quads = quads,
                splits = splits,
                slices = slices,
                pitch = source.pitch,
                at = source.skip_slices(slice).at + first,
                stride = source.stride,
                rows = weighting.rows,
                boundary = weighting.boundary,
                first_weight = weighting.weights[0],
                second_weight = weighting.weights[1],
                totals_at = at,
                group_stride = totals.quads,
                adding = weighting.adding,
            ];
            let arrays = args![
                source = source.array,
                results = (&self.partials, 0..3 * splits * slices * quads),
                totals = (&totals.array, 0..0),
            ];
            let flops = (20 * weighting.rows * slices * quads) as f64;
            let args = [&common[..], &arrays].concat();
            queue.run(&self.partial, splits * slices * quads, flops, &args)?;
            let written = at..at + (4 * slices - 1) * totals.quads + quads;
            let arrays = args![source = &self.partials, results = (&totals.array, written)];
            let flops = (8 * splits * slices * quads) as f64;
            queue.run(
                &self.finish,
                slices * quads,
                flops,
                &[&common[..], &arrays].concat(),
            )?;
        }
        Ok(())
    }
}
