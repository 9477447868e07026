//! Finding and choosing an adapter.

use crate::{Error, Result};

/// Names the adapter wherever none is given.
const VARIABLE: &str = "MVBSDE_ADAPTER";

/// An adapter that could run the kernels.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdapterInfo {
    /// Its name, as the driver gives it.
    pub name: String,
    /// `vulkan`, `metal`, `dx12` or `gl`.
    pub backend: String,
    /// `discrete GPU`, `integrated GPU`, `virtual GPU`, `CPU` or `other`.
    pub kind: String,
    /// The driver and its version.
    pub driver: String,
}

impl AdapterInfo {
    /// Whether it runs the kernels on the CPU.
    pub fn is_cpu(&self) -> bool {
        self.kind == rank_and_kind(wgpu::DeviceType::Cpu).1
    }

    pub(super) fn of(adapter: &wgpu::Adapter) -> Self {
        let info = adapter.get_info();
        let driver = format!("{} {}", info.driver, info.driver_info);
        Self {
            name: info.name,
            backend: info.backend.to_string(),
            kind: rank_and_kind(info.device_type).1.to_owned(),
            driver: driver.trim().to_owned(),
        }
    }
}

fn rank_and_kind(kind: wgpu::DeviceType) -> (u8, &'static str) {
    match kind {
        wgpu::DeviceType::DiscreteGpu => (0, "discrete GPU"),
        wgpu::DeviceType::IntegratedGpu => (1, "integrated GPU"),
        wgpu::DeviceType::VirtualGpu => (2, "virtual GPU"),
        wgpu::DeviceType::Other => (3, "other"),
        wgpu::DeviceType::Cpu => (4, "CPU"),
    }
}

/// The adapters with compute shaders, the likely fastest first. wgpu's own environment variables,
/// such as `WGPU_BACKEND` and `WGPU_VALIDATION`, apply.
pub(super) fn find(backends: wgpu::Backends) -> Vec<wgpu::Adapter> {
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    descriptor.flags = wgpu::InstanceFlags::empty();
    descriptor.backends = backends;
    let instance = wgpu::Instance::new(descriptor.with_env());
    let mut adapters = pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all()));
    adapters.retain(|adapter| {
        let flags = adapter.get_downlevel_capabilities().flags;
        flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS)
    });
    adapters.sort_by_key(|adapter| {
        let info = adapter.get_info();
        let is_gl = info.backend == wgpu::Backend::Gl;
        (is_gl, rank_and_kind(info.device_type).0)
    });
    adapters
}

/// The best adapter, or the one with the given index, backend or part of a name.
pub(super) fn choose(wanted: Option<&str>) -> Result<wgpu::Adapter> {
    let of_variable = std::env::var(VARIABLE).ok().filter(|it| !it.is_empty());
    let wanted = wanted.or(of_variable.as_deref());
    // Starting OpenGL is slow, so it waits until nothing else will do.
    if wanted.is_none()
        && let Some(best) = find(wgpu::Backends::PRIMARY).into_iter().next()
    {
        return Ok(best);
    }
    let mut adapters = find(wgpu::Backends::all());
    if adapters.is_empty() {
        return Err(Error::Device(
            "no Vulkan, Metal or DX12 adapter was found. Install your GPU's driver, or lavapipe to \
             run on the CPU: on Debian or Ubuntu, `sudo apt-get install mesa-vulkan-drivers \
             libvulkan1`"
                .to_owned(),
        ));
    }
    let infos: Vec<AdapterInfo> = adapters.iter().map(AdapterInfo::of).collect();
    let wanted = wanted.unwrap_or("0").to_lowercase();
    let by_backend = || infos.iter().position(|info| info.backend == wanted);
    let is_named = |info: &AdapterInfo| info.name.to_lowercase().contains(&wanted);
    // A longer number is part of a name, such as 4090.
    let index = match wanted.parse::<usize>() {
        Ok(index) if index < 100 => Some(index).filter(|&index| index < infos.len()),
        _ => by_backend().or_else(|| infos.iter().position(is_named)),
    };
    index
        .map(|index| adapters.swap_remove(index))
        .ok_or_else(|| {
            let lines = infos.iter().enumerate();
            let list: String = lines
                .map(|(index, info)| format!("\n  {index}: {} ({})", info.name, info.backend))
                .collect();
            Error::Input(format!(
                "no adapter matches `{wanted}`. Give an index, a backend or part of a name:{list}"
            ))
        })
}
