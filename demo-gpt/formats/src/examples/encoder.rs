//! From the chosen rows to examples of tokens.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use gpt_engine::model::ModelConfig;
use rayon::prelude::*;

use super::batches::Example;
use super::set::{MOST_BYTES, RowSet};
use super::shape::Row;
use crate::chat::{Format, Marked, USER};
use crate::progress::progress_bar;
use crate::rows::Tally;
use crate::text::{PIECE, pieces};
use crate::tokenizer::Tokenizer;

const ROWS_AT_ONCE: usize = 4096;
const BYTES_AT_ONCE: usize = 16 << 20;

pub struct ExampleEncoder<'a> {
    pub format: &'a Format,
    pub tokenizer: &'a Tokenizer,
    pub model: &'a ModelConfig,
    /// Plain text is cut into examples of at most so many tokens. Without this, a long text is too long.
    pub window: Option<usize>,
    /// What to say of a row that is too long.
    pub too_long: &'a str,
}

#[derive(Default)]
pub struct Encoded {
    pub examples: Vec<Example>,
    /// Of the chosen rows.
    pub tally: Tally,
    pub too_long: usize,
}

impl ExampleEncoder<'_> {
    /// The examples are in the order of `chosen`.
    pub fn encode(&self, set: &RowSet<'_>, chosen: &[usize], is_held_out: bool) -> Result<Encoded> {
        let bytes: usize = chosen.iter().map(|&index| set.bytes[index] as usize).sum();
        let flag = if is_held_out { "--val-examples" } else { "--examples" };
        ensure!(
            bytes <= MOST_BYTES,
            "the examples hold more text than the limit of {} GiB: take fewer with {flag}",
            MOST_BYTES >> 30
        );
        let ranks: HashMap<usize, usize> = chosen.iter().copied().zip(0..).collect();
        let (mut done, mut ranked) = (Encoded::default(), Vec::new());
        let progress = progress_bar("tokenizing [{bar:30}] {eta} left", chosen.len() as u64);
        let mut flush = |waiting: &mut Vec<(usize, String, Row)>| {
            let results: Vec<_> =
                waiting.par_iter().map(|(_, _, row)| self.examples(row, is_held_out)).collect();
            progress.inc(waiting.len() as u64);
            for ((rank, place, _), result) in waiting.drain(..).zip(results) {
                done.too_long += usize::from(matches!(result, Ok(None)));
                let examples =
                    result.and_then(|examples| examples.ok_or_else(|| anyhow::anyhow!("{}", self.too_long)));
                ranked.extend(
                    done.tally.count(place, examples).into_iter().flatten().map(|example| (rank, example)),
                );
            }
        };
        let (mut waiting, mut waiting_bytes) = (Vec::new(), 0);
        set.read_again(chosen.iter().max().map_or(0, |last| last + 1), &mut |index, (path, place), row| {
            let Some(&rank) = ranks.get(&index) else { return Ok(()) };
            waiting_bytes += row.bytes();
            waiting.push((rank, format!("{}: {place}", path.display()), row));
            if waiting.len() == ROWS_AT_ONCE || waiting_bytes >= BYTES_AT_ONCE {
                flush(&mut waiting);
                waiting_bytes = 0;
            }
            Ok(())
        })?;
        flush(&mut waiting);
        progress.finish_and_clear();
        ranked.sort_by_key(|(rank, _)| *rank);
        done.examples = ranked.into_iter().map(|(_, example)| example).collect();
        Ok(done)
    }

    /// `None` if the row is too long.
    fn examples(&self, row: &Row, is_held_out: bool) -> Result<Option<Vec<Example>>> {
        let (marked, question) = match row {
            Row::Text { text, ends } => (self.windows(text, *ends)?, None),
            Row::Talk(talk) => {
                let answered = talk.turns.iter().rposition(|turn| turn.has_loss).unwrap_or(0);
                let asked = talk.turns[..answered].iter().rfind(|turn| turn.role == USER);
                // The last token is only a target.
                let marked = self.format.mark(talk, self.tokenizer, self.model.context + 1, is_held_out)?;
                (marked, Some(asked.filter(|_| is_held_out).map_or("", |turn| &turn.content)))
            }
        };
        let Some(marked) = marked else { return Ok(None) };
        marked
            .iter()
            .try_for_each(|marked| self.tokenizer.check_ids(&marked.tokens, self.model.vocabulary))?;
        let last = marked.len() - 1;
        let example = |(index, Marked { tokens, answers }): (usize, Marked)| Example {
            tokens: tokens.into(),
            answers: answers.into(),
            is_text: question.is_none(),
            question: question.filter(|_| is_held_out && index == last).map(Into::into),
        };
        Ok(Some(marked.into_iter().enumerate().map(example).collect()))
    }

    /// Windows of even length, each of which starts as a text does.
    fn windows(&self, text: &str, ends: bool) -> Result<Option<Vec<Marked>>> {
        ensure!(!text.trim().is_empty(), "its text is empty");
        let (tokenizer, text) = (self.tokenizer, self.format.specials.escape(text));
        let mut tokens = Vec::new();
        if text.len() <= PIECE || self.window.is_none() {
            tokens.extend(tokenizer.encode_placed(&text, true)?.into_iter().map(|(id, _)| id));
        } else {
            tokens.extend(tokenizer.start_tokens());
            pieces(&text).try_for_each(|piece| tokenizer.encode(piece).map(|own| tokens.extend(own)))?;
        }
        tokens.extend(ends.then(|| tokenizer.end_token()));
        ensure!(tokens.len() > 1, "its text has no tokens");
        let whole = |tokens: Vec<u32>| Marked { answers: std::iter::once(1..tokens.len()).collect(), tokens };
        let Some(window) = self.window.filter(|window| tokens.len() > window + 1) else {
            return Ok((tokens.len() <= self.model.context + 1).then(|| vec![whole(tokens)]));
        };
        // Without a start token, a window's first input is the last target of the one before.
        let start =
            Some(tokenizer.start_tokens()).filter(|start| start.len() == 1 && tokens.starts_with(start));
        let targets = tokens.len() - 1;
        let each = targets.div_ceil(targets.div_ceil(window));
        let window = |first: usize| {
            whole(
                [start.unwrap_or(&tokens[first - 1..first]), &tokens[first..tokens.len().min(first + each)]]
                    .concat(),
            )
        };
        Ok(Some((1..tokens.len()).step_by(each).map(window).collect()))
    }
}
