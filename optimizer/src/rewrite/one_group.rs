//! Reads only one row for a grouping that computes nothing and whose keys are all fixed, since any row stands for it.

use cottle_types::{CompareOp, Type};

use crate::logical::{Grouping, Logical, Step};
use crate::plan::{Expr, ExprKind, Ties};

pub(crate) fn limit_to_one_group(input: &mut Logical, grouping: &Grouping) {
    let only_tells_apart = grouping.calls.is_empty() && grouping.sets.is_none() && !grouping.keys.is_empty();
    if only_tells_apart && grouping.keys.iter().all(|(_, key)| key.is_repeatable() && is_fixed(key, input)) {
        let count = Some(Expr::constant(1, Type::INT8));
        *input = input.take().then(Step::Limit { count, offset: None, ties: Ties::default() });
    }
}

/// Whether a filter at the top of `rows` equates `key` with something that is the same for all of them.
fn is_fixed(key: &Expr, rows: &Logical) -> bool {
    let Logical::Apply(input, step) = rows else { return false };
    match &**step {
        Step::Filter(predicates) => predicates.iter().any(|it| equates(it, key, input)) || is_fixed(key, input),
        Step::Project(columns) => {
            let mut key = key.clone();
            key.substitute(columns);
            key.is_repeatable() && is_fixed(&key, input)
        }
        _ => false,
    }
}

fn equates(predicate: &Expr, key: &Expr, rows: &Logical) -> bool {
    match &predicate.kind {
        ExprKind::And(parts) => parts.iter().any(|part| equates(part, key, rows)),
        ExprKind::Compare(CompareOp::Eq, pair) => (0..2).any(|side| {
            let (own, other) = (&pair[side], &pair[1 - side]);
            own.is_same_key(key)
                && own.ty.shares_keys_with(key.ty)
                && other.is_repeatable()
                && !other.uses(&rows.columns())
        }),
        _ => false,
    }
}
