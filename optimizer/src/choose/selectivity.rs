//! Estimates the share of rows that pass a condition, and how many distinct values an expression has.

use cottle_catalog::KeySource;
use cottle_types::{CompareOp, Semantics, Type, Value};

use crate::context::{Context, Origin};
use crate::distribution::Distribution;
use crate::plan::column_set::ColumnSet;
use crate::plan::{ColumnId, Expr, ExprKind};
use crate::rewrite::evaluate;

// What is assumed where statistics say nothing.
const DISTINCT: f64 = 200.0;
const NULLS: f64 = 0.005;
const INEQUALITY: f64 = 1.0 / 3.0;
const BETWEEN: f64 = 0.005;
const PATTERN: f64 = 0.05;
const ARRAY_LENGTH: f64 = 10.0;
/// No skew in a table of so few rows is worth looking for.
const SMALL_TABLE: f64 = 1000.0;
/// Of a longer IN list, only this many values are looked up.
const MOST_LOOKUPS: usize = 20;

/// Estimates for rows with the `local` columns. Any other column holds some value that is fixed for them.
pub(super) struct Estimator<'e> {
    pub context: &'e Context<'e>,
    pub local: &'e ColumnSet,
}

impl<'a> Origin<'a> {
    /// Whether a unique index has this column for its only key.
    pub(crate) fn is_unique(&self) -> bool {
        let mut unique = self.relation.indexes.iter().filter(|index| super::is_always_unique(index));
        unique.any(|index| matches!(&index.keys[..], [key] if key.source == KeySource::Column(self.position)))
    }

    fn distinct(&self) -> f64 {
        if self.is_unique() {
            return self.table_rows;
        }
        let counted = self.statistics().map_or(0.0, |statistics| statistics.distinct);
        let ty = self.relation.table.columns[self.position].ty;
        let distinct = match counted {
            0.0 if ty == Type::BOOL => 2.0,
            0.0 => DISTINCT,
            ..0.0 => -counted * self.table_rows,
            _ => counted,
        };
        distinct.min(self.table_rows).max(1.0)
    }

    fn nulls(&self) -> f64 {
        if self.relation.table.columns[self.position].not_null {
            return 0.0;
        }
        self.statistics().map_or(NULLS, |statistics| statistics.null_fraction)
    }

    pub(crate) fn distribution(&self) -> Option<Distribution<'a>> {
        let ty = self.relation.table.columns[self.position].ty;
        Some(Distribution { statistics: self.statistics()?, ty, distinct: self.distinct() })
    }
}

impl<'e> Estimator<'e> {
    pub fn origin(&self, expr: &Expr) -> Option<Origin<'e>> {
        self.context.facts(expr.uncollated().unlabelled().as_column()?).origin
    }

    /// Whether the number of its values is known.
    fn is_known(&self, expr: &Expr) -> bool {
        let facts = expr.uncollated().unlabelled().as_column().map(|column| self.context.facts(column));
        facts.is_some_and(|facts| facts.origin.is_some() || facts.distinct.is_some())
    }

    /// The value that an expression has this time, if that can be told.
    pub fn value(&self, expr: &Expr) -> Option<Value> {
        self.context.parameters.guess(expr).cloned().or_else(|| {
            let mut shown = Some(expr).filter(|expr| !expr.is_leaf() && expr.is_repeatable())?.clone();
            self.context.parameters.show_guess(&mut shown);
            evaluate(&shown, self.context.environment).ok()?
        })
    }

    /// How many values an expression has over whole tables.
    pub fn distinct(&self, expr: &Expr) -> f64 {
        let of_column = |column: ColumnId| {
            let facts = self.context.facts(column);
            facts.distinct.or(facts.origin.map(|origin| origin.distinct())).unwrap_or(DISTINCT)
        };
        match expr.as_column() {
            _ if expr.ty == Type::BOOL => 2.0,
            Some(column) => of_column(column),
            None => {
                expr.columns().iter().filter(|column| self.local.contains(*column)).map(of_column).fold(1.0, f64::max)
            }
        }
    }

    /// The rows of the table that a column comes from.
    pub fn table_rows(&self, expr: &Expr) -> Option<f64> {
        self.origin(expr).map(|origin| origin.table_rows)
    }

    /// How many combinations of values some columns of a table have, if they have been sampled.
    pub fn counted_values(&self, columns: &[Expr]) -> Option<f64> {
        let counted = |column: &Expr| self.origin(column).filter(|it| !it.is_unique() && it.statistics().is_some());
        let product: f64 = columns.iter().map(|it| Some(counted(it)?.distinct())).product::<Option<f64>>()?;
        Some(product / self.dependence(&columns.iter().collect::<Vec<_>>()))
    }

    /// How many rows make one group, where the input is a table's rows.
    pub fn rows_per_group(&self, keys: &[Expr]) -> f64 {
        let rows = keys.iter().filter_map(|key| self.table_rows(key)).fold(1.0, f64::max);
        rows / self.groups(keys, rows)
    }

    /// Whether the estimate for a condition comes from statistics, and is no mere guess.
    pub fn is_counted(&self, condition: &Expr) -> bool {
        self.restriction(condition).is_some_and(|(operand, op, value)| self.counted(operand, op, value).is_some())
    }

    /// How many times fewer combinations of values some columns have than they would if they were independent. That is
    /// known for the leading keys of an index.
    pub fn dependence(&self, columns: &[&Expr]) -> f64 {
        let origins: Vec<Origin> =
            columns.iter().filter(|_| columns.len() > 1).filter_map(|column| self.origin(column)).collect();
        let of_table = |first: &Origin| {
            let own = |at: &usize| {
                origins.iter().find(|origin| std::ptr::eq(origin.sample.0, first.sample.0) && origin.position == *at)
            };
            first.relation.indexes.iter().find(|index| index.keys.len() > 1 + usize::from(index.unique))?;
            let of_set = |(set, counted): &(Vec<usize>, f64)| {
                let independent: f64 = set.iter().map(|at| own(at).map(Origin::distinct)).product::<Option<f64>>()?;
                Some(independent / if *counted < 0.0 { -counted * first.table_rows } else { *counted })
                    .filter(|ratio| ratio.is_finite())
            };
            first.table_statistics()?.combinations.iter().filter_map(of_set).reduce(f64::max)
        };
        origins.iter().take(MOST_LOOKUPS).filter_map(of_table).fold(1.0, f64::max)
    }

    /// The share of rows that pass equalities on `columns`, given the share that passes each.
    pub fn together(&self, columns: &[&Expr], shares: &[f64]) -> f64 {
        shares.iter().fold(shares.iter().product::<f64>() * self.dependence(columns), |share, each| share.min(*each))
    }

    /// How many groups `rows` rows make.
    pub fn groups<'k>(&self, keys: impl IntoIterator<Item = &'k Expr>, rows: f64) -> f64 {
        let keys: Vec<&Expr> = keys.into_iter().collect();
        let possible = (keys.iter().map(|key| self.distinct(key)).product::<f64>() / self.dependence(&keys)).min(1e100);
        // The logarithm of the chance that the rows miss a given value. One column's are drawn from its table without
        // replacement, so all of its rows show all of its values. Combinations arise at random.
        let missed = match keys[..] {
            [only]
                if let Some(Origin { table_rows, .. }) = self.origin(only).filter(|it| it.distinct() == possible) =>
            {
                table_rows / possible * (-(rows / table_rows).min(1.0)).ln_1p()
            }
            _ => -rows / possible,
        };
        (possible * -missed.exp_m1()).clamp(1.0, rows.max(1.0))
    }

    /// `column op value` as seen from the local rows.
    fn restriction<'c>(&self, condition: &'c Expr) -> Option<(&'c Expr, CompareOp, &'c Expr)> {
        let ExprKind::Compare(op, pair) = &condition.kind else { return None };
        match (pair[0].uses(self.local), pair[1].uses(self.local)) {
            (true, false) => Some((&pair[0], *op, &pair[1])),
            (false, true) => Some((&pair[1], op.commuted(), &pair[0])),
            _ => None,
        }
    }

    fn counted(&self, operand: &Expr, op: CompareOp, value: &Expr) -> Option<f64> {
        let origin = self.origin(operand).filter(|origin| op != CompareOp::Eq || !origin.is_unique())?;
        let value = self.value(value)?;
        let distribution = origin.distribution()?;
        let distribution = Distribution { ty: distribution.ty.collated(operand.ty.collation), ..distribution };
        Some(distribution.share(op, &value, self.context.environment))
    }

    pub fn compared(&self, operand: &Expr, op: CompareOp, value: &Expr) -> f64 {
        let present = 1.0 - self.origin(operand).map_or(0.0, |origin| origin.nulls());
        let distinct =
            || if self.is_known(operand) || operand.ty == Type::BOOL { self.distinct(operand) } else { DISTINCT };
        self.counted(operand, op, value).unwrap_or_else(|| match op {
            CompareOp::Eq => present / distinct(),
            CompareOp::Ne => present * (1.0 - 1.0 / distinct()),
            _ => INEQUALITY,
        })
    }

    /// A lower and an upper bound on one expression are far from independent.
    pub fn between(&self, operand: &Expr, low: &Expr, high: &Expr) -> f64 {
        match self.counted(operand, CompareOp::Ge, low).zip(self.counted(operand, CompareOp::Le, high)) {
            Some((above, below)) => {
                (above + below + self.null(operand) - 1.0).max(0.5 / self.distinct(operand).max(DISTINCT))
            }
            None => BETWEEN,
        }
    }

    pub fn null(&self, operand: &Expr) -> f64 {
        self.origin(operand).map_or(NULLS, |origin| origin.nulls())
    }

    pub fn one_of(&self, operand: &Expr, list: &[Expr]) -> f64 {
        let sample = &list[..list.len().min(MOST_LOOKUPS)];
        let sum: f64 = sample.iter().map(|item| self.compared(operand, CompareOp::Eq, item)).sum();
        (sum * list.len() as f64 / sample.len() as f64).min(1.0)
    }

    pub fn array_length(&self, array: &Expr) -> f64 {
        let value = self.value(array);
        value
            .as_ref()
            .and_then(Value::as_bytes)
            .map_or(ARRAY_LENGTH, |bytes| cottle_types::Array::new(bytes).len() as f64)
    }

    pub fn element_of(&self, operand: &Expr, array: &Expr) -> f64 {
        (self.array_length(array) / self.distinct(operand)).min(1.0)
    }

    /// The share of rows that pass all of the conditions.
    pub fn all<'c>(&self, conditions: impl IntoIterator<Item = &'c Expr>) -> f64 {
        let (mut share, mut bounds, mut matched, mut shares) = (1.0, Vec::new(), Vec::new(), Vec::new());
        for condition in conditions {
            if let Some((operand, CompareOp::Eq, value)) =
                self.restriction(condition).filter(|_| matched.len() < MOST_LOOKUPS)
            {
                matched.push(operand);
                shares.push(self.compared(operand, CompareOp::Eq, value));
                continue;
            }
            let Some((operand, op, value)) =
                self.restriction(condition).filter(|(_, op, _)| !matches!(op, CompareOp::Eq | CompareOp::Ne))
            else {
                share *= self.of(condition);
                continue;
            };
            let is_lower = |op| matches!(op, CompareOp::Gt | CompareOp::Ge);
            let pairs = |(other, other_op, _): &(&Expr, CompareOp, &Expr)| {
                is_lower(*other_op) != is_lower(op) && other.is_same_key(operand)
            };
            match bounds.iter().take(MOST_LOOKUPS).position(pairs).map(|at| bounds.swap_remove(at).2) {
                Some(high) if is_lower(op) => share *= self.between(operand, value, high),
                Some(low) => share *= self.between(operand, low, value),
                None => bounds.push((operand, op, value)),
            }
        }
        bounds.into_iter().fold(share * self.together(&matched, &shares), |share, (operand, op, value)| {
            share * self.compared(operand, op, value)
        })
    }

    pub fn of(&self, condition: &Expr) -> f64 {
        let share = match &condition.kind {
            _ if let Some((operand, op, value)) = self.restriction(condition) => self.compared(operand, op, value),
            ExprKind::Constant(value) => f64::from(*value == Value::Bool(true)),
            ExprKind::Column(_) => self.compared(condition, CompareOp::Eq, &Expr::truth(true)),
            ExprKind::Compare(CompareOp::Eq, pair) | ExprKind::NotDistinct(pair) => self.equal(pair),
            ExprKind::Compare(CompareOp::Ne, pair) => 1.0 - self.equal(pair),
            ExprKind::And(operands) => self.all(operands),
            ExprKind::Or(arms) => 1.0 - arms.iter().map(|arm| 1.0 - self.of(arm)).product::<f64>(),
            ExprKind::Not(operand) => 1.0 - self.of(operand),
            ExprKind::IsTrue(operand) | ExprKind::Tentative(operand) => self.of(operand),
            ExprKind::IsNull(operand) => self.null(operand),
            ExprKind::InList(operand, list) => self.one_of(operand, list),
            ExprKind::InArray(pair) => self.element_of(&pair[0], &pair[1]),
            ExprKind::Call(function, arguments)
                if let Some(Semantics::Match { negated, .. }) = function.properties.semantics =>
            {
                let matching = self
                    .sampled(condition, arguments)
                    .map_or(PATTERN, |share| if negated { 1.0 - share } else { share })
                    .max(0.001);
                if negated { 1.0 - matching } else { matching }
            }
            _ if let Some((percent, _)) = condition.as_sample() => {
                self.value(percent).map_or(INEQUALITY, |percent| percent.datum().float() / 100.0)
            }
            _ if let Some(share) = self.of_range_test(condition) => share,
            ExprKind::Subquery(_) => 0.5,
            _ => INEQUALITY,
        };
        share.clamp(0.0, 1.0)
    }

    /// Each value of the side that has fewer is taken to occur on the other.
    fn equal(&self, [left, right]: &[Expr; 2]) -> f64 {
        let known = [left, right].into_iter().filter(|side| self.is_known(side));
        let distinct = known.map(|side| self.distinct(side)).reduce(f64::max);
        let even = (1.0 - self.null(left)) * (1.0 - self.null(right))
            / distinct.unwrap_or_else(|| self.distinct(left).max(self.distinct(right)));
        self.common_matches(left, right).map_or(even, |share| share.max(even))
    }

    /// The share of pairs that match in a value that is common on both sides. With skew that is nearly all that match.
    fn common_matches(&self, left: &Expr, right: &Expr) -> Option<f64> {
        let common = |side| {
            let origin = self.origin(side).filter(|origin| origin.table_rows > SMALL_TABLE && !origin.is_unique())?;
            Some(origin.statistics()?.common.iter().take(MOST_LOOKUPS))
        };
        let (left, right) = (common(left)?, common(right)?);
        Some(left.filter_map(|(value, share)| Some(share * right.clone().find(|other| other.0 == *value)?.1)).sum())
    }

    /// Tries a test of a column against a known value on the values that the statistics hold.
    fn sampled(&self, test: &Expr, arguments: &[Expr]) -> Option<f64> {
        let (ExprKind::Call(function, _), [operand, pattern]) = (&test.kind, arguments) else { return None };
        let (statistics, pattern, types) =
            (self.origin(operand)?.statistics()?, self.value(pattern)?, [operand.ty, pattern.ty]);
        let call = cottle_types::Call::new(self.context.environment, &types, Type::BOOL);
        let passes = |value: &Value| {
            function.evaluate_values(&call, &[value.clone(), pattern.clone()]).ok() == Some(Value::Bool(true))
        };
        let common: f64 = statistics.common.iter().map(|(_, share)| share).sum();
        let in_histogram = statistics.histogram.iter().filter(|value| passes(value)).count() as f64
            / statistics.histogram.len().max(1) as f64;
        Some(
            statistics.common.iter().filter(|(value, _)| passes(value)).map(|(_, share)| share).sum::<f64>()
                + (1.0 - common) * in_histogram,
        )
    }
}
