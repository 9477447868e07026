//! The report of a sweep: its cases overlaid, with bands over their seeds.

use indexmap::{IndexMap, IndexSet};

use super::axis::{Scale, extent};
use super::figure::{Curve, Figure, Point, Style};
use super::page::Page;
use super::statistics::{band, densities};
use super::views::{self, DENSITY_TIMES, PROGRESS};
use crate::run::history::SECONDS;
use crate::run::outcome::{Population, Statistics};
use crate::run::record::Record;
use crate::run::sweep::{Results, short};
use crate::run::text::component;

type Points = Vec<(f64, f64)>;

pub fn of_sweep(results: &Results) -> Page {
    let plan = &results.plan;
    let mut cases = plan.cases.iter().zip(&results.solved);
    let first = cases.find_map(|(case, runs)| Some((case, runs.first()?)));
    let name = first.map_or("No solutions", |(_, record)| record.problem.name());
    let mut page = Page::new(&match plan.over.as_slice() {
        [] => format!("{name}: sweep over seeds"),
        keys => format!("{name}: sweep over {}", keys.join(" and ")),
    });
    let (solved, converged) = results.counts();
    let runs = solved + results.missing.len();
    let mut verdict = format!("{solved} of {runs} runs solved, {converged} converged");
    for (run, why) in &results.missing {
        verdict += &format!("\n{run}: {why}");
    }
    page.verdict(converged == runs, &verdict);
    page.table(&results.table());
    page.note("Each ±, band and error bar is one standard deviation over the seeds.");

    page.figures("Final values", final_values(results));
    page.figures("Convergence", convergence(results));
    if let Some((case, record)) = first {
        let is_tracked = record
            .history
            .columns()
            .iter()
            .any(|name| name.starts_with("errors."));
        if record.problem.exact().is_some() && !is_tracked {
            page.note("A sweep with --track-errors also shows the errors along training.");
        }
        for variable in views::drawn_variables(&mut page, record.problem.model()) {
            let heading = format!("Variable {}", variable.0);
            page.figures(&heading, variable_figures(results, variable));
        }
        page.heading("The problem as understood");
        if !plan.over.is_empty() {
            page.note(&format!("For {}.", case.label(&plan.over)));
        }
        page.preformatted(&record.problem.describe());
    }
    page
}

/// One line per case, from the curves of its seeds.
fn overlay(results: &Results, curves_of: impl Fn(&[Record]) -> Vec<Points>) -> Vec<Curve> {
    let cases = results.plan.cases.iter().zip(&results.solved).enumerate();
    let lines = cases.map(|(colour, (case, runs))| {
        let label = case.label(&results.plan.over);
        Curve::new(&label, colour, Style::Line, band(&curves_of(runs)))
    });
    lines.collect()
}

fn convergence(results: &Results) -> Vec<Figure> {
    let draw = |figure: Figure, progress: &str, column: &str| {
        // Only the first run of a process compiles, which would set it apart from the other seeds.
        let points = |run: &Record| match progress {
            SECONDS => run.history.points_by_work(column),
            _ => run.history.points(progress, column),
        };
        let figure = match progress {
            SECONDS => figure.x("seconds, without compiling", Scale::Linear),
            _ => figure,
        };
        figure.curves(overlay(results, |runs| runs.iter().map(points).collect()))
    };
    let mut figures = Vec::new();
    for progress in PROGRESS {
        for column in results.measures() {
            if let Some(title) = views::error_title(column) {
                let figure = views::convergence(&views::slug(column), &title, "error", progress);
                figures.push(draw(figure, progress, column));
            }
        }
        figures.push(draw(views::loss(progress), progress, "loss"));
    }
    figures
}

/// Each key number against the first swept key, with a line per value of the other keys.
fn final_values(results: &Results) -> Vec<Figure> {
    let cases = &results.plan.cases;
    let Some((key, other_keys)) = results.plan.over.split_first() else {
        return Vec::new();
    };
    let values: IndexSet<_> = cases.iter().map(|case| case.value(key)).collect();
    let (places, style) = places(&values);
    let marks: Vec<_> = places
        .iter()
        .copied()
        .zip(values.iter().map(|value| value.to_string()))
        .collect();

    let figure = |measure: &str| {
        let estimated = measure.strip_prefix("error_estimate.");
        let estimated = estimated.and_then(|rest| rest.strip_suffix(".initial"));
        let (title, label) = match (views::error_title(measure), estimated, measure) {
            (Some(title), ..) => (title, "final error"),
            (_, Some(name), _) => (format!("Estimated error of {name} at t = 0"), "estimate"),
            (.., "y0_mean") => ("Mean of Y at t = 0".to_owned(), "mean"),
            (.., "cost") => ("Expected cost".to_owned(), "cost"),
            (.., SECONDS) => ("Time to solve".to_owned(), SECONDS),
            _ => return None,
        };
        let scale = match measure {
            "y0_mean" | "cost" => Scale::Linear,
            _ => Scale::FromZero,
        };
        let mut lines: IndexMap<String, Vec<Point>> = IndexMap::new();
        for (index, case) in cases.iter().enumerate() {
            let x = places[values.get_index_of(case.value(key))?];
            let point = results
                .statistic(index, measure)
                .map(|(y, spread)| Point { x, y, spread });
            lines
                .entry(case.label(other_keys))
                .or_default()
                .extend(point);
        }
        let lines = lines
            .into_iter()
            .enumerate()
            .map(|(colour, (label, mut points))| {
                points.sort_by(|a, b| a.x.total_cmp(&b.x));
                Curve::new(&label, colour, style, points)
            });
        let figure = Figure::new(&format!("{}-by-value", views::slug(measure)), &title);
        let figure = figure
            .x(short(key), Scale::Marked(marks.clone()))
            .y(label, scale);
        Some(figure.curves(lines))
    };
    results.measures().into_iter().filter_map(figure).collect()
}

/// Where the values go on an axis: numbers to scale if their labels then have room, and anything
/// else evenly spaced. Only numbers are joined by lines.
fn places(values: &IndexSet<&str>) -> (Vec<f64>, Style) {
    let number = |value: &&str| value.parse().ok().filter(|number: &f64| number.is_finite());
    let Some(numbers) = values.iter().map(number).collect::<Option<Vec<f64>>>() else {
        return (
            (0..values.len()).map(|index| index as f64).collect(),
            Style::Dots,
        );
    };
    let mut sorted = numbers.clone();
    sorted.sort_by(f64::total_cmp);
    let (low, high) = extent(sorted.iter().copied()).unwrap_or_default();
    let has_room = sorted
        .windows(2)
        .all(|pair| pair[1] - pair[0] >= (high - low) / 10.0);
    let rank = |number: &f64| sorted.partition_point(|other| other < number) as f64;
    let places = if has_room {
        numbers
    } else {
        numbers.iter().map(rank).collect()
    };
    (places, Style::Joined)
}

fn variable_figures(results: &Results, (name, size): (&str, usize)) -> Vec<Figure> {
    let mut figures = Vec::new();
    for share in DENSITY_TIMES {
        let sample = |population: &Population| {
            let time = views::nearest_time(population, share);
            Some(population.paths(name)?.across(time, 0).collect())
        };
        let curves =
            |runs: &[Record]| densities(&Vec::from_iter(populations(runs).filter_map(sample)));
        let when = format!(" at {}", common_time(results, share));
        let figure = views::density(&format!("density-{name}-{share}T"), (name, size), &when);
        figures.push(figure.curves(overlay(results, curves)));
    }

    let lines = |pick: fn(&Statistics) -> &Vec<Vec<f64>>| {
        let points = |population: &Population| {
            let table = pick(population.variables.get(name)?);
            Some(views::column(&population.times, table, 0))
        };
        overlay(results, |runs| {
            populations(runs).filter_map(points).collect()
        })
    };
    let first = component(name, 0, size);
    let mean = views::over_time(&format!("mean-{name}"), &format!("Mean of {first}"), "mean");
    figures.push(mean.curves(lines(|statistics| &statistics.mean)));
    figures.push(views::spread(name, &first).curves(lines(|statistics| &statistics.std)));
    figures
}

fn populations(runs: &[Record]) -> impl Iterator<Item = &Population> {
    runs.iter()
        .filter_map(|run| Some(&run.solved()?.population))
}

/// The grid time nearest to a share of the horizon, or the share itself if the runs' grids differ.
fn common_time(results: &Results, share: f64) -> String {
    let all = results.solved.iter().flat_map(|runs| populations(runs));
    let time = |population: &Population| population.times[views::nearest_time(population, share)];
    let mut labels: IndexSet<_> = all.map(time).map(views::time_label).collect();
    match labels.pop() {
        Some(label) if labels.is_empty() => label,
        _ => format!("t ≈ {share} T"),
    }
}
