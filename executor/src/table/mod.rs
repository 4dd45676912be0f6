//! Everything that touches a stored table.

mod addresses;
mod analyze;
mod check;
mod columnar;
mod entries;
mod history;
mod index_build;
mod index_fill;
mod inverted;
mod key_ranges;
mod lock_rows;
mod long_keys;
mod recheck;
mod row_key;
mod row_reader;
mod row_set;
mod scan;
mod search_argument;
mod skip;
mod source;
mod violation;
mod virtual_scan;
mod write;

pub(crate) use row_key::rows_may_move;
use std::sync::Arc;

use cottle_catalog::{Index, StorageResult, Table};
use cottle_storage::{Heap, MAX_RECORD, Transaction, Tree};
use cottle_types::{Column, Error, KeyOrder, RecordFormat, Result, check_room, spend};

pub use analyze::analyze;
pub use check::{check_index, check_rows};
pub use columnar::ColumnCache;
pub use history::{Backdating, PastRows};
pub use index_build::build_index;
pub use index_fill::IndexFiller;
pub(crate) use lock_rows::build as lock_rows;
pub(crate) use recheck::PinnedRow;
pub use row_reader::{LargeValue, RowReader, TriggerRow};
pub(crate) use row_set::RowSet;
pub(crate) use scan::build as scan;
pub(crate) use source::reads_by_locks;
pub(crate) use write::build as write;
pub use write::{KeyEvent, Reactions, RowEvent, WrittenRow};

use crate::Context;
use crate::batch_size::count_within;

fn record_format(table: &Table) -> RecordFormat {
    let mut format = RecordFormat::new(&table.columns.iter().map(|column| column.ty).collect::<Vec<_>>());
    for (field, column) in table.columns.iter().enumerate().filter(|(_, column)| !column.missing.is_null()) {
        format.set_default(field, column.missing.clone());
    }
    format
}

/// A table with its heap, which is looked up once.
#[derive(Clone)]
struct StoredTable {
    definition: Arc<Table>,
    format: RecordFormat,
    /// Whether a column that older records lack reads as a value that is longer than a record.
    has_long_default: bool,
    heap: Option<Heap>,
}

impl StoredTable {
    fn new(table: &Arc<Table>) -> StoredTable {
        let has_long_default = table.columns.iter().any(|column| column.missing.datum().bytes().len() > MAX_RECORD);
        StoredTable { definition: table.clone(), format: record_format(table), has_long_default, heap: None }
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
        self.format.decode_field(field, records, &mut |pointer, out| self.fetch(pointer, out), out)
    }

    /// Replaces the contents of `out` with the length of one field of each record, which is not fetched.
    fn measure<'r>(&self, field: usize, records: impl Iterator<Item = &'r [u8]>, out: &mut Column) {
        out.clear();
        for record in records {
            match self.format.length(field, record, Heap::large_length) {
                Some(length) => out.push_int(length as i64),
                None => out.push_null(),
            }
        }
    }

    /// Appends a value that is stored out of line.
    fn fetch(&self, pointer: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let length = Heap::large_length(pointer);
        spend(length)?;
        check_room(length)?;
        out.reserve(length);
        self.heap().read_large(pointer, out).sql_for(self.name())
    }

    /// How many of `records`, from the first, make a batch when these fields are decoded.
    #[inline]
    fn count_within<'r>(&self, fields: &[usize], records: impl ExactSizeIterator<Item = &'r [u8]>) -> usize {
        if records.len() < 2 || fields.is_empty() || !(self.has_long_default || self.heap().overflow_page_count() > 0) {
            return records.len();
        }
        let size = |field: usize, record| self.format.size_elsewhere(field, record, Heap::large_length);
        count_within(records.map(|record| fields.iter().map(|&field| size(field, record)).sum()))
    }
}

fn open_heap(table: &Table, transaction: &Transaction) -> Result<Heap> {
    let id = table.heap().ok_or_else(|| Error::internal(format!("\"{}\" has no stored rows", table.name)))?;
    transaction.heap(id).sql_for(&table.name)
}

/// An index with its tree, which is looked up once.
struct StoredIndex {
    /// Whether its long entries are [cut](long_keys).
    cuts_entries: bool,
    definition: Arc<Index>,
    tree: Option<Tree>,
}

impl StoredIndex {
    /// Whether an entry, or a key to search for, is so long that this index holds it cut.
    #[inline]
    fn may_have_cut(&self, entry: &[u8]) -> bool {
        self.cuts_entries && long_keys::is_long(entry)
    }

    fn new(index: &Arc<Index>) -> StoredIndex {
        StoredIndex {
            cuts_entries: index.is_collated() && index.method.is_ordered(),
            definition: index.clone(),
            tree: None,
        }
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
