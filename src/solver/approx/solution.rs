//! The unknowns of a solve, on the host and on the device.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::network::Network;
use crate::Result;
use crate::gpu::{Array, Gpu, Pending, Queue};
use crate::kernels::{Course, Design, Net, Sample, Weights};

/// The index of the running law among a problem's two laws.
pub(crate) const RUNNING: usize = 0;
/// The index of the terminal law.
pub(crate) const TERMINAL: usize = 1;

/// The names of the networks in the one segment of Markovian iteration.
pub(crate) const UNUSED: &str = "unused";
pub(crate) const DECOUPLING: &str = "decoupling";

/// One part of the horizon: Y at its start, and Z throughout.
/// Deep BSDE has one segment, unless shooting over the whole horizon is unstable. DBDP has one a step.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Segment {
    pub start: Network,
    pub z: Option<Network>,
}

/// What a plain fit stands in for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StandIn {
    Value,
    Start,
    Z,
    Field,
}

/// What paths know of one law.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct MeanField {
    /// A row per half step, or one row for the terminal law.
    pub moments: Vec<f32>,
    pub network: Option<Network>,
    /// For direct sums: the features of a sample at each node, or at the last.
    pub sample: Vec<f32>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Solution {
    pub horizon: f64,
    pub steps: usize,
    /// Equally long, so their number divides `steps`.
    pub segments: Vec<Segment>,
    pub laws: [MeanField; 2],
    /// Whether the one segment's `z` is a decoupling field, whose first outputs are Y.
    pub is_markovian: bool,
    /// How its paths run.
    pub course: Course,
    /// The particles in each sample.
    pub sample_size: usize,
    /// Y as a function of (x, t), fitted once the solve has ended.
    pub value: Option<Network>,
    /// With `value`: plain fits to a decoupling field and to gated or reduced networks, by their stored names, for
    /// programs that read a run.
    pub stand_ins: BTreeMap<String, Network>,
    /// With `value`: per node, the mean of X and then its standard deviation.
    pub extent: Vec<f32>,
    /// Whether averages are taken over each half of a scenario, which doubles the bias of its finite size.
    pub is_halved: bool,
    /// If given, the others in a scenario follow this, and the paths move nobody.
    pub crowd: Option<Arc<Solution>>,
}

/// A solution on the device.
pub(crate) struct DeviceSolution {
    pub steps: usize,
    pub dt: f64,
    pub segments: usize,
    pub course: Course,
    pub weights: Weights,
    start_quads: usize,
    segment_quads: usize,
    /// The quads of each law's network.
    pub fields: [Range<usize>; 2],
    pub value: Range<usize>,
    pub moments: [Array; 2],
    pub samples: [Sample; 2],
    pub is_halved: bool,
    pub crowd: Option<Box<DeviceSolution>>,
}

impl Solution {
    /// Every network gives 0, and the mean field is still empty.
    pub fn zero(design: &Design, horizon: f64, steps: usize, segments: usize) -> Self {
        let segment = Segment {
            start: Network::zero(&design.start),
            z: design.z.as_ref().map(Network::zero),
        };
        Self {
            horizon,
            steps,
            segments: vec![segment; segments],
            laws: [&design.field, &design.terminal_field].map(|shape| MeanField {
                network: shape.as_ref().map(Network::zero),
                ..MeanField::default()
            }),
            is_markovian: design.ansatz.is_some(),
            course: Course::PLAIN,
            stand_ins: BTreeMap::new(),
            sample_size: 0,
            value: None,
            extent: Vec::new(),
            is_halved: false,
            crowd: None,
        }
    }

    /// The running or terminal law's rows of moments, and its nodes.
    pub fn law_sizes(&self, law: usize) -> (usize, usize) {
        let steps = if law == RUNNING { self.steps } else { 0 };
        (2 * steps + 1, steps + 1)
    }

    /// Every network with its name, in the order of the device's weights.
    pub fn networks(&self) -> Vec<(String, &Network)> {
        let mut all = Vec::new();
        for (index, segment) in self.segments.iter().enumerate() {
            if self.is_markovian {
                all.push((UNUSED.to_owned(), &segment.start));
                all.extend(segment.z.iter().map(|z| (DECOUPLING.to_owned(), z)));
                continue;
            }
            all.push((format!("start.{index}"), &segment.start));
            all.extend(segment.z.iter().map(|z| (format!("z.{index}"), z)));
        }
        let rest = self
            .laws
            .iter()
            .map(|law| &law.network)
            .chain([&self.value]);
        for (name, network) in ["field", "terminal_field", "value"].into_iter().zip(rest) {
            all.extend(network.iter().map(|network| (name.to_owned(), network)));
        }
        all
    }

    /// The names that a run stores plain fits under, and what each gives.
    pub fn wanted_stand_ins(&self) -> Vec<(String, StandIn)> {
        let starts = self
            .segments
            .iter()
            .enumerate()
            .filter(|(_, it)| self.is_markovian || it.start.shape.is_gated());
        let mut all: Vec<_> = starts
            .map(|(index, _)| (format!("start.{index}"), StandIn::Start))
            .collect();
        let z =
            self.segments.iter().enumerate().filter(|(_, it)| {
                self.is_markovian || it.z.as_ref().is_some_and(|z| z.shape.reduced)
            });
        all.extend(z.map(|(index, _)| (format!("z.{index}"), StandIn::Z)));
        let field = self.laws[RUNNING]
            .network
            .iter()
            .filter(|it| it.shape.is_gated() || it.shape.reduced);
        all.extend(field.map(|_| ("field".to_owned(), StandIn::Field)));
        let is_reduced = self.value.as_ref().is_some_and(|it| it.shape.reduced);
        all.extend(is_reduced.then(|| ("value".to_owned(), StandIn::Value)));
        all
    }

    /// The same networks, in the same order.
    pub fn networks_mut(&mut self) -> impl Iterator<Item = &mut Network> {
        let segments = self.segments.iter_mut();
        let segments = segments.flat_map(|s| [&mut s.start].into_iter().chain(&mut s.z));
        let fields = self.laws.iter_mut().flat_map(|law| &mut law.network);
        segments.chain(fields).chain(&mut self.value)
    }

    /// The same solution on a grid of `steps`, a multiple of its own, and of `segments`.
    pub fn refined(&self, steps: usize, segments: usize) -> Self {
        let factor = steps / self.steps;
        let mut finer = self.clone();
        finer.steps = steps;
        let parent = |index: usize| self.segments[index * self.segments.len() / segments].clone();
        finer.segments = (0..segments).map(parent).collect();
        finer
            .networks_mut()
            .for_each(|network| network.refine(factor as f64));

        let (law, finer_law) = (&self.laws[RUNNING], &mut finer.laws[RUNNING]);
        let width = law.moments.len() / (2 * self.steps + 1);
        let moment = |index: usize| {
            let (half_step, column) = (index / width, index % width);
            let at = |row: usize| law.moments[row * width + column];
            let (left, right) = (at(half_step / factor), at(half_step.div_ceil(factor)));
            left + (right - left) * (half_step % factor) as f32 / factor as f32
        };
        finer_law.moments = (0..(2 * steps + 1) * width).map(moment).collect();
        let width = law.sample.len() / (self.steps + 1);
        let nearest = |node: usize| &law.sample[(node + factor / 2) / factor * width..][..width];
        finer_law.sample = (0..=steps).flat_map(nearest).copied().collect();
        finer
    }

    /// Counts `count` more optimiser steps on the networks for Y and Z, and gives their numbers.
    pub fn count_updates(&mut self, count: usize) -> Range<usize> {
        let first = &mut self.segments[0];
        let field = first.z.as_mut().filter(|_| self.is_markovian);
        let updates = field.unwrap_or(&mut first.start).count_updates(count);
        for segment in &mut self.segments {
            let networks = [&mut segment.start].into_iter().chain(&mut segment.z);
            networks.for_each(|network| network.updates = updates.end);
        }
        updates
    }

    /// The part of the direct sums' sample that a stage replaces.
    pub fn sample_window(&self, stage: usize, damping: f64) -> Range<usize> {
        let replaced = ((1.0 - damping) * self.sample_size as f64).ceil() as usize;
        stage * replaced..(stage + 1) * replaced
    }

    /// Whether paths read moments or a sample, which a population can replace with no training.
    pub fn is_sampled(&self) -> bool {
        let mut laws = self.laws.iter();
        laws.any(|law| !law.moments.is_empty() || !law.sample.is_empty())
    }

    /// Widens every network that is narrower than the design's.
    pub fn widen(&mut self, design: &Design, rng: &mut impl rand::Rng) {
        let segments = self.segments.iter_mut();
        let own = segments.flat_map(|s| {
            [
                (Some(&mut s.start), Some(&design.start)),
                (s.z.as_mut(), design.z.as_ref()),
            ]
        });
        let shapes = [design.field.as_ref(), design.terminal_field.as_ref()];
        let fields = self
            .laws
            .iter_mut()
            .map(|law| law.network.as_mut())
            .zip(shapes);
        for pair in own.chain(fields) {
            if let (Some(network), Some(shape)) = pair
                && network.shape != *shape
            {
                *network = network.widened(shape, rng);
            }
        }
    }

    /// The same solution with one component of Y moved at the start of every segment. In a
    /// decoupling field the move fades towards the horizon.
    pub fn nudged(&self, component: usize, by: f64) -> Self {
        self.with_starts_moved(component, |_| by)
    }

    /// The same with a nudge that fades from segment to segment, as an error carried back from
    /// the horizon does.
    pub fn tilted(&self, component: usize, by: f64) -> Self {
        let count = self.segments.len() as f64;
        self.with_starts_moved(component, |index| (1.0 - index as f64 / count) * by)
    }

    pub fn halved(&self) -> Self {
        Self {
            is_halved: true,
            ..self.clone()
        }
    }

    /// The mean that one component of Y starts from in a segment, before any training.
    pub fn centre(&self, segment: usize, component: usize) -> f64 {
        let segment = &self.segments[segment];
        let field = segment.z.as_ref().filter(|_| self.is_markovian);
        field
            .unwrap_or(&segment.start)
            .output_scale(component)
            .centre
    }

    pub fn with_starts_moved(&self, component: usize, by: impl Fn(usize) -> f64) -> Self {
        let mut moved = self.clone();
        for (index, segment) in moved.segments.iter_mut().enumerate() {
            match segment.z.as_mut().filter(|_| self.is_markovian) {
                Some(field) => field.ramp_output(component, by(index), self.horizon),
                None => segment.start.shift_output(component, by(index)),
            }
        }
        moved
    }

    pub fn upload(&self, gpu: &Gpu) -> Result<DeviceSolution> {
        let (mut values, mut averages) = (Vec::<f32>::new(), Vec::<f32>::new());
        for (_, network) in self.networks() {
            values.extend(&network.values);
            for (mean, square) in network.mean.chunks(4).zip(network.square.chunks(4)) {
                averages.extend(mean.iter().chain(square));
            }
        }
        let quads = |network: &Option<Network>| network.as_ref().map_or(0, |n| n.shape.quads);
        let start_quads = self.segments[0].start.shape.quads;
        let segment_quads = start_quads + quads(&self.segments[0].z);
        let mut end = self.segments.len() * segment_quads;
        let mut next = |network: &Option<Network>| {
            end += quads(network);
            end - quads(network)..end
        };
        let moments = |law: usize| Array::with(gpu, "moments", &self.laws[law].moments);
        let sample = |law: usize| -> Result<Sample> {
            Ok(Sample {
                features: Array::with(gpu, "samples of direct sums", &self.laws[law].sample)?,
                size: self.sample_size,
            })
        };
        Ok(DeviceSolution {
            steps: self.steps,
            dt: self.horizon / self.steps as f64,
            segments: self.segments.len(),
            course: self.course,
            weights: Weights {
                values: Array::with(gpu, "weights", &values)?,
                averages: Array::with(gpu, "optimiser's averages", &averages)?,
            },
            start_quads,
            segment_quads,
            fields: self.laws.each_ref().map(|law| next(&law.network)),
            value: next(&self.value),
            moments: [moments(RUNNING)?, moments(TERMINAL)?],
            samples: [sample(RUNNING)?, sample(TERMINAL)?],
            is_halved: self.is_halved,
            crowd: self
                .crowd
                .as_ref()
                .map(|crowd| crowd.upload(gpu).map(Box::new))
                .transpose()?,
        })
    }

    /// Takes over what the device has made of an upload of this solution.
    pub fn download(&mut self, queue: &mut Queue, on_device: &DeviceSolution) -> Result<()> {
        self.adopt(on_device.fetch(queue).wait(queue)?);
        Ok(())
    }

    pub fn adopt(&mut self, Learned(mut arrays): Learned) {
        let [
            values,
            averages,
            running,
            terminal,
            running_sample,
            terminal_sample,
        ] = std::array::from_fn(|index| std::mem::take(&mut arrays[index]));
        let mut at = 0;
        for network in self.networks_mut() {
            let end = at + network.values.len();
            network.values.copy_from_slice(&values[at..end]);
            let quads = averages[2 * at..2 * end].chunks(8);
            network.mean = quads.clone().flat_map(|q| &q[..4]).copied().collect();
            network.square = quads.flat_map(|q| &q[4..]).copied().collect();
            at = end;
        }
        for (law, read) in self
            .laws
            .iter_mut()
            .zip([(running, running_sample), (terminal, terminal_sample)])
        {
            (law.moments, law.sample) = read;
        }
    }
}

/// The arrays of a [`DeviceSolution`], for [`Solution::adopt`].
pub(crate) struct Learned(Vec<Vec<f32>>);

impl DeviceSolution {
    pub fn fetch<'a>(&self, queue: &mut Queue) -> Pending<'a, Learned> {
        let Self {
            weights,
            moments,
            samples,
            ..
        } = self;
        let arrays = [
            &weights.values,
            &weights.averages,
            &moments[0],
            &moments[1],
            &samples[0].features,
            &samples[1].features,
        ];
        Pending::all(arrays.map(|array| queue.fetch_all(array))).map(Learned)
    }
    pub fn net(&self, at: usize) -> Net<'_> {
        let weights = &self.weights.values;
        Net { weights, at }
    }

    /// The quads of a segment's start network and Z network.
    pub fn segment_quads(&self, segment: usize) -> Range<usize> {
        segment * self.segment_quads..(segment + 1) * self.segment_quads
    }

    pub fn start(&self, segment: usize) -> Net<'_> {
        self.net(segment * self.segment_quads)
    }

    pub fn z(&self, segment: usize) -> Net<'_> {
        self.net(segment * self.segment_quads + self.start_quads)
    }

    pub fn steps_of(&self, segment: usize) -> Range<usize> {
        let length = self.steps / self.segments;
        segment * length..(segment + 1) * length
    }

    /// The segment of a step, or the last one at the horizon.
    pub fn segment_of(&self, step: usize) -> usize {
        (step * self.segments / self.steps).min(self.segments - 1)
    }
}
