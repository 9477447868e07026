//! The report of one run.

use super::exact::exact_paths;
use super::figure::{Curve, Figure, Style};
use super::page::Page;
use super::statistics::densities;
use super::views::{self, DENSITY_TIMES, PROGRESS};
use crate::problem::Problem;
use crate::run::history::{History, STAGE};
use crate::run::outcome::{Outcome, Population, Statistics, Status};
use crate::run::paths::Paths;
use crate::run::summary::{self, mean_and_std};
use crate::run::text::{component, rounded};

const DRAWN_COMPONENTS: usize = 3;
const DRAWN_PATHS: usize = 7;
/// Fewer, because each has its exact twin beside it.
const COMPARED_PATHS: usize = 3;
const EXACT: &str = "exact";

/// The page of a run, which has no outcome while it is unfinished.
pub fn of_run(problem: &Problem, history: &History, outcome: Option<&Outcome>) -> Page {
    let mut page = Page::new(problem.name());
    match outcome {
        Some(outcome) => add_key_numbers(&mut page, outcome),
        None => {
            let stages = summary::count(history.rows.len(), "stage");
            page.verdict(false, &format!("unfinished after {stages}"));
        }
    }
    page.heading("The problem as understood");
    page.preformatted(&problem.describe());
    page.figures("Convergence", convergence(history));
    if let Some(outcome) = outcome {
        if outcome.has_solution() {
            add_variables(&mut page, problem, &outcome.population);
        }
        add_settings(&mut page, outcome);
    }
    page
}

fn add_key_numbers(page: &mut Page, outcome: &Outcome) {
    let mut verdict = summary::verdict(outcome);
    for advice in outcome.advice.iter().chain(&summary::cautions(outcome)) {
        verdict += &format!("\n{advice}");
    }
    page.verdict(outcome.status == Status::Converged, &verdict);

    let population = &outcome.population;
    let seconds = |seconds| Some(format!("{} s", rounded(seconds)));
    let if_solved = |number: usize| outcome.has_solution().then(|| number.to_string());
    let facts = [
        ("Expected cost", summary::cost(population)),
        ("Exploitability", summary::exploitability(outcome)),
        ("Time", seconds(outcome.seconds.total)),
        ("Of that, compiling", seconds(outcome.seconds.compile)),
        ("Particles surveyed", if_solved(population.particles)),
        ("Adapter", Some(outcome.adapter.clone())),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(label, value)| Some((label.to_owned(), value?)));
    page.facts(&facts.collect::<Vec<_>>());
    page.table(&summary::estimates(outcome));
    page.table(&summary::errors(population));
}

fn convergence(history: &History) -> Vec<Figure> {
    let columns = history.columns();
    let under = |prefix: &'static str| {
        let columns = columns.iter();
        columns.filter_map(move |&column| Some((column, column.strip_prefix(prefix)?)))
    };
    let lines = |progress: &str, labelled: &[(&str, &str)]| -> Vec<Curve> {
        let line = |(colour, &(column, label)): (usize, &(&str, &str))| {
            Curve::new(label, colour, Style::Line, history.points(progress, column))
        };
        labelled.iter().enumerate().map(line).collect()
    };

    let mut figures = Vec::new();
    for progress in PROGRESS {
        figures.push(views::loss(progress).curves(lines(progress, &[("loss", "")])));
    }
    let errors: Vec<_> = under("errors.").collect();
    for progress in PROGRESS {
        let estimates = history.points(progress, "error_estimate");
        let estimates = Curve::new("estimate at t = 0", 8, Style::Dots, estimates);
        // A lone estimate is in the table above, and makes no figure.
        if !errors.is_empty() || estimates.points.len() > 1 {
            let figure = views::convergence("errors", "Errors", "root mean square", progress);
            figures.push(figure.curves(lines(progress, &errors)).curves([estimates]));
        }
    }
    let mean_field = [
        ("law_distance", "distance between laws"),
        ("fit_error", "fit error"),
        ("terminal_fit_error", "terminal fit error"),
    ];
    let figure = views::convergence("mean-field", "Mean field", "distance", STAGE);
    figures.push(figure.curves(lines(STAGE, &mean_field)));
    let networks: Vec<_> = under("lipschitz.").collect();
    let figure = views::convergence("lipschitz", "Lipschitz constants", "upper bound", STAGE);
    figures.push(figure.curves(lines(STAGE, &networks)));
    figures
}

fn add_variables(page: &mut Page, problem: &Problem, population: &Population) {
    let model = problem.model();
    let exact = problem
        .exact()
        .map(|exact| exact_paths(model, exact, population));
    let exact = exact.unwrap_or_default();
    for (name, _) in views::drawn_variables(page, model) {
        let Some(paths) = population.paths(name) else {
            continue;
        };
        let variable = Variable {
            population,
            statistics: &population.variables[name],
            paths,
            exact: exact.get(name),
        };
        let figures = vec![
            variable.mean(),
            variable.spread(),
            variable.density(),
            variable.sample_paths(),
        ];
        page.figures(&format!("Variable {name}"), figures);
    }
    page.heading("Values at both ends");
    page.table(&summary::end_values(model, population));
}

fn add_settings(page: &mut Page, outcome: &Outcome) {
    page.heading("Solver settings at the end");
    let settings = outcome.settings.as_object().into_iter().flatten();
    let settings = settings.filter(|(_, value)| !value.is_null());
    let shown = |(key, value): (&String, &serde_json::Value)| {
        (
            key.clone(),
            value
                .as_str()
                .map_or_else(|| value.to_string(), str::to_owned),
        )
    };
    page.facts(&settings.map(shown).collect::<Vec<_>>());
}

/// All that is known of one variable.
struct Variable<'a> {
    population: &'a Population,
    statistics: &'a Statistics,
    paths: &'a Paths,
    /// The known solution on the first of the sampled paths.
    exact: Option<&'a Paths>,
}

impl Variable<'_> {
    fn mean(&self) -> Figure {
        let name = self.paths.name();
        let Statistics { mean, std, .. } = self.statistics;
        let line = |index| {
            let points = views::column_with_band(&self.population.times, mean, std, index);
            Curve::new(&self.label(index), index, Style::Line, points)
        };
        let exact = |index| self.exact_statistic(index, mean, |(mean, _)| mean);
        let title = format!("Mean of {name}");
        views::over_time(&format!("mean-{name}"), &title, "mean ± standard deviation")
            .curves(self.drawn_components().map(line))
            .curves(self.drawn_components().filter_map(exact))
    }

    fn spread(&self) -> Figure {
        let std = &self.statistics.std;
        let line = |index| {
            let points = views::column(&self.population.times, std, index);
            Curve::new(&self.label(index), index, Style::Line, points)
        };
        let exact = |index| self.exact_statistic(index, std, |(_, std)| std);
        views::spread(self.paths.name(), self.paths.name())
            .curves(self.drawn_components().map(line))
            .curves(self.drawn_components().filter_map(exact))
    }

    /// The population's statistic, moved by the gap between the exact and the computed paths.
    /// The statistic of the few exact paths alone would show mostly their sampling noise.
    fn exact_statistic(
        &self,
        index: usize,
        table: &[Vec<f64>],
        pick: fn((f64, f64)) -> f64,
    ) -> Option<Curve> {
        let exact = self.exact?;
        let of = |paths: &Paths, time| {
            let values: Vec<_> = paths.across(time, index).take(exact.particles()).collect();
            mean_and_std(&values).map_or(f64::NAN, pick)
        };
        let computed = views::column(&self.population.times, table, index).into_iter();
        let moved = |(time, (t, value)): (usize, (f64, f64))| {
            (t, value + of(exact, time) - of(self.paths, time))
        };
        Some(Curve::new(
            EXACT,
            0,
            Style::Reference,
            computed.enumerate().map(moved),
        ))
    }

    fn density(&self) -> Figure {
        let mut times = DENSITY_TIMES
            .map(|share| views::nearest_time(self.population, share))
            .to_vec();
        times.dedup();
        let curves = times.into_iter().enumerate().filter_map(|(colour, time)| {
            let points = densities(&[self.paths.across(time, 0).collect()]).pop()?;
            let label = views::time_label(self.population.times[time]);
            Some(Curve::new(&label, colour, Style::Line, points))
        });
        let name = self.paths.name();
        views::density(&format!("density-{name}"), (name, self.paths.size), "").curves(curves)
    }

    fn sample_paths(&self) -> Figure {
        let count = self.exact.map_or(DRAWN_PATHS, |_| COMPARED_PATHS);
        let lines = |paths: &Paths, label: &str, style| -> Vec<Curve> {
            let line = |particle| {
                let times = self.population.times.iter().enumerate();
                let points = times.map(|(time, &t)| (t, f64::from(paths.at(particle, time)[0])));
                Curve::new(label, particle, style, points)
            };
            (0..paths.particles().min(count)).map(line).collect()
        };
        let name = self.paths.name();
        let first = component(name, 0, self.paths.size);
        let exact = self
            .exact
            .map(|exact| lines(exact, EXACT, Style::Reference));
        views::over_time(
            &format!("paths-{name}"),
            &format!("Sample paths of {first}"),
            &first,
        )
        .curves(lines(self.paths, "", Style::Thin))
        .curves(exact.unwrap_or_default())
    }

    fn drawn_components(&self) -> std::ops::Range<usize> {
        0..self.paths.size.min(DRAWN_COMPONENTS)
    }

    fn label(&self, index: usize) -> String {
        component(self.paths.name(), index, self.paths.size)
    }
}
