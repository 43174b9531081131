//! The rows of some files, and the tokens of those that are chosen.

use std::ops::ControlFlow;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gpt_engine::model::ModelConfig;
use rayon::prelude::*;

use super::{Example, Fields, Row, Shapes};
use crate::chat::{Conversation, Format, Marked};
use crate::data::{Rules, TextOptions};
use crate::progress::progress_bar;
use crate::rows::{self, Place, Tally};
use crate::tokenizer::Tokenizer;
use crate::units::Count;

const AT_ONCE: usize = 4096;

#[derive(Default)]
pub struct RowSet {
    /// Each with its file's place in `files`.
    rows: Vec<(usize, Place, Row)>,
    files: Vec<(PathBuf, Tally)>,
    pub readings: Vec<String>,
    unseen_calls: u64,
}

pub struct Tokenized {
    pub examples: Vec<Example>,
    pub too_long: usize,
}

impl RowSet {
    /// Stops after `most` good rows.
    pub fn read(files: &[PathBuf], fields: &Fields, options: &TextOptions, most: usize) -> Result<Self> {
        let mut own = Self::default();
        for (file, path) in files.iter().enumerate() {
            if own.rows.len() >= most {
                break;
            }
            let (mut shapes, mut tally) =
                (Shapes::new(fields, options.rules == Rules::Second), Tally::default());
            rows::read_file(path, options.encoding.as_deref(), &mut |place, row| {
                own.rows.extend(
                    tally.count(place, row.and_then(|row| shapes.read(row))).map(|row| (file, place, row)),
                );
                // A few rows are too few to judge a file by.
                let is_done = own.rows.len() >= most && (2 * tally.bad < tally.rows || tally.rows >= 100);
                Ok(if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            tally.verdict().with_context(|| path.display().to_string())?;
            own.rows.truncate(most);
            own.readings.extend(
                shapes
                    .readings()
                    .filter(|new| !own.readings.iter().any(|old| old == new))
                    .map(String::from)
                    .collect::<Vec<_>>(),
            );
            own.files.push((path.clone(), tally));
        }
        Ok(own)
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn has_conversations(&self) -> bool {
        self.rows.iter().any(|(_, _, row)| matches!(row, Row::Talk(_)))
    }

    pub fn has_only_text(&self) -> bool {
        self.rows.iter().all(|(_, _, row)| matches!(row, Row::Text(_)))
    }

    /// The `chosen` rows that fit the model's context. Each row's text is let go of.
    pub fn tokenize(
        &mut self,
        chosen: &[usize],
        format: &Format,
        tokenizer: &Tokenizer,
        model: &ModelConfig,
    ) -> Result<Tokenized> {
        let mut done = Tokenized { examples: Vec::with_capacity(chosen.len()), too_long: 0 };
        let (progress, mut failed) =
            (progress_bar("tokenizing [{bar:30}] {eta} left", chosen.len() as u64), 0);
        for part in chosen.chunks(AT_ONCE) {
            let rows: Vec<_> = part
                .iter()
                .map(|&index| std::mem::replace(&mut self.rows[index].2, Row::Text(String::new())))
                .collect();
            let marked: Vec<_> = rows.par_iter().map(|row| mark(row, format, tokenizer, model)).collect();
            for ((&index, row), marked) in part.iter().zip(&rows).zip(marked) {
                let (file, place, _) = self.rows[index];
                match marked {
                    Ok(None) => done.too_long += 1,
                    Ok(Some(marked)) => {
                        self.unseen_calls += marked.unseen_calls as u64;
                        done.examples.push(Example::new(marked, !matches!(row, Row::Text(_))));
                    }
                    Err(error) => {
                        failed += 1;
                        self.files[file].1.reject(place, &error);
                        let (path, all) = (self.files[file].0.display(), Count(chosen.len() as u64));
                        ensure!(
                            2 * failed < chosen.len().max(4),
                            "{path}: {place}: {error:#}; half of the {all} chosen rows cannot be used"
                        );
                    }
                }
            }
            progress.inc(part.len() as u64);
        }
        progress.finish_and_clear();
        Ok(done)
    }

    pub fn left_out(&self) -> u64 {
        self.files.iter().map(|(_, tally)| tally.bad).sum()
    }

    /// Refuses a file of which half has turned out to be bad.
    pub fn notes(&self) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for (path, tally) in &self.files {
            notes.extend(
                tally
                    .verdict()
                    .with_context(|| path.display().to_string())?
                    .map(|note| format!("{}: {note}", path.display())),
            );
        }
        if self.unseen_calls > 0 {
            notes.push(format!(
                "the template does not show tool calls, so the turns that make one have no loss: {} of them",
                Count(self.unseen_calls)
            ));
        }
        Ok(notes)
    }
}

fn mark(row: &Row, format: &Format, tokenizer: &Tokenizer, model: &ModelConfig) -> Result<Option<Marked>> {
    // The last token is only a target.
    let most_tokens = model.context + 1;
    let marked = match row {
        Row::Pair(prompt, answer) => {
            format.mark(&Conversation::of(None, &[prompt, answer]), tokenizer, most_tokens)?
        }
        Row::Talk(conversation) => format.mark(conversation, tokenizer, most_tokens)?,
        Row::Text(text) => {
            ensure!(!text.trim().is_empty(), "its text is empty");
            let own =
                tokenizer.encode_placed(&format.specials.escape(text), true)?.into_iter().map(|(id, _)| id);
            let tokens: Vec<_> = own.chain([tokenizer.end_token()]).collect();
            ensure!(tokens.len() > 1, "its text has no tokens");
            (tokens.len() <= most_tokens).then(|| Marked {
                answers: std::iter::once(1..tokens.len()).collect(),
                tokens,
                unseen_calls: 0,
            })
        }
    };
    marked.iter().try_for_each(|marked| tokenizer.check_ids(&marked.tokens, model.vocabulary))?;
    Ok(marked)
}
