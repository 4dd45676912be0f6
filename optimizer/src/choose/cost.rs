//! The cost model: page fetches plus weights for the rows handled, as Selinger had it.
//!
//! One unit is one page read in sequence. Operators work on batches, so a row costs little next to a descent of an
//! index or a restart of an operator.

use crate::plan::{Estimate, Expr, ExprKind, Node, SubqueryKind};

pub(super) const ROW: f64 = 0.01;
pub(super) const OPERATION: f64 = 0.0025;
pub(super) const DESCENT: f64 = 0.4;
pub(super) const INDEX_ENTRY: f64 = 0.015;
/// Reading one row by its TID, its page aside.
pub(super) const FETCH: f64 = 0.05;
pub(super) const RANDOM_PAGE: f64 = 1.2;
pub(super) const RESTART: f64 = 0.15;
pub(super) const HASH_BUILD: f64 = 0.03;
pub(super) const HASH_PROBE: f64 = 0.0125;
/// Copying one byte of a row into a hash table.
pub(super) const HELD_BYTE: f64 = 0.0005;
/// Testing a row against a hash join's keys at its scan.
pub(super) const KEY_FILTER: f64 = 0.002;
/// A table of this many pages is too large for the processor's caches, and large enough for the column cache.
pub(super) const LARGE_TABLE: f64 = 1024.0;
/// What a scan of a large table costs, against reading its rows. It takes about a tenth from the column cache and all
/// of it otherwise, and a plan has to do for both.
pub(super) const CACHED_SCAN: f64 = 0.25;
/// Setting up a hash table or a sort.
pub(super) const SETUP: f64 = 0.5;
/// Added for a method that a setting turns off, which is then chosen only if there is no other.
pub(super) const DISABLED: f64 = 1e10;

pub(super) fn penalty(enabled: bool) -> f64 {
    if enabled { 0.0 } else { DISABLED }
}

/// An estimate of rows is at least one, and small enough that products of them stay finite.
pub(super) fn clamp_rows(rows: f64) -> f64 {
    if rows.is_nan() { 1.0 } else { rows.round().clamp(1.0, 1e100) }
}

/// How an operator changes the estimate of its input.
pub(super) trait Costing {
    /// An operator that gives `rows` rows, the first after `startup` and the last `running` later.
    fn new(rows: f64, startup: f64, running: f64) -> Self;

    /// After an operator that spends `each` on an input row as it passes.
    fn streamed(self, rows: f64, each: f64) -> Estimate;

    /// After an operator that spends `each` on every input row before it yields one.
    fn blocked(self, rows: f64, each: f64) -> Estimate;

    /// After a sort that keeps only `kept` rows, if that is given.
    fn sorted(self, kept: Option<f64>) -> Estimate;

    /// The cost of the first `rows` rows, or of all.
    fn cost_of(self, rows: Option<f64>) -> f64;
}

impl Costing for Estimate {
    fn new(rows: f64, startup: f64, running: f64) -> Estimate {
        Estimate { rows: clamp_rows(rows), startup, total: startup + running }
    }

    fn streamed(self, rows: f64, each: f64) -> Estimate {
        Estimate { rows: clamp_rows(rows), total: self.total + self.rows * each, ..self }
    }

    fn blocked(self, rows: f64, each: f64) -> Estimate {
        Estimate::new(rows, self.total + SETUP + self.rows * each, rows * ROW)
    }

    fn sorted(self, kept: Option<f64>) -> Estimate {
        self.blocked(
            self.rows,
            ROW + 2.0 * OPERATION * kept.map_or(self.rows, |kept| kept.min(self.rows)).max(2.0).log2(),
        )
    }

    fn cost_of(self, rows: Option<f64>) -> f64 {
        rows.map_or(self.total, |rows| self.startup + (self.total - self.startup) * (rows / self.rows).min(1.0))
    }
}

/// The cost of evaluating an expression for one row. A subquery that runs only once counts as one operation.
pub(super) fn evaluation(expr: &Expr, subplans: &[Option<Node>]) -> f64 {
    let mut cost = match &expr.kind {
        _ if expr.is_leaf() => return 0.0,
        ExprKind::InList(operand, _) => return 2.0 * OPERATION + evaluation(operand, subplans),
        ExprKind::Subquery(subquery) => subplans[subquery.plan.0].as_ref().map_or(OPERATION, |plan| {
            let wanted = matches!(subquery.kind, SubqueryKind::Exists).then_some(1.0);
            let tests =
                if matches!(subquery.kind, SubqueryKind::Any(_)) { plan.estimate.rows * OPERATION } else { OPERATION };
            tests + if subquery.arguments.is_empty() { 0.0 } else { RESTART + plan.estimate.cost_of(wanted) }
        }),
        ExprKind::Call(function, _) => OPERATION * function.properties.cost,
        _ => OPERATION,
    };
    expr.each_child(&mut |child| cost += evaluation(child, subplans));
    cost
}
