//! JSON that keeps the order of its keys and the spelling of its numbers, both of which reach the tokens.

use std::fmt;

use anyhow::{Result, anyhow};
use indexmap::IndexMap;
use serde::de::Error;
use serde_json::value::RawValue;

const DEEPEST: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub enum Json {
    Null,
    Bool(bool),
    Number(String),
    Text(String),
    List(Vec<Json>),
    Object(Object),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object(pub Vec<(String, Json)>);

/// A user's name for a message: short, and with nothing that a terminal would obey.
pub fn quoted(name: &str) -> String {
    format!(
        "`{}`",
        name.chars().take(60).collect::<String>().replace('\n', "\\n").replace(char::is_control, " ")
    )
}

impl Object {
    /// A name that differs in case or in spaces around it will do, where none is exact. Of two the last counts.
    fn place(&self, name: &str) -> Option<usize> {
        let exact = self.0.iter().rposition(|(key, _)| key == name);
        exact.or_else(|| self.0.iter().rposition(|(key, _)| key.trim().eq_ignore_ascii_case(name.trim())))
    }

    pub fn get(&self, name: &str) -> Option<&Json> {
        self.place(name).map(|place| &self.0[place].1)
    }

    /// Whether the field is there, and not null.
    pub fn is_set(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| *value != Json::Null)
    }

    pub fn set(&mut self, name: &str, value: Json) {
        match self.place(name) {
            Some(place) => self.0[place].1 = value,
            None => self.0.push((name.into(), value)),
        }
    }

    /// Leaves a null in its place, and gives one if there is no such field.
    pub fn take(&mut self, name: &str) -> Json {
        self.place(name).map_or(Json::Null, |place| std::mem::replace(&mut self.0[place].1, Json::Null))
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| key.as_str())
    }

    /// The first few, for a message.
    pub fn names(&self) -> String {
        self.keys().take(8).map(quoted).collect::<Vec<_>>().join(", ")
    }
}

impl Json {
    /// Also takes what Python writes: NaN and infinity become null, and half a surrogate pair U+FFFD.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let parse = |text: &[u8]| Self::of_raw(serde_json::from_slice(text)?, 0);
        parse(text).or_else(|error| parse(&mended(text)).map_err(|_| error)).map_err(|error| {
            let reason = error.to_string();
            anyhow!(
                "not valid JSON at column {}: {}",
                error.column(),
                reason.split(" at line ").next().unwrap_or(&reason)
            )
        })
    }

    fn of_raw(raw: &RawValue, depth: usize) -> serde_json::Result<Self> {
        let (text, inner) = (raw.get(), |raw| Self::of_raw(raw, depth + 1));
        Ok(match text.as_bytes()[0] {
            _ if depth > DEEPEST => {
                return Err(Error::custom(format!("it is nested more than {DEEPEST} deep")));
            }
            b'{' => {
                let fields = serde_json::from_str::<IndexMap<String, &RawValue>>(text)?.into_iter();
                Self::Object(Object(
                    fields.map(|(key, raw)| Ok((key, inner(raw)?))).collect::<serde_json::Result<_>>()?,
                ))
            }
            b'[' => Self::List(
                serde_json::from_str::<Vec<&RawValue>>(text)?
                    .into_iter()
                    .map(inner)
                    .collect::<Result<_, _>>()?,
            ),
            b'"' => Self::Text(serde_json::from_str(text)?),
            b't' | b'f' => Self::Bool(text == "true"),
            b'n' => Self::Null,
            _ => Self::Number(text.into()),
        })
    }

    /// Spells each number as serde_json does, for [`is_lenient`](crate::options::TextOptions::is_lenient).
    pub(super) fn respell(&mut self) {
        match self {
            Self::Number(text) => {
                *self = text
                    .parse::<serde_json::Number>()
                    .map_or(Self::Null, |number| Self::Number(number.to_string()))
            }
            Self::List(items) => items.iter_mut().for_each(Self::respell),
            Self::Object(object) => object.0.iter_mut().for_each(|(_, value)| value.respell()),
            _ => {}
        }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// A number or a truth value is text too.
    pub fn into_text(self) -> Option<String> {
        match self {
            Self::Text(text) | Self::Number(text) => Some(text),
            Self::Bool(flag) => Some(flag.to_string()),
            _ => None,
        }
    }

    /// As a table would hold it: null is empty, and a list or an object is JSON.
    pub fn into_cell(self) -> String {
        if let Self::List(_) | Self::Object(_) = self {
            self.to_string()
        } else {
            self.into_text().unwrap_or_default()
        }
    }
}

/// On one line, with the spaces of Python's `json.dumps`.
impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let string = |text: &str| serde_json::Value::from(text);
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(flag) => flag.fmt(f),
            Self::Number(text) => f.write_str(text),
            Self::Text(text) => string(text).fmt(f),
            Self::List(items) => {
                write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(", "))
            }
            Self::Object(Object(fields)) => {
                let fields: Vec<_> =
                    fields.iter().map(|(key, value)| format!("{}: {value}", string(key))).collect();
                write!(f, "{{{}}}", fields.join(", "))
            }
        }
    }
}

/// As Python prints a finite float, which differs from Rust only in the exponent.
pub fn python_float(number: impl fmt::Debug) -> String {
    let text = format!("{number:?}");
    let parts = text.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)));
    parts.map_or(text.clone(), |(digits, power)| format!("{digits}e{power:+03}"))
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
