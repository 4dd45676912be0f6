//! Data definition. A statement locks what it will change, makes or drops segments in its transaction, and
//! applies [`Change`](cottle_catalog::Change)s to the session's own view of the catalog. Commit stores and
//! publishes them; rollback forgets them.

mod alter;
mod alter_table;
mod column;
mod create_as;
mod database;
mod drop;
mod index;
mod names;
mod sequence;
mod table;
mod temporary;
mod truncate;
mod user_type;
mod view;

use std::sync::Arc;

use cottle_catalog::{Change, NO_SCHEMA, Object, Schema};
use cottle_parser::command::{Command, CreateSchema, ObjectKind};
use cottle_types::{Environment, Error, Notice, Oid, Result, bail};
pub(crate) use names::{distinct_columns, find, lock_named, lock_table, no_such_relation};
pub(crate) use temporary::{before_commit, drop_temporary_objects, drop_temporary_schema, is_temporary};

use crate::session::{State, Tag};

pub(crate) fn run(state: &State, command: &Command) -> Result<Tag> {
    let words = match command {
        Command::CreateDatabase(_) => "CREATE DATABASE".into(),
        Command::CreateSchema(_) => "CREATE SCHEMA".into(),
        Command::CreateTable(_) => "CREATE TABLE".into(),
        Command::CreateAs(_) => "CREATE TABLE AS".into(),
        Command::CreateIndex(_) => "CREATE INDEX".into(),
        Command::CreateView(_) => "CREATE VIEW".into(),
        Command::CreateSequence(_) => "CREATE SEQUENCE".into(),
        Command::CreateType(_) => "CREATE TYPE".into(),
        Command::Alter(alter) => format!("ALTER {}", alter.kind.word().to_uppercase()),
        Command::Drop(drop) => format!("DROP {}", drop.kind.word().to_uppercase()),
        Command::Truncate(_) => "TRUNCATE TABLE".into(),
        _ => "REINDEX".into(),
    };
    state.check_writable(&words)?;
    match command {
        Command::CreateDatabase(create) => database::create(state, create)?,
        Command::CreateSchema(create) => create_schema(state, create)?,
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
        Command::Alter(alter) => alter::alter(state, alter)?,
        Command::Drop(drop) if drop.kind == ObjectKind::Database => database::drop(state, drop)?,
        Command::Drop(drop) => drop::drop(state, drop)?,
        Command::Truncate(truncate) => truncate::truncate(state, truncate)?,
        Command::Reindex(reindex) => index::reindex(state, reindex)?,
        _ => return Err(Error::internal("a utility command was taken for DDL")),
    }
    Ok(Tag(words.into(), None))
}

fn put(state: &State, object: Object) {
    state.change(Change::Put(object));
}

/// What IF EXISTS and IF NOT EXISTS make of an error.
fn skip_or_fail(state: &State, skip: bool, error: Error) -> Result<()> {
    if !skip {
        return Err(error);
    }
    state.notice(Notice::new(format!("{}, skipping", error.message)));
    Ok(())
}

/// An open cursor keeps the plan and the segments that it started with.
fn check_not_in_use(state: &State, table: Oid, name: &str) -> Result<()> {
    if state.portals.borrow_mut().iter_mut().any(|portal| portal.uses(table)) {
        bail!(OBJECT_IN_USE, "cannot change \"{name}\" because it is being used by active queries in this session");
    }
    Ok(())
}

fn create_schema(state: &State, CreateSchema { name, if_not_exists }: &CreateSchema) -> Result<()> {
    if name.starts_with("pg_") {
        bail!(RESERVED_NAME, "unacceptable schema name \"{name}\": the prefix \"pg_\" is reserved for system schemas");
    }
    if !names::is_free(state, NO_SCHEMA, name)? {
        return skip_or_fail(
            state,
            *if_not_exists,
            cottle_types::error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists"),
        );
    }
    put(
        state,
        Object::Schema(Arc::new(Schema::new(state.cluster.store.new_oid()?, name, cottle_catalog::BOOTSTRAP_ROLE))),
    );
    Ok(())
}
