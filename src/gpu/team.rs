//! How a workgroup is divided into teams that each take one row (`shaders/lib/team.wgsl`).

use serde::Serialize;

/// WebGPU's default for a workgroup's memory, 16 KiB.
const WORKGROUP_QUADS: usize = 1024;
/// The most rows of a workgroup. More would leave too few workgroups at ordinary batch sizes.
const MOST_ROOMS: usize = 8;
/// The fewest and the most members of a team, and the fewest threads of a workgroup.
const MEMBERS: (usize, usize) = (8, 32);
const LEAST_THREADS: usize = 32;

/// Serialised, it is the `team` of the shader templates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(super) struct Team {
    pub members: usize,
    /// The teams of a workgroup, and the quads of each one's arrays.
    pub rooms: usize,
    pub room: usize,
    /// Whether the weights are in workgroup memory too.
    pub holds: bool,
}

impl Team {
    /// The layout under which a template declares all that it could keep in workgroup memory.
    pub const PROBE: Self = Self {
        members: 1,
        rooms: 1,
        room: 1,
        holds: true,
    };

    /// For arrays of `own` quads a row, `weights` quads of networks, and layers of up to `widest` quads.
    /// None if even one row is too large.
    pub fn fitting(own: usize, weights: usize, widest: usize) -> Option<Self> {
        // An odd size spreads neighbours over the memory's banks.
        let room = own | 1;
        let holds = weights + 2 * room <= WORKGROUP_QUADS;
        let rooms = (WORKGROUP_QUADS - usize::from(holds) * weights) / room;
        let rooms = 1 << rooms.min(MOST_ROOMS).checked_ilog2()?;
        let members = widest
            .next_power_of_two()
            .clamp(MEMBERS.0, MEMBERS.1)
            .max(LEAST_THREADS / rooms);
        Some(Self {
            members,
            rooms,
            room,
            holds,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_keeps_within_the_default_limits_or_there_is_none() {
        for own in [1, 40, 127, 128, 341, 1023, 1024] {
            for (weights, widest) in [(0, 1), (500, 8), (1000, 50), (9000, 400)] {
                let Some(team) = Team::fitting(own, weights, widest) else {
                    assert!(own >= WORKGROUP_QUADS);
                    continue;
                };
                assert!(team.room >= own && team.rooms * team.members <= 256);
                assert!(
                    team.rooms * team.room + usize::from(team.holds) * weights <= WORKGROUP_QUADS
                );
            }
        }
    }
}
