//! `mvbsde bench`: the speed of the kernels on this adapter, and the tuning of their tiles.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde_json::json;

use super::console;
use super::options::{AdapterOption, Assignment, assignment, count};
use crate::bench::{self, Timing, Workload};
use crate::gpu::Gpu;
use crate::{Error, Problem, Result};

/// Without `--particles`, sizes grow fourfold until a run takes this many seconds.
const LONG_RUN: f64 = 0.1;

/// Time the kernels, each checked against f64 first, or tune their tile shapes
#[derive(Args)]
#[command(after_help = "Examples:
  mvbsde bench
  mvbsde bench pairs --kernel gaussian --particles 16384 --json
  mvbsde bench pairs --problem mine.json --storage f16
  mvbsde bench --report my-gpu.md
  mvbsde bench --tune --save")]
pub struct Arguments {
    /// What to time [default: all three]
    job: Option<Job>,

    /// A built-in pair kernel [default: both for pairs, cucker-smale otherwise]
    #[arg(long)]
    kernel: Option<Kernel>,

    /// Time the pair terms of a problem file or an example
    #[arg(long, value_name = "PROBLEM", conflicts_with = "kernel")]
    problem: Option<PathBuf>,

    /// Change a param or any path of the problem, as for `solve`
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<Assignment>,

    /// Particles, paths or batch sizes [default: a range that suits the adapter]
    #[arg(long, value_name = "N,...", value_parser = count, value_delimiter = ',')]
    particles: Vec<usize>,

    /// How the pair kernel stores the particles
    #[arg(long, value_parser = ["f32", "f16"])]
    storage: Option<String>,

    /// Print one JSON object per result, each on its own line
    #[arg(long)]
    json: bool,

    /// Write one Markdown page on this adapter: its limits, checks, rates and two solves
    #[arg(long, value_name = "FILE", conflicts_with_all = ["job", "kernel", "problem", "set", "storage", "json", "tune", "forget"])]
    report: Option<PathBuf>,
    /// Search for the tile shapes that are fastest on this adapter
    #[arg(long, conflicts_with_all = ["job", "kernel", "problem", "set", "storage"])]
    tune: bool,

    /// Keep the shapes that --tune finds, for every later use of this adapter
    #[arg(long, requires = "tune")]
    save: bool,

    /// Go back to the built-in shapes
    #[arg(long, conflicts_with_all = [
        "job", "kernel", "problem", "set", "particles", "storage", "json", "tune"
    ])]
    forget: bool,

    #[command(flatten)]
    adapter: AdapterOption,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Job {
    /// The O(N²) pair terms of a population
    Pairs,
    /// Paths from their start to the horizon
    Rollout,
    /// One optimiser step of Deep BSDE
    Train,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kernel {
    /// The sine example's, with d = 10
    Gaussian,
    /// The flocking example's, with n = 3 and beta = 0.2
    CuckerSmale,
}

fn name(value: impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is hidden");
    value.get_name().to_owned()
}

/// A job on one problem.
struct Case {
    job: Job,
    kernel: String,
    problem: Problem,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        if self.forget {
            return console::print(match Gpu::forget_tuning(self.adapter.adapter.as_deref())? {
                Some(path) => format!("Removed {}.", path.display()),
                None => "No tile shapes were kept for this adapter.".to_owned(),
            });
        }
        if self.tune {
            return self.search();
        }
        let (cases, gpu) = (self.cases()?, self.adapter.open()?);
        let peak = gpu.peak_flops()? * 1e-9;
        let header = [
            "job",
            "kernel",
            "particles",
            "ms",
            "rate",
            "GFLOP/s",
            "of peak",
            "error",
        ];
        let mut rows = vec![header.map(String::from).to_vec()];
        for case in &cases {
            console::note(format!("Timing {} of {}.", name(case.job), case.kernel));
            for particles in self.sizes(case.job) {
                let timing = case.workload(&gpu, particles)?.time()?;
                rows.push(case.row(particles, timing, peak));
                if self.json {
                    console::print(case.json(&gpu, particles, timing, peak))?;
                }
                if self.particles.is_empty() && timing.seconds > LONG_RUN {
                    break;
                }
            }
        }
        if let Some(file) = &self.report {
            return super::owner_report::write(&gpu, peak, &rows, file);
        }
        if self.json {
            return Ok(());
        }
        let (adapter, table) = (gpu.name(), console::table(&rows));
        console::print(format!("{adapter}: a peak of {peak:.0} GFLOP/s\n{table}"))
    }

    fn cases(&self) -> Result<Vec<Case>> {
        let pairs_only = self.problem.is_some() || self.storage.is_some();
        let jobs = match self.job {
            Some(Job::Rollout | Job::Train) if pairs_only => {
                let why = "--problem and --storage apply to `bench pairs` only";
                return Err(Error::Input(why.to_owned()));
            }
            Some(job) => &[job][..],
            None if pairs_only => &[Job::Pairs],
            None => Job::value_variants(),
        };
        let storage = self
            .storage
            .iter()
            .map(|it| ("solver.storage".to_owned(), it.clone()));
        let changes: Vec<Assignment> = self.set.iter().cloned().chain(storage).collect();
        if let Some(path) = &self.problem {
            let problem = Problem::load_with(path, changes)?;
            let (job, kernel) = (Job::Pairs, problem.name().to_owned());
            return Ok(vec![Case {
                job,
                kernel,
                problem,
            }]);
        }
        let mut cases = Vec::new();
        for &job in jobs {
            let kernels = match (self.kernel.as_slice(), job) {
                ([], Job::Pairs) => Kernel::value_variants(),
                ([], _) => &[Kernel::CuckerSmale],
                (given, _) => given,
            };
            for &kernel in kernels {
                let problem = match kernel {
                    Kernel::Gaussian => bench::gaussian()?,
                    Kernel::CuckerSmale => bench::cucker_smale()?,
                };
                let (kernel, problem) = (name(kernel), problem.set_all(changes.clone())?);
                cases.push(Case {
                    job,
                    kernel,
                    problem,
                });
            }
        }
        Ok(cases)
    }

    fn sizes(&self, job: Job) -> Vec<usize> {
        if !self.particles.is_empty() {
            return self.particles.clone();
        }
        let (least, most) = match job {
            Job::Pairs => (1024, 1 << 20),
            Job::Rollout => (1024, Workload::MOST_PATHS),
            Job::Train => (256, Workload::MOST_BATCH),
        };
        let sizes = std::iter::successors(Some(least), |size| Some(4 * size));
        sizes.take_while(|&size| size <= most).collect()
    }

    fn search(&self) -> Result<()> {
        if self.particles.len() > 1 {
            return Err(Error::Input(
                "--tune takes one number of particles".to_owned(),
            ));
        }
        let mut gpu = self.adapter.open()?;
        let before = gpu.tiles.knobs();
        bench::tune(&mut gpu, self.particles.first().copied(), |trial| {
            let (knob, value, speed) = (trial.knob, trial.value, trial.speed);
            console::note(format!(
                "{knob} = {value}: {speed:.2} times as fast as {}",
                before[knob]
            ));
        })?;
        let (adapter, after) = (gpu.name(), gpu.tiles.knobs());
        if self.json {
            console::print(json!({ "adapter": adapter, "tiles": after }).to_string())?;
        } else {
            let mut rows = vec![["shape", "before", "best"].map(String::from).to_vec()];
            for (knob, best) in after {
                rows.push(vec![
                    knob.to_owned(),
                    before[knob].to_string(),
                    best.to_string(),
                ]);
            }
            console::print(format!("{adapter}\n{}", console::table(&rows)))?;
        }
        console::note(match self.save {
            true => format!("Kept in {}.", gpu.save_tuning()?.display()),
            false => "Add --save to keep these shapes.".to_owned(),
        });
        Ok(())
    }
}

impl Case {
    fn workload(&self, gpu: &Gpu, particles: usize) -> Result<Workload> {
        match self.job {
            Job::Pairs => Workload::pairs(gpu, &self.problem, particles),
            Job::Rollout => Workload::rollout(gpu, &self.problem, particles),
            Job::Train => Workload::train(gpu, &self.problem, particles),
        }
    }

    fn unit(&self) -> &'static str {
        if self.job == Job::Pairs {
            "pairs"
        } else {
            "steps"
        }
    }

    fn row(&self, particles: usize, timing: Timing, peak: f64) -> Vec<String> {
        vec![
            name(self.job),
            self.kernel.clone(),
            particles.to_string(),
            format!("{:.2}", 1e3 * timing.seconds),
            format!("{:.2e} {}/s", timing.rate, self.unit()),
            format!("{:.1}", timing.gflops),
            format!("{:.0}%", 100.0 * timing.gflops / peak),
            format!("{:.1e}", timing.error),
        ]
    }

    fn json(&self, gpu: &Gpu, particles: usize, timing: Timing, peak: f64) -> String {
        let storage = self.problem.settings().storage;
        let result = json!({
            "adapter": gpu.name(),
            "kind": gpu.info().kind,
            "backend": gpu.info().backend,
            "driver": gpu.info().driver,
            "job": name(self.job),
            "kernel": self.kernel,
            "particles": particles,
            "storage": storage.map_or(json!("f32"), |storage| json!(storage)),
            format!("{}_per_second", self.unit()): timing.rate,
            "seconds": timing.seconds,
            "gflops": timing.gflops,
            "peak_gflops": peak,
            "share_of_peak": timing.gflops / peak,
            "error": timing.error,
            "tiles": gpu.tiles.knobs(),
        });
        result.to_string()
    }
}
