//! TRUNCATE, which gives a table and its indexes new segments and drops the old ones. A small temporary table whose
//! segments the transaction has only just made is emptied in place.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, Privileges, StorageResult, Table, TableLockMode, Timing};
use cottle_parser::command::{SequenceOptions, Truncate};
use cottle_types::{Environment, Notice, Oid, Result, error};

use super::{check_not_in_use, names, ownership, rewrite, sequence, table};
use crate::integrity;
use crate::statement::{DataDefinition, SessionState};

fn truncate(state: &SessionState, Truncate { tables: named, restart_identity, cascade }: &Truncate) -> Result<()> {
    let mut tables: Vec<Oid> = Vec::new();
    for name in named {
        let may_truncate = |table: &Arc<Table>| ownership::check_privilege(state, table.oid, Privileges::TRUNCATE, &[]);
        let oid = names::lock_stored(state, name, TableLockMode::AccessExclusive, may_truncate)?.oid;
        if !tables.contains(&oid) {
            tables.push(oid);
        }
    }
    add_referencing(state, &mut tables, *cascade)?;
    for oid in &tables {
        ownership::check_privilege(state, *oid, Privileges::TRUNCATE, &[])?;
        for owned in sequence::owned_by(state, *oid).into_iter().filter(|_| *restart_identity) {
            ownership::check_owner(state, &Object::Sequence(owned))?;
        }
        check_not_in_use(state, *oid, &table::current(state, *oid)?.table.name)?;
    }
    tables.iter().try_for_each(|oid| integrity::fire_truncate(state, *oid, Timing::Before))?;
    for oid in &tables {
        empty(state, *oid)?;
        for owned in sequence::owned_by(state, *oid).into_iter().filter(|_| *restart_identity) {
            let owned = sequence::lock(state, owned.oid, TableLockMode::AccessExclusive)?;
            sequence::alter(state, &owned, &SequenceOptions { restart: Some(None), ..SequenceOptions::default() })?;
        }
    }
    tables.iter().try_for_each(|oid| integrity::fire_truncate(state, *oid, Timing::After))
}

/// Adds and locks the tables whose foreign keys refer to these, or else fails if there are any.
pub(super) fn add_referencing(state: &SessionState, tables: &mut Vec<Oid>, cascade: bool) -> Result<()> {
    let mut next = 0;
    while let Some(&parent) = tables.get(next) {
        let parent = table::current(state, parent)?;
        for key in &parent.referenced_by {
            if tables.contains(&key.table) {
                continue;
            }
            let child = table::current(state, key.table)?.table.name.clone();
            if !cascade {
                return Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot truncate a table referenced in a foreign key constraint"
                )
                .with_detail(format!("Table \"{child}\" references \"{}\".", parent.table.name))
                .with_hint(format!("Truncate table \"{child}\" at the same time, or use TRUNCATE ... CASCADE.")));
            }
            state.notice(Notice::new(format!("truncate cascades to table \"{child}\"")));
            ownership::check_privilege(state, key.table, Privileges::TRUNCATE, &[])?;
            state.lock_table(key.table, TableLockMode::AccessExclusive)?;
            tables.push(key.table);
        }
        next += 1;
    }
    Ok(())
}

pub(super) fn empty(state: &SessionState, oid: Oid) -> Result<()> {
    let relation = table::current(state, oid)?;
    if let Some(heap) = relation.table.heap().filter(|_| relation.table.is_temporary())
        && relation.all_indexes().all(|index| !index.unfinished)
        && state.transaction().empty_in_place(heap, relation.all_indexes().map(|index| index.tree)).sql()?
    {
        return Ok(());
    }
    rewrite::replace_heap(state, Table::clone(&relation.table), |_| Ok(()))
}

impl DataDefinition for Truncate {
    fn tag(&self) -> Cow<'static, str> {
        "TRUNCATE TABLE".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        truncate(state, self)
    }
}
