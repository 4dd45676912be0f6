//! Optional filters and chosen sort columns: `$1 = 0 OR a = $1`, `a = coalesce($1, a)`, `CASE WHEN $1 THEN a END`.
//!
//! A part that depends on the parameters alone, and decides which columns matter, is a *guard*. A statement's first plan
//! only notes it. The variant for each outcome has a constant in its place, which folding then takes out.

use cottle_types::{Result, Value, Volatility, check_stack};

use super::inline::inlined;
use crate::context::Context;
use crate::plan::{Expr, ExprKind};
use crate::sensitivity::FEW_ROWS;

/// Notes the guards within a condition or a sort key, or replaces them if the plan is made for their outcome.
pub(crate) fn decide_guards(expr: &mut Expr, context: &mut Context) -> Result<()> {
    if !context.parameters.may_have_guards() {
        return Ok(());
    }
    // A conjunct that uses no column is tested once anyway.
    if let ExprKind::And(conjuncts) = &mut expr.kind {
        return conjuncts.iter_mut().try_for_each(|conjunct| decide_guards(conjunct, context));
    }
    if reads_many_rows(expr, context) { decide_within(expr, context) } else { Ok(()) }
}

fn reads_many_rows(expr: &Expr, context: &Context) -> bool {
    let is_large = |column| context.facts(column).origin.is_none_or(|origin| origin.table_rows > FEW_ROWS);
    expr.contains(&|part| part.as_column().is_some_and(is_large))
}

fn has_column(expr: &Expr) -> bool {
    expr.contains(&|part| part.as_column().is_some())
}

fn decide_within(expr: &mut Expr, context: &mut Context) -> Result<()> {
    check_stack()?;
    if let Some(body) = inlined(expr, context) {
        *expr = body;
        return decide_within(expr, context);
    }
    if let ExprKind::Let { column, value, body } = &mut expr.kind
        && value.is_repeatable()
        && is_guard(value)
        && body.columns().iter().any(|other| other != *column)
    {
        body.substitute(&[(*column, value.take())]);
        *expr = body.take();
        return decide_within(expr, context);
    }
    let is_choice =
        matches!(expr.kind, ExprKind::And(_) | ExprKind::Or(_) | ExprKind::Case(..) | ExprKind::Coalesce(_));
    if !is_choice {
        return expr.try_each_child_mut(&mut |child| decide_within(child, context));
    }
    if !has_column(expr) {
        return Ok(());
    }
    // Folding must still meet the errors of constant operations, so then literals decide as they always have.
    let computes = |part: &Expr| matches!(&part.kind, ExprKind::Call(_, all) if all.len() > 1 && part.is_fixed());
    let keeps_literals = !expr.contains(&computes);
    let mut decide = |condition: &mut Expr| {
        if !is_guard(condition) {
            return decide_within(condition, context);
        }
        if let Some(truth) = context.decide(condition) {
            *condition = Expr::constant(truth, condition.ty);
        } else if keeps_literals {
            context.parameters.keep_lifted(condition);
        }
        Ok(())
    };
    match &mut expr.kind {
        ExprKind::And(operands) | ExprKind::Or(operands) => operands.iter_mut().try_for_each(decide),
        ExprKind::Case(branches, otherwise) => {
            branches.iter_mut().try_for_each(|(condition, _)| decide(condition))?;
            let mut results = branches.iter_mut().map(|(_, result)| result).chain([&mut **otherwise]);
            results.try_for_each(|result| decide_within(result, context))
        }
        ExprKind::Coalesce(operands) => decide_coalesce(operands, context),
        _ => Ok(()),
    }
}

fn is_guard(expr: &Expr) -> bool {
    expr.contains(&|part| matches!(part.kind, ExprKind::Parameter(_))) && expr.is_known_at_start(Volatility::Immutable)
}

fn decide_coalesce(operands: &mut Vec<Expr>, context: &mut Context) -> Result<()> {
    for at in 0..operands.len() {
        let operand = &operands[at];
        if !is_guard(operand) {
            decide_within(&mut operands[at], context)?;
        } else if context.parameters.peek(operand).is_none() && operands[at + 1..].iter().any(has_column) {
            match context.decide(&operand.clone().null_test()) {
                Some(Value::Bool(true)) => operands[at] = Expr::null(operand.ty),
                Some(_) => {
                    operands.truncate(at + 1);
                    break;
                }
                None => {}
            }
        }
    }
    Ok(())
}
