use std::fmt;

use optim_core::model::ModelError;

/// Why a tensor was not stepped as asked.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// optim-core refused the step, or the saved state.
    Refused(ModelError),
    /// The adapter cannot handle this.
    Unsupported(String),
    /// A record was loaded, and none of its parameter ids is the model's.
    UnusedRecord,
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
            Self::UnusedRecord => write!(
                f,
                "no parameter has an id of the optimizer's record, so the state started afresh: load the model's record too"
            ),
            Self::Unsupported(what) => write!(f, "optim-burn cannot handle {what}"),
        }
    }
}

impl std::error::Error for Error {}
