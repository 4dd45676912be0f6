//! What computing an expression can do besides giving a value, which decides how far it may be moved.
//!
//! All of it follows from what functions declare. A part that has the same value for every row counts as harmless:
//! it fails for all rows or for none, and learns nothing of them.

use cottle_types::{Failure, Kind, Type, Volatility};

use crate::column_set::ColumnSet;
use crate::{Expr, ExprKind};

/// What computing one expression may do, gathered from all its parts.
#[derive(Clone, Copy, Default)]
struct Hazards {
    /// Whether its value may differ from row to row.
    varies: bool,
    fails: bool,
    /// Whether something besides its value may tell of the row.
    leaks: bool,
    /// Whether it can be seen for which rows it was computed.
    has_effects: bool,
}

/// Comparing records fails if they hold values that have no order.
fn is_record(ty: Type) -> bool {
    ty.element().unwrap_or(ty).kind == Kind::Record
}

/// Whether two equal values of an expression can differ, as 1.0 and 1.00 do.
fn has_variants(expr: &Expr) -> bool {
    match expr.ty.kind {
        _ if !expr.ty.collation.is_deterministic() => true,
        Kind::Numeric | Kind::Bpchar => expr.typmod < 0,
        kind => kind.equal_values_differ(),
    }
}

impl Expr {
    fn hazards(&self) -> Hazards {
        let (mut all, mut position, mut culprit_varies) = (Hazards::default(), 0, false);
        let failure =
            if let ExprKind::Call(function, _) = &self.kind { function.properties.failure } else { Failure::Never };
        self.each_child(&mut |child| {
            let own = child.hazards();
            culprit_varies |= own.varies && failure == Failure::ByArgument(position);
            position += 1;
            all.varies |= own.varies;
            all.fails |= own.fails;
            all.leaks |= own.leaks;
            all.has_effects |= own.has_effects;
        });
        let mut compares = |ty: Type| {
            all.fails |= all.varies && is_record(ty);
            all.leaks |= all.varies && is_record(ty);
        };
        match &self.kind {
            ExprKind::Column(_) => all.varies = true,
            ExprKind::Compare(_, pair) | ExprKind::NotDistinct(pair) | ExprKind::InArray(pair) => compares(pair[0].ty),
            ExprKind::InList(operand, _) => compares(operand.ty),
            ExprKind::Call(function, _) if all.varies || function.volatility == Volatility::Volatile => {
                all.leaks |= all.varies && !function.properties.leakproof;
                all.varies = true;
                all.fails |= failure == Failure::Possible || culprit_varies;
                all.has_effects |= function.properties.has_effects();
            }
            ExprKind::Subquery(subquery) if !subquery.arguments.is_empty() || !subquery.cacheable => {
                all = Hazards {
                    varies: true,
                    fails: true,
                    leaks: true,
                    has_effects: all.has_effects || !subquery.cacheable,
                };
            }
            ExprKind::Tentative(_) => all.fails = false,
            _ => {}
        }
        all
    }

    /// Whether it may fail for some rows and not for others, so that a condition can guard it.
    pub fn may_fail(&self) -> bool {
        self.hazards().fails
    }

    /// Whether it may be shown rows that a security barrier hides.
    pub fn is_leakproof(&self) -> bool {
        !self.hazards().leaks
    }

    /// A copy of a condition that may be tested ahead of its guards, unless testing it twice would show or be dear.
    pub fn tentative(&self) -> Option<Expr> {
        let is_plain = !self.hazards().has_effects && !self.is_volatile() && !self.has_subquery();
        is_plain.then(|| Expr::test(ExprKind::Tentative(Box::new(self.clone()))))
    }

    /// A condition that only follows from others, in a form that adds no error to theirs.
    pub fn implied(self) -> Option<Expr> {
        if self.may_fail() { self.tentative() } else { Some(self) }
    }

    /// Whether some part of it is computed only for some rows.
    pub fn is_conditional(&self) -> bool {
        use ExprKind::{And, Case, Coalesce, Or};
        self.contains(&|part| matches!(part.kind, And(_) | Or(_) | Case(..) | Coalesce(_)))
    }

    /// Whether a condition gives the same answer when `columns` take other values that equal theirs.
    pub fn respects_equality_of(&self, columns: &ColumnSet) -> bool {
        self.may_vary_with(columns).is_some()
    }

    /// Whether its value may become another but equal one when `columns` do. `None` if it may become an unequal one.
    fn may_vary_with(&self, columns: &ColumnSet) -> Option<bool> {
        let mut operands_vary = Some(false);
        self.each_child(&mut |child| {
            operands_vary = operands_vary.and_then(|any| Some(child.may_vary_with(columns)? || any))
        });
        let is_respected = match &self.kind {
            ExprKind::Column(column) => return Some(columns.contains(*column) && has_variants(self)),
            _ if !operands_vary? => return Some(false),
            ExprKind::Call(function, _) => function.properties.respects_equality,
            ExprKind::Relabel(operand) => operand.ty.shares_keys_with(self.ty),
            ExprKind::Let { .. } | ExprKind::AnyElement { .. } | ExprKind::Subquery(_) => false,
            _ => true,
        };
        is_respected.then(|| has_variants(self))
    }
}

/// Puts the conditions on one row in the order in which to test them. They come with a subquery's before its reader's,
/// and keep that order among those of one kind. Those that cannot fail go first, and those with effects last.
///
/// The executor completes this: a condition's error is no error for a row that a later condition rejects.
pub fn order_conditions(conditions: &mut [Expr]) {
    if conditions.len() > 1 {
        conditions.sort_by_cached_key(|condition| {
            let hazards = condition.hazards();
            let is_last = hazards.has_effects || condition.is_volatile() || (hazards.fails && condition.has_subquery());
            if is_last {
                3
            } else if hazards.fails {
                2
            } else {
                u8::from(condition.has_subquery())
            }
        });
    }
}
