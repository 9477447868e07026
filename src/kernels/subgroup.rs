//! When networks are held by subgroups of eight threads, and by how many (`shaders/lib/subgroup.wgsl`).

use super::Shape;
use crate::gpu::Tiles;

/// The threads of a subgroup.
pub(super) const SIZE: usize = 8;
/// More subgroups than this only repeat the loading of the weights, unless there are very many rows.
const ENOUGH: usize = 16;

/// Whether a subgroup can hold a network. A kernel's text grows with the number of its weights.
pub(super) fn can_hold(tiles: &Tiles, shape: &Shape) -> bool {
    tiles.share && !shape.radial && shape.quads <= tiles.subgroup_quads
}

/// How many subgroups share `threads` threads' worth of work, each thread with `rows` rows.
pub(super) fn count(tiles: &Tiles, threads: usize, rows: usize) -> usize {
    let wanted = (threads * rows).div_ceil(tiles.subgroup_rows);
    let subgroups = wanted.min(ENOUGH).max(wanted / ENOUGH);
    subgroups
        .next_power_of_two()
        .max(2)
        .min(threads.div_ceil(SIZE))
}
