//! Temporary objects. They live in a schema of the session's own, which is in the catalog but never stored.

use std::sync::Arc;

use cottle_catalog::{Change, Object, Part, Schema, TableLockMode};
use cottle_parser::command::OnCommit;
use cottle_storage::Lsn;
use cottle_types::{Oid, Result, bail};

use super::{drop, truncate};
use crate::context::CommitAction;
use crate::statement::SessionState;
use crate::transaction::TEMPORARY_PREFIX;

/// The schema is made at its first use, outside the transaction, so that it survives a rollback.
pub(super) fn schema(state: &SessionState) -> Result<Oid> {
    if let Some(oid) = state.temporary.schema() {
        return Ok(oid);
    }
    let schema = Schema::new(
        state.cluster.store.new_oid()?,
        format!("{TEMPORARY_PREFIX}{}", state.backend.process_id()),
        cottle_catalog::BOOTSTRAP_ROLE,
    );
    let oid = schema.oid;
    state.cluster.publish(&state.backend.database, &[Change::Put(Object::Schema(Arc::new(schema)))], Lsn(0));
    state.temporary.set_schema(oid);
    Ok(oid)
}

pub(super) fn note_on_commit(state: &SessionState, table: Oid, is_temporary: bool, action: OnCommit) -> Result<()> {
    if !is_temporary && action != OnCommit::Unspecified {
        bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables");
    }
    if matches!(action, OnCommit::DeleteRows | OnCommit::Drop) {
        state.temporary.add_action(CommitAction { table, action });
    }
    Ok(())
}

/// Empties or drops the tables whose ON COMMIT clause says so.
pub(crate) fn run_commit_actions(state: &SessionState) -> Result<()> {
    let pending = state.temporary.commit_actions();
    for &CommitAction { table: oid, action } in &pending {
        let Some(relation) = state.catalog().relation(oid).cloned() else {
            // Only a table that is gone for good is forgotten: this commit may yet fail.
            if state.backend.database.catalog().0.relation(oid).is_none() {
                state.temporary.forget_action(oid);
            }
            continue;
        };
        if action == OnCommit::Drop {
            drop::remove(state, &[(oid, Part::Whole)], true)?;
        } else if relation
            .table
            .heap()
            .is_some_and(|heap| state.cluster.storage.heap(heap).is_ok_and(|heap| heap.row_count() > 0))
        {
            state.lock_table(oid, TableLockMode::AccessExclusive)?;
            let mut emptied = vec![oid];
            emptied.extend(
                pending.iter().map(|action| action.table).filter(|table| state.catalog().relation(*table).is_some()),
            );
            truncate::add_referencing(state, &mut emptied, false)?;
            truncate::empty(state, oid)?;
        }
    }
    Ok(())
}

pub(crate) fn drop_temporary_objects(state: &SessionState) -> Result<()> {
    let catalog = state.catalog();
    let Some(schema) = state.temporary.schema().and_then(|schema| catalog.object(schema)) else { return Ok(()) };
    let items: Vec<_> = catalog.dependents(schema).into_iter().map(|(object, _)| (object.oid(), Part::Whole)).collect();
    drop::remove(state, &items, true)
}

/// As the session ends.
pub(crate) fn drop_temporary_schema(state: &SessionState) -> Result<()> {
    drop_temporary_objects(state)?;
    state.temporary.schema().into_iter().for_each(|schema| state.change(Change::Remove(schema)));
    Ok(())
}
