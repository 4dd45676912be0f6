//! Roots, logarithms and powers in 128-bit integers, for arguments and results of everyday size.
//!
//! Each function knows a bound on its error, and answers only if both ends of that interval round to the same result.
//! Otherwise it gives `None`, and the caller turns to the series of any length.

use std::f64::consts::{LN_2, LN_10, LOG10_E};

use cottle_types::Numeric;
use cottle_types::numeric::POWERS_OF_TEN;

use super::transcendental::result_scale;

/// A number with [`POINT`] bits after the point.
type Fixed = i128;

const POINT: u32 = 100;
const ONE: Fixed = 1 << POINT;

/// A bound on the error of [`ln`], and on that of [`exp`]'s mantissa. Each is under 400 units of the last place.
const ERROR: Fixed = 1 << 11;

/// No power of `e` beyond this has both few enough digits and a small enough scale.
const MOST_EXPONENT: f64 = 60.0;

const FIXED_LN_2: Fixed = ln_of_ratio(3);
const FIXED_LN_10: Fixed = 3 * FIXED_LN_2 + ln_of_ratio(9);

/// `ln((n + 1) / (n - 1))`, which is twice the inverse hyperbolic tangent of `1 / n`.
const fn ln_of_ratio(n: i128) -> Fixed {
    const GUARD: u32 = 20;
    let (mut power, mut index, mut sum) = (((2 * ONE) << GUARD) / n, 1, 0);
    while power > 0 {
        sum += power / index;
        power /= n * n;
        index += 2;
    }
    (sum + (1 << (GUARD - 1))) >> GUARD
}

/// The reciprocals of the factorials, as many as a remainder of half `ln 2` needs.
const TAYLOR: [Fixed; 23] = {
    let (mut terms, mut index) = ([ONE; 23], 1);
    while index < terms.len() {
        terms[index] = terms[index - 1] / index as i128;
        index += 1;
    }
    terms
};

/// The high and low halves of a product.
#[inline]
fn wide_product(a: u128, b: u128) -> (u128, u128) {
    let (low, high) = a.carrying_mul(b, 0);
    (high, low)
}

/// The product, which the caller knows to fit.
#[inline]
fn multiply(a: Fixed, b: Fixed) -> Fixed {
    let (high, low) = wide_product(a.unsigned_abs(), b.unsigned_abs());
    let magnitude = (high << (128 - POINT) | low >> POINT) as Fixed;
    if (a < 0) == (b < 0) { magnitude } else { -magnitude }
}

fn to_float(value: Fixed) -> f64 {
    // Two conversions of 64 bits are far quicker than one of 128.
    let (high, low) = ((value.unsigned_abs() >> 64) as i64, value.unsigned_abs() as u64);
    let magnitude = (high as f64 * (1u128 << 64) as f64 + low as f64) / ONE as f64;
    if value < 0 { -magnitude } else { magnitude }
}

fn from_float(value: f64) -> Fixed {
    (value * ONE as f64) as Fixed
}

/// A number below 2^20 in magnitude, by long division.
fn from_numeric(value: &Numeric) -> Option<Fixed> {
    let (digits, scale) = value.as_wide()?;
    let divisor = *POWERS_OF_TEN[..30].get(usize::from(scale))? as u128;
    let mut quotient = Some(digits.unsigned_abs() / divisor).filter(|&whole| whole < 1 << 20)?;
    let (mut remainder, mut left) = (digits.unsigned_abs() - quotient * divisor, POINT);
    while left > 0 {
        let step = divisor.leading_zeros().min(left);
        let part = (remainder << step) / divisor;
        remainder = (remainder << step) - part * divisor;
        quotient = quotient << step | part;
        left -= step;
    }
    Some(quotient as Fixed * digits.signum())
}

/// `value * 2^twos` at that scale, if everything within `error` of the value rounds to the same.
fn round(value: Fixed, error: Fixed, twos: i32, scale: i32) -> Option<Numeric> {
    let power = *POWERS_OF_TEN.get(usize::try_from(scale).ok()?)? as u128;
    let shift = u32::try_from(POINT as i32 - twos - 1).ok().filter(|shift| (1..256).contains(shift))?;
    let rounded = |magnitude: Fixed| {
        let (high, low) = wide_product(magnitude.unsigned_abs(), power);
        let halves = match shift.checked_sub(128) {
            Some(shift) => high >> shift,
            None => (high >> (shift - 1) == 0).then(|| high << (128 - shift) | low >> shift)?,
        };
        Some(halves.div_ceil(2) as i128)
    };
    let digits = rounded(value.abs() + error).filter(|&most| rounded((value.abs() - error).max(0)) == Some(most))?;
    Some(Numeric::from_wide(digits * value.signum(), scale as u16))
}

/// `e` to a power within [`MOST_EXPONENT`], as a mantissa near one and a power of two.
fn exp(value: Fixed) -> (Fixed, i32) {
    let twos = (to_float(value) / LN_2).round() as i32;
    let remainder = value - i128::from(twos) * FIXED_LN_2;
    (TAYLOR.iter().rev().fold(0, |sum, term| multiply(sum, remainder) + term), twos)
}

/// The logarithm of a positive value. The float's is right to some 50 bits, and one step of Newton's doubles that.
fn ln(value: &Numeric) -> Option<Fixed> {
    let (digits, scale) = value.as_wide().filter(|&(digits, scale)| digits > 0 && scale <= 38)?;
    let twos = digits.ilog2();
    let mantissa = if twos > POINT { digits >> (twos - POINT) } else { digits << (POINT - twos) };
    let estimate = from_float(to_float(mantissa).ln());
    let (inverse, inverse_twos) = exp(-estimate);
    let excess = (multiply(mantissa, inverse) >> -inverse_twos) - ONE;
    Some(estimate + excess + i128::from(twos) * FIXED_LN_2 - i128::from(scale) * FIXED_LN_10)
}

/// The whole part of a float that is only nearly right, unless it is too near an integer to tell.
fn sure_whole_part(value: f64, error: f64) -> Option<i32> {
    ((value - error) as i32 == (value + error) as i32).then_some(value as i32)
}

/// The power of ten of the first digit of a positive value's logarithm.
fn ln_weight(value: &Numeric, logarithm: Fixed) -> Option<i32> {
    let (digits, scale) = value.as_wide()?;
    let one = *POWERS_OF_TEN.get(usize::from(scale))?;
    match (digits - one).abs() {
        0 => Some(0),
        distance if distance <= one / 10 => Some(distance.ilog10() as i32 - i32::from(scale)),
        _ => sure_whole_part(to_float(logarithm).abs().log10(), 1e-9),
    }
}

/// `sqrt` of a value that is not negative.
pub(super) fn square_root(value: &Numeric) -> Option<Numeric> {
    let (digits, own_scale) = value.as_wide()?;
    let scale = result_scale(2 * value.leading_group().0 + 1, &[value]);
    let power = POWERS_OF_TEN.get(usize::try_from(2 * scale - i32::from(own_scale)).ok()?)?;
    let square = digits.unsigned_abs().checked_mul(*power as u128)?;
    let root = square.isqrt();
    Some(Numeric::from_wide((root + u128::from(square - root * root > root)) as i128, scale as u16))
}

/// `exp`.
pub(super) fn exponential(value: &Numeric) -> Option<Numeric> {
    let exponent = from_numeric(value).filter(|&exponent| to_float(exponent).abs() < MOST_EXPONENT)?;
    let weight = sure_whole_part(to_float(exponent) * LOG10_E, 1e-9)?;
    let (mantissa, twos) = exp(exponent);
    round(mantissa, ERROR, twos, result_scale(weight, &[value]))
}

/// `ln`.
pub(super) fn natural_logarithm(value: &Numeric) -> Option<Numeric> {
    let logarithm = ln(value)?;
    round(logarithm, ERROR, 0, result_scale(ln_weight(value, logarithm)?, &[value]))
}

/// `log`, to a base that is not near one.
pub(super) fn logarithm(value: &Numeric, base: &Numeric) -> Option<Numeric> {
    let (dividend, divisor) = (ln(value)?, ln(base).filter(|divisor| divisor.abs() > ONE / 64)?);
    // Each round divides what is left by the float, and so gains some 50 bits.
    let correct = |quotient: Fixed, _| {
        quotient + from_float(to_float(dividend - multiply(quotient, divisor)) / to_float(divisor))
    };
    let quotient = (0..3).fold(0, correct);
    let error = ERROR * ((to_float(quotient).abs() + 2.0) / to_float(divisor).abs() + 1.0) as i128;
    let weight = ln_weight(value, dividend)? - ln_weight(base, divisor)?;
    round(quotient, error, 0, result_scale(weight, &[value, base]))
}

/// A positive base to a whole power, if all the digits of that fit.
fn exact_power(base: &Numeric, exponent: &Numeric) -> Option<Numeric> {
    let (digits, scale) = base.as_scaled().filter(|&(digits, _)| digits > 0)?;
    let count = u8::try_from(exponent.to_i64()?).ok()?;
    let exact_scale = scale.checked_mul(count.into()).filter(|&scale| scale <= 38)?;
    let exact = Numeric::from_wide(i128::from(digits).checked_pow(count.into())?, exact_scale);
    let weight = sure_whole_part(f64::from(count) * base.to_f64().log10(), 1e-9)?;
    exact.round(result_scale(weight, &[base, exponent]).into()).ok()
}

/// `power` of a positive base. PostgreSQL estimates the weight of the result otherwise if the exponent `is_whole`.
pub(super) fn power(base: &Numeric, exponent: &Numeric, is_whole: bool) -> Option<Numeric> {
    if is_whole && let Some(power) = exact_power(base, exponent) {
        return Some(power);
    }
    let (logarithm, factor) = (ln(base)?, from_numeric(exponent)?);
    let rough = Some(to_float(logarithm) * to_float(factor)).filter(|rough| rough.abs() < MOST_EXPONENT)?;
    let magnitude = to_float(factor).abs() + 1.0;
    let weight = sure_whole_part(rough / LN_10, magnitude * if is_whole { 1e-11 } else { 1e-7 })?;
    let (mantissa, twos) = exp(multiply(logarithm, factor));
    round(mantissa, ERROR * (magnitude as i128 + 2), twos, result_scale(weight, &[base, exponent]))
}
