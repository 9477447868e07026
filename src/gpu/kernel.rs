//! Compiled kernels, and the named arguments of a dispatch.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use super::device::lock;
use super::{Array, Gpu, Shader};
use crate::{Error, Result};

/// A compiled shader.
pub(crate) type Kernel = Arc<Compiled>;

pub(crate) struct Compiled {
    pub shader: Shader,
    pub(super) pipeline: wgpu::ComputePipeline,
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

    pub(crate) fn compile(&self, shader: Shader) -> Result<Kernel> {
        let key = (shader.text.clone(), self.tiles.checked);
        if let Some(kernel) = lock(&self.shared.kernels).get(&key) {
            return Ok(Arc::clone(kernel));
        }
        let device = &self.shared.device;
        let label = Some(shader.name.as_str());
        let layout = device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor {
            label,
            entries: &self.layout_entries(&shader),
        });
        let pipeline_layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            label,
            bind_group_layouts: &[Some(&layout)],
            immediate_size: 0,
        });
        let module = self.module(&shader);
        if self.check().is_err() {
            let report = pollster::block_on(module.get_compilation_info());
            if let Some(first) = report.messages.first() {
                let (name, cause) = (&shader.name, &first.message);
                return Err(Error::Device(format!(
                    "the {name} kernel did not compile, which is a bug in mvbsde: {cause}"
                )));
            }
        }
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: Some(&pipeline_layout),
            module: &module,
            entry_point: Some("main"),
            // Teams clear their memory together, where wgpu would have one thread do it.
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: None,
        });
        self.check()?;
        let kernel = Arc::new(Compiled {
            shader,
            pipeline,
            layout,
            has_run: AtomicBool::new(false),
        });
        // Another thread may have been quicker, and its kernel may have run since.
        Ok(Arc::clone(
            lock(&self.shared.kernels).entry(key).or_insert(kernel),
        ))
    }

    fn module(&self, shader: &Shader) -> wgpu::ShaderModule {
        let device = &self.shared.device;
        let descriptor = wgpu::ShaderModuleDescriptor {
            label: Some(&shader.name),
            source: wgpu::ShaderSource::Wgsl(shader.text.as_str().into()),
        };
        if self.tiles.checked {
            return device.create_shader_module(descriptor);
        }
        let checks = wgpu::ShaderRuntimeChecks::unchecked();
        // SAFETY: only lavapipe gets here. It bounds every access and every loop
        // itself, no kernel divides an integer by 0, and the tests also run with checks on.
        unsafe { device.create_shader_module_trusted(descriptor, checks) }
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
