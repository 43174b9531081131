//! Lists of messages, as OpenAI, ShareGPT and TRL write them.

use anyhow::{Context, Result, bail, ensure};

use crate::chat::{ASSISTANT, SYSTEM, Turn, USER};
use crate::rows::{Json, Object};

/// The keys of a message that a chat template may want.
const KEPT: [&str; 5] = ["name", "tool_call_id", "reasoning_content", "reasoning", "thinking"];

/// A table can hold a list only as text.
pub fn list(field: &str, value: Json) -> Result<Vec<Json>> {
    match value {
        Json::Null => Ok(Vec::new()),
        Json::Text(text) if text.trim().is_empty() => Ok(Vec::new()),
        Json::Text(text) => match Json::parse(text.as_bytes()) {
            Ok(Json::List(items)) => Ok(items),
            _ => bail!("the field `{field}` is not a list"),
        },
        Json::List(items) => Ok(items),
        _ => bail!("the field `{field}` is not a list"),
    }
}

pub fn turns(field: &str, value: Json) -> Result<Vec<Turn>> {
    let turns = list(field, value)?.into_iter().map(turn);
    (1..)
        .zip(turns)
        .map(|(number, turn)| turn.with_context(|| format!("turn {number} of `{field}`")))
        .collect()
}

fn either(object: &mut Object, names: [&str; 2]) -> Json {
    Some(object.take(names[0])).filter(|found| *found != Json::Null).unwrap_or_else(|| object.take(names[1]))
}

fn turn(message: Json) -> Result<Turn> {
    let Json::Object(mut message) = message else { bail!("it is not an object") };
    let speaker =
        either(&mut message, ["role", "from"]).into_text().context("it has no `role`")?.to_lowercase();
    let role = match speaker.as_str() {
        "system" | "developer" => SYSTEM,
        "user" | "human" => USER,
        "assistant" | "gpt" | "chatgpt" | "bot" | "model" | "function_call" => ASSISTANT,
        "tool" | "observation" | "function" | "function_response" | "ipython" => "tool",
        other => bail!("the role `{:.40}` is not known", other.escape_debug().to_string()),
    };
    let (mut said, mut calls) =
        (either(&mut message, ["content", "value"]), list("tool_calls", message.take("tool_calls"))?);
    calls.extend(Some(message.take("function_call")).filter(|call| *call != Json::Null));
    if speaker == "function_call" {
        let text = std::mem::replace(&mut said, Json::Null).into_text().unwrap_or_default();
        calls = match Json::parse(text.as_bytes())? {
            Json::List(several) => several,
            one => vec![one],
        };
    }
    ensure!(said != Json::Null || !calls.is_empty(), "it has no `content`");
    let mut turn = Turn::new(role, content(said)?);
    turn.others.0.extend(
        KEPT.map(|name| (name.into(), message.take(name)))
            .into_iter()
            .filter(|(_, value)| *value != Json::Null),
    );
    if !calls.is_empty() {
        turn.others
            .0
            .push(("tool_calls".into(), Json::List(calls.into_iter().map(call).collect::<Result<_>>()?)));
    }
    match message.take("weight").into_text().as_deref().map(|weight| weight.trim_end_matches(".0")) {
        None | Some("1" | "true") => {}
        Some("0" | "false") => turn.has_loss = false,
        Some(other) => bail!("its `weight` is {other:.20}, and only 0 and 1 are supported"),
    }
    Ok(turn)
}

fn content(said: Json) -> Result<String> {
    let part = |part: Json| match part {
        Json::Object(mut part) => match part.take("type").as_text() {
            None | Some("text" | "input_text" | "output_text") => {
                either(&mut part, ["text", "value"]).into_text().context("a part has no `text`")
            }
            Some(other) => bail!(
                "it has a part of the type `{:.40}`, and only text is supported",
                other.escape_debug().to_string()
            ),
        },
        other => other.into_text().context("its `content` is not text"),
    };
    match said {
        Json::Null => Ok(String::new()),
        Json::List(parts) => parts.into_iter().map(part).collect(),
        other => other.into_text().context("its `content` is not text"),
    }
}

/// A bare function becomes `{"type": "function", "function": …}`.
pub fn wrapped(item: Json) -> Result<Object> {
    let Json::Object(object) = item else { bail!("a tool or a call is not an object") };
    if object.get("function").is_some() {
        return Ok(object);
    }
    Ok(Object(vec![
        ("type".into(), Json::Text("function".into())),
        ("function".into(), Json::Object(object)),
    ]))
}

/// OpenAI keeps the arguments as text, and templates take an object.
fn call(item: Json) -> Result<Json> {
    let mut call = wrapped(item)?;
    let functions = call
        .0
        .iter_mut()
        .filter_map(|(_, value)| if let Json::Object(function) = value { Some(function) } else { None });
    for (_, arguments) in functions.flat_map(|function| &mut function.0).filter(|(key, _)| key == "arguments")
    {
        if let Some(text) = arguments.as_text() {
            *arguments = Json::parse(text.as_bytes()).context("a call's `arguments`")?;
        }
    }
    Ok(Json::Object(call))
}
