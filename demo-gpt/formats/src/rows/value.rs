//! JSON that keeps the order of its keys, as a table's columns and a tool's parameters need.

use std::fmt;

use anyhow::{Result, anyhow};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde_json::Number;

#[derive(Clone, Debug, PartialEq)]
pub enum Json {
    Null,
    Bool(bool),
    Number(Number),
    Text(String),
    List(Vec<Json>),
    Object(Object),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object(pub Vec<(String, Json)>);

impl Object {
    /// A name that differs in case or in spaces around it will do, where none is exact. Of two the last counts.
    fn place(&self, name: &str) -> Option<usize> {
        let exact = self.0.iter().rposition(|(key, _)| key == name);
        exact.or_else(|| self.0.iter().rposition(|(key, _)| key.trim().eq_ignore_ascii_case(name.trim())))
    }

    pub fn get(&self, name: &str) -> Option<&Json> {
        self.place(name).map(|place| &self.0[place].1)
    }

    /// Leaves a null in its place, and gives one if there is no such field.
    pub fn take(&mut self, name: &str) -> Json {
        self.place(name).map_or(Json::Null, |place| std::mem::replace(&mut self.0[place].1, Json::Null))
    }

    /// The first few, for a message.
    pub fn names(&self) -> String {
        self.0
            .iter()
            .take(8)
            .map(|(key, _)| format!("`{:.40}`", key.escape_debug().to_string()))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

impl Json {
    /// Also takes what Python writes: NaN and infinity become null, and half a surrogate pair U+FFFD.
    pub fn parse(text: &[u8]) -> Result<Self> {
        serde_json::from_slice(text)
            .or_else(|error| serde_json::from_slice(&mended(text)).map_err(|_| error))
            .map_err(|error| {
                let reason = error.to_string();
                anyhow!(
                    "not valid JSON at column {}: {}",
                    error.column(),
                    reason.split(" at line ").next().unwrap_or(&reason)
                )
            })
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// A number or a truth value is text too.
    pub fn into_text(self) -> Option<String> {
        match self {
            Self::Text(text) => Some(text),
            Self::Number(number) => Some(number.to_string()),
            Self::Bool(flag) => Some(flag.to_string()),
            _ => None,
        }
    }
}

fn mended(text: &[u8]) -> Vec<u8> {
    let escaped = |text: &[u8]| {
        u16::from_str_radix(str::from_utf8(text.strip_prefix(b"\\u")?.get(..4)?).ok()?, 16).ok()
    };
    let (mut out, mut rest, mut in_string) = (Vec::new(), text, false);
    while let Some(&byte) = rest.first() {
        let word = ["NaN", "Infinity", "-Infinity"]
            .into_iter()
            .find(|word| !in_string && rest.starts_with(word.as_bytes()));
        let (len, replacement) = match (word, escaped(rest)) {
            (Some(word), _) => (word.len(), Some("null")),
            (_, Some(0xD800..0xDC00)) if matches!(escaped(&rest[6..]), Some(0xDC00..0xE000)) => (12, None),
            (_, Some(0xD800..0xE000)) => (6, Some("\u{FFFD}")),
            _ => (rest.len().min(1 + usize::from(byte == b'\\')), None),
        };
        in_string ^= byte == b'"';
        out.extend(replacement.map_or(&rest[..len], str::as_bytes));
        rest = &rest[len..];
    }
    out
}

struct Visitor;

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Json, E> {
        Ok(Json::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Json, E> {
        Ok(Number::from_f64(number).map_or(Json::Null, Json::Number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json::Text(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| fields.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(|fields| Json::Object(Object(fields)))
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}
