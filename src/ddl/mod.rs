//! Data definition. A statement locks what it will change, makes or drops segments in its transaction, and
//! applies [`Change`](cottle_catalog::Change)s to the session's own view of the catalog. Commit stores and
//! publishes them; rollback forgets them.

mod alter;
mod alter_column;
mod alter_table;
mod cluster;
mod collation;
mod column;
mod comment;
mod concurrent_drop;
mod concurrent_index;
mod constraint;
mod create_as;
mod database;
mod domain;
mod drop;
mod extension;
mod foreign_key;
mod index;
mod kept_bytes;
mod like;
mod locks;
mod names;
mod ownership;
mod parameters;
mod range_type;
mod refresh;
mod restate;
mod rewrite;
mod routine;
mod schema;
mod sequence;
mod table;
mod temporary;
mod trigger;
mod truncate;
mod user_type;
mod vacuum;
mod view;

use std::sync::Arc;

pub(crate) use column::is_system as is_system_column;
use cottle_catalog::{Change, Object, Table, TableLockMode};
use cottle_types::{Environment, Error, Notice, Oid, Result, bail, error};
pub(crate) use database::{close as close_database, set_shared_option as set_database_option};
pub(crate) use drop::remove_objects as drop_objects;
use locks::lock_for_change;
pub(crate) use locks::lock_for_new_owner;
pub(crate) use names::{
    check_not_built_in, distinct_columns, find, find_for_grant, find_table, lock_named, lock_table, no_such_relation,
};
pub(crate) use ownership::set_owner;
pub(crate) use temporary::{drop_temporary_objects, drop_temporary_schema, run_commit_actions};
pub(crate) use vacuum::vacuum_full;

use crate::statement::SessionState;

fn new_oid(state: &SessionState) -> Result<Oid> {
    state.cluster.store.new_oid()
}

/// Adds or replaces a definition, and keeps what it depends on from being dropped until the transaction ends.
fn put(state: &SessionState, object: Object) -> Result<()> {
    ownership::check_column_types(state, &object)?;
    let before = state.catalog().object(object.oid()).map(Object::dependences).unwrap_or_default();
    let mut added = object.dependences();
    added.retain(|dependence| !before.contains(dependence));
    state.change(Change::Put(object));
    for used in added.into_iter().map(|dependence| dependence.on) {
        let guard = || state.catalog().type_owner(used.object).map(|owner| owner.table().unwrap_or(owner.oid()));
        guard().map_or(Ok(()), |guard| state.lock_table(guard, TableLockMode::AccessShare))?;
        let lacks_column = |owner: &Object| {
            used.column
                .zip(owner.columns())
                .is_some_and(|(position, columns)| columns.get(position).is_none_or(|column| column.dropped))
        };
        if state.catalog().type_owner(used.object).is_none_or(lacks_column) {
            bail!(UNDEFINED_OBJECT, "an object that the definition uses has just been dropped");
        }
    }
    Ok(())
}

/// Adds a new object, which the current role then owns.
fn put_new(state: &SessionState, mut object: Object) -> Result<()> {
    ownership::adopt(state, &mut object)?;
    state.lock_table(object.oid(), TableLockMode::AccessExclusive)?;
    put(state, object)
}

/// Locks the definition of an object that cannot be dropped meanwhile, and gives the object as it then is.
fn for_update(state: &SessionState, oid: Oid) -> Result<Object> {
    state.lock_definition(oid)?;
    let found = state.catalog().object(oid).cloned();
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "object with OID {oid} was concurrently dropped"))
}

/// Changes the definition of a table that is locked at any level.
fn amend<T>(state: &SessionState, table: Oid, change: impl FnOnce(&mut Table) -> Result<T>) -> Result<T> {
    state.lock_definition(table)?;
    let mut table = Table::clone(&table::current(state, table)?.table);
    let outcome = change(&mut table)?;
    put(state, Object::Table(Arc::new(table))).map(|()| outcome)
}

/// What IF EXISTS and IF NOT EXISTS make of an error.
fn skip_or_fail(state: &SessionState, skip: bool, error: Error) -> Result<()> {
    if !skip {
        return Err(error);
    }
    state.notice(Notice::new(format!("{}, skipping", error.message)));
    Ok(())
}

/// An open cursor or an enclosing statement keeps the plan and the segments that it started with, and a trigger that
/// has yet to fire keeps its rows.
fn check_not_in_use(state: &SessionState, table: Oid, name: &str) -> Result<()> {
    if state.portals.is_using(table) || state.calls.is_using(table) {
        bail!(OBJECT_IN_USE, "cannot change \"{name}\" because it is being used by active queries in this session");
    }
    if state.events.is_pending_for(table) {
        bail!(OBJECT_IN_USE, "cannot change \"{name}\" because it has pending trigger events");
    }
    Ok(())
}
