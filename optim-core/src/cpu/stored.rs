//! What the kernels need of weights, whether they are elements or blocks.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::norm::{Norm, SUM_CHUNK};
use super::q8::{self, PIECE, Piece, Q8View, Room, Staging};
use super::values::{Place, Values};
use super::{Element, Q8Block, Real};

/// What a slice of weights is made of: an [`Element`], or a [`Q8Block`].
pub trait Unit: bytemuck::Pod + Send + Sync + sealed::Sealed {
    /// The weights in one. Each row starts a new one.
    const WEIGHTS: usize;
}

mod sealed {
    pub trait Sealed {}

    impl<E: super::Element> Sealed for E {}
    impl Sealed for super::Q8Block {}
}

impl<E: Element> Unit for E {
    const WEIGHTS: usize = 1;
}

impl Unit for Q8Block {
    const WEIGHTS: usize = Self::LEN;
}

/// Weights that are only read.
pub(super) trait View<'a, R: Real>: Copy + Sync {
    fn len(self) -> usize;
    /// Up to `most` of them from `start` on.
    fn part(self, start: usize, most: usize) -> Self;
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<R, S>;
    /// For whole rows.
    fn add_rows_to(self, norm: &mut Norm, level: Level);
    /// For whole rows: their bytes, and those of one.
    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize);

    #[inline(always)]
    fn from(self, start: usize) -> Self {
        self.part(start, usize::MAX)
    }
}

impl<'a, E: Element> View<'a, E::Real> for &'a [E] {
    #[inline(always)]
    fn len(self) -> usize {
        <[E]>::len(self)
    }

    #[inline(always)]
    fn part(self, start: usize, most: usize) -> Self {
        let rest = &self[start..];
        &rest[..most.min(<[E]>::len(rest))]
    }

    #[inline(always)]
    fn load<S: Simd>(self, lanes: Place<S>) -> Values<E::Real, S> {
        lanes.load(self)
    }

    #[inline(always)]
    fn stream<S: Simd>(self, lanes: Place<S>) -> Values<E::Real, S> {
        lanes.stream(self)
    }

    fn add_rows_to(self, norm: &mut Norm, level: Level) {
        norm.add(level, self, SUM_CHUNK);
    }

    fn rows_as_bytes(self, columns: usize) -> (&'a [u8], usize) {
        (bytemuck::cast_slice(self), columns * size_of::<E>())
    }
}

/// Weights that a step writes.
pub(super) trait Stored<R: Real>: Unit {
    /// The type in which a kernel gets them.
    type Staged: Element<Real = R>;
    type View<'a>: View<'a, R>;

    fn view(rows: &[Self], columns: usize) -> Self::View<'_>;

    /// Calls `work(piece, weights)` on pieces that cover the `len` weights from `offset` on, or with `None` on all.
    fn stage(
        rows: &mut [Self],
        staging: Staging<'_>,
        offset: usize,
        len: usize,
        work: impl FnMut(Option<Piece>, &mut [Self::Staged]),
    );

    /// Those of one row.
    #[inline(always)]
    fn units(columns: usize) -> usize {
        columns.div_ceil(Self::WEIGHTS)
    }
}

impl<E: Element> Stored<E::Real> for E {
    type Staged = E;
    type View<'a> = &'a [E];

    #[inline(always)]
    fn view(rows: &[E], _: usize) -> &[E] {
        rows
    }

    #[inline(always)]
    fn stage(
        rows: &mut [E],
        _: Staging<'_>,
        _: usize,
        _: usize,
        mut work: impl FnMut(Option<Piece>, &mut [E]),
    ) {
        work(None, rows);
    }
}

impl Stored<f32> for Q8Block {
    type Staged = f32;
    type View<'a> = Q8View<'a>;

    fn view(rows: &[Self], columns: usize) -> Q8View<'_> {
        Q8View::of(rows, columns)
    }

    fn stage(
        rows: &mut [Self],
        staging: Staging<'_>,
        offset: usize,
        len: usize,
        mut work: impl FnMut(Option<Piece>, &mut [f32]),
    ) {
        let (Room(room), Staging { level, first, update, .. }) = (&mut Room([0.0; PIECE]), staging);
        for [elements, blocks] in staging.pieces(offset, len) {
            q8::widen(level, &rows[blocks.clone()], room);
            work(Some([elements.clone(), blocks.clone()]), &mut room[..elements.len()]);
            let draws = (update.noise, first + offset + elements.start);
            q8::narrow(level, room, &mut rows[blocks], draws, update.saturates);
        }
    }
}
