//! The figures of one variable over time.

use super::figure::{Curve, Figure, Point, Style};
use super::statistics::densities;
use super::views::{self, DENSITY_TIMES};
use crate::run::outcome::{Population, Statistics};
use crate::run::paths::Paths;
use crate::run::summary::mean_and_std;
use crate::run::text::component;

const DRAWN_SCENARIOS: usize = 4;
const DRAWN_COMPONENTS: usize = 3;
const DRAWN_PATHS: usize = 7;
/// Fewer, because each has its exact twin beside it.
const COMPARED_PATHS: usize = 3;
const EXACT: &str = "exact";

/// All that is known of one variable.
pub struct Variable<'a> {
    population: &'a Population,
    statistics: &'a Statistics,
    paths: &'a Paths,
    /// The known solution on the first of the sampled paths.
    exact: Option<&'a Paths>,
}

impl<'a> Variable<'a> {
    pub fn of(population: &'a Population, name: &str, exact: Option<&'a Paths>) -> Option<Self> {
        Some(Self {
            population,
            statistics: population.variables.get(name)?,
            paths: population.paths(name)?,
            exact,
        })
    }

    pub fn figures(&self) -> Vec<Figure> {
        vec![
            self.mean(),
            self.density(),
            self.sample_paths(),
            self.spread(),
            self.scenarios(),
        ]
    }

    /// The mean within each of a few scenarios of the common noise, and the spread about it.
    fn scenarios(&self) -> Figure {
        let (name, of_paths) = (
            self.paths.name(),
            self.population.scenario_of_paths().unwrap_or_default(),
        );
        let line = |(scenario, members): (usize, &[usize])| {
            let point = |(time, &x): (usize, &f64)| {
                let first = of_paths.partition_point(|&earlier| earlier < scenario);
                let values: Vec<f64> = self
                    .paths
                    .across(time, 0)
                    .skip(first)
                    .take(members.len())
                    .collect();
                mean_and_std(&values).map(|(y, spread)| Point { x, y, spread })
            };
            let points = self.population.times.iter().enumerate().filter_map(point);
            Curve::new(
                &format!("scenario {scenario}"),
                scenario,
                Style::Line,
                points,
            )
        };
        let title = format!("{} in some scenarios", self.label(0));
        let scenarios = of_paths
            .chunk_by(|a, b| a == b)
            .enumerate()
            .take(DRAWN_SCENARIOS);
        views::over_time(
            &format!("scenarios-{name}"),
            &title,
            "mean ± standard deviation",
        )
        .curves(scenarios.map(line))
    }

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
