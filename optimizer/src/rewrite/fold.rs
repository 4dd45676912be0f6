//! Folds constants, and brings conditions into one form: flat ANDs and ORs, with NOT pushed to the leaves.

use cottle_types::{CompareOp, Result, Type, Value, check_stack};

use super::constructors::{is_only_taken_apart, taken_apart};
use super::evaluate;
use super::factor::{factor, gather_lists};
use super::guards::decide_guards;
use super::inline::inlined;
use crate::context::Context;
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

/// Simplifies conditions of which only TRUE matters, and splits them at their ANDs. `None` if they cannot hold.
pub(crate) fn simplify_conditions(conditions: Vec<Expr>, context: &mut Context) -> Result<Option<Vec<Expr>>> {
    let mut conjuncts = Vec::with_capacity(conditions.len());
    for mut condition in conditions {
        decide_guards(&mut condition, context)?;
        simplify(&mut condition, context)?;
        let condition = only_truth(condition);
        if condition.as_constant() == Some(&Value::Bool(false)) {
            return Ok(None);
        }
        condition.split_into(&mut conjuncts);
    }
    Ok(Some(conjuncts))
}

/// A condition that is TRUE for the same rows.
fn only_truth(condition: Expr) -> Expr {
    match condition.kind {
        ExprKind::Constant(Value::Null) => Expr::truth(false),
        ExprKind::IsTrue(operand) => only_truth(*operand),
        ExprKind::And(operands) => connect(operands.into_iter().map(only_truth), true),
        ExprKind::Or(operands) => match connect(operands.into_iter().map(only_truth), false) {
            Expr { kind: ExprKind::Or(arms), .. } => factor(gather_lists(arms)),
            other => other,
        },
        _ => condition,
    }
}

/// The flat AND (or else OR) of simplified operands. It stops reading them at the first that decides it.
fn connect(operands: impl IntoIterator<Item = Expr>, and: bool) -> Expr {
    let mut flat = Vec::new();
    for operand in operands {
        match operand.kind {
            ExprKind::Constant(Value::Bool(value)) if value == and => {}
            ExprKind::Constant(Value::Bool(_)) => return operand,
            ExprKind::And(inner) if and => flat.extend(inner),
            ExprKind::Or(inner) if !and => flat.extend(inner),
            _ => flat.push(operand),
        }
    }
    flat.dedup_by(|this, that| this.is_null_constant() && that.is_null_constant());
    if and { Expr::all(flat) } else { Expr::either(flat) }
}

/// The negation of a simplified condition.
fn negate(condition: Expr) -> Expr {
    match condition.kind {
        ExprKind::Constant(Value::Bool(value)) => Expr::truth(!value),
        ExprKind::Constant(_) => condition,
        ExprKind::Not(operand) => *operand,
        ExprKind::Compare(op, pair) => Expr::test(ExprKind::Compare(op.negated(), pair)),
        ExprKind::And(operands) => connect(operands.into_iter().map(negate), false),
        ExprKind::Or(operands) => connect(operands.into_iter().map(negate), true),
        _ => condition.negated(),
    }
}

/// Computes what can be computed now. As in PostgreSQL, an error in that is an error of the statement, unless it lies
/// in a branch that a constant rules out.
pub(crate) fn simplify(expr: &mut Expr, context: &mut Context) -> Result<()> {
    if expr.is_leaf() {
        return Ok(());
    }
    check_stack()?;
    let will_run = context.will_run;
    let outcome = simplify_node(expr, context);
    context.will_run = will_run;
    outcome
}

/// Simplifies an operand that decides whether those after it are computed. If it has the same value for every row
/// and is still no constant, it may rule them out, so their errors wait until they are reached.
fn simplify_guard(guard: &mut Expr, context: &mut Context) -> Result<()> {
    simplify(guard, context)?;
    context.will_run &= guard.as_constant().is_some() || !guard.is_fixed();
    Ok(())
}

fn simplify_node(expr: &mut Expr, context: &mut Context) -> Result<()> {
    if let Some((operand, ..)) = crate::derivation::label_of(expr) {
        *expr = operand.clone().with_typmod(expr.typmod);
        return simplify(expr, context);
    }
    if let Some(body) = inlined(expr, context) {
        *expr = body;
        return simplify(expr, context);
    }
    let (ty, typmod, and) = (expr.ty, expr.typmod, matches!(expr.kind, ExprKind::And(_)));
    let simpler = match &mut expr.kind {
        ExprKind::And(operands) | ExprKind::Or(operands) => {
            let mut outcome = Ok(());
            let simplified = operands.drain(..).map_while(|mut operand| {
                outcome = simplify_guard(&mut operand, context);
                outcome.is_ok().then_some(operand)
            });
            let connected = connect(simplified, and);
            outcome.map(|()| connected)?
        }
        ExprKind::Not(operand) => simplify(operand, context).map(|()| negate(operand.take()))?,
        ExprKind::Tentative(condition) => {
            context.will_run = false;
            simplify(condition, context)?;
            if !condition.is_leaf() {
                return Ok(());
            }
            condition.take()
        }
        ExprKind::Case(branches, otherwise) => case(std::mem::take(branches), otherwise.take(), ty, context)?,
        ExprKind::Coalesce(operands) => coalesce(std::mem::take(operands), ty, context)?,
        ExprKind::Let { column, value, body } => {
            simplify(value, context)?;
            let is_constant = value.is_leaf() && value.as_column().is_none();
            if !is_constant && !is_only_taken_apart(value, *column, body) {
                return simplify(body, context);
            }
            body.substitute(&[(*column, value.take())]);
            simplify(body, context).map(|()| body.take())?
        }
        _ => return operation(expr, context),
    };
    *expr = simpler.relabel(ty).with_typmod(typmod);
    Ok(())
}

fn case(branches: Vec<(Expr, Expr)>, mut otherwise: Expr, ty: Type, context: &mut Context) -> Result<Expr> {
    let mut open = Vec::with_capacity(branches.len());
    for (mut condition, mut result) in branches {
        simplify_guard(&mut condition, context)?;
        match condition.as_constant() {
            Some(Value::Bool(true)) => {
                otherwise = result;
                break;
            }
            Some(_) => {}
            None => simplify(&mut result, context).map(|()| open.push((condition, result)))?,
        }
    }
    simplify(&mut otherwise, context)?;
    Ok(if open.is_empty() { otherwise } else { Expr::new(ExprKind::Case(open, Box::new(otherwise)), ty) })
}

fn coalesce(operands: Vec<Expr>, ty: Type, context: &mut Context) -> Result<Expr> {
    let mut open = Vec::with_capacity(operands.len());
    for mut operand in operands {
        simplify_guard(&mut operand, context)?;
        let null = context.parameters.peek(&operand).map(Value::is_null);
        open.extend((null != Some(true)).then_some(operand));
        if null == Some(false) {
            break;
        }
    }
    Ok(if open.len() > 1 { Expr::new(ExprKind::Coalesce(open), ty) } else { open.pop().unwrap_or(Expr::null(ty)) })
}

/// Whether a call only dresses its arguments, as a sign, a cast or a constructor does. Such a call of lifted
/// literals is left for each execution to compute, so that they stay lifted.
fn only_dresses(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Call(function, arguments) => {
            let constructors = [Intrinsic::Array, Intrinsic::NestedArray, Intrinsic::Row];
            function.is_self_contained()
                && (arguments.len() == 1 || constructors.iter().any(|intrinsic| *function == intrinsic.function()))
        }
        kind => matches!(kind, ExprKind::Relabel(_)),
    }
}

/// Whether pinning the literals within a simplified expression would make a constant of it.
fn is_known(expr: &Expr, context: &Context) -> bool {
    let mut known = expr.as_constant().is_some() || context.parameters.is_plain_literal(expr) || only_dresses(expr);
    expr.each_child(&mut |child| known = known && is_known(child, context));
    known
}

/// Takes the condition out of `(condition) = true` and its kin, where indexes and joins can see it.
fn compared_condition(expr: &mut Expr) -> Option<Expr> {
    let ExprKind::Compare(op @ (CompareOp::Eq | CompareOp::Ne), pair) = &mut expr.kind else { return None };
    let side = pair.iter().position(|side| side.as_constant().is_some())?;
    let is_kept = pair[side].as_constant()?.as_bool()? == (*op == CompareOp::Eq);
    let condition =
        Some(&mut pair[1 - side]).filter(|it| it.ty == Type::BOOL && !it.is_leaf() && !it.may_fail())?.take();
    Some(if is_kept { condition } else { negate(condition) })
}

/// Simplifies a node that evaluates all of its operands.
fn operation(expr: &mut Expr, context: &mut Context) -> Result<()> {
    if let Some(comparison) = super::moments::within_column_type(expr, context) {
        *expr = comparison;
    }
    expr.try_each_child_mut(&mut |child| simplify(child, context))?;
    if let ExprKind::Relabel(operand) = &mut expr.kind
        && operand.ty.collation != expr.ty.collation
    {
        // What was beneath a COLLATE may have turned out to be a column, or to have this type already.
        *expr = operand.take().relabel(expr.ty).with_typmod(expr.typmod);
    }
    if let Some(condition) = compared_condition(expr) {
        *expr = condition;
        return Ok(());
    }
    if let Some(parts) = taken_apart(expr) {
        *expr = parts;
        return simplify(expr, context);
    }
    let (strict, computable) = match &mut expr.kind {
        ExprKind::Call(function, _) => (function.strict, function.is_self_contained()),
        ExprKind::Compare(..) | ExprKind::Relabel(_) => (true, true),
        ExprKind::IsNull(_) | ExprKind::IsTrue(_) | ExprKind::NotDistinct(_) => (false, true),
        ExprKind::InList(operand, _) if operand.is_null_constant() => (true, false),
        _ => return Ok(()),
    };
    let (mut any_null, mut all_constant, mut all_known) = (false, true, true);
    expr.each_child(&mut |child| {
        any_null |= child.is_null_constant();
        all_constant &= child.as_constant().is_some();
        all_known = all_known && is_known(child, context);
    });
    if strict && any_null {
        expr.kind = ExprKind::Constant(Value::Null);
    } else if computable && (all_constant || (all_known && !only_dresses(expr))) {
        context.parameters.pin(expr);
        match evaluate(expr, context.environment) {
            Ok(Some(value)) => expr.kind = ExprKind::Constant(value),
            Err(error) if context.will_run || error.state.class() != "22" => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
