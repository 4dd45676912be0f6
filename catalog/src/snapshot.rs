//! One database's definitions at one moment, in maps that share structure with their predecessors.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cottle_types::Oid;
use imbl::{HashMap, OrdMap};

use crate::{Index, Relation, Schema, Sequence, Statistics, Table, TypeShape, UserType};

/// A unit of change and of storage in the catalog.
#[derive(Clone, Debug)]
pub enum Object {
    Schema(Arc<Schema>),
    Table(Arc<Table>),
    Index(Arc<Index>),
    Sequence(Arc<Sequence>),
    Type(Arc<UserType>),
}

impl Object {
    pub fn oid(&self) -> Oid {
        match self {
            Self::Schema(schema) => schema.oid,
            Self::Table(table) => table.oid,
            Self::Index(index) => index.oid,
            Self::Sequence(sequence) => sequence.oid,
            Self::Type(ty) => ty.oid,
        }
    }

    pub fn name(&self) -> &str {
        self.place().1
    }

    /// The schema that holds it, which for a schema is [`NO_SCHEMA`].
    pub fn schema(&self) -> Oid {
        self.place().0
    }

    fn place(&self) -> (Oid, &str) {
        match self {
            Self::Schema(schema) => (NO_SCHEMA, &schema.name),
            Self::Table(table) => (table.schema, &table.name),
            Self::Index(index) => (index.schema, &index.name),
            Self::Sequence(sequence) => (sequence.schema, &sequence.name),
            Self::Type(ty) => (ty.schema, &ty.name),
        }
    }

    /// The other OIDs by which it is found: its row type, array type and enum labels.
    pub(crate) fn aliases(&self) -> Vec<Oid> {
        match self {
            Self::Table(table) => vec![table.row_type, table.row_array_type],
            Self::Type(ty) => match &ty.shape {
                TypeShape::Enum(labels) => labels.iter().map(|label| label.oid).chain([ty.array_oid]).collect(),
                TypeShape::Composite(_) => vec![ty.array_oid],
            },
            _ => Vec::new(),
        }
    }
}

/// The name space of schemas themselves.
pub const NO_SCHEMA: Oid = Oid(0);
pub const PG_CATALOG: Oid = Oid(11);
pub const PUBLIC: Oid = Oid(2200);

#[derive(Clone, Debug)]
pub enum Change {
    Put(Object),
    Remove(Oid),
    Analyzed(Arc<Statistics>),
}

/// Identifies one state of a catalog or of an object. No two states in a process share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version(pub u64);

impl Version {
    fn fresh() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

#[derive(Clone, Debug)]
struct Entry {
    object: Object,
    /// Changes with the object, and for a table with its indexes and statistics.
    version: Version,
    relation: Option<Arc<Relation>>,
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    version: Version,
    entries: OrdMap<u32, Arc<Entry>>,
    aliases: HashMap<Oid, Oid>,
    names: HashMap<Oid, HashMap<String, Oid>>,
}

impl Catalog {
    pub fn version(&self) -> Version {
        self.version
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.entries.get(&oid.0).map(|entry| &entry.object)
    }

    /// The table or type to which a type OID belongs, be it the type's own, its array's or a label's.
    pub fn type_owner(&self, oid: Oid) -> Option<&Object> {
        self.object(self.aliases.get(&oid).copied().unwrap_or(oid))
    }

    pub fn version_of(&self, oid: Oid) -> Option<Version> {
        self.entries.get(&oid.0).map(|entry| entry.version)
    }

    pub fn relation(&self, oid: Oid) -> Option<&Arc<Relation>> {
        self.entries.get(&oid.0)?.relation.as_ref()
    }

    /// Tables, indexes, sequences and types share one name space in each schema.
    pub fn named(&self, schema: Oid, name: &str) -> Option<&Object> {
        self.object(*self.names.get(&schema)?.get(name)?)
    }

    /// Every object, in OID order.
    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.entries.values().map(|entry| &entry.object)
    }

    pub fn apply(&mut self, change: &Change) {
        self.version = Version::fresh();
        match change {
            Change::Put(object) => self.put(object.clone()),
            Change::Remove(oid) => drop(self.remove(*oid)),
            Change::Analyzed(statistics) => {
                self.amend(statistics.table, |relation| relation.statistics = Some(statistics.clone()));
            }
        }
    }

    fn put(&mut self, object: Object) {
        let oid = object.oid();
        let earlier = self.remove(oid).and_then(|entry| entry.relation.clone());
        self.names.entry(object.schema()).or_default().insert(object.name().to_owned(), oid);
        self.aliases.extend(object.aliases().into_iter().map(|alias| (alias, oid)));
        let relation = match &object {
            Object::Table(table) => Some(Arc::new(match earlier {
                Some(earlier) => Relation { table: table.clone(), ..Relation::clone(&earlier) },
                None => Relation { table: table.clone(), indexes: Vec::new(), statistics: None },
            })),
            Object::Index(index) => {
                self.amend(index.table, |relation| {
                    let position = relation.indexes.partition_point(|other| other.oid.0 < oid.0);
                    relation.indexes.insert(position, index.clone());
                });
                None
            }
            _ => None,
        };
        self.entries.insert(oid.0, Arc::new(Entry { object, version: self.version, relation }));
    }

    fn remove(&mut self, oid: Oid) -> Option<Arc<Entry>> {
        let entry = self.entries.remove(&oid.0)?;
        let schema = entry.object.schema();
        if let Some(names) = self.names.get_mut(&schema) {
            names.remove(entry.object.name());
            if names.is_empty() {
                self.names.remove(&schema);
            }
        }
        for alias in entry.object.aliases() {
            self.aliases.remove(&alias);
        }
        if let Object::Index(index) = &entry.object {
            self.amend(index.table, |relation| relation.indexes.retain(|other| other.oid != oid));
        }
        Some(entry)
    }

    fn amend(&mut self, table: Oid, change: impl FnOnce(&mut Relation)) {
        if let Some(entry) = self.entries.get_mut(&table.0).map(Arc::make_mut)
            && let Some(relation) = &mut entry.relation
        {
            change(Arc::make_mut(relation));
            entry.version = self.version;
        }
    }
}
