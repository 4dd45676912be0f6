//! The part of a rewrite that keeps older snapshots' rows: see [`History`]. Storage knows the versions, and this knows
//! what is in them.

use std::collections::VecDeque;
use std::sync::Arc;

use cottle_catalog::{StorageResult, Table};
use cottle_storage::{Backdater, History, Lifetime, Records, Tid, Transaction};
use cottle_types::{Batch, Result};

use super::StoredTable;

/// Follows the load of a new heap, and makes each row visible to the snapshots that should see it.
pub struct Backdating {
    table: StoredTable,
    backdater: Backdater,
    /// One for each row that is on its way into the heap.
    lifetimes: VecDeque<Lifetime>,
}

/// The rows of a table that is being copied, as older snapshots see them.
pub struct PastRows {
    table: StoredTable,
    history: History,
    records: Records,
    /// How many of those have been given.
    given: usize,
}

impl Backdating {
    /// The table's heap is new and empty.
    pub fn new(table: &Arc<Table>, transaction: &Transaction) -> Result<Self> {
        let table = StoredTable::opened(table, transaction)?;
        Ok(Self { backdater: Backdater::new(table.heap().clone()), table, lifetimes: VecDeque::new() })
    }

    /// The next rows to be loaded are for every snapshot to see.
    pub fn expect_timeless(&mut self, rows: usize) {
        self.lifetimes.extend(std::iter::repeat_n(Lifetime::ALWAYS, rows));
    }

    /// Deals with the rows that have been loaded since the last call.
    pub fn catch_up(&mut self, transaction: &Transaction) -> Result<()> {
        let mut deleted = Records::default();
        self.backdater.catch_up(transaction, &mut self.lifetimes, &mut deleted).sql_for(self.table.name())?;
        let mut pointers = deleted.iter().flat_map(|record| self.table.format.pointers(record));
        pointers.try_for_each(|(_, pointer)| self.table.heap().delete_large(transaction, pointer).sql())
    }
}

impl PastRows {
    /// The transaction has locked the table exclusively. Whoever may read it now may read the heap of `copy`.
    pub fn new(table: &Arc<Table>, copy: &Backdating, transaction: &Transaction) -> Result<Self> {
        let table = StoredTable::opened(table, transaction)?;
        let history = History::of(table.heap().clone(), transaction).sql_for(table.name())?;
        history.pass_on(copy.table.heap(), transaction);
        Ok(Self { table, history, records: Records::default(), given: 0 })
    }

    /// The next rows to be loaded into `copy` are the newest versions of those at these addresses.
    pub fn announce(&self, tids: impl Iterator<Item = i64>, copy: &mut Backdating) -> Result<()> {
        for tid in tids {
            copy.lifetimes.push_back(self.history.lifetime(Tid(tid as u64)).sql_for(self.table.name())?);
        }
        Ok(())
    }

    /// Fills `batch` with these columns of some superseded versions, which are to be loaded into `copy` next. False if
    /// there are no more.
    pub fn read_superseded(&mut self, positions: &[usize], batch: &mut Batch, copy: &mut Backdating) -> Result<bool> {
        while self.given == self.records.len() {
            self.records.clear();
            self.given = 0;
            if !self.history.read_superseded(&mut self.records, &mut copy.lifetimes).sql_for(self.table.name())? {
                return Ok(false);
            }
        }
        let records = (self.given..self.records.len()).map(|row| self.records.get(row));
        batch.rows = self.table.count_within(positions, records.clone());
        self.given += batch.rows;
        for (position, column) in positions.iter().zip(&mut batch.columns) {
            self.table.decode(*position, records.clone().take(batch.rows), column)?;
        }
        Ok(true)
    }
}
