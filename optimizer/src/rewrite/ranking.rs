//! Limits the input of a window to the rows whose rank a predicate allows. `row_number() OVER (ORDER BY a) <= 10` needs
//! only the first ten, which an index or a top-N sort finds.

use cottle_types::{CompareOp, Type, WindowFunction};

use crate::intrinsic::Intrinsic;
use crate::logical::Step;
use crate::plan::{Expr, ExprKind, SortKey, WindowCall};

/// The limit for a window of one partition, if its calls only rank rows and one of `predicates` bounds a rank.
pub(super) fn limit_for(calls: &[WindowCall], order_by: &[SortKey], predicates: &[Expr]) -> Option<Step> {
    use WindowFunction::{DenseRank, Rank, RowNumber};
    calls
        .iter()
        .all(|call| matches!(call.function.window_function(), Some(RowNumber | Rank | DenseRank)))
        .then_some(())?;
    predicates.iter().find_map(|predicate| {
        let ExprKind::Compare(op, pair) = &predicate.kind else { return None };
        let side = pair.iter().position(Expr::is_fixed)?;
        let call = calls.iter().find(|call| pair[1 - side].as_column() == Some(call.column))?;
        let ties = match (call.function.window_function()?, if side == 1 { *op } else { op.commuted() }) {
            (_, CompareOp::Gt | CompareOp::Ge | CompareOp::Ne) => return None,
            (RowNumber, _) => Vec::new(),
            (Rank, _) if !order_by.is_empty() => order_by.iter().map(|key| key.column).collect(),
            _ => return None,
        };
        let bounds = vec![pair[side].clone().relabel(Type::INT8), Expr::constant(0, Type::INT8)];
        Some(Step::Limit { count: Some(Intrinsic::Greatest.call(bounds, Type::INT8)), offset: None, ties })
    })
}
