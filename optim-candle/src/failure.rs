use std::fmt;

/// Why a backend over candle failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Failure {
    /// optim-core refused.
    Core(optim_core::Error),
    /// An operator failed.
    Candle(candle_core::Error),
}

impl From<optim_core::Error> for Failure {
    fn from(error: optim_core::Error) -> Self {
        Self::Core(error)
    }
}

impl From<candle_core::Error> for Failure {
    fn from(error: candle_core::Error) -> Self {
        Self::Candle(error)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Core(error) => error.fmt(f),
            Self::Candle(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Failure {}
