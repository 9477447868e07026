//! Compiled kernels, and the named arguments of a dispatch.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::device::lock;
use super::{Array, Gpu, Shader, Tiles};
use crate::Result;

/// A main thread's, since compilers recurse over long expressions.
const COMPILER_STACK: usize = 8 << 20;

/// A compiled shader.
pub(crate) type Kernel = Arc<Compiled>;

pub(crate) struct Compiled {
    pub shader: Shader,
    /// Built by a thread of its own, or by whoever needs it first.
    pipeline: OnceLock<wgpu::ComputePipeline>,
    device: wgpu::Device,
    checks: wgpu::ShaderRuntimeChecks,
    pub(super) layout: wgpu::BindGroupLayout,
    /// lavapipe compiles machine code only at the first dispatch.
    pub(super) has_run: AtomicBool,
}

/// A value for a field of a shader's `Params`, or an array for one of its bindings.
#[derive(Clone)]
pub(crate) enum Arg<'a> {
    Whole(u32),
    Real(f32),
    /// For an output, the range holds every quad that the dispatch may write.
    Array(&'a Array, Range<usize>),
    /// A binding that this dispatch does not touch.
    Unused,
}

/// Names the arguments of a dispatch: `args![paths = 256_usize, states = &states]`.
macro_rules! args {
    ($($name:ident = $value:expr),* $(,)?) => {
        [$((stringify!($name), $crate::gpu::Arg::from($value))),*]
    };
}
pub(crate) use args;

impl From<u32> for Arg<'_> {
    fn from(value: u32) -> Self {
        Self::Whole(value)
    }
}

impl From<usize> for Arg<'_> {
    fn from(value: usize) -> Self {
        Self::Whole(u32::try_from(value).expect("the limits keep every index within 32 bits"))
    }
}

impl From<bool> for Arg<'_> {
    fn from(value: bool) -> Self {
        Self::Whole(value.into())
    }
}

impl From<f64> for Arg<'_> {
    fn from(value: f64) -> Self {
        Self::Real(value as f32)
    }
}

impl<'a> From<&'a Array> for Arg<'a> {
    fn from(array: &'a Array) -> Self {
        Self::Array(array, 0..array.quads())
    }
}

impl<'a> From<(&'a Array, Range<usize>)> for Arg<'a> {
    fn from((array, written): (&'a Array, Range<usize>)) -> Self {
        Self::Array(array, written)
    }
}

impl<'a> From<Option<&'a Array>> for Arg<'a> {
    fn from(array: Option<&'a Array>) -> Self {
        array.map_or(Self::Unused, Self::from)
    }
}

impl Compiled {
    pub(super) fn pipeline(&self) -> &wgpu::ComputePipeline {
        self.pipeline.get_or_init(|| {
            let (device, label) = (&self.device, Some(self.shader.name.as_str()));
            let layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
                label,
                bind_group_layouts: &[Some(&self.layout)],
                immediate_size: 0,
            });
            let source = wgpu::ShaderSource::Wgsl(self.shader.text.as_str().into());
            // SAFETY: only lavapipe, which bounds every access itself, goes without bounds checks. The host bounds every
            // loop, no kernel divides an integer by 0, and the tests also run with all checks on.
            let module = unsafe {
                device.create_shader_module_trusted(
                    wgpu::ShaderModuleDescriptor { label, source },
                    self.checks,
                )
            };
            device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: Some(&layout),
                module: &module,
                entry_point: Some("main"),
                // Teams clear their memory together, where wgpu would have one thread do it.
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            })
        })
    }
}

impl Gpu {
    /// Assembles and compiles `shaders/{file}.wgsl`, unless the same was asked for or compiled before.
    pub(crate) fn kernel(
        &self,
        file: &str,
        name: &str,
        context: serde_json::Value,
    ) -> Result<Kernel> {
        let started = Instant::now();
        let request = format!(
            "{file} {name} {context} {:?} {}",
            self.tiles, self.limits.groups
        );
        // A rehearsal must see every request, and its kernels must serve no other.
        #[cfg(test)]
        let request = self
            .rehearsal
            .as_ref()
            .map_or(request.clone(), |_| format!("{request} {started:?}"));
        if let Some(kernel) = lock(&self.shared.requests).get(&request) {
            return Ok(Arc::clone(kernel));
        }
        let shader = Shader::assemble(&self.tiles, &self.limits, file, name, context);
        #[cfg(test)]
        let shader = self.understudy(shader);
        let kernel = self.compile(shader)?;
        lock(&self.shared.requests).insert(request, Arc::clone(&kernel));
        if !self.is_ahead {
            lock(&self.shared.profile).add_compile(&kernel.shader.name, started.elapsed());
        }
        Ok(kernel)
    }

    /// Does some `work`, while another thread compiles the kernels that `later` asks for. Whoever needs one
    /// of them asks again, and so meets any error.
    pub(crate) fn compiling_ahead<T>(
        &self,
        later: impl FnOnce(&Self) -> Result<()> + Send,
        work: impl FnOnce() -> T,
    ) -> T {
        let ahead = Self {
            is_ahead: true,
            ..self.metered()
        };
        std::thread::scope(|scope| {
            scope.spawn(move || later(&ahead));
            work()
        })
    }

    /// Every shader compiled so far, by name and then by text.
    pub(crate) fn shaders(&self) -> Vec<Shader> {
        let kernels = lock(&self.shared.kernels);
        let mut shaders: Vec<Shader> = kernels.values().map(|it| it.shader.clone()).collect();
        shaders.sort_by(|a, b| (&a.name, &a.text).cmp(&(&b.name, &b.text)));
        shaders
    }

    /// Begins to compile. A failure shows when the kernel first runs.
    pub(crate) fn compile(&self, shader: Shader) -> Result<Kernel> {
        let Tiles {
            checked,
            counts_loops,
            ..
        } = self.tiles;
        let (key, mut kernels) = (
            (shader.text.clone(), [checked, counts_loops]),
            lock(&self.shared.kernels),
        );
        if let Some(kernel) = kernels.get(&key) {
            return Ok(Arc::clone(kernel));
        }
        let (device, entries) = (self.shared.device.clone(), &self.layout_entries(&shader));
        let mut checks = if checked {
            wgpu::ShaderRuntimeChecks::checked()
        } else {
            wgpu::ShaderRuntimeChecks::unchecked()
        };
        checks.force_loop_bounding = counts_loops;
        let kernel = Arc::new(Compiled {
            layout: device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
                label: Some(&shader.name),
                entries,
            }),
            shader,
            pipeline: OnceLock::new(),
            device,
            checks,
            has_run: AtomicBool::new(false),
        });
        kernels.insert(key, Arc::clone(&kernel));
        drop(kernels);
        let ahead = Arc::clone(&kernel);
        let thread = std::thread::Builder::new()
            .stack_size(COMPILER_STACK)
            .spawn(move || _ = ahead.pipeline());
        lock(&self.shared.compilers).extend(thread);
        self.check().map(|()| kernel)
    }

    /// Waits for every kernel that has begun to compile.
    pub(super) fn finish_compiling(&self) {
        let threads = std::mem::take(&mut *lock(&self.shared.compilers));
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }

    fn layout_entries(&self, shader: &Shader) -> Vec<wgpu::BindGroupLayoutEntry> {
        let buffer = |ty, has_dynamic_offset| wgpu::BindingType::Buffer {
            ty,
            has_dynamic_offset,
            min_binding_size: None,
        };
        let arrays = shader.arrays.iter().map(|&(_, is_output)| {
            if self.tiles.mirror && !is_output {
                return wgpu::BindingType::StorageTexture {
                    access: wgpu::StorageTextureAccess::ReadOnly,
                    format: wgpu::TextureFormat::Rgba32Uint,
                    view_dimension: wgpu::TextureViewDimension::D2,
                };
            }
            let read_only = !is_output;
            buffer(wgpu::BufferBindingType::Storage { read_only }, false)
        });
        let params = match shader.stores_params {
            true => wgpu::BufferBindingType::Storage { read_only: true },
            false => wgpu::BufferBindingType::Uniform,
        };
        let types = [buffer(params, true)].into_iter();
        (0..)
            .zip(types.chain(arrays))
            .map(|(binding, ty)| wgpu::BindGroupLayoutEntry {
                binding,
                visibility: wgpu::ShaderStages::COMPUTE,
                ty,
                count: None,
            })
            .collect()
    }
}
