//! The views and functions that tell of the server itself.

mod activity;
mod advisory;
mod dictionary;
mod functions;
mod object_names;
mod planning;
mod sequence;

use std::sync::{Arc, Once};

use cottle_catalog::{Catalog, Change, Object, PG_CATALOG, Table, TableColumn, TableKind};
use cottle_types::{Error, Oid, Result, Type, Value};
pub(crate) use object_names::{full_name, object_name, object_oid, qualified_name};
pub(crate) use sequence::Counter;

use crate::session::State;

type Rows = Vec<Vec<Value>>;

/// A relation of `pg_catalog` whose rows are computed when it is read.
struct View {
    name: &'static str,
    /// PostgreSQL's own for a catalog that has a fixed one.
    oid: u32,
    /// `name type, ...`
    columns: &'static str,
    rows: fn(&State) -> Rows,
}

macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$(cottle_types::Value::from($value)),*]
    };
}
use row;

/// The row types of the views take two OIDs each, from here on.
const FIRST_ROW_TYPE: u32 = 10_000;

fn views() -> impl Iterator<Item = &'static View> {
    dictionary::VIEWS.iter().chain(activity::VIEWS).chain(planning::VIEWS)
}

pub(crate) fn define_views(catalog: &mut Catalog) {
    for (view, row_type) in views().zip((FIRST_ROW_TYPE..).step_by(2)) {
        let column = |text: &str| {
            let (name, ty) = text.trim().split_once(' ').expect("a system view's column has a type");
            TableColumn::new(name, Type::from_name(ty).expect("a system view's column has a built-in type"))
        };
        catalog.apply(&Change::Put(Object::Table(Arc::new(Table {
            columns: view.columns.split(',').map(column).collect(),
            ..Table::new([view.oid, row_type, row_type + 1].map(Oid), PG_CATALOG, view.name, TableKind::Virtual)
        }))));
    }
}

pub(crate) fn view_rows(state: &State, table: &Table) -> Result<Rows> {
    let view = views()
        .find(|view| view.oid == table.oid.0)
        .ok_or_else(|| Error::internal("a system view has no definition"))?;
    Ok((view.rows)(state))
}

pub(crate) fn register_functions() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        cottle_types::register(|builder| {
            functions::declare(builder);
            activity::declare(builder);
            advisory::declare(builder);
            sequence::declare(builder);
            crate::session::declare_current_of(builder);
        });
    });
}
