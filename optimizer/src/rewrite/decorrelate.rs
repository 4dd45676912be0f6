//! Turns EXISTS and IN subqueries into joins, whose order and method the planner can then choose.

use cottle_types::{CompareOp, Value};

use super::postpone::fallible_definitions;
use crate::context::Context;
use crate::logical::{Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind, SubqueryKind};

/// The semi or anti join that says the same as a predicate over `columns`: its kind, right side and conditions.
pub(crate) fn as_join(
    predicate: &Expr,
    columns: &ColumnSet,
    is_never_null: &dyn Fn(ColumnId) -> bool,
    context: &Context,
) -> Option<(JoinKind, Logical, Vec<Expr>)> {
    let (kind, subquery) = match &predicate.kind {
        ExprKind::Not(negated) => (JoinKind::Anti, negated.as_subquery()?),
        _ => (JoinKind::Semi, predicate.as_subquery()?),
    };
    let tree = &context.subqueries[subquery.plan.0];
    let has_no_nulls = |operands: &[Expr]| {
        operands.iter().all(|operand| operand.as_column().is_some_and(is_never_null))
            && tree.output.iter().all(|column| tree.root.is_never_null(*column))
    };
    let mut on = match (&subquery.kind, kind) {
        (SubqueryKind::Exists, _) => Vec::new(),
        // A NULL on either side makes NOT IN NULL, where an anti join would keep the row.
        (SubqueryKind::In(operands), _) if kind == JoinKind::Semi || has_no_nulls(operands) => {
            let equal =
                |(operand, column): (&Expr, _)| Expr::compare(CompareOp::Eq, operand.clone(), context.read(column));
            operands.iter().zip(tree.output.iter().copied()).map(equal).collect()
        }
        _ => return None,
    };
    let plain = subquery.arguments.iter().all(|(_, argument)| argument.is_repeatable());
    if !plain || !predicate.uses(columns) || predicate.is_volatile() {
        return None;
    }
    let mut right = if on.is_empty() { only_existence(tree.root.clone()) } else { tree.root.clone() };
    right.substitute(&subquery.arguments);
    let mut own = Vec::new();
    hoist_correlated(&mut right, columns, &mut own);
    if !own.is_empty() {
        on.iter_mut().for_each(|equality| guard_by(&own, equality, &mut right, context));
    }
    on.extend(own);
    (!right.free_columns().intersects(columns) && !right.is_volatile()).then_some((kind, right, on))
}

/// The conditions that were taken out of a subquery still guard the values that it yields.
fn guard_by(conditions: &[Expr], equality: &mut Expr, subquery: &mut Logical, context: &Context) {
    let definitions = fallible_definitions(subquery, &equality.columns(), context);
    if !definitions.is_empty() {
        equality.substitute(&definitions);
        *equality = Expr::choice(Expr::all(conditions.to_vec()), equality.take(), Expr::truth(false));
    }
}

/// A tree that has a row exactly when this one has.
pub(super) fn only_existence(logical: Logical) -> Logical {
    let is_idle = |step: &Step| match step {
        Step::Limit { count: Some(count), offset: None, .. } => matches!(count.as_constant(), Some(Value::Int(1..))),
        step => matches!(step, Step::Project(_) | Step::Sort(_) | Step::Unique(_)),
    };
    match logical {
        Logical::Apply(input, step) if is_idle(&step) => only_existence(*input),
        logical => logical,
    }
}

/// Moves the predicates that use `outer` columns out of the top of a join's right side, into the join's conditions.
pub(crate) fn hoist_correlated(logical: &mut Logical, outer: &ColumnSet, on: &mut Vec<Expr>) {
    let mut hoist = |predicates: &mut Vec<Expr>| {
        std::mem::take(predicates).into_iter().for_each(|predicate| predicate.split_into(predicates));
        let (mut kept, mut is_guarded) = (Vec::with_capacity(predicates.len()), false);
        for predicate in predicates.drain(..) {
            if predicate.uses(outer) && !predicate.is_volatile() {
                is_guarded = true;
                on.push(predicate);
            } else if is_guarded
                && predicate.may_fail()
                && let Some(tentative) = predicate.tentative()
            {
                // It stays behind the predicates that were written before it.
                kept.push(tentative);
                on.push(predicate);
            } else {
                kept.push(predicate);
            }
        }
        *predicates = kept;
    };
    match logical {
        Logical::Apply(input, step) => match &mut **step {
            Step::Filter(predicates) => {
                hoist(predicates);
                hoist_correlated(input, outer, on);
            }
            Step::Project(columns) if columns.iter().all(|(_, expr)| expr.is_repeatable() && !expr.uses(outer)) => {
                hoist_correlated(input, outer, on);
            }
            _ => {}
        },
        Logical::Join { kind: JoinKind::Inner, left, right, on: predicates } => {
            hoist(predicates);
            hoist_correlated(left, outer, on);
            hoist_correlated(right, outer, on);
        }
        Logical::Join { kind: JoinKind::Left, left, .. } => hoist_correlated(left, outer, on),
        _ => {}
    }
}
