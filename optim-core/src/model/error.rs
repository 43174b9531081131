use alloc::string::String;
use core::fmt;

use crate::Error;

/// Why a [`ModelOptimizer`](super::ModelOptimizer) refused a call. `E` is the backend's error.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum ModelError<E = Error> {
    /// Something is wrong with one parameter.
    #[non_exhaustive]
    Parameter {
        /// Its name.
        name: String,
        /// What is wrong.
        cause: E,
    },
    /// Something is wrong that concerns no one parameter.
    General(Error),
    /// The backend failed between parameters.
    Backend(E),
    /// No parameter has this name or place.
    UnknownParameter(String),
    /// Two parameters have this name.
    DuplicateName(String),
    /// This parameter was given two gradients in one step.
    DuplicateGradient(String),
    /// A tensor was to be stepped alone, but clipping needs the norm of all gradients.
    ClippingNeedsAllGradients,
    /// `update` or `measure` came before its step was begun, or `add` before `begin_micro_batch`.
    NotBegun,
    /// The device is still clipping for a measured step that has had no `end_step`.
    NotEnded,
    /// This parameter was to be stepped under a joint norm that its gradient is not a part of.
    NotMeasured(String),
    /// This parameter is in [`Group::FROZEN`](super::Group::FROZEN), and so has no optimizer and no state.
    NoOptimizer(String),
    /// Saved state could not be loaded.
    File(FileError),
}

/// Why saved state could not be loaded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileError {
    /// The file stops short.
    #[non_exhaustive]
    Truncated {
        /// The bytes that there are.
        found: u64,
    },
    /// The file is not optimizer state, for this reason.
    Foreign(String),
    /// The file is optimizer state, but this is wrong with it.
    Damaged(String),
    /// A later release wrote the file.
    #[non_exhaustive]
    Newer {
        /// The file's format version.
        version: u64,
    },
    /// The file belongs to another model, optimizer or precision.
    #[non_exhaustive]
    Mismatch {
        /// The parameter that differs.
        name: String,
        /// What the file has for it.
        saved: String,
        /// What this optimizer has for it.
        expected: String,
    },
}

impl<E> From<Error> for ModelError<E> {
    fn from(error: Error) -> Self {
        Self::General(error)
    }
}

impl<E> From<FileError> for ModelError<E> {
    fn from(error: FileError) -> Self {
        Self::File(error)
    }
}

impl<E: fmt::Display> fmt::Display for ModelError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Parameter { name, cause } => write!(f, "parameter `{name}`: {cause}"),
            Self::General(error) => error.fmt(f),
            Self::Backend(error) => error.fmt(f),
            Self::UnknownParameter(key) => write!(f, "there is no parameter `{key}`"),
            Self::DuplicateName(name) => write!(f, "two parameters are named `{name}`"),
            Self::DuplicateGradient(name) => {
                write!(
                    f,
                    "`{name}` got two gradients in one step: sum a tied weight's parts first, as an Accumulator does"
                )
            }
            Self::ClippingNeedsAllGradients => {
                write!(
                    f,
                    "clipping by global norm needs all gradients at once: use `step` or `begin_measuring`, not `begin_step`"
                )
            }
            Self::NotBegun => write!(f, "no step or micro-batch has been begun"),
            Self::NotEnded => write!(f, "the last step is still open: call `end_step`"),
            Self::NotMeasured(name) => {
                write!(f, "the gradient of `{name}` was not measured in the first pass")
            }
            Self::NoOptimizer(name) => {
                write!(f, "`{name}` is in `Group::FROZEN`: give it an optimizer with `set_group`")
            }
            Self::File(error) => error.fmt(f),
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Truncated { found } => {
                write!(f, "the saved state is truncated: it ends after {found} bytes")
            }
            Self::Foreign(reason) => write!(f, "this is not saved optimizer state: {reason}"),
            Self::Damaged(reason) => write!(f, "the saved state is damaged: {reason}"),
            Self::Newer { version } => {
                let ours = super::file::VERSION;
                write!(
                    f,
                    "the saved state has format version {version}, newer than this release's {ours}: upgrade optim-core"
                )
            }
            Self::Mismatch { name, saved, expected } => {
                write!(
                    f,
                    "the saved state does not match at `{name}`: the file has {saved}, the optimizer has {expected}"
                )
            }
        }
    }
}

impl<E: fmt::Debug + fmt::Display> core::error::Error for ModelError<E> {}

impl core::error::Error for FileError {}
