//! What a row's fields mean, and the conversation or text that they make.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::messages;
use super::pattern::Pattern;
use crate::chat::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
use crate::options::{Rules, TextOptions};
use crate::rows::{Json, Object, quoted};

/// What the user has said of the columns.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fields {
    pub prompt_field: Option<String>,
    pub answer_field: Option<String>,
    pub prompt: Option<Pattern>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Row {
    Talk(Conversation),
    /// A long file is several rows, of which the last `ends` it.
    Text {
        text: String,
        ends: bool,
    },
}

/// The columns that make an example.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    /// A prompt and its answer.
    Pair([String; 2]),
    Pattern(Pattern, String),
    Messages(String),
    /// With the column of the answer.
    Alpaca(String),
    Text(String),
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pair([prompt, answer]) => {
                write!(f, "prompts in {} and answers in {}", quoted(prompt), quoted(answer))
            }
            Self::Pattern(prompt, answer) => {
                write!(f, "prompts from {} and answers in {}", quoted(prompt.as_str()), quoted(answer))
            }
            Self::Messages(field) => write!(f, "conversations in {}", quoted(field)),
            Self::Alpaca(field) => write!(f, "Alpaca's `instruction`, any input, and {}", quoted(field)),
            Self::Text(field) => write!(f, "plain text in {}", quoted(field)),
        }
    }
}

impl Shape {
    pub fn answer_field(&self) -> Option<&str> {
        match self {
            Self::Pair([_, answer]) | Self::Pattern(_, answer) | Self::Alpaca(answer) => Some(answer),
            Self::Messages(_) | Self::Text(_) => None,
        }
    }

    /// The columns that a row must have, apart from its answer.
    pub fn prompt_fields(&self) -> Vec<&str> {
        match self {
            Self::Pair([field, _]) | Self::Messages(field) | Self::Text(field) => vec![field],
            Self::Pattern(pattern, _) => pattern.columns().collect(),
            Self::Alpaca(_) => vec!["instruction"],
        }
    }

    /// Takes the columns that it uses out of `object`.
    pub fn row(&self, object: &mut Object, options: &TextOptions) -> Result<Row> {
        let cells = &mut Cells { object, is_lenient: options.is_lenient };
        let mut turns = match self {
            Self::Text(field) => return Ok(Row::Text { text: cells.text(field)?, ends: true }),
            Self::Messages(field) => messages::turns(field, cells.object.take(field))?,
            Self::Alpaca(answer) => {
                [cells.alpaca()?, vec![Turn::new(ASSISTANT, cells.text(answer)?)]].concat()
            }
            Self::Pattern(pattern, answer) => {
                let asked = Turn::new(USER, pattern.fill(cells.object)?);
                let answered = cells.side(answer, ASSISTANT)?;
                pattern.columns().for_each(|name| _ = cells.object.take(name));
                [vec![asked], answered].concat()
            }
            Self::Pair([prompt, answer]) => {
                let mut turns = cells.side(prompt, USER)?;
                turns.iter_mut().for_each(|turn| turn.has_loss = false);
                [turns, cells.side(answer, ASSISTANT)?].concat()
            }
        };
        ensure!(turns.iter().any(|turn| turn.has_loss), "it has no answer");
        let is_empty =
            |turn: &Turn| turn.has_loss && turn.content.trim().is_empty() && turn.called().is_none();
        ensure!(options.is_lenient || !turns.iter().any(is_empty), "its answer is empty");
        let mut tools = Vec::new();
        if options.rules == Rules::Second {
            if turns[0].role != SYSTEM {
                turns.splice(..0, cells.optional_text("system")?.map(|system| Turn::new(SYSTEM, system)));
            }
            for name in ["tools", "functions"] {
                for tool in messages::list(name, cells.object.take(name))? {
                    tools.push(Json::Object(messages::wrapped(tool)?));
                }
            }
        }
        Ok(Row::Talk(Conversation { turns, tools, ..Conversation::default() }))
    }

    /// What a row asks, whether or not it has an answer.
    pub fn question(&self, mut object: Object, options: &TextOptions) -> Result<Conversation> {
        let (mut own, placeholder) = (self.clone(), || Json::Text("?".into()));
        match &mut own {
            Self::Messages(field) => {
                let answer = Object(vec![
                    ("role".into(), Json::Text(ASSISTANT.into())),
                    ("content".into(), placeholder()),
                ]);
                let mut turns = messages::list(field, object.take(field))?;
                turns.push(Json::Object(answer));
                object.set(field, Json::List(turns));
            }
            Self::Text(_) => {}
            Self::Pair([_, answer]) | Self::Pattern(_, answer) | Self::Alpaca(answer) => {
                // A column of the answer's name may be the prompt here.
                *answer = "\0".into();
                object.set(answer, placeholder());
            }
        }
        let Row::Talk(mut conversation) = own.row(&mut object, options)? else {
            bail!("plain text asks nothing")
        };
        while conversation.turns.pop_if(|turn| turn.role == ASSISTANT).is_some() {}
        ensure!(conversation.turns.iter().any(|turn| turn.role == USER), "it asks nothing");
        Ok(conversation)
    }
}

struct Cells<'a> {
    object: &'a mut Object,
    is_lenient: bool,
}

impl Cells<'_> {
    fn text(&mut self, name: &str) -> Result<String> {
        match self.object.take(name) {
            Json::Null => bail!("the field {} is empty", quoted(name)),
            Json::List(_) | Json::Object(_) if self.is_lenient => {
                bail!("the field {} is not a string", quoted(name))
            }
            value => Ok(value.into_cell()),
        }
    }

    fn optional_text(&mut self, name: &str) -> Result<Option<String>> {
        let text = self.object.is_set(name).then(|| self.text(name)).transpose()?;
        Ok(text.filter(|text| !text.trim().is_empty()))
    }

    /// A prompt or a completion, as text or as a list of messages.
    fn side(&mut self, name: &str, role: &'static str) -> Result<Vec<Turn>> {
        let is_message = |item: &Json| matches!(item, Json::Object(own) if (own.is_set("role") && (own.get("content").is_some() || own.is_set("tool_calls"))) || (own.is_set("from") && own.is_set("value")));
        match self.object.get(name) {
            Some(Json::List(items)) if self.is_lenient || items.iter().any(is_message) => {
                messages::turns(name, self.object.take(name))
            }
            _ => Ok(vec![Turn::new(role, self.text(name)?)]),
        }
    }

    fn alpaca(&mut self) -> Result<Vec<Turn>> {
        let mut turns = Vec::new();
        for round in messages::list("history", self.object.take("history"))? {
            let round = messages::list("history", round)?
                .into_iter()
                .map(Json::into_text)
                .collect::<Option<Vec<_>>>();
            let [asked, answered] =
                round.and_then(|round| round.try_into().ok()).context("`history` is not a list of pairs")?;
            turns.extend([Turn::new(USER, asked), Turn::new(ASSISTANT, answered)]);
        }
        let parts = ["instruction", "input", "context"].map(|name| self.optional_text(name));
        let parts = parts.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        ensure!(!parts.is_empty(), "the field `instruction` is empty");
        turns.push(Turn::new(USER, parts.join("\n")));
        Ok(turns)
    }
}
