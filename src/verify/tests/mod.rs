//! The checks at awkward sizes, under both tile profiles.

mod expressions;
mod grid;
mod learning;
mod markovian;
mod pairs;
mod paths;
mod random;

use super::*;
use crate::gpu::tests::{profiles, queue_on};
use crate::gpu::{Array, Limits};
use crate::kernels::Extrapolate;
use crate::solver::LawKernels;

/// What f32 arithmetic with accurate built-in functions keeps to.
const ROUNDING: f64 = 3e-5;

#[track_caller]
fn assert_within(error: Result<f64>, allowed: f64, case: impl std::fmt::Debug) {
    // WGSL promises less of a built-in function than lavapipe gives.
    let is_exact = profiles()[0].name().contains("llvmpipe");
    let (error, allowed) = (
        error.unwrap(),
        if is_exact {
            allowed
        } else {
            allowed.max(ALLOWED)
        },
    );
    assert!(error.is_finite(), "{case:?}: a value is not finite");
    assert!(error <= allowed, "{case:?}: the error is {error:e}");
}

/// A queue under each tile profile.
fn queues() -> [Queue; 2] {
    profiles().each_ref().map(queue_on)
}

/// The same, and one for the CPU's kernels for networks too large for a subgroup.
fn network_queues() -> [Queue; 3] {
    let [cpu, gpu] = profiles();
    let mut row_by_row = cpu.clone();
    row_by_row.tiles.subgroup_quads = 0;
    [cpu, row_by_row, gpu].each_ref().map(queue_on)
}

/// Limits that cut even a small job in every way.
fn cramped(gpu: &Gpu) -> Gpu {
    let mut gpu = gpu.clone();
    gpu.limits = Limits {
        array_quads: 600,
        groups: 3,
        loops: 24,
        flops: 2e4,
        ..Limits::default()
    };
    gpu
}

fn coupled(changes: &[(&str, &str)]) -> Problem {
    let problem = Problem::from_json(COUPLED).unwrap();
    problem.set_all(changes.iter().copied()).unwrap()
}

fn rig(queue: &mut Queue, problem: &Problem, steps: usize, segments: usize) -> Rig {
    Rig::new(queue, problem.model(), problem.settings(), steps, segments).unwrap()
}

#[test]
fn every_kernel_agrees_with_its_twin_with_checks_on_and_off() {
    let [cpu, gpu] = profiles();
    // Only an adapter that runs unchecked by itself may be made to.
    for checked in [true, cpu.tiles.checked] {
        for mut gpu in [cpu.clone(), gpu.clone()] {
            (gpu.tiles.checked, gpu.tiles.counts_loops) = (checked, checked);
            for check in every_kernel(&gpu).unwrap() {
                let is_f32 = check.allowed == ALLOWED;
                let allowed = if is_f32 { ROUNDING } else { check.allowed };
                assert_within(Ok(check.error), allowed, (check.kernel, gpu.tiles));
            }
        }
    }
}

#[test]
fn a_comparison_lets_no_nan_or_wrong_value_pass() {
    let error = |found: f32, wanted: f64| {
        let mut comparison = Comparison::default();
        comparison.add(&[2.0, found, 1.0], &[2.0, wanted, 1.0]);
        comparison.error()
    };
    assert_eq!(error(1.0, 1.0), 0.0);
    assert_eq!(error(1.5, 1.0), 0.25);
    assert_eq!(error(f32::NAN, 1.0), f64::INFINITY);
    assert_eq!(error(1.0, f64::NAN), f64::INFINITY);
    assert_eq!(error(f32::INFINITY, f64::INFINITY), f64::INFINITY);
}

#[test]
fn moments_keep_their_variance_far_from_the_origin_and_over_blocks() {
    for queue in &mut queues() {
        for blocks in [&[1][..], &[63], &[65, 1, 1000], &[9001], &[257, 65_537]] {
            for centre in [0.0, 1e4] {
                let error = reductions::moments_error(queue, blocks, centre);
                assert_within(error, ROUNDING, (blocks, centre));
            }
        }
    }
}

#[test]
fn blend_damps_and_interpolates_on_the_shortest_grids_too() {
    for queue in &mut queues() {
        for steps in [0, 1, 2, 3, 40] {
            assert_within(reductions::blend_error(queue, steps), 1e-6, steps);
        }
    }
}

#[test]
fn a_bridge_ends_on_the_terminal_condition() {
    let rows = crate::kernels::Rows::of(coupled(&[]).model());
    for queue in &mut queues() {
        for (paths, slices) in [(1, 1), (65, 8), (1031, 2)] {
            assert_within(
                reductions::bridge_error(queue, rows, paths, slices),
                1e-6,
                (paths, slices),
            );
        }
    }
}

#[test]
fn extrapolation_takes_twice_the_fine_copy_less_the_coarse_one() {
    const COUNT: usize = 65;
    let problem = coupled(&[]);
    for queue in &mut queues() {
        let (gpu, rig) = (queue.gpu().clone(), rig(queue, &problem, 1, 1));
        let laws = LawKernels::new(&gpu, problem.model(), Storage::F32).unwrap();
        let width = rig.simulator.design.rows.record;
        // Whole rows and parts of rows take different paths.
        for (levels, quads) in [(2, width), (2, 2), (1, width)] {
            let particles = Particles::normal(problem.model(), levels * COUNT, 1);
            let cloud = particles.upload(&gpu, &laws.averages[0], levels, Storage::F32);
            let cloud = cloud.unwrap();
            let (block, results) = (
                &cloud.blocks[0],
                Array::new(&gpu, "results", COUNT * quads).unwrap(),
            );
            let kernel = Extrapolate::new(&gpu, quads).unwrap();
            kernel
                .run(queue, &cloud, block, block.records(), results.rows(quads))
                .unwrap();

            let records = widen(&queue.read_all(&block.records).unwrap());
            let mut comparison = Comparison::default();
            for (row, found) in queue
                .read_all(&results)
                .unwrap()
                .chunks(4 * quads)
                .enumerate()
            {
                let [fine, coarse] =
                    [row, row + (levels - 1) * COUNT].map(|row| &records[4 * width * row..]);
                let wanted: Vec<f64> = (0..4 * quads).map(|i| 2.0 * fine[i] - coarse[i]).collect();
                comparison.add(found, &wanted);
            }
            assert_within(Ok(comparison.error()), 1e-6, (levels, quads));
        }
    }
}

#[test]
fn scenarios_shocks_and_steps_at_a_boundary() {
    for mut queue in queues() {
        for (count, members) in [(1, 1), (3, 5), (9, 8), (2, 13)] {
            assert_within(
                scenarios::scenarios_error(&mut queue, count, members),
                ROUNDING,
                (count, members),
            );
        }
        for (particles, is_paired) in [(1, true), (131, true), (131, false)] {
            assert_within(
                scenarios::shocks_error(&mut queue, particles, is_paired),
                ROUNDING,
                particles,
            );
        }
        assert_within(edges::step_error(&mut queue, 301), ROUNDING, "edges");
        assert_within(
            scenarios::scenarios_error(&mut queue_on(&cramped(queue.gpu())), 7, 9),
            ROUNDING,
            "cramped",
        );
    }
}
