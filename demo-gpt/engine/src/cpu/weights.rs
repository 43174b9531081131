//! One weight's memory, in whichever type it has, and the ways to read it.

use std::ops::Range;

use anyhow::{Result, bail};
use fearless_simd::prelude::*;
use optim_core::cpu::{Element, Processor};
use optim_core::matmul::{Matmul, Matrix, MatrixMut, Q8Matmul, Q8Matrix};
use optim_core::{Error, Q8Block, bf16};
use rayon::prelude::*;

use super::arena::Aligned;
use super::vector::{block_dot, dot, widened_dot};
use crate::device::{FILL_CHUNK, Fill, FillBlocks, fill_rows, quantizing};
use crate::model::{WeightSpec, WeightType};

pub enum Stored {
    F32(Aligned<f32>),
    Bf16(Aligned<bf16>),
    Q8(Aligned<Q8Block>),
}

/// Evaluates `$body` with `$units` as the memory inside a [`Stored`], whichever type that has.
macro_rules! with_units {
    ($stored:expr, $units:ident => $body:expr) => {
        match $stored {
            $crate::cpu::weights::Stored::F32($units) => $body,
            $crate::cpu::weights::Stored::Bf16($units) => $body,
            $crate::cpu::weights::Stored::Q8($units) => $body,
        }
    };
}
pub(super) use with_units;

impl Stored {
    pub fn new(spec: &WeightSpec, of_model: WeightType) -> Result<Self> {
        Ok(match of_model.of(spec) {
            WeightType::F32 => Self::F32(Aligned::zeros(spec.shape.len())?),
            WeightType::Bf16 => Self::Bf16(Aligned::zeros(spec.shape.len())?),
            WeightType::Q8 => Self::Q8(Aligned::zeros(Q8Block::count(spec.shape))?),
        })
    }

    pub fn fill(&mut self, spec: &WeightSpec, fill: &Fill<'_>) -> Result<()> {
        fn elements<W: Element<Real = f32>>(weights: &mut [W], fill: &Fill<'_>) -> Result<()> {
            weights.par_chunks_mut(FILL_CHUNK).enumerate().try_for_each_init(
                Vec::new,
                |values, (index, weights)| {
                    values.resize(weights.len(), 0.0);
                    fill(index * FILL_CHUNK, values)?;
                    weights.iter_mut().zip(values).for_each(|(weight, value)| *weight = W::from_real(*value));
                    Ok(())
                },
            )
        }
        match self {
            Self::F32(weights) => elements(weights, fill),
            Self::Bf16(weights) => elements(weights, fill),
            Self::Q8(_) => self.fill_blocks(spec, &quantizing(spec.clone(), fill)),
        }
    }

    pub fn fill_blocks(&mut self, spec: &WeightSpec, fill: &FillBlocks<'_>) -> Result<()> {
        let (Self::Q8(blocks), rows) = (self, fill_rows(spec)) else {
            bail!("`{}` is not stored in blocks", spec.name)
        };
        blocks
            .par_chunks_mut(rows * spec.row_blocks())
            .enumerate()
            .try_for_each(|(index, blocks)| fill(index * rows, blocks))
    }

    /// The whole stack as one tall matrix. A vector is one row.
    pub fn rows(&self, spec: &WeightSpec) -> Rows<'_> {
        let columns = if spec.shape.is_vector() { spec.shape.len() } else { spec.shape.columns() };
        with_units!(self, units => Rows { units: units[..].into(), columns })
    }
}

#[derive(Clone, Copy)]
pub enum Units<'a> {
    F32(&'a [f32]),
    Bf16(&'a [bf16]),
    Q8(&'a [Q8Block]),
}

macro_rules! units_from {
    ($($variant:ident($unit:ty)),*) => {$(
        impl<'a> From<&'a [$unit]> for Units<'a> {
            fn from(units: &'a [$unit]) -> Self {
                Self::$variant(units)
            }
        }
    )*};
}
units_from!(F32(f32), Bf16(bf16), Q8(Q8Block));

/// Some whole rows of a weight.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub units: Units<'a>,
    pub columns: usize,
}

/// The narrowest type to which a matmul may round its factors, where the processor is faster in it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Precision {
    F32,
    Bf16,
    Int8,
}

impl Precision {
    pub fn matmul<'a, E: Element>(self, left: Matrix<'a, E::Real>, right: Matrix<'a, E>) -> Matmul<'a, E> {
        Matmul::new(left, right).allowing_bf16(self >= Self::Bf16).allowing_int8(self == Self::Int8)
    }
}

/// How [`Rows`] enter a matmul, as its right factor.
#[derive(Clone, Copy)]
pub struct Usage {
    pub is_transposed: bool,
    pub adds: bool,
    pub precision: Precision,
}

impl Rows<'_> {
    pub fn count(self) -> usize {
        match self.units {
            Units::F32(units) => units.len() / self.columns,
            Units::Bf16(units) => units.len() / self.columns,
            Units::Q8(units) => units.len() / self.columns.div_ceil(Q8Block::LEN),
        }
    }

    #[inline(always)]
    pub fn part(self, rows: Range<usize>) -> Self {
        let own = |len: usize| rows.start * len..rows.end * len;
        let units = match self.units {
            Units::F32(units) => units[own(self.columns)].into(),
            Units::Bf16(units) => units[own(self.columns)].into(),
            Units::Q8(units) => units[own(self.columns.div_ceil(Q8Block::LEN))].into(),
        };
        Self { units, ..self }
    }

    /// Calls `take(target, weight)` along a row.
    #[inline(always)]
    pub fn zip_row(self, row: usize, targets: &mut [f32], take: impl Fn(&mut f32, f32)) {
        match self.part(row..row + 1).units {
            Units::F32(units) => targets.iter_mut().zip(units).for_each(|(target, unit)| take(target, *unit)),
            Units::Bf16(units) => {
                targets.iter_mut().zip(units).for_each(|(target, unit)| take(target, unit.to_real()))
            }
            Units::Q8(units) => {
                for (targets, block) in targets.chunks_mut(Q8Block::LEN).zip(units) {
                    targets.iter_mut().zip(&block.values()).for_each(|(target, value)| take(target, *value));
                }
            }
        }
    }

    /// The sum of a row's squares. `room` holds a row.
    #[inline(always)]
    pub fn squares<S: Simd>(self, simd: S, row: usize, room: &mut [f32]) -> f32 {
        self.zip_row(row, room, |value, weight| *value = weight);
        dot(simd, room, room)
    }

    /// A vector's values.
    pub fn widened(self) -> Vec<f32> {
        let mut values = vec![0.0; self.columns];
        self.zip_row(0, &mut values, |value, weight| *value = weight);
        values
    }

    #[inline(always)]
    pub fn dot<S: Simd>(self, simd: S, row: usize, values: &[f32]) -> f32 {
        match self.part(row..row + 1).units {
            Units::F32(units) => widened_dot(simd, values, units),
            Units::Bf16(units) => widened_dot(simd, values, units),
            Units::Q8(units) => block_dot(simd, values, units),
        }
    }

    /// `left` times these rows, or their transpose.
    pub fn multiply(
        self,
        processor: Processor,
        left: Matrix<'_, f32>,
        usage: Usage,
        out: MatrixMut<'_, f32>,
    ) -> Result<(), Error> {
        let Usage { is_transposed, adds, precision } = usage;
        macro_rules! multiply {
            ($multiply:ident, $product:ident, $matrix:ident, $units:ident) => {{
                let right = $matrix::new($units, self.count(), self.columns)?;
                let product = $product::new(left, if is_transposed { right.transposed() } else { right });
                let product = product
                    .allowing_bf16(precision >= Precision::Bf16)
                    .allowing_int8(precision == Precision::Int8);
                processor.$multiply(product.added(adds), out)
            }};
        }
        match self.units {
            Units::F32(units) => multiply!(matmul, Matmul, Matrix, units),
            Units::Bf16(units) => multiply!(matmul, Matmul, Matrix, units),
            Units::Q8(units) => multiply!(matmul_q8, Q8Matmul, Q8Matrix, units),
        }
    }
}
