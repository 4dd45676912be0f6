//! Finite decimals on big integers, with no limits: the slow path of `numeric`, and its intermediate results.

use std::cmp::Ordering;

use num_bigint::{BigInt, Sign};
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};

/// `digits / 10^scale`. The scale may be negative.
#[derive(Clone, Debug, Default)]
pub struct Decimal {
    pub digits: BigInt,
    pub scale: i32,
}

pub fn power_of_ten(exponent: i32) -> BigInt {
    match super::POWERS_OF_TEN.get(exponent as usize) {
        Some(&power) => power.into(),
        None => BigInt::from(10).pow(exponent as u32),
    }
}

/// About how many nanoseconds it takes to divide or to print a number of this size.
pub fn cost_of_bits(bits: usize) -> usize {
    (bits / 64).saturating_pow(2)
}

/// The quotient, with halves rounded away from zero.
pub fn divide_rounding(dividend: &BigInt, divisor: &BigInt) -> BigInt {
    let (quotient, remainder) = dividend.div_rem(divisor);
    if remainder.magnitude() << 1u8 >= *divisor.magnitude() {
        quotient + if dividend.sign() == divisor.sign() { 1 } else { -1 }
    } else {
        quotient
    }
}

impl Decimal {
    pub fn new(digits: impl Into<BigInt>, scale: i32) -> Decimal {
        Decimal { digits: digits.into(), scale }
    }

    /// See [`cost_of_bits`]. Aligning the point makes a value with a large scale as dear as one with many digits.
    pub fn cost(&self) -> usize {
        cost_of_bits((self.digits.bits() as usize).max(3 * self.scale.unsigned_abs() as usize))
    }

    pub fn is_zero(&self) -> bool {
        self.digits.is_zero()
    }

    pub fn signum(&self) -> i64 {
        match self.digits.sign() {
            Sign::Minus => -1,
            Sign::NoSign => 0,
            Sign::Plus => 1,
        }
    }

    pub fn abs(&self) -> Decimal {
        Decimal::new(self.digits.abs(), self.scale)
    }

    /// The digits at a scale that is no smaller than the value's own.
    pub fn digits_at(&self, scale: i32) -> BigInt {
        if scale == self.scale || self.is_zero() {
            self.digits.clone()
        } else {
            &self.digits * power_of_ten(scale - self.scale)
        }
    }

    /// The common logarithm of the magnitude, roughly.
    pub fn log10(&self) -> f64 {
        let shift = self.digits.bits().saturating_sub(64);
        let leading = (self.digits.magnitude() >> shift).to_f64().unwrap_or(0.0);
        leading.log10() + shift as f64 * std::f64::consts::LOG10_2 - f64::from(self.scale)
    }

    /// The number of digits before the point, which is not positive below one: -1 for 0.05. The value is not zero.
    pub fn whole_digits(&self) -> i32 {
        let estimate = self.log10();
        let nearest = estimate.round() as i32;
        if (estimate - f64::from(nearest)).abs() > 1e-6 {
            return estimate.floor() as i32 + 1;
        }
        nearest + i32::from(self.digits.magnitude() >= power_of_ten(nearest + self.scale).magnitude())
    }

    pub fn exceeds_whole_digits(&self, limit: i32) -> bool {
        let at_most = (self.digits.bits() / 3 + 1) as i64 - i64::from(self.scale);
        at_most > limit.into() && !self.is_zero() && self.whole_digits() > limit
    }

    /// The position and value of the first digit in base 10,000, on which PostgreSQL's result scales depend.
    pub fn leading_group(&self) -> (i32, i64) {
        if self.is_zero() {
            return (0, 0);
        }
        let weight = (self.whole_digits() - 1).div_euclid(4);
        (weight, self.truncate(-4 * weight).digits.abs().to_i64().unwrap_or(0))
    }

    fn rescale(&self, scale: i32, divide: fn(&BigInt, &BigInt) -> BigInt) -> Decimal {
        if scale >= self.scale {
            Decimal::new(self.digits_at(scale), scale)
        } else if i64::from(self.scale) - i64::from(scale) > self.digits.bits() as i64 / 3 + 2 {
            Decimal::new(0, scale)
        } else {
            Decimal::new(divide(&self.digits, &power_of_ten(self.scale - scale)), scale)
        }
    }

    pub fn round(&self, scale: i32) -> Decimal {
        self.rescale(scale, divide_rounding)
    }

    pub fn truncate(&self, scale: i32) -> Decimal {
        self.rescale(scale, |dividend, divisor| dividend / divisor)
    }

    pub fn compare(&self, other: &Decimal) -> Ordering {
        let scale = self.scale.max(other.scale);
        self.digits_at(scale).cmp(&other.digits_at(scale))
    }

    pub fn add(&self, other: &Decimal) -> Decimal {
        let scale = self.scale.max(other.scale);
        Decimal::new(self.digits_at(scale) + other.digits_at(scale), scale)
    }

    pub fn subtract(&self, other: &Decimal) -> Decimal {
        let scale = self.scale.max(other.scale);
        Decimal::new(self.digits_at(scale) - other.digits_at(scale), scale)
    }

    pub fn multiply(&self, other: &Decimal) -> Decimal {
        Decimal::new(&self.digits * &other.digits, self.scale + other.scale)
    }

    /// The quotient, rounded to `scale`. The divisor is not zero.
    pub fn divide(&self, other: &Decimal, scale: i32) -> Decimal {
        let common = self.scale.max(other.scale + scale);
        Decimal::new(divide_rounding(&self.digits_at(common), &other.digits_at(common - scale)), scale)
    }

    /// The whole quotient, rounded toward zero, and the remainder. The divisor is not zero.
    pub fn divide_whole(&self, other: &Decimal) -> (Decimal, Decimal) {
        let scale = self.scale.max(other.scale);
        let (quotient, remainder) = self.digits_at(scale).div_rem(&other.digits_at(scale));
        (Decimal::new(quotient, 0), Decimal::new(remainder, scale))
    }
}

impl Decimal {
    /// The root of a value that is not negative, rounded to `scale`.
    pub fn square_root(&self, scale: i32) -> Decimal {
        Decimal::new(self.truncate(2 * scale + 2).digits.sqrt(), scale + 1).round(scale)
    }
}
