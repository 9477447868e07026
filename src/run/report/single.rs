//! The report of one run: the answer first, then how far to trust it, then how it was found.

use super::exact::exact_paths;
use super::feedback;
use super::figure::{Curve, Figure, Style};
use super::page::Page;
use super::variable::Variable;
use super::views::{self, PROGRESS};
use crate::problem::Problem;
use crate::run::history::{History, STAGE};
use crate::run::outcome::{Outcome, Status};
use crate::run::summary;
use crate::run::text::rounded;

/// The page of a run, which has no outcome while it is unfinished.
pub fn of_run(problem: &Problem, history: &History, outcome: Option<&Outcome>) -> Page {
    let mut page = match outcome {
        Some(outcome) => answer(problem, outcome),
        None => {
            let (mut page, stages) = (
                Page::new(problem.name()),
                summary::count(history.rows.len(), "stage"),
            );
            page.verdict(false, &format!("unfinished after {stages}"));
            page
        }
    };
    if let Some(outcome) = outcome.filter(|it| it.has_solution()) {
        add_variables(&mut page, problem, outcome, false);
        page.heading("Values at both ends");
        page.table(&summary::end_values(problem.model(), &outcome.population));
    }
    page.heading("The problem as understood");
    page.preformatted(&problem.describe());
    outcome
        .iter()
        .for_each(|outcome| add_diagnostics(&mut page, outcome));
    page.figures("Convergence", convergence(history));
    outcome
        .iter()
        .for_each(|outcome| add_settings(&mut page, outcome));
    page
}

/// The first part of that page.
pub fn answer(problem: &Problem, outcome: &Outcome) -> Page {
    let mut page = Page::new(problem.name());
    page.verdict(
        outcome.status == Status::Converged,
        &summary::verdict(outcome),
    );
    outcome
        .advice
        .iter()
        .chain(&summary::cautions(outcome))
        .for_each(|advice| page.note(advice));
    if !outcome.has_solution() {
        return page;
    }
    page.facts(&summary::headlines(problem, outcome));
    add_variables(&mut page, problem, outcome, true);
    feedback::add(&mut page, problem, outcome);
    if let Some(cost) = summary::cost(&outcome.population) {
        page.heading("Cost and exploitability");
        let gain = summary::exploitability(outcome).map(|gain| ("Exploitability".to_owned(), gain));
        page.facts(&Vec::from_iter(
            [("Expected cost".to_owned(), cost)].into_iter().chain(gain),
        ));
        page.note("Exploitability is what the best deviation that was found would save.");
    }
    page
}

/// The forward variables, or else all the others.
fn add_variables(page: &mut Page, problem: &Problem, outcome: &Outcome, are_forward: bool) {
    let (model, population) = (problem.model(), &outcome.population);
    let exact = problem
        .exact()
        .filter(|_| !are_forward && model.common.is_none());
    let exact = exact
        .map(|exact| exact_paths(model, exact, population))
        .unwrap_or_default();
    let mut drawn = if are_forward {
        views::first_variables(model)
    } else {
        views::drawn_variables(page, model)
    };
    drawn.retain(|(name, _)| are_forward == model.forward.iter().any(|it| it.name == *name));
    for (name, _) in drawn {
        if let Some(variable) = Variable::of(population, name, exact.get(name)) {
            let what = if are_forward {
                "The population over time:"
            } else {
                "Variable"
            };
            page.figures(&format!("{what} {name}"), variable.figures());
        }
    }
}

fn add_diagnostics(page: &mut Page, outcome: &Outcome) {
    page.heading("Diagnostics");
    let population = &outcome.population;
    let seconds = |seconds| Some(format!("{} s", rounded(seconds)));
    let facts = [
        ("Time", seconds(outcome.seconds.total)),
        ("Of that, compiling", seconds(outcome.seconds.compile)),
        (
            "Particles surveyed",
            outcome
                .has_solution()
                .then(|| population.particles.to_string()),
        ),
        (
            "Scenarios",
            population.scenarios.map(|count| count.to_string()),
        ),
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
