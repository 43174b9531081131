//! Which template a model's conversations are in.

use std::time::SystemTime;

use anyhow::{Context, Result};
use gpt_formats::chat::{Format, PROBLEM_TEMPLATE, Template};
use gpt_formats::data::Rules;
use gpt_formats::families;
use gpt_formats::text::read_small_text;
use gpt_formats::tokenizer::{Specials, Tokenizer};

use crate::origin::Origin;
use crate::settings::TemplateChoice;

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

/// The model's own, unless its last run or its family keeps the paper's for rows that are no conversations.
pub fn default_choice(origin: &Origin, tokenizer: &Tokenizer, has_conversations: bool) -> TemplateChoice {
    let prefers_problems = origin.answers_problems()
        || families::of(&origin.config).is_some_and(|family| family.version_1.is_some());
    let keeps_problems = prefers_problems && !has_conversations;
    if has_template(tokenizer) && !keeps_problems { TemplateChoice::Chat } else { TemplateChoice::Problem }
}

/// The tokenizer for other programs, with the template in which the model learnt its answers.
pub fn tokenizer_to_export(origin: &Origin) -> Result<Tokenizer> {
    let mut tokenizer = origin.open_tokenizer()?;
    if origin.answers_problems() {
        eprintln!("note: the run was not trained on a chat template, so the export has the paper's");
        let (start, end) =
            (tokenizer.decode(tokenizer.start_tokens())?, tokenizer.decode(&[tokenizer.end_token()])?);
        let [start, end] = [start, end].map(|token| serde_json::Value::from(token).to_string());
        let source = format!("{{{{ {start} }}}}{}", PROBLEM_TEMPLATE.replace("eos_token", &end));
        if let Some(manners) = tokenizer.manners_mut() {
            manners.templates = [("default".into(), source)].into();
        }
    }
    Ok(tokenizer)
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
