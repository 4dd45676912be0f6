//! Access by `ctid`: a list of addresses, or a range of them.

use cottle_types::CompareOp;

use super::cost::{FETCH, ROW};
use super::selectivity::Estimator;
use crate::logical::Get;
use crate::plan::column_set::Bits;
use crate::plan::{Access, Expr, ExprKind, KeyMatch};

/// The share of the pages that a range is taken to cover, for each bound whose value is not known.
const UNKNOWN_BOUND: f64 = 0.1;

pub(super) struct ByAddress {
    pub access: Access,
    /// The predicates that the access makes true.
    pub satisfied: Bits,
    pub rows: f64,
    pub cost: f64,
}

/// The access to just those rows whose addresses the predicates allow, if they say anything of them.
pub(super) fn by_address(get: &Get, predicates: &[Expr], estimator: &Estimator) -> Option<ByAddress> {
    let is_address = |expr: &Expr| expr.as_column() == Some(get.tid());
    let is_value = |expr: &Expr| !expr.uses(estimator.local) && !expr.is_volatile();
    let (mut lower, mut upper) = (None, None);
    for (at, predicate) in predicates.iter().enumerate() {
        let (values, rows) = match &predicate.kind {
            ExprKind::InList(operand, list) if is_address(operand) => {
                (KeyMatch::OneOf(list.clone()), list.len() as f64)
            }
            ExprKind::InArray(pair) if is_address(&pair[0]) && is_value(&pair[1]) => {
                (KeyMatch::ElementOf(pair[1].clone()), estimator.array_length(&pair[1]))
            }
            ExprKind::Compare(op, pair)
                if let Some(side) = (0..2).find(|side| is_address(&pair[*side]) && is_value(&pair[1 - side])) =>
            {
                let value = &pair[1 - side];
                match if side == 0 { *op } else { op.commuted() } {
                    CompareOp::Eq => (KeyMatch::Equal(value.clone()), 1.0),
                    CompareOp::Gt | CompareOp::Ge => {
                        lower = Some(value);
                        continue;
                    }
                    CompareOp::Lt | CompareOp::Le => {
                        upper = Some(value);
                        continue;
                    }
                    CompareOp::Ne => continue,
                }
            }
            _ => continue,
        };
        return Some(ByAddress { access: Access::Tids(values), satisfied: Bits::single(at), rows, cost: rows * FETCH });
    }
    lower.or(upper)?;
    let (table_rows, pages) = estimator.context.table_size(&get.relation);
    let page = |bound: &Expr| Some((estimator.value(bound)?.as_int()? >> 16) as f64);
    let share = match (lower.map_or(Some(0.0), page), upper.map_or(Some(pages), page)) {
        (Some(first), Some(last)) => ((last.min(pages) + 1.0 - first) / pages).clamp(1.0 / pages, 1.0),
        _ => UNKNOWN_BOUND.powi(lower.iter().chain(&upper).count() as i32),
    };
    let (access, rows) = (Access::TidRange { lower: lower.cloned(), upper: upper.cloned() }, share * table_rows);
    Some(ByAddress { access, satisfied: Bits::default(), rows, cost: 0.9 * (share * pages + rows * ROW) })
}
