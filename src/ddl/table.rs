//! CREATE TABLE.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, Relation, StorageResult, Table, TableKind};
use cottle_parser::command::{CreateTable, NewTable, ObjectKind, Persistence, TableElement};
use cottle_types::{Oid, Result, bail, error};

use super::like::Likeness;
use super::{column, constraint, names, new_oid, parameters, put_new, temporary};
use crate::statement::{DataDefinition, SessionState};

/// A relation with no columns yet, under a name that has been claimed.
pub(super) fn blank(state: &SessionState, schema: Oid, name: &str, kind: TableKind) -> Result<Table> {
    Ok(Table::new([new_oid(state)?, new_oid(state)?, new_oid(state)?], schema, name, kind))
}

/// A stored table with no columns yet. `None` if its name is taken and that is no error.
pub(super) fn start(state: &SessionState, new: &NewTable) -> Result<Option<Table>> {
    let schema = names::creation_schema(state, &new.name, new.persistence == Persistence::Temporary)?;
    let (temporary, unlogged) = (Some(schema) == state.temporary.schema(), new.persistence == Persistence::Unlogged);
    if temporary && unlogged {
        bail!(INVALID_TABLE_DEFINITION, "only temporary relations may be created in temporary schemas");
    }
    if !names::claim(state, schema, &new.name.name, new.if_not_exists)? {
        return Ok(None);
    }
    let heap = state.transaction().create_heap(temporary).sql()?;
    let table = blank(state, schema, &new.name.name, TableKind::Stored { heap, temporary, system: false })?;
    temporary::note_on_commit(state, table.oid, temporary, new.on_commit)?;
    Ok(Some(Table { unlogged, options: parameters::new(ObjectKind::Table, &new.parameters)?, ..table }))
}

fn create(state: &SessionState, create: &CreateTable) -> Result<()> {
    let Some(mut table) = start(state, &create.table)? else { return Ok(()) };
    let (mut declared, mut constraints, mut likenesses) = (Vec::new(), Vec::new(), Vec::new());
    for element in &create.elements {
        match element {
            TableElement::Column(definition) => {
                declared.push((column::declare(state, &mut table, definition)?, definition));
                constraints.extend(column::constraints(definition));
            }
            TableElement::Constraint(constraint) => constraints.push(constraint.clone()),
            TableElement::Like(source, taken) => {
                likenesses.push(Likeness::add_columns(state, &mut table, source, taken)?)
            }
        }
    }
    let oid = table.oid;
    put_new(state, Object::Table(Arc::new(table)))?;
    declared
        .into_iter()
        .try_for_each(|(position, definition)| column::define_value(state, oid, position, definition))?;
    likenesses.iter().try_for_each(|likeness| likeness.add_the_rest(state, oid))?;
    constraint::add_all(state, oid, constraints)
}

/// The table as it is now. The caller holds a lock that keeps it from being dropped.
pub(super) fn current(state: &SessionState, oid: Oid) -> Result<Arc<Relation>> {
    state
        .catalog()
        .relation(oid)
        .cloned()
        .ok_or_else(|| error!(UNDEFINED_TABLE, "relation with OID {oid} does not exist"))
}

/// Whether the table has never had a row.
pub(super) fn is_untouched(state: &SessionState, table: &Table) -> bool {
    table.heap().is_some_and(|heap| state.cluster.storage.heap(heap).is_ok_and(|heap| heap.page_count() == 0))
}

impl DataDefinition for CreateTable {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE TABLE".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
