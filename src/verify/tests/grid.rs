use super::super::grid::{CONTROL, FBSDE, VOLATILITY, moments_error, sweep_errors};
use super::*;

#[test]
fn a_grids_sweeps_hold_the_mass_and_agree_with_their_twins_at_awkward_sizes() {
    let cases = [
        (&FBSDE, &[5, 7, 13][..], 2.0),
        (&CONTROL, &[7, 6], 0.5),
        // No move crosses a whole cell, since a best control on the kink at the last but one node is no fixed point.
        (&CONTROL, &[11, 23], 3.0),
        (&VOLATILITY, &[257], 6.0),
    ];
    let [cpu, gpu] = profiles();
    let few_groups = |mut gpu: Gpu| {
        (gpu.limits.groups, gpu.limits.flops) = (3, 2e4);
        gpu
    };
    for gpu in [few_groups(cpu), few_groups(gpu)] {
        for (case, counts, cells) in cases {
            let errors = sweep_errors(&mut queue_on(&gpu), case, counts, cells).unwrap();
            for (error, sweep) in errors.into_iter().zip(["backward", "forward"]) {
                assert_within(Ok(error), ROUNDING, (sweep, counts, gpu.tiles));
            }
        }
    }
}

#[test]
fn weighted_moments_agree_with_their_twin() {
    for mut queue in queues() {
        let error = moments_error(&mut queue, &[1, 31, 32, 33, 1031]);
        assert_within(error, ROUNDING, queue.gpu().tiles);
    }
}
