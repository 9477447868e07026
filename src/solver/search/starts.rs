//! Far starts for the search: constant costates, which push the population where it has not been.

use std::ops::Range;

use nalgebra::DVector;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::contest::{Contest, Play};
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Course;
use crate::problem::Formulation;
use crate::solver::approx::network::{Network, Scale};
use crate::solver::approx::solution::{Segment, Solution};
use crate::solver::pilot;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::search::*;

/// A value for each output that steers.
pub(super) type Push = DVector<f64>;

/// The outputs that the control follows: Y, or all that makes up a value's Z.
fn steering(simulator: &Simulator) -> Range<usize> {
    match (simulator.model.formulation(), &simulator.design.ansatz) {
        (Some(Formulation::Value), Some(ansatz)) => 1..ansatz.outputs() - ansatz.gamma.len(),
        (Some(Formulation::Value), None) => 0..simulator.model.noise,
        _ => 0..simulator.model.y_size(),
    }
}

fn steering_network<'a>(simulator: &Simulator, segment: &'a mut Segment) -> &'a mut Network {
    let is_z = simulator.design.ansatz.is_some()
        || simulator.model.formulation() == Some(Formulation::Value);
    segment
        .z
        .as_mut()
        .filter(|_| is_z)
        .unwrap_or(&mut segment.start)
}

/// `own` with networks that give nothing but the push.
pub(super) fn open_loop(simulator: &Simulator, own: &Solution, push: &Push) -> Solution {
    let mut pushed = own.clone();
    pushed.course = Course::PLAIN;
    for segment in &mut pushed.segments {
        for network in [&mut segment.start].into_iter().chain(&mut segment.z) {
            *network = Network::zero(&network.shape);
        }
        let network = steering_network(simulator, segment);
        steering(simulator)
            .zip(push)
            .for_each(|(output, &by)| network.shift_output(output, by));
    }
    pushed
}

/// The same policy in networks that can learn: drawn anew, and scaled to the pushed paths.
pub(super) fn trainable(
    queue: &mut Queue,
    simulator: &Simulator,
    own: &Solution,
    push: &Push,
    seed: u64,
) -> Result<Solution> {
    let (mut pushed, mut rng) = (
        open_loop(simulator, own, push),
        ChaCha8Rng::seed_from_u64(seed),
    );
    let ansatz = simulator.design.ansatz.as_ref();
    let features = ansatz
        .map(|ansatz| pilot::features(queue, simulator, ansatz, &pushed))
        .transpose()?;
    for (segment, old) in pushed.segments.iter_mut().zip(&own.segments) {
        let pairs = [(&mut segment.start, &old.start)]
            .into_iter()
            .chain(segment.z.iter_mut().zip(&old.z));
        for (network, old) in pairs.skip(usize::from(own.is_markovian)) {
            let inputs: Vec<Scale> = (0..old.shape.sizes[0])
                .map(|i| old.input_scale(i))
                .collect();
            let output = |i: usize| {
                let (centre, before) = (network.output_scale(i).centre, old.output_scale(i));
                match centre {
                    0.0 => Scale {
                        centre: if steering(simulator).contains(&i) {
                            0.0
                        } else {
                            before.centre
                        },
                        ..before
                    },
                    _ => Scale {
                        centre,
                        size: centre.abs(),
                    },
                }
            };
            let outputs: Vec<Scale> = (0..old.shape.size).map(output).collect();
            network.initialise(features.as_ref().unwrap_or(&inputs), &outputs, &mut rng);
        }
    }
    Ok(pushed)
}

/// Pushes along some lines, and returns those where the cost dips, the cheapest first. Too few dips
/// are made up for with pushes that merely go far. Also returns the cheapest push of all, if it beats `own` as it stands.
pub(super) fn find(
    queue: &mut Queue,
    simulator: &Simulator,
    scouts: &Contest,
    own: &Solution,
    seed: u64,
) -> Result<(Vec<Push>, Option<Push>)> {
    let (gpu, outputs) = (&simulator.gpu, steering(simulator));
    let on_device = own.upload(gpu)?;
    scouts.gather(queue, &on_device, 0)?;
    let home = scouts.play(queue, &on_device, 0)?;
    let play = |queue: &mut Queue, pushes: &[Push]| -> Result<Vec<Play>> {
        let each = pushes
            .iter()
            .map(|push| scouts.play(queue, &open_loop(simulator, own, push).upload(gpu)?, 0));
        Pending::all(each.collect::<Result<Vec<_>>>()?).wait(queue)
    };
    let rest = scouts.play(
        queue,
        &open_loop(simulator, own, &Push::zeros(outputs.len())).upload(gpu)?,
        0,
    )?;

    let mut first = own.segments[0].clone();
    let network = steering_network(simulator, &mut first);
    let sizes = Push::from_iterator(
        outputs.len(),
        outputs.clone().map(|i| network.output_scale(i).size),
    );
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut pushes = Vec::new();
    for line in 0..outputs.len().min(LINES) {
        let direction = Push::from_fn(outputs.len(), |i, _| match outputs.len() <= LINES {
            true => f64::from(i == line),
            false => rng.random_range(-1.0..1.0),
        });
        pushes.extend([1.0, -1.0].map(|sign| sign * direction.component_mul(&sizes)));
    }
    let mut first_plays = Some(play(queue, &pushes)?);
    let (home, rest) = (home.wait(queue)?, rest.wait(queue)?);
    let spread = [rest.spread(), home.spread(), home.distance(&rest)]
        .into_iter()
        .find(|it| it.is_normal())
        .unwrap_or(1.0);
    for _ in 0..CALIBRATIONS {
        let plays = first_plays
            .take()
            .map_or_else(|| play(queue, &pushes), Ok)?;
        for (push, played) in pushes.iter_mut().zip(plays) {
            let moved = played.distance(&rest);
            let factor = if moved.is_finite() {
                FIRST_RUNG * spread / moved
            } else {
                0.0
            };
            // A bound on the control may stop it short, and then more is of no use.
            *push *= factor.clamp(1.0 / MOST_CALIBRATION, MOST_CALIBRATION);
        }
    }

    let rungs = pushes
        .iter()
        .flat_map(|push| (0..RUNGS).map(move |rung| push * RUNG.powi(rung as i32)));
    let rungs: Vec<Push> = rungs.collect();
    let plays = play(queue, &rungs)?;
    let (mut dips, mut blind) = (Vec::new(), Vec::new());
    for (pushes, plays) in rungs.chunks(RUNGS).zip(plays.chunks(RUNGS)) {
        let mut ladder: Vec<(&Push, &Play)> = vec![(&pushes[0], &rest)];
        for (push, played) in pushes.iter().zip(plays) {
            if !played.cost.is_finite() || played.distance(ladder[ladder.len() - 1].1) == 0.0 {
                break;
            }
            ladder.push((push, played));
        }
        for (rung, &(push, played)) in ladder.iter().enumerate().skip(1) {
            let is_dip = ladder[rung - 1..]
                .iter()
                .take(3)
                .all(|(_, other)| other.cost >= played.cost);
            if is_dip && played.distance(&home) > APART * home.spread() {
                dips.push((played.cost, push.clone()));
            }
        }
        let far = ladder.get(BLIND_RUNG).or(ladder[1..].last());
        blind.extend(far.map(|&(push, played)| (-played.distance(&home), push.clone())));
    }
    for list in [&mut dips, &mut blind] {
        list.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    let cheapest = rungs
        .iter()
        .zip(&plays)
        .min_by(|a, b| a.1.cost.total_cmp(&b.1.cost));
    let cheapest = cheapest
        .filter(|it| it.1.cost < home.cost)
        .map(|it| it.0.clone());
    let starts = dips.into_iter().chain(blind).map(|(_, push)| push);
    Ok((starts.take(FAR_STARTS).collect(), cheapest))
}
