//! Keeps the catalog in an ordinary table, so that it is logged, checkpointed and recovered like any data.
//!
//! Each definition is one row, in the form that `codec` and `layout` give it. A transaction's changes stay in its own
//! snapshot of the catalog until it commits. Only then are they written as rows, in that same transaction. The
//! callers' locks keep two transactions off one object.

mod codec;
mod layout;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

pub use codec::{END_OF_FIELDS, Encoding, Importance, Reader, Stored, TaggedField, Unreadable};
use cottle_storage::{
    Heap, HeapScan, MAX_RECORD, Outcome, Reading, Records, RowChange, Scratch, SegmentId, Snapshot, Storage, Tid,
    Transaction,
};
use cottle_types::{Error, Oid, RecordFormat, Result, Type, Value, error};
use parking_lot::Mutex;

use crate::*;

/// OIDs below this are built in.
pub const FIRST_USER_OID: u32 = Oid::FIRST_USER.0;

const FIRST_DATABASE: (Oid, &str) = (Oid(5), "postgres");
const TABLE_OIDS: [Oid; 3] = [Oid(9004), Oid(9005), Oid(9006)];
const PLPGSQL: Oid = Oid(9003);

/// `next_oid` is above every OID that had been given out when the row was written.
const COLUMNS: [(&str, Type); 6] = [
    ("database", Type::OID),
    ("section", Type::INT2),
    ("oid", Type::OID),
    ("format", Type::INT2),
    ("next_oid", Type::OID),
    ("definition", Type::BYTEA),
];

/// What is written and removed as one. The order is that of loading: whatever hangs on a table comes after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Unit {
    database: Oid,
    section: i64,
    oid: Oid,
}

const DATABASE: i64 = 0;
const OBJECT: i64 = 1;
const STATISTICS: i64 = 2;
/// What belongs to no database.
const SHARED: i64 = 3;
const GRANTS: i64 = 4;

pub struct Store {
    heap: Heap,
    format: RecordFormat,
    places: Mutex<BTreeMap<Unit, Tid>>,
    next_oid: AtomicU32,
}

pub struct StoredDatabase {
    pub definition: DatabaseDefinition,
    pub catalog: Catalog,
}

/// All that a data directory's catalog holds.
#[derive(Default)]
pub struct Loaded {
    pub databases: Vec<StoredDatabase>,
    /// What [`Store::put_shared`] was given.
    pub shared: Vec<StoredBytes>,
    /// The objects whose rows format 1 wrote.
    format_1: BTreeSet<Oid>,
}

/// A definition as its row holds it. A row keeps its encoding until the definition changes.
pub struct StoredBytes {
    pub oid: Oid,
    pub encoding: Encoding,
    pub bytes: Vec<u8>,
}

impl StoredBytes {
    /// The definition, or the reason why the server cannot start.
    pub fn decode<T: Stored>(&self) -> Result<T> {
        T::from_stored(&self.bytes, self.encoding).map_err(|why| unreadable(self.oid, why))
    }
}

fn unreadable(oid: Oid, why: Unreadable) -> Error {
    match why {
        Unreadable::Damaged => error!(DATA_CORRUPTED, "the catalog's entry for object {oid} is damaged"),
        Unreadable::TooNew => {
            error!(FEATURE_NOT_SUPPORTED, "the catalog's entry for object {oid} needs a later version of Cottle")
        }
    }
}

/// Rows that were written, to be made known with [`Store::committed`] once their transaction has committed.
#[derive(Default)]
#[must_use]
pub struct Written(Vec<(Unit, Option<Tid>)>);

impl Written {
    pub fn and(mut self, other: Written) -> Written {
        self.0.extend(other.0);
        self
    }
}

impl Store {
    /// Loads every database, first making the catalog if the directory is new. `built_in` gains the catalog's
    /// own schema and table, and is what each database starts from.
    pub fn open(storage: &Storage, transaction: &Transaction, built_in: &mut Catalog) -> Result<(Self, Loaded)> {
        let found = storage.heaps().first().copied();
        let heap = found.map_or_else(|| transaction.create_heap(false).sql(), Ok)?;
        built_in_objects(heap).into_iter().for_each(|object| built_in.apply(&Change::Put(object)));
        predefined::roles()
            .for_each(|role| built_in.apply(&Change::Access(AccessChange::Role(role.oid, Some(role.into())))));
        let store = Self {
            heap: storage.heap(heap).sql()?,
            format: RecordFormat::new(&COLUMNS.map(|(_, ty)| ty)),
            places: Mutex::default(),
            next_oid: FIRST_USER_OID.into(),
        };
        store.heap.mark_as_catalog();
        if found.is_none() {
            let first = DatabaseDefinition::new(FIRST_DATABASE.0, FIRST_DATABASE.1, BOOTSTRAP_ROLE);
            drop(store.create_database(transaction, &first)?);
        }
        let mut loaded = store.load(&transaction.snapshot(Reading::Statement), built_in)?;
        // One transaction upgrades every database, so after a crash all or none of it is done again.
        let mut written = Written::default();
        for StoredDatabase { definition, catalog } in &mut loaded.databases {
            let changes = upgrade::changes(catalog, &|oid| loaded.format_1.contains(&oid), &|| store.new_oid())?;
            written = written.and(store.write(transaction, definition.oid, &changes.iter().collect::<Vec<_>>())?);
            changes.iter().for_each(|change| catalog.apply(change));
        }
        transaction.commit(true).sql()?;
        store.committed(written);
        Ok((store, loaded))
    }

    /// Unique across all databases.
    pub fn new_oid(&self) -> Result<Oid> {
        let oid = self.next_oid.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |oid| oid.checked_add(1));
        oid.map(Oid).map_err(|_| error!(PROGRAM_LIMIT_EXCEEDED, "object identifiers are used up"))
    }

    /// The catalog of a database that [`Store::create_database`] has just made.
    pub fn first_catalog(built_in: &Catalog, database: &DatabaseDefinition) -> Catalog {
        let mut catalog = built_in.clone();
        catalog.access.database = database.oid;
        catalog.apply(&public_schema());
        catalog
    }

    pub fn create_database(&self, transaction: &Transaction, database: &DatabaseDefinition) -> Result<Written> {
        let schema = self.write(transaction, database.oid, &[&public_schema()])?;
        Ok(schema.and(self.put_database(transaction, database)?))
    }

    /// Writes a database's own definition.
    pub fn put_database(&self, transaction: &Transaction, database: &DatabaseDefinition) -> Result<Written> {
        let unit = Unit { database: database.oid, section: DATABASE, oid: database.oid };
        self.replace(transaction, [(unit, Some(database.to_stored()))])
    }

    pub fn drop_database(&self, transaction: &Transaction, database: Oid) -> Result<Written> {
        let within =
            Unit { database, section: i64::MIN, oid: Oid(0) }..Unit { database, section: i64::MAX, oid: Oid(0) };
        let units: Vec<Unit> = self.places.lock().range(within).map(|(unit, _)| *unit).collect();
        self.replace(transaction, units.into_iter().map(|unit| (unit, None)))
    }

    /// Writes, or with no bytes removes, a definition that belongs to no database. Once for an OID in a transaction.
    pub fn put_shared(&self, transaction: &Transaction, oid: Oid, definition: Option<Vec<u8>>) -> Result<Written> {
        self.replace(transaction, [(Unit { database: Oid::INVALID, section: SHARED, oid }, definition)])
    }

    /// Writes the net effect of `changes`.
    pub fn write(&self, transaction: &Transaction, database: Oid, changes: &[&Change]) -> Result<Written> {
        let unit = |section: i64, oid: Oid| Unit { database, section, oid };
        let mut last = BTreeMap::new();
        for &change in changes {
            match change {
                Change::Put(object) => last.extend([(unit(OBJECT, object.oid()), change)]),
                Change::Analyzed(statistics) => last.extend([(unit(STATISTICS, statistics.table), change)]),
                Change::Access(AccessChange::Role(oid, _)) => {
                    last.extend([(Unit { database: Oid::INVALID, section: SHARED, oid: *oid }, change)])
                }
                Change::Access(AccessChange::Database(oid, _)) => {
                    last.extend([(Unit { database: *oid, section: DATABASE, oid: *oid }, change)])
                }
                Change::Access(AccessChange::Grants(_)) => last.extend([(unit(GRANTS, database), change)]),
                Change::Remove(oid) => last.extend([OBJECT, STATISTICS].map(|section| (unit(section, *oid), change))),
            }
        }
        let bytes = |change: &Change| match change {
            Change::Put(object) => Some(object.to_stored()),
            Change::Analyzed(statistics) => Some(statistics.to_stored()),
            Change::Access(AccessChange::Role(_, role)) => role.as_ref().map(Stored::to_stored),
            Change::Access(AccessChange::Database(_, database)) => database.as_ref().map(Stored::to_stored),
            Change::Access(AccessChange::Grants(grants)) => Some(grants.to_stored()),
            Change::Remove(_) => None,
        };
        self.replace(transaction, last.into_iter().map(|(unit, change)| (unit, bytes(change))))
    }

    pub fn committed(&self, written: Written) {
        let mut places = self.places.lock();
        for (unit, tid) in written.0 {
            match tid {
                Some(tid) => places.insert(unit, tid),
                None => places.remove(&unit),
            };
        }
    }

    fn replace(
        &self,
        transaction: &Transaction,
        contents: impl IntoIterator<Item = (Unit, Option<Vec<u8>>)>,
    ) -> Result<Written> {
        let snapshot = transaction.snapshot(Reading::Statement);
        let mut written = Written::default();
        for (unit, definition) in contents {
            let old = self.places.lock().get(&unit).copied();
            old.map_or(Ok(()), |tid| self.delete(transaction, &snapshot, tid))?;
            written.0.push((unit, definition.map(|bytes| self.insert(transaction, unit, bytes)).transpose()?));
        }
        Ok(written)
    }

    fn insert(&self, transaction: &Transaction, unit: Unit, definition: Vec<u8>) -> Result<Tid> {
        let next_oid = Oid(self.next_oid.load(Ordering::Relaxed));
        let values = [
            unit.database.into(),
            unit.section.into(),
            unit.oid.into(),
            (Encoding::Tagged as i16).into(),
            next_oid.into(),
            definition.into(),
        ];
        let mut record = Vec::new();
        let store = &mut |value: &[u8]| Ok(self.heap.insert_large(transaction, value).sql()?.to_vec());
        self.format.encode_values(&values, MAX_RECORD, store, &mut record)?;
        self.heap.insert(transaction, &record).sql()
    }

    fn delete(&self, transaction: &Transaction, snapshot: &Snapshot, tid: Tid) -> Result<()> {
        let (mut scratch, mut found) = (Scratch::default(), Records::default());
        self.heap.fetch(snapshot, tid, None, &mut scratch, &mut found).sql()?;
        let lost = || Error::internal("a row of the catalog was changed by another transaction");
        let old = found.iter().next().ok_or_else(lost)?;
        let change = RowChange { tid, old, new: None, key_changed: true, rechecked: false };
        if self.heap.change(transaction, snapshot, change, &mut scratch).sql()? != Outcome::Done {
            return Err(lost());
        }
        self.format.pointers(old).try_for_each(|(_, pointer)| self.heap.delete_large(transaction, pointer).sql())
    }

    fn load(&self, snapshot: &Snapshot, built_in: &Catalog) -> Result<Loaded> {
        let mut loaded = Loaded::default();
        for (unit, definition) in self.read_units(snapshot)? {
            let change = match unit.section {
                SHARED => {
                    loaded.shared.push(definition);
                    continue;
                }
                DATABASE => {
                    let definition: DatabaseDefinition = definition.decode()?;
                    let mut catalog = built_in.clone();
                    catalog.access.database = definition.oid;
                    loaded.databases.push(StoredDatabase { definition, catalog });
                    continue;
                }
                OBJECT => {
                    loaded.format_1.extend((definition.encoding == Encoding::Fixed).then_some(unit.oid));
                    Change::Put(definition.decode()?)
                }
                GRANTS => Change::Access(AccessChange::Grants(definition.decode()?)),
                STATISTICS => Change::Analyzed(definition.decode()?),
                _ => return Err(unreadable(unit.oid, Unreadable::TooNew)),
            };
            let database = loaded.databases.last_mut().filter(|database| database.definition.oid == unit.database);
            database.ok_or_else(|| unreadable(unit.oid, Unreadable::Damaged))?.catalog.apply(&change);
        }
        Ok(loaded)
    }

    fn read_units(&self, snapshot: &Snapshot) -> Result<BTreeMap<Unit, StoredBytes>> {
        let (mut units, mut places) = (BTreeMap::new(), BTreeMap::new());
        let (mut scan, mut records) = (HeapScan::default(), Records::default());
        self.heap.start_scan(snapshot, &mut scan, None);
        while self.heap.scan(snapshot, &mut scan, 1024, &mut records).sql()? {
            for (record, tid) in records.iter().zip(records.tids()) {
                let values =
                    self.format.decode_values(record, &mut |pointer, out| self.heap.read_large(pointer, out).sql())?;
                let [database, section, oid, format, next_oid] =
                    [0, 1, 2, 3, 4].map(|field| values[field].as_int().unwrap_or_default());
                self.next_oid.fetch_max(next_oid as u32, Ordering::Relaxed);
                let unit = Unit { database: Oid(database as u32), section, oid: Oid(oid as u32) };
                let encoding = [Encoding::Fixed, Encoding::Tagged].into_iter().find(|known| *known as i64 == format);
                let encoding = encoding.ok_or_else(|| unreadable(unit.oid, Unreadable::TooNew))?;
                let bytes = values.last().and_then(Value::as_bytes);
                let bytes = bytes.ok_or_else(|| unreadable(unit.oid, Unreadable::Damaged))?.to_vec();
                units.insert(unit, StoredBytes { oid: unit.oid, encoding, bytes });
                places.insert(unit, *tid);
            }
            records.clear();
        }
        *self.places.lock() = places;
        Ok(units)
    }
}

/// The access list of a schema that everyone may use, and in which only its owner may create.
fn open_to_all(owner: Oid) -> Acl {
    let item = |grantee, privileges| AclItem { grantee, grantor: owner, privileges, grantable: Privileges::NONE };
    Some(vec![item(owner, Privileges::USAGE | Privileges::CREATE), item(PUBLIC_ROLE, Privileges::USAGE)])
}

fn public_schema() -> Change {
    let (acl, comment) = (open_to_all(predefined::DATABASE_OWNER), Some("standard public schema".into()));
    Change::Put(Object::Schema(Arc::new(Schema {
        acl,
        comment,
        ..Schema::new(PUBLIC, "public", predefined::DATABASE_OWNER)
    })))
}

fn built_in_objects(heap: SegmentId) -> [Object; 3] {
    let schema = Schema {
        acl: open_to_all(BOOTSTRAP_ROLE),
        comment: Some("system catalog schema".into()),
        ..Schema::new(PG_CATALOG, "pg_catalog", BOOTSTRAP_ROLE)
    };
    let kind = TableKind::Stored { heap, temporary: false, system: true };
    let table = Table {
        columns: COLUMNS.map(|(name, ty)| TableColumn::new(name, ty)).into(),
        // It holds every database's definitions, and the roles.
        acl: Some(Vec::new()),
        ..Table::new(TABLE_OIDS, PG_CATALOG, "cottle_catalog", kind)
    };
    let language = Extension {
        oid: PLPGSQL,
        schema: PG_CATALOG,
        name: "plpgsql".into(),
        version: "1.0".into(),
        owner: BOOTSTRAP_ROLE,
        comment: Some("PL/pgSQL procedural language".into()),
        formerly_built_in: Vec::new(),
        is_implied: false,
    };
    [Object::Schema(Arc::new(schema)), Object::Table(Arc::new(table)), Object::Extension(Arc::new(language))]
}
