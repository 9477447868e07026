use std::ops::Range;

use super::*;
use crate::kernels::{Grid, Stream};
use crate::verify::random::{KNOWN_ANSWERS, STREAM, increments_error, strata_error, threefry};

const UNIT: Grid = Grid { dt: 1.0, grains: 1 };

/// Per substep, one quad for each of `pairs` pairs of paths.
fn draw(
    queue: &mut Queue,
    rig: &Rig,
    stream: Stream,
    pairs: usize,
    steps: Range<usize>,
    grid: Grid,
) -> Vec<Vec<f32>> {
    let random = &rig.simulator.random;
    let noise = random.noise(queue.gpu(), 2 * pairs, steps.len()).unwrap();
    random
        .draw_increments(queue, &noise, stream, steps, grid)
        .unwrap();
    let values = queue.read_all(&noise.increments).unwrap();
    assert!(values.iter().all(|value| value.is_finite()));
    values.chunks(4 * pairs).map(<[f32]>::to_vec).collect()
}

fn euler(queue: &mut Queue) -> Rig {
    rig(queue, &coupled(&[("solver.scheme", "euler")]), 1, 1)
}

#[test]
fn the_twin_gives_the_published_answers() {
    for [counter, key, answer] in KNOWN_ANSWERS {
        assert_eq!(threefry(counter, key), answer);
    }
}

#[test]
fn euler_increments_agree_with_the_twin() {
    for queue in &mut queues() {
        let rig = euler(queue);
        for paths in [1, 131] {
            assert_within(increments_error(queue, &rig.simulator, paths), 1e-5, paths);
            assert_within(strata_error(queue, &rig.simulator, 9 * paths), 1e-5, paths);
        }
    }
}

#[test]
fn increments_are_standard_normal_and_uncorrelated() {
    const PAIRS: usize = 50_000;
    let [queue, _] = &mut queues();
    let rig = euler(queue);
    let mut sample =
        |stream, step: usize| widen(&draw(queue, &rig, stream, PAIRS, step..step + 1, UNIT)[0]);
    let values = sample(STREAM, 0);
    let standard_error = 1.0 / (values.len() as f64).sqrt();
    for (power, wanted, variance) in [(1, 0.0, 1.0), (2, 1.0, 2.0), (3, 0.0, 15.0), (4, 3.0, 96.0)]
    {
        let moment = values.iter().map(|x| x.powi(power)).sum::<f64>() / values.len() as f64;
        let allowed = 4.0 * f64::sqrt(variance) * standard_error;
        assert_within(Ok((moment - wanted).abs()), allowed, power);
    }
    let with_seed = |seed| Stream { seed, ..STREAM };
    let others = [
        ("lane", values[1..].to_vec()),
        ("pair", values[4..].to_vec()),
        ("step", sample(STREAM, 1)),
        ("low seed", sample(with_seed(STREAM.seed + 1), 0)),
        ("high seed", sample(with_seed(STREAM.seed + (1 << 32)), 0)),
        ("stage", sample(Stream { stage: 4, ..STREAM }, 0)),
        (
            "purpose",
            sample(
                Stream {
                    purpose: 6,
                    ..STREAM
                },
                0,
            ),
        ),
    ];
    for (name, other) in others {
        let product: f64 = values.iter().zip(&other).map(|(a, b)| a * b).sum();
        assert_within(
            Ok(product.abs() / other.len() as f64),
            4.0 * standard_error,
            name,
        );
    }
}

#[test]
fn a_draw_does_not_depend_on_how_work_is_split() {
    for gpu in profiles() {
        let queue = &mut queue_on(&gpu);
        let rig = euler(queue);
        let whole = draw(queue, &rig, STREAM, 100, 0..4, UNIT);
        let queue = &mut queue_on(&cramped(&gpu));
        let rig = euler(queue);
        let part = draw(queue, &rig, STREAM.at(2 * 13), 87, 1..4, UNIT);
        for (part, whole) in part.iter().zip(&whole[1..]) {
            assert_eq!(part[..], whole[4 * 13..]);
        }
    }
}

#[test]
fn two_grains_follow_the_brownian_motion_of_the_doubled_grid() {
    for queue in &mut queues() {
        let rig = rig(queue, &coupled(&[]), 1, 1);
        let coarse = draw(queue, &rig, STREAM, 33, 0..2, Grid { dt: 0.2, grains: 2 });
        let fine = draw(queue, &rig, STREAM, 33, 0..4, Grid { dt: 0.1, grains: 1 });
        // Each half step of the one is a whole step, the middle substep of three, of the other.
        let mut comparison = Comparison::default();
        for (half, whole) in [(0, 1), (2, 4), (3, 7), (5, 10)] {
            comparison.add(&coarse[half], &widen(&fine[whole]));
        }
        assert_within(Ok(comparison.error()), 1e-6, "halves");
    }
}

#[test]
fn a_population_is_stratified_and_its_increments_are_still_independent_normals() {
    const PAIRS: usize = 4096;
    let [queue, _] = &mut queues();
    let (rig, gpu) = (euler(queue), queue.gpu().clone());
    let random = &rig.simulator.random;
    let noise = random.noise(&gpu, 2 * PAIRS, 1).unwrap();
    let modes = random.modes(&gpu, &noise, 3).unwrap();
    let columns = |values: Vec<f32>| {
        let width = values.len() / PAIRS;
        let column = move |i: usize| widen(&values[i..]).into_iter().step_by(width).collect();
        (0..4).map(column).collect::<Vec<Vec<f64>>>()
    };
    for stage in 0..8 {
        let stream = Stream { stage, ..STREAM };
        random.stratify(queue, &noise, &modes, stream).unwrap();
        let mut all = columns(queue.read_all(&noise.draws).unwrap());
        for column in &all {
            let mut sorted = column[..64].to_vec();
            sorted.sort_by(f64::total_cmp);
            for (stratum, z) in sorted.into_iter().enumerate() {
                let u = 0.5 * libm::erfc(-z / std::f64::consts::SQRT_2);
                assert_within(Ok((64.0 * u - stratum as f64 - 0.5).abs()), 0.501, stage);
            }
        }
        for step in 0..3 {
            random
                .draw_steps(queue, (&noise, &modes), stream, step..step + 1, UNIT)
                .unwrap();
            all.extend(columns(queue.read_all(&noise.increments).unwrap()));
        }
        for (i, a) in all.iter().enumerate() {
            for (j, b) in all[..=i].iter().enumerate() {
                let moment = |power: i32| {
                    let products = a.iter().zip(b).map(|(a, b)| (a * b).powi(power));
                    products.sum::<f64>() / PAIRS as f64
                };
                let same = f64::from(i == j);
                assert_within(Ok((moment(1) - same).abs()), 0.09, (stage, i, j));
                assert_within(
                    Ok((moment(2) / (1.0 + 2.0 * same) - 1.0).abs()),
                    0.25,
                    (stage, i, j),
                );
            }
        }
    }
}

#[test]
fn a_population_averages_a_product_of_its_draws_far_better_than_independent_ones() {
    const PAIRS: usize = 4096;
    let [queue, _] = &mut queues();
    let problem = Problem::example("flocking").unwrap();
    let random = rig(queue, &problem, 1, 1).simulator.random;
    let noise = random.noise(queue.gpu(), 2 * PAIRS, 1).unwrap();
    let mut squares = 0.0;
    for stage in 0..8 {
        let stream = Stream { stage, ..STREAM };
        random
            .strata
            .draw_starts(queue, stream, PAIRS, &noise.draws)
            .unwrap();
        let draws = widen(&queue.read_all(&noise.draws).unwrap());
        // A Latin hypercube gains nothing on a product.
        let products = draws.chunks(8).map(|row| row[0] * row[4] + row[2] * row[5]);
        squares += (products.sum::<f64>() / PAIRS as f64).powi(2) / 8.0;
    }
    let independent = (2.0 / PAIRS as f64).sqrt();
    assert_within(Ok(squares.sqrt()), independent / 5.0, "the error");
}
