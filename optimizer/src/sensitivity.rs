//! Selectivity classes: which values of its parameters a plan was chosen for.
//!
//! A plan is right for any values, but with a range, or an equality on a skewed column, the best plan for one value
//! may be very bad for another. Such comparisons are noted, and the rows that they select are rounded to a power of
//! [`STEP`]. Executions whose values round alike share a plan.

use std::sync::Arc;

use cottle_catalog::Statistics;
use cottle_types::{CompareOp, Environment, Type, Value};

use crate::context::Context;
use crate::distribution::Distribution;
use crate::plan::{ColumnId, Expr, ExprKind, Plan};

const STEP: f64 = 8.0;
/// Up to this many rows are one class, and a table of no more than `STEP` times as many has no others worth a plan.
const FEW_ROWS: f64 = 128.0;
/// Each takes a byte of the class.
const MOST_COLUMNS: usize = size_of::<SelectivityClass>();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SelectivityClass(u64);

/// The comparisons of one column with values.
#[derive(Clone, Debug)]
pub struct Sensitivity {
    column: ColumnId,
    statistics: Arc<Statistics>,
    position: usize,
    ty: Type,
    distinct: f64,
    table_rows: f64,
    pub(crate) tests: Vec<(CompareOp, Expr)>,
}

impl Sensitivity {
    fn distribution(&self) -> Distribution<'_> {
        Distribution { statistics: &self.statistics.columns[self.position], ty: self.ty, distinct: self.distinct }
    }

    fn rows<'v>(&'v self, value: &dyn Fn(&'v Expr) -> Option<&'v Value>, environment: &dyn Environment) -> Option<f64> {
        let distribution = self.distribution();
        let present = 1.0 - distribution.statistics.null_fraction;
        let mut share = present;
        for (op, operand) in &self.tests {
            share -= present - distribution.share(*op, value(operand)?, environment);
        }
        Some(share * self.table_rows)
    }
}

pub(crate) fn classify<'v>(
    sensitivities: &'v [Sensitivity],
    value: &dyn Fn(&'v Expr) -> Option<&'v Value>,
    environment: &dyn Environment,
) -> Option<SelectivityClass> {
    sensitivities.iter().try_fold(SelectivityClass(0), |class, sensitivity| {
        let steps = (sensitivity.rows(value, environment)? / FEW_ROWS).max(1.0).log(STEP).ceil();
        Some(SelectivityClass(class.0 << 8 | steps as u64))
    })
}

impl Plan {
    /// The class of an execution's parameters, if the plan was chosen for another.
    #[inline]
    pub fn other_class(&self, parameters: &[Value], environment: &dyn Environment) -> Option<SelectivityClass> {
        if self.sensitivities.is_empty() {
            return None;
        }
        let class = classify(
            &self.sensitivities,
            &|expr| match expr.kind {
                ExprKind::Parameter(slot) if self.parameters[slot].shares_keys_with(expr.ty) => parameters.get(slot),
                _ => expr.as_constant(),
            },
            environment,
        );
        class.filter(|class| Some(*class) != self.class)
    }
}

impl Context<'_> {
    /// Notes a scan's predicate if it compares a column for which `matters` holds with a parameter.
    pub fn note_sensitivity(&mut self, predicate: &Expr, matters: impl Fn(ColumnId) -> bool) -> Option<()> {
        let ExprKind::Compare(op, pair) = &predicate.kind else { return None };
        let side = pair.iter().position(|side| matches!(side.kind, ExprKind::Parameter(_)))?;
        let (column, test) = (pair[1 - side].as_column()?, (if side == 1 { *op } else { op.commuted() }, &pair[side]));
        let origin = self.facts(column).origin.filter(|origin| origin.table_rows > STEP * FEW_ROWS)?;
        if *op == CompareOp::Ne || (*op == CompareOp::Eq && origin.is_unique()) || !matters(column) {
            return None;
        }
        let distribution = origin.distribution()?;
        let commonest = distribution.statistics.common.first().map_or(0.0, |(_, share)| *share);
        let rarest = match distribution.uncommon() {
            0.0 => distribution.statistics.common.last().map_or(0.0, |(_, share)| *share),
            share => share,
        };
        if *op == CompareOp::Eq && (commonest < STEP * rarest || commonest * origin.table_rows < FEW_ROWS) {
            return None;
        }
        if self.sensitivities.iter().all(|known| known.column != column) && self.sensitivities.len() < MOST_COLUMNS {
            self.sensitivities.push(Sensitivity {
                column,
                statistics: origin.table_statistics()?.clone(),
                position: origin.position,
                ty: distribution.ty,
                distinct: distribution.distinct,
                table_rows: origin.table_rows,
                tests: Vec::new(),
            });
        }
        let tests = &mut self.sensitivities.iter_mut().find(|known| known.column == column)?.tests;
        if tests.len() < 2 && tests.iter().all(|(op, _)| *op != test.0) {
            tests.push((test.0, test.1.clone()));
        }
        Some(())
    }
}
