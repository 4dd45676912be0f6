//! The pages of a heap that have room for inserts.
//!
//! Rows are scanned by page and slot, and people expect what one connection inserts to come out in that order. Purge
//! frees the space of rolled-back rows at some moment of its own, and inserts that went back to it then would overtake
//! the earlier ones. So those pages are held back until the order no longer means anything.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use crate::id::PageNumber;
use crate::{LockerId, Lsn};

/// Once so many pages are held back, the next rollback releases them.
const MOST_HELD_BACK: usize = 128;

/// A connection that follows another changes hands once. More than that means that several share the heap.
const SHARED: u8 = 2;

#[derive(Default)]
pub(super) struct Room {
    pub offered: BTreeSet<PageNumber>,
    pub held_back: BTreeSet<PageNumber>,
    /// The pages whose rows have shrunk, by their last such change and by number.
    coming: BTreeSet<(Lsn, PageNumber)>,
    coming_after: HashMap<PageNumber, Lsn>,
    /// The page that was noted last, and its latest such change. It is entered above when another takes its place.
    shrinking: Option<(PageNumber, Lsn)>,
    /// The pages that were there at the start, until the page map has been searched for room among them.
    pub unsearched: PageNumber,
    last_taker: Option<LockerId>,
    /// How often a page was taken by another connection than the one before, since the last rollback.
    handovers: u8,
}

impl Room {
    pub fn new(unsearched: PageNumber) -> Self {
        Self { unsearched, ..Self::default() }
    }

    pub fn note_coming(&mut self, page: PageNumber, lsn: Lsn) {
        if let Some((page, lsn)) = self.shrinking.replace((page, lsn)) {
            self.enter_coming(page, lsn);
        }
    }

    /// Notes another change of the page that was noted last. False for any other page.
    pub fn renew_coming(&mut self, page: PageNumber, lsn: Lsn) -> bool {
        self.shrinking.as_mut().filter(|last| last.0 == page).map(|last| last.1 = lsn).is_some()
    }

    fn enter_coming(&mut self, page: PageNumber, lsn: Lsn) {
        self.coming_after.insert(page, lsn).inspect(|earlier| _ = self.coming.remove(&(*earlier, page)));
        self.coming.insert((lsn, page));
    }

    pub fn forget_from(&mut self, count: PageNumber) {
        self.offered.split_off(&count);
        self.held_back.split_off(&count);
        self.unsearched = self.unsearched.min(count);
    }

    /// The first page on offer. With no `taker`, the order of the records does not matter.
    pub fn take(&mut self, taker: Option<LockerId>, floor: Lsn) -> Option<PageNumber> {
        if let Some((page, lsn)) = self.shrinking.take() {
            self.enter_coming(page, lsn);
        }
        for (_, page) in self.coming.extract_if(..(floor, 0), |_| true) {
            self.coming_after.remove(&page);
            self.offered.insert(page);
        }
        if std::mem::replace(&mut self.last_taker, taker) != taker {
            self.handovers = self.handovers.saturating_add(1);
        }
        if taker.is_none() || self.handovers >= SHARED {
            self.release();
        }
        self.offered.pop_first()
    }

    /// Inserts are being rolled back. Says whether the next ones should start again from the first page on offer.
    pub fn note_rollback(&mut self) -> bool {
        self.handovers = 0;
        let releases = self.held_back.len() >= MOST_HELD_BACK;
        if releases {
            self.release();
        }
        releases
    }

    fn release(&mut self) {
        self.offered.extend(std::mem::take(&mut self.held_back));
    }
}
