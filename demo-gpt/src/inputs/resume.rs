//! From a stored run to its settings and its data again.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use gpt_formats::data::{Fingerprint, Windows};
use gpt_formats::tokenizer::Tokenizer;
use gpt_formats::units::Count;

use super::batch_size::{ChooseBatchSize, keep_half_life, set_batch_size};
use super::resolve::{Inputs, absolute, open_corpora};
use crate::run::Description;
use crate::settings::{CourseFlags, ScheduleKind, Settings, TextFlags, TrainFlags};

/// A stored run's inputs, with the few flags that a resume takes.
pub fn resume(
    stored: &Description,
    flags: &TrainFlags,
    machines: u64,
    choose: &ChooseBatchSize<'_>,
) -> Result<Inputs> {
    let (old, mut notes) = (&stored.settings, Vec::new());
    let mut settings = Settings {
        machines,
        micro_batch_size: flags.micro_batch_size.or(old.micro_batch_size),
        recompute: flags.model.recompute || old.recompute,
        ..moved(old, [&flags.data, &flags.val_data], &flags.text, &flags.course)?
    };
    flags.tokens.map_or(Ok(()), |tokens| extend(&mut settings, tokens))?;
    settings.check()?;
    set_batch_size(&mut settings, flags, choose, &mut notes)?;
    keep_half_life(
        &mut settings,
        old,
        stored.position.unwrap_or_default().tokens,
        old.model.context as u64,
        &mut notes,
    )?;

    let tokenizer = settings.open_tokenizer()?;
    let windows = stored.open_windows(&settings, &tokenizer)?;
    Ok(Inputs { settings, tokenizer, windows, fingerprints: stored.data.clone(), notes })
}

/// Only a constant learning rate does not depend on the run's length.
fn extend(settings: &mut Settings, tokens: u64) -> Result<()> {
    let (old, context) = (settings.tokens, settings.model.context as u64);
    ensure!(
        settings.schedule == ScheduleKind::Constant,
        "this run's learning rate decays to 0 after {} tokens, so it takes no --tokens: one with --average does",
        Count(old)
    );
    ensure!(tokens >= old, "--tokens counts the whole run, which is {} tokens long already", Count(old));
    settings.tokens = tokens / context * context;
    // Half a token, so that the warm-up rounds down to the same count as before.
    let same = |share: f64| ((share * old as f64).floor() + 0.5) / settings.tokens as f64;
    settings.warmup = settings.warmup.map(|share| same(share).min(share));
    Ok(())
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

/// A stored run's settings, with the data where and as the flags say that it now is.
pub(super) fn moved(
    old: &Settings,
    [data, val_data]: [&[PathBuf]; 2],
    text: &TextFlags,
    course: &CourseFlags,
) -> Result<Settings> {
    let place = |given: &[PathBuf], stored: &[PathBuf]| {
        if given.is_empty() { Ok(stored.to_vec()) } else { absolute(given) }
    };
    let mut settings = old.clone();
    (settings.data, settings.val_data) = (place(data, &old.data)?, place(val_data, &old.val_data)?);
    settings.text.encoding = text.reading.encoding.clone().or(settings.text.encoding);
    settings.save_every = course.save_every.or(old.save_every);
    Ok(settings)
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
    let now = Fingerprint { whole_crc32: then.whole_crc32.and(now.whole_crc32), ..now };
    ensure!(now == then, "{name} has changed since the run began: it has {how}");
    Ok(())
}
