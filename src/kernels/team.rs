//! When networks are held by teams of eight threads, and by how many (`shaders/lib/team.wgsl`).

use super::Shape;
use crate::gpu::Tiles;

/// The threads of a team.
pub(super) const SIZE: usize = 8;
/// More teams than this only repeat the loading of the weights, unless there are very many rows.
const ENOUGH: usize = 16;

/// Whether a team can hold a network. A kernel's text grows with the number of its weights.
pub(super) fn can_hold(tiles: &Tiles, shape: &Shape) -> bool {
    tiles.share && !shape.radial && shape.quads <= tiles.team_quads
}

/// How many teams share `threads` threads' worth of work, each thread with `rows` rows.
pub(super) fn count(tiles: &Tiles, threads: usize, rows: usize) -> usize {
    let wanted = (threads * rows).div_ceil(tiles.team_rows);
    let teams = wanted.min(ENOUGH).max(wanted / ENOUGH);
    teams.next_power_of_two().max(2).min(threads.div_ceil(SIZE))
}
