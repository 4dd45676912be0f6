//! VACUUM FULL, which copies a table's rows and large values into a new heap and builds its indexes again.
//!
//! Each table has a transaction of its own, so one at a time is locked, and the room that it gave up serves the next.

use cottle_catalog::{Object, Table, TableKind, TableLockMode};
use cottle_parser::command::Analyze;
use cottle_types::{Environment, Notice, Oid, Result, SqlState};

use super::{check_not_in_use, names, rewrite};
use crate::statement::SessionState;

pub(crate) fn vacuum_full(state: &SessionState, command: &Analyze) -> Result<()> {
    let mut chosen = Vec::new();
    for (name, columns) in &command.tables {
        let object = names::find(state, name)?.filter(|it| !matches!(it, Object::Type(_)) || it.columns().is_some());
        let object = object.ok_or_else(|| names::no_such_relation(name))?;
        if let Object::Table(table) = &object {
            names::distinct_columns(table, columns)?;
        }
        chosen.push(object);
    }
    if command.tables.is_empty() {
        let has_rows = |object: &&Object| matches!(object, Object::Table(table) if is_rewritten(state, table));
        chosen.extend(state.catalog().objects().filter(has_rows).cloned());
    }
    for object in chosen {
        compact(state, &object, command)?;
        state.start_anew(true, true)?;
    }
    Ok(())
}

/// The catalog keeps its heap, and only a temporary table's own session may touch it.
fn is_rewritten(state: &SessionState, table: &Table) -> bool {
    match table.kind {
        TableKind::Stored { system, temporary, .. } => {
            !system && (!temporary || Some(table.schema) == state.temporary.schema())
        }
        TableKind::Materialized { populated, .. } => populated,
        TableKind::View { .. } | TableKind::Virtual => false,
    }
}

fn is_permitted(state: &SessionState, table: Oid) -> bool {
    state.may_maintain(table) || state.owned_database(&state.backend.database_name).is_ok()
}

/// A table that cannot be compacted is passed over with a warning.
fn compact(state: &SessionState, found: &Object, command: &Analyze) -> Result<()> {
    let (oid, name) = (found.oid(), found.name());
    let skip = |code: SqlState, message: String| {
        state.notice(Notice::warning(code, message));
        Ok(())
    };
    let mut is_locked = false;
    let table = loop {
        let Some(object) = state.catalog().object(oid).cloned() else {
            if command.tables.is_empty() {
                return Ok(());
            }
            return skip(
                SqlState::UNDEFINED_TABLE,
                format!("skipping vacuum of \"{name}\" --- relation no longer exists"),
            );
        };
        if !is_permitted(state, oid) {
            return skip(SqlState::WARNING, format!("permission denied to vacuum \"{name}\", skipping it"));
        }
        let table = if let Object::Table(table) = object
            && !table.is_view()
        {
            table
        } else {
            let message = format!("skipping \"{name}\" --- cannot vacuum non-tables or special system tables");
            return skip(SqlState::WARNING, message);
        };
        if !is_rewritten(state, &table) {
            return Ok(());
        }
        if std::mem::replace(&mut is_locked, true) {
            break table;
        } else if !command.skip_locked {
            state.lock_table(oid, TableLockMode::AccessExclusive)?;
        } else if !state.try_lock_table(oid, TableLockMode::AccessExclusive)? {
            return skip(SqlState::LOCK_NOT_AVAILABLE, format!("skipping vacuum of \"{name}\" --- lock not available"));
        }
    };
    check_not_in_use(state, oid, name)?;
    // The table's expressions may call its owner's functions, which must not borrow the caller's privileges.
    state.on_behalf_of(table.owner, || rewrite::copy(state, &table, Table::clone(&table), &Default::default()))?;
    if command.analyze { state.gather_statistics(oid) } else { Ok(()) }
}
