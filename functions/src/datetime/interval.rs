//! Arithmetic on intervals.

use cottle_types::typmod::{self, interval_fields};
use cottle_types::{Call, Error, Result, Row};

use super::{DAY, HOUR, Interval, MINUTE, SECOND, out_of_range, round_micros};
use crate::aggregate::State;
use crate::float;

/// Computing with intervals.
pub(crate) trait IntervalArithmetic {
    /// A finite interval, if the fields fit.
    fn checked(months: i128, days: i128, micros: i128) -> Result<Interval>;

    /// The infinity with that sign. Zero means that infinities cancelled, which has no answer.
    fn infinity(sign: i64) -> Result<Interval>;

    /// `self + sign * other`.
    fn plus(self, other: Interval, sign: i64) -> Result<Interval>;

    /// The interval with each sign turned.
    fn negated(self) -> Result<Interval>;

    /// `self * factor`.
    fn multiplied(self, factor: f64) -> Result<Interval>;

    /// `self / divisor`.
    fn divided(self, divisor: f64) -> Result<Interval>;

    /// Moves whole days out of the time and whole months out of the days, as asked, and evens out the signs.
    fn justified(self, into_days: bool, into_months: bool) -> Result<Interval>;

    /// Drops what is finer than the type's last field, and rounds the seconds.
    fn with_typmod(self, typmod: i32) -> Result<Interval>;
}

impl IntervalArithmetic for Interval {
    fn checked(months: i128, days: i128, micros: i128) -> Result<Interval> {
        let fit = || {
            Some(Interval {
                months: months.try_into().ok()?,
                days: days.try_into().ok()?,
                micros: micros.try_into().ok()?,
            })
        };
        fit().filter(|interval| interval.infinity_sign() == 0).ok_or_else(|| out_of_range("interval"))
    }

    fn infinity(sign: i64) -> Result<Interval> {
        match sign {
            0 => Err(out_of_range("interval")),
            1.. => Ok(Interval::INFINITY),
            _ => Ok(Interval::NEGATIVE_INFINITY),
        }
    }

    fn plus(self, other: Interval, sign: i64) -> Result<Interval> {
        if self.infinity_sign() != 0 || other.infinity_sign() != 0 {
            return Interval::infinity(self.infinity_sign() + sign * other.infinity_sign());
        }
        let [months, days, micros] = std::array::from_fn(|i| self.wide()[i] + i128::from(sign) * other.wide()[i]);
        Interval::checked(months, days, micros)
    }

    fn negated(self) -> Result<Interval> {
        Interval::default().plus(self, -1)
    }

    fn multiplied(self, factor: f64) -> Result<Interval> {
        if factor.is_nan() || factor.is_infinite() || self.infinity_sign() != 0 {
            return Interval::infinity(
                self.span().signum() as i64 * (i64::from(factor > 0.0) - i64::from(factor < 0.0)),
            );
        }
        scaled(self, |field| field * factor)
    }

    fn divided(self, divisor: f64) -> Result<Interval> {
        if divisor == 0.0 {
            return Err(Error::division_by_zero());
        }
        if divisor.is_nan() || self.infinity_sign() != 0 {
            return Interval::infinity(if divisor.is_finite() {
                self.infinity_sign() * divisor.signum() as i64
            } else {
                0
            });
        }
        scaled(self, |field| field / divisor)
    }

    fn justified(self, into_days: bool, into_months: bool) -> Result<Interval> {
        fn carry(large: &mut i128, small: &mut i128, ratio: i128) {
            let total = *large * ratio + *small;
            (*large, *small) = (total / ratio, total % ratio);
        }
        if self.infinity_sign() != 0 {
            return Ok(self);
        }
        let [mut months, mut days, mut micros] = self.wide();
        if into_days && into_months {
            days += 30 * std::mem::take(&mut months);
        }
        if into_days {
            carry(&mut days, &mut micros, DAY.into());
        }
        if into_months {
            carry(&mut months, &mut days, 30);
        }
        Interval::checked(months, days, micros)
    }

    fn with_typmod(mut self, typmod: i32) -> Result<Interval> {
        let (fields, precision) = typmod::interval_parts(typmod);
        match [interval_fields::SECOND, interval_fields::MINUTE, interval_fields::HOUR].map(|bit| fields & bit != 0) {
            _ if self.infinity_sign() != 0 => {}
            [true, ..] => {
                self.micros =
                    round_micros(self.micros, precision.unwrap_or(-1)).ok_or_else(|| out_of_range("interval"))?
            }
            [_, true, _] => self.micros -= self.micros % MINUTE,
            [_, _, true] => self.micros -= self.micros % HOUR,
            _ if fields & interval_fields::DAY != 0 => self.micros = 0,
            _ if fields & interval_fields::MONTH != 0 => (self.days, self.micros) = (0, 0),
            _ => self = Interval { months: self.months / 12 * 12, days: 0, micros: 0 },
        }
        Ok(self)
    }
}

/// Scales each field, and carries the fractions of months into days and those of days into time.
fn scaled(interval: Interval, scale: impl Fn(f64) -> f64) -> Result<Interval> {
    let round = |value: f64| (value * 1e6).round_ties_even() / 1e6;
    let (months, days) = (scale(interval.months.into()), scale(interval.days.into()));
    if months.abs().max(days.abs()) > 2.0 * f64::from(i32::MAX) {
        return Err(out_of_range("interval"));
    }
    let extra_days = round(months.fract() * 30.0);
    let seconds = round((days.fract() + extra_days - extra_days.trunc()) * 86_400.0);
    let whole_days = (seconds / 86_400.0).trunc();
    let micros = float::to_i64(scale(interval.micros as f64) + (seconds - whole_days * 86_400.0) * SECOND as f64);
    let micros = micros.ok_or_else(|| out_of_range("interval"))?;
    Interval::checked(months as i128, days as i128 + extra_days as i128 + whole_days as i128, micros.into())
}

/// The state of `sum` and `avg`.
#[derive(Clone, Default)]
pub(super) struct IntervalSum {
    pub sum: Interval,
    pub count: i64,
}

impl State for IntervalSum {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.merge(row.call, IntervalSum { sum: row.interval(0), count: 1 })
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        *self = IntervalSum { sum: self.sum.plus(other.sum, 1)?, count: self.count + other.count };
        Ok(())
    }
}
