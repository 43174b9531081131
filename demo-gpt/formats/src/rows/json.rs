//! JSON Lines, a JSON array, or indented objects one after another.

use std::io::{BufRead, Read};

use anyhow::{Result, anyhow, bail, ensure};

use super::{Json, LONGEST_ROW, Object, Place, RowSink};
use crate::options::TextOptions;

/// A blank line, a comment or a Markdown fence, none of which is a row.
fn is_remark(line: &[u8]) -> bool {
    line.is_empty() || [&b"#"[..], b"//", b"```"].iter().any(|mark| line.starts_with(mark))
}

/// Whether a file that starts with `sample` is JSON, perhaps after some remarks.
pub fn is_json(sample: &[u8]) -> bool {
    let start = sample.trim_ascii_start();
    let first_line = start.split(|&byte| byte == b'\n').find(|line| !is_remark(line));
    first_line.is_some_and(|line| line.starts_with(b"{\""))
        || matches!(start.first(), None | Some(b'{' | b'['))
}

pub fn read(mut text: impl BufRead, options: &TextOptions, sink: &mut RowSink<'_>) -> Result<()> {
    let sink: &mut RowSink<'_> = &mut |place, mut row| {
        if let (true, Ok(object)) = (options.is_lenient, &mut row) {
            object.0.iter_mut().for_each(|(_, value)| value.respell());
        }
        sink(place, row)
    };
    let start = text.fill_buf()?.trim_ascii_start();
    let is_indented = start.strip_prefix(b"{").is_some_and(|rest| {
        rest.split(|&byte| byte == b'\n').next().is_some_and(|line| line.trim_ascii().is_empty())
            && rest.trim_ascii_start().starts_with(b"\"")
    });
    if start.starts_with(b"[") || is_indented { read_values(text, sink) } else { read_lines(text, sink) }
}

fn object(text: &[u8]) -> Result<Object> {
    ensure!(text.len() as u64 <= LONGEST_ROW, "it is longer than the limit of {} MiB", LONGEST_ROW >> 20);
    if let Json::Object(object) = Json::parse(text)? {
        Ok(object)
    } else {
        Err(anyhow!("it is not a JSON object"))
    }
}

fn read_lines(mut text: impl BufRead, sink: &mut RowSink<'_>) -> Result<()> {
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        if text.by_ref().take(LONGEST_ROW + 2).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if line.last() != Some(&b'\n') {
            text.skip_until(b'\n')?;
        }
        // Joining files with `cat` leaves their byte-order marks at the starts of lines.
        let row = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if !is_remark(row)
            && sink(Place::Line(number), object(row.strip_suffix(b",").unwrap_or(row)))?.is_break()
        {
            break;
        }
    }
    Ok(())
}

/// Finds where each row ends by its brackets, so that only one is in memory and a bad one spoils no other. serde_json's
/// stream would end at Python's first NaN, or at a trailing comma.
fn read_values(mut text: impl BufRead, sink: &mut RowSink<'_>) -> Result<()> {
    let (mut row, mut line, mut first_line, mut last_line, mut count) = (Vec::new(), 1, 1, 0, 0);
    let (mut depth, mut in_array, mut in_string, mut is_escaped) = (0_u64, false, false, false);
    loop {
        let buffer = text.fill_buf()?;
        if buffer.is_empty() {
            break;
        }
        for &byte in buffer {
            line += u64::from(byte == b'\n');
            let is_between = depth == 0 && !in_string;
            let is_part = match byte {
                b'[' if is_between && !in_array => (in_array = true, false).1,
                b']' if is_between => (in_array = false, false).1,
                b',' if is_between => false,
                _ => !(is_between && byte.is_ascii_whitespace()),
            };
            if is_part {
                first_line = if row.is_empty() { line } else { first_line };
                row.extend((row.len() as u64 <= LONGEST_ROW).then_some(byte));
                match (byte, in_string) {
                    (b'"', _) if !is_escaped => in_string = !in_string,
                    (b'{' | b'[', false) => depth += 1,
                    (b'}' | b']', false) => depth = depth.saturating_sub(1),
                    _ => {}
                }
                is_escaped = in_string && byte == b'\\' && !is_escaped;
            }
            if !row.is_empty() && (!is_part || (depth == 0 && !in_string && byte == b'}')) {
                count += 1;
                let place = if std::mem::replace(&mut last_line, first_line) == first_line {
                    Place::Row(count)
                } else {
                    Place::Line(first_line)
                };
                if sink(place, object(&row))?.is_break() {
                    return Ok(());
                }
                row.clear();
            }
        }
        let len = buffer.len();
        text.consume(len);
    }
    if in_array || !row.is_empty() {
        bail!(
            "it is not a valid JSON array: it is cut short, or a quote or a bracket from line {first_line} on is never closed"
        );
    }
    Ok(())
}
