//! TRUNCATE, which gives a table and its indexes new segments and drops the old ones.

use std::sync::Arc;

use cottle_catalog::{Object, StorageResult, Table, TableKind, TableLockMode};
use cottle_parser::command::{SequenceOptions, Truncate};
use cottle_types::{Oid, Result};

use super::{check_not_in_use, index, names, put, sequence, table};
use crate::session::State;

pub(super) fn truncate(state: &State, Truncate { tables, restart_identity }: &Truncate) -> Result<()> {
    for name in tables {
        let table = names::lock_stored(state, name, TableLockMode::AccessExclusive)?;
        check_not_in_use(state, table.oid, &table.name)?;
        empty(state, table.oid)?;
        for owned in sequence::owned_by(&state.catalog(), table.oid).filter(|_| *restart_identity) {
            state.lock_table(owned.oid, TableLockMode::AccessExclusive)?;
            sequence::alter(state, owned, &SequenceOptions { restart: Some(None), ..SequenceOptions::default() })?;
        }
    }
    Ok(())
}

pub(super) fn empty(state: &State, oid: Oid) -> Result<()> {
    let relation = table::current(state, oid)?;
    let TableKind::Stored { heap, temporary, system } = relation.table.kind else { return Ok(()) };
    state.transaction().drop_heap(heap).sql()?;
    let kind = TableKind::Stored { heap: state.transaction().create_heap(temporary).sql()?, temporary, system };
    let table = Arc::new(Table { kind, ..Table::clone(&relation.table) });
    put(state, Object::Table(table.clone()));
    relation.indexes.iter().try_for_each(|index| index::rebuild(state, &table, index))
}
