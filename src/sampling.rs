//! Automatic statistics. A table is sampled when the optimizer needs its statistics and finds them missing or
//! stale, so a query that follows a load is planned for the rows that were loaded.
//!
//! These samples are kept in memory, by heap, and belong to no transaction. The server saves them now and then, for its
//! next start. ANALYZE also stores its own in the catalog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cottle_catalog::{Relation, Statistics, Table};
use cottle_storage::{Heap, SegmentId, Storage};
use cottle_types::Type;
use hashbrown::HashMap;
use parking_lot::Mutex;

/// Among this few rows, no choice is much worse than another.
pub(crate) const FEWEST_ROWS: u64 = 64;
/// A sample lasts for this many changes at least, so that a small and busy table is not sampled all the time.
const FEWEST_CHANGES: u64 = 2000;
/// From this size on, a sample holds up its statement for as long as thousands of changes take. So it lasts for
/// [`RESPITE`] unless every row may have changed.
const LARGE_ROWS: u64 = 30_000;
const RESPITE: Duration = Duration::from_secs(60);

/// One heap's statistics, and what tells when they are stale.
#[derive(Clone, Default)]
struct Sample {
    statistics: Option<Arc<Statistics>>,
    /// The types of the columns then. A change of the definition, or its rollback, may leave the heap the same.
    types: Arc<[Type]>,
    /// The heap's count of changes when it was taken.
    changes: u64,
    /// The changes between then and the server's start, from which heaps count.
    earlier_changes: u64,
    taken: Option<Instant>,
    being_replaced: bool,
}

/// The latest sample of each heap.
#[derive(Default)]
pub(crate) struct Samples(Mutex<HashMap<SegmentId, Sample>>);

/// Statistics for a plan to use.
pub(crate) struct Expiring {
    pub statistics: Option<Arc<Statistics>>,
    /// The heap's count of changes at which they will be stale.
    pub expiry: u64,
}

/// A sample as it passes from one run of the server to the next.
pub(crate) struct SavedSample {
    pub heap: SegmentId,
    pub types: Arc<[Type]>,
    pub statistics: Arc<Statistics>,
    /// How many rows have changed since it was taken.
    pub changes: u64,
}

impl Sample {
    fn new(table: &Table, statistics: Option<Arc<Statistics>>) -> Self {
        Self { statistics, types: table.columns.iter().map(|column| column.ty).collect(), ..Self::default() }
    }

    /// Whether its values are of the types that the table's columns have in this definition.
    fn describes(&self, table: &Table) -> bool {
        self.types.iter().zip(&table.columns).all(|(ty, column)| *ty == column.ty)
    }

    /// The heap's count of changes at which to look again, given the present one. If that has passed, it is stale.
    fn expiry(&self, changes: u64) -> u64 {
        let rows = self.statistics.as_ref().map_or(0, |statistics| statistics.rows as u64);
        let is_resting = rows >= LARGE_ROWS && self.taken.is_some_and(|taken| taken.elapsed() < RESPITE);
        let step = FEWEST_CHANGES.max(rows / 4);
        let steps = if is_resting { (changes.saturating_sub(self.changes) / step + 1).min(4) } else { 1 };
        (self.changes + steps * step).saturating_sub(self.earlier_changes)
    }

    fn if_fresh(&self, heap: &Heap, relation: &Relation) -> Option<Expiring> {
        let (rows, changes) = (heap.row_count() as f64, heap.change_count());
        let fits = |statistics: &Arc<Statistics>| {
            let is_counted = |set: &Vec<usize>| statistics.combinations.iter().any(|known| known.0 == *set);
            statistics.columns.len() == relation.table.columns.len()
                && Statistics::column_sets(relation).iter().all(is_counted)
                && (statistics.rows / 2.0..=statistics.rows * 2.0).contains(&rows)
        };
        let expiry = self.expiry(changes);
        // The count falls when changes that the sample saw are rolled back.
        ((self.changes..expiry).contains(&changes) && self.statistics.as_ref().is_some_and(fits))
            .then(|| Expiring { statistics: self.statistics.clone(), expiry })
    }
}

impl Samples {
    /// Takes in a sample that has just been taken.
    pub fn keep(&self, storage: &Storage, table: &Table, heap: &Heap, statistics: Arc<Statistics>) -> Expiring {
        let (changes, taken) = (heap.change_count(), Some(Instant::now()));
        let sample = Sample { changes, taken, ..Sample::new(table, Some(statistics)) };
        let mut samples = self.0.lock();
        if samples.len() == samples.capacity() {
            samples.retain(|heap, _| storage.heap(*heap).is_ok());
        }
        samples.insert(heap.id(), sample.clone());
        Expiring { expiry: sample.expiry(changes), statistics: sample.statistics }
    }

    /// The newest statistics that a table has, stale or not.
    pub fn newest(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        let of_heap = |heap| self.0.lock().get(&heap).filter(|it| it.describes(&relation.table))?.statistics.clone();
        let sampled = relation.table.heap().and_then(of_heap);
        sampled.or_else(|| relation.statistics.clone())
    }

    /// The statistics to use, or else the duty to take a new sample. While another session has that, a plan makes do
    /// with the old ones, and expires at once.
    pub fn claim(&self, relation: &Relation, heap: &Heap) -> Option<Expiring> {
        let mut samples = self.0.lock();
        let stored = || Sample::new(&relation.table, relation.statistics.clone());
        let sample = samples.entry(heap.id()).or_insert_with(stored);
        if !sample.describes(&relation.table) {
            *sample = stored();
        }
        let old = sample.statistics.clone();
        sample.if_fresh(heap, relation).or_else(|| {
            std::mem::replace(&mut sample.being_replaced, true).then_some(Expiring { statistics: old, expiry: 0 })
        })
    }

    /// The sample of a table's heap, if it is not the one that the catalog holds anyway.
    pub fn to_save(&self, relation: &Relation, heap: &Heap) -> Option<SavedSample> {
        let sample = self.0.lock().get(&heap.id()).filter(|it| it.describes(&relation.table))?.clone();
        let changes = heap.change_count().saturating_sub(sample.changes) + sample.earlier_changes;
        let statistics = sample.statistics?;
        let is_stored = relation.statistics.as_ref().is_some_and(|stored| Arc::ptr_eq(stored, &statistics));
        (!is_stored || changes > 0).then(|| SavedSample { heap: heap.id(), types: sample.types, statistics, changes })
    }

    /// Takes in a sample from before the server's start.
    pub fn restore(&self, SavedSample { heap, types, statistics, changes }: SavedSample) {
        let sample = Sample { statistics: Some(statistics), types, earlier_changes: changes, ..Sample::default() };
        self.0.lock().insert(heap, sample);
    }

    /// Hands back the duty that [`Samples::claim`] gave, with no new sample.
    pub fn give_up(&self, heap: &Heap) {
        self.0.lock().entry(heap.id()).and_modify(|sample| sample.being_replaced = false);
    }
}

#[cfg(test)]
mod tests {
    use cottle_types::Oid;

    use super::*;

    fn sample(rows: f64, taken: Option<Instant>) -> Sample {
        let statistics = Statistics { table: Oid(1), rows, columns: Vec::new(), combinations: Vec::new() };
        Sample { statistics: Some(statistics.into()), changes: 5, taken, ..Sample::default() }
    }

    #[test]
    fn a_large_tables_new_sample_is_looked_at_after_each_quarter_and_lasts_for_four() {
        let new = sample(40_000.0, Some(Instant::now()));
        assert_eq!([5, 10_005, 35_000, 50_000].map(|changes| new.expiry(changes)), [10_005, 20_005, 40_005, 40_005]);
    }

    #[test]
    fn other_samples_last_for_one_quarter() {
        assert_eq!(sample(40_000.0, None).expiry(15_000), 10_005);
        assert_eq!(sample(20_000.0, Some(Instant::now())).expiry(15_000), 5_005);
    }
}
