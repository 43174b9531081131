//! Sampling text, with a KV cache.

use anyhow::{Context, Result, ensure};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::decoder::Decoder;
use crate::device::Device;
use crate::model::ModelConfig;
use crate::workspace::{Purpose, Span};

#[derive(Clone, Copy)]
pub struct Sampling<'a> {
    pub tokens: usize,
    /// 0 always takes the likeliest token.
    pub temperature: f32,
    pub top_k: Option<usize>,
    pub seed: u64,
    /// Each ends the text early, and is no part of it.
    pub stops: &'a [u32],
}

/// A model that goes on from what it has seen, as far as a new prompt starts with that.
pub struct Generator {
    model: Decoder,
    room: usize,
    /// Only ids below this, the tokenizer's, are drawn.
    vocabulary: usize,
    cached: Vec<u32>,
}

impl Generator {
    /// With room for texts of `tokens`, or of the context if that is less.
    pub fn new(
        device: &mut dyn Device,
        config: ModelConfig,
        vocabulary: usize,
        tokens: usize,
    ) -> Result<Self> {
        let room = config.context.min(tokens).max(1);
        Ok(Self {
            model: Decoder::new(device, config, room, Purpose::Generating)?,
            room,
            vocabulary,
            cached: Vec::new(),
        })
    }

    /// The tokens that follow `prompt`. `watch` sees them as they grow, and says whether to go on.
    pub fn generate(
        &mut self,
        device: &mut dyn Device,
        prompt: &[u32],
        sampling: Sampling<'_>,
        watch: &mut dyn FnMut(&[u32]) -> Result<bool>,
    ) -> Result<Vec<u32>> {
        let mut text = Text::new(prompt, sampling)?;
        while let Some(logits) = self.record_next(device, &mut text)? {
            if self.extend(&mut text, &device.read(logits)?)? && !watch(text.generated())? {
                break;
            }
        }
        Ok(text.generated().into())
    }

    /// Where the logits of the text's next token will stand, unless it has ended. With [`extend`](Self::extend),
    /// this is `generate` for a caller that cannot block to read them.
    pub fn record_next(&mut self, device: &mut dyn Device, text: &mut Text<'_>) -> Result<Option<Span>> {
        if text.has_stopped || text.generated().len() >= text.sampling.tokens {
            return Ok(None);
        }
        let Text { tokens, start, .. } = text;
        if tokens.len() - *start > self.room {
            // The model has seen no position past its context, so it starts again on the later half.
            *start = tokens.len()
                - if tokens.len() == text.prompt_len { self.room } else { self.room.div_ceil(2) };
        }
        let earlier = &tokens[*start..tokens.len() - 1];
        let seen = self.cached.iter().zip(earlier).take_while(|(old, new)| old == new).count();
        self.cached.truncate(seen);
        let logits = self.model.record_next_logits(device, seen, &tokens[*start + seen..])?;
        self.cached.extend(&tokens[*start + seen..]);
        Ok(Some(logits))
    }

    /// Draws the next token. Returns whether the text has grown.
    pub fn extend(&self, text: &mut Text<'_>, logits: &[f32]) -> Result<bool> {
        let token = draw(&logits[..self.vocabulary.min(logits.len())], text.sampling, &mut text.rng)?;
        text.has_stopped = text.sampling.stops.contains(&token);
        text.tokens.extend((!text.has_stopped).then_some(token));
        Ok(!text.has_stopped)
    }
}

/// A prompt, and what has been drawn after it.
pub struct Text<'a> {
    tokens: Vec<u32>,
    prompt_len: usize,
    /// The first token that the model sees.
    start: usize,
    sampling: Sampling<'a>,
    rng: Pcg64,
    has_stopped: bool,
}

impl<'a> Text<'a> {
    pub fn new(prompt: &[u32], sampling: Sampling<'a>) -> Result<Self> {
        ensure!(!prompt.is_empty(), "the prompt has no tokens");
        let rng = Pcg64::seed_from_u64(sampling.seed);
        Ok(Self {
            tokens: prompt.into(),
            prompt_len: prompt.len(),
            start: 0,
            sampling,
            rng,
            has_stopped: false,
        })
    }

    pub fn generated(&self) -> &[u32] {
        &self.tokens[self.prompt_len..]
    }
}

/// Generates the continuation of one prompt.
pub fn generate(
    device: &mut dyn Device,
    config: ModelConfig,
    vocabulary: usize,
    prompt: &[u32],
    sampling: Sampling<'_>,
) -> Result<Vec<u32>> {
    Generator::new(device, config, vocabulary, prompt.len().saturating_add(sampling.tokens))?.generate(
        device,
        prompt,
        sampling,
        &mut |_| Ok(true),
    )
}

/// The first of the largest.
pub(crate) fn likeliest(logits: &[f32]) -> Result<u32> {
    // Lanes of their own, so that this is vector code.
    let (mut most, mut sums) = ([f32::NEG_INFINITY; 16], [0.0; 16]);
    for chunk in logits.chunks(16) {
        for ((most, sum), &logit) in most.iter_mut().zip(&mut sums).zip(chunk) {
            (*most, *sum) = (if logit > *most { logit } else { *most }, *sum + 0.0 * logit);
        }
    }
    let most = most.into_iter().fold(f32::NEG_INFINITY, f32::max);
    let place = logits.iter().position(|&logit| logit == most).filter(|_| sums == [0.0; 16]);
    Ok(place.context("the model's logits are not finite")? as u32)
}

fn draw(logits: &[f32], sampling: Sampling<'_>, rng: &mut impl Rng) -> Result<u32> {
    if sampling.temperature == 0.0 {
        return likeliest(logits);
    }
    let mut candidates: Vec<(u32, f32)> = (0..).zip(logits.iter().copied()).collect();
    let kept = sampling.top_k.unwrap_or(usize::MAX);
    if kept < candidates.len() {
        candidates.select_nth_unstable_by(kept, |a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        candidates.truncate(kept);
    }
    let most = candidates.iter().fold(f32::NEG_INFINITY, |most, (_, logit)| most.max(*logit));
    let weights = candidates
        .iter()
        .map(|(_, logit)| ((logit - most) / sampling.temperature.max(f32::MIN_POSITIVE)).exp());
    let chosen = WeightedIndex::new(weights).ok().context("the model's logits are not finite")?.sample(rng);
    Ok(candidates[chosen].0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn temperature_and_top_k_shape_the_draw() {
        let shares = |temperature, top_k| {
            let (mut rng, mut counts) = (Pcg64::seed_from_u64(1), [0.0_f64; 3]);
            let sampling = Sampling { tokens: 1, temperature, top_k, seed: 0, stops: &[] };
            (0..10_000).for_each(|_| {
                counts[draw(&[2.0, 1.0, 3.0].map(f32::ln), sampling, &mut rng).unwrap() as usize] += 1e-4
            });
            counts
        };
        let cases = [
            (1.0, None, [2.0, 1.0, 3.0]),
            (0.5, None, [4.0, 1.0, 9.0]),
            (1.0, Some(2), [2.0, 0.0, 3.0]),
            (0.0, None, [0.0, 0.0, 1.0]),
        ];
        for (temperature, top_k, odds) in cases {
            let total: f64 = odds.iter().sum();
            assert!(
                shares(temperature, top_k)
                    .iter()
                    .zip(odds)
                    .all(|(share, odds)| (share - odds / total).abs() < 0.015)
            );
        }
    }
}
