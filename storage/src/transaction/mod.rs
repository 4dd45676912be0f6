//! Transactions: beginning, snapshots, table locks, savepoints, commit and rollback.

mod abandoned;
mod conflict;
mod emptying;
mod registry;
mod snapshot;
mod undo;
mod versions;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

pub(crate) use abandoned::Abandoned;
pub(crate) use conflict::{Obstacle, pass};
pub(crate) use registry::{Registry, View};
pub use snapshot::{Reading, Snapshot};
pub(crate) use versions::{Found, VersionBudget};

use self::snapshot::Reader;
use crate::admission::Urgency;
use crate::engine::Engine;
use crate::lock::{Hold, LockMark, Locker, Request};
use crate::log::{Action, HeapAction, Journal, Record};
use crate::pool::Operation;
use crate::segment::{Segment, SegmentImage, SegmentKind};
use crate::stamp::Stamp;
use crate::{
    Heap, LockTag, LockerId, Lsn, Patience, Result, SegmentId, SkippableKind, TableLockMode, TransactionId, Tree,
};

/// A connection's transaction. After a commit or a rollback the same value serves the next one.
pub struct Transaction {
    pub(crate) engine: Arc<Engine>,
    pub(crate) locker: Arc<Locker>,
}

/// A point to which a transaction can roll back.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint {
    last: [Lsn; 2],
    lock_mark: LockMark,
    carried: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockScope {
    Transaction,
    /// Until it is released as often as it was taken.
    Session,
}

impl Transaction {
    pub(crate) fn connect(engine: Arc<Engine>, id: LockerId, patience: Arc<dyn Patience>) -> Self {
        let locker = Arc::new(Locker::new(id, patience));
        engine.locks.connect(locker.clone());
        let transaction = Self { engine, locker };
        transaction.begin();
        transaction
    }

    /// Makes this the youngest transaction, which is the one that a deadlock backs out.
    pub fn begin(&self) {
        self.locker.serial.store(self.engine.registry.next_serial(), Ordering::Relaxed);
    }

    /// Its number, if it has written.
    pub fn id(&self) -> Option<TransactionId> {
        Some(self.locker.writer()).filter(|id| *id != TransactionId::NONE)
    }

    /// Its number, which it gets now if it has none.
    pub fn assign_id(&self) -> TransactionId {
        self.id().unwrap_or_else(|| {
            self.locker.writing_since.set(crate::log::combined_end(&self.engine.logs));
            let id = self.engine.registry.enrol(self.locker.clone(), &self.engine.logs);
            self.locker.writer.store(id.0, Ordering::Relaxed);
            id
        })
    }

    /// Sees what is committed now, and what this transaction has done so far.
    pub fn snapshot(&self, reading: Reading) -> Snapshot {
        self.snapshot_of(self.engine.registry.view(&self.engine.logs), reading)
    }

    fn snapshot_of(&self, view: Arc<View>, reading: Reading) -> Snapshot {
        let locker = Reader::new(self.locker.clone(), view.taken_at);
        Snapshot { view, locker, reading, own_until: self.locker.last_records() }
    }

    /// Sees the commits that `earlier` saw, and what this transaction has done so far.
    pub fn renew(&self, earlier: &Snapshot) -> Snapshot {
        Snapshot { own_until: self.locker.last_records(), ..earlier.clone() }
    }

    /// Sees the commits that another transaction's snapshot sees, for the rest of this transaction.
    pub fn adopt(&self, other: &Snapshot) -> Snapshot {
        self.snapshot_of(other.view.clone(), Reading::Transaction)
    }

    pub fn heap(&self, id: SegmentId) -> Result<Heap> {
        Heap::open(&self.engine, id)
    }

    pub fn tree(&self, id: SegmentId) -> Result<Tree> {
        Tree::open(&self.engine, id)
    }

    /// Locks a table until the transaction ends. False if it is not free and `wait` is not set.
    pub fn lock_table(&self, table: u64, mode: TableLockMode, wait: bool) -> Result<bool> {
        if mode.is_intent() && self.locker.carried.lock().reuse(table, mode) {
            return Ok(true);
        }
        let hold = if mode.is_intent() { Hold::Carried } else { Hold::Transaction };
        self.acquire(Request { wait, ..Request::new(LockTag::Table(table), mode, hold) })
    }

    /// Waits for the other transactions that have locked a table for writing by now, and not for any that do so later.
    pub fn outlast_writers(&self, table: u64) -> Result<()> {
        let wait = |tag| self.acquire(Request::new(tag, TableLockMode::Share, Hold::Instant)).map(drop);
        self.engine.locks.watch_writers(&self.locker, table).into_iter().try_for_each(wait)
    }

    /// A stamp that the transaction's snapshots see from now on, and others' once it has committed.
    pub(crate) fn stamp_now(&self, journal: Journal) -> Stamp {
        Stamp { writer: self.assign_id(), lsn: self.locker.last_records()[journal as usize], flags: 0 }
    }

    /// Takes an object or advisory lock. False if it is not free and `wait` is not set.
    pub fn lock(&self, tag: LockTag, mode: TableLockMode, scope: LockScope, wait: bool) -> Result<bool> {
        let hold = if scope == LockScope::Session { Hold::Session } else { Hold::Transaction };
        self.acquire(Request { wait, ..Request::new(tag, mode, hold) })
    }

    fn acquire(&self, request: Request<'_>) -> Result<bool> {
        self.engine.locks.acquire(&self.engine.registry, &self.locker, request)
    }

    /// Releases a session lock once. False if it is not held.
    pub fn unlock(&self, tag: LockTag, mode: TableLockMode) -> bool {
        self.engine.locks.release_session_lock(&self.locker, tag, mode)
    }

    pub fn unlock_all(&self) {
        self.engine.locks.release_session_locks(&self.locker);
    }

    /// A temporary heap or tree is not logged durably, and is gone after a restart.
    pub fn create_heap(&self, temporary: bool) -> Result<SegmentId> {
        // A heap's overflow segment has the next number.
        let id = self.engine.new_segment_ids(2);
        self.create(id, SegmentKind::Heap, temporary)?;
        self.create(Heap::overflow_of(id), SegmentKind::Heap, temporary)?;
        Ok(id)
    }

    pub fn create_tree(&self, temporary: bool) -> Result<SegmentId> {
        let id = self.engine.new_segment_ids(1);
        self.create(id, SegmentKind::Tree, temporary)?;
        Ok(id)
    }

    fn create(&self, id: SegmentId, kind: SegmentKind, temporary: bool) -> Result<()> {
        let journal = if temporary { Journal::Scratch } else { Journal::Durable };
        let operation = self.start(journal, || Urgency::Release)?;
        let segment = self.engine.add_segment(SegmentImage::empty(id, kind, self.locker.writer()), journal);
        let lsn = self.log(&operation, &segment, Action::Create { kind });
        if temporary {
            segment.created_at.store(lsn.0, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The space is freed after the commit, whatever snapshots there are. The caller's locks keep their readers out.
    pub fn drop_heap(&self, id: SegmentId) -> Result<()> {
        self.drop_tree(id)?;
        self.drop_tree(Heap::overflow_of(id))
    }

    pub fn drop_tree(&self, id: SegmentId) -> Result<()> {
        let segment = self.engine.segment(id)?;
        let operation = self.start(segment.journal, || Urgency::Release)?;
        let lsn = self.log(&operation, &segment, Action::Drop { compensates: false });
        segment.dropped_at.store(lsn.0, Ordering::Release);
        self.locker.dropped.lock().push((segment, lsn));
        Ok(())
    }

    /// Called with no latch held. Afterwards the change can be logged without failing.
    pub(crate) fn start_change(&self, segment: &Segment) -> Result<Operation<'_>> {
        self.start(segment.journal, || self.urgency(segment, Urgency::Ordinary))
    }

    /// The same for a change that deletes.
    pub(crate) fn start_deletion(&self, segment: &Segment) -> Result<Operation<'_>> {
        self.start(segment.journal, || self.urgency(segment, Urgency::Deletion))
    }

    /// A transaction that drops something must record that in the catalog, and may start a sequence anew.
    fn urgency(&self, segment: &Segment, otherwise: Urgency) -> Urgency {
        let is_new_and_empty =
            segment.creator == self.locker.writer() && segment.kind == SegmentKind::Heap && segment.row_count() == 0;
        let is_needed = segment.is_catalog.load(Ordering::Relaxed) || is_new_and_empty;
        if is_needed && !self.locker.dropped.lock().is_empty() { Urgency::Release } else { otherwise }
    }

    #[inline]
    fn start(&self, journal: Journal, urgency: impl FnOnce() -> Urgency) -> Result<Operation<'_>> {
        if self.locker.garbage.get() >= crate::purge::LOT {
            self.locker.garbage.set(0);
            self.engine.brake.wait();
        }
        self.engine.admit(journal, urgency)?;
        self.assign_id();
        Ok(self.engine.pool.operation())
    }

    pub(crate) fn log(&self, _: &Operation<'_>, segment: &Segment, action: Action<'_>) -> Lsn {
        let (locker, transaction) = (&*self.locker, self.locker.writer());
        let last = &locker.last[segment.journal as usize];
        let record = Record { transaction, previous: Lsn(last.load(Ordering::Relaxed)), segment: segment.id, action };
        let Range { start: lsn, end } = self.engine.log(segment.journal).append(&record);
        last.store(lsn.0, Ordering::Relaxed);
        let size = end.0 - lsn.0;
        locker.logged.add(size);
        locker.garbage.add(action.leaves_garbage().into());
        if segment.journal == Journal::Durable && segment.creator != transaction {
            // Inserted rows are discarded by their slots.
            locker.undo_bytes.add(if matches!(action, Action::Heap(HeapAction::Insert { .. })) {
                size.min(32 + size / 16)
            } else {
                size
            });
        }
        lsn
    }

    /// Logs bytes of any length among the transaction's changes, for whoever follows the log and knows their kind. Restart,
    /// undo, purge and restore pass over them.
    pub fn log_skippable(&self, kind: SkippableKind, body: &[u8]) -> Result<()> {
        self.engine.admit_long_record(Journal::Durable, body.len() as u64)?;
        let _operation = self.start(Journal::Durable, || Urgency::Ordinary)?;
        let last = &self.locker.last[Journal::Durable as usize];
        let written = self.engine.log(Journal::Durable).append(&Record {
            transaction: self.locker.writer(),
            previous: Lsn(last.load(Ordering::Relaxed)),
            segment: SegmentId(0),
            action: Action::Skippable { kind, body },
        });
        last.store(written.start.0, Ordering::Relaxed);
        self.locker.logged.add(written.end.0 - written.start.0);
        Ok(())
    }

    pub fn savepoint(&self) -> Savepoint {
        let carried = self.locker.carried.lock().used.len();
        self.locker.scratch_savepoint.set(self.locker.last_records()[Journal::Scratch as usize].0);
        Savepoint { last: self.locker.last_records(), lock_mark: self.engine.locks.mark(&self.locker), carried }
    }

    /// Undoes what was done since. The locks taken since are released too, unless `keep_locks` says that
    /// they guard what was read. After an error the transaction can only roll back whole.
    pub fn rollback_to(&self, savepoint: &Savepoint, keep_locks: bool) -> Result<()> {
        undo::back_to(&self.engine, &self.locker, savepoint.last)?;
        let mark = Some(savepoint.lock_mark).filter(|_| !keep_locks);
        self.engine.locks.release_since(&self.locker, mark, savepoint.last[Journal::Durable as usize]);
        if !keep_locks && self.locker.carried.lock().rest(savepoint.carried) {
            self.engine.locks.return_carried(&self.locker);
        }
        Ok(())
    }

    /// Logs the commit, makes it visible and releases the locks, all without waiting for the disk. If
    /// `synchronous`, nobody may be told of it before [`Transaction::owed`] is durable. After an error the
    /// transaction is still open.
    pub fn commit(&self, synchronous: bool) -> Result<()> {
        self.commit_keeping_locks(synchronous)?;
        self.release_locks();
        Ok(())
    }

    /// The same, for a caller with something to publish before it calls [`Transaction::release_locks`].
    pub fn commit_keeping_locks(&self, synchronous: bool) -> Result<()> {
        let Some(transaction) = self.id() else { return Ok(()) };
        let engine = &*self.engine;
        let previous = self.locker.last_records()[Journal::Durable as usize];
        if previous == Lsn(0) {
            engine.end_writer(&self.locker, None);
            return Ok(());
        }
        let log = engine.log(Journal::Durable);
        let operation = self.start(Journal::Durable, || Urgency::Release)?;
        let time = crate::root::now();
        let end =
            log.append(&Record { transaction, previous, segment: SegmentId(0), action: Action::Commit { time } }).end;
        engine.end_writer(&self.locker, synchronous.then_some(end));
        drop(operation);
        engine.commits.fetch_add(1, Ordering::Relaxed);
        if synchronous {
            self.locker.seen_keys.fetch_max(end.0, Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn release_locks(&self) {
        self.engine.release_locks(&self.locker);
    }

    /// If the undo fails, as on a bad disk, the transaction keeps its locks and is retried in the
    /// background, and this value must only be dropped.
    pub fn rollback(&self) -> Result<()> {
        undo::back_to(&self.engine, &self.locker, [Lsn(0); 2])?;
        undo::finish(&self.engine, &self.locker);
        Ok(())
    }

    /// The log position that must be durable before the client hears what it did or read. A reply that
    /// depends only on which index entries exist, and on no row's contents, passes `false`.
    pub fn owed(&self, tells_of_rows: bool) -> Lsn {
        let rows = if tells_of_rows { self.locker.seen_rows.load(Ordering::Relaxed) } else { 0 };
        Lsn(rows.max(self.locker.seen_keys.load(Ordering::Relaxed)))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.engine.locks.stop_waiting(&self.locker);
        // Undo may have to wait, which a fiber that is being unwound cannot do.
        if !std::thread::panicking() && self.id().is_none() {
            self.release_locks();
            self.engine.locks.disconnect(&self.locker);
        } else {
            self.engine.abandon(self.locker.clone(), Vec::new());
        }
    }
}
