//! Keeps the catalog in ordinary tables, so that it is logged, checkpointed and recovered like any data.
//!
//! A transaction's changes stay in its own snapshot of the catalog until it commits. Only then are they
//! written as rows, in that same transaction. The callers' locks keep two transactions off one object.

mod rows;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use cottle_storage::{
    Heap, HeapScan, MAX_RECORD, Outcome, Reading, Records, RowChange, Scratch, Snapshot, Storage, Tid, Transaction,
};
use cottle_types::{Error, Oid, RecordFormat, Result, Value, bail, error};
use parking_lot::Mutex;
use rows::Row;
use tables::SystemTable;

use crate::{Catalog, Change, Object, PG_CATALOG, PUBLIC, Schema, StorageResult};

/// OIDs below this are built in.
pub const FIRST_USER_OID: u32 = 16384;

const FIRST_DATABASE: (Oid, &str) = (Oid(5), "postgres");

/// What is written and removed as one: a database's name, an object, or a table's statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Unit {
    database: u32,
    part: Part,
    oid: u32,
}

/// In the order of loading, since an index and statistics attach to their table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Database,
    Object,
    Statistics,
}

type Places = Vec<(SystemTable, Tid)>;

pub struct Store {
    tables: Vec<(Heap, RecordFormat)>,
    places: Mutex<BTreeMap<Unit, Places>>,
    next_oid: AtomicU32,
}

pub struct StoredDatabase {
    pub oid: Oid,
    pub name: String,
    pub catalog: Catalog,
}

/// Rows that were written, to be made known with [`Store::committed`] once their transaction has committed.
#[derive(Default)]
#[must_use]
pub struct Written(BTreeMap<Unit, Places>);

impl Store {
    /// Loads every database, first making the catalog if the directory is new. `built_in` gains the catalog's
    /// own schema and tables, and is what each database starts from.
    pub fn open(
        storage: &Storage,
        transaction: &Transaction,
        built_in: &mut Catalog,
    ) -> Result<(Self, Vec<StoredDatabase>)> {
        let mut heaps = storage.heaps();
        let is_new = heaps.is_empty();
        if is_new {
            heaps = SystemTable::ALL.iter().map(|_| transaction.create_heap(false).sql()).collect::<Result<_>>()?;
        }
        built_in.apply(&Change::Put(Object::Schema(Arc::new(Schema { oid: PG_CATALOG, name: "pg_catalog".into() }))));
        let mut tables = Vec::new();
        for (table, heap) in SystemTable::ALL.into_iter().zip(heaps) {
            built_in.apply(&Change::Put(Object::Table(table.definition(heap))));
            tables.push((storage.heap(heap).sql()?, table.format()));
        }
        let store = Self { tables, places: Mutex::default(), next_oid: FIRST_USER_OID.into() };
        if is_new {
            drop(store.create_database(transaction, FIRST_DATABASE.0, FIRST_DATABASE.1)?);
        }
        let databases = store.load(&transaction.snapshot(Reading::Statement), built_in)?;
        transaction.commit(true).sql()?;
        Ok((store, databases))
    }

    /// Unique across all databases.
    pub fn new_oid(&self) -> Result<Oid> {
        let oid = self.next_oid.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |oid| oid.checked_add(1));
        oid.map(Oid).map_err(|_| error!(PROGRAM_LIMIT_EXCEEDED, "object identifiers are used up"))
    }

    /// The catalog of a database that [`Store::create_database`] has just made.
    pub fn first_catalog(built_in: &Catalog) -> Catalog {
        let mut catalog = built_in.clone();
        catalog.apply(&public_schema());
        catalog
    }

    pub fn create_database(&self, transaction: &Transaction, oid: Oid, name: &str) -> Result<Written> {
        let mut written = self.write(transaction, oid, &[&public_schema()])?;
        let unit = Unit { database: oid.0, part: Part::Database, oid: oid.0 };
        written.0.insert(unit, self.insert(transaction, unit, vec![(SystemTable::Database, vec![name.into()])])?);
        Ok(written)
    }

    pub fn drop_database(&self, transaction: &Transaction, oid: Oid) -> Result<Written> {
        let first = Unit { database: oid.0, part: Part::Database, oid: 0 };
        let last = Unit { database: oid.0, part: Part::Statistics, oid: u32::MAX };
        let units: Vec<Unit> = self.places.lock().range(first..=last).map(|(unit, _)| *unit).collect();
        self.replace(transaction, units.into_iter().map(|unit| (unit, Vec::new())).collect())
    }

    /// Writes the net effect of `changes`.
    pub fn write(&self, transaction: &Transaction, database: Oid, changes: &[&Change]) -> Result<Written> {
        let unit = |part: Part, oid: Oid| Unit { database: database.0, part, oid: oid.0 };
        let mut contents = BTreeMap::new();
        for change in changes {
            match change {
                Change::Put(object) => contents.extend([(unit(Part::Object, object.oid()), rows::of_object(object)?)]),
                Change::Analyzed(statistics) => {
                    contents.extend([(unit(Part::Statistics, statistics.table), rows::of_statistics(statistics)?)]);
                }
                Change::Remove(oid) => {
                    contents.extend([Part::Object, Part::Statistics].map(|part| (unit(part, *oid), Vec::new())))
                }
            }
        }
        self.replace(transaction, contents)
    }

    pub fn committed(&self, written: Written) {
        let mut places = self.places.lock();
        for (unit, rows) in written.0 {
            if rows.is_empty() {
                places.remove(&unit)
            } else {
                places.insert(unit, rows)
            };
        }
    }

    fn replace(&self, transaction: &Transaction, contents: BTreeMap<Unit, Vec<Row>>) -> Result<Written> {
        let snapshot = transaction.snapshot(Reading::Statement);
        let mut written = Written::default();
        for (unit, rows) in contents {
            let old = self.places.lock().get(&unit).cloned().unwrap_or_default();
            old.into_iter().try_for_each(|(table, tid)| self.delete(transaction, &snapshot, table, tid))?;
            written.0.insert(unit, self.insert(transaction, unit, rows)?);
        }
        Ok(written)
    }

    fn insert(&self, transaction: &Transaction, unit: Unit, rows: Vec<Row>) -> Result<Places> {
        let insert = |(position, (table, fields)): (usize, Row)| {
            let (heap, format) = &self.tables[table as usize];
            let mut values = vec![Oid(unit.database).into(), Oid(unit.oid).into(), Value::Int(position as i64)];
            values.extend(fields);
            let mut record = Vec::new();
            let store = &mut |value: &[u8]| Ok(heap.insert_large(transaction, value).sql()?.to_vec());
            format.encode_values(&values, MAX_RECORD, store, &mut record)?;
            Ok((table, heap.insert(transaction, &record).sql()?))
        };
        rows.into_iter().enumerate().map(insert).collect()
    }

    fn delete(&self, transaction: &Transaction, snapshot: &Snapshot, table: SystemTable, tid: Tid) -> Result<()> {
        let (heap, format) = &self.tables[table as usize];
        let (mut scratch, mut found) = (Scratch::default(), Records::default());
        heap.fetch(snapshot, tid, None, &mut scratch, &mut found).sql()?;
        let lost = || Error::internal("a row of the catalog was changed by another transaction");
        let old = found.iter().next().ok_or_else(lost)?;
        let change = RowChange { tid, old, new: None, key_changed: true, rechecked: false };
        if heap.change(transaction, snapshot, change, &mut scratch).sql()? != Outcome::Done {
            return Err(lost());
        }
        format.pointers(old).try_for_each(|(_, pointer)| heap.delete_large(transaction, pointer).sql())
    }

    fn load(&self, snapshot: &Snapshot, built_in: &Catalog) -> Result<Vec<StoredDatabase>> {
        let mut databases: Vec<StoredDatabase> = Vec::new();
        for (unit, rows) in self.read_units(snapshot)? {
            let (oid, rows): (Oid, Vec<Row>) = (Oid(unit.oid), rows.into_values().collect());
            self.note_oid(oid);
            let change = match unit.part {
                Part::Database => {
                    let name = rows[0].1[0].as_str().unwrap_or_default().to_owned();
                    databases.push(StoredDatabase { oid, name, catalog: built_in.clone() });
                    continue;
                }
                Part::Object => rows::to_object(oid, &rows)
                    .inspect(|object| object.aliases().into_iter().for_each(|alias| self.note_oid(alias)))
                    .map(Change::Put),
                Part::Statistics => rows::to_statistics(oid, &rows).map(|found| Change::Analyzed(Arc::new(found))),
            };
            match (databases.last_mut().filter(|database| database.oid.0 == unit.database), change) {
                (Some(database), Some(change)) => database.catalog.apply(&change),
                _ => bail!(DATA_CORRUPTED, "the catalog's entry for object {oid} is damaged"),
            }
        }
        Ok(databases)
    }

    fn read_units(&self, snapshot: &Snapshot) -> Result<BTreeMap<Unit, BTreeMap<i64, Row>>> {
        let (mut units, mut places) = (BTreeMap::<Unit, BTreeMap<i64, Row>>::new(), BTreeMap::<Unit, Places>::new());
        let (mut scan, mut records) = (HeapScan::default(), Records::default());
        for (table, (heap, format)) in SystemTable::ALL.into_iter().zip(&self.tables) {
            let part = match table {
                SystemTable::Database => Part::Database,
                SystemTable::Statistics => Part::Statistics,
                _ => Part::Object,
            };
            heap.start_scan(snapshot, &mut scan, None);
            while heap.scan(snapshot, &mut scan, 1024, &mut records).sql()? {
                for (record, tid) in records.iter().zip(records.tids()) {
                    let mut values =
                        format.decode_values(record, &mut |pointer, out| heap.read_large(pointer, out).sql())?;
                    let [database, oid, position] = [0, 1, 2].map(|field| values[field].as_int().unwrap_or_default());
                    let unit = Unit { database: database as u32, part, oid: oid as u32 };
                    units.entry(unit).or_default().insert(position, (table, values.split_off(3)));
                    places.entry(unit).or_default().push((table, *tid));
                }
                records.clear();
            }
        }
        *self.places.lock() = places;
        Ok(units)
    }

    fn note_oid(&self, oid: Oid) {
        self.next_oid.fetch_max(oid.0.saturating_add(1), Ordering::Relaxed);
    }
}

fn public_schema() -> Change {
    Change::Put(Object::Schema(Arc::new(Schema { oid: PUBLIC, name: "public".into() })))
}
