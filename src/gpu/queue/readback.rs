//! Reads results and timestamps back from the device.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::Queue;
use crate::Result;
use crate::gpu::device::lock;
use crate::gpu::pending::{Fetch, Staged};
use crate::gpu::{Array, Pending};

impl Queue {
    /// The values that a range of quads will have after the work recorded so far.
    pub fn fetch<'a>(&mut self, array: &Array, quads: Range<usize>) -> Pending<'a, Vec<f32>> {
        if quads.is_empty() {
            return Pending::ready(Vec::new());
        }
        let values = Arc::new(OnceLock::new());
        self.fetches.push(Fetch {
            array: array.clone(),
            quads,
            values: Arc::clone(&values),
        });
        Pending::new(move |queue| {
            if values.get().is_none() {
                queue.wait()?;
            }
            let values = Arc::into_inner(values).and_then(OnceLock::into_inner);
            values.ok_or_else(|| queue.gpu.failed("its results could not be read"))
        })
    }

    pub fn fetch_all<'a>(&mut self, array: &Array) -> Pending<'a, Vec<f32>> {
        self.fetch(array, 0..array.quads())
    }

    /// Waits for all recorded work, and returns the values in a range of quads.
    pub fn read(&mut self, array: &Array, quads: Range<usize>) -> Result<Vec<f32>> {
        self.fetch(array, quads).wait(self)
    }

    /// The same for a whole array.
    pub fn read_all(&mut self, array: &Array) -> Result<Vec<f32>> {
        self.read(array, 0..array.quads())
    }

    /// Waits for all recorded work, and for all that has been fetched.
    pub fn wait(&mut self) -> Result<()> {
        self.seal()?;
        self.fetches.push(Fetch {
            array: self.tally.1.clone(),
            quads: 0..1,
            values: Arc::default(),
        });
        self.stage();
        let staged = std::mem::take(&mut self.staged);
        self.send()?;
        self.bind_groups.clear();
        self.bound.retain(|_, array| array.is_alive());
        self.newly_bound = 0;
        let contents: Vec<Vec<f32>> = self.map(staged.iter().map(|it| &it.buffer))?;
        self.collect_timestamps()?;
        let done = contents.last().map(|last| last[last.len() - 4].to_bits());
        if done != Some(self.tallies) {
            return Err(self.gpu.failed("it stopped work before its end"));
        }
        staged
            .into_iter()
            .zip(contents)
            .for_each(|(staged, values)| staged.deliver(&values));
        Ok(())
    }

    pub(super) fn is_fetched(&self, array: &Array) -> bool {
        self.fetches.iter().any(|it| it.array.id() == array.id())
    }

    /// Records the copies that the fetches are waiting for.
    pub(super) fn stage(&mut self) {
        self.end_pass();
        let mut fetches = std::mem::take(&mut self.fetches).into_iter().peekable();
        while fetches.peek().is_some() {
            let (mut some, mut total) = (Vec::new(), 0);
            while let Some(fetch) = fetches
                .next_if(|it| total == 0 || total + it.quads.len() <= self.gpu.limits.array_quads)
            {
                total += fetch.quads.len();
                some.push(fetch);
            }
            let (buffer, mut at) = (self.staging(16 * total as u64), 0);
            for Fetch { array, quads, .. } in &some {
                let (start, bytes) = (16 * quads.start as u64, 16 * quads.len() as u64);
                self.encoder
                    .copy_buffer_to_buffer(array.buffer(), start, &buffer, at, bytes);
                at += bytes;
            }
            let parts = some
                .into_iter()
                .map(|it| (it.quads.len(), it.values))
                .collect();
            self.staged.push(Staged { buffer, parts });
        }
    }

    fn staging(&self, size: u64) -> wgpu::Buffer {
        let device = &self.gpu.shared.device;
        device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("staging"),
            size,
            usage: wgpu::BufferUsages::MAP_READ | wgpu::BufferUsages::COPY_DST,
            mapped_at_creation: false,
        })
    }

    /// Reads staging buffers that the commands sent have filled.
    fn map<'a, T: bytemuck::Pod>(
        &mut self,
        buffers: impl Iterator<Item = &'a wgpu::Buffer>,
    ) -> Result<Vec<Vec<T>>> {
        lock(&self.gpu.meter).work.readbacks += 1;
        let ask = |buffer: &'a wgpu::Buffer| {
            let (sender, receiver) = std::sync::mpsc::channel();
            buffer.map_async(wgpu::MapMode::Read, .., move |outcome| {
                let _ = sender.send(outcome.is_ok());
            });
            (buffer, receiver)
        };
        let asked: Vec<_> = buffers.map(ask).collect();
        if let Some(submission) = self.in_flight.take() {
            self.poll(submission)?;
        }
        let contents = asked.into_iter().map(|(buffer, receiver)| {
            // Another thread's poll may be the one that runs the callback.
            let mapped = receiver.recv().unwrap_or(false);
            let view = mapped.then(|| buffer.get_mapped_range(..).ok()).flatten();
            let view = view.ok_or_else(|| self.gpu.failed("its results could not be read"))?;
            Ok(bytemuck::allocation::pod_collect_to_vec(&view))
        });
        contents.collect()
    }

    pub(super) fn collect_timestamps(&mut self) -> Result<()> {
        let timed = std::mem::take(&mut self.timed);
        let Some(set) = self.timestamps.clone().filter(|_| !timed.is_empty()) else {
            return Ok(());
        };
        // Metal has a timestamp only once the command buffer that writes it has completed.
        if let Some(submission) = self.in_flight.take() {
            self.poll(submission)?;
        }
        let size = 16 * timed.len() as u64;
        let device = &self.gpu.shared.device;
        let resolved = device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("timestamps"),
            size,
            usage: wgpu::BufferUsages::QUERY_RESOLVE | wgpu::BufferUsages::COPY_SRC,
            mapped_at_creation: false,
        });
        let staging = self.staging(size);
        self.encoder
            .resolve_query_set(&set, 0..2 * timed.len() as u32, &resolved, 0);
        self.encoder
            .copy_buffer_to_buffer(&resolved, 0, &staging, 0, size);
        self.send()?;
        let ticks: Vec<u64> = self.map([&staging].into_iter())?.concat();
        let tick_seconds = f64::from(self.gpu.shared.queue.get_timestamp_period()) * 1e-9;
        let mut profile = lock(&self.gpu.shared.profile);
        // The empty first dispatch and the tally do no arithmetic.
        for ((kernel, flops), pair) in timed.iter().zip(ticks.chunks(2)) {
            if *flops > 0.0 {
                let seconds = pair[1].saturating_sub(pair[0]) as f64 * tick_seconds;
                profile.add_dispatch(&kernel.shader.name, seconds, *flops);
            }
        }
        Ok(())
    }
}
