//! The lock manager: one table of fair queues for every kind of lock.
//!
//! Most locks never come here. A writer's lock on a row is the row's stamp, and is entered in the table
//! on the writer's behalf only when somebody must wait for it. So are the row locks of a transaction that
//! has many (`held`). Intent locks on tables are carried over
//! between transactions. Range and predicate locks are kept with their segment ([`ReadLocks`]), and whoever
//! conflicts with one waits for its owner's transaction. So one mutex is enough, and under it a request that
//! must wait looks for a deadlock at once.
//!
//! [`Locks::request`] never blocks, so it can be called under a page latch; [`Locks::wait`] is called with
//! none. Latch order: a page, this mutex, then the transaction registry or a locker's own state.

mod deadlock;
mod held;
mod locker;
mod mode;
mod read_locks;
mod table;
mod turns;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;
use parking_lot::Mutex;

use held::Implied;
pub(crate) use held::LockMark;
pub(crate) use locker::Locker;
pub use locker::{Endless, LockerId, Patience};
pub(crate) use mode::Mode;
pub use mode::{RowLockMode, TableLockMode, WaitPolicy};
pub use read_locks::Predicate;
pub(crate) use read_locks::{Cover, KeyRange, ReadLocks, Unread, Write};
use table::{Client, State, Waiter};
use turns::Turns;

use crate::segment::Segment;
use crate::transaction::Registry;
use crate::{Error, Lsn, Result, SegmentId, Tid, TransactionId};

/// What is locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockTag {
    /// The caller chooses the numbers of tables and of other objects.
    Table(u64),
    Object(u64),
    Advisory {
        database: u32,
        key: i64,
        pair: bool,
    },
    Row(SegmentId, Tid),
    /// A writer's fate, which those wait for who met its uncommitted work.
    Writer(TransactionId),
    /// The end of a transaction, by its serial number, that holds range or predicate locks.
    Reader(u64),
    /// The turn to read a range or a row over which many have deadlocked.
    Turn(u64),
    /// The end of a connection's present use of its lock for writing a table.
    TableWriter {
        table: u64,
        locker: LockerId,
    },
}

impl fmt::Display for LockTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(table) => write!(f, "relation {}", *table as u32),
            Self::Object(object) => write!(f, "object {object}"),
            Self::Advisory { key, .. } => write!(f, "advisory lock {key}"),
            Self::Row(segment, tid) => write!(f, "tuple {tid} of segment {}", segment.0),
            Self::Writer(id) => write!(f, "transaction {}", id.0),
            Self::Reader(serial) => write!(f, "the ranges and predicates read by virtual transaction {serial}"),
            Self::Turn(_) => write!(f, "the turn to read a contended range or row"),
            Self::TableWriter { table, locker } => {
                write!(f, "the writes of process {} to relation {}", locker.0, *table as u32)
            }
        }
    }
}

/// How long a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    /// Not at all: the requester only needs it to be free.
    Instant,
    /// As `Instant`, but the wait is only out of fairness, and ends rather than close a cycle.
    Courtesy,
    /// Not at all if it is free, since the row's stamp is about to be the lock. After a wait, as `Transaction`.
    Stamp,
    /// Until the transaction ends, or rolls back to an earlier savepoint.
    Transaction,
    /// As `Transaction`, but the wait ends as a `Courtesy` does.
    Turn,
    /// Entered on its holder's behalf, for as long as the reason lasts.
    Implied(Implied),
    Carried,
    /// Until it is released as often as it was taken.
    Session,
}

pub(crate) struct Request<'a> {
    pub tag: LockTag,
    pub mode: Mode,
    pub hold: Hold,
    pub wait: bool,
    /// The last writer of the row or entry, which holds this mode if it is still active.
    pub writer: Option<(TransactionId, Lsn, Mode)>,
    /// The heap of a row, whose count of row locks is kept.
    pub heap: Option<&'a Arc<Segment>>,
}

impl Request<'_> {
    pub fn new(tag: LockTag, mode: Mode, hold: Hold) -> Self {
        Self { tag, mode, hold, wait: true, writer: None, heap: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Answer {
    Granted,
    /// The caller releases its latches and calls [`Locks::wait`].
    Queued,
    /// It is not free, and the request said not to wait.
    Refused,
}

/// One line of `pg_locks`.
#[derive(Clone, Debug)]
pub struct LockStatus {
    pub locker: LockerId,
    pub tag: LockTag,
    pub mode: TableLockMode,
    pub granted: bool,
}

#[derive(Default)]
pub(crate) struct Locks {
    state: Mutex<State>,
    turns: Turns,
}

impl Locks {
    pub fn connect(&self, locker: Arc<Locker>) {
        let client = Client { locker, session: HashMap::new(), waiting: None, watched: Vec::new() };
        self.state.lock().clients.insert(client.locker.id, client);
    }

    /// The transaction has ended.
    pub fn disconnect(&self, locker: &Locker) {
        self.release_session_locks(locker);
        self.return_carried(locker);
        self.state.lock().clients.remove(&locker.id);
    }

    /// Everyone who is connected.
    pub fn lockers(&self) -> Vec<Arc<Locker>> {
        self.state.lock().clients.values().map(|client| client.locker.clone()).collect()
    }

    pub fn request(&self, registry: &Registry, locker: &Locker, request: Request<'_>) -> Answer {
        let Request { tag, mode, hold, .. } = request;
        let writer = request.writer.filter(|(_, _, held)| held.bit() & mode.conflicts() != 0);
        let may_be_held = hold != Hold::Session && writer.is_none() && locker.holds_locks.load(Ordering::Relaxed);
        if may_be_held && locker.held.lock().has_taken(tag, mode) {
            return Answer::Granted;
        }
        let state = &mut *self.state.lock();
        let mut implied = state.listed_conflicts(locker.id, tag, mode);
        if let Some((writer, lsn, held)) = writer
            && let Some(owner) = registry.flag_if_active(writer)
        {
            implied.push(Waiter { locker: owner, mode: held, hold: Hold::Implied(Implied::Written(lsn)) });
        }
        if !implied.is_empty() {
            if request.wait {
                state.queue(tag, request.heap);
                implied.into_iter().for_each(|holder| state.grant(tag, holder));
            }
            // A partial rollback frees the row for a moment, and its first waiter is granted a lock that is not free.
            if locker.held.lock().give_up_last(tag, mode) {
                state.revoke(tag, locker.id, mode.bit());
            }
            if !request.wait {
                return Answer::Refused;
            }
        }
        if !state.queues.contains_key(&tag) {
            let is_kept = !matches!(hold, Hold::Instant | Hold::Courtesy | Hold::Stamp);
            if !is_kept || request.heap.is_some_and(|heap| state.list(locker, heap, tag, mode)) {
                return Answer::Granted;
            }
        }
        state.queue(tag, request.heap);
        if matches!(tag, LockTag::Table(_)) && !mode.is_intent() {
            state.recall(tag, locker.id, mode);
        }
        let queue = state.queue(tag, request.heap);
        // A request goes ahead of those that are already waiting for its owner.
        let held = queue.held_by(locker.id);
        let waits_for_us = |waiter: &Waiter| waiter.mode.conflicts() & held != 0;
        let ahead = match held & mode.bit() {
            0 => queue.waiters.iter().position(waits_for_us).unwrap_or(queue.waiters.len()),
            _ => 0,
        };
        let waiter = Waiter { locker: locker.id, mode, hold };
        if queue.admits(locker.id, mode, ahead) {
            if hold != Hold::Stamp {
                state.grant(tag, waiter);
            }
            return Answer::Granted;
        }
        if !request.wait {
            return Answer::Refused;
        }
        if held != 0 && matches!(tag, LockTag::Row(..)) {
            locker.converting.set(self.subject(tag));
        }
        queue.waiters.insert(ahead, waiter);
        state.client(locker.id).waiting = Some(tag);
        deadlock::resolve(state, locker.id);
        Answer::Queued
    }

    /// Grants a row lock until the transaction ends, even beside holders with which it conflicts.
    pub fn impose(&self, locker: &Locker, heap: &Arc<Segment>, tid: Tid, mode: Mode) {
        let (state, tag) = (&mut *self.state.lock(), LockTag::Row(heap.id, tid));
        if locker.held.lock().has_taken(tag, mode)
            || !state.queues.contains_key(&tag) && state.list(locker, heap, tag, mode)
        {
            return;
        }
        state.queue(tag, Some(heap));
        state.grant(tag, Waiter { locker: locker.id, mode, hold: Hold::Transaction });
    }

    /// Enters a lock for each other transaction that may now write the table, which it holds for as long as it may.
    /// Waiting for these, unlike waiting for the table, holds up no new writer.
    pub fn watch_writers(&self, watcher: &Locker, table: u64) -> Vec<LockTag> {
        let State { queues, clients, .. } = &mut *self.state.lock();
        let holders = queues.get(&LockTag::Table(table)).map(|queue| queue.holders.clone()).unwrap_or_default();
        let mut tags = Vec::new();
        for (locker, _) in holders.into_iter().filter(|(holder, _)| *holder != watcher.id) {
            let Some(client) = clients.get_mut(&locker) else { continue };
            let carried = &mut *client.locker.carried.lock();
            if !carried.is_writing(table) {
                continue;
            }
            // This brings it to `return_carried` when it has done.
            carried.recalled = true;
            let tag = LockTag::TableWriter { table, locker };
            if !client.watched.contains(&table) {
                client.watched.push(table);
                queues.entry(tag).or_default().holders.push((locker, Mode::Exclusive.bit()));
            }
            tags.push(tag);
        }
        tags
    }

    /// A lock that is granted just as the wait is interrupted stays until the transaction rolls back.
    pub fn wait(&self, locker: &Locker) -> Result<()> {
        self.wait_or_else(locker, || {})
    }

    fn wait_or_else(&self, locker: &Locker, on_late_grant: impl FnOnce()) -> Result<()> {
        let (outcome, subject) = (locker.sleep(), locker.converting.get());
        locker.converting.set(0);
        match outcome {
            Err(Error::Interrupted(_)) if self.stop_waiting(locker) => on_late_grant(),
            Err(Error::Deadlock(_)) if subject != 0 => self.note_victim(subject),
            _ => {}
        }
        outcome
    }

    /// Says whether the lock had been granted.
    pub fn stop_waiting(&self, locker: &Locker) -> bool {
        self.state.lock().withdraw(locker.id);
        locker.take_outcome() == Some(Ok(()))
    }

    /// Requests and waits. False if the request was refused.
    pub fn acquire(&self, registry: &Registry, locker: &Locker, request: Request<'_>) -> Result<bool> {
        let Request { tag, mode, hold, .. } = request;
        // No rollback releases a session's lock.
        let give_back = || _ = hold == Hold::Session && self.release_session_lock(locker, tag, mode);
        match self.request(registry, locker, request) {
            Answer::Granted => Ok(true),
            Answer::Queued => self.wait_or_else(locker, give_back).map(|()| true),
            Answer::Refused => Ok(false),
        }
    }

    pub fn mark(&self, locker: &Locker) -> LockMark {
        // The end of the transaction must forget the mark.
        locker.holds_locks.store(true, Ordering::SeqCst);
        locker.held.lock().mark()
    }

    /// Releases the locks taken since `mark`, if there is one, and those entered for changes after `undone`.
    pub fn release_since(&self, locker: &Locker, mark: Option<LockMark>, undone: Lsn) {
        let state = &mut *self.state.lock();
        state.withdraw(locker.id);
        let released = locker.held.lock().roll_back(mark, undone);
        released.into_iter().for_each(|(tag, mode)| state.end_transaction_lock(locker.id, tag, mode));
    }

    /// Releases all the transaction's locks.
    pub fn release(&self, locker: &Locker) {
        let state = &mut *self.state.lock();
        state.withdraw(locker.id);
        // The locker waits for nothing, so no release leads to a grant that would need this mutex.
        let heaps = locker.held.lock().clear(|tag, mode| state.end_transaction_lock(locker.id, tag, mode));
        for heap in heaps {
            heap.row_locks.fetch_sub(1, Ordering::SeqCst);
            state.listers.entry(heap.id).or_default().retain(|lister| lister.id != locker.id);
            state.listers.entry(heap.id).and_replace_entry_with(|_, listers| (!listers.is_empty()).then_some(listers));
        }
        if state.queues.capacity() > 8 * state.queues.len().max(4096) {
            state.queues.shrink_to_fit();
        }
    }

    /// Gives back the carried locks that are not in use.
    pub fn return_carried(&self, locker: &Locker) {
        let state = &mut *self.state.lock();
        let mut idle = Vec::new();
        let mut carried = locker.carried.lock();
        carried.tables.retain(|table, (granted, used)| {
            idle.push((LockTag::Table(*table), *granted & !*used));
            *granted = *used;
            *used != 0
        });
        carried.recalled &= !carried.used.is_empty();
        let written = state.client(locker.id).watched.extract_if(.., |table| !carried.is_writing(*table));
        idle.extend(written.map(|table| (LockTag::TableWriter { table, locker: locker.id }, Mode::Exclusive.bit())));
        drop(carried);
        for (tag, modes) in idle {
            state.revoke(tag, locker.id, modes);
        }
    }

    /// False if the connection does not hold it.
    pub fn release_session_lock(&self, locker: &Locker, tag: LockTag, mode: Mode) -> bool {
        let state = &mut *self.state.lock();
        let client = state.client(locker.id);
        let Some(count) = client.session.get_mut(&(tag, mode)) else { return false };
        *count -= 1;
        if *count == 0 {
            state.end_session_lock(locker.id, tag, mode);
        }
        true
    }

    pub fn release_session_locks(&self, locker: &Locker) {
        let state = &mut *self.state.lock();
        let locks: Vec<_> = state.client(locker.id).session.keys().copied().collect();
        for (tag, mode) in locks {
            state.end_session_lock(locker.id, tag, mode);
        }
    }

    /// Every lock that is in use or awaited.
    pub fn status(&self) -> Vec<LockStatus> {
        let state = self.state.lock();
        let mut lines = Vec::new();
        for (&tag, queue) in &state.queues {
            for &(locker, mut modes) in &queue.holders {
                if let LockTag::Table(table) = tag
                    && let Some((granted, used)) = state.clients[&locker].locker.carried.lock().tables.get(&table)
                {
                    modes &= !(granted & !used);
                }
                let held = Mode::ALL.into_iter().filter(|mode| modes & mode.bit() != 0);
                lines.extend(held.map(|mode| LockStatus { locker, tag, mode, granted: true }));
            }
            lines.extend(queue.waiters.iter().map(|w| LockStatus {
                locker: w.locker,
                tag,
                mode: w.mode,
                granted: false,
            }));
        }
        lines
    }

    /// Those that hold, or are ahead in the queue for, the lock that `locker` waits for.
    pub fn blockers(&self, locker: LockerId) -> Vec<LockerId> {
        let state = self.state.lock();
        let mut blockers: Vec<_> = deadlock::edges(&state, locker, true).into_iter().map(|edge| edge.to).collect();
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }
}
