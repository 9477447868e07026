//! The figures that a run's report and a sweep's have in common, before their curves are added.

use super::axis::Scale;
use super::figure::{Figure, Point};
use super::page::Page;
use crate::problem::Model;
use crate::run::history::{SECONDS, STAGE};
use crate::run::outcome::Population;
use crate::run::text::component;

/// The times at which densities are drawn, as shares of the horizon.
pub const DENSITY_TIMES: [f64; 4] = [0.0, 0.3, 0.6, 1.0];

/// The columns of `stages.csv` against which convergence is drawn.
pub const PROGRESS: [&str; 2] = [STAGE, SECONDS];

/// More variables than this would bury the page.
const MOST_VARIABLES: usize = 12;

/// The names and sizes of the variables that get figures.
pub fn first_variables(model: &Model) -> Vec<(&str, usize)> {
    model.variables().into_iter().take(MOST_VARIABLES).collect()
}

/// The same, and the page is told if that is not all.
pub fn drawn_variables<'a>(page: &mut Page, model: &'a Model) -> Vec<(&'a str, usize)> {
    let count = model.variables().len();
    if count > MOST_VARIABLES {
        page.note(&format!("Only the first {MOST_VARIABLES} of {count} variables are drawn; result.json has them all."));
    }
    first_variables(model)
}

/// Something that should fall as the solve goes on, against one of the [`PROGRESS`] columns.
pub fn convergence(name: &str, title: &str, label: &str, progress: &str) -> Figure {
    let scale = if progress == STAGE {
        Scale::Count
    } else {
        Scale::Linear
    };
    let figure = Figure::new(&format!("{name}-by-{progress}"), title);
    figure.x(progress, scale).y(label, Scale::Log)
}

pub fn loss(progress: &str) -> Figure {
    convergence("loss", "Terminal loss", "mean squared miss", progress)
}

pub fn over_time(name: &str, title: &str, label: &str) -> Figure {
    let figure = Figure::new(name, title);
    figure.x("t", Scale::Linear).y(label, Scale::Linear)
}

/// The spread of the variable `name`, or of its one `shown` component.
pub fn spread(name: &str, shown: &str) -> Figure {
    over_time(
        &format!("spread-{name}"),
        &format!("Spread of {shown}"),
        "standard deviation",
    )
}

/// The density of a variable's first component. `when` follows the title.
pub fn density(file: &str, (name, size): (&str, usize), when: &str) -> Figure {
    let first = component(name, 0, size);
    let figure = Figure::new(file, &format!("Density of {first}{when}"));
    figure.x(&first, Scale::Linear).y("density", Scale::Linear)
}

/// The index of the grid time nearest to this share of the horizon.
pub fn nearest_time(population: &Population, share: f64) -> usize {
    let times = &population.times;
    let distance = |index: &usize| (times[*index] - share * times[times.len() - 1]).abs();
    let nearest = (0..times.len()).min_by(|a, b| distance(a).total_cmp(&distance(b)));
    nearest.unwrap_or(0)
}

/// `t = 0.3`, with no trace of rounding.
pub fn time_label(time: f64) -> String {
    let short = format!("{time:.2e}").parse().unwrap_or(time);
    format!("t = {short}")
}

/// One component of a table of times by components.
pub fn column(times: &[f64], table: &[Vec<f64>], index: usize) -> Vec<(f64, f64)> {
    let values = table.iter().map(|row| row[index]);
    times.iter().copied().zip(values).collect()
}

/// The same with the spreads of a second table.
pub fn column_with_band(
    times: &[f64],
    table: &[Vec<f64>],
    spreads: &[Vec<f64>],
    index: usize,
) -> Vec<Point> {
    let points = column(times, table, index).into_iter().zip(spreads);
    points
        .map(|((x, y), row)| Point {
            x,
            y,
            spread: row[index],
        })
        .collect()
}

/// In words, a column such as `errors.y.initial`. Other columns have none.
pub fn error_title(column: &str) -> Option<String> {
    let (name, kind) = column.strip_prefix("errors.")?.rsplit_once('.')?;
    Some(match kind {
        "initial" => format!("Error of {name} at t = 0"),
        "mean" => format!("Error of E[{name}] over time"),
        "path" => format!("Error of {name} along paths"),
        _ => format!("Relative error of Z({name})"),
    })
}

/// A column's name as part of a file name.
pub fn slug(column: &str) -> String {
    column.replace(['.', '_'], "-")
}
