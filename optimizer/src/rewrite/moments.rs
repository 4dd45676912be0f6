//! Makes a comparison of a date or timestamp column with a value of a kindred type one within the column's type, which
//! indexes and statistics understand. `day < timestamp '2000-01-01 12:00'` is `day < date '2000-01-02'`.

use cottle_types::{CompareOp, Kind, Type, find_cast};

use super::evaluate;
use crate::context::Context;
use crate::intrinsic::Intrinsic;
use crate::plan::{Expr, ExprKind};

pub(super) fn within_column_type(expr: &Expr, context: &Context) -> Option<Expr> {
    let ExprKind::Call(function, arguments) = &expr.kind else { return None };
    let rank =
        |expr: &Expr| [Kind::Date, Kind::Timestamp, Kind::TimestampTz].iter().position(|kind| *kind == expr.ty.kind);
    let ([left, right], Type::BOOL) = (&arguments[..], expr.ty) else { return None };
    rank(left).zip(rank(right))?;
    let named =
        |op: &CompareOp| function.name.split('_').nth(1) == Some(["eq", "ne", "lt", "le", "gt", "ge"][*op as usize]);
    let op = CompareOp::ALL.into_iter().find(named)?;
    let (column, op, value) = if left.as_column().is_some() { (left, op, right) } else { (right, op.commuted(), left) };
    if column.as_column().is_none() || !value.columns().is_empty() {
        return None;
    }
    let value = match (column.ty.kind, value.ty.kind, op) {
        (Kind::Date, Kind::Timestamp, CompareOp::Lt | CompareOp::Ge) => {
            Intrinsic::DayCeiling.call(vec![value.clone()], Type::DATE)
        }
        (Kind::Date, Kind::Timestamp, CompareOp::Le | CompareOp::Gt) => cast(value, column.ty)?,
        _ if rank(column) > rank(value) => cast(value, column.ty)?,
        _ => return None,
    };
    // A date beyond the last timestamp can be compared with one, though not converted.
    let mut shown = value.clone();
    context.parameters.show_value(&mut shown);
    evaluate(&shown, context.environment).ok()?;
    Some(Expr::compare(op, column.clone(), value))
}

fn cast(value: &Expr, ty: Type) -> Option<Expr> {
    Some(Expr::call(find_cast(value.ty, ty)?.function?, vec![value.clone()], ty))
}
