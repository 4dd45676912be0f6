//! Which changes of a column's type leave every stored value as it is, and so need no rewrite.

use cottle_catalog::{Table, TableColumn};
use cottle_optimizer::resolve_type;
use cottle_parser::syntax::{Expr, ExprKind};
use cottle_types::{Environment, Kind, Type, typmod};

use crate::statement::SessionState;

/// Whether `source`, assigned to `wanted`, is always the very bytes of the table's column at `position`. It is so if it
/// is that column under casts of which none changes a value or refuses one.
pub(super) fn keeps_bytes(
    state: &SessionState,
    table: &Table,
    position: usize,
    source: &Expr,
    wanted: &TableColumn,
) -> bool {
    let (column, mut source, mut to) = (&table.columns[position], source, (wanted.ty, wanted.typmod));
    loop {
        match &source.kind {
            ExprKind::Column(path) => {
                return path.last() == Some(&column.name)
                    && (path.len() == 1 || path[path.len() - 2] == table.name)
                    && cast_keeps_bytes(state, (column.ty, column.typmod), to);
            }
            ExprKind::Collate(operand, _) => source = operand,
            ExprKind::Cast(operand, name) => match state.with_resolver(|resolver, _| resolve_type(name, resolver)) {
                Ok(from) if cast_keeps_bytes(state, from, to) => (source, to) = (operand, from),
                _ => return false,
            },
            _ => return false,
        }
    }
}

/// Whether the same bytes make the same index key in both types.
pub(super) fn keeps_keys(from: Type, to: Type) -> bool {
    let is_timestamp = |ty: Type| matches!(ty.kind, Kind::Timestamp | Kind::TimestampTz);
    let is_signed_alike = (from.kind == Kind::Int4) == (to.kind == Kind::Int4);
    (from.shares_keys_with(to) && is_signed_alike) || (is_timestamp(from) && is_timestamp(to))
}

/// Whether the type is a domain that refuses some values, or is over one.
pub(super) fn is_constrained(state: &SessionState, ty: Type) -> bool {
    let catalog = state.catalog();
    std::iter::successors(catalog.domain(ty.oid), |domain| catalog.domain(domain.base.oid))
        .any(|domain| domain.not_null.is_some() || !domain.checks.is_empty())
}

/// Each type comes with its modifier.
fn cast_keeps_bytes(state: &SessionState, from: (Type, i32), to: (Type, i32)) -> bool {
    if from.0 != to.0 && is_constrained(state, to.0) {
        return false;
    }
    let (from, old) = state.catalog().base_type(from.0, from.1);
    let (to, new) = state.catalog().base_type(to.0, to.1);
    match (from.kind, to.kind) {
        _ if from == to => typmod::is_widening(to, old, new),
        (Kind::Timestamp, Kind::TimestampTz) | (Kind::TimestampTz, Kind::Timestamp) => {
            state.time_zone().is_always_utc() && typmod::is_widening(to, old, new)
        }
        _ => {
            let is_stored_alike = from.layout() == to.layout() && from.kind.stored_width() == to.kind.stored_width();
            is_stored_alike
                && new < 0
                && state.catalog().find_cast(from, to).is_some_and(|cast| cast.function.is_none())
        }
    }
}
