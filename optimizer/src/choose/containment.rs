//! Conditions on ranges and multiranges: the bounds that `element <@ range` gives an index, and the share of rows that
//! pass.

use cottle_types::range::Ranges;
use cottle_types::{Call, CompareOp, Function, Kind, Numeric, Semantics, Type, Value, Volatility, find_function};

use super::selectivity::Estimator;
use crate::context::Context;
use crate::plan::{Expr, ExprKind};
use crate::rewrite::evaluate;

// What is assumed where statistics say nothing.
const DIRECTIONAL: f64 = 1.0 / 3.0;
const OVERLAPPING: f64 = 0.01;
const HOLDING: f64 = 0.005;

/// A condition that no value of a histogram passes is taken to be passed by this much of one of its buckets.
const UNSEEN: f64 = 0.2;

/// The element and the range or multirange, if the condition is that the one lies in the other.
pub(super) fn containment_parts(condition: &Expr) -> Option<(&Expr, &Expr)> {
    let ExprKind::Call(function, arguments) = &condition.kind else { return None };
    let Semantics::ElementInRange { element } = function.properties.semantics? else { return None };
    Some((arguments.get(element)?, arguments.get(1 - element)?))
}

/// The least and the greatest value of a type that has both.
fn extremes(ty: Type) -> Option<[Value; 2]> {
    Some(match ty.kind {
        Kind::Int2 => [i16::MIN, i16::MAX].map(Value::from),
        Kind::Int4 | Kind::Date => [i32::MIN, i32::MAX].map(Value::from),
        Kind::Int8 | Kind::Timestamp | Kind::TimestampTz => [i64::MIN, i64::MAX].map(Value::from),
        Kind::Float4 | Kind::Float8 => [f64::NEG_INFINITY, f64::NAN].map(Value::from),
        Kind::Numeric => [Numeric::parse("-Infinity").ok()?, Numeric::parse("NaN").ok()?].map(Value::from),
        _ => return None,
    })
}

/// The comparisons that follow from an element's lying in a range which is known when the statement starts. They
/// include the bounds, so the condition itself must still be tested. An empty range gives bounds of NULL, which nothing
/// passes.
///
/// The subtype's extreme stands in for a bound that turns out to be missing. Where there is no such value, the plan is
/// made for ranges that have the bound, or for those that lack it.
pub(super) fn containment_bounds(element: &Expr, range: &Expr, context: &mut Context) -> Vec<Expr> {
    const SIDES: [(CompareOp, &str, &str); 2] =
        [(CompareOp::Ge, "lower", "lower_inf"), (CompareOp::Le, "upper", "upper_inf")];
    // A range orders text by a collation of its own.
    let may_hold_text = element.ty.is_collatable() || element.ty.element().unwrap_or(element.ty).kind == Kind::Record;
    if may_hold_text || !range.is_known_at_start(Volatility::Stable) {
        return Vec::new();
    }
    let declared = if range.ty.kind == Kind::RANGE { Type::ANYRANGE } else { Type::ANYMULTIRANGE };
    let ask = |name, result| Some(Expr::call(find_function(name, &[declared])?, vec![range.clone()], result));
    let comparison = |side: usize| {
        let (op, value, is_missing) = SIDES[side];
        let (value, is_missing) = (ask(value, element.ty)?, ask(is_missing, Type::BOOL)?);
        let bound = if range.as_constant().is_some() {
            let computed = |expr: &Expr| evaluate(expr, context.environment).ok().flatten();
            (computed(&is_missing)? != Value::Bool(true)).then_some(Expr::constant(computed(&value)?, element.ty))?
        } else if let Some(extremes) = extremes(element.ty) {
            Expr::choice(is_missing, Expr::constant(extremes[side].clone(), element.ty), value)
        } else if range.is_known_at_start(Volatility::Immutable) {
            (context.decide(&is_missing)? != Value::Bool(true)).then_some(value)?
        } else {
            return None;
        };
        let comparison = Expr::compare(op, element.clone(), bound);
        context.note_sensitivity(&comparison, |_| true);
        Some(comparison)
    };
    (0..SIDES.len()).filter_map(comparison).collect()
}

impl Estimator<'_> {
    /// The share of rows that pass a condition, if it is one of the operators that test ranges.
    pub(super) fn of_range_test(&self, condition: &Expr) -> Option<f64> {
        let ExprKind::Call(function, arguments) = &condition.kind else { return None };
        let assumed = match function.properties.semantics? {
            Semantics::RangeRelation { is_directional: true } => DIRECTIONAL,
            Semantics::RangeRelation { is_directional: false } => OVERLAPPING,
            Semantics::ElementInRange { .. } => HOLDING,
            _ => return None,
        };
        let within = containment_parts(condition).and_then(|(element, range)| self.within(element, range));
        Some(within.or_else(|| self.tried_on_statistics(function, arguments)).unwrap_or(assumed))
    }

    /// The share of a column's values that lie in a known range or multirange.
    fn within(&self, element: &Expr, range: &Expr) -> Option<f64> {
        /// Of a multirange with more spans, only so many are looked up, at even steps.
        const MOST_SPANS: usize = 20;
        let distribution = self.origin(element)?.distribution()?;
        let value = self.value(range)?;
        let Some(ranges) = value.as_bytes().map(Ranges::new).filter(|ranges| !ranges.is_empty()) else {
            return Some(0.0);
        };
        let present = 1.0 - distribution.statistics.null_fraction;
        let step = ranges.len().div_ceil(MOST_SPANS);
        let shares = (0..ranges.len()).step_by(step).map(|index| {
            let span = ranges.get(index);
            let sides = [(span.lower, CompareOp::Ge, CompareOp::Gt), (span.upper, CompareOp::Le, CompareOp::Lt)];
            let [above, below] = sides.map(|(bound, inclusive, exclusive)| match bound.value.to_value() {
                Value::Null => present,
                value if bound.is_inclusive => distribution.share(inclusive, &value, self.context.environment),
                value => distribution.share(exclusive, &value, self.context.environment),
            });
            (above + below - present).max(distribution.uncommon() / 2.0)
        });
        Some((shares.sum::<f64>() * step as f64).min(present))
    }

    /// Tries an operator on the values that the statistics hold of one operand, a column, with the other's known value.
    fn tried_on_statistics(&self, function: &Function, arguments: &[Expr]) -> Option<f64> {
        let [left, right] = arguments else { return None };
        let (position, origin) = (0..2).find_map(|position| Some((position, self.origin(&arguments[position])?)))?;
        let statistics = origin.statistics()?;
        let known = self.value(&arguments[1 - position])?;
        let types = [left.ty, right.ty];
        let call = Call::new(self.context.environment, &types, Type::BOOL);
        let passes = |value: &Value| {
            let mut operands = [value.clone(), known.clone()];
            operands.rotate_left(position);
            function.evaluate_values(&call, &operands).ok() == Some(Value::Bool(true))
        };
        let common: f64 = statistics.common.iter().map(|(_, share)| share).sum();
        let passing: f64 = statistics.common.iter().filter(|(value, _)| passes(value)).map(|(_, share)| share).sum();
        let in_histogram = match statistics.histogram.len() {
            0 => OVERLAPPING,
            bounds => {
                (statistics.histogram.iter().filter(|value| passes(value)).count() as f64).max(UNSEEN) / bounds as f64
            }
        };
        Some(passing + (1.0 - statistics.null_fraction - common).max(0.0) * in_histogram)
    }
}
