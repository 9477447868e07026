//! The three ways that a solve begins: afresh, from a checkpoint, or from a related solution.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::approx::architecture::{Architecture, affords_milstein, first_members};
use super::approx::solution::DECOUPLING;
use super::approx::{ansatz, symmetry};
use super::law::damping::Damping;
use super::law::kernels::LawKernels;
use super::newton::Newton;
use super::output::checkpoint::Saved;
use super::pilot;
use super::plan::round::Round;
use super::plan::stiffness::{self, Stiffness};
use super::plan::{accuracy, memory, method, sizes};
use super::simulate::simulator::Simulator;
use super::stage::Workspace;
use super::state::{Progress, State};
use super::tuning::stiffness::RETRIES;
use crate::gpu::{Gpu, Queue};
use crate::problem::{Method, Model, Settings};
use crate::{Error, Result};

pub(crate) fn simulator(
    gpu: &Gpu,
    laws: &LawKernels,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    segments: usize,
) -> Result<Simulator> {
    sizes::check(model, settings)?;
    let design = architecture.design(model, settings, segments > 1 || settings.is_dbdp());
    let seed = settings.seed.unwrap_or(0);
    let mut simulator = Simulator::new(gpu, model, design, &laws.averages, seed)?;
    // With the batch given, every device does the same arithmetic.
    if settings.batch.is_some() {
        simulator.full_batch = 0;
    }
    Ok(simulator)
}

/// One try at a solve.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Attempt {
    pub method: Method,
    /// Each makes the grid finer, the segments shorter and the learning rate lower.
    pub retries: usize,
    /// A blow-up can come of Newton steps, so only the first attempt may take them.
    pub may_take_newton_steps: bool,
}

impl Attempt {
    pub fn first(model: &Model, given: &Settings) -> Self {
        Self {
            method: given.method.unwrap_or_else(|| method::first(model, given)),
            retries: 0,
            may_take_newton_steps: true,
        }
    }

    pub fn of(progress: &Progress, given: &Settings) -> Self {
        Self {
            method: progress.settings(given).method.unwrap_or(Method::DeepBsde),
            retries: progress.retries,
            may_take_newton_steps: progress.newton.is_some(),
        }
    }

    /// The same problem by Markovian iteration, if the user leaves that open.
    pub fn by_other_method(self, given: &Settings) -> Option<Self> {
        let may_change =
            given.method.is_none() && given.stages.is_none() && self.method == Method::DeepBsde;
        may_change.then_some(Self {
            method: Method::Markovian,
            retries: 0,
            may_take_newton_steps: true,
        })
    }

    /// What to try if this one blows up in a stage. After Newton steps, plain stages get their turn
    /// before any caution is added, unless a decoupling field's first, coarse grid may be the cause.
    pub fn after_failed_stage(self, given: &Settings) -> Option<Self> {
        let is_coarse = self.method == Method::Markovian && self.retries == 0;
        match self.after_blow_up(given) {
            Some(next) if is_coarse => Some(next),
            _ if self.may_take_newton_steps => Some(Self {
                may_take_newton_steps: false,
                ..self
            }),
            next => next,
        }
    }

    /// What to try if this one's pilot blows up.
    pub fn after_blow_up(self, given: &Settings) -> Option<Self> {
        let may_retry = self.retries < RETRIES && given.steps.is_none() && given.stages.is_none();
        let retry = may_retry.then_some(Self {
            retries: self.retries + 1,
            ..self
        });
        self.by_other_method(given).or(retry)
    }
}

/// Runs the pilot, under further attempts if it blows up.
pub(crate) fn afresh(
    queue: &mut Queue,
    laws: &Arc<LawKernels>,
    model: &Model,
    given: &Settings,
    attempt: Attempt,
) -> Result<(Simulator, State)> {
    let settings = Settings {
        method: Some(attempt.method),
        ..given.clone()
    };
    let begun = with_pilot(
        queue,
        laws,
        model,
        &settings,
        &Architecture::first(model, &settings),
        attempt,
    );
    match (&begun, attempt.after_blow_up(given)) {
        (Err(Error::Diverged(_)), Some(next)) => afresh(queue, laws, model, given, next),
        _ => begun,
    }
}

/// The kernels that only stages need are compiled meanwhile.
fn with_pilot(
    queue: &mut Queue,
    laws: &Arc<LawKernels>,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    attempt: Attempt,
) -> Result<(Simulator, State)> {
    sizes::check(model, settings)?;
    let gpu = queue.gpu().clone();
    let design = architecture
        .design(model, settings, settings.is_dbdp())
        .on(&gpu.tiles);
    gpu.compiling_ahead(
        |gpu| Workspace::compile(gpu, model, &design),
        || piloted(queue, laws, model, settings, architecture, attempt),
    )
}

fn piloted(
    queue: &mut Queue,
    laws: &Arc<LawKernels>,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    attempt: Attempt,
) -> Result<(Simulator, State)> {
    let (gpu, retries) = (queue.gpu().clone(), attempt.retries);
    let sample_size = accuracy::sample_size(settings);
    let mut simulator = simulator(&gpu, laws, model, settings, architecture, 1)?;
    let check = |simulator: &Simulator, round: &Round| {
        let full = if round.warm_up {
            &round.after_warm_up(model, settings)
        } else {
            round
        };
        memory::check(
            (&gpu.name(), &gpu.limits),
            (model, settings),
            &simulator.design,
            full,
        )
    };
    check(
        &simulator,
        &Round::first(model, settings, Stiffness::default()),
    )?;

    let (mut guess, found) = pilot::first_guess(queue, &simulator, laws, sample_size)?;
    let stiffness = found
        .on_grid(&simulator.design.timeline)
        .after_blow_ups(retries);
    let mut round = Round::first(model, settings, stiffness);
    round.full_batch = gpu.tiles.full_batch;
    round.rate = settings
        .learning_rate
        .unwrap_or(round.rate / stiffness::caution(retries));
    if round.segments > 1 && !simulator.design.restarts {
        simulator = self::simulator(&gpu, laws, model, settings, architecture, round.segments)?;
        guess = pilot::first_guess(queue, &simulator, laws, sample_size)?.0;
    }
    check(&simulator, &round)?;
    let (mut solution, y_size) = pilot::prepare(
        queue,
        &simulator,
        laws,
        &guess,
        &round,
        round.course_in(settings, 0),
    )?;
    // The gain is that of the whole equations.
    solution.course.share = 1.0;
    let newton = match attempt.may_take_newton_steps && Newton::is_allowed(model, settings, &round)
    {
        true => Newton::if_needed(
            queue,
            &simulator,
            laws,
            &round,
            &guess,
            &mut solution,
            y_size,
        )?,
        false => None,
    };
    let progress = Progress {
        newton,
        round,
        round_number: 1,
        round_stages: 0,
        stages: Vec::new(),
        damping: Damping::after_blow_ups(retries),
        y_size,
        emphasis: Vec::new(),

        retries,
        work: 0.0,
        architecture: architecture.clone(),
        verdict: None,
        method: settings.method,
        tolerance: accuracy::tolerance(settings),
        adoptions: 0,
        wants_value: false,
        abandoned_rounds: 0,
        has_lost_newton: false,
        setbacks: 0,
        earlier: None,
    };
    let state = State {
        solution,
        progress,
        validation_points: Vec::new(),
    };
    Ok((simulator, state))
}

/// Goes on from a checkpoint of the same problem and settings.
pub(crate) fn resumed(
    gpu: &Gpu,
    laws: &LawKernels,
    model: &Model,
    settings: &Settings,
    saved: &Saved,
) -> Result<(Simulator, State)> {
    let progress = saved.progress().clone();
    let settings = &progress.settings(settings);
    let simulator = simulator(
        gpu,
        laws,
        model,
        settings,
        &progress.architecture,
        progress.round.segments,
    )?;
    let state = State {
        solution: saved.solution(&simulator)?,
        validation_points: saved.validation_points(),
        progress,
    };
    Ok((simulator, state))
}

/// Takes a related problem's networks in place of the warm-up round.
pub(crate) fn related(
    queue: &mut Queue,
    laws: &Arc<LawKernels>,
    model: &Model,
    settings: &Settings,
    saved: &Saved,
) -> Result<(Simulator, State)> {
    let source = saved.progress();
    // A decoupling field and the networks of a shot cannot stand in for one another, nor can those of unlike invariants.
    let was_markovian = source.method == Some(Method::Markovian);
    let method = settings
        .method
        .unwrap_or(if was_markovian || model.needs_decoupling_field() {
            Method::Markovian
        } else {
            Method::DeepBsde
        });
    let settings = &Settings {
        method: Some(method),
        ..settings.clone()
    };
    let invariants = &source.architecture.invariants;
    if settings.is_markovian() != was_markovian
        || invariants.is_some() && *invariants != symmetry::of(model, settings)
    {
        return afresh(
            queue,
            laws,
            model,
            settings,
            Attempt::first(model, settings),
        );
    }
    let mut architecture = match settings.hidden {
        Some(_) => Architecture::first(model, settings),
        None => source.architecture.clone(),
    };
    let Architecture { grading, knots, .. } = Architecture::first(model, settings);
    // A decoupling field reads two more features if there are knots.
    if was_markovian && knots.is_empty() != source.architecture.knots.is_empty() {
        return afresh(
            queue,
            laws,
            model,
            settings,
            Attempt::first(model, settings),
        );
    }
    (architecture.grading, architecture.knots) = (grading, knots);
    architecture.members = first_members(model, settings);
    architecture.gated = source.architecture.gated;
    architecture.gamma = source.architecture.gamma && ansatz::affords_gamma(model);
    architecture.milstein = source.architecture.milstein && affords_milstein(model, settings);
    architecture.activation = settings
        .activation
        .unwrap_or(source.architecture.activation);
    // The related problem may have been a simpler one, with smaller networks.
    let as_saved = architecture.clone();
    let architecture = architecture.at_least(&Architecture::first(model, settings));
    let attempt = Attempt {
        method,
        retries: 0,
        may_take_newton_steps: false,
    };
    let (simulator, mut state) = with_pilot(queue, laws, model, settings, &architecture, attempt)?;
    let State {
        solution, progress, ..
    } = &mut state;
    if progress.round.warm_up {
        let round = progress.round.after_warm_up(model, settings);
        *solution = solution.refined(round.steps, round.segments);
        progress.round = round;
        progress.damping.weight = source.damping.weight;
    }
    let may_step = Newton::is_allowed(model, settings, &progress.round);
    progress.newton = source.newton.clone().filter(|_| may_step);
    let (count, as_saved) = (
        solution.segments.len(),
        as_saved.design(model, settings, simulator.design.restarts),
    );
    for (index, segment) in solution.segments.iter_mut().enumerate() {
        let nearest = index * source.round.segments / count;
        let mut z = DECOUPLING.to_owned();
        if !was_markovian {
            segment.start = saved.network(&format!("start.{nearest}"), &as_saved.start)?;
            z = format!("z.{nearest}");
        }
        if let Some(shape) = as_saved
            .z
            .as_ref()
            .filter(|shape| shape.reduced || saved.has_network(&z))
        {
            segment.z = Some(saved.network(&z, shape)?);
        }
        let factor = solution.steps as f64 / source.round.steps as f64;
        let networks = [&mut segment.start].into_iter().chain(&mut segment.z);
        networks.for_each(|network| network.refine(factor));
    }
    // A related problem may well have other pair terms, or none.
    for (law, name) in solution.laws.iter_mut().zip(["field", "terminal_field"]) {
        if let Some(network) = &mut law.network
            && let Ok(related) = saved.network(name, &network.shape)
        {
            *network = related;
        }
    }
    solution.widen(
        &simulator.design,
        &mut ChaCha8Rng::seed_from_u64(simulator.seed),
    );
    pilot::refresh(queue, &simulator, laws, solution)?;
    Ok((simulator, state))
}
