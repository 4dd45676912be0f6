//! Transactions that have lost their connection, or were open at a crash. They keep their locks while they are undone,
//! and take turns, so that a small one does not wait for a large one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::undo;
use crate::engine::Engine;
use crate::lock::{Hold, Locker, Request};
use crate::{LockTag, Lsn, Result, SegmentId, TableLockMode};

/// How many records are undone in one turn.
const TURN: usize = 2048;

pub(crate) struct Abandoned {
    locker: Arc<Locker>,
    /// In each log, the next record to undo.
    next: [Lsn; 2],
    /// What it changed before a crash, for as long as it lacks the locks of their tables.
    unlocked: Vec<SegmentId>,
}

impl Engine {
    pub fn abandon(&self, locker: Arc<Locker>, unlocked: Vec<SegmentId>) {
        self.abandoned.lock().push_back(Abandoned { next: locker.last_records(), locker, unlocked });
    }

    /// Gives the transactions that were open at the crash their locks for writing tables again.
    pub fn lock_tables_of_unfinished(&self, table_of: impl Fn(SegmentId) -> Option<u64>) {
        let _alone = self.undoing.lock();
        for Abandoned { locker, unlocked, .. } in &mut *self.abandoned.lock() {
            for table in std::mem::take(unlocked).into_iter().filter_map(&table_of) {
                let request = Request::new(LockTag::Table(table), TableLockMode::RowExclusive, Hold::Carried);
                _ = self.locks.request(&self.registry, locker, Request { wait: false, ..request });
            }
        }
    }

    /// Says whether none is left. One that fails, as on a bad disk, stays for the next time.
    pub fn roll_back_abandoned(&self, time: Duration) -> Result<bool> {
        let started = Instant::now();
        loop {
            let _alone = self.undoing.lock();
            let Some(mut one) = self.abandoned.lock().pop_front() else { return Ok(true) };
            let has_ended = self.take_turn(&mut one);
            if has_ended != Ok(true) {
                self.abandoned.lock().push_back(one);
            }
            if has_ended.is_err() || started.elapsed() > time {
                return has_ended.map(|_| self.abandoned.lock().is_empty());
            }
        }
    }

    fn take_turn(&self, Abandoned { locker, next, .. }: &mut Abandoned) -> Result<bool> {
        for (journal, next) in crate::log::JOURNALS.into_iter().zip(&mut *next) {
            undo::records(self, locker, journal, next, Lsn(0), TURN)?;
        }
        if *next != [Lsn(0); 2] {
            return Ok(false);
        }
        undo::finish(self, locker);
        self.locks.disconnect(locker);
        Ok(true)
    }
}
