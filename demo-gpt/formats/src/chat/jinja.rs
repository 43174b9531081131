//! A model's chat template, run as transformers runs it. It is someone else's program, so it has bounds.

use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail, ensure};
use minijinja::syntax::SyntaxConfig;
use minijinja::{Environment, Error, ErrorKind, Value};

use super::conversation::Turn;
use crate::bounds::bounded;
use crate::rows::{Json, Object};
use crate::tokenizer::{Manners, Specials};

const FUEL: u64 = 5_000_000;
const LONGEST_SOURCE: usize = 1 << 20;
/// What a template may add to a conversation, beside a few times its size.
const MOST_ADDED: usize = 1 << 20;
const MOST_ALLOCATED: usize = 256 << 20;
const WHAT: &str = "the chat template";

pub struct Template(Environment<'static>);

/// A conversation as a template sees it, with no special token in anything that a person typed.
pub struct Prepared {
    pub turns: Vec<Value>,
    tools: Value,
    bytes: usize,
}

impl Prepared {
    pub fn new(turns: &[Turn], tools: &[Json], specials: &Specials) -> Self {
        let mut bytes = 0;
        let mut convert = |json: &Json| value(json, specials, &mut bytes);
        let turn = |turn: &Turn| {
            let own = [("role", turn.role), ("content", &turn.content)]
                .map(|(key, text)| (key.into(), Json::Text(text.into())));
            Json::Object(Object(own.into_iter().chain(turn.others.0.iter().cloned()).collect()))
        };
        let turns = turns.iter().map(|own| convert(&turn(own))).collect();
        let tools = if tools.is_empty() { Value::from(()) } else { tools.iter().map(convert).collect() };
        Self { turns, tools, bytes }
    }
}

fn value(json: &Json, specials: &Specials, bytes: &mut usize) -> Value {
    *bytes += 16 + json.as_text().map_or(0, str::len);
    match json {
        Json::Null => Value::from(()),
        Json::Bool(flag) => Value::from(*flag),
        Json::Number(number) => number.as_i64().map_or(Value::from(number.as_f64()), Value::from),
        Json::Text(text) => Value::from(specials.escape(text)),
        Json::List(items) => items.iter().map(|item| value(item, specials, bytes)).collect(),
        Json::Object(object) => Value::from_pairs(
            object.0.iter().map(|(key, item)| (specials.escape(key), value(item, specials, bytes))),
        ),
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
    pub fn new(manners: &Manners, now: i64) -> Result<Self> {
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
        for kind in manners.settings.keys().filter_map(|key| key.strip_suffix("_token")) {
            manners
                .token(kind)
                .into_iter()
                .for_each(|token| environment.add_global(format!("{kind}_token"), token));
        }
        ensure!(
            manners.templates.contains_key("default"),
            "the model has no chat template: use --template problem, or give a file"
        );
        for name in ["default", "tool_use"] {
            let Some(source) = manners.templates.get(name) else { continue };
            ensure!(source.len() <= LONGEST_SOURCE, "{WHAT} is longer than the limit of 1 MiB");
            bounded(WHAT, MOST_ALLOCATED, || environment.add_template_owned(name, without_marks(source)))
                .map_err(described)?;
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
        ]);
        let text = bounded(WHAT, MOST_ALLOCATED + 256 * conversation.bytes, || template.render(context))
            .map_err(described)?;
        if text.len() > MOST_ADDED + 8 * conversation.bytes {
            bail!("{WHAT} writes far more than the conversation holds");
        }
        Ok(text)
    }
}
