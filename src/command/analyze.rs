//! ANALYZE, and VACUUM, which has nothing else to do.

use std::sync::Arc;

use cottle_catalog::{Change, Object, StorageResult, TableKind, TableLockMode};
use cottle_parser::command::Analyze;
use cottle_storage::Reading;
use cottle_types::{Environment, Notice, Oid, Result, SqlState, bail};

use crate::ddl;
use crate::session::{State, Tag};

pub(super) fn analyze(state: &State, Analyze { tables, vacuum, analyze }: &Analyze) -> Result<Tag> {
    if *vacuum {
        state.require_no_block("VACUUM")?;
    }
    let mut chosen = Vec::new();
    for (name, columns) in tables {
        if !analyze && !columns.is_empty() {
            bail!(FEATURE_NOT_SUPPORTED, "ANALYZE option must be specified when a column list is provided");
        }
        let table = ddl::lock_table(state, name, TableLockMode::AccessShare)?;
        ddl::distinct_columns(&table, columns)?;
        if state.may_maintain(table.oid) {
            chosen.push(table.oid);
        } else {
            let message = format!("permission denied to analyze \"{}\", skipping it", table.name);
            state.notice(Notice::warning(SqlState::WARNING, message));
        }
    }
    if tables.is_empty() {
        let is_ours = |object: &&Object| matches!(object, Object::Table(table) if !table.is_temporary() || Some(table.schema) == state.temporary_schema.get());
        chosen.extend(
            state.catalog().objects().filter(is_ours).map(Object::oid).filter(|table| state.may_maintain(*table)),
        );
    }
    if *analyze {
        chosen.into_iter().try_for_each(|table| gather(state, table))?;
    }
    Ok(if *vacuum { "VACUUM" } else { "ANALYZE" }.into())
}

/// One sample serves every column, so a column list saves nothing and all are gathered.
fn gather(state: &State, table: Oid) -> Result<()> {
    let stored = || {
        let relation = state.catalog().relation(table).cloned();
        relation.filter(|relation| {
            matches!(relation.table.kind, TableKind::Stored { system: false, .. } | TableKind::Materialized { .. })
        })
    };
    if stored().is_some() {
        state.lock_table(table, TableLockMode::ShareUpdateExclusive)?;
    }
    if let Some(relation) = stored() {
        let snapshot = state.transaction().snapshot(Reading::Statement);
        let statistics = cottle_executor::analyze(&relation, &state.context(&snapshot, &[], state))?;
        let (statistics, storage) = (Arc::new(statistics), &state.cluster.storage);
        if let Some(heap) = relation.table.heap() {
            state.cluster.samples.keep(storage, &storage.heap(heap).sql()?, statistics.clone());
        }
        state.change(Change::Analyzed(statistics));
    }
    Ok(())
}
