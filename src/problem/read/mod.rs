//! Reading a file: its text, its JSON, its keys and the tables that it names.

pub mod document;
pub mod examples;
pub mod json;
pub mod schema;
pub mod solver_keys;
pub mod table;
pub mod text;
