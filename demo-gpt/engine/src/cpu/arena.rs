//! The one allocation that holds every activation, and memory that starts a cache line.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use anyhow::{Context, Result};
use bytemuck::{Pod, cast_slice, cast_slice_mut};

use crate::workspace::{Span, Workspace};

const LINE: usize = 16;

#[derive(Default)]
pub struct Arena {
    memory: Aligned<f32>,
    places: Vec<Range<usize>>,
}

impl Arena {
    pub fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        self.memory.at_least(workspace.elements())?;
        self.places.clone_from(&workspace.places);
        Ok(())
    }

    pub fn get<const N: usize>(&mut self, spans: [Span; N]) -> Result<[&mut [f32]; N]> {
        let ranges = spans.map(|span| {
            let (start, elements) = (self.places[span.buffer].start, span.elements());
            start + elements.start..start + elements.end
        });
        self.memory.get_disjoint_mut(ranges).context("a kernel's buffers overlap")
    }
}

/// Zeroed values that start a cache line, so that no vector straddles two.
#[derive(Default)]
pub struct Aligned<T> {
    words: Vec<u32>,
    len: usize,
    of: PhantomData<T>,
}

impl<T: Pod> Aligned<T> {
    pub fn zeros(len: usize) -> Result<Self> {
        let (mut words, bytes) = (Vec::new(), len.saturating_mul(size_of::<T>()));
        let count = (bytes / 4).saturating_add(LINE + 1);
        words
            .try_reserve_exact(count)
            .ok()
            .with_context(|| format!("out of memory: could not allocate {:.1} MB", bytes as f64 / 1e6))?;
        words.resize(count, 0);
        Ok(Self { words, len, of: PhantomData })
    }

    /// The first `len`. If there are fewer, the old memory is freed first, and its contents are lost.
    pub fn at_least(&mut self, len: usize) -> Result<&mut [T]> {
        if self.len < len {
            (self.words, self.len) = (Vec::new(), 0);
            *self = Self::zeros(len)?;
        }
        Ok(&mut self[..len])
    }

    /// In bytes.
    fn place(&self) -> Range<usize> {
        let skip = self.words.as_ptr().addr().wrapping_neg() % (4 * LINE);
        skip..skip + self.len * size_of::<T>()
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        cast_slice::<u32, u8>(&self.words).get(self.place()).map_or(&[], cast_slice)
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let place = self.place();
        cast_slice_mut::<u32, u8>(&mut self.words).get_mut(place).map_or(&mut [], cast_slice_mut)
    }
}
