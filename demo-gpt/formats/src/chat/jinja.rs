//! A model's chat template, run as transformers runs it. It is someone else's program, so it has bounds.

use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail, ensure};
use minijinja::syntax::SyntaxConfig;
use minijinja::{Environment, Error, ErrorKind, Value};

use super::conversation::{Conversation, Turn};
use super::python_json::Spelled;
use crate::rows::{Json, Object, python_float};
use crate::tokenizer::{Specials, TokenizerConfig};

/// minijinja charges one for an instruction or for 64 bytes, so this bounds both time and memory.
const FUEL: u64 = 5_000_000;
const LONGEST_SOURCE: usize = 1 << 20;
/// What a template may add to a conversation, beside a few times its size.
const MOST_ADDED: usize = 1 << 20;
const WHAT: &str = "the chat template";

pub struct Template(Environment<'static>);

/// A conversation as a template sees it, with no special token in anything that a person typed.
pub struct Prepared {
    pub turns: Vec<Value>,
    tools: Value,
    enable_thinking: Option<bool>,
    bytes: usize,
}

impl Prepared {
    /// With `respells`, numbers are as a run of version 2 wrote them, and otherwise as Python does.
    pub fn new(conversation: &Conversation, specials: &Specials, respells: bool) -> Self {
        let Conversation { turns, tools, enable_thinking } = conversation;
        let mut bytes = 0;
        let mut convert = |json: &Json| value(json, specials, respells, &mut bytes);
        let turn = |turn: &Turn| {
            let own = [("role", turn.role), ("content", &turn.content)]
                .map(|(key, text)| (key.into(), Json::Text(text.into())));
            Json::Object(Object(own.into_iter().chain(turn.others.0.iter().cloned()).collect()))
        };
        let turns = turns.iter().map(|own| convert(&turn(own))).collect();
        let tools = if tools.is_empty() { Value::from(()) } else { tools.iter().map(convert).collect() };
        Self { turns, tools, enable_thinking: *enable_thinking, bytes }
    }
}

fn value(json: &Json, specials: &Specials, respells: bool, bytes: &mut usize) -> Value {
    *bytes += 16 + json.as_text().map_or(0, str::len);
    let mut inner = |item| value(item, specials, respells, bytes);
    match json {
        Json::Null => Value::from(()),
        Json::Bool(flag) => Value::from(*flag),
        Json::Number(text) => match (text.parse::<i64>(), text.parse::<f64>().ok()) {
            (Ok(integer), _) => Value::from(integer),
            (_, float) if respells => Value::from(float),
            (_, Some(float)) if text.contains(['.', 'e', 'E']) && float.is_finite() => {
                Value::from_object(Spelled(python_float(float)))
            }
            _ => Value::from_object(Spelled(text.clone())),
        },
        Json::Text(text) => Value::from(specials.escape(text)),
        Json::List(items) => items.iter().map(inner).collect(),
        Json::Object(object) => {
            Value::from_pairs(object.0.iter().map(|(key, item)| (specials.escape(key), inner(item))))
        }
    }
}

/// transformers' `{% generation %}` only marks a stretch.
fn without_marks(source: &str) -> String {
    let tag = |part: &str| {
        let word = part.split_once("%}").map(|(tag, _)| tag.trim_matches([' ', '-', '+']));
        match word {
            Some("generation") => part.replacen("generation", "if true", 1),
            Some("endgeneration") => part.replacen("endgeneration", "endif", 1),
            _ => part.into(),
        }
    };
    source.split("{%").map(tag).collect::<Vec<_>>().join("{%")
}

fn described(error: Error) -> anyhow::Error {
    let detail = error
        .detail()
        .map_or(String::new(), |detail| format!(": {:.200}", detail.replace(char::is_control, " ")));
    anyhow!("{WHAT}, at its line {}: {}{detail}", error.line().unwrap_or(1), error.kind())
}

impl Template {
    /// `now` is the time that it is told, in seconds since 1970.
    pub fn new(config: &TokenizerConfig, now: i64) -> Result<Self> {
        let (mut environment, failure) =
            (Environment::new(), |message: String| Error::new(ErrorKind::InvalidOperation, message));
        environment.set_syntax(
            SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build().map_err(described)?,
        );
        environment.set_fuel(Some(FUEL));
        environment.set_recursion_limit(100);
        environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        environment.add_filter("tojson", super::python_json::tojson);
        environment.add_function("raise_exception", move |message: String| Err::<Value, _>(failure(message)));
        let now = chrono::DateTime::from_timestamp(now, 0).context("the run's date is out of range")?;
        environment.add_function("strftime_now", move |format: &str| {
            let mut text = String::new();
            write!(text, "{}", now.format(format))
                .map(|()| text)
                .map_err(|_| failure(format!("`{format}` is no date's format")))
        });
        for kind in config.settings.keys().filter_map(|key| key.strip_suffix("_token")) {
            config
                .token(kind)
                .into_iter()
                .for_each(|token| environment.add_global(format!("{kind}_token"), token));
        }
        ensure!(config.templates.contains_key("default"), "the model has no chat template");
        for name in ["default", "tool_use"] {
            let Some(source) = config.templates.get(name) else { continue };
            ensure!(source.len() <= LONGEST_SOURCE, "{WHAT} is longer than the limit of 1 MiB");
            environment.add_template_owned(name, without_marks(source)).map_err(described)?;
        }
        Ok(Self(environment))
    }

    /// These `turns` of the conversation, and with `invites` what precedes the assistant's next one.
    pub(super) fn render(&self, conversation: &Prepared, turns: &[Value], invites: bool) -> Result<String> {
        let for_tools = self.0.get_template("tool_use").ok().filter(|_| !conversation.tools.is_none());
        let template = for_tools.map_or_else(|| self.0.get_template("default"), Ok).map_err(described)?;
        let context = Value::from_pairs([
            ("messages", Value::from(turns)),
            ("tools", conversation.tools.clone()),
            ("documents", Value::from(())),
            ("add_generation_prompt", Value::from(invites)),
            ("enable_thinking", conversation.enable_thinking.map_or(Value::UNDEFINED, Value::from)),
        ]);
        let text = template.render(context).map_err(described)?;
        if text.len() > MOST_ADDED + 8 * conversation.bytes {
            bail!("{WHAT} writes far more than the conversation holds");
        }
        Ok(text)
    }
}
