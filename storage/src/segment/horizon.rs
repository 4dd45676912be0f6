//! Which snapshots may read a segment. One that was built from the rows of a certain moment lacks earlier versions, so
//! to an older snapshot it would look emptier than it was.
//!
//! Nothing here is stored, since no snapshot outlives a restart.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::log::Journal;
use crate::stamp::Stamp;
use crate::{Snapshot, TransactionId};

/// What a snapshot must see for a segment to be complete to it. By default that is nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Conditions {
    /// The change that built the segment.
    pub built: Stamp,
    /// How many writers had ended when the rows were read, which the builder's own snapshots must have seen too.
    pub ended: u64,
    /// A change that only its own transaction's snapshots must see.
    pub own: Stamp,
}

/// A segment's [`Conditions`], which cost a reader one load once they are settled.
#[derive(Default)]
pub(crate) struct Horizon {
    newest_writer: AtomicU64,
    conditions: Mutex<Conditions>,
}

impl Horizon {
    pub fn get(&self) -> Conditions {
        *self.conditions.lock()
    }

    /// No other transaction reads the segment until this one has committed.
    pub fn set(&self, conditions: Conditions) {
        *self.conditions.lock() = conditions;
        self.newest_writer.store(conditions.built.writer.max(conditions.own.writer).0, Ordering::Release);
    }

    #[inline]
    pub fn admits(&self, snapshot: &Snapshot, journal: Journal) -> bool {
        if TransactionId(self.newest_writer.load(Ordering::Acquire)) < snapshot.view.oldest {
            return true;
        }
        let Conditions { built, ended, own } = self.get();
        snapshot.sees(built, journal, &0.into())
            && (!snapshot.is_own(built.writer) || snapshot.view.ended >= ended)
            && !snapshot.is_own_and_later(own, journal)
    }
}
