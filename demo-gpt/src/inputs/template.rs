//! Which template a model's conversations are in.

use std::time::SystemTime;

use anyhow::{Context, Result};
use gpt_formats::chat::{Format, Template, problem_template, with_system};
use gpt_formats::options::{Rules, TextOptions};
use gpt_formats::text::read_small_text;
use gpt_formats::tokenizer::{Specials, Tokenizer};

use crate::origin::Origin;
use crate::settings::{Finetuning, LearntTemplate, TemplateChoice};

fn now() -> LearntTemplate {
    LearntTemplate::Chat { time: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64) }
}

pub fn has_template(tokenizer: &Tokenizer) -> bool {
    tokenizer.config().is_some_and(|config| config.templates.contains_key("default"))
}

fn set_template(tokenizer: &mut Tokenizer, source: String) -> Result<()> {
    tokenizer.config_mut().context("a chat template needs a pretrained model")?.templates =
        [("default".into(), source)].into();
    Ok(())
}

/// The template that is `given`, or else the one that `origin` answers in. A file's becomes the tokenizer's own, and so
/// goes wherever that does.
pub fn choose(
    given: Option<&TemplateChoice>,
    origin: &Origin,
    tokenizer: &mut Tokenizer,
) -> Result<LearntTemplate> {
    let learnt =
        origin.finetuning.as_ref().map(|own| own.template).filter(|&own| own != LearntTemplate::Unchanged);
    Ok(match (given, learnt) {
        (Some(TemplateChoice::File(path)), _) => {
            let source = read_small_text(path, 1 << 20).with_context(|| {
                format!("the template is not chat or problem, and {} cannot be read", path.display())
            })?;
            set_template(tokenizer, source).map(|()| now())?
        }
        (None, Some(learnt))
        | (Some(TemplateChoice::Problem), Some(learnt @ LearntTemplate::Problem { .. })) => learnt,
        (Some(TemplateChoice::Chat), _) => now(),
        (None, None) if has_template(tokenizer) => now(),
        _ => LearntTemplate::Problem { rounds: false },
    })
}

/// Makes the tokenizer's files hold the template that a run trains in, for other programs.
pub fn install(own: &Finetuning, tokenizer: &mut Tokenizer) -> Result<()> {
    if let (LearntTemplate::Problem { rounds }, Some(_)) = (own.template, tokenizer.config()) {
        set_template(tokenizer, problem_template(tokenizer, rounds)?)?;
    }
    if let Some((system, config)) = own.system.as_ref().zip(tokenizer.config_mut()) {
        config.templates.values_mut().for_each(|source| *source = with_system(source, system));
    }
    Ok(())
}

/// A chat template's stop tokens are added to the tokenizer's.
pub fn format(
    tokenizer: &mut Tokenizer,
    template: LearntTemplate,
    system: Option<&String>,
    options: &TextOptions,
) -> Result<Format> {
    let specials = if options.rules == Rules::First { Specials::default() } else { Specials::of(tokenizer)? };
    let mut format = match template {
        LearntTemplate::Chat { time } => {
            let template =
                Template::new(tokenizer.config().context("a chat template needs a pretrained model")?, time)?;
            Format::chat(tokenizer, specials, template, options.is_lenient)?
        }
        _ => Format::problem(tokenizer, specials),
    };
    if let Some(config) = tokenizer.config_mut().filter(|_| format.is_chat()) {
        config.add_stops(format.stops.iter().copied());
    }
    format.system = system.cloned();
    Ok(format)
}

/// The tokenizer for other programs. A run of version 1 or 2 did not keep the template of its answers.
pub fn tokenizer_to_export(origin: &Origin) -> Result<Tokenizer> {
    let mut tokenizer = origin.open_tokenizer()?;
    origin.finetuning.iter().try_for_each(|own| install(own, &mut tokenizer))?;
    Ok(tokenizer)
}

/// The format of an exported tokenizer's template, if it has one.
pub fn format_to_export(origin: &Origin, tokenizer: &mut Tokenizer) -> Result<Option<Format>> {
    let learnt = origin
        .finetuning
        .as_ref()
        .map(|own| own.template)
        .filter(|own| matches!(own, LearntTemplate::Chat { .. }));
    has_template(tokenizer)
        .then(|| format(tokenizer, learnt.unwrap_or_else(now), None, &TextOptions::default()))
        .transpose()
}
