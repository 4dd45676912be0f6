//! What one statement may see.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::registry::View;
use crate::lock::Locker;
use crate::log::Journal;
use crate::stamp::Stamp;
use crate::{Lsn, TransactionId};

/// How a statement reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Degree 1: the newest version of each row, committed or not.
    Dirty,
    /// What was committed when the statement began. A write that meets a newer version rechecks it.
    Statement,
    /// What was committed when the transaction began. A write that meets a newer version fails.
    Transaction,
    /// Degree 2 by locks: the newest version, once its writer has ended.
    ShortLocks,
    /// Degree 3: the same, with row, range and predicate locks held until the transaction ends.
    HeldLocks,
}

impl Reading {
    pub(crate) fn takes_locks(self) -> bool {
        matches!(self, Self::ShortLocks | Self::HeldLocks)
    }

    pub(crate) fn reads_newest(self) -> bool {
        self.takes_locks() || self == Self::Dirty
    }
}

/// Every read needs one. While it lives, the versions, large values and TIDs that it can reach stay put.
/// Whatever the reading, it does not see changes that its own transaction makes later.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) view: Arc<View>,
    pub(crate) locker: Arc<Locker>,
    pub(crate) reading: Reading,
    /// The transaction's last record in each log when the snapshot was taken.
    pub(crate) own_until: [Lsn; 2],
}

impl Snapshot {
    pub fn reading(&self) -> Reading {
        self.reading
    }

    /// Whether every snapshot as new as this one sees the change.
    #[inline]
    pub(crate) fn is_settled(&self, stamp: Stamp) -> bool {
        stamp.writer < self.view.oldest
    }

    pub(crate) fn is_own(&self, writer: TransactionId) -> bool {
        writer != TransactionId::NONE && writer == self.locker.writer()
    }

    /// Whether the change is the transaction's own, made since the snapshot.
    pub(crate) fn is_own_and_later(&self, stamp: Stamp, journal: Journal) -> bool {
        self.is_own(stamp.writer) && stamp.lsn > self.own_until[journal as usize]
    }

    /// Whether `writer` had committed when the view was taken. If that is not yet durable, `seen` notes it.
    pub(crate) fn saw_commit(&self, writer: TransactionId, seen: &AtomicU64) -> bool {
        self.view.commit_of(writer).inspect(|commit| _ = seen.fetch_max(commit.0, Ordering::Relaxed)).is_some()
    }

    /// Whether to read the version with this stamp, or else an earlier one. A reader by locks has waited
    /// for the stamp's writer, if it had to.
    pub(crate) fn sees(&self, stamp: Stamp, journal: Journal, seen: &AtomicU64) -> bool {
        if self.is_settled(stamp) {
            true
        } else if self.is_own(stamp.writer) {
            !self.is_own_and_later(stamp, journal)
        } else {
            self.reading.reads_newest() || self.saw_commit(stamp.writer, seen)
        }
    }
}
