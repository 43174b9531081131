//! Examples as tokens, and the order in which they are trained on.

use std::ops::Range;

use anyhow::{Result, bail};
use gpt_engine::decoder::Batch;
use gpt_engine::shuffle::place_in_epoch;
use gpt_engine::workspace::Room;

use crate::data::{Batches, Fingerprint};

pub struct Example {
    pub tokens: Box<[u32]>,
    /// The tokens that have a loss. The last ends with `tokens`.
    pub answers: Box<[Range<usize>]>,
    pub is_text: bool,
    /// What the last answer replies to, if the example is held out and ends its conversation.
    pub question: Option<Box<str>>,
}

impl Example {
    /// All before the last answer, and that answer without its end token.
    pub fn last_round(&self) -> (&[u32], &[u32]) {
        self.tokens[..self.tokens.len() - 1].split_at(self.answers.last().map_or(0, |answer| answer.start))
    }

    pub fn size(&self) -> Room {
        Room { tokens: self.tokens.len() - 1, targets: self.answers.iter().map(Range::len).sum() }
    }
}

pub struct Examples {
    pub training: Vec<Example>,
    pub validation: Vec<Example>,
    pub seed: u64,
}

impl Examples {
    pub fn validation_targets(&self) -> u64 {
        self.validation.iter().map(|example| example.size().targets as u64).sum()
    }

    pub fn resident_bytes(&self) -> u64 {
        let bytes = |example: &Example| {
            size_of_val(example) + size_of_val(&*example.tokens) + size_of_val(&*example.answers) + 32
        };
        self.training.iter().chain(&self.validation).map(bytes).sum::<usize>() as u64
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
            for Example { tokens, answers, .. } in examples {
                checksum.update(bytemuck::cast_slice(tokens));
                // Version 1 had one answer, and did not count where it starts.
                let bounds = answers
                    .iter()
                    .filter(|_| answers.len() > 1)
                    .flat_map(|answer| [answer.start, answer.end]);
                bounds.for_each(|bound| checksum.update(&(bound as u32).to_le_bytes()));
            }
            Fingerprint {
                tokens: examples.iter().map(|example| example.tokens.len() as u64).sum(),
                crc32: checksum.sum(),
                whole_crc32: None,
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
    let (Some(Example { tokens, answers, .. }), None) = (examples.next(), examples.next()) else {
        bail!("examples pass through the model one at a time");
    };
    tokens[..tokens.len() - 1].clone_into(&mut batch.inputs);
    batch.targets = answers.iter().flat_map(|answer| &tokens[answer.clone()]).copied().collect();
    batch.scored = answers.iter().map(|answer| answer.start - 1..answer.end - 1).collect();
    Ok(())
}

impl Batches for Examples {
    fn tokens_in_epoch(&self) -> u64 {
        self.training.iter().map(|example| example.size().tokens as u64).sum()
    }

    fn places_in(&self, tokens: u64) -> u64 {
        let epoch = self.tokens_in_epoch().max(1);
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
