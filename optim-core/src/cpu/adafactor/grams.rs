//! Adafactor's first pass over `G = AᵀB`, without G.
//!
//! Row i's sum of squares is `aᵢᵀ(BBᵀ)aᵢ`, column j's is `bⱼᵀ(AAᵀ)bⱼ`, and its sum of `g²/r` is the same with
//! A's columns divided by `√r`. Such a form loses the digits by which the tokens' terms cancel, twice over. Its
//! diagonal terms alone say how large they were, so whatever has lost too much is taken from G after all.

use core::ops::Range;

use fearless_simd::{Level, dispatch};

use super::band::Band;
use super::careful;
use crate::cpu::factors::AnyFactors;
use crate::cpu::gradient::{GradientForm, make_block};
use crate::cpu::norm::Norm;
use crate::cpu::view::View;
use crate::matmul::{Matmul, Matrix, MatrixMut};
use crate::shape::Shape;
use crate::simd::{Element, Processor, Real, split, take};

/// How many times smaller than its diagonal terms a sum may be.
const MOST_CANCELLED: f64 = 64.0;
/// Outside this range of a token's `|b|²`, the squares of A could leave the range of f32 while those of G do not.
const MODERATE: Range<f64> = 1e-20..1e8;

/// In f32 multiply-adds. A pass over an element takes the time of about six.
fn costs_less(tokens: usize, rows: usize, columns: usize, in_bf16: bool) -> bool {
    let [k, m, n] = [tokens, rows, columns].map(|size| size as f64);
    let rate = if in_bf16 { 2.0 } else { 1.0 };
    (1..columns / 4).contains(&tokens) && k * k * (m + m / rate + 3.0 * n) < m * n * (k / rate + 6.0)
}

/// `xⱼᵀ·gram·xⱼ` for each column of x, and the sum of its diagonal terms.
fn forms<R: Real>(
    processor: Processor,
    gram: &[R],
    x: &[R],
    product: &mut [R],
    [whole, diagonal]: [&mut [R]; 2],
) {
    let (len, tokens) = (whole.len(), x.len() / whole.len());
    let product = &mut product[..x.len()];
    processor.matmul_fitting(
        Matmul::new(Matrix::whole(gram, tokens), Matrix::whole(x, len)),
        MatrixMut::whole(product, len),
    );
    whole.fill(R::default());
    diagonal.fill(R::default());
    dispatch!(processor.level, _ => {
        for ((x, product), own) in x.chunks(len).zip(product.chunks(len)).zip(gram.iter().step_by(tokens + 1)) {
            for (((whole, diagonal), x), product) in whole.iter_mut().zip(diagonal.iter_mut()).zip(x).zip(product) {
                *whole += *x * *product;
                *diagonal += *own * *x * *x;
            }
        }
    });
}

/// `left[t][i] *= factors[i]`, where a factor of zero also clears what is not finite.
fn scale_columns<R: Real>(level: Level, left: &mut [R], factors: &[R]) {
    dispatch!(level, _ => for row in left.chunks_mut(factors.len()) {
        row.iter_mut().zip(factors).for_each(|(value, &factor)| *value = if factor == R::default() { factor } else { *value * factor });
    });
}

/// Returns whether it has read the band. If not, it has changed nothing. `G` is `R` under another name.
#[inline(never)]
pub(super) fn read<'w, R: Real, G: Element<Real = R>>(
    band: &mut Band<'_, R>,
    factors: &dyn AnyFactors<G>,
    processor: Processor,
    shape: Shape,
    weights: impl View<'w, R>,
    column_means: &[R],
    scratch: &mut [R],
) -> bool {
    let (parts, processor, level) = (factors.parts(), processor.with_threads(1), processor.level);
    let (tokens, columns, rows) =
        (parts.right.rows(), shape.columns(), band.first_row..band.first_row + band.means.len());
    let (in_bf16, scale) =
        (parts.allows_bf16 && processor.has_bf16_matmul::<R>(), band.reader.writer.gradient_scale);
    let is_plain =
        band.reader.writer.only_scales() && shape.matrices() == 1 && (1e-8..=1.0).contains(&scale.get());
    if !is_plain || !costs_less(tokens, rows.len(), columns, in_bf16) {
        return false;
    }
    let (block_rows, mut rest) = (GradientForm::Factors(tokens).block_rows(shape), &mut *scratch);
    let [right, of_right, plain, weighted] =
        [columns, tokens, tokens, tokens].map(|len| take(&mut rest, tokens * len));
    let [left_room, products] =
        [tokens * block_rows, tokens * block_rows.max(columns)].map(|len| take(&mut rest, len));
    let mut vectors = [(); 4].map(|()| take(&mut rest, block_rows.max(columns)));
    parts.right.cast().copy_to(right);
    let view = Matrix::whole(right, columns);
    processor.matmul_symmetric(Matmul::new(view, view.transposed()), of_right);
    let is_zero =
        |token: usize| right[token * columns..][..columns].iter().all(|value| *value == R::default());
    if !(0..tokens).all(|token| MODERATE.contains(&of_right[token * (tokens + 1)].get()) || is_zero(token)) {
        return false;
    }

    let squared_scale = scale.get() * scale.get();
    plain.fill(R::default());
    weighted.fill(R::default());
    for block in split(rows.clone(), block_rows) {
        let (len, weights) =
            (block.len(), weights.part((block.start - rows.start) * columns, block.len() * columns));
        let (left, [whole, diagonal, kept, roots]) =
            (&mut left_room[..tokens * len], vectors.each_mut().map(|vector| &mut vector[..len]));
        factors.left(block.clone(), weights.rows_as_bytes(columns).0, bytemuck::cast_slice_mut(left));
        forms(processor, of_right, left, products, [whole, diagonal]);
        let most = band.reader.unclipped_squares / tokens as f64;
        for ((kept, whole), diagonal) in kept.iter_mut().zip(&*whole).zip(&*diagonal) {
            *kept = R::of(f64::from(diagonal.get() <= MOST_CANCELLED * whole.get() && diagonal.get() < most));
        }
        parts.indices.within(block.clone()).for_each(|(_, row)| kept[row] = R::default());
        let (mut norm, mut first_kept) = (Norm::default(), 0);
        for row in 0..len {
            if kept[row] != R::default() {
                roots[row] = R::of(1.0 / libm::sqrt(band.blend_row(whole[row].get() * squared_scale).get()));
                continue;
            }
            weights.part(first_kept * columns, (row - first_kept) * columns).add_rows_to(&mut norm, level);
            (first_kept, roots[row]) = (row + 1, R::default());
            let (own, gradient) =
                (Matrix::whole(&*left, len).block(0..tokens, row..row + 1), &mut products[..columns]);
            factors.matmul(
                processor,
                block.start + row..block.start + row + 1,
                own.cast(),
                bytemuck::cast_slice_mut(gradient),
            );
            band.read(level, &*gradient, weights.from(row * columns));
        }
        weights.from(first_kept * columns).add_rows_to(&mut norm, level);
        band.weight_squares += norm.get() * norm.get();
        for (gram, factors) in [(&mut *plain, &*kept), (&mut *weighted, &*roots)] {
            scale_columns(level, left, factors);
            let view = Matrix::whole(left, len);
            processor.matmul_symmetric(
                Matmul::new(view, view.transposed()).allowing_bf16(in_bf16).added(true),
                gram,
            );
        }
    }

    let [sums, sizes, weighted_sums, weighted_sizes] = vectors.map(|vector| &mut vector[..columns]);
    forms(processor, plain, right, products, [sums, sizes]);
    forms(processor, weighted, right, products, [weighted_sums, weighted_sizes]);
    // What counts is an error's share of the new mean, most of which is usually the old one.
    let average = &band.scalars.second_moment;
    let old_share = (1.0 - average.one_minus_beta) * rows.len() as f64 / (average.gain * squared_scale);
    let (mut is_sound, mut relative) = (true, [0.0; 2]);
    for column in 0..columns {
        let mean = sums[column].get()
            + old_share * column_means[column].get()
            + band.scalars.epsilon * rows.len() as f64;
        is_sound &= sizes[column].get() <= 16.0 * MOST_CANCELLED * mean && mean.is_finite();
        relative = [
            relative[0] + weighted_sums[column].get() / mean,
            relative[1] + weighted_sizes[column].get() / mean,
        ];
    }
    let (totals, latest) = band.sums[..4 * columns].split_at_mut(2 * columns);
    if is_sound && relative[1] <= MOST_CANCELLED * relative[0] && relative[0].is_finite() {
        for ((total, latest), sum) in totals.iter_mut().zip(latest).zip(sums.iter().chain(&*weighted_sums)) {
            *total += core::mem::take(latest) + R::of(sum.get().max(0.0) * squared_scale);
        }
        return true;
    }

    totals.fill(R::default());
    latest.fill(R::default());
    for block in split(rows.clone(), block_rows) {
        let (weights, means) =
            (weights.from((block.start - rows.start) * columns), &band.means[block.start - rows.start..]);
        let gradient = make_block(
            factors,
            processor,
            block,
            weights.rows_as_bytes(columns).0,
            bytemuck::cast_slice_mut(scratch),
        );
        for (row, (gradient, mean)) in gradient.chunks(columns).zip(means).enumerate() {
            let weights = weights.part(row * columns, columns);
            let (plain, weighted) = latest.split_at_mut(columns);
            careful::add_to_columns(
                level,
                band.reader,
                [plain, weighted],
                gradient,
                weights,
                R::of(1.0 / libm::sqrt(mean.get())),
            );
        }
        totals.iter_mut().zip(&mut *latest).for_each(|(total, latest)| *total += core::mem::take(latest));
    }
    true
}
