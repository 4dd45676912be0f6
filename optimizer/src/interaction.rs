//! Expressions are computed a column at a time, unless a query could tell that from a row at a time.

use cottle_types::Volatility;

use crate::is_routine;
use crate::plan::{Expr, ExprKind};

fn gather(expr: &Expr, calls: &mut Vec<Expr>) {
    if matches!(expr.kind, ExprKind::Call(function, _) if function.volatility == Volatility::Volatile) {
        calls.push(expr.clone());
    }
    expr.each_child(&mut |child| gather(child, calls));
}

fn may_share_sequence(a: &Expr, b: &Expr) -> bool {
    let (ExprKind::Call(f, these), ExprKind::Call(g, those)) = (&a.kind, &b.kind) else { return false };
    let is_named = |arguments: &[Expr]| arguments.iter().all(|argument| argument.as_constant().is_some());
    f.name == g.name && (these == those || !is_named(these) || !is_named(those))
}

/// Whether one of the calls in these expressions may see what another has done, as `currval` sees `nextval`.
pub fn calls_interact<'e>(exprs: impl Iterator<Item = &'e Expr>) -> bool {
    let mut calls = Vec::new();
    exprs.for_each(|expr| gather(expr, &mut calls));
    calls.iter().enumerate().any(|(index, call)| match call.kind {
        ExprKind::Call(function, _) => match function.name {
            "currval" | "lastval" | "set_config" => true,
            "nextval" => calls[..index].iter().any(|earlier| may_share_sequence(earlier, call)),
            name => calls.len() > 1 && (is_routine(function) || matches!(name, "setval" | "setseed")),
        },
        _ => false,
    })
}
