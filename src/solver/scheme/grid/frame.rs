//! Where a solve's grids lie in space and time, and the grids of each fineness there.

use serde::{Deserialize, Serialize};

use crate::kernels::grid::{Mesh, Rule, Span};

/// The coarsest grid. Every other divides its steps evenly, and has more nodes on its spans.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub spans: Vec<Span>,
    pub counts: Vec<f64>,
    /// The nodes at which pair terms are summed, unless they need all.
    pub lattice: Option<Vec<f64>>,
    pub knots: Vec<f64>,
    /// Per step, column of the noise and state: the usual volatility, in levels of its span.
    pub volatility: Vec<Vec<Vec<f64>>>,
}

/// How much finer than its frame a grid is.
///
/// The errors of the step and of the spacing are both proportional to the step if the spacing falls as
/// its root. So one extrapolation along [`Fineness::finer`] removes both.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fineness {
    /// Each halves the step.
    pub time: u32,
    /// Each halves the square of the spacing, and the fourth power of the lattice's.
    pub space: u32,
}

impl Fineness {
    pub fn finer(self, by: u32) -> Self {
        self.plus(by, by)
    }

    pub fn plus(self, time: u32, space: u32) -> Self {
        Self {
            time: self.time + time,
            space: self.space + space,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Level {
    pub mesh: Mesh,
    pub lattice: Vec<usize>,
    pub times: Vec<f64>,
    /// The steps within each of the frame's, and the rules that they share.
    pub substeps: usize,
    pub rules: Vec<Vec<Rule>>,
}

impl Level {
    pub fn steps(&self) -> usize {
        self.times.len() - 1
    }
}

impl Frame {
    pub fn level(&self, fineness: Fineness) -> Level {
        let scaled = |counts: &[f64], power: f64| -> Vec<usize> {
            let factor = (power * f64::from(fineness.space)).exp2();
            counts
                .iter()
                .map(|count| (factor * count).round() as usize)
                .collect()
        };
        let (counts, substeps) = (scaled(&self.counts, 0.5), 1_usize << fineness.time);
        let mesh = Mesh::new(&self.spans, &counts);
        let lattice = self
            .lattice
            .as_ref()
            .map_or(counts.clone(), |it| scaled(it, 0.25));
        let within = |pair: &[f64]| {
            let (start, length) = (pair[0], (pair[1] - pair[0]) / substeps as f64);
            (0..substeps).map(move |step| start + length * step as f64)
        };
        let rules = |(pair, columns): (&[f64], &Vec<Vec<f64>>)| {
            let root = ((pair[1] - pair[0]) / substeps as f64).sqrt();
            let rule = |column: &Vec<f64>| {
                let cells = column
                    .iter()
                    .zip(&mesh.axes)
                    .map(|(it, axis)| it * root / axis.rise);
                Rule::for_cells(cells.fold(0.0, f64::max), mesh.axes.len())
            };
            columns.iter().map(rule).collect()
        };
        Level {
            lattice: lattice
                .iter()
                .zip(&counts)
                .map(|(&own, &all)| own.min(all))
                .collect(),
            times: self
                .knots
                .windows(2)
                .flat_map(within)
                .chain(self.knots.last().copied())
                .collect(),
            rules: self
                .knots
                .windows(2)
                .zip(&self.volatility)
                .map(rules)
                .collect(),
            substeps,
            mesh,
        }
    }
}
