//! Proves that conditions imply another, as a partial index needs.

use cottle_types::{CompareOp, Environment, Value, compare_datums};

use crate::plan::{Expr, ExprKind};

/// Whether `needed` is TRUE for every row for which all of `given` are. False if that cannot be shown.
pub(crate) fn implies(given: &[Expr], needed: &Expr, environment: &dyn Environment) -> bool {
    match &needed.kind {
        ExprKind::And(parts) => parts.iter().all(|part| implies(given, part, environment)),
        ExprKind::Or(arms) if arms.iter().any(|arm| implies(given, arm, environment)) => true,
        _ => given.iter().any(|fact| follows(fact, needed, environment)),
    }
}

/// A comparison of an expression with constants, true if it holds for any of them.
fn with_constants(condition: &Expr) -> Option<(&Expr, CompareOp, Vec<&Value>)> {
    match &condition.kind {
        ExprKind::Compare(op, pair) => match (pair[0].as_constant(), pair[1].as_constant()) {
            (None, Some(value)) => Some((&pair[0], *op, vec![value])),
            (Some(value), None) => Some((&pair[1], op.commuted(), vec![value])),
            _ => None,
        },
        ExprKind::InList(operand, list) => {
            Some((operand, CompareOp::Eq, list.iter().map(Expr::as_constant).collect::<Option<_>>()?))
        }
        _ => None,
    }
}

fn follows(fact: &Expr, needed: &Expr, environment: &dyn Environment) -> bool {
    if fact == needed {
        return true;
    }
    if let ExprKind::Or(arms) = &fact.kind {
        return arms.iter().all(|arm| implies(arm.conjuncts(), needed, environment));
    }
    if let ExprKind::Not(negated) = &needed.kind
        && let ExprKind::IsNull(tested) = &negated.kind
    {
        return tested.as_column().is_some_and(|column| fact.rejects_nulls(&[column].into_iter().collect()));
    }
    let (Some((operand, has, values)), Some((other, wants, bounds))) = (with_constants(fact), with_constants(needed))
    else {
        return false;
    };
    let within = |value: &Value, bound: &Value| {
        use CompareOp::*;
        let order = compare_datums(operand.ty, &value.datum(), &bound.datum(), environment).ok();
        order.filter(|_| !bound.is_null()).is_some_and(|order| match (has, wants) {
            (Eq, _) => wants.holds(order),
            (Ne, Ne) => order.is_eq(),
            (Lt, Lt | Le | Ne) | (Le, Le) => order.is_le(),
            (Le, Lt | Ne) => order.is_lt(),
            (Gt, Gt | Ge | Ne) | (Ge, Ge) => order.is_ge(),
            (Ge, Gt | Ne) => order.is_gt(),
            _ => false,
        })
    };
    operand.is_same_key(other) && values.iter().all(|value| bounds.iter().any(|bound| within(value, bound)))
}
