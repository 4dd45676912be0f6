//! CREATE TABLE AS and SELECT INTO.

use std::sync::Arc;

use cottle_catalog::{Object, TableColumn};
use cottle_optimizer::plan::{CommandKind, Plan};
use cottle_parser::command::CreateAs;
use cottle_types::{Result, bail};

use super::{column, names, put, table, temporary};
use crate::command;
use crate::session::{Execution, State};

/// Columns for a query's results, the first of them under the names given.
pub(super) fn columns_for(state: &State, plan: &Plan, names: &[String]) -> Result<Vec<TableColumn>> {
    let Some(result) = plan.result.as_ref().filter(|_| plan.command == CommandKind::Select) else {
        bail!(WRONG_OBJECT_TYPE, "the statement is not a SELECT");
    };
    if names.len() > result.len() {
        bail!(SYNTAX_ERROR, "more column names were given than the query has columns");
    }
    let mut columns = Vec::new();
    for (position, source) in result.iter().enumerate() {
        let name = names.get(position).unwrap_or(&source.name);
        column::push(
            state,
            &mut columns,
            TableColumn { typmod: source.typmod, ..TableColumn::new(&**name, source.ty) },
        )?;
    }
    Ok(columns)
}

/// Says how many rows it inserted, if it ran the query.
pub(super) fn create(state: &State, create: &CreateAs) -> Result<Option<u64>> {
    let (compiled, parameters) = command::plan_origin(state, &create.source)?;
    let schema = names::creation_schema(state, &create.name, create.temporary)?;
    if !names::claim(state, schema, &create.name.name, create.if_not_exists)? {
        return Ok(None);
    }
    let mut table = table::blank_stored(state, schema, &create.name.name)?;
    temporary::note_on_commit(state, table.oid, table.is_temporary(), create.on_commit)?;
    table.columns = columns_for(state, compiled.plan(), &create.columns)?;
    table.columns.iter().try_for_each(|column| column::check_not_system(&column.name))?;
    let table = Arc::new(table);
    put(state, Object::Table(table.clone()));
    if !create.with_data {
        return Ok(None);
    }
    let mut query = Execution::start(state, compiled, parameters)?;
    let insert = command::start_load(state, &table, &(0..table.columns.len()).collect::<Vec<_>>())?;
    let rows = command::load(state, insert, |batch| {
        batch.clear();
        let Some(rows) = query.next(state, state)? else { return Ok(false) };
        batch.columns.iter_mut().zip(&rows.columns).for_each(|(to, from)| to.extend_from(from, 0..rows.rows));
        batch.rows = rows.rows;
        Ok(true)
    });
    rows.map(Some)
}
