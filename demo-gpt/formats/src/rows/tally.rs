//! The rows that are left out.

use std::fmt;

use anyhow::{Error, Result, bail};

use crate::units::Count;

const SHOWN: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Line(u64),
    /// Of a file that has no lines, or has all its rows on one.
    Row(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Row(row) => write!(f, "row {row}"),
        }
    }
}

/// Of one file.
#[derive(Default)]
pub struct Tally {
    pub rows: u64,
    pub bad: u64,
    first: Vec<(Place, String)>,
}

impl Tally {
    pub fn count<T>(&mut self, place: Place, row: Result<T>) -> Option<T> {
        self.rows += 1;
        row.map_err(|error| self.reject(place, &error)).ok()
    }

    /// For a row that has been counted already.
    pub fn reject(&mut self, place: Place, error: &Error) {
        self.bad += 1;
        if self.first.len() < SHOWN {
            self.first.push((place, format!("{error:#}")));
        }
    }

    /// Refuses a file of which half is bad, and otherwise says what was left out, if anything was.
    pub fn verdict(&self) -> Result<Option<String>> {
        let Some(((place, cause), others)) = self.first.split_first() else { return Ok(None) };
        let (bad, rows) = (Count(self.bad), Count(self.rows));
        if 2 * self.bad >= self.rows {
            bail!("{place}: {cause}; {bad} of {rows} rows cannot be used");
        }
        let others =
            others.iter().map(
                |(place, own)| if own == cause { format!("; {place}") } else { format!("; {place}: {own}") },
            );
        let more = if self.bad > SHOWN as u64 { "; and more" } else { "" };
        Ok(Some(format!(
            "{bad} of {rows} rows left out: {place}: {cause}{}{more}",
            others.collect::<String>()
        )))
    }
}
