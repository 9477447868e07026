//! Records dispatches and copies, and submits them in batches too short for any watchdog.

mod readback;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::array::{MIRROR_WIDTH, WeakArray};
use super::device::lock;
use super::pending::{Fetch, Staged};
use super::{Arg, Array, Gpu, Kernel, args};
use crate::{Error, Result};

const MOST_DISPATCHES: usize = 256;
/// The new arrays after which dropped ones are freed: 16 MiB, or more on a wide device.
const SWEPT_QUADS: usize = 1 << 20;
const SWEPT_PER_THREAD: usize = 512;
const MOST_BINDINGS: usize = 8;
/// The bytes set aside for one dispatch's `Params`: wgpu's default alignment of an offset.
const PARAMS_BYTES: usize = 256;

/// Stops a solve from another thread or a signal handler. Clones share one flag.
#[derive(Debug, Clone, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// Makes the work that holds this flag end soon, with [`Error::Interrupted`].
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Lets the work that holds this flag go on again.
    pub(crate) fn reset(&self) {
        self.0.store(false, Ordering::Relaxed);
    }

    /// Whether [`Cancel::cancel`] was called.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// Work runs in the order it was recorded. Only the reading of a result waits for it.
pub(crate) struct Queue {
    gpu: Gpu,
    cancel: Cancel,
    /// The open pass. It must end before its encoder does.
    pass: Option<wgpu::ComputePass<'static>>,
    encoder: wgpu::CommandEncoder,
    params: Vec<u8>,
    params_buffer: wgpu::Buffer,
    bind_groups: HashMap<(usize, Vec<u64>), wgpu::BindGroup>,
    /// The arrays that those keep alive, and the quads of those that are new since the last sweep.
    bound: HashMap<u64, WeakArray>,
    newly_bound: usize,
    placeholders: Vec<Array>,
    flops: f64,
    in_flight: Option<wgpu::SubmissionIndex>,
    tally: (Kernel, Array),
    /// How many of those counts have been queued.
    tallies: u32,
    /// When profiling: a timestamp pair per dispatch, and each one's kernel and flops.
    timestamps: Option<wgpu::QuerySet>,
    timed: Vec<(Kernel, f64)>,
    /// Reads that are asked for. Their copies wait until an array is about to change, since each ends a pass.
    fetches: Vec<Fetch>,
    staged: Vec<Staged>,
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.gpu.finish_compiling();
    }
}

impl Queue {
    pub fn new(gpu: &Gpu, cancel: Cancel) -> Result<Self> {
        let device = &gpu.shared.device;
        let can_time = device.features().contains(wgpu::Features::TIMESTAMP_QUERY);
        let timestamps = (can_time && lock(&gpu.shared.profile).timing).then(|| {
            device.create_query_set(&wgpu::QuerySetDescriptor {
                label: None,
                ty: wgpu::QueryType::Timestamp,
                count: 2 * MOST_DISPATCHES as u32,
            })
        });
        let placeholders = (0..MOST_BINDINGS).map(|_| Array::new(gpu, "placeholder", 1));
        let tally = gpu.kernel("tally", "tally", serde_json::json!({}))?;
        Ok(Self {
            gpu: gpu.clone(),
            cancel,
            pass: None,
            encoder: device.create_command_encoder(&Default::default()),
            params: Vec::new(),
            params_buffer: device.create_buffer(&wgpu::BufferDescriptor {
                label: Some("params"),
                size: (MOST_DISPATCHES * PARAMS_BYTES) as u64,
                usage: wgpu::BufferUsages::UNIFORM
                    | wgpu::BufferUsages::STORAGE
                    | wgpu::BufferUsages::COPY_DST,
                mapped_at_creation: false,
            }),
            bind_groups: HashMap::new(),
            bound: HashMap::new(),
            newly_bound: 0,
            placeholders: placeholders.collect::<Result<_>>()?,
            flops: 0.0,
            in_flight: None,
            tally: (tally, Array::new(gpu, "tally", 1)?),
            tallies: 0,
            timestamps,
            timed: Vec::new(),
            fetches: Vec::new(),
            staged: Vec::new(),
        })
    }

    pub fn gpu(&self) -> &Gpu {
        &self.gpu
    }

    /// Runs `threads` threads of a kernel, or as many teams, that do about `flops` in all. Arguments that the kernel
    /// does not declare are ignored.
    pub fn run(
        &mut self,
        kernel: &Kernel,
        threads: usize,
        flops: f64,
        args: &[(&str, Arg)],
    ) -> Result<()> {
        if threads == 0 {
            return Ok(());
        }
        if !kernel.has_run.swap(true, Ordering::Relaxed) {
            self.first_run(kernel, args)?;
        }
        let is_fetched = |(name, arg): &(&str, Arg)| matches!(arg, Arg::Array(array, _) if self.is_fetched(array) && kernel.shader.writes(name));
        if args.iter().any(is_fetched) {
            self.stage();
        }
        if self.newly_bound > SWEPT_QUADS.max(SWEPT_PER_THREAD * self.gpu.tiles.threads) {
            self.sweep()?;
        }
        let is_full = self.params.len() / PARAMS_BYTES + 3 > MOST_DISPATCHES;
        let load = self.gpu.limits.load(flops, threads * kernel.shader.team);
        if is_full || (self.flops > 0.0 && self.flops + load > self.gpu.limits.flops) {
            self.submit()?;
        }
        self.flops += load;
        self.record(kernel, threads, flops, args);
        Ok(())
    }

    /// Waits for a kernel to compile, and counts that time.
    fn first_run(&mut self, kernel: &Kernel, args: &[(&str, Arg)]) -> Result<()> {
        if self.gpu.tiles.mirror {
            self.wait()?;
        }
        let started = Instant::now();
        kernel.pipeline();
        self.gpu.check()?;
        if self.gpu.tiles.mirror {
            self.record(kernel, 0, 0.0, args);
            self.wait()?;
        }
        lock(&self.gpu.shared.profile).add_compile(&kernel.shader.name, started.elapsed());
        Ok(())
    }

    /// Copies quads from one array to another.
    pub fn copy(&mut self, from: &Array, quads: Range<usize>, to: &Array, at: usize) {
        if self.is_fetched(to) {
            self.stage();
        }
        self.end_pass();
        let (start, size) = (16 * quads.start as u64, 16 * quads.len() as u64);
        self.encoder
            .copy_buffer_to_buffer(from.buffer(), start, to.buffer(), 16 * at as u64, size);
        to.mark_written(at..at + quads.len());
    }

    /// Replaces the start of an array, after the work recorded so far.
    pub fn write(&mut self, values: &[f32], to: &Array) -> Result<()> {
        let staged = Array::with(&self.gpu, "upload", values)?;
        self.copy(&staged, 0..staged.quads(), to, 0);
        Ok(())
    }

    /// Lets go of the arrays that only queued work still holds. A measurement may queue a hundred populations before it waits.
    fn sweep(&mut self) -> Result<()> {
        self.stage();
        self.submit()?;
        self.bound.retain(|_, array| array.is_alive());
        self.bind_groups
            .retain(|(_, ids), _| ids.iter().all(|id| self.bound.contains_key(id)));
        self.newly_bound = 0;
        Ok(())
    }

    fn end_pass(&mut self) {
        if self.gpu.limits.has_lone_passes && self.pass.is_some() {
            self.count_pass();
        }
        self.pass = None;
    }

    fn record(&mut self, kernel: &Kernel, threads: usize, flops: f64, args: &[(&str, Arg)]) {
        let shader = &kernel.shader;
        let find = |name: &str| match args.iter().find(|(given, _)| *given == name) {
            Some((_, value)) => value.clone(),
            None if name == "threads" => threads.into(),
            None => panic!("the {} kernel needs `{name}`", shader.name),
        };
        let offset = self.params.len();
        for (name, is_real) in &shader.params {
            let bits = match (find(name), is_real) {
                (Arg::Whole(value), false) => value,
                (Arg::Real(value), true) => value.to_bits(),
                _ => panic!("`{name}` of the {} kernel has another type", shader.name),
            };
            self.params.extend(bits.to_le_bytes());
        }
        self.params.resize(offset + PARAMS_BYTES, 0);

        let mut arrays = Vec::new();
        for (slot, (name, is_output)) in shader.arrays.iter().enumerate() {
            let Arg::Array(array, written) = find(name) else {
                arrays.push(self.placeholders[slot].clone());
                continue;
            };
            if *is_output {
                array.mark_written(written);
            } else if self.gpu.tiles.mirror {
                self.refresh_mirror(array);
            }
            if self.bound.insert(array.id(), array.downgrade()).is_none() {
                self.newly_bound += array.quads();
            }
            arrays.push(array.clone());
        }
        let bind_group = self.bind_group(kernel, &arrays);

        let timestamp_writes = self.timestamps.as_ref().map(|set| {
            self.pass = None;
            self.timed.push((Arc::clone(kernel), flops));
            wgpu::ComputePassTimestampWrites {
                query_set: set,
                beginning_of_pass_write_index: Some(2 * self.timed.len() as u32 - 2),
                end_of_pass_write_index: Some(2 * self.timed.len() as u32 - 1),
            }
        });
        let pass = self.pass.get_or_insert_with(|| {
            let descriptor = wgpu::ComputePassDescriptor {
                label: None,
                timestamp_writes,
            };
            let pass = self.encoder.begin_compute_pass(&descriptor);
            pass.forget_lifetime()
        });
        pass.set_pipeline(kernel.pipeline());
        pass.set_bind_group(0, &bind_group, &[offset as u32]);
        let threads = threads * shader.team;
        let groups = threads.div_ceil(shader.workgroup).max(1);
        let per_row = self.gpu.limits.groups;
        pass.dispatch_workgroups(
            groups.min(per_row) as u32,
            groups.div_ceil(per_row) as u32,
            1,
        );
        lock(&self.gpu.meter).add_dispatch(threads, flops);
    }

    fn refresh_mirror(&mut self, array: &Array) {
        let Some(rows) = array.take_stale_rows() else {
            return;
        };
        self.pass = None;
        let mut destination = array.mirror(&self.gpu).0.as_image_copy();
        destination.origin.y = rows.start as u32;
        let source = wgpu::TexelCopyBufferInfo {
            buffer: array.buffer(),
            layout: wgpu::TexelCopyBufferLayout {
                offset: (16 * MIRROR_WIDTH * rows.start) as u64,
                bytes_per_row: Some(16 * MIRROR_WIDTH as u32),
                rows_per_image: None,
            },
        };
        let size = wgpu::Extent3d {
            width: MIRROR_WIDTH as u32,
            height: rows.len() as u32,
            depth_or_array_layers: 1,
        };
        self.encoder
            .copy_buffer_to_texture(source, destination, size);
    }

    fn bind_group(&mut self, kernel: &Kernel, arrays: &[Array]) -> wgpu::BindGroup {
        let ids = arrays.iter().map(Array::id).collect();
        let entry = self.bind_groups.entry((Arc::as_ptr(kernel).addr(), ids));
        let gpu = &self.gpu;
        let bind_group = entry.or_insert_with(|| {
            let params = wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                buffer: &self.params_buffer,
                offset: 0,
                size: wgpu::BufferSize::new(PARAMS_BYTES as u64),
            });
            let declared = arrays.iter().zip(&kernel.shader.arrays);
            let resources = declared.map(|(array, &(_, is_output))| {
                if gpu.tiles.mirror && !is_output {
                    wgpu::BindingResource::TextureView(&array.mirror(gpu).1)
                } else {
                    array.buffer().as_entire_binding()
                }
            });
            let entries: Vec<wgpu::BindGroupEntry> = (0..)
                .zip([params].into_iter().chain(resources))
                .map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource })
                .collect();
            let device = &gpu.shared.device;
            device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout: &kernel.layout,
                entries: &entries,
            })
        });
        bind_group.clone()
    }

    /// Ends the open pass with a dispatch that counts its completion.
    fn count_pass(&mut self) {
        let (kernel, count) = self.tally.clone();
        self.record(&kernel, 1, 0.0, &args![count = &count]);
        (self.pass, self.tallies) = (None, self.tallies + 1);
    }

    fn submit(&mut self) -> Result<()> {
        self.seal()?;
        self.send()?;
        self.collect_timestamps()
    }

    /// Readies the recorded dispatches to be sent.
    fn seal(&mut self) -> Result<()> {
        if self.cancel.is_cancelled() {
            return Err(Error::Interrupted);
        }
        if self.params.is_empty() {
            return Ok(());
        }
        self.count_pass();
        let queue = &self.gpu.shared.queue;
        queue.write_buffer(&self.params_buffer, 0, &self.params);
        self.params.clear();
        self.flops = 0.0;
        Ok(())
    }

    /// Sends the encoder's commands, then waits for those sent before, so that the host records
    /// one batch ahead of the device and no more.
    fn send(&mut self) -> Result<()> {
        self.pass = None;
        let shared = &self.gpu.shared;
        let next = shared.device.create_command_encoder(&Default::default());
        let commands = std::mem::replace(&mut self.encoder, next).finish();
        self.gpu.check()?;
        let sent = shared.queue.submit([commands]);
        lock(&self.gpu.meter).work.submissions += 1;
        self.gpu.check()?;
        let sent = sent.ok_or_else(|| self.gpu.failed("it refused work"))?;
        match self.in_flight.replace(sent) {
            Some(earlier) => self.poll(earlier),
            None => self.gpu.check(),
        }
    }

    fn poll(&self, submission: wgpu::SubmissionIndex) -> Result<()> {
        self.gpu.check()?;
        let wait = wgpu::PollType::Wait {
            submission_index: Some(submission),
            timeout: None,
        };
        // wgpu can panic here when the device is lost under it.
        let poll = std::panic::AssertUnwindSafe(|| self.gpu.shared.device.poll(wait));
        let outcome = std::panic::catch_unwind(poll);
        self.gpu.check()?;
        match outcome {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(self.gpu.failed(&error.to_string())),
            Err(_) => Err(self.gpu.failed("the device was lost")),
        }
    }
}
