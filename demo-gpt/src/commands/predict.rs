//! `demo-gpt predict`.

use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gpt_engine::answer::{Question, answer_all};
use gpt_engine::shuffle::mix;
use gpt_formats::atomic::folder_of;
use gpt_formats::chat::Conversation;
use gpt_formats::checksum;
use gpt_formats::examples::{Fields, Pattern, Shape, for_questions};
use gpt_formats::options::TextOptions;
use gpt_formats::progress::progress_bar;
use gpt_formats::rows::{self, Json, Object, RowWriter, Tally, quoted};
use gpt_formats::units::Count;

use super::output::print;
use super::speaking::{Asking, Speaker};
use crate::marking::after_reasoning;
use crate::quiz::allowance;
use crate::settings::ReadingFlags;

/// Rows are answered and written in batches of about this much work, which is what a stop can lose.
const BATCH_TIME: Duration = Duration::from_secs(5);
const BATCH_ROWS: [usize; 2] = [8, 256];

#[derive(clap::Args)]
pub struct Arguments {
    /// The rows to answer: JSON, JSON Lines, CSV, TSV or Parquet
    #[arg(long, value_name = "FILE")]
    data: PathBuf,
    /// A .csv, .tsv or .jsonl file for those rows, each with its answer
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Replace that file, once every row is answered
    #[arg(long)]
    overwrite: bool,
    /// Go on after the rows that a stopped run has written
    #[arg(long)]
    resume: bool,
    /// The field that holds the prompt [default: the one that the run learnt]
    #[arg(long, value_name = "NAME")]
    prompt_field: Option<String>,
    /// A prompt from several fields, such as '{context}\n{question}'
    #[arg(long, value_name = "PATTERN", conflicts_with = "prompt_field", allow_hyphen_values = true)]
    prompt: Option<Pattern>,
    /// The most tokens of an answer [default: twice the longest that the run learnt, or 512]
    #[arg(long, value_name = "TOKENS", value_parser = clap::value_parser!(u32).range(1..))]
    answer_tokens: Option<u32>,
    #[command(flatten)]
    asking: Asking,
    #[command(flatten)]
    reading: ReadingFlags,
    #[command(flatten)]
    speaker: Speaker,
}

/// The rows of `--data`, and what each asks.
struct Questions<'a> {
    path: &'a Path,
    options: TextOptions,
    given: Fields,
    learnt: Vec<Shape>,
}

impl Questions<'_> {
    fn of(&self, row: &Object) -> Result<(Shape, Conversation)> {
        let shape = for_questions(&self.given, &self.learnt, row)?;
        shape.question(row.clone(), &self.options).map(|asked| (shape, asked))
    }

    /// Passes on each row that has cells, and its prompt unless that cannot be made. Returns a note on any bad rows.
    fn read<T>(
        &self,
        prompt: impl Fn(&Object) -> Result<T>,
        mut sink: impl FnMut(Object, Option<T>) -> Result<()>,
    ) -> Result<Option<String>> {
        let mut tally = Tally::default();
        rows::read_file(self.path, &self.options, &mut |place, row| {
            match row {
                Ok(row) => {
                    let prompt = tally.count(place, prompt(&row));
                    sink(row, prompt).with_context(|| place.to_string())?;
                }
                Err(error) => _ = tally.count::<()>(place, Err(error)),
            }
            Ok(ControlFlow::Continue(()))
        })?;
        ensure!(tally.rows > 0, "{} holds no rows", self.path.display());
        tally.verdict(self.options.max_bad_rows).with_context(|| self.path.display().to_string())
    }
}

/// How many rows have been seen, and a hash of their letters and digits, which no format changes.
#[derive(Clone, Copy, Default, PartialEq)]
struct Seen(u64, u64);

impl Seen {
    fn add(&mut self, row: &Object, answer: &str) {
        let cells =
            row.0.iter().filter(|(name, _)| name != answer).map(|(_, value)| value.clone().into_cell());
        let sum = cells
            .map(|cell| {
                u64::from(checksum::of_bytes(cell.replace(|own: char| !own.is_alphanumeric(), "").as_bytes()))
            })
            .sum::<u64>();
        *self = Self(self.0 + 1, mix(self.1 ^ sum));
    }
}

impl Arguments {
    /// The file that takes the rows. An old `--out` stays until the new one is whole.
    fn target(&self) -> Result<PathBuf> {
        let (out, name) = (&self.out, self.out.display());
        ensure!(
            self.data.metadata().with_context(|| format!("cannot read {}", self.data.display()))?.is_file(),
            "--data is read twice, so it must be a file"
        );
        ensure!(
            out.canonicalize().ok() != Some(self.data.canonicalize()?),
            "{name} is the file to read: write to another"
        );
        let partial =
            out.with_extension(format!("partial.{}", out.extension().unwrap_or_default().display()));
        ensure!(
            !out.exists() || self.overwrite || self.resume,
            "{name} is there already: go on with it by --resume, or replace it with --overwrite"
        );
        Ok(if (self.resume && partial.exists()) || (out.exists() && self.overwrite) {
            partial
        } else {
            out.clone()
        })
    }
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { data, out, asking, speaker, .. } = arguments;
    let (mut writer, target, origin) = (RowWriter::new(out)?, arguments.target()?, speaker.open()?);
    let ((tokenizer, _, format), context) = (asking.open(&origin)?, asking.context(&origin));
    let learnt = origin
        .finetuning
        .iter()
        .flat_map(|own| own.readings.iter().flat_map(|both| both[0].iter().flatten()));
    let mut given = Fields {
        prompt_field: arguments.prompt_field.clone(),
        prompt: arguments.prompt.clone(),
        answer_field: None,
    };
    if given == Fields::default() {
        given.prompt_field = origin
            .finetuning
            .as_ref()
            .filter(|own| own.readings.is_none())
            .and_then(|own| own.fields.prompt_field.clone());
    }
    let learnt: Vec<_> = learnt
        .map(|reading| reading.shape.clone())
        .filter(|shape| !matches!(shape, Shape::Text(_)))
        .collect();
    let longest = origin
        .finetuning
        .as_ref()
        .filter(|_| !learnt.is_empty())
        .map_or(512, |own| allowance(own.room.targets));
    let most_tokens = arguments.answer_tokens.map_or(longest, |tokens| tokens as usize);
    let questions = Questions { path: data, options: arguments.reading.options(), given, learnt };
    let prompt = |row: &Object| {
        let (shape, asked) = questions.of(row)?;
        let tokens = format
            .prompt(&asked, &tokenizer, context - 1)?
            .with_context(|| format!("it does not fit the context of {context} tokens"))?;
        tokenizer.check_ids(&tokens, origin.config.vocabulary).map(|()| (shape, tokens))
    };

    // Whatever would stop the run is found before it begins.
    let (mut total, mut names, mut trial) = (0, Vec::new(), RowWriter::new(out)?);
    let mut taken = std::collections::BTreeSet::new();
    let note = questions.read(prompt, |row, prompt| {
        total += 1;
        if let Some((shape, _)) = prompt.filter(|_| names.is_empty()) {
            names = [shape.answer_field().unwrap_or("answer"), "prediction"].map(String::from).into();
        }
        taken.extend(row.keys().map(|name| name.trim().to_lowercase()).filter(|name| {
            name.starts_with("prediction") || names.iter().any(|own| own.trim().to_lowercase() == *name)
        }));
        trial.line(row).map(drop)
    })?;
    let column = names
        .into_iter()
        .chain((2..).map(|number| format!("prediction_{number}")))
        .find(|name| !taken.contains(&name.trim().to_lowercase()))
        .unwrap_or_default();
    note.iter().for_each(|note| {
        eprintln!("note: {}: {}", data.display(), note.replacen("left out", "get no answer", 1))
    });

    let mut done = Seen::default();
    if arguments.resume && target.metadata().is_ok_and(|file| file.len() > 0) {
        rows::read_file(&target, &TextOptions::default(), &mut |place, row| {
            done.add(&row.with_context(|| place.to_string())?, &column);
            Ok(ControlFlow::Continue(()))
        })?;
    }
    let other_rows = || format!("{} holds the answers to other rows", target.display());
    ensure!(done.0 <= total, other_rows());
    let (config, mut device) = speaker.load(&origin, context)?;
    let cannot_write = || format!("cannot write {}", target.display());
    let open = || {
        File::options()
            .create(true)
            .write(true)
            .append(arguments.resume)
            .truncate(!arguments.resume)
            .open(&target)
    };
    let mut file = fs::create_dir_all(folder_of(&target)).and_then(|()| open()).with_context(cannot_write)?;
    let progress = progress_bar("answering [{bar:30}] {human_pos} of {human_len} rows, {eta} left", total)
        .with_position(done.0);

    let (mut batch, mut batch_rows, mut skipped) = (Vec::new(), BATCH_ROWS[0], Seen::default());
    let mut left = total;
    questions.read(prompt, |mut row, prompt| {
        left = left.saturating_sub(1);
        if skipped.0 < done.0 {
            skipped.add(&row, &column);
            ensure!(skipped.0 < done.0 || skipped == done, other_rows());
            row.set(&column, Json::Null);
            return writer.line(row).map(drop);
        }
        batch.push((row, prompt.map(|(_, tokens)| tokens)));
        if batch.len() < batch_rows && left > 0 {
            return Ok(());
        }
        let asked: Vec<_> = batch
            .iter()
            .filter_map(|(_, prompt)| Some(Question { prompt: prompt.as_ref()?, most_tokens }))
            .collect();
        let (began, mut lines) = (Instant::now(), Vec::new());
        let mut answers =
            answer_all(device.as_mut(), config, tokenizer.vocabulary(), &asked, &format.stops, &mut || {
                progress.inc(1)
            })?
            .into_iter();
        for (mut row, prompt) in batch.drain(..) {
            let answer =
                prompt.and_then(|_| answers.next()).map(|tokens| tokenizer.decode(&tokens)).transpose()?;
            row.set(&column, answer.map_or(Json::Null, |text| Json::Text(after_reasoning(&text).into())));
            lines.extend(writer.line(row)?);
        }
        // One write, so that a stop leaves whole rows.
        file.write_all(&lines).and_then(|()| file.sync_data()).with_context(cannot_write)?;
        batch_rows = if began.elapsed() < BATCH_TIME { 2 * batch_rows } else { batch_rows / 2 }
            .clamp(BATCH_ROWS[0], BATCH_ROWS[1]);
        progress.set_position(total - left);
        if progress.is_hidden() && progress.elapsed() > BATCH_TIME {
            eprintln!("{} of {} rows", Count(total - left), Count(total));
        }
        Ok(())
    })?;
    progress.finish_and_clear();
    drop(file);
    fs::rename(&target, out).with_context(cannot_write)?;
    print(format!(
        "wrote {} rows to {}, with the answers in {}",
        Count(total),
        out.display(),
        quoted(&column)
    ))
}
