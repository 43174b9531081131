//! The one allocation that holds every activation.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::workspace::{Span, Workspace};

const LINE: usize = 16;

#[derive(Default)]
pub struct Arena {
    memory: Vec<f32>,
    places: Vec<Range<usize>>,
}

impl Arena {
    pub fn reserve(&mut self, workspace: &Workspace) -> Result<()> {
        grow(&mut self.memory, workspace.elements() + LINE)?;
        let skip = self.memory.as_ptr().align_offset(LINE * size_of::<f32>()).min(LINE);
        self.places = workspace.places.iter().map(|place| place.start + skip..place.end + skip).collect();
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

pub fn zeros<T: Copy + Default>(len: usize) -> Result<Vec<T>> {
    let mut buffer = Vec::new();
    let megabytes = len as f64 * size_of::<T>() as f64 / 1e6;
    buffer
        .try_reserve_exact(len)
        .ok()
        .with_context(|| format!("out of memory: could not allocate {megabytes:.1} MB"))?;
    buffer.resize(len, T::default());
    Ok(buffer)
}

/// Makes `buffer` at least `len` long. The old memory is freed first, and its contents are lost.
pub fn grow(buffer: &mut Vec<f32>, len: usize) -> Result<()> {
    if buffer.len() < len {
        *buffer = Vec::new();
        *buffer = zeros(len)?;
    }
    Ok(())
}
