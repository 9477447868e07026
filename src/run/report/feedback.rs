//! The controls and Y against the state, and where it is best to stop.

use super::axis::Scale;
use super::figure::{Curve, Figure, Style};
use super::page::Page;
use super::views::{self, DENSITY_TIMES};
use crate::problem::Problem;
use crate::run::outcome::{Outcome, Population};
use crate::run::slices::{Slice, quantities};
use crate::run::text::component;

const MOST_CURVES: usize = 4;
/// The sampled particles that stand in for a slice.
const MOST_DOTS: usize = 48;

pub fn add(page: &mut Page, problem: &Problem, outcome: &Outcome) {
    let (model, mut figures) = (problem.model(), Vec::new());
    for slices in outcome.slices.chunk_by(|a, b| a.along == b.along) {
        let draw = |name: &String| {
            if name.starts_with("stop(") {
                region(name, slices)
            } else {
                curves(name, slices)
            }
        };
        figures.extend(slices[0].values.keys().map(draw));
    }
    let mut note = (model.stated_size() > 1)
        .then_some("Each line is a slice: the other components stand at their means.");
    if figures.is_empty() {
        let state = &model.forward[0].name;
        figures.extend(
            quantities(problem)
                .iter()
                .filter_map(|name| dots(&outcome.population, name, state)),
        );
        note = Some(if model.common.is_some() {
            "Each dot is a particle of the first scenario."
        } else {
            "Each dot is a particle."
        });
    }
    let note = note.filter(|_| !figures.is_empty());
    page.figures(
        if model.cost.is_some() {
            "The control and Y against the state"
        } else {
            "Y against the state"
        },
        figures,
    );
    note.iter().for_each(|note| page.note(note));
}

fn against(name: &str, along: &str) -> Figure {
    let figure = Figure::new(
        &format!("{name}-against-{along}"),
        &format!("{name} against {along}"),
    );
    figure.x(along, Scale::Linear).y(name, Scale::Linear)
}

fn points<'a>(slice: &'a Slice, name: &str) -> impl Iterator<Item = (f64, f64)> + use<'a> {
    let values = slice.values.get(name).into_iter().flatten();
    slice
        .at
        .iter()
        .zip(values)
        .map(|(&x, &y)| (x.into(), y.into()))
}

fn curves(name: &str, slices: &[Slice]) -> Figure {
    let line = |(colour, slice): (usize, &Slice)| {
        Curve::new(
            &views::time_label(slice.time),
            colour,
            Style::Line,
            points(slice, name),
        )
    };
    let drawn = slices.iter().step_by(slices.len().div_ceil(MOST_CURVES));
    against(name, &slices[0].along).curves(drawn.enumerate().map(line))
}

fn region(name: &str, slices: &[Slice]) -> Figure {
    let part = |label: &str, colour: usize, wanted: f64| {
        let all = slices
            .iter()
            .flat_map(|slice| points(slice, name).map(|(x, stops)| (slice.time, x, stops)));
        Curve::new(
            label,
            colour,
            Style::Dots,
            all.filter(|it| it.2 == wanted).map(|(t, x, _)| (t, x)),
        )
    };
    let along = &slices[0].along;
    views::over_time(
        &format!("{name}-by-{along}"),
        &format!("Where it is best to stop: {name}"),
        along,
    )
    .curves([part("go on", 0, 0.0), part("stop", 1, 1.0)])
}

fn dots(population: &Population, name: &str, state: &str) -> Option<Figure> {
    let (values, states) = (population.paths(name)?, population.paths(state)?);
    let members = population
        .scenarios
        .map_or(usize::MAX, |count| population.particles / count.max(1));
    let cloud = |(colour, share): (usize, f64)| {
        let time = views::nearest_time(population, share);
        let points = states
            .across(time, 0)
            .zip(values.across(time, 0))
            .take(members.min(MOST_DOTS));
        Curve::new(
            &views::time_label(population.times[time]),
            colour,
            Style::Dots,
            points,
        )
    };
    let figure = against(
        &component(name, 0, values.size),
        &component(state, 0, states.size),
    );
    Some(figure.curves(DENSITY_TIMES.into_iter().enumerate().map(cloud)))
}
