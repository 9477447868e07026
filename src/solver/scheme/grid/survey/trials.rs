//! What a survey tries beside its own solution: a finer lattice for the pair sums, and a wider box.

use super::super::failure::{Attempt, Failure};
use super::super::frame::{Frame, Level};
use super::super::numbers::Reporter;
use super::super::play::Player;
use super::super::play::flow::{Flow, resampled};
use super::spans::Room;
use crate::kernels::grid::{Mesh, Span};

/// By the number of states, how many times wider a box is tried for what lies beyond.
const WIDER: [f64; 3] = [30.0, 6.0, 2.5];
/// The lattice's first count, its growth, and the relative change of the pair terms at which it stops.
pub(super) const FIRST_LATTICE: f64 = 7.0;
const LATTICE_GROWTH: f64 = 1.25;
const LATTICE_CHANGE: f64 = 0.015;
/// By the number of states, the most nodes that it may have along one.
const MOST_LATTICE: [f64; 3] = [f64::INFINITY, f64::INFINITY, 11.0];

/// Grows the lattice until its pair terms no longer change, and tells whether it was fine enough.
pub(super) fn fit_lattice(player: &mut Player, frame: &mut Frame, flow: &Flow) -> Attempt<bool> {
    if frame.lattice.is_none() {
        return Ok(true);
    }
    let (mut trial, mut before, mut growths) = (flow.clone(), flow.law.concat(), 0);
    while let Some(lattice) = &frame.lattice {
        let finer: Vec<f64> = lattice
            .iter()
            .map(|count| (LATTICE_GROWTH * count).round())
            .collect();
        let is_whole = finer.iter().zip(&frame.counts).all(|(own, all)| own > all);
        trial.level.lattice = finer
            .iter()
            .zip(&frame.counts)
            .map(|(own, &all)| own.min(all) as usize)
            .collect();
        let (law, weights) = player.measure_all(&trial)?;
        let law = law.concat();
        let squares = law
            .iter()
            .zip(&before)
            .zip(weights)
            .filter(|it| it.1 > 0.0)
            .map(|((a, b), weight)| f64::from((a - b) * weight).powi(2));
        if finer[0] > MOST_LATTICE[frame.spans.len() - 1]
            || !is_whole && squares.sum::<f64>().sqrt() <= LATTICE_CHANGE
        {
            break;
        }
        (frame.lattice, before, growths) = ((!is_whole).then_some(finer), law, growths + 1);
    }
    Ok(growths <= 1)
}

/// What each headline gains if agents may go much further, under the same mean field. Also gives that solution.
pub(super) fn try_wider_box(
    player: &mut Player,
    (frame, rooms): (&Frame, &[Room]),
    reporter: &Reporter,
    flow: &Flow,
) -> Attempt<(Vec<f64>, Option<Flow>)> {
    let own = player.answer(flow.level.clone(), flow.law.clone())?;
    let own = reporter.numbers(&player.equations, &own);
    // Far out the equations may overflow, and then a less wide box must do.
    for share in [1.0, 0.4, 0.15] {
        let levels = share * WIDER[frame.spans.len() - 1].ln();
        let (spans, counts): (Vec<Span>, Vec<usize>) = rooms
            .iter()
            .zip(&flow.level.mesh.axes)
            .map(|(room, axis)| room.extended(axis, levels))
            .unzip();
        if counts == flow.level.mesh.counts() {
            break;
        }
        let mut level = Level {
            mesh: Mesh::new(&spans, &counts),
            ..flow.level.clone()
        };
        level
            .mesh
            .axes
            .iter_mut()
            .zip(&frame.spans)
            .for_each(|(axis, span)| axis.core = Some(span.limits));
        let law = resampled(&player.equations, &flow.law, &flow.level, &level);
        let wide = match player.answer(level, law) {
            Err(Failure::Unsuited(_)) => continue,
            wide => wide?,
        };
        let numbers = reporter.numbers(&player.equations, &wide);
        return Ok((
            reporter.gaps(&[&own, &numbers], &[1.0, 0.0], &[0.0, 1.0]),
            Some(wide),
        ));
    }
    Ok((reporter.gaps(&[&own], &[1.0], &[1.0]), None))
}
