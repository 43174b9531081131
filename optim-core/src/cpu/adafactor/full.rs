//! Adafactor on a full second moment, for vectors and narrow matrices.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::ranks::Ranks;
use super::reader::{Reader, Squares};
use crate::backend::{AdafactorScalars, Outcome};
use crate::cpu::gradient::{Reading, granule_rows};
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::runs::{MOST_BANDS, Runs, band_rows};
use crate::cpu::stored::Stored;
use crate::cpu::view::View;
use crate::elementwise::blend::Blend;
use crate::elementwise::kernel::Run;
use crate::simd::lanes::zero;
use crate::simd::values::{Options, Place, Values, at_least, for_lanes};
use crate::simd::{Element, Processor, Real, share, split};

/// The first pass only looks, so that a gradient which is not finite leaves no trace. The second works v out again.
pub(super) fn step<R: Real, W: Stored<R>, G: Element<Real = R>>(
    processor: Processor,
    runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    ranks: Option<Ranks<'_, R>>,
    scratch: &mut [R],
) -> Outcome {
    let Runs { shape, gradient, state: [_, _, ref moment, _], .. } = runs;
    let (level, columns, weights) =
        (processor.level, shape.columns(), W::view(runs.weights, shape.columns()));
    let (reader, blend) = (Reader::new(scalars, shape), Blend::new(&scalars.second_moment, false));
    let mut averager = Averager { reader, blend, epsilon: R::of(scalars.epsilon) };
    let granule = granule_rows(shape) * columns;
    let mut band_squares = [Squares::default(); MOST_BANDS];
    let bands = split(0..shape.total_rows(), band_rows(shape, shape.total_rows(), MOST_BANDS));
    share(
        processor.workers(shape, gradient.form()),
        scratch,
        bands.zip(&mut band_squares),
        |(rows, total), scratch| {
            let (mut squares, own_weights) = (Squares::default(), weights.from(rows.start * columns));
            gradient.visit(Reading::of(processor, shape, rows).with_weights(own_weights), scratch, &mut |row, gradient| {
            let mut offset = row * columns;
            for gradient in gradient.chunks(granule).flat_map(|granule| granule.chunks(SUM_CHUNK)) {
                let (moment, weights) = (&moment[offset..], weights.part(offset, gradient.len()));
                dispatch!(level, simd => averager.measure(simd, offset, gradient, weights, moment, &mut squares));
                offset += gradient.len();
            }
        });
            *total = squares;
        },
    );
    let mut squares = Squares {
        direction: band_squares.iter().map(|band| band.direction).sum(),
        weights: band_squares.iter().map(|band| band.weights).sum(),
    };
    if let Some(ranks) = ranks {
        [squares.direction, squares.weights] = ranks.sum([squares.direction, squares.weights]);
    }
    // g²/v is NaN wherever g is not finite.
    if squares.direction.is_nan() {
        return Outcome::SkippedTensor;
    }
    let (scale, outcome) =
        squares.finish::<R, W::Staged>(scalars, ranks, level, weights, &mut averager.reader.writer);
    runs.for_each(processor, scratch, &|run| run_apply(level, run, &averager, R::of(scale)));
    outcome
}

fn run_apply<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    run: Run<'_, W, G, R>,
    averager: &Averager<R>,
    scale: R,
) {
    dispatch!(level, simd => averager.apply(simd, run, scale))
}

#[derive(Clone, Copy)]
struct Averager<R> {
    reader: Reader<R>,
    blend: Blend<R>,
    epsilon: R,
}

impl<R: Real> Options for Averager<R> {
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.reader.is_plain()
    }

    #[inline(always)]
    fn into_plain(self) -> Self {
        Self { reader: self.reader.into_plain(), ..self }
    }
}

impl<R: Real> Averager<R> {
    /// The new v. `offset` is the index of `moment[0]` in its tensor.
    #[inline(always)]
    fn averaged<S: Simd>(
        self,
        lanes: Place<S>,
        offset: usize,
        g: Values<R, S>,
        moment: &[R],
    ) -> Values<R, S> {
        let Self { blend, epsilon, .. } = self;
        let v = blend.add::<S>(lanes.stream(moment), (g * g + epsilon) * blend.gain, offset + lanes.start);
        // v is a mean of values no smaller than ε. Saying so spares the padding a division by zero.
        at_least::<R, S>(v, Values::<R, S>::splat(lanes.simd, epsilon))
    }

    #[inline(always)]
    fn measure<'w, S: Simd, G: Element<Real = R>>(
        self,
        simd: S,
        offset: usize,
        gradient: &[G],
        weights: impl View<'w, R>,
        moment: &[R],
        squares: &mut Squares,
    ) {
        let (averager, mut u_squares, mut w_squares) = (self, zero::<R, S>(simd), zero::<R, S>(simd));
        for_lanes!(simd, R, gradient.len(), [averager], lanes => {
            let (g, w) = (averager.reader.read(lanes, gradient, weights), weights.stream(lanes));
            lanes.add_to::<R>(&mut u_squares, g * g / averager.averaged(lanes, offset, g, moment));
            lanes.add_to::<R>(&mut w_squares, w * w);
        });
        squares.direction += u_squares.reduce_sum().get();
        squares.weights += w_squares.reduce_sum().get();
    }

    #[inline(always)]
    fn apply<S: Simd, W: Element<Real = R>, G: Element<Real = R>>(
        self,
        simd: S,
        run: Run<'_, W, G, R>,
        scale: R,
    ) {
        let (Run { offset, weights, gradient, state: [_, _, moment, _] }, averager) = (run, self);
        for_lanes!(simd, R, gradient.len(), [averager], lanes => {
            let g = averager.reader.read(lanes, gradient, &*weights);
            let v = averager.averaged(lanes, offset, g, moment);
            lanes.store(v, moment);
            averager.reader.writer.apply(lanes, weights, offset, g / v.sqrt() * scale);
        });
    }
}
