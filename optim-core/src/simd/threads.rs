//! Fork and join on rayon's pool, in which the caller never runs another job while it waits.
//!
//! `rayon::join` does. If the caller holds a lock, as around a shared optimizer, and that job wants the same lock,
//! the thread hangs. Here the caller only ever waits for a task that another thread is already running.

/// Runs `work` on every task. Each of the `workers` has an equal share of `scratch` to itself.
///
/// Each worker starts on its own stretch of the first tasks, so that a second pass over a small tensor finds its data in the
/// same core's cache. Then it takes any that are left, so a thread that wakes late or is preempted delays nobody.
#[inline]
pub(crate) fn share<Task: Send, R: Send>(
    workers: usize,
    scratch: &mut [R],
    tasks: impl Iterator<Item = Task> + Send,
    work: impl Fn(Task, &mut [R]) + Sync,
) {
    #[cfg(feature = "rayon")]
    if workers > 1 {
        let (mut later, mut first) = (tasks.fuse(), [const { None }; 32]);
        let count = first.iter_mut().zip(&mut later).map(|(place, task)| *place = Some(task)).count();
        let queue = std::sync::Mutex::new((first, later));
        let next = |worker: usize| {
            let (first, later) = &mut *queue.lock().ok()?;
            let own = first[count * worker / workers..count * (worker + 1) / workers]
                .iter_mut()
                .find_map(Option::take);
            own.or_else(|| later.next()).or_else(|| first.iter_mut().rev().find_map(Option::take))
        };
        return fork(0..workers, scratch, &|worker, scratch| {
            core::iter::from_fn(|| next(worker)).for_each(|task| work(task, scratch))
        });
    }
    debug_assert_eq!(workers, 1);
    tasks.for_each(|task| work(task, scratch));
}

#[cfg(feature = "rayon")]
fn fork<R: Send>(
    workers: core::ops::Range<usize>,
    scratch: &mut [R],
    worker: &(dyn Fn(usize, &mut [R]) + Sync),
) {
    if workers.len() == 1 {
        return worker(workers.start, scratch);
    }
    let middle = workers.start + workers.len() / 2;
    let (left, right) = scratch.split_at_mut(scratch.len() / workers.len() * (workers.len() / 2));
    join(|| fork(workers.start..middle, left, worker), || fork(middle..workers.end, right, worker));
}

/// Runs `own` here, and `offered` on an idle thread of the pool if one takes it in time, or else here too.
pub(crate) fn join(own: impl FnOnce(), offered: impl FnOnce() + Send) {
    let (mut own, mut offered) = (Some(own), Some(offered));
    join_erased(&mut || own.take().map_or((), |own| own()), &mut || offered.take().map_or((), |task| task()));
}

#[cfg(not(feature = "rayon"))]
fn join_erased(own: &mut dyn FnMut(), offered: &mut (dyn FnMut() + Send)) {
    own();
    offered();
}

#[cfg(feature = "rayon")]
fn join_erased(own: &mut dyn FnMut(), offered: &mut (dyn FnMut() + Send)) {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
    use std::sync::{Arc, Mutex, PoisonError};

    /// Going to sleep and waking would cost more than most of these waits take.
    const POLLS_BEFORE_SLEEP: usize = 2048;
    type Task<'a> = &'a mut (dyn FnMut() + Send + 'a);

    let mut offered_outcome = Ok(());
    let mut task = || offered_outcome = catch_unwind(AssertUnwindSafe(&mut *offered));
    // SAFETY: only the lifetime changes. The reference is used only by whoever takes it out of the mutex, and
    // under the lock. This function neither returns nor unwinds before it has held that lock and left `None`.
    let task = unsafe { core::mem::transmute::<Task<'_>, Task<'static>>(&mut task) };
    let offer = Arc::new(Mutex::new(Some(task)));
    let helpers = offer.clone();
    rayon::spawn(move || {
        if let Ok(mut held) = helpers.try_lock()
            && let Some(task) = held.take()
        {
            task();
        }
    });

    let own_outcome = catch_unwind(AssertUnwindSafe(own));
    let polled =
        (0..POLLS_BEFORE_SLEEP).find_map(|_| offer.try_lock().map_err(|_| std::thread::yield_now()).ok());
    let mut held = polled.unwrap_or_else(|| offer.lock().unwrap_or_else(PoisonError::into_inner));
    if let Some(task) = held.take() {
        task();
    }
    drop(held);
    if let Err(panic) = own_outcome.and(offered_outcome) {
        resume_unwind(panic);
    }
}
