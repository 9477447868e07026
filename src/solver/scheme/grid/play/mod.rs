//! Fictitious play on one grid: a backward sweep under a mean field, a forward sweep, and the mean field of that.

pub(super) mod ends;
mod fixed_point;
pub(super) mod flow;
mod law;
mod pairs;
mod player;
pub(super) mod start;
pub(super) mod switching;

pub(super) use fixed_point::Aim;
pub(super) use player::{Habits, Player};
