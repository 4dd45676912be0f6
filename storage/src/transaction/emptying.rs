//! Emptying small temporary segments where they are, so that a table that is refilled in a loop keeps its definition and
//! its plans.
//!
//! This is neither logged nor undone. It is allowed only for segments that any rollback would drop whole: those that
//! the transaction made after its last savepoint.

use std::sync::atomic::Ordering;

use super::Transaction;
use crate::id::PageNumber;
use crate::log::Journal;
use crate::segment::{Segment, SegmentImage};
use crate::{Heap, Result, SegmentId};

/// A larger segment is replaced, which gives its room back.
const MOST_PAGES: PageNumber = 64;

impl Transaction {
    /// Empties a heap and its trees if that is allowed, and says whether it was. Nothing may be reading them.
    pub fn empty_in_place(&self, heap: SegmentId, trees: impl IntoIterator<Item = SegmentId>) -> Result<bool> {
        let engine = &*self.engine;
        let segments = std::iter::once(heap).chain(trees).map(|id| engine.segment(id)).collect::<Result<Vec<_>>>()?;
        let is_allowed = |segment: &Segment| {
            segment.journal == Journal::Scratch
                && Some(segment.creator) == self.id()
                && segment.created_at.load(Ordering::Relaxed) > self.locker.scratch_savepoint.get()
                && segment.page_count() <= MOST_PAGES
        };
        // A trigger may still hold a pointer to a large value.
        if !segments.iter().all(|segment| is_allowed(segment))
            || engine.segment(Heap::overflow_of(heap))?.page_count() > 0
        {
            return Ok(false);
        }
        let operation = self.start_deletion(&segments[0])?;
        let Some(_no_purge) = engine.purging.try_lock() else { return Ok(false) };
        for segment in &segments {
            let pages = segment.page_count();
            for number in 0..pages {
                engine.pool.write(&operation, segment, number)?.fill(0);
            }
            segment.former_pages.fetch_max(pages, Ordering::SeqCst);
            segment.pages.store(SegmentImage::empty(segment.id, segment.kind, segment.creator).pages, Ordering::SeqCst);
            segment.target.store(0, Ordering::Relaxed);
            segment.forget_room_from(0);
            segment.add_rows(-(segment.row_count() as i64));
        }
        Ok(true)
    }
}
