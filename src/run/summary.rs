//! The key numbers of an outcome as rows of text, for the terminal and the report alike.

use super::outcome::{Outcome, Population};
use super::text::{aligned, component, components, rounded, significant};
use crate::problem::{Model, Problem};

/// Rows of cells, the header first.
pub type Table = Vec<Vec<String>>;

/// How many components of a variable a summary lists.
const COMPONENTS: usize = 3;

/// The mean and the sample standard deviation, which is 0 for one value.
pub fn mean_and_std(values: &[f64]) -> Option<(f64, f64)> {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (!values.is_empty()).then(|| (mean, (squares / (count - 1.0).max(1.0)).sqrt()))
}

/// The status, and the estimate that decided it.
pub fn verdict(outcome: &Outcome) -> String {
    let mut text = format!(
        "{} after {}",
        outcome.status,
        count(outcome.stages, "stage")
    );
    let largest = outcome
        .largest_error_estimate
        .as_ref()
        .map(|largest| largest.relative);
    if let (Some(error), Some(tolerance)) = (
        largest.or(outcome.relative_error_estimate),
        outcome.tolerance(),
    ) {
        let error = rounded(error);
        text += &format!(" (estimated relative error {error}, tolerance {tolerance})");
    }
    text
}

/// The numbers that most solves are for, each with its estimated error.
pub fn headlines(problem: &Problem, outcome: &Outcome) -> Vec<(String, String)> {
    const MOST: usize = 8;
    let (model, population) = (problem.model(), &outcome.population);
    let mut facts = Vec::from_iter(cost(population).map(|cost| ("Expected cost".to_owned(), cost)));
    let mut variables = model.variables();
    variables.rotate_left(model.forward.len());
    for (name, size) in variables {
        let is_chosen = model.backward.iter().any(|it| it.name == name)
            || problem.document()["controls"].get(name).is_some();
        let Some((found, estimate)) = population
            .variables
            .get(name)
            .map(|found| (found, outcome.error_estimate.get(name)))
        else {
            continue;
        };
        let (when, means, error) = match is_chosen {
            true => ("t = 0", found.mean.first(), estimate.map(|it| it.initial)),
            false => (
                "T",
                found.mean.last(),
                estimate.and_then(|it| it.statistics),
            ),
        };
        let error = error.map_or(String::new(), |error| {
            format!(" ± {}", significant(error, 2))
        });
        let label = format!("Mean of {} at {when}", component(name, 0, size));
        facts.extend(means.map(|means| (label, significant(means[0], 5) + &error)));
    }
    facts.truncate(MOST);
    facts
}

/// A run's verdict, time and main numbers, as the terminal shows them.
pub fn of_solve(problem: &Problem, outcome: &Outcome) -> String {
    let mut text = format!(
        "{}: {}\n{} s ({} s compiling) on {}\n",
        outcome.name,
        verdict(outcome),
        rounded(outcome.seconds.total),
        rounded(outcome.seconds.compile),
        outcome.adapter
    );
    text += &of_population(problem, &outcome.population);
    if let Some(gain) = exploitability(outcome) {
        text += &format!("Exploitability: {gain}\n");
    }
    text + &aligned(&estimates(outcome))
}

/// The main statistics of a population.
pub fn of_population(problem: &Problem, population: &Population) -> String {
    let mut text = aligned(&end_values(problem.model(), population));
    if let Some(cost) = cost(population) {
        text += &format!("\nExpected cost: {cost}\n");
    }
    text + &aligned(&errors(population))
}

/// What is known of other methods and solutions.
pub fn cautions(outcome: &Outcome) -> Vec<String> {
    let other = outcome.other_solution.as_ref().map(|other| {
        let means = other.terminal_mean.iter().take(COMPONENTS);
        let mut means: Vec<String> = means.map(|&mean| significant(mean, 2)).collect();
        means.extend((other.terminal_mean.len() > COMPONENTS).then(|| "...".to_owned()));
        format!(
            "There is more than one equilibrium or optimum. From another start the population \
             ends around {}, at a cost of about {}.",
            means.join(", "),
            significant(other.cost, 3)
        )
    });
    let handed_over = outcome
        .handed_over
        .iter()
        .map(|why| format!("A grid was tried first, and gave way because {why}."));
    handed_over.chain(repulsion(outcome)).chain(other).collect()
}

/// What the best deviation found would save, and its standard error.
pub fn exploitability(outcome: &Outcome) -> Option<String> {
    let gain = outcome.exploitability?;
    let error =
        (gain.standard_error > 0.0).then(|| format!(" ± {}", significant(gain.standard_error, 2)));
    Some(significant(gain.mean, 2) + &error.unwrap_or_default())
}

/// A caution about a solution that only Newton steps reach.
fn repulsion(outcome: &Outcome) -> Option<String> {
    let gain = significant(outcome.repelling_gain?, 2);
    Some(format!(
        "This solution repels plain fictitious play, with a gain of {gain}, so the equations may \
         have others. `--set solver.damping=0` looks for a stable one."
    ))
}

/// `1 stage`, `2 stages`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The expected cost and its estimated error, or else its standard error, if the problem has a cost.
pub fn cost(population: &Population) -> Option<String> {
    let cost = population.cost?;
    let (mean, error) = (
        cost.mean,
        cost.error_estimate.unwrap_or(cost.standard_error),
    );
    Some(format!(
        "{} ± {}",
        significant(mean, 5),
        significant(error, 2)
    ))
}

/// Each variable's mean and standard deviation at both ends of the horizon.
pub fn end_values(model: &Model, population: &Population) -> Table {
    let header = ["variable", "mean at 0", "std at 0", "mean at T", "std at T"];
    let mut table = vec![header.map(String::from).to_vec()];
    for (name, size) in model.variables() {
        let Some(found) = population.variables.get(name) else {
            continue;
        };
        for (index, label) in components(name, size).enumerate().take(COMPONENTS) {
            let ends = [0, population.times.len() - 1].into_iter();
            let values = ends.flat_map(|time| [found.mean[time][index], found.std[time][index]]);
            let cells = values.map(|value| significant(value, 4));
            table.push(std::iter::once(label).chain(cells).collect());
        }
        if size > COMPONENTS {
            let mut row = vec![String::new(); header.len()];
            row[0] = format!("({} more)", size - COMPONENTS);
            table.push(row);
        }
    }
    table
}

/// Each backward variable's distances from the known solution.
pub fn errors(population: &Population) -> Table {
    let header = [
        "true error",
        "at t = 0",
        "of the mean",
        "along paths",
        "of Z, relative",
    ];
    let rows = population.errors.iter();
    let rows = rows.map(|(name, e)| (name, [e.initial, e.mean, e.path, e.z]));
    table(header, rows)
}

/// Each variable's estimated error at t = 0 with its parts, and that of its statistics.
pub fn estimates(outcome: &Outcome) -> Table {
    let header = [
        "estimated error",
        "at t = 0",
        "time step",
        "mean field",
        "training",
        "mean and std",
    ];
    let rows = outcome.error_estimate.iter().map(|(name, estimate)| {
        let parts = [
            estimate.initial,
            estimate.time_step,
            estimate.mean_field,
            estimate.training,
        ];
        let [initial, time_step, mean_field, training] = parts.map(Some);
        (
            name,
            [
                initial,
                time_step,
                mean_field,
                training,
                estimate.statistics,
            ],
        )
    });
    table(header, rows)
}

fn table<'a, const CELLS: usize, const VALUES: usize>(
    header: [&str; CELLS],
    rows: impl Iterator<Item = (&'a String, [Option<f64>; VALUES])>,
) -> Table {
    let rows = rows.map(|(name, values)| {
        let cells = values.map(|value| value.map_or("-".to_owned(), rounded));
        std::iter::once(name.clone()).chain(cells).collect()
    });
    let header = header.map(String::from).to_vec();
    std::iter::once(header).chain(rows).collect()
}
