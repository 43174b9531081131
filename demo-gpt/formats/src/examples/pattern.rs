//! A prompt from several columns, such as `{context}\n{question}`.

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::rows::{Object, quoted};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern {
    source: String,
    /// Each column, and the text before it.
    parts: Vec<(String, String)>,
    ending: String,
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self> {
        const ESCAPES: [(&str, char); 5] =
            [("{{", '{'), ("}}", '}'), ("\\n", '\n'), ("\\t", '\t'), ("\\\\", '\\')];
        let (mut parts, mut text, mut rest) = (Vec::new(), String::new(), source);
        while let Some(first) = rest.chars().next() {
            if let Some((escape, character)) = ESCAPES.iter().find(|(escape, _)| rest.starts_with(escape)) {
                text.push(*character);
                rest = &rest[escape.len()..];
            } else if first == '{' {
                let column;
                (column, rest) =
                    rest[1..].split_once('}').context("a `{` is never closed: write `{{` for a brace")?;
                parts.push((std::mem::take(&mut text), column.into()));
            } else {
                text.push(first);
                rest = &rest[first.len_utf8()..];
            }
        }
        ensure!(!parts.is_empty(), "it names no column, as in '{{context}}\\n{{question}}'");
        Ok(Self { source: source.into(), parts, ending: text })
    }
}

impl Pattern {
    pub fn as_str(&self) -> &str {
        &self.source
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|(_, column)| column.as_str())
    }

    /// A cell is copied as it is, and never read as a pattern.
    pub fn fill(&self, row: &Object) -> Result<String> {
        let mut text = String::new();
        for (before, column) in &self.parts {
            let Some(cell) = row.get(column) else {
                bail!("it has no field {}, only {}", quoted(column), row.names())
            };
            text.extend([before.as_str(), &cell.clone().into_cell()]);
        }
        ensure!(self.columns().any(|column| row.is_set(column)), "every field of its prompt is empty");
        Ok(text + &self.ending)
    }
}

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(source: String) -> Result<Self> {
        source.parse()
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.source
    }
}
