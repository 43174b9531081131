use crate::shape::Shape;

/// The precision in which optimizer state is stored. Any rule with one or two moments can have either.
///
/// ```
/// # #[cfg(feature = "q8-state")] {
/// use optim_core::{Adam, Optimizer, Shape, StateType};
///
/// let adam = Optimizer::from(Adam::default().with_state_type(StateType::Q8));
/// // In f32 words: 2.25 bytes a weight, where f32 state takes 8.
/// assert_eq!(adam.state_len(Shape::matrix(1000, 64)?)?, 36_000);
/// # }
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum StateType {
    /// In f32, or in f64 beside f64 weights.
    #[default]
    FullPrecision,
    /// As floats of one byte, with three bits of mantissa, whose exponents count from a base that 32 neighbours
    /// in a row share. They are always rounded stochastically, so an average is right on average at any half-life.
    ///
    /// A first moment reaches 2⁻¹⁶ of its block's largest, and a second 2⁻³², below which it is rounded up and
    /// never to zero. Adam holds its first moment to what the second allows, so a step keeps its bound.
    /// That shortens the step where a gradient hardly changes and β₁ is close to β₂.
    ///
    /// The buffers are still f32, but their words hold bytes: nine words for each block, the first of them the
    /// base. Vectors, and rows too short to gain, stay in full precision.
    Q8,
}

impl StateType {
    /// The words of one block.
    pub(crate) const BLOCK_WORDS: usize = 9;

    /// The words of one packed row.
    #[inline]
    pub(crate) fn packed_row_len(columns: usize) -> usize {
        columns.div_ceil(32) * Self::BLOCK_WORDS
    }

    #[inline]
    pub(crate) fn packs(self, shape: Shape) -> bool {
        cfg!(feature = "q8-state")
            && self == Self::Q8
            && Self::packed_row_len(shape.columns()) < shape.columns()
    }

    /// The length of one average's buffer.
    #[inline]
    pub(crate) fn buffer_len(self, shape: Shape) -> usize {
        if self.packs(shape) {
            shape.total_rows() * Self::packed_row_len(shape.columns())
        } else {
            shape.len()
        }
    }
}
