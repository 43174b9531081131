//! A conversation, as chat templates take it.

use crate::rows::{Json, Object};

pub const SYSTEM: &str = "system";
pub const USER: &str = "user";
pub const ASSISTANT: &str = "assistant";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conversation {
    pub turns: Vec<Turn>,
    pub tools: Vec<Json>,
    /// For a template that can turn its model's reasoning off.
    pub enable_thinking: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Turn {
    pub role: &'static str,
    pub content: String,
    /// Such as `tool_calls`.
    pub others: Object,
    pub has_loss: bool,
}

impl Turn {
    pub fn new(role: &'static str, content: impl Into<String>) -> Self {
        Self { role, content: content.into(), others: Object::default(), has_loss: role == ASSISTANT }
    }

    /// The name of the first function that it calls.
    pub fn called(&self) -> Option<&str> {
        let Json::List(calls) = self.others.get("tool_calls")? else { return None };
        let Json::Object(call) = calls.first()? else { return None };
        let function = if let Some(Json::Object(function)) = call.get("function") { function } else { call };
        function.get("name")?.as_text()
    }
}

impl Conversation {
    /// Turns that alternate, from the user's, after any `system` turn.
    pub fn of(system: Option<&str>, turns: &[&str]) -> Self {
        let turns =
            [USER, ASSISTANT].into_iter().cycle().zip(turns).map(|(role, text)| Turn::new(role, *text));
        Self {
            turns: system.map(|text| Turn::new(SYSTEM, text)).into_iter().chain(turns).collect(),
            ..Self::default()
        }
    }
}
