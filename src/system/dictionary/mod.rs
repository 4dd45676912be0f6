//! PostgreSQL's catalogs of a database's objects, computed from ours when they are read.
//!
//! A [`Dictionary`] says which rows each [`Source`] gives it. A full scan visits every source. A look-up by one of
//! the dictionary's keys visits only those that the key's [`Finder`] names, so its cost does not grow with the schema.

mod addresses;
mod collations;
mod constraints;
mod links;
mod operators;
mod ranges;
mod relations;
mod routines;
mod types;

pub(super) use addresses::describe_object;
pub(super) use constraints::{Constraint, Rule, constraints};
use cottle_catalog::{Catalog, Object, PG_CATALOG};
use cottle_types::{DeclaredType, Function, Oid, Result, Type, Value, all_functions, functions};
pub(super) use links::class;
pub(super) use operators::{OperatorEntry, operator_by_oid, operators_named};

use super::sink::Sink;
use crate::statement::SessionState;

/// A catalog whose rows describe the objects of a database. Everyone may read it.
pub(super) struct Dictionary {
    pub name: &'static str,
    pub oid: u32,
    /// As in [`View::row_type`](super::View::row_type).
    pub row_type: u32,
    /// As in [`View::columns`](super::View::columns).
    pub columns: &'static str,
    keys: &'static [(&'static str, Finder)],
    describe: fn(&mut Scan<'_>, Source<'_>) -> Result<()>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Object(&'a Object),
    Type(&'static DeclaredType),
    Function(&'static Function),
    /// One that is looked up by its OID.
    Collation(&'a cottle_catalog::CollationDefinition),
    /// The built-in operators, casts, operator classes and collations.
    OtherBuiltIns,
}

/// Gives every source that has rows with this value in the key, each once. It may give others too.
type Finder = for<'a> fn(&'a Catalog, &Value) -> Vec<Source<'a>>;

struct Scan<'a> {
    state: &'a SessionState,
    catalog: &'a Catalog,
    out: &'a mut Sink,
}

pub(super) fn all() -> impl Iterator<Item = &'static Dictionary> {
    [
        relations::ALL,
        constraints::ALL,
        types::ALL,
        ranges::ALL,
        routines::ALL,
        operators::ALL,
        links::ALL,
        collations::ALL,
    ]
    .into_iter()
    .flatten()
}

impl Dictionary {
    pub fn has_key(&self, column: &str) -> bool {
        self.keys.iter().any(|key| key.0 == column)
    }

    /// Gives `out` at least the rows that have that value in that key, or else all of them.
    pub fn read(&self, state: &SessionState, key: Option<(&str, &Value)>, out: &mut Sink) -> Result<()> {
        let catalog = state.dictionary();
        let scan = &mut Scan { state, catalog: &catalog, out };
        let finder = |(column, value)| Some(self.keys.iter().find(|key| key.0 == column)?.1(&catalog, value));
        let mut describe = |source| (self.describe)(scan, source);
        match key.and_then(finder) {
            Some(sources) => sources.into_iter().try_for_each(describe),
            None => {
                DeclaredType::built_ins().map(Source::Type).try_for_each(&mut describe)?;
                all_functions().iter().map(Source::Function).try_for_each(&mut describe)?;
                describe(Source::OtherBuiltIns)?;
                catalog.objects().map(Source::Object).try_for_each(describe)
            }
        }
    }
}

fn oid_in(value: &Value) -> Oid {
    Oid(value.datum().int() as u32)
}

/// The object that has the OID, as its own or for one of its parts.
fn by_oid<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    let oid = oid_in(value);
    if oid.0 >= cottle_catalog::FIRST_USER_OID {
        return catalog.type_owner(oid).map(Source::Object).into_iter().collect();
    }
    let has_oid = |known: &&DeclaredType| known.ty.oid == oid || known.array.is_some_and(|array| array.oid == oid);
    let types = DeclaredType::built_ins().filter(has_oid).map(Source::Type);
    let function = cottle_types::function_by_oid(oid).map(Source::Function);
    types.chain(function).chain(catalog.type_owner(oid).map(Source::Object)).collect()
}

/// The same, with a table's indexes and triggers, and the foreign keys from and to it.
fn by_table<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    let Some(relation) = catalog.relation(oid_in(value)) else { return by_oid(catalog, value) };
    let inward = relation.referenced_by.iter().filter(|key| key.table != key.parent);
    let keys = relation.foreign_keys.iter().chain(inward).map(|key| key.oid);
    let parts =
        relation.all_indexes().map(|index| index.oid).chain(keys).chain(relation.triggers.iter().map(|it| it.oid));
    [relation.table.oid].into_iter().chain(parts).filter_map(|oid| catalog.object(oid)).map(Source::Object).collect()
}

/// The object that has the OID, and all that depend on it.
fn by_dependence<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    let Some(object) = catalog.type_owner(oid_in(value)) else { return Vec::new() };
    let mut users: Vec<&Object> =
        catalog.dependents(object).into_iter().map(|(user, _)| user).chain([object]).collect();
    users.sort_by_key(|user| user.oid());
    users.dedup_by_key(|user| user.oid());
    users.into_iter().map(Source::Object).collect()
}

/// Whatever has the name, or an array type of that name, in any schema.
fn by_name<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    let name = value.as_str().unwrap_or_default();
    let names = || [name].into_iter().chain(name.strip_prefix('_'));
    let routines = catalog.routines_named(name).iter().filter_map(|oid| catalog.object(*oid));
    let objects = names().flat_map(|name| catalog.named_anywhere(name)).chain(routines).map(Source::Object);
    let built_in = names().filter_map(DeclaredType::by_name).map(Source::Type);
    built_in.chain(functions(name).iter().copied().map(Source::Function)).chain(objects).collect()
}

/// Whatever lies in the schema, but for the built-in types and operators.
fn routines_by_schema<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    let schema = oid_in(value);
    let built_in = all_functions().iter().filter(|_| schema == PG_CATALOG);
    let own = catalog.objects().filter(|object| object.schema() == schema);
    built_in.map(Source::Function).chain(own.map(Source::Object)).collect()
}

/// The object that a source is, or else nothing to describe.
macro_rules! object {
    ($source:expr) => {
        match $source {
            super::Source::Object(object) => object,
            _ => return Ok(()),
        }
    };
    ($source:expr, $kind:ident) => {
        match $source {
            super::Source::Object(cottle_catalog::Object::$kind(object)) => object,
            _ => return Ok(()),
        }
    };
}
use object;

/// `attnum` and its kin count from one.
fn numbers(positions: &[usize]) -> Value {
    super::array(Type::INT2, positions.iter().map(|position| position + 1))
}

/// An `int2vector` or an `oidvector`, which counts from zero.
fn vector(element: Type, items: impl Iterator<Item = impl Into<Value>>) -> Result<Value> {
    let (items, mut bytes): (Vec<Value>, _) = (items.map(Into::into).collect(), Vec::new());
    let dimension = cottle_types::Dimension { length: items.len() as i32, lower: 0 };
    cottle_types::Array::write_each(element, &[dimension], &|index| items[index].datum(), &mut bytes)?;
    Ok(bytes.into())
}

/// Names with their values, as a `text[]` of `name=value`, or NULL if there are none.
pub(super) fn options(options: &[(String, String)]) -> Value {
    let texts = options.iter().map(|(name, value)| format!("{name}={value}"));
    if options.is_empty() { Value::Null } else { super::array(Type::TEXT, texts) }
}
