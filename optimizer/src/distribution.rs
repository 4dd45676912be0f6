//! What a column's statistics say about comparing it with a value.

use std::cmp::Ordering;

use cottle_catalog::ColumnStatistics;
use cottle_types::{CompareOp, Environment, Type, Value, compare_datums};

#[derive(Clone, Copy)]
pub(crate) struct Distribution<'a> {
    pub statistics: &'a ColumnStatistics,
    pub ty: Type,
    /// How many different values the column has now.
    pub distinct: f64,
}

impl Distribution<'_> {
    /// The share of rows whose value is neither NULL nor among the common ones.
    fn rest(&self) -> f64 {
        let common: f64 = self.statistics.common.iter().map(|(_, share)| share).sum();
        (1.0 - self.statistics.null_fraction - common).max(0.0)
    }

    /// The share of rows that have some one value that is not common.
    pub fn uncommon(&self) -> f64 {
        self.rest() / (self.distinct - self.statistics.common.len() as f64).max(1.0)
    }

    /// The share of rows for which `column op value` holds.
    pub fn share(&self, op: CompareOp, value: &Value, environment: &dyn Environment) -> f64 {
        if value.is_null() {
            return 0.0;
        }
        let order = |known: &Value| {
            compare_datums(self.ty, &known.datum(), &value.datum(), environment).unwrap_or(Ordering::Less)
        };
        let mut common =
            self.statistics.common.iter().filter(|(known, _)| op.holds(order(known))).map(|(_, share)| *share);
        match op {
            CompareOp::Eq => common.next().unwrap_or_else(|| self.uncommon()),
            CompareOp::Ne => 1.0 - self.statistics.null_fraction - self.share(CompareOp::Eq, value, environment),
            CompareOp::Lt | CompareOp::Le => common.sum::<f64>() + self.rest() * self.below(value, order),
            CompareOp::Gt | CompareOp::Ge => common.sum::<f64>() + self.rest() * (1.0 - self.below(value, order)),
        }
    }

    /// The share of the histogram that lies below a value.
    fn below(&self, value: &Value, order: impl Fn(&Value) -> Ordering) -> f64 {
        let bounds = &self.statistics.histogram;
        if bounds.len() < 2 {
            return 0.5;
        }
        // The histogram is in code point order. In any other it is still a fair sample.
        if self.ty.collation.reorders() {
            let passed = bounds.iter().filter(|bound| order(bound).is_lt()).count();
            return (passed as f64 + 0.5) / (bounds.len() + 1) as f64;
        }
        let (buckets, passed) = ((bounds.len() - 1) as f64, bounds.partition_point(|bound| order(bound).is_lt()));
        // The sample may have missed the extremes, and rows may have come since.
        let edge = 0.01 / buckets;
        let (Some(low), Some(high)) = (passed.checked_sub(1).map(|at| &bounds[at]), bounds.get(passed)) else {
            return if passed == 0 { edge } else { 1.0 - edge };
        };
        let shared = low
            .as_bytes()
            .zip(high.as_bytes())
            .map_or(0, |(low, high)| low.iter().zip(high).take_while(|(a, b)| a == b).count());
        let [low, value, high] = [low, value, high].map(|value| match value {
            Value::Int(value) => *value as f64,
            Value::Float(value) => *value,
            Value::Numeric(value) => value.to_f64(),
            Value::Bytes(bytes) => {
                bytes.iter().skip(shared).take(6).rev().fold(0.0, |sum, byte| (sum + f64::from(*byte)) / 256.0)
            }
            _ => f64::NAN,
        });
        let within = Some((value - low) / (high - low)).filter(|within| within.is_finite()).unwrap_or(0.5);
        ((passed - 1) as f64 + within.clamp(0.0, 1.0)) / buckets
    }
}
