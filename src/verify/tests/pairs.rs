use serde_json::json;

use super::*;
use crate::expr::Input;
use crate::kernels::observe_cloud;
use crate::kernels::{Rows, Totals};
use crate::problem::Cloud;
use crate::solver::Distance;

const GAUSSIAN: &str = "E(exp(-norm2(x - x') / d))";
/// A sum within a sum, and a moment of a sum.
const NESTED: &str = "E(exp(-abs(x[0] - x'[0])) * E(exp(-norm2(x - x')))) \
                      + E(y * E(sqrt(1 + norm2(x - x'))))";

/// A problem in `d` dimensions with one pair term, which it also observes.
fn problem(d: usize, term: &str) -> Problem {
    let document = json!({
        "params": { "d": d },
        "horizon": 1,
        "mean_field": { "term": term },
        "forward": { "x": { "initial": "zeros(d)" } },
        "backward": { "y": { "terminal": 0, "driver": "term" } },
        "observe": { "seen": "term" },
    });
    Problem::from_json(&document.to_string()).unwrap()
}

fn measured(
    queue: &mut Queue,
    problem: &Problem,
    particles: &Particles,
    (levels, labelled): (usize, usize),
    storage: Storage,
) -> Crowd {
    let particles = particles.clone();
    let mut crowd = Crowd::new(queue.gpu(), problem.model(), particles, levels, storage).unwrap();
    crowd.labelled = labelled;
    crowd.measure(queue).unwrap();
    crowd
}

#[test]
fn sums_agree_at_awkward_sizes() {
    let problem = problem(2, GAUSSIAN);
    for (count, labelled) in [(1, 1), (63, 63), (65, 65), (1031, 1031), (70_001, 3)] {
        let particles = Particles::normal(problem.model(), count, 1);
        for queue in &mut queues() {
            let crowd = measured(queue, &problem, &particles, (1, labelled), Storage::F32);
            assert_within(crowd.error(queue, labelled.min(65)), 1e-5, count);
        }
    }
}

#[test]
fn ranks_by_sorting_agree_at_awkward_sizes_and_over_several_blocks() {
    for gpu in profiles().into_iter().flat_map(|gpu| [cramped(&gpu), gpu]) {
        for count in [1, 2, 63, 64, 65, 1031] {
            let error = crowd::ranks_error(&mut queue_on(&gpu), count);
            assert_within(error, 1e-5, (count, gpu.tiles, gpu.limits));
        }
    }
}

#[test]
fn mutual_sums_agree_for_odd_and_even_groups_and_over_several_blocks() {
    let [mut gpu, _] = profiles();
    // Tiles of 16 rows, and about four groups.
    (gpu.tiles.pair_rows, gpu.tiles.threads) = (1, 16);
    let mut cut = gpu.clone();
    cut.limits = Limits {
        loops: 100,
        ..cramped(&gpu).limits
    };
    for count in [47, 48, 64, 81, 131, 208, 431] {
        for gpu in [&gpu, &cut] {
            assert_within(crowd::mutual_error(gpu, count), 1e-5, (count, gpu.limits));
        }
    }
}

#[test]
fn mutual_sums_save_arithmetic_where_there_are_subgroups() {
    let [mut gpu, _] = profiles();
    gpu.tiles.pair_rows = 1;
    let [mutual, plain] = [gpu.tiles.share, false].map(|share| {
        let mut gpu = gpu.metered();
        gpu.tiles.share = share;
        assert_within(crowd::mutual_error(&gpu, 431), 1e-5, share);
        gpu.queued_flops()
    });
    assert_eq!(mutual < 0.85 * plain, gpu.tiles.share, "{mutual} {plain}");
}

#[test]
fn pairs_with_many_sums_and_little_to_share_are_taken_twice() {
    let [mut gpu, _] = profiles();
    (gpu.tiles.pair_rows, gpu.tiles.mutual_flops) = (1, 0);
    let points = Numbers::new(9).normals(8 * 104);
    let is_shared = |term: &str| {
        let problem = problem(8, term);
        let [mutual, plain] = [gpu.tiles.share, false].map(|share| {
            let mut gpu = gpu.metered();
            gpu.tiles.share = share;
            observe_cloud(&gpu, problem.model(), Default::default(), &points, &points).unwrap();
            gpu.queued_flops()
        });
        mutual < 0.85 * plain
    };
    assert_eq!(is_shared(GAUSSIAN), gpu.tiles.share);
    assert!(!is_shared("sum(E(exp(-(x[0] - x'[0])^2) * (x' - x)))"));
}

#[test]
fn a_cloud_over_itself_gets_the_sums_that_it_gets_as_a_part_of_the_targets() {
    let [mut gpu, _] = profiles();
    (gpu.tiles.pair_rows, gpu.tiles.mutual_flops) = (1, 0);
    let points = Numbers::new(9).normals(2 * 104);
    let lopsided = "E(exp(-norm2(x - 2 * x')))";
    let nested = "E(exp(-abs(x[0] - x'[0])) * E(exp(-norm2(x - x') / E(norm2(x)))))";
    for term in [GAUSSIAN, lopsided, nested] {
        let (problem, sources) = (problem(2, term), &points[..2 * 103]);
        let [found, wanted] = [sources, &points].map(|targets| {
            observe_cloud(&gpu, problem.model(), Default::default(), targets, sources).unwrap()
        });
        let mut comparison = Comparison::default();
        comparison.add(&found, &widen(&wanted[..103]));
        assert_within(Ok(comparison.error()), 1e-5, term);
    }
}

#[test]
fn a_million_sources_stay_within_1e_5() {
    let problem = problem(1, GAUSSIAN);
    let particles = Particles::normal(problem.model(), 1_000_000, 2);
    for queue in &mut queues() {
        let crowd = measured(queue, &problem, &particles, (1, 1), Storage::F32);
        assert_within(crowd.error(queue, 1), 1e-5, queue.gpu().tiles);
    }
}

#[test]
fn more_targets_than_workgroups_each_get_their_sum() {
    let problem = problem(1, GAUSSIAN);
    let (targets, sources) = (Numbers::new(3).normals(70_001), [0.3, -1.0, 2.0]);
    let wanted = |x: f64| {
        widen(&sources)
            .iter()
            .map(|s| (-(x - s).powi(2)).exp() / 3.0)
            .sum()
    };
    let wanted: Vec<f64> = widen(&targets).into_iter().map(wanted).collect();
    for gpu in profiles() {
        let found = observe_cloud(
            &gpu,
            problem.model(),
            Default::default(),
            &targets,
            &sources,
        )
        .unwrap();
        let mut comparison = Comparison::default();
        comparison.add(&found, &wanted);
        assert_within(Ok(comparison.error()), 1e-5, gpu.tiles);
    }
}

#[test]
fn nested_sums_of_signed_levels_match_the_reference_under_any_tiles_and_limits() {
    const COUNT: usize = 131;
    let problem = problem(2, NESTED);
    let model = problem.model();
    let particles = Particles::normal(model, 2 * COUNT, 4);
    let rows = |inputs: &[Input]| -> Vec<Vec<f64>> {
        let row = |row| {
            inputs
                .iter()
                .map(|&input| particles.get(row, input))
                .collect()
        };
        (0..2 * COUNT).map(row).collect()
    };
    let cloud = Cloud {
        x: rows(&[Input::X(0), Input::X(1)]),
        y: rows(&[Input::Y(0)]),
        weights: [[2.0; COUNT], [-1.0; COUNT]].concat(),
        ..Cloud::default()
    };
    let wanted = model.law.evaluate(&model.graph, &cloud).fields;
    assert!(model.law.sums.iter().any(|sum| sum.pass > 0));
    for gpu in profiles().into_iter().flat_map(|gpu| [cramped(&gpu), gpu]) {
        let queue = &mut queue_on(&gpu);
        let crowd = measured(queue, &problem, &particles, (2, COUNT), Storage::F32);
        let (found, mut comparison) = (crowd.fields(queue).unwrap(), Comparison::default());
        assert_eq!(found.len(), COUNT);
        for (found, wanted) in found.iter().zip(&wanted) {
            comparison.add(found, wanted);
        }
        assert_within(Ok(comparison.error()), 1e-5, (gpu.tiles, gpu.limits));
        assert_within(crowd.error(queue, 5), 1e-5, (gpu.tiles, gpu.limits));
    }
}

#[test]
fn each_limit_alone_forces_a_split_that_keeps_the_sums() {
    let problem = problem(2, GAUSSIAN);
    let particles = Particles::normal(problem.model(), 2 * 301, 5);
    for mut gpu in profiles() {
        let (wide, tight) = (gpu.limits, cramped(&gpu).limits);
        for limits in [
            Limits {
                array_quads: tight.array_quads,
                ..wide
            },
            Limits {
                groups: tight.groups,
                ..wide
            },
            Limits {
                loops: tight.loops,
                ..wide
            },
            Limits {
                flops: 10.0 * tight.flops,
                ..wide
            },
        ] {
            gpu.limits = limits;
            let queue = &mut queue_on(&gpu);
            let crowd = measured(queue, &problem, &particles, (2, 301), Storage::F32);
            assert_within(crowd.error(queue, 30), 1e-5, (gpu.tiles, limits));
        }
    }
}

#[test]
fn a_far_cloud_with_outliers_stays_accurate() {
    let problem = problem(2, GAUSSIAN);
    let mut particles = Particles::normal(problem.model(), 200, 6);
    particles.column(Input::X(0)).for_each(|x| *x += 1e4);
    let mut strewn = particles.clone();
    strewn
        .column(Input::X(1))
        .step_by(50)
        .for_each(|x| *x *= 1e6);
    for queue in &mut queues() {
        for particles in [&particles, &strewn] {
            let crowd = measured(queue, &problem, particles, (1, 200), Storage::F32);
            assert_within(crowd.error(queue, 200), 1e-5, "f32");
        }
        let crowd = measured(queue, &problem, &particles, (1, 200), Storage::F16);
        let error = crowd.error(queue, 200).unwrap();
        assert_within(Ok(error), ALLOWED_IN_F16, "f16");
        assert!(error > 1e-5, "f16 storage was not used");
    }
}

#[test]
fn the_gaussian_average_converges_as_one_over_root_n() {
    const REPEATS: usize = 40;
    let [gpu, _] = profiles();
    for d in [2, 50] {
        let (problem, numbers) = (problem(d, GAUSSIAN), &mut Numbers::new(7));
        let size = d as f64;
        let exact = (size / (size + 2.0)).powf(size / 2.0) * (-0.25 * size / (size + 2.0)).exp();
        let mut error = |count: usize| {
            let square = |_| {
                let sources = numbers.normals(count * d);
                let found = observe_cloud(
                    &gpu,
                    problem.model(),
                    Default::default(),
                    &vec![0.5; d],
                    &sources,
                );
                (f64::from(found.unwrap()[0]) - exact).powi(2)
            };
            ((0..REPEATS).map(square).sum::<f64>() / REPEATS as f64).sqrt()
        };
        let derivative = (error(1024) / error(4)).ln() / 256.0_f64.ln();
        assert_within(Ok((derivative + 0.5).abs()), 0.09, (d, derivative));
    }
}

#[test]
fn the_mmd_of_two_gaussians_matches_its_closed_form() {
    const COUNT: usize = 2000;
    let (shift, spreads) = (0.5, [0.4, 0.7]);
    // E exp(-|A - B|²) in two dimensions, where each component of A - B is N(mean, variance).
    let overlap = |mean: f64, variance: f64| {
        (-2.0 * mean * mean / (1.0 + 2.0 * variance)).exp() / (1.0 + 2.0 * variance)
    };
    let [a, b] = spreads.map(|spread: f64| spread * spread);
    let wanted =
        (overlap(0.0, 2.0 * a) + overlap(0.0, 2.0 * b) - 2.0 * overlap(shift, a + b)).sqrt();
    let mut numbers = Numbers::new(8);
    let [a, b] = [(0.0, spreads[0]), (shift, spreads[1])].map(|(mean, spread)| -> Vec<f32> {
        let draw = |_| mean as f32 + spread as f32 * numbers.normal();
        (0..2 * COUNT).map(draw).collect()
    });
    for queue in &mut queues() {
        let distance = Distance::new(queue.gpu(), &[0, 1]).unwrap();
        let halves = [&a[..], &b, &a, &a].concat();
        let points: Vec<[f32; 4]> = halves
            .chunks(2)
            .map(|it| [it[0] / 2.0, it[1], 9.0, 9.0])
            .collect();
        let points = Array::with(queue.gpu(), "points", &points).unwrap();
        let extent = crate::gpu::Extent {
            rows: 2 * COUNT,
            slices: 2,
        };
        let distances = distance.between(
            queue,
            points.rows(1).in_slices(extent.rows),
            extent,
            &[2.0, 1.0],
        );
        let [found, none] = distances.unwrap().wait(queue).unwrap()[..] else {
            panic!("there are two slices")
        };
        assert_within(Ok((found - wanted).abs()), 0.03, (found, wanted));
        assert_within(Ok(none), 1e-3, "one cloud");
    }
}

#[test]
fn a_moment_that_is_linear_in_y_leaves_out_the_martingale() {
    let problem = Problem::load_with("sine", [("forward.x.drift", "E(y)")]).unwrap();
    let model = problem.model();
    for queue in &mut queues() {
        let mut particles = Particles::normal(model, 5, 1);
        particles.column(Input::Y(0)).for_each(|y| *y = 2.0);
        particles
            .column(Input::Y(Rows::SPARE))
            .for_each(|martingale| *martingale = 0.5);
        let [averages, _] = LawKernels::new(queue.gpu(), model, Storage::F32)
            .unwrap()
            .averages;
        let cloud = particles
            .upload(queue.gpu(), &averages, 1, Storage::F32)
            .unwrap();
        let totals = Totals::new(queue.gpu(), 1, averages.moments.quads).unwrap();
        averages
            .measure(queue, &cloud, None, 0, &totals, 0)
            .unwrap();
        assert_eq!(totals.read(queue).unwrap()[0][0].mean, 1.5);
    }
}
