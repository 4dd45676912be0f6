//! `numeric`: exact decimals of any precision.
//!
//! A value is an integer of digits and a scale, the number of them after the point. While the digits fit in 64 bits
//! the value is inline. While they and the result fit in 128, as those of a quotient do, arithmetic is on machine
//! integers. Otherwise it goes through [`Decimal`].

pub mod arithmetic;
pub mod batch;
pub mod decimal;
mod encoding;

use std::cmp::Ordering;
use std::sync::Arc;

pub use decimal::Decimal;
pub use encoding::{split_radix, split_sign, without_separators};

use crate::{Error, Result};

/// The most digits after the point, and before it.
pub const MAX_SCALE: i32 = 16_383;
pub const MAX_WHOLE_DIGITS: i32 = 131_072;

/// `==` and `Ord` follow SQL: 1.0 equals 1.00, and NaN equals itself and is greater than all else.
#[derive(Clone)]
pub struct Numeric(Repr);

#[derive(Clone)]
enum Repr {
    Small(i64, u16),
    /// Its digits never fit in an `i64`, and its scale is within `0..=MAX_SCALE`.
    Big(Arc<Decimal>),
    NegativeInfinity,
    Infinity,
    NaN,
}

pub const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut index = 1;
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

pub fn overflow() -> Error {
    crate::error!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format")
}

/// Two small values at their common scale, if it is within 18 digits of both.
#[inline]
fn align(a: i64, a_scale: u16, b: i64, b_scale: u16) -> Option<(i128, i128, u16)> {
    let gap = usize::from(a_scale.abs_diff(b_scale));
    let factor = i128::from(*POWERS_OF_TEN[..19].get(gap)? as i64);
    let (a, b) = (i128::from(a), i128::from(b));
    Some(if a_scale < b_scale { (a * factor, b, b_scale) } else { (a, b * factor, a_scale) })
}

/// `digits * 10^places`, if that fits.
#[inline]
fn shift_left(digits: i128, places: u16) -> Option<i128> {
    if places == 0 { Some(digits) } else { POWERS_OF_TEN.get(usize::from(places))?.checked_mul(digits) }
}

impl Numeric {
    pub const ZERO: Numeric = Numeric::from_scaled(0, 0);
    pub const ONE: Numeric = Numeric::from_scaled(1, 0);
    pub const NAN: Numeric = Numeric(Repr::NaN);
    pub const INFINITY: Numeric = Numeric(Repr::Infinity);
    pub const NEGATIVE_INFINITY: Numeric = Numeric(Repr::NegativeInfinity);

    /// `digits / 10^scale`.
    #[inline]
    pub const fn from_scaled(digits: i64, scale: u16) -> Numeric {
        Numeric(Repr::Small(digits, scale))
    }

    #[inline]
    pub fn from_wide(digits: i128, scale: u16) -> Numeric {
        match i64::try_from(digits) {
            Ok(digits) => Numeric::from_scaled(digits, scale),
            Err(_) => Numeric::boxed(digits, scale),
        }
    }

    #[inline(never)]
    fn boxed(digits: i128, scale: u16) -> Numeric {
        Numeric(Repr::Big(Arc::new(Decimal::new(digits, scale.into()))))
    }

    /// Fails if the value is too large. One with too many digits after the point is rounded.
    pub fn from_decimal(decimal: Decimal) -> Result<Numeric> {
        crate::interrupt::spend_if_large(decimal.cost())?;
        let scale = decimal.scale.clamp(0, MAX_SCALE);
        if decimal.exceeds_whole_digits(MAX_WHOLE_DIGITS) {
            return Err(overflow());
        }
        let decimal = if scale == decimal.scale { decimal } else { decimal.round(scale) };
        Ok(match i64::try_from(&decimal.digits) {
            Ok(digits) => Numeric::from_scaled(digits, scale as u16),
            Err(_) => Numeric(Repr::Big(Arc::new(decimal))),
        })
    }

    /// The digits and scale of a value that is held inline.
    #[inline]
    pub fn as_scaled(&self) -> Option<(i64, u16)> {
        if let Repr::Small(digits, scale) = self.0 { Some((digits, scale)) } else { None }
    }

    /// The digits and scale of a value whose digits fit in 128 bits, with one to spare.
    #[inline]
    pub fn as_wide(&self) -> Option<(i128, u16)> {
        match &self.0 {
            Repr::Small(digits, scale) => Some(((*digits).into(), *scale)),
            Repr::Big(decimal) if decimal.digits.bits() < 127 => {
                Some((i128::try_from(&decimal.digits).ok()?, decimal.scale as u16))
            }
            _ => None,
        }
    }

    /// The digits of two values at their common scale, if those fit in 128 bits.
    fn align_wide(&self, other: &Numeric) -> Option<(i128, i128, u16)> {
        let ((a, a_scale), (b, b_scale)) = (self.as_wide()?, other.as_wide()?);
        let scale = a_scale.max(b_scale);
        Some((shift_left(a, scale - a_scale)?, shift_left(b, scale - b_scale)?, scale))
    }

    /// About what arithmetic on the value, or its text, costs, as [`spend`](crate::spend) counts.
    #[inline]
    pub fn cost(&self) -> usize {
        if let Repr::Big(decimal) = &self.0 { decimal.cost() } else { 0 }
    }

    /// `None` for NaN and the infinities.
    pub fn decimal(&self) -> Option<Decimal> {
        match &self.0 {
            Repr::Small(digits, scale) => Some(Decimal::new(*digits, (*scale).into())),
            Repr::Big(decimal) => Some(Decimal::clone(decimal)),
            _ => None,
        }
    }

    /// The number of digits shown after the point.
    #[inline]
    pub fn scale(&self) -> u16 {
        match &self.0 {
            Repr::Small(_, scale) => *scale,
            Repr::Big(decimal) => decimal.scale as u16,
            _ => 0,
        }
    }

    pub fn is_nan(&self) -> bool {
        matches!(self.0, Repr::NaN)
    }

    pub fn is_infinite(&self) -> bool {
        matches!(self.0, Repr::Infinity | Repr::NegativeInfinity)
    }

    pub fn is_finite(&self) -> bool {
        matches!(self.0, Repr::Small(..) | Repr::Big(_))
    }

    pub fn is_zero(&self) -> bool {
        matches!(self.0, Repr::Small(0, _))
    }

    /// -1, 0 or 1. That of NaN is 0.
    pub fn signum(&self) -> i64 {
        match &self.0 {
            Repr::Small(digits, _) => digits.signum(),
            Repr::Big(decimal) => decimal.signum(),
            Repr::NegativeInfinity => -1,
            Repr::Infinity => 1,
            Repr::NaN => 0,
        }
    }

    /// The infinity with that sign, or NaN for zero.
    pub fn infinity(sign: i64) -> Numeric {
        [Numeric::NEGATIVE_INFINITY, Numeric::NAN, Numeric::INFINITY][(sign.signum() + 1) as usize].clone()
    }

    #[inline(never)]
    fn compare_slowly(&self, other: &Numeric) -> Ordering {
        if let Some((a, b, _)) = self.align_wide(other) {
            return a.cmp(&b);
        }
        let rank =
            |value: &Numeric| if value.is_nan() { 3 } else { value.signum() * (1 + i64::from(value.is_infinite())) };
        rank(self).cmp(&rank(other)).then_with(|| match (self.decimal(), other.decimal()) {
            (Some(a), Some(b)) => a.compare(&b),
            _ => Ordering::Equal,
        })
    }
}

impl Default for Numeric {
    fn default() -> Self {
        Numeric::ZERO
    }
}

impl From<i64> for Numeric {
    #[inline]
    fn from(value: i64) -> Numeric {
        Numeric::from_scaled(value, 0)
    }
}

impl Ord for Numeric {
    #[inline]
    fn cmp(&self, other: &Numeric) -> Ordering {
        if let (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) = (&self.0, &other.0) {
            if a_scale == b_scale {
                return a.cmp(&b);
            }
            if let Some((a, b, _)) = align(a, a_scale, b, b_scale) {
                return a.cmp(&b);
            }
        }
        self.compare_slowly(other)
    }
}

impl PartialOrd for Numeric {
    #[inline]
    fn partial_cmp(&self, other: &Numeric) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Numeric {
    #[inline]
    fn eq(&self, other: &Numeric) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Numeric {}
