//! Moves predicates beneath the operators through which they pass unchanged, towards the scans.

use cottle_types::Kind;

use crate::column_set::ColumnSet;
use crate::context::Context;
use crate::logical::{Combination, Logical, Step};
use crate::plan::{ColumnId, Expr, ExprKind};

/// Moves what it can of `predicates` one operator down into `logical`, and leaves the rest in the list.
pub(crate) fn push_down(logical: &mut Logical, predicates: &mut Vec<Expr>, context: &Context) {
    match logical {
        Logical::Apply(input, step) => {
            let mut defined = ColumnSet::default();
            step.add_defined(&mut defined);
            let passing = match &**step {
                Step::Filter(_) | Step::Sort(_) => take(predicates, |_| true),
                Step::Barrier => take(predicates, is_leakproof),
                Step::Expand { .. } => take(predicates, |predicate| !predicate.uses(&defined)),
                Step::Project(columns) => through(predicates, columns, defined),
                // Without keys, or with an empty grouping set, there is a group even if no row passes.
                Step::Aggregate(grouping) if !grouping.keys.is_empty() && grouping.sets.is_none() => {
                    through(predicates, &grouping.keys, defined)
                }
                Step::Window { partition_by, order_by, calls }
                    if partition_by.is_empty()
                        && let Some(limit) = super::ranking::limit_for(calls, order_by, predicates) =>
                {
                    **input = input.take().then(limit);
                    return;
                }
                Step::Window { partition_by: keys, .. } | Step::Unique(keys) => {
                    defined.add(&input.columns());
                    keys.iter().for_each(|key| defined.remove(*key));
                    take(predicates, |predicate| !predicate.uses(&defined))
                }
                _ => return,
            };
            **input = input.take().filter(passing);
        }
        Logical::With { input, .. } => **input = input.take().filter(take(predicates, |_| true)),
        Logical::Combine { how, columns, operands } if !matches!(how, Combination::Recursive { .. }) => {
            let passing = take(predicates, |predicate| !predicate.has_subquery());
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

/// Whether a predicate can neither fail nor call anything that could tell of the values that it is given.
fn is_leakproof(predicate: &Expr) -> bool {
    !predicate.contains(&|part| match &part.kind {
        ExprKind::Call(..) => !part.is_fixed(),
        ExprKind::Subquery(_) => true,
        _ => part.ty.element().unwrap_or(part.ty).kind == Kind::Record,
    })
}

fn take(predicates: &mut Vec<Expr>, passes: impl Fn(&Expr) -> bool) -> Vec<Expr> {
    predicates.extract_if(.., |predicate| passes(predicate) && !predicate.is_volatile()).collect()
}

/// Takes the predicates that use no `blocked` column but those of `definitions`, and writes those out.
fn through(predicates: &mut Vec<Expr>, definitions: &[(ColumnId, Expr)], mut blocked: ColumnSet) -> Vec<Expr> {
    // Writing out definitions within definitions could double a predicate's size at every level.
    const MOST_NODES: usize = 500;
    definitions
        .iter()
        .filter(|(_, definition)| definition.is_repeatable())
        .for_each(|(column, _)| blocked.remove(*column));
    let computed: ColumnSet =
        definitions.iter().filter(|(_, expr)| !expr.is_leaf()).map(|(column, _)| *column).collect();
    let mut passing = take(predicates, |predicate| {
        !predicate.uses(&blocked) && (!predicate.uses(&computed) || predicate.size() <= MOST_NODES)
    });
    passing.iter_mut().for_each(|predicate| predicate.substitute(definitions));
    passing
}
