//! The command line: arguments, progress and messages. Each command's file holds its arguments.

mod bench;
mod console;
mod eval;
mod inspect;
mod options;
mod owner_report;
mod profile;
mod progress;
mod report;
mod self_test;
mod shaders;
mod simulate;
mod solve;
mod sweep;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{Error, Result};

const AFTER_HELP: &str = "\
Examples:
  mvbsde solve flocking --set beta=0.2     Solve a built-in problem
  mvbsde examples sine > mine.json         Start a problem file of your own
  mvbsde check mine.json                   See it as mvbsde understands it
  mvbsde solve mine.json --out runs/mine   Solve it, then open runs/mine/report.html

Exit codes: 0 done, 2 bad input, 3 no usable GPU, 4 diverged, 5 not converged (solve --strict),
130 interrupted.";

/// Solves McKean-Vlasov forward-backward SDEs (mean-field games and control) on a GPU.
#[derive(Parser)]
#[command(name = "mvbsde", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Solve(solve::Arguments),
    Check(inspect::Check),
    Sweep(sweep::Arguments),
    Eval(eval::Arguments),
    Simulate(simulate::Arguments),
    Report(report::Arguments),
    Shaders(shaders::Arguments),
    Bench(bench::Arguments),
    Devices(inspect::Devices),
    Examples(inspect::Examples),
    Schema(inspect::Schema),
    Completions(inspect::Completions),
}

/// Runs the command that the process's arguments give. It must be the first thing that `main` does.
pub fn main() -> ExitCode {
    main_with(std::env::args_os().collect()).into()
}

/// The same for these arguments, of which the first is the program's name. Gives the exit code.
pub fn main_with(arguments: Vec<OsString>) -> u8 {
    console::silence_wayland();
    let error = match run(arguments) {
        Ok(code) => return code,
        Err(error) => error,
    };
    match error {
        Error::Interrupted => console::note("Interrupted."),
        _ => console::note(format!("error: {error}")),
    }
    error.exit_code()
}

fn run(arguments: Vec<OsString>) -> Result<u8> {
    let matches = Cli::command().get_matches_from(arguments);
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (_, command_matches) = matches.subcommand().expect("a command is required");
    let done = match cli.command {
        Command::Solve(arguments) => return arguments.run(),
        Command::Check(arguments) => arguments.run(),
        Command::Sweep(arguments) => arguments.run(command_matches),
        Command::Eval(arguments) => arguments.run(),
        Command::Simulate(arguments) => arguments.run(),
        Command::Report(arguments) => arguments.run(),
        Command::Shaders(arguments) => arguments.run(),
        Command::Bench(arguments) => arguments.run(),
        Command::Devices(arguments) => arguments.run(),
        Command::Examples(arguments) => arguments.run(),
        Command::Schema(arguments) => arguments.run(),
        Command::Completions(arguments) => arguments.run(Cli::command()),
    };
    done.map(|()| 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_in_the_help_parses() {
        let command = Cli::command();
        for command in command.get_subcommands().chain([&command]) {
            let help = command
                .get_after_help()
                .map(ToString::to_string)
                .unwrap_or_default();
            let lines: Vec<_> = help
                .lines()
                .filter(|line| line.starts_with("  mvbsde"))
                .collect();
            assert!(!lines.is_empty(), "{} has no example", command.get_name());
            for line in lines {
                let typed = line.trim().split("  ").next().unwrap();
                let words = shlex::split(typed.split(['>', '|']).next().unwrap()).unwrap();
                assert!(Cli::try_parse_from(words).is_ok(), "{line}");
            }
        }
    }
}
