//! A population's measured columns, cut into named series.

use std::ops::Range;

use super::health;
use crate::Result;
use crate::gpu::Pending;
use crate::kernels::{MeanVariance, Timeline};
use crate::problem::Model;
use crate::solver::records::Series;

type Nodes = Vec<Vec<MeanVariance>>;

/// Per node: each column's mean and variance, the same of its means within scenarios, and a sample of rows.
pub(crate) struct Columns {
    pub statistics: Nodes,
    pub between: Option<Nodes>,
    pub samples: Vec<Vec<f32>>,
}

impl Columns {
    pub fn pending<'a>(
        statistics: Pending<'a, Nodes>,
        between: Option<Pending<'a, Nodes>>,
        samples: Vec<Pending<'a, Vec<f32>>>,
    ) -> Pending<'a, Self> {
        Pending::new(|queue| {
            Ok(Self {
                statistics: statistics.wait(queue)?,
                between: Pending::if_any(between).wait(queue)?,
                samples: Pending::all(samples).wait(queue)?,
            })
        })
    }

    /// Fails if the columns are not sound. A single node is the horizon.
    pub fn series(
        &self,
        name: &str,
        columns: Range<usize>,
        (model, timeline): (&Model, &Timeline),
        stage: usize,
    ) -> Result<Series> {
        let mut nodes = self.statistics.iter();
        if let Some(node) = nodes.position(|row| !row[columns.clone()].iter().all(health::is_sound))
        {
            let time = health::time_of(node, self.statistics.len(), timeline);
            return Err(health::diverged(
                model,
                &format!("`{name}`"),
                &health::suspects_of(model, name),
                time,
                stage,
            ));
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
            paths: (0..self.samples.first().map_or(0, Vec::len) / width)
                .flat_map(path)
                .copied()
                .collect(),
        })
    }
}
