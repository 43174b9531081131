//! From a fine-tuning run's files to its examples.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gpt_formats::examples::{Encoded, ExampleEncoder, RowSet, Split};
use gpt_formats::options::TextOptions;
use gpt_formats::units::Count;

use crate::settings::Finetuning;

/// The rows of `--data` and of `--val-data`, and which of them are trained on and held out.
pub struct Rows<'a> {
    pub sets: [RowSet<'a>; 2],
    has_val_data: bool,
    split: Split,
}

/// What the user is told of the data.
#[derive(Default)]
pub struct Account {
    /// The training and the held-out rows that were left out for their length.
    pub too_long: [usize; 2],
    pub bad_rows: u64,
    /// What the rows were taken for.
    pub readings: Vec<String>,
    pub notes: Vec<String>,
}

impl<'a> Rows<'a> {
    pub fn read(own: &'a Finetuning, options: &'a TextOptions, files: &[Vec<PathBuf>; 2]) -> Result<Self> {
        let has_val_data = !files[1].is_empty();
        let survey = |set: usize| {
            let stored = own.readings.as_ref().map(|both| &both[set][..]);
            RowSet::survey(
                &files[set],
                &own.fields,
                options,
                stored,
                own.sample.rows_needed(has_val_data)[set],
            )
        };
        let sets = [survey(0)?, survey(1)?];
        let split =
            own.sample.split(&sets[0].keys, has_val_data.then_some(&sets[1].keys), options.is_lenient);
        let is_used_up = own.epochs > 0 && split.training.is_empty() && !sets[0].keys.is_empty();
        ensure!(
            !is_used_up || !has_val_data,
            "every row of --data is also in --val-data, so none is left to train on. To see what a model has memorised, train it first, and then evaluate it with --epochs 0"
        );
        ensure!(!is_used_up, "holding out {} rows leaves no example to train on", split.held_out.len());
        Ok(Self { sets, has_val_data, split })
    }

    pub fn any(&self, holds: impl Fn(&RowSet<'a>) -> bool) -> bool {
        self.sets.iter().any(holds)
    }

    /// The training and the held-out examples.
    pub fn encode(
        &self,
        encoder: &ExampleEncoder<'_>,
        own: &Finetuning,
        options: &TextOptions,
    ) -> Result<([Encoded; 2], Account)> {
        let mut account = Account::default();
        for set in &self.sets {
            account.bad_rows += set.bad_rows;
            account.notes.extend(set.notes.iter().cloned());
            for reading in set.described() {
                account.readings.extend((!account.readings.contains(&reading)).then_some(reading));
            }
        }
        let (Split { training, held_out, copies }, val_set) = (&self.split, usize::from(self.has_val_data));
        if *copies > 0 && own.epochs > 0 {
            account.notes.push(format!(
                "{} rows are copies of held-out ones, and are not trained on",
                Count(*copies as u64)
            ));
        }
        let mut encode = |part: usize, set: usize, chosen: &[usize], wanted: Option<u64>| {
            let (kind, flag, count) =
                (["training", "held-out"][part], ["--data", "--val-data"][set], chosen.len() as u64);
            ensure!(wanted == Some(0) || !self.sets[set].keys.is_empty(), "{flag} holds no examples");
            if count == 0 && wanted.is_none() {
                account.notes.push("the data has only one distinct example, so none is held out".into());
            }
            account.notes.extend(
                wanted
                    .filter(|&wanted| wanted > count)
                    .map(|wanted| format!("{flag} has only {count} {kind} examples, not {wanted}")),
            );
            let encoded = encoder.encode(&self.sets[set], chosen, part == 1)?;
            // Version 2 left out any number of long examples.
            let verdict = encoded.tally.verdict(if options.is_lenient { 1.0 } else { options.max_bad_rows });
            account.notes.extend(
                verdict
                    .with_context(|| format!("of the {kind} examples"))?
                    .map(|note| format!("of the {kind} examples, {note}")),
            );
            account.bad_rows += encoded.tally.bad;
            account.too_long[part] = encoded.too_long;
            Ok(encoded)
        };
        let both = [
            encode(0, 0, training, own.sample.examples)?,
            encode(1, val_set, held_out, own.sample.val_examples)?,
        ];
        Ok((both, account))
    }
}
