//! CREATE INDEX CONCURRENTLY.
//!
//! The index is first committed empty and unfinished, so that writers maintain it but no query reads it. Once every
//! transaction from before then has ended, each row is locked in turn, for an instant, and given its entry if it has
//! none. Once every transaction that could not see all those entries has ended, the index is finished.

use std::sync::Arc;
use std::time::Duration;

use cottle_catalog::{Index, Object, StorageResult, Table, TableLockMode};
use cottle_executor::IndexFiller;
use cottle_optimizer::compile_index_fill;
use cottle_types::{Result, current_timestamp, error};

use super::{put, rewrite};
use crate::session::State;

pub(super) fn build(state: &State, table: &Arc<Table>, index: Index) -> Result<()> {
    let index = Arc::new(Index { tree: state.transaction().create_tree(false).sql()?, unfinished: true, ..index });
    put(state, Object::Index(index.clone()))?;
    outlast_others(state)?;
    relock(state, &index)?;
    let compile = || state.compile_once(|resolver, options| compile_index_fill(table, &index, resolver, options));
    let compiled = state.as_role(table.owner, true, compile)?;
    let (mut filler, mut rows) =
        (IndexFiller::new(compiled.plan(), table, &index), rewrite::latest(state, compiled.clone())?);
    let snapshot = rows.snapshot.clone();
    while let Some(row) = state.as_role(table.owner, true, || rows.next_at_most(state, state, 1))? {
        filler.add(row, &state.context(&snapshot, &[], state))?;
        state.transaction().commit(false).sql()?;
        state.transaction().begin();
        relock(state, &index)?;
    }
    drop((rows, snapshot));
    outlast_others(state)?;
    let index = Index { unfinished: false, ..Index::clone(&*relock(state, &index)?) };
    put(state, Object::Index(Arc::new(index)))
}

/// Locks the table again, and gives the index as it is now, unless it was dropped or built anew meanwhile.
fn relock(state: &State, index: &Index) -> Result<Arc<Index>> {
    state.lock_table(index.table, TableLockMode::ShareUpdateExclusive)?;
    match state.current_catalog().object(index.oid) {
        Some(Object::Index(found)) if found.tree == index.tree => Ok(found.clone()),
        _ => Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "index \"{}\" was changed while it was being built", index.name
        )),
    }
}

/// Commits, and waits, holding no lock, until the transactions that are open now have ended.
fn outlast_others(state: &State) -> Result<()> {
    state.commit()?;
    state.begin();
    let now = current_timestamp();
    // Two builds must not wait for each other, so one that waits counts as having no transaction.
    let own_start = state.backend.activity.lock().transaction_start.take();
    let mut others = state.cluster.backends().into_iter().filter(|it| it.database.oid == state.backend.database.oid);
    let outcome = others.try_for_each(|other| {
        while other.activity.lock().transaction_start.is_some_and(|start| start <= now)
            && state.cluster.backend(other.process_id()).is_some()
        {
            state.backend.activity.lock().outlasting = Some(other.process_id());
            state.backend.signals.sleep(Duration::from_millis(1))?;
        }
        Ok(())
    });
    let mut activity = state.backend.activity.lock();
    (activity.transaction_start, activity.outlasting) = (own_start, None);
    outcome
}
