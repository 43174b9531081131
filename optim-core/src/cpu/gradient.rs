//! The forms of a gradient, and how each is read as runs of dense rows.

use core::fmt;
use core::ops::Range;

use super::factors::{AnyFactors, Factors};
use super::sparse::Indices;
use super::stored::Unit;
use super::view::View;
use crate::error::{Error, require};
use crate::matmul::Matrix;
use crate::shape::Shape;
use crate::simd::{Element, Processor, Real, split};

/// Sums are taken over granules: the fewest whole rows with at least this many elements. No run of
/// rows splits a granule, which is why every form and every block size gives the same bits.
const GRANULE: usize = 1024;
/// The elements of a sparse gradient that are spread out at a time.
const SPARSE_BLOCK: usize = 16 * 1024;
/// The elements of a product that are made at a time, if that gives enough rows to pay for packing its right factor.
const PRODUCT_BLOCK: usize = 128 * 1024;

/// A gradient that need not exist whole. Every form gives the same bits as the dense one, but see [`Factors`].
#[derive(Clone, Copy)]
pub struct Gradient<'a, G>(Source<'a, G>);

#[derive(Clone, Copy)]
enum Source<'a, G> {
    Dense(&'a [G]),
    Rows { indices: Indices<'a>, values: RowValues<'a, G>, weight_norm: Option<f64> },
    Blocks { rows: usize, fill: &'a (dyn Fn(Range<usize>, &mut [G]) + Sync) },
    Factors(&'a dyn AnyFactors<G>),
}

/// The values of sparse rows. Their own type is hidden, so that they can be summed in a wider one.
#[derive(Clone, Copy)]
struct RowValues<'a, G> {
    bytes: &'a [u8],
    len: usize,
    add_row: fn(&[u8], usize, &mut [G]),
}

impl<'a, G: Element> RowValues<'a, G> {
    fn of<Given: Element<Real = G::Real>>(values: &'a [Given]) -> Self {
        let add_row = |bytes: &[u8], entry: usize, sums: &mut [G]| {
            let values = &bytemuck::cast_slice::<u8, Given>(bytes)[entry * sums.len()..];
            for (sum, value) in sums.iter_mut().zip(values) {
                *sum = G::from_real(sum.to_real() + value.to_real());
            }
        };
        Self { bytes: bytemuck::cast_slice(values), len: values.len(), add_row }
    }
}

/// Runs the body with `$gradient` as it is, or read in the state's type if it is a sum of 16-bit rows.
/// In bf16, a sum of ones would stop at 256.
macro_rules! with_sums_widened {
    ($gradient:ident => $body:expr) => {
        match $gradient.widened() {
            Some($gradient) => $body,
            None => $body,
        }
    };
}
pub(super) use with_sums_widened;

/// The form of a [`Gradient`] without its data, which is what scratch memory depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GradientForm {
    /// A slice, or [`Gradient::dense`].
    Dense,
    /// [`Gradient::rows`].
    Rows,
    /// [`Gradient::blocks`], with this many rows in a block.
    Blocks(usize),
    /// [`Gradient::factors`], with this many tokens.
    Factors(usize),
}

impl<'a, R: Real> Gradient<'a, R> {
    /// The matmul of two thin matrices, as a linear map's gradient is.
    pub fn factors<W: Unit>(factors: &'a Factors<'a, R, W>) -> Self {
        Self(Source::Factors(factors))
    }
}

/// Some rows of a tensor to read, and how.
pub(super) struct Reading<'a> {
    pub processor: Processor,
    pub shape: Shape,
    pub rows: Range<usize>,
    /// The bytes of the weights from the first of those rows on, and those of one row. Outside a step, none.
    pub weights: (&'a [u8], usize),
    /// Whether runs that are known to be zero may be left out.
    pub skip_zeros: bool,
}

impl<'a> Reading<'a> {
    pub fn of(processor: Processor, shape: Shape, rows: Range<usize>) -> Self {
        Self { processor, shape, rows, weights: (&[], 0), skip_zeros: false }
    }

    pub fn with_weights<R: Real>(self, weights: impl View<'a, R>) -> Self {
        Self { weights: weights.rows_as_bytes(self.shape.columns()), ..self }
    }
}

impl<'a, G: Element> Gradient<'a, G> {
    /// Every element, row-major. A plain slice does as well.
    pub fn dense(values: &'a [G]) -> Self {
        Self(Source::Dense(values))
    }

    /// Zero except in a few rows, as for an input embedding: row `k` of `values` belongs to row
    /// `indices[k]` of the tensor.
    ///
    /// Indices may come in any order, and repeats are summed in the state's type, so a batch's token ids do
    /// as they are. This is not a lazy update: the other rows still decay and move as a zero gradient
    /// makes them.
    pub fn rows(indices: &'a [u32], values: &'a [G]) -> Self {
        Self(Source::Rows {
            indices: Indices::new(indices),
            values: RowValues::of(values),
            weight_norm: None,
        })
    }

    /// [`rows`](Self::rows), with the Euclidean norm of the whole tensor's weights before the step.
    ///
    /// Adafactor scales its step by that norm, and would otherwise read every weight for it. Told it, and with no weight
    /// decay, a factored step touches only these rows' weights and one number for each other row. The result is the dense
    /// one within the rounding of the norm, which is taken on trust. Other rules ignore it.
    ///
    /// ```
    /// # #[cfg(feature = "alloc")] {
    /// use optim_core::{Adafactor, Cpu, Shape, State, Step, cpu::Gradient};
    ///
    /// let (adafactor, mut cpu, mut weights) = (Adafactor::default(), Cpu::new(), vec![0.5_f32; 1000 * 8]);
    /// let mut state = State::new(&mut cpu, adafactor, Shape::matrix(1000, 8)?)?;
    /// let squares = |row: &[f32]| row.iter().map(|&weight| f64::from(weight).powi(2)).sum::<f64>();
    /// let mut all_squares = squares(&weights);
    /// for row in [7, 400] {
    ///     let (indices, place) = ([row as u32], 8 * row..8 * (row + 1));
    ///     let gradient = Gradient::rows_with_weight_norm(&indices, &[1.0_f32; 8], all_squares.sqrt());
    ///     all_squares -= squares(&weights[place.clone()]);
    ///     adafactor.step(&mut cpu, &mut state, &mut weights, &gradient, Step::new(0.01, 1)?)?;
    ///     all_squares += squares(&weights[place]);
    /// }
    /// assert!(weights[8 * 7] < 0.5 && weights[8 * 8] == 0.5);
    /// # }
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn rows_with_weight_norm(indices: &'a [u32], values: &'a [G], weight_norm: f64) -> Self {
        let (indices, values) = (Indices::new(indices), RowValues::of(values));
        Self(Source::Rows { indices, values, weight_norm: Some(weight_norm) })
    }

    /// Made on demand, and consumed while still in cache: `fill(rows, block)` must write every
    /// element of those rows into `block`.
    ///
    /// A block has about `block_rows` rows, more if they are short, and may span matrices of a stack.
    /// `fill` is called from several threads at once. Adafactor asks for each row twice and the guard
    /// once more, and it must give the same values each time.
    ///
    /// ```
    /// # #[cfg(feature = "alloc")] {
    /// use optim_core::{Cpu, Sgd, Shape, State, Step, cpu::Gradient};
    ///
    /// let (output_gradient, input) = ([1.0_f32, 2.0], [1.0_f32, 0.0, -1.0]);
    /// let outer_product = |rows: std::ops::Range<usize>, block: &mut [f32]| {
    ///     for (row, target) in rows.zip(block.chunks_mut(3)) {
    ///         target.copy_from_slice(&input.map(|x| x * output_gradient[row]));
    ///     }
    /// };
    /// let (sgd, mut cpu, mut weights) = (Sgd::new(), Cpu::new(), [0.0_f32; 6]);
    /// let mut state = State::new(&mut cpu, sgd, Shape::matrix(2, 3)?)?;
    /// sgd.step(&mut cpu, &mut state, &mut weights, &Gradient::blocks(64, &outer_product), Step::new(1.0, 1)?)?;
    /// assert_eq!(weights, [-1.0, 0.0, 1.0, -2.0, 0.0, 2.0]);
    /// # }
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn blocks(block_rows: usize, fill: &'a (dyn Fn(Range<usize>, &mut [G]) + Sync)) -> Self {
        Self(Source::Blocks { rows: block_rows, fill })
    }

    /// Which form this is.
    #[inline(always)]
    pub fn form(&self) -> GradientForm {
        match self.0 {
            Source::Dense(_) => GradientForm::Dense,
            Source::Rows { .. } => GradientForm::Rows,
            Source::Blocks { rows, .. } => GradientForm::Blocks(rows),
            Source::Factors(factors) => GradientForm::Factors(factors.parts().right.rows()),
        }
    }

    /// For [`with_sums_widened`]. Every gradient comes through that, so `G` is still the rows' own type.
    #[inline]
    pub(super) fn widened(&self) -> Option<Gradient<'a, G::Real>> {
        match self.0 {
            Source::Rows { indices, values, weight_norm } if size_of::<G>() < size_of::<G::Real>() => {
                let values = RowValues::of::<G>(bytemuck::cast_slice(values.bytes));
                Some(Gradient(Source::Rows { indices, values, weight_norm }))
            }
            _ => None,
        }
    }

    #[cfg(feature = "alloc")]
    pub(super) fn indices_mut(&mut self) -> Option<&mut Indices<'a>> {
        if let Source::Rows { indices, .. } = &mut self.0 { Some(indices) } else { None }
    }

    pub(super) fn weight_norm(&self) -> Option<f64> {
        if let Source::Rows { weight_norm, .. } = self.0 { weight_norm } else { None }
    }

    pub(super) fn as_dense(&self) -> Option<&'a [G]> {
        if let Source::Dense(values) = self.0 { Some(values) } else { None }
    }

    pub(super) fn as_factors(&self) -> Option<&'a dyn AnyFactors<G>> {
        if let Source::Factors(factors) = self.0 { Some(factors) } else { None }
    }

    /// Refuses a gradient that is made from weights, unless there are some of this type.
    #[inline]
    pub(super) fn check_weight_type(&self, at_hand: Option<core::any::TypeId>) -> Result<(), Error> {
        match self.as_factors().and_then(AnyFactors::weight_type) {
            Some(needed) if Some(needed) != at_hand => Err(Error::Unsupported {
                option: "a gradient that is made from weights, outside a step on weights of that type",
            }),
            _ => Ok(()),
        }
    }

    pub(super) fn check(&self, shape: Shape) -> Result<(), Error> {
        match self.0 {
            Source::Dense(values) => Error::check_length("gradient", shape.len(), values.len()),
            Source::Rows { indices, values, weight_norm } => {
                let norm = weight_norm.unwrap_or(0.0);
                require(
                    (0.0..f64::INFINITY).contains(&norm),
                    "the weights' norm",
                    norm,
                    "finite and not negative",
                )?;
                indices.check(values.len, shape)
            }
            Source::Blocks { .. } => Ok(()),
            Source::Factors(factors) => factors.check(shape),
        }
    }

    /// Calls `visit(first row, values)` on runs that cover `rows` in order.
    ///
    /// `scratch` holds at least [`GradientForm::block_len`] elements.
    pub(super) fn visit<R: Real>(
        &self,
        Reading { processor, shape, rows, weights: (weights, row_bytes), skip_zeros }: Reading<'_>,
        scratch: &mut [R],
        visit: &mut dyn FnMut(usize, &[G]),
    ) {
        let columns = shape.columns();
        let block_rows = || self.form().block_rows(shape);
        let blocks = || split(rows.clone(), block_rows());
        let scratch: &mut [G] = bytemuck::cast_slice_mut(scratch);
        match self.0 {
            Source::Dense(values) => visit(rows.start, &values[rows.start * columns..rows.end * columns]),
            Source::Blocks { fill, .. } => {
                for block in blocks() {
                    let values = &mut scratch[..block.len() * columns];
                    fill(block.clone(), values);
                    visit(block.start, values);
                }
            }
            Source::Factors(factors) => {
                for block in blocks() {
                    let weights = &weights[(block.start - rows.start) * row_bytes..];
                    visit(block.start, make_block(factors, processor, block, weights, scratch));
                }
            }
            Source::Rows { indices, values, .. } if skip_zeros => {
                let granule = granule_rows(shape);
                for block in blocks() {
                    // A bit for each granule. A block has at most one more than `SPARSE_BLOCK / GRANULE`.
                    let mut touched = 0_u32;
                    let rows_of = |place: usize| place * granule..block.len().min((place + 1) * granule);
                    let elements = |rows: Range<usize>| rows.start * columns..rows.end * columns;
                    for (entry, row) in indices.within(block.clone()) {
                        if touched >> (row / granule) & 1 == 0 {
                            touched |= 1 << (row / granule);
                            scratch[elements(rows_of(row / granule))].fill(G::default());
                        }
                        (values.add_row)(values.bytes, entry, &mut scratch[elements(row..row + 1)]);
                    }
                    while touched != 0 {
                        let own = rows_of(touched.trailing_zeros() as usize);
                        visit(block.start + own.start, &scratch[elements(own)]);
                        touched &= touched - 1;
                    }
                }
            }
            Source::Rows { indices, values, .. } => {
                let dense = &mut scratch[..block_rows().min(rows.len()) * columns];
                dense.fill(G::default());
                for block in blocks() {
                    let dense = &mut dense[..block.len() * columns];
                    let mut touched = false;
                    for (entry, row) in indices.within(block.clone()) {
                        touched = true;
                        (values.add_row)(values.bytes, entry, &mut dense[row * columns..][..columns]);
                    }
                    visit(block.start, dense);
                    if touched {
                        dense.fill(G::default());
                    }
                }
            }
        }
    }
}

/// These rows of a product, at the front of `scratch`.
pub(super) fn make_block<'s, G: Element>(
    factors: &dyn AnyFactors<G>,
    processor: Processor,
    rows: Range<usize>,
    weights: &[u8],
    scratch: &'s mut [G],
) -> &'s [G] {
    let right = factors.parts().right;
    let (block, rest) = scratch.split_at_mut(rows.len() * right.columns());
    let left = &mut rest[..right.rows() * rows.len()];
    factors.left(rows.clone(), weights, left);
    factors.matmul(processor, rows.clone(), Matrix::whole(left, rows.len()), block);
    block
}

impl GradientForm {
    /// The most rows in one run. `shape` is not empty.
    pub(super) fn block_rows(self, shape: Shape) -> usize {
        let wanted = match self {
            Self::Dense => return shape.total_rows(),
            Self::Rows => SPARSE_BLOCK / shape.columns(),
            Self::Blocks(rows) => rows,
            Self::Factors(_) => (PRODUCT_BLOCK / shape.columns() / 48).clamp(2, 8) * 48,
        };
        wanted.clamp(1, shape.total_rows()).next_multiple_of(granule_rows(shape)).min(shape.total_rows())
    }

    /// The scratch elements that one worker needs for reading this form.
    pub(super) fn block_len(self, shape: Shape) -> usize {
        match self {
            Self::Dense => 0,
            Self::Factors(tokens) => {
                let (rows, columns) = (self.block_rows(shape), shape.columns());
                let longer = rows.max(columns);
                let grams = if tokens < columns / 4 {
                    tokens.saturating_mul(columns + rows + longer + 3 * tokens).saturating_add(4 * longer)
                } else {
                    0
                };
                (rows.saturating_mul(columns.saturating_add(tokens)).max(grams) / 16)
                    .saturating_add(1)
                    .saturating_mul(16)
            }
            _ => self.block_rows(shape) * shape.columns(),
        }
    }
}

pub(super) fn granule_rows(shape: Shape) -> usize {
    GRANULE.div_ceil(shape.columns())
}

impl<G: Element> fmt::Debug for Gradient<'_, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Gradient").field(&self.form()).finish()
    }
}
