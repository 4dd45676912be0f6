//! Where rows and index entries meet the lock manager. All of it is called under a page latch, and none of
//! it blocks: on [`Obstacle::Queued`] the caller lets go of its latches, waits, and starts again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::engine::Engine;
use crate::lock::{Answer, Cover, Hold, Locker, Mode, Request, Unread, Write};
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

    /// Locks a row that has no uncommitted change, whoever else has locked it.
    pub fn claim_unwritten_row(
        &self,
        locker: &Locker,
        heap: &Arc<Segment>,
        tid: Tid,
        stamp: Stamp,
        mode: RowLockMode,
    ) -> Passage {
        self.await_writer(locker, stamp, &locker.seen_rows)?;
        self.locks.impose(locker, heap, tid, mode.mode());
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

    /// The same with no latch held.
    pub fn wait_for_writer(&self, locker: &Locker, stamp: Stamp, seen: &AtomicU64) -> Result<()> {
        if self.await_writer(locker, stamp, seen).is_ok() { Ok(()) } else { self.locks.wait(locker) }
    }

    /// Passes once no other transaction's range or predicate lock forbids the write.
    #[inline]
    pub fn await_readers(&self, locker: &Locker, segment: &Arc<Segment>, write: Write<'_>) -> Passage {
        while let Some(serial) = segment.read_locks.conflict(locker.id, write) {
            let writer = Stamp { writer: locker.writer(), lsn: Lsn(1), flags: 0 };
            segment.read_locks.note_waiting(locker.id, writer, write);
            note_guarded(locker, segment);
            let request = Request::new(LockTag::Reader(serial), Mode::Share, Hold::Instant);
            passage(self.locks.request(&self.registry, locker, request)).inspect_err(|_| {
                let subject = segment.read_locks.own_cover(locker.id, write, |cover| self.subject_of(segment, cover));
                locker.converting.set(subject.unwrap_or_default());
            })?;
        }
        Ok(())
    }

    fn subject_of(&self, segment: &Segment, cover: &Cover) -> u64 {
        self.locks.subject((segment.id, cover.range()))
    }

    /// Takes a range or predicate lock, with no latch held. It waits only behind writers that were waiting
    /// already; the reader then waits for the changes that it meets.
    pub fn guard(&self, locker: &Locker, segment: &Arc<Segment>, cover: Cover) -> Result<Unread> {
        self.locks.await_turn(&self.registry, locker, || self.subject_of(segment, &cover))?;
        for stamp in segment.read_locks.ahead_of(locker.id, &cover) {
            let writer = Some((stamp.writer, stamp.lsn, Mode::Exclusive));
            let request =
                Request { writer, ..Request::new(LockTag::Writer(stamp.writer), Mode::Share, Hold::Courtesy) };
            self.locks.acquire(&self.registry, locker, request)?;
        }
        if !std::mem::replace(&mut locker.reads.lock().is_reader, true) {
            let request = Request::new(LockTag::Reader(locker.serial()), Mode::Exclusive, Hold::Transaction);
            self.locks.acquire(&self.registry, locker, request)?;
        }
        note_guarded(locker, segment);
        Ok(segment.read_locks.add(locker.id, locker.serial(), cover))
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

    /// It has committed, or been undone.
    pub fn end_writer(&self, locker: &Locker, unsynced: Option<Lsn>) {
        for (segment, lsn) in std::mem::take(&mut *locker.dropped.lock()) {
            if segment.dropped_at.load(Ordering::Acquire) == lsn.0 {
                self.condemn(segment);
            }
        }
        self.registry.finish(locker.writer(), unsynced, &self.logs);
        locker.writer.store(0, Ordering::Relaxed);
        locker.last.iter().for_each(|last| last.store(0, Ordering::Relaxed));
        locker.logged.set(0);
        locker.undo_bytes.set(0);
    }

    pub fn release_locks(&self, locker: &Locker) {
        if locker.holds_locks.load(Ordering::SeqCst) {
            locker.holds_locks.store(false, Ordering::SeqCst);
            let mut reads = locker.reads.lock();
            reads.guarded.drain(..).for_each(|segment| segment.read_locks.remove(locker.id));
            reads.rows.clear();
            reads.is_reader = false;
            drop(reads);
            self.locks.release(locker);
        }
        if locker.carried.lock().rest(0) {
            self.locks.return_carried(locker);
        }
    }
}

fn note_guarded(locker: &Locker, segment: &Arc<Segment>) {
    let guarded = &mut locker.reads.lock().guarded;
    if !guarded.iter().any(|known| known.id == segment.id) {
        guarded.push(segment.clone());
    }
    locker.holds_locks.store(true, Ordering::SeqCst);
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
