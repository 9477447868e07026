//! The value of an expression, and where it stands.

use crate::expr::Tensor;

/// Where an expression stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Context {
    /// In `initial`, where it may draw random numbers.
    Initial,
    /// Anywhere else.
    Equation,
}

/// A value with what its text says about it, which constant folding does not change.
#[derive(Debug, Clone)]
pub struct Value {
    /// The value.
    pub tensor: Tensor,
    /// It has a prime outside any `E` of its own.
    pub primed: bool,
    /// It names a variable, so a prime on it has a meaning.
    pub(super) personal: bool,
    /// It is written as a list, so it is a row of an enclosing list.
    pub(super) listed: bool,
}

impl From<Tensor> for Value {
    fn from(tensor: Tensor) -> Value {
        Value {
            tensor,
            primed: false,
            personal: false,
            listed: false,
        }
    }
}

impl Value {
    /// A variable.
    pub fn of_agent(tensor: Tensor) -> Value {
        Value {
            personal: true,
            ..tensor.into()
        }
    }
}
