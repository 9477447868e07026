//! Starting values, from a small simulation with constant Y at the start and no Z.

use nalgebra::DMatrix;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::engine::{Engine, Purpose};
use super::health;
use super::mean_field::{Census, Summary};
use super::network::Scale;
use super::plan::Round;
use super::population::Needs;
use super::probe::{Misses, Probe, STARTS, extrapolate};
use super::regression::Descent;
use super::scales;
use super::solution::{RUNNING, Solution, TERMINAL};
use super::stiffness::{self, Stiffness};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::Spread;

const PARTICLES: usize = 512;
const LABELLED: usize = 256;
const FIT_ITERATIONS: usize = 40;
const NEWTON_STEPS: usize = 6;

fn census(engine: &Engine, solution: &Solution) -> Result<Census> {
    let needs = Needs {
        particles: PARTICLES.max(solution.sample_size),
        labelled: LABELLED,
        misses: true,
        ..Needs::default()
    };
    Census::new(engine, solution.steps, solution.segments.len(), needs, 256)
}

/// A solution of one step, in which Y is the terminal condition's mean over the initial
/// particles, and their law holds for all time. Also the stiffness there.
pub(super) fn first_guess(
    queue: &mut Queue,
    engine: &Engine,
    sample_size: usize,
) -> Result<(Solution, Stiffness)> {
    let (model, design) = (&engine.model, &engine.design);
    let mut solution = Solution::zero(design, model.horizon, 1, 1);
    solution.sample_size = sample_size;
    for (index, (ticks, nodes)) in [(3, 2), (1, 1)].into_iter().enumerate() {
        let (law, kernels) = (&mut solution.laws[index], &engine.laws[index]);
        law.moments = vec![0.0; 4 * ticks * kernels.averages.moments.quads];
        let features = kernels.direct.as_ref().map_or(0, |d| d.feature_quads());
        law.sample = vec![0.0; 4 * nodes * design.levels * sample_size * features];
    }

    let census = census(engine, &solution)?;
    let (population, stream) = (&census.population, engine.stream(Purpose::Pilot, 0));
    // The terminal law needs only X. Then the terminal condition gives Y, which the running law needs.
    for law in [TERMINAL, RUNNING] {
        let resident = solution.upload(&engine.gpu)?;
        population.glimpse(queue, engine, &resident, stream)?;
        health::check_paths(model, &population.spreads(queue)?[..1], 0)?;
        for node in 0..census.laws[law].nodes {
            census.measure(queue, engine, &population.cloud, law, node)?;
            census.keep(queue, engine, &resident, law, node, 0..sample_size)?;
        }
        let (fresh, table) = (&census.laws[law].moments, &resident.moments[law]);
        engine.blend.run(queue, fresh, table, 0.0)?;
        solution.download(queue, &resident)?;
        let labels = census.summary(queue, engine, law)?.labels;
        // What is singular at the initial particles may well be sound later.
        let usable = |value: f64| if value.is_finite() { value } else { 0.0 };
        let state = &mut solution.laws[law];
        for moment in &mut state.moments {
            *moment = usable(f64::from(*moment)) as f32;
        }
        for (output, label) in labels.iter().enumerate() {
            let networks = state.network.iter_mut();
            networks.for_each(|network| network.shift_output(output, usable(label.mean)));
        }

        population.glimpse(queue, engine, &solution.upload(&engine.gpu)?, stream)?;
        if let Some(misses) = population.misses.as_ref().filter(|_| law == TERMINAL) {
            for (output, miss) in misses.read(queue)?[0][..model.y_size()].iter().enumerate() {
                let start = &mut solution.segments[0].start;
                start.shift_output(output, -usable(miss.mean));
            }
        }
    }

    let block = &population.cloud.blocks[0];
    let quads = block.particles.min(8) * block.record_quads;
    let records = queue.read(&block.records, 0..quads)?;
    let records = records.chunks(4 * block.record_quads);
    let stiffness = stiffness::measure(model, records, &solution.laws[RUNNING].moments);
    Ok((solution, stiffness))
}

/// Puts a first guess on the round's grid, aims Y, and draws networks scaled to the particles.
/// Also returns the size of Y.
pub(super) fn prepare(
    queue: &mut Queue,
    engine: &Engine,
    guess: &Solution,
    round: &Round,
) -> Result<(Solution, f64)> {
    let mut solution = guess.refined(round.steps, round.segments);
    let census = census(engine, &solution)?;
    // A mean field frozen at t = 0 can leave Y with nothing to aim at, so aim twice.
    aim(queue, engine, &mut solution)?;
    let (spreads, summaries) = observe(queue, engine, &census, &mut solution)?;
    let mut rng = ChaCha8Rng::seed_from_u64(engine.seed);
    let nodes = [&spreads[..], &spreads[round.steps..]];
    for ((law, nodes), summary) in solution.laws.iter_mut().zip(nodes).zip(&summaries) {
        let scale = |label: &Spread| Scale {
            centre: label.mean,
            size: scales::label_size(label),
        };
        let outputs: Vec<Scale> = summary.labels.iter().map(scale).collect();
        if let Some(network) = &mut law.network {
            network.initialise(&scales::inputs(engine, nodes), &outputs, &mut rng);
            if network.shape.radial {
                network.centre_radius(nodes);
            }
        }
    }
    fit_roughly(queue, engine, &census, &mut solution, &|_| 0.02)?;
    let errors = aim(queue, engine, &mut solution)?;

    let model = &engine.model;
    let y_sizes = scales::y_sizes(engine, &spreads);
    let mut largest = scales::root_mean_square(&y_sizes);
    let z_sizes = z_sizes(engine, &errors);
    for (index, errors) in errors.iter().enumerate() {
        let [start_inputs, z_inputs] = scales::segment_inputs(engine, &solution, &spreads, index);
        let segment = &mut solution.segments[index];
        let errors = errors.columns(0, errors.ncols() / engine.design.levels);
        let y = (0..model.y_size()).map(|i| Spread {
            mean: segment.start.output_scale(i).centre,
            variance: errors.row(i).variance(),
        });
        let y: Vec<Spread> = y.collect();
        let sizes = scales::floored(y.iter().map(|y| scales::room(engine, y)).collect(), 1.0);
        largest = largest.max(scales::root_mean_square(&sizes));
        let z_sizes = scales::floored(z_sizes.clone(), largest / model.horizon.sqrt());
        let scale = |(centre, size): (f64, f64)| Scale { centre, size };
        let y: Vec<Scale> = y.iter().map(|y| y.mean).zip(sizes).map(scale).collect();
        segment.start.initialise(&start_inputs, &y, &mut rng);
        let z: Vec<Scale> = z_sizes.into_iter().map(|size| scale((0.0, size))).collect();
        for network in segment.z.iter_mut() {
            network.initialise(&z_inputs, &z, &mut rng);
        }
    }
    Ok((solution, largest))
}

/// How Y varies from start to start depends on how the pair terms do.
fn fit_roughly(
    queue: &mut Queue,
    engine: &Engine,
    census: &Census,
    solution: &mut Solution,
    rate: &dyn Fn(f64) -> f64,
) -> Result<()> {
    let resident = solution.upload(&engine.gpu)?;
    for (law, state) in solution.laws.iter_mut().enumerate() {
        if let Some(network) = state.network.as_mut().filter(|_| !engine.design.direct) {
            let updates = network.updates..network.updates + FIT_ITERATIONS;
            network.updates = updates.end;
            census.fit(
                queue,
                engine,
                &resident,
                law,
                0.0,
                &Descent { updates, rate },
            )?;
        }
    }
    solution.download(queue, &resident)
}

/// Brings the whole mean field nearer to that of the solution's own population, whose spreads it
/// returns. `rate` is the round's learning rate.
pub(super) fn improve(
    queue: &mut Queue,
    engine: &Engine,
    solution: &mut Solution,
    rate: f64,
) -> Result<Vec<Vec<Spread>>> {
    let census = census(engine, solution)?;
    let spreads = observe(queue, engine, &census, solution)?.0;
    fit_roughly(queue, engine, &census, solution, &|done| {
        rate * (1.0 - done)
    })?;
    Ok(spreads)
}

/// Simulates a small population, and gives the solution its moments and sample.
pub(super) fn refresh(queue: &mut Queue, engine: &Engine, solution: &mut Solution) -> Result<()> {
    observe(queue, engine, &census(engine, solution)?, solution).map(drop)
}

fn observe(
    queue: &mut Queue,
    engine: &Engine,
    census: &Census,
    solution: &mut Solution,
) -> Result<(Vec<Vec<Spread>>, [Summary; 2])> {
    let (model, resident) = (&engine.model, solution.upload(&engine.gpu)?);
    let noise = (engine.stream(Purpose::Pilot, 1), 1);
    census.take(queue, engine, &resident, noise, 0..solution.sample_size)?;
    census.adopt_moments(queue, engine, &resident, 0.0)?;
    let spreads = census.population.spreads(queue)?;
    health::check_paths(model, &spreads, 0)?;
    let summaries = [
        census.summary(queue, engine, RUNNING)?,
        census.summary(queue, engine, TERMINAL)?,
    ];
    health::check_laws(model, &summaries, 0)?;
    for misses in census.population.misses.iter() {
        let misses = misses.read(queue)?;
        health::check_misses(model, &misses[misses.len() - 1], 0)?;
    }
    solution.download(queue, &resident)?;
    Ok((spreads, summaries))
}

/// Newton's method on the constant start values, for no miss on average. Returns the errors that
/// are left, path by path, or zeros if paths blow up.
fn aim(queue: &mut Queue, engine: &Engine, solution: &mut Solution) -> Result<Misses> {
    let probe = Probe::new(engine, solution.steps / solution.segments.len(), 2)?;
    let stream = engine.stream(Purpose::Pilot, 2);
    let misses = |queue: &mut Queue, solution: &Solution| -> Result<(Misses, f64)> {
        let resident = solution.upload(&engine.gpu)?;
        let misses = probe.misses(queue, engine, &resident, (stream, 1), 0)?;
        let bias = |misses| extrapolate(engine, misses).column_mean().norm_squared();
        let total = misses.iter().map(bias).sum::<f64>().sqrt();
        Ok((misses, total))
    };
    let size = engine.model.y_size();
    let (mut present, mut bias) = misses(queue, solution)?;
    let mut errors = vec![DMatrix::zeros(size, present[0].ncols()); present.len()];
    for _ in (0..NEWTON_STEPS).take_while(move |_| bias.is_finite()) {
        let scatter = |i: usize| {
            let rows = present.iter().map(|misses| misses.row(i).abs().mean());
            let centre = solution.segments[0].start.output_scale(i).centre;
            rows.fold(centre.abs(), f64::max)
        };
        let nudges = scales::floored((0..size).map(scatter).collect(), 1.0);
        let nudges: Vec<f64> = nudges.iter().map(|size| 0.01 * size).collect();
        let sensitivity = probe.sensitivity(queue, engine, solution, stream, &nudges)?;
        errors = sensitivity.errors(present.clone());
        if bias <= scales::root_mean_square(&nudges) {
            break;
        }
        let mut improved = false;
        for share in [1.0, 0.5, 0.2, 0.05] {
            let mut trial = solution.clone();
            for (segment, errors) in trial.segments.iter_mut().zip(&errors) {
                let mean = extrapolate(engine, errors).column_mean();
                (0..size).for_each(|i| segment.start.shift_output(i, -share * mean[i]));
            }
            let (trial_misses, trial_bias) = misses(queue, &trial)?;
            if trial_bias < bias {
                (*solution, present, bias, improved) = (trial, trial_misses, trial_bias, true);
                break;
            }
        }
        if !improved {
            break;
        }
    }
    Ok(errors)
}

/// With no Z, what sets twin paths apart is the ∫ Z dW that is missing. That gives Z's size.
fn z_sizes(engine: &Engine, errors: &Misses) -> Vec<f64> {
    let model = &engine.model;
    let row = |i: usize| {
        let variance = |errors: &DMatrix<f64>| {
            let gap = |start: usize| errors[(i, 2 * start)] - errors[(i, 2 * start + 1)];
            let odd = (0..STARTS).map(|s| gap(s).powi(2)).sum::<f64>() / (4 * STARTS) as f64;
            // An even terminal condition moves twins alike, and from one start all spread is noise.
            let all = errors.row(i).columns(0, 2 * STARTS).variance();
            if model.has_random_start() {
                odd.max(0.01 * all)
            } else {
                all
            }
        };
        let largest = errors.iter().map(variance).fold(0.0, f64::max);
        vec![(largest / (model.horizon * model.noise as f64)).sqrt(); model.noise]
    };
    (0..model.y_size()).flat_map(row).collect()
}
