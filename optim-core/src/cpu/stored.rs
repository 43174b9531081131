//! What the kernels need of weights, whether they are elements or blocks.

use super::q8::{PIECE, Piece, Q8View, Room, Staging};
use super::view::View;
use crate::simd::{Element, Q8Block, Real, q8_block};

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

    /// The stored elements of one row.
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
            q8_block::widen(level, &rows[blocks.clone()], room);
            work(Some([elements.clone(), blocks.clone()]), &mut room[..elements.len()]);
            let draws = (update.noise, first + offset + elements.start);
            q8_block::narrow(level, room, &mut rows[blocks], draws);
        }
    }
}
