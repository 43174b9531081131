//! Optimizer state as a safetensors file. `docs/formats.md` in the repository describes it.

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::borrow::BorrowMut;
use core::cell::RefCell;
use core::cmp::Ordering;

use safetensors::tensor::Metadata;
use safetensors::{Dtype, SafeTensors, View};

use super::packing::PACKED_NEEDS_F32;
use super::{Entry, FileError, ModelError, ModelOptimizer};
use crate::backend::{Precision, Transfer};
use crate::state::Counters;
use crate::{Rounding, RoundingKey, Shape, State};

/// The newest version. A file without packed state is written as version 1.
pub(super) const VERSION: u64 = 2;
/// The one metadata key. With a second, the order of a hash map would decide the file's bytes.
const VERSION_KEY: &str = "optim-core.state.version";
/// The model's steps and tokens. No parameter's tensors can have this name, as it has no colon.
pub(super) const PROGRESS: &str = "progress";
/// A record's first word is a place in this list, which may only grow.
const OPTIMIZERS: [&str; 4] = ["sgd", "adam", "adafactor", "muon"];
pub(super) const BUFFERS: [&str; 2] = ["first", "second"];
pub(super) const RECORD: &str = "record";
/// [`Counters::bound`], beside packed state.
pub(super) const BOUND: &str = "bound";
/// The type of a packed buffer.
pub(super) const PACKED: Dtype = Dtype::U32;

/// All that a [`State`] holds beside its buffers.
pub(super) struct Record {
    pub optimizer: &'static str,
    pub shape: Shape,
    pub counters: Counters,
    pub rounding: Rounding,
}

impl Record {
    fn words<S>(state: &State<S>) -> [u64; 10] {
        let optimizer = OPTIMIZERS.iter().take_while(|name| **name != state.optimizer).count();
        let shape = state.shape;
        let sizes =
            [optimizer, usize::from(shape.is_vector()), shape.matrices(), shape.rows(), shape.columns()];
        let [optimizer, is_vector, matrices, rows, columns] = sizes.map(|size| size as u64);
        let [first, second] = state.counters.filled.map(f64::to_bits);
        let (is_stochastic, key) = match state.rounding {
            Rounding::Nearest => (0, 0),
            Rounding::Stochastic(RoundingKey(key)) => (1, key),
        };
        [
            optimizer,
            is_vector,
            matrices,
            rows,
            columns,
            state.counters.steps,
            first,
            second,
            is_stochastic,
            key,
        ]
    }

    pub fn from_words(words: [u64; 10]) -> Option<Self> {
        let [optimizer, is_vector, matrices, rows, columns, steps, first, second, is_stochastic, key] = words;
        let size = |word: u64| usize::try_from(word).ok();
        let shape = match (is_vector, matrices, columns) {
            (1, 1, 1) => Shape::vector(size(rows)?),
            (0, ..) => Shape::new(&[size(matrices)?, size(rows)?, size(columns)?]),
            _ => return None,
        };
        let filled = [first, second].map(f64::from_bits);
        let rounding = [Rounding::Nearest, Rounding::Stochastic(RoundingKey(key))];
        filled.iter().all(|share| (0.0..=1.0).contains(share)).then_some(Self {
            optimizer: OPTIMIZERS.get(size(optimizer)?)?,
            shape: shape.ok()?,
            counters: Counters { steps, filled, bound: 0.0 },
            rounding: *rounding.get(size(is_stochastic)?)?,
        })
    }
}

type Fill<'a> = dyn Fn(&mut [u8]) + 'a;

/// A flat tensor whose bytes are fetched when their turn comes, so that only one is copied at a time.
struct Lazy<'a> {
    dtype: Dtype,
    len: [usize; 1],
    fill: alloc::boxed::Box<Fill<'a>>,
}

impl Lazy<'_> {
    fn of_words<const N: usize>(words: [u64; N]) -> Self {
        let fill = move |bytes: &mut [u8]| bytes.copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        Self { dtype: Dtype::U64, len: [N], fill: alloc::boxed::Box::new(fill) }
    }
}

impl View for Lazy<'_> {
    fn dtype(&self) -> Dtype {
        self.dtype
    }

    fn shape(&self) -> &[usize] {
        &self.len
    }

    fn data(&self) -> Cow<'_, [u8]> {
        let mut bytes = alloc::vec![0; self.data_len()];
        (self.fill)(&mut bytes);
        bytes.into()
    }

    fn data_len(&self) -> usize {
        self.len[0] * (self.dtype.bitsize() / 8)
    }
}

pub(super) fn dtype_of(precision: Precision) -> Dtype {
    match precision {
        Precision::F32 => Dtype::F32,
        Precision::F64 => Dtype::F64,
    }
}

impl<S> ModelOptimizer<S> {
    /// The state as a versioned safetensors file: buffers, counters, decay products and rounding keys.
    ///
    /// Hyperparameters are not state, and neither is an [`Accumulator`](super::Accumulator): save
    /// between steps. The same state always gives the same bytes.
    pub fn save<B: Transfer<Owned = S>>(&self, backend: &mut B) -> Result<Vec<u8>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let (backend, failure) = (&RefCell::new(backend), &RefCell::new(None));
        let mut tensors = alloc::vec![(PROGRESS.to_string(), Lazy::of_words([self.steps, self.tokens_seen]))];
        let mut version = 1;
        for Entry { parameter, training, .. } in &self.entries {
            let Some(training) = training else { continue };
            tensors.push((
                format!("{}:{RECORD}", parameter.name),
                Lazy::of_words(Record::words(&training.state)),
            ));
            let mut dtype = dtype_of(B::PRECISION);
            if training.optimizer.packs_state(parameter.shape) {
                if dtype != Dtype::F32 {
                    return Err(parameter.error(PACKED_NEEDS_F32));
                }
                let bound = Lazy::of_words([training.state.counters.bound.to_bits()]);
                tensors.push((format!("{}:{BOUND}", parameter.name), bound));
                (version, dtype) = (2, PACKED);
            }
            for (buffer, suffix) in training.state.buffers.iter().zip(BUFFERS) {
                let buffer: &B::Buffer = buffer.borrow();
                let len = RefCell::borrow(backend).buffer_len(buffer);
                let fill = alloc::boxed::Box::new(move |bytes: &mut [u8]| {
                    if let Err(cause) = RefCell::borrow_mut(backend).read(buffer, bytes) {
                        failure.replace(Some(parameter.error(cause)));
                    }
                });
                if len > 0 {
                    tensors.push((format!("{}:{suffix}", parameter.name), Lazy { dtype, len: [len], fill }));
                }
            }
        }
        let metadata = [(VERSION_KEY.to_string(), version.to_string())].into_iter().collect();
        let file = safetensors::serialize(tensors, Some(metadata))
            .map_err(|error| FileError::Damaged(error.to_string()))?;
        failure.take().map_or(Ok(file), Err)
    }
}

pub(super) fn open(bytes: &[u8]) -> Result<SafeTensors<'_>, FileError> {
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
        (Ok(1..=VERSION), Ordering::Equal) => {
            SafeTensors::deserialize(bytes).map_err(|error| FileError::Damaged(error.to_string()))
        }
        (Ok(version), _) if version > VERSION => Err(FileError::Newer { version }),
        _ => Err(FileError::Damaged(format!("its version is `{version}`"))),
    }
}

pub(super) fn words<const N: usize>(file: &SafeTensors<'_>, name: &str) -> Option<[u64; N]> {
    let tensor = file.tensor(name).ok().filter(|tensor| tensor.dtype() == Dtype::U64)?;
    let words: [[u8; 8]; N] = tensor.data().as_chunks().0.try_into().ok()?;
    Some(words.map(u64::from_le_bytes))
}
