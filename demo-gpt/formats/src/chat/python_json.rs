//! `tojson` as transformers has it, which is Python's `json.dumps`: its spaces end up in the tokens.

use std::fmt::{self, Write};
use std::sync::Arc;

use minijinja::value::{Kwargs, Object, ObjectRepr, ValueKind};
use minijinja::{Error, ErrorKind, State, Value};

/// A number that is printed as this text.
#[derive(Debug)]
pub struct Spelled(pub String);

impl Object for Spelled {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

struct Style<'a> {
    /// Takes the fuel for so many bytes.
    charge: &'a dyn Fn(usize) -> Result<(), Error>,
    indent: Option<usize>,
    separators: [String; 2],
    is_ascii: bool,
    sorts: bool,
}

pub fn tojson(state: &State<'_, '_>, value: &Value, options: Kwargs) -> Result<String, Error> {
    let indent = options.get::<Option<usize>>("indent")?.map(|indent| indent.min(16));
    let separators = match options.get::<Option<Value>>("separators")?.filter(|given| !given.is_none()) {
        Some(given) => [given.get_item_by_index(0)?.to_string(), given.get_item_by_index(1)?.to_string()],
        None => [if indent.is_some() { "," } else { ", " }.into(), ": ".into()],
    };
    let flag = |name| options.get::<Option<bool>>(name).map(|flag| flag == Some(true));
    let mut out = String::new();
    let charge = &|bytes: usize| state.consume_fuel(1 + bytes as u64 / 16);
    Style { charge, indent, separators, is_ascii: flag("ensure_ascii")?, sorts: flag("sort_keys")? }
        .write(value, 0, &mut out)?;
    Ok(out)
}

impl Style<'_> {
    fn write(&self, value: &Value, depth: usize, out: &mut String) -> Result<(), Error> {
        (self.charge)(
            value.as_str().map_or(0, str::len)
                + self.separators[0].len()
                + self.separators[1].len()
                + 16 * depth,
        )?;
        match value.kind() {
            _ if depth > 128 => {
                return Err(Error::new(ErrorKind::InvalidOperation, "a value is nested too deeply"));
            }
            ValueKind::None | ValueKind::Undefined => *out += "null",
            ValueKind::Bool => *out += if value.is_true() { "true" } else { "false" },
            _ if value.is_number() || value.downcast_object_ref::<Spelled>().is_some() => {
                _ = write!(out, "{value}")
            }
            ValueKind::Seq | ValueKind::Iterable | ValueKind::Map => self.write_items(value, depth, out)?,
            _ => self.write_text(&value.to_string(), out),
        }
        Ok(())
    }

    fn write_items(&self, value: &Value, depth: usize, out: &mut String) -> Result<(), Error> {
        let items =
            value.try_iter()?.map(|item| (self.charge)(item.as_str().map_or(0, str::len)).map(|()| item));
        let (is_map, mut items) = (value.kind() == ValueKind::Map, items.collect::<Result<Vec<_>, _>>()?);
        if is_map && self.sorts {
            items.sort();
        }
        let new_line = |depth: usize| {
            self.indent.map_or(String::new(), |indent| format!("\n{}", " ".repeat(indent * depth)))
        };
        out.push(if is_map { '{' } else { '[' });
        for (place, item) in items.iter().enumerate() {
            out.extend([if place > 0 { &self.separators[0] } else { "" }, &new_line(depth + 1)]);
            if is_map {
                self.write_text(&item.to_string(), out);
                *out += &self.separators[1];
            }
            self.write(&if is_map { value.get_item(item)? } else { item.clone() }, depth + 1, out)?;
        }
        out.extend((!items.is_empty()).then(|| new_line(depth)));
        out.push(if is_map { '}' } else { ']' });
        Ok(())
    }

    fn write_text(&self, text: &str, out: &mut String) {
        for character in serde_json::Value::from(text).to_string().chars() {
            if self.is_ascii && !character.is_ascii() {
                character.encode_utf16(&mut [0; 2]).iter().for_each(|unit| _ = write!(out, "\\u{unit:04x}"));
            } else {
                out.push(character);
            }
        }
    }
}
