//! Lets a loop ask whether its work is still wanted, with nothing passed down to it.
//!
//! Whoever knows the answer runs the work [`watched`], and the loop calls [`spend`] with what it is about to do. The
//! watch belongs to the fiber, and follows it from thread to thread. On an ordinary thread it belongs to the thread.

use std::any::Any;
use std::cell::Cell;
use std::ptr::NonNull;

/// Why the work must stop, in whatever form the watcher gave it.
pub type Reason = Box<dyn Any + Send>;

type Check<'a> = dyn Fn() -> Result<(), Reason> + 'a;

/// The work between two checks. A unit is about a nanosecond, or one pass over a byte.
const INTERVAL: usize = 1 << 16;

/// Work that is announced in one piece of this size is not begun on a worker.
const LONG: usize = 1 << 20;

thread_local! {
    static WATCH: Cell<Option<NonNull<Check<'static>>>> = const { Cell::new(None) };
    static SPENT: Cell<usize> = const { Cell::new(0) };
}

/// Puts back, on whichever thread it is dropped, the watch that was in force when it was made.
pub(crate) struct Displaced(Option<NonNull<Check<'static>>>);

// What touches the thread-locals is never inlined, so their addresses are not cached across a pause.
impl Drop for Displaced {
    #[inline(never)]
    fn drop(&mut self) {
        WATCH.set(self.0);
    }
}

/// Takes the watch off the thread, as a fiber must before it pauses.
#[inline(never)]
pub(crate) fn set_aside() -> Displaced {
    Displaced(WATCH.take())
}

#[inline(never)]
fn install(check: NonNull<Check<'static>>) -> Displaced {
    let outer = WATCH.get();
    WATCH.set(outer.or(Some(check)));
    Displaced(outer)
}

/// Runs `work`, within which [`spend`] calls `check` now and then. A watch that is already in force stays so.
#[inline]
pub fn watched<T>(check: &Check<'_>, work: impl FnOnce() -> T) -> T {
    // SAFETY: only the lifetime changes, and the guard takes the pointer back before the borrow ends.
    let check = unsafe { std::mem::transmute::<NonNull<Check<'_>>, NonNull<Check<'static>>>(check.into()) };
    let _outer = install(check);
    work()
}

/// Runs `work`, within which [`spend`] neither pauses nor fails.
pub fn unwatched<T>(work: impl FnOnce() -> T) -> T {
    let _outer = set_aside();
    work()
}

/// Announces `cost` units of work. Under a watch it may pause, and fails if the work is no longer wanted.
#[inline(never)]
pub fn spend(cost: usize) -> Result<(), Reason> {
    let spent = SPENT.get().saturating_add(cost);
    SPENT.set(if spent < INTERVAL { spent } else { 0 });
    let Some(check) = WATCH.get().filter(|_| spent >= INTERVAL) else { return Ok(()) };
    if cost >= LONG {
        crate::leave_worker();
    }
    // SAFETY: the watch is in force, so the call of `watched` that borrows the closure has not returned.
    unsafe { check.as_ref()() }
}

/// Says that watched work is about to take long, without counting that toward the next check.
#[inline(never)]
pub fn expect_long_work() {
    if WATCH.get().is_some() {
        crate::leave_worker();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refuse() -> Result<(), Reason> {
        Err(Box::new(()))
    }

    #[test]
    fn only_watched_work_is_stopped() {
        assert!(spend(INTERVAL).is_ok());
        watched(&refuse, || {
            assert!(unwatched(|| spend(INTERVAL)).is_ok());
            assert!((0..INTERVAL).try_for_each(|_| spend(1)).is_err());
        });
        assert!(spend(INTERVAL).is_ok());
    }

    #[test]
    fn a_watch_leaves_the_worker_with_its_fiber() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let is_stopped =
            runtime.block_on(crate::run(|| watched(&refuse, || spend(LONG).is_err() && spend(LONG).is_err())));
        assert!(is_stopped.unwrap());
        assert!(spend(INTERVAL).is_ok());
    }
}
