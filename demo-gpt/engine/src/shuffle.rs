//! A random order of any length that takes no memory, so that a run can start or resume anywhere in it.

/// One round of SplitMix64.
pub fn mix(word: u64) -> u64 {
    [(30, 0xBF58_476D_1CE4_E5B9_u64), (27, 0x94D0_49BB_1331_11EB), (31, 1)]
        .into_iter()
        .fold(word.wrapping_add(0x9E37_79B9_7F4A_7C15), |x, (shift, factor)| {
            (x ^ (x >> shift)).wrapping_mul(factor)
        })
}

/// Where the permutation of `0..len` that `key` picks sends `index`.
///
/// A Feistel network permutes the next power of four, and is applied until the result is in range.
pub fn permute(index: u64, len: u64, key: u64) -> u64 {
    let half_bits = (len.next_power_of_two().ilog2().div_ceil(2)).max(1);
    let mask = (1 << half_bits) - 1;
    let mut place = index;
    loop {
        let (mut left, mut right) = (place >> half_bits, place & mask);
        for round in 0..6 {
            (left, right) = (right, left ^ (mix(mix(key.wrapping_add(round)) ^ right) & mask));
        }
        place = left << half_bits | right;
        if place < len {
            return place;
        }
    }
}

/// Which of `len` items comes at `place` of a run, each of whose epochs has an order of its own.
pub fn place_in_epoch(place: u64, len: u64, seed: u64) -> u64 {
    permute(place % len, len, mix(mix(seed) ^ (place / len)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_index_comes_once() {
        for len in (1..70).chain([1000, 4096, 4097]) {
            let mut order: Vec<u64> = (0..len).map(|index| permute(index, len, len)).collect();
            assert!(len < 8 || !order.is_sorted());
            order.sort_unstable();
            assert!(order.into_iter().eq(0..len));
        }
    }
}
