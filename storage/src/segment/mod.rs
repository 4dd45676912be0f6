//! A segment: the pages of one heap or B-tree, and what is known about them in memory.

mod file;
mod horizon;
mod page_map;
mod room;

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU16, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use file::{Outgoing, SEGMENT_PREFIX, SegmentFile};
pub(crate) use horizon::Conditions;
use horizon::Horizon;
pub(crate) use page_map::Place;
use room::Room;

use crate::disk::Disk;
use crate::id::PageNumber;
use crate::lock::ReadLocks;
use crate::log::Journal;
use crate::{LockerId, Lsn, Result, SegmentId, TransactionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SegmentKind {
    Heap = 1,
    Tree = 2,
}

impl SegmentKind {
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Heap, Self::Tree].into_iter().find(|kind| *kind as u8 == code)
    }
}

/// A segment as a checkpoint records it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SegmentImage {
    pub id: SegmentId,
    pub kind: SegmentKind,
    pub creator: TransactionId,
    pub pages: PageNumber,
    pub rows: u64,
    pub dropped_at: Lsn,
    pub blocks: Vec<Place>,
}

impl SegmentImage {
    /// A page of zeros is an empty heap page, an empty leaf or a tree's header, so a new segment needs no writes.
    pub fn empty(id: SegmentId, kind: SegmentKind, creator: TransactionId) -> Self {
        let pages = if kind == SegmentKind::Tree { 2 } else { 0 };
        Self { id, kind, creator, pages, rows: 0, dropped_at: Lsn(0), blocks: Vec::new() }
    }
}

pub(crate) struct Segment {
    pub id: SegmentId,
    pub kind: SegmentKind,
    pub journal: Journal,
    pub creator: TransactionId,
    pub file: SegmentFile,
    pub frames: PageTable,
    pub pages: AtomicU32,
    /// Counts uncommitted changes too.
    pub rows: AtomicI64,
    pub usage: crate::Usage,
    /// The position of the record that drops it, or zero.
    pub dropped_at: AtomicU64,
    /// Whether a page was changed since the last checkpoint began.
    pub changed: AtomicBool,
    /// How many of its rows have a queue in the lock manager.
    pub row_locks: AtomicU32,
    pub read_locks: ReadLocks,
    pub stripes: crate::heap::StripeMarks,
    pub horizon: Horizon,
    /// The heap page that takes inserts, counted from one, the slot there that follows the last insert, and the pages
    /// to try next.
    pub target: AtomicU32,
    pub next_slot: AtomicU16,
    roomy: Mutex<Room>,
}

impl Segment {
    pub fn new(disk: Arc<dyn Disk>, image: SegmentImage, journal: Journal) -> Self {
        Self {
            id: image.id,
            kind: image.kind,
            journal,
            creator: image.creator,
            file: SegmentFile::new(disk, image.id, image.blocks),
            frames: PageTable::default(),
            pages: image.pages.into(),
            rows: (image.rows as i64).into(),
            usage: Default::default(),
            dropped_at: image.dropped_at.0.into(),
            changed: false.into(),
            row_locks: 0.into(),
            read_locks: ReadLocks::default(),
            stripes: Default::default(),
            horizon: Horizon::default(),
            target: image.pages.into(),
            next_slot: 0.into(),
            roomy: Mutex::new(Room::new(image.pages)),
        }
    }

    pub fn page_count(&self) -> PageNumber {
        self.pages.load(Ordering::SeqCst)
    }

    pub fn row_count(&self) -> u64 {
        self.rows.load(Ordering::Relaxed).max(0) as u64
    }

    pub fn add_rows(&self, count: i64) {
        if count != 0 {
            self.rows.fetch_add(count, Ordering::Relaxed);
        }
    }

    pub fn extend(&self) -> PageNumber {
        self.pages.fetch_add(1, Ordering::SeqCst)
    }

    pub fn note_room(&self, page: PageNumber) {
        self.roomy.lock().offered.insert(page);
    }

    /// The same for room that only rolled-back rows have left.
    pub fn hold_back_room(&self, page: PageNumber) {
        self.roomy.lock().held_back.insert(page);
    }

    /// Inserts are being rolled back.
    pub fn note_rollback(&self) {
        if self.roomy.lock().note_rollback() {
            self.target.store(0, Ordering::Relaxed);
        }
    }

    /// A page that probably has room, which is then no longer offered. `taker` is given if order matters to it.
    pub fn take_roomy_page(&self, taker: Option<LockerId>) -> Result<Option<PageNumber>> {
        let mut room = self.roomy.lock();
        if room.unsearched > 0 {
            let found = self.file.roomy_pages(room.unsearched)?;
            room.offered.extend(found);
            room.unsearched = 0;
        }
        Ok(room.take(taker))
    }
}

/// For each page, the number of the buffer frame that holds it, counted from one. Chunks double in size and
/// never move, so a look-up takes no lock.
#[derive(Default)]
pub(crate) struct PageTable([OnceLock<Box<[AtomicU32]>>; 29]);

impl PageTable {
    #[inline]
    pub fn cell(&self, page: PageNumber) -> &AtomicU32 {
        const FIRST_CHUNK: u64 = 16;
        let position = u64::from(page) + FIRST_CHUNK;
        let size = 1 << position.ilog2();
        let chunk = &self.0[(position.ilog2() - FIRST_CHUNK.ilog2()) as usize];
        &chunk.get_or_init(|| (0..size).map(|_| AtomicU32::new(0)).collect())[(position - size) as usize]
    }
}
