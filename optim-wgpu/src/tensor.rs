use std::ops::Range;

use optim_core::bf16;

use crate::error::{Error, Result};

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dtype {
    /// For weights, gradients and state.
    F32,
    /// For weights and gradients. WGSL has no such type, so two are packed in a word, the first low.
    Bf16,
    /// For the indices of a sparse gradient.
    U32,
}

impl Dtype {
    /// The size of one element.
    pub fn bytes(self) -> usize {
        if self == Self::Bf16 { 2 } else { 4 }
    }
}

/// A Rust type that a tensor's elements can have.
pub trait Scalar: bytemuck::Pod {
    /// Its counterpart on the device.
    const DTYPE: Dtype;
}

impl Scalar for f32 {
    const DTYPE: Dtype = Dtype::F32;
}

impl Scalar for bf16 {
    const DTYPE: Dtype = Dtype::Bf16;
}

impl Scalar for u32 {
    const DTYPE: Dtype = Dtype::U32;
}

/// A flat stretch of a storage buffer. A clone is another handle to the same memory.
#[derive(Clone, Debug)]
pub struct Tensor {
    pub(crate) buffer: wgpu::Buffer,
    /// In elements.
    pub(crate) start: usize,
    pub(crate) len: usize,
    pub(crate) dtype: Dtype,
}

impl Tensor {
    /// The `len` elements that start `offset` bytes into your `buffer`.
    ///
    /// The offset must be a multiple of 4. At a multiple of 16, with `len` a multiple of 4, kernels move
    /// whole vectors. The buffer needs `STORAGE` usage, and `COPY_SRC` or `COPY_DST` for transfers.
    pub fn new(buffer: wgpu::Buffer, offset: u64, len: usize, dtype: Dtype) -> Result<Self> {
        // Shaders index with 32 bits, and round up.
        Error::check_size("a tensor's elements", len, (u32::MAX - (1 << 16)) as usize)?;
        let end = offset.saturating_add((len as u64 * dtype.bytes() as u64).next_multiple_of(4));
        let faults = [
            (!buffer.usage().contains(wgpu::BufferUsages::STORAGE), "its buffer lacks STORAGE usage"),
            (!offset.is_multiple_of(4), "its offset is not a multiple of 4 bytes"),
            (end > buffer.size(), "it runs past the end of its buffer, counted in whole words"),
        ];
        match faults.into_iter().find(|(holds, _)| *holds) {
            Some((_, reason)) => Err(Error::Tensor(reason)),
            None => Ok(Self { buffer, start: (offset / dtype.bytes() as u64) as usize, len, dtype }),
        }
    }

    /// The part in `range`, which stops at the tensor's end.
    #[must_use]
    pub fn slice(&self, range: Range<usize>) -> Self {
        let range = range.start.min(self.len)..range.end.min(self.len);
        Self { start: self.start + range.start, len: range.len(), ..self.clone() }
    }

    /// The buffer that holds it.
    pub fn buffer(&self) -> &wgpu::Buffer {
        &self.buffer
    }

    /// Where it starts in its buffer, in bytes.
    pub fn offset(&self) -> u64 {
        self.start as u64 * self.dtype.bytes() as u64
    }

    /// The number of elements.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The type of the elements.
    pub fn dtype(&self) -> Dtype {
        self.dtype
    }

    /// The bytes of the whole words that it lies in.
    pub(crate) fn words(&self) -> Range<u64> {
        self.offset() / 4 * 4..(self.offset() + (self.len * self.dtype.bytes()) as u64).next_multiple_of(4)
    }

    pub(crate) fn require(&self, dtypes: &[Dtype], otherwise: &'static str) -> Result<()> {
        if dtypes.contains(&self.dtype) { Ok(()) } else { Err(Error::Tensor(otherwise)) }
    }
}
