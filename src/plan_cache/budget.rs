//! The bytes that kept plans take, whoever keeps them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub(super) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

/// Bytes that are counted until it is dropped.
pub(super) struct Charge {
    budget: Arc<Budget>,
    bytes: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: 0.into() })
    }

    fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// Whether plans should be evicted. The last quarter is left for those that stay to grow into.
    pub fn is_crowded(&self) -> bool {
        self.used() > self.limit / 4 * 3
    }

    /// Whether a plan of this size may be kept. A larger one would push out too many others.
    pub fn admits(&self, bytes: usize) -> bool {
        bytes <= self.limit / 4
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.limit
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        self.used.fetch_add(bytes, Ordering::Relaxed);
        Charge { budget: self.clone(), bytes: bytes.into() }
    }
}

impl Charge {
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// False if the budget has no room.
    pub fn try_grow(&self, bytes: usize) -> bool {
        let has_room = self.budget.has_room(bytes);
        if has_room {
            self.budget.used.fetch_add(bytes, Ordering::Relaxed);
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        has_room
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(*self.bytes.get_mut(), Ordering::Relaxed);
    }
}
