//! GROUP BY, grouping sets, and the rule that a grouped query shows only keys and aggregates.

use cottle_catalog::KeySource;
use cottle_parser::syntax::{self, ExprKind as Syntax, GroupItem, Select};
use cottle_types::{Collating, CompareOp, Oid, Result, Type, bail, check_stack, error};

use super::Binder;
use super::query::Entries;
use super::scope::Clause;
use crate::context::Role;
use crate::logical::{Grouping, Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{AggregateCall, ColumnId, Expr, ExprKind, GroupingSets};

const MAX_SETS: usize = 4096;
const MAX_CUBE: usize = 12;
const MAX_GROUPING_ARGUMENTS: usize = 31;

/// Grouping sets, each as indexes into the keys.
type Sets = Vec<Vec<usize>>;

#[derive(Default)]
pub(super) struct Groups {
    keys: Vec<Expr>,
    /// With grouping sets, the output that each key is. Two outputs are two keys, even if they are computed alike.
    outputs: Option<Vec<Option<usize>>>,
    sets: Sets,
}

/// Rewrites expressions over a query's rows into expressions over its groups.
struct Regrouping {
    grouping: Grouping,
    /// The columns of FROM.
    ungrouped: ColumnSet,
    /// The columns of tables whose primary key is in every grouping set, which have one value in a group, with
    /// that key.
    determined: Vec<(ColumnSet, Oid)>,
    /// What stands for each determined column that is used, and for each call of GROUPING.
    replacements: Vec<(ColumnId, Expr)>,
}

impl<'a> Binder<'a> {
    pub(super) fn group_by(&mut self, select: &'a Select, entries: &mut Entries<'a>) -> Result<Option<Groups>> {
        if select.group_by.is_empty() {
            return Ok(None);
        }
        let has_sets = select.group_by.iter().any(|item| !matches!(item, GroupItem::Expr(_)));
        let (mut groups, mut sets) =
            (Groups { outputs: has_sets.then(Vec::new), ..Groups::default() }, vec![Vec::new()]);
        for item in &select.group_by {
            let more = self.in_clause(Clause::GroupBy, |binder| binder.group_item(item, &mut groups, entries))?;
            check_count(sets.len() * more.len())?;
            sets = sets.iter().flat_map(|set| more.iter().map(move |extra| [&set[..], extra].concat())).collect();
        }
        for set in &mut sets {
            set.sort_unstable();
            set.dedup();
        }
        if select.group_distinct {
            sets.sort();
            sets.dedup();
        }
        Ok(Some(Groups { sets, ..groups }))
    }

    fn group_item(&mut self, item: &'a GroupItem, groups: &mut Groups, entries: &mut Entries<'a>) -> Result<Sets> {
        check_stack()?;
        let mut units = |list: &'a [syntax::Expr]| -> Result<Sets> {
            list.iter().map(|unit| self.group_unit(unit, groups, entries)).collect()
        };
        let sets: Sets = match item {
            GroupItem::Expr(unit) => units(std::slice::from_ref(unit))?,
            GroupItem::Rollup(list) => {
                check_count(list.len())?;
                let units = units(list)?;
                (0..=units.len()).rev().map(|count| units[..count].concat()).collect()
            }
            GroupItem::Cube(list) if list.len() > MAX_CUBE => {
                bail!(TOO_MANY_COLUMNS, "CUBE is limited to {MAX_CUBE} elements")
            }
            GroupItem::Cube(list) => {
                let units = units(list)?;
                let chosen = |mask: usize| {
                    (0..units.len()).filter(|at| mask >> at & 1 == 1).flat_map(|at| units[at].clone()).collect()
                };
                (0..1 << units.len()).rev().map(chosen).collect()
            }
            GroupItem::Sets(items) => {
                let mut sets = Vec::new();
                for item in items {
                    sets.extend(self.group_item(item, groups, entries)?);
                    check_count(sets.len())?;
                }
                sets
            }
        };
        Ok(sets)
    }

    /// The keys of one expression, or of a list of them in parentheses.
    fn group_unit(
        &mut self,
        unit: &'a syntax::Expr,
        groups: &mut Groups,
        entries: &mut Entries<'a>,
    ) -> Result<Vec<usize>> {
        if let Syntax::Row { fields, explicit: false } = &unit.kind {
            check_stack()?;
            return Ok(fields
                .iter()
                .map(|field| self.group_unit(field, groups, entries))
                .collect::<Result<Sets>>()?
                .concat());
        }
        let (key, output) = self.group_key(unit, entries).map_err(|error| error.at(unit.position))?;
        let Groups { keys, outputs, .. } = groups;
        let is_known = |at: &usize| {
            self.is_same_key(&keys[*at], &key) && outputs.as_ref().is_none_or(|outputs| outputs[*at] == output)
        };
        Ok(vec![(0..keys.len()).find(is_known).unwrap_or_else(|| {
            keys.push(key);
            outputs.iter_mut().for_each(|outputs| outputs.push(output));
            keys.len() - 1
        })])
    }

    /// A key, and the output that it names or else the first that equals it.
    fn group_key(&mut self, item: &'a syntax::Expr, entries: &mut Entries<'a>) -> Result<(Expr, Option<usize>)> {
        // Unlike in ORDER BY, an input column hides an output of the same name.
        let is_input = match &item.kind {
            Syntax::Column(parts) if let [name] = &parts[..] => self.level().column(name)?.is_some(),
            _ => false,
        };
        let Some(index) = (if is_input { None } else { self.named_entry(item, entries, "GROUP BY")? }) else {
            let mut key = self.expr(item)?;
            self.make_key(&mut key)?;
            let output = entries.list.iter().position(|entry| self.is_same_key(&entry.expr, &key));
            return Ok((key, output));
        };
        let key = &mut entries.list[index].expr;
        for role in [Role::Aggregate, Role::Window] {
            if self.has_role(key, self.depth(), role) {
                Clause::GroupBy.admit(role)?;
            }
        }
        self.make_key(key).map(|()| (key.clone(), Some(index)))
    }

    /// Sets a call of GROUPING aside, until the grouping sets are known.
    pub(super) fn grouping_call(&mut self, arguments: Vec<Expr>, position: usize) -> Result<Expr> {
        if arguments.len() > MAX_GROUPING_ARGUMENTS {
            bail!(TOO_MANY_ARGUMENTS, "GROUPING takes at most {MAX_GROUPING_ARGUMENTS} arguments");
        }
        let mut columns = ColumnSet::default();
        arguments.iter().for_each(|argument| argument.add_columns(&mut columns));
        let level = self.aggregate_level(&columns)?;
        if let Some((column, ..)) =
            self.levels[level].groupings.iter().find(|(_, earlier, _)| self.are_same(earlier, &arguments))
        {
            return Ok(self.context.read(*column));
        }
        let column = self.placeholder(Type::INT4, level, Role::Aggregate);
        self.levels[level].groupings.push((column, arguments, position));
        Ok(self.context.read(column))
    }

    /// Groups `root`, and makes all that the query computes afterwards refer to the groups. The keys that are
    /// among `sorted` are grouped by their collation's order.
    pub(super) fn group(
        &mut self,
        root: Logical,
        groups: Groups,
        mut having: Option<Expr>,
        sorted: &[Expr],
        entries: &mut Entries,
    ) -> Result<Logical> {
        let mut key_columns = ColumnSet::default();
        groups.keys.iter().for_each(|key| key.add_columns(&mut key_columns));
        let root = self.expand_sets(root, Some(key_columns));
        let determined = self.determined_columns(&groups);
        let need = |key| {
            if sorted.iter().any(|it| self.is_same_key(it, key)) { Collating::Order } else { Collating::Equality }
        };
        let compared = groups.keys.iter().map(|key| self.collated(key.clone(), need(key)));
        let compared = compared.collect::<Result<Vec<_>>>()?;
        let keys: Vec<_> = compared.iter().map(|key| self.context.column_for(key)).zip(groups.keys).collect();
        for ((column, _), output) in keys.iter().zip(groups.outputs.into_iter().flatten()) {
            if let Some(expr) = output.map(|output| &mut entries.list[output].expr) {
                *expr = self.context.read(*column).relabel(expr.ty).with_typmod(expr.typmod);
            }
        }
        let sets = (groups.sets.len() > 1)
            .then(|| GroupingSets { sets: groups.sets, set_number: self.context.new_column(Type::INT4, -1) });
        let grouping = Grouping { keys, calls: std::mem::take(&mut self.level().aggregates), sets };
        let mut state = Regrouping { grouping, ungrouped: root.columns(), determined, replacements: Vec::new() };
        for (column, arguments, position) in std::mem::take(&mut self.level().groupings) {
            let value = self.grouping_value(&state.grouping, &arguments).map_err(|error| error.at(position))?;
            state.replacements.push((column, value));
        }
        let (mut windows, mut sets) =
            (std::mem::take(&mut self.level().windows), std::mem::take(&mut self.level().sets));
        // An ordered-set aggregate's direct arguments have one value in a group too.
        let is_ordered_set =
            |call: &&AggregateCall| call.function.aggregate_kind() != Some(cottle_types::AggregateKind::Plain);
        let ordered_sets = state.grouping.calls.iter().filter(is_ordered_set);
        let mut direct: Vec<Expr> = ordered_sets
            .flat_map(|call| &call.arguments[..call.arguments.len() - call.order_by.len()])
            .cloned()
            .collect();
        let mut outcome = Ok(());
        let mut regroup = |expr: &mut Expr| {
            if outcome.is_ok() {
                outcome = self.regroup(expr, &mut state, true);
            }
        };
        entries
            .list
            .iter_mut()
            .map(|entry| &mut entry.expr)
            .chain(&mut having)
            .chain(&mut direct)
            .for_each(&mut regroup);
        sets.iter_mut().flat_map(|call| &mut call.arguments).for_each(&mut regroup);
        windows.iter_mut().for_each(|window| window.each_expr(&mut regroup));
        outcome?;
        state.grouping.keys.iter_mut().zip(compared).for_each(|((_, key), compared)| *key = compared);
        (self.level().windows, self.level().sets) = (windows, sets);
        Ok(root.then(Step::Aggregate(state.grouping)).filter(having.into_iter().collect()))
    }

    fn determined_columns(&mut self, groups: &Groups) -> Vec<(ColumnSet, Oid)> {
        let everywhere = (0..groups.keys.len()).filter(|key| groups.sets.iter().all(|set| set.contains(key)));
        let grouped: ColumnSet = everywhere.filter_map(|key| groups.keys[key].as_column()).collect();
        let mut determined = Vec::new();
        for range in &self.levels[self.depth()].ranges {
            let Some(primary_key) = range.relation.and_then(|relation| relation.primary_key()) else { continue };
            let columns = || range.columns.iter().map(|(_, column)| *column);
            let is_grouped = |position| {
                columns().any(|id| {
                    grouped.contains(id) && self.context.facts(id).origin.is_some_and(|o| o.position == position)
                })
            };
            if primary_key
                .keys
                .iter()
                .all(|key| matches!(key.source, KeySource::Column(position) if is_grouped(position)))
            {
                determined.push((columns().chain(range.tid).collect(), primary_key.oid));
            }
        }
        determined
    }

    /// GROUPING has a bit for each argument, set where the row's grouping set leaves it out.
    fn grouping_value(&self, grouping: &Grouping, arguments: &[Expr]) -> Result<Expr> {
        let key = |argument| grouping.keys.iter().position(|(_, key)| self.is_same_key(key, argument));
        let Some(keys) = arguments.iter().map(key).collect::<Option<Vec<_>>>() else {
            bail!(GROUPING_ERROR, "arguments to GROUPING must be grouping expressions of the associated query level");
        };
        let number = |value: usize| Expr::constant(value as i32, Type::INT4);
        let Some(GroupingSets { sets, set_number }) = &grouping.sets else { return Ok(number(0)) };
        let branch = |(index, set): (usize, &Vec<usize>)| {
            let bits = keys.iter().fold(0, |bits, key| bits << 1 | usize::from(!set.contains(key)));
            (Expr::compare(CompareOp::Eq, self.context.read(*set_number), number(index)), number(bits))
        };
        Ok(Expr::new(ExprKind::Case(sets.iter().enumerate().map(branch).collect(), Box::new(number(0))), Type::INT4))
    }

    fn regroup(&mut self, expr: &mut Expr, state: &mut Regrouping, whole: bool) -> Result<()> {
        // A constant within a larger expression is just a constant, even if it is a key too.
        if let Some((column, _)) = state.grouping.keys.iter().find(|(_, key)| self.is_same_key(key, expr))
            && (whole || expr.as_constant().is_none())
        {
            *expr = self.context.read(*column).relabel(expr.ty).with_typmod(expr.typmod);
            return Ok(());
        }
        let Some(column) = expr.as_column() else {
            return expr.try_each_child_mut(&mut |child| self.regroup(child, state, false));
        };
        if state.ungrouped.contains(column) && state.replacements.iter().all(|(replaced, _)| *replaced != column) {
            if let Some((_, definition)) = self.merged.iter().find(|(merged, _)| *merged == column) {
                *expr = definition.clone().relabel(expr.ty);
                return self.regroup(expr, state, false);
            }
            match state.determined.iter().find(|(columns, _)| columns.contains(column)) {
                Some((_, key)) => self.note_use(*key),
                None => return Err(self.not_grouped(column)),
            }
            let (function, arguments, _) = self.built_in("any_value", vec![self.context.read(column)])?;
            let value = self.context.column_for(&arguments[0]);
            let call = AggregateCall {
                column: value,
                function,
                arguments,
                distinct: false,
                order_by: Vec::new(),
                filter: None,
            };
            state.grouping.calls.push(call);
            state.replacements.push((column, self.context.read(value)));
        }
        expr.substitute(&state.replacements);
        Ok(())
    }

    fn not_grouped(&mut self, column: ColumnId) -> cottle_types::Error {
        let level = self.level();
        let name = level.ranges.iter().find_map(|range| {
            let (name, _) = range.columns.iter().find(|(_, id)| *id == column)?;
            Some(range.alias.map_or(name.to_string(), |alias| format!("{alias}.{name}")))
        });
        let name = name.unwrap_or_else(|| "*".into());
        let error = error!(
            GROUPING_ERROR,
            "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
        );
        level.references.iter().filter(|(id, _)| *id == column).fold(error, |error, (_, position)| error.at(*position))
    }
}

fn check_count(sets: usize) -> Result<()> {
    if sets > MAX_SETS {
        bail!(STATEMENT_TOO_COMPLEX, "too many grouping sets present (maximum {MAX_SETS})");
    }
    Ok(())
}
