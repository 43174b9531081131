//! From the flags of `train` to settings and open data.

use std::path::{self, PathBuf};

use anyhow::{Context, Result};
use gpt_engine::model::{ModelConfig, WeightType};
use gpt_formats::data::{self, Batches, Corpus, Fingerprint, Source, Windows, window_count};
use gpt_formats::tokenizer::{GPT2_VOCABULARY, TOKENIZER, Tokenizer, TokenizerChoice, TokenizerId};

use super::batch_size::{ChooseBatchSize, first_step, scale_defaults, set_batch_size};
use crate::settings::{BatchSchedule, RoundingKind, ScheduleKind, Settings, Task, TrainFlags, migration};

/// By default. Past this a small model learns a short text by heart, and its held-out loss climbs.
const MOST_EPOCHS: u64 = 6;

/// A run's settings and data, and what the user should be told about them.
pub struct Inputs {
    pub settings: Settings,
    pub tokenizer: Tokenizer,
    pub windows: Windows,
    pub fingerprints: Vec<Fingerprint>,
    pub notes: Vec<String>,
}

impl Settings {
    /// All that the flags settle without the data: batch size 1, and 0 for token counts that were not given.
    pub fn from_flags(
        flags: &TrainFlags,
        model: ModelConfig,
        choice: TokenizerChoice,
        machines: u64,
    ) -> Result<Self> {
        let preset = flags.model.model.unwrap_or_default();
        let defaults =
            if flags.course.as_version_2 { migration::defaults(preset) } else { preset.defaults() };
        let mut optimizer = flags.optimizer.settings(defaults.optimizer)?;
        let usual = flags.average.map_or(ScheduleKind::Cosine, |_| ScheduleKind::Constant);
        let schedule = flags.course.schedule.unwrap_or(usual);
        // A preset's rate is a cosine's peak. Held that high, it leaves the average behind the cosine.
        if flags.average.is_some() && schedule == ScheduleKind::Constant && flags.optimizer.lr.is_none() {
            optimizer.lr /= 2.0;
        }
        let weights = flags.model.weights.unwrap_or(WeightType::F32);
        let settings = Self {
            model,
            weights,
            tokenizer: if let TokenizerChoice::File(file) = choice {
                TokenizerChoice::File(path::absolute(file)?)
            } else {
                choice
            },
            data: absolute(&flags.data)?,
            val_data: absolute(&flags.val_data)?,
            text: flags.course.text_options(&flags.text),
            optimizer,
            schedule,
            warmup: flags.course.warmup,
            average: flags.average,
            rounding: RoundingKind::from_flag(flags.course.rounding, weights)?,
            approximates: flags.course.approximates(weights),
            clip: flags.course.clip,
            batch_size: BatchSchedule::fixed(1),
            machines,
            micro_batch_size: flags.micro_batch_size,
            recompute: flags.model.recompute,
            tokens: flags.tokens.unwrap_or(0),
            val_tokens: flags.val_tokens.unwrap_or(0),
            seed: flags.seed.unwrap_or(0),
            save_every: flags.course.save_every,
            validation: flags.course.validation(),
            task: Task::Pretraining,
        };
        settings.check()?;
        Ok(settings)
    }
}

pub fn resolve(flags: &TrainFlags, machines: u64, choose: &ChooseBatchSize<'_>) -> Result<Inputs> {
    let (preset, mut notes) = (flags.model.model.unwrap_or_default(), Vec::new());
    let files = [crate::inputs::expand(&flags.data)?, crate::inputs::expand(&flags.val_data)?];
    let choice = flags
        .tokenizer
        .clone()
        .map_or_else(|| default_tokenizer(&files.concat(), preset.defaults().model.vocabulary), Ok)?;
    let tokenizer = data::tokenizer_for(&choice, source(&training_files(&files)?), &flags.text.options())?;
    // Version 2 never made a preset's vocabulary smaller.
    let least = if flags.course.as_version_2 && flags.model.vocab.is_none() {
        preset.defaults().model.vocabulary
    } else {
        0
    };
    let model = flags.model.config(tokenizer.vocabulary().max(least))?;
    let mut settings = Settings::from_flags(flags, model, choice, machines)?;
    set_batch_size(&mut settings, flags, choose, &mut notes)?;
    scale_defaults(&mut settings, &flags.optimizer, model.context as u64, &mut notes)?;

    let (corpus, validation) = open_corpora(&settings, &files, &tokenizer)?;
    notes.extend([&corpus].into_iter().chain(&validation).flat_map(|corpus| corpus.notes.clone()));
    let context = model.context as u64;
    let val_tokens = flags.val_tokens.unwrap_or_else(|| {
        let available = validation
            .as_ref()
            .map_or(window_count(&corpus, model.context) / 10, |own| window_count(own, model.context));
        // A power of two that costs about as much as 131,072 tokens do at four million parameters.
        let affordable = 1 << ((1 << 39) / model.parameters()).clamp(1, 1 << 17).ilog2();
        (affordable / context).min(available).max(1) * context
    });
    settings.val_tokens = val_tokens.next_multiple_of(context);
    let windows = Windows::new(corpus, validation, model.context, settings.val_tokens, settings.seed)?;

    let ([least, most], epoch) = (preset.defaults().tokens, windows.tokens_in_epoch());
    let usual = match least {
        _ if flags.course.as_version_2 => epoch.clamp(least, most),
        0 => epoch.min(most),
        _ => least.clamp(epoch, MOST_EPOCHS * epoch),
    };
    let tokens = flags.tokens.unwrap_or(usual.max(first_step(&settings)));
    settings.tokens = tokens / context * context;
    Ok(Inputs { fingerprints: windows.fingerprints()?, settings, tokenizer, windows, notes })
}

/// Settings that have passed every check that needs no data, for a tokenizer of this `vocabulary`.
pub fn without_data(flags: &TrainFlags, vocabulary: usize) -> Result<Settings> {
    let choice = flags.tokenizer.clone().unwrap_or(TokenizerChoice::Bytes);
    let mut settings = Settings::from_flags(flags, flags.model.config(vocabulary)?, choice, 1)?;
    set_batch_size(&mut settings, flags, &|_| Ok(1), &mut Vec::new())?;
    let context = settings.model.context as u64;
    scale_defaults(&mut settings, &flags.optimizer, context, &mut Vec::new())?;
    Ok(settings)
}

pub(super) fn absolute(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    paths.iter().map(|name| Ok(path::absolute(name)?)).collect()
}

/// The tokenizer of the token files, if there are any, and otherwise the one that fills the vocabulary.
pub fn default_tokenizer(files: &[PathBuf], preset_vocabulary: usize) -> Result<TokenizerChoice> {
    match data::tokenizer_of_token_files(files)? {
        Some(TokenizerId::File(_)) => {
            let beside = files.iter().map(|file| file.with_file_name(TOKENIZER)).find(|file| file.exists());
            beside
                .map(TokenizerChoice::File)
                .context("the shards were prepared with a tokenizer.json: name it with --tokenizer")
        }
        Some(TokenizerId::Gpt2) => Ok(TokenizerChoice::Gpt2),
        None if preset_vocabulary == GPT2_VOCABULARY => Ok(TokenizerChoice::Gpt2),
        Some(TokenizerId::Bytes) | None => Ok(TokenizerChoice::Bytes),
    }
}

fn training_files([files, validation]: &[Vec<PathBuf>; 2]) -> Result<Vec<PathBuf>> {
    let mut training = files.clone();
    data::leave_out(&mut training, validation).map(|()| training)
}

fn source(files: &[PathBuf]) -> Source<'_> {
    let own = Source::Text { name: "demo-gpt's own source", bytes: super::OWN_SOURCE };
    if files.is_empty() { own } else { Source::Files(files) }
}

pub(super) fn open_corpora(
    settings: &Settings,
    files: &[Vec<PathBuf>; 2],
    tokenizer: &Tokenizer,
) -> Result<(Corpus, Option<Corpus>)> {
    let open =
        |files: &[PathBuf]| Corpus::open(source(files), &settings.text, tokenizer, settings.model.vocabulary);
    Ok((open(&training_files(files)?)?, (!files[1].is_empty()).then(|| open(&files[1])).transpose()?))
}
