//! What the optimizer learns of stored tables: their sizes, their statistics, and which indexes can be read.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use cottle_catalog::{Change, Relation, Segments, Size, Statistics, StorageResult, TableKind, TableLockMode};
use cottle_storage::{Heap, Reading, SegmentId, Tree};
use cottle_types::{Oid, Result};

use super::SessionState;
use crate::sampling::{Expiring, FEWEST_ROWS};
use crate::usage::Upkeep;

impl Segments for SessionState {
    fn size(&self, heap: SegmentId) -> Size {
        let size = |heap: cottle_storage::Heap| Size { rows: heap.row_count(), pages: heap.page_count().into() };
        self.cluster.storage.heap(heap).map(size).unwrap_or_default()
    }

    fn is_readable(&self, tree: SegmentId) -> bool {
        self.cluster.storage.tree(tree).is_ok_and(|tree| self.may_read_tree(&tree))
    }
}

/// What a compilation has asked about, and so what can make its plan stale.
#[derive(Default)]
pub(super) struct Considered {
    /// Each index's tree, and whether it could be read.
    pub trees: Vec<(SegmentId, bool)>,
    /// Each heap, and the count of its changes at which its statistics expire.
    pub expiries: Vec<(Heap, u64)>,
}

/// Answers the optimizer, sampling tables as it needs them, and notes what it asked.
pub(super) struct Watcher<'a> {
    state: &'a SessionState,
    considered: RefCell<Considered>,
}

impl<'a> Watcher<'a> {
    /// For one compilation.
    pub fn new(state: &'a SessionState) -> Self {
        Self { state, considered: RefCell::default() }
    }

    /// Ends the compilation.
    pub fn into_considered(self) -> Considered {
        self.considered.into_inner()
    }
}

impl Segments for Watcher<'_> {
    fn size(&self, heap: SegmentId) -> Size {
        self.state.size(heap)
    }

    fn has_overflow(&self, heap: SegmentId) -> bool {
        self.state.cluster.storage.heap(heap).is_ok_and(|heap| heap.overflow_page_count() > 0)
    }

    fn statistics(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        let heap = self.state.cluster.storage.heap(relation.table.heap()?).ok()?;
        let Expiring { statistics, expiry } = self.state.scale.aside(|| self.state.fresh_statistics(relation, &heap));
        self.considered.borrow_mut().expiries.push((heap, expiry));
        statistics
    }

    fn is_readable(&self, tree: SegmentId) -> bool {
        let readable = self.state.is_readable(tree);
        let trees = &mut self.considered.borrow_mut().trees;
        if !trees.contains(&(tree, readable)) {
            trees.push((tree, readable));
        }
        readable
    }
}

impl SessionState {
    /// Whether the next statement's snapshot can read an index. A new one always can, but the transaction's own or that
    /// of a stable function's caller may be older than the index.
    #[inline]
    pub(super) fn may_read_tree(&self, tree: &Tree) -> bool {
        self.sql_transaction().can_read(tree)
            && self.calls.shared_snapshot().is_none_or(|snapshot| tree.is_readable(&snapshot))
    }

    /// Samples a table now, and stores the result in the catalog. One sample serves every column.
    pub fn gather_statistics(&self, table: Oid) -> Result<()> {
        let stored = || {
            let relation = self.catalog().relation(table).cloned();
            relation.filter(|relation| {
                matches!(relation.table.kind, TableKind::Stored { system: false, .. } | TableKind::Materialized { .. })
            })
        };
        if stored().is_some() {
            self.lock_table(table, TableLockMode::ShareUpdateExclusive)?;
        }
        if let Some(relation) = stored() {
            let (snapshot, started) = (self.transaction().snapshot(Reading::Statement), Instant::now());
            let statistics = cottle_executor::analyze(&relation, &self.context(&snapshot, &[], self))?;
            let (statistics, storage) = (Arc::new(statistics), &self.cluster.storage);
            if let Some(heap) = relation.table.heap() {
                self.cluster.samples.keep(storage, &relation.table, &storage.heap(heap).sql()?, statistics.clone());
            }
            self.change(Change::Analyzed(statistics));
            self.note_upkeep(table, Upkeep::Analyze, started);
        }
        Ok(())
    }

    /// The statistics to plan with. The table is sampled first if it has none, or stale ones.
    fn fresh_statistics(&self, relation: &Relation, heap: &Heap) -> Expiring {
        let (samples, table) = (&self.cluster.samples, &relation.table);
        if heap.row_count() < FEWEST_ROWS || !self.effective().planner.auto_analyze {
            return Expiring { statistics: samples.newest(relation), expiry: u64::MAX };
        }
        if let Some(known) = samples.claim(relation, heap) {
            return known;
        }
        // The statement has yet to lock its tables, and meets any error here again when it does.
        let locked = self.try_lock_table(table.oid, TableLockMode::AccessShare);
        // Until then the definition could change, and the rows with it.
        let is_current = || self.catalog().relation(table.oid).is_some_and(|now| Arc::ptr_eq(&now.table, table));
        // The heap's counts include uncommitted rows, so the sample has to.
        let (snapshot, started) = (self.transaction().snapshot(Reading::Dirty), Instant::now());
        let sampled = (matches!(locked, Ok(true)) && is_current())
            .then(|| cottle_executor::analyze(relation, &self.context(&snapshot, &[], self)));
        match sampled {
            Some(Ok(statistics)) => {
                self.note_upkeep(table.oid, Upkeep::AutomaticAnalyze, started);
                samples.keep(&self.cluster.storage, table, heap, Arc::new(statistics))
            }
            _ => {
                samples.give_up(heap);
                Expiring { statistics: samples.newest(relation), expiry: 0 }
            }
        }
    }
}
