//! How a product that fits its bindings becomes a dispatch. `shaders/matmul.wgsl` says how a workgroup works.

use crate::deferred::Tiled;
use crate::error::Result;
use crate::matrix::{COLUMNS, STACK};
use crate::shaders::{MATMUL, SUM_PARTS};
use crate::slots::Slot;
use crate::{Gpu, Matrix, Tensor, Word, words};

/// The inner dimension that one workgroup takes at most. Mesa's software driver ends a shader's loops, in
/// silence, after 65,535 iterations in all.
const MOST_DEPTH: usize = 8192;
/// A deeper product with a small output goes in parts of this depth, side by side, which are then summed.
const PART_DEPTH: usize = 2048;
/// A tile whose side times its depth is at most this ends in eight turns, and gains nothing from being smaller.
const SHALLOW: usize = 8192;
const MOST_PARTS: usize = 1024;
const MOST_PARTIAL_SUMS: usize = 1 << 22;

impl Tiled {
    fn depth(&self) -> usize {
        self.left.sizes[COLUMNS]
    }

    /// The products that are summed into each output.
    pub fn summed(&self) -> usize {
        if self.out.sizes[STACK] == 1 { self.left.sizes[STACK] } else { 1 }
    }

    /// The parts of the inner dimension that go side by side. `None` if the product is too deep for one dispatch.
    pub fn parts(&self, most_bound: usize) -> Option<usize> {
        if self.summed().saturating_mul(self.depth().next_multiple_of(16)) <= MOST_DEPTH {
            return Some(1);
        }
        let ([_, rows, columns], parts) = (self.out.sizes, self.depth().div_ceil(PART_DEPTH));
        let fits = parts.saturating_mul(rows).saturating_mul(columns) <= MOST_PARTIAL_SUMS.min(most_bound);
        (self.left.sizes[STACK] == 1 && self.finish.is_none() && parts <= MOST_PARTS && fits).then_some(parts)
    }

    /// A tile's side. Smaller tiles make more workgroups, whose threads share out the inner dimension.
    ///
    /// It decides the order of a sum, so it must not depend on how many matrices go together.
    fn side(&self) -> usize {
        let [_, rows, columns] = self.out.sizes;
        let suits = |side: usize, least_tiles: usize| {
            let fills =
                2 * rows.min(columns) > side && rows.div_ceil(side) * columns.div_ceil(side) >= least_tiles;
            fills || (self.depth() * side <= SHALLOW && 2 * rows.max(columns) > side)
        };
        [(64, 32), (32, 32)]
            .into_iter()
            .find(|&(side, tiles)| suits(side, tiles))
            .map_or(16, |(side, _)| side)
    }

    fn tensors(&self) -> [Tensor; 3] {
        [&self.left, &self.right, &self.out].map(Matrix::reached)
    }

    fn beside(&self) -> Tensor {
        self.finish.as_ref().map_or_else(|| self.out.tensor.slice(0..0), |finish| finish.beside.reached())
    }

    /// Whether `next` can run at the same time.
    fn can_join(&self, next: &Self, most_bound: usize) -> bool {
        let ([left, right, out], [next_left, next_right, next_out]) = (self.tensors(), next.tensors());
        let beside = self.beside();
        let clashes =
            [&next_left, &next_right].iter().any(|read| read.overlaps(&out) || read.overlaps(&beside))
                || [&left, &right, &beside].iter().any(|read| read.overlaps(&next_out));
        // Outputs that interleave must fit one binding.
        let share_rows = self.out.lies_beside(&next.out) && out.len + next_out.len <= most_bound;
        next.finish.is_none() && !clashes && (share_rows || !out.overlaps(&next_out))
    }
}

/// One product's share of a dispatch.
struct Job {
    words: Vec<Word>,
    tensors: [Tensor; 3],
    groups: usize,
    multiply_adds: u64,
    /// The parameters and tensors of the dispatch that sums its parts, if it has several.
    summing: Option<(Vec<Word>, [Tensor; 2], usize)>,
}

impl Gpu {
    /// Holds `product` back, or records it together with the one that was.
    pub(crate) fn schedule(&mut self, product: Tiled) -> Result<()> {
        let [left, right, out] = product.tensors();
        self.bring_up_to_date(&[&left, &right, &out, &product.beside()])?;
        let most_bound = self.most_bound();
        if let Some(held) = self.deferred.matmul.take_if(|held| held.can_join(&product, most_bound)) {
            return self.record_products(&held, Some(&product));
        }
        self.release_matmul()?;
        self.deferred.matmul = Some(product);
        Ok(())
    }

    pub(crate) fn release_matmul(&mut self) -> Result<()> {
        self.deferred.matmul.take().map_or(Ok(()), |held| self.record_products(&held, None))
    }

    fn record_products(&mut self, first: &Tiled, second: Option<&Tiled>) -> Result<()> {
        let jobs = [Some(first), second].into_iter().flatten().enumerate();
        let jobs = jobs.map(|(place, product)| self.job(product, place)).collect::<Result<Vec<_>>>()?;
        let (kernel, finish_words) =
            first.finish.as_ref().map_or((&MATMUL, [Word(0); 4]), |finish| (finish.kernel, finish.words));
        let (beside, last) = (first.beside(), &jobs[jobs.len() - 1]);
        let parameters = [&jobs[0].words[..], &last.words, &finish_words].concat();
        let nothing = beside.slice(0..0);
        let [left, right, out] = &jobs[0].tensors;
        let [other_left, other_right, other_out] =
            jobs.get(1).map_or([&nothing; 3], |job| job.tensors.each_ref());
        self.record(
            kernel,
            &parameters,
            &[left, right, other_left, other_right, out, other_out, &beside],
            jobs.iter().map(|job| job.groups).sum(),
            jobs.iter().map(|job| job.multiply_adds).sum(),
        )?;
        jobs.iter().filter_map(|job| job.summing.as_ref()).try_for_each(|(parameters, tensors, groups)| {
            self.record(&SUM_PARTS, parameters, &tensors.each_ref(), *groups, 0)
        })
    }

    fn job(&mut self, product: &Tiled, place: usize) -> Result<Job> {
        let (mut tensors, side, whole_depth) = (product.tensors(), product.side(), product.depth());
        let ([mut layers, rows, columns], parts) =
            (product.out.sizes, product.parts(self.most_bound()).unwrap_or(1));
        let [mut left, mut right, mut out] =
            [&product.left, &product.right, &product.out].map(|matrix| matrix.strides);
        let (mut depth, mut scale, mut adds, mut summing) = (whole_depth, product.scale, product.adds, None);
        if parts > 1 {
            let partial_sums = self.scratch(Slot::PartialSums(place), parts * rows * columns)?;
            let whole = std::mem::replace(&mut tensors[2], partial_sums.clone());
            let parameters = words![out[1], out[2], columns, rows * columns, scale, adds];
            summing = Some((parameters.into(), [partial_sums, whole], (rows * columns).div_ceil(256)));
            (left[STACK], right[STACK]) = (PART_DEPTH * left[COLUMNS], PART_DEPTH * right[COLUMNS]);
            (out, layers, depth, scale, adds) = ([rows * columns, columns, 1], parts, PART_DEPTH, 1.0, false);
        }
        let groups = layers * rows.div_ceil(side) * columns.div_ceil(side);
        let strides = [(left, rows), (right, columns), (out, side)].map(|([x, y, z], w)| words![x, y, z, w]);
        let last_depth = whole_depth - (parts - 1) * depth;
        let rest = words![depth, last_depth, product.summed(), adds, scale, groups, 0_u32, 0_u32];
        let sizes = [product.left.sizes[STACK], rows.max(side), columns.max(side), whole_depth];
        let multiply_adds = sizes.iter().map(|&size| size as u64).product();
        Ok(Job { words: [strides.as_flattened(), &rest].concat(), tensors, groups, multiply_adds, summing })
    }
}
