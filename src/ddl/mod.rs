//! Data definition. A statement locks what it will change, makes or drops segments in its transaction, and
//! applies [`Change`](cottle_catalog::Change)s to the session's own view of the catalog. Commit stores and
//! publishes them; rollback forgets them.

mod alter;
mod alter_column;
mod alter_table;
mod cluster;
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
use cottle_parser::command::{Command, CreateType, ObjectKind, TypeBody};
use cottle_types::{Environment, Error, Notice, Oid, Result, bail, error};
pub(crate) use database::close as close_database;
pub(crate) use drop::remove_objects as drop_objects;
use locks::lock_for_change;
pub(crate) use locks::lock_for_new_owner;
pub(crate) use names::{
    check_not_built_in, distinct_columns, find, find_for_grant, find_table, lock_named, lock_table, no_such_relation,
};
pub(crate) use routine::language;
pub(crate) use temporary::{before_commit, drop_temporary_objects, drop_temporary_schema, is_temporary};
pub(crate) use vacuum::vacuum_full;
pub(crate) use view::declare;

use crate::session::{State, Tag};

fn tag_of(command: &Command) -> String {
    match command {
        Command::CreateDatabase(_) => "CREATE DATABASE",
        Command::CreateSchema(_) => "CREATE SCHEMA",
        Command::CreateTable(_) => "CREATE TABLE",
        Command::CreateAs(create) if create.materialized.is_some() => "CREATE MATERIALIZED VIEW",
        Command::CreateAs(_) => "CREATE TABLE AS",
        Command::CreateIndex(_) => "CREATE INDEX",
        Command::CreateView(_) => "CREATE VIEW",
        Command::CreateSequence(_) => "CREATE SEQUENCE",
        Command::CreateType(CreateType { body: TypeBody::Domain(_), .. }) => "CREATE DOMAIN",
        Command::CreateType(_) => "CREATE TYPE",
        Command::CreateRoutine(create) if create.is_procedure => "CREATE PROCEDURE",
        Command::CreateRoutine(_) => "CREATE FUNCTION",
        Command::CreateTrigger(_) => "CREATE TRIGGER",
        Command::CreateExtension(_) => "CREATE EXTENSION",
        Command::Alter(alter) => return format!("ALTER {}", alter.kind.word().to_uppercase()),
        Command::Drop(drop) => return format!("DROP {}", drop.kind.word().to_uppercase()),
        Command::Comment(_) => "COMMENT",
        Command::Refresh(_) => "REFRESH MATERIALIZED VIEW",
        Command::Truncate(_) => "TRUNCATE TABLE",
        Command::Cluster(_) => "CLUSTER",
        _ => "REINDEX",
    }
    .into()
}

pub(crate) fn run(state: &State, command: &Command) -> Result<Tag> {
    let words = tag_of(command);
    state.check_writable(&words)?;
    match command {
        Command::CreateDatabase(create) => database::create(state, create)?,
        Command::CreateSchema(create) => schema::create(state, create)?,
        Command::CreateTable(create) => table::create(state, create)?,
        Command::CreateAs(create) => {
            if let Some(rows) = create_as::create(state, create)? {
                return Ok(Tag::counted("SELECT", rows));
            }
        }
        Command::CreateIndex(create) => index::create(state, create)?,
        Command::CreateView(create) => view::create(state, create)?,
        Command::CreateSequence(create) => sequence::create(state, create)?,
        Command::CreateType(create) => user_type::create(state, create)?,
        Command::CreateRoutine(create) => routine::create(state, create)?,
        Command::CreateTrigger(create) => trigger::create(state, create)?,
        Command::CreateExtension(create) => extension::create(state, create)?,
        Command::Alter(alter) => alter::alter(state, alter)?,
        Command::Drop(drop) if drop.kind == ObjectKind::Database => database::drop(state, drop)?,
        Command::Drop(drop) => drop::drop(state, drop)?,
        Command::Comment(comment) => comment::comment(state, comment)?,
        Command::Refresh(refresh) => refresh::refresh(state, refresh)?,
        Command::Truncate(truncate) => truncate::truncate(state, truncate)?,
        Command::Cluster(cluster) => cluster::cluster(state, cluster)?,
        Command::Reindex(reindex) => index::reindex(state, reindex)?,
        _ => return Err(Error::internal("a utility command was taken for DDL")),
    }
    Ok(Tag(words.into(), None))
}

fn new_oid(state: &State) -> Result<Oid> {
    state.cluster.store.new_oid()
}

/// Adds or replaces a definition, and keeps what it depends on from being dropped until the transaction ends.
fn put(state: &State, object: Object) -> Result<()> {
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
fn put_new(state: &State, mut object: Object) -> Result<()> {
    ownership::adopt(state, &mut object)?;
    state.lock_table(object.oid(), TableLockMode::AccessExclusive)?;
    put(state, object)
}

/// Locks the definition of an object that cannot be dropped meanwhile, and gives the object as it then is.
fn for_update(state: &State, oid: Oid) -> Result<Object> {
    state.lock_definition(oid)?;
    let found = state.catalog().object(oid).cloned();
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "object with OID {oid} was concurrently dropped"))
}

/// Changes the definition of a table that is locked at any level.
fn amend<T>(state: &State, table: Oid, change: impl FnOnce(&mut Table) -> Result<T>) -> Result<T> {
    state.lock_definition(table)?;
    let mut table = Table::clone(&table::current(state, table)?.table);
    let outcome = change(&mut table)?;
    put(state, Object::Table(Arc::new(table))).map(|()| outcome)
}

/// What IF EXISTS and IF NOT EXISTS make of an error.
fn skip_or_fail(state: &State, skip: bool, error: Error) -> Result<()> {
    if !skip {
        return Err(error);
    }
    state.notice(Notice::new(format!("{}, skipping", error.message)));
    Ok(())
}

/// An open cursor or an enclosing statement keeps the plan and the segments that it started with, and a trigger that
/// has yet to fire keeps its rows.
fn check_not_in_use(state: &State, table: Oid, name: &str) -> Result<()> {
    if state.portals.borrow_mut().iter_mut().any(|portal| portal.uses(table)) || state.routines.is_using(table) {
        bail!(OBJECT_IN_USE, "cannot change \"{name}\" because it is being used by active queries in this session");
    }
    if state.events.is_pending_for(table) {
        bail!(OBJECT_IN_USE, "cannot change \"{name}\" because it has pending trigger events");
    }
    Ok(())
}
