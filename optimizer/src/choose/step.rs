//! The rules for operators with one input.

use cottle_types::{Result, Semantics, Value};

use super::cost::{self, Costing, FETCH, OPERATION, ROW, penalty};
use super::passes::StepSite;
use super::selectivity::Estimator;
use super::{Demand, Planned, Planner, WORTH_A_TRIAL, above, keeping, order_beneath};
use crate::logical::{Logical, Step, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::*;
use crate::rewrite::{RejoinQuery, decide_guards, rejoin};

/// How many rows a set-returning function is assumed to give.
const SET_ROWS: f64 = 100.0;

/// Whether the statement itself fixes the order of a tree's rows.
fn is_sorted(logical: &Logical) -> bool {
    match logical {
        Logical::Apply(input, step) => match **step {
            Step::Sort(_) => true,
            Step::Aggregate(_) | Step::Filter(_) => false,
            _ => is_sorted(input),
        },
        _ => false,
    }
}

/// The sort whose rows reach the top of `node` one for one.
fn top_sort(node: &mut Node) -> Option<&mut Option<(Expr, Option<Expr>)>> {
    match &mut node.operator {
        Operator::Sort { limit, .. } => Some(limit),
        Operator::Project { input, .. } => top_sort(input),
        _ => None,
    }
}

/// Whether a window call can give a row's result before its partition has ended.
fn looks_little_ahead(call: &WindowCall, order_by: &[SortKey]) -> bool {
    use cottle_types::WindowFunction::*;
    match call.function.window_function() {
        Some(RowNumber | Rank | DenseRank | Lag | Lead) => true,
        Some(PercentRank | CumeDist | Ntile) => false,
        _ => {
            call.frame.end != FrameBound::UnboundedFollowing
                && (call.frame.units == FrameUnits::Rows || !order_by.is_empty())
        }
    }
}

impl Step {
    /// The input's columns that it names outside expressions.
    fn add_named(&self, columns: &mut ColumnSet) {
        match self {
            Step::Window { partition_by, order_by, .. } => {
                columns.extend(partition_by.iter().copied().chain(order_by.iter().map(|key| key.column)))
            }
            Step::Sort(keys) => columns.extend(keys.iter().map(|key| key.column)),
            Step::Unique(keys) | Step::Limit { ties: Ties { columns: keys, .. }, .. } => {
                columns.extend(keys.iter().copied())
            }
            Step::LockRows(locks) => columns.extend(locks.iter().map(|lock| lock.tid)),
            Step::Write(_, Action::Insert { values, .. }) => columns.extend(values.iter().copied()),
            Step::Write(_, Action::Update { tid, assignments }) => {
                columns.extend(assignments.iter().map(|(_, value)| *value).chain([*tid]))
            }
            Step::Write(_, Action::Delete { tid }) => columns.insert(*tid),
            _ => {}
        }
    }
}

impl Planner<'_> {
    pub(super) fn plan_step(&mut self, mut input: Logical, mut step: Step, demand: Demand) -> Result<Planned> {
        let wanted = demand.columns;
        let mut site = StepSite { step: &mut step, input: &mut input, demand, above: Vec::new() };
        self.rewrite_step(&mut site)?;
        let StepSite { above, .. } = site;
        if !above.is_empty() {
            return self.plan(input.then(step).project(above), demand);
        }
        let (mut columns, mut defined, mut outcome) = (wanted.clone(), ColumnSet::default(), Ok(()));
        step.each_expr(&mut |expr| {
            outcome = std::mem::replace(&mut outcome, Ok(())).and_then(|()| self.prepare(expr));
            expr.add_columns(&mut columns);
        });
        outcome?;
        step.add_named(&mut columns);
        step.add_defined(&mut defined);
        let beneath = Demand { columns: &columns, ..demand };
        let Planned { mut node, ordered } = match step {
            Step::Project(definitions) => {
                let is_key = |(column, expr): &&(ColumnId, Expr)| {
                    !expr.is_leaf() && demand.order.iter().any(|key| key.column == *column)
                };
                self.computed_keys.extend(definitions.iter().filter(is_key).cloned());
                let Planned { node, ordered } =
                    self.plan(input, Demand { order: &order_beneath(demand.order, &definitions), ..beneath })?;
                return Ok(Planned { node: self.project(node, definitions, wanted), ordered });
            }
            Step::Barrier => return self.plan(input, demand),
            Step::Aggregate(grouping) => return self.aggregate(input, grouping, beneath, wanted),
            Step::Sort(mut keys) => {
                let (ordered, rows) =
                    (keys.starts_with(demand.order), demand.rows.filter(|_| keys.starts_with(demand.order)));
                self.drop_idle_keys(&mut keys, &mut input)?;
                let node = self.in_order(input, keys, Demand { rows, ..Demand::of(&columns) }, wanted)?;
                return Ok(Planned { node, ordered });
            }
            Step::Limit { count, offset, ties } => return self.limit(input, count, offset, ties, beneath, wanted),
            Step::Window { ref calls, .. } if calls.is_empty() => return self.plan(input, demand),
            step @ (Step::LockRows(_) | Step::Write(..)) => self.with_rejoin(input, step, beneath, wanted)?,
            step => self.in_input_order(input, step, beneath, wanted)?,
        };
        node.output.extend(defined.iter().filter(|column| wanted.contains(*column)));
        Ok(Planned { node, ordered })
    }

    /// Drops the sort keys that have one value for all rows, as a CASE has that chooses another column.
    fn drop_idle_keys(&mut self, keys: &mut Vec<SortKey>, input: &mut Logical) -> Result<()> {
        let Logical::Apply(_, step) = input else { return Ok(()) };
        let Step::Project(definitions) = &mut **step else { return Ok(()) };
        for (column, definition) in definitions {
            if definition.is_conditional() && keys.iter().any(|key| key.column == *column) {
                decide_guards(definition, &mut self.context)?;
                self.rewrite_expression(definition)?;
            }
            keys.retain(|key| key.column != *column || !definition.is_fixed());
        }
        Ok(())
    }

    /// The input in the order of `keys`.
    fn in_order(&mut self, input: Logical, keys: Vec<SortKey>, beneath: Demand, wanted: &ColumnSet) -> Result<Node> {
        let again = self.may_complete_order(&keys, beneath).then(|| input.clone());
        let Planned { node, ordered } = self.plan(input, Demand { order: &keys, ..beneath })?;
        if ordered {
            return Ok(keeping(node, wanted));
        }
        let sorted = self.sort(node, keys.clone(), beneath.rows, wanted);
        let Some(input) = again else { return Ok(sorted) };
        Ok(self.completed_order(input, &keys, sorted.estimate, beneath, wanted)?.unwrap_or(sorted))
    }

    /// If few rows are read, an order on the first keys may be worth completing.
    pub(super) fn may_complete_order(&self, keys: &[SortKey], beneath: Demand) -> bool {
        beneath.rows.is_some() && keys.len() > 1 && self.trials > 1 && self.context.settings.enable_incremental_sort
    }

    /// An incremental sort of the input, if its first rows cost less than those of a `rival` that reads all of it.
    pub(super) fn completed_order(
        &mut self,
        input: Logical,
        keys: &[SortKey],
        rival: Estimate,
        beneath: Demand,
        wanted: &ColumnSet,
    ) -> Result<Option<Node>> {
        let Some(rows) = beneath.rows.filter(|_| rival.total > WORTH_A_TRIAL) else { return Ok(None) };
        let (mut best, mut least) = (None, rival.cost_of(Some(rows)));
        for presorted in (1..keys.len()).rev().filter(|count| *count == 1 || count + 1 == keys.len()) {
            self.trials = self.trials.saturating_sub(1);
            let prefix: Vec<_> = keys[..presorted].iter().map(|key| self.context.read(key.column)).collect();
            let run =
                rival.rows / Estimator { context: &self.context, local: beneath.columns }.groups(&prefix, rival.rows);
            let planned =
                self.plan(input.clone(), Demand { order: &keys[..presorted], rows: Some(rows + run), ..beneath })?;
            let (before, each) = (planned.node.estimate, ROW + 2.0 * OPERATION * (run + 2.0).log2());
            let estimate =
                Estimate { startup: before.cost_of(Some(run)) + run * each, ..before.streamed(before.rows, each) };
            if planned.ordered && estimate.cost_of(Some(rows)) < least {
                let sort = |input| Operator::Sort { input, keys: keys.to_vec(), limit: None, presorted };
                (best, least) = (Some(above(planned.node, wanted, estimate, sort)), estimate.cost_of(Some(rows)));
            }
        }
        Ok(best)
    }

    /// Plans the input of an operator whose result depends on the order of its rows. Such an operator has an order
    /// to offer only if the statement asked for one beneath it.
    fn plan_as_written(&mut self, input: Logical, demand: Demand) -> Result<Planned> {
        let offers = is_sorted(&input);
        let planned = self.plan(input, Demand { order: if offers { demand.order } else { &[] }, ..demand })?;
        Ok(Planned { ordered: planned.ordered && (offers || demand.order.is_empty()), ..planned })
    }

    /// A step that changes or locks rows, with the plan that rechecks one of them if the input joins it to others
    /// or to a subquery.
    fn with_rejoin(&mut self, mut input: Logical, step: Step, beneath: Demand, wanted: &ColumnSet) -> Result<Planned> {
        let targets: Vec<ColumnId> = match &step {
            Step::LockRows(locks) => locks.iter().map(|lock| lock.tid).collect(),
            Step::Write(_, Action::Update { tid, .. } | Action::Delete { tid }) => vec![*tid],
            _ => return self.in_input_order(input, step, beneath, wanted),
        };
        let Some(RejoinQuery { root, carried }) = rejoin(&mut input, &targets, beneath.columns, &mut self.context)
        else {
            return self.in_input_order(input, step, beneath, wanted);
        };
        let mut columns = beneath.columns.clone();
        columns.extend(carried.iter().map(|carried| carried.column));
        let mut planned = self.in_input_order(input, step, Demand { columns: &columns, ..beneath }, wanted)?;
        let (input, place) = match &mut planned.node.operator {
            Operator::LockRows { input, rejoin, .. } => (&**input, rejoin),
            Operator::Write(write) => (&write.input, &mut write.rejoin),
            _ => unreachable!("the step has become its operator"),
        };
        let outer = std::mem::replace(&mut self.rechecked, targets);
        let root = self.plan_tree(Subtree { root, output: input.output.clone() }, None);
        self.rechecked = outer;
        *place = Some(Box::new(Rejoin { root: root?, carried }));
        Ok(planned)
    }

    /// The steps that take their input as it comes.
    fn in_input_order(&mut self, input: Logical, step: Step, beneath: Demand, wanted: &ColumnSet) -> Result<Planned> {
        let rows_per_group = |keys: &[ColumnId]| {
            let keys: Vec<_> = keys.iter().map(|key| self.context.read(*key)).collect();
            Estimator { context: &self.context, local: beneath.columns }.rows_per_group(&keys)
        };
        let rows = beneath.rows.and_then(|rows| match &step {
            Step::Window { order_by, calls, .. } if calls.iter().all(|it| looks_little_ahead(it, order_by)) => {
                Some(rows)
            }
            Step::Window { partition_by, .. } => {
                (!partition_by.is_empty()).then(|| rows + rows_per_group(partition_by))
            }
            Step::Unique(keys) => Some(rows * rows_per_group(keys)),
            _ => matches!(step, Step::LockRows(_) | Step::Expand { .. }).then_some(rows),
        });
        let Planned { node, mut ordered } = self.plan_as_written(input, Demand { rows, ..beneath })?;
        let before = node.estimate;
        let node = match step {
            Step::Expand { calls, ordinality } => {
                let each = calls.iter().map(|call| self.set_rows(call)).fold(1.0, f64::max);
                ordered &= beneath.order.iter().all(|key| node.output.contains(&key.column));
                above(node, wanted, before.streamed(before.rows * each, each * ROW), |input| Operator::Expand {
                    input,
                    calls,
                    ordinality,
                })
            }
            Step::Window { partition_by, order_by, calls } => {
                let estimate = before.streamed(before.rows, ROW * calls.len() as f64);
                above(node, wanted, estimate, |input| {
                    Operator::Window(Box::new(Window { input: *input, partition_by, order_by, calls }))
                })
            }
            Step::Unique(keys) => {
                let exprs: Vec<_> = keys.iter().map(|key| self.context.read(*key)).collect();
                let groups = Estimator { context: &self.context, local: beneath.columns }.groups(&exprs, before.rows);
                above(node, wanted, before.streamed(groups, OPERATION), |input| Operator::Unique { input, keys })
            }
            Step::LockRows(locks) => above(node, wanted, before.streamed(before.rows, FETCH), |input| {
                Operator::LockRows { input, locks, rejoin: None }
            }),
            Step::Write(target, action) => above(node, wanted, before.streamed(before.rows, FETCH), |input| {
                Operator::Write(Box::new(Write { input: *input, target, action, rejoin: None }))
            }),
            _ => unreachable!("the other steps have rules of their own"),
        };
        Ok(Planned { node, ordered })
    }

    fn set_rows(&self, call: &SetCall) -> f64 {
        let estimator = Estimator { context: &self.context, local: &ColumnSet::default() };
        let number = |index: usize| estimator.value(call.arguments.get(index)?)?.as_int().map(|value| value as f64);
        match call.function.properties.semantics {
            _ if !call.function.returns_set() => 1.0,
            Some(Semantics::Elements) if call.arguments[0].ty.is_array() => estimator.array_length(&call.arguments[0]),
            Some(Semantics::IntegerSeries) => {
                let rows = number(0).zip(number(1)).map(|(from, to)| (to - from) / number(2).unwrap_or(1.0) + 1.0);
                rows.filter(|rows| rows.is_finite()).unwrap_or(SET_ROWS)
            }
            _ => SET_ROWS,
        }
    }

    pub(super) fn project(&self, input: Node, columns: Vec<(ColumnId, Expr)>, wanted: &ColumnSet) -> Node {
        if columns.is_empty() {
            return keeping(input, wanted);
        }
        let each = columns.iter().map(|(_, expr)| cost::evaluation(expr, &self.subplans)).sum();
        let estimate = input.estimate.streamed(input.estimate.rows, each);
        let defined: Vec<_> =
            columns.iter().map(|(column, _)| *column).filter(|column| wanted.contains(*column)).collect();
        if matches!(&input.operator, Operator::Values { columns, rows } if columns.is_empty() && rows.len() == 1) {
            let (columns, row) = columns.into_iter().unzip();
            return Node::new(Operator::Values { columns, rows: vec![row] }, defined, estimate);
        }
        let mut node = above(input, wanted, estimate, |input| Operator::Project { input, columns });
        node.output.extend(defined);
        node
    }

    /// A sort of which `rows` rows are read, if not all.
    pub(super) fn sort(&self, input: Node, keys: Vec<SortKey>, rows: Option<f64>, wanted: &ColumnSet) -> Node {
        let (sorted, extra) = (input.estimate.sorted(rows), penalty(self.context.settings.enable_sort));
        let estimate = Estimate { startup: sorted.startup + extra, total: sorted.total + extra, ..sorted };
        above(input, wanted, estimate, |input| Operator::Sort { input, keys, limit: None, presorted: 0 })
    }

    fn limit(
        &mut self,
        input: Logical,
        count: Option<Expr>,
        offset: Option<Expr>,
        ties: Ties,
        beneath: Demand,
        wanted: &ColumnSet,
    ) -> Result<Planned> {
        // A count that is not known is taken for a page of results.
        const UNKNOWN_COUNT: f64 = 100.0;
        let estimator = Estimator { context: &self.context, local: wanted };
        let number = |expr: &Option<Expr>| match estimator.value(expr.as_ref()?) {
            Some(Value::Int(number)) => Some(number.max(0) as f64),
            known => known.is_none().then_some(UNKNOWN_COUNT),
        };
        let (mut kept, skipped) = (number(&count), number(&offset).unwrap_or(0.0));
        if ties.count_once {
            let keys: Vec<_> = ties.columns.iter().map(|key| self.context.read(*key)).collect();
            let run = Estimator { context: &self.context, local: beneath.columns }.rows_per_group(&keys);
            kept = kept.map(|runs| runs * run);
        }
        let Planned { mut node, ordered } =
            self.plan_as_written(input, Demand { rows: kept.map(|kept| kept + skipped), hashable: false, ..beneath })?;
        if let (Some(count), Some(limit)) = (&count, top_sort(&mut node))
            && ties.columns.is_empty()
            && std::iter::once(count).chain(&offset).all(Expr::is_repeatable)
        {
            *limit = Some((count.clone(), offset.clone()));
        }
        let before = node.estimate;
        let rows = cost::clamp_rows((before.rows - skipped).min(kept.unwrap_or(f64::MAX)));
        let estimate =
            Estimate { rows, startup: before.cost_of(Some(skipped)), total: before.cost_of(Some(skipped + rows)) };
        Ok(Planned {
            node: above(node, wanted, estimate, |input| Operator::Limit { input, count, offset, ties }),
            ordered,
        })
    }
}
