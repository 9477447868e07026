//! Arrays of quads on the device.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::Gpu;
use super::device::lock;
use crate::{Error, Result};

/// Quads in one row of a mirror texture. 8,192 rows, the default limit, then hold 128 MiB.
pub(super) const MIRROR_WIDTH: usize = 1024;

/// lavapipe compiles a kernel anew for each pattern of heights that are powers of two among its
/// textures, so none is, short of the limit.
fn mirror_height(quads: usize) -> usize {
    let rows = quads.div_ceil(MIRROR_WIDTH).max(3);
    rows + usize::from(rows.is_power_of_two() && rows < 8192)
}

/// The least that a refusal brings the size of an array down to, 256 KiB.
const LEAST_PIECE_QUADS: usize = 1 << 14;

impl Gpu {
    /// If an array has just been refused, a handle that keeps to half its size.
    pub(crate) fn in_smaller_pieces(&self) -> Option<Self> {
        let refused = lock(&self.meter).refused.take()?;
        let mut smaller = self.clone();
        smaller.limits.array_quads = refused / 2;
        (refused / 2 >= LEAST_PIECE_QUADS).then_some(smaller)
    }
}

/// The device is still sound after this, so a smaller solve can follow on it.
fn refused(adapter: &str, label: &str, quads: usize) -> Error {
    let keys = match label {
        "labels" => "`solver.labelled` or `solver.steps`",
        "paths" | "increments" => "`solver.particles`, `solver.batch` or `solver.steps`",
        "weights" | "gradients" | "fit's traces" | "fit's deltas" => {
            "`solver.hidden` or `solver.batch`"
        }
        _ => "`solver.particles`",
    };
    let mib = quads as f64 / 65_536.0;
    Error::Device(format!(
        "{adapter} has no memory for {mib:.1} MiB of {label}. Finished stages are kept: free some and resume, or lower {keys}"
    ))
}

/// A zero-initialised array of quads. Clones share the storage.
#[derive(Clone)]
pub(crate) struct Array(Arc<Storage>);

/// An array that this does not keep alive.
pub(super) struct WeakArray(Weak<Storage>);

impl WeakArray {
    pub fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }
}

struct Storage {
    id: u64,
    quads: usize,
    buffer: wgpu::Buffer,
    /// Made when a kernel first reads the array.
    mirror: OnceLock<(wgpu::Texture, wgpu::TextureView)>,
    /// The quads written since the mirror was last brought up to date.
    stale: Mutex<Option<Range<usize>>>,
}

/// Rows within an array: row r of slice s starts at quad `at + r * stride + s * pitch`. A *slice* is
/// mostly one time, so that a single dispatch can take a population at many.
#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    pub array: &'a Array,
    pub at: usize,
    pub stride: usize,
    pub pitch: usize,
}

/// How much of a table a dispatch takes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extent {
    pub rows: usize,
    pub slices: usize,
}

impl From<usize> for Extent {
    fn from(rows: usize) -> Self {
        Self { rows, slices: 1 }
    }
}

impl Table<'_> {
    /// The same table without its first rows.
    pub fn skip(self, rows: usize) -> Self {
        self.skip_quads(rows * self.stride)
    }

    /// The same table without its first columns of quads.
    pub fn skip_quads(self, quads: usize) -> Self {
        let at = self.at + quads;
        Self { at, ..self }
    }

    /// The same table in slices of `rows` rows.
    pub fn in_slices(self, rows: usize) -> Self {
        let pitch = rows * self.stride;
        Self { pitch, ..self }
    }

    /// The same table without its first slices.
    pub fn skip_slices(self, slices: usize) -> Self {
        self.skip_quads(slices * self.pitch)
    }

    /// One row, repeated for every row of the tables beside it. Each further slice takes the next.
    pub fn repeat(self, row: usize) -> Self {
        Self {
            stride: 0,
            ..self.skip(row).in_slices(1)
        }
    }

    /// The quads that some rows of `width` quads cover.
    pub fn span(&self, extent: impl Into<Extent>, width: usize) -> Range<usize> {
        let Extent { rows, slices } = extent.into();
        self.at
            ..self.at
                + rows.saturating_sub(1) * self.stride
                + slices.saturating_sub(1) * self.pitch
                + width
    }
}

impl Array {
    /// Fails if the array is too large for one binding, or the device is out of memory.
    pub fn new(gpu: &Gpu, label: &str, quads: usize) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if quads > gpu.limits.array_quads {
            let mib = |quads: usize| quads as f64 / 65_536.0;
            return Err(Error::Input(format!(
                "the {label} need {:.1} MiB in one buffer, and the device allows {:.1}. Lower \
                 `solver.steps`, `solver.batch` or `solver.hidden`, or the problem's sizes",
                mib(quads),
                mib(gpu.limits.array_quads)
            )));
        }
        let grain = if gpu.tiles.mirror { MIRROR_WIDTH } else { 1 };
        let refusals = gpu
            .shared
            .device
            .push_error_scope(wgpu::ErrorFilter::OutOfMemory);
        let buffer = gpu.shared.device.create_buffer(&wgpu::BufferDescriptor {
            label: Some(label),
            size: 16 * quads.max(1).next_multiple_of(grain) as u64,
            usage: wgpu::BufferUsages::STORAGE
                | wgpu::BufferUsages::COPY_SRC
                | wgpu::BufferUsages::COPY_DST,
            mapped_at_creation: false,
        });
        let is_refused = pollster::block_on(refusals.pop()).is_some();
        #[cfg(test)]
        let is_refused = is_refused || quads > gpu.granted_quads;
        if is_refused {
            lock(&gpu.meter).refused = Some(quads);
            return Err(refused(&gpu.name(), label, quads));
        }
        gpu.check()?;
        Ok(Self(Arc::new(Storage {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            quads,
            buffer,
            mirror: OnceLock::new(),
            stale: Mutex::new(None),
        })))
    }

    /// An array that starts with the given values, four to a quad.
    pub fn with<T: bytemuck::Pod>(gpu: &Gpu, label: &str, values: &[T]) -> Result<Self> {
        let array = Self::new(gpu, label, size_of_val(values).div_ceil(16))?;
        let queue = &gpu.shared.queue;
        queue.write_buffer(array.buffer(), 0, bytemuck::cast_slice(values));
        array.mark_written(0..array.quads());
        Ok(array)
    }

    pub fn quads(&self) -> usize {
        self.0.quads
    }

    /// The array as rows of `stride` quads.
    pub fn rows(&self, stride: usize) -> Table<'_> {
        Table {
            array: self,
            at: 0,
            stride,
            pitch: 0,
        }
    }

    pub(super) fn id(&self) -> u64 {
        self.0.id
    }

    pub(super) fn downgrade(&self) -> WeakArray {
        WeakArray(Arc::downgrade(&self.0))
    }

    pub(super) fn buffer(&self) -> &wgpu::Buffer {
        &self.0.buffer
    }

    pub(super) fn mirror(&self, gpu: &Gpu) -> &(wgpu::Texture, wgpu::TextureView) {
        self.0.mirror.get_or_init(|| {
            let texture = gpu.shared.device.create_texture(&wgpu::TextureDescriptor {
                label: None,
                size: wgpu::Extent3d {
                    width: MIRROR_WIDTH as u32,
                    height: mirror_height(self.quads()) as u32,
                    depth_or_array_layers: 1,
                },
                mip_level_count: 1,
                sample_count: 1,
                dimension: wgpu::TextureDimension::D2,
                format: wgpu::TextureFormat::Rgba32Uint,
                usage: wgpu::TextureUsages::STORAGE_BINDING | wgpu::TextureUsages::COPY_DST,
                view_formats: &[],
                texture_binding_view_dimension: None,
            });
            let view = texture.create_view(&Default::default());
            (texture, view)
        })
    }

    pub(super) fn mark_written(&self, quads: Range<usize>) {
        let quads = quads.start..quads.end.min(self.quads());
        if quads.is_empty() {
            return;
        }
        let mut stale = lock(&self.0.stale);
        *stale = Some(match stale.take() {
            Some(earlier) => earlier.start.min(quads.start)..earlier.end.max(quads.end),
            None => quads,
        });
    }

    /// The rows of the mirror that are out of date. The caller must now copy them.
    pub(super) fn take_stale_rows(&self) -> Option<Range<usize>> {
        let quads = lock(&self.0.stale).take()?;
        Some(quads.start / MIRROR_WIDTH..quads.end.div_ceil(MIRROR_WIDTH))
    }
}
