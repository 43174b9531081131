//! Bounds on the memory and the time of code that a file steers, such as a chat template.
//!
//! One instruction of a template can double a string or sum a hundred million numbers, and nothing can interrupt
//! it. So the process ends, with a message. A command reads such files before it has anything to save.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::HashMap;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(500);
const MOST_TICKS: u32 = 20;

thread_local! {
    /// The bytes that this thread may still ask for, and who is asking.
    static ALLOWANCE: Cell<Option<(usize, &'static str)>> = const { Cell::new(None) };
}

/// The ticks that each bounded thread has taken. A stopped process does not tick.
static RUNNING: LazyLock<Mutex<HashMap<ThreadId, (u32, &'static str)>>> = LazyLock::new(|| {
    _ = thread::Builder::new().spawn(|| {
        loop {
            thread::sleep(TICK);
            for (ticks, what) in RUNNING.lock().unwrap_or_else(PoisonError::into_inner).values_mut() {
                *ticks += 1;
                if *ticks > MOST_TICKS {
                    give_up(what, "time");
                }
            }
        }
    });
    Mutex::default()
});

fn give_up(what: &str, resource: &str) -> ! {
    eprintln!("error: {what} takes far too much {resource}");
    std::process::exit(1)
}

/// Runs `work`, which may allocate so many `bytes` in all if [`Bounded`] is the global allocator.
pub fn bounded<T>(what: &'static str, bytes: usize, work: impl FnOnce() -> T) -> T {
    struct Release;
    impl Drop for Release {
        fn drop(&mut self) {
            ALLOWANCE.set(None);
            RUNNING.lock().unwrap_or_else(PoisonError::into_inner).remove(&thread::current().id());
        }
    }
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner).insert(thread::current().id(), (0, what));
    ALLOWANCE.set(Some((bytes, what)));
    let _release = Release;
    work()
}

/// The system's allocator, which keeps to what [`bounded`] allows.
pub struct Bounded;

#[inline]
fn charge(bytes: usize) {
    if let Some((left, what)) = ALLOWANCE.get() {
        ALLOWANCE.set(left.checked_sub(bytes).map(|left| (left, what)));
        if bytes > left {
            give_up(what, "memory");
        }
    }
}

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        charge(layout.size());
        // SAFETY: the caller's promises are those that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        charge(layout.size());
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        charge(new_size.saturating_sub(layout.size()));
        // SAFETY: as above.
        unsafe { System.realloc(pointer, layout, new_size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
