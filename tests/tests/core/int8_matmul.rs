//! Matmuls in int8 against a plain text of their quantisation, which gives every processor's bits.

use optim_core::cpu::{Element, Processor};
use optim_core::matmul::{Matmul, Matrix, MatrixMut, Q8Matmul, Q8Matrix};
use optim_core::{Q8Block, Shape, bf16};

use crate::support::*;

/// Edges of tiles, groups and blocks, and enough work for two threads.
const SIZES: [[usize; 3]; 7] =
    [[1, 1, 1], [5, 64, 32], [13, 70, 47], [26, 192, 96], [17, 707, 210], [330, 650, 33], [40, 26, 700]];

/// Values that bf16 holds, of sizes that differ from place to place.
fn values(seed: u64, len: usize) -> Vec<f32> {
    let scaled = |(place, value): (usize, f64)| value as f32 * (1 << (place / 50 % 4)) as f32;
    random_values(seed, len).into_iter().enumerate().map(scaled).collect()
}

fn transposed<T: Copy>(values: &[T], columns: usize) -> Vec<T> {
    (0..columns).flat_map(|column| values[column..].iter().step_by(columns).copied()).collect()
}

/// The levels and the scale of each group of a row.
type Groups = Vec<(Vec<i32>, f32)>;

fn quantized(group: &[f32]) -> (Vec<i32>, f32) {
    let largest = group.iter().fold(0.0_f32, |most, value| most.max(value.abs()));
    let inverse = f64::from(127.0 / largest.max(1e-36));
    let levels = group.iter().map(|&value| (f64::from(value) * inverse).round_ties_even() as i32);
    (levels.collect(), largest * (1.0 / 127.0))
}

/// `old + left·right / 2`, where `right` comes as its transpose.
fn expected(left: &[f32], right: &[f32], inner: usize, old: &[f32]) -> Vec<f32> {
    let groups = |matrix: &[f32]| -> Vec<Vec<_>> {
        matrix.chunks(inner).map(|row| row.chunks(64).map(quantized).collect()).collect()
    };
    let (left, right) = (groups(left), groups(right));
    let pairs = left.iter().flat_map(|row| right.iter().map(move |column| (row, column)));
    let sum = |((row, column), &old): ((&Groups, &Groups), &f32)| {
        row.iter().zip(column).fold(old, |total, ((a, a_scale), (b, b_scale))| {
            // A fused multiply-add, in f64 since MinGW's `fmaf` is not exact.
            let dot = a.iter().zip(b).map(|(a, b)| a * b).sum::<i32>();
            (f64::from(dot) * f64::from(0.5 * a_scale * b_scale) + f64::from(total)) as f32
        })
    };
    pairs.zip(old).map(sum).collect()
}

fn view<T>(both: &[Vec<T>; 2], [rows, columns]: [usize; 2], is_flipped: bool) -> Matrix<'_, T> {
    match is_flipped {
        false => Matrix::new(&both[0], rows, columns).unwrap(),
        true => Matrix::new(&both[1], columns, rows).unwrap().transposed(),
    }
}

fn product<E: Element<Real = f32>>(
    processor: Processor,
    [left, right, old]: [&[f32]; 3],
    [rows, inner, columns]: [usize; 3],
    [flips_left, flips_right]: [bool; 2],
) -> Vec<f32> {
    let right: Vec<E> = right.iter().map(|&value| E::from_real(value)).collect();
    let (left, right) =
        ([left.to_vec(), transposed(left, inner)], [right.clone(), transposed(&right, columns)]);
    let product =
        Matmul::new(view(&left, [rows, inner], flips_left), view(&right, [inner, columns], flips_right));
    let mut out = if old.is_empty() { vec![f32::NAN; rows * columns] } else { old.to_vec() };
    let product = product.scaled(0.5).added(!old.is_empty()).allowing_int8(true);
    processor.matmul(product, MatrixMut::new(&mut out, rows, columns).unwrap()).unwrap();
    out
}

fn relative_error(found: &[f32], exact: &[f32]) -> f32 {
    let squares = |values: &mut dyn Iterator<Item = f32>| values.map(|value| value * value).sum::<f32>();
    (squares(&mut found.iter().zip(exact).map(|(found, exact)| found - exact))
        / squares(&mut exact.iter().copied()))
    .sqrt()
}

fn exact(left: &[f32], right: &[f32], [rows, inner, columns]: [usize; 3], scale: f32) -> Vec<f32> {
    let (left, right) =
        (Matrix::new(left, rows, inner).unwrap(), Matrix::new(right, inner, columns).unwrap());
    let mut out = vec![0.0; rows * columns];
    let product = Matmul::<f32>::new(left, right).scaled(scale);
    Processor::detect().matmul(product, MatrixMut::new(&mut out, rows, columns).unwrap()).unwrap();
    out
}

#[test]
fn every_kernel_layout_and_thread_count_gives_the_bits_of_the_plain_text() {
    for sizes @ [rows, inner, columns] in SIZES {
        let (left, right, old) =
            (values(1, rows * inner), values(2, inner * columns), values(3, rows * columns));
        let (right_rows, zeros) = (transposed(&right, columns), vec![0.0; old.len()]);
        let [fresh, added] = [&zeros, &old].map(|old| expected(&left, &right_rows, inner, old));
        assert!(relative_error(&fresh, &exact(&left, &right, sizes, 0.5)) < 0.015, "{sizes:?}");
        for processor in processors() {
            for flips in [[false, false], [false, true], [true, false], [true, true]] {
                let narrow = product::<bf16>(processor, [&left, &right, &[]], sizes, flips);
                if !processor.has_int8_matmul() {
                    assert!(relative_error(&narrow, &exact(&left, &right, sizes, 0.5)) < 1e-6);
                    break;
                }
                assert!(narrow == fresh, "{sizes:?}, {flips:?}, {processor:?}");
                let wide = product::<f32>(processor.with_threads(1), [&left, &right, &old], sizes, flips);
                assert!(wide == added, "{sizes:?}, {flips:?}, {processor:?}");
            }
        }
    }
}

#[test]
fn the_largest_levels_do_not_saturate() {
    let (sizes, left) = ([4, 128, 32], [[1.0; 128], [-1.0; 128]].repeat(2).concat());
    for processor in processors() {
        let found = product::<bf16>(processor, [&left, &[-1.0; 128 * 32], &[]], sizes, [false; 2]);
        assert!(relative_error(&found, &[[-64.0; 32], [64.0; 32]].repeat(2).concat()) < 1e-6);
    }
}

#[test]
fn what_is_not_finite_spoils_its_own_row_or_column_and_no_other() {
    let sizes @ [rows, inner, columns] = [9, 128, 64];
    for (processor, bad) in processors().flat_map(|own| [(own, f32::NAN), (own, f32::INFINITY)]) {
        let (mut left, mut right) = (values(1, rows * inner), values(2, inner * columns));
        (left[2 * inner + 70], right[5 * columns + 33]) = (bad, bad);
        left[4 * inner..5 * inner].fill(1e-42);
        for flips in [[false; 2], [true; 2]] {
            let found = product::<bf16>(processor, [&left, &right, &[]], sizes, flips);
            for (place, value) in found.iter().enumerate() {
                assert_eq!(value.is_finite(), place / columns != 2 && place % columns != 33, "{place}");
            }
        }
    }
}

#[test]
fn q8_weights_give_their_product_within_rounding_and_the_same_bits_everywhere() {
    for (sizes @ [rows, inner, columns], is_flipped) in
        SIZES.into_iter().flat_map(|own| [(own, false), (own, true)])
    {
        let [stored_rows, stored_columns] = if is_flipped { [columns, inner] } else { [inner, columns] };
        let (shape, mut right) =
            (Shape::matrix(stored_rows, stored_columns).unwrap(), values(2, inner * columns));
        let (left, mut blocks) = (values(1, rows * inner), vec![Q8Block::default(); Q8Block::count(shape)]);
        Q8Block::quantize(shape, &right, &mut blocks).unwrap();
        Q8Block::widen(shape, &blocks, &mut right).unwrap();
        let exact = exact(&left, &if is_flipped { transposed(&right, inner) } else { right }, sizes, 1.0);
        let multiply = |processor: Processor, blocks: &[Q8Block]| {
            let (right, mut out) =
                (Q8Matrix::new(blocks, stored_rows, stored_columns).unwrap(), vec![f32::NAN; exact.len()]);
            let product = Q8Matmul::new(
                Matrix::new(&left, rows, inner).unwrap(),
                if is_flipped { right.transposed() } else { right },
            );
            processor
                .matmul_q8(product.allowing_int8(true), MatrixMut::new(&mut out, rows, columns).unwrap())
                .unwrap();
            out
        };
        let first = multiply(Processor::detect().with_threads(1), &blocks);
        assert!(relative_error(&first, &exact) < 0.015, "{sizes:?}, {is_flipped}");
        for processor in processors().filter(|processor| processor.has_int8_matmul()) {
            assert!(multiply(processor, &blocks) == first, "{sizes:?}, {is_flipped}, {processor:?}");
        }
        blocks[0].scale = optim_core::f16::NAN;
        assert!(multiply(Processor::detect(), &blocks)[0].is_nan());
    }
}

/// `.ci/arm` says what each emulated chip has, so that neither path can go untested there.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[test]
fn the_dot_product_is_found_where_the_processor_has_it() {
    #[cfg(target_arch = "x86_64")]
    let is_there = std::is_x86_feature_detected!("avx2") && std::is_x86_feature_detected!("fma");
    #[cfg(target_arch = "aarch64")]
    let is_there = std::env::var("QEMU_CPU")
        .map_or(std::arch::is_aarch64_feature_detected!("dotprod"), |chip| chip != "cortex-a72");
    assert_eq!(Processor::detect().has_int8_matmul(), is_there);
}
