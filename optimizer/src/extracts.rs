//! Leaves it to a routine to take small values from its long variables. So `INSERT ... VALUES (a[i])` in a loop takes no
//! longer as the array grows.

use cottle_types::{Volatility, check_stack};

use crate::plan::{Expr, ExprKind, Extracts, Plan};

/// Whether it is a call that any routine can make by itself, on the parameters alone.
fn is_extract(expr: &Expr) -> bool {
    use ExprKind::{Call, Constant, IsNull, Parameter, Relabel};
    matches!(expr.kind, Call(..) | IsNull(_))
        && !expr.contains(&|part| !matches!(part.kind, Call(..) | IsNull(_) | Relabel(_) | Constant(_) | Parameter(_)))
        && expr.is_known_at_start(Volatility::Immutable)
}

fn reads(expr: &Expr, parameters: &[usize]) -> bool {
    expr.contains(&|part| matches!(part.kind, ExprKind::Parameter(slot) if parameters.contains(&slot)))
}

/// Strikes from `sources` the parameters that `expr` reads outside any extract.
fn strike_whole(expr: &Expr, sources: &mut Vec<usize>) {
    match expr.kind {
        _ if check_stack().is_err() => sources.clear(),
        ExprKind::Parameter(slot) => sources.retain(|source| *source != slot),
        _ if is_extract(expr) => {}
        _ => expr.each_child(&mut |child| strike_whole(child, sources)),
    }
}

/// Puts parameters from the slot `first` on in the place of the extracts.
fn replace(expr: &mut Expr, extracts: &mut Extracts, first: usize) {
    if !(is_extract(expr) && reads(expr, &extracts.sources)) {
        return expr.each_child_mut(&mut |child| replace(child, extracts, first));
    }
    let position = extracts.values.iter().position(|known| known == expr).unwrap_or_else(|| {
        extracts.values.push(expr.clone());
        extracts.values.len() - 1
    });
    expr.kind = ExprKind::Parameter(first + position);
}

/// Gives a finished plan the extracts of those of the `long` parameters that it does not need whole. A variant starts
/// from those of the plan `above` it.
pub(crate) fn hoist(plan: &mut Plan, long: &[usize], above: Option<&Plan>) {
    let Plan { root, subplans, parameters, extracts, variation, .. } = plan;
    *extracts = above.map_or_else(|| Extracts { sources: long.to_vec(), values: Vec::new() }, |it| it.extracts.clone());
    if extracts.sources.is_empty() {
        return;
    }
    let mut each_expr = |visit: &mut dyn FnMut(&mut Expr)| {
        subplans.iter_mut().flatten().chain([&mut *root]).for_each(|node| node.each_expr_beneath(visit));
    };
    each_expr(&mut |expr| strike_whole(expr, &mut extracts.sources));
    each_expr(&mut |expr| replace(expr, extracts, parameters.len()));
    parameters.extend(extracts.values.iter().map(|value| value.ty));
    // No variant can be chosen by a value that is not given.
    variation.guards.retain(|guard| !reads(guard, &extracts.sources));
    variation.sensitivities.retain(|it| it.tests.iter().all(|(_, value)| !reads(value, &extracts.sources)));
}
