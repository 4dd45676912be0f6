//! Keeps a slow disk from holding up a worker's other connections.
//!
//! A fiber cannot be set aside in the middle of a read, since it holds latches, and nobody knows beforehand that it will
//! have to wait. But when some do, the next ones are likely to. So a worker starts as many fibers on background threads
//! as the time lost so far would have paid for, and their reads overlap. With data in memory it starts none there.

use std::cell::Cell;
use std::time::Duration;

/// About what the way to a background thread and back costs.
pub(crate) const HOP: Duration = Duration::from_micros(25);

/// A statement that waits for the disk more often than this is a long one, which leaves its worker by itself.
const COUNTED_STALLS: u32 = 4;

const MOST_HOPS: u32 = 256;

thread_local! {
    static HOPS_PAID_FOR: Cell<u32> = const { Cell::new(0) };
}

/// One fiber's waits for the disk.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stalls {
    count: u32,
    time: Duration,
}

impl Stalls {
    pub fn with(self, time: Duration) -> Self {
        if self.count < COUNTED_STALLS { Self { count: self.count + 1, time: self.time + time } } else { self }
    }

    /// Tells the worker, on its own thread.
    #[inline(never)]
    pub fn report(self) {
        if self.count > 0 {
            let hops = self.time.div_duration_f32(HOP) as u32;
            HOPS_PAID_FOR.set(HOPS_PAID_FOR.get().saturating_add(hops).min(MOST_HOPS));
        }
    }
}

#[inline(never)]
pub(crate) fn next_starts_in_background() -> bool {
    HOPS_PAID_FOR.replace(HOPS_PAID_FOR.get().saturating_sub(1)) > 0
}
