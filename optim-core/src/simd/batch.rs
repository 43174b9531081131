//! Work on many vectors at once, where one at a time would wait on its own long chain of instructions.

use fearless_simd::prelude::*;
use fearless_simd::{i32x16, u32x16};

/// Runs the body for each of these numbers. Unrolled, so that an array which they index stays in registers.
macro_rules! unrolled {
    ($index:ident < 8 => $body:expr) => { unrolled!($index in [0, 1, 2, 3, 4, 5, 6, 7] => $body) };
    ($index:ident < 16 => $body:expr) => {
        unrolled!($index in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15] => $body)
    };
    ($index:ident in [$($number:literal),*] => $body:expr) => {{
        $({
            let $index: usize = $number;
            $body;
        })*
    }};
}
pub(crate) use unrolled;

/// Four perfect shuffles transpose a square of sixteen lanes.
#[cfg_attr(
    not(all(feature = "int8", any(target_arch = "x86_64", target_arch = "aarch64"))),
    allow(dead_code)
)]
#[inline(always)]
pub(crate) fn transposed<S: Simd>(mut square: [u32x16<S>; 16]) -> [u32x16<S>; 16] {
    unrolled!(_round in [0, 1, 2, 3] => {
        let before = square;
        unrolled!(row < 8 => (square[2 * row], square[2 * row + 1]) = before[row].interleave(before[row + 8]));
    });
    square
}

/// Each vector's largest lane, in the lane of its own index.
#[inline(always)]
pub(crate) fn largest_of_each<S: Simd>(mut vectors: [u32x16<S>; 16]) -> u32x16<S> {
    // This is a transposition by perfect shuffles that halves its vectors in each round.
    unrolled!(index < 8 => vectors[index] = folded(vectors[index], vectors[index + 8]));
    unrolled!(index in [0, 1, 2, 3] => vectors[index] = folded(vectors[index], vectors[index + 4]));
    folded(folded(vectors[0], vectors[2]), folded(vectors[1], vectors[3]))
}

#[inline(always)]
fn folded<S: Simd>(one: u32x16<S>, other: u32x16<S>) -> u32x16<S> {
    let (low, high) = one.interleave(other);
    low.max(high)
}

/// The 64 lanes in order, each held to the range of a signed byte.
#[inline(always)]
pub(crate) fn signed_bytes<S: Simd>([a, b, c, d]: [i32x16<S>; 4]) -> fearless_simd::i8x64<S> {
    a.saturating_narrow(b).saturating_narrow(c.saturating_narrow(d))
}
