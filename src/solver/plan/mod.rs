//! Budgets, rounds and the stopping rule: plain functions on numbers, with no device.

pub mod accuracy;
pub mod advice;
pub mod memory;
pub mod method;
pub mod refits;
pub mod round;
pub mod sizes;
pub mod stiffness;
pub mod stopping;
pub mod work;

#[cfg(test)]
mod tests;
