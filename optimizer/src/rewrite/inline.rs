//! Puts the body of an SQL function in the place of its call, where that body is one expression.

use cottle_types::{Oid, Type};
use hashbrown::HashMap;

use crate::context::Context;
use crate::plan::{ColumnId, Expr, ExprKind};

/// Functions that each call the next twice would double an expression at every level.
const MOST_INLINED_NODES: usize = 20_000;

/// A function's body, bound for arguments of some types.
pub(crate) struct Body {
    pub types: Vec<Type>,
    /// The columns by which it reads its arguments.
    pub arguments: Vec<ColumnId>,
    pub expr: Expr,
    /// What a statement needs in order to compute it.
    pub demands: Vec<cottle_catalog::Demand>,
}

/// The bodies that the binder has found for a statement's calls.
#[derive(Default)]
pub(crate) struct Bodies {
    /// `None` for a function that is to stay a call.
    pub by_function: HashMap<Oid, Option<Vec<Body>>>,
    inlined_nodes: usize,
}

impl Bodies {
    /// The body of a function for these arguments.
    pub fn find(&self, function: Oid, arguments: &[Expr]) -> Option<&Body> {
        let fits = |body: &&Body| body.types.iter().eq(arguments.iter().map(|argument| &argument.ty));
        self.by_function.get(&function)?.as_ref()?.iter().find(fits)
    }
}

/// What a call stands for, if its function's body is known.
pub(super) fn inlined(call: &Expr, context: &mut Context) -> Option<Expr> {
    let ExprKind::Call(function, arguments) = &call.kind else { return None };
    if !function.is_routine() || context.bodies.inlined_nodes > MOST_INLINED_NODES {
        return None;
    }
    let body = context.bodies.find(function.oid, arguments)?;
    let mut expr = body.expr.clone();
    // A strict function's body is not computed for NULL, unless that makes no difference.
    let may_differ = |column: &&ColumnId| function.strict && !is_strict_in(&body.expr, **column);
    let nulls: Vec<Expr> = body.arguments.iter().filter(may_differ).map(|it| context.read(*it).null_test()).collect();
    let is_guarded = !nulls.is_empty();
    if is_guarded {
        expr = Expr::choice(Expr::either(nulls), Expr::null(call.ty), expr);
    }
    // But its arguments are, so those that could show it are computed ahead of that test.
    let may_be_skipped = |argument: &Expr| !is_guarded || !(argument.may_fail() || argument.is_volatile());
    let is_written = |(column, argument): &(ColumnId, Expr)| {
        may_be_skipped(argument) && (is_cheap(argument) || uses(&expr, *column) <= 1)
    };
    let (written, bound): (Vec<_>, Vec<_>) =
        body.arguments.iter().copied().zip(arguments.iter().cloned()).partition(is_written);
    expr.substitute(&written);
    let expr = bound.into_iter().rfold(expr, |body, (column, argument)| body.with_binding(column, argument));
    context.bodies.inlined_nodes += expr.size();
    Some(expr.relabel(call.ty).with_typmod(call.typmod))
}

/// Whether a NULL in the column makes it NULL, with nothing else computed that could fail or act.
fn is_strict_in(body: &Expr, column: ColumnId) -> bool {
    let is_lax = |part: &Expr| match &part.kind {
        ExprKind::Call(function, _) => !function.strict || part.is_volatile(),
        ExprKind::Compare(..) | ExprKind::Relabel(_) | ExprKind::Not(_) => false,
        _ => !part.is_leaf(),
    };
    uses(body, column) > 0 && !body.contains(&is_lax)
}

/// Whether computing it several times neither shows nor costs much.
fn is_cheap(argument: &Expr) -> bool {
    const MOST_NODES: usize = 8;
    let is_routine = |part: &Expr| matches!(&part.kind, ExprKind::Call(function, _) if function.is_routine());
    argument.is_repeatable() && argument.size() <= MOST_NODES && !argument.contains(&is_routine)
}

/// How often it may compute a column for one row. A test of each element of an array counts as several.
fn uses(expr: &Expr, column: ColumnId) -> usize {
    let mut count = usize::from(expr.as_column() == Some(column));
    expr.each_child(&mut |child| count += uses(child, column));
    if matches!(expr.kind, ExprKind::AnyElement { .. }) { 2 * count } else { count }
}
