//! An open device, with its compiled kernels and the first failure it reported.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::JoinHandle;

use super::TileProfile;
use super::profile::Profile;
use super::work::{Meter, Work};
use super::{AdapterInfo, Kernel, Limits, Tiles, adapter};
use crate::{Error, Result};

/// The most inputs of any kernel, each a storage texture when mirrored.
const MOST_INPUTS: u32 = 6;

/// An open adapter. Clones share the device and its compiled kernels.
#[derive(Clone)]
pub struct Gpu {
    pub(super) shared: Arc<Shared>,
    pub(crate) tiles: Tiles,
    pub(crate) limits: Limits,
    /// What this handle and its clones have queued.
    pub(super) meter: Arc<Mutex<Meter>>,
    /// Whether this handle compiles beside other work, which then does not wait for it.
    pub(super) is_ahead: bool,
    #[cfg(test)]
    pub(super) rehearsal: Option<super::tests::translation::Rehearsal>,

    /// The largest array that the device is made to grant.
    #[cfg(test)]
    pub(super) granted_quads: usize,
}

pub(super) struct Shared {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub info: AdapterInfo,
    pub offered: wgpu::Limits,
    pub failure: Arc<OnceLock<String>>,
    pub loss: Arc<OnceLock<String>>,
    /// By their text, and whether they are checked.
    pub kernels: Mutex<HashMap<(String, [bool; 2]), Kernel>>,
    /// The same kernels, by all that their text was assembled from.
    pub requests: Mutex<HashMap<String, Kernel>>,
    pub profile: Mutex<Profile>,
    /// The threads that build pipelines. None may be in the driver when the process ends.
    pub compilers: Mutex<Vec<JoinHandle<()>>>,
}

impl Gpu {
    /// Opens the adapter that `MVBSDE_ADAPTER` names, or else the best.
    pub fn new() -> Result<Self> {
        Self::open(None)
    }

    /// Opens the adapter with the given index in [`Gpu::adapters`], backend or part of a name.
    pub fn open(adapter: Option<&str>) -> Result<Self> {
        Self::open_with(adapter, None)
    }

    /// The same, with the plain shapes of a tile profile if one is given.
    pub fn open_with(adapter: Option<&str>, profile: Option<TileProfile>) -> Result<Self> {
        Self::open_shaped(adapter, profile, &[])
    }

    /// The same with some shapes and switches changed, by name.
    pub(crate) fn open_shaped(
        adapter: Option<&str>,
        profile: Option<TileProfile>,
        shapes: &[(String, String)],
    ) -> Result<Self> {
        let adapter = adapter::choose(adapter)?;
        let info = AdapterInfo::of(&adapter);
        let offered = adapter.get_info();
        let is_cpu = offered.device_type == wgpu::DeviceType::Cpu;

        let (wide, patience) = match offered.device_type {
            wgpu::DeviceType::DiscreteGpu => (Tiles::DISCRETE_GPU, 30.0),
            wgpu::DeviceType::Cpu => (Tiles::GPU, 1.0),
            _ => (Tiles::GPU, 3.0),
        };
        let mut tiles = match profile {
            Some(TileProfile::Cpu) => Tiles::CPU,
            Some(TileProfile::Gpu) => wide,
            None => if is_cpu { Tiles::CPU } else { wide }.tuned_for(&info)?,
        };
        if offered.backend != wgpu::Backend::Vulkan || offered.driver != "llvmpipe" {
            (tiles.checked, tiles.counts_loops) = (true, true);
        }
        if !is_cpu {
            // Its subgroups pass a network's rows through storage with no barrier, which only a CPU's lanes allow.
            (tiles.subgroup_quads, tiles.broadcast_quads) = (0, 0);
        }
        for (name, value) in shapes {
            tiles
                .set(name, value)
                .map_err(|why| Error::Input(format!("--shape {name}={value}: {why}")))?;
        }
        let mut features = adapter.features() & wgpu::Features::TIMESTAMP_QUERY;
        let mut limits = wgpu::Limits::default().or_worse_values_from(&adapter.limits());
        tiles.share &=
            adapter.features().contains(wgpu::Features::SUBGROUP) && offered.subgroup_min_size >= 8;
        tiles.mirror &= adapter.limits().max_storage_textures_per_shader_stage >= MOST_INPUTS;
        features.set(wgpu::Features::SUBGROUP, tiles.share);
        if tiles.mirror {
            limits.max_storage_textures_per_shader_stage = MOST_INPUTS;
        }
        let our_limits = Limits {
            array_quads: (limits.max_storage_buffer_binding_size / 16) as usize,
            memory: is_cpu.then(host_memory).flatten(),
            busy_threads: if is_cpu && tiles.mirror {
                1
            } else {
                Limits::BUSY_GPU_THREADS
            },
            has_lone_passes: offered.backend == wgpu::Backend::Metal,
            flops: 1e9 * tiles.submission_gflop as f64,
            patience,
            ..Limits::default()
        };

        let request = adapter.request_device(&wgpu::DeviceDescriptor {
            required_features: features,
            required_limits: limits,
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        });
        let (device, queue) = pollster::block_on(request).map_err(|error| {
            Error::Device(format!(
                "{} could not be opened: {error}. Update its driver, or pick another adapter",
                info.name
            ))
        })?;

        let failure = Arc::new(OnceLock::new());
        let report = Arc::clone(&failure);
        device.on_uncaptured_error(Arc::new(move |error: wgpu::Error| {
            report.get_or_init(|| match error {
                wgpu::Error::OutOfMemory { .. } => "it ran out of memory".to_owned(),
                other => other.to_string(),
            });
        }));
        let loss = Arc::new(OnceLock::new());
        let report = Arc::clone(&loss);
        device.set_device_lost_callback(move |_, message| {
            report.get_or_init(|| format!("the device was lost. {message}"));
        });

        let shared = Shared {
            device,
            queue,
            info,
            offered: adapter.limits(),
            failure,
            loss,
            kernels: Mutex::default(),
            requests: Mutex::default(),
            profile: Mutex::default(),
            compilers: Mutex::default(),
        };
        Ok(Self {
            shared: Arc::new(shared),
            tiles,
            limits: our_limits,
            meter: Arc::default(),
            is_ahead: false,
            #[cfg(test)]
            rehearsal: None,

            #[cfg(test)]
            granted_quads: usize::MAX,
        })
    }

    /// Every usable adapter, the likely fastest first.
    pub fn adapters() -> Vec<AdapterInfo> {
        let adapters = adapter::find(wgpu::Backends::all());
        adapters.iter().map(AdapterInfo::of).collect()
    }

    /// The adapter's name.
    pub fn name(&self) -> String {
        self.shared.info.name.clone()
    }

    /// The adapter's own limits, of which the kernels use only WebGPU's defaults.
    pub(crate) fn offered_limits(&self) -> Vec<(&'static str, u64)> {
        macro_rules! named { ($($name:ident),*) => { vec![$((stringify!($name), self.shared.offered.$name.into())),*] }; }
        named![
            max_compute_workgroup_storage_size,
            max_compute_invocations_per_workgroup,
            max_compute_workgroups_per_dimension,
            max_storage_buffers_per_shader_stage
        ]
        .into_iter()
        .chain([
            (
                "max_storage_buffer_binding_size",
                self.shared.offered.max_storage_buffer_binding_size,
            ),
            ("max_buffer_size", self.shared.offered.max_buffer_size),
        ])
        .collect()
    }

    /// The same device, under counts of its own.
    pub(crate) fn metered(&self) -> Self {
        Self {
            meter: Arc::default(),
            ..self.clone()
        }
    }

    pub(crate) fn work(&self) -> Work {
        lock(&self.meter).read()
    }

    /// The arithmetic of that work.
    pub(crate) fn queued_flops(&self) -> f64 {
        lock(&self.meter).flops()
    }

    /// What a solve says at its start, if this adapter is a CPU.
    pub(crate) fn slow_note(&self) -> Option<String> {
        self.info().is_cpu().then(|| {
            format!(
                "Solving on the CPU, by {}. `mvbsde devices` lists any GPU whose driver loads.",
                self.name()
            )
        })
    }

    pub(crate) fn info(&self) -> &AdapterInfo {
        &self.shared.info
    }

    /// Fails if the device has reported an error, after which nothing it computes can be trusted.
    pub(super) fn check(&self) -> Result<()> {
        let Shared { failure, loss, .. } = &*self.shared;
        if failure.get().is_some() && loss.get().is_none() {
            // A lost device may first show as invalid buffers: only a poll reports the loss itself.
            let wait = wgpu::PollType::Wait {
                submission_index: None,
                timeout: Some(std::time::Duration::from_secs(2)),
            };
            let poll = std::panic::AssertUnwindSafe(|| self.shared.device.poll(wait));
            let _ = std::panic::catch_unwind(poll);
        }
        match loss.get().or(failure.get()) {
            Some(cause) => Err(self.failed(cause)),
            None => Ok(()),
        }
    }

    pub(super) fn failed(&self, cause: &str) -> Error {
        Error::Device(format!(
            "{} failed: {}. Finished stages are kept: resume the run, or start one with fewer \
             `solver.particles` if memory ran out",
            self.shared.info.name,
            cause.trim().trim_end_matches('.')
        ))
    }
}

impl std::fmt::Debug for Gpu {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut tuple = formatter.debug_tuple("Gpu");
        tuple.field(&self.shared.info).finish()
    }
}

/// The memory that a CPU adapter can draw on.
fn host_memory() -> Option<u64> {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let group = system.cgroup_limits().map(|limits| limits.total_memory);
    let bytes = system.total_memory().min(group.unwrap_or(u64::MAX));
    (bytes > 0).then_some(bytes)
}

/// Locks a mutex whose data is valid even if a holder panicked.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
