//! CLUSTER, which rewrites a table in the order of an index.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Index, Object, Privileges, Table, TableLockMode};
use cottle_parser::command::{Cluster, ObjectKind};
use cottle_types::{Error, Oid, Result, bail};

use super::{alter_table, check_not_in_use, for_update, names, ownership, put, rewrite, table};
use crate::statement::{DataDefinition, SessionState};

fn cluster(state: &SessionState, Cluster { table: name, index }: &Cluster) -> Result<()> {
    let Some(name) = name else { return cluster_all(state) };
    let table = names::lock_checked(state, name, TableLockMode::AccessExclusive, |table| {
        ownership::check_privilege(state, table.oid, Privileges::MAINTAIN, &[])?;
        table.heap().ok_or_else(|| names::wrong_kind(&name.name, ObjectKind::Table))?;
        names::check_not_built_in(&Object::Table(table.clone()))
    })?;
    let index = match (index, marked(state, table.oid)) {
        (Some(name), _) => named_index(state, &table, name)?,
        (None, Some(index)) => index,
        (None, None) => bail!(UNDEFINED_OBJECT, "table \"{}\" has not been clustered on any index", table.name),
    };
    mark(state, table.oid, Some(&index))?;
    reorder(state, &table, &index)
}

/// Every table that has a marked index, and that this role and session may rewrite.
fn cluster_all(state: &SessionState) -> Result<()> {
    state.require_no_block("CLUSTER")?;
    let catalog = state.catalog();
    let tables = catalog.objects().filter_map(|object| {
        if let Object::Table(table) = object
            && (!table.is_temporary() || Some(table.schema) == state.temporary.schema())
        {
            Some(table.oid)
        } else {
            None
        }
    });
    for oid in tables {
        if marked(state, oid).is_some() && ownership::check_privilege(state, oid, Privileges::MAINTAIN, &[]).is_ok() {
            state.lock_table(oid, TableLockMode::AccessExclusive)?;
            // The table or its index may have gone during the wait.
            if let Some(index) = marked(state, oid) {
                reorder(state, &table::current(state, oid)?.table, &index)?;
            }
            // Each table is let go before the next is locked.
            state.start_anew(true, true)?;
        }
    }
    Ok(())
}

fn named_index(state: &SessionState, table: &Table, name: &str) -> Result<Arc<Index>> {
    if matches!(state.catalog().named(table.schema, name), Some(Object::Index(index)) if index.table != table.oid) {
        bail!(WRONG_OBJECT_TYPE, "\"{name}\" is not an index of table \"{}\"", table.name);
    }
    alter_table::own_index(state, table.oid, name)
}

fn marked(state: &SessionState, table: Oid) -> Option<Arc<Index>> {
    state.catalog().relation(table)?.indexes.iter().find(|index| index.clustered).cloned()
}

/// Records the index that a CLUSTER which names none will use.
pub(super) fn mark(state: &SessionState, table: Oid, chosen: Option<&Index>) -> Result<()> {
    if chosen.is_some_and(|index| index.predicate.is_some() || !index.method.is_ordered() || index.unfinished) {
        return Err(Error::unsupported("clustering on a partial, hash or invalid index"));
    }
    for index in &table::current(state, table)?.indexes {
        let clustered = chosen.is_some_and(|chosen| chosen.oid == index.oid);
        if clustered != index.clustered
            && let Object::Index(index) = for_update(state, index.oid)?
        {
            put(state, Object::Index(Arc::new(Index { clustered, ..Index::clone(&index) })))?;
        }
    }
    Ok(())
}

fn reorder(state: &SessionState, table: &Arc<Table>, index: &Arc<Index>) -> Result<()> {
    check_not_in_use(state, table.oid, &table.name)?;
    let differences = rewrite::Differences { order: Some(index), ..Default::default() };
    // The table's expressions may call its owner's functions, which must not borrow the caller's privileges.
    state.on_behalf_of(table.owner, || rewrite::copy(state, table, Table::clone(table), &differences))?;
    // Older statistics say how closely the old heap followed each column.
    state.gather_statistics(table.oid)
}

impl DataDefinition for Cluster {
    fn tag(&self) -> Cow<'static, str> {
        "CLUSTER".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        cluster(state, self)
    }
}
