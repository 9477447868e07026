//! A grid's answer: a table over time and the states, its values at any points, and paths that follow it.

mod lookup;
mod paths;
mod results;
mod table;

pub(super) use results::Answer;
pub(super) use table::{Layout, Table};
