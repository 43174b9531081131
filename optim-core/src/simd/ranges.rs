//! Cutting ranges and slices into tasks.

use core::ops::Range;

/// Cuts `range` into pieces of `len`, and a shorter last one.
pub(crate) fn split(range: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    range.clone().step_by(len).map(move |start| start..range.end.min(start + len))
}

/// Takes `len` elements off the front of `rest`, or all of them if there are fewer.
#[inline]
pub(crate) fn take<'a, T>(rest: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    let whole = core::mem::take(rest);
    let front;
    (front, *rest) = whole.split_at_mut(len.min(whole.len()));
    front
}
