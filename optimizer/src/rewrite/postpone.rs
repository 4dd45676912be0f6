//! Postpones what may fail until a row needs it.
//!
//! `CASE WHEN ok THEN ratio END` guards `ratio` even where a subquery defines that column, and `lag(a / b)` divides
//! only in the rows whose values it takes.

use cottle_types::{Type, WindowFunction};

use crate::context::Context;
use crate::logical::{Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, JoinKind, WindowCall};

/// Writing out definitions within definitions could double their size at every level.
const MOST_NODES: usize = 200;

/// Has a step compute, in the places where only some rows get to them, the columns of its input that may fail.
pub(crate) fn postpone_columns(step: &mut Step, input: &mut Logical, context: &Context) {
    let is_all_conditional = match &*step {
        Step::Aggregate(grouping) => grouping.calls.iter().any(|call| call.filter.is_some()),
        Step::Window { calls, .. } => calls.iter().any(|call| call.filter.is_some() || takes_other_row(call)),
        step => matches!(step, Step::Write(..)),
    };
    let mut wanted = ColumnSet::default();
    step.each_expr(&mut |expr| {
        if is_all_conditional || expr.is_conditional() {
            expr.add_columns(&mut wanted);
        }
    });
    let definitions = fallible_definitions(input, &wanted, context);
    if !definitions.is_empty() {
        step.each_expr(&mut |expr| {
            if is_all_conditional || expr.is_conditional() {
                expr.substitute(&definitions);
            }
        });
    }
}

/// The same for the expressions of a filter, a projection or a join that is merged into a join graph. Not all that is
/// beneath it may be merged too.
pub(crate) fn postpone_in_conditionals<'a>(
    exprs: impl IntoIterator<Item = &'a mut Expr>,
    input: &mut Logical,
    context: &Context,
) {
    for expr in exprs.into_iter().filter(|expr| expr.is_conditional()) {
        expr.substitute(&fallible_definitions(input, &expr.columns(), context));
    }
}

/// The same for predicates with subqueries, which must not become joins on such a column.
pub(crate) fn postpone_in_subqueries(predicates: &mut [Expr], input: &mut Logical, context: &Context) {
    for predicate in predicates.iter_mut().filter(|predicate| predicate.has_subquery()) {
        predicate.substitute(&fallible_definitions(input, &predicate.columns(), context));
    }
}

/// The `wanted` columns of a tree that may fail, each in terms of columns that cannot, if they can be computed above it.
pub(super) fn fallible_definitions(
    logical: &mut Logical,
    wanted: &ColumnSet,
    context: &Context,
) -> Vec<(ColumnId, Expr)> {
    if wanted.is_empty() || cottle_types::check_stack().is_err() {
        return Vec::new();
    }
    // The columns within a common table exist only once it stands in the place of its scan.
    if matches!(logical, Logical::CommonScan { columns, .. } if columns.iter().any(|column| wanted.contains(*column))) {
        *logical = context.inline(logical.take());
    }
    match logical {
        Logical::Apply(input, step) => match &**step {
            Step::Project(columns) => {
                let mut own: Vec<_> = columns.iter().filter(|(column, _)| wanted.contains(*column)).cloned().collect();
                let mut beneath = wanted.clone();
                own.iter().for_each(|(_, expr)| expr.add_columns(&mut beneath));
                let mut found = fallible_definitions(input, &beneath, context);
                own.iter_mut().for_each(|(_, expr)| expr.substitute(&found));
                own.retain(|(_, expr)| expr.may_fail() && !expr.is_volatile() && expr.size() <= MOST_NODES);
                found.extend(own);
                found
            }
            Step::Filter(_) | Step::Sort(_) | Step::Expand { .. } | Step::Window { .. } | Step::Limit { .. } => {
                fallible_definitions(input, wanted, context)
            }
            _ => Vec::new(),
        },
        Logical::Join { kind: kind @ (JoinKind::Inner | JoinKind::Left), left, right, .. } => {
            let mut found = fallible_definitions(right, wanted, context);
            if *kind == JoinKind::Left && !found.is_empty() {
                let padded = right.columns();
                found.retain(|(_, expr)| expr.is_nulled_by(&padded));
            }
            found.extend(fallible_definitions(left, wanted, context));
            found
        }
        Logical::With { input, .. } => fallible_definitions(input, wanted, context),
        _ => Vec::new(),
    }
}

/// Takes out of the top of an outer join's padded side the definitions that may fail and are NULL in a padded row.
/// They can be computed after the join, for just the rows that matched. Unused copies stay behind, by which a condition
/// that goes down into the side is seen to read them, and so awaits their guards.
pub(crate) fn postpone_past_padding(padded: &mut Logical, context: &mut Context) -> Vec<(ColumnId, Expr)> {
    let (mut used, mut top) = (ColumnSet::default(), padded);
    while let Logical::Apply(input, step) = top
        && let Step::Project(columns) = &mut **step
    {
        if columns.iter().any(|(_, expr)| expr.may_fail()) {
            let own = input.columns();
            let can_wait = |(column, expr): &mut (ColumnId, Expr)| {
                let is_nulled = expr.is_nulled_by(&own) && expr.columns().is_subset(&own);
                expr.may_fail() && expr.is_repeatable() && is_nulled && !used.contains(*column)
            };
            let lower: Vec<_> = columns.extract_if(.., can_wait).collect();
            // Definitions within definitions could multiply in size, so only one layer waits.
            if !lower.is_empty() {
                columns.extend(lower.iter().map(|(_, expr)| (context.new_column(expr.ty, expr.typmod), expr.clone())));
                return lower;
            }
        }
        columns.iter().for_each(|(_, expr)| expr.add_columns(&mut used));
        top = input;
    }
    Vec::new()
}

fn takes_other_row(call: &WindowCall) -> bool {
    use WindowFunction::{FirstValue, Lag, LastValue, Lead, NthValue};
    matches!(call.function.window_function(), Some(Lag | Lead | FirstValue | LastValue | NthValue))
}

/// Has the calls that take another row's value fetch just its columns, where the value or the default may fail or has
/// an effect. Gives the definitions that compute their results from those, above the window.
pub(crate) fn postpone_window_values(
    calls: &mut Vec<WindowCall>,
    input: &Logical,
    context: &mut Context,
) -> Vec<(ColumnId, Expr)> {
    let is_risky = |expr: &Expr| expr.may_fail() || expr.is_volatile();
    let must_wait = |call: &mut WindowCall| {
        takes_other_row(call)
            && call.arguments.iter().step_by(2).any(is_risky)
            && call.arguments.get(1).is_none_or(Expr::is_repeatable)
    };
    let mut definitions = Vec::new();
    for call in calls.extract_if(.., must_wait).collect::<Vec<_>>() {
        let distance = call.arguments.get(1);
        let mut fetch = |value: Expr, context: &mut Context| {
            let column = context.new_column(value.ty, value.typmod);
            let arguments = std::iter::once(value).chain(distance.cloned()).collect();
            calls.push(WindowCall { column, arguments, ..call.clone() });
            context.read(column)
        };
        let (mut value, local) = (call.arguments[0].clone(), input.columns());
        let used: Vec<ColumnId> = value.columns().iter().filter(|column| local.contains(*column)).collect();
        let fetched: Vec<_> = used.into_iter().map(|column| (column, fetch(context.read(column), context))).collect();
        value.substitute(&fetched);
        let absent = Expr::null(value.ty);
        let otherwise = match (distance, call.arguments.get(2)) {
            (Some(distance), Some(default)) => Expr::choice(distance.clone().null_test(), absent, default.clone()),
            _ => absent,
        };
        let is_found = fetch(Expr::constant(true, Type::BOOL), context);
        definitions.push((call.column, Expr::choice(is_found, value, otherwise)));
    }
    definitions
}
