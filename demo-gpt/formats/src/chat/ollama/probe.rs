//! Conversations whose every text is a mark, so that a rendering shows what a template puts around each.

use crate::chat::conversation::{ASSISTANT, Conversation, SYSTEM, Turn, USER};
use crate::rows::{Json, Object};

/// Every mark starts so.
pub const STEM: &str = "Kq";
pub const SYSTEM_MARK: &str = "KqSystemZ";

/// What a message is made of, in the order in which templates show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Start,
    System,
    User,
    Reasoning,
    Answer,
    /// The text beside a call.
    Preface,
    Name,
    Arguments,
    ToolResult,
    End,
}

/// Where a message stands to the user's last one. Templates put the system text or the tools there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Zone {
    Before,
    At,
    AtTheEnd,
    After,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Request {
    pub has_system: bool,
    pub has_tools: bool,
    pub forbids_thinking: bool,
}

pub struct Item {
    pub kind: Kind,
    pub zone: Zone,
    pub mark: String,
    /// Of a call, or of the call that a result answers.
    pub id: Option<String>,
}

/// A letter for each message: User, Answer, answer with Reasoning, Tool result, and one Call, two (D), one with a
/// Preface, with reasoning (S), or with both (Q). Ollama drops old messages, so one may start with an answer.
pub fn scripts(with_calls: bool) -> Vec<String> {
    let plain = ["U", "UAU", "URU", "UAUAUAUAU", "AU", "AUAU", "RU"].map(String::from);
    let rounds = ["UXT", "UXTT", "UXTXT", "UXTAU", "UXTRU", "UXTTXTAUXT", "UAUXT"];
    let calls =
        ["C", "D", "P", "Q", "S"].into_iter().flat_map(|call| rounds.map(|round| round.replace('X', call)));
    plain.into_iter().chain(calls.filter(|_| with_calls)).collect()
}

fn object<const N: usize>(fields: [(&str, Json); N]) -> Json {
    Json::Object(Object(fields.map(|(name, value)| (name.into(), value)).into()))
}

fn text(text: impl Into<String>) -> Json {
    Json::Text(text.into())
}

/// With its keys in the order in which [`go`](super::go) writes them.
pub fn tool(number: usize) -> Json {
    let properties = object([("x", object([("type", text("string"))]))]);
    let parameters = object([
        ("type", text("object")),
        ("properties", properties),
        ("required", Json::List(vec![text("x")])),
    ]);
    let function = object([
        ("name", text(format!("KqTool{number}"))),
        ("description", text("d")),
        ("parameters", parameters),
    ]);
    object([("type", text("function")), ("function", function)])
}

/// `fill` gives the text that stands in for a mark.
pub fn conversation(
    script: &str,
    request: Request,
    fill: &dyn Fn(Kind, String) -> String,
) -> (Conversation, Vec<Item>) {
    let mut talk = Conversation {
        enable_thinking: request.forbids_thinking.then_some(false),
        ..Conversation::default()
    };
    talk.turns.extend(request.has_system.then(|| Turn::new(SYSTEM, fill(Kind::System, SYSTEM_MARK.into()))));
    talk.tools.extend([1, 2].map(tool).into_iter().filter(|_| request.has_tools));
    let (last_user, mut items) = (script.rfind('U').unwrap_or(0), Vec::new());
    for (place, letter) in script.char_indices() {
        let zone = match place.cmp(&last_user) {
            std::cmp::Ordering::Less => Zone::Before,
            std::cmp::Ordering::Equal if place + 1 == script.len() => Zone::AtTheEnd,
            std::cmp::Ordering::Equal => Zone::At,
            std::cmp::Ordering::Greater => Zone::After,
        };
        let mut add = |kind, id: Option<&String>| {
            let name = format!("{STEM}{}Z", items.len());
            let mark = if kind == Kind::Arguments { format!("{{\"{name}\": 1}}") } else { name.clone() };
            items.push(Item { kind, zone, mark, id: id.cloned() });
            fill(kind, name)
        };
        // Mistral's ids have nine characters.
        let id = |call: usize| format!("KqId{place:03}{call:02}");
        let reasoning = "RQS".contains(letter).then(|| add(Kind::Reasoning, None));
        let mut turn = match letter {
            'U' => Turn::new(USER, add(Kind::User, None)),
            'T' => Turn::new("tool", add(Kind::ToolResult, Some(&id(0)))),
            'A' | 'R' => Turn::new(ASSISTANT, add(Kind::Answer, None)),
            'P' | 'Q' => Turn::new(ASSISTANT, add(Kind::Preface, None)),
            _ => Turn::new(ASSISTANT, ""),
        };
        let call = |call| {
            let (name, argument) = (add(Kind::Name, Some(&id(call))), add(Kind::Arguments, Some(&id(call))));
            let function = object([
                ("name", text(name)),
                ("arguments", object([(&argument, Json::Number("1".into()))])),
            ]);
            object([("id", text(id(call))), ("type", text("function")), ("function", function)])
        };
        let calls: Vec<_> =
            (0..usize::from("CDPQS".contains(letter)) + usize::from(letter == 'D')).map(call).collect();
        turn.others.0.extend(reasoning.map(|reasoning| ("reasoning_content".into(), text(reasoning))));
        turn.others.0.extend((letter == 'T').then(|| ("tool_call_id".into(), text(id(0)))));
        turn.others.0.extend((!calls.is_empty()).then(|| ("tool_calls".into(), Json::List(calls))));
        talk.turns.push(turn);
    }
    items.push(Item { kind: Kind::End, zone: Zone::After, mark: String::new(), id: None });
    (talk, items)
}
