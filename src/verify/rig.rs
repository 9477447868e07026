//! A problem's path kernels under a random solution, beside their twin under the same one.

use super::mlp::{Mlp, sum_of_copies};
use super::paths::{Leg, Segment, Sums, Surroundings, Terms, Twin};
use super::random::{STREAM, increment, starts};
use super::{Comparison, Numbers, Particles, spread_over, widen};
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{
    Adam, Averages, Design, Grid, Keep, Noise, Origin, Rows, Shape, Step, Tape, Terminal, Weights,
};
use crate::problem::{Model, Settings, Storage};
use crate::solver::{
    Architecture, DeviceSolution, LawKernels, Simulator, Solution, Trainer, Training,
};

/// The particles in each sample of a direct sum.
const SAMPLE: usize = 3;
/// The states in a bank: fewer than a batch reads, so that it is read round.
const BANKED: usize = 3;
pub(super) const Y_SIZE: f64 = 1.5;

pub(crate) struct Rig {
    pub simulator: Simulator,
    pub on_device: DeviceSolution,
    pub(super) twin: Twin,
    /// Per segment, states at its start: on the device, and their (X, t).
    banks: Vec<Array>,
    banked: Vec<Vec<Vec<f64>>>,
}

/// The errors of the three kernels that move paths forward.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PathErrors {
    pub start: f64,
    pub rollout: f64,
    pub terminal: f64,
}

impl PathErrors {
    pub fn worst(&self) -> f64 {
        self.start.max(self.rollout).max(self.terminal)
    }
}

impl Rig {
    /// `segments` divides `steps`.
    pub fn new(
        queue: &mut Queue,
        model: &Model,
        settings: &Settings,
        steps: usize,
        segments: usize,
    ) -> Result<Self> {
        let design = Architecture::first(model, settings).design(model, settings, segments > 1);
        Self::of_design(queue, model, design, steps, segments)
    }

    pub(super) fn of_design(
        queue: &mut Queue,
        model: &Model,
        design: Design,
        steps: usize,
        segments: usize,
    ) -> Result<Self> {
        let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(8));
        let laws = LawKernels::new(&gpu, model, Storage::F32)?;
        let simulator = Simulator::new(&gpu, model, design.clone(), &laws.averages, STREAM.seed)?;
        let mut solution = Solution::zero(&design, model.horizon, steps, segments);
        let mut random = |shape: &Shape| Mlp::random(shape, design.activation, numbers);
        let segment = |_| Segment {
            start: random(&design.start),
            z: design.z.as_ref().map(&mut random),
        };
        let networks: Vec<Segment> = (0..segments).map(segment).collect();
        let fields = [&design.field, &design.terminal_field];
        let fields = fields.map(|shape| shape.as_ref().map(&mut random));
        let all = networks
            .iter()
            .flat_map(|s| [&s.start].into_iter().chain(&s.z));
        for (network, mlp) in solution
            .networks_mut()
            .zip(all.chain(fields.iter().flatten()))
        {
            network.values = mlp.singles();
        }

        let nodes = [steps + 1, 1];
        solution.sample_size = SAMPLE;
        for (index, law) in solution.laws.iter_mut().enumerate() {
            let moments = 0..(2 * nodes[index] - 1) * 4 * laws.averages[index].moments.quads;
            law.moments = moments.map(|_| numbers.between(0.2, 1.0)).collect();
            law.sample = vec![0.0; nodes[index] * simulator.sample_floats(index, SAMPLE)];
        }
        let on_device = solution.upload(&gpu)?;
        let axes = design.invariants.as_ref().map(|it| it.axes.clone());
        let mut surroundings = |law: usize| -> Result<Surroundings> {
            let (slots, table) = (&laws.averages[law].moments, &solution.laws[law].moments);
            let row = |half_step: usize| {
                let row = &table[4 * slots.quads * half_step..];
                slots.columns.iter().map(|&i| row[i].into()).collect()
            };
            let learned = || match (fields[law].clone(), &axes) {
                (Some(network), Some(axes)) if network.shape.reduced => {
                    Terms::Reduced(network, axes.clone())
                }
                (network, _) => network.map_or(Terms::None, Terms::Learned),
            };
            let sums = fill_samples(
                queue,
                &simulator,
                &laws.averages[law],
                &on_device,
                law,
                nodes[law],
            )?;
            Ok(Surroundings {
                moments: (0..2 * nodes[law] - 1).map(row).collect(),
                terms: sums.map_or_else(learned, Terms::Direct),
            })
        };
        let mut twin = Twin::new(
            model,
            design.timeline.clone(),
            steps,
            networks,
            [surroundings(0)?, surroundings(1)?],
        );

        twin.axes = axes;
        let (mut banks, mut banked) = (Vec::new(), Vec::new());
        for segment in 0..segments {
            let t = design.timeline.time(segment as f64 / segments as f64) as f32;
            let point = |_| [numbers.normals(model.x_size()), vec![t]].concat();
            let mut rows: Vec<Vec<f32>> = (0..BANKED).map(point).collect();
            banked.push(rows.iter().map(|row| widen(row)).collect());
            rows.iter_mut()
                .for_each(|row| row.resize(4 * design.rows.state, 0.0));
            banks.push(Array::with(&gpu, "banked states", &rows.concat())?);
        }
        Ok(Self {
            simulator,
            on_device,
            twin,
            banks,
            banked,
        })
    }

    /// Room for `paths` paths over one segment.
    pub fn room(&self, paths: usize, keep: Keep) -> Result<(Tape, Noise)> {
        let (simulator, steps) = (&self.simulator, self.twin.steps);
        let tape = Tape::new(&simulator.gpu, &simulator.design, paths, steps, keep)?;
        Ok((tape, simulator.random.noise(&simulator.gpu, paths, steps)?))
    }

    /// Records a segment as a population runs it: from the initial law, or from where it stands.
    pub fn simulate(
        &self,
        queue: &mut Queue,
        (tape, noise): &(Tape, Noise),
        segment: usize,
    ) -> Result<()> {
        let (simulator, solution) = (&self.simulator, &self.on_device);
        let mut origin = Origin::Here;
        if segment == 0 {
            simulator.random.draw_starts(queue, noise, STREAM)?;
            let (first, repeats) = (0, 1);
            origin = Origin::Drawn {
                noise,
                first,
                repeats,
            };
        }
        let (steps, dt) = (solution.steps_of(segment), solution.dt);
        let mut pass = simulator.pass(solution, tape, noise, steps.start);
        (pass.tilt, pass.growth) = (self.twin.tilt, self.twin.growth.unwrap_or(0.0));
        let (random, grid) = (&simulator.random, Grid { dt, grains: 1 });
        random.draw_increments(queue, noise, STREAM, steps, grid)?;
        simulator.start(queue, solution, tape, origin, segment)?;
        simulator.advance(queue, solution, &pass)?;
        simulator.finish(queue, solution, tape, segment, 0.0)
    }

    /// Runs `paths` paths over the whole horizon, and holds `sampled` of them against the twin.
    pub fn path_errors(
        &self,
        queue: &mut Queue,
        paths: usize,
        sampled: usize,
    ) -> Result<PathErrors> {
        let (rows, levels) = (&self.simulator.design.rows, self.simulator.design.levels);
        let (with_z, with_ends) = (true, true);
        let room = self.room(paths, Keep::Node { with_z, with_ends })?;
        let drawn = self.drawn(spread_over(paths, sampled));
        let mut copies = Vec::new();
        for (path, x) in spread_over(paths, sampled).zip(drawn) {
            copies.extend((0..levels).map(|level| (path, level, x.clone())));
        }
        let [mut start, mut rollout, mut terminal] = [(); 3].map(|()| Comparison::default());
        for (segment, networks) in self.twin.segments.iter().enumerate() {
            self.simulate(queue, &room, segment)?;
            let records = queue.read_all(&room.0.records)?;
            let states = queue.read_all(&room.0.states)?;
            let residuals = queue.read_all(&room.0.residuals)?;
            for (path, level, x) in &mut copies {
                let leg = self.leg(segment, *path, *level, x);
                let course = self.twin.follow(segment, networks, &leg);
                let row = *level * paths + *path;
                let record = &records[4 * rows.record * row..];
                let state = &states[4 * rows.state * row..];
                start.add(record, &course.first.x);
                start.add(&record[4 * rows.x..], &course.first.y);
                rollout.add(&record[4 * rows.state..], &course.first.fields);
                rollout.add(&record[4 * (rows.state + rows.field)..], &course.first.z);
                rollout.add(state, &course.last.x);
                rollout.add(&state[4 * rows.x..], &course.last.y);
                terminal.add(&residuals[4 * rows.y * row..], &course.residual);
                if self.simulator.design.weighted {
                    rollout.add(
                        &residuals[4 * rows.y * row + Rows::RATIOS.start..],
                        &course.ratios,
                    );
                }
                if rows.has_martingale || self.twin.tilt > 0.0 {
                    rollout.add(&state[4 * rows.x + Rows::SPARE..], &[course.spare]);
                }
                *x = course.last.x;
            }
        }
        Ok(PathErrors {
            start: start.error(),
            rollout: rollout.error(),
            terminal: terminal.error(),
        })
    }

    pub fn trainer(&self, batch: usize) -> Result<Trainer> {
        Trainer::new(&self.simulator, self.twin.steps, batch, 1)
    }

    pub fn training<'a>(&'a self, trainer: &'a Trainer) -> Training<'a> {
        Training {
            simulator: &self.simulator,
            trainer,
            solution: &self.on_device,
            banks: &self.banks,
            stream: STREAM,
            y_size: Y_SIZE,
        }
    }

    /// The solver's gradient of one segment's loss against finite differences of the twin's loss.
    /// The batch must be small enough for its noise to be drawn at once.
    pub fn gradient_error(&self, queue: &mut Queue, segment: usize, batch: usize) -> Result<f64> {
        let trainer = self.trainer(batch)?;
        let emphasis = Vec::from_iter((0..self.simulator.model.y_size()).map(|i| (i % 3) as f32));
        trainer.emphasise(queue, &emphasis)?;
        self.training(&trainer).learn(queue, (segment, 0), None)?;
        let quads = self.on_device.segment_quads(segment).len();
        let found = sum_of_copies(&queue.read_all(&trainer.partials)?, quads);

        let networks = &self.twin.segments[segment];
        let repeats = if networks.z.is_some() { 2 } else { 1 };
        let mut legs = Vec::new();
        for (path, drawn) in self
            .drawn((0..batch).map(|path| path / repeats))
            .enumerate()
        {
            let banked = &self.banked[segment][path / 2 % BANKED];
            let x = if segment == 0 { &drawn } else { banked };
            for level in 0..self.simulator.design.levels {
                let share = [1.0, Terminal::COARSE_SHARE][level];
                legs.push((share, self.leg(segment, path, level, x)));
            }
        }
        let loss = |start: &Mlp, z: Option<&Mlp>| {
            let (start, z) = (start.clone(), z.cloned());
            let networks = Segment { start, z };
            let squares = legs.iter().map(|(share, leg)| {
                let residual = self.twin.follow(segment, &networks, leg).residual;
                share
                    * residual
                        .iter()
                        .zip(&emphasis)
                        .map(|(residual, &more)| f64::from(1.0 + more) * residual * residual)
                        .sum::<f64>()
            });
            squares.sum::<f64>() / (batch as f64 * Y_SIZE * Y_SIZE)
        };
        let Segment { start, z } = networks;
        let start_error = start.gradient_error(&found, |start| loss(start, z.as_ref()));
        let found = &found[4 * start.shape.quads..];
        let z_error = |z: &Mlp| z.gradient_error(found, |z| loss(start, Some(z)));
        Ok(start_error.max(z.as_ref().map_or(0.0, z_error)))
    }

    /// Training's own step on a batch, against Adam's on that batch's gradient.
    pub fn step_error(&self, queue: &mut Queue, batch: usize) -> Result<f64> {
        let (gpu, trainer) = (&self.simulator.gpu, self.trainer(batch)?);
        let (training, values) = (
            self.training(&trainer),
            queue.read_all(&self.on_device.weights.values)?,
        );
        // With no history, a first step would show only the gradient's sign.
        let copy = || -> Result<Weights> {
            Ok(Weights {
                values: Array::with(gpu, "weights", &values)?,
                averages: Array::with(gpu, "averages", &vec![0.01_f32; 2 * values.len()])?,
            })
        };
        let copies = [copy()?, copy()?];
        let [own, plain] = copies.each_ref().map(|weights| Step {
            weights,
            quads: self.on_device.segment_quads(0),
            rate: 0.5,
            weight_decay: 1.0,
            update: 30,
        });
        training.learn(queue, (0, 0), Some(&own))?;
        training.learn(queue, (0, 0), None)?;
        Adam::new(gpu)?.step(queue, &plain, &trainer.partials)?;

        let (found, wanted) = (
            queue.read_all(&own.weights.values)?,
            queue.read_all(&plain.weights.values)?,
        );
        let (Segment { start, z }, mut comparison) =
            (&self.twin.segments[0], Comparison::default());
        let mut at = 0;
        for shape in [start].into_iter().chain(z).map(|it| &it.shape) {
            let trained = 4 * (at + shape.scaling)..4 * (at + shape.quads);
            comparison.add(&found[trained.clone()], &widen(&wanted[trained]));
            at += shape.quads;
        }
        Ok(comparison.error())
    }

    /// (X, t) at t = 0, for each start number.
    pub(super) fn drawn(
        &self,
        numbers: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = Vec<f64>> {
        starts(&self.simulator.model, STREAM, numbers).map(|x| [x, vec![0.0]].concat())
    }

    pub(super) fn leg(&self, segment: usize, path: usize, level: usize, x: &[f64]) -> Leg {
        // A coarse step sums the draws of two fine ones.
        let (per_step, grains) = (self.simulator.design.levels - level, 1 + level);
        let (count, dt) = (self.twin.steps * per_step, self.twin.dt / per_step as f64);
        let (grid, size) = (Grid { dt, grains }, self.simulator.model.noise);
        let steps = segment * count..(segment + 1) * count;
        let increments = steps.map(|index| increment(STREAM, path, index, grid, size));
        Leg {
            x: x.to_vec(),
            increments: increments.collect(),
            gap: level as f64,
        }
    }
}

/// Gives a law's direct sums, if it has any, a random sample at each node.
fn fill_samples(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &Averages,
    on_device: &DeviceSolution,
    law: usize,
    nodes: usize,
) -> Result<Option<Sums>> {
    let (model, levels) = (&simulator.model, simulator.design.levels);
    let Some(direct) = &simulator.direct[law] else {
        return Ok(None);
    };
    let sample = |node: usize| Particles::normal(model, levels * SAMPLE, node as u64);
    let samples: Vec<Particles> = (0..nodes).map(sample).collect();
    let moments = on_device.moments[law].rows(averages.moments.quads);
    for (node, particles) in samples.iter().enumerate() {
        let cloud = particles.upload(&simulator.gpu, averages, levels, Storage::F32)?;
        // A window that wraps round the sample's end.
        let (moments, window) = (moments.repeat(2 * node), 1..SAMPLE + 1);
        direct.keep(
            queue,
            &cloud,
            moments,
            &on_device.samples[law],
            node,
            window,
        )?;
    }
    let law = [&model.law, &model.terminal_law][law];
    Ok(Some(Sums::new(model, law, samples, levels)))
}
