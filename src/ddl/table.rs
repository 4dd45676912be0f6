//! CREATE TABLE.

use std::sync::Arc;

use cottle_catalog::{Object, StorageResult, Table, TableKind, TableLockMode};
use cottle_parser::command::{Constraint, ConstraintKind, CreateTable, TableElement};
use cottle_types::{Oid, Result};

use super::{column, index, names, put, temporary};
use crate::session::State;

/// A relation with no columns yet, under a name that has been claimed.
pub(super) fn blank(state: &State, schema: Oid, name: &str, kind: TableKind) -> Result<Table> {
    let new_oid = || state.cluster.store.new_oid();
    let (oid, row_type, row_array_type) = (new_oid()?, new_oid()?, new_oid()?);
    state.lock_table(oid, TableLockMode::AccessExclusive)?;
    Ok(Table::new([oid, row_type, row_array_type], schema, name, kind))
}

pub(super) fn blank_stored(state: &State, schema: Oid, name: &str) -> Result<Table> {
    let temporary = Some(schema) == state.temporary_schema.get();
    let heap = state.transaction().create_heap(temporary).sql()?;
    blank(state, schema, name, TableKind::Stored { heap, temporary, system: false })
}

pub(super) fn create(state: &State, create: &CreateTable) -> Result<()> {
    let schema = names::creation_schema(state, &create.name, create.temporary)?;
    if !names::claim(state, schema, &create.name.name, create.if_not_exists)? {
        return Ok(());
    }
    let mut table = blank_stored(state, schema, &create.name.name)?;
    temporary::note_on_commit(state, table.oid, table.is_temporary(), create.on_commit)?;
    let (mut declared, mut constraints) = (Vec::new(), Vec::<&Constraint>::new());
    for element in &create.elements {
        match element {
            TableElement::Column(definition) => {
                declared.push((column::declare(state, &mut table, definition)?, definition));
                constraints.extend(&definition.constraints);
            }
            TableElement::Constraint(constraint) => constraints.push(constraint),
            TableElement::Like(source) => {
                column::like(state, source)?
                    .into_iter()
                    .try_for_each(|copy| column::push(state, &mut table.columns, copy))?;
            }
        }
    }
    for (position, definition) in declared {
        column::define_value(state, &mut table, position, definition)?;
    }
    for Constraint { name, kind } in &constraints {
        if let ConstraintKind::Check(check) = kind {
            column::add_check(state, &mut table, name.as_deref(), check)?;
        }
    }
    let oid = table.oid;
    put(state, Object::Table(Arc::new(table)));
    // The primary key comes first, and a nameless constraint that repeats another adds nothing.
    constraints.sort_by_key(|constraint| !matches!(constraint.kind, ConstraintKind::Unique { primary: true, .. }));
    let mut made = Vec::new();
    for constraint in constraints {
        if let ConstraintKind::Unique { primary, columns, included, nulls_not_distinct } = &constraint.kind {
            let shape = (columns, included, nulls_not_distinct);
            if *primary || constraint.name.is_some() || !made.contains(&shape) {
                index::add_constraint(state, oid, constraint)?;
                made.push(shape);
            }
        }
    }
    Ok(())
}

/// The table as it is now. The caller holds a lock that keeps it from being dropped.
pub(super) fn current(state: &State, oid: Oid) -> Result<Arc<cottle_catalog::Relation>> {
    state
        .catalog()
        .relation(oid)
        .cloned()
        .ok_or_else(|| cottle_types::error!(UNDEFINED_TABLE, "relation with OID {oid} does not exist"))
}
