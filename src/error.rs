//! The one error type of the library.

/// Why an operation failed. Each message names the place and the remedy.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A problem, a setting, a data file or a run folder cannot be used.
    #[error("{0}")]
    Input(String),
    /// There is no usable GPU, or the device failed.
    #[error("{0}")]
    Device(String),
    /// The equations blew up or left a function's domain.
    #[error("{0}")]
    Diverged(String),
    /// The caller cancelled the work.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The exit code that the command gives for this error.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Input(_) => 2,
            Self::Device(_) => 3,
            Self::Diverged(_) => 4,
            Self::Interrupted => 130,
        }
    }
}

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;
