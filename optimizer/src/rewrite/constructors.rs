//! Looks into rows and arrays that are built only to be taken apart, so that indexes and estimates see their parts.

use cottle_types::{Array, Value};

use crate::intrinsic::Intrinsic;
use crate::plan::{ColumnId, Expr, ExprKind};

/// A test of more elements than this stays a loop over them.
const MOST_ELEMENTS: usize = 16;

/// Whether nobody can tell if it is not computed.
fn is_dispensable(expr: &Expr) -> bool {
    expr.unlabelled().is_leaf()
}

/// The fields of a row that is built of dispensable ones.
fn fields_of(row: &Expr) -> Option<&[Expr]> {
    Intrinsic::Row.arguments(row).filter(|fields| fields.iter().all(is_dispensable))
}

/// The elements of a short array that is a constant, or is built of dispensable ones.
fn elements_of(array: &Expr) -> Option<Vec<Expr>> {
    if let (Some(Value::Bytes(bytes)), Some(ty)) = (array.as_constant(), array.ty.element()) {
        let elements = Some(Array::new(bytes)).filter(|elements| elements.len() <= MOST_ELEMENTS)?;
        return Some(elements.iter().map(|element| Expr::constant(element.to_value(), ty)).collect());
    }
    let elements = Intrinsic::Array.arguments(array)?;
    (elements.len() <= MOST_ELEMENTS && elements.iter().all(is_dispensable)).then(|| elements.to_vec())
}

/// What a field of a row stands for, or a test of each element of an array: `a < ANY (ARRAY[1, 2])` is `a < 1 OR a < 2`.
pub(super) fn taken_apart(expr: &Expr) -> Option<Expr> {
    match &expr.kind {
        ExprKind::IsNull(row) => fields_of(row).map(|_| Expr::truth(false)),
        ExprKind::AnyElement { array, element, test } if test.is_repeatable() => {
            let of = |value: Expr| {
                let mut test = Expr::clone(test);
                test.substitute(&[(*element, value)]);
                test
            };
            // The other operand is to be computed even if no element can be compared with it.
            let elements = elements_of(array).filter(|all| !all.iter().all(Expr::is_null_constant))?;
            Some(Expr::either(elements.into_iter().map(of).collect()))
        }
        _ => {
            let [row, position] = Intrinsic::Field.arguments(expr)? else { return None };
            let field = fields_of(row)?.get(usize::try_from(position.as_constant()?.as_int()?).ok()?)?;
            let is_plain = (field.ty, field.typmod) == (expr.ty, expr.typmod);
            is_plain.then(|| field.clone())
        }
    }
}

/// Whether `value` is a row of columns and constants, and `body` reads its `column` only to take it apart.
pub(super) fn is_only_taken_apart(value: &Expr, column: ColumnId, body: &Expr) -> bool {
    fn reads_whole(expr: &Expr, column: ColumnId) -> bool {
        let row = match &expr.kind {
            ExprKind::IsNull(row) => Some(&**row),
            _ => Intrinsic::Field.arguments(expr).and_then(<[Expr]>::first),
        };
        let mut is_whole = expr.as_column() == Some(column);
        if row.and_then(Expr::as_column).is_none() {
            expr.each_child(&mut |child| is_whole |= reads_whole(child, column));
        }
        is_whole
    }
    fields_of(value).is_some() && !reads_whole(body, column)
}
