//! A segment: the pages of one heap or B-tree, and what is known about them in memory.

mod file;
mod horizon;
mod page_map;
mod room;
mod slots;

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU16, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub(crate) use file::{NeededBy, Outgoing, SegmentFile};
pub(crate) use horizon::Conditions;
use horizon::Horizon;
pub(crate) use page_map::Place;
use room::Room;
pub(crate) use slots::{SEGMENT_PREFIX, file_name};

use crate::disk::Lifetime;
use crate::id::PageNumber;
use crate::lock::ReadLocks;
use crate::log::Journal;
use crate::space::Space;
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
    /// The most pages that it had before an empty tail was cut. Those past its end are empty, and may be in the pool.
    pub former_pages: AtomicU32,
    /// Counts uncommitted changes too.
    pub rows: AtomicI64,
    pub usage: crate::Usage,
    /// For a temporary segment, the position of the record that made it. Otherwise zero.
    pub created_at: AtomicU64,
    /// The position of the record that drops it, or zero.
    pub dropped_at: AtomicU64,
    /// Whether its drop holds for good.
    pub is_gone: AtomicBool,
    /// Whether a transaction that drops something may change it on a full disk.
    pub is_catalog: AtomicBool,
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
    pub fn new(space: Arc<Space>, image: SegmentImage, journal: Journal) -> Self {
        let lifetime = if journal == Journal::Durable { Lifetime::Durable } else { Lifetime::Temporary };
        Self {
            id: image.id,
            kind: image.kind,
            journal,
            creator: image.creator,
            file: SegmentFile::new(space, image.id, lifetime, image.blocks),
            frames: PageTable::default(),
            pages: image.pages.into(),
            former_pages: 0.into(),
            rows: (image.rows as i64).into(),
            usage: Default::default(),
            created_at: 0.into(),
            dropped_at: image.dropped_at.0.into(),
            is_gone: false.into(),
            is_catalog: false.into(),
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

    /// No page from here on is in the pool, unless it is being added.
    pub fn pages_ever(&self) -> PageNumber {
        self.page_count().max(self.former_pages.load(Ordering::SeqCst))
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

    /// The same for room that a row has left by shrinking, which is free once the change at `lsn` is settled.
    pub fn note_coming_room(&self, page: PageNumber, lsn: Lsn) {
        self.roomy.lock().note_coming(page, lsn);
    }

    /// The same if the page is the one that was noted last. Says whether it is.
    pub fn renew_coming_room(&self, page: PageNumber, lsn: Lsn) -> bool {
        self.roomy.lock().renew_coming(page, lsn)
    }

    /// The pages from `count` on have been cut off.
    pub fn forget_room_from(&self, count: PageNumber) {
        self.roomy.lock().forget_from(count);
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
    pub fn take_roomy_page(&self, taker: Option<LockerId>, floor: Lsn) -> Result<Option<PageNumber>> {
        let mut room = self.roomy.lock();
        if room.unsearched > 0 {
            let found = self.file.roomy_pages(room.unsearched)?;
            room.offered.extend(found);
            room.unsearched = 0;
        }
        Ok(room.take(taker, floor))
    }
}

/// For each page, the number of the buffer frame that holds it, counted from one. Chunks double in size and
/// never move, so a look-up takes no lock.
#[derive(Default)]
pub(crate) struct PageTable {
    first: OnceLock<Chunk>,
    /// Most segments are small, and have none of these.
    later: OnceLock<Box<[OnceLock<Chunk>; 28]>>,
}

type Chunk = Box<[AtomicU32]>;

impl PageTable {
    #[inline]
    pub fn cell(&self, page: PageNumber) -> &AtomicU32 {
        const FIRST_CHUNK: u64 = 16;
        let position = u64::from(page) + FIRST_CHUNK;
        let size = 1 << position.ilog2();
        let chunk = match (position.ilog2() - FIRST_CHUNK.ilog2()).checked_sub(1) {
            Some(later) => &self.later.get_or_init(Box::default)[later as usize],
            None => &self.first,
        };
        &chunk.get_or_init(|| (0..size).map(|_| AtomicU32::new(0)).collect())[(position - size) as usize]
    }
}
