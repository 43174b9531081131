//! Which template a model's conversations are in.

use std::time::SystemTime;

use anyhow::{Context, Result};
use gpt_formats::chat::{Format, Template};
use gpt_formats::data::Rules;
use gpt_formats::families;
use gpt_formats::text::read_small_text;
use gpt_formats::tokenizer::{Specials, Tokenizer};

use crate::settings::{Settings, TemplateChoice};

pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as i64)
}

pub fn has_template(tokenizer: &Tokenizer) -> bool {
    tokenizer.manners().is_some_and(|manners| manners.templates.contains_key("default"))
}

/// Whether `choice` is a chat template. A file's becomes the tokenizer's own, and so goes wherever that does.
pub fn adopt(choice: &TemplateChoice, tokenizer: &mut Tokenizer) -> Result<bool> {
    if let TemplateChoice::File(path) = choice {
        let source = read_small_text(path, 1 << 20).with_context(|| {
            format!("--template is not chat or problem, and {} cannot be read", path.display())
        })?;
        tokenizer.manners_mut().context("a chat template needs a pretrained model")?.templates =
            [("default".into(), source)].into();
    }
    Ok(*choice != TemplateChoice::Problem)
}

/// The model's own, unless its family keeps the paper's for rows that are no conversations.
pub fn default_choice(settings: &Settings, tokenizer: &Tokenizer, has_conversations: bool) -> TemplateChoice {
    let keeps_problems =
        families::of(&settings.model).is_some_and(|family| family.version_1.is_some()) && !has_conversations;
    if has_template(tokenizer) && !keeps_problems { TemplateChoice::Chat } else { TemplateChoice::Problem }
}

/// With a `chat_time`, the tokenizer's chat template, whose stop tokens the tokenizer then keeps.
pub fn format(tokenizer: &mut Tokenizer, chat_time: Option<i64>, rules: Rules) -> Result<Format> {
    let specials = if rules == Rules::First { Specials::default() } else { Specials::of(tokenizer)? };
    let Some(time) = chat_time else { return Ok(Format::problem(tokenizer, specials)) };
    let template =
        Template::new(tokenizer.manners().context("a chat template needs a pretrained model")?, time)?;
    let format = Format::chat(tokenizer, specials, template).context("see --template")?;
    tokenizer.manners_mut().into_iter().for_each(|manners| manners.add_stops(format.stops.iter().copied()));
    Ok(format)
}
