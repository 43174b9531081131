use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::error::Error;

/// The version of the state files that this release writes.
pub(super) const VERSION: u64 = 3;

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
    /// The rule of this parameter stores no slot of this name.
    #[non_exhaustive]
    UnknownSlot {
        /// The parameter's name.
        name: String,
        /// The slot's name.
        slot: String,
    },
    /// Two parameters have this name.
    DuplicateName(String),
    /// This parameter was given two gradients in one step.
    DuplicateGradient(String),
    /// A tensor was to be stepped alone, but clipping needs the norm of all gradients.
    ClippingNeedsAllGradients,
    /// An [`Accumulator`](super::Accumulator) was used before its `begin_micro_batch`.
    NoMicroBatch,
    /// The backend failed in the middle of a whole-model step. The next one finishes that step: it passes over
    /// all that has been stepped, so give it the same gradients.
    #[non_exhaustive]
    Interrupted {
        /// The parameter at which it failed.
        name: String,
        /// Why it failed.
        cause: E,
        /// The parameters that have taken the step.
        stepped: Vec<String>,
    },
    /// This parameter was to be stepped under a joint norm that its gradient is not a part of.
    NotMeasured(String),
    /// This parameter is in [`Group::FROZEN`](super::Group::FROZEN), and so has no optimizer and no state.
    NoOptimizer(String),
    /// Saved state could not be loaded.
    File(FileError),
    /// The writer that state was saved to failed, with this message.
    Write(String),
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
            Self::UnknownSlot { name, slot } => write!(f, "the optimizer of `{name}` stores no `{slot}`"),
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
            Self::NoMicroBatch => write!(f, "the accumulator has no micro-batch: call `begin_micro_batch`"),
            Self::Interrupted { name, cause, stepped } => {
                write!(f, "parameter `{name}`: {cause}; ")?;
                match stepped.is_empty() {
                    true => write!(f, "no other parameter has moved"),
                    false => write!(
                        f,
                        "`{}` moved before that, and a retry passes over them",
                        stepped.join("`, `")
                    ),
                }
            }
            Self::NotMeasured(name) => {
                write!(f, "the gradient of `{name}` was not measured in the first pass")
            }
            Self::NoOptimizer(name) => {
                write!(f, "`{name}` is in `Group::FROZEN`: give it an optimizer with `set_group`")
            }
            Self::File(error) => error.fmt(f),
            Self::Write(cause) => write!(f, "the state could not be written: {cause}"),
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
                let ours = VERSION;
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
