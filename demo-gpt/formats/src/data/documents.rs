//! Text and rows as a stream of pieces that can be tokenized apart.

use std::io::BufRead;
use std::ops::ControlFlow;

use anyhow::{Result, bail};

use crate::options::TextOptions;
use crate::rows::{Json, Object, RowSink, Tally, quoted};
use crate::text::{pieces, read_pieces};

pub enum Piece {
    Text(String),
    /// The next text belongs to another document.
    Boundary,
}

pub type Sink<'a> = dyn FnMut(Piece) -> Result<()> + 'a;

/// The whole file is one document.
pub fn read_text(text: impl BufRead, sink: &mut Sink<'_>) -> Result<()> {
    read_pieces(text, |piece, _| sink(Piece::Text(piece.into())).map(|()| true))?;
    sink(Piece::Boundary)
}

/// Each row's text is one document. Returns notes on what was left out.
pub fn read_rows(
    read: impl FnOnce(&mut RowSink<'_>) -> Result<()>,
    options: &TextOptions,
    sink: &mut Sink<'_>,
) -> Result<Vec<String>> {
    let (field, mut unused) = (options.text_field.as_deref().unwrap_or("text"), None);
    let mut document = |mut object: Object| match (object.get(field).is_some(), object.take(field)) {
        (true, Json::Null) => Ok(String::new()),
        (_, Json::Text(text)) => {
            object.0.retain(|(_, value)| *value != Json::Null);
            unused = unused.take().or((!object.0.is_empty()).then(|| object.names()));
            Ok(text)
        }
        (true, _) => bail!("the field {} is not a string", quoted(field)),
        _ if options.text_field.is_some() => {
            bail!("there is no field {}, only {}", quoted(field), object.names())
        }
        _ => bail!("there is no field `text`: choose one of {} with --text-field", object.names()),
    };
    let mut tally = Tally::default();
    read(&mut |place, row| {
        if let Some(document) = tally.count(place, row.and_then(&mut document)) {
            pieces(&document).try_for_each(|piece| sink(Piece::Text(piece.into())))?;
            sink(Piece::Boundary)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let unused = unused.map(|names| format!("only {} is read, and not {names}", quoted(field)));
    Ok(tally.verdict(options.max_bad_rows)?.into_iter().chain(unused).collect())
}
