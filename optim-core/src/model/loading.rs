//! Matching a state file to a model's parameters, whole or in part.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::fmt;
use core::mem::discriminant;

use safetensors::Dtype;

use super::entry::Entry;
use super::error::{FileError, ModelError};
use super::file::{File, Record, dtype_of, open};
use super::optimizer::ModelOptimizer;
use crate::backend::{MOST_SLOTS, Plan, Storage};
use crate::rounding::Rounding;
use crate::state_type::StateType;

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

impl<S> ModelOptimizer<S> {
    /// Replaces the state by what [`save`](Self::save) wrote, or returns an error and changes nothing.
    ///
    /// State that holds NaN or infinity is refused. Parameters are matched by name, in any order. The file must hold exactly those that have state,
    /// with the same shapes and kinds of optimizer. Rounding continues as it was saved, unless
    /// [`with_rounding`](Self::with_rounding) has asked for the other kind. Hyperparameters stay this optimizer's own, so
    /// half-lives carry over to another batch size as they are, and state is narrowed or widened to its [`StateType`].
    pub fn load<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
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
    pub fn load_matching<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
    ) -> Result<LoadReport, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        self.load_file(backend, file, true)
    }

    /// Without `allows_part`, the first difference is an error.
    fn load_file<B: Storage<Owned = S>>(
        &mut self,
        backend: &mut B,
        file: &[u8],
        allows_part: bool,
    ) -> Result<LoadReport, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let file = open(file)?;
        let progress = file.progress().ok_or(FileError::Damaged("it has no step count".into()))?;
        let saved: BTreeSet<&str> = file.names().collect();
        let unexpected = saved.iter().filter(|&name| self.state(name).is_none()).map(|&name| name.into());
        let (mut matches, mut report) =
            (Vec::new(), LoadReport { unexpected: unexpected.collect(), ..LoadReport::default() });
        if let (Some(name), false) = (report.unexpected.first(), allows_part) {
            return Err(mismatch(name, "state", "no trainable parameter of that name").into());
        }
        for (index, Entry { parameter, training, .. }) in self.entries.iter().enumerate() {
            let (Some(training), name) = (training, parameter.name()) else { continue };
            match saved.contains(name).then(|| matching_state::<B::Real>(&file, name, &training.plan)) {
                Some(Ok(found)) => {
                    matches.push((index, parameter, training, found));
                    report.loaded.push(name.into());
                }
                None if allows_part => report.missing.push(name.into()),
                None => return Err(mismatch(name, "nothing", describe(&training.plan)).into()),
                Some(Err(mismatch @ FileError::Mismatch { .. })) if allows_part => {
                    report.mismatched.push(mismatch)
                }
                Some(Err(error)) => return Err(error.into()),
            }
        }

        let (asked, was_asked) = self.rounding;
        let overrides = |saved: Rounding| was_asked && discriminant(&asked) != discriminant(&saved);
        let mut states = Vec::new();
        for (index, parameter, training, (record, buffers)) in matches {
            let state = training
                .state_from(backend, buffers, record.is_packed, record.counters)
                .map_err(|cause| parameter.error(cause))?;
            let rounding =
                if overrides(record.rounding) { asked.for_tensor(parameter.name()) } else { record.rounding };
            states.push((index, state.with_rounding(rounding)));
        }
        for (index, state) in states {
            if let Some(training) = &mut self.entries[index].training {
                training.replace_state(state);
            }
        }
        self.rounding.0 = progress.rounding.filter(|&saved| !overrides(saved)).unwrap_or(asked);
        (self.steps, self.tokens_seen, self.skips) = (progress.steps, progress.tokens_seen, progress.skips);
        (self.counted, self.unfinished) = (0, None);
        Ok(report)
    }
}

fn mismatch(name: &str, saved: impl Into<String>, expected: impl Into<String>) -> FileError {
    FileError::Mismatch { name: name.into(), saved: saved.into(), expected: expected.into() }
}

fn describe(plan: &Plan) -> String {
    format!("{} on {}", plan.outline.name, plan.shape)
}

/// A parameter's record and the bytes of each slot, if they fit `plan` with state of type `R`.
fn matching_state<'a, R>(
    file: &File<'a>,
    name: &str,
    plan: &Plan,
) -> Result<(Record, [&'a [u8]; MOST_SLOTS]), FileError> {
    let (rule, record) = file
        .record(name)
        .ok_or_else(|| FileError::Damaged(format!("the record of `{name}` is not valid")))?;
    if (rule, record.shape) != (plan.outline.name, plan.shape.as_saved()) {
        return Err(mismatch(name, format!("{rule} on {}", record.shape), describe(plan)));
    }
    let as_saved =
        plan.stored_as(if record.is_packed { StateType::Q8 } else { StateType::FullPrecision }).ok();
    let as_saved = as_saved.filter(|as_saved| as_saved.is_packed == record.is_packed);
    let lens = as_saved.ok_or_else(|| mismatch(name, "8-bit state", "none that could be"))?.buffer_lens;
    let (dtype, mut buffers) = (dtype_of::<R>(record.is_packed), [&[][..]; MOST_SLOTS]);
    for ((&slot, len), bytes) in plan.slots().iter().zip(lens).zip(&mut buffers) {
        let tensor = file.buffer(name, slot);
        let found =
            tensor.as_ref().map_or((0, dtype), |tensor| (tensor.shape().iter().product(), tensor.dtype()));
        if found != (len, dtype) {
            let describe = |(len, dtype): (usize, Dtype)| format!("`{}` of {len} {dtype:?}", slot.name());
            return Err(mismatch(name, describe(found), describe((len, dtype))));
        }
        *bytes = tensor.map_or(&[], |tensor| tensor.data());
    }
    Ok((record, buffers))
}
