//! Every shader of every example, translated to SPIR-V, MSL and HLSL.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Command;
use std::sync::{Arc, Mutex};

use naga::back::{hlsl, msl, spv};
use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use naga::{AddressSpace, Expression, Module, TypeInner};

use super::liveness::private_values;
use super::profiles;
use crate::PairSum;
use crate::gpu::device::lock;
use crate::gpu::{Cancel, Gpu, Shader, Tiles};
use crate::problem::Problem;
use crate::solver::{Beginning, begin, take_over};

/// WGSL's least limit on the variables of one function, and on the private ones of a shader.
const VARIABLE_BYTES: u32 = 8192;

/// The most 32-bit values that a thread holds at once under the GPU profile. GPUs give a thread at most
/// 255 registers, and spill the rest to slow memory.
const PRIVATE_VALUES: u32 = 128;
/// The pair kernel's threads also hold every sum over the sources, with its derivatives, and a grid's
/// threads a stencil for each state.
const PRIVATE_VALUES_OF_WIDE_KERNELS: u32 = 240;

/// The shaders that a [`Gpu`] was asked for, by their text.
pub(in crate::gpu) type Rehearsal = Arc<Mutex<BTreeMap<String, Shader>>>;

impl Gpu {
    /// In a rehearsal, notes the shader and gives one that does nothing, so that a whole solve goes
    /// through its motions at once. The bindings stay, so wgpu still refuses an array that one
    /// dispatch both reads and writes, which mirror textures would hide.
    pub(in crate::gpu) fn understudy(&self, shader: Shader) -> Shader {
        let Some(rehearsal) = &self.rehearsal else {
            return shader;
        };
        lock(rehearsal).insert(shader.text.clone(), shader.clone());
        if shader.name == "tally" {
            return shader;
        }
        // Kernels are cached by their text, so it must tell the interfaces apart.
        let interface = (
            shader.workgroup,
            shader.team,
            (&shader.params, shader.stores_params),
            &shader.arrays,
        );
        let text = format!("@compute @workgroup_size(1) fn main() {{}} // {interface:?}");
        Shader { text, ..shader }
    }
}

/// The shaders that solve, simulate and evaluate each example, and those of the other settings.
fn shaders(tiles: Tiles) -> Vec<Shader> {
    let [mut gpu, _] = profiles();
    let rehearsal = Rehearsal::default();
    (gpu.tiles, gpu.rehearsal) = (tiles, Some(Arc::clone(&rehearsal)));
    let examples = Problem::examples().into_iter().map(|it| (it.name, vec![]));
    let variants = [
        ("hjb", vec![("d", "2"), ("observe.rank", "cdf(x[0])")]),
        ("y-diffusion", vec![("solver.method", "markovian")]),
        (
            "flocking",
            vec![("beta", "0.2"), ("solver.method", "markovian")],
        ),
        (
            "sine",
            vec![("solver.method", "dbdp"), ("solver.scheme", "euler")],
        ),
        ("flocking", vec![("beta", "0.2"), ("solver.storage", "f16")]),
        (
            "flocking",
            vec![("beta", "0.2"), ("solver.mean_field", "direct")],
        ),
    ];
    let brief = ["stages", "steps", "iterations", "fit_iterations"];
    for (name, changes) in examples.chain(variants) {
        let problem = Problem::load_with(name, changes).unwrap();
        let problem = problem
            .set_all(brief.map(|key| (format!("solver.{key}"), "1")))
            .unwrap();
        let model = problem.model();
        let mut solver = take_over(
            &gpu,
            model,
            problem.settings(),
            Cancel::default(),
            Beginning::Afresh,
        )
        .unwrap();
        while solver.verdict().is_none() {
            solver.next_stage().unwrap();
        }
        solver.simulate(Some(64), None, problem.exact()).unwrap();
        solver
            .evaluate(
                &[0.0],
                &vec![0.0; model.stated_size() + model.summary().len()],
            )
            .unwrap();
    }
    let on_grids = [
        ("exits", vec![]),
        ("merton", vec![]),
        ("contagion", vec![]),
        ("kuramoto", vec![]),
        ("sine", vec![("d", "3"), ("solver.method", "grid")]),
        ("flocking-game", vec![("n", "1"), ("solver.method", "grid")]),
    ];
    for (name, changes) in on_grids {
        let problem = Problem::load_with(name, changes).unwrap();
        begin(&gpu, &problem, Cancel::default(), Beginning::Afresh).unwrap();
    }
    gpu.peak_flops().unwrap();
    let sum = PairSum::new("E(exp(-norm2(x - x')))", &[("x", 2)]).unwrap();
    let cloud = vec![0.0; 2 * 16_384];
    sum.compute(&gpu, &cloud, &cloud).unwrap();

    let shaders: Vec<Shader> = lock(&rehearsal).values().cloned().collect();
    let of_other_profile = |path: &std::path::Path| {
        let needs_subgroups = path.ends_with("regress.wgsl") || path.ends_with("mutual.wgsl");
        let other = ["descend.wgsl", "gradient.wgsl"][usize::from(tiles.teams)];
        path.ends_with(other) || needs_subgroups && !tiles.share
    };
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/shaders")).unwrap() {
        let path = file.unwrap().path();
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let Some(title) = text.lines().next().filter(|_| !of_other_profile(&path)) else {
            continue;
        };
        let is_seen = shaders.iter().any(|shader| shader.text.contains(title));
        assert!(is_seen, "no example uses the shader that begins `{title}`");
    }
    shaders
}

fn parse(shader: &Shader, tiles: Tiles) -> (Module, ModuleInfo) {
    let (name, text) = (&shader.name, &shader.text);
    let module = naga::front::wgsl::parse_str(text);
    let module = module.unwrap_or_else(|error| panic!("{name}: {}", error.emit_to_string(text)));
    let mut capabilities = Capabilities::empty();
    capabilities.set(Capabilities::SUBGROUP, tiles.share);
    let info = Validator::new(ValidationFlags::all(), capabilities).validate(&module);
    let info = info.unwrap_or_else(|error| panic!("{name}: {error:?}"));
    (module, info)
}

fn to_hlsl(module: &Module, info: &ModuleInfo, tiles: Tiles) -> String {
    let mut options = hlsl::Options::default();
    if tiles.share {
        options.shader_model = hlsl::ShaderModel::V6_0;
    }
    let (mut text, pipeline) = (String::new(), hlsl::PipelineOptions::default());
    let mut writer = hlsl::Writer::new(&mut text, &options, &pipeline);
    let written = writer.write(module, info, None).unwrap();
    assert!(written.entry_point_names[0].is_ok());
    text
}

fn to_spirv(module: &Module, info: &ModuleInfo) -> Vec<u32> {
    let options = spv::Options {
        lang_version: (1, 3),
        ..Default::default()
    };
    spv::write_vec(module, info, &options, None).unwrap()
}

fn assert_translates(module: &Module, info: &ModuleInfo, tiles: Tiles) {
    assert!(!to_spirv(module, info).is_empty());
    let options = msl::Options {
        lang_version: (2, 3),
        ..Default::default()
    };
    let (text, written) = msl::write_string(module, info, &options, &Default::default()).unwrap();
    assert!(written.entry_point_names[0].is_ok() && text.contains("kernel void"));
    assert!(to_hlsl(module, info, tiles).contains("[numthreads("));
}

fn assert_within_default_limits(name: &str, module: &Module, info: &ModuleInfo) {
    let limits = wgpu::Limits::default();
    let size = |ty: naga::Handle<naga::Type>| module.types[ty].inner.size(module.to_ctx());
    let (mut buffers, mut private, mut shared) = (0, 0, 0);
    for (_, variable) in module.global_variables.iter() {
        match variable.space {
            AddressSpace::Storage { .. } => buffers += 1,
            AddressSpace::Private => private += size(variable.ty),
            AddressSpace::WorkGroup => shared += size(variable.ty),
            AddressSpace::Uniform => assert!(size(variable.ty) <= 256, "{name}: its params"),
            other => panic!("{name} uses {other:?}, which has limits and rules of its own"),
        }
    }
    assert!(
        buffers <= limits.max_storage_buffers_per_shader_stage,
        "{name}"
    );
    assert!(private <= VARIABLE_BYTES, "{name}");
    assert!(
        shared <= limits.max_compute_workgroup_storage_size,
        "{name}"
    );
    let main = &module.entry_points[0];
    let threads: u32 = main.workgroup_size.iter().product();
    assert!(
        threads <= limits.max_compute_invocations_per_workgroup,
        "{name}"
    );

    let functions = module.functions.iter().map(|(id, it)| (it, &info[id]));
    for (function, types) in functions.chain([(&main.function, info.get_entry_point(0))]) {
        let variables = function.local_variables.iter();
        let bytes: u32 = variables.map(|(_, variable)| size(variable.ty)).sum();
        assert!(
            bytes <= VARIABLE_BYTES,
            "{name}: {bytes} bytes of variables"
        );
        // FXC rejects a write to a vector at an index that is not a constant.
        for (_, expression) in function.expressions.iter() {
            if let Expression::Access { base, .. } = *expression {
                let base = match types[base].ty.inner_with(&module.types) {
                    TypeInner::Pointer { base, .. } => &module.types[*base].inner,
                    value => value,
                };
                assert!(
                    matches!(base, TypeInner::Array { .. }),
                    "{name} indexes a vector"
                );
            }
        }
    }
}

#[test]
fn the_gpu_profile_translates_within_the_default_limits() {
    let mut over = Vec::new();
    for shader in shaders(Tiles::GPU) {
        let (module, info) = parse(&shader, Tiles::GPU);
        assert_within_default_limits(&shader.name, &module, &info);
        assert_translates(&module, &info, Tiles::GPU);
        // naga writes invalid SPIR-V and HLSL for aliases of arrays, and reports nothing.
        assert!(!shader.text.contains("\nalias "), "{}", shader.name);
        let held = private_values(&module, &info);
        let budget = if shader.name == "pairs" || shader.name.starts_with("grid") {
            PRIVATE_VALUES_OF_WIDE_KERNELS
        } else {
            PRIVATE_VALUES
        };
        if held > budget {
            over.push((shader.name, held));
        }
    }
    assert!(
        over.is_empty(),
        "over the budget of private values: {over:?}"
    );
}

#[test]
fn the_cpu_profile_translates() {
    let [cpu, _] = profiles();
    for shader in shaders(cpu.tiles) {
        let (module, info) = parse(&shader, cpu.tiles);
        assert_translates(&module, &info, cpu.tiles);
    }
}

/// glslang lacks HLSL's cast of 0 to an array, as in `(float4[2])0`, so that is spelt as a list.
fn without_array_casts(hlsl: &str) -> String {
    let respell = |line: &str| {
        let (before, cast) = line.strip_suffix("])0;")?.rsplit_once('(')?;
        let (element, length) = cast.split_once('[')?;
        Some(match before.trim() {
            "return" => format!("{element} zeros[{length}] = {{}}; return zeros;"),
            _ => format!("{before}{{}};"),
        })
    };
    let line = |line: &str| respell(line).unwrap_or_else(|| line.to_owned()) + "\n";
    hlsl.lines().map(line).collect()
}

/// Runs a command on a file of the given contents.
fn assert_accepts(command: &str, contents: &[u8], name: &str) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(contents).unwrap();
    let (program, arguments) = command.split_once(' ').unwrap();
    let output = Command::new(program)
        .args(arguments.split(' '))
        .arg(file.path())
        .output()
        .unwrap_or_else(|error| panic!("{program}: {error}"));
    let messages = [output.stdout, output.stderr].concat();
    let messages = String::from_utf8_lossy(&messages);
    assert!(output.status.success(), "{name}: {messages}");
}

#[test]
#[ignore = "needs glslang and spirv-val; `make portability` installs them and runs this"]
fn outside_tools_accept_the_hlsl_and_the_spirv() {
    let folder = tempfile::tempdir().unwrap();
    let compiled = folder.path().join("kernel.spv");
    let glslang = format!(
        "glslangValidator -D -V -Od -S comp -e main -o {}",
        compiled.display()
    );
    let [cpu, _] = profiles();
    for tiles in [Tiles::GPU, cpu.tiles] {
        for shader in shaders(tiles) {
            let (name, (module, info)) = (&shader.name, parse(&shader, tiles));
            let words = to_spirv(&module, &info);
            assert_accepts(
                "spirv-val --target-env vulkan1.1",
                bytemuck::cast_slice(&words),
                name,
            );
            if tiles == Tiles::GPU {
                let text = without_array_casts(&to_hlsl(&module, &info, tiles));
                assert_accepts(&glslang, text.as_bytes(), name);
            }
        }
    }
}

#[test]
#[ignore = "needs Chromium and Playwright; `make portability` installs them and runs this"]
fn outside_tools_accept_the_wgsl() {
    let folder = tempfile::tempdir().unwrap();
    for (index, shader) in shaders(Tiles::GPU).iter().enumerate() {
        let file = folder.path().join(format!("{}-{index}.wgsl", shader.name));
        std::fs::write(file, &shader.text).unwrap();
    }
    let python = std::env::var("PYTHON").unwrap_or("python3".into());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/tint.py");
    let status = Command::new(python).arg(script).arg(folder.path()).status();
    assert!(status.unwrap().success());
}
