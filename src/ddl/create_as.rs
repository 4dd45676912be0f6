//! CREATE TABLE AS, SELECT INTO and materialized views.

use std::sync::Arc;

use cottle_catalog::{Object, Privileges, Sql, Table, TableColumn, TableKind, TableLockMode};
use cottle_optimizer::plan::{CommandKind, Plan};
use cottle_optimizer::{RoutineStatement, compile_in_routine};
use cottle_parser::command::{CreateAs, ObjectKind, Origin, Refresh};
use cottle_types::{Error, Result, bail};

use super::{check_not_in_use, column, names, new_oid, ownership, put_new, rewrite, table, view};
use crate::command;
use crate::session::{Execution, State, without_position};

/// Columns for a query's results, the first of them under the names given.
pub(super) fn columns_for(state: &State, plan: &Plan, names: &[String]) -> Result<Vec<TableColumn>> {
    let Some(result) = plan.result.as_ref().filter(|_| plan.command == CommandKind::Select) else {
        bail!(WRONG_OBJECT_TYPE, "the statement is not a SELECT")
    };
    if names.len() > result.len() {
        bail!(SYNTAX_ERROR, "more column names were given than the query has columns");
    }
    let mut columns = Vec::new();
    for (position, source) in result.iter().enumerate() {
        let name = names.get(position).unwrap_or(&source.name);
        let typmod = if state.catalog().domain(source.ty.oid).is_some() { -1 } else { source.typmod };
        column::push(&mut columns, TableColumn { typmod, ..TableColumn::new(&**name, source.ty) })?;
    }
    Ok(columns)
}

fn start_query(state: &State, query: &Sql) -> Result<Execution> {
    let (syntax, statement) =
        (cottle_parser::parse_query(&query.text)?, RoutineStatement { pinned: Some(query), ..Default::default() });
    let compiled = state.compile_once(|resolver, options| compile_in_routine(&syntax, statement, resolver, options));
    Execution::start(state, compiled.map_err(without_position)?, Vec::new())
}

/// Says how many rows it inserted, if it ran the query.
pub(super) fn create(state: &State, create: &CreateAs) -> Result<Option<u64>> {
    let mut failure = None;
    let (compiled, parameters, query) = match (&create.source, &create.materialized) {
        (Origin::Query(syntax), Some(text)) => {
            view::pin(state, syntax, text).map(|(compiled, query)| (compiled, Vec::new(), Some(query)))?
        }
        (source, _) => match (command::plan_origin(state, source), source) {
            // A constant that cannot be computed is an error only if the query runs.
            (Err(error), Origin::Query(syntax)) if error.state.class() == "22" => {
                let (compiled, _) = view::pin(state, syntax, "").map_err(|_| error.clone())?;
                failure = Some(error);
                (compiled, Vec::new(), None)
            }
            (planned, _) => planned.map(|(compiled, parameters)| (compiled, parameters, None))?,
        },
    };
    let Some(mut table) = table::start(state, &create.table)? else { return Ok(None) };
    table.columns = columns_for(state, compiled.plan(), &create.columns)?;
    table.columns.iter().try_for_each(|column| column::check_not_system(&column.name))?;
    if let (Some(query), Some(heap)) = (query, table.heap()) {
        if table.is_temporary() || view::reads_temporary(state, &query) {
            return Err(Error::unsupported("a materialized view of temporary objects"));
        }
        table.kind = TableKind::Materialized { heap, query, rule: new_oid(state)?, populated: create.with_data };
    }
    put_new(state, Object::Table(Arc::new(table.clone())))?;
    if !create.with_data {
        return Ok(matches!(create.source, Origin::Prepared(_)).then_some(0));
    }
    failure.map_or(Ok(()), Err)?;
    let fill = |source| rewrite::fill(state, &table, &rewrite::given_positions(&table, None), source, &mut |_| Ok(()));
    match table.query() {
        Some(query) => state.as_role(state.current_role(), true, || fill(start_query(state, query)?)).map(Some),
        None => fill(Execution::start(state, compiled, parameters)?).map(Some),
    }
}

pub(super) fn refresh(state: &State, Refresh { name, concurrently, with_data }: &Refresh) -> Result<()> {
    let mode = if *concurrently { TableLockMode::Exclusive } else { TableLockMode::AccessExclusive };
    let mut view = Table::clone(&*names::lock_table(state, name, mode)?);
    let (oid, positions, relation) =
        (view.oid, rewrite::given_positions(&view, None), table::current(state, view.oid)?);
    let owner = view.owner;
    let TableKind::Materialized { query, populated, .. } = &mut view.kind else {
        bail!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a {}", name.name, ObjectKind::MaterializedView.word());
    };
    ownership::check_privilege(state, oid, Privileges::MAINTAIN, &[])?;
    let has_key = relation.indexes.iter().any(|index| index.unique && index.expressions().next().is_none());
    match (concurrently, *populated, with_data) {
        (true, false, _) => {
            bail!(FEATURE_NOT_SUPPORTED, "CONCURRENTLY cannot be used when the materialized view is not populated")
        }
        (true, _, false) => bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together"),
        (true, ..) if !has_key => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot refresh \"{name}\" concurrently: it has no unique index on plain columns"
        ),
        _ => check_not_in_use(state, oid, &name.name)?,
    }
    let source = state.as_role(owner, true, || with_data.then(|| start_query(state, query)).transpose())?;
    *populated = *with_data;
    state.as_role(owner, true, || rewrite::refill(state, view, &positions, source, &mut |_| Ok(())))
}
