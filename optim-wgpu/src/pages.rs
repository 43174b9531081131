//! The pool of uniform buffers.

use std::sync::{Arc, Mutex, PoisonError};

/// Pages by their number. A browser's buffers could not go into a callback.
pub(crate) type Pool = Arc<Mutex<Vec<usize>>>;

#[derive(Default)]
pub(crate) struct Uniforms {
    pub free: Pool,
    pub pages: Vec<wgpu::Buffer>,
    /// The pages of the open recording, and all their bytes.
    pub open: Vec<usize>,
    pub bytes: Vec<u8>,
}

/// Frees a recording's pages when it is dropped, which also covers an encoder that is never submitted.
pub(crate) struct Lease {
    pub pages: Vec<usize>,
    pub free: Pool,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.free.lock().unwrap_or_else(PoisonError::into_inner).append(&mut self.pages);
    }
}
