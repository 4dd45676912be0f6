//! Computes an aggregation's keys, or the argument of its MIN or MAX, beneath it. They are then columns, whose order an
//! index on the same expression can supply.

use crate::context::Context;
use crate::logical::{Grouping, Logical};
use crate::plan::Expr;

/// Makes columns of all the keys, if that changes nothing else.
pub(crate) fn compute_keys_beneath(grouping: &mut Grouping, input: &mut Logical, context: &mut Context) {
    let is_plain = grouping.sets.is_none() && grouping.calls.iter().all(|call| call.order_by.is_empty());
    if is_plain && grouping.keys.iter().all(|(_, key)| key.is_repeatable()) {
        compute_beneath(grouping.keys.iter_mut().map(|(_, key)| key), input, context);
    }
}

/// Replaces each expression that is not a column by one that a projection on `input` defines.
pub(crate) fn compute_beneath<'e>(
    exprs: impl Iterator<Item = &'e mut Expr>,
    input: &mut Logical,
    context: &mut Context,
) {
    let mut definitions = Vec::new();
    for expr in exprs.filter(|expr| expr.as_column().is_none()) {
        let column = context.column_for(expr);
        definitions.push((column, std::mem::replace(expr, context.read(column))));
    }
    *input = input.take().project(definitions);
}
