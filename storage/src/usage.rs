//! How much a heap or a B-tree has been used since the server started.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::Tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Inserts,
    Updates,
    Deletes,
    Scans,
    /// The rows or entries that scans have read.
    Read,
    /// The rows fetched through this tree or, for a heap, through a set of TIDs.
    Fetched,
    PagesHit,
    PagesRead,
    /// Updates that changed an index's entry.
    KeyUpdates,
    /// Updates that left the row's contents on another page than its own.
    MovingUpdates,
}

/// How many kinds of [`Use`] are writes. Every cached plan reads those, to see whether its statistics are stale.
const WRITES: usize = Use::Scans as usize;
const LAST_SCAN: usize = Use::ALL.len() - WRITES;

impl Use {
    pub const ALL: [Use; 10] = {
        use Use::*;
        [Inserts, Updates, Deletes, Scans, Read, Fetched, PagesHit, PagesRead, KeyUpdates, MovingUpdates]
    };
}

/// They have a cache line to themselves, so that counting does not slow the readers of what lies beside them.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Writes([AtomicU64; WRITES]);

#[derive(Debug, Default)]
pub struct Usage {
    writes: Writes,
    others: Tally<{ LAST_SCAN + 1 }>,
}

impl Usage {
    #[inline]
    pub fn add(&self, what: Use, count: u64) {
        match (what as usize).checked_sub(WRITES) {
            Some(counter) => self.others.add(counter, count),
            None => _ = self.writes.0[what as usize].fetch_add(count, Ordering::Relaxed),
        }
    }

    #[inline]
    pub fn get(&self, what: Use) -> u64 {
        match (what as usize).checked_sub(WRITES) {
            Some(counter) => self.others.sum(counter),
            None => self.writes.0[what as usize].load(Ordering::Relaxed),
        }
    }

    /// Counts a scan by a statement that began at `time`.
    #[inline]
    pub fn add_scan(&self, time: i64) {
        self.add(Use::Scans, 1);
        self.others.raise(LAST_SCAN, time.max(0) as u64);
    }

    /// Zero if there has been none.
    pub fn last_scan(&self) -> i64 {
        self.others.most(LAST_SCAN) as i64
    }
}
