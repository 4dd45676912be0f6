//! The relations and functions that tell of the server and its databases.
//!
//! A system relation is one definition of one of three kinds. A [`View`] is a Rust function that gives all its rows.
//! A [`Dictionary`] describes the catalog's objects, and can find one without visiting the others. A
//! [`Derived`](derived::Derived) one is a query over those two, which the optimizer plans like any view.

mod absent;
mod activity;
mod advisory;
mod age;
mod definitions;
mod derived;
mod dictionary;
mod fixed;
mod functions;
mod information_schema;
mod inquiry;
mod object_names;
mod planning;
mod privilege;
mod properties;
mod sequence;
mod settings;
mod shared;
mod sink;
mod sizes;
mod usage;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use cottle_catalog::*;
use cottle_executor::VirtualRead;
use cottle_types::{Array, Batch, Error, Oid, Result, Type, Value};

use crate::session::State;
use dictionary::Dictionary;
use sink::{Declared, Sink};

pub(crate) use object_names::{full_name, object_name, object_oid, qualified_name, routine_by_oid, type_name};
pub(crate) use sequence::Counter;
pub(crate) use usage::{Event, Ledger, Upkeep};

type Rows = Vec<Vec<Value>>;

/// A relation of `pg_catalog` whose rows are computed when it is read.
struct View {
    name: &'static str,
    /// PostgreSQL's own for a catalog that has a fixed one, and else from [`FIRST_VIEW_OID`].
    oid: u32,
    /// `name type, ...`. A column with `= value` or `= null` after its type has that in every row, and rows omit it.
    columns: &'static str,
    rows: fn(&State) -> Rows,
}

macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$(cottle_types::Value::from($value)),*]
    };
}

use row;

fn array(element: Type, items: impl Iterator<Item = impl Into<Value>>) -> Value {
    Array::value(element, &items.map(Into::into).collect::<Vec<_>>()).unwrap_or_default()
}

/// Clients are told that a relation with a lower OID is a table, as PostgreSQL's catalogs are.
const FIRST_VIEW_OID: u32 = 9100;
/// The OIDs from here to the users' go to row types and derived views.
const FIRST_ASSIGNED_OID: u32 = 14_000;
const INFORMATION_SCHEMA: Oid = Oid(FIRST_ASSIGNED_OID - 1);

/// Every system relation, in the order in which they get those OIDs. Users' stored views name them by OID, so a line
/// is only ever added at the end.
const NUMBERED: &str = include_str!("numbered.txt");

/// The catalogs that hold secrets, which only superusers read.
const PRIVATE: [&str; 5] = ["pg_authid", "pg_shadow", "pg_user_mapping", "pg_hba_file_rules", "pg_statistic_ext_data"];

enum Provider {
    View(&'static View),
    Dictionary(&'static Dictionary),
}

struct Virtual {
    name: &'static str,
    columns: Vec<Declared>,
    provider: Provider,
}

static VIRTUAL: LazyLock<BTreeMap<Oid, Virtual>> = LazyLock::new(|| {
    let entry = |oid, name, columns, provider| (Oid(oid), Virtual { name, columns: sink::declared(columns), provider });
    let views =
        [activity::VIEWS, planning::VIEWS, settings::VIEWS, shared::VIEWS, fixed::VIEWS, usage::VIEWS, absent::VIEWS]
            .into_iter()
            .flatten();
    let views = views.map(|it| entry(it.oid, it.name, it.columns, Provider::View(it)));
    views.chain(dictionary::all().map(|it| entry(it.oid, it.name, it.columns, Provider::Dictionary(it)))).collect()
});

/// Adds the system's schemas and relations to the catalog that every database starts from.
pub(crate) fn define_views(catalog: &mut Catalog) {
    let granted =
        |grantee, privileges| AclItem { grantee, grantor: BOOTSTRAP_ROLE, privileges, grantable: Privileges::NONE };
    let open = |all, public| Some(vec![granted(BOOTSTRAP_ROLE, all), granted(PUBLIC_ROLE, public)]);
    let acl = open(Privileges::USAGE | Privileges::CREATE, Privileges::USAGE);
    let schema = Schema { acl, ..Schema::new(INFORMATION_SCHEMA, "information_schema", BOOTSTRAP_ROLE) };
    catalog.apply(&Change::Put(Object::Schema(Arc::new(schema))));
    let computed = VIRTUAL.iter().map(|(oid, relation)| {
        let columns = relation.columns.iter().map(|column| TableColumn::new(column.name, column.ty)).collect();
        (Some(*oid), PG_CATALOG, relation.name, columns, None)
    });
    let standard = information_schema::views().map(|view| (INFORMATION_SCHEMA, view));
    let derived = derived::VIEWS.iter().map(|view| (PG_CATALOG, view)).chain(standard);
    let derived = derived.map(|(schema, view)| (None, schema, view.name, view.table_columns(), Some(view.query())));
    let mut firsts: BTreeMap<&str, u32> = NUMBERED.lines().zip((FIRST_ASSIGNED_OID..).step_by(4)).collect();
    for (oid, schema, name, columns, query) in computed.chain(derived) {
        let first = firsts.remove(name).unwrap_or_else(|| panic!("{name} is not at the end of numbered.txt"));
        let kind = query
            .map_or(TableKind::Virtual, |query| TableKind::View { query: Sql::plain(query), rule: Oid(first + 3) });
        let acl = if PRIVATE.contains(&name) { None } else { open(Privileges::SELECT, Privileges::SELECT) };
        let table = Table::new([oid.unwrap_or(Oid(first)), Oid(first + 1), Oid(first + 2)], schema, name, kind);
        catalog.apply(&Change::Put(Object::Table(Arc::new(Table { columns, acl, ..table }))));
    }
    for routine in information_schema::routines(catalog) {
        catalog.apply(&Change::Put(Object::Routine(Arc::new(routine))));
    }
}

/// See [`Host::virtual_rows`](cottle_executor::Host::virtual_rows).
pub(crate) fn view_rows(state: &State, read: &VirtualRead<'_>) -> Result<Option<Batch>> {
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
            return state.dependencies.read(state, relation, dictionary, read.columns).map(Some);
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

/// All rows of a dictionary that depends on nothing but the catalog, and the catalog that they describe.
///
/// pg_dump scans `pg_depend` six times in its one transaction, and each column costs as much as all of them.
#[derive(Default)]
pub(crate) struct Remembered(RefCell<Option<(Arc<Catalog>, Batch)>>);

impl Remembered {
    fn read(&self, state: &State, relation: &Virtual, dictionary: &Dictionary, columns: &[usize]) -> Result<Batch> {
        let catalog = state.dictionary();
        let all = match self.0.take().filter(|(described, _)| Arc::ptr_eq(described, &catalog)) {
            Some((_, all)) => all,
            None => {
                let mut out = Sink::of_all(&relation.columns);
                dictionary.read(state, None, &mut out).map(|()| out.finish())?
            }
        };
        let wanted =
            Batch { columns: columns.iter().map(|place| all.columns[*place].clone()).collect(), rows: all.rows };
        self.0.replace(Some((catalog, all)));
        Ok(wanted)
    }

    pub fn forget(&self) {
        self.0.take();
    }
}

/// The rows of a catalog that have `value` in the column `key`.
fn look_up(state: &State, catalog: Oid, key: &str, value: &Value) -> Result<Rows> {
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

/// Builds the table of built-in types and functions, unless that has been done.
pub fn register_functions() {
    let declare = |builder: &mut cottle_types::Builder| {
        cottle_functions::declare(builder);
        functions::declare(builder);
        activity::declare(builder);
        advisory::declare(builder);
        age::declare(builder);
        definitions::declare(builder);
        information_schema::declare(builder);
        inquiry::declare(builder);
        privilege::declare(builder);
        properties::declare(builder);
        sequence::declare(builder);
        settings::declare(builder);
        crate::notification::declare(builder);
        crate::ddl::declare(builder);
        sizes::declare(builder);
        usage::declare(builder);
        crate::session::declare_current_of(builder);
    };
    cottle_types::install(declare, cottle_extensions::ALL);
}
