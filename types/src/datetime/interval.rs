//! `interval`: months, days and microseconds, which stay apart because months and days vary in length.

use super::{DAY, HOUR, MINUTE, SECOND, out_of_range, round_micros};
use crate::aggregate::State;
use crate::stored::at;
use crate::typmod::{self, interval_fields};
use crate::{Call, Column, Error, Output, Result, Row, float};

/// The stored form is PostgreSQL's binary one. `==` compares the fields; SQL compares the [`span`](Self::span).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub const INFINITY: Interval = Interval { months: i32::MAX, days: i32::MAX, micros: i64::MAX };
    pub const NEGATIVE_INFINITY: Interval = Interval { months: i32::MIN, days: i32::MIN, micros: i64::MIN };

    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Interval {
        let (days, months) = (i32::from_be_bytes(at(bytes, 8)), i32::from_be_bytes(at(bytes, 12)));
        Interval { micros: i64::from_be_bytes(at(bytes, 0)), days, months }
    }

    pub fn to_bytes(self) -> [u8; 16] {
        let [days, months] = [self.days, self.months].map(|field| u128::from(field as u32));
        (u128::from(self.micros as u64) << 64 | days << 32 | months).to_be_bytes()
    }

    /// A finite interval, if the fields fit.
    pub(crate) fn checked(months: i128, days: i128, micros: i128) -> Result<Interval> {
        let fit = || {
            Some(Interval {
                months: months.try_into().ok()?,
                days: days.try_into().ok()?,
                micros: micros.try_into().ok()?,
            })
        };
        fit().filter(|interval| interval.infinity_sign() == 0).ok_or_else(|| out_of_range("interval"))
    }

    fn wide(self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.micros.into()]
    }

    /// The length in microseconds, with 30 days to a month and 24 hours to a day.
    pub fn span(self) -> i128 {
        let [months, days, micros] = self.wide();
        (months * 30 + days) * i128::from(DAY) + micros
    }

    /// 1 for `infinity`, -1 for `-infinity`, and else 0.
    pub fn infinity_sign(self) -> i64 {
        i64::from(self == Interval::INFINITY) - i64::from(self == Interval::NEGATIVE_INFINITY)
    }

    /// The infinity with that sign. Zero means that infinities cancelled, which has no answer.
    pub(crate) fn infinity(sign: i64) -> Result<Interval> {
        match sign {
            0 => Err(out_of_range("interval")),
            1.. => Ok(Interval::INFINITY),
            _ => Ok(Interval::NEGATIVE_INFINITY),
        }
    }

    /// `self + sign * other`.
    pub(crate) fn plus(self, other: Interval, sign: i64) -> Result<Interval> {
        if self.infinity_sign() != 0 || other.infinity_sign() != 0 {
            return Interval::infinity(self.infinity_sign() + sign * other.infinity_sign());
        }
        let [months, days, micros] = std::array::from_fn(|i| self.wide()[i] + i128::from(sign) * other.wide()[i]);
        Interval::checked(months, days, micros)
    }

    pub fn negated(self) -> Result<Interval> {
        Interval::default().plus(self, -1)
    }

    pub(crate) fn multiplied(self, factor: f64) -> Result<Interval> {
        if factor.is_nan() || factor.is_infinite() || self.infinity_sign() != 0 {
            return Interval::infinity(
                self.span().signum() as i64 * (i64::from(factor > 0.0) - i64::from(factor < 0.0)),
            );
        }
        self.scaled(|field| field * factor)
    }

    pub(crate) fn divided(self, divisor: f64) -> Result<Interval> {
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
        self.scaled(|field| field / divisor)
    }

    /// Scales each field, and carries the fractions of months into days and those of days into time.
    fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Interval> {
        let round = |value: f64| (value * 1e6).round_ties_even() / 1e6;
        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        if months.abs().max(days.abs()) > 2.0 * f64::from(i32::MAX) {
            return Err(out_of_range("interval"));
        }
        let extra_days = round(months.fract() * 30.0);
        let seconds = round((days.fract() + extra_days - extra_days.trunc()) * 86_400.0);
        let whole_days = (seconds / 86_400.0).trunc();
        let micros = float::to_i64(scale(self.micros as f64) + (seconds - whole_days * 86_400.0) * SECOND as f64);
        let micros = micros.ok_or_else(|| out_of_range("interval"))?;
        Interval::checked(months as i128, days as i128 + extra_days as i128 + whole_days as i128, micros.into())
    }

    /// Moves whole days out of the time and whole months out of the days, as asked, and evens out the signs.
    pub(crate) fn justified(self, into_days: bool, into_months: bool) -> Result<Interval> {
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

    /// Drops what is finer than the type's last field, and rounds the seconds.
    pub(crate) fn with_typmod(mut self, typmod: i32) -> Result<Interval> {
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

impl Output for Interval {
    fn push_to(self, out: &mut Column) -> Result<()> {
        out.put(&self.to_bytes()[..])
    }
}

impl Row<'_> {
    pub fn interval(&self, index: usize) -> Interval {
        Interval::from_bytes(self.bytes(index))
    }
}

/// The state of `sum` and `avg`.
#[derive(Default)]
pub(super) struct IntervalSum {
    pub sum: Interval,
    pub count: i64,
}

impl State for IntervalSum {
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.merge(row.call, IntervalSum { sum: row.interval(0), count: 1 })
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        *self = IntervalSum { sum: self.sum.plus(other.sum, 1)?, count: self.count + other.count };
        Ok(())
    }
}
