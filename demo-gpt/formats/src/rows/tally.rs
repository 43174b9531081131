//! The rows that are left out.

use std::fmt;

use anyhow::{Result, bail};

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

#[derive(Default)]
pub struct Tally {
    pub rows: u64,
    pub bad: u64,
    first: Vec<(String, String)>,
}

impl Tally {
    pub fn count<T>(&mut self, place: impl fmt::Display, row: Result<T>) -> Option<T> {
        self.rows += 1;
        self.bad += u64::from(row.is_err());
        row.map_err(|error| {
            self.first.extend((self.first.len() < SHOWN).then(|| (place.to_string(), format!("{error:#}"))))
        })
        .ok()
    }

    /// Refuses more bad rows than the share `most`, and otherwise says what was left out, if anything was.
    pub fn verdict(&self, most: f64) -> Result<Option<String>> {
        let Some(((place, cause), others)) = self.first.split_first() else { return Ok(None) };
        let (bad, rows, share) = (Count(self.bad), Count(self.rows), self.bad as f64 / self.rows as f64);
        if self.bad == self.rows {
            bail!("{place}: {cause}; {bad} of {rows} rows cannot be used");
        }
        let others =
            others.iter().map(
                |(place, own)| if own == cause { format!("; {place}") } else { format!("; {place}: {own}") },
            );
        let more = if self.bad > SHOWN as u64 { "; and more" } else { "" };
        let causes = format!("{place}: {cause}{}{more}", others.collect::<String>());
        if share > most {
            let allowed = (100.0 * share).ceil() / 100.0;
            bail!(
                "{causes}; {bad} of {rows} rows cannot be used: mend them, or leave them out with --max-bad-rows {allowed}"
            );
        }
        Ok(Some(format!("{bad} of {rows} rows left out: {causes}")))
    }
}
