//! Checking a file: each name and expression gets its value, or an error at its place.

pub mod boundaries;
pub mod data;
pub mod equations;
mod habits;
mod law_functions;
mod meaning;
pub mod scope;
pub mod settings;
pub mod value;
