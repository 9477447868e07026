//! `mvbsde shaders`.

use std::path::PathBuf;

use clap::Args;

use super::console;
use super::options::{AdapterOption, ProblemOptions};
use crate::run::files::{Batch, create_folder};
use crate::run::summary::count;
use crate::run::text::file_name;
use crate::solver::rehearse;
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
        match rehearse(&gpu, &problem, cancel) {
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
