//! Writing a model's state, a piece at a time.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::borrow::BorrowMut;

use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::buffers::{PACKED_NEEDS_F32, settled, with_capacity};
use super::error::{ModelError, VERSION};
use super::file::{PROGRESS, Progress, RECORD, RULE, Record, VERSION_KEY, dtype_of, slot_key};
use super::optimizer::ModelOptimizer;
use crate::backend::Storage;

/// A file, with the buffers still where they are.
struct Contents<'a, Buffer: ?Sized> {
    /// The header and the records.
    before: Vec<u8>,
    buffers: Vec<&'a Buffer>,
    /// The rules' names.
    after: Vec<u8>,
    len: usize,
}

impl<S> ModelOptimizer<S> {
    /// The state as a versioned safetensors file: buffers, counters, bias corrections and rounding keys.
    /// With `std`, `save_to` writes the same bytes without this copy.
    ///
    /// Hyperparameters are not state, and neither is an [`Accumulator`](super::Accumulator): save
    /// between steps. The same state always gives the same bytes.
    pub fn save<B: Storage<Owned = S>>(&self, backend: &mut B) -> Result<Vec<u8>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let contents = self.contents(backend)?;
        let mut file = with_capacity(contents.len)?;
        contents.write(backend, &mut |piece| file.extend_from_slice(piece)).map(|()| file)
    }

    /// Writes what [`save`](Self::save) returns straight from the state's own memory, and flushes the writer.
    #[cfg(feature = "std")]
    pub fn save_to<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
        mut writer: impl std::io::Write,
    ) -> Result<(), ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let mut written = Ok(());
        self.contents(backend)?.write(backend, &mut |piece| {
            if written.is_ok() {
                written = writer.write_all(piece);
            }
        })?;
        written.and_then(|()| writer.flush()).map_err(|error| ModelError::Write(error.to_string()))
    }

    fn contents<B: Storage<Owned = S>>(
        &self,
        backend: &mut B,
    ) -> Result<Contents<'_, B::Buffer>, ModelError<B::Error>>
    where
        S: BorrowMut<B::Buffer>,
    {
        let trained: Vec<_> = self
            .by_name
            .iter()
            .filter_map(|(name, &index)| Some((name, self.entries[index].training.as_ref()?)))
            .collect();
        let states: Vec<_> = trained.iter().map(|(_, training)| &training.state).collect();
        let counters = settled(backend, &states).map_err(ModelError::Backend)?;

        // The widest types come first, so that every tensor is aligned.
        let (mut header, mut words) = (Header::default(), Vec::new());
        let progress = Progress {
            steps: self.steps,
            tokens_seen: self.tokens_seen,
            rounding: Some(self.rounding.0),
            skips: self.skips(),
        };
        let records = trained.iter().zip(counters).map(|((name, training), counters)| {
            let (shape, is_packed) = (training.plan.shape, training.plan.is_packed);
            (
                format!("{name}{RECORD}"),
                Record { shape, counters, rounding: training.rounding(), is_packed }.words(),
            )
        });
        for (key, own) in [(PROGRESS.into(), progress.words())].into_iter().chain(records) {
            header.add(key, Dtype::U64, own.len());
            words.extend(own.into_iter().flat_map(u64::to_le_bytes));
        }
        let (mut buffers, mut after) = (Vec::new(), Vec::new());
        for (name, training) in &trained {
            if training.plan.is_packed && size_of::<B::Real>() != 4 {
                return Err(ModelError::Parameter { name: name.to_string(), cause: PACKED_NEEDS_F32.into() });
            }
            for (slot, buffer) in training.state.buffers() {
                header.add(
                    slot_key(name, slot),
                    dtype_of::<B::Real>(training.plan.is_packed),
                    backend.buffer_len(buffer.borrow()),
                );
                buffers.push(buffer.borrow());
            }
        }
        for (name, training) in &trained {
            header.add(format!("{name}{RULE}"), Dtype::U8, training.state.rule.len());
            after.extend(training.state.rule.bytes());
        }
        let data_len = header.end;
        let header = header.into_bytes().map_err(ModelError::Write)?;
        Ok(Contents { len: header.len() + data_len, before: [header, words].concat(), buffers, after })
    }
}

impl<Buffer: ?Sized> Contents<'_, Buffer> {
    fn write<B: Storage<Buffer = Buffer>>(
        &self,
        backend: &mut B,
        sink: &mut dyn FnMut(&[u8]),
    ) -> Result<(), ModelError<B::Error>> {
        sink(&self.before);
        backend.read(&self.buffers, sink).map_err(ModelError::Backend)?;
        sink(&self.after);
        Ok(())
    }
}

#[derive(Default)]
struct Header {
    tensors: Vec<(String, TensorInfo)>,
    end: usize,
}

impl Header {
    fn add(&mut self, key: String, dtype: Dtype, len: usize) {
        let start = self.end;
        self.end += len * (dtype.bitsize() / 8);
        self.tensors.push((key, TensorInfo { dtype, shape: [len].into(), data_offsets: (start, self.end) }));
    }

    /// Its length, and its JSON padded to whole words.
    fn into_bytes(self) -> Result<Vec<u8>, String> {
        let version = [(VERSION_KEY.to_string(), VERSION.to_string())].into_iter().collect();
        let metadata = Metadata::new(Some(version), self.tensors).map_err(|error| error.to_string())?;
        let mut json = serde_json::to_vec(&metadata).map_err(|error| error.to_string())?;
        json.resize(json.len().next_multiple_of(8), b' ');
        Ok([&(json.len() as u64).to_le_bytes(), &json[..]].concat())
    }
}
