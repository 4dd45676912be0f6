//! The relations and functions that tell of the server and its databases.
//!
//! A system relation is one definition of one of three kinds. A [`View`] is a Rust function that gives all its rows.
//! A [`Dictionary`](dictionary::Dictionary) describes the catalog's objects, and can find one without visiting the
//! others. A [`Derived`] one is a query over those two, which the optimizer plans like any view.
//!
//! Each file here declares the views and functions of one subject, and the lists below name the files.

mod absent;
mod activity;
mod advisory;
mod age;
mod current_of;
mod definitions;
mod derived;
mod dictionary;
mod fixed;
mod functions;
mod information_schema;
mod inquiry;
mod notifications;
mod object_names;
mod planning;
mod privilege;
mod progress;
mod properties;
mod relation;
mod search_names;
mod sequence;
mod settings;
mod shared;
mod sink;
mod sizes;
mod updatable;
mod usage;

use cottle_catalog::Catalog;
use cottle_executor::VirtualRead;
use cottle_types::{Array, Batch, Builder, Kind, Oid, Result, Type, Value};
use derived::Derived;
pub(crate) use object_names::{full_name, routine_by_oid};
use object_names::{object_name, object_oid, qualified_name, type_name};
use relation::{FIRST_VIEW_OID, INFORMATION_SCHEMA, Readers, Rows, View, look_up};

use crate::statement::{SessionState, SystemCatalogs};

/// The relations of `pg_catalog` whose rows a function gives, by the file that declares them.
const VIEWS: &[&[View]] =
    &[absent::VIEWS, activity::VIEWS, fixed::VIEWS, planning::VIEWS, settings::VIEWS, shared::VIEWS, usage::VIEWS];

/// The views of `pg_catalog` that are queries.
const DERIVED_VIEWS: &[&[Derived]] = &[derived::VIEWS];

/// The server's own functions, by the file that declares them.
const FUNCTIONS: &[fn(&mut Builder)] = &[
    functions::declare,
    activity::declare,
    advisory::declare,
    age::declare,
    definitions::declare,
    information_schema::declare,
    inquiry::declare,
    privilege::declare,
    progress::declare,
    properties::declare,
    sequence::declare,
    settings::declare,
    notifications::declare,
    updatable::declare,
    sizes::declare,
    usage::declare,
    current_of::declare,
];

macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$(cottle_types::Value::from($value)),*]
    };
}
use row;

fn array(element: Type, items: impl Iterator<Item = impl Into<Value>>) -> Value {
    Array::value(element, &items.map(Into::into).collect::<Vec<_>>()).unwrap_or_default()
}

/// The catalog that every database starts from. It also registers the server's functions, which its views call.
pub(crate) fn built_in_catalog() -> Catalog {
    register_functions();
    let mut catalog = Catalog::default();
    relation::define_all(&mut catalog);
    catalog
}

/// `pg_catalog` and `information_schema`, for any session.
pub(crate) struct Catalogs;

impl SystemCatalogs for Catalogs {
    fn rows(&self, state: &SessionState, read: &VirtualRead<'_>) -> Result<Option<Batch>> {
        relation::read(state, read)
    }

    fn type_name(&self, state: &SessionState, ty: Type, modifier: i32) -> String {
        type_name(state, ty, modifier)
    }

    fn object_name(&self, state: &SessionState, kind: Kind, oid: Oid) -> Option<String> {
        object_name(state, kind, oid)
    }

    fn object_oid(&self, state: &SessionState, kind: Kind, name: &str) -> Result<Oid> {
        object_oid(state, kind, name)
    }
}

/// Builds the table of built-in types and functions, unless that has been done.
pub fn register_functions() {
    let declare = |builder: &mut Builder| {
        cottle_functions::declare(builder);
        FUNCTIONS.iter().for_each(|declare| declare(builder));
    };
    cottle_types::install(declare, cottle_extensions::ALL);
}

#[cfg(test)]
mod tests {
    use cottle_types::{Body, all_functions};

    #[test]
    fn no_function_that_needs_the_session_may_be_called_without_one() {
        super::register_functions();
        for function in all_functions().iter().filter(|function| matches!(function.body, Body::Server(..))) {
            assert!(!function.is_self_contained(), "{} must be marked stable or volatile", function.name);
        }
    }
}
