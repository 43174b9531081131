//! Clears and copies. They are kernels, as the encoder's own would each end the pass.

use super::words::quad_groups;
use crate::error::{Error, Result};
use crate::shaders::{CLEAR, COPY};
use crate::tensor::slices;
use crate::{Dtype, Gpu, Tensor};

impl Gpu {
    /// Records a fill with zeros, of the whole words that the tensor lies in. Any error comes from the next submission.
    pub fn clear(&mut self, tensor: &Tensor) {
        let words = tensor.as_words();
        let cleared = slices(words.len, self.most_bound()).try_for_each(|run| {
            self.dispatch(&CLEAR, &[], &[&words.slice(run.clone())], quad_groups(run.len()))
        });
        self.failures.keep(cleared);
    }

    /// Records a copy between two 32-bit tensors of one type and length, which do not overlap.
    pub fn copy(&mut self, source: &Tensor, target: &Tensor) -> Result<()> {
        source.require(&[Dtype::F32, Dtype::U32], "only 32-bit tensors can be copied")?;
        target.require(&[source.dtype], "its type is not that of the source")?;
        optim_core::Error::check_length("copy", source.len, target.len)?;
        if source.overlaps(target) {
            return Err(Error::Tensor("it overlaps the source"));
        }
        self.bring_up_to_date(&[source, target])?;
        self.release_matmul()?;
        self.record_copy(source, target)
    }

    pub(crate) fn record_copy(&mut self, source: &Tensor, target: &Tensor) -> Result<()> {
        slices(source.len, self.most_bound()).try_for_each(|run| {
            let [source, target] = [source, target].map(|tensor| tensor.slice(run.clone()));
            self.record(&COPY, &[], &[&source, &target], quad_groups(run.len()), 0)
        })
    }
}
