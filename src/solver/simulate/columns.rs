//! A population's measured columns, cut into named series.

use std::ops::Range;

use super::health;
use crate::Result;
use crate::kernels::{MeanVariance, Timeline};
use crate::solver::records::Series;

/// Per node: each column's mean and variance, the same of its means within scenarios, and a sample of rows.
pub(crate) struct Columns {
    pub statistics: Vec<Vec<MeanVariance>>,
    pub between: Option<Vec<Vec<MeanVariance>>>,
    pub samples: Vec<Vec<f32>>,
}

impl Columns {
    /// Fails if the columns are not sound. A single node is the horizon.
    pub fn series(
        &self,
        name: &str,
        columns: Range<usize>,
        timeline: Timeline,
        stage: usize,
    ) -> Result<Series> {
        let mut nodes = self.statistics.iter();
        if let Some(node) = nodes.position(|row| !row[columns.clone()].iter().all(health::is_sound))
        {
            let time = health::time_of(node, self.statistics.len(), timeline);
            return Err(health::diverged(&format!("`{name}`"), "", time, stage));
        }
        let over_time =
            |nodes: &[Vec<MeanVariance>], of: fn(&MeanVariance) -> f64| -> Vec<Vec<f64>> {
                let row = |row: &Vec<MeanVariance>| row[columns.clone()].iter().map(of).collect();
                nodes.iter().map(row).collect()
            };
        let (width, first, size) = (self.statistics[0].len(), columns.start, columns.len());
        let path = |particle: usize| {
            let nodes = self.samples.iter();
            nodes.flat_map(move |rows| &rows[particle * width + first..][..size])
        };
        let mut common_std = self
            .between
            .as_ref()
            .map(|nodes| over_time(nodes, MeanVariance::std));
        // All scenarios start from one law. Only their samples of it differ.
        common_std
            .iter_mut()
            .for_each(|spreads| spreads[0].fill(0.0));
        Ok(Series {
            name: name.to_owned(),
            size,
            mean: over_time(&self.statistics, |spread| spread.mean),
            std: over_time(&self.statistics, MeanVariance::std),
            common_std,
            paths: (0..self.samples[0].len() / width)
                .flat_map(path)
                .copied()
                .collect(),
        })
    }
}
