//! Automatic statistics. A table is sampled when the optimizer needs its statistics and finds them missing or
//! stale, so a query that follows a load is planned for the rows that were loaded.
//!
//! These samples are kept in memory, by heap, and belong to no transaction. ANALYZE also stores its own in the catalog.

use std::sync::Arc;
use std::time::Instant;

use cottle_catalog::{Change, Relation, Statistics, StorageResult, TableKind, TableLockMode};
use cottle_storage::{Heap, Reading, SegmentId, Storage};
use cottle_types::{Oid, Result};
use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::session::State;
use crate::system::Upkeep;

/// Among this few rows, no choice is much worse than another.
const FEWEST_ROWS: u64 = 64;
/// A sample lasts for this many changes at least, so that a small and busy table is not sampled all the time.
const FEWEST_CHANGES: u64 = 2000;

#[derive(Clone, Default)]
struct Sample {
    statistics: Option<Arc<Statistics>>,
    /// The heap's count of changes when it was taken.
    changes: u64,
    being_replaced: bool,
}

#[derive(Default)]
pub(crate) struct Samples(Mutex<HashMap<SegmentId, Sample>>);

/// Statistics, and the heap's count of changes at which they will be stale.
pub(crate) type Expiring = (Option<Arc<Statistics>>, u64);

impl Sample {
    fn expiry(&self) -> u64 {
        self.changes + FEWEST_CHANGES.max(self.statistics.as_ref().map_or(0, |statistics| statistics.rows as u64 / 4))
    }

    fn is_fresh(&self, heap: &Heap, relation: &Relation) -> bool {
        let rows = heap.row_count() as f64;
        let fits = |statistics: &Arc<Statistics>| {
            let is_counted = |set: &Vec<usize>| statistics.combinations.iter().any(|known| known.0 == *set);
            statistics.columns.len() == relation.table.columns.len()
                && Statistics::column_sets(relation).iter().all(is_counted)
                && (statistics.rows / 2.0..=statistics.rows * 2.0).contains(&rows)
        };
        heap.change_count() < self.expiry() && self.statistics.as_ref().is_some_and(fits)
    }
}

impl Samples {
    pub fn keep(&self, storage: &Storage, heap: &Heap, statistics: Arc<Statistics>) -> Expiring {
        let sample = Sample { statistics: Some(statistics), changes: heap.change_count(), being_replaced: false };
        let mut samples = self.0.lock();
        if samples.len() == samples.capacity() {
            samples.retain(|heap, _| storage.heap(*heap).is_ok());
        }
        samples.insert(heap.id(), sample.clone());
        (sample.statistics.clone(), sample.expiry())
    }

    /// The newest statistics that a table has, stale or not.
    pub fn newest(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        let sampled = relation.table.heap().and_then(|heap| self.0.lock().get(&heap)?.statistics.clone());
        sampled.or_else(|| relation.statistics.clone())
    }

    /// The statistics to use, or else the duty to take a new sample. While another session has that, a plan makes do
    /// with the old ones, and expires at once.
    fn claim(&self, relation: &Relation, heap: &Heap) -> Option<Expiring> {
        let mut samples = self.0.lock();
        let stored = || Sample { statistics: relation.statistics.clone(), ..Sample::default() };
        let sample = samples.entry(heap.id()).or_insert_with(stored);
        if sample.is_fresh(heap, relation) {
            return Some((sample.statistics.clone(), sample.expiry()));
        }
        std::mem::replace(&mut sample.being_replaced, true).then(|| (sample.statistics.clone(), 0))
    }
}

impl State {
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
                self.cluster.samples.keep(storage, &storage.heap(heap).sql()?, statistics.clone());
            }
            self.change(Change::Analyzed(statistics));
            self.note_upkeep(table, Upkeep::Analyze, started);
        }
        Ok(())
    }

    pub fn fresh_statistics(&self, relation: &Relation, heap: &Heap) -> Expiring {
        let (samples, table) = (&self.cluster.samples, &relation.table);
        if heap.row_count() < FEWEST_ROWS || !self.effective().planner.auto_analyze {
            return (samples.newest(relation), u64::MAX);
        }
        if let Some(known) = samples.claim(relation, heap) {
            return known;
        }
        // The statement has yet to lock its tables, and meets any error here again when it does.
        let locked = self.transaction().lock_table(table.oid.0.into(), TableLockMode::AccessShare, false);
        // The heap's counts include uncommitted rows, so the sample has to.
        let (snapshot, started) = (self.transaction().snapshot(Reading::Dirty), Instant::now());
        let sampled =
            matches!(locked, Ok(true)).then(|| cottle_executor::analyze(relation, &self.context(&snapshot, &[], self)));
        match sampled {
            Some(Ok(statistics)) => {
                self.note_upkeep(table.oid, Upkeep::AutomaticAnalyze, started);
                samples.keep(&self.cluster.storage, heap, Arc::new(statistics))
            }
            _ => {
                samples.0.lock().entry(heap.id()).and_modify(|sample| sample.being_replaced = false);
                (samples.newest(relation), 0)
            }
        }
    }
}
