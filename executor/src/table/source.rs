//! The ways in which a scan comes by its records.

use std::sync::Arc;

use cottle_catalog::StorageResult;
use cottle_plan::{self as plan, ColumnId};
use cottle_storage::{HeapScan, Reading, Records, RowLockMode, STRIPE_PAGES, Scratch, Tid, Use};
use cottle_types::{Result, check_stack};

use super::StoredTable;
use super::addresses::TidList;
use super::inverted::InvertedSearch;
use super::key_ranges::Search;
use super::row_key::rows_may_move;
use super::search_argument::search_argument;
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine};
use crate::parallel::{Pages, Parallelism};
use crate::profile::NodeId;

pub(super) enum TidSet {
    Search(Box<Search>),
    Inverted(Box<InvertedSearch>),
    Union(Vec<TidSet>),
    Intersection(Vec<TidSet>),
}

impl TidSet {
    pub fn build(builder: &mut Builder<'_>, set: &plan::TidSet) -> Result<TidSet> {
        check_stack()?;
        let mut all = |sets: &[plan::TidSet]| sets.iter().map(|set| TidSet::build(builder, set)).collect::<Result<_>>();
        Ok(match set {
            plan::TidSet::Union(sets) => TidSet::Union(all(sets)?),
            plan::TidSet::Intersection(sets) => TidSet::Intersection(all(sets)?),
            plan::TidSet::Inverted(search) => TidSet::Inverted(Box::new(InvertedSearch::build(builder, search)?)),
            plan::TidSet::Search(search) => TidSet::Search(Box::new(Search::build(builder, search, false)?)),
        })
    }

    /// Appends the set's TIDs in any order, perhaps with repeats.
    fn collect(
        &mut self,
        table: &StoredTable,
        machine: &mut Machine,
        context: &Context<'_>,
        entries: &mut Records,
        out: &mut Vec<Tid>,
    ) -> Result<()> {
        match self {
            TidSet::Search(search) => {
                search.promise_to_fetch_rows();
                search.open(machine, context)?;
                let mut more = true;
                while more {
                    context.environment.check_interrupt()?;
                    entries.clear();
                    more = search.read(table, machine, context, BATCH_ROWS, entries)?;
                    out.extend_from_slice(entries.tids());
                }
            }
            TidSet::Inverted(search) => out.extend(search.find(machine, context)?),
            TidSet::Union(sets) => {
                for set in sets {
                    set.collect(table, machine, context, entries, out)?;
                }
            }
            TidSet::Intersection(sets) => {
                let mut common: Option<Vec<Tid>> = None;
                for set in sets {
                    let mut tids = Vec::new();
                    set.collect(table, machine, context, entries, &mut tids)?;
                    tids.retain(|tid| common.as_ref().is_none_or(|common| common.binary_search(tid).is_ok()));
                    tids.sort_unstable();
                    common = Some(tids);
                }
                out.extend(common.unwrap_or_default());
            }
        }
        Ok(())
    }

    /// For each row, whether it would be in the set as it is now.
    fn would_hold(
        &mut self,
        table: &StoredTable,
        rows: &Records,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<Vec<bool>> {
        let (sets, needs_all) = match self {
            TidSet::Search(search) => return search.would_find(table, rows, machine, context),
            // The scan tests the condition itself on each row.
            TidSet::Inverted(_) => return Ok(vec![true; rows.len()]),
            TidSet::Union(sets) => (sets, false),
            TidSet::Intersection(sets) => (sets, true),
        };
        let mut held = vec![needs_all; rows.len()];
        for set in sets {
            for (so_far, by_this) in held.iter_mut().zip(set.would_hold(table, rows, machine, context)?) {
                *so_far = if needs_all { *so_far && by_this } else { *so_far || by_this };
            }
        }
        Ok(held)
    }
}

pub(crate) fn reads_by_locks(context: &Context<'_>) -> bool {
    matches!(context.snapshot.reading(), Reading::ShortLocks | Reading::HeldLocks)
}

pub(super) enum Path {
    Heap(Box<HeapScan>, NodeId),
    /// The records are the index's entries if it is true, and otherwise the rows that they point to.
    Index(Box<Search>, bool),
    Bitmap(TidSet),
    Tids(TidList),
    /// The row that a recheck has pinned for the scan with this `tid` column.
    Pinned(ColumnId),
}

pub(super) struct Source {
    path: Path,
    intent: Option<RowLockMode>,

    ended: bool,
    /// Where a heap scan that several threads share gets its pages.
    pages: Option<Arc<Pages>>,
    /// Whether it gets them a stripe at a time.
    striped: bool,
    pub page_count: u32,
    /// The pages that a sample has yet to read.
    sample: std::vec::IntoIter<u32>,
    entries: Records,
    /// The rows to fetch, and how many of them have been.
    tids: Vec<Tid>,
    fetched: usize,
    scratch: Scratch,
}

impl Source {
    pub fn new(path: Path, intent: Option<RowLockMode>) -> Source {
        Source {
            path,
            intent,

            ended: true,
            pages: None,
            striped: false,
            page_count: 0,
            sample: Default::default(),
            entries: Records::default(),
            tids: Vec::new(),
            fetched: 0,
            scratch: Scratch::default(),
        }
    }

    pub fn open(&mut self, table: &StoredTable, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        table.heap().check_readable(context.snapshot).sql_for(table.name())?;
        (self.ended, self.fetched) = (false, 0);
        self.tids.clear();
        self.sample = Default::default();
        match &mut self.path {
            Path::Heap(scan, node) => {
                let by_locks = reads_by_locks(context);
                let predicate = if by_locks { search_argument(node.find(&machine.plan)?, context) } else { None };
                table.heap().start_scan(context.snapshot, scan, predicate);
                self.pages =
                    machine.shared.pages.as_ref().filter(|shared| shared.0 == *node).map(|shared| shared.1.clone());
                self.striped =
                    !by_locks && self.pages.as_ref().map_or(scan.pages().end, |pages| pages.end) >= STRIPE_PAGES;
                if self.striped && self.pages.is_none() {
                    self.pages = Some(Arc::new(Pages::new(scan.pages())));
                }
                self.page_count = scan.pages().end;
                if self.pages.is_some() {
                    scan.set_pages(0..0);
                }
            }
            Path::Index(search, true) => search.open(machine, context)?,
            Path::Index(search, false) => {
                search.promise_to_fetch_rows();
                search.open(machine, context)?;
            }
            Path::Bitmap(set) => {
                set.collect(table, machine, context, &mut self.entries, &mut self.tids)?;
                self.tids.sort_unstable();
                self.tids.dedup();
            }
            Path::Tids(list) => list.collect(machine, context, &mut self.tids)?,
            Path::Pinned(_) => {}
        }
        Ok(())
    }

    /// Narrows a heap scan that has just been opened to these pages.
    pub fn read_only(&mut self, pages: Vec<u32>) {
        if let Path::Heap(scan, _) = &mut self.path {
            scan.set_pages(0..0);
            (self.pages, self.striped, self.sample) = (None, false, pages.into_iter());
        }
    }

    /// Narrows a heap scan that has just been opened to a range of pages. A reader by locks reads all, since it has to
    /// wait for rows on pages that are yet to be added.
    pub fn read_range(&mut self, pages: std::ops::Range<u32>, context: &Context<'_>) {
        if let (Path::Heap(scan, _), false) = (&mut self.path, reads_by_locks(context)) {
            let end = pages.end.min(self.page_count);
            scan.set_pages(pages.start.min(end)..end);
            (self.pages, self.striped) = (None, false);
        }
    }

    /// Offers the pages of a large heap scan to other threads. A reader by locks scans alone, since it may wait.
    pub fn share(&mut self, context: &Context<'_>) -> Option<Arc<Pages>> {
        let (Path::Heap(scan, _), false) = (&mut self.path, reads_by_locks(context)) else { return None };
        let Parallelism { most_helpers, fewest_pages } = context.host.parallelism();
        if most_helpers == 0 || self.page_count < fewest_pages {
            return None;
        }
        let pages = self.pages.get_or_insert_with(|| Arc::new(Pages::new(scan.pages())));
        scan.set_pages(0..0);
        Some(pages.clone())
    }

    /// Moves a heap scan that has finished a stripe to its next, and gives that one's number.
    pub fn next_stripe(&mut self) -> Option<(u32, &mut HeapScan)> {
        let (Path::Heap(scan, _), true) = (&mut self.path, self.striped) else { return None };
        let pages = self.pages.as_deref().filter(|_| scan.pages().is_empty())?.take()?;
        scan.set_pages(pages.clone());
        Some((pages.start / STRIPE_PAGES, scan))
    }

    /// Passes over at most this many rows of an index scan, and says how many. The entries alone tell what a snapshot
    /// sees, so no row is fetched.
    pub fn skip(
        &mut self,
        table: &StoredTable,
        machine: &mut Machine,
        context: &Context<'_>,
        rows: usize,
    ) -> Result<usize> {
        let has_snapshot = !reads_by_locks(context) && !rows_may_move(context) && self.intent.is_none();
        let (Path::Index(search, _), true) = (&mut self.path, has_snapshot) else { return Ok(0) };
        let mut skipped = 0;
        while skipped < rows && !self.ended {
            context.environment.check_interrupt()?;
            self.entries.clear();
            self.ended = !search.read(table, machine, context, BATCH_ROWS.min(rows - skipped), &mut self.entries)?;
            let passed = self.entries.len().min(rows - skipped);
            for surplus in passed..self.entries.len() {
                search.surplus.push(self.entries.tids()[surplus], self.entries.get(surplus));
                self.ended = false;
            }
            skipped += passed;
        }
        Ok(skipped)
    }

    /// Replaces `out` with about `wanted` more records, or perhaps none. False if it was already at its end.
    #[inline]
    pub fn read(
        &mut self,
        table: &StoredTable,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
        out: &mut Records,
    ) -> Result<bool> {
        out.clear();
        if self.ended {
            return Ok(false);
        }
        let mut fetch = |tids: &[Tid]| {
            table.heap().fetch_all(context.snapshot, tids, self.intent, &mut self.scratch, out).sql_for(table.name())
        };
        let more = match &mut self.path {
            Path::Heap(scan, _) => {
                if scan.pages().is_empty()
                    && let Some(pages) = self
                        .pages
                        .as_deref()
                        .and_then(Pages::take)
                        .or_else(|| self.sample.next().map(|page| page..page + 1))
                {
                    scan.set_pages(pages);
                }
                let more = table.heap().scan(context.snapshot, scan, wanted, out).sql_for(table.name())?;
                table.heap().usage().add(Use::Read, out.len() as u64);
                more
            }
            Path::Index(search, true) => search.read(table, machine, context, wanted, out)?,
            Path::Index(search, false) => {
                self.entries.clear();
                let more = search.read(table, machine, context, wanted, &mut self.entries)?;
                fetch(self.entries.tids())?;
                search.count_fetched(out.len());
                let may_have_moved = rows_may_move(context) && !out.is_empty();
                (may_have_moved && search.confirm(table, &self.entries, out, machine, context)?) || more
            }
            Path::Bitmap(_) | Path::Tids(_) => {
                let start = self.fetched;
                self.fetched = self.tids.len().min(start + wanted);
                fetch(&self.tids[start..self.fetched])?;
                table.heap().usage().add(Use::Fetched, out.len() as u64);
                if let Path::Bitmap(set) = &mut self.path
                    && rows_may_move(context)
                    && !out.is_empty()
                {
                    let held = set.would_hold(table, out, machine, context)?;
                    out.keep(&(0..out.len() as u32).filter(|&row| held[row as usize]).collect::<Vec<_>>());
                }
                self.fetched < self.tids.len()
            }
            Path::Pinned(column) => {
                machine
                    .pinned
                    .iter()
                    .filter(|row| row.column == *column)
                    .for_each(|row| out.push(row.tid, &row.record));
                false
            }
        };
        self.ended = !more;
        Ok(true)
    }
}
