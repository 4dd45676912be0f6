//! Ends a window at the last row whose rank a predicate allows. `row_number() OVER (ORDER BY a) <= 10` needs only the
//! first ten, which an index or a top-N sort finds.

use cottle_types::{CompareOp, Semantics, Type, WindowFunction};

use crate::intrinsic::Intrinsic;
use crate::logical::Step;
use crate::plan::column_set::ColumnSet;
use crate::plan::{Expr, ExprKind, FrameBound, FrameExclusion, SortKey, Ties, WindowCall};

/// Whether no call looks past its row, so that a limit may as well stand beneath the window.
pub(super) fn only_rank(calls: &[WindowCall]) -> bool {
    use WindowFunction::{DenseRank, Rank, RowNumber};
    calls.iter().all(|call| matches!(call.function.window_function(), Some(RowNumber | Rank | DenseRank)))
}

/// Whether it is `count(*)` over all the rows up to the current one at least, and so no less than the row's number.
fn counts_rows_so_far(call: &WindowCall) -> bool {
    call.function.is(Semantics::Count)
        && call.arguments.is_empty()
        && call.filter.is_none()
        && call.frame.start == FrameBound::UnboundedPreceding
        && call.frame.end == FrameBound::CurrentRow
        && call.frame.exclusion == FrameExclusion::NoOthers
}

/// The limit for a window of one partition, if one of `predicates` bounds a rank by something that uses none of the
/// window's `own` columns.
pub(super) fn limit_for(
    calls: &[WindowCall],
    order_by: &[SortKey],
    predicates: &[Expr],
    own: &ColumnSet,
) -> Option<Step> {
    use WindowFunction::{DenseRank, Rank, RowNumber};
    predicates.iter().find_map(|predicate| {
        let ExprKind::Compare(op, pair) = &predicate.kind else { return None };
        let side = pair.iter().position(|bound| !bound.uses(own) && !bound.is_volatile())?;
        let call = calls.iter().find(|call| pair[1 - side].as_column() == Some(call.column))?;
        let columns = order_by.iter().map(|key| key.column).collect();
        let ranking = call.function.window_function().or(counts_rows_so_far(call).then_some(RowNumber))?;
        let ties = match (ranking, if side == 1 { *op } else { op.commuted() }) {
            (_, CompareOp::Gt | CompareOp::Ge | CompareOp::Ne) => return None,
            (RowNumber, _) => Ties::default(),
            (rank @ (Rank | DenseRank), _) if !order_by.is_empty() => Ties { columns, count_once: rank == DenseRank },
            _ => return None,
        };
        Some(Step::Limit { count: Some(count_for(&pair[side])), offset: None, ties })
    })
}

/// A limit's count for a bound. That is computed before any row, so one that fails is no limit, and fails again if a row
/// comes to the predicate.
fn count_for(bound: &Expr) -> Expr {
    let count =
        Intrinsic::Greatest.call(vec![bound.clone().relabel(Type::INT8), Expr::constant(0, Type::INT8)], Type::INT8);
    if bound.is_fixed() || bound.is_leaf() {
        return count;
    }
    let is_unknown = Expr::test(ExprKind::Tentative(Box::new(bound.clone().null_test())));
    Expr::choice(is_unknown, Expr::null(Type::INT8), count)
}
