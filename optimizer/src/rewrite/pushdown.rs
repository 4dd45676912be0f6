//! Moves predicates beneath the operators through which they pass unchanged, towards the scans.

use cottle_types::CompareOp;

use crate::context::Context;
use crate::logical::{Combination, Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, ExprKind, JoinKind};

/// Whether an operator may leave out values that a predicate would meet beneath it.
#[derive(Clone, Copy, PartialEq)]
enum Values {
    AllShown,
    SomeHidden,
}

/// Moves what it can of `predicates` one operator down into `logical`, and leaves the rest in the list.
pub(crate) fn push_down(logical: &mut Logical, predicates: &mut Vec<Expr>, context: &Context) {
    use Values::{AllShown, SomeHidden};
    match logical {
        Logical::Apply(input, step) => {
            let mut defined = ColumnSet::default();
            step.add_defined(&mut defined);
            let passing = match &**step {
                Step::Sort(_) | Step::LockRows(_) => take(predicates, AllShown, |_| true),
                Step::Barrier => take(predicates, AllShown, Expr::is_leakproof),
                Step::Expand { .. } => take(predicates, SomeHidden, |predicate| !predicate.uses(&defined)),
                Step::Project(columns) => through(predicates, columns, defined, |_| true),
                // Without keys, or with an empty grouping set, there is a group even if no row passes.
                Step::Aggregate(grouping)
                    if let shared = grouping.keys_of_every_set()
                        && !shared.is_empty() =>
                {
                    let keys = defined.clone();
                    through(predicates, &shared, defined, |predicate| predicate.respects_equality_of(&keys))
                }
                Step::Window { partition_by, order_by, calls }
                    if partition_by.is_empty()
                        && let own = input.columns().with(defined.iter())
                        && let Some(limit) = super::ranking::limit_for(calls, order_by, predicates, &own) =>
                {
                    let limited = if super::ranking::only_rank(calls) { &mut **input } else { logical };
                    *limited = limited.take().then(limit);
                    return;
                }
                Step::Window { partition_by: keys, .. } | Step::Unique(keys) => {
                    let keys: ColumnSet = keys.iter().copied().collect();
                    defined.add(&input.columns());
                    defined.subtract(&keys);
                    take(predicates, AllShown, |predicate| {
                        !predicate.uses(&defined) && predicate.respects_equality_of(&keys)
                    })
                }
                _ => return,
            };
            **input = input.take().filter(passing);
        }
        Logical::Join { kind: JoinKind::Full, left, right, on } => {
            let own = left.columns().with(right.columns().iter());
            for side in [left, right] {
                let columns = side.columns();
                let implied = predicates.iter().filter_map(|it| for_side_of_merged_key(it, on, &columns, &own));
                **side = side.take().filter(implied.collect());
            }
        }
        Logical::With { input, .. } => **input = input.take().filter(take(predicates, AllShown, |_| true)),
        Logical::Combine { how, columns, operands } if !matches!(how, Combination::Recursive { .. }) => {
            let (values, compared): (_, ColumnSet) = match how {
                Combination::Append => (AllShown, ColumnSet::default()),
                _ => (SomeHidden, columns.iter().copied().collect()),
            };
            let passes = |predicate: &Expr| !predicate.has_subquery() && predicate.respects_equality_of(&compared);
            let passing = take(predicates, values, passes);
            for operand in operands {
                let renaming: Vec<_> =
                    columns.iter().zip(&operand.output).map(|(outer, own)| (*outer, context.read(*own))).collect();
                let mut own = passing.clone();
                own.iter_mut().for_each(|predicate| predicate.substitute(&renaming));
                operand.root = operand.root.take().filter(own);
            }
        }
        _ => {}
    }
}

/// What `coalesce(a, b) = value` implies for the `side` that has `a` or `b`, in a full join `on` their equality. That is how
/// a condition on a column of USING reads. `own` holds the columns of both sides.
fn for_side_of_merged_key(predicate: &Expr, on: &[Expr], side: &ColumnSet, own: &ColumnSet) -> Option<Expr> {
    let ExprKind::Compare(op, pair) = &predicate.kind else { return None };
    let (ExprKind::Coalesce(keys), value) = (&pair[0].kind, &pair[1]) else { return None };
    let is_joined =
        |it: &Expr| matches!(&it.kind, ExprKind::Compare(CompareOp::Eq, compared) if compared[..] == keys[..]);
    let is_plain = !value.uses(own) && value.is_repeatable() && !value.may_fail();
    let is_merged = keys.iter().all(|key| key.as_column().is_some()) && on.iter().any(is_joined);
    let mut on_side = keys.iter().filter(|key| key.uses(side));
    let key = on_side.next().filter(|_| is_plain && is_merged && on_side.next().is_none())?;
    Some(Expr::compare(*op, key.clone(), value.clone()))
}

/// Takes out the predicates that pass an operator. One that may fail never moves ahead of what could guard it, which
/// is the operator or a predicate that stays. Then it stays too, and a tentative copy goes.
fn take(predicates: &mut Vec<Expr>, values: Values, passes: impl Fn(&Expr) -> bool) -> Vec<Expr> {
    let (mut passing, mut is_guarded) = (Vec::new(), values == Values::SomeHidden);
    predicates.retain_mut(|predicate| {
        let may_pass = passes(predicate) && !predicate.is_volatile();
        if may_pass && !(is_guarded && predicate.may_fail()) {
            passing.push(predicate.take());
            return false;
        }
        passing.extend(may_pass.then(|| predicate.tentative()).flatten());
        is_guarded = true;
        true
    });
    passing
}

/// Takes the predicates that use no `blocked` column but those of `definitions`, and writes those out.
fn through(
    predicates: &mut Vec<Expr>,
    definitions: &[(ColumnId, Expr)],
    mut blocked: ColumnSet,
    passes: impl Fn(&Expr) -> bool,
) -> Vec<Expr> {
    // Writing out definitions within definitions could double a predicate's size at every level.
    const MOST_NODES: usize = 500;
    definitions
        .iter()
        .filter(|(_, definition)| definition.is_repeatable())
        .for_each(|(column, _)| blocked.remove(*column));
    let computed: ColumnSet =
        definitions.iter().filter(|(_, expr)| !expr.is_leaf()).map(|(column, _)| *column).collect();
    let mut passing = take(predicates, Values::AllShown, |predicate| {
        !predicate.uses(&blocked) && (!predicate.uses(&computed) || predicate.size() <= MOST_NODES) && passes(predicate)
    });
    passing.iter_mut().for_each(|predicate| predicate.substitute(definitions));
    passing
}
