//! A law's averages on an explicit cloud of particles, in f64: the reference for the kernels.

use super::{Average, Law};
use crate::expr::{Graph, Id, Input};

/// Particles at one time. Each of `x`, `y` and `z` has one row per particle, or none if unread.
#[derive(Debug, Clone, Default)]
pub struct Cloud {
    /// The time t.
    pub time: f64,
    /// The forward states.
    pub x: Vec<Vec<f64>>,
    /// The backward states.
    pub y: Vec<Vec<f64>>,
    /// Z, row-major.
    pub z: Vec<Vec<f64>>,
    /// The particles' weights, of any total. Empty means equal. A particle of weight 0 is a probe.
    pub weights: Vec<f64>,
}

/// The averages of a [`Law`] on a [`Cloud`].
#[derive(Debug, Clone)]
pub struct Averages<'a> {
    cloud: &'a Cloud,
    /// One value per moment.
    pub moments: Vec<f64>,
    /// Per particle, one value per sum.
    pub sums: Vec<Vec<f64>>,
    /// Per particle, one value per `Field` input.
    pub fields: Vec<Vec<f64>>,
}

impl Law {
    /// The moments, and each particle's sums and fields. It takes O(N²) if there are sums.
    pub fn evaluate<'a>(&self, graph: &Graph, cloud: &'a Cloud) -> Averages<'a> {
        let count = cloud.x.len();
        let mut averages = Averages {
            cloud,
            moments: Vec::new(),
            sums: vec![Vec::new(); count],
            fields: Vec::new(),
        };
        let last = self
            .moments
            .iter()
            .chain(&self.sums)
            .map(|average| average.pass)
            .max();
        for pass in 0..last.map_or(0, |last| last + 1) {
            let bodies = |all: &[Average]| -> Vec<Id> {
                let in_pass = all.iter().filter(|average| average.pass == pass);
                in_pass.map(|average| average.body).collect()
            };
            let (moments, sums) = (bodies(&self.moments), bodies(&self.sums));
            let program = graph.compile(&moments);
            let means = cloud.mean(moments.len(), |i| {
                program.run(|input| averages.input(i, i, input))
            });
            averages.moments.extend(means);
            let program = graph.compile(&sums);
            for own in (0..count).filter(|_| !sums.is_empty()) {
                let means = cloud.mean(sums.len(), |other| {
                    program.run(|input| averages.input(own, other, input))
                });
                averages.sums[own].extend(means);
            }
        }
        averages.fields = averages.per_particle(graph, &self.field_values());
        averages
    }
}

impl Cloud {
    fn mean(&self, size: usize, values: impl Fn(usize) -> Vec<f64>) -> Vec<f64> {
        let (mut totals, mut mass) = (vec![0.0; size], 0.0);
        for particle in 0..self.x.len() {
            let weight = self.weights.get(particle).copied().unwrap_or(1.0);
            if weight != 0.0 {
                mass += weight;
                for (total, value) in totals.iter_mut().zip(values(particle)) {
                    *total += weight * value;
                }
            }
        }
        totals.into_iter().map(|total| total / mass).collect()
    }
}

impl Averages<'_> {
    /// Per particle, the values of expressions over this law, with pair terms summed exactly.
    pub fn per_particle(&self, graph: &Graph, roots: &[Id]) -> Vec<Vec<f64>> {
        let program = graph.compile(roots);
        let row = |own| program.run(|input| self.input(own, own, input));
        (0..self.cloud.x.len()).map(row).collect()
    }

    /// The value of `input` for the agent `own` and the other particle `other`.
    pub fn input(&self, own: usize, other: usize, input: Input) -> f64 {
        match input {
            Input::Time => self.cloud.time,
            Input::Count => self.cloud.x.len() as f64,
            Input::X(k) => self.cloud.x[own][k],
            Input::Y(k) => self.cloud.y[own][k],
            Input::Z(k) => self.cloud.z[own][k],
            Input::Moment(k) => self.moments[k],
            Input::Sum(k) => self.sums[own][k],
            Input::Field(k) => self.fields[own][k],
            _ if input.swapped() != input => self.input(other, own, input.swapped()),
            _ => panic!("{input:?} has no value on a cloud"),
        }
    }
}
