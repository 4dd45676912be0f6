//! GROUP BY, DISTINCT and aggregates.
//!
//! The input is read with all keys and arguments computed. A [`Grouping`] gathers it for one grouping set. When
//! its table is full, rows of groups that are not in it go to partitions, which are aggregated afterwards.

mod call;
mod first_seen;
mod grouping;

use std::sync::Arc;

use cottle_plan::{self as plan, AggregateCall, ColumnId, Expr, ExprKind, GroupingStrategy, Node};
use cottle_types::{AggregateKind, Result, Type, Value};

use self::call::CallState;
use self::grouping::Grouping;
use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Steps;
use crate::machine::{Machine, Register};
use crate::pace::HeldError;
use crate::parallel::{Share, read_all};
use crate::profile::NodeId;
use crate::rows::{Cursor, KeyFilter, OrderedKey, RowStore, Runs};

/// Past this size a helper goes on gathering groups only if they are much fewer than their rows, since it costs to merge them.
const PARTIAL_BYTES: usize = 4 << 20;

/// The parts that both ways of aggregating have.
struct Parts {
    input: Input,
    groupings: Vec<Grouping>,
    key_output: Vec<Register>,
    call_output: Vec<Register>,
    set_number: Option<Register>,
    /// The keys that are columns of the input, each after its own name.
    plain_keys: Vec<(ColumnId, ColumnId)>,
}

/// An ordered-set aggregate's call with NULL for the keys in its direct arguments that a grouping set leaves out.
fn within_set(call: &AggregateCall, keys: &[(ColumnId, Expr)], set: &[usize]) -> Option<AggregateCall> {
    fn blank(expr: &mut Expr, is_absent: &dyn Fn(&Expr) -> bool) {
        match is_absent(expr) {
            true => expr.kind = ExprKind::Constant(Value::Null),
            false => expr.each_child_mut(&mut |child| blank(child, is_absent)),
        }
    }
    if set.len() == keys.len() || call.function.aggregate_kind() == Some(AggregateKind::Plain) {
        return None;
    }
    let is_absent = |expr: &Expr| (0..keys.len()).any(|key| keys[key].1.kind == expr.kind && !set.contains(&key));
    let (mut call, direct) = (call.clone(), call.arguments.len() - call.order_by.len());
    call.arguments[..direct].iter_mut().for_each(|argument| blank(argument, &is_absent));
    Some(call)
}

impl Parts {
    fn build(builder: &mut Builder<'_>, aggregate: &plan::Aggregate) -> Result<Parts> {
        let (input, mut steps) = (builder.input(&aggregate.input)?, Steps::default());
        let keys = builder.compile_all(aggregate.keys.iter().map(|key| &key.1), &mut steps)?;
        let calls = aggregate
            .calls
            .iter()
            .map(|call| call::Site::build(builder, call, &mut steps))
            .collect::<Result<Vec<_>>>()?;
        let every_key = [(0..keys.len()).collect()];
        let (mut columns, mut groupings) = (keys.clone(), Vec::new());
        for set in aggregate.grouping_sets.as_ref().map_or(&every_key[..], |sets| &sets.sets) {
            let mut states = Vec::with_capacity(calls.len());
            for (call, site) in aggregate.calls.iter().zip(&calls) {
                let site = match within_set(call, &aggregate.keys, set) {
                    Some(call) => call::Site::build(builder, &call, &mut steps)?,
                    None => site.clone(),
                };
                columns.extend(site.registers());
                states.push(CallState::new(site, &builder.machine.registers));
            }
            let (mut compared, carried): (Vec<usize>, Vec<usize>) =
                set.iter().partition(|key| !aggregate.determined.contains(key));
            let count = compared.len();
            compared.extend(carried);
            let members = compared.into_iter().map(|key| (key, keys[key], aggregate.keys[key].1.ty));
            groupings.push(Grouping::new(members.collect(), count, states));
        }
        let (arguments, registers) = (columns.split_off(keys.len()), &builder.machine.registers);
        columns.extend(registers.varying(arguments.iter().copied()));
        // A state may keep a copy of a large constant for each row, so that counts toward a batch's size too.
        columns.extend(arguments.into_iter().filter(|&argument| registers.is_fixed(argument)));
        Ok(Parts {
            groupings,
            input: builder.computed(input, steps, columns),
            key_output: aggregate.keys.iter().map(|key| builder.define(key.0)).collect(),
            call_output: aggregate.calls.iter().map(|call| builder.define(call.column)).collect(),
            set_number: aggregate.grouping_sets.as_ref().map(|sets| builder.define(sets.set_number)),
            plain_keys: aggregate
                .keys
                .iter()
                .filter(|_| aggregate.grouping_sets.is_none())
                .filter_map(|(column, key)| Some((*column, key.as_column()?)))
                .collect(),
        })
    }

    /// A group whose key is of no use needs none of its rows.
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        if let Some(&(_, source)) = self.plain_keys.iter().find(|key| key.0 == column) {
            self.input.restrict(source, filter);
        }
    }

    /// Yields the next of a finished grouping's groups.
    fn yield_groups(
        &mut self,
        set: usize,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        if let Some(register) = self.set_number {
            machine.registers[register].set_constant_value(&Value::Int(set as i64));
            self.key_output.iter().for_each(|&key| machine.registers[key].set_constant_value(&Value::Null));
        }
        self.groupings[set].yield_groups(&self.key_output, &self.call_output, &mut machine.registers, context, wanted)
    }
}

/// Whether a call's result may depend on the order in which its rows come, as that of `array_agg` does.
fn shows_order(call: &AggregateCall) -> bool {
    call.order_by.is_empty() && !call.function.ignores_order()
}

/// Whether the query cannot have asked for the order of a node's rows.
fn has_no_order(mut node: &Node) -> bool {
    loop {
        node = match &node.operator {
            plan::Operator::Filter { input, .. } | plan::Operator::Project { input, .. } => input,
            plan::Operator::Join(join) => &join.left,
            plan::Operator::Scan(scan) => return matches!(scan.access, plan::Access::Sequential),
            _ => return false,
        }
    }
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, aggregate: &plan::Aggregate) -> Result<Built> {
    if aggregate.strategy == GroupingStrategy::FirstSeen {
        return first_seen::build(builder, node, aggregate);
    }
    let (parts, helped) = builder.for_helpers(node, |builder| Parts::build(builder, aggregate))?;
    let helped = helped.filter(|_| !aggregate.calls.iter().any(shows_order) || has_no_order(&aggregate.input));
    if aggregate.strategy == GroupingStrategy::Sorted && !aggregate.keys.is_empty() && aggregate.grouping_sets.is_none()
    {
        let types: Vec<Type> = aggregate.keys.iter().map(|key| key.1.ty).collect();
        let runs = Runs::new(OrderedKey::ascending(&parts.input.columns[..types.len()], &types));
        return Ok((
            Box::new(Sorted {
                parts,
                runs,
                starts: Vec::new(),
                failure: HeldError::default(),
                demand: Demand::default(),
            }),
            None,
        ));
    }
    Ok((
        Box::new(Hashed { node: NodeId::of(node), parts, helped, gathered: false, ready: 0..0, waiting: Vec::new() }),
        None,
    ))
}

/// The groups that a helper thread gathers, for as long as they are few.
struct Partial {
    parts: Parts,
    rows: usize,
    full: bool,
}

impl Share for Partial {
    fn build(builder: &mut Builder<'_>, node: &Node) -> Result<Partial> {
        let plan::Operator::Aggregate(aggregate) = &node.operator else {
            unreachable!("an aggregation reads for itself")
        };
        let parts = Parts::build(builder, aggregate)?;
        Ok(Partial { full: !parts.groupings.iter().all(Grouping::can_merge), parts, rows: 0 })
    }

    fn input(&mut self) -> &mut Input {
        &mut self.parts.input
    }

    fn absorb(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<bool> {
        if self.full {
            return Ok(false);
        }
        let Parts { input, groupings, .. } = &mut self.parts;
        if self.rows == 0 {
            groupings.iter_mut().try_for_each(|grouping| grouping.start(usize::MAX, 0, context))?;
        }
        groupings
            .iter_mut()
            .try_for_each(|grouping| grouping.add(&machine.registers, &input.varying, rows, context))?;
        self.rows += rows;
        let (size, groups) =
            groupings.iter().fold((0, 0), |(size, groups), set| (size + set.memory_size(), groups + set.group_count()));
        // The server's memory may run out before `work_mem` does, and rows that are set aside here would not be merged.
        self.full = groupings.iter().any(Grouping::is_full)
            || size > context.work_mem / 2
            || (size > PARTIAL_BYTES && 2 * groups > self.rows * groupings.len());
        Ok(true)
    }
}

struct Hashed {
    node: NodeId,
    parts: Parts,
    helped: Option<NodeId>,
    gathered: bool,
    /// The sets whose groups are finished and not yet yielded.
    ready: std::ops::Range<usize>,
    /// Partitions, each with its set and how many times its rows have been split.
    waiting: Vec<(RowStore, usize, u32)>,
}

impl Hashed {
    fn gather_input(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let Parts { input, groupings, .. } = &mut self.parts;
        let budget = context.work_mem / groupings.len().max(1);
        groupings.iter_mut().try_for_each(|grouping| grouping.start(budget, 0, context))?;
        let ((), partials) = read_all::<Partial, _>(self.helped, input, machine, context, |feed, machine| {
            while let rows @ 1.. = feed.next(machine, context)? {
                for grouping in &mut *groupings {
                    grouping.add(&machine.registers, &feed.input.varying, rows, context)?;
                }
            }
            Ok(())
        })?;
        for mut partial in partials.into_iter().filter(|partial| partial.rows > 0) {
            for (grouping, partial) in groupings.iter_mut().zip(&mut partial.parts.groupings) {
                grouping.merge(partial, &mut machine.registers, &input.varying, context)?;
            }
        }
        self.ready = 0..groupings.len();
        self.ready.clone().try_for_each(|set| self.finish(set, 0, machine, context))
    }

    fn gather_partition(
        &mut self,
        (mut store, set, depth): (RowStore, usize, u32),
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let (grouping, columns, mut cursor) =
            (&mut self.parts.groupings[set], &self.parts.input.varying, Cursor::default());
        grouping.start(context.work_mem, depth, context)?;
        while let rows @ 1.. = store.read(&mut cursor, &mut machine.registers, columns)? {
            context.environment.check_interrupt()?;
            grouping.add(&machine.registers, columns, rows, context)?;
        }
        self.ready = set..set + 1;
        self.finish(set, depth, machine, context)
    }

    fn finish(&mut self, set: usize, depth: u32, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let grouping = &mut self.parts.groupings[set];
        let overflow = grouping.finish(context)?;
        self.waiting
            .extend(overflow.into_iter().filter(|store| !store.is_empty()).map(|store| (store, set, depth + 1)));
        if machine.profile.is_some() {
            machine.note_space(
                self.node,
                grouping.memory_size(),
                grouping.spilled_size() + self.waiting.iter().map(|entry| entry.0.spilled_size()).sum::<u64>(),
            );
        }
        Ok(())
    }
}

impl Operator for Hashed {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        self.parts.restrict(column, filter);
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.gathered = false;
        self.waiting.clear();
        self.parts.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.gathered, true) {
            self.gather_input(machine, context)?;
        }
        loop {
            while !self.ready.is_empty() {
                if let rows @ 1.. = self.parts.yield_groups(self.ready.start, machine, context, wanted)? {
                    return Ok(rows);
                }
                self.ready.start += 1;
            }
            let Some(partition) = self.waiting.pop() else { return Ok(0) };
            self.gather_partition(partition, machine, context)?;
        }
    }
}

/// Aggregates rows that arrive grouped, yielding whenever it has some complete groups.
struct Sorted {
    parts: Parts,
    runs: Runs,
    starts: Vec<u32>,
    /// What the first row of the next group has failed with.
    failure: HeldError,
    demand: Demand,
}

impl Operator for Sorted {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        self.parts.restrict(column, filter);
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.demand = Demand::default();
        self.failure.forget();
        self.parts.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        let (input, grouping) = (&mut self.parts.input, &mut self.parts.groupings[0]);
        grouping.start(context.work_mem, 0, context)?;
        self.runs.restart();
        self.failure.raise()?;
        loop {
            let rows = match input.next(machine, context, self.demand.grow(wanted)) {
                Ok(0) => break,
                Ok(rows) => rows,
                Err(error) => {
                    let may_end_group = grouping.group_count() > 0 && input.shows_failed_row(&error, machine);
                    if !may_end_group || !self.runs.starts_at(&machine.registers, 0, context.environment)? {
                        return Err(error);
                    }
                    self.failure.hold(error, machine)?;
                    break;
                }
            };
            self.runs.starts(&machine.registers, rows, context.environment, &mut self.starts)?;
            if grouping.group_count() + self.starts.len() < 2 || self.starts.is_empty() {
                grouping.add_runs(&machine.registers, &self.starts, rows, context)?;
                continue;
            }
            // The last group may go on in the next batch, so it waits for the next call.
            let complete = self.starts.pop().unwrap_or(0) as usize;
            input.put_back(machine, complete, rows);
            grouping.add_runs(&machine.registers, &self.starts, complete, context)?;
            break;
        }
        grouping.finish(context)?;
        grouping.complete(grouping.group_count(), &mut machine.registers, context)?;
        self.parts.yield_groups(0, machine, context, usize::MAX)
    }
}
