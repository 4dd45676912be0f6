//! Compiles what the catalog keeps or is about to keep: views, the expressions of tables, and routines' statements.

use std::sync::Arc;

use cottle_catalog::{Index, Relation, Resolver, Sql, Table, TriggerEvent};
use cottle_parser::syntax;
use cottle_types::{Result, Type};

use crate::bind::{Binder, Scratch};
use crate::context::Context;
use crate::plan::CommandKind;
use crate::{Options, Plan, Stored, StoredExpression, Variables, bare_relation, command_of, finish};

/// The scan that yields the columns at these positions and then the row's TID, perhaps in the order of an index's keys.
pub fn compile_rows_to_copy(
    table: &Arc<Table>,
    order: Option<&Arc<Index>>,
    positions: &[usize],
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (relation, scratch) = (bare_relation(table.clone()), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.rows_to_copy(&relation, order, positions)?;
    finish(binder, bound, CommandKind::Select)
}

/// Checks an expression that a command is about to keep in the catalog with `table`.
pub fn check_stored(
    (expression, text): (&syntax::Expr, &str),
    purpose: Stored,
    table: &Table,
    resolver: &Resolver,
    options: &Options,
) -> Result<StoredExpression> {
    let (relation, scratch) = (bare_relation(Arc::new(table.clone())), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    binder.start_recording(text);
    binder.check_stored(expression, purpose, &relation)
}

/// The plan that gives a stored expression's value once, or for each row of the table that it is `over`.
pub fn compile_stored(
    sql: &Sql,
    purpose: Stored,
    over: Option<&Arc<Table>>,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (relation, scratch) = (over.cloned().map(bare_relation), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.stored_rows(sql, purpose, relation.as_ref())?;
    finish(binder, bound, CommandKind::Select)
}

/// The insert that fills a table's new heap with rows that hold the columns at these positions. It sets off nothing.
pub fn compile_load(table: &Arc<Table>, columns: &[usize], resolver: &Resolver, options: &Options) -> Result<Plan> {
    let (relation, scratch) = (bare_relation(table.clone()), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.load(&relation, columns)?;
    finish(binder, bound, CommandKind::Insert)
}

/// As [`compile_index_build`](crate::compile_index_build), but each row is locked and read as it is then.
pub fn compile_index_fill(
    table: &Arc<Table>,
    index: &Arc<Index>,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (relation, scratch) = (bare_relation(table.clone()), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.index_rows(&relation, index, true)?;
    finish(binder, bound, CommandKind::Select)
}

/// Why a view cannot be updated without triggers, looking no deeper than its own query.
pub fn why_not_updatable(view: &Arc<Relation>, resolver: &Resolver, options: &Options) -> Result<Option<&'static str>> {
    Binder::new(Context::new(resolver, options), &Scratch::default()).why_not_updatable(view)
}

/// For each column that is not dropped, whether this kind of write can set it. `None` if there can be no such write.
pub fn updatable_columns(
    relation: &Arc<Relation>,
    event: TriggerEvent,
    by_triggers: bool,
    resolver: &Resolver,
    options: &Options,
) -> Option<Vec<bool>> {
    Binder::new(Context::new(resolver, options), &Scratch::default()).updatable_columns(relation, event, by_triggers)
}

/// The name that an expression has in a select list.
pub fn default_column_name(expression: &syntax::Expr) -> &str {
    crate::bind::column_name(expression, None)
}

/// The plan of a statement that is about to be kept in the catalog, and the form in which to keep it.
pub fn pin_query(
    (query, text): (&syntax::Query, &str),
    variables: Variables,
    resolver: &Resolver,
    options: &Options,
) -> Result<(Plan, Sql)> {
    let (types, scratch) = (types_of(variables), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, &Options { parameter_types: &types, ..*options }), &scratch);
    binder.variables = variables;
    binder.start_recording(text);
    let bound = binder.statement(query)?;
    let sql = binder.take_record();
    binder.context.will_run = false;
    Ok((finish(binder, bound, command_of(query))?, sql))
}

/// How a statement of a routine, or any other stored one, differs from a client's.
#[derive(Clone, Copy, Default)]
pub struct RoutineStatement<'a> {
    pub variables: Variables<'a>,
    pub pinned: Option<&'a Sql>,
    /// The result is to replace this part of this variable, and the whole variable is to be the result.
    pub part: Option<(&'a syntax::Expr, &'a [syntax::Access])>,
    /// The plan is only to describe the statement's result, and will not run.
    pub only_describes: bool,
    /// The positions of variables whose values are long, if the caller supplies [`Plan::extracts`].
    pub long: &'a [usize],
}

fn types_of(variables: Variables) -> Vec<Option<Type>> {
    variables.list.iter().map(|variable| Some(variable.ty)).collect()
}

/// Its parameters are the variables.
pub fn compile_in_routine(
    query: &syntax::Query,
    statement: RoutineStatement,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (types, scratch) = (types_of(statement.variables), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, &Options { parameter_types: &types, ..*options }), &scratch);
    (binder.variables, binder.pinned) = (statement.variables, statement.pinned);
    binder.context.ignores_collations = statement.pinned.is_some_and(|sql| !sql.heeds_collations);
    binder.context.will_run &= !statement.only_describes;
    let mut bound = binder.query(query, None)?;
    if let Some((variable, path)) = statement.part {
        binder.assign_to_part(&mut bound, variable, path)?;
    }
    binder.resolve_outputs(&mut bound)?;
    let mut plan = crate::finish_with_addresses(binder, bound, command_of(query), options)?;
    crate::extracts::hoist(&mut plan, statement.long, options.guesses.map(|guesses| guesses.plan));
    Ok(plan)
}

/// The plan for the row of a procedure's arguments, in declared order, and then its OID.
pub fn compile_call(call: &syntax::Call, variables: Variables, resolver: &Resolver, options: &Options) -> Result<Plan> {
    let (types, scratch) = (types_of(variables), Scratch::default());
    let parameter_types = if types.is_empty() { options.parameter_types } else { &types };
    let mut binder = Binder::new(Context::new(resolver, &Options { parameter_types, ..*options }), &scratch);
    binder.variables = variables;
    let bound = binder.procedure_call(call)?;
    finish(binder, bound, CommandKind::Select)
}
