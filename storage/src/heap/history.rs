//! What older snapshots see in a heap that replaces another.
//!
//! Rows that are copied are inserted as any others, so only later snapshots would see them. A rewrite does one of two
//! things about that. It refuses the older snapshots ([`Heap::begins_now`]). Or it carries the history over: each copy
//! gets the stamp of its original ([`Backdater`]), and each superseded version that a snapshot still sees
//! ([`History`]) becomes a row of its own, which the writer that superseded it appears to have deleted.
//!
//! The borrowed writers are not logged. After a restart every stamp is settled, whoever it names.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Heap, Scratch, page};
use crate::id::PageNumber;
use crate::log::{Action, HeapAction};
use crate::segment::Conditions;
use crate::stamp::{DELETED, FIRST, KEY_CHANGED, Stamp};
use crate::transaction::View;
use crate::{Error, Records, Result, Snapshot, Tid, Transaction, TransactionId};

/// Which snapshots see one version of a row.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    written: Stamp,
    superseded_by: Option<TransactionId>,
}

impl Lifetime {
    /// Every snapshot does.
    pub const ALWAYS: Self = Self { written: Stamp::SETTLED, superseded_by: None };
}

/// What snapshots disagree about in a heap that no other transaction can change.
pub struct History {
    heap: Heap,
    views: Vec<Arc<View>>,
    /// The pages with a change that some view does not include, in order, and how many of them have been read.
    recent: Vec<PageNumber>,
    read: usize,
    /// Whether the transaction has itself updated or deleted a row.
    has_own_changes: bool,
    scratch: Scratch,
}

/// Gives lifetimes to the rows of a new heap, which one transaction is filling from its first page to its last.
pub struct Backdater {
    heap: Heap,
    /// Where the first row that has none yet is, or will be.
    page: PageNumber,
    slot: u16,
}

impl Heap {
    /// Records that the heap lacks whatever the table held before this transaction filled it.
    pub fn begins_now(&self, transaction: &Transaction) {
        self.rows.horizon.set(Conditions { built: transaction.stamp_now(self.rows.journal), ..Conditions::default() });
    }

    /// Fails unless the heap has every row that the snapshot sees in the table.
    #[inline]
    pub fn check_readable(&self, snapshot: &Snapshot) -> Result<()> {
        if self.rows.horizon.admits(snapshot, self.rows.journal) { Ok(()) } else { Err(Error::NewerThanSnapshot) }
    }

    /// Whether another transaction has made a change that the snapshot does not see.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        let is_unseen = |stamp: Stamp| !snapshot.is_own(stamp.writer) && !snapshot.view.includes(stamp.writer);
        Ok(!self.pages_where(is_unseen)?.is_empty())
    }

    /// The pages that have a stamp for which `test` holds. It is asked about every stamp.
    fn pages_where(&self, mut test: impl FnMut(Stamp) -> bool) -> Result<Vec<PageNumber>> {
        let mut pages = Vec::new();
        for number in 0..self.page_count() {
            cottle_fiber::cooperate();
            let latch = self.engine.pool.read(&self.rows, number)?;
            if page::cells(&*latch).filter(|(_, cell, _)| test(Stamp::read(&latch[*cell..]))).count() > 0 {
                pages.push(number);
            }
        }
        Ok(pages)
    }
}

impl History {
    /// The transaction has locked all other writers out of the heap.
    pub fn of(heap: Heap, transaction: &Transaction) -> Result<Self> {
        let (views, own) = (heap.engine.registry.views_in_use(&heap.engine.logs), transaction.assign_id());
        let mut has_own_changes = false;
        let recent = heap.pages_where(|stamp| {
            has_own_changes |= stamp.writer == own && !stamp.has(FIRST);
            !is_seen_by_all(&views, stamp)
        })?;
        Ok(Self { heap, views, recent, read: 0, has_own_changes, scratch: Scratch::default() })
    }

    /// That of a row's newest version.
    pub fn lifetime(&self, tid: Tid) -> Result<Lifetime> {
        if self.recent.binary_search(&tid.page()).is_err() {
            return Ok(Lifetime::ALWAYS);
        }
        let latch = self.heap.engine.pool.read(&self.heap.rows, tid.page())?;
        Ok(page::get(&*latch, tid.slot())
            .map_or(Lifetime::ALWAYS, |(written, _)| Lifetime { written, superseded_by: None }))
    }

    /// Appends the next page's superseded versions that some snapshot sees, perhaps none. False if there is no next page.
    pub fn read_superseded(&mut self, out: &mut Records, lifetimes: &mut VecDeque<Lifetime>) -> Result<bool> {
        let Some(&number) = self.recent.get(self.read) else { return Ok(false) };
        self.read += 1;
        let copy = Box::new(*self.heap.engine.pool.read(&self.heap.rows, number)?);
        for slot in 0..page::slot_count(&*copy) {
            let Some((mut stamp, record)) = page::get(&*copy, slot) else { continue };
            self.scratch.hold(record);
            while !stamp.has(FIRST) && !is_seen_by_all(&self.views, stamp) {
                let successor = stamp.writer;
                stamp = self.heap.step_back(stamp, &mut self.scratch)?;
                if self.views.iter().any(|view| view.includes(stamp.writer) && !view.includes(successor))
                    && self.heap.emit(Tid::new(number, slot), stamp, &self.scratch.version, out)?
                {
                    lifetimes.push_back(Lifetime { written: stamp, superseded_by: Some(successor) });
                }
            }
        }
        Ok(true)
    }

    /// Lets the same snapshots read `copy` as could read the original. Only the order of the transaction's own updates
    /// and deletions is lost, so if it made any, its earlier snapshots are refused.
    pub fn pass_on(&self, copy: &Heap, transaction: &Transaction) {
        let mut conditions = self.heap.rows.horizon.get();
        if self.has_own_changes {
            conditions.own = transaction.stamp_now(copy.rows.journal);
        }
        copy.rows.horizon.set(conditions);
    }
}

fn is_seen_by_all(views: &[Arc<View>], stamp: Stamp) -> bool {
    // The first is the oldest, and a later view includes all that an earlier one does.
    views.first().is_none_or(|oldest| oldest.includes(stamp.writer))
}

impl Backdater {
    pub fn new(heap: Heap) -> Self {
        Self { heap, page: 0, slot: 0 }
    }

    /// Gives the rows that were inserted since the last call the first of `lifetimes`, in order. Those that are thereby
    /// deleted are appended to `deleted`, for the caller to delete their large values.
    pub fn catch_up(
        &mut self,
        transaction: &Transaction,
        lifetimes: &mut VecDeque<Lifetime>,
        deleted: &mut Records,
    ) -> Result<()> {
        let rows = &self.heap.rows;
        while self.page < rows.page_count() {
            let operation = transaction.start_change(rows)?;
            let mut latch = self.heap.engine.pool.write(&operation, rows, self.page)?;
            while let Some((_, record)) = page::get(&*latch, self.slot)
                && let Some(Lifetime { written, superseded_by }) = lifetimes.pop_front()
            {
                let (tid, mut stamp) = (Tid::new(self.page, self.slot), Stamp { flags: FIRST, ..written });
                if let Some(writer) = superseded_by {
                    deleted.push(tid, record);
                    let flags = DELETED | KEY_CHANGED;
                    let lsn = transaction.log(
                        &operation,
                        rows,
                        Action::Heap(HeapAction::Change { tid, before: stamp, flags, delta: &[] }),
                    );
                    stamp = Stamp { writer, lsn, flags };
                    rows.add_rows(-1);
                }
                page::set_stamp(&mut latch, self.slot, stamp);
                self.slot += 1;
            }
            if self.page + 1 == rows.page_count() {
                break;
            }
            self.page += 1;
            self.slot = 0;
        }
        Ok(())
    }
}
