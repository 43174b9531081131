//! Noticing a loaded record that no parameter takes its state from.
//!
//! burn finds state by parameter id, and loads it without a word to the optimizer. So a record is watched from the
//! thread that loaded it.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

thread_local! {
    static LATEST: RefCell<Watch> = RefCell::default();
}

/// Shared by the states of one record.
#[derive(Clone, Debug)]
pub struct Record {
    is_used: Arc<AtomicBool>,
}

/// A record that may have been used, or dropped, since.
#[derive(Clone, Default)]
pub struct Watch(Weak<AtomicBool>);

impl Record {
    /// The record that this thread is loading.
    pub fn loading() -> Self {
        let is_used = Watch::latest().waiting().unwrap_or_default();
        LATEST.set(Watch(Arc::downgrade(&is_used)));
        Self { is_used }
    }

    pub fn mark_used(self) {
        self.is_used.store(true, Ordering::Relaxed);
    }
}

impl Watch {
    pub fn latest() -> Self {
        LATEST.with_borrow(Clone::clone)
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting().is_some()
    }

    fn waiting(&self) -> Option<Arc<AtomicBool>> {
        self.0.upgrade().filter(|is_used| !is_used.load(Ordering::Relaxed))
    }
}
