//! Selectivity classes: which values of its parameters a plan was chosen for.
//!
//! A plan is right for any values, but with a range, or an equality on a skewed column, the best plan for one value
//! may be very bad for another. Such comparisons are noted, and the rows that they select are rounded to a power of
//! [`STEP`]. Executions whose values round alike share a plan. A value may be any expression that can be computed before
//! the statement starts, such as `now() - $1`.
//!
//! A class also tells the outcome of each guard (see `rewrite/guards.rs`). A variant that is made for a class relies on
//! that, and serves no other.

use cottle_types::{CompareOp, Datum, Environment, Result, Value, Volatility};

use crate::context::Context;
use crate::distribution::Distribution;
use crate::intrinsic::like_bounds;
use crate::plan::{ColumnId, Expr, ExprKind, LiteralUse, Plan, SelectivityClass, Sensitivity, Subject, Variation};
use crate::rewrite::{evaluate, evaluate_with};

const STEP: f64 = 8.0;
/// Up to this many rows are one class, and a table of no more than `STEP` times as many has no others worth a plan.
pub(crate) const FEW_ROWS: f64 = 128.0;
/// Each takes a byte of the class.
const MOST_COLUMNS: usize = 8;
/// Each takes two bits.
const MOST_GUARDS: usize = 32;

/// How an expression's value is found. `None` if it is not known.
type Values<'v> = &'v dyn Fn(&Expr) -> Result<Option<Value>>;

/// The rows that the comparisons select. A value that cannot be computed selects all.
fn selected_rows(sensitivity: &Sensitivity, values: Values, environment: &dyn Environment) -> Option<f64> {
    let distribution = Distribution {
        statistics: &sensitivity.statistics.columns[sensitivity.position],
        ty: sensitivity.ty,
        distinct: sensitivity.distinct,
    };
    let present = 1.0 - distribution.statistics.null_fraction;
    let mut share = present;
    for (op, operand) in &sensitivity.tests {
        let mut reject = |op, value: &Value| share -= present - distribution.share(op, value, environment);
        let Ok(value) = values(operand) else { continue };
        match (op, value?) {
            (Some(op), value) => reject(*op, &value),
            (None, pattern) => {
                let [start, end] = like_bounds(pattern.as_str().unwrap_or_default());
                reject(CompareOp::Ge, &Datum::Bytes(&start).to_value());
                reject(CompareOp::Lt, &Datum::Bytes(&end).to_value());
            }
        }
    }
    Some(share * sensitivity.table_rows)
}

fn classify_rows(sensitivities: &[Sensitivity], values: Values, environment: &dyn Environment) -> Option<u64> {
    sensitivities.iter().try_fold(0, |class, sensitivity| {
        let steps = (selected_rows(sensitivity, values, environment)? / FEW_ROWS).max(1.0).log(STEP).ceil();
        Some(class << 8 | steps as u64)
    })
}

/// The class of an execution's parameters, if the plan was chosen for another.
#[inline]
pub fn other_class(plan: &Plan, parameters: &[Value], environment: &dyn Environment) -> Option<SelectivityClass> {
    let Variation { guards, sensitivities, class: own, .. } = &plan.variation;
    if (sensitivities.is_empty() && guards.is_empty()) || parameters.len() < plan.parameters.len() {
        return None;
    }
    let values = |expr: &Expr| evaluate_with(expr, parameters, environment);
    let outcome = |guard: &Expr| match values(guard) {
        Ok(Some(Value::Bool(truth))) => u64::from(truth),
        Ok(Some(_)) => 2,
        Ok(None) | Err(_) => 3,
    };
    let class = SelectivityClass {
        rows: classify_rows(sensitivities, &values, environment).unwrap_or(u64::MAX),
        guards: guards.iter().fold(0, |class, guard| class << 2 | outcome(guard)),
    };
    (Some(class) != *own).then_some(class)
}

/// Whether it may differ between executions, and can be computed before each.
fn is_classifiable(value: &Expr) -> bool {
    let varies =
        |part: &Expr| matches!(part.kind, ExprKind::Parameter(_)) || part.volatility() != Volatility::Immutable;
    value.is_known_at_start(Volatility::Stable) && value.contains(&varies)
}

impl Context<'_> {
    /// The value of a guard, if the plan is made for one outcome of it. Otherwise the guard is noted, for variants to
    /// decide. An answer that the plan's results depend on must come from an immutable guard.
    pub fn decide(&mut self, guard: &Expr) -> Option<Value> {
        if let Some(guesses) = self.parameters.guesses {
            let (above, mut settled) = (&guesses.plan.variation, guard.clone());
            self.parameters.settle(&mut settled, &guesses.plan.literals);
            if above.guards.contains(&settled) || above.decided.contains(&settled) {
                return evaluate_with(&settled, guesses.values, self.environment).ok().flatten();
            }
        }
        if self.parameters.may_have_guards() && self.guards.len() < MOST_GUARDS && !self.guards.contains(guard) {
            self.guards.push(guard.clone());
        }
        None
    }

    /// Notes a scan's predicate if it compares a column for which `matters` holds with a value that varies.
    pub fn note_sensitivity(&mut self, predicate: &Expr, matters: impl Fn(ColumnId) -> bool) -> Option<()> {
        let ExprKind::Compare(op, pair) = &predicate.kind else { return None };
        let side = (0..2).find(|side| pair[1 - side].as_column().is_some() && is_classifiable(&pair[*side]))?;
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
        let column = operand.unlabelled().as_column().filter(|_| is_classifiable(pattern))?;
        self.add_test(column, None, pattern)
    }

    fn add_test(&mut self, column: ColumnId, op: Option<CompareOp>, value: &Expr) -> Option<()> {
        let origin = self.facts(column).origin.filter(|origin| origin.table_rows > STEP * FEW_ROWS)?;
        let is_classified = self.parameters.guesses.is_some_and(|guesses| {
            let above = &guesses.plan.variation;
            above.classified.contains(&column) || above.sensitivities.iter().any(|known| known.column == column)
        });
        let distribution = origin.distribution().filter(|_| !is_classified)?;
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

    /// The rows that an earlier plan of the statement was surprised to find.
    pub fn observed_rows(&self, subject: Subject) -> Option<f64> {
        let guesses = self.parameters.guesses?;
        let mut all = guesses.plan.variation.observations.iter().chain(guesses.surprises.unwrap_or_default());
        all.rfind(|seen| seen.subject == subject).map(|seen| seen.rows.max(1.0))
    }

    /// Has the literals in its guards and comparisons count as used by the plan.
    pub fn note_varied_literals(&mut self) {
        let values = self.sensitivities.iter().flat_map(|sensitivity| &sensitivity.tests).map(|(_, value)| value);
        self.guards.iter().chain(values).for_each(|expr| self.parameters.note_uses(expr));
    }

    /// The finished plan's place among its statement's, given what became of the literals.
    pub fn variation(&mut self, literals: &[LiteralUse]) -> Variation {
        let mut variation = Variation { wanted_rows: self.wanted_rows, search: self.search, ..Variation::default() };
        if let Some(guesses) = self.parameters.guesses {
            let above = &guesses.plan.variation;
            let classified = above.sensitivities.iter().map(|sensitivity| sensitivity.column);
            variation.decided = [&above.decided[..], &above.guards].concat();
            variation.classified = above.classified.iter().copied().chain(classified).collect();
            variation.observations = [&above.observations[..], guesses.surprises.unwrap_or_default()].concat();
            variation.depth = above.depth + 1;
        }
        if variation.depth >= Variation::DEEPEST {
            return variation;
        }
        let guessed = |expr: &Expr| {
            let mut shown = expr.clone();
            self.parameters.show_guess(&mut shown);
            evaluate(&shown, self.environment)
        };
        let rows = classify_rows(&self.sensitivities, &guessed, self.environment);
        (variation.guards, variation.sensitivities) = (self.guards.split_off(0), self.sensitivities.split_off(0));
        let tests = variation.sensitivities.iter_mut().flat_map(|sensitivity| &mut sensitivity.tests);
        for expr in tests.map(|(_, value)| value).chain(&mut variation.guards) {
            self.parameters.settle(expr, literals);
        }
        // A guard whose literals are all pinned has been folded.
        variation
            .guards
            .retain(|guard| !guard.is_fixed() || guard.contains(&|it| matches!(it.kind, ExprKind::Parameter(_))));
        variation.class = rows.filter(|_| variation.guards.is_empty()).map(|rows| SelectivityClass { rows, guards: 0 });
        variation
    }
}
