//! Everything that touches a stored table.

mod analyze;
mod check;
mod columnar;
mod hash_key;
mod history;
mod index_build;
mod index_fill;
mod key_ranges;
mod lock_rows;
mod recheck;
mod row_key;
mod scan;
mod search_argument;
mod source;
mod violation;
mod virtual_scan;
mod write;

use std::sync::Arc;

use cottle_catalog::{Index, StorageResult, Table};
use cottle_storage::{Heap, Transaction, Tree};
use cottle_types::{Column, Error, KeyOrder, RecordFormat, Result};

pub use analyze::analyze;
pub use check::{check_index, check_rows};
pub use columnar::ColumnCache;
pub use history::{Backdating, PastRows};
pub use index_build::build_index;
pub use index_fill::IndexFiller;
pub(crate) use lock_rows::build as lock_rows;
pub(crate) use recheck::PinnedRow;
pub(crate) use scan::build as scan;
pub(crate) use source::reads_by_locks;
pub(crate) use write::build as write;
pub use write::{KeyEvent, Reactions, RowEvent};

use crate::Context;

fn record_format(table: &Table) -> RecordFormat {
    let mut format = RecordFormat::new(&table.columns.iter().map(|column| column.ty).collect::<Vec<_>>());
    for (field, column) in table.columns.iter().enumerate().filter(|(_, column)| !column.missing.is_null()) {
        format.set_default(field, column.missing.clone());
    }
    format
}

/// A table with its heap, which is looked up once.
struct StoredTable {
    definition: Arc<Table>,
    format: RecordFormat,
    heap: Option<Heap>,
}

impl StoredTable {
    fn new(table: &Arc<Table>) -> StoredTable {
        StoredTable { definition: table.clone(), format: record_format(table), heap: None }
    }

    fn opened(table: &Arc<Table>, transaction: &Transaction) -> Result<StoredTable> {
        Ok(StoredTable { heap: Some(open_heap(table, transaction)?), ..StoredTable::new(table) })
    }

    #[inline]
    fn open(&mut self, context: &Context<'_>) -> Result<()> {
        if self.heap.is_none() {
            self.heap = Some(open_heap(&self.definition, context.transaction)?);
        }
        Ok(())
    }

    #[inline]
    fn heap(&self) -> &Heap {
        self.heap.as_ref().expect("a table is opened before it is used")
    }

    #[inline]
    fn name(&self) -> &str {
        &self.definition.name
    }

    /// Replaces the contents of `out` with one field of each record.
    #[inline]
    fn decode<'r>(&self, field: usize, records: impl Iterator<Item = &'r [u8]>, out: &mut Column) -> Result<()> {
        out.clear();
        let mut fetch = |pointer: &[u8], out: &mut Vec<u8>| self.heap().read_large(pointer, out).sql_for(self.name());
        self.format.decode_field(field, records, &mut fetch, out)
    }
}

fn open_heap(table: &Table, transaction: &Transaction) -> Result<Heap> {
    let id = table.heap().ok_or_else(|| Error::internal(format!("\"{}\" has no stored rows", table.name)))?;
    transaction.heap(id).sql_for(&table.name)
}

/// An index with its tree, which is looked up once.
struct StoredIndex {
    definition: Arc<Index>,
    tree: Option<Tree>,
}

impl StoredIndex {
    fn new(index: &Arc<Index>) -> StoredIndex {
        StoredIndex { definition: index.clone(), tree: None }
    }

    #[inline]
    fn open(&mut self, context: &Context<'_>) -> Result<()> {
        if self.tree.is_none() {
            self.tree = Some(context.transaction.tree(self.definition.tree).sql_for(self.name())?);
        }
        Ok(())
    }

    #[inline]
    fn tree(&self) -> &Tree {
        self.tree.as_ref().expect("an index is opened before it is used")
    }

    #[inline]
    fn name(&self) -> &str {
        &self.definition.name
    }
}

/// The order of an entry's part, which is a key or else an included column.
fn part_order(index: &Index, part: usize) -> KeyOrder {
    let order = |key: &cottle_catalog::IndexKey| KeyOrder { descending: key.descending, nulls_first: key.nulls_first };
    index.keys.get(part).map_or(KeyOrder::ASCENDING, order)
}
