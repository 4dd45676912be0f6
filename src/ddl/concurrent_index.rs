//! CREATE INDEX CONCURRENTLY.
//!
//! The index is first committed empty and unfinished, so that writers maintain it but no query reads it. Once the
//! transactions that were writing the table then have ended, each row is locked in turn, for an instant, and given its
//! entry if it has none. Nobody else is waited for: a snapshot that is older than the finished index does not read it.

use std::sync::Arc;

use cottle_catalog::{Index, Object, StorageResult, Table, TableLockMode};
use cottle_executor::IndexFiller;
use cottle_optimizer::compile_index_fill;
use cottle_storage::{LockScope, LockTag};
use cottle_types::{Result, error};

use super::{put, rewrite};
use crate::statement::SessionState;

/// The table is locked, and stays so between the build's many transactions.
pub(super) fn build(state: &SessionState, table: &Arc<Table>, index: Index) -> Result<()> {
    let (tag, mode) = (LockTag::Table(state.lock_key(table.oid)), TableLockMode::ShareUpdateExclusive);
    state.transaction().lock(tag, mode, LockScope::Session, true).sql()?;
    let outcome = create_and_fill(state, table, index);
    state.transaction().unlock(tag, mode);
    outcome
}

fn create_and_fill(state: &SessionState, table: &Arc<Table>, index: Index) -> Result<()> {
    let tree = state.transaction().create_tree(false).sql()?;
    let (index, _) = super::index::compile(state, table, Index { tree, unfinished: true, ..index })?;
    put(state, Object::Index(index.clone()))?;
    state.commit()?;
    state.begin();
    relock(state, &index)?;
    state.transaction().outlast_writers(state.lock_key(table.oid)).sql()?;
    let compile = || state.compile_once(|resolver, options| compile_index_fill(table, &index, resolver, options));
    let compiled = state.on_behalf_of(table.owner, compile)?;
    let (mut filler, mut rows) =
        (IndexFiller::new(compiled.plan(), table, &index), rewrite::latest(state, compiled.clone())?);
    let snapshot = rows.snapshot.clone();
    while let Some(row) = state.on_behalf_of(table.owner, || rows.next_at_most(state, state, 1))? {
        filler.add(row, &state.context(&snapshot, &[], state))?;
        state.transaction().commit(false).sql()?;
        state.transaction().begin();
        relock(state, &index)?;
    }
    drop((rows, snapshot));
    state.transaction().tree(index.tree).sql()?.begins_now(state.transaction());
    state.lock_definition(index.oid)?;
    let index = Index { unfinished: false, ..Index::clone(&*relock(state, &index)?) };
    put(state, Object::Index(Arc::new(index)))
}

/// Locks the table for this transaction too, and gives the index as it is now, unless it was dropped or built anew meanwhile.
fn relock(state: &SessionState, index: &Index) -> Result<Arc<Index>> {
    state.lock_table(index.table, TableLockMode::ShareUpdateExclusive)?;
    match state.current_catalog().object(index.oid) {
        Some(Object::Index(found)) if found.tree == index.tree => Ok(found.clone()),
        _ => Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "index \"{}\" was changed while it was being built", index.name
        )),
    }
}
