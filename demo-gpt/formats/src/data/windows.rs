//! Which windows are held out, and the order in which the others are trained on.
//!
//! A corpus is cut into consecutive windows. One fixed shuffle puts the held-out windows first, so they
//! depend on neither the seed nor the batch size. Each epoch then goes through the rest in its own order.

use std::ops::Range;

use anyhow::{Result, ensure};
use gpt_engine::decoder::Batch;
use gpt_engine::shuffle::{permute, place_in_epoch};
use gpt_engine::workspace::Room;

use super::{Batches, Corpus, Fingerprint};
use crate::units::Count;

const SPLIT_KEY: u64 = 0;

/// A window takes one more token than the context, for its last target.
pub fn window_count(corpus: &Corpus, context: usize) -> u64 {
    corpus.len().saturating_sub(1) / context as u64
}

pub struct Windows {
    corpus: Corpus,
    /// If this is set, nothing is held out of `corpus`.
    validation_corpus: Option<Corpus>,
    context: usize,
    validation_count: u64,
    training_count: u64,
    seed: u64,
}

impl Windows {
    pub fn new(
        corpus: Corpus,
        validation_corpus: Option<Corpus>,
        context: usize,
        validation_tokens: u64,
        seed: u64,
    ) -> Result<Self> {
        let validation_count = validation_tokens.div_ceil(context as u64);
        let held_out = if validation_corpus.is_some() { 0 } else { validation_count };
        let require = |corpus: &Corpus, windows: u64, purpose: &str| {
            let (name, found, needed) =
                (corpus.name(), Count(corpus.len()), Count(windows * context as u64 + 1));
            let advice = if validation_count > 1 { "--val-tokens or --context" } else { "--context" };
            ensure!(
                window_count(corpus, context) >= windows,
                "{name} is too short: it has {found} tokens, and {purpose} needs {needed}; lower {advice}"
            );
            Ok(())
        };
        require(
            &corpus,
            held_out + 1,
            if held_out > 0 { "one window beside the held-out ones" } else { "one window" },
        )?;
        if let Some(corpus) = &validation_corpus {
            require(corpus, validation_count, "validation")?;
        }
        let training_count = window_count(&corpus, context) - held_out;
        Ok(Self { corpus, validation_corpus, context, validation_count, training_count, seed })
    }

    /// Every window is for validation.
    pub fn for_evaluation(corpus: Corpus, context: usize, tokens: Option<u64>) -> Result<Self> {
        ensure!(
            window_count(&corpus, context) > 0,
            "{} is too short: a window takes {} tokens",
            corpus.name(),
            context + 1
        );
        let mut windows = Self::new(corpus, None, context, 0, 0)?;
        let wanted = tokens.map_or(u64::MAX, |tokens| tokens.div_ceil(context as u64));
        windows.validation_count = windows.training_count.min(wanted);
        Ok(windows)
    }

    pub fn corpus(&self) -> &Corpus {
        &self.corpus
    }

    pub fn fingerprints(&self) -> Result<Vec<Fingerprint>> {
        self.corpora().map(Corpus::fingerprint).collect()
    }

    pub fn resident_bytes(&self) -> u64 {
        self.corpora().map(Corpus::resident_bytes).sum()
    }

    fn corpora(&self) -> impl Iterator<Item = &Corpus> {
        [&self.corpus].into_iter().chain(&self.validation_corpus)
    }

    fn fill(&self, corpus: &Corpus, places: impl Iterator<Item = u64>, batch: &mut Batch) -> Result<()> {
        batch.inputs.clear();
        batch.targets.clear();
        for place in places {
            let start = permute(place, window_count(corpus, self.context), SPLIT_KEY) * self.context as u64;
            corpus.read(start, self.context, &mut batch.inputs)?;
            corpus.read(start + 1, self.context, &mut batch.targets)?;
        }
        Ok(())
    }
}

impl Batches for Windows {
    fn tokens_in_epoch(&self) -> u64 {
        self.training_count * self.context as u64
    }

    fn places_in(&self, tokens: u64) -> u64 {
        tokens / self.context as u64
    }

    fn size_of(&self, places: Range<u64>) -> Room {
        ((places.end - places.start) as usize * self.context).into()
    }

    fn training_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()> {
        let held_out = window_count(&self.corpus, self.context) - self.training_count;
        let shuffled = places.map(|place| held_out + place_in_epoch(place, self.training_count, self.seed));
        self.fill(&self.corpus, shuffled, batch)
    }

    fn validation_count(&self) -> u64 {
        self.validation_count
    }

    fn validation_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()> {
        self.fill(self.validation_corpus.as_ref().unwrap_or(&self.corpus), places, batch)
    }
}
