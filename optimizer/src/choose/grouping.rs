//! The rules for aggregation: by hashing, over ordered input, or from the ends of an index.

use cottle_catalog::KeySource;
use cottle_types::{AggregateKind, KeyOrder, Result, Semantics, Type};

use super::cost::{self, Costing, HASH_PROBE, OPERATION};
use super::selectivity::Estimator;
use super::{Demand, Planned, Planner};
use crate::logical::{Combination, Grouping, Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::*;
use crate::rewrite::compute_beneath;

/// The table that a tree reads, if it only filters one.
fn only_table(logical: &Logical) -> Option<&crate::logical::Get> {
    match logical {
        Logical::Get(get) => Some(get),
        Logical::Apply(input, step) if matches!(&**step, Step::Filter(all) if all.iter().all(Expr::is_repeatable)) => {
            only_table(input)
        }
        _ => None,
    }
}

/// Whether a tree is a UNION ALL of such trees, with their columns renamed.
fn appends_tables(logical: &Logical) -> bool {
    let is_plain = |mut part: &Logical| {
        while let Logical::Apply(input, step) = part
            && matches!(&**step, Step::Project(columns) if columns.iter().all(|(_, expr)| expr.is_repeatable()))
        {
            part = input;
        }
        only_table(part).is_some_and(|get| !get.relation.indexes.is_empty())
    };
    match logical {
        Logical::Combine { how: Combination::Append, operands, .. } => operands.iter().all(|it| is_plain(&it.root)),
        Logical::Apply(input, step) => match &**step {
            Step::Filter(all) => all.iter().all(Expr::is_repeatable) && appends_tables(input),
            Step::Project(columns) => columns.iter().all(|(_, expr)| expr.is_leaf()) && appends_tables(input),
            _ => false,
        },
        _ => false,
    }
}

/// The order of its argument in which the first row that is not NULL has the value of MIN or MAX.
fn extreme(call: &AggregateCall) -> Option<KeyOrder> {
    let order = match call.function.properties.semantics? {
        Semantics::Minimum => KeyOrder::ASCENDING,
        Semantics::Maximum => KeyOrder::DESCENDING,
        _ => return None,
    };
    (call.filter.is_none() && call.order_by.is_empty() && call.arguments[0].is_repeatable()).then_some(order)
}

/// The order that a call's ORDER BY asks for, if rows that came in it would need no sort.
fn order_of_call(call: &AggregateCall) -> Option<Vec<SortKey>> {
    let is_plain = !call.distinct && call.function.aggregate_kind() == Some(AggregateKind::Plain);
    let key = |(key, order): &(Expr, KeyOrder)| Some(SortKey { column: key.as_column()?, order: *order });
    (is_plain && !call.order_by.is_empty()).then(|| call.order_by.iter().map(key).collect())?
}

/// An aggregation's input, and how its rows are grouped.
struct Grouped {
    input: Node,
    strategy: GroupingStrategy,
    /// Whether the groups leave in the demanded order.
    ordered: bool,
}

impl Planner<'_> {
    /// `beneath` holds the order and the rows that are demanded of the groups, and the columns that they need.
    pub(super) fn aggregate(
        &mut self,
        mut input: Logical,
        mut grouping: Grouping,
        beneath: Demand,
        wanted: &ColumnSet,
    ) -> Result<Planned> {
        let from_index = if grouping.keys.is_empty() && grouping.sets.is_none() {
            if grouping.calls.is_empty() && !input.is_volatile() {
                // There is one group whatever the rows are.
                input = Logical::unit();
            }
            self.extremes(&input, &grouping.calls)?
        } else {
            None
        };
        let (local, mut dependent) = (input.columns(), ColumnSet::default());
        if grouping.keys.len() > 1 && grouping.sets.is_none() {
            input
                .add_determined(&grouping.keys.iter().filter_map(|(_, key)| key.as_column()).collect(), &mut dependent);
        }
        let is_determined =
            |key: &usize| grouping.keys[*key].1.as_column().is_some_and(|column| dependent.contains(column));
        let determined: Vec<usize> = (0..grouping.keys.len()).filter(is_determined).collect();
        let Grouped { input, strategy, ordered } =
            match self.in_order_of_calls(&input, &mut grouping, &dependent, beneath)? {
                Some(grouped) => grouped,
                None => self.grouped_input(input, &grouping, &dependent, beneath)?,
            };
        let Grouping { keys, calls, sets } = grouping;
        let (before, estimator) = (input.estimate, Estimator { context: &self.context, local: &local });
        let groups =
            |set: &mut dyn Iterator<Item = usize>| estimator.groups(set.map(|index| &keys[index].1), before.rows);
        let (rows, passes) = match &sets {
            Some(sets) => (sets.sets.iter().map(|set| groups(&mut set.iter().copied())).sum(), sets.sets.len() as f64),
            None => (groups(&mut (0..keys.len()).filter(|key| !determined.contains(key))), 1.0),
        };
        let arguments = calls.iter().flat_map(|call| &call.arguments).chain(keys.iter().map(|(_, key)| key));
        let each = passes * arguments.map(|expr| OPERATION + cost::evaluation(expr, &self.subplans)).sum::<f64>();
        let estimate = match (strategy, keys.is_empty()) {
            (GroupingStrategy::Sorted, _) => before.streamed(rows, each),
            (GroupingStrategy::FirstSeen, _) => before.streamed(rows, each + HASH_PROBE),
            (_, true) => before.blocked(rows, each),
            _ => before.blocked(rows, each + passes * HASH_PROBE),
        };
        let ordered = beneath.order.is_empty() || ordered || (keys.is_empty() && sets.is_none());
        for (column, key) in keys.iter().filter(|(_, key)| key.as_column().is_none()) {
            let distinct = if keys.len() == 1 {
                rows
            } else {
                rows.min(Estimator { context: &self.context, local: &local }.distinct(key))
            };
            self.context.columns[column.index()].distinct = Some(distinct);
        }
        let defined = keys.iter().map(|(column, _)| *column).chain(calls.iter().map(|call| call.column));
        let output = defined
            .chain(sets.as_ref().map(|sets| sets.set_number))
            .filter(|column| wanted.contains(*column))
            .collect();
        let node = Node::new(
            Operator::Aggregate(Box::new(Aggregate { input, keys, calls, grouping_sets: sets, strategy, determined })),
            output,
            estimate,
        );
        Ok(Planned {
            node: from_index.filter(|other| other.estimate.total < node.estimate.total).unwrap_or(node),
            ordered,
        })
    }

    /// How many rows make the groups that are demanded, unless all are.
    fn rows_of_first_groups(&self, grouping: &Grouping, beneath: Demand) -> Option<f64> {
        let groups = beneath.rows.filter(|_| !grouping.keys.is_empty() && grouping.sets.is_none())?;
        let keys: Vec<Expr> = grouping.keys.iter().map(|(_, key)| key.clone()).collect();
        Some(groups * Estimator { context: &self.context, local: beneath.columns }.rows_per_group(&keys))
    }

    /// A table's rows by group and then in the order that some calls ask for, if an index gives that for less than a
    /// sort. Those calls then lose their ORDER BY.
    fn in_order_of_calls(
        &mut self,
        input: &Logical,
        grouping: &mut Grouping,
        dependent: &ColumnSet,
        beneath: Demand,
    ) -> Result<Option<Grouped>> {
        let Some(within) = grouping.calls.iter().filter_map(order_of_call).max_by_key(Vec::len) else {
            return Ok(None);
        };
        let is_indexed = only_table(input).is_some_and(|get| {
            let mut keys = get.relation.indexes.iter().flat_map(|index| &index.keys);
            keys.any(|key| matches!(key.source, KeySource::Column(at) if get.column(at) == within[0].column))
        });
        let (mut order, ordered) = grouping_order(grouping, dependent, beneath.order);
        if !is_indexed || grouping.sets.is_some() || order.is_empty() != grouping.keys.is_empty() {
            return Ok(None);
        }
        order.extend(&within);
        let rows = self.rows_of_first_groups(grouping, beneath).filter(|_| ordered);
        let planned = self.plan(input.clone(), Demand { order: &order, hashable: false, rows, ..beneath })?;
        if !planned.ordered {
            return Ok(None);
        }
        let is_served = |call: &&mut AggregateCall| order_of_call(call).is_some_and(|own| within.starts_with(&own));
        grouping.calls.iter_mut().filter(is_served).for_each(|call| call.order_by.clear());
        let strategy = if grouping.keys.is_empty() { GroupingStrategy::Hashed } else { GroupingStrategy::Sorted };
        Ok(Some(Grouped { input: planned.node, strategy, ordered }))
    }

    /// Plans an aggregation's input. The `dependent` columns have one value wherever the other keys do.
    fn grouped_input(
        &mut self,
        input: Logical,
        grouping: &Grouping,
        dependent: &ColumnSet,
        beneath: Demand,
    ) -> Result<Grouped> {
        let hashable = self.context.settings.enable_hashagg;
        let (order, ordered) = grouping_order(grouping, dependent, beneath.order);
        let rows = self.rows_of_first_groups(grouping, beneath);
        if hashable && rows.is_some() && grouping.calls.is_empty() && beneath.order.is_empty() {
            let input = self.plan(input, Demand { rows, ..Demand::of(beneath.columns) })?.node;
            return Ok(Grouped { input, strategy: GroupingStrategy::FirstSeen, ordered: false });
        }
        let demand = Demand { order: &order, hashable, rows: rows.filter(|_| ordered && !order.is_empty()), ..beneath };
        let again = self.may_complete_order(&order, demand).then(|| input.clone());
        let Planned { node, ordered: is_sorted } = self.plan(input, demand)?;
        let sorted = |input| Grouped { input, strategy: GroupingStrategy::Sorted, ordered };
        if is_sorted && !order.is_empty() {
            return Ok(sorted(node));
        }
        if let Some(input) = again {
            let (hashed, demand) =
                (node.estimate.blocked(node.estimate.rows, HASH_PROBE), Demand { hashable: false, ..demand });
            if let Some(completed) = self.completed_order(input, &order, hashed, demand, beneath.columns)? {
                return Ok(sorted(completed));
            }
        }
        Ok(match hashable || order.is_empty() {
            true => Grouped { input: node, strategy: GroupingStrategy::Hashed, ordered: false },
            false => sorted(self.sort(node, order, None, beneath.columns)),
        })
    }

    /// MIN and MAX of indexed keys, each over just the first row in its order.
    fn extremes(&mut self, input: &Logical, calls: &[AggregateCall]) -> Result<Option<Node>> {
        let table = only_table(input).filter(|get| !get.relation.indexes.is_empty());
        if table.is_none() && !appends_tables(input) {
            return Ok(None);
        }
        let has_computed_keys = table.is_some_and(|get| !get.computed_indexes.is_empty());
        let may_be_key = |call: &AggregateCall| call.arguments[0].is_leaf() || has_computed_keys;
        let orders = calls.iter().map(|call| extreme(call).filter(|_| may_be_key(call)));
        let Some(orders) = orders.collect::<Option<Vec<_>>>() else { return Ok(None) };
        let mut joined: Option<Node> = None;
        for (call, order) in calls.iter().zip(orders) {
            let mut call = call.clone();
            let mut present = input.clone().filter(vec![call.arguments[0].clone().null_test().negated()]);
            compute_beneath(call.arguments.iter_mut().take(1), &mut present, &mut self.context);
            let Some(key) = call.arguments[0].as_column().map(|column| SortKey { column, order }) else {
                return Ok(None);
            };
            let limit = Step::Limit { count: Some(Expr::constant(1, Type::INT8)), offset: None, ties: Ties::default() };
            let first = self
                .plan(present.then(Step::Sort(vec![key])).then(limit), Demand::of(&[key.column].into_iter().collect()))?
                .node;
            let estimate = first.estimate.streamed(1.0, OPERATION);
            let aggregate = Aggregate {
                input: first,
                keys: Vec::new(),
                calls: vec![call.clone()],
                grouping_sets: None,
                strategy: GroupingStrategy::Hashed,
                determined: Vec::new(),
            };
            let right = Node::new(Operator::Aggregate(Box::new(aggregate)), vec![call.column], estimate);
            joined = Some(match joined {
                None => right,
                Some(left) => {
                    let (output, estimate) = (
                        [&left.output[..], &right.output].concat(),
                        Estimate::new(1.0, left.estimate.total, estimate.total),
                    );
                    let join = Join {
                        kind: JoinKind::Inner,
                        method: JoinMethod::NestedLoop { parameters: Vec::new(), fallback: None },
                        left,
                        right,
                        condition: None,
                    };
                    Node::new(Operator::Join(Box::new(join)), output, estimate)
                }
            });
        }
        Ok(joined)
    }
}

/// An order of the input that brings each group's rows together, if the keys are columns, and whether the groups
/// then leave in the `demanded` order.
fn grouping_order(grouping: &Grouping, dependent: &ColumnSet, demanded: &[SortKey]) -> (Vec<SortKey>, bool) {
    let columns: Option<Vec<ColumnId>> = grouping.keys.iter().map(|(_, key)| key.as_column()).collect();
    let Some(columns) = columns.filter(|_| grouping.sets.is_none()) else { return (Vec::new(), false) };
    let mut order = super::order_beneath(demanded, &grouping.keys);
    let ordered = demanded.iter().all(|key| grouping.keys.iter().any(|(column, _)| *column == key.column));
    if !ordered {
        order.clear();
    }
    for column in columns.into_iter().filter(|column| !dependent.contains(*column)) {
        if order.iter().all(|key| key.column != column) {
            order.push(SortKey { column, order: KeyOrder::ASCENDING });
        }
    }
    // Once every other key has had its say, those that follow from them can break no tie.
    while order.pop_if(|key| dependent.contains(key.column)).is_some() {}
    (order, ordered)
}
