use optim_conformance::cpu::{Number, narrowed, widened};
use optim_conformance::naive;
use optim_core::cpu::{Element, Processor};
use optim_core::matmul::{Matmul, Matrix, MatrixMut};
use optim_core::{Error, bf16, f16};

use crate::support::*;

/// `values` as stored: with a gap after each row, and transposed if asked.
fn stored<E: Element<Real: Number>>(values: &[f64], columns: usize, transposed: bool) -> (Vec<E>, usize) {
    let (values, columns) = if transposed {
        (naive::transpose(values, columns), values.len() / columns)
    } else {
        (values.to_vec(), columns)
    };
    let with_gaps: Vec<f64> =
        values.chunks(columns).flat_map(|row| row.iter().copied().chain([f64::NAN; 3])).collect();
    (narrowed(&with_gaps[..with_gaps.len() - 3]), columns)
}

fn view<E>((data, columns): &(Vec<E>, usize), transposed: bool) -> Matrix<'_, E> {
    let matrix = Matrix::with_stride(data, (data.len() + 3) / (columns + 3), *columns, columns + 3).unwrap();
    if transposed { matrix.transposed() } else { matrix }
}

/// The inputs are small multiples of 1/128, so they fit bf16, every sum is exact, and the result must be too.
fn check<E: Element<Real: Number>>(processor: Processor, rows: usize, inner: usize, columns: usize) {
    check_allowing::<E>(false, processor, [rows, inner, columns]);
}

fn check_allowing<E: Element<Real: Number>>(
    allows_bf16: bool,
    processor: Processor,
    [rows, inner, columns]: [usize; 3],
) {
    let (left, right, old) =
        (random_values(1, rows * inner), random_values(2, inner * columns), random_values(3, rows * columns));
    let exact = naive::product(&left, &right, inner);
    let layouts = [(false, false, false), (true, false, true), (false, true, true), (true, true, false)];
    for (flip_left, flip_right, adds) in layouts {
        let (left, right) =
            (stored::<E::Real>(&left, inner, flip_left), stored::<E>(&right, columns, flip_right));
        let product = Matmul::new(view(&left, flip_left), view(&right, flip_right))
            .scaled(num_traits::cast(0.5).unwrap())
            .added(adds)
            .allowing_bf16(allows_bf16);
        let mut out = narrowed::<E::Real>(&old);
        processor.matmul(product, MatrixMut::new(&mut out, rows, columns).unwrap()).unwrap();
        let expected: Vec<f64> =
            exact.iter().zip(&old).map(|(new, old)| 0.5 * new + if adds { *old } else { 0.0 }).collect();
        assert_close(&widened(&out), &expected, 0.0, (rows, inner, columns, flip_left, flip_right));
    }
}

#[test]
fn products_are_exact_on_every_edge() {
    for processor in processors() {
        for (rows, columns) in (1..=14).flat_map(|rows| (1..=35).map(move |columns| (rows, columns))) {
            let inner = 1 + (rows + columns) % 9;
            check::<f32>(processor, rows, inner, columns);
            check::<f64>(processor, rows, inner, columns);
            check::<bf16>(processor, rows, inner, columns);
            check::<f16>(processor, rows, inner, columns);
        }
    }
}

#[test]
fn products_are_exact_across_blocks_and_threads() {
    for processor in processors() {
        for (rows, inner, columns) in [(101, 801, 290), (301, 70, 1100), (530, 390, 33), (1, 500, 2000)] {
            on_threads(3, || check::<f32>(processor, rows, inner, columns));
            check::<f64>(processor, rows, inner, columns);
            check::<bf16>(processor, rows, inner, columns);
        }
    }
}

#[test]
fn a_block_of_a_product_has_the_bits_of_the_whole() {
    let thirds =
        |seed, len| random_values(seed, len).iter().map(|value| (value / 3.0) as f32).collect::<Vec<_>>();
    let (left, right) = (thirds(1, 900 * 50), thirds(2, 900 * 70));
    let (left, right) =
        (Matrix::new(&left, 900, 50).unwrap().transposed(), Matrix::new(&right, 900, 70).unwrap());
    let (mut whole, mut pieces) = (vec![0.0; 50 * 70], vec![0.0; 50 * 70]);
    Processor::detect()
        .matmul(Matmul::new(left, right), MatrixMut::new(&mut whole, 50, 70).unwrap())
        .unwrap();
    let mut out = MatrixMut::new(&mut pieces, 50, 70).unwrap();
    for (rows, columns) in [(0..7, 0..70), (7..99, 0..19), (7..50, 19..99)] {
        let product = Matmul::new(left.block(rows.clone(), 0..900), right.block(0..900, columns.clone()));
        Processor::detect().matmul(product, out.block(rows, columns)).unwrap();
    }
    assert_eq!(whole, pieces);
}

#[test]
fn an_empty_inner_dimension_gives_zeros() {
    let (mut out, empty) = ([1.0_f32; 4], Matrix::new(&[0.0_f32; 0], 2, 0).unwrap());
    Processor::detect()
        .matmul(Matmul::new(empty, empty.transposed()), MatrixMut::new(&mut out, 2, 2).unwrap())
        .unwrap();
    assert_eq!(out, [0.0; 4]);
}

#[test]
fn sizes_that_do_not_fit_are_errors() {
    let (data, mut out) = ([1.0_f32; 6], [7.0_f32; 9]);
    assert!(matches!(Matrix::new(&data, 2, 4), Err(Error::Length { expected: 8, found: 6, .. })));
    assert!(matches!(Matrix::with_stride(&data, 2, 3, 2), Err(Error::Length { .. })));
    assert!(matches!(MatrixMut::new(&mut out, usize::MAX, 2), Err(Error::ShapeTooLarge)));
    let matrix = Matrix::new(&data, 2, 3).unwrap();
    for (right, rows, columns) in [(matrix, 2, 3), (matrix.transposed(), 3, 2), (matrix.transposed(), 2, 3)] {
        let result = Processor::detect()
            .matmul(Matmul::new(matrix, right), MatrixMut::new(&mut out, rows, columns).unwrap());
        assert!(matches!(result, Err(Error::Length { .. })));
    }
    assert_eq!(out, [7.0; 9]);
}

#[test]
fn long_products_are_exact_whichever_side_is_longest() {
    for processor in processors() {
        check::<bf16>(processor, 7, 1101, 70);
        check::<bf16>(processor, 50, 515, 801);
        check::<f32>(processor, 101, 33, 1600);
    }
}

#[test]
fn factors_are_rounded_to_bf16_only_if_allowed_and_the_processor_has_the_instruction() {
    let (left, right) = ([1.0_f32 + 3.0 / 512.0], [1.0_f32]);
    let product = Matmul::new(Matrix::new(&left, 1, 1).unwrap(), Matrix::new(&right, 1, 1).unwrap());
    let [exact, allowed] = [false, true].map(|allows_bf16| {
        let mut out = [0.0];
        Processor::detect()
            .matmul(product.allowing_bf16(allows_bf16), MatrixMut::new(&mut out, 1, 1).unwrap())
            .unwrap();
        out[0]
    });
    let rounds = Processor::detect().has_bf16_matmul::<f32>();
    assert_eq!([exact, allowed], [left[0], if rounds { 1.0 + 1.0 / 128.0 } else { left[0] }]);
}

#[test]
#[cfg_attr(not(avx512bf16), ignore = "the processor has no AVX-512 BF16")]
fn the_bf16_matmul_is_exact_on_every_edge_and_across_blocks() {
    let processor = Processor::detect();
    assert!(processor.has_bf16_matmul::<f32>());
    let edges =
        (1..=14).flat_map(|rows| (1..=35).map(move |columns| [rows, 1 + (rows + columns) % 9, columns]));
    let large = [
        [101, 801, 290],
        [301, 70, 1100],
        [530, 390, 33],
        [1, 500, 2000],
        [7, 1101, 70],
        [50, 515, 801],
        [101, 33, 1600],
    ];
    on_threads(3, || {
        for sizes in edges.chain(large) {
            check_allowing::<f32>(true, processor, sizes);
            check_allowing::<bf16>(true, processor, sizes);
            check_allowing::<f16>(true, processor, sizes);
        }
    });
}

/// PyTorch's bf16 iteration is 1% to 2% from the exact one on a matrix of full rank.
#[test]
#[cfg_attr(not(avx512bf16), ignore = "the processor has no AVX-512 BF16")]
fn muon_on_the_bf16_matmul_stays_near_the_exact_step() {
    assert!(Processor::detect().has_bf16_matmul::<f32>());
    for shape in [[70, 70], [48, 200], [200, 48]] {
        let muon = config(serde_json::json!({"kind": "muon", "layout": "in_out", "allow_bf16": true}));
        let mut case = uniform_case(muon, &shape, 0.0, 1.0, &[0.0]);
        case.steps[0].gradient = random_values(1, case.weights.len());
        let (found, exact) = (
            crate::support::weights(&Processor::detect(), &case, optim_conformance::trial::Dtype::F32),
            naive::run(&case),
        );
        let error: f64 = found.iter().zip(&exact).map(|(found, exact)| (found - exact).powi(2)).sum();
        let relative = (error / exact.iter().map(|exact| exact * exact).sum::<f64>()).sqrt();
        assert!(relative < 0.012, "{relative} {shape:?}");
    }
}
