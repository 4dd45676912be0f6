//! The disk's room, and the reserve from which recovery, checkpoints, purge and DROP are served when it is full.
//!
//! The reserve is a file that takes room and holds nothing. On a disk with little room it grows to cover all that is
//! *pledged*: the pages that a checkpoint must write, and the log that rollbacks would. A write that finds the disk full
//! shortens it and tries again. `admission` refuses new work for as long as it cannot be made whole.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::disk::{Disk, File, FileCache};
use crate::{Error, Lsn, Result};

pub(crate) const RESERVE_FILE: &str = "reserve";

/// With this much room beyond twice what is pledged, others are unlikely to take it all between two looks.
const PLENTY: u64 = 1 << 30;

pub(crate) struct Space {
    pub disk: Arc<dyn Disk>,
    pub files: Arc<FileCache>,
    log_file_size: u64,
    reserve: Mutex<Reserve>,
    /// Up to this many changed pages, and this position of the log, changes are admitted without a look at the disk.
    page_allowance: AtomicU64,
    log_allowance: AtomicU64,
    /// The bytes of pages that found no room in their files, and wait in memory.
    pub parked: AtomicU64,
}

#[derive(Default)]
struct Reserve {
    file: Option<Arc<dyn File>>,
    size: u64,
    /// The disk has been full since the reserve was last whole, whatever it says of its room, as under a quota.
    was_full: bool,
    is_tight: bool,
}

/// What has been pledged, and by how many pages and what position of the log it was reckoned.
#[derive(Clone, Copy)]
pub(crate) struct Pledges {
    pub for_pages: u64,
    pub for_undo: u64,
    pub changed_pages: u64,
    pub log_end: Lsn,
}

/// How things stand after the reserve was topped up.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    /// The bytes that can be counted on.
    pub assured: u64,
    /// What ordinary work must leave over, beyond the pledges.
    pub margin: u64,
}

impl Space {
    pub fn new(disk: Arc<dyn Disk>, open_files: usize, log_file_size: u64) -> Arc<Self> {
        Arc::new(Self {
            files: FileCache::new(disk.clone(), open_files),
            disk,
            log_file_size,
            reserve: Mutex::default(),
            page_allowance: 0.into(),
            log_allowance: 0.into(),
            parked: 0.into(),
        })
    }

    /// Takes over the reserve that an earlier server left, and keeps it open from then on.
    pub fn adopt_reserve(&self) -> Result<()> {
        match self.open_reserve(&mut self.reserve.lock()) {
            Err(Error::DiskFull) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn open_reserve(&self, reserve: &mut Reserve) -> Result<Arc<dyn File>> {
        if let Some(file) = &reserve.file {
            return Ok(file.clone());
        }
        let file = self.disk.create(RESERVE_FILE)?;
        reserve.size = file.size()?;
        Ok(reserve.file.insert(file).clone())
    }

    #[inline]
    pub fn allows(&self, changed_pages: u64, log_end: Lsn) -> bool {
        changed_pages < self.page_allowance.load(Ordering::Relaxed)
            && log_end.0 < self.log_allowance.load(Ordering::Relaxed)
    }

    /// Whether the disk had little room at the last look.
    pub fn is_tight(&self) -> bool {
        self.reserve.lock().is_tight
    }

    /// Brings the reserve as near to its due size as the disk allows. Where there is plenty of room, that is left to a
    /// caller who `has_time`.
    pub fn top_up(&self, pledges: Pledges, has_time: bool) -> Result<Standing> {
        let reserve = &mut *self.reserve.lock();
        let (capacity, pledged) = (self.disk.capacity()?, pledges.for_pages + pledges.for_undo);
        let margin = (2 * self.log_file_size).min(capacity.total / 8);
        let step = margin / 8;
        reserve.is_tight = reserve.was_full || capacity.available < 2 * pledged + PLENTY;
        let due = if reserve.is_tight { margin + pledged + step } else { margin };
        if reserve.size > due + step {
            self.resize(reserve, due)?;
        } else if reserve.size < due && (reserve.is_tight || has_time) {
            match self.resize(reserve, due.min(reserve.size + capacity.available)) {
                Err(Error::DiskFull) => (reserve.was_full, reserve.is_tight) = (true, true),
                outcome => outcome?,
            }
        }
        reserve.was_full &= reserve.size < due;
        let assured = if reserve.is_tight { reserve.size } else { margin + pledged + PLENTY / 4 };
        let spare = assured.saturating_sub(margin + pledged);
        let allow = |now: u64, more: u64| if more == 0 { 0 } else { now + more };
        let pages = spare / 4 / crate::PAGE_SIZE as u64;
        self.page_allowance.store(allow(pledges.changed_pages, pages), Ordering::Relaxed);
        self.log_allowance.store(allow(pledges.log_end.0, spare / 2), Ordering::Relaxed);
        Ok(Standing { assured, margin })
    }

    fn resize(&self, reserve: &mut Reserve, size: u64) -> Result<()> {
        let file = self.open_reserve(reserve)?;
        if size > reserve.size {
            // A failure may leave some of it taken.
            file.reserve(size).inspect_err(|_| drop(file.truncate(reserve.size)))?;
        } else if size < reserve.size {
            file.truncate(size)?;
        }
        reserve.size = size;
        Ok(())
    }

    /// Runs `write`, which takes about `bytes`. While the disk is full it is given the reserve's room, down to `kept`.
    pub fn spend<T>(&self, bytes: u64, kept: u64, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(Error::DiskFull) => {}
            outcome => return outcome,
        }
        // It stays locked, so that nobody tops it up with the room that was just given.
        let reserve = &mut *self.reserve.lock();
        (reserve.was_full, reserve.is_tight) = (true, true);
        self.page_allowance.store(0, Ordering::Relaxed);
        while reserve.size > kept {
            self.resize(reserve, reserve.size.saturating_sub(bytes.max(self.log_file_size / 64)).max(kept))?;
            match write() {
                Err(Error::DiskFull) => {}
                outcome => return outcome,
            }
        }
        Err(Error::DiskFull)
    }
}
