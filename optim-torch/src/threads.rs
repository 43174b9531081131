//! A pool with as many threads as PyTorch uses. rayon's global one cannot be resized, and hangs after a fork.

use std::sync::{Arc, Mutex, PoisonError};

use pyo3::Python;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The pool, and the process that its threads are in.
static POOL: Mutex<Option<(Arc<ThreadPool>, u32)>> = Mutex::new(None);

/// `None` for one thread, or if no more can be had. Python forks only with the GIL, so never while this holds its lock.
pub fn pool(_: Python<'_>, threads: usize) -> Option<Arc<ThreadPool>> {
    if threads < 2 {
        return None;
    }
    let (mut kept, process) = (POOL.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    // Dropping a parent's pool would signal threads that are not here.
    std::mem::forget(kept.take_if(|(_, owner)| *owner != process));
    if kept.as_ref().is_none_or(|(pool, _)| pool.current_num_threads() != threads) {
        *kept = ThreadPoolBuilder::new().num_threads(threads).build().ok().map(|pool| (pool.into(), process));
    }
    kept.as_ref().map(|(pool, _)| pool.clone())
}
