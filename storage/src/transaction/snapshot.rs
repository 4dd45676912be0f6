//! What one statement may see.

use std::ops::Deref;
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
    pub(crate) locker: Reader,
    pub(crate) reading: Reading,
    /// The transaction's last record in each log when the snapshot was taken.
    pub(crate) own_until: [Lsn; 2],
}

/// A snapshot's connection, which counts its live snapshots and knows the age of the oldest since it had none.
pub(crate) struct Reader(Arc<Locker>);

impl Reader {
    pub(super) fn new(locker: Arc<Locker>, taken_at: u64) -> Self {
        locker.snapshots.fetch_add(1, Ordering::Relaxed);
        if taken_at < locker.reading_since.load(Ordering::Relaxed) {
            locker.reading_since.store(taken_at, Ordering::Release);
        }
        Self(locker)
    }
}

impl Clone for Reader {
    fn clone(&self) -> Self {
        Self::new(self.0.clone(), u64::MAX)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if self.0.snapshots.fetch_sub(1, Ordering::Relaxed) == 1 {
            self.0.reading_since.store(u64::MAX, Ordering::Release);
        }
    }
}

impl Deref for Reader {
    type Target = Locker;

    fn deref(&self) -> &Locker {
        &self.0
    }
}

impl Snapshot {
    pub fn reading(&self) -> Reading {
        self.reading
    }

    /// The writers that had begun and not ended when it was taken, in order, and the first that had not begun.
    pub fn unfinished_writers(&self) -> (Vec<TransactionId>, TransactionId) {
        self.view.unfinished()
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
