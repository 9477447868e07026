//! `mvbsde shaders`.

use std::path::PathBuf;

use clap::Args;

use super::console;
use super::options::{AdapterOption, ProblemOptions};
use crate::gpu::Gpu;
use crate::problem::{Problem, Settings};
use crate::run::files::{Batch, create_folder};
use crate::run::summary::count;
use crate::run::text::file_name;
use crate::run::values::state_columns;
use crate::solver::{Beginning, Cancel, Engine};
use crate::{Error, Result};

/// Write the WGSL of each kernel that a problem runs, as it is compiled for the adapter
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde shaders flocking --set beta=0.2 --out wgsl")]
pub struct Arguments {
    #[command(flatten)]
    problem: ProblemOptions,

    /// The folder for the files, one a kernel
    #[arg(long, value_name = "DIR")]
    out: PathBuf,

    #[command(flatten)]
    adapter: AdapterOption,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let cancel = console::cancel_on_interrupt();
        let (problem, gpu) = (self.problem.load(&[])?, self.adapter.open()?);
        create_folder(&self.out)?;
        match solve_briefly(&gpu, &problem, cancel) {
            Err(Error::Diverged(why)) => console::warn(format!(
                "the kernels that follow a blow-up are missing: {why}"
            )),
            other => other?,
        }
        let (shaders, mut batch) = (gpu.shaders(), Batch::default());
        for variants in shaders.chunk_by(|a, b| a.name == b.name) {
            for (index, shader) in variants.iter().enumerate() {
                let name = file_name(&shader.name.replace(' ', "-"));
                let name = match variants.len() {
                    1 => format!("{name}.wgsl"),
                    _ => format!("{name}-{}.wgsl", index + 1),
                };
                batch.write(&name, shader.text.as_bytes());
            }
        }
        batch.commit(&self.out)?;
        let (written, place) = (count(shaders.len(), "kernel"), self.out.display());
        console::print(format!("Wrote {written} to {place}"))
    }
}

/// Budgets are arguments of the kernels, so the least solve compiles what a whole one begins with.
fn solve_briefly(gpu: &Gpu, problem: &Problem, cancel: Cancel) -> Result<()> {
    const PARTICLES: usize = 256;
    let settings = Settings {
        stages: Some(1),
        iterations: Some(1),
        fit_iterations: Some(1),
        particles: Some(PARTICLES),
        scenarios: None,
        labelled: Some(PARTICLES),
        tolerance: Some(1.0),
        ..problem.settings().clone()
    };
    let mut solver = Engine::new(gpu, problem.model(), &settings, cancel, Beginning::Afresh)?;
    solver.next_stage()?;
    solver.simulate(Some(PARTICLES), None, problem.exact())?;
    solver
        .evaluate(&[0.0], &vec![0.0; state_columns(problem.model()).len()])
        .map(drop)
}
