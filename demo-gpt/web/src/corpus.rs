//! Windows of a text's tokens. Its last tenth is held out.

use std::ops::Range;

use anyhow::{Result, ensure};
use gpt_engine::decoder::Batch;
use gpt_engine::shuffle::permute;

use crate::vocabulary::Vocabulary;

const LEAST_BYTES: usize = 1000;

pub struct Corpus {
    pub vocabulary: Vocabulary,
    pub tokens: Vec<u32>,
    context: usize,
    /// The windows that are trained on, which come first, and all.
    training: usize,
    windows: usize,
}

impl Corpus {
    pub fn new(bytes: Vec<u8>, context: usize) -> Result<Self> {
        let len = bytes.len();
        ensure!(len >= LEAST_BYTES, "the text has {len} bytes, and a run needs at least {LEAST_BYTES}");
        let vocabulary = Vocabulary::learn(&bytes);
        let tokens = vocabulary.encode(&bytes);
        let windows = (tokens.len() - 1) / context;
        Ok(Self { vocabulary, tokens, context, training: windows - windows.div_ceil(10), windows })
    }

    fn batch(&self, windows: impl Iterator<Item = usize>) -> Batch {
        let mut batch = Batch::default();
        for window in windows {
            let tokens = self.tokens[window * self.context..][..=self.context].iter();
            batch.inputs.extend(tokens.clone().take(self.context));
            batch.targets.extend(tokens.skip(1));
        }
        batch
    }

    /// These places of an order that is shuffled anew in each epoch, and is the same for every run.
    pub fn training_batch(&self, places: Range<u64>) -> Batch {
        let len = self.training as u64;
        self.batch(places.map(|place| permute(place % len, len, place / len) as usize))
    }

    /// Up to `most` windows from all over the held-out text, so many `at_once`.
    pub fn held_out(&self, most: usize, at_once: usize) -> Vec<Batch> {
        let all = self.training..self.windows;
        let chosen: Vec<_> = all.clone().step_by(all.len().div_ceil(most)).collect();
        chosen.chunks(at_once).map(|windows| self.batch(windows.iter().copied())).collect()
    }
}
