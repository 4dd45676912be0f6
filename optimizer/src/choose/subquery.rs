//! Decides which subqueries within an expression become joins beneath it, and which may turn to a hash table.

use cottle_types::Result;

use super::Planner;
use super::cost::{Costing, HASH_BUILD, RESTART, SETUP};
use crate::logical::Logical;
use crate::plan::column_set::ColumnSet;
use crate::plan::{Estimate, Expr, ExprKind, HashedTest, SubplanId, Subquery, SubqueryKind};
use crate::rewrite::{as_membership, join_groups, join_matches};

/// An EXISTS that costs less than this for each row, as a look into an index does, stays a subquery.
const CHEAP_TEST: f64 = 3.0;

/// However common matches seem, this share of the tests is taken to find none, and so to read everything.
const FRUITLESS: f64 = 0.05;

/// The estimate for the whole of a subquery may be far too low, so it is not hashed for fewer runs than this.
const FEWEST_RUNS: u64 = 32;

fn cost_of_test(subquery: Estimate) -> f64 {
    subquery.cost_of(Some(1.0)).max(subquery.total * FRUITLESS)
}

impl Planner<'_> {
    /// If `expr` `filters` the rows, an EXISTS that it requires or forbids is left to become a semi or anti join.
    pub(super) fn join_subqueries(&mut self, expr: &mut Expr, filters: bool, input: &mut Logical) -> Result<()> {
        self.join_dear_tests(expr, filters, input)?;
        join_groups(expr, input, &mut self.context);
        Ok(())
    }

    fn join_dear_tests(&mut self, expr: &mut Expr, filters: bool, input: &mut Logical) -> Result<()> {
        let filters_within = match &expr.kind {
            ExprKind::And(_) => filters,
            ExprKind::Not(operand) => filters && operand.as_subquery().is_some(),
            ExprKind::Subquery(subquery)
                if !filters && subquery.kind == SubqueryKind::Exists && !subquery.arguments.is_empty() =>
            {
                let plan = subquery.plan.0;
                // Planning it folds constants, which may fail in a branch that is never taken.
                let is_planned = self.plan_subqueries(expr).is_ok();
                let cost = self.subplans[plan].as_ref().map_or(0.0, |node| cost_of_test(node.estimate));
                if is_planned && cost > CHEAP_TEST {
                    join_matches(expr, input, &mut self.context);
                } else {
                    self.offer_hashing(expr, &input.columns());
                }
                return Ok(());
            }
            _ => false,
        };
        expr.try_each_child_mut(&mut |child| self.join_dear_tests(child, filters_within, input))
    }

    /// Gives a [`HashedTest`] to each EXISTS within `expr` that allows one.
    pub(super) fn offer_hashing(&mut self, expr: &mut Expr, outer: &ColumnSet) {
        if expr.as_subquery().is_none_or(|subquery| subquery.kind != SubqueryKind::Exists) {
            return expr.each_child_mut(&mut |child| self.offer_hashing(child, outer));
        }
        if self.context.settings.enable_hashjoin
            && self.plan_subqueries(expr).is_ok()
            && let ExprKind::Subquery(exists) = &mut expr.kind
            && exists.fallback.is_none()
        {
            exists.fallback = self.hashed_test(exists, outer).map(Box::new);
        }
    }

    fn hashed_test(&mut self, exists: &Subquery, outer: &ColumnSet) -> Option<HashedTest> {
        let each = RESTART + cost_of_test(self.subplans[exists.plan.0].as_ref()?.estimate);
        let (operand, members) = as_membership(exists, outer, &mut self.context)?;
        let node = self.plan_tree(members.clone(), None).ok()?;
        let after = (node.estimate.total + SETUP + node.estimate.rows * HASH_BUILD) / each;
        let plan = SubplanId(self.subplans.len());
        self.subplans.push(Some(node));
        self.context.subqueries.push(members);
        let kind = SubqueryKind::In(vec![operand]);
        let membership = Subquery { plan, arguments: Vec::new(), cacheable: true, kind, fallback: None };
        let test = Expr::test(ExprKind::IsTrue(Box::new(Expr::test(ExprKind::Subquery(Box::new(membership))))));
        Some(HashedTest { after: (after as u64).max(FEWEST_RUNS), test })
    }
}
