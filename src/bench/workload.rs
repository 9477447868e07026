//! One job each of the pair sums, the rollout, a training step and Adam.

use crate::gpu::{Array, Cancel, Gpu, Queue};
use crate::kernels::{Adam, Keep, Rows, Step, Weights};
use crate::problem::Storage;
use crate::verify::{ALLOWED, ALLOWED_IN_F16, Crowd, Particles, Rig, adam_error};
use crate::{Error, Problem, Result};

/// The time steps of a path.
const STEPS: usize = 20;
/// About how many pairs the host sums in f64 for a check.
const CHECKED_PAIRS: usize = 1 << 17;
const CHECKED_PATHS: usize = 4;
/// A learning rate so small that the weights stay those that were checked.
const RATE: f64 = 1e-9;

/// Records the run with the given number, from 0.
type Job = Box<dyn FnMut(&mut Queue, usize) -> Result<()>>;

/// A job that is compiled, checked and ready to be run any number of times.
pub struct Workload {
    queue: Queue,
    job: Job,
    runs: usize,
    /// The pairs, Euler steps or weights of one run.
    pub(super) items: f64,
    pub(super) flops: f64,
    pub(super) error: f64,
}

impl Workload {
    /// The most quads of records, paths of a rollout and paths of a batch: all is held at once.
    const MOST_QUADS: usize = 1 << 25;
    pub(crate) const MOST_PATHS: usize = 1 << 16;
    pub(crate) const MOST_BATCH: usize = 1 << 14;

    /// All the running pair terms of `problem`, for each of `particles` particles: N² pairs. They
    /// are stored as its `solver.storage` says.
    pub fn pairs(gpu: &Gpu, problem: &Problem, particles: usize) -> Result<Self> {
        let model = problem.model();
        if model.law.sums.is_empty() {
            return Err(Error::Input(format!(
                "{} has no running pair sum to time: its averages are moments, or separate into \
                 them. `mvbsde check` lists them",
                problem.name()
            )));
        }
        let most = (Self::MOST_QUADS / Rows::of(model).record).min(1 << 22);
        at_most(particles, most, "pairs")?;
        let storage = problem.settings().storage.unwrap_or(Storage::F32);
        let gpu = &gpu.metered();
        let mut queue = Queue::new(gpu, Cancel::default())?;
        let crowd = Crowd::new(gpu, model, Particles::typical(model, particles), 1, storage)?;
        crowd.measure(&mut queue)?;
        let work = ((particles as f64).powi(2), gpu.queued_flops());
        let error = crowd.error(&mut queue, (CHECKED_PAIRS / particles).clamp(2, 16))?;
        if error.is_infinite() {
            return Err(Error::Diverged(format!(
                "the pair terms of {} are not finite on the benchmark's particles, whose X is from \
                 the initial law if that is random, and standard normal if not. Give `initial` a \
                 law within the terms' domain",
                problem.name()
            )));
        }
        let allowed = match storage {
            Storage::F32 => ALLOWED,
            Storage::F16 => ALLOWED_IN_F16,
        };
        let job = move |queue: &mut Queue, _| crowd.measure(queue);
        Self::checked(queue, Box::new(job), work, (error, allowed))
    }

    /// Draws the noise of `paths` paths, and takes them from their start to their terminal residual.
    pub fn rollout(gpu: &Gpu, problem: &Problem, paths: usize) -> Result<Self> {
        at_most(paths, Self::MOST_PATHS, "rollout")?;
        let mut queue = Queue::new(gpu, Cancel::default())?;
        let rig = Rig::new(&mut queue, problem.model(), problem.settings(), STEPS, 1)?;
        let error = rig.path_errors(&mut queue, paths, CHECKED_PATHS)?.worst();
        let room = rig.room(paths, Keep::Ends)?;
        let items = (paths * room.0.sizes.substeps) as f64;
        let work = (items, items * rig.simulator.rollout.flops());
        let job = move |queue: &mut Queue, _| rig.simulate(queue, &room, 0);
        Self::checked(queue, Box::new(job), work, (error, ALLOWED))
    }

    /// One optimiser step of Deep BSDE on a batch of `paths`, from the noise to Adam.
    pub fn train(gpu: &Gpu, problem: &Problem, paths: usize) -> Result<Self> {
        at_most(paths, Self::MOST_BATCH, "train")?;
        let mut queue = Queue::new(gpu, Cancel::default())?;
        let rig = Rig::new(&mut queue, problem.model(), problem.settings(), STEPS, 1)?;
        // Finite differences of a whole batch would take minutes, so a smaller one stands in.
        let error = rig.gradient_error(&mut queue, 0, 2)?;
        let (trainer, design) = (rig.trainer(paths)?, &rig.simulator.design);
        let items = (paths * STEPS * design.substeps_per_step()) as f64;
        // The adjoint costs about one rollout, and the weight gradient one pass of the Z network.
        let each =
            2.0 * rig.simulator.rollout.flops() + design.z.as_ref().map_or(0.0, |z| z.flops());
        let job = move |queue: &mut Queue, run: usize| {
            let training = rig.training(&trainer);
            let step = Step {
                weights: &training.solution.weights,
                quads: training.solution.segment_quads(0),
                rate: RATE,
                weight_decay: 0.0,
                update: run + 1,
            };
            training.learn(queue, (0, run), Some(&step))
        };
        Self::checked(
            queue,
            Box::new(job),
            (items, items * each),
            (error, ALLOWED),
        )
    }

    /// One step of Adam on `quads` quads of weights, whose gradient comes in `copies` parts.
    pub fn adam(gpu: &Gpu, quads: usize, copies: usize) -> Result<Self> {
        let mut queue = Queue::new(gpu, Cancel::default())?;
        let error = adam_error(&mut queue, quads)?;
        let weights = Weights {
            values: Array::new(gpu, "weights", quads)?,
            averages: Array::new(gpu, "averages", 2 * quads)?,
        };
        let partials = Array::with(gpu, "gradients", &vec![[0.1_f32; 4]; copies * quads])?;
        let (adam, items) = (Adam::new(gpu)?, 4.0 * quads as f64);
        let job = move |queue: &mut Queue, run: usize| {
            let step = Step {
                weights: &weights,
                quads: 0..quads,
                rate: RATE,
                weight_decay: 0.0,
                update: run + 1,
            };
            adam.step(queue, &step, &partials)
        };
        let work = (items, items * (12 + copies) as f64);
        Self::checked(queue, Box::new(job), work, (error, ALLOWED))
    }

    /// Runs the job `count` times, and waits for the device.
    pub fn run(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            (self.job)(&mut self.queue, self.runs)?;
            self.runs += 1;
        }
        self.queue.wait()
    }

    fn checked(
        queue: Queue,
        job: Job,
        (items, flops): (f64, f64),
        (error, allowed): (f64, f64),
    ) -> Result<Self> {
        if error > allowed {
            return Err(Error::Device(format!(
                "a result of {} is off by {error:.1e} from f64, where {allowed:.0e} is allowed, so \
                 its speed is not reported. `mvbsde devices --test` checks each kernel",
                queue.gpu().name()
            )));
        }
        let mut workload = Self {
            queue,
            job,
            runs: 0,
            items,
            flops,
            error,
        };
        // The first run pays for compilation and for touching memory.
        workload.run(u64::from(flops < 1e10))?;
        Ok(workload)
    }
}

fn at_most(particles: usize, most: usize, job: &str) -> Result<()> {
    if (1..=most).contains(&particles) {
        return Ok(());
    }
    Err(Error::Input(format!(
        "`bench {job}` cannot take {particles} particles. Ask for between 1 and {most}"
    )))
}
