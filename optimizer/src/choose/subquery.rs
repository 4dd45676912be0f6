//! Decides which subqueries within an expression become joins beneath it.

use cottle_types::Result;

use super::Planner;
use super::cost::Costing;
use crate::logical::Logical;
use crate::plan::{Estimate, Expr, ExprKind, SubqueryKind};
use crate::rewrite::{join_groups, join_matches};

/// An EXISTS that costs less than this for each row, as a look into an index does, stays a subquery.
const CHEAP_TEST: f64 = 3.0;

/// However common matches seem, this share of the tests is taken to find none, and so to read everything.
const FRUITLESS: f64 = 0.05;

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
                }
                return Ok(());
            }
            _ => false,
        };
        expr.try_each_child_mut(&mut |child| self.join_dear_tests(child, filters_within, input))
    }
}
