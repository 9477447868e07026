//! `mvbsde bench --report`: one page that the owner of a GPU can send on. It holds no path and no user's name.

use std::path::Path;

use super::{console, self_test};
use crate::run::files::cannot_write;
use crate::run::text::rounded;
use crate::{Gpu, Problem, Result, Solve, verify};

/// Examples with a known answer, and the variable whose error at t = 0 is given.
const SOLVES: [(&str, &str); 2] = [("sine", "y"), ("flocking", "yv")];

fn markdown(rows: &[Vec<String>]) -> String {
    let line = |row: &[String]| {
        format!(
            "| {} |\n",
            row.iter()
                .map(|cell| cell.replace(['|', '\n'], " "))
                .collect::<Vec<_>>()
                .join(" | ")
        )
    };
    let rule = vec!["---".to_owned(); rows[0].len()];
    [line(&rows[0]), line(&rule)]
        .into_iter()
        .chain(rows[1..].iter().map(|row| line(row)))
        .collect()
}

fn adapter(gpu: &Gpu) -> Vec<Vec<String>> {
    let info = gpu.info();
    let system = format!("{} on {}", std::env::consts::OS, std::env::consts::ARCH);
    let facts = [
        ("", "value"),
        ("name", &info.name),
        ("backend", &info.backend),
        ("kind", &info.kind),
        ("driver", &info.driver),
        ("system", &system),
    ];
    let facts = facts.map(|(name, value)| vec![name.to_owned(), value.to_owned()]);
    let knobs = gpu
        .tiles
        .knobs()
        .into_iter()
        .map(|(name, value)| (name, value as u64));
    let numbers = gpu.offered_limits().into_iter().chain(knobs);
    facts
        .into_iter()
        .chain(numbers.map(|(name, value)| vec![format!("`{name}`"), value.to_string()]))
        .collect()
}

fn solve(gpu: &Gpu, (example, variable): (&str, &str)) -> Result<Vec<String>> {
    console::note(format!("Solving {example}."));
    let mut row = vec![example.to_owned()];
    match Solve::new(gpu, &Problem::example(example)?).run() {
        Ok(solution) => {
            let (outcome, shown) = (solution.outcome(), |value: Option<f64>| {
                value.map_or("-".to_owned(), rounded)
            });
            let work = outcome.work.unwrap_or_default();
            row.extend([
                outcome.status.to_string(),
                rounded(outcome.seconds.total),
                rounded(outcome.seconds.compile),
            ]);
            row.push(shown(
                outcome
                    .population
                    .errors
                    .get(variable)
                    .and_then(|errors| errors.initial),
            ));
            row.push(shown(
                outcome
                    .error_estimate
                    .get(variable)
                    .map(|estimate| estimate.initial),
            ));
            row.extend(
                [work.dispatches, work.readbacks, work.median_threads]
                    .map(|count| count.to_string()),
            );
        }
        // A failure is what the page is most wanted for.
        Err(error) => row.push(error.to_string()),
    }
    Ok(row)
}

/// `peak` is in GFLOP/s, and `rates` is the table of `bench`.
pub fn write(gpu: &Gpu, peak: f64, rates: &[Vec<String>], file: &Path) -> Result<()> {
    console::note("Checking every kernel.");
    let checks = self_test::rows(&verify::every_kernel(gpu)?);
    let header = [
        "example",
        "status",
        "seconds",
        "compiling",
        "error of Y at t = 0",
        "its estimate",
        "dispatches",
        "readbacks",
        "median threads",
    ];
    let mut solves = vec![header.map(String::from).to_vec()];
    for example in SOLVES {
        solves.push(solve(gpu, example)?);
    }
    let page = format!(
        "# mvbsde {} on one adapter\n\n## The adapter\n\n{}\n## Kernel checks against f64\n\n{}\n## Rates\n\nThe multiply-add peak is {peak:.0} GFLOP/s.\n\n{}\n## Solves at the default settings\n\n{}",
        env!("CARGO_PKG_VERSION"),
        markdown(&adapter(gpu)),
        markdown(&checks),
        markdown(rates),
        markdown(&solves),
    );
    std::fs::write(file, page).map_err(|error| cannot_write(file, &error))?;
    console::print(format!("Wrote {}", file.display()))
}
