//! `generate_series` over numbers.

use cottle_types::{Builder, Column, Environment, Error, Numeric, Result, Row, RowSource};

/// The error for a series that would never advance.
pub(crate) fn zero_step() -> Error {
    Error::invalid_parameter("step size cannot equal zero")
}

/// The rows that `generate_series` over integers has yet to give.
pub(crate) struct IntegerSeries {
    next: i64,
    step: i64,
    remaining: i128,
}

impl IntegerSeries {
    /// The rows from `start` to `stop`, both included. There are none if `step` leads away from `stop`.
    pub fn boxed(start: i64, stop: i64, step: i64) -> Result<Box<dyn RowSource>> {
        if step == 0 {
            return Err(zero_step());
        }
        let remaining = (num_integer::div_floor(i128::from(stop) - i128::from(start), step.into()) + 1).max(0);
        Ok(Box::new(IntegerSeries { next: start, step, remaining }))
    }
}

impl RowSource for IntegerSeries {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        let count = self.remaining.min(limit as i128) as usize;
        for _ in 0..count {
            out[0].push_int(self.next);
            self.next = self.next.wrapping_add(self.step);
        }
        self.remaining -= count as i128;
        Ok(count)
    }
}

/// The rows that `generate_series` over `numeric` has yet to give.
struct NumericSeries {
    next: Numeric,
    stop: Numeric,
    step: Numeric,
}

impl RowSource for NumericSeries {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        let mut count = 0;
        while count < limit && self.next.cmp(&self.stop) as i64 != self.step.signum() {
            // A value too large to hold is past the end too.
            let following = self.next.add(&self.step).unwrap_or_else(|_| Numeric::infinity(self.step.signum()));
            out[0].push_numeric(std::mem::replace(&mut self.next, following));
            count += 1;
        }
        Ok(count)
    }
}

fn numeric_series(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let step = a.optional(2).map_or(Numeric::ONE, |step| step.numeric().clone());
    for (value, name) in [(a.numeric(0), "start value"), (a.numeric(1), "stop value"), (&step, "step size")] {
        if !value.is_finite() {
            let what = if value.is_nan() { "NaN" } else { "infinity" };
            return Err(Error::invalid_parameter(format!("{name} cannot be {what}")));
        }
    }
    if step.is_zero() {
        return Err(zero_step());
    }
    Ok(Box::new(NumericSeries { next: a.numeric(0).clone(), stop: a.numeric(1).clone(), step }))
}

pub(crate) fn declare(b: &mut Builder) {
    for signature in [
        "generate_series(int4, int4) int4",
        "generate_series(int4, int4, int4) int4",
        "generate_series(int8, int8) int8",
        "generate_series(int8, int8, int8) int8",
    ] {
        b.set(signature, |a| IntegerSeries::boxed(a.int(0), a.int(1), a.optional(2).map_or(1, |step| step.int())))
            .known_as(cottle_types::Semantics::IntegerSeries);
    }
    b.set("generate_series(numeric, numeric) numeric", numeric_series);
    b.set("generate_series(numeric, numeric, numeric) numeric", numeric_series);
}
