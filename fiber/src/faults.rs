//! What a simulation can make go wrong in this process.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

static REFUSES_THREADS: AtomicBool = AtomicBool::new(false);
static CALLS_UNTIL_PANIC: AtomicU32 = AtomicU32::new(0);

/// Acts as though the system gave no more threads to statements.
pub fn refuse_threads(refuses: bool) {
    REFUSES_THREADS.store(refuses, Ordering::Relaxed);
}

pub(crate) fn are_threads_refused() -> bool {
    REFUSES_THREADS.load(Ordering::Relaxed)
}

/// Has the fiber that makes this call of [`cooperate`](crate::cooperate), counted from now, panic. Zero is none.
pub fn panic_at_call(number: u32) {
    CALLS_UNTIL_PANIC.store(number, Ordering::Relaxed);
}

#[inline]
pub(crate) fn panic_if_due() {
    if CALLS_UNTIL_PANIC.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1)) == Ok(1)
        && !std::thread::panicking()
    {
        std::panic::resume_unwind(Box::new("a simulated bug"));
    }
}
