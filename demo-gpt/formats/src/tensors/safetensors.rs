//! A safetensors file's header. The crate of that name would want the whole file in memory.

use std::collections::HashMap;
use std::io::{Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::{Encoding, Entry, TensorFile, length_of};

const LONGEST_HEADER: u64 = 16 << 20;

/// The tensors, and the header's own keys and values.
pub fn open<R: Read + Seek>(mut file: R, path: &Path) -> Result<(TensorFile<R>, HashMap<String, String>)> {
    let (len, mut start) = (length_of(&mut file)?, [0; 9]);
    file.read_exact(&mut start).ok().with_context(|| format!("it is truncated: it has {len} bytes"))?;
    ensure!(&start != b"version h", "it is a Git LFS pointer: fetch the file itself with `git lfs pull`");
    let [header_len @ .., brace] = start;
    let header_len = u64::from_le_bytes(header_len);
    ensure!(brace == b'{' && (1..=LONGEST_HEADER).contains(&header_len), "it is not a safetensors file");
    let data_start = 8 + header_len;
    ensure!(data_start <= len, "it is truncated: its header needs {data_start} bytes, but it has {len}");
    let mut header = vec![b'{'; header_len as usize];
    file.read_exact(&mut header[1..])?;
    let header: Metadata = serde_json::from_slice(&header).context("its header is damaged")?;
    let expected = data_start.saturating_add(header.data_len() as u64);
    ensure!(len == expected, "it is truncated or padded: it should have {expected} bytes, but has {len}");

    let entries =
        header.tensors().into_iter().map(|(name, TensorInfo { dtype, shape, data_offsets: (from, to) })| {
            let encoding = match dtype {
                Dtype::F32 => Ok(Encoding::F32),
                Dtype::F16 => Ok(Encoding::F16),
                Dtype::BF16 => Ok(Encoding::Bf16),
                other => Err(format!("{other:?}")),
            };
            (
                name,
                Entry {
                    encoding,
                    axes: shape.clone(),
                    bytes: data_start + *from as u64..data_start + *to as u64,
                },
            )
        });
    let file = TensorFile { path: path.into(), file: file.into(), entries: entries.collect() };
    Ok((file, header.metadata().clone().unwrap_or_default()))
}

pub fn dtype(encoding: Encoding) -> Dtype {
    match encoding {
        Encoding::F32 => Dtype::F32,
        Encoding::F16 => Dtype::F16,
        Encoding::Bf16 => Dtype::BF16,
        _ => Dtype::U8,
    }
}

/// The caller then writes each tensor's bytes, in this order.
pub fn write_header(
    file: &mut dyn Write,
    (key, value): (&str, String),
    tensors: impl Iterator<Item = (String, Dtype, Vec<usize>)>,
) -> Result<()> {
    let mut end = 0;
    let tensors = tensors.map(|(name, dtype, shape)| {
        let start = end;
        end += shape.iter().product::<usize>() * (dtype.bitsize() / 8);
        (name, TensorInfo { dtype, shape, data_offsets: (start, end) })
    });
    let mut header =
        serde_json::to_vec(&Metadata::new(Some([(key.into(), value)].into()), tensors.collect())?)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    file.write_all(&(header.len() as u64).to_le_bytes())?;
    Ok(file.write_all(&header)?)
}
