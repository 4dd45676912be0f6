//! How much a heap or a B-tree has been used since the server started.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Scans,
    EntriesRead,
    Inserts,
    Updates,
    Deletes,
}

/// It has a cache line to itself, so that counting does not slow the readers of what lies beside it.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Usage([AtomicU64; 5]);

impl Usage {
    #[inline]
    pub fn add(&self, what: Use, count: u64) {
        self.0[what as usize].fetch_add(count, Ordering::Relaxed);
    }

    pub fn get(&self, what: Use) -> u64 {
        self.0[what as usize].load(Ordering::Relaxed)
    }
}
