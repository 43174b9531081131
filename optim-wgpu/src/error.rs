use std::fmt;

/// Why the GPU backend refused a call.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// optim-core refused the step.
    Core(optim_core::Error),
    /// No adapter could be opened, for this reason.
    NoAdapter(String),
    /// The device has no room for a buffer.
    #[non_exhaustive]
    OutOfMemory {
        /// The buffer's size.
        bytes: u64,
    },
    /// The device was destroyed or lost, and all that was on it with it.
    DeviceLost,
    /// Something is larger than the device's limits, or this crate's, allow.
    #[non_exhaustive]
    TooLarge {
        /// What is too large, and the unit of the two numbers.
        what: &'static str,
        /// Its size.
        size: u64,
        /// The most that is allowed.
        limit: u64,
    },
    /// A tensor cannot be used in this way, for this reason.
    Tensor(&'static str),
    /// A sparse gradient, at some time since the last wait, named a row that its tensor lacks. That row was left out.
    RowOutOfRange,
    /// A tensor's step failed half way. The next step of its state covers only the rest.
    #[non_exhaustive]
    Interrupted {
        /// The row-major elements that have not moved.
        remaining: std::ops::Range<usize>,
        /// Why it failed.
        cause: Box<Self>,
    },
    /// Reading or writing from the host would have had to submit the caller's own encoder.
    InsideEncoder,
    /// wgpu refused a call, with this message.
    Wgpu(String),
    /// The call would have had to block, which a browser does not allow.
    CannotWait,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
        if size <= limit {
            Ok(())
        } else {
            Err(Self::TooLarge { what, size: size as u64, limit: limit as u64 })
        }
    }
}

impl From<optim_core::Error> for Error {
    fn from(error: optim_core::Error) -> Self {
        Self::Core(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Core(error) => error.fmt(f),
            Self::NoAdapter(reason) => write!(f, "no GPU adapter could be opened: {reason}"),
            Self::OutOfMemory { bytes } => {
                write!(f, "the GPU is out of memory: it could not allocate {bytes} bytes")
            }
            Self::DeviceLost => write!(f, "the GPU device was lost"),
            Self::TooLarge { what, size, limit } => {
                write!(f, "too large for this GPU: {what} are {size}, and the limit is {limit}")
            }
            Self::Tensor(reason) => write!(f, "unusable tensor: {reason}"),
            Self::RowOutOfRange => write!(f, "a sparse gradient named a row that its tensor lacks"),
            Self::Interrupted { remaining, cause } => {
                write!(f, "{cause}; all weights but {remaining:?} have moved, and a retry steps only those")
            }
            Self::InsideEncoder => write!(
                f,
                "the host cannot read or write inside `record_into`, as a guarded step or saving would"
            ),
            Self::CannotWait => write!(f, "a browser cannot wait for the GPU: use the call's `_async` form"),
            Self::Wgpu(message) => write!(f, "wgpu refused a call: {message}"),
        }
    }
}

impl std::error::Error for Error {}
