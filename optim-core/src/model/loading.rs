//! Matching a state file to a model's parameters, whole or in part.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use safetensors::{Dtype, SafeTensors};

use super::entry::Training;
use super::file::{BOUND, BUFFERS, PACKED, PROGRESS, RECORD, Record, dtype_of, open, words};
use super::{Entry, FileError, ModelError, ModelOptimizer};
use crate::backend::Transfer;
use crate::{State, StateType};

/// What [`ModelOptimizer::load_matching`] did with each name. `Display` gives it in one line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadReport {
    /// The parameters that have the file's state now.
    pub loaded: Vec<String>,
    /// The parameters that the file lacks. They keep the state that they had.
    pub missing: Vec<String>,
    /// The names in the file that are unknown here, or in [`Group::FROZEN`](super::Group::FROZEN).
    pub unexpected: Vec<String>,
    /// A [`FileError::Mismatch`] for each parameter that the file has in another shape, optimizer or
    /// precision. They too keep their state.
    pub mismatched: Vec<FileError>,
}

impl LoadReport {
    /// Whether [`ModelOptimizer::load`] would have taken the file too.
    pub fn is_complete(&self) -> bool {
        self.missing.is_empty() && self.unexpected.is_empty() && self.mismatched.is_empty()
    }
}

impl fmt::Display for LoadReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} loaded", self.loaded.len())?;
        for (label, names) in [("missing", &self.missing), ("unexpected", &self.unexpected)] {
            if !names.is_empty() {
                write!(f, "; {label}: `{}`", names.join("`, `"))?;
            }
        }
        self.mismatched.iter().try_for_each(|mismatch| write!(f, "; {mismatch}"))
    }
}

/// A parameter's place here, and its state in the file.
type Match<'a> = (usize, Saved<'a>);

struct Saved<'a> {
    record: Record,
    buffers: [&'a [u8]; 2],
    is_packed: bool,
}

impl<S> ModelOptimizer<S> {
    /// Replaces the state by what [`save`](Self::save) wrote, or returns an error and changes nothing.
    ///
    /// Parameters are matched by name, in any order. The file must hold exactly those that have state,
    /// with the same shapes and kinds of optimizer. Rounding continues as it was saved, whatever
    /// [`with_rounding`](Self::with_rounding) said before. Hyperparameters stay this optimizer's own, so
    /// half-lives carry over to another batch size as they are, and state is narrowed or widened to its [`StateType`].
    pub fn load<B: Transfer<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
    ) -> Result<(), ModelError<B::Error>> {
        self.load_file(backend, file, false).map(drop)
    }

    /// Loads the state of every parameter that the file has in the same shape and optimizer, with the file's
    /// count of steps and tokens, and reports the rest. A damaged file is an error that changes nothing.
    ///
    /// ```
    /// use optim_core::model::{ModelOptimizer, Parameter};
    /// use optim_core::{Adam, Cpu, Shape};
    ///
    /// let mut cpu = Cpu::<f32>::new();
    /// let model = |head| [("body", 8), head].map(|(name, len)| Parameter::new(name, Shape::vector(len).unwrap()));
    /// let saved = ModelOptimizer::new(&mut cpu, model(("words", 100)), Adam::default())?.save(&mut cpu)?;
    ///
    /// let mut optimizer = ModelOptimizer::new(&mut cpu, model(("labels", 3)), Adam::default())?;
    /// let report = optimizer.load_matching(&mut cpu, &saved)?;
    /// assert_eq!(report.to_string(), "1 loaded; missing: `labels`; unexpected: `words`");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load_matching<B: Transfer<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
    ) -> Result<LoadReport, ModelError<B::Error>> {
        self.load_file(backend, file, true)
    }

    fn load_file<B: Transfer<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
        allows_part: bool,
    ) -> Result<LoadReport, ModelError<B::Error>> {
        let file = open(file)?;
        let [steps, tokens_seen] =
            words(&file, PROGRESS).ok_or(FileError::Damaged("it has no step count".into()))?;
        let (matches, report) = self.compare(&file, dtype_of(B::PRECISION), allows_part)?;
        let mut states = Vec::new();
        for (index, Saved { record: Record { optimizer, counters, rounding, .. }, buffers, is_packed }) in
            matches
        {
            let Entry { parameter, training: Some(training), .. } = &self.entries[index] else { continue };
            let mut read = |moment: usize| {
                training
                    .buffer_from(backend, moment, buffers[moment], is_packed)
                    .map_err(|cause| parameter.error(cause))
            };
            let buffers = [read(0)?, read(1)?];
            states.push((index, State { optimizer, shape: parameter.shape, counters, rounding, buffers }));
        }
        self.end_step(backend)?;
        for (index, state) in states {
            if let Some(training) = &mut self.entries[index].training {
                training.state = state;
            }
        }
        self.set_progress(steps, tokens_seen);
        Ok(report)
    }

    /// Without `allows_part`, the first difference is an error.
    fn compare<'a>(
        &self,
        file: &SafeTensors<'a>,
        dtype: Dtype,
        allows_part: bool,
    ) -> Result<(Vec<Match<'a>>, LoadReport), FileError> {
        let saved: BTreeSet<&str> =
            file.names().into_iter().filter_map(|name| Some(name.rsplit_once(':')?.0)).collect();
        let unexpected = saved.iter().filter(|&name| self.state(name).is_none()).map(|&name| name.into());
        let (mut matches, mut report) =
            (Vec::new(), LoadReport { unexpected: unexpected.collect(), ..LoadReport::default() });
        if let (Some(name), false) = (report.unexpected.first(), allows_part) {
            return Err(mismatch(name, "state", "no trainable parameter of that name"));
        }
        for (index, Entry { parameter, training, .. }) in self.entries.iter().enumerate() {
            let (Some(training), name) = (training, parameter.name()) else { continue };
            match matching_state(file, name, training, dtype) {
                Ok(saved) => {
                    matches.push((index, saved));
                    report.loaded.push(name.into());
                }
                Err(_) if allows_part && !saved.contains(name) => report.missing.push(name.into()),
                Err(mismatch @ FileError::Mismatch { .. }) if allows_part => report.mismatched.push(mismatch),
                Err(error) => return Err(error),
            }
        }
        Ok((matches, report))
    }
}

fn matching_state<'a, S>(
    file: &SafeTensors<'a>,
    name: &str,
    training: &Training<S>,
    dtype: Dtype,
) -> Result<Saved<'a>, FileError> {
    let (mut record, key) = (matching_record(file, name, &training.state)?, format!("{name}:{BOUND}"));
    let is_packed = file.tensor(&key).is_ok();
    if is_packed {
        let bound = words(file, &key).map(|[bits]| f64::from_bits(bits)).filter(|bound| *bound >= 0.0);
        let fits = training.optimizer.with_state_type(StateType::Q8).packs_state(record.shape);
        record.counters.bound = bound.ok_or_else(|| FileError::Damaged(format!("`{key}` is not valid")))?;
        if !fits {
            return Err(mismatch(name, "8-bit state", "none that could be"));
        }
    }
    let ([first, second], dtype) =
        (training.buffer_lens_if(is_packed), if is_packed { PACKED } else { dtype });
    let buffers =
        [matching_buffer(file, name, 0, dtype, first)?, matching_buffer(file, name, 1, dtype, second)?];
    Ok(Saved { record, buffers, is_packed })
}

fn mismatch(name: &str, saved: impl Into<String>, expected: impl Into<String>) -> FileError {
    FileError::Mismatch { name: name.into(), saved: saved.into(), expected: expected.into() }
}

fn matching_record<S>(file: &SafeTensors<'_>, name: &str, state: &State<S>) -> Result<Record, FileError> {
    let (key, expected) = (format!("{name}:{RECORD}"), || format!("{} on {}", state.optimizer, state.shape));
    if file.tensor(&key).is_err() {
        return Err(mismatch(name, "nothing", expected()));
    }
    let record = words(file, &key)
        .and_then(Record::from_words)
        .ok_or_else(|| FileError::Damaged(format!("`{key}` is not valid")))?;
    if (record.optimizer, record.shape) != (state.optimizer, state.shape.as_saved()) {
        return Err(mismatch(name, format!("{} on {}", record.optimizer, record.shape), expected()));
    }
    Ok(record)
}

fn matching_buffer<'a>(
    file: &SafeTensors<'a>,
    name: &str,
    slot: usize,
    dtype: Dtype,
    len: usize,
) -> Result<&'a [u8], FileError> {
    let tensor = file.tensor(&format!("{name}:{}", BUFFERS[slot])).ok();
    let saved =
        tensor.as_ref().map_or((0, dtype), |tensor| (tensor.shape().iter().product(), tensor.dtype()));
    if saved != (len, dtype) {
        let describe =
            |(len, dtype): (usize, Dtype)| format!("a {} buffer of {len} {dtype:?}", BUFFERS[slot]);
        return Err(mismatch(name, describe(saved), describe((len, dtype))));
    }
    Ok(tensor.map_or(&[], |tensor| tensor.data()))
}
