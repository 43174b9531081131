use core::fmt;

/// Why a config could not be built or a step was refused. Nothing has been written in either case.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Error {
    /// A hyperparameter lies outside its range, or is NaN.
    #[non_exhaustive]
    Hyperparameter {
        /// Which one.
        name: &'static str,
        /// What was given.
        value: f64,
        /// What is allowed.
        expected: &'static str,
    },
    /// A tensor's length does not fit its shape or its optimizer.
    #[non_exhaustive]
    Length {
        /// Which tensor.
        tensor: &'static str,
        /// The elements that it should hold.
        expected: usize,
        /// The elements that it holds.
        found: usize,
    },
    /// A shape has more elements than memory can address.
    ShapeTooLarge,
    /// Muon was given a vector.
    NotAMatrix,
    /// A sparse gradient names a row that the tensor lacks.
    #[non_exhaustive]
    RowOutOfRange {
        /// The row named.
        row: usize,
        /// The rows in the tensor.
        rows: usize,
    },
    /// The state was made for another kind of optimizer.
    #[non_exhaustive]
    ForeignState {
        /// The optimizer that was asked to step.
        expected: &'static str,
        /// The optimizer that the state was made for.
        found: &'static str,
    },
    /// The guard found NaN or infinity in the gradient.
    NonFiniteGradient,
    /// The guard found a finite gradient that its scale, or SGD's rate, takes past the largest number.
    Overflow,
    /// The backend does not implement an option of the config.
    #[non_exhaustive]
    Unsupported {
        /// The option.
        option: &'static str,
    },
    /// State that was to be written holds NaN, infinity or a negative mean of squares.
    InvalidMoment,
    /// The scratch memory lent to the backend is too small for this step.
    #[non_exhaustive]
    ScratchTooSmall {
        /// The elements that the step needs.
        needed: usize,
        /// The elements lent.
        available: usize,
    },
    /// The allocator refused a request.
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the request.
        bytes: usize,
    },
    /// A tensor could not be copied from its device.
    Unreadable,
}

impl Error {
    /// Succeeds if `found` equals `expected`, and otherwise gives [`Error::Length`].
    pub fn check_length(tensor: &'static str, expected: usize, found: usize) -> Result<(), Self> {
        if expected == found { Ok(()) } else { Err(Self::Length { tensor, expected, found }) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hyperparameter { name, value, expected } => {
                write!(f, "{name} must be {expected}, but is {value:?}")
            }
            Self::Length { tensor, expected, found } => {
                write!(f, "wrong length for the {tensor}: expected {expected}, found {found}")
            }
            Self::ShapeTooLarge => write!(f, "the shape has more elements than memory can address"),
            Self::NotAMatrix => {
                write!(f, "Muon needs a matrix, but the tensor is a vector: give vectors to Adam")
            }
            Self::RowOutOfRange { row, rows } => {
                write!(f, "the sparse gradient names row {row}, but the tensor has {rows} rows")
            }
            Self::ForeignState { expected, found } => {
                write!(f, "the state was made for {found}, not for {expected}")
            }
            Self::NonFiniteGradient => write!(f, "the gradient holds NaN or infinity"),
            Self::Overflow => {
                write!(f, "the gradient is finite, but its scale or the rate makes it overflow")
            }
            Self::Unsupported { option } => write!(f, "this backend does not implement {option}"),
            Self::Unreadable => write!(f, "a tensor could not be read from its device"),
            Self::InvalidMoment => write!(f, "the state holds NaN, infinity or a negative mean of squares"),
            Self::ScratchTooSmall { needed, available } => {
                write!(f, "the step needs {needed} elements of scratch memory, but {available} were lent")
            }
            Self::OutOfMemory { bytes } => write!(f, "out of memory: could not allocate {bytes} bytes"),
        }
    }
}

impl core::error::Error for Error {}

pub(crate) fn require(
    holds: bool,
    name: &'static str,
    value: f64,
    expected: &'static str,
) -> Result<f64, Error> {
    if holds { Ok(value) } else { Err(Error::Hyperparameter { name, value, expected }) }
}

/// The upper bound keeps the value finite when a kernel takes it into f32.
#[inline]
pub(crate) fn non_negative(name: &'static str, value: f64) -> Result<f64, Error> {
    require((0.0..=f64::from(f32::MAX)).contains(&value), name, value, "zero or more, and finite in f32")
}

pub(crate) fn at_least_one(name: &'static str, count: u64) -> Result<u64, Error> {
    require(count > 0, name, 0.0, "at least 1").map(|_| count)
}
