//! CREATE DATABASE and DROP DATABASE. Each commits by itself, and is durable before anyone sees it.

use std::sync::Arc;
use std::time::Duration;

use cottle_catalog::{StorageResult, Store, Written};
use cottle_parser::command::{CreateDatabase, Drop};
use cottle_types::{Environment, Error, Notice, Oid, Result, SqlState, bail, error};
use cottle_wire::Encoding;

use super::{drop, names, skip_or_fail};
use crate::cluster::{Database, SUPERUSER};
use crate::session::State;

/// How long DROP DATABASE waits for other sessions to leave, in steps of a millisecond.
const PATIENCE: u32 = 5000;

fn check_option(state: &State, name: &str, value: &str) -> Result<()> {
    let is_met = match name {
        "template" => matches!(value, "template0" | "template1"),
        "encoding" => Encoding::from_name(value) == Some(Encoding::Utf8),
        "owner" => value == SUPERUSER,
        "tablespace" => value == "pg_default",
        "connection_limit" => value == "-1",
        "allow_connections" | "is_template" => crate::settings::boolean(value) == Some(name == "allow_connections"),
        "strategy" | "locale_provider" => true,
        "locale" | "lc_collate" | "lc_ctype" | "icu_locale" | "builtin_locale" => {
            if !["C", "POSIX", "C.UTF-8", "C.utf8"].contains(&value) {
                let message = format!("locale \"{value}\" is not available: text sorts by code point");
                state.notice(Notice::warning(SqlState::WARNING, message));
            }
            true
        }
        _ => bail!(SYNTAX_ERROR, "option \"{name}\" not recognized"),
    };
    if is_met { Ok(()) } else { Err(Error::unsupported(format!("CREATE DATABASE with {name} = {value}"))) }
}

fn lock_name(state: &State, name: &str) -> Result<Option<Arc<Database>>> {
    names::lock_name(state, (Oid(0), Oid(0)), name)?;
    Ok(state.cluster.roster.lock().databases.get(name).cloned())
}

/// The lock on the database's name stays until the session ends the transaction.
fn commit(state: &State, written: Written) -> Result<()> {
    state.transaction().commit_keeping_locks(true).sql()?;
    state.cluster.store.committed(written);
    cottle_fiber::block_on(state.cluster.storage.until_durable(state.transaction().owed(false))).sql()
}

pub(super) fn create(state: &State, CreateDatabase { name, options }: &CreateDatabase) -> Result<()> {
    state.require_no_block("CREATE DATABASE")?;
    let cluster = &state.cluster;
    options.iter().try_for_each(|(option, value)| check_option(state, option, value))?;
    if lock_name(state, name)?.is_some() {
        bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists");
    }
    let oid = cluster.store.new_oid()?;
    let definition = cottle_catalog::DatabaseDefinition::new(oid, name, cottle_catalog::BOOTSTRAP_ROLE);
    commit(state, cluster.store.create_database(state.transaction(), &definition)?)?;
    cluster
        .roster
        .lock()
        .databases
        .insert(name.clone(), Database::new(oid, name.clone(), Store::first_catalog(&cluster.built_in, &definition)));
    state.commit()
}

pub(super) fn drop(state: &State, Drop { names, if_exists, cascade: force, .. }: &Drop) -> Result<()> {
    state.require_no_block("DROP DATABASE")?;
    let name = &names[0].name.name;
    let Some(database) = lock_name(state, name)? else {
        return skip_or_fail(state, *if_exists, error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"));
    };
    if database.oid == state.backend.database.oid {
        bail!(OBJECT_IN_USE, "cannot drop the currently open database");
    }
    close(state, &database, *force)?;
    let remove = || {
        let catalog = database.catalog().0;
        for object in catalog.objects().filter(|object| object.oid().0 >= cottle_catalog::FIRST_USER_OID) {
            // A closed connection's transaction may still be rolling back.
            names::lock_for_change(state, object)?;
            drop::release_segments(state, object)?;
        }
        commit(state, state.cluster.store.drop_database(state.transaction(), database.oid)?)
    };
    remove().inspect_err(|_| _ = state.cluster.roster.lock().databases.insert(name.clone(), database.clone()))?;
    state.commit()
}

pub(super) fn comment(_: &State, _: &str, _: Option<String>) -> Result<()> {
    Err(Error::unsupported("COMMENT ON DATABASE"))
}

/// Waits until the database has no sessions, and takes it off the roster.
fn close(state: &State, database: &Database, force: bool) -> Result<()> {
    for _ in 0..PATIENCE {
        let mut roster = state.cluster.roster.lock();
        let inside: Vec<_> = roster.backends.values().filter(|backend| backend.database.oid == database.oid).collect();
        if inside.is_empty() {
            roster.databases.remove(&database.name);
            return Ok(());
        }
        inside.into_iter().filter(|_| force).for_each(|backend| backend.signals.terminate());
        std::mem::drop(roster);
        state.backend.signals.sleep(Duration::from_millis(1))?;
    }
    bail!(OBJECT_IN_USE, "database \"{}\" is being accessed by other users", database.name)
}
