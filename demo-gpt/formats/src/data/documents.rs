//! Text and rows as a stream of pieces that can be tokenized apart.

use std::io::BufRead;
use std::ops::ControlFlow;

use anyhow::{Result, bail};

use crate::rows::{Json, Object, RowSink, Tally};

/// Text is cut into pieces of at most this many bytes, so that threads can share it.
const PIECE: usize = 16 * 1024;

pub enum Piece {
    Text(String),
    /// The next text belongs to another document.
    Boundary,
}

pub type Sink<'a> = dyn FnMut(Piece) -> Result<()> + 'a;

/// Where to cut text that is longer than a piece: before a lone space, or else after a lone line end.
/// Tokenizers start a word there anyway, so the tokens are those of the whole text.
fn cut(text: &str) -> usize {
    let start = &text.as_bytes()[..PIECE];
    let lone = |blank: u8| {
        start.windows(3).rposition(|three| {
            three[1] == blank && three[0].is_ascii_graphic() && three[2].is_ascii_graphic()
        })
    };
    let chosen = lone(b' ').map(|before| before + 1).or_else(|| lone(b'\n').map(|before| before + 2));
    let any_line = || start.iter().rposition(|&byte| byte == b'\n').map(|end| end + 1);
    chosen.or_else(any_line).unwrap_or_else(|| text.floor_char_boundary(PIECE))
}

/// Sends whole pieces from the front of `text`, and returns what is left.
fn send_pieces<'a>(mut text: &'a str, sink: &mut Sink<'_>) -> Result<&'a str> {
    while text.len() > PIECE {
        let piece;
        (piece, text) = text.split_at(cut(text));
        sink(Piece::Text(piece.into()))?;
    }
    Ok(text)
}

fn end_document(rest: &str, sink: &mut Sink<'_>) -> Result<()> {
    if !rest.is_empty() {
        sink(Piece::Text(rest.into()))?;
    }
    sink(Piece::Boundary)
}

/// The whole file is one document. `text` must end each buffer on a character boundary.
pub fn read_text(mut text: impl BufRead, sink: &mut Sink<'_>) -> Result<()> {
    let mut pending = String::new();
    loop {
        let more = text.fill_buf()?;
        let len = more.len();
        if len == 0 {
            return end_document(&pending, sink);
        }
        pending += std::str::from_utf8(more)?;
        text.consume(len);
        pending = send_pieces(&pending, sink)?.into();
    }
}

/// Each row's `field` is one document. Returns what was left out.
pub fn read_rows(
    read: impl FnOnce(&mut RowSink<'_>) -> Result<()>,
    field: &str,
    sink: &mut Sink<'_>,
) -> Result<Option<String>> {
    let document = |mut object: Object| match (object.get(field).is_some(), object.take(field)) {
        (_, Json::Text(text)) => Ok(text),
        (true, _) => bail!("the field `{field}` is not a string"),
        (false, _) => {
            bail!("there is no field `{field}`: choose one of {} with --text-field", object.names())
        }
    };
    let mut tally = Tally::default();
    read(&mut |place, row| {
        if let Some(document) = tally.count(place, row.and_then(document)) {
            end_document(send_pieces(&document, sink)?, sink)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    tally.verdict()
}
