//! Derives the query that looks again at a joined row, after another transaction has changed a part of it.
//!
//! It is the original with each of the changed row's partners replaced by the one row that it gave. So the conditions
//! are tested on the same combination, and no partner is read, or has its effects, a second time. A
//! subquery is asked anew, so a query that has one gets a second plan too, which is chosen for running many times.

use cottle_types::{Type, check_stack};

use super::postpone::fallible_definitions;
use crate::context::Context;
use crate::logical::{Logical, Step};
use crate::plan::column_set::ColumnSet;
use crate::plan::{CarriedColumn, ColumnId, Expr, JoinKind, Subquery, SubqueryKind};

/// That query, and the partners' columns that the original must yield for it.
pub(crate) struct RejoinQuery {
    pub root: Logical,
    pub carried: Vec<CarriedColumn>,
}

/// The query for `input`, whose `targets` are the `tid` columns of the rows that may change. `None` if they have no
/// partners and no subqueries to join, or lie beneath a step that does more than choose and compute.
pub(crate) fn rejoin(
    input: &mut Logical,
    targets: &[ColumnId],
    wanted: &ColumnSet,
    context: &mut Context,
) -> Option<RejoinQuery> {
    let has_subqueries = joins_subqueries(input);
    if !has_subqueries && !matches!(lowest_input(input), Logical::Join { .. }) {
        return None;
    }
    let mut deriver = Deriver { targets, context, carried: Vec::new(), has_partners: false, has_subqueries };
    let root = deriver.derive(input, wanted.clone(), false)?;
    (deriver.has_partners || has_subqueries).then_some(RejoinQuery { root, carried: deriver.carried })
}

/// Whether a tree has a subquery that may become a join.
fn joins_subqueries(logical: &Logical) -> bool {
    let may_join = |subquery: &Subquery| matches!(subquery.kind, SubqueryKind::In(_)) || !subquery.arguments.is_empty();
    let is_joinable = |expr: &Expr| expr.contains(&|part| part.as_subquery().is_some_and(may_join));
    let has_joinable = |step: &Step| match step {
        Step::Filter(conditions) => conditions.iter().any(is_joinable),
        Step::Project(columns) => columns.iter().any(|(_, expr)| is_joinable(expr)),
        _ => false,
    };
    let mut unseen = vec![logical];
    while let Some(logical) = unseen.pop() {
        match logical {
            Logical::Apply(_, step) if has_joinable(step) => return true,
            Logical::Join { on, .. } if on.iter().any(is_joinable) => return true,
            Logical::Apply(input, _) => unseen.push(input),
            Logical::Join { left, right, .. } => unseen.extend([&**left, &**right]),
            _ => {}
        }
    }
    false
}

/// What is beneath all the steps at its top.
fn lowest_input(mut logical: &Logical) -> &Logical {
    while let Logical::Apply(input, _) = logical {
        logical = input;
    }
    logical
}

struct Deriver<'d, 'a> {
    targets: &'d [ColumnId],
    context: &'d mut Context<'a>,
    carried: Vec<CarriedColumn>,
    has_partners: bool,
    has_subqueries: bool,
}

impl Deriver<'_, '_> {
    /// A part that `is_padded` by an outer join may have given no row.
    fn derive(&mut self, logical: &mut Logical, mut used: ColumnSet, is_padded: bool) -> Option<Logical> {
        check_stack().ok()?;
        let columns = logical.columns();
        if !self.targets.iter().any(|tid| columns.contains(*tid)) && !is_recomputed(logical, &used) {
            return Some(self.replace(logical, &used, is_padded));
        }
        match logical {
            Logical::Get(_) => Some(logical.clone()),
            Logical::Apply(input, step) => {
                let mut step = match &**step {
                    Step::Sort(_) => return self.derive(input, used, is_padded),
                    Step::Project(columns) => {
                        Step::Project(columns.iter().filter(|(column, _)| used.contains(*column)).cloned().collect())
                    }
                    step @ (Step::Filter(_) | Step::Barrier) => step.clone(),
                    _ => return None,
                };
                step.each_expr(&mut |expr| expr.add_columns(&mut used));
                Some(self.derive(input, used, is_padded)?.then(step))
            }
            Logical::Join { kind: kind @ (JoinKind::Inner | JoinKind::Left), left, right, on } => {
                on.iter().for_each(|condition| condition.add_columns(&mut used));
                let mut right = self.derive(right, used.clone(), is_padded || *kind == JoinKind::Left)?;
                used.add(&right.free_columns());
                Some(self.derive(left, used, is_padded)?.join(*kind, right, on.clone()))
            }
            _ => None,
        }
    }

    /// The one row that a partner gave, if it gave any.
    fn replace(&mut self, partner: &mut Logical, used: &ColumnSet, is_padded: bool) -> Logical {
        self.has_partners |= !partner.is_unit();
        let own = partner.columns();
        // Carrying a column that may fail would compute it for rows that never get to it.
        let mut postponed = fallible_definitions(partner, used, self.context);
        let is_local = |expr: &Expr| expr.columns().is_subset(&partner.columns());
        postponed.retain(|(column, expr)| used.contains(*column) && is_local(expr));
        let mut needed: ColumnSet = used.iter().filter(|column| own.contains(*column)).collect();
        postponed.iter().for_each(|(column, _)| needed.remove(*column));
        postponed.iter().for_each(|(_, expr)| expr.add_columns(&mut needed));
        let witness = (is_padded && !partner.is_unit()).then(|| self.witness(partner));
        needed.extend(witness);
        let mut row = Vec::new();
        for column in needed.iter() {
            let reference = self.context.column_for(&self.context.read(column));
            self.carried.push(CarriedColumn { column, reference });
            row.push((column, self.context.read(reference)));
        }
        let was_there = witness.map(|column| self.context.read(column).null_test().negated());
        let mut given = Logical::unit().project(row).filter(was_there.into_iter().collect());
        // Values that a subquery took for constants would make its rows differ from one run to the next.
        if self.has_subqueries {
            given = given.then(Step::Barrier);
        }
        given.project(postponed)
    }

    /// A column of a partner that is NULL only where an outer join pads it.
    fn witness(&mut self, partner: &mut Logical) -> ColumnId {
        partner.addresses().first().map(|(_, tid)| *tid).unwrap_or_else(|| {
            let column = self.context.new_column(Type::BOOL, -1);
            *partner = partner.take().project(vec![(column, Expr::truth(true))]);
            column
        })
    }
}

/// Whether a partner's top is a plain condition or value that may depend, laterally, on the changed row, or that comes
/// from no table.
fn is_recomputed(partner: &mut Logical, used: &ColumnSet) -> bool {
    let is_plain = match partner {
        Logical::Apply(_, step) => match &**step {
            Step::Filter(predicates) => !predicates.iter().any(Expr::is_volatile),
            Step::Project(columns) => {
                columns.iter().filter(|(column, _)| used.contains(*column)).all(|(_, expr)| !expr.is_volatile())
            }
            _ => false,
        },
        Logical::Join { kind, on, .. } => *kind != JoinKind::Full && !on.iter().any(Expr::is_volatile),
        _ => false,
    };
    is_plain && (lowest_input(partner).is_unit() || !partner.free_columns().is_empty())
}
