//! Adafactor on a full second moment, for vectors and narrow matrices.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::{Reader, Squares};
use crate::backend::AdafactorScalars;
use crate::cpu::blend::Blend;
use crate::cpu::gradient::{Reading, granule_rows, split};
use crate::cpu::lanes::zero;
use crate::cpu::norm::SUM_CHUNK;
use crate::cpu::runs::{MOST_BANDS, Run, Runs, band_rows, take};
use crate::cpu::stored::{Stored, View};
use crate::cpu::values::{Values, at_least, for_lanes};
use crate::cpu::{Element, Processor, Real};

pub(super) fn step<R: Real, W: Stored<R>, G: Element<Real = R>>(
    processor: Processor,
    mut runs: Runs<'_, W, G, R>,
    scalars: &AdafactorScalars,
    scratch: &mut [R],
) {
    let Runs { shape, gradient, .. } = runs;
    let (level, columns, weights) =
        (processor.level, shape.columns(), W::view(runs.weights, shape.columns()));
    let reader = Reader::new(scalars, shape);
    let averager = Averager {
        reader,
        blend: Blend::new(scalars.second_moment, &scalars.update),
        epsilon: R::of(scalars.epsilon),
    };
    let rows_in_band = band_rows(shape, shape.total_rows(), MOST_BANDS);
    let granule = granule_rows(shape) * columns;
    let mut band_squares = [Squares::default(); MOST_BANDS];
    let tasks =
        split(0..shape.total_rows(), rows_in_band).zip(runs.state[1].chunks_mut(rows_in_band * columns));
    let workers = processor.workers(shape, gradient.form());
    Processor::share(
        workers,
        scratch,
        tasks.zip(&mut band_squares),
        |((rows, mut moment), total), scratch| {
            let mut squares = Squares::default();
            let own_weights = weights.from(rows.start * columns);
            gradient.visit(Reading::of(processor, shape, rows).with_weights(own_weights), scratch, &mut |row, gradient| {
            let mut offset = row * columns;
            for gradient in gradient.chunks(granule).flat_map(|granule| granule.chunks(SUM_CHUNK)) {
                let (moment, weights) = (take(&mut moment, gradient.len()), weights.part(offset, gradient.len()));
                dispatch!(level, simd => averager.add(simd, offset, gradient, weights, moment, &mut squares));
                offset += gradient.len();
            }
        });
            *total = squares;
        },
    );
    let squares = Squares {
        direction: band_squares.iter().map(|band| band.direction).sum(),
        weights: band_squares.iter().map(|band| band.weights).sum(),
    };
    let scale = R::of(squares.direction_scale(scalars, level, weights));
    runs.skip_zeros = reader.writer.rests_at_zero();
    runs.for_each(processor, scratch, &|run| run_apply(level, run, &reader, scale));
}

fn run_apply<R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    level: Level,
    run: Run<'_, W, G, R>,
    reader: &Reader<R>,
    scale: R,
) {
    dispatch!(level, simd => apply(simd, run, *reader, scale))
}

/// The first pass.
#[derive(Clone, Copy)]
struct Averager<R> {
    reader: Reader<R>,
    blend: Blend<R>,
    epsilon: R,
}

impl<R: Real> Averager<R> {
    #[inline(always)]
    fn add<'w, S: Simd, G: Element<Real = R>>(
        self,
        simd: S,
        offset: usize,
        gradient: &[G],
        weights: impl View<'w, R>,
        moment: &mut [R],
        squares: &mut Squares,
    ) {
        let Self { reader, blend, epsilon } = self;
        let (mut u_squares, mut w_squares) = (zero::<R, S>(simd), zero::<R, S>(simd));
        for_lanes!(simd, R, gradient.len(), [reader, blend], lanes => {
            let (g, w) = (reader.read(lanes, gradient, weights), weights.stream(lanes));
            let v = blend.add::<S>(lanes.stream(moment), (g * g + epsilon) * blend.gain, offset + lanes.start);
            // v is a mean of values no smaller than ε. Saying so spares the padding a division by zero.
            let v = at_least::<R, S>(v, Values::<R, S>::splat(simd, epsilon));
            lanes.store(v, moment);
            lanes.add_to::<R>(&mut u_squares, g * g / v);
            lanes.add_to::<R>(&mut w_squares, w * w);
        });
        squares.direction += u_squares.reduce_sum().get();
        squares.weights += w_squares.reduce_sum().get();
    }
}

#[inline(always)]
fn apply<S: Simd, R: Real, W: Element<Real = R>, G: Element<Real = R>>(
    simd: S,
    run: Run<'_, W, G, R>,
    reader: Reader<R>,
    scale: R,
) {
    let Run { offset, weights, gradient, state: [_, moment] } = run;
    for_lanes!(simd, R, gradient.len(), [reader], lanes => {
        let direction = reader.read(lanes, gradient, &*weights) / lanes.stream(moment).sqrt();
        reader.writer.apply(lanes, weights, offset, direction * scale);
    });
}
