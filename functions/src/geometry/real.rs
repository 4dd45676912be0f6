//! Arithmetic and comparison of coordinates.

use std::cmp::Ordering;
use std::ops::{Add, Div, Mul, Neg, Sub};

use cottle_types::{Error, Result, compare_floats};

use crate::float;

/// Coordinates that differ by no more than this count as equal.
const TOLERANCE: f64 = 1e-6;

/// Comparisons within [`TOLERANCE`]. They are not transitive, and none holds of a NaN.
pub(super) trait Fuzzy: Copy {
    fn near(self, other: Self) -> bool;
    fn apart(self, other: Self) -> bool;
    fn below(self, other: Self) -> bool;
    fn at_most(self, other: Self) -> bool;
    fn near_zero(self) -> bool;

    fn above(self, other: Self) -> bool {
        other.below(self)
    }

    fn at_least(self, other: Self) -> bool {
        other.at_most(self)
    }
}

impl Fuzzy for f64 {
    fn near(self, other: f64) -> bool {
        self == other || (self - other).near_zero()
    }

    fn apart(self, other: f64) -> bool {
        (self - other).abs() > TOLERANCE
    }

    fn below(self, other: f64) -> bool {
        self + TOLERANCE < other
    }

    fn at_most(self, other: f64) -> bool {
        self <= other + TOLERANCE
    }

    fn near_zero(self) -> bool {
        self.abs() <= TOLERANCE
    }
}

/// Whether `a` comes first in the order of `double precision`, which ends with NaN.
pub(super) fn precedes(a: f64, b: f64) -> bool {
    compare_floats(a, b) == Ordering::Less
}

/// Whether they are exactly equal, or both NaN.
pub(super) fn identical(a: f64, b: f64) -> bool {
    compare_floats(a, b) == Ordering::Equal
}

/// The earlier in the order of [`precedes`], or `b` if neither is.
pub(super) fn least(a: f64, b: f64) -> f64 {
    if precedes(a, b) { a } else { b }
}

/// The later in the order of [`precedes`], or `b` if neither is.
pub(super) fn greatest(a: f64, b: f64) -> f64 {
    if precedes(b, a) { a } else { b }
}

/// Turns -0 into 0, and leaves any other number alone.
pub(super) fn unsigned_zero(value: f64) -> f64 {
    value + 0.0
}

/// The length of the vector `(x, y)`. It rounds as PostgreSQL's does, which `f64::hypot` does not.
pub(super) fn magnitude(x: f64, y: f64) -> Result<f64> {
    if x.is_infinite() || y.is_infinite() {
        return Ok(f64::INFINITY);
    }
    let longer = greatest(x.abs(), y.abs());
    if longer == 0.0 || longer.is_nan() {
        return Ok(longer);
    }
    let ratio = least(x.abs(), y.abs()) / longer;
    Real::checked(longer * (1.0 + ratio * ratio).sqrt(), false, false).get()
}

#[derive(Clone, Copy)]
enum Fault {
    Overflow,
    Underflow,
    DivisionByZero,
}

/// The value of a formula, or the first of its steps that `double precision` would have refused.
#[derive(Clone, Copy)]
pub(super) struct Real(Result<f64, Fault>);

/// Starts a formula whose steps are checked.
pub(super) fn real(value: f64) -> Real {
    Real(Ok(value))
}

impl From<f64> for Real {
    fn from(value: f64) -> Real {
        real(value)
    }
}

impl Real {
    /// Ends the formula.
    pub fn get(self) -> Result<f64> {
        self.0.map_err(|fault| match fault {
            Fault::Overflow => float::overflow(),
            Fault::Underflow => float::underflow(),
            Fault::DivisionByZero => Error::division_by_zero(),
        })
    }

    pub fn abs(self) -> Real {
        Real(self.0.map(f64::abs))
    }

    fn checked(value: f64, may_be_infinite: bool, may_be_zero: bool) -> Real {
        if value.is_infinite() && !may_be_infinite {
            Real(Err(Fault::Overflow))
        } else if value == 0.0 && !may_be_zero {
            Real(Err(Fault::Underflow))
        } else {
            real(value)
        }
    }

    fn step(self, other: Real, operation: impl FnOnce(f64, f64) -> Real) -> Real {
        Real(self.0.and_then(|a| operation(a, other.0?).0))
    }
}

impl<T: Into<Real>> Add<T> for Real {
    type Output = Real;

    fn add(self, other: T) -> Real {
        self.step(other.into(), |a, b| Real::checked(a + b, a.is_infinite() || b.is_infinite(), true))
    }
}

impl<T: Into<Real>> Sub<T> for Real {
    type Output = Real;

    fn sub(self, other: T) -> Real {
        self.step(other.into(), |a, b| Real::checked(a - b, a.is_infinite() || b.is_infinite(), true))
    }
}

impl<T: Into<Real>> Mul<T> for Real {
    type Output = Real;

    fn mul(self, other: T) -> Real {
        self.step(other.into(), |a, b| Real::checked(a * b, a.is_infinite() || b.is_infinite(), a == 0.0 || b == 0.0))
    }
}

impl<T: Into<Real>> Div<T> for Real {
    type Output = Real;

    fn div(self, other: T) -> Real {
        self.step(other.into(), |a, b| match b == 0.0 && !a.is_nan() {
            true => Real(Err(Fault::DivisionByZero)),
            false => Real::checked(a / b, a.is_infinite(), a == 0.0 || b.is_infinite()),
        })
    }
}

impl Neg for Real {
    type Output = Real;

    fn neg(self) -> Real {
        Real(self.0.map(f64::neg))
    }
}
