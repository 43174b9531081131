//! The layout of a state file, in every version. `guide.md` describes it.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cmp::Ordering;

use safetensors::tensor::{Metadata, TensorView};
use safetensors::{Dtype, SafeTensors};

use super::error::{FileError, VERSION};
use crate::counters::Counters;
use crate::elementwise::Slot;
use crate::rounding::{Rounding, RoundingKey};
use crate::shape::Shape;

/// The one metadata key. With a second, the order of a hash map would decide the file's bytes.
pub(super) const VERSION_KEY: &str = "optim-core.state.version";
/// No parameter's tensors can have this name, as it has no colon.
pub(super) const PROGRESS: &str = "progress";
pub(super) const RECORD: &str = ":record";
pub(super) const RULE: &str = ":rule";
/// Before version 3, a record's first word was a place in this list.
const OLD_RULES: [&str; 4] = ["sgd", "adam", "adafactor", "muon"];

pub(super) fn slot_key(name: &str, slot: Slot) -> String {
    format!("{name}:state.{}", slot.name())
}

pub(super) fn dtype_of<R>(is_packed: bool) -> Dtype {
    match size_of::<R>() {
        _ if is_packed => Dtype::U32,
        4 => Dtype::F32,
        _ => Dtype::F64,
    }
}

fn rounding_words(rounding: Rounding) -> [u64; 2] {
    match rounding {
        Rounding::Nearest => [0; 2],
        Rounding::Stochastic(RoundingKey(key)) => [1, key],
    }
}

fn rounding_of(is_stochastic: u64, key: u64) -> Option<Rounding> {
    [Rounding::Nearest, Rounding::Stochastic(RoundingKey(key))]
        .get(usize::try_from(is_stochastic).ok()?)
        .copied()
}

/// What a file holds of the model as a whole.
pub(super) struct Progress {
    pub steps: u64,
    pub tokens_seen: u64,
    /// What new state derives its rounding from. Old files lack it.
    pub rounding: Option<Rounding>,
    pub skips: [u64; 2],
}

impl Progress {
    pub fn words(&self) -> Vec<u64> {
        [[self.steps, self.tokens_seen], rounding_words(self.rounding.unwrap_or_default()), self.skips]
            .concat()
    }
}

/// All that a state holds beside its buffers and its rule's name.
pub(super) struct Record {
    pub shape: Shape,
    pub counters: Counters,
    pub rounding: Rounding,
    pub is_packed: bool,
}

impl Record {
    pub fn words(&self) -> Vec<u64> {
        let Self { shape, counters, rounding, is_packed } = *self;
        let sizes =
            [is_packed.into(), shape.is_vector().into(), shape.matrices(), shape.rows(), shape.columns()];
        let [a, b, c, d] = counters.bias_correction.map(f64::to_bits);
        [
            &sizes.map(|size| size as u64)[..],
            &[counters.steps, a, b],
            &rounding_words(rounding),
            &[counters.bound, counters.momentum_scale, counters.rms_floor].map(f64::to_bits),
            &[c, d, counters.skipped, counters.skipped_in_a_row],
        ]
        .concat()
    }

    fn from_words(words: [u64; 17]) -> Option<Self> {
        let [is_packed, is_vector, matrices, rows, columns, steps, a, b, is_stochastic, key, later @ ..] =
            words;
        let [bound, momentum_scale, rms_floor, c, d, skipped, skipped_in_a_row] = later;
        let size = |word: u64| usize::try_from(word).ok();
        let shape = match (is_vector, matrices, columns) {
            (1, 1, 1) => Shape::vector(size(rows)?),
            (0, ..) => Shape::new(&[size(matrices)?, size(rows)?, size(columns)?]),
            _ => return None,
        };
        let [bound, momentum_scale, rms_floor] = [bound, momentum_scale, rms_floor].map(f64::from_bits);
        let bias_correction = [a, b, c, d].map(f64::from_bits);
        let counters =
            Counters { steps, bias_correction, bound, momentum_scale, rms_floor, skipped, skipped_in_a_row };
        let (rounding, is_packed) = (rounding_of(is_stochastic, key)?, *[false, true].get(size(is_packed)?)?);
        Some(Self { shape: shape.ok()?, counters: counters.check().ok()?, rounding, is_packed })
    }
}

/// An open file of any version.
pub(super) struct File<'a> {
    tensors: SafeTensors<'a>,
    version: u64,
}

impl<'a> File<'a> {
    /// The parameters that it has.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.tensors.names().into_iter().filter_map(|key| key.strip_suffix(RECORD))
    }

    pub fn progress(&self) -> Option<Progress> {
        if self.version < 3 {
            let [steps, tokens_seen] = self.words(PROGRESS)?;
            return Some(Progress { steps, tokens_seen, rounding: None, skips: [0; 2] });
        }
        let [steps, tokens_seen, is_stochastic, key, skips @ ..]: [u64; 6] = self.words(PROGRESS)?;
        Some(Progress { steps, tokens_seen, rounding: Some(rounding_of(is_stochastic, key)?), skips })
    }

    /// A parameter's rule and record, unless they are damaged.
    pub fn record(&self, name: &str) -> Option<(&'a str, Record)> {
        let key = format!("{name}{RECORD}");
        if self.version >= 3 {
            let rule = str::from_utf8(self.tensors.tensor(&format!("{name}{RULE}")).ok()?.data()).ok()?;
            return Some((rule, Record::from_words(self.words(&key)?)?));
        }
        let (old, bound, mut words) = (self.words::<10>(&key)?, format!("{name}:bound"), [0; 17]);
        words[1..10].copy_from_slice(&old[1..]);
        if self.tensors.tensor(&bound).is_ok() {
            (words[0], [words[10]]) = (1, self.words(&bound)?);
        }
        Some((OLD_RULES.get(usize::try_from(old[0]).ok()?)?, Record::from_words(words)?))
    }

    pub fn buffer(&self, name: &str, slot: Slot) -> Option<TensorView<'a>> {
        let old = |buffer: &str| self.tensors.tensor(&format!("{name}:{buffer}")).ok();
        match slot.name() {
            _ if self.version >= 3 => self.tensors.tensor(&slot_key(name, slot)).ok(),
            "momentum_buffer" | "exp_avg" | "row_var" => old("first"),
            "exp_avg_sq" => old("second"),
            "col_var" => old("first").and(old("second")),
            "variance" => old("second").filter(|_| old("first").is_none()),
            _ => None,
        }
    }

    fn words<const N: usize>(&self, key: &str) -> Option<[u64; N]> {
        let tensor = self.tensors.tensor(key).ok().filter(|tensor| tensor.dtype() == Dtype::U64)?;
        let words: [[u8; 8]; N] = tensor.data().as_chunks().0.try_into().ok()?;
        Some(words.map(u64::from_le_bytes))
    }
}

pub(super) fn open(bytes: &[u8]) -> Result<File<'_>, FileError> {
    if bytes.get(8).is_some_and(|&byte| byte != b'{') {
        return Err(FileError::Foreign("it is not a safetensors file".into()));
    }
    // The header is read here first, since safetensors cannot tell a short file from a long one.
    let truncated = FileError::Truncated { found: bytes.len() as u64 };
    let split = bytes
        .split_first_chunk()
        .and_then(|(len, rest)| rest.split_at_checked(u64::from_le_bytes(*len).try_into().ok()?));
    let Some((header, data)) = split else { return Err(truncated) };
    let header: Metadata = serde_json::from_slice(header)
        .map_err(|error| FileError::Damaged(format!("its header is not valid ({error})")))?;
    let version = header.metadata().as_ref().and_then(|metadata| metadata.get(VERSION_KEY));
    let version = version
        .ok_or_else(|| FileError::Foreign(format!("it is a safetensors file without `{VERSION_KEY}`")))?;
    match (version.parse(), data.len().cmp(&header.data_len())) {
        (Ok(1..=VERSION), Ordering::Less) => Err(truncated),
        (Ok(1..=VERSION), Ordering::Greater) => {
            Err(FileError::Damaged("it goes on after its last tensor".into()))
        }
        (Ok(version @ 1..=VERSION), Ordering::Equal) => {
            let tensors =
                SafeTensors::deserialize(bytes).map_err(|error| FileError::Damaged(error.to_string()))?;
            Ok(File { tensors, version })
        }
        (Ok(version), _) if version > VERSION => Err(FileError::Newer { version }),
        _ => Err(FileError::Damaged(format!("its version is `{version}`"))),
    }
}
