//! Counts the pages that each thread asks for, for EXPLAIN (BUFFERS), and those asked of each segment.

#![expect(
    clippy::disallowed_methods,
    reason = "each thread-local is touched only in functions that are not inlined and do not pause"
)]

use std::cell::Cell;

use crate::{Usage, Use};

#[derive(Clone, Copy, Debug, Default)]
pub struct PageTraffic {
    /// Pages found in the buffer pool.
    pub hit: u64,
    pub read: u64,
    /// Tells threads apart, since a statement that waits may go on in another.
    thread: usize,
}

thread_local! {
    static COUNTS: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
}

/// It is not inlined, so that no caller keeps the thread's address across a wait.
#[inline(never)]
pub(crate) fn count(usage: &Usage, hit: u64, read: u64) {
    usage.add(if read == 0 { Use::PagesHit } else { Use::PagesRead }, hit + read);
    COUNTS.with(|counts| counts.update(|before| (before.0 + hit, before.1 + read)));
}

impl PageTraffic {
    #[inline(never)]
    pub fn of_this_thread() -> PageTraffic {
        COUNTS.with(|counts| {
            let (hit, read) = counts.get();
            PageTraffic { hit, read, thread: std::ptr::from_ref(counts).addr() }
        })
    }

    /// The traffic since an earlier reading, or none if that was another thread's.
    pub fn since(self, earlier: PageTraffic) -> PageTraffic {
        match self.thread == earlier.thread {
            true => PageTraffic { hit: self.hit - earlier.hit, read: self.read - earlier.read, ..self },
            false => PageTraffic::default(),
        }
    }
}
