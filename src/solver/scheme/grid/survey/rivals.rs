//! Other solutions, sought from crowds that are pushed far to each side.

use super::super::failure::{Attempt, Failure};
use super::super::numbers::{Numbers, Reporter};
use super::super::play::flow::Flow;
use super::super::play::{Aim, Player};
use super::spans::Spread;
use crate::kernels::grid::End;

/// The pushed crowd ends this share of the way from its median to the end of the span.
const PUSH: f64 = 0.6;
/// Two solutions are one if neither the cost nor any state's mean or spread differs by this share of its size.
const SAME: f64 = 0.05;
const AIM: Aim = Aim {
    precision: 0.01,
    most_sweeps: 30,
    plain_sweeps: 4,
};

/// The solutions that differ from `own`, with their numbers.
pub(super) fn rivals(
    player: &mut Player,
    reporter: &Reporter,
    own: &Flow,
    numbers: &Numbers,
) -> Attempt<Vec<(Flow, Numbers)>> {
    let (mut found, habits) = (Vec::new(), player.habits);
    for (state, side) in (0..own.level.mesh.axes.len()).flat_map(|state| [(state, 0), (state, 1)]) {
        let Some(pushed) = pushed(own, state, side) else {
            continue;
        };
        let guess = player.measure(&pushed)?.0;
        let rival = match player.settle(own.level.clone(), Some(guess), AIM) {
            Err(Failure::Unsuited(_)) => None,
            rival => Some(rival?).filter(|it| it.unsettled <= AIM.precision),
        };
        player.habits = habits;
        let rival = rival.map(|flow| (reporter.numbers(&player.equations, &flow), flow));
        found.extend(
            rival
                .filter(|it| reporter.distance(numbers, &it.0) > SAME)
                .map(|(numbers, flow)| (flow, numbers)),
        );
    }
    Ok(found)
}

/// `flow` with its masses moved along one state, further as time goes on.
fn pushed(flow: &Flow, state: usize, side: usize) -> Option<Flow> {
    let (mesh, times, mut pushed) = (&flow.level.mesh, &flow.level.times, flow.clone());
    let span = mesh.axes[state].span;
    let distance = PUSH * (span.limits[side] - Spread::of(flow, state, &[])?.median);
    for (masses, time) in pushed.masses.iter_mut().zip(times) {
        let mut moved = vec![0.0; mesh.count()];
        for (node, &mass) in masses.iter().enumerate().filter(|it| it.1.abs() > 1e-9) {
            let mut point = mesh.cell(node)[0];
            point[state] += distance * (time / times[times.len() - 1]).sqrt();
            if span.ends[0] != End::Circle {
                point[state] = point[state].clamp(span.limits[0], span.limits[1]);
            }
            mesh.deposit(&point, mass.into(), &mut moved);
        }
        *masses = moved.into_iter().map(|mass| mass as f32).collect();
    }
    Some(pushed)
}
