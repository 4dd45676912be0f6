//! A statement in, a plan out. The optimizer reads the catalog, and no user data.
//!
//! [`compile`] has three stages. `bind` resolves names and types, and turns the syntax into a `logical` tree. `choose`
//! walks that tree from the top, applies the ideas in `rewrite` to each part, and picks access paths, join orders and
//! methods by their cost. Last, `lifting` settles which literals are parameters of the [`Plan`]. [`explain`] shows
//! the result as PostgreSQL would.

mod bind;
mod choose;
mod context;
mod definition;
mod derivation;
mod distribution;
mod effects;
mod explain;
mod extracts;
mod intrinsic;
mod lifting;
mod logical;
mod print;
mod rewrite;
mod sensitivity;
mod settings;

use std::sync::Arc;

use cottle_catalog::{Index, Relation, Resolver, Table};
use cottle_parser::{Literal, syntax};
use cottle_plan as plan;
use cottle_types::{Environment, Error, Oid, Result, Type, Value};

use bind::{Binder, Bound, Scratch};
pub use bind::{
    Conflict, Stored, StoredExpression, TableReaders, Variable, Variables, array_type_of, check_collator,
    resolve_collation, resolve_type, type_from_oid, unbuilt_function,
};
use choose::Planner;
use context::{ColumnFacts, Context};
pub use definition::*;
pub use explain::{ExplainFormat, ExplainOptions, Measurements, explain};
use plan::{ColumnInfo, CommandKind, Expr, Node, Plan, ResultColumn};
pub use print::{print_expression, print_statement};
pub use sensitivity::other_class;
pub use settings::PlannerSettings;

#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// The types that the client declared for `$1` and so on. `None` asks for inference.
    pub parameter_types: &'a [Option<Type>],
    pub allow_parameters: bool,
    /// The literals that may become parameters, in the order of the text.
    pub literals: &'a [Literal],
    pub settings: &'a PlannerSettings,
    pub environment: &'a dyn Environment,
    /// Whether the caller will compile [variants](cottle_plan::Variation) of the plan.
    pub has_variants: bool,
    /// Set if the plan is such a variant.
    pub guesses: Option<Guesses<'a>>,
    /// Whether the rows are to carry their addresses where they have them, for WHERE CURRENT OF.
    pub addresses: bool,
    /// Whether the caller supplies the values of [`Plan::inputs`]. If not, each execution reads those literals anew.
    pub reads_inputs: bool,
    /// How many rows the caller expects to read, if not all. It steers the choice of plan, and limits nothing.
    pub wanted_rows: Option<f64>,
}

/// What a variant is chosen for.
#[derive(Clone, Copy)]
pub struct Guesses<'a> {
    /// The plan above it, of the same statement.
    pub plan: &'a Plan,
    /// Values for that plan's parameters.
    pub values: &'a [Value],
    /// If it is to correct that plan, what an execution was surprised by.
    pub surprises: Option<&'a [plan::Observation]>,
}

impl<'a> Options<'a> {
    /// No parameters, no lifted literals, and the default settings.
    pub fn new(environment: &'a dyn Environment) -> Self {
        Options {
            parameter_types: &[],
            allow_parameters: false,
            literals: &[],
            settings: &PlannerSettings::DEFAULT,
            environment,
            has_variants: false,
            guesses: None,
            addresses: false,
            reads_inputs: false,
            wanted_rows: None,
        }
    }
}

/// Compiles a query or a write.
pub fn compile(query: &syntax::Query, resolver: &Resolver, options: &Options) -> Result<Plan> {
    let command = command_of(query);
    let scratch = Scratch::default();
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.statement(query)?;
    let mut plan = finish_with_addresses(binder, bound, command, options)?;
    if options.reads_inputs {
        lifting::hoist_inputs(&mut plan, options.guesses.map(|guesses| guesses.plan));
    }
    Ok(plan)
}

fn finish_with_addresses<'a>(
    binder: Binder<'a>,
    mut bound: Bound<'a>,
    command: CommandKind,
    options: &Options,
) -> Result<Plan> {
    let addresses = if options.addresses { bound.root.addresses() } else { Vec::new() };
    bound.outputs.extend(addresses.iter().map(|(_, tid)| binder.output_of("ctid", *tid, 0)));
    let mut plan = finish(binder, bound, command)?;
    plan.result.iter_mut().for_each(|result| result.truncate(result.len() - addresses.len()));
    plan.addressed = addresses.into_iter().map(|(table, _)| table).collect();
    Ok(plan)
}

/// The plan for one row of expressions, or one for each row of the table that they are `over`. An expression with a
/// type and modifier beside it is converted as if it were stored in such a column.
pub fn compile_expressions(
    expressions: &[(&syntax::Expr, Option<(Type, i32)>)],
    over: Option<&Arc<Table>>,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (relation, scratch) = (over.cloned().map(bare_relation), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.standalone(expressions, relation.as_ref())?;
    finish(binder, bound, CommandKind::Select)
}

/// The insert for COPY FROM. The caller hands in rows that hold the columns at these positions.
pub fn compile_copy(
    table: Oid,
    columns: &[usize],
    filter: Option<&syntax::Expr>,
    marks_defaults: bool,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let relation = resolver.relation(table).ok_or_else(|| Error::internal(format!("no table has OID {table}")))?;
    let scratch = Scratch::default();
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.copy(relation, columns, filter, marks_defaults)?;
    finish(binder, bound, CommandKind::Insert)
}

/// The scan that yields, for each row that an index covers, its keys, its included columns and its TID.
pub fn compile_index_build(
    table: &Arc<Table>,
    index: &Arc<Index>,
    resolver: &Resolver,
    options: &Options,
) -> Result<Plan> {
    let (relation, scratch) = (bare_relation(table.clone()), Scratch::default());
    let mut binder = Binder::new(Context::new(resolver, options), &scratch);
    let bound = binder.index_rows(&relation, index, false)?;
    finish(binder, bound, CommandKind::Select)
}

fn command_of(query: &syntax::Query) -> CommandKind {
    match query.body {
        syntax::Body::Insert(_) => CommandKind::Insert,
        syntax::Body::Update(_) => CommandKind::Update,
        syntax::Body::Delete(_) => CommandKind::Delete,
        syntax::Body::Merge(_) => CommandKind::Merge,
        _ => CommandKind::Select,
    }
}

fn bare_relation(table: Arc<Table>) -> Arc<Relation> {
    Arc::new(Relation::bare(table))
}

/// Chooses the plan for a bound statement.
fn finish<'a>(mut binder: Binder<'a>, bound: Bound<'a>, command: CommandKind) -> Result<Plan> {
    let describe = |name: &str, expr: &Expr| {
        let shown = expr.as_column().map(|column| binder.context.facts(column)).filter(|facts| facts.ty == expr.ty);
        let (table, number) = shown.map_or((Oid::INVALID, 0), |facts| facts.shown);
        let is_record = expr.ty == Type::RECORD || expr.ty == Type::RECORD_ARRAY;
        let (base, typmod) = if is_record { (expr.ty, -1) } else { binder.base_of(expr.ty, expr.typmod) };
        ResultColumn {
            name: name.into(),
            ty: expr.ty,
            base,
            typmod,
            collation: binder.column_collation(expr),
            table,
            number,
        }
    };
    let result: Vec<_> = bound.outputs.iter().map(|output| describe(output.name, &output.expr)).collect();
    let result = (command == CommandKind::Select || !result.is_empty()).then_some(result);
    let (tree, routines) = (binder.finish(bound), binder.routines);
    let demands = binder.demands.all;
    let (locks, writes, mut planner) = (binder.locks, binder.writes, Planner::new(binder.context));
    let wanted_rows = planner.context.wanted_rows.filter(|_| command == CommandKind::Select);
    let is_cursor = planner.context.is_cursor && wanted_rows.is_none();
    let mut root = if is_cursor { planner.plan_cursor(tree)? } else { planner.plan_tree(tree, wanted_rows)? };
    let Planner { mut context, subplans, .. } = planner;
    let mut subplans = reachable(&mut root, subplans);
    for node in std::iter::once(&mut root).chain(subplans.iter_mut().flatten()) {
        rewrite::measure_in_scans(node, &mut context);
    }
    let mut each_expr = |visit: &mut dyn FnMut(&mut Expr)| {
        std::iter::once(&mut root).chain(subplans.iter_mut().flatten()).for_each(|node| node.each_expr_beneath(visit));
    };
    each_expr(&mut |expr| context.parameters.note_uses(expr));
    context.note_varied_literals();
    let (parameters, client_parameters, literals) = context.parameters.assign_slots()?;
    each_expr(&mut |expr| context.parameters.settle(expr, &literals));
    let mut survey = effects::EffectSurvey::default();
    each_expr(&mut |expr| survey.add_calls(expr));
    std::iter::once(&root).chain(subplans.iter().flatten()).for_each(|node| survey.add_operators(node));
    let variation = context.variation(&literals);
    let info = |facts: &ColumnFacts| ColumnInfo { ty: facts.ty, typmod: facts.typmod, width: facts.width() };
    let columns = context.columns.iter().map(info).collect();
    Ok(Plan {
        command,
        root,
        subplans,
        columns,
        result,
        parameters,
        client_parameters,
        literals,
        inputs: Vec::new(),
        extracts: plan::Extracts::default(),
        locks,
        demands,
        writes,
        variation,
        addressed: Vec::new(),
        routines,
        effects: survey.finish(),
    })
}

/// The subplans without those that were made only for paths that lost.
fn reachable(root: &mut Node, mut planned: Vec<Option<Node>>) -> Vec<Option<Node>> {
    fn visit(expr: &Expr, planned: &mut [Option<Node>], kept: &mut [Option<Node>]) {
        expr.each_child(&mut |child| visit(child, planned, kept));
        if let Some(index) = expr.as_subquery().map(|subquery| subquery.plan.0)
            && let Some(mut node) = planned[index].take()
        {
            node.each_expr_beneath(&mut |expr| visit(expr, planned, kept));
            kept[index] = Some(node);
        }
    }
    let mut kept = vec![None; planned.len()];
    if !planned.is_empty() {
        root.each_expr_beneath(&mut |expr| visit(expr, &mut planned, &mut kept));
    }
    kept
}
