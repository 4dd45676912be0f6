//! Roots, logarithms and powers of `numeric`, to the scales that PostgreSQL gives them.
//!
//! The series run on binary fixed-point integers, with guard digits enough to round the result correctly. Those of
//! any length are slow, so each function first tries [`fixed`](super::fixed), which answers for everyday arguments.

use std::f64::consts::{LN_10, LOG2_10, LOG10_E};

use cottle_types::numeric::arithmetic::{MAX_RESULT_SCALE, MIN_SIGNIFICANT_DIGITS};
use cottle_types::numeric::decimal::{cost_of_bits, divide_rounding, power_of_ten};
use cottle_types::numeric::{Decimal, MAX_WHOLE_DIGITS, Numeric, overflow};
use cottle_types::{Error, Result, bail, spend};
use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{One, Signed, Zero};

use super::fixed;

const GUARD_DIGITS: i32 = 24;
/// `exp` of anything this large overflows, and of its negative is zero.
const MAX_EXPONENT: f64 = 6000.0;

fn bits_for(digits: i32) -> usize {
    (f64::from(digits.max(0) + GUARD_DIGITS) * LOG2_10) as usize
}

fn to_fixed(value: &Decimal, bits: usize) -> BigInt {
    (value.digits_at(value.scale.max(0)) << bits) / power_of_ten(value.scale.max(0))
}

fn from_fixed(value: &BigInt, bits: usize, scale: i32) -> Decimal {
    Decimal::new(divide_rounding(&(value * power_of_ten(scale)), &(BigInt::one() << bits)), scale)
}

/// `ln(a / b)` for a ratio near one, as twice the inverse hyperbolic tangent of `(a - b) / (a + b)`.
fn ln_ratio(a: &BigInt, b: &BigInt, bits: usize) -> Result<BigInt> {
    let mut power = ((a - b).abs() << bits) / (a + b);
    let (square, mut sum, mut index) = ((&power * &power) >> bits, BigInt::ZERO, 1u32);
    while !power.is_zero() {
        spend(cost_of_bits(bits))?;
        sum += &power / index;
        power = (power * &square) >> bits;
        index += 2;
    }
    Ok(sum * if a < b { -2 } else { 2 })
}

/// The logarithm of a positive value, to `scale` digits.
fn ln(value: &Decimal, scale: i32) -> Result<Decimal> {
    let bits = bits_for(scale);
    let twos = (value.log10() * LOG2_10).round() as i64;
    let (a, b) = (&value.digits << (-twos).max(0), power_of_ten(value.scale) << twos.max(0));
    let whole = if twos == 0 { BigInt::ZERO } else { ln_ratio(&2.into(), &1.into(), bits)? * twos };
    Ok(from_fixed(&(whole + ln_ratio(&a, &b, bits)?), bits, scale))
}

/// `e` to a power of no more than about `MAX_EXPONENT`, to `scale` digits.
fn exp(value: &Decimal, scale: i32) -> Result<Decimal> {
    const HALVINGS: usize = 24;
    let whole_digits = if value.signum() > 0 { (10f64.powf(value.log10()) * LOG10_E) as i32 } else { 0 };
    let bits = bits_for(scale + whole_digits) + 2 * HALVINGS;
    let reduced = to_fixed(value, bits - HALVINGS);
    let (mut term, mut sum, mut index) = (BigInt::one() << bits, BigInt::ZERO, 1u32);
    while !term.is_zero() {
        spend(cost_of_bits(bits))?;
        sum += &term;
        term = ((term * &reduced) >> bits) / index;
        index += 1;
    }
    Ok(from_fixed(&(0..HALVINGS).fold(sum, |sum, _| (&sum * &sum) >> bits), bits, scale))
}

/// The power of ten of the first digit of a positive value's logarithm.
fn ln_weight(value: &Decimal) -> i32 {
    let distance = value.subtract(&Decimal::new(1, 0));
    if distance.is_zero() {
        0
    } else if distance.abs().compare(&Decimal::new(1, 1)).is_le() {
        distance.whole_digits() - 1
    } else {
        (value.log10() * LN_10).abs().log10() as i32
    }
}

/// The scale that shows enough digits of a result whose first has that power of ten, and no fewer than the operands.
pub(super) fn result_scale(weight: i32, operands: &[&Numeric]) -> i32 {
    let widest = operands.iter().map(|operand| i32::from(operand.scale())).max().unwrap_or(0);
    (MIN_SIGNIFICANT_DIGITS - weight).max(widest).min(MAX_RESULT_SCALE)
}

fn check_logarithm(value: &Numeric) -> Result<()> {
    match value.signum() {
        0 => bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of zero"),
        -1 => bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of a negative number"),
        _ => Ok(()),
    }
}

fn vanishing() -> Numeric {
    Numeric::from_scaled(0, MAX_RESULT_SCALE as u16)
}

/// The functions whose results are rounded to a scale that suits their arguments.
pub(crate) trait Transcendental {
    /// `sqrt`.
    fn square_root(&self) -> Result<Numeric>;

    /// `exp`.
    fn exponential(&self) -> Result<Numeric>;

    /// `ln`.
    fn natural_logarithm(&self) -> Result<Numeric>;

    /// `log`, to any base.
    fn logarithm(&self, base: &Numeric) -> Result<Numeric>;

    /// `power`.
    fn power(&self, exponent: &Numeric) -> Result<Numeric>;
}

impl Transcendental for Numeric {
    fn square_root(&self) -> Result<Numeric> {
        if self.signum() < 0 {
            bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number");
        }
        if let Some(root) = fixed::square_root(self) {
            return Ok(root);
        }
        let Some(value) = self.decimal() else { return Ok(self.clone()) };
        Numeric::from_decimal(value.square_root(result_scale(2 * value.leading_group().0 + 1, &[self])))
    }

    fn exponential(&self) -> Result<Numeric> {
        if let Some(power) = fixed::exponential(self) {
            return Ok(power);
        }
        let Some(value) = self.decimal() else {
            return Ok(if self.signum() < 0 { Numeric::ZERO } else { self.clone() });
        };
        match self.to_f64() {
            rough if rough >= MAX_EXPONENT => Err(overflow()),
            rough if rough <= -MAX_EXPONENT => Ok(vanishing()),
            rough => Numeric::from_decimal(exp(&value, result_scale((rough * LOG10_E) as i32, &[self]))?),
        }
    }

    fn natural_logarithm(&self) -> Result<Numeric> {
        if self.is_nan() || *self == Numeric::INFINITY {
            return Ok(self.clone());
        }
        check_logarithm(self)?;
        if let Some(logarithm) = fixed::natural_logarithm(self) {
            return Ok(logarithm);
        }
        let value = self.finite();
        Numeric::from_decimal(ln(&value, result_scale(ln_weight(&value), &[self]))?)
    }

    fn logarithm(&self, base: &Numeric) -> Result<Numeric> {
        if self.is_nan() || base.is_nan() {
            return Ok(Numeric::NAN);
        }
        check_logarithm(base)?;
        check_logarithm(self)?;
        if let Some(logarithm) = fixed::logarithm(self, base) {
            return Ok(logarithm);
        }
        let (value, radix) = match (self.decimal(), base.decimal()) {
            (Some(value), Some(radix)) => (value, radix),
            (Some(_), None) => return Ok(Numeric::ZERO),
            (None, radix) => return Ok(Numeric::infinity(radix.is_some().into())),
        };
        if *base == Numeric::ONE {
            return Err(Error::division_by_zero());
        }
        let weight = ln_weight(&value) - ln_weight(&radix);
        let scale = result_scale(weight, &[self, base]);
        let working = scale + weight.max(0) + (-ln_weight(&radix)).max(0) + GUARD_DIGITS;
        Numeric::from_decimal(ln(&value, working)?.divide(&ln(&radix, working)?, scale))
    }

    fn power(&self, exponent: &Numeric) -> Result<Numeric> {
        if self.is_nan() || exponent.is_nan() {
            return Ok(if exponent.is_zero() || *self == Numeric::ONE { Numeric::ONE } else { Numeric::NAN });
        }
        let whole = exponent.truncate(0)?;
        if self.is_zero() && exponent.signum() < 0 {
            bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined");
        }
        if self.signum() < 0 && whole != *exponent {
            bail!(
                INVALID_ARGUMENT_FOR_POWER_FUNCTION,
                "a negative number raised to a non-integer power yields a complex result"
            );
        }
        if let Some(power) = fixed::power(self, exponent, whole == *exponent) {
            return Ok(power);
        }
        let negative = self.signum() < 0 && whole.finite().digits.is_odd();
        let magnitude = match (self.abs().decimal(), exponent.decimal(), whole.to_i64().map(i32::try_from)) {
            (Some(base), Some(_), Some(Ok(count))) if whole == *exponent => {
                whole_power(&base, count, &[self, exponent])?
            }
            (Some(_), Some(_), _) if self.is_zero() => Numeric::from_scaled(0, MIN_SIGNIFICANT_DIGITS as u16),
            (Some(base), Some(power), _) => real_power(&base, &power, &[self, exponent])?,
            _ if exponent.is_zero() || self.abs() == Numeric::ONE => Numeric::ONE,
            _ if (self.abs() > Numeric::ONE) == (exponent.signum() > 0) => Numeric::INFINITY,
            _ => Numeric::ZERO,
        };
        Ok(if negative { magnitude.negate() } else { magnitude })
    }
}

/// Squares repeatedly, keeping only the digits that can matter.
fn whole_power(base: &Decimal, exponent: i32, operands: &[&Numeric]) -> Result<Numeric> {
    let (group, first) = base.leading_group();
    // Going through the leading digits keeps the logarithm of a power of ten exact.
    let leading = Numeric::from_decimal(Decimal::new(base.truncate(12 - 4 * group).digits, 12))?.to_f64();
    let weight = if first == 0 { 0.0 } else { f64::from(exponent) * (leading.log10() + f64::from(4 * group)) };
    if weight > f64::from(MAX_WHOLE_DIGITS) {
        return Err(overflow());
    }
    if weight + 1.0 < -f64::from(MAX_RESULT_SCALE) {
        return Ok(vanishing());
    }
    let scale = result_scale(weight as i32, operands);
    let kept = (scale + weight as i32).max(0) + GUARD_DIGITS;
    let shorten = |value: Decimal| match (value.digits.bits() as f64 / LOG2_10) as i32 - kept {
        excess if excess > 0 => value.round(value.scale - excess),
        _ if value.is_zero() => Decimal::default(),
        _ => value,
    };
    let mut result = Decimal::new(1, 0);
    for bit in (0..32 - exponent.unsigned_abs().leading_zeros()).rev() {
        spend(result.cost())?;
        result = shorten(result.multiply(&result));
        if exponent.unsigned_abs() >> bit & 1 == 1 {
            result = shorten(result.multiply(base));
        }
    }
    Numeric::from_decimal(if exponent < 0 { Decimal::new(1, 0).divide(&result, scale) } else { result.round(scale) })
}

fn real_power(base: &Decimal, exponent: &Decimal, operands: &[&Numeric]) -> Result<Numeric> {
    let rough = ln(base, 8 - ln_weight(base).min(0))?.multiply(exponent);
    let rough = if rough.is_zero() { 0.0 } else { 10f64.powf(rough.log10()) * rough.signum() as f64 };
    if rough.abs() > MAX_EXPONENT + 20.0 {
        return if rough > 0.0 { Err(overflow()) } else { Ok(vanishing()) };
    }
    let weight = (rough * LOG10_E) as i32;
    let scale = result_scale(weight, operands);
    let exponent_digits = if rough == 0.0 { 0 } else { exponent.whole_digits().max(0) };
    let working = scale + weight.max(0) + exponent_digits + GUARD_DIGITS;
    Numeric::from_decimal(exp(&ln(base, working)?.multiply(exponent).round(working), scale)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Numbers of many sizes, scales and lengths, with more of those near one.
    fn sample(random: &mut fastrand::Rng) -> Numeric {
        let length = random.u32(1..24);
        let digits = random.i128(1..10i128.pow(length));
        match random.u8(..4) {
            0 => Numeric::from_wide(10i128.pow(length + 1) + digits * random.i128(-1..=1), length as u16 + 1),
            1 => Numeric::from_wide(digits, (length as u16).saturating_sub(random.u16(..3))),
            _ => Numeric::from_wide(digits, random.u16(..24)),
        }
    }

    #[test]
    fn machine_integers_give_what_the_series_of_any_length_do() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut answered = 0;
        let mut check = |quick: Option<Numeric>, slow: &dyn Fn() -> Result<Numeric>, case: &dyn std::fmt::Debug| {
            if let Some(quick) = quick {
                assert_eq!(quick.to_string(), slow().unwrap().to_string(), "{case:?}");
                answered += 1;
            }
        };
        for _ in 0..3000 {
            let (a, b) = (sample(&mut random), sample(&mut random));
            let signed = if random.bool() { b.negate() } else { b.clone() };
            let (value, other) = (a.finite(), b.finite());
            let root =
                || Numeric::from_decimal(value.square_root(result_scale(2 * value.leading_group().0 + 1, &[&a])));
            check(fixed::square_root(&a), &root, &("sqrt", &a));
            let natural = || Numeric::from_decimal(ln(&value, result_scale(ln_weight(&value), &[&a]))?);
            check(fixed::natural_logarithm(&a), &natural, &("ln", &a));
            let exp_scale = result_scale((signed.to_f64() * LOG10_E) as i32, &[&signed]);
            let exponential = || Numeric::from_decimal(exp(&signed.finite(), exp_scale)?);
            check(fixed::exponential(&signed), &exponential, &("exp", &signed));
            let log_scale = result_scale(ln_weight(&value) - ln_weight(&other), &[&a, &b]);
            let logarithm = || Numeric::from_decimal(ln(&value, 90)?.divide(&ln(&other, 90)?, log_scale));
            check(fixed::logarithm(&a, &b), &logarithm, &("log", &b, &a));
            let real = || real_power(&value, &signed.finite(), &[&a, &signed]);
            check(fixed::power(&a, &signed, false), &real, &("power", &a, &signed));
            let count = random.i32(-4..40);
            let exponent = Numeric::from(i64::from(count));
            let whole = || whole_power(&value, count, &[&a, &exponent]);
            check(fixed::power(&a, &exponent, true), &whole, &("power", &a, count));
        }
        assert!(answered > 9000, "{answered}");
    }
}
