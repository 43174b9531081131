//! The shapes of one file's rows: guessed once, and then stored with the run.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::shape::{Fields, Row, Shape};
use super::{guess, lenient_guess};
use crate::options::TextOptions;
use crate::rows::{Json, Object};

const MOST_NAMED: usize = 30;

/// A shape, and the first row of its file that had it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    pub from_row: u64,
    #[serde(flatten)]
    pub shape: Shape,
}

pub struct Columns<'a> {
    given: &'a Fields,
    options: &'a TextOptions,
    pub readings: Vec<Reading>,
    may_guess: bool,
    rows: u64,
    /// The columns that held something, and were not used.
    pub unused: BTreeSet<String>,
}

impl<'a> Columns<'a> {
    pub fn new(given: &'a Fields, options: &'a TextOptions, stored: Option<&[Reading]>) -> Self {
        let stored = stored.filter(|_| !options.is_lenient);
        Self {
            given,
            options,
            readings: stored.unwrap_or_default().into(),
            may_guess: stored.is_none(),
            rows: 0,
            unused: BTreeSet::new(),
        }
    }

    pub fn read(&mut self, mut object: Object) -> Result<Row> {
        self.rows += 1;
        let shape = self.shape_of(&object)?;
        if !self.readings.iter().any(|reading| reading.shape == shape) {
            self.readings.push(Reading { from_row: self.rows, shape: shape.clone() });
        }
        let row = shape.row(&mut object, self.options)?;
        if !self.options.is_lenient {
            guess::check_rest(&shape, self.given, self.options.text_field.as_deref(), &object)?;
        }
        let rest = object.0.into_iter().filter(|(_, value)| *value != Json::Null).map(|(name, _)| name);
        self.unused.extend(rest.take(MOST_NAMED.saturating_sub(self.unused.len())));
        Ok(row)
    }

    /// Only a file's first shape may be a doubtful one, or a row that lacks a field would pass for something else.
    fn shape_of(&self, object: &Object) -> Result<Shape> {
        let (given, text_field, first) =
            (self.given, self.options.text_field.as_deref(), self.readings.first());
        let known = |holds: &dyn Fn(&str) -> bool| {
            let begun = self
                .readings
                .iter()
                .filter(|reading| reading.from_row <= self.rows)
                .map(|reading| &reading.shape);
            begun
                .rev()
                .find(|shape| shape.prompt_fields().into_iter().chain(shape.answer_field()).all(holds))
                .cloned()
        };
        let found = if self.options.is_lenient {
            let likely = || {
                lenient_guess::likely(given, object)
                    .filter(|shape| first.is_none_or(|first| first.shape == *shape))
            };
            lenient_guess::known(given, object).or_else(likely)
        } else {
            let is_new =
                |shape: &Shape| self.may_guess && self.readings.iter().all(|reading| reading.shape != *shape);
            let new = || guess::certain(given, text_field, object).filter(is_new);
            known(&|name| object.is_set(name))
                .or_else(new)
                .or_else(|| known(&|name| object.get(name).is_some()))
        };
        match (found, first) {
            (Some(shape), _) => Ok(shape),
            (None, None) if self.may_guess && !self.options.is_lenient => {
                guess::likely(given, text_field, object)
            }
            (None, None) => bail!("it has the fields {}, which the run did not use", object.names()),
            (None, Some(first)) => {
                bail!("it has the fields {}, and the other rows are {}", object.names(), first.shape)
            }
        }
    }
}
