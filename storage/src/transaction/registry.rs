//! Which transactions are writing, and the views of that from which snapshots are made.
//!
//! A transaction that rolls back undoes its changes before it leaves the registry, so whoever is not
//! listed has committed or left no trace, and no table of outcomes is needed.
//!
//! Writers are listed in cohorts of consecutive numbers, and each notes there its place in the order of endings. A view
//! is the cohorts that are still of interest and a count of endings. So neither a view nor a commit takes longer when
//! thousands of transactions are open.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::versions::Versions;
use crate::lock::{Locker, LockerId};
use crate::log::{Journal, Log};
use crate::processor::Apart;
use crate::{Lsn, TransactionId};

const COHORT: usize = 64;

#[derive(Default)]
struct Ending {
    /// Counted from one. Zero while the writer is active.
    number: AtomicU64,
    /// The position that must be synced before anyone is told of its changes.
    commit: AtomicU64,
}

struct Endings {
    first: u64,
    of: [Ending; COHORT],
}

/// The writers at one moment. All snapshots taken between two commits share one.
pub(crate) struct View {
    /// Every writer below this has committed, durably.
    pub oldest: TransactionId,
    /// This writer and later ones had not begun.
    next: TransactionId,
    /// How many writers had ended.
    pub ended: u64,
    cohorts: Arc<[Arc<Endings>]>,
    /// In each log, where the records of the writers from `oldest` on begin.
    floors: [Lsn; 2],
    /// The logs' combined end.
    pub taken_at: u64,
    pub versions: Versions,
}

impl View {
    /// Whether the writer had committed.
    pub fn includes(&self, writer: TransactionId) -> bool {
        writer < self.oldest || self.commit_of(writer).is_some()
    }

    /// The writers that had begun and not ended, in order, and the first that had not begun.
    pub fn unfinished(&self) -> (Vec<TransactionId>, TransactionId) {
        let recent = self.cohorts.iter().flat_map(|cohort| cohort.first..cohort.first + COHORT as u64);
        let mut writers: Vec<_> =
            recent.map(TransactionId).filter(|&writer| writer < self.next && !self.includes(writer)).collect();
        // The cohorts of a restart may overlap.
        writers.sort_unstable();
        writers.dedup();
        (writers, self.next)
    }

    /// If the writer had committed: the position that must be synced for that to hold, or zero.
    pub fn commit_of(&self, writer: TransactionId) -> Option<Lsn> {
        if writer >= self.next {
            return None;
        }
        let cohort = self.cohorts[..self.cohorts.partition_point(|cohort| cohort.first <= writer.0)].last();
        let Some(ending) = cohort.and_then(|cohort| cohort.of.get((writer.0 - cohort.first) as usize)) else {
            return Some(Lsn(0));
        };
        // Both were stored before the view was made, under the same mutex.
        (1..=self.ended)
            .contains(&ending.number.load(Ordering::Relaxed))
            .then(|| Lsn(ending.commit.load(Ordering::Relaxed)))
    }
}

struct Writer {
    first: [Lsn; 2],
    state: WriterState,
}

enum WriterState {
    Active(Arc<Locker>),
    Committed(Lsn),
}

struct Cohort {
    endings: Arc<Endings>,
    writers: Vec<Writer>,
    /// So many of the first have ended, durably.
    settled: usize,
}

impl Cohort {
    /// Says whether all its writers have been and gone.
    fn settle(&mut self, flushed: Lsn) -> bool {
        let is_settled = |writer: &&Writer| matches!(writer.state, WriterState::Committed(end) if end <= flushed);
        self.settled += self.writers[self.settled..].iter().take_while(is_settled).count();
        self.settled == COHORT
    }
}

#[derive(Default)]
struct State {
    next: u64,
    ended: u64,
    active: usize,
    cohorts: VecDeque<Cohort>,
    /// The cohorts' endings, as they were when the last cohort began.
    published: Arc<[Arc<Endings>]>,
    current: Option<Arc<View>>,
    /// The sync that the current view's oldest writer waits for, after which a new view would have a later one.
    outdated_at: Option<Lsn>,
    /// The views that snapshots may still hold, oldest first, and how many they did hold at the last count.
    views: Vec<Arc<View>>,
    held_views: usize,
}

impl State {
    /// A writer's cohort and its place there.
    fn find(&mut self, id: TransactionId) -> Option<(&mut Cohort, usize)> {
        let position = self.cohorts.partition_point(|cohort| cohort.endings.first <= id.0).checked_sub(1)?;
        let cohort = &mut self.cohorts[position];
        let place = (id.0 - cohort.endings.first) as usize;
        (place < cohort.writers.len()).then_some((cohort, place))
    }

    fn forget_unheld_views(&mut self) {
        self.views.retain(|view| Arc::strong_count(view) > 1);
        self.held_views = self.views.len();
    }
}

pub(crate) struct Registry {
    state: Apart<Mutex<State>>,
    serial: Apart<AtomicU64>,
    /// No writer below this is active or unsynced. It may lag.
    oldest: Apart<AtomicU64>,
    floors: [AtomicU64; 2],
}

fn flushed(logs: &[Log; 2]) -> Lsn {
    logs[Journal::Durable as usize].flushed()
}

impl Registry {
    pub fn new() -> Self {
        let state = Apart(State { next: 1, ..State::default() }.into());
        Self { state, serial: Apart(1.into()), oldest: Apart(1.into()), floors: Default::default() }
    }

    /// At restart, before any writer is enrolled: numbers below `next` have been used, and all have ended but the
    /// `unfinished`, which are in order and have no record before `first`.
    pub fn start_at(&self, next: TransactionId, unfinished: Vec<Arc<Locker>>, first: [Lsn; 2]) {
        let state = &mut *self.state.lock();
        (state.next, state.ended, state.active) = (next.0, 1, unfinished.len());
        self.oldest.store(unfinished.first().map_or(next, |locker| locker.writer()).0, Ordering::Release);
        for locker in unfinished {
            let id = locker.writer();
            if state.find(id).is_none() {
                let ended = |_| Ending { number: 1.into(), commit: 0.into() };
                let writers = (0..COHORT).map(|_| Writer { first, state: WriterState::Committed(Lsn(0)) }).collect();
                let endings = Arc::new(Endings { first: id.0, of: std::array::from_fn(ended) });
                state.cohorts.push_back(Cohort { endings, writers, settled: 0 });
                state.next = state.next.max(id.0 + COHORT as u64);
            }
            if let Some((cohort, place)) = state.find(id) {
                cohort.writers[place].state = WriterState::Active(locker);
                cohort.endings.of[place].number.store(0, Ordering::Relaxed);
            }
        }
        state.published = state.cohorts.iter().map(|cohort| cohort.endings.clone()).collect();
    }

    /// About how much log it would take to undo every active writer.
    pub fn undo_bytes(&self) -> u64 {
        let state = self.state.lock();
        let writers = state.cohorts.iter().flat_map(|cohort| &cohort.writers[cohort.settled..]);
        let bytes = |writer: &Writer| match &writer.state {
            WriterState::Active(locker) => locker.undo_bytes.get(),
            WriterState::Committed(_) => 0,
        };
        writers.map(bytes).sum()
    }

    pub fn next_id(&self) -> TransactionId {
        TransactionId(self.state.lock().next)
    }

    pub fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    pub fn enrol(&self, locker: Arc<Locker>, logs: &[Log; 2]) -> TransactionId {
        let state = &mut *self.state.lock();
        let writer = Writer { first: logs.each_ref().map(Log::end), state: WriterState::Active(locker) };
        if let Some(cohort) = state.cohorts.back_mut().filter(|cohort| cohort.writers.len() < COHORT) {
            cohort.writers.push(writer);
        } else {
            let endings = Arc::new(Endings { first: state.next, of: std::array::from_fn(|_| Ending::default()) });
            let mut writers = Vec::with_capacity(COHORT);
            writers.push(writer);
            state.cohorts.retain_mut(|cohort| !cohort.settle(flushed(logs)));
            state.cohorts.push_back(Cohort { endings, writers, settled: 0 });
            state.published = state.cohorts.iter().map(|cohort| cohort.endings.clone()).collect();
        }
        state.next += 1;
        state.active += 1;
        logs[Journal::Durable as usize].set_under_way(state.active);
        TransactionId(state.next - 1)
    }

    /// Ends a writer. With `unsynced`, those who see its changes must wait for that position before they tell.
    pub fn finish(&self, id: TransactionId, unsynced: Option<Lsn>, logs: &[Log; 2]) {
        let state = &mut *self.state.lock();
        state.ended += 1;
        let (number, commit) = (state.ended, unsynced.unwrap_or_default());
        if let Some((cohort, place)) = state.find(id) {
            cohort.writers[place].state = WriterState::Committed(commit);
            cohort.endings.of[place].commit.store(commit.0, Ordering::Relaxed);
            cohort.endings.of[place].number.store(number, Ordering::Relaxed);
            state.active -= 1;
            logs[Journal::Durable as usize].set_under_way(state.active);
        }
        state.current = None;
        self.prune(state, logs);
    }

    /// Gives the oldest writer that is active or unsynced, and where its records begin.
    fn prune(&self, state: &mut State, logs: &[Log; 2]) -> (TransactionId, Option<[Lsn; 2]>) {
        while state.cohorts.front_mut().is_some_and(|cohort| cohort.settle(flushed(logs))) {
            state.cohorts.pop_front();
        }
        let front = state.cohorts.front();
        let oldest = front.map_or(state.next, |cohort| cohort.endings.first + cohort.settled as u64);
        self.oldest.store(oldest, Ordering::Release);
        (TransactionId(oldest), front.and_then(|cohort| cohort.writers.get(cohort.settled)).map(|writer| writer.first))
    }

    pub fn view(&self, logs: &[Log; 2]) -> Arc<View> {
        let state = &mut *self.state.lock();
        if let Some(view) = state.current.as_ref().filter(|_| state.outdated_at.is_none_or(|end| end > flushed(logs))) {
            return view.clone();
        }
        let (oldest, floors) = self.prune(state, logs);
        state.outdated_at = match state.cohorts.front().and_then(|cohort| cohort.writers.get(cohort.settled)) {
            Some(Writer { state: WriterState::Committed(end), .. }) => Some(*end),
            _ => None,
        };
        let view = Arc::new(View {
            oldest,
            next: TransactionId(state.next),
            ended: state.ended,
            cohorts: state.published.clone(),
            floors: floors.unwrap_or_else(|| logs.each_ref().map(Log::end)),
            taken_at: crate::log::combined_end(logs),
            versions: Versions::default(),
        });
        if state.views.len() > 2 * state.held_views {
            state.forget_unheld_views();
        }
        state.views.push(view.clone());
        state.current.insert(view).clone()
    }

    /// The present view, and every earlier one through which a snapshot may still read.
    pub fn views_in_use(&self, logs: &[Log; 2]) -> Vec<Arc<View>> {
        let _present = self.view(logs);
        let mut state = self.state.lock();
        state.forget_unheld_views();
        state.views.clone()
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
        self.state.lock().find(writer).and_then(|(cohort, place)| look(&cohort.writers[place].state))
    }

    /// Zero if the writer is active, the end of its commit if that may not be synced, otherwise `None`.
    pub fn standing(&self, writer: TransactionId) -> Option<Lsn> {
        self.with_writer(writer, |state| match state {
            WriterState::Active(_) => Some(Lsn(0)),
            WriterState::Committed(end) => Some(*end).filter(|end| *end != Lsn(0)),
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
        let writers = state.cohorts.iter().flat_map(|cohort| (cohort.endings.first..).zip(&cohort.writers));
        let active = writers.filter_map(|(id, writer)| match &writer.state {
            WriterState::Active(locker) => Some((TransactionId(id), locker.last_records()[Journal::Durable as usize])),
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
        state.forget_unheld_views();
        let floors = state.views.first().unwrap_or(&now).floors;
        for (floor, position) in self.floors.iter().zip(floors) {
            floor.fetch_max(position.0, Ordering::AcqRel);
        }
    }
}
