//! Matrix multiplication (GEMM) on the CPU. Muon and gradients in factors use it, and it knows no update rule.
//!
//! These are the crate's own because no library gives all of: no_std, no allocation, a 16-bit
//! operand without an f32 copy, half-cost symmetric products, and the same bits on any number of
//! threads.

#[cfg(all(feature = "std", any(target_arch = "x86_64", target_arch = "aarch64")))]
#[cfg_attr(not(feature = "int8"), allow(dead_code))]
mod ahead;
#[cfg(all(feature = "std", target_arch = "x86_64"))]
mod bf16_dot;
mod blocked;
#[cfg(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod int8;
mod pack;
mod q8;
mod q8_view;
mod tile;
mod view;

pub use q8::Q8Matmul;
pub use q8_view::Q8Matrix;
pub use view::{Matrix, MatrixMut};

use crate::error::Error;
use crate::simd::element::sealed::Arithmetic;
use crate::simd::{Element, Processor, Real, join};

/// The multiply-adds that make a share of a product worth a thread.
const WORK_PER_THREAD: usize = 1 << 17;
/// A right factor of up to this many elements stays in each core's own cache.
const SMALL_FACTOR: usize = 1 << 16;

/// A matmul `scale·left·right` of `[m, k]` by `[k, n]`, to be computed by [`Processor::matmul`]. `right` may hold 16-bit weights.
#[derive(Clone, Copy, Debug)]
pub struct Matmul<'a, E: Element> {
    left: Matrix<'a, E::Real>,
    right: Matrix<'a, E>,
    scale: E::Real,
    adds: bool,
    #[cfg_attr(not(all(feature = "std", target_arch = "x86_64")), allow(dead_code))]
    allows_bf16: bool,
    #[cfg_attr(
        not(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64"))),
        allow(dead_code)
    )]
    allows_int8: bool,
    /// If set, only the elements with `column ≤ row + this` are needed.
    diagonal: Option<usize>,
}

impl<'a, E: Element> Matmul<'a, E> {
    /// `left·right`, which will overwrite the output.
    pub fn new(left: Matrix<'a, E::Real>, right: Matrix<'a, E>) -> Self {
        Self {
            left,
            right,
            scale: E::Real::of(1.0),
            adds: false,
            allows_bf16: false,
            allows_int8: false,
            diagonal: None,
        }
    }

    /// Multiplies the product by `scale`.
    #[must_use]
    pub fn scaled(self, scale: E::Real) -> Self {
        Self { scale, ..self }
    }

    /// Chooses whether the product is added to the output, or overwrites it.
    #[must_use]
    pub fn added(self, adds: bool) -> Self {
        Self { adds, ..self }
    }

    /// Chooses whether both factors may be rounded to bf16, for twice the multiply-adds. Sums stay f32.
    ///
    /// They are rounded only where that is faster: with `std`, on a processor with AVX-512 BF16, for a right
    /// factor of f32 or bf16.
    #[must_use]
    pub fn allowing_bf16(self, allows_bf16: bool) -> Self {
        Self { allows_bf16, ..self }
    }

    /// Chooses whether both factors may be quantised to 8-bit integers, for up to four times the multiply-adds of f32.
    ///
    /// Each 64 elements along the inner dimension share a scale, so one is off by up to 1/254 of the largest among them,
    /// which for Gaussian factors puts a product off by about 1%. NaN or infinity leaves its whole row or column not finite.
    /// The bits are the same on every processor that [has this](Processor::has_int8_matmul), for a right factor of f32 or bf16.
    /// Elsewhere it changes nothing.
    #[cfg(feature = "int8")]
    #[must_use]
    pub fn allowing_int8(self, allows_int8: bool) -> Self {
        Self { allows_int8, ..self }
    }

    fn work(&self) -> usize {
        self.left.rows.saturating_mul(self.left.columns).saturating_mul(self.right.columns)
    }

    fn split_at_row(self, row: usize) -> (Self, Self) {
        let part = |rows| Self { left: self.left.block(rows, 0..usize::MAX), ..self };
        (
            part(0..row),
            Self { diagonal: self.diagonal.map(|diagonal| diagonal + row), ..part(row..usize::MAX) },
        )
    }

    fn split_at_column(self, column: usize) -> (Self, Self) {
        let part = |columns| Self { right: self.right.block(0..usize::MAX, columns), ..self };
        (part(0..column), part(column..usize::MAX))
    }
}

impl Processor {
    /// Computes `product` into `out`, without allocating. With `std` it takes 260 KiB of stack.
    ///
    /// An element's bits depend on its own row and column and on the instruction set, not on the threads
    /// or on how much of the matrix is asked for. So a [`Gradient::blocks`](crate::cpu::Gradient::blocks)
    /// made with it equals the whole product.
    ///
    /// ```
    /// use optim_core::cpu::Processor;
    /// use optim_core::matmul::{Matmul, Matrix, MatrixMut};
    ///
    /// let x = Matrix::new(&[1.0_f32, 2.0, 3.0, 4.0], 2, 2)?;
    /// let mut gram = [0.0; 4];
    /// Processor::detect().matmul(Matmul::new(x, x.transposed()), MatrixMut::new(&mut gram, 2, 2)?)?;
    /// assert_eq!(gram, [5.0, 11.0, 11.0, 25.0]);
    /// # Ok::<(), optim_core::Error>(())
    /// ```
    pub fn matmul<E: Element>(
        self,
        product: Matmul<'_, E>,
        out: MatrixMut<'_, E::Real>,
    ) -> Result<(), Error> {
        Error::check_length("right factor's columns", product.left.columns, product.right.rows)?;
        Error::check_length("product's columns", product.left.rows, out.rows)?;
        Error::check_length("product's rows", product.right.columns, out.columns)?;
        self.matmul_fitting(product, out);
        Ok(())
    }

    /// Whether a [`Matmul`] of `R`s that allows bf16 runs in it on this processor.
    pub fn has_bf16_matmul<R: Real>(self) -> bool {
        #[cfg(all(feature = "std", target_arch = "x86_64"))]
        let is_supported = bf16_dot::is_supported(self.level);
        #[cfg(not(all(feature = "std", target_arch = "x86_64")))]
        let is_supported = false;
        is_supported && size_of::<R>() == 4
    }

    /// Whether a [`Matmul`] that allows int8 runs in it here: on AVX2, AVX-VNNI, AVX-512 or ARM's dot product.
    #[cfg(feature = "int8")]
    pub fn has_int8_matmul(self) -> bool {
        core::cfg_select! {
            all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64")) => {
                int8::Kernel::available(self.level).next().is_some()
            }
            _ => false,
        }
    }

    /// [`matmul`](Self::matmul) for sizes that are known to fit.
    pub(crate) fn matmul_fitting<E: Element>(self, product: Matmul<'_, E>, out: MatrixMut<'_, E::Real>) {
        let worth = product.work() / WORK_PER_THREAD;
        self.multiply_on(if worth > 1 { self.threads().min(worth) } else { 1 }, product, out);
    }

    /// A product that is known to be symmetric: computes the lower half, and mirrors it.
    pub(crate) fn matmul_symmetric<R: Real>(self, product: Matmul<'_, R>, out: &mut [R]) {
        let side = product.left.rows;
        self.matmul_fitting(Matmul { diagonal: Some(0), ..product }, MatrixMut::whole(out, side));
        pack::mirror_lower_half(self.level, out, side);
    }

    fn multiply_on<E: Element>(self, threads: usize, product: Matmul<'_, E>, out: MatrixMut<'_, E::Real>) {
        if threads == 1 {
            #[cfg(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64")))]
            let Some(out) =
                (if product.allows_int8 { int8::multiply(self.level, product, out) } else { Some(out) })
            else {
                return;
            };
            #[cfg(all(feature = "std", target_arch = "x86_64"))]
            let Some(out) =
                (if product.allows_bf16 { bf16_dot::multiply(self.level, product, out) } else { Some(out) })
            else {
                return;
            };
            return blocked::multiply(self.level, product, out);
        }
        let first = threads / 2;
        let share = first as f64 / threads as f64;
        let is_cheap_to_pack = out.rows >= 64 && product.right.rows * product.right.columns <= SMALL_FACTOR;
        // Threads that split the rows each pack all of `right`, which a short, wide product cannot afford.
        let (products, outs) = if product.diagonal.is_none() && out.columns > out.rows && !is_cheap_to_pack {
            let column = ((out.columns as f64 * share) as usize).next_multiple_of(32);
            (product.split_at_column(column), out.split_at_column(column))
        } else {
            let rows = out.rows as f64;
            let row = match product.diagonal {
                // Equal areas of a trapezium.
                Some(diagonal) => {
                    let (top, bottom) = (diagonal as f64, diagonal as f64 + rows);
                    libm::sqrt(top * top + share * (bottom * bottom - top * top)) - top
                }
                None => rows * share,
            };
            (product.split_at_row(row as usize), out.split_at_row(row as usize))
        };
        let one = || self.multiply_on(first, products.0, outs.0);
        let other = || self.multiply_on(threads - first, products.1, outs.1);
        join(one, other);
    }
}
