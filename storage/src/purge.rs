//! Purge, which does for deleted rows what vacuum does elsewhere. It follows each log behind the oldest
//! snapshot, and so goes straight to the garbage without scanning for it.
//!
//! While it is far behind, those who leave garbage wait until it has cleared twice as much.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::admission::Urgency;
use crate::engine::Engine;
use crate::log::{Action, JOURNALS, Journal, LogReader, Record, Step};
use crate::segment::Segment;
use crate::{Error, Lsn, Result, SegmentId, heap, tree};

/// Purge is behind when it could go on for this many bytes of log.
const FAR: u64 = 8 << 20;

/// Garbage is counted in lots of this many records.
pub(crate) const LOT: u64 = 256;

/// To pass so many bytes of other records counts as clearing one, so that no writer waits through a long load.
const BYTES_PER_RECORD: u64 = 4096;

/// Holds writers back for purge.
#[derive(Default)]
pub(crate) struct Brake {
    is_on: AtomicBool,
    lots: Mutex<Lots>,
}

#[derive(Default)]
struct Lots {
    cleared: u64,
    /// How many must be cleared before the last of the waiters goes on.
    due: u64,
    waiters: Vec<(u64, Waker)>,
}

impl Brake {
    /// The caller has left a lot of garbage, and holds no latch.
    pub fn wait(&self) {
        if !self.is_on.load(Ordering::Acquire) {
            return;
        }
        let mut lots = self.lots.lock();
        lots.due = lots.due.max(lots.cleared) + 2;
        let due = lots.due;
        drop(lots);
        cottle_fiber::block_on(poll_fn(|context| {
            let mut lots = self.lots.lock();
            if lots.cleared >= due || !self.is_on.load(Ordering::Acquire) {
                return Poll::Ready(());
            }
            lots.waiters.push((due, context.waker().clone()));
            Poll::Pending
        }));
    }

    fn note_cleared_lot(&self) {
        let Lots { cleared, waiters, .. } = &mut *self.lots.lock();
        *cleared += 1;
        waiters.extract_if(.., |(due, _)| due <= cleared).for_each(|(_, waker)| waker.wake());
    }

    pub fn set(&self, is_on: bool) {
        if self.is_on.swap(is_on, Ordering::AcqRel) && !is_on {
            let mut lots = self.lots.lock();
            lots.due = lots.cleared;
            lots.waiters.drain(..).for_each(|(_, waker)| waker.wake());
        }
    }
}

impl Engine {
    /// How many bytes of log purge could go on for.
    fn purge_backlog(&self) -> u64 {
        let backlog = |journal| {
            let log = self.log(journal);
            self.registry.floor(journal).min(log.garbage_end()).0.saturating_sub(log.purged().0)
        };
        JOURNALS.into_iter().map(backlog).sum()
    }

    /// As [`Engine::purge_for`], holding writers back. Whoever calls it goes on doing so until it has caught up.
    pub fn purge_with_brake(&self, time: Duration) -> Result<bool> {
        self.registry.advance_floors(&self.logs);
        self.brake.set(self.purge_backlog() > FAR);
        let outcome = self.purge_for(time);
        if outcome != Ok(false) {
            self.brake.set(false);
        }
        outcome
    }

    /// Says whether it has caught up.
    pub fn purge_for(&self, time: Duration) -> Result<bool> {
        let _alone = self.purging.lock();
        let started = Instant::now();
        self.retire_condemned()?;
        self.registry.advance_floors(&self.logs);
        let (mut has_caught_up, mut heaps) = (true, HashMap::new());
        for journal in JOURNALS {
            has_caught_up &= self.purge_log(journal, &mut heaps, || started.elapsed() < time)?;
        }
        heaps.values().try_for_each(|heap| ignoring_damage(heap::recovery::cut_empty_tail(self, heap)))?;
        let scratch = self.log(Journal::Scratch);
        scratch.files.discard_below(scratch.purged().min(scratch.flushed()).0, 0)?;
        Ok(has_caught_up)
    }

    /// Adds the heaps that it purges to `heaps`.
    fn purge_log(
        &self,
        journal: Journal,
        heaps: &mut HashMap<SegmentId, Arc<Segment>>,
        has_time: impl Fn() -> bool,
    ) -> Result<bool> {
        let (log, floor) = (self.log(journal), self.registry.floor(journal));
        let (mut reader, mut work) = (LogReader::sequential(), 0);
        while let position = log.purged()
            && position < floor.min(log.garbage_end())
        {
            let Step { record, next } = reader.step(log, position)?;
            if let Some(record) = record.filter(|record| record.action.leaves_garbage()) {
                ignoring_damage(self.purge_after(&record, floor, heaps))?;
                work += BYTES_PER_RECORD;
            }
            log.set_purged(next);
            work += next.0 - position.0;
            if work >= LOT * BYTES_PER_RECORD {
                work = 0;
                self.brake.note_cleared_lot();
                if !has_time() {
                    return Ok(false);
                }
            }
        }
        log.set_purged(log.purged().max(floor));
        log.forget_purged_blocks();
        Ok(true)
    }

    fn purge_after(&self, record: &Record<'_>, floor: Lsn, heaps: &mut HashMap<SegmentId, Arc<Segment>>) -> Result<()> {
        let segment = self.segment(record.segment)?;
        self.admit(segment.journal, || Urgency::Cleanup)?;
        match record.action {
            Action::Heap(action) => {
                heap::recovery::purge(self, heaps.entry(segment.id).or_insert(segment), action, floor)
            }
            Action::Tree(action) => tree::recovery::purge(self, &segment, action, floor),
            Action::Commit { .. }
            | Action::Abort
            | Action::Create { .. }
            | Action::Drop { .. }
            | Action::Keep
            | Action::Skippable { .. } => Ok(()),
        }
    }
}

/// Garbage on a damaged page, or in a segment that is gone, must not hold up all that comes after it.
fn ignoring_damage(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(error @ Error::Damaged(..)) => tracing::warn!("{error}"),
        Err(Error::NoSuchSegment(_)) => {}
        outcome => outcome?,
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(clippy::disallowed_methods, reason = "the test runs on no fiber")]
    fn a_writer_waits_for_twice_its_garbage_or_until_purge_has_caught_up() {
        let brake = Brake::default();
        brake.wait();
        brake.set(true);
        std::thread::scope(|scope| {
            let waiting = |count: usize| {
                let writer = scope.spawn(|| brake.wait());
                while brake.lots.lock().waiters.len() < count {
                    std::thread::yield_now();
                }
                writer
            };
            let (first, second) = (waiting(1), waiting(2));
            (0..3).for_each(|_| brake.note_cleared_lot());
            first.join().unwrap();
            assert!(!second.is_finished());
            brake.set(false);
        });
    }
}
