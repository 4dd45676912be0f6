//! Finds within an OR the conditions that a scan or a join can use.

use cottle_types::CompareOp;

use crate::plan::column_set::ColumnSet;
use crate::plan::{Expr, ExprKind};

/// Comparing every arm's conjuncts with every other's takes time that grows as this number's square.
const MOST_FACTORS: usize = 32;

/// `(a AND b) OR (a AND c)` is `a AND (b OR c)`.
pub(super) fn factor(arms: Vec<Expr>) -> Expr {
    let is_common =
        |conjunct: &&Expr| arms[1..].iter().all(|arm| arm.conjuncts().contains(conjunct)) && !conjunct.is_volatile();
    let mut common: Vec<Expr> = arms[0].conjuncts().iter().take(MOST_FACTORS).filter(is_common).cloned().collect();
    if common.is_empty() || arms.len() == 1 {
        return Expr::either(arms);
    }
    let rest =
        |arm: &Expr| arm.conjuncts().iter().filter(|conjunct| !common.contains(conjunct)).cloned().collect::<Vec<_>>();
    // An arm with nothing left makes the OR true.
    if let Some(rests) = arms.iter().map(|arm| Expr::conjunction(rest(arm))).collect() {
        common.push(Expr::either(rests));
    }
    Expr::all(common)
}

/// The column that an arm tests against fixed values, if it does that.
fn tested_column(arm: &Expr) -> Option<&Expr> {
    let column = match &arm.kind {
        ExprKind::InList(operand, _) => operand,
        ExprKind::Compare(CompareOp::Eq, pair) => &pair[1 - pair.iter().position(Expr::is_fixed)?],
        _ => return None,
    };
    column.as_column().map(|_| column)
}

/// `a = 1 OR a = 2 OR a IN (3, 4)` is `a IN (1, 2, 3, 4)`.
pub(super) fn gather_lists(arms: Vec<Expr>) -> Vec<Expr> {
    let values = |arm: Expr| match arm.kind {
        ExprKind::InList(_, list) => list,
        ExprKind::Compare(_, pair) => pair.into_iter().filter(Expr::is_fixed).collect(),
        _ => Vec::new(),
    };
    let mut gathered: Vec<Expr> = Vec::with_capacity(arms.len());
    let mut places = hashbrown::HashMap::new();
    for arm in arms {
        let column = tested_column(&arm).cloned();
        match column.map(|column| (*places.entry(column.clone()).or_insert(gathered.len()), column)) {
            Some((place, column)) if place < gathered.len() => {
                let mut list = values(gathered[place].take());
                list.extend(values(arm));
                gathered[place] = Expr::test(ExprKind::InList(Box::new(column), list));
            }
            _ => gathered.push(arm),
        }
    }
    gathered
}

/// What an OR over several tables implies about the one with these columns, if every arm says something about it:
/// `(t.a = 1 AND u.b = 2) OR (t.a = 3 AND u.b = 4)` implies `t.a = 1 OR t.a = 3`.
pub(crate) fn restriction_on(condition: &Expr, columns: &ColumnSet) -> Option<Expr> {
    restriction(condition, columns)?.implied()
}

fn restriction(condition: &Expr, columns: &ColumnSet) -> Option<Expr> {
    let ExprKind::Or(arms) = &condition.kind else { return None };
    let own = |conjunct: &Expr| match conjunct.columns() {
        used if !used.is_empty() && used.is_subset(columns) => Some(conjunct.clone()).filter(Expr::is_repeatable),
        _ => restriction(conjunct, columns),
    };
    let arms = arms.iter().map(|arm| Expr::conjunction(arm.conjuncts().iter().filter_map(own).collect()));
    Some(Expr::either(gather_lists(arms.collect::<Option<_>>()?)))
}
