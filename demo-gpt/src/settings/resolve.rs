//! From flags, or from a stored run, to settings and open data.

use std::path::{self, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use optim_core::{Beta, Recipe};

use super::{
    BatchSchedule, BatchSize, Forgetting, OptimizerKind, RoundingKind, ScheduleKind, Settings, TrainFlags,
    WeightType,
};
use crate::data::{
    self, Corpus, Fingerprint, GPT2_VOCABULARY, Tokenizer, TokenizerChoice, TokenizerId, Windows,
    window_count,
};
use crate::model::ModelConfig;
use crate::run::Description;
use crate::units::Count;

/// A run's settings and data, and what the user should be told about them.
pub struct Inputs {
    pub settings: Settings,
    pub tokenizer: Tokenizer,
    pub windows: Windows,
    pub fingerprints: Vec<Fingerprint>,
    pub notes: Vec<String>,
}

/// Times a few batch sizes under these settings, and picks one.
pub type ChooseBatchSize<'a> = dyn Fn(&Settings) -> Result<u64> + 'a;

impl Settings {
    /// All that the flags settle without the data: batch size 1, and 0 for token counts that were not given.
    pub fn from_flags(
        flags: &TrainFlags,
        model: ModelConfig,
        choice: TokenizerChoice,
        machines: u64,
    ) -> Result<Self> {
        let optimizer = flags.optimizer.settings(flags.model.model.unwrap_or_default())?;
        let weights = flags.model.weights.unwrap_or(WeightType::F32);
        ensure!(
            flags.rounding.is_none() || weights != WeightType::F32,
            "--rounding needs --weights bf16: f32 weights are not rounded"
        );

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
            text: flags.text.clone(),
            optimizer,
            schedule: flags.schedule.unwrap_or(ScheduleKind::Cosine),
            rounding: flags.rounding.unwrap_or(RoundingKind::Stochastic),
            clip: flags.clip,
            batch_size: BatchSchedule::fixed(1),
            machines,
            micro_batch_size: flags.micro_batch_size,
            recompute: flags.model.recompute,
            tokens: flags.tokens.unwrap_or(0),
            val_tokens: flags.val_tokens.unwrap_or(0),
            seed: flags.seed.unwrap_or(0),
            save_every: flags.save_every,
        };
        settings.check()?;
        Ok(settings)
    }
}

pub fn resolve(flags: &TrainFlags, machines: u64, choose: &ChooseBatchSize<'_>) -> Result<Inputs> {
    let (preset, mut notes) = (flags.model.model.unwrap_or_default(), Vec::new());
    let files = [data::expand(&flags.data)?, data::expand(&flags.val_data)?];
    let choice = flags
        .tokenizer
        .clone()
        .map_or_else(|| default_tokenizer(&files.concat(), preset.defaults().model.vocabulary), Ok)?;
    let tokenizer = Tokenizer::open(&choice)?;
    let model = flags.model.config(tokenizer.vocabulary())?;
    if model.vocabulary > 2 * tokenizer.vocabulary() {
        let (has, uses) = (Count(model.vocabulary as u64), tokenizer.vocabulary());
        notes.push(format!("the model has {has} token ids, but the {choice} tokenizer uses {uses}: see --tokenizer and --vocab"));
    }
    let mut settings = Settings::from_flags(flags, model, choice, machines)?;
    set_batch_size(&mut settings, flags, choose, &mut notes)?;
    scale_defaults(&mut settings, flags, &mut notes)?;

    let (corpus, validation) = open_corpora(&settings, &files, &tokenizer)?;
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

    let [least, most] = preset.defaults().tokens;
    let epoch = (windows.training_count() * context).clamp(least, most);
    let tokens = flags.tokens.unwrap_or(epoch.max(first_step(&settings)));
    settings.tokens = tokens / context * context;
    Ok(Inputs { fingerprints: windows.fingerprints()?, settings, tokenizer, windows, notes })
}

/// Settings that have passed every check that needs no data, for a tokenizer of this `vocabulary`.
pub fn without_data(flags: &TrainFlags, vocabulary: usize) -> Result<Settings> {
    let choice = flags.tokenizer.clone().unwrap_or(TokenizerChoice::Bytes);
    let mut settings = Settings::from_flags(flags, flags.model.config(vocabulary)?, choice, 1)?;
    set_batch_size(&mut settings, flags, &|_| Ok(1), &mut Vec::new())?;
    scale_defaults(&mut settings, flags, &mut Vec::new())?;
    Ok(settings)
}

fn first_step(settings: &Settings) -> u64 {
    settings.batch_size.at(0) * settings.machines * settings.model.context as u64
}

/// A stored run's inputs. Flags may change how it runs, or say where its data now is, and nothing else.
pub fn resume(
    stored: &Description,
    tokens_seen: u64,
    flags: &TrainFlags,
    machines: u64,
    choose: &ChooseBatchSize<'_>,
) -> Result<Inputs> {
    let mut others = TrainFlags {
        data: vec![],
        val_data: vec![],
        batch_size: None,
        micro_batch_size: None,
        save_every: None,
        ..flags.clone()
    };
    others.model.recompute = false;
    if others != TrainFlags::default() {
        bail!(
            "a resumed run keeps its settings: only --device, --batch-size, --micro-batch-size, --recompute, --save-every and the data's place can change"
        );
    }
    let (old, mut notes) = (&stored.settings, Vec::new());
    let moved = |given: &[PathBuf], stored: &[PathBuf]| {
        if given.is_empty() { Ok(stored.to_vec()) } else { absolute(given) }
    };
    let mut settings = Settings {
        data: moved(&flags.data, &old.data)?,
        val_data: moved(&flags.val_data, &old.val_data)?,
        machines,
        micro_batch_size: flags.micro_batch_size.or(old.micro_batch_size),
        recompute: flags.model.recompute || old.recompute,
        save_every: flags.save_every.or(old.save_every),
        ..old.clone()
    };
    settings.check()?;
    set_batch_size(&mut settings, flags, choose, &mut notes)?;
    let [from, to] = [old, &settings].map(|settings| settings.batch_size.at(tokens_seen) * settings.machines);
    if from != to {
        let half_life = old.optimizer.second_moment.decay()?.half_life(from * old.model.context as u64)?;
        settings.optimizer.second_moment = Forgetting::HalfLife(half_life.tokens());
        notes.push(format!("the batch size goes from {from} to {to}; the second moment keeps its half-life, and the learning rate its schedule"));
    }

    let tokenizer = Tokenizer::open(&settings.tokenizer)?;
    let windows = stored.open_windows(&settings, &tokenizer)?;
    Ok(Inputs { settings, tokenizer, windows, fingerprints: stored.data.clone(), notes })
}

impl Description {
    /// The run's windows, from where `settings` says that its data is, if that data is still the same.
    pub fn open_windows(&self, settings: &Settings, tokenizer: &Tokenizer) -> Result<Windows> {
        let expand = |names| {
            data::expand(names).context("the run's data is not where it was: give its new place with --data")
        };
        let (corpus, validation) =
            open_corpora(settings, &[expand(&settings.data)?, expand(&settings.val_data)?], tokenizer)?;
        let found =
            [&corpus].into_iter().chain(&validation).map(|corpus| Ok((corpus.name(), corpus.fingerprint()?)));
        let found = found.collect::<Result<Vec<_>>>()?;
        ensure!(found.len() == self.data.len(), "the run began without --val-data, and cannot take any now");
        for ((name, now), then) in found.iter().zip(&self.data) {
            let how = if now.tokens == then.tokens {
                "the same number of tokens, but not the same ones".into()
            } else {
                format!("{} tokens, not {}", Count(now.tokens), Count(then.tokens))
            };
            ensure!(now == then, "{name} has changed since the run began: it has {how}");
        }
        Windows::new(corpus, validation, settings.model.context, settings.val_tokens, settings.seed)
    }
}

fn absolute(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    paths.iter().map(|name| Ok(path::absolute(name)?)).collect()
}

/// That of the token files, if there are any, and otherwise the one that fills the vocabulary.
pub fn default_tokenizer(files: &[PathBuf], preset_vocabulary: usize) -> Result<TokenizerChoice> {
    match data::tokenizer_of_token_files(files)? {
        Some(TokenizerId::File(_)) => {
            bail!("the shards were prepared with a tokenizer.json: name it with --tokenizer")
        }
        Some(TokenizerId::Gpt2) => Ok(TokenizerChoice::Gpt2),
        None if preset_vocabulary == GPT2_VOCABULARY => Ok(TokenizerChoice::Gpt2),
        Some(TokenizerId::Bytes) | None => Ok(TokenizerChoice::Bytes),
    }
}

fn open_corpora(
    settings: &Settings,
    [files, validation]: &[Vec<PathBuf>; 2],
    tokenizer: &Tokenizer,
) -> Result<(Corpus, Option<Corpus>)> {
    let identity = |file: &PathBuf| file.canonicalize().unwrap_or_else(|_| file.clone());
    let held_out: std::collections::HashSet<_> = validation.iter().map(identity).collect();
    // A folder of shards often holds the validation shard too.
    let training: Vec<_> = files.iter().filter(|file| !held_out.contains(&identity(file))).cloned().collect();
    ensure!(
        files.is_empty() || !training.is_empty(),
        "every file of --data is also in --val-data, so none is left to train on"
    );
    let open = |files: &[PathBuf]| Corpus::open(files, &settings.text, tokenizer, settings.model.vocabulary);
    Ok((open(&training)?, (!validation.is_empty()).then(|| open(validation)).transpose()?))
}

fn set_batch_size(
    settings: &mut Settings,
    flags: &TrainFlags,
    choose: &ChooseBatchSize<'_>,
    notes: &mut Vec<String>,
) -> Result<()> {
    match &flags.batch_size {
        Some(BatchSize::Given(schedule)) => settings.batch_size = schedule.clone(),
        Some(BatchSize::Auto) => {
            ensure!(
                settings.micro_batch_size.is_none(),
                "--batch-size auto looks for the smallest fast batch, so it takes no --micro-batch-size"
            );
            ensure!(
                settings.machines == 1,
                "--batch-size auto times one machine: run it alone, then give its answer to all"
            );
            settings.batch_size = BatchSchedule::fixed(choose(settings)?);
            notes.push(format!(
                "batch size {} is the smallest within 5% of the best throughput",
                settings.batch_size
            ));
        }
        None => {}
    }
    let (micro, batch) = (flags.micro_batch_size.unwrap_or(1), settings.batch_size.largest());
    ensure!(micro <= batch, "--micro-batch-size {micro} is larger than --batch-size {batch}");
    let (tokens, step) = (flags.tokens.unwrap_or(u64::MAX), first_step(settings));
    ensure!(tokens >= step, "--tokens {tokens} is less than one step, which takes {} tokens", Count(step));
    Ok(())
}

/// Moves the presets' defaults, which are for batch size 1, to the batch size of the run.
fn scale_defaults(settings: &mut Settings, flags: &TrainFlags, notes: &mut Vec<String>) -> Result<()> {
    let (optimizer, given) = (&mut settings.optimizer, &flags.optimizer);
    let [_, adaptive] = optimizer.build()?;
    let at_one = Recipe::new(adaptive, optimizer.lr, 1, settings.model.context as u64)?;
    if given.lr.is_none() {
        optimizer.lr = at_one.rescale(settings.batch_size.at(0) * settings.machines)?.learning_rate();
    }
    let largest = at_one.rescale(settings.batch_size.largest() * settings.machines)?;
    let uses_adam = matches!(optimizer.kind, OptimizerKind::Adam | OptimizerKind::Muon);
    let beta1 = optimizer.first_moment.decay()?.beta(largest.tokens_per_step())?.get();
    let floor = if optimizer.kind == OptimizerKind::Muon { 0.9 } else { beta1 };
    if let Some(beta2) = largest.beta2().map(Beta::get).filter(|&beta2| uses_adam && beta2 < floor) {
        if given.beta2.is_none() && given.t2.is_none() {
            optimizer.second_moment =
                Forgetting::HalfLife(Beta::new(floor)?.half_life(largest.tokens_per_step())?.tokens());
            notes.push(format!("the default half-life gives β₂ = {beta2:.4} at this batch size, so β₂ is raised to β₁ = {floor:.4}"));
        } else {
            notes.push(format!("β₂ = {beta2:.4} lies below β₁ = {floor:.4}, where Adam can be unstable"));
        }
    }
    Ok(())
}
