//! How work on a grid can fail.

use crate::Error;

#[derive(Debug)]
pub(crate) enum Failure {
    /// No other method would do better.
    Final(Error),
    /// The grid cannot serve, for this reason. Another method may.
    Unsuited(String),
}

pub(crate) type Attempt<T> = Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}
