use std::borrow::{Borrow, BorrowMut};
use std::ops::{Deref, Range};

use optim_core::model::Flat;
use optim_core::{Q8Block, bf16};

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
    /// For weights, as [`Q8Block`]s. Its elements are counted with the padding of each row.
    Q8,
}

impl Dtype {
    /// The size of one element, without its share of a block's scale.
    pub fn bytes(self) -> usize {
        match self {
            Self::F32 | Self::U32 => 4,
            Self::Bf16 => 2,
            Self::Q8 => 1,
        }
    }

    /// The elements and the bytes of the least that can be stored.
    pub(crate) fn unit(self) -> (usize, usize) {
        if self == Self::Q8 { (Q8Block::LEN, size_of::<Q8Block>()) } else { (1, self.bytes()) }
    }

    pub(crate) fn bytes_of(self, len: usize) -> u64 {
        let (elements, bytes) = self.unit();
        (len.div_ceil(elements) as u64).saturating_mul(bytes as u64)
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

impl Scalar for Q8Block {
    const DTYPE: Dtype = Dtype::Q8;
}

/// A flat stretch of a storage buffer. A clone is another handle to the same memory.
#[derive(Clone, Debug)]
pub struct Tensor {
    pub(crate) buffer: wgpu::Buffer,
    /// In bytes.
    base: u64,
    /// In elements, from the base.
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
        let end = offset.saturating_add(dtype.bytes_of(len).next_multiple_of(4));
        let faults = [
            (!buffer.usage().contains(wgpu::BufferUsages::STORAGE), "its buffer lacks STORAGE usage"),
            (!offset.is_multiple_of(4), "its offset is not a multiple of 4 bytes"),
            (end > buffer.size(), "it runs past the end of its buffer, counted in whole words"),
        ];
        match faults.into_iter().find(|(holds, _)| *holds) {
            Some((_, reason)) => Err(Error::Tensor(reason)),
            None => Ok(Self { buffer, base: offset, start: 0, len, dtype }),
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

    /// Where it starts in its buffer, in bytes. For blocks, that is where its first block starts.
    pub fn offset(&self) -> u64 {
        let (elements, bytes) = self.dtype.unit();
        self.base + (self.start / elements) as u64 * bytes as u64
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

    /// The bytes that it lies in.
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.offset()..self.base + self.dtype.bytes_of(self.start + self.len)
    }

    /// The bytes of the whole words that it lies in.
    pub(crate) fn words(&self) -> Range<u64> {
        self.offset() / 4 * 4..self.bytes().end.next_multiple_of(4)
    }

    /// The whole words that it lies in, as a tensor.
    pub(crate) fn as_words(&self) -> Self {
        let Range { start, end } = self.words();
        Self {
            buffer: self.buffer.clone(),
            base: start,
            start: 0,
            len: ((end - start) / 4) as usize,
            dtype: Dtype::U32,
        }
    }

    /// This tensor's elements in `words`, which is a copy of its own words.
    pub(crate) fn moved_to(&self, words: &Self) -> Self {
        let (buffer, base) = (words.buffer.clone(), words.offset() + self.offset() % 4);
        Self { buffer, base, start: self.start % self.dtype.unit().0, ..*self }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (own, others) = (self.bytes(), other.bytes());
        self.buffer == other.buffer && own.start.max(others.start) < own.end.min(others.end)
    }

    /// Zeros, as many as hold its elements.
    pub(crate) fn room_on_host<T: Scalar>(&self) -> Result<Vec<T>> {
        self.require(&[T::DTYPE], "its type is not that of the values")?;
        let (bytes, mut room) = (self.bytes().end - self.bytes().start, Vec::new());
        let len = usize::try_from(bytes)
            .ok()
            .map(|bytes| bytes / size_of::<T>())
            .filter(|&len| room.try_reserve_exact(len).is_ok());
        room.resize(len.ok_or(optim_core::Error::ShapeTooLarge)?, T::zeroed());
        Ok(room)
    }

    /// What a shader's `start_NAME` gives, in a binding that starts at this byte.
    pub(crate) fn start_after(&self, binding: u64) -> u32 {
        let bytes = (self.offset() - binding) as usize;
        (match self.dtype {
            Dtype::Q8 => bytes / 2 * Q8Block::LEN + self.start % Q8Block::LEN,
            dtype => bytes / dtype.bytes(),
        }) as u32
    }

    pub(crate) fn require(&self, dtypes: &[Dtype], otherwise: &'static str) -> Result<()> {
        if dtypes.contains(&self.dtype) { Ok(()) } else { Err(Error::Tensor(otherwise)) }
    }
}

/// A buffer of optimizer state. Unlike a [`Tensor`] it has no `Clone`, and so neither has the state that holds it: a
/// clone would share its memory. To go back to an earlier state, `save` it and `load` it.
///
/// ```compile_fail,E0599
/// fn copy(optimizer: optim_core::ModelOptimizer<optim_wgpu::StateBuffer>) {
///     optimizer.clone();
/// }
/// ```
#[derive(Debug)]
pub struct StateBuffer(pub(crate) Tensor);

impl Deref for StateBuffer {
    type Target = Tensor;

    fn deref(&self) -> &Tensor {
        &self.0
    }
}

impl Borrow<Tensor> for StateBuffer {
    fn borrow(&self) -> &Tensor {
        &self.0
    }
}

impl BorrowMut<Tensor> for StateBuffer {
    fn borrow_mut(&mut self) -> &mut Tensor {
        &mut self.0
    }
}

impl Flat for Tensor {
    type Part = Self;

    fn flat_len(&self) -> usize {
        self.len
    }

    fn with_part<T>(&self, range: Range<usize>, read: impl FnOnce(&Self) -> T) -> T {
        read(&self.slice(range))
    }

    fn with_part_mut<T>(&mut self, range: Range<usize>, write: impl FnOnce(&mut Self) -> T) -> T {
        write(&mut self.slice(range))
    }
}

/// Cuts `0..len` into ranges of `most`, and a shorter last one.
pub(crate) fn slices(len: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(most).map(move |start| start..len.min(start.saturating_add(most)))
}
