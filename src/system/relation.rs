//! How a system relation is declared, how it enters the catalog, and how its rows are read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use cottle_catalog::{
    Acl, AclItem, BOOTSTRAP_ROLE, Catalog, Change, FIRST_USER_OID, Object, PG_CATALOG, PUBLIC_ROLE, Privileges, Schema,
    Sql, Table, TableColumn, TableKind,
};
use cottle_executor::VirtualRead;
use cottle_types::{Batch, Error, Oid, Result, Value};

use super::derived::Derived;
use super::dictionary::{self, Dictionary};
use super::sink::{self, Declared, Sink};
use super::{DERIVED_VIEWS, VIEWS, information_schema, sequence};
use crate::statement::SessionState;

/// Each row has a value for each column that is not constant.
pub(super) type Rows = Vec<Vec<Value>>;

/// A relation of `pg_catalog` whose rows are computed when it is read.
pub(super) struct View {
    pub name: &'static str,
    /// PostgreSQL's own, for a catalog that has a fixed one. A new view takes any that is free from 15,000 to 16,383,
    /// and the server names a free one if it is not. Users' stored views refer to it, so it never changes.
    pub oid: u32,
    /// The OID of the type of its rows, chosen in the same way. That type's array has the next.
    pub row_type: u32,
    pub readers: Readers,
    /// `name type, ...`. A column with `= value` or `= null` after its type has that in every row, and rows omit it.
    pub columns: &'static str,
    pub rows: fn(&SessionState) -> Rows,
}

/// Who may select from a system relation. Its rows may still leave out what a role should not see.
#[derive(Clone, Copy)]
pub(super) enum Readers {
    Everyone,
    Superusers,
}

/// Clients are told that a relation with a lower OID is a table, as PostgreSQL's catalogs are.
pub(super) const FIRST_VIEW_OID: u32 = 9100;

pub(super) const INFORMATION_SCHEMA: Oid = Oid(13_999);

/// Where the OIDs of new system relations start.
const FIRST_FREE_OID: u32 = 15_000;

/// The declaration that gives a computed relation its rows.
enum Provider {
    View(&'static View),
    Dictionary(&'static Dictionary),
}

/// A relation whose rows are computed, with its columns parsed.
struct Virtual {
    name: &'static str,
    row_type: u32,
    readers: Readers,
    columns: Vec<Declared>,
    provider: Provider,
}

fn all_virtual() -> impl Iterator<Item = (Oid, Virtual)> {
    let views = VIEWS.iter().copied().flatten().map(|view| {
        let View { name, oid, row_type, readers, columns, .. } = *view;
        (
            Oid(oid),
            Virtual { name, row_type, readers, columns: sink::declared(columns), provider: Provider::View(view) },
        )
    });
    views.chain(dictionary::all().map(|dictionary| {
        let Dictionary { name, oid, row_type, columns, .. } = *dictionary;
        let provider = Provider::Dictionary(dictionary);
        (Oid(oid), Virtual { name, row_type, readers: Readers::Everyone, columns: sink::declared(columns), provider })
    }))
}

static VIRTUAL: LazyLock<BTreeMap<Oid, Virtual>> = LazyLock::new(|| all_virtual().collect());

/// An access list that gives the first role `all`, and everyone `public`.
fn open_acl(all: Privileges, public: Privileges) -> Acl {
    let granted =
        |grantee, privileges| AclItem { grantee, grantor: BOOTSTRAP_ROLE, privileges, grantable: Privileges::NONE };
    Some(vec![granted(BOOTSTRAP_ROLE, all), granted(PUBLIC_ROLE, public)])
}

impl Readers {
    fn acl(self) -> Acl {
        match self {
            Self::Everyone => open_acl(Privileges::SELECT, Privileges::SELECT),
            Self::Superusers => None,
        }
    }
}

fn virtual_table(oid: Oid, relation: &Virtual) -> Table {
    let oids = [oid, Oid(relation.row_type), Oid(relation.row_type + 1)];
    let columns = relation.columns.iter().map(|column| TableColumn::new(column.name, column.ty)).collect();
    Table { columns, acl: relation.readers.acl(), ..Table::new(oids, PG_CATALOG, relation.name, TableKind::Virtual) }
}

fn derived_table(schema: Oid, view: &Derived) -> Table {
    let kind = TableKind::View { query: Sql::plain(view.query()), rule: Oid(view.oid + 3) };
    let table = Table::new([0, 1, 2].map(|offset| Oid(view.oid + offset)), schema, view.name, kind);
    Table { columns: view.table_columns(), acl: view.readers.acl(), ..table }
}

/// The declarations are part of the program, so two that take the same OID are a bug that stops the server's start.
fn assert_distinct_oids(tables: &[Table]) {
    let oids = |table: &Table| {
        [table.oid.0, table.row_type.0, table.row_type.0 + 1].into_iter().chain(table.rule().map(|rule| rule.0))
    };
    let mut taken = BTreeSet::new();
    for table in tables {
        if let Some(oid) = oids(table).find(|oid| *oid >= FIRST_USER_OID || !taken.insert(*oid)) {
            let last = tables.iter().flat_map(oids).filter(|oid| *oid < FIRST_USER_OID).max().unwrap_or_default();
            let free = FIRST_FREE_OID.max(last + 1);
            panic!("{} cannot have the OID {oid}; those from {free} on are free", table.name);
        }
    }
}

/// Adds the system's schemas and relations to a catalog.
pub(super) fn define_all(catalog: &mut Catalog) {
    let acl = open_acl(Privileges::USAGE | Privileges::CREATE, Privileges::USAGE);
    let schema = Schema { acl, ..Schema::new(INFORMATION_SCHEMA, "information_schema", BOOTSTRAP_ROLE) };
    catalog.apply(&Change::Put(Object::Schema(Arc::new(schema))));
    let mut tables: Vec<Table> = all_virtual().map(|(oid, relation)| virtual_table(oid, &relation)).collect();
    tables.extend(DERIVED_VIEWS.iter().copied().flatten().map(|view| derived_table(PG_CATALOG, view)));
    tables.extend(information_schema::views().map(|view| derived_table(INFORMATION_SCHEMA, view)));
    assert_distinct_oids(&tables);
    for table in tables {
        catalog.apply(&Change::Put(Object::Table(Arc::new(table))));
    }
    for domain in information_schema::domains() {
        catalog.apply(&Change::Put(Object::Type(Arc::new(domain))));
    }
    for routine in information_schema::routines(catalog) {
        catalog.apply(&Change::Put(Object::Routine(Arc::new(routine))));
    }
}

/// A system relation's rows, or `None` if it cannot find them by the key that is asked for.
pub(super) fn read(state: &SessionState, read: &VirtualRead<'_>) -> Result<Option<Batch>> {
    let Some(relation) = VIRTUAL.get(&read.table.oid) else {
        return sequence::as_row(state, read);
    };
    // The first column names the row's own object. In any other, zero names none, and many rows may have it.
    if read.key.is_some_and(|(position, values)| position > 0 && values.contains(&Oid::INVALID.into())) {
        return Ok(None);
    }
    let mut out = Sink::new(&relation.columns, read.columns);
    match (&relation.provider, read.key.map(|(position, values)| (&relation.columns[position], values))) {
        (Provider::View(view), None) => (view.rows)(state).iter().try_for_each(|row| out.push(row))?,
        (Provider::Dictionary(dictionary), None) if dictionary.name == "pg_depend" => {
            let read_all = || {
                let mut out = Sink::of_all(&relation.columns);
                dictionary.read(state, None, &mut out).map(|()| out.finish())
            };
            return state.dependency_rows.columns(state.dictionary(), read.columns, read_all).map(Some);
        }
        (Provider::Dictionary(dictionary), None) => dictionary.read(state, None, &mut out)?,
        (Provider::Dictionary(dictionary), Some((key, values))) if dictionary.has_key(key.name) => {
            for value in values {
                out.restrict(key, value);
                dictionary.read(state, Some((key.name, value)), &mut out)?;
            }
        }
        _ => return Ok(None),
    }
    Ok(Some(out.finish()))
}

/// The rows of a catalog that have `value` in the column `key`.
pub(super) fn look_up(state: &SessionState, catalog: Oid, key: &str, value: &Value) -> Result<Rows> {
    let relation = VIRTUAL.get(&catalog).ok_or_else(|| Error::internal("a system relation has no definition"))?;
    let mut out = Sink::of_all(&relation.columns);
    relation.columns.iter().filter(|column| column.name == key).for_each(|column| out.restrict(column, value));
    match relation.provider {
        Provider::View(view) => (view.rows)(state).iter().try_for_each(|row| out.push(row))?,
        Provider::Dictionary(dictionary) => dictionary.read(state, Some((key, value)), &mut out)?,
    }
    let batch = out.finish();
    Ok((0..batch.rows).map(|row| batch.row(row)).collect())
}
