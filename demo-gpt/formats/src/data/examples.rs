//! Prompts and answers as tokens, in the paper's template. Only an answer's tokens have a loss.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use gpt_engine::decoder::Batch;
use gpt_engine::model::ModelConfig;
use gpt_engine::shuffle::place_in_epoch;
use gpt_engine::workspace::Room;
use rayon::prelude::*;

use super::pairs::Pair;
use super::{Batches, Fingerprint};
use crate::tokenizer::Tokenizer;

pub struct Example {
    /// The prompt, the answer and the end token.
    tokens: Vec<u32>,
    prompt_len: usize,
}

impl Example {
    /// The examples that fit the model's context, and the number that do not.
    pub fn tokenize(
        pairs: &[Pair],
        tokenizer: &Tokenizer,
        model: &ModelConfig,
    ) -> Result<(Vec<Self>, usize)> {
        let example = |pair: &Pair| {
            let mut tokens = tokenizer.start_tokens().to_vec();
            tokens.extend(tokenizer.encode(&format!("Problem: {}\nSolution: ", pair.prompt))?);
            let prompt_len = tokens.len();
            ensure!(prompt_len > 0, "the tokenizer gives no tokens for a prompt");
            tokens.extend(tokenizer.encode(&pair.answer)?.into_iter().chain([tokenizer.end_token()]));
            tokenizer.check_ids(&tokens, model.vocabulary)?;
            Ok(Self { tokens, prompt_len })
        };
        let mut examples = pairs.par_iter().map(example).collect::<Result<Vec<_>>>()?;
        examples.retain(|example| example.size().tokens <= model.context);
        let too_long = pairs.len() - examples.len();
        Ok((examples, too_long))
    }

    pub fn prompt(&self) -> &[u32] {
        &self.tokens[..self.prompt_len]
    }

    /// Without the end token.
    pub fn answer(&self) -> &[u32] {
        &self.tokens[self.prompt_len..self.tokens.len() - 1]
    }

    pub fn size(&self) -> Room {
        Room { tokens: self.tokens.len() - 1, targets: self.tokens.len() - self.prompt_len }
    }
}

pub struct Examples {
    pub training: Vec<Example>,
    pub validation: Vec<Example>,
    pub seed: u64,
}

impl Examples {
    pub fn epoch_tokens(&self) -> u64 {
        self.training.iter().map(|example| example.size().tokens as u64).sum()
    }

    pub fn validation_targets(&self) -> u64 {
        self.validation.iter().map(|example| example.size().targets as u64).sum()
    }

    pub fn room(&self) -> Room {
        Room {
            tokens: self
                .training
                .iter()
                .chain(&self.validation)
                .map(|example| example.size().tokens)
                .max()
                .unwrap_or(1),
            targets: self.training.iter().map(|example| example.size().targets).max().unwrap_or(0),
        }
    }

    pub fn fingerprints(&self) -> Vec<Fingerprint> {
        let fingerprint = |examples: &Vec<Example>| {
            let mut checksum = flate2::Crc::new();
            examples.iter().for_each(|example| checksum.update(bytemuck::cast_slice(&example.tokens)));
            Fingerprint {
                tokens: examples.iter().map(|example| example.tokens.len() as u64).sum(),
                crc32: checksum.sum(),
            }
        };
        [&self.training, &self.validation].map(fingerprint).into()
    }

    fn at(&self, place: u64) -> &Example {
        &self.training[place_in_epoch(place, self.training.len() as u64, self.seed) as usize]
    }
}

/// Examples differ in length, so each is a micro-batch of its own, and nothing is padded.
fn fill<'a>(mut examples: impl Iterator<Item = &'a Example>, batch: &mut Batch) -> Result<()> {
    let (Some(Example { tokens, prompt_len }), None) = (examples.next(), examples.next()) else {
        bail!("examples pass through the model one at a time");
    };
    tokens[..tokens.len() - 1].clone_into(&mut batch.inputs);
    tokens[*prompt_len..].clone_into(&mut batch.targets);
    Ok(())
}

impl Batches for Examples {
    fn places_in(&self, tokens: u64) -> u64 {
        let epoch = self.epoch_tokens().max(1);
        let (mut place, mut left) = (tokens / epoch * self.training.len() as u64, tokens % epoch);
        while left > 0 {
            left = left.saturating_sub(self.at(place).size().tokens as u64);
            place += 1;
        }
        place
    }

    fn size_of(&self, places: Range<u64>) -> Room {
        places.map(|place| self.at(place).size()).fold(Room::from(0), |sum, size| Room {
            tokens: sum.tokens + size.tokens,
            targets: sum.targets + size.targets,
        })
    }

    fn training_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()> {
        fill(places.map(|place| self.at(place)), batch)
    }

    fn validation_count(&self) -> u64 {
        self.validation.len() as u64
    }

    fn validation_batch(&self, places: Range<u64>, batch: &mut Batch) -> Result<()> {
        fill(places.map(|place| &self.validation[place as usize]), batch)
    }
}
