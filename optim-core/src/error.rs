use core::fmt;

/// The steps in a row that may skip numbers which are not finite.
pub const MOST_SKIPS_IN_A_ROW: u64 = 100;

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
    /// Muon was given a tensor of three or more axes, and not told what they are.
    AmbiguousAxes,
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
    /// The state holds momentum in one [`MomentumForm`](crate::MomentumForm), and the config has the other.
    OtherMomentumForm,
    /// A step would have been the 101st in a row to meet NaN or infinity.
    Diverged,
    /// The guard found NaN or infinity in the gradient.
    NonFiniteGradient,
    /// The guard found a finite gradient that its scale, or SGD's learning rate, takes past the largest number.
    Overflow,
    /// The backend does not implement an option of the config.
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
            Self::AmbiguousAxes => write!(
                f,
                "Muon cannot tell a stack of matrices from a convolution kernel by its sizes: say which with `axes`"
            ),
            Self::OtherMomentumForm => write!(
                f,
                "the momentum was kept in the other form, sum or average, whose size differs by 1 − β: \
                 keep that form, or reset the state"
            ),
            Self::Diverged => write!(
                f,
                "training has diverged: {MOST_SKIPS_IN_A_ROW} steps in a row have skipped NaN or infinity"
            ),
            Self::RowOutOfRange { row, rows } => {
                write!(f, "the sparse gradient names row {row}, but the tensor has {rows} rows")
            }
            Self::ForeignState { expected, found } => {
                write!(f, "the state was made for {found}, not for {expected}")
            }
            Self::NonFiniteGradient => write!(f, "the gradient holds NaN or infinity"),
            Self::Overflow => {
                write!(f, "the gradient is finite, but its scale or the learning rate makes it overflow")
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

/// Deserializes a number that [`non_negative`] accepts.
#[cfg(feature = "serde")]
pub(crate) fn deserialize_non_negative<'de, D: serde::Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    non_negative("a hyperparameter", serde::Deserialize::deserialize(from)?).map_err(serde::de::Error::custom)
}
