use std::fmt;

use optim_core::model::ModelError;

/// Why a tensor was left as it was.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// optim-core refused the step, or the saved state.
    Refused(ModelError),
    /// The adapter cannot handle this.
    Unsupported(String),
}

impl From<ModelError> for Error {
    fn from(error: ModelError) -> Self {
        Self::Refused(error)
    }
}

impl From<optim_core::Error> for Error {
    fn from(error: optim_core::Error) -> Self {
        Self::Refused(error.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            // The name would only be this crate's placeholder.
            Self::Refused(ModelError::Parameter { cause, .. }) => cause.fmt(f),
            Self::Refused(error) => error.fmt(f),
            Self::Unsupported(what) => write!(f, "optim-burn cannot handle {what}"),
        }
    }
}

impl std::error::Error for Error {}
