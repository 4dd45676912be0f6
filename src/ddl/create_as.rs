//! CREATE TABLE AS, SELECT INTO and materialized views.

use std::sync::Arc;

use cottle_catalog::{Object, Sql, TableColumn, TableKind};
use cottle_optimizer::{RoutineStatement, compile_in_routine};
use cottle_parser::command::{CreateAs, Origin};
use cottle_plan::{CommandKind, Plan};
use cottle_types::{Error, Oid, Result, Type, bail, error};

use super::{column, new_oid, put_new, rewrite, table, view};
use crate::statement::{Arguments, Effect, Execution, Reply, SessionState, Tag, Utility, without_position};

fn tag(create: &CreateAs) -> &'static str {
    if create.materialized.is_some() { "CREATE MATERIALIZED VIEW" } else { "CREATE TABLE AS" }
}

impl Utility for CreateAs {
    fn effect(&self) -> Effect {
        Effect::Database(tag(self).into())
    }

    fn run(&self, state: &SessionState, arguments: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        Ok(create(state, self, arguments)?.map_or_else(|| tag(self).into(), |rows| Tag::counted("SELECT", rows)))
    }

    fn parameter_types(
        &self,
        state: &SessionState,
        text: &str,
        declared: &[Option<Type>],
    ) -> Result<Option<Vec<Type>>> {
        let (Origin::Query(query), None) = (&self.source, &self.materialized) else { return Ok(None) };
        state.inner_parameter_types(query, text, declared)
    }
}

/// Columns for a query's results, the first of them under the names given.
pub(super) fn columns_for(state: &SessionState, plan: &Plan, names: &[String]) -> Result<Vec<TableColumn>> {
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
        if source.collation == Some(Oid::INVALID) {
            return Err(error!(INDETERMINATE_COLLATION, "no collation was derived for column \"{name}\"")
                .with_hint("Use the COLLATE clause to set the collation explicitly."));
        }
        column::push(
            &mut columns,
            TableColumn { typmod, collation: source.collation, ..TableColumn::new(&**name, source.ty) },
        )?;
    }
    Ok(columns)
}

/// Runs a materialized view's query.
pub(super) fn start_query(state: &SessionState, query: &Sql) -> Result<Execution> {
    let (syntax, statement) =
        (cottle_parser::parse_query(&query.text)?, RoutineStatement { pinned: Some(query), ..Default::default() });
    let compiled = state.compile_once(|resolver, options| compile_in_routine(&syntax, statement, resolver, options));
    Execution::start(state, compiled.map_err(without_position)?, Vec::new())
}

/// Says how many rows it inserted, if it ran the query.
fn create(state: &SessionState, create: &CreateAs, arguments: Arguments) -> Result<Option<u64>> {
    let mut failure = None;
    let (compiled, parameters, query) = match (&create.source, &create.materialized) {
        (Origin::Query(syntax), Some(text)) => {
            view::pin(state, syntax, text).map(|(compiled, query)| (compiled, Vec::new(), Some(query)))?
        }
        (source, _) => match (state.plan_origin(source, arguments), source) {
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
    let table = Arc::new(table);
    match table.query() {
        Some(query) => state
            .on_behalf_of(state.current_role(), || rewrite::fill_for_all(state, &table, start_query(state, query)?)),
        None => rewrite::fill(state, &table, Execution::start(state, compiled, parameters)?),
    }
    .map(Some)
}
