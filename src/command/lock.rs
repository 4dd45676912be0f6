//! LOCK TABLE.

use cottle_catalog::{Object, TableKind, TableLockMode};
use cottle_parser::command::Lock;
use cottle_types::{Oid, Result, bail};

use crate::ddl;
use crate::statement::{Arguments, Effect, Reply, SessionState, Tag, Utility};

impl Utility for Lock {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Lock { tables, strength, wait } = self;
        if !state.is_in_block() {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "LOCK TABLE can only be used in transaction blocks");
        }
        let mode = TableLockMode::ALL[*strength];
        for name in tables {
            let found = ddl::lock_named(state, name, |object| match object {
                Object::Table(table) => lock_with_sources(state, table.oid, state.current_role(), mode, *wait),
                _ => bail!(WRONG_OBJECT_TYPE, "cannot lock relation \"{}\"", name.name),
            })?;
            found.ok_or_else(|| ddl::no_such_relation(name))?;
        }
        Ok("LOCK TABLE".into())
    }
}

/// Locking a view locks all that it reads, as its owner or as the statement's `invoker`.
fn lock_with_sources(state: &SessionState, table: Oid, invoker: Oid, mode: TableLockMode, wait: bool) -> Result<()> {
    let catalog = state.catalog();
    state.check_lock(table, mode)?;
    let sources =
        if let Some(TableKind::View { query, .. }) = catalog.relation(table).map(|relation| &relation.table.kind) {
            query.objects.iter().map(|pin| pin.oid).collect()
        } else {
            Vec::new()
        };
    let Some(table) = catalog.relation(table).map(|relation| &relation.table) else { return Ok(()) };
    if wait {
        state.lock_table(table.oid, mode)?;
    } else if !state.try_lock_table(table.oid, mode)? {
        bail!(LOCK_NOT_AVAILABLE, "could not obtain lock on relation \"{}\"", table.name);
    }
    cottle_types::check_stack()?;
    let role = if table.is_on("security_invoker") { invoker } else { table.owner };
    let mut relations = sources.into_iter().filter(|oid| catalog.relation(*oid).is_some());
    state.as_role(role, || relations.try_for_each(|source| lock_with_sources(state, source, invoker, mode, wait)))
}
