//! Stripes: runs of pages about which a reader can learn that nothing in them has changed, so that it may keep what
//! it made of their rows.
//!
//! A reader marks a stripe with a new number and then reads it. Whoever latches one of its pages to change it wipes
//! the mark first. So while the mark stands, the pages are as the reader found them, and a snapshot that sees all of
//! their writers sees the same rows. A change that comes after the mark was checked is later than the snapshot.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use super::{Heap, HeapScan};
use crate::segment::PageTable;
use crate::{Records, Result, Snapshot, TransactionId};

pub const STRIPE_PAGES: u32 = 64;

/// One state of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StripeVersion {
    stripe: u32,
    mark: u32,
    /// Where the heap ends, if it does so within the stripe.
    end: u32,
    newest_writer: TransactionId,
}

impl StripeVersion {
    pub fn stripe(self) -> u32 {
        self.stripe
    }
}

#[derive(Default)]
pub(crate) struct StripeMarks {
    last: AtomicU32,
    /// By stripe. Zero is no mark.
    marks: PageTable,
}

impl StripeMarks {
    /// The page is latched for a change.
    #[inline]
    pub fn wipe(&self, page: u32) {
        if self.last.load(Ordering::SeqCst) != 0 {
            let mark = self.marks.cell(page / STRIPE_PAGES);
            if mark.load(Ordering::SeqCst) != 0 {
                mark.store(0, Ordering::SeqCst);
            }
        }
    }
}

impl Heap {
    fn stripe_pages(&self, stripe: u32) -> Range<u32> {
        let start = stripe * STRIPE_PAGES;
        start..self.page_count().min(start.saturating_add(STRIPE_PAGES))
    }

    fn mark(&self, stripe: u32) -> &AtomicU32 {
        self.rows.stripes.marks.cell(stripe)
    }

    /// Says whether a stripe has stayed unchanged since this was last asked.
    pub fn watch_stripe(&self, stripe: u32) -> bool {
        let is_marked = self.mark(stripe).load(Ordering::SeqCst) != 0;
        if !is_marked {
            // A number is never given twice, so after the last one nothing more is watched.
            let given =
                self.rows.stripes.last.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |last| last.checked_add(1));
            given.into_iter().for_each(|last| self.mark(stripe).store(last + 1, Ordering::SeqCst));
        }
        is_marked
    }

    /// Whether the snapshot, which takes no locks, sees in a stripe just the rows that were read with `version`.
    pub fn stripe_is_at(&self, snapshot: &Snapshot, version: StripeVersion) -> bool {
        let stripe = version.stripe;
        (version.mark, version.end) == (self.mark(stripe).load(Ordering::SeqCst), self.stripe_pages(stripe).end)
            && version.newest_writer < snapshot.view.oldest
    }

    /// Appends a stripe's visible rows. Gives their version if the stripe is watched and other snapshots may share them.
    pub fn read_stripe(
        &self,
        snapshot: &Snapshot,
        stripe: u32,
        scan: &mut HeapScan,
        out: &mut Records,
    ) -> Result<Option<StripeVersion>> {
        let mark = self.mark(stripe).load(Ordering::SeqCst);
        // A page that is read past the pool is ordered against its writers by this alone.
        fence(Ordering::SeqCst);
        let pages = self.stripe_pages(stripe);
        scan.set_pages(pages.clone());
        scan.newest_writer = TransactionId::NONE;
        while self.scan(snapshot, scan, usize::MAX, out)? {}
        let version = StripeVersion { stripe, mark, end: pages.end, newest_writer: scan.newest_writer };
        Ok((mark != 0 && self.stripe_is_at(snapshot, version)).then_some(version))
    }
}
