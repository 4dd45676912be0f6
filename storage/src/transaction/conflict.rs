//! Where rows and index entries meet the lock manager. All of it is called under a page latch, and none of
//! it blocks: on [`Obstacle::Queued`] the caller lets go of its latches, waits, and starts again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::engine::Engine;
use crate::lock::{Answer, Cover, Hold, Locker, Mode, Request};
use crate::segment::Segment;
use crate::stamp::{KEY_CHANGED, Stamp};
use crate::{LockTag, Lsn, Result, RowLockMode, Tid, TransactionId};

/// Why work under a latch cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Queued,
    Refused,
}

pub(crate) type Passage = std::result::Result<(), Obstacle>;

fn passage(answer: Answer) -> Passage {
    match answer {
        Answer::Granted => Ok(()),
        Answer::Queued => Err(Obstacle::Queued),
        Answer::Refused => Err(Obstacle::Refused),
    }
}

impl Engine {
    /// Whether another transaction made this change and is still active. If it has committed, `seen` notes
    /// how far the log must be synced for that to hold.
    #[inline]
    pub fn is_uncommitted(&self, locker: &Locker, stamp: Stamp, seen: &AtomicU64) -> bool {
        if stamp.writer == TransactionId::NONE || stamp.writer == locker.writer() {
            return false;
        }
        let Some(commit) = self.registry.standing(stamp.writer) else { return false };
        seen.fetch_max(commit.0, Ordering::Relaxed);
        commit == Lsn(0)
    }

    /// Locks the row whose stamp is `stamp`.
    pub fn claim_row(
        &self,
        locker: &Locker,
        heap: &Arc<Segment>,
        tid: Tid,
        stamp: Stamp,
        claim: (RowLockMode, Hold, bool),
    ) -> Passage {
        let (mode, hold, wait) = claim;
        let written = if stamp.has(KEY_CHANGED) { RowLockMode::Update } else { RowLockMode::NoKeyUpdate };
        if stamp.writer == locker.writer() && stamp.writer != TransactionId::NONE && mode <= written {
            return Ok(());
        }
        let uncommitted = self.is_uncommitted(locker, stamp, &locker.seen_rows);
        if !uncommitted && matches!(hold, Hold::Stamp | Hold::Instant) && heap.row_locks.load(Ordering::SeqCst) == 0 {
            return Ok(());
        }
        let writer = uncommitted.then_some((stamp.writer, stamp.lsn, written.mode()));
        let request =
            Request { tag: LockTag::Row(heap.id, tid), mode: mode.mode(), hold, wait, writer, heap: Some(heap) };
        passage(self.locks.request(&self.registry, locker, request))?;
        // The writer may have committed since it was looked up.
        if uncommitted {
            self.is_uncommitted(locker, stamp, &locker.seen_rows);
        }
        Ok(())
    }

    /// Passes once the change with this stamp is not another's uncommitted work.
    pub fn await_writer(&self, locker: &Locker, stamp: Stamp, seen: &AtomicU64) -> Passage {
        while self.is_uncommitted(locker, stamp, seen) {
            let writer = Some((stamp.writer, stamp.lsn, Mode::Exclusive));
            let request = Request { writer, ..Request::new(LockTag::Writer(stamp.writer), Mode::Share, Hold::Instant) };
            passage(self.locks.request(&self.registry, locker, request))?;
        }
        Ok(())
    }

    /// Passes once no other transaction's range or predicate lock covers these entries or records.
    #[inline]
    pub fn await_readers(&self, locker: &Locker, segment: &Segment, items: &[&[u8]]) -> Passage {
        while let Some(serial) = segment.read_locks.conflict(locker.id, items) {
            let request = Request::new(LockTag::Reader(serial), Mode::Share, Hold::Instant);
            passage(self.locks.request(&self.registry, locker, request))?;
        }
        Ok(())
    }

    /// Takes a range or predicate lock. It never waits: the reader then waits for the changes that it meets.
    pub fn guard(&self, locker: &Locker, segment: &Arc<Segment>, cover: Cover) {
        let mut reads = locker.reads.lock();
        if reads.guarded.is_empty() {
            let request = Request::new(LockTag::Reader(locker.serial()), Mode::Exclusive, Hold::Transaction);
            let answer = self.locks.request(&self.registry, locker, request);
            debug_assert_eq!(answer, Answer::Granted);
        }
        if segment.read_locks.add(locker.id, locker.serial(), cover) {
            reads.guarded.push(segment.clone());
        }
    }

    /// Runs `attempt`, which latches pages, until it meets no obstacle. `None` if a lock was refused.
    pub fn persist<T>(
        &self,
        locker: &Locker,
        mut attempt: impl FnMut() -> Result<std::result::Result<T, Obstacle>>,
    ) -> Result<Option<T>> {
        loop {
            match attempt()? {
                Ok(done) => return Ok(Some(done)),
                Err(Obstacle::Refused) => return Ok(None),
                Err(Obstacle::Queued) => self.locks.wait(locker)?,
            }
        }
    }

    pub fn end_writer(&self, locker: &Locker, unsynced: Option<Lsn>) {
        self.registry.finish(locker.writer(), unsynced, &self.logs);
        locker.writer.store(0, Ordering::Relaxed);
        locker.last.iter().for_each(|last| last.store(0, Ordering::Relaxed));
    }

    pub fn release_locks(&self, locker: &Locker) {
        if locker.holds_locks.load(Ordering::SeqCst) {
            locker.holds_locks.store(false, Ordering::SeqCst);
            let mut reads = locker.reads.lock();
            reads.guarded.drain(..).for_each(|segment| segment.read_locks.remove(locker.id));
            reads.rows.clear();
            drop(reads);
            self.locks.release(locker, 0, Lsn(0));
        }
        if locker.carried.lock().rest(0) {
            self.locks.return_carried(locker);
        }
    }
}

/// Returns from an attempt that met an obstacle.
macro_rules! pass {
    ($passage:expr) => {
        if let Err(obstacle) = $passage {
            return Ok(Err(obstacle));
        }
    };
}

pub(crate) use pass;
