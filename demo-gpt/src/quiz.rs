//! Held-out questions, the answers that a model generates for them, and their marks.

use std::collections::HashSet;

use anyhow::Result;
use gpt_engine::answer::{self, answer_all};
use gpt_engine::device::Device;
use gpt_engine::model::ModelConfig;
use gpt_formats::examples::Example;
use gpt_formats::progress::progress_bar;
use gpt_formats::tokenizer::Detokenizer;
use serde::Serialize;

use crate::marking::{has_final_value, is_right};

/// A worked answer may take another way than the reference does.
const LEAST_FOR_WORKING: usize = 320;

/// A line of `predictions.jsonl`.
#[derive(Serialize)]
pub struct Prediction {
    version: u64,
    pub prompt: String,
    pub reference: String,
    pub output: String,
    pub correct: bool,
    /// The prompt in its template.
    #[serde(skip)]
    pub shown: String,
}

/// What a model may write where `tokens` are enough.
pub fn allowance(tokens: usize) -> usize {
    2 * tokens + 16
}

pub struct Quiz<'a> {
    pub detokenizer: &'a Detokenizer,
    pub stops: &'a [u32],
    /// The tokenizer's, which may be smaller than the model's.
    pub vocabulary: usize,
    /// By default, as many as each reference needs.
    pub most_tokens: Option<usize>,
}

impl Quiz<'_> {
    /// Asks the last round of the first `count` different examples, and takes the likeliest token each time.
    pub fn take(
        &self,
        device: &mut dyn Device,
        model: ModelConfig,
        examples: &[Example],
        count: usize,
    ) -> Result<Vec<Prediction>> {
        let (mut seen, mut questions, mut predictions) = (HashSet::new(), Vec::new(), Vec::new());
        let asked = examples.iter().filter_map(|example| Some((example, example.question.as_deref()?)));
        for (example, question) in asked.filter(|(example, _)| seen.insert(&example.tokens)).take(count) {
            let (prompt, answer) = example.last_round();
            let (shown, reference) = (self.detokenizer.decode(prompt)?, self.detokenizer.decode(answer)?);
            let needed =
                allowance(answer.len()).max(if has_final_value(&reference) { LEAST_FOR_WORKING } else { 0 });
            questions.push(answer::Question { prompt, most_tokens: self.most_tokens.unwrap_or(needed) });
            predictions.push(Prediction {
                version: 1,
                prompt: question.into(),
                reference,
                output: String::new(),
                correct: false,
                shown,
            });
        }
        let progress = progress_bar("answering [{bar:30}] {eta} left", questions.len() as u64);
        let answers =
            answer_all(device, model, self.vocabulary, &questions, self.stops, &mut || progress.inc(1));
        progress.finish_and_clear();
        for (prediction, answer) in predictions.iter_mut().zip(answers?) {
            prediction.output = self.detokenizer.decode(&answer)?;
            prediction.correct = is_right(&prediction.reference, &prediction.output);
        }
        Ok(predictions)
    }
}
