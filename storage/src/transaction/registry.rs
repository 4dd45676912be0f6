//! Which transactions are writing, and the views of that from which snapshots are made.
//!
//! A transaction that rolls back undoes its changes before it leaves the registry, so whoever is not
//! listed has committed or left no trace, and no table of outcomes is needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::lock::{Locker, LockerId};
use crate::log::{Journal, Log};
use crate::{Lsn, TransactionId};

/// The writers at one moment. All snapshots taken between two commits share one.
#[derive(Debug)]
pub(crate) struct View {
    /// Every writer below this has committed, durably.
    pub oldest: TransactionId,
    /// This writer and later ones had not begun.
    pub next: TransactionId,
    /// In order: the active writers, with zero, and those whose commit was not yet synced, with its end.
    pub writers: Vec<(TransactionId, Lsn)>,
    /// In each log, where the records of all those writers begin.
    floors: [Lsn; 2],
}

struct Writer {
    id: TransactionId,
    first: [Lsn; 2],
    state: WriterState,
}

enum WriterState {
    Active(Arc<Locker>),
    Committed(Lsn),
}

struct State {
    next: u64,
    writers: Vec<Writer>,
    current: Option<Arc<View>>,
    /// The views that snapshots may still hold, oldest first.
    views: Vec<Arc<View>>,
}

pub(crate) struct Registry {
    state: Mutex<State>,
    serial: AtomicU64,
    /// No writer below this is listed. It may lag.
    oldest: AtomicU64,
    floors: [AtomicU64; 2],
}

impl Registry {
    pub fn new() -> Self {
        let state = State { next: 1, writers: Vec::new(), current: None, views: Vec::new() };
        Self { state: state.into(), serial: 1.into(), oldest: 1.into(), floors: Default::default() }
    }

    /// At restart: numbers below `next` have been used.
    pub fn start_at(&self, next: TransactionId) {
        self.state.lock().next = next.0;
        self.oldest.store(next.0, Ordering::Release);
    }

    pub fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    pub fn enrol(&self, locker: Arc<Locker>, logs: &[Log; 2]) -> TransactionId {
        let mut state = self.state.lock();
        let id = TransactionId(state.next);
        state.next += 1;
        state.writers.push(Writer { id, first: logs.each_ref().map(Log::end), state: WriterState::Active(locker) });
        id
    }

    /// Ends a writer. With `unsynced`, those who see its changes must wait for that position before they tell.
    pub fn finish(&self, id: TransactionId, unsynced: Option<Lsn>, logs: &[Log; 2]) {
        let mut state = self.state.lock();
        if let Ok(position) = state.writers.binary_search_by_key(&id, |writer| writer.id) {
            state.writers[position].state = WriterState::Committed(unsynced.unwrap_or_default());
        }
        state.current = None;
        self.prune(&mut state, logs);
    }

    fn prune(&self, state: &mut State, logs: &[Log; 2]) {
        let flushed = logs[Journal::Durable as usize].flushed();
        state.writers.retain(|writer| !matches!(writer.state, WriterState::Committed(end) if end <= flushed));
        self.oldest.store(state.writers.first().map_or(state.next, |writer| writer.id.0), Ordering::Release);
    }

    pub fn view(&self, logs: &[Log; 2]) -> Arc<View> {
        let state = &mut *self.state.lock();
        if let Some(view) = &state.current {
            return view.clone();
        }
        self.prune(state, logs);
        let next = TransactionId(state.next);
        let standing = |writer: &Writer| match writer.state {
            WriterState::Active(_) => (writer.id, Lsn(0)),
            WriterState::Committed(end) => (writer.id, end),
        };
        let view = Arc::new(View {
            oldest: state.writers.first().map_or(next, |writer| writer.id),
            next,
            writers: state.writers.iter().map(standing).collect(),
            floors: state.writers.first().map_or_else(|| logs.each_ref().map(Log::end), |writer| writer.first),
        });
        state.views.retain(|view| Arc::strong_count(view) > 1);
        state.views.push(view.clone());
        state.current.insert(view).clone()
    }

    /// False only if the writer has ended and its commit is durable.
    #[inline]
    pub fn is_recent(&self, writer: TransactionId) -> bool {
        writer.0 >= self.oldest.load(Ordering::Acquire)
    }

    fn with_writer<T>(&self, writer: TransactionId, look: impl FnOnce(&WriterState) -> Option<T>) -> Option<T> {
        if !self.is_recent(writer) {
            return None;
        }
        let state = self.state.lock();
        look(&state.writers[state.writers.binary_search_by_key(&writer, |writer| writer.id).ok()?].state)
    }

    /// Zero if the writer is active, the end of its commit if that may not be synced, otherwise `None`.
    pub fn standing(&self, writer: TransactionId) -> Option<Lsn> {
        self.with_writer(writer, |state| match state {
            WriterState::Active(_) => Some(Lsn(0)),
            WriterState::Committed(end) => Some(*end),
        })
    }

    /// If the writer is active, makes sure that it will visit the lock manager when it ends.
    pub fn flag_if_active(&self, writer: TransactionId) -> Option<LockerId> {
        self.with_writer(writer, |state| {
            let WriterState::Active(locker) = state else { return None };
            locker.holds_locks.store(true, Ordering::SeqCst);
            Some(locker.id)
        })
    }

    /// For a checkpoint: the next number, and each active writer with its last durable record.
    pub fn active(&self) -> (TransactionId, Vec<(TransactionId, Lsn)>) {
        let state = self.state.lock();
        let active = state.writers.iter().filter_map(|writer| match &writer.state {
            WriterState::Active(locker) => Some((writer.id, locker.last_records()[Journal::Durable as usize])),
            WriterState::Committed(_) => None,
        });
        (TransactionId(state.next), active.collect())
    }

    /// Every snapshot, present and future, sees every change below this position.
    pub fn floor(&self, journal: Journal) -> Lsn {
        Lsn(self.floors[journal as usize].load(Ordering::Acquire))
    }

    pub fn set_floor(&self, journal: Journal, floor: Lsn) {
        self.floors[journal as usize].store(floor.0, Ordering::Release);
    }

    pub fn advance_floors(&self, logs: &[Log; 2]) {
        self.state.lock().current = None;
        let now = self.view(logs);
        let mut state = self.state.lock();
        state.views.retain(|view| Arc::strong_count(view) > 1);
        let floors = state.views.first().unwrap_or(&now).floors;
        for (floor, position) in self.floors.iter().zip(floors) {
            floor.fetch_max(position.0, Ordering::AcqRel);
        }
    }
}
