//! What the backend does with a gradient alone: putting its entries in order, and taking its norm.

use super::gradient::{Gradient, Reading, granule_rows};
use super::norm::Norm;
use super::runs::{MOST_BANDS, band_rows};
use super::scratch::Cpu;
use crate::error::Error;
use crate::shape::Shape;
use crate::simd::{Element, Real, share, split};

impl<R: Real> Cpu<'_, R> {
    pub(super) fn norm<G: Element<Real = R>>(
        &mut self,
        shape: Shape,
        gradient: Gradient<'_, G>,
    ) -> Result<f64, Error> {
        gradient.check_weight_type(None)?;
        if shape.is_empty() {
            return Ok(0.0);
        }
        let (processor, form, rows) = (self.processor, gradient.form(), shape.total_rows());
        let granule = granule_rows(shape) * shape.columns();
        let mut band_norms = [Norm::default(); MOST_BANDS];
        let bands = split(0..rows, band_rows(shape, rows, MOST_BANDS)).zip(&mut band_norms);
        let scratch = self.scratch(processor.reading_len(shape, form))?;
        share(processor.workers(shape, form), scratch, bands, |(rows, total), scratch| {
            let mut norm = Norm::default();
            gradient.visit(
                Reading { skip_zeros: true, ..Reading::of(processor, shape, rows) },
                scratch,
                &mut |_, values| norm.add(processor.level, values, granule),
            );
            *total = norm;
        });
        Ok(band_norms.iter().fold(0.0, |total, band| libm::hypot(total, band.get())))
    }

    /// Calls `work` on `gradient`, whose entries are sorted first if there are many. Every block of rows would
    /// otherwise search them all.
    #[inline]
    pub(super) fn in_order<G: Element, T>(
        &mut self,
        gradient: Gradient<'_, G>,
        work: impl FnOnce(&mut Self, Gradient<'_, G>) -> T,
    ) -> T {
        core::cfg_select! {
            feature = "alloc" => {
                let (mut gradient, mut keys) = (gradient, None);
                if let Some(indices) = gradient.indices_mut() {
                    keys = self.sorted_keys(*indices);
                    if let Some(keys) = &keys {
                        indices.order = super::sparse::Order::Listed(keys);
                    }
                }
                let result = work(self, gradient);
                keys.zip(self.entries()).into_iter().for_each(|(keys, room)| *room = keys);
                result
            }
            _ => work(self, gradient),
        }
    }

    #[cfg(feature = "alloc")]
    fn sorted_keys(&mut self, indices: super::sparse::Indices<'_>) -> Option<alloc::vec::Vec<u64>> {
        const FEW: usize = 64;
        if !matches!(indices.order, super::sparse::Order::Unsorted)
            || !(FEW..=u32::MAX as usize).contains(&indices.rows.len())
        {
            return None;
        }
        let mut keys = core::mem::take(self.entries()?);
        keys.clear();
        keys.try_reserve(indices.rows.len()).ok()?;
        keys.extend(indices.rows.iter().zip(0..).map(|(&row, entry)| u64::from(row) << 32 | entry));
        keys.sort_unstable();
        Some(keys)
    }
}
