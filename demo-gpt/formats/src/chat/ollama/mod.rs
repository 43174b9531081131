//! Ollama's `Modelfile`. Its templates are Go's and not Jinja, so one is learnt from what the model's own writes.

mod go;
mod probe;
mod table;

use anyhow::{Result, ensure};
use table::Table;

use super::format::Format;
use crate::tokenizer::Tokenizer;

pub struct Modelfile {
    /// All after the `FROM` line.
    pub text: String,
    /// Why Ollama is told that the model takes no tools, though its template has them.
    pub without_tools: Option<anyhow::Error>,
}

/// The Modelfile's parser drops what it cannot print.
fn is_printable(character: char) -> bool {
    character == ' ' || !(character.is_control() || character.is_whitespace())
}

pub fn from_line(file_name: &str) -> Result<String> {
    ensure!(
        file_name.chars().all(is_printable) && !file_name.contains("\"\"\""),
        "a Modelfile cannot hold this file's name"
    );
    let quotes = if file_name.contains('"') { "\"\"\"" } else { "\"" };
    Ok(format!("FROM {quotes}./{file_name}{quotes}\n"))
}

impl Modelfile {
    /// Fails if Ollama would show the model another prompt than `format` does. Ollama adds `start` itself.
    pub fn new(format: &Format, tokenizer: &Tokenizer, start: &str) -> Result<Self> {
        let (table, without_tools) = match Table::learn(format, start, true) {
            Ok(table) => (table, None),
            Err(why) => (Table::learn(format, start, false)?, Some(why)),
        };
        let mut text = format!("TEMPLATE \"\"\"{}\"\"\"\n", go::template(&table));
        for stop in format.stops.iter().map(|&id| tokenizer.decode(&[id])) {
            let stop = Some(stop?)
                .filter(|stop| stop.chars().all(|character| is_printable(character) && character != '"'));
            text.extend(stop.map(|stop| format!("PARAMETER stop \"{stop}\"\n")));
        }
        Ok(Self { text, without_tools })
    }
}
