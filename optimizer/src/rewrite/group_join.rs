//! Turns a correlated subquery that aggregates into a left join with its groups.
//!
//! `(SELECT avg(v) FROM t WHERE t.k = o.k)` is a column of `o LEFT JOIN (SELECT k, avg(v) FROM t GROUP BY k) USING (k)`.
//! The planner can then compute all groups at once, or push the join's condition back in and compute only some.
//! An EXISTS that cannot be a semi join, as one beneath an OR, likewise asks whether there is a group.

use cottle_types::{CompareOp, Failure, Semantics, Type};

use super::decorrelate::only_existence;
use super::hoist_correlated;
use crate::context::Context;
use crate::logical::{Grouping, Logical, Step, Subtree};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind, Subquery, SubqueryKind};

/// Joins to `input` the groups for each subquery within `expr` that allows it, and has `expr` read them.
pub(crate) fn join_groups(expr: &mut Expr, input: &mut Logical, context: &mut Context) {
    if let Some(subquery) = expr.as_subquery()
        && let Some((groups, on, value)) = as_groups(subquery, &input.columns(), context)
    {
        *input = input.take().join(JoinKind::Left, groups, on);
        *expr = value.relabel(expr.ty).with_typmod(expr.typmod);
    } else {
        expr.each_child_mut(&mut |child| join_groups(child, input, context));
    }
}

/// Joins to `input` the distinct keys of an EXISTS, if it allows that, and has `expr` ask whether one matched.
pub(crate) fn join_matches(expr: &mut Expr, input: &mut Logical, context: &mut Context) -> Option<()> {
    let (outer, mut grouping) = (input.columns(), Grouping::default());
    let mut rows = rows_of_exists(expr.as_subquery()?, &outer, context)?;
    let on = group_by_correlation(&mut rows, &mut grouping, &outer, context)?;
    *expr = context.read(grouping.keys[0].0).null_test().negated();
    *input = input.take().join(JoinKind::Left, rows.then(Step::Aggregate(grouping)), on);
    Some(())
}

/// For an EXISTS that is correlated by one equality: the outer side, and all the values of the inner side.
pub(crate) fn as_membership(exists: &Subquery, outer: &ColumnSet, context: &mut Context) -> Option<(Expr, Subtree)> {
    let (mut rows, mut grouping) = (rows_of_exists(exists, outer, context)?, Grouping::default());
    let on = group_by_correlation(&mut rows, &mut grouping, outer, context)?;
    let [Expr { kind: ExprKind::Compare(_, pair), .. }] = &on[..] else { return None };
    let operand = pair.iter().find(|side| side.uses(outer))?.clone();
    let output = vec![grouping.keys[0].0];
    Some((operand, Subtree { root: rows.project(grouping.keys), output }))
}

/// The rows that an EXISTS looks for, in terms of the `outer` columns, if others may be computed with them.
fn rows_of_exists(exists: &Subquery, outer: &ColumnSet, context: &Context) -> Option<Logical> {
    let tree = is_plainly_correlated(exists, outer).then(|| &context.subqueries[exists.plan.0])?;
    let mut rows = Some(only_existence(tree.root.clone())).filter(is_harmless)?;
    rows.substitute(&exists.arguments);
    Some(rows)
}

fn is_plainly_correlated(subquery: &Subquery, outer: &ColumnSet) -> bool {
    let is_plain = |(_, argument): &(ColumnId, Expr)| {
        argument.is_repeatable() && !argument.may_fail() && argument.columns().is_subset(outer)
    };
    subquery.cacheable && !subquery.arguments.is_empty() && subquery.arguments.iter().all(is_plain)
}

/// The place beneath a projection where a join changes neither the order of the rows nor how many are computed.
pub(crate) fn place_for_join(logical: &mut Logical) -> Option<&mut Logical> {
    match logical {
        Logical::Apply(_, step) if matches!(**step, Step::Filter(_) | Step::Aggregate(_)) => Some(logical),
        Logical::Get(_) | Logical::Join { .. } | Logical::CommonScan { .. } => Some(logical),
        Logical::Apply(input, step) if matches!(**step, Step::Sort(_) | Step::Project(_)) => place_for_join(input),
        _ => None,
    }
}

/// The join computes groups that no row asks for, where an error must not be raised.
fn is_risky(expr: &Expr) -> bool {
    expr.may_fail() || expr.has_subquery()
}

/// Whether a tree only scans, filters and joins, and cannot fail.
fn is_harmless(logical: &Logical) -> bool {
    match logical {
        Logical::Get(_) => true,
        Logical::Join { left, right, on, .. } => is_harmless(left) && is_harmless(right) && !on.iter().any(is_risky),
        Logical::Apply(input, step) => match &**step {
            Step::Filter(predicates) => is_harmless(input) && !predicates.iter().any(is_risky),
            Step::Project(columns) => is_harmless(input) && !columns.iter().any(|(_, expr)| is_risky(expr)),
            _ => false,
        },
        _ => false,
    }
}

/// The groups, the conditions on which they join, and the subquery's value in terms of them.
fn as_groups(subquery: &Subquery, outer: &ColumnSet, context: &mut Context) -> Option<(Logical, Vec<Expr>, Expr)> {
    if !is_plainly_correlated(subquery, outer) || subquery.kind != SubqueryKind::Scalar {
        return None;
    }
    let tree = &context.subqueries[subquery.plan.0];
    let (mut root, mut value) = (&tree.root, context.read(tree.output[0]));
    if let Logical::Apply(input, step) = root
        && let Step::Project(columns) = &**step
    {
        value.substitute(columns);
        root = input;
    }
    let Logical::Apply(rows, step) = root else { return None };
    let Step::Aggregate(grouping) = &**step else { return None };
    if !grouping.keys.is_empty() || grouping.sets.is_some() || grouping.calls.is_empty() || !is_harmless(rows) {
        return None;
    }
    let (mut rows, mut grouping) = (Logical::clone(rows), grouping.clone());
    rows.substitute(&subquery.arguments);
    value.substitute(&subquery.arguments);
    for call in &mut grouping.calls {
        // Over no rows, every aggregate that cannot fail but `count` is NULL, as the padding of a left join is.
        let mut fits = call.function.properties.failure == Failure::Never;
        let own = rows.columns();
        call.each_expr(&mut |argument| fits &= !is_risky(argument) && argument.columns().is_subset(&own));
        // A copy of this subquery may have been joined already.
        (fits && !outer.contains(call.column)).then_some(())?;
        if call.function.is(Semantics::Count) {
            let or_zero = ExprKind::Coalesce(vec![context.read(call.column), Expr::constant(0, Type::INT8)]);
            value.substitute(&[(call.column, Expr::new(or_zero, Type::INT8))]);
        }
    }
    let on = group_by_correlation(&mut rows, &mut grouping, outer, context)?;
    Some((rows.then(Step::Aggregate(grouping)), on, value))
}

/// Takes the equalities with `outer` columns out of `rows`, groups by their inner sides, and gives them as conditions on
/// the groups. `None` if anything else refers outside.
fn group_by_correlation(
    rows: &mut Logical,
    grouping: &mut Grouping,
    outer: &ColumnSet,
    context: &mut Context,
) -> Option<Vec<Expr>> {
    let mut on = Vec::new();
    hoist_correlated(rows, outer, &mut on);
    if on.is_empty() || !rows.free_columns().is_empty() {
        return None;
    }
    for condition in &mut on {
        let ExprKind::Compare(CompareOp::Eq, pair) = &mut condition.kind else { return None };
        let side = (0..2).find(|side| !pair[*side].uses(outer) && pair[1 - side].columns().is_subset(outer))?;
        let column = context.column_for(&pair[side]);
        grouping.keys.push((column, std::mem::replace(&mut pair[side], context.read(column))));
    }
    Some(on)
}
