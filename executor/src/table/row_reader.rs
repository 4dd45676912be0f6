//! Stored rows as triggers get them. A value that is stored out of line is fetched only if something reads it.
//!
//! The transaction has written or locked these rows, so their large values stay in place until it ends, even those that
//! it has since replaced or deleted.

use std::sync::{Arc, OnceLock};

use cottle_catalog::Table;
use cottle_types::{Result, Value};

use super::StoredTable;

/// Decodes the records of one table. Fields are numbered without the dropped columns.
pub struct RowReader {
    table: StoredTable,
    positions: Vec<usize>,
}

/// A value that is stored out of line. Its clones share what is fetched.
#[derive(Clone)]
pub struct LargeValue(Arc<Place>);

struct Place {
    reader: Arc<RowReader>,
    record: Arc<[u8]>,
    field: usize,
    fetched: OnceLock<Value>,
}

/// A row with a value for each column that is not dropped.
#[derive(Clone, Default)]
pub struct TriggerRow {
    /// NULL stands in for each value that is `unread`.
    pub values: Vec<Value>,
    pub unread: Vec<LargeValue>,
}

impl RowReader {
    pub(super) fn new(table: &StoredTable) -> Arc<RowReader> {
        let positions = table.definition.live_columns().map(|(position, _)| position).collect();
        Arc::new(RowReader { table: table.clone(), positions })
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table.definition
    }

    /// One field of a record, which is fetched if it must be.
    pub fn value(&self, field: usize, record: &[u8]) -> Result<Value> {
        let Some(&position) = self.positions.get(field) else { return Ok(Value::Null) };
        self.table.format.decode_value(position, record, &mut |pointer, out| self.table.fetch(pointer, out))
    }

    pub fn row(self: &Arc<Self>, record: &[u8]) -> Result<TriggerRow> {
        let mut row = TriggerRow { values: Vec::with_capacity(self.positions.len()), unread: Vec::new() };
        let mut shared: Option<Arc<[u8]>> = None;
        for (field, &position) in self.positions.iter().enumerate() {
            if self.table.format.pointer(position, record).is_none() {
                row.values.push(self.value(field, record)?);
                continue;
            }
            let record = shared.get_or_insert_with(|| record.into()).clone();
            row.values.push(Value::Null);
            row.unread.push(LargeValue(Arc::new(Place {
                reader: self.clone(),
                record,
                field,
                fetched: OnceLock::new(),
            })));
        }
        Ok(row)
    }
}

impl LargeValue {
    /// Its place among its row's values.
    pub fn field(&self) -> usize {
        self.0.field
    }

    pub fn fetch(&self) -> Result<&Value> {
        let Place { reader, record, field, fetched } = &*self.0;
        match fetched.get() {
            Some(value) => Ok(value),
            None => reader.value(*field, record).map(|value| fetched.get_or_init(|| value)),
        }
    }

    /// Whether it has been fetched, and is this.
    pub(super) fn is_known_as(&self, value: &Value) -> bool {
        self.0.fetched.get() == Some(value)
    }
}

impl From<Vec<Value>> for TriggerRow {
    fn from(values: Vec<Value>) -> TriggerRow {
        TriggerRow { values, unread: Vec::new() }
    }
}

impl TriggerRow {
    #[inline]
    pub fn get(&self, field: usize) -> Result<&Value> {
        self.unread.iter().find(|large| large.field() == field).map_or(Ok(&self.values[field]), LargeValue::fetch)
    }

    #[inline]
    pub fn set(&mut self, field: usize, value: Value) {
        self.unread.retain(|large| large.field() != field);
        self.values[field] = value;
    }

    /// Every value, the large ones included.
    pub fn all(&self) -> Result<Vec<&Value>> {
        (0..self.values.len()).map(|field| self.get(field)).collect()
    }
}
