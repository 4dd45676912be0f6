//! Chooses the physical plan for a logical tree, from the top down.
//!
//! Each operator tells its input what it demands: which columns, in what order, and how many rows. A tree of joins and
//! filters becomes a `graph`; `join_order` searches it with the paths of `join_method` and `access`, weighed by `cost`
//! and `selectivity`. Every other operator has a rule in `step`, `grouping` or `combination`. On the way, it applies
//! the rewrites that `passes` lists.

mod access;
mod addresses;
mod combination;
mod containment;
mod cost;
mod graph;
mod grouping;
mod inverted;
mod join_method;
mod join_order;
mod lookup;
mod pairing;
mod passes;
mod ranges;
mod selectivity;
mod step;
mod subquery;

use cottle_types::{KeyOrder, Result, check_stack};
use hashbrown::HashMap;

use self::cost::{Costing, HASH_BUILD, HASH_PROBE, ROW};
use self::selectivity::Estimator;
use crate::context::Context;
use crate::logical::{Logical, Step, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::{order_conditions, *};
use crate::rewrite::{as_distinct_join, simplify_conditions};

/// How often in one statement a part is planned a second time, to see whether a nested loop or a partial order suits it.
const TRIALS: usize = 32;
/// A part that costs less than this is not.
const WORTH_A_TRIAL: f64 = 50.0;
/// How many rounds a recursion is assumed to take.
const ROUNDS: f64 = 10.0;

/// How many rows a statement that has to recheck one is assumed to recheck.
const RECHECKS: f64 = 1000.0;

pub(crate) struct Planner<'a> {
    pub context: Context<'a>,
    pub subplans: Vec<Option<Node>>,
    common_tables: HashMap<CommonId, CommonEstimate>,
    /// The recursion whose step is being planned.
    recursion: Option<CommonId>,
    /// While a recheck is being planned: the `tid` columns of the tables of which each run reads one row.
    rechecked: Vec<ColumnId>,
    trials: usize,
    /// The sort keys that projections compute, whose order an index on the same expression has.
    computed_keys: Vec<(ColumnId, Expr)>,
}

/// What is expected of a common table, or of one round of a recursive one.
struct CommonEstimate {
    rows: f64,
    /// The columns of its definition.
    columns: Vec<ColumnId>,
    /// The order that its definition gives its rows, by the positions of those columns.
    order: Vec<(usize, KeyOrder)>,
    /// The most that any of its scans so far is expected to read.
    rows_read: f64,
}

/// What an operator asks of its input.
#[derive(Clone, Copy)]
struct Demand<'d> {
    /// It may also hold columns that the input does not have.
    columns: &'d ColumnSet,
    /// An order that would save the operator work.
    order: &'d [SortKey],
    /// Without the order the operator hashes, rather than sorts.
    hashable: bool,
    /// How many rows it reads, if it has the order and does not read all.
    rows: Option<f64>,
}

impl<'d> Demand<'d> {
    fn of(columns: &'d ColumnSet) -> Self {
        Demand { columns, order: &[], hashable: false, rows: None }
    }
}

struct Planned {
    /// Its output is the demanded columns that it has.
    node: Node,
    /// Whether its rows come in the demanded order.
    ordered: bool,
}

/// Whether no two of a table's rows have the same keys, NULLs aside, at any time when a statement can look.
pub(crate) fn is_always_unique(index: &cottle_catalog::Index) -> bool {
    index.unique && index.predicate.is_none() && !index.unfinished
}

/// A node whose output is `output`, which `node` has.
fn with_output(mut node: Node, output: Vec<ColumnId>) -> Node {
    // These operators match their output with something else by position.
    let positional = matches!(
        node.operator,
        Operator::Append(_)
            | Operator::MergeAppend { .. }
            | Operator::SetOperation { .. }
            | Operator::Recursive { .. }
            | Operator::External
    );
    if positional && node.output != output {
        let estimate = node.estimate;
        return Node::new(Operator::Project { input: Box::new(node), columns: Vec::new() }, output, estimate);
    }
    node.output = output;
    node
}

/// An operator above `input` that passes on the `wanted` ones among its columns.
fn above(input: Node, wanted: &ColumnSet, estimate: Estimate, operator: impl FnOnce(Box<Node>) -> Operator) -> Node {
    let output = input.output.iter().copied().filter(|column| wanted.contains(*column)).collect();
    Node::new(operator(Box::new(input)), output, estimate)
}

fn keeping(node: Node, wanted: &ColumnSet) -> Node {
    let output = node.output.iter().copied().filter(|column| wanted.contains(*column)).collect();
    with_output(node, output)
}

/// An order as it reads beneath definitions, some of which may only rename columns.
fn order_beneath(order: &[SortKey], definitions: &[(ColumnId, Expr)]) -> Vec<SortKey> {
    let source = |key: &SortKey| {
        definitions.iter().find(|(column, _)| *column == key.column).and_then(|(_, expr)| expr.as_column())
    };
    order.iter().map(|key| SortKey { column: source(key).unwrap_or(key.column), ..*key }).collect()
}

/// As much of the order that a query's ORDER BY gives its rows as its output shows, by position.
fn written_order(tree: &Subtree) -> Vec<(usize, KeyOrder)> {
    let (mut logical, mut shown) = (&tree.root, tree.output.clone());
    while let Logical::Apply(input, step) = logical {
        match &**step {
            Step::Sort(keys) => {
                let place = |key: &SortKey| Some((shown.iter().position(|column| *column == key.column)?, key.order));
                return keys.iter().map_while(place).collect();
            }
            Step::Project(definitions) => {
                let renamings = definitions.iter().filter_map(|(column, expr)| Some((*column, expr.as_column()?)));
                for (column, source) in renamings {
                    shown.iter_mut().filter(|it| **it == column).for_each(|it| *it = source);
                }
            }
            Step::Limit { .. } | Step::Unique(_) => {}
            _ => break,
        }
        logical = input;
    }
    Vec::new()
}

impl<'a> Planner<'a> {
    pub fn new(context: Context<'a>) -> Self {
        Planner {
            subplans: vec![None; context.subqueries.len()],
            context,
            common_tables: HashMap::new(),
            recursion: None,
            rechecked: Vec::new(),
            trials: TRIALS,
            computed_keys: Vec::new(),
        }
    }

    /// The plan whose output is the tree's, of which `rows` rows are read if not all.
    pub fn plan_tree(&mut self, tree: Subtree, rows: Option<f64>) -> Result<Node> {
        let columns = tree.output.iter().copied().collect();
        Ok(with_output(self.plan(tree.root, Demand { rows, ..Demand::of(&columns) })?.node, tree.output))
    }

    /// The same for a cursor, which may be read only in part. So its first rows are not to wait for all the others.
    pub fn plan_cursor(&mut self, tree: Subtree) -> Result<Node> {
        const SHARE_READ: f64 = 0.05;
        let whole = self.plan_tree(tree.clone(), None)?;
        if whole.estimate.startup <= WORTH_A_TRIAL {
            return Ok(whole);
        }
        self.plan_tree(tree, Some((whole.estimate.rows * SHARE_READ).max(1.0)))
    }

    /// Readies an expression for its place in the plan.
    fn prepare(&mut self, expr: &mut Expr) -> Result<()> {
        self.rewrite_expression(expr)?;
        self.plan_subqueries(expr)
    }

    fn plan_subqueries(&mut self, expr: &Expr) -> Result<()> {
        let mut outcome = Ok(());
        if !self.subplans.is_empty() {
            expr.each_child(&mut |child| {
                outcome = std::mem::replace(&mut outcome, Ok(())).and_then(|()| self.plan_subqueries(child))
            });
        }
        if let Some(subquery) = expr.as_subquery().filter(|subquery| self.subplans[subquery.plan.0].is_none()) {
            let rows = matches!(subquery.kind, SubqueryKind::Exists).then_some(1.0);
            self.subplans[subquery.plan.0] =
                Some(self.plan_tree(self.context.subqueries[subquery.plan.0].clone(), rows)?);
        }
        outcome
    }

    fn plan(&mut self, logical: Logical, demand: Demand) -> Result<Planned> {
        check_stack()?;
        let leaf = |operator, columns: &[ColumnId], rows: f64| {
            let node = Node::new(operator, columns.to_vec(), Estimate::new(rows, 0.0, rows * ROW));
            Planned { node: keeping(node, demand.columns), ordered: demand.order.is_empty() }
        };
        Ok(match self.context.inline(logical) {
            Logical::Apply(input, step) if !matches!(*step, Step::Filter(_)) => {
                self.plan_step(*input, *step, demand)?
            }
            Logical::Join { kind: JoinKind::Full, left, right, on } => self.full_join([*left, *right], on, demand)?,
            joins @ (Logical::Get(_) | Logical::Apply(..) | Logical::Join { .. }) => self.plan_joins(joins, demand)?,
            Logical::Values { columns, mut rows } => {
                rows.iter_mut().flatten().try_for_each(|expr| self.prepare(expr))?;
                let count = rows.len();
                Planned {
                    ordered: count <= 1 || demand.order.is_empty(),
                    ..leaf(Operator::Values { columns: columns.clone(), rows }, &columns, count as f64)
                }
            }
            Logical::External { columns } => leaf(Operator::External, &columns, 1000.0),
            Logical::CommonScan { table, name, columns, .. } => {
                let given = self.common_tables.get(&table).map_or(&[][..], |common| &common.order);
                let given: Vec<_> = given.iter().map(|&(at, order)| SortKey { column: columns[at], order }).collect();
                let ordered = given.starts_with(demand.order);
                let rows = self.estimate_common_scan(table, &columns, demand.rows.filter(|_| ordered));
                Planned {
                    ordered,
                    ..leaf(Operator::CommonScan { table, name, columns: columns.clone() }, &columns, rows)
                }
            }
            Logical::Combine { how, columns, mut operands } => {
                let is_page = demand.rows.is_some() && self.trials > 0;
                if let Some(join) =
                    is_page.then(|| as_distinct_join(how, &columns, &mut operands, &self.context)).flatten()
                {
                    self.trials -= 1;
                    return self.plan(join, demand);
                }
                let node = self.combine(how, columns, operands, demand)?;
                let ordered = demand.order.is_empty() || matches!(node.operator, Operator::MergeAppend { .. });
                Planned { node: keeping(node, demand.columns), ordered }
            }
            Logical::With { table, name, definition, writes, input } => {
                let again = (!writes && self.trials > 0).then(|| Subtree::clone(&definition));
                let order = written_order(&definition);
                let mut definition = Box::new(self.plan_tree(*definition, None)?);
                let (rows, columns) = (definition.estimate.rows, definition.output.clone());
                self.common_tables.insert(table, CommonEstimate { rows, columns, order, rows_read: 0.0 });
                let Planned { node, ordered } = self.plan(*input, demand)?;
                let rows_read = self.common_tables[&table].rows_read;
                // Its rows are computed only as far as they are read.
                if let Some(tree) = again.filter(|_| rows_read < rows && definition.estimate.startup > WORTH_A_TRIAL) {
                    self.trials = self.trials.saturating_sub(1);
                    *definition = self.plan_tree(tree, Some(rows_read.max(1.0)))?;
                }
                let defining = definition.estimate.cost_of(Some(rows_read));
                let estimate = Estimate { total: node.estimate.total + defining, ..node.estimate };
                Planned {
                    node: above(node, demand.columns, estimate, |input| Operator::With {
                        table,
                        name,
                        definition,
                        writes,
                        input,
                    }),
                    ordered,
                }
            }
        })
    }

    /// The rows of a common table. Its scan's columns get as many values as they can have among those.
    fn estimate_common_scan(&mut self, table: CommonId, columns: &[ColumnId], wanted: Option<f64>) -> f64 {
        let Some(CommonEstimate { rows, columns: sources, rows_read, .. }) = self.common_tables.get_mut(&table) else {
            return 1.0;
        };
        *rows_read = rows_read.max(wanted.unwrap_or(f64::INFINITY));
        for (column, source) in columns.iter().zip(sources) {
            let facts = self.context.facts(*source);
            // A column whose table has not been sampled so far is not worth a sample.
            let is_known = facts.distinct.is_some() || facts.origin.is_some_and(|it| it.is_unique() || it.is_sampled());
            if is_known {
                let estimator = Estimator { context: &self.context, local: &ColumnSet::default() };
                let distinct = estimator.groups([&self.context.read(*source)], *rows);
                self.context.columns[column.index()].distinct = Some(distinct);
            }
        }
        *rows
    }

    /// Plans a relation of a join graph with predicates on its rows, as far down as they go. If `opaque`, the relation
    /// is one that flattening has left whole, and would again.
    fn plan_filtered(
        &mut self,
        mut logical: Logical,
        mut predicates: Vec<Expr>,
        opaque: bool,
        demand: Demand,
    ) -> Result<Planned> {
        if !opaque || matches!(logical, Logical::Get(_)) {
            return self.plan(logical.filter(predicates), demand);
        }
        self.rewrite_filtered(&mut logical, &mut predicates);
        order_conditions(&mut predicates);
        let Some(predicate) = Expr::conjunction(predicates) else { return self.plan(logical, demand) };
        self.plan_subqueries(&predicate)?;
        let (mut columns, local) = (demand.columns.clone(), logical.columns());
        predicate.add_columns(&mut columns);
        let share = Estimator { context: &self.context, local: &local }.of(&predicate);
        let Planned { node, ordered } = self.plan(
            logical,
            Demand { columns: &columns, rows: demand.rows.map(|rows| rows / share.max(1e-9)), ..demand },
        )?;
        let estimate = node.estimate.streamed(node.estimate.rows * share, cost::evaluation(&predicate, &self.subplans));
        Ok(Planned {
            node: above(node, demand.columns, estimate, |input| Operator::Filter { input, predicate }),
            ordered,
        })
    }

    fn full_join(&mut self, sides: [Logical; 2], on: Vec<Expr>, demand: Demand) -> Result<Planned> {
        let mut on = simplify_conditions(on, &mut self.context)?.unwrap_or_else(|| vec![Expr::truth(false)]);
        let (mut used, columns) = (demand.columns.clone(), sides.each_ref().map(Logical::columns));
        for condition in &on {
            self.plan_subqueries(condition)?;
            condition.add_columns(&mut used);
        }
        let [left, right] = sides.map(|side| self.plan(side, Demand::of(&used)).map(|planned| planned.node));
        let (mut left, mut right, mut columns) = (left?, right?, columns);
        if left.estimate.rows < right.estimate.rows {
            (left, right) = (right, left);
            columns.swap(0, 1);
        }
        let share = Estimator { context: &self.context, local: &columns[0].with(columns[1].iter()) }.all(&on);
        let mut keys = Vec::new();
        on.retain(|condition| {
            let Some((pair, nulls_equal)) = graph::equality(condition) else { return true };
            let belongs = |expr: &Expr, side: usize| expr.uses(&columns[side]) && !expr.uses(&columns[1 - side]);
            let side = [0, 1].into_iter().find(|side| belongs(&pair[*side], 0) && belongs(&pair[1 - side], 1));
            keys.extend(side.map(|side| JoinKey {
                left: pair[side].clone(),
                right: pair[1 - side].clone(),
                nulls_equal,
            }));
            side.is_none()
        });
        order_conditions(&mut on);
        let (probe, build) = (left.estimate, right.estimate);
        let rows = (probe.rows * build.rows * share).max(probe.rows);
        let estimate = Estimate::new(
            rows,
            build.total + build.rows * HASH_BUILD,
            probe.total + probe.rows * HASH_PROBE + rows * ROW,
        );
        let output = left
            .output
            .iter()
            .chain(&right.output)
            .copied()
            .filter(|column| demand.columns.contains(*column))
            .collect();
        let join = Join {
            kind: JoinKind::Full,
            method: JoinMethod::Hash(keys),
            left,
            right,
            condition: Expr::conjunction(on),
        };
        Ok(Planned {
            node: Node::new(Operator::Join(Box::new(join)), output, estimate),
            ordered: demand.order.is_empty(),
        })
    }
}
