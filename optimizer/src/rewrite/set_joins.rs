//! INTERSECT and EXCEPT as the distinct rows of a semi or anti join, which can use indexes and stop early.

use cottle_types::CompareOp;

use crate::context::Context;
use crate::logical::{Combination, Grouping, Logical, Step, Subtree};
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind};

/// The join that gives the same rows in `columns`, if there is one.
pub(crate) fn as_distinct_join(
    how: Combination,
    columns: &[ColumnId],
    operands: &mut [Subtree],
    context: &Context,
) -> Option<Logical> {
    let kind = match how {
        Combination::Intersect { all: false } => JoinKind::Semi,
        Combination::Except { all: false } => JoinKind::Anti,
        _ => return None,
    };
    let [left, right] = operands else { return None };
    if columns.is_empty() || left.root.is_volatile() || right.root.is_volatile() {
        return None;
    }
    let matches = |(this, that): (&ColumnId, &ColumnId)| {
        let (has_no_null, this, that) = (
            left.root.is_never_null(*this) || right.root.is_never_null(*that),
            context.read(*this),
            context.read(*that),
        );
        match has_no_null {
            true => Expr::compare(CompareOp::Eq, this, that),
            false => Expr::test(ExprKind::NotDistinct(Box::new([this, that]))),
        }
    };
    let on = left.output.iter().zip(&right.output).map(matches).collect();
    let keys = columns.iter().zip(&left.output).map(|(column, own)| (*column, context.read(*own))).collect();
    let joined = left.root.clone().join(kind, right.root.clone(), on);
    Some(joined.then(Step::Aggregate(Grouping { keys, ..Grouping::default() })))
}
