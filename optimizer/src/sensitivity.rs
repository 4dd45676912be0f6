//! Selectivity classes: which values of its parameters a plan was chosen for.
//!
//! A plan is right for any values, but with a range, or an equality on a skewed column, the best plan for one value
//! may be very bad for another. Such comparisons are noted, and the rows that they select are rounded to a power of
//! [`STEP`]. Executions whose values round alike share a plan.
//!
//! A class also tells which of the parameters under IS NULL are NULL, as in `$1 IS NULL OR a = $1`. A plan that is made
//! for a class relies on that, and serves no other.

use cottle_types::{CompareOp, Datum, Environment, Value};

use crate::context::Context;
use crate::distribution::Distribution;
use crate::intrinsic::like_bounds;
use crate::plan::{ColumnId, Expr, ExprKind, Plan, SelectivityClass, Sensitivity};

const STEP: f64 = 8.0;
/// Up to this many rows are one class, and a table of no more than `STEP` times as many has no others worth a plan.
const FEW_ROWS: f64 = 128.0;
/// Each takes a byte of the class.
const MOST_COLUMNS: usize = 8;
/// Each takes a bit.
pub(crate) const MOST_NULL_TESTS: usize = 32;

/// The rows that the comparisons select, if `value` knows their operands.
fn selected_rows<'v>(
    sensitivity: &'v Sensitivity,
    value: &dyn Fn(&'v Expr) -> Option<&'v Value>,
    environment: &dyn Environment,
) -> Option<f64> {
    let distribution = Distribution {
        statistics: &sensitivity.statistics.columns[sensitivity.position],
        ty: sensitivity.ty,
        distinct: sensitivity.distinct,
    };
    let present = 1.0 - distribution.statistics.null_fraction;
    let mut share = present;
    for (op, operand) in &sensitivity.tests {
        let mut reject = |op, value: &Value| share -= present - distribution.share(op, value, environment);
        match (op, value(operand)?) {
            (Some(op), value) => reject(*op, value),
            (None, pattern) => {
                let [start, end] = like_bounds(pattern.as_str().unwrap_or_default());
                reject(CompareOp::Ge, &Datum::Bytes(&start).to_value());
                reject(CompareOp::Lt, &Datum::Bytes(&end).to_value());
            }
        }
    }
    Some(share * sensitivity.table_rows)
}

pub(crate) fn classify<'v>(
    sensitivities: &'v [Sensitivity],
    value: &dyn Fn(&'v Expr) -> Option<&'v Value>,
    environment: &dyn Environment,
) -> Option<SelectivityClass> {
    sensitivities.iter().try_fold(SelectivityClass::default(), |class, sensitivity| {
        let steps = (selected_rows(sensitivity, value, environment)? / FEW_ROWS).max(1.0).log(STEP).ceil();
        Some(SelectivityClass { rows: class.rows << 8 | steps as u64, ..class })
    })
}

/// The class of an execution's parameters, if the plan was chosen for another.
#[inline]
pub fn other_class(plan: &Plan, parameters: &[Value], environment: &dyn Environment) -> Option<SelectivityClass> {
    if plan.sensitivities.is_empty() && plan.null_tested.is_empty() {
        return None;
    }
    let class = classify(
        &plan.sensitivities,
        &|expr| match expr.kind {
            ExprKind::Parameter(slot) if plan.parameters[slot].shares_keys_with(expr.ty) => parameters.get(slot),
            _ => expr.as_constant(),
        },
        environment,
    );
    let null = |nulls: u32, slot: &usize| Some(nulls << 1 | u32::from(parameters.get(*slot)?.is_null()));
    let class = SelectivityClass { nulls: plan.null_tested.iter().try_fold(0, null)?, ..class? };
    (Some(class) != plan.class || !plan.null_tested.is_empty()).then_some(class)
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
        self.add_test(column, Some(test.0), test.1)
    }

    pub fn note_pattern(&mut self, operand: &Expr, pattern: &Expr) -> Option<()> {
        let column = operand.unlabelled().as_column().filter(|_| matches!(pattern.kind, ExprKind::Parameter(_)))?;
        self.add_test(column, None, pattern)
    }

    fn add_test(&mut self, column: ColumnId, op: Option<CompareOp>, value: &Expr) -> Option<()> {
        let origin = self.facts(column).origin.filter(|origin| origin.table_rows > STEP * FEW_ROWS)?;
        let distribution = origin.distribution()?;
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
        if tests.len() < 2 && tests.iter().all(|test| test.0 != op) {
            tests.push((op, value.clone()));
        }
        Some(())
    }
}
