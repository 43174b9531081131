//! The likeliest continuations of many prompts. Texts share each pass over the weights, which is what a token costs.

use anyhow::Result;

use crate::decoder::Decoder;
use crate::device::{Device, KvCacheSlot};
use crate::generate::{Generator, Sampling, likeliest};
use crate::model::ModelConfig;
use crate::workspace::{Budget, Purpose};

const MOST_TEXTS: usize = 32;
/// The rows of a pass, which prompts fill up.
const ROWS: usize = 144;

pub struct Question<'a> {
    pub prompt: &'a [u32],
    pub most_tokens: usize,
}

/// A question that is being answered.
struct Open {
    index: usize,
    cached: usize,
}

/// Each answer ends before a stop token, or at the end of the context. `done` is told of each.
pub fn answer_all(
    device: &mut dyn Device,
    config: ModelConfig,
    vocabulary: usize,
    questions: &[Question<'_>],
    stops: &[u32],
    done: &mut dyn FnMut(),
) -> Result<Vec<Vec<u32>>> {
    let limit = |question: &Question<'_>| {
        question.most_tokens.min((config.context + 1).saturating_sub(question.prompt.len()))
    };
    let length = questions.iter().map(|question| question.prompt.len() + limit(question)).max().unwrap_or(0);
    let each =
        4 * (length * config.layers * 2 * config.kv_heads() * config.head_size + 2 * config.vocabulary);
    let texts = (Budget::USUAL_BYTES * 7 / 8 / each).min(MOST_TEXTS).min(questions.len());
    if texts < 2 || device.batched_kv_cache().is_none() {
        let mut generator = Generator::new(device, config, vocabulary, length)?;
        let answer = |question: &Question<'_>| {
            let sampling =
                Sampling { tokens: limit(question), temperature: 0.0, top_k: None, seed: 0, stops };
            generator.generate(device, question.prompt, sampling, &mut |_| Ok(true)).inspect(|_| done())
        };
        return questions.iter().map(answer).collect();
    }

    let model = Decoder::new(device, config, ROWS, Purpose::Answering { texts, length })?;
    let (mut answers, mut waiting) = (
        vec![Vec::new(); questions.len()],
        (0..questions.len()).filter(|&index| limit(&questions[index]) > 0),
    );
    let mut slots: Vec<Option<Open>> = (0..texts).map(|_| None).collect();
    loop {
        let (mut tokens, mut cache_slots, mut wanted, mut askers) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (slot, open) in slots.iter_mut().enumerate() {
            *open = open.take().or_else(|| waiting.next().map(|index| Open { index, cached: 0 }));
            let Some(Open { index, cached }) = open else { continue };
            let (prompt, answer): (_, &Vec<u32>) = (questions[*index].prompt, &answers[*index]);
            // Each later text is left a row.
            for &token in
                prompt.iter().chain(answer).skip(*cached).take(ROWS - tokens.len() - (texts - 1 - slot))
            {
                tokens.push(token);
                cache_slots.push(KvCacheSlot { first_row: slot * length, position: *cached });
                *cached += 1;
            }
            if *cached == prompt.len() + answer.len() {
                wanted.push(tokens.len() - 1..tokens.len());
                askers.push((slot, *index));
            }
        }
        if tokens.is_empty() {
            return Ok(answers);
        }
        for (logits, (slot, index)) in
            model.mixed_logits(device, &tokens, &cache_slots, &wanted)?.chunks(config.vocabulary).zip(askers)
        {
            let token = likeliest(&logits[..vocabulary.min(logits.len())])?;
            answers[index].extend((!stops.contains(&token)).then_some(token));
            if stops.contains(&token) || answers[index].len() == limit(&questions[index]) {
                slots[slot] = None;
                done();
            }
        }
    }
}
