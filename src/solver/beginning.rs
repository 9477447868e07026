//! The three ways that a solve begins: afresh, from a checkpoint, or from a related solution.

use std::sync::Arc;

use super::approx::architecture::Architecture;
use super::law::damping::Damping;
use super::law::kernels::LawKernels;
use super::newton::Newton;
use super::output::checkpoint::Saved;
use super::pilot;
use super::plan::round::Round;
use super::plan::stiffness::{self, Stiffness};
use super::plan::{memory, sizes};
use super::simulate::simulator::Simulator;
use super::state::{Progress, State};
use super::tuning::stiffness::RETRIES;
use crate::gpu::{Gpu, Queue};
use crate::problem::{Model, Settings};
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
    Simulator::new(
        gpu,
        model,
        design,
        &laws.averages,
        settings.seed.unwrap_or(0),
    )
}

pub(crate) fn may_retry(settings: &Settings, retries: usize) -> bool {
    retries <= RETRIES && settings.steps.is_none() && settings.stages.is_none()
}

/// Runs the pilot. Each of the `retries` makes the grid finer, the segments shorter and the learning
/// rate lower. Only the `first` attempt may take Newton steps, since a blow-up can come of them.
pub(crate) fn afresh(
    queue: &mut Queue,
    laws: &Arc<LawKernels>,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    retries: usize,
    first: bool,
) -> Result<(Simulator, State)> {
    let gpu = queue.gpu().clone();
    let sample_size = sizes::sample_size(settings);
    let mut simulator = simulator(&gpu, laws, model, settings, architecture, 1)?;
    let check = |simulator: &Simulator, round: &Round| {
        let full = if round.warm_up {
            &round.after_warm_up(model, settings)
        } else {
            round
        };
        memory::check((&gpu.name(), &gpu.limits), model, &simulator.design, full)
    };
    check(
        &simulator,
        &Round::first(model, settings, Stiffness::default()),
    )?;

    let (mut guess, found) = pilot::first_guess(queue, &simulator, laws, sample_size)?;
    let stiffness = found.after_blow_ups(retries);
    let mut round = Round::first(model, settings, stiffness);
    round.rate = settings
        .learning_rate
        .unwrap_or(round.rate / stiffness::caution(retries));
    if round.segments > 1 && !simulator.design.restarts {
        simulator = self::simulator(&gpu, laws, model, settings, architecture, round.segments)?;
        guess = pilot::first_guess(queue, &simulator, laws, sample_size)?.0;
    }
    check(&simulator, &round)?;
    let (mut solution, y_size) = match pilot::prepare(queue, &simulator, laws, &guess, &round) {
        Err(Error::Diverged(_)) if may_retry(settings, retries + 1) => {
            return afresh(
                queue,
                laws,
                model,
                settings,
                architecture,
                retries + 1,
                first,
            );
        }
        prepared => prepared?,
    };
    let newton = match first && Newton::is_allowed(model, settings, &round) {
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
        retries,
        work: 0.0,
        architecture: architecture.clone(),
        verdict: None,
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
    let mut architecture = match settings.hidden {
        Some(_) => Architecture::first(model, settings),
        None => source.architecture.clone(),
    };
    architecture.activation = settings
        .activation
        .unwrap_or(source.architecture.activation);
    let (simulator, mut state) = afresh(queue, laws, model, settings, &architecture, 0, false)?;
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
    let count = solution.segments.len();
    for (index, segment) in solution.segments.iter_mut().enumerate() {
        let nearest = index * source.round.segments / count;
        let (start, z) = (format!("start.{nearest}"), format!("z.{nearest}"));
        segment.start = saved.network(&start, &segment.start.shape)?;
        if let Some(network) = segment.z.as_mut().filter(|_| saved.has_network(&z)) {
            *network = saved.network(&z, &network.shape)?;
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
    pilot::refresh(queue, &simulator, laws, solution)?;
    Ok((simulator, state))
}
