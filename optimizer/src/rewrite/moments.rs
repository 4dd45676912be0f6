//! Makes a comparison of a date or timestamp column with a value of a kindred type one within the column's type, which
//! indexes and statistics understand. `day < timestamp '2000-01-01 12:00'` is `day < date '2000-01-02'`.

use cottle_types::{CompareOp, Kind, Type, built_in_cast, find_operator};

use super::evaluate;
use crate::context::Context;
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

/// Each type converts to those after it without loss.
fn rank(expr: &Expr) -> Option<usize> {
    [Kind::Date, Kind::Timestamp, Kind::TimestampTz].iter().position(|kind| *kind == expr.ty.kind)
}

/// The parts of a comparison between two of these types.
fn comparison(expr: &Expr) -> Option<(&Expr, CompareOp, &Expr)> {
    let ExprKind::Call(function, arguments) = &expr.kind else { return None };
    let ([left, right], Type::BOOL) = (&arguments[..], expr.ty) else { return None };
    rank(left).zip(rank(right))?;
    let is_called = |op: &CompareOp| {
        find_operator(op.symbol(), Some(left.ty), right.ty).is_some_and(|found| *function == found.function)
    };
    Some((left, CompareOp::ALL.into_iter().find(is_called)?, right))
}

pub(super) fn within_column_type(expr: &Expr, context: &Context) -> Option<Expr> {
    let (left, op, right) = comparison(expr)?;
    if !left.columns().is_empty() && !right.columns().is_empty() {
        // A join can then hash or merge the two, or search an index of the later type.
        let later = if rank(left) > rank(right) { left.ty } else { right.ty };
        let [left, right] =
            [left, right].map(|side| if side.ty.kind == later.kind { side.clone() } else { widened(side, later) });
        return Some(Expr::compare(op, left, right));
    }
    let (column, op, value) = if left.as_column().is_some() { (left, op, right) } else { (right, op.commuted(), left) };
    if column.as_column().is_none() || !value.columns().is_empty() {
        return None;
    }
    let converted = match (column.ty.kind, value.ty.kind, op) {
        (Kind::Date, Kind::Timestamp, CompareOp::Lt | CompareOp::Ge) => {
            Intrinsic::DayCeiling.call(vec![value.clone()], Type::DATE)
        }
        (Kind::Date, Kind::Timestamp, CompareOp::Le | CompareOp::Gt) => cast(value, column.ty)?,
        _ if rank(column) > rank(value) => {
            // A date beyond the last timestamp can be compared with one, though not converted or shown as one.
            let mut shown = cast(value, column.ty)?;
            context.parameters.show_value(&mut shown);
            evaluate(&shown, context.environment).ok()?;
            widened(value, column.ty)
        }
        _ => return None,
    };
    Some(Expr::compare(op, column.clone(), converted))
}

/// A value as one of a later type, to compare with.
fn widened(value: &Expr, ty: Type) -> Expr {
    let intrinsic = if ty.kind == Kind::Timestamp { Intrinsic::AsTimestamp } else { Intrinsic::AsTimestampTz };
    intrinsic.call(vec![value.clone()], ty)
}

fn cast(value: &Expr, ty: Type) -> Option<Expr> {
    Some(Expr::call(built_in_cast(value.ty, ty)?.function?, vec![value.clone()], ty))
}
