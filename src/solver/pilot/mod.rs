//! Starting values, from a small simulation with constant Y at the start and no Z.

mod aim;

use std::sync::Arc;

use aim::aim;
use nalgebra::{DMatrix, DVector};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::approx::features::Features;
use super::approx::marginal::{self, Marginal, root_mean_square};
use super::approx::network::Scale;

use super::approx::scales;
use super::approx::solution::{DeviceSolution, RUNNING, Solution, TERMINAL};
use super::estimate::shooting::{Residuals, Shooting};
use super::estimate::steepness;
use super::law::empirical::{EmpiricalMeasure, Summary};
use super::law::kernels::LawKernels;
use super::plan::round::Round;
use super::plan::round::schedule::widened;
use super::plan::stiffness::{self, Stiffness};
use super::simulate::health;
use super::simulate::population::Needs;
use super::simulate::simulator::{Purpose, Simulator};
use super::tuning::estimate::STARTS;
use super::tuning::pilot::*;
use super::tuning::sizes::{FIT_BATCH, FULL_BATCHES};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Pending, Queue};
use crate::kernels::{Ansatz, Course, MeanVariance};

fn empirical_measure(
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &Solution,
) -> Result<EmpiricalMeasure> {
    let needs = Needs {
        particles: PARTICLES.max(solution.sample_size),
        labelled: LABELLED,
        residuals: true,
        ..Needs::default()
    };
    EmpiricalMeasure::new(
        simulator,
        laws,
        solution.steps,
        solution.segments.len(),
        needs,
        fit_sizes(simulator).0,
    )
}

/// The batch and the steps of a rough fit.
fn fit_sizes(simulator: &Simulator) -> (usize, usize) {
    widened(
        (FIT_BATCH, FIT_ITERATIONS),
        FULL_BATCHES * simulator.full_batch,
    )
}

/// A solution of one step, in which Y is the terminal condition's mean over the initial
/// particles, and their law holds for all time. Also the stiffness there.
pub(crate) fn first_guess(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    sample_size: usize,
) -> Result<(Solution, Stiffness)> {
    let (model, design) = (&simulator.model, &simulator.design);
    let mut solution = Solution::zero(design, model.horizon, 1, 1);
    solution.sample_size = sample_size;
    for index in [RUNNING, TERMINAL] {
        let (rows, nodes) = solution.law_sizes(index);
        let law = &mut solution.laws[index];
        law.moments = vec![0.0; 4 * rows * laws.averages[index].moments.quads];
        law.sample = vec![0.0; nodes * simulator.sample_floats(index, sample_size)];
    }

    let mut empirical = empirical_measure(simulator, laws, &solution)?;
    if model.smooths_law() && !model.has_random_start() {
        empirical.population.lead = Some(SPREADING);
    }
    let (population, stream) = (&empirical.population, simulator.stream(Purpose::Pilot, 0));
    // The terminal law needs only X. Then the terminal condition gives Y, which the running law needs.
    first_law(
        queue,
        simulator,
        (laws, &empirical),
        &mut solution,
        TERMINAL,
    )?;
    population.record_start(queue, simulator, &solution.upload(&simulator.gpu)?, stream)?;
    let (marginals, residuals) = (
        population.marginals(queue),
        population
            .residuals
            .as_ref()
            .expect("they were asked for")
            .fetch(queue),
    );
    let residuals = residuals.wait(queue)?;
    health::check_paths(model, &marginals.wait(queue)?[..1], 0)?;
    for (output, residual) in residuals[0][..model.y_size()].iter().enumerate() {
        solution = solution.nudged(output, -usable(residual.mean));
    }
    first_law(queue, simulator, (laws, &empirical), &mut solution, RUNNING)?;
    population.record_start(queue, simulator, &solution.upload(&simulator.gpu)?, stream)?;

    let block = &population.cloud.blocks[0];
    let quads = block.particles.min(LINEARISED) * block.record_quads;
    let records = queue.read(&block.records, 0..quads)?;
    let records = records.chunks(4 * block.record_quads);
    let stiffness = stiffness::measure(model, records, &solution.laws[RUNNING].moments);
    Ok((solution, stiffness))
}

/// What is singular at the initial particles may well be sound later.
fn usable(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}

/// Gives the solution the mean field of the initial particles under one `law`, if that has any average.
fn first_law(
    queue: &mut Queue,
    simulator: &Simulator,
    (laws, empirical): (&LawKernels, &EmpiricalMeasure),
    solution: &mut Solution,
    law: usize,
) -> Result<()> {
    let (model, population, stream) = (
        &simulator.model,
        &empirical.population,
        simulator.stream(Purpose::Pilot, 0),
    );
    let stated = model.laws()[law];
    if stated.bodies().is_empty() && stated.fields.is_empty() {
        return Ok(());
    }
    let on_device = solution.upload(&simulator.gpu)?;
    population.record_start(queue, simulator, &on_device, stream)?;
    let marginals = population.marginals(queue);
    for node in 0..empirical.laws[law].nodes {
        let cloud = population.cloud.standing_at(node..node + 1);
        empirical.measure(queue, &cloud, law)?;
        empirical.keep(
            queue,
            simulator,
            &on_device,
            (&cloud, law),
            0..solution.sample_size,
        )?;
    }
    let (fresh, table) = (&empirical.laws[law].moments, &on_device.moments[law]);
    laws.blend.run(queue, fresh, table, 0.0)?;
    let summary = empirical.summary(queue, simulator, law)?;
    solution.download(queue, &on_device)?;
    health::check_paths(model, &marginals.wait(queue)?[..1], 0)?;
    let labels = summary.wait(queue)?.labels;
    let state = &mut solution.laws[law];
    for moment in &mut state.moments {
        *moment = usable(f64::from(*moment)) as f32;
    }
    for (output, label) in labels.iter().enumerate() {
        let networks = state.network.iter_mut();
        networks.for_each(|network| network.shift_output(output, usable(label.mean)));
    }

    Ok(())
}

/// Puts a first guess on the round's grid, aims Y, and draws networks scaled to the particles.
/// Also returns the size of Y.
pub(crate) fn prepare(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    guess: &Solution,
    round: &Round,
    course: Course,
) -> Result<(Solution, f64)> {
    let mut solution = guess.refined(round.steps, round.segments);
    solution.course = course;
    if simulator.model.hessian().is_some() {
        give_reach(queue, simulator, guess, &mut solution)?;
    }
    let empirical = empirical_measure(simulator, laws, &solution)?;
    // A mean field frozen at t = 0 can leave Y with nothing to aim at, so aim twice.
    aim(queue, simulator, &mut solution)?;
    if round.holds_mean_field(&simulator.model, 0) && solution.is_sampled() {
        solution = settled(queue, simulator, &empirical, solution)?;
    }
    let (marginals, summaries) = observe(queue, simulator, &empirical, &mut solution, None)?;
    let mut rng = ChaCha8Rng::seed_from_u64(simulator.seed);
    let nodes = [&marginals[..], &marginals[round.steps..]];
    for ((law, nodes), summary) in solution.laws.iter_mut().zip(nodes).zip(&summaries) {
        let scale = |label: &MeanVariance| Scale {
            centre: label.mean,
            size: scales::label_size(label),
        };
        let outputs: Vec<Scale> = summary.labels.iter().map(scale).collect();
        if let Some(network) = &mut law.network {
            let inputs = scales::inputs_of(&simulator.design, Some(&network.shape), nodes);
            network.initialise(&inputs, &outputs, &mut rng);
            if network.shape.radial {
                network.centre_radius(nodes);
            }
        }
    }
    // How Y varies from start to start depends on how the pair terms do.
    if solution.laws.iter().any(|law| law.network.is_some()) {
        let on_device = solution.upload(&simulator.gpu)?;
        fit_roughly(
            queue,
            simulator,
            &empirical,
            (&mut solution, &on_device),
            &|_| FIT_RATE,
        )?;
        solution.download(queue, &on_device)?;
    }
    let errors = aim(queue, simulator, &mut solution)?;

    let model = &simulator.model;
    let y_sizes = marginal::y_sizes(&marginals);
    let mut largest = root_mean_square(&y_sizes);
    let z_sizes = z_sizes(simulator, &errors);
    for (index, errors) in errors.iter().enumerate() {
        let [start_inputs, z_inputs] =
            scales::segment_inputs(&simulator.design, &solution, &marginals, index);

        let errors = errors.columns(0, errors.ncols() / simulator.design.levels);
        let y = (0..model.y_size()).map(|i| MeanVariance {
            mean: solution.centre(index, i),
            variance: errors.row(i).variance(),
        });
        let y: Vec<MeanVariance> = y.collect();
        let sizes = scales::floored(
            y.iter()
                .map(|y| scales::room(&simulator.design, y))
                .collect(),
            1.0,
        );
        largest = largest.max(root_mean_square(&sizes));
        let z_sizes = scales::floored(z_sizes.clone(), largest / model.horizon.sqrt());
        let z_sizes = match model.hessian() {
            Some(states) => hessian_sizes(&sizes, &marginals, states, model.noise),
            None => z_sizes,
        };
        let scale = |(centre, size): (f64, f64)| Scale { centre, size };
        let y: Vec<Scale> = y.iter().map(|y| y.mean).zip(sizes).map(scale).collect();
        if let Some(ansatz) = &simulator.design.ansatz {
            let features = features(queue, simulator, ansatz, &solution)?;
            let unexplained = z_sizes.iter().map(|size| size * size).sum::<f64>() * model.horizon;
            let steepness = steepness::measure(
                model,
                &marginals,
                &solution.laws[RUNNING].moments,
                unexplained,
            );
            let limits = steepness.limits(model.horizon);
            let sizes: Vec<f64> = y.iter().map(|y| y.size).collect();
            let centres = y.iter().map(|y| y.centre).chain(std::iter::repeat(0.0));
            let outputs: Vec<Scale> = centres
                .zip(scales::of_decoupling_field(
                    ansatz, &features, &sizes, &z_sizes, &limits,
                ))
                .map(scale)
                .collect();
            solution.segments[0]
                .z
                .iter_mut()
                .for_each(|network| network.initialise(&features, &outputs, &mut rng));
            continue;
        }
        let segment = &mut solution.segments[index];
        segment.start.initialise(&start_inputs, &y, &mut rng);
        let z: Vec<Scale> = scales::of_z(&simulator.design, &z_inputs, z_sizes)
            .into_iter()
            .map(|size| scale((0.0, size)))
            .collect();
        for network in segment.z.iter_mut() {
            network.initialise(&z_inputs, &z, &mut rng);
        }
    }

    Ok((solution, largest))
}

/// A control in the diffusion answers a constant Y with a noise that can feed on itself, and one path that
/// runs away would set every scale. So the field takes its reach from the `guess`, whose one step cannot.
fn give_reach(
    queue: &mut Queue,
    simulator: &Simulator,
    guess: &Solution,
    solution: &mut Solution,
) -> Result<()> {
    if let (Some(ansatz), Some(network)) = (&simulator.design.ansatz, &mut solution.segments[0].z) {
        let scales = features(queue, simulator, ansatz, guess)?;
        // The last two are clocks, which that step does not span.
        network.rescale_inputs(&scales[..ansatz.features.len() - 2]);
    }
    Ok(())
}

/// Fictitious play on the constant starts. Segments learn to meet under a mean field that is held
/// still, and take their scales from it, so it must be roughly right beforehand.
fn settled(
    queue: &mut Queue,
    simulator: &Simulator,
    empirical: &EmpiricalMeasure,
    first: Solution,
) -> Result<Solution> {
    let (count, size) = (first.segments.len(), simulator.model.y_size());
    let starts =
        |it: &Solution| DVector::from_fn(count * size, |k, _| it.centre(k / size, k % size));
    let (mut solution, mut moves) = (first.clone(), Vec::new());
    for pass in 0..PASSES {
        let (on_device, before) = (solution.upload(&simulator.gpu)?, starts(&solution));
        let noise = (simulator.stream(Purpose::Pilot, 1), 1);
        empirical.simulate(queue, simulator, &on_device, noise, 0..solution.sample_size)?;
        empirical.adopt_moments(queue, &on_device, PASS_DAMPING)?;
        solution.download(queue, &on_device)?;
        aim(queue, simulator, &mut solution)?;
        moves.push((starts(&solution) - &before).norm());
        if moves[pass] <= SETTLED * before.norm() {
            break;
        }
    }
    let moments = solution.laws.iter().flat_map(|law| &law.moments);
    let is_better = moves[moves.len() - 1] <= moves[0] && { moments }.all(|it| it.is_finite());
    Ok(if is_better { solution } else { first })
}

/// The scales of a decoupling field's inputs along a solution's paths.
pub(crate) fn features(
    queue: &mut Queue,
    simulator: &Simulator,
    ansatz: &Ansatz,
    solution: &Solution,
) -> Result<Vec<Scale>> {
    let (gpu, stream) = (&simulator.gpu, simulator.stream(Purpose::Pilot, 2));
    let shooting = Shooting::new(simulator, solution.steps, 2)?;
    drop(shooting.residuals(queue, simulator, &solution.upload(gpu)?, (stream, 1), 0)?);
    Features::new(gpu, &simulator.design, ansatz)?
        .measure(queue, &shooting.tape)?
        .wait(queue)
}

/// Direct sums need no fit.
fn fit_roughly(
    queue: &mut Queue,
    simulator: &Simulator,
    empirical: &EmpiricalMeasure,
    solution: (&mut Solution, &DeviceSolution),
    rate: &dyn Fn(f64) -> f64,
) -> Result<()> {
    match simulator.design.direct {
        true => Ok(()),
        false => empirical.fit(queue, solution, 0.0, (fit_sizes(simulator).1, rate)),
    }
}

/// Brings the whole mean field nearer to that of the solution's own population, whose marginals it
/// returns. `rate` is the round's learning rate.
pub(crate) fn improve(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &mut Solution,
    rate: f64,
) -> Result<Vec<Marginal>> {
    let empirical = empirical_measure(simulator, laws, solution)?;
    let fading = |done: f64| rate * (1.0 - done);
    let (marginals, _) = observe(queue, simulator, &empirical, solution, Some(&fading))?;
    Ok(marginals)
}

/// Simulates a small population, and gives the solution its moments and sample.
pub(crate) fn refresh(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &mut Solution,
) -> Result<()> {
    observe(
        queue,
        simulator,
        &empirical_measure(simulator, laws, solution)?,
        solution,
        None,
    )
    .map(drop)
}

/// The same with a population of any size, and no labels.
pub(crate) fn adopt_moments(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &mut Solution,
    particles: usize,
) -> Result<()> {
    let is_nested = laws.averages.iter().any(|averages| averages.is_nested());
    let particles = if is_nested { PARTICLES } else { particles }.max(solution.sample_size);
    let (needs, segments) = (
        Needs {
            particles,
            ..Needs::default()
        },
        solution.segments.len(),
    );
    let empirical =
        EmpiricalMeasure::new(simulator, laws, solution.steps, segments, needs, FIT_BATCH)?;
    observe(queue, simulator, &empirical, solution, None).map(drop)
}

/// With a `rate`, the pair terms are fitted too.
fn observe(
    queue: &mut Queue,
    simulator: &Simulator,
    empirical: &EmpiricalMeasure,
    solution: &mut Solution,
    rate: Option<&dyn Fn(f64) -> f64>,
) -> Result<(Vec<Marginal>, [Summary; 2])> {
    let (model, on_device) = (&simulator.model, solution.upload(&simulator.gpu)?);
    let noise = (simulator.stream(Purpose::Pilot, 1), 1);
    empirical.simulate(queue, simulator, &on_device, noise, 0..solution.sample_size)?;
    empirical.adopt_moments(queue, &on_device, 0.0)?;
    if let Some(rate) = rate {
        fit_roughly(queue, simulator, empirical, (solution, &on_device), rate)?;
    }
    let marginals = empirical.population.marginals(queue);
    let summaries = empirical.checked_summaries(queue, simulator, 0)?;
    let residuals = Pending::if_any(
        empirical
            .population
            .residuals
            .as_ref()
            .map(|it| it.fetch(queue)),
    );
    let learned = on_device.fetch(queue);
    let marginals = marginals.wait(queue)?;
    health::check_paths(model, &marginals, 0)?;
    let summaries = summaries.wait(queue)?;
    if let Some(residuals) = residuals.wait(queue)? {
        let (last, at_end) = (
            &residuals[residuals.len() - 1],
            &marginals[marginals.len() - 1],
        );
        health::check_residuals(model, last, 0)?;
        // Training counts an undefined residual as 0, so one that is undefined on every path would pass for perfect.
        let terminal = model
            .graph
            .compile(&model.terminal)
            .run(|input| match input {
                // The mean itself may well be a pole.
                Input::X(i) => at_end.point[i].mean + 0.3 * at_end.point[i].std() + 1e-9,
                _ => 1.0,
            });
        if let Some(i) = (0..model.y_size())
            .find(|&i| last[i].mean_square() == 0.0 && !(terminal[i] as f32).is_finite())
        {
            return Err(health::undefined_terminal(model, i, 0));
        }
    }
    solution.adopt(learned.wait(queue)?);
    Ok((marginals, summaries))
}

/// The size of each component of Y over that of each of these states, in rows of `noise`.
fn hessian_sizes(y: &[f64], marginals: &[Marginal], states: &[usize], noise: usize) -> Vec<f64> {
    let x = |j: usize| {
        marginal::pooled(marginals, |at| at.point[states[j % states.len()]])
            .mean_square()
            .sqrt()
    };
    let x = scales::floored((0..noise).map(x).collect(), 1.0);
    y.iter()
        .flat_map(|y| x.iter().map(move |x| y / x))
        .collect()
}

/// With no Z, what sets antithetic paths apart is the ∫ Z dW that is missing. That gives Z's size.
fn z_sizes(simulator: &Simulator, errors: &Residuals) -> Vec<f64> {
    let model = &simulator.model;
    let row = |i: usize| {
        let variance = |errors: &DMatrix<f64>| {
            let gap = |start: usize| errors[(i, 2 * start)] - errors[(i, 2 * start + 1)];
            let odd = (0..STARTS).map(|s| gap(s).powi(2)).sum::<f64>() / (4 * STARTS) as f64;
            // An even terminal condition moves both alike, and from one start all spread is noise.
            let all = errors.row(i).columns(0, 2 * STARTS).variance();
            if model.has_random_start() {
                odd.max(LEAST_ODD_SHARE * all)
            } else {
                all
            }
        };
        let largest = errors.iter().map(variance).fold(0.0, f64::max);
        vec![(largest / (model.horizon * model.noise as f64)).sqrt(); model.noise]
    };
    (0..model.y_size()).flat_map(row).collect()
}
