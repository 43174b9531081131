//! What a row's fields mean.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::messages;
use crate::chat::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
use crate::rows::{Json, Object};

const USUAL_PAIRS: [[&str; 2]; 3] =
    [["problem", "solution"], ["question", "answer"], ["prompt", "completion"]];
const LISTS: [&str; 3] = ["messages", "conversations", "conversation"];
const PROMPTS: [&str; 7] = ["prompt", "question", "problem", "query", "input", "text", "sentence"];
/// A label's name goes before its number.
const ANSWERS: [&str; 10] = [
    "completion",
    "answer",
    "solution",
    "response",
    "output",
    "target",
    "label_text",
    "category",
    "intent",
    "label",
];
const COUNTERS: [&str; 7] = ["", "id", "idx", "index", "#", "unnamed: 0", "__index_level_0__"];

/// The columns that the user has named.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fields {
    pub prompt_field: Option<String>,
    pub answer_field: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Row {
    /// A prompt and its answer, and nothing else.
    Pair(String, String),
    Talk(Box<Conversation>),
    Text(String),
}

#[derive(Clone, Debug, PartialEq)]
enum Shape {
    Pair([String; 2]),
    Messages(&'static str),
    Alpaca(&'static str),
    Text,
}

/// The readings that one file has had.
pub struct Shapes<'a> {
    fields: &'a Fields,
    /// Whether a pair may have a system prompt.
    reads_system: bool,
    seen: Vec<(Shape, String)>,
}

fn text(object: &mut Object, name: &str) -> Result<String> {
    let value = object.take(name);
    ensure!(value != Json::Null, "the field `{name}` is not a string, but empty");
    value.into_text().with_context(|| format!("the field `{name}` is not a string"))
}

fn optional_text(object: &mut Object, name: &str) -> Result<Option<String>> {
    if object.get(name).is_none_or(|value| *value == Json::Null) {
        Ok(None)
    } else {
        Ok(Some(text(object, name)?).filter(|text| !text.trim().is_empty()))
    }
}

impl<'a> Shapes<'a> {
    pub fn new(fields: &'a Fields, reads_system: bool) -> Self {
        Self { fields, reads_system, seen: Vec::new() }
    }

    pub fn readings(&self) -> impl Iterator<Item = &str> {
        self.seen.iter().map(|(_, reading)| reading.as_str())
    }

    /// A shape that the fields' names leave no doubt of. It may change from row to row.
    fn known(&self, object: &Object) -> Option<Shape> {
        let (given, has) = ([&self.fields.prompt_field, &self.fields.answer_field], |name: &&str| {
            object.get(name).is_some()
        });
        let is_set = |name: &&str| object.get(name).is_some_and(|value| *value != Json::Null);
        let pairs = USUAL_PAIRS.map(|usual| [0, 1].map(|side| given[side].as_deref().unwrap_or(usual[side])));
        let pair = |names: &[&str; 2]| Shape::Pair(names.map(String::from));
        let filled = pairs.iter().find(|names| names.iter().all(is_set)).map(pair);
        let named = || pairs.iter().find(|names| names.iter().all(has)).map(pair);
        if given != [&None, &None] {
            return filled.or_else(named);
        }
        let alpaca = || {
            ["output", "response"].into_iter().find(has).filter(|_| has(&"instruction")).map(Shape::Alpaca)
        };
        filled.or(LISTS.into_iter().find(is_set).map(Shape::Messages)).or_else(alpaca).or_else(named)
    }

    /// A shape that is only likely. It has to be that of the file's first row, or a row that lacks a field would
    /// pass for something else.
    fn likely(&self, object: &Object) -> Option<Shape> {
        let is_among =
            |names: &[&str], name: &str| names.iter().any(|known| name.trim().eq_ignore_ascii_case(known));
        let columns: Vec<&str> = object
            .0
            .iter()
            .map(|(name, _)| name.as_str())
            .filter(|name| !is_among(&COUNTERS, name))
            .collect();
        let find = |given: &'a Option<String>, usual: &[&str]| match given {
            Some(given) => Some(object.get(given).map(|_| given.as_str())),
            None => usual
                .iter()
                .find_map(|usual| columns.iter().copied().find(|name| is_among(&[usual], name)))
                .map(Some),
        };
        let other = |name: &str| {
            columns.iter().copied().find(|other| !is_among(&[name], other)).filter(|_| columns.len() == 2)
        };
        let names =
            match (find(&self.fields.prompt_field, &PROMPTS), find(&self.fields.answer_field, &ANSWERS)) {
                (Some(prompt), Some(answer)) => [prompt?, answer?],
                (_, None) if self.fields.prompt_field.is_none() && object.get("text").is_some() => {
                    return Some(Shape::Text);
                }
                (Some(prompt), None) => [prompt?, other(prompt?)?],
                (None, Some(answer)) => [other(answer?)?, answer?],
                (None, None) => [*columns.first()?, other(columns[0])?],
            };
        (names[0] != names[1]).then(|| Shape::Pair(names.map(String::from)))
    }

    pub fn read(&mut self, mut object: Object) -> Result<Row> {
        let likely =
            || self.likely(&object).filter(|shape| self.seen.first().is_none_or(|(first, _)| first == shape));
        let Some(shape) = self.known(&object).or_else(likely) else {
            match self.seen.first() {
                Some((_, reading)) => {
                    bail!("it has the fields {}, and the other rows are {reading}", object.names())
                }
                None => bail!(
                    "it is not clear which fields are a prompt and its answer: choose among {} with --prompt-field and --answer-field",
                    object.names()
                ),
            }
        };
        if !self.seen.iter().any(|(seen, _)| *seen == shape) {
            let reading = match &shape {
                Shape::Pair([prompt, answer]) => format!(
                    "prompts in `{:.60}` and answers in `{:.60}`",
                    prompt.escape_debug().to_string(),
                    answer.escape_debug().to_string()
                ),
                Shape::Messages(field) => format!("conversations in `{field}`"),
                Shape::Alpaca(field) => format!("Alpaca's `instruction`, any input, and `{field}`"),
                Shape::Text => "plain text in `text`".into(),
            };
            self.seen.push((shape.clone(), reading));
        }
        let turns = match &shape {
            Shape::Text => return text(&mut object, "text").map(Row::Text),
            Shape::Messages(field) => messages::turns(field, object.take(field))?,
            Shape::Alpaca(field) => alpaca(&mut object, field)?,
            Shape::Pair([prompt, answer]) => {
                let has_more =
                    self.reads_system && ["system", "tools"].iter().any(|name| object.get(name).is_some());
                if !has_more
                    && ![prompt, answer].iter().any(|name| matches!(object.get(name), Some(Json::List(_))))
                {
                    return Ok(Row::Pair(text(&mut object, prompt)?, text(&mut object, answer)?));
                }
                let mut turns = side(&mut object, prompt, USER)?;
                turns.iter_mut().for_each(|turn| turn.has_loss = false);
                turns.into_iter().chain(side(&mut object, answer, ASSISTANT)?).collect()
            }
        };
        conversation(object, turns)
    }
}

/// A prompt or a completion, as text or as a list of messages.
fn side(object: &mut Object, name: &str, role: &'static str) -> Result<Vec<Turn>> {
    if let Some(Json::List(_)) = object.get(name) {
        messages::turns(name, object.take(name))
    } else {
        Ok(vec![Turn::new(role, text(object, name)?)])
    }
}

fn alpaca(object: &mut Object, answer: &str) -> Result<Vec<Turn>> {
    let mut turns = Vec::new();
    for round in messages::list("history", object.take("history"))? {
        let round =
            messages::list("history", round)?.into_iter().map(Json::into_text).collect::<Option<Vec<_>>>();
        let [asked, answered] =
            round.and_then(|round| round.try_into().ok()).context("`history` is not a list of pairs")?;
        turns.extend([Turn::new(USER, asked), Turn::new(ASSISTANT, answered)]);
    }
    let parts = ["instruction", "input", "context"].map(|name| optional_text(object, name));
    let parts = parts.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
    ensure!(!parts.is_empty(), "the field `instruction` is empty");
    turns.extend([Turn::new(USER, parts.join("\n")), Turn::new(ASSISTANT, text(object, answer)?)]);
    Ok(turns)
}

/// Adds what a row may have beside its turns.
fn conversation(mut object: Object, mut turns: Vec<Turn>) -> Result<Row> {
    ensure!(turns.iter().any(|turn| turn.has_loss), "it has no answer");
    if let Some(system) = optional_text(&mut object, "system")?.filter(|_| turns[0].role != SYSTEM) {
        turns.insert(0, Turn::new(SYSTEM, system));
    }
    let tools = ["tools", "functions"]
        .map(|name| messages::list(name, object.take(name)))
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let tools = tools
        .into_iter()
        .flatten()
        .map(|tool| messages::wrapped(tool).map(Json::Object))
        .collect::<Result<_>>()?;
    Ok(Row::Talk(Box::new(Conversation { turns, tools })))
}
