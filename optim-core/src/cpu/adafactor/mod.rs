//! Adafactor in two passes: one for the averages and both root mean squares, one for the weights.

mod band;
mod careful;
mod factored;
mod full;
mod grams;
mod ranks;
mod reader;

pub(super) use factored::scratch_len as factored_scratch_len;

use self::ranks::Ranks;
use super::runs::Runs;
use super::scratch::Cpu;
use super::stored::Stored;
use crate::backend::{AdafactorScalars, Outcome};
use crate::error::Error;
use crate::simd::{Element, Real};

impl<R: Real> Cpu<'_, R> {
    pub(super) fn step_adafactor<W: Stored<R>, G: Element<Real = R>>(
        &mut self,
        runs: Runs<'_, W, G, R>,
        scalars: &AdafactorScalars,
    ) -> Result<Outcome, Error> {
        let (processor, shape, form) = (self.processor, runs.shape, runs.gradient.form());
        let ranks = match (scalars.whole, self.all_reduce) {
            (None, _) => None,
            (Some(whole), Some(all_reduce)) => Some(Ranks { whole, all_reduce }),
            (Some(_), None) => {
                return Err(Error::Unsupported { option: "a shard without `with_all_reduce`" });
            }
        };
        Ok(match scalars.factored {
            true => factored::step(
                processor,
                runs,
                scalars,
                ranks,
                self.scratch(factored_scratch_len(processor, shape, form))?,
            ),
            false => {
                full::step(processor, runs, scalars, ranks, self.scratch(processor.reading_len(shape, form))?)
            }
        })
    }
}
