//! One database's definitions at one moment, in maps that share structure with their predecessors.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cottle_types::{FunctionHandle, Oid, Type};
use imbl::{HashMap, OrdMap, OrdSet};

use crate::access::Access;
use crate::{
    AccessChange, Cast, Dependence, Domain, Object, Operator, Relation, Routine, Sequence, Statistics, Table,
    TableColumn, TableKind,
};

#[derive(Clone, Debug)]
pub enum Change {
    Put(Object),
    Remove(Oid),
    Analyzed(Arc<Statistics>),
    Access(AccessChange),
}

/// Identifies one state of a catalog or of an object. No two states in a process share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Version(pub u64);

impl Version {
    pub(crate) fn fresh() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub object: Object,
    /// Changes with the object, and for a table with all that hangs on it.
    version: Version,
    pub relation: Option<Arc<Relation>>,
}

/// It compares two states of one object.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.version == other.version
    }
}

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub(crate) version: Version,
    pub(crate) entries: OrdMap<u32, Arc<Entry>>,
    aliases: HashMap<Oid, Oid>,
    names: HashMap<Oid, HashMap<String, Oid>>,
    /// The routines of each name, in all schemas.
    routines: HashMap<String, Vec<Oid>>,
    /// The operators of each name, in all schemas.
    operators: HashMap<String, Vec<Oid>>,
    /// By the types from and to which they convert.
    casts: HashMap<(Oid, Oid), Oid>,
    /// Changes with any operator or cast. They seldom do, and a plan asks about dozens.
    pub(crate) operators_version: Version,
    /// Pairs of an OID and an object that depends on it.
    dependents: OrdSet<(Oid, Oid)>,
    pub(crate) access: Access,
}

impl Catalog {
    pub fn version(&self) -> Version {
        self.version
    }

    /// This database's objects, with the roles and databases of `server`. It copies neither.
    pub fn joined_with(&self, server: &Catalog) -> Catalog {
        Catalog { version: Version::fresh(), access: self.access.joined_with(&server.access), ..self.clone() }
    }

    pub fn object(&self, oid: Oid) -> Option<&Object> {
        self.entries.get(&oid.0).map(|entry| &entry.object)
    }

    /// The object to which an OID belongs, be it the object's own or that of its row type, its array type, its entry
    /// in `pg_class`, or one of its labels or constraints.
    pub fn type_owner(&self, oid: Oid) -> Option<&Object> {
        self.object(self.aliases.get(&oid).copied().unwrap_or(oid))
    }

    pub fn version_of(&self, oid: Oid) -> Option<Version> {
        self.entries.get(&oid.0).map(|entry| entry.version)
    }

    pub fn relation(&self, oid: Oid) -> Option<&Arc<Relation>> {
        let entry = self.entries.get(&oid.0)?;
        entry.relation.as_ref().filter(|_| matches!(entry.object, Object::Table(_)))
    }

    /// A relation, or a sequence as the virtual table of one row that a query sees.
    pub fn readable(&self, oid: Oid) -> Option<&Arc<Relation>> {
        self.entries.get(&oid.0)?.relation.as_ref()
    }

    pub fn routine(&self, oid: Oid) -> Option<&Arc<Routine>> {
        if let Object::Routine(routine) = self.object(oid)? { Some(routine) } else { None }
    }

    pub fn domain(&self, ty: Oid) -> Option<&Domain> {
        if let Object::Type(ty) = self.object(ty)? { ty.domain() } else { None }
    }

    /// The type under any domains, with its modifier.
    pub fn base_type(&self, mut ty: Type, mut typmod: i32) -> (Type, i32) {
        while let Some(domain) = self.domain(ty.oid) {
            (ty, typmod) = (domain.base, domain.typmod);
        }
        (ty, typmod)
    }

    /// Tables, indexes, sequences and types share one name space in each schema.
    pub fn named(&self, schema: Oid, name: &str) -> Option<&Object> {
        self.object(*self.names.get(&schema)?.get(name)?)
    }

    /// The objects of this name in every name space.
    pub fn named_anywhere(&self, name: &str) -> Vec<&Object> {
        self.names.values().filter_map(|names| self.object(*names.get(name)?)).collect()
    }

    /// The functions and procedures of this name, in all schemas.
    pub fn routines_named(&self, name: &str) -> &[Oid] {
        self.routines.get(name).map_or(&[], Vec::as_slice)
    }

    /// The operators of this name, in all schemas.
    pub fn operators_named(&self, name: &str) -> impl Iterator<Item = &Arc<Operator>> {
        let found = self.operators.get(name).into_iter().flatten();
        found.filter_map(|oid| if let Object::Operator(operator) = self.object(*oid)? { Some(operator) } else { None })
    }

    /// The cast that the database defines between just these types.
    pub fn defined_cast(&self, from: Type, to: Type) -> Option<&Arc<Cast>> {
        if self.casts.is_empty() {
            return None;
        }
        if let Object::Cast(cast) = self.object(*self.casts.get(&(from.oid, to.oid))?)? { Some(cast) } else { None }
    }

    /// The way from one type to another, be it built in or the database's own.
    pub fn find_cast(&self, from: Type, to: Type) -> Option<cottle_types::Cast> {
        let base = |ty: Type| self.base_type(ty, -1).0;
        cottle_types::find_cast(from, to, &base, &|from, to| self.callable_cast(self.defined_cast(from, to)?))
    }

    /// A cast with its function.
    pub(crate) fn callable_cast(&self, cast: &Cast) -> Option<cottle_types::Cast> {
        let function = match cast.function {
            Some(oid) => {
                self.routine(oid).map(|routine| FunctionHandle::defined(routine.as_function(routine.volatility)))
            }
            None => None,
        };
        let Cast { oid, from, to, context, .. } = *cast;
        (function.is_some() == cast.function.is_some()).then_some(cottle_types::Cast {
            oid,
            from,
            to,
            context,
            function,
        })
    }

    /// The objects in a name space, in no order.
    pub fn within(&self, space: Oid) -> impl Iterator<Item = &Object> {
        self.names.get(&space).into_iter().flat_map(HashMap::values).filter_map(|oid| self.object(*oid))
    }

    /// Every object, in OID order.
    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.entries.values().map(|entry| &entry.object)
    }

    /// Whatever depends on an object, on one of its columns or on a type that it defines, in OID order.
    pub fn dependents(&self, object: &Object) -> Vec<(&Object, Dependence)> {
        let oids = match object {
            Object::Table(table) => vec![table.oid, table.row_type, table.row_array_type],
            Object::Type(ty) => vec![ty.oid, ty.array_oid],
            other => vec![other.oid()],
        };
        let pairs = oids.iter().flat_map(|oid| self.dependents.range((*oid, Oid(0))..=(*oid, Oid(u32::MAX))));
        let mut users: Vec<Oid> = pairs.map(|(_, user)| *user).collect();
        users.sort_unstable();
        users.dedup();
        let mut found = Vec::new();
        for user in users.into_iter().filter_map(|user| self.object(user)) {
            let wanted = user.dependences().into_iter().filter(|dependence| oids.contains(&dependence.on.object));
            found.extend(wanted.map(|dependence| (user, dependence)));
        }
        found
    }

    pub fn apply(&mut self, change: &Change) {
        self.version = Version::fresh();
        match change {
            Change::Put(object) => self.put(object.clone()),
            Change::Remove(oid) => drop(self.remove(*oid)),
            Change::Access(change) => self.access.apply(change),
            Change::Analyzed(statistics) => {
                self.amend(statistics.table, |relation| relation.statistics = Some(statistics.clone()));
            }
        }
    }

    fn put(&mut self, object: Object) {
        let oid = object.oid();
        let earlier = self.remove(oid).and_then(|entry| entry.relation.clone());
        if let Some(space) = object.name_space() {
            self.names.entry(space).or_default().insert(object.name().to_owned(), oid);
        }
        self.aliases.extend(object.aliases().into_iter().map(|alias| (alias, oid)));
        self.dependents.extend(object.dependences().into_iter().map(|dependence| (dependence.on.object, oid)));
        let relation = match (&object, earlier) {
            (Object::Table(table), Some(earlier)) => {
                Some(Relation { table: table.clone(), ..Relation::clone(&earlier) })
            }
            (Object::Table(table), None) => Some(Relation::bare(table.clone())),
            (Object::Sequence(sequence), _) => Some(Relation::bare(Arc::new(as_table(sequence)))),
            _ => None,
        };
        self.attach(&object);
        self.entries.insert(oid.0, Arc::new(Entry { object, version: self.version, relation: relation.map(Arc::new) }));
    }

    fn attach(&mut self, object: &Object) {
        fn insert<T, K: Ord>(list: &mut Vec<Arc<T>>, item: &Arc<T>, key: impl Fn(&T) -> K) {
            list.insert(list.partition_point(|other| key(other) < key(item)), item.clone());
        }
        match object {
            Object::Index(index) => self.amend(index.table, |relation| {
                let list = if index.unfinished { &mut relation.unfinished_indexes } else { &mut relation.indexes };
                insert(list, index, |index| index.oid);
            }),
            Object::ForeignKey(key) => {
                self.amend(key.table, |relation| insert(&mut relation.foreign_keys, key, |key| key.oid));
                self.amend(key.parent, |relation| insert(&mut relation.referenced_by, key, |key| key.oid));
            }
            Object::Trigger(trigger) => {
                self.amend(trigger.table, |relation| insert(&mut relation.triggers, trigger, |it| it.name.clone()));
            }
            Object::Routine(routine) => add_overload(&mut self.routines, &routine.name, routine.oid),
            Object::Operator(operator) => {
                add_overload(&mut self.operators, &operator.name, operator.oid);
                self.operators_version = self.version;
            }
            Object::Cast(cast) => {
                self.casts.insert((cast.from.oid, cast.to.oid), cast.oid);
                self.operators_version = self.version;
            }
            Object::Schema(_)
            | Object::Table(_)
            | Object::Sequence(_)
            | Object::Type(_)
            | Object::Extension(_)
            | Object::OperatorClass(_)
            | Object::Collation(_) => {}
        }
    }

    fn remove(&mut self, oid: Oid) -> Option<Arc<Entry>> {
        let entry = self.entries.remove(&oid.0)?;
        let object = &entry.object;
        // Two objects that exchange names are put one after the other.
        if let Some(space) = object.name_space()
            && let Some(names) = self.names.get_mut(&space).filter(|names| names.get(object.name()) == Some(&oid))
        {
            names.remove(object.name());
            if names.is_empty() {
                self.names.remove(&space);
            }
        }
        for alias in object.aliases() {
            self.aliases.remove(&alias);
        }
        for dependence in object.dependences() {
            self.dependents.remove(&(dependence.on.object, oid));
        }
        if let Some(table) = object.table() {
            self.amend(table, |relation| {
                relation.indexes.retain(|other| other.oid != oid);
                relation.unfinished_indexes.retain(|other| other.oid != oid);
                relation.foreign_keys.retain(|other| other.oid != oid);
                relation.triggers.retain(|other| other.oid != oid);
            });
        }
        match object {
            Object::ForeignKey(key) => {
                self.amend(key.parent, |relation| relation.referenced_by.retain(|other| other.oid != oid));
            }
            Object::Routine(routine) => remove_overload(&mut self.routines, &routine.name, oid),
            Object::Operator(operator) => {
                remove_overload(&mut self.operators, &operator.name, oid);
                self.operators_version = self.version;
            }
            Object::Cast(cast) => {
                // Another may have taken its place already, when a transaction's copy takes in what others committed.
                self.casts.retain(|types, found| *types != (cast.from.oid, cast.to.oid) || *found != oid);
                self.operators_version = self.version;
            }
            Object::Schema(_)
            | Object::Table(_)
            | Object::Index(_)
            | Object::Sequence(_)
            | Object::Type(_)
            | Object::Trigger(_)
            | Object::Extension(_)
            | Object::OperatorClass(_)
            | Object::Collation(_) => {}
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

fn add_overload(all: &mut HashMap<String, Vec<Oid>>, name: &str, oid: Oid) {
    let overloads = all.entry(name.to_owned()).or_default();
    overloads.insert(overloads.partition_point(|other| *other < oid), oid);
}

fn remove_overload(all: &mut HashMap<String, Vec<Oid>>, name: &str, oid: Oid) {
    let Some(overloads) = all.get_mut(name) else { return };
    overloads.retain(|other| *other != oid);
    if overloads.is_empty() {
        all.remove(name);
    }
}

fn as_table(sequence: &Sequence) -> Table {
    let oids = [sequence.oid, Type::RECORD.oid, Type::RECORD_ARRAY.oid];
    let columns = [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)];
    Table {
        columns: columns.map(|(name, ty)| TableColumn { not_null: true, ..TableColumn::new(name, ty) }).into(),
        owner: sequence.owner,
        acl: sequence.acl.clone(),
        ..Table::new(oids, sequence.schema, &sequence.name, TableKind::Virtual)
    }
}
