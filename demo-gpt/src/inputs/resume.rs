//! From a stored run to its settings and its data again.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use gpt_formats::data::{Fingerprint, Windows};
use gpt_formats::tokenizer::Tokenizer;
use gpt_formats::units::Count;

use super::batch_size::{ChooseBatchSize, keep_half_life, set_batch_size};
use super::resolve::{Inputs, absolute, open_corpora};
use crate::run::Description;
use crate::settings::{Settings, TrainFlags};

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
        ..flags.clone()
    };
    others.model.recompute = false;
    others.course.save_every = None;
    if others != TrainFlags::default() {
        bail!(
            "a resumed run keeps its settings: only --device, --batch-size, --micro-batch-size, --recompute, --save-every and the data's place can change"
        );
    }
    let (old, mut notes) = (&stored.settings, Vec::new());
    let mut settings = Settings {
        data: moved(&flags.data, &old.data)?,
        val_data: moved(&flags.val_data, &old.val_data)?,
        machines,
        micro_batch_size: flags.micro_batch_size.or(old.micro_batch_size),
        recompute: flags.model.recompute || old.recompute,
        save_every: flags.course.save_every.or(old.save_every),
        ..old.clone()
    };
    settings.check()?;
    set_batch_size(&mut settings, flags, choose, &mut notes)?;
    keep_half_life(&mut settings, old, tokens_seen, old.model.context as u64, &mut notes)?;

    let tokenizer = settings.open_tokenizer()?;
    let windows = stored.open_windows(&settings, &tokenizer)?;
    Ok(Inputs { settings, tokenizer, windows, fingerprints: stored.data.clone(), notes })
}

impl Description {
    /// The run's windows, from where `settings` says that its data is, if that data is still the same.
    pub fn open_windows(&self, settings: &Settings, tokenizer: &Tokenizer) -> Result<Windows> {
        let (corpus, validation) = open_corpora(settings, &find_files(settings)?, tokenizer)?;
        let found =
            [&corpus].into_iter().chain(&validation).map(|corpus| Ok((corpus.name(), corpus.fingerprint()?)));
        let found = found.collect::<Result<Vec<_>>>()?;
        ensure!(found.len() == self.data.len(), "the run began without --val-data, and cannot take any now");
        for ((name, now), then) in found.iter().zip(&self.data) {
            check_unchanged(name, *now, *then)?;
        }
        Windows::new(corpus, validation, settings.model.context, settings.val_tokens, settings.seed)
    }
}

pub(super) fn moved(given: &[PathBuf], stored: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if given.is_empty() { Ok(stored.to_vec()) } else { absolute(given) }
}

/// The training files and the validation files of a stored run.
pub(super) fn find_files(settings: &Settings) -> Result<[Vec<PathBuf>; 2]> {
    let expand = |names, flag| {
        super::expand_by(settings.text.rules, names)
            .with_context(|| format!("the run's data is not where it was: give its new place with {flag}"))
    };
    Ok([expand(&settings.data, "--data")?, expand(&settings.val_data, "--val-data")?])
}

pub(super) fn check_unchanged(name: &str, now: Fingerprint, then: Fingerprint) -> Result<()> {
    let how = if now.tokens == then.tokens {
        "the same number of tokens, but not the same ones".into()
    } else {
        format!("{} tokens, not {}", Count(now.tokens), Count(then.tokens))
    };
    ensure!(now == then, "{name} has changed since the run began: it has {how}");
    Ok(())
}
