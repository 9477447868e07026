//! A law's averages on a given cloud (`pairs.wgsl`, `mutual.wgsl`, `totals.wgsl`, `halve.wgsl`, `merge.wgsl`, `rank.wgsl`), and their twin.

use super::random::{STREAM, starts};
use super::{Comparison, Numbers, gap, spread_over};
use crate::Result;
use crate::expr::{Id, Input, Program};
use crate::gpu::{Array, Cancel, Gpu, Queue};
use crate::kernels::{Averages, Block, Cloud, Map, Rows, Totals};
use crate::problem::{Average, Model, Problem, Storage};

/// Records on the host: all the fine copies, then any coarse ones.
#[derive(Clone)]
pub(crate) struct Particles {
    rows: Rows,
    records: Vec<f32>,
}

impl Particles {
    /// Records at the middle of the horizon, whose X, Y and Z are standard normal.
    pub fn normal(model: &Model, count: usize, seed: u64) -> Self {
        let (rows, mut numbers) = (Rows::of(model), Numbers::new(seed));
        let records = vec![0.0; 4 * rows.record * count];
        let mut particles = Self { rows, records };
        let x = (0..model.x_size()).map(Input::X);
        let inputs = x.chain((0..model.y_size()).map(Input::Y));
        for input in inputs.chain((0..model.z_size()).map(Input::Z)) {
            particles.column(input).for_each(|x| *x = numbers.normal());
        }
        let time = (model.horizon / 2.0) as f32;
        particles.column(Input::Time).for_each(|t| *t = time);
        particles
    }

    /// The same with X from the initial law, and so within the model's domain, if that is random.
    pub fn typical(model: &Model, count: usize) -> Self {
        let mut particles = Self::normal(model, count, 1);
        if model.has_random_start() {
            let records = particles.records.chunks_mut(4 * particles.rows.record);
            for (record, x) in records.zip(starts(model, STREAM, 0..count)) {
                record.iter_mut().zip(x).for_each(|(to, x)| *to = x as f32);
            }
        }
        particles
    }

    pub(super) fn len(&self) -> usize {
        self.records.len() / (4 * self.rows.record)
    }

    pub(super) fn column(&mut self, input: Input) -> impl Iterator<Item = &mut f32> {
        let (first, width) = (self.place(input), 4 * self.rows.record);
        self.records.iter_mut().skip(first).step_by(width)
    }

    pub(super) fn get(&self, row: usize, input: Input) -> f64 {
        self.records[4 * self.rows.record * row + self.place(input)].into()
    }

    fn place(&self, input: Input) -> usize {
        self.rows.column(input).expect("a record holds this input")
    }

    /// A row's weight in an average.
    pub(super) fn weight(&self, row: usize, levels: usize) -> f64 {
        let count = self.len() / levels;
        [levels as f64, -1.0][row / count] / count as f64
    }

    /// The same particles on the device, in as many blocks as its limits call for.
    pub(super) fn upload(
        &self,
        gpu: &Gpu,
        averages: &Averages,
        levels: usize,
        storage: Storage,
    ) -> Result<Cloud> {
        let (record_quads, sum_quads) = (self.rows.record, averages.sums.quads);
        let (count, scratch_quads) = (self.len() / levels, averages.scratch_quads());
        let most =
            gpu.limits.array_quads / (levels * record_quads.max(sum_quads).max(scratch_quads));
        let block = |first: usize| -> Result<Block> {
            let (particles, width) = (most.min(count - first), 4 * record_quads);
            let copies = self.records.chunks(count * width);
            let copies = copies.map(|level| &level[first * width..][..particles * width]);
            Ok(Block {
                particles,
                records: Array::with(gpu, "particles", &copies.collect::<Vec<_>>().concat())?,
                record_quads,
                sums: Array::new(gpu, "pair sums", levels * particles * sum_quads)?,
                sum_quads,
                slicing: Default::default(),
            })
        };
        let blocks = (0..count).step_by(most).map(block).collect::<Result<_>>()?;
        Cloud::new(gpu, blocks, levels, scratch_quads, storage)
    }
}

/// A rank, and two counts with many ties, among `count` particles on two levels.
pub(super) fn ranks_error(queue: &mut Queue, count: usize) -> Result<f64> {
    const RANKED: &str = r#"{
        "horizon": 1, "noise": 2,
        "forward": { "x": { "initial": "zeros(2)", "drift": "[cdf(x[1]), E(floor(x'[0]) >= floor(x[0])) + E(floor(x'[0]) < floor(x[1]))]", "diffusion": 1 } },
        "backward": { "y": { "terminal": "x[0]" } }
    }"#;
    let problem = Problem::from_json(RANKED)?;
    let particles = Particles::normal(problem.model(), 2 * count, 2);
    let crowd = Crowd::new(
        &queue.gpu().clone(),
        problem.model(),
        particles,
        2,
        Storage::F32,
    )?;
    crowd.measure(queue)?;
    crowd.error(queue, 67)
}

/// Odd and even terms, and one that is neither, among `count` particles that are each other's sources.
pub(super) fn mutual_error(gpu: &Gpu, count: usize) -> Result<f64> {
    const FLOCK: &str = r#"{
        "horizon": 1, "noise": 2,
        "define": { "w": "(1 + t + norm2(x - x'))^(-0.3)" },
        "forward": { "x": { "initial": "zeros(2)", "drift": "E(w * sin(x' - x)) + E(w * (x' - x)^2)", "diffusion": 1 } },
        "backward": { "y": { "terminal": "x[0]", "driver": "E(w * y')" } }
    }"#;
    let mut gpu = gpu.clone();
    gpu.tiles.mutual_flops = 0;
    let problem = Problem::from_json(FLOCK)?;
    let particles = Particles::normal(problem.model(), count, 3);
    let crowd = Crowd::new(&gpu, problem.model(), particles, 1, Storage::F32)?;
    let queue = &mut Queue::new(&gpu, Cancel::default())?;
    // The second pass must not add to the sums of the first.
    crowd.measure(queue)?;
    crowd.measure(queue)?;
    crowd.error(queue, 67)
}

/// A cloud, with the kernels that a stage runs on one: moments, pair sums and pair terms.
pub(crate) struct Crowd {
    model: Model,
    particles: Particles,
    averages: Averages,
    cloud: Cloud,
    totals: Totals,
    terms: Map,
    /// Per block, the fine copies' pair terms.
    results: Vec<Array>,
    /// How many particles get their sums.
    pub(super) labelled: usize,
}

impl Crowd {
    pub fn new(
        gpu: &Gpu,
        model: &Model,
        particles: Particles,
        levels: usize,
        storage: Storage,
    ) -> Result<Self> {
        let averages = Averages::new(gpu, &model.graph, &model.law, particles.rows, storage)?;
        let fields = model.law.field_values();
        let place = |input| averages.place(input);
        let terms = Map::new(gpu, "pair terms", &model.graph, &fields, place)?;
        let cloud = particles.upload(gpu, &averages, levels, storage)?;
        let results = |block: &Block| Array::new(gpu, "pair terms", block.particles * terms.quads);
        Ok(Self {
            model: model.clone(),
            totals: Totals::new(gpu, 1, averages.moments.quads)?,
            results: cloud.blocks.iter().map(results).collect::<Result<_>>()?,
            labelled: cloud.particles(),
            particles,
            averages,
            cloud,
            terms,
        })
    }

    /// Records all the work from the particles to their pair terms.
    pub fn measure(&self, queue: &mut Queue) -> Result<()> {
        let (cloud, averages, terms) = (&self.cloud, &self.averages, &self.terms);
        averages.measure(queue, cloud, None, self.labelled, &self.totals, 0)?;
        for ((block, count), results) in cloud.first(self.labelled).zip(&self.results) {
            let tables = [block.records(), block.sums(), self.totals.means().repeat(0)];
            terms.run(queue, count, &tables, results.rows(terms.quads))?;
        }
        Ok(())
    }

    /// The labelled particles' pair terms, after [`Crowd::measure`].
    pub(super) fn fields(&self, queue: &mut Queue) -> Result<Vec<Vec<f32>>> {
        let mut rows = Vec::new();
        for ((_, count), results) in self.cloud.first(self.labelled).zip(&self.results) {
            let values = queue.read_all(results)?;
            let found = values.chunks(4 * self.terms.quads).take(count);
            rows.extend(found.map(<[f32]>::to_vec));
        }
        Ok(rows)
    }

    /// The error of the moments, and of the sums and pair terms of `sampled` particles. An
    /// average's is relative to the mean size of its terms.
    ///
    /// Each pass is held to the device's results of the passes before it, so that even a nested
    /// sum costs O(N) a particle.
    pub fn error(&self, queue: &mut Queue, sampled: usize) -> Result<f64> {
        let (graph, law, levels) = (&self.model.graph, &self.model.law, self.cloud.levels);
        let moments = self.totals.read(queue)?.concat();
        let mut sums = vec![Vec::new(); levels];
        for block in &self.cloud.blocks {
            let values = queue.read_all(&block.sums)?;
            for (sums, copies) in sums.iter_mut().zip(values.chunks(values.len() / levels)) {
                sums.extend_from_slice(copies);
            }
        }
        let (sums, slots) = (sums.concat(), &self.averages.sums);
        let sum = |row: usize, k: usize| f64::from(sums[4 * slots.quads * row + slots.columns[k]]);
        let read = |own: usize, other: usize, input: Input| match input {
            Input::Moment(k) => moments[self.averages.moments.columns[k]].mean,
            Input::Sum(k) => sum(own, k),
            Input::OtherSum(k) => sum(other, k),
            Input::OtherX(_) | Input::OtherY(_) | Input::OtherZ(_) => {
                self.particles.get(other, input)
            }
            _ => self.particles.get(own, input),
        };
        let bodies = |averages: &[Average]| {
            let bodies: Vec<Id> = averages.iter().map(|average| average.body).collect();
            graph.compile(&bodies)
        };
        // With no particle of its own, an average is a moment.
        let average_error = |program: &Program, count: usize, own: Option<usize>| {
            let mut totals = vec![(0.0, 0.0); count];
            for other in (0..self.particles.len()).filter(|_| count > 0) {
                let terms = program.run(|input| read(own.unwrap_or(other), other, input));
                let weight = self.particles.weight(other, levels);
                for ((total, size), term) in totals.iter_mut().zip(terms) {
                    *total += weight * term;
                    *size += (weight * term).abs();
                }
            }
            let found = |k| own.map_or_else(|| read(0, 0, Input::Moment(k)), |own| sum(own, k));
            let gaps = totals.into_iter().enumerate();
            gaps.map(|(k, (wanted, size))| gap(found(k), wanted, size))
                .fold(0.0, f64::max)
        };

        let mut worst = average_error(&bodies(&law.moments), law.moments.len(), None);
        let (sum_bodies, terms) = (bodies(&law.sums), graph.compile(&law.field_values()));
        let (fields, mut comparison) = (self.fields(queue)?, Comparison::default());
        for own in spread_over(self.labelled, sampled) {
            worst = worst.max(average_error(&sum_bodies, law.sums.len(), Some(own)));
            comparison.add(&fields[own], &terms.run(|input| read(own, own, input)));
        }
        Ok(worst.max(comparison.error()))
    }
}
