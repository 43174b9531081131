//! JSON Lines: an object on each line that is not blank.

use std::io::{BufRead, Read};
use std::ops::ControlFlow;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

const LONGEST_LINE: u64 = 64 << 20;

pub type Object = serde_json::Map<String, Value>;

/// Hands `take` what `convert` makes of each object. An error of `convert` is told with its line.
pub fn read<T>(
    mut text: impl BufRead,
    convert: impl Fn(Object) -> Result<T>,
    mut take: impl FnMut(T) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        if text.by_ref().take(LONGEST_LINE + 1).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let converted = object(&line).and_then(|object| object.map(&convert).transpose());
        if let Some(item) = converted.with_context(|| format!("line {number}"))?
            && take(item)?.is_break()
        {
            break;
        }
    }
    Ok(())
}

fn object(line: &[u8]) -> Result<Option<Object>> {
    ensure!(line.len() as u64 <= LONGEST_LINE, "it is longer than the limit of {} MiB", LONGEST_LINE >> 20);
    // Joining files with `cat` leaves their byte-order marks at the starts of lines.
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    if line.is_empty() {
        return Ok(None);
    }
    ensure!(
        line[0] != b'[',
        "it starts a JSON array, but JSON Lines has one object on each line (`jq -c '.[]'` converts)"
    );
    let value = serde_json::from_slice(line).map_err(|error| {
        let reason = error.to_string();
        anyhow!(
            "not valid JSON at column {}: {}",
            error.column(),
            reason.split(" at line ").next().unwrap_or(&reason)
        )
    })?;
    let Value::Object(object) = value else { bail!("it is not a JSON object") };
    Ok(Some(object))
}

/// The first few, for a message.
pub fn field_names(object: &Object) -> String {
    object.keys().take(8).map(|key| format!("`{}`", key.escape_debug())).collect::<Vec<_>>().join(", ")
}
