//! The part of a connection's transaction that other threads and its snapshots see.

use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, Waker};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::held::Held;
use super::mode::{Mode, Modes};
use crate::segment::Segment;
use crate::{Error, Interruption, Lsn, Result, SegmentId, TransactionId};

/// Names a connection in the lock manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockerId(pub u32);

/// How a connection's waits, and the connection itself, come to an end.
pub trait Patience: Send + Sync {
    /// Resolves when it stops waiting for a lock. It is asked only when a wait begins.
    fn runs_out(&self) -> Pin<Box<dyn Future<Output = Interruption> + Send + '_>>;

    /// Tells it to end with [`Interruption::KeptLog`]. False if it cannot be ended.
    fn end_for_kept_log(&self) -> bool;
}

/// Waits for ever.
pub struct Endless;

impl Patience for Endless {
    fn runs_out(&self) -> Pin<Box<dyn Future<Output = Interruption> + Send + '_>> {
        Box::pin(std::future::pending())
    }

    fn end_for_kept_log(&self) -> bool {
        false
    }
}

/// A number that one thread at a time changes, and any may read.
#[derive(Default)]
pub(crate) struct Gauge(AtomicU64);

impl Gauge {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline]
    pub fn add(&self, more: u64) {
        self.set(self.get() + more);
    }
}

pub(crate) struct Locker {
    pub id: LockerId,
    pub patience: Arc<dyn Patience>,
    /// Numbers the current transaction among all, in the order of their beginnings.
    pub serial: AtomicU64,
    /// The transaction's number as a writer, or zero before its first write.
    pub writer: AtomicU64,
    /// The transaction's last record in each log.
    pub last: [AtomicU64; 2],
    /// The bytes that the transaction has logged, and about how many its rollback would.
    pub logged: Gauge,
    pub undo_bytes: Gauge,
    /// Its last record in the scratch log when it last took a savepoint.
    pub scratch_savepoint: Gauge,
    /// The records that it has left for purge since it last heeded the brake.
    pub garbage: Gauge,
    /// The logs' combined end at the transaction's first write, and at the oldest of its live snapshots.
    pub writing_since: Gauge,
    pub reading_since: AtomicU64,
    pub snapshots: AtomicU64,
    /// The segments that the transaction has dropped, each with its record, which it may have undone since.
    pub dropped: Mutex<Vec<(Arc<Segment>, Lsn)>>,
    pub(super) held: Mutex<Held>,
    /// While it waits to write what it has locked for reading: the subject of that lock.
    pub converting: Gauge,
    /// Whether the lock manager holds something for it that ends with the transaction.
    pub holds_locks: AtomicBool,
    pub carried: Mutex<Carried>,
    pub reads: Mutex<Reads>,
    /// The latest commits, perhaps not yet synced, whose index entries and whose rows it has seen.
    pub seen_keys: AtomicU64,
    pub seen_rows: AtomicU64,
    wait: Mutex<Wait>,
}

/// The intent locks on tables that a connection keeps from one transaction to the next, so that taking
/// them again touches nothing shared. The lock manager takes back those that are not in use.
#[derive(Default)]
pub(crate) struct Carried {
    /// For each table, the modes granted and those of them in use.
    pub tables: HashMap<u64, (Modes, Modes)>,
    /// What the transaction has used, in order.
    pub used: Vec<(u64, Mode)>,
    /// Somebody waits for one that is in use.
    pub recalled: bool,
}

impl Carried {
    /// Marks the lock as in use, if it is carried.
    pub fn reuse(&mut self, table: u64, mode: Mode) -> bool {
        let Some((granted, used)) = self.tables.get_mut(&table) else { return false };
        if *granted & !*used & mode.bit() != 0 {
            *used |= mode.bit();
            self.used.push((table, mode));
        }
        *used & mode.bit() != 0
    }

    /// Whether the transaction is using its lock for writing the table.
    pub fn is_writing(&self, table: u64) -> bool {
        self.tables.get(&table).is_some_and(|(_, used)| used & Mode::RowExclusive.bit() != 0)
    }

    /// Ends the use of all but the first `keep`, and says whether they must go back to the lock manager.
    pub fn rest(&mut self, keep: usize) -> bool {
        for (table, mode) in self.used.drain(keep.min(self.used.len())..) {
            if let Some((_, used)) = self.tables.get_mut(&table) {
                *used &= !mode.bit();
            }
        }
        self.recalled
    }
}

/// What a degree 3 transaction has read.
#[derive(Default)]
pub(crate) struct Reads {
    /// The segments on which it has, or has waited for, range or predicate locks.
    pub guarded: Vec<Arc<Segment>>,
    /// Whether it holds its [`LockTag::Reader`](super::LockTag::Reader).
    pub is_reader: bool,
    /// How many rows of each heap it has share-locked.
    pub rows: HashMap<SegmentId, usize>,
}

#[derive(Default)]
struct Wait {
    outcome: Option<Result<()>>,
    waker: Option<Waker>,
}

impl Locker {
    pub fn new(id: LockerId, patience: Arc<dyn Patience>) -> Self {
        Self {
            id,
            patience,
            serial: 0.into(),
            writer: 0.into(),
            last: Default::default(),
            logged: Gauge::default(),
            undo_bytes: Gauge::default(),
            scratch_savepoint: Gauge::default(),
            garbage: Gauge::default(),
            writing_since: Gauge::default(),
            reading_since: u64::MAX.into(),
            snapshots: 0.into(),
            dropped: Mutex::default(),
            held: Mutex::default(),
            converting: Gauge::default(),
            holds_locks: false.into(),
            carried: Mutex::default(),
            reads: Mutex::default(),
            seen_keys: 0.into(),
            seen_rows: 0.into(),
            wait: Mutex::default(),
        }
    }

    pub fn serial(&self) -> u64 {
        self.serial.load(Ordering::Relaxed)
    }

    pub fn writer(&self) -> TransactionId {
        TransactionId(self.writer.load(Ordering::Relaxed))
    }

    pub fn last_records(&self) -> [Lsn; 2] {
        [0, 1].map(|journal| Lsn(self.last[journal].load(Ordering::Relaxed)))
    }

    /// The logs' combined end when it began to keep them, if it does.
    pub fn keeps_log_since(&self) -> Option<u64> {
        let writing = (self.writer() != TransactionId::NONE).then(|| self.writing_since.get());
        let reading = Some(self.reading_since.load(Ordering::Acquire)).filter(|since| *since != u64::MAX);
        writing.into_iter().chain(reading).min()
    }

    pub(super) fn end_wait(&self, outcome: Result<()>) {
        let mut wait = self.wait.lock();
        wait.outcome = Some(outcome);
        if let Some(waker) = wait.waker.take() {
            waker.wake();
        }
    }

    pub(super) fn take_outcome(&self) -> Option<Result<()>> {
        self.wait.lock().outcome.take()
    }

    /// Sleeps until the lock manager ends the wait or patience runs out.
    pub(super) fn sleep(&self) -> Result<()> {
        let mut impatience = self.patience.runs_out();
        cottle_fiber::block_on(poll_fn(|context| {
            let mut wait = self.wait.lock();
            if let Some(outcome) = wait.outcome.take() {
                return Poll::Ready(outcome);
            }
            wait.waker = Some(context.waker().clone());
            drop(wait);
            impatience.as_mut().poll(context).map(|cause| Err(Error::Interrupted(cause)))
        }))
    }
}
