//! The other ranks of a sharded tensor, with which Adafactor shares a few sums.

use crate::cpu::scratch::AllReduce;
use crate::shape::Shape;

#[derive(Clone, Copy)]
pub(super) struct Ranks<'a, R> {
    /// The shape of all shards together.
    pub whole: Shape,
    pub all_reduce: AllReduce<'a, R>,
}

impl<R> Ranks<'_, R> {
    pub fn sum<const N: usize>(self, mut numbers: [f64; N]) -> [f64; N] {
        (self.all_reduce)(&mut numbers, &mut []);
        numbers
    }
}
