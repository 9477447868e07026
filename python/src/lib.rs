//! The native half of the Python package. Arrays cross as bytes of f32, and records as JSON.
//!
//! Everything that may take long runs without the GIL.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use mvbsde::{Error, Existing, binding};
use pyo3::prelude::*;

pyo3::import_exception!(mvbsde._errors, InputError);
pyo3::import_exception!(mvbsde._errors, DeviceError);
pyo3::import_exception!(mvbsde._errors, DivergedError);

const FORKED: &str = "this process is a fork of one that had opened a device, and a driver does not survive \
    that. Start workers with multiprocessing.get_context(\"spawn\").";

type Named = (String, Vec<u8>);
type Overrides = Vec<(String, String)>;
/// A population's statistics as JSON, and each variable's name, shape and sampled paths.
type Sampled = (String, Vec<(String, [usize; 3], Vec<u8>)>);

fn detached<T: Send>(py: Python, work: impl FnOnce() -> mvbsde::Result<T> + Send) -> PyResult<T> {
    py.detach(work).map_err(|error| match error {
        Error::Device(why) => DeviceError::new_err(why),
        Error::Diverged(why) => DivergedError::new_err(why),
        Error::Interrupted => pyo3::exceptions::PyKeyboardInterrupt::new_err(()),
        other => InputError::new_err(other.to_string()),
    })
}

fn floats(bytes: &[u8]) -> Vec<f32> {
    bytemuck::pod_collect_to_vec(bytes)
}

fn bytes(values: &[f32]) -> Vec<u8> {
    bytemuck::cast_slice(values).to_vec()
}

fn sampled(statistics: serde_json::Value, population: &mvbsde::Population) -> Sampled {
    let paths = binding::sample(population).iter();
    (
        statistics.to_string(),
        paths
            .map(|it| (it.name().to_owned(), it.shape(), bytes(it.values())))
            .collect(),
    )
}

/// What lives on a device. A driver's threads do not survive a fork, so a child that used or dropped it would hang.
struct OnDevice<T> {
    process: u32,
    value: Option<T>,
}

impl<T> OnDevice<T> {
    fn new(value: T) -> Self {
        Self {
            process: std::process::id(),
            value: Some(value),
        }
    }

    fn get(&self) -> mvbsde::Result<&T> {
        let own = self
            .value
            .as_ref()
            .filter(|_| self.process == std::process::id());
        own.ok_or_else(|| Error::Device(FORKED.to_owned()))
    }
}

impl<T> Drop for OnDevice<T> {
    fn drop(&mut self) {
        if self.get().is_err() {
            std::mem::forget(self.value.take());
        }
    }
}

#[pyclass(frozen)]
struct Gpu(OnDevice<mvbsde::Gpu>);

#[pymethods]
impl Gpu {
    #[new]
    fn new(py: Python, adapter: Option<String>) -> PyResult<Self> {
        detached(py, || mvbsde::Gpu::open(adapter.as_deref())).map(|gpu| Self(OnDevice::new(gpu)))
    }

    fn compiled_kernels(&self, py: Python) -> PyResult<usize> {
        detached(py, || self.0.get().map(binding::compiled_kernels))
    }

    fn slow_note(&self, py: Python) -> PyResult<Option<String>> {
        detached(py, || self.0.get().map(binding::slow_note))
    }

    fn pair_sum(
        &self,
        py: Python,
        expression: &str,
        variables: Vec<(String, usize)>,
        targets: &[u8],
        sources: &[u8],
        cancel: &Cancel,
    ) -> PyResult<(Vec<u8>, usize)> {
        detached(py, || {
            let variables: Vec<(&str, usize)> = variables
                .iter()
                .map(|(name, size)| (name.as_str(), *size))
                .collect();
            let sum = mvbsde::PairSum::new(expression, &variables)?.cancel(cancel.0.clone());
            Ok((
                bytes(&sum.compute(self.0.get()?, &floats(targets), &floats(sources))?),
                sum.output_size(),
            ))
        })
    }
}

#[pyclass(frozen)]
struct Cancel(mvbsde::Cancel);

#[pymethods]
impl Cancel {
    #[new]
    fn new() -> Self {
        Self(mvbsde::Cancel::default())
    }

    fn cancel(&self) {
        self.0.cancel();
    }

    fn reset(&self) {
        binding::reset(&self.0);
    }
}

#[pyclass(frozen)]
struct Problem(mvbsde::Problem);

#[pymethods]
impl Problem {
    #[staticmethod]
    fn from_json(py: Python, text: &str) -> PyResult<Self> {
        detached(py, || mvbsde::Problem::from_json(text)).map(Self)
    }

    #[staticmethod]
    fn load(py: Python, file_or_example: PathBuf) -> PyResult<Self> {
        detached(py, || mvbsde::Problem::load(file_or_example)).map(Self)
    }

    fn set(&self, py: Python, overrides: Overrides) -> PyResult<Self> {
        detached(py, || self.0.set_all(overrides)).map(Self)
    }

    fn write(&self, py: Python, folder: PathBuf) -> PyResult<()> {
        detached(py, || binding::write_problem(&self.0, &folder))
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn to_json(&self) -> String {
        self.0.to_json()
    }

    fn describe(&self) -> String {
        binding::describe(&self.0)
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings().to_vec()
    }

    fn point_parts(&self) -> Vec<(String, usize)> {
        binding::point_parts(&self.0)
    }
}

#[pyclass(frozen)]
struct Solution(OnDevice<Mutex<mvbsde::Solution>>);

impl Solution {
    fn with<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut mvbsde::Solution) -> mvbsde::Result<T> + Send,
    ) -> PyResult<T> {
        detached(py, || {
            work(&mut self.0.get()?.lock().unwrap_or_else(PoisonError::into_inner))
        })
    }
}

#[pymethods]
impl Solution {
    /// `folder` is a path and what to do with a run there. `on_stage` gets each stage as JSON, and must not raise.
    #[staticmethod]
    fn solve(
        py: Python,
        gpu: &Gpu,
        problem: &Problem,
        folder: Option<(PathBuf, String)>,
        start_from: Option<PathBuf>,
        cancel: &Cancel,
        on_stage: Py<PyAny>,
    ) -> PyResult<Self> {
        let solution = detached(py, || {
            let report = |stage: &mvbsde::Stage| {
                Python::attach(|py| {
                    drop(on_stage.call1(py, (serde_json::json!(stage).to_string(),)))
                })
            };
            let mut solve = mvbsde::Solve::new(gpu.0.get()?, &problem.0)
                .cancel(cancel.0.clone())
                .on_stage(report);
            if let Some((path, existing)) = folder {
                let existing = match existing.as_str() {
                    "resume" => Existing::Resume,
                    "replace" => Existing::Replace,
                    _ => Existing::Refuse,
                };
                solve = solve.folder(path, existing);
            }
            if let Some(related) = start_from {
                solve = solve.start_from(related);
            }
            solve.run()
        });
        solution.map(|solution| Self(OnDevice::new(Mutex::new(solution))))
    }

    #[staticmethod]
    fn load(py: Python, gpu: &Gpu, folder: PathBuf, cancel: &Cancel) -> PyResult<Self> {
        detached(py, || {
            binding::open(gpu.0.get()?, &folder, cancel.0.clone())
        })
        .map(|solution| Self(OnDevice::new(Mutex::new(solution))))
    }

    fn save(&self, py: Python, folder: PathBuf) -> PyResult<()> {
        self.with(py, |solution| solution.save(folder))
    }

    fn problem(&self, py: Python) -> PyResult<Problem> {
        self.with(py, |solution| Ok(Problem(solution.problem().clone())))
    }

    fn outcome(&self, py: Python) -> PyResult<Sampled> {
        self.with(py, |solution| {
            Ok(sampled(
                serde_json::json!(solution.outcome()),
                &solution.outcome().population,
            ))
        })
    }

    fn views(&self, py: Python) -> PyResult<(String, String)> {
        self.with(py, |solution| Ok(binding::views(solution)))
    }

    /// Each quantity's name and rows, and a byte for each point that is 1 if it lies outside.
    fn evaluate(&self, py: Python, t: &[u8], x: &[u8]) -> PyResult<(Vec<Named>, Vec<u8>)> {
        self.with(py, |solution| {
            let values = solution.evaluate(&floats(t), &floats(x))?;
            let named = values
                .names()
                .filter_map(|name| Some((name.to_owned(), bytes(values.get(name)?))));
            Ok((
                named.collect(),
                values.outside().iter().map(|&it| it.into()).collect(),
            ))
        })
    }

    fn simulate(
        &self,
        py: Python,
        particles: usize,
        seed: u64,
        is_interacting: bool,
    ) -> PyResult<Sampled> {
        self.with(py, |solution| {
            let population = match is_interacting {
                true => solution.simulate_interacting(particles, seed)?,
                false => solution.simulate(particles, seed)?,
            };
            Ok(sampled(serde_json::json!(population), &population))
        })
    }
}

#[pyfunction]
fn examples() -> Vec<&'static str> {
    mvbsde::Problem::examples()
        .iter()
        .map(|example| example.name)
        .collect()
}

/// The name, backend and kind of each.
#[pyfunction]
fn adapters(py: Python) -> Vec<(String, String, String)> {
    let found = py.detach(mvbsde::Gpu::adapters).into_iter();
    found.map(|it| (it.name, it.backend, it.kind)).collect()
}

/// The `mvbsde` command.
#[pyfunction]
fn main(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| mvbsde::cli::main_with(arguments))
}

#[pymodule(name = "_native")]
fn native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("FORKED", FORKED)?;
    module.add_class::<Gpu>()?;
    module.add_class::<Cancel>()?;
    module.add_class::<Problem>()?;
    module.add_class::<Solution>()?;
    module.add_function(wrap_pyfunction!(examples, module)?)?;
    module.add_function(wrap_pyfunction!(adapters, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
