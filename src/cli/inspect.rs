//! The commands that only print: `check`, `devices`, `examples`, `schema` and `completions`.

use clap::Args;
use clap_complete::Shell;
use indicatif::HumanBytes;

use super::console;
use super::options::{AdapterOption, ProblemOptions};
use crate::Result;
use crate::gpu::Gpu;
use crate::problem::{Problem, schema};
use crate::run::files::to_json;
use crate::solver::forecast;

/// Print the equations as understood, their sizes and the memory needed. Needs no GPU
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde check mine.json
  mvbsde check flocking --set beta=0.2 --set solver.particles=1000000")]
pub struct Check {
    #[command(flatten)]
    problem: ProblemOptions,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let problem = self.problem.load(&[])?;
        problem.expect_solvable()?;
        let ((method, memory), equations) = (forecast(&problem), problem.describe());
        console::print(format!(
            "{}\n\nMethod: {method}\nDevice memory needed: about {}",
            equations.trim_end(),
            HumanBytes(memory)
        ))
    }
}

/// List the GPU adapters, and mark the one that a solve would use
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde devices
  mvbsde devices --adapter nvidia --test")]
pub struct Devices {
    /// Check every kernel against f64 on that adapter
    #[arg(long)]
    test: bool,

    #[command(flatten)]
    adapter: AdapterOption,
}

impl Devices {
    pub fn run(self) -> Result<()> {
        // The list is printed even if the choice fails, since it is what mends the choice.
        let chosen = self.adapter.open();
        let mut unmarked = chosen.as_ref().ok().map(Gpu::info);
        let header = ["", "name", "backend", "kind", "driver"];
        let mut rows = vec![header.map(String::from).to_vec()];
        for (index, adapter) in Gpu::adapters().into_iter().enumerate() {
            let is_chosen = unmarked.take_if(|info| **info == adapter).is_some();
            let number = format!("{index}{}", if is_chosen { " *" } else { "" });
            rows.push(vec![
                number,
                adapter.name,
                adapter.backend,
                adapter.kind,
                adapter.driver,
            ]);
        }
        if let Some(table) = console::table(&rows).strip_prefix('\n') {
            console::print(table)?;
        }
        match self.test {
            true => super::self_test::run(&chosen?),
            false => chosen.map(drop),
        }
    }
}

/// List the built-in problems, or print one
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde examples
  mvbsde examples flocking > mine.json")]
pub struct Examples {
    /// The example to print
    name: Option<String>,
}

impl Examples {
    pub fn run(self) -> Result<()> {
        let examples = Problem::examples();
        if let Some(name) = self.name {
            return match examples.iter().find(|example| example.name == name) {
                Some(example) => console::print(example.text),
                // Loading it fails with a suggestion.
                None => Problem::example(&name).map(drop),
            };
        }
        let mut rows = vec![vec!["example".to_owned(), "problem".to_owned()]];
        rows.extend(
            examples
                .into_iter()
                .map(|example| vec![example.name.to_owned(), example.title]),
        );
        console::print(console::table(&rows).trim_start())
    }
}

/// Print the JSON Schema of a problem file, with which editors complete and check one
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde schema > mvbsde.schema.json")]
pub struct Schema;

impl Schema {
    pub fn run(self) -> Result<()> {
        console::print(to_json(&schema()))
    }
}

/// Print a script that makes a shell complete mvbsde's commands and options
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde completions bash > ~/.local/share/bash-completion/completions/mvbsde
  mvbsde completions fish > ~/.config/fish/completions/mvbsde.fish")]
pub struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut command: clap::Command) -> Result<()> {
        // The generator panics if it cannot write, so it writes to memory.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "mvbsde", &mut script);
        console::write_with(|output| output.write_all(&script))
    }
}
