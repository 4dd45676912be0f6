//! The four operations, rounding, and conversion to and from machine numbers, with PostgreSQL's result scales.

use super::{Decimal, MAX_SCALE, MAX_WHOLE_DIGITS, Numeric, POWERS_OF_TEN, Repr, align, overflow, shift_left};
use crate::{Error, Result, bail, typmod};

/// An inexact result has at least this many significant digits, and at most this many after the point.
pub const MIN_SIGNIFICANT_DIGITS: i32 = 16;
pub const MAX_RESULT_SCALE: i32 = 1000;

#[inline]
fn divide_rounding(dividend: i128, divisor: i128) -> i128 {
    let quotient = match (u64::try_from(dividend), u64::try_from(divisor)) {
        (Ok(dividend), Ok(divisor)) => (dividend / divisor).into(),
        _ => dividend / divisor,
    };
    let remainder = dividend - quotient * divisor;
    let rounds_away = remainder.unsigned_abs() >= divisor.unsigned_abs() - remainder.unsigned_abs();
    quotient + if rounds_away { dividend.signum() * divisor.signum() } else { 0 }
}

impl Numeric {
    #[inline]
    pub fn add(&self, other: &Numeric) -> Result<Numeric> {
        if let (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) = (&self.0, &other.0)
            && let Some((a, b, scale)) = align(a, a_scale, b, b_scale)
        {
            return Ok(Numeric::from_wide(a + b, scale));
        }
        self.add_slowly(other)
    }

    #[inline(never)]
    fn add_slowly(&self, other: &Numeric) -> Result<Numeric> {
        if let Some((a, b, scale)) = self.align_wide(other)
            && let Some(sum) = a.checked_add(b)
        {
            return Ok(Numeric::from_wide(sum, scale));
        }
        match (self.decimal(), other.decimal()) {
            (Some(a), Some(b)) => Numeric::from_decimal(a.add(&b)),
            (Some(_), None) => Ok(other.clone()),
            (None, Some(_)) => Ok(self.clone()),
            (None, None) => Ok(if self == other { self.clone() } else { Numeric::NAN }),
        }
    }

    #[inline]
    pub fn subtract(&self, other: &Numeric) -> Result<Numeric> {
        if let (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) = (&self.0, &other.0)
            && let Some((a, b, scale)) = align(a, a_scale, b, b_scale)
        {
            return Ok(Numeric::from_wide(a - b, scale));
        }
        self.add_slowly(&other.negate())
    }

    #[inline]
    pub fn multiply(&self, other: &Numeric) -> Result<Numeric> {
        if let (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) = (&self.0, &other.0)
            && a_scale + b_scale <= MAX_SCALE as u16
        {
            return Ok(Numeric::from_wide(i128::from(a) * i128::from(b), a_scale + b_scale));
        }
        self.multiply_slowly(other)
    }

    #[inline(never)]
    fn multiply_slowly(&self, other: &Numeric) -> Result<Numeric> {
        if let (Some((a, a_scale)), Some((b, b_scale))) = (self.as_wide(), other.as_wide())
            && a_scale + b_scale <= MAX_SCALE as u16
            && let Some(product) = a.checked_mul(b)
        {
            return Ok(Numeric::from_wide(product, a_scale + b_scale));
        }
        match (self.decimal(), other.decimal()) {
            (Some(a), Some(b)) => Numeric::from_decimal(a.multiply(&b)),
            _ => Ok(Numeric::infinity(self.signum() * other.signum())),
        }
    }

    /// As [`Decimal::leading_group`], and zeros for a value that is not finite.
    pub fn leading_group(&self) -> (i32, i64) {
        match &self.0 {
            &Repr::Small(digits, scale) if digits != 0 => {
                let weight = (digits.unsigned_abs().ilog10() as i32 - i32::from(scale)).div_euclid(4);
                let (magnitude, dropped) = (digits.unsigned_abs(), i32::from(scale) + 4 * weight);
                let power = POWERS_OF_TEN[dropped.unsigned_abs() as usize] as u64;
                (weight, if dropped < 0 { magnitude * power } else { magnitude / power } as i64)
            }
            Repr::Big(_) if let Some((digits, scale)) = self.as_wide() => {
                let exponent = POWERS_OF_TEN.partition_point(|&power| power <= digits.abs()) as i32 - 1;
                let weight = (exponent - i32::from(scale)).div_euclid(4);
                (weight, (digits.abs() / POWERS_OF_TEN[(i32::from(scale) + 4 * weight) as usize]) as i64)
            }
            Repr::Big(decimal) => decimal.leading_group(),
            _ => (0, 0),
        }
    }

    pub fn quotient_scale(&self, other: &Numeric) -> i32 {
        let ((a_weight, a_first), (b_weight, b_first)) = (self.leading_group(), other.leading_group());
        let weight = a_weight - b_weight - i32::from(a_first <= b_first);
        (MIN_SIGNIFICANT_DIGITS - 4 * weight).max(self.scale().max(other.scale()).into()).min(MAX_RESULT_SCALE)
    }

    /// The quotient when an operand is not finite, or `None` when both are and the divisor is not zero.
    fn special_quotient(&self, other: &Numeric) -> Result<Option<Numeric>> {
        Ok(Some(match (self.is_finite(), other.is_finite()) {
            _ if self.is_nan() || other.is_nan() => Numeric::NAN,
            _ if other.is_zero() => return Err(Error::division_by_zero()),
            (true, true) => return Ok(None),
            (true, false) => Numeric::ZERO,
            (false, true) => Numeric::infinity(self.signum() * other.signum()),
            (false, false) => Numeric::NAN,
        }))
    }

    /// The value as a decimal, for callers that have already dealt with NaN and the infinities.
    pub fn finite(&self) -> Decimal {
        self.decimal().unwrap_or_default()
    }

    pub fn divide(&self, other: &Numeric) -> Result<Numeric> {
        if let Some(quotient) = self.special_quotient(other)? {
            return Ok(quotient);
        }
        let scale = self.quotient_scale(other);
        if let (Some((a, a_scale)), Some((b, b_scale))) = (self.as_wide(), other.as_wide())
            && let Some(power) = POWERS_OF_TEN.get((scale + i32::from(b_scale) - i32::from(a_scale)) as usize)
            && let Some(dividend) = power.checked_mul(a)
        {
            return Ok(Numeric::from_wide(divide_rounding(dividend, b), scale as u16));
        }
        Numeric::from_decimal(self.finite().divide(&other.finite(), scale))
    }

    /// `div`: the quotient, truncated to a whole number.
    pub fn divide_whole(&self, other: &Numeric) -> Result<Numeric> {
        match self.special_quotient(other)? {
            Some(quotient) => Ok(quotient),
            None if let Some((a, b, _)) = self.align_wide(other) => Ok(Numeric::from_wide(a / b, 0)),
            None => Numeric::from_decimal(self.finite().divide_whole(&other.finite()).0),
        }
    }

    pub fn remainder(&self, other: &Numeric) -> Result<Numeric> {
        if self.special_quotient(other)?.is_some() {
            return Ok(if self.is_finite() && other.is_infinite() { self.clone() } else { Numeric::NAN });
        }
        if let (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) = (&self.0, &other.0)
            && let Some((a, b, scale)) = align(a, a_scale, b, b_scale)
        {
            return Ok(Numeric::from_wide(a % b, scale));
        }
        Numeric::from_decimal(self.finite().divide_whole(&other.finite()).1)
    }

    pub fn negate(&self) -> Numeric {
        match &self.0 {
            &Repr::Small(digits, scale) => Numeric::from_wide(-i128::from(digits), scale),
            Repr::Big(_) if let Some((digits, scale)) = self.as_wide() => Numeric::from_wide(-digits, scale),
            Repr::Big(decimal) => {
                Numeric::from_decimal(Decimal::new(-&decimal.digits, decimal.scale)).expect("the magnitude is the same")
            }
            _ => Numeric::infinity(-self.signum()),
        }
    }

    pub fn abs(&self) -> Numeric {
        if self.signum() < 0 { self.negate() } else { self.clone() }
    }

    /// Rounds halves away from zero. A negative `scale` rounds to the left of the point.
    #[inline]
    pub fn round(&self, scale: i64) -> Result<Numeric> {
        if let Repr::Small(digits, own) = self.0
            && (0..=18).contains(&scale)
            && let Some((digits, unit, _)) = align(digits, own, 1, scale as u16)
        {
            return Ok(Numeric::from_wide(
                if unit == 1 { digits } else { divide_rounding(digits, unit) },
                scale as u16,
            ));
        }
        self.rescale(scale, divide_rounding, Decimal::round)
    }

    pub fn truncate(&self, scale: i64) -> Result<Numeric> {
        if let Repr::Small(digits, own) = self.0
            && (0..=18).contains(&scale)
            && let Some((digits, unit, _)) = align(digits, own, 1, scale as u16)
        {
            return Ok(Numeric::from_wide(digits / unit, scale as u16));
        }
        self.rescale(scale, |digits, unit| digits / unit, Decimal::truncate)
    }

    /// `divide` and `method` drop digits in the same way, from a machine integer and from a decimal.
    fn rescale(
        &self,
        scale: i64,
        divide: fn(i128, i128) -> i128,
        method: fn(&Decimal, i32) -> Decimal,
    ) -> Result<Numeric> {
        if let Some((digits, own)) = self.as_wide()
            && let Ok(scale @ ..=1000) = u16::try_from(scale)
            && let Some(digits) = match own.checked_sub(scale) {
                Some(dropped) => shift_left(1, dropped).map(|unit| divide(digits, unit)),
                None => shift_left(digits, scale - own),
            }
        {
            return Ok(Numeric::from_wide(digits, scale));
        }
        let scale = scale.clamp((-MAX_WHOLE_DIGITS - 1).into(), MAX_SCALE.into()) as i32;
        self.decimal().map_or_else(|| Ok(self.clone()), |decimal| Numeric::from_decimal(method(&decimal, scale)))
    }

    pub fn floor(&self) -> Result<Numeric> {
        let whole = self.truncate(0)?;
        if whole > *self { whole.subtract(&Numeric::ONE) } else { Ok(whole) }
    }

    pub fn ceiling(&self) -> Result<Numeric> {
        Ok(self.negate().floor()?.negate())
    }

    /// The same number with no zeros at the end of its fraction.
    pub fn trimmed(&self) -> Result<Numeric> {
        let zeros = self.with_digits(|digits| digits.iter().rev().take_while(|&&digit| digit == b'0').count());
        self.truncate(if self.is_zero() { 0 } else { (i64::from(self.scale()) - zeros as i64).max(0) })
    }

    /// Fits the value to `numeric(precision, scale)`.
    #[inline]
    pub fn with_typmod(&self, typmod: i32) -> Result<Numeric> {
        let Some((precision, scale)) = typmod::numeric_parts(typmod) else { return Ok(self.clone()) };
        let rounded = self.round(scale.into())?;
        let fits = match &rounded.0 {
            Repr::Small(digits, own) => {
                let allowed = (precision - scale + i32::from(*own)) as usize;
                allowed > 18 || i128::from(*digits).abs() < POWERS_OF_TEN[allowed]
            }
            Repr::Big(decimal) => !decimal.exceeds_whole_digits(precision - scale),
            _ => rounded.is_nan(),
        };
        if fits { Ok(rounded) } else { Err(self.field_overflow(precision, scale)) }
    }

    #[cold]
    fn field_overflow(&self, precision: i32, scale: i32) -> Error {
        let limit = match precision - scale {
            _ if self.is_infinite() => "cannot hold an infinite value".to_owned(),
            0 => "must round to an absolute value less than 1".to_owned(),
            digits => format!("must round to an absolute value less than 10^{digits}"),
        };
        crate::error!(NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow")
            .with_detail(format!("A field with precision {precision}, scale {scale} {limit}."))
    }

    /// The nearest integer, if it fits.
    pub fn to_i64(&self) -> Option<i64> {
        Some(self.round(0).ok()?.as_scaled()?.0)
    }

    /// The nearest integer. `type_name` is for the error when there is none.
    pub fn to_integer(&self, type_name: &str) -> Result<i64> {
        if !self.is_finite() {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot convert {} to {type_name}",
                if self.is_nan() { "NaN" } else { "infinity" }
            );
        }
        self.to_i64().ok_or_else(|| Error::out_of_range(type_name))
    }

    /// The nearest float, which is infinite or zero beyond the range of floats.
    #[inline]
    pub fn to_f64(&self) -> f64 {
        match self.0 {
            // Both operands are exact, so the division rounds correctly.
            Repr::Small(digits, scale) if digits.unsigned_abs() < 1 << 53 && scale <= 18 => {
                digits as f64 / POWERS_OF_TEN[usize::from(scale)] as i64 as f64
            }
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// A float's first `digits` significant digits.
    pub fn from_f64(value: f64, digits: usize) -> Result<Numeric> {
        if !value.is_finite() {
            return Ok(if value.is_nan() { Numeric::NAN } else { Numeric::infinity(value.signum() as i64) });
        }
        if let Some(rounded) = Self::from_shortest(value, digits) {
            return Ok(rounded);
        }
        Numeric::parse(&format!("{value:.*e}", digits - 1)).map_err(|_| overflow())?.trimmed()
    }

    /// Rounds the float's shortest text. That gives what rounding the float would, unless the text ends in a tie.
    fn from_shortest(value: f64, kept: usize) -> Option<Numeric> {
        if kept > f64::DIGITS as usize || !(1e-3..1e15).contains(&value.abs()) {
            return None;
        }
        let (mut digits, mut scale) = Numeric::parse(ryu::Buffer::new().format_finite(value)).ok()?.as_scaled()?;
        let dropped = (digits.unsigned_abs().ilog10() as usize + 1).saturating_sub(kept);
        let unit = POWERS_OF_TEN[dropped] as i64;
        if 2 * (digits % unit).abs() == unit {
            return None;
        }
        digits = divide_rounding(digits.into(), unit.into()) as i64;
        scale = scale.checked_sub(dropped as u16)?;
        while scale > 0 && digits % 10 == 0 {
            digits /= 10;
            scale -= 1;
        }
        Some(Numeric::from_scaled(digits, scale))
    }
}
