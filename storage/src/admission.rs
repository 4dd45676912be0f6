//! Decides whether the disk has room for a change, and makes room when it has not.
//!
//! A change that was admitted can be logged, checkpointed and undone. As the disk fills, ordinary changes are refused
//! first, then deletions, so that some of the reserve (`space`) is always left for what gives room back.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::engine::Engine;
use crate::log::Journal;
use crate::space::Pledges;
use crate::{Error, Lsn, PAGE_SIZE, Result};

/// For how long a writer that finds the disk full purges, before its checkpoint.
const PURGE_TIME: Duration = Duration::from_secs(1);

/// How much of the reserve a change may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// None.
    Ordinary,
    /// Most of its margin.
    Deletion,
    /// Undo and purge: all but what a checkpoint needs. Past that their work waits in memory, within a bound.
    Cleanup,
    /// A commit or a drop: all of it.
    Release,
}

/// Where things stood after the last attempt to make room. Until one of them moves, another would be in vain.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Relief {
    log_ends: [Lsn; 2],
    floor: Lsn,
    checkpoints: u64,
}

impl Engine {
    /// Called with no latch held before each change, since an append to the log can neither fail nor wait.
    #[inline]
    pub fn admit(&self, journal: Journal, urgency: impl FnOnce() -> Urgency) -> Result<()> {
        let log = self.log(journal);
        let is_allowed = self.space.allows(self.pool.changed_pages(), self.log(Journal::Durable).end());
        if !is_allowed || log.end().0 + log.files.file_size / 4 > log.files.limit() {
            self.find_room(journal, urgency()).inspect_err(|error| log.stop_if_fatal(error))?;
        }
        log.pace()
    }

    /// Comes before [`Engine::admit`] for a record that may be longer than the room that is kept ahead of the log's end.
    pub fn admit_long_record(&self, journal: Journal, size: u64) -> Result<()> {
        let log = self.log(journal);
        if size <= log.files.step() {
            return Ok(());
        }
        self.check_room_for(journal, Urgency::Ordinary, size).inspect_err(|error| log.stop_if_fatal(error))
    }

    #[cold]
    fn find_room(&self, journal: Journal, urgency: Urgency) -> Result<()> {
        if urgency == Urgency::Cleanup && self.work_done() < self.cleanup_allowance.load(Ordering::Relaxed) {
            return Ok(());
        }
        match self.check_room(journal, urgency) {
            Err(Error::DiskFull) if urgency == Urgency::Cleanup => self.clean_up_without_room(),
            Err(Error::DiskFull) => cottle_fiber::on_one_thread(|| self.make_room(journal, urgency)),
            // Undo needs nothing of the disk that cannot wait.
            Err(Error::Io(_) | Error::NoDescriptor) if urgency == Urgency::Cleanup => self.check_backlog(),
            outcome => outcome,
        }
    }

    pub fn pledges(&self) -> Pledges {
        let changed_pages = self.pool.changed_pages();
        let map_blocks = changed_pages.min(self.segments.read().len() as u64 + changed_pages / 8);
        Pledges {
            for_pages: (changed_pages + map_blocks) * PAGE_SIZE as u64 + self.space.parked.load(Ordering::Relaxed),
            for_undo: self.registry.undo_bytes(),
            changed_pages,
            log_end: self.log(Journal::Durable).end(),
        }
    }

    fn check_room(&self, journal: Journal, urgency: Urgency) -> Result<()> {
        self.check_room_for(journal, urgency, 0)
    }

    /// Gives the log its usual room ahead, and `extra` bytes more.
    fn check_room_for(&self, journal: Journal, urgency: Urgency, extra: u64) -> Result<()> {
        let (log, pledges) = (self.log(journal), self.pledges());
        let standing = self.space.top_up(pledges, false)?;
        let pledged = pledges.for_pages + pledges.for_undo;
        let kept = match urgency {
            Urgency::Ordinary => pledged + standing.margin,
            Urgency::Deletion => pledged + standing.margin / 4,
            Urgency::Cleanup => pledges.for_pages,
            Urgency::Release => 0,
        };
        if standing.assured < kept {
            return Err(Error::DiskFull);
        }
        let headroom = if urgency == Urgency::Release { log.files.step() } else { log.files.file_size / 4 };
        match self.space.spend(log.files.step(), kept, || log.files.reserve(log.end().0 + headroom + extra)) {
            // No commit waits for this log.
            Err(Error::DiskFull) if urgency == Urgency::Release && journal == Journal::Scratch => self.check_backlog(),
            outcome => outcome,
        }
    }

    fn relief(&self) -> Relief {
        Relief {
            log_ends: self.logs.each_ref().map(|log| log.end()),
            floor: self.registry.floor(Journal::Durable),
            checkpoints: self.pool.operation().epoch(),
        }
    }

    /// Frees what can be freed. Other writers that find the disk full wait for that.
    fn make_room(&self, journal: Journal, urgency: Urgency) -> Result<()> {
        let mut last = self.relieved.lock();
        let is_full = || self.check_room(journal, urgency) == Err(Error::DiskFull);
        self.registry.advance_floors(&self.logs);
        if *last != self.relief() && is_full() {
            if let Err(error @ Error::Stopped(_)) = self.purge_for(PURGE_TIME) {
                return Err(error);
            }
            // The slots that one checkpoint frees are filled by the next, and by a third with what that one displaced.
            for round in 0..3 {
                if round == 0 || self.has_room_to_return.load(Ordering::Relaxed) && is_full() {
                    self.checkpoint_if_possible()?;
                }
            }
            *last = self.relief();
        }
        self.check_room(journal, urgency).inspect_err(|error| {
            if *error == Error::DiskFull {
                self.end_keepers_of_a_full_disk();
            }
        })
    }

    /// A checkpoint frees the slots that the pages changed so far have left.
    fn clean_up_without_room(&self) -> Result<()> {
        let worthwhile = self.log(Journal::Durable).files.file_size / 4 / PAGE_SIZE as u64;
        if self.pool.changed_pages() >= self.pages_after_checkpoint.load(Ordering::Relaxed) + worthwhile {
            cottle_fiber::on_one_thread(|| self.checkpoint_if_possible())?;
        }
        self.check_backlog()?;
        // To look for room can take far longer than one record does.
        self.cleanup_allowance.store(self.work_done() + self.log(Journal::Durable).files.step(), Ordering::Relaxed);
        Ok(())
    }

    /// The bytes that have been logged, and of the pages that have ever been changed.
    fn work_done(&self) -> u64 {
        crate::log::combined_end(&self.logs) + self.pool.pages_ever_changed() * PAGE_SIZE as u64
    }

    fn checkpoint_if_possible(&self) -> Result<()> {
        match self.checkpoint() {
            Err(error @ Error::Stopped(_)) => Err(error),
            _ => Ok(()),
        }
    }

    /// Fails once the pages and the log that wait in memory for room have come to twice the pool's size.
    fn check_backlog(&self) -> Result<()> {
        let unwritten: u64 = self.logs.iter().map(|log| log.end().0.saturating_sub(log.files.limit())).sum();
        let most = (2 * self.pool.capacity() * PAGE_SIZE).max(64 << 20) as u64;
        if unwritten + self.space.parked.load(Ordering::Relaxed) > most { Err(Error::DiskFull) } else { Ok(()) }
    }
}
