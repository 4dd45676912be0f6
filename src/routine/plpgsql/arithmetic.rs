//! The ordinary cases of [`Arithmetic`]. Each function here gives `None` for any other, which the function that
//! declared the operation then computes or refuses.

use cottle_types::{Arithmetic, Numeric, Result};

/// The value, if it needs none of the `spare` high bits of an `i64`.
#[inline]
fn narrow(value: i64, spare: u8) -> Option<i64> {
    (value << spare >> spare == value).then_some(value)
}

/// On integers, for a result that leaves `spare` bits of an `i64` unused. An operation on one ignores `b`.
#[inline]
pub(super) fn on_integers(operation: Arithmetic, spare: u8, a: i64, b: i64) -> Option<i64> {
    let is_count = (0..64 - i64::from(spare)).contains(&b);
    let result = match operation {
        Arithmetic::Add => a.checked_add(b),
        Arithmetic::Subtract => a.checked_sub(b),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide => a.checked_div(b),
        Arithmetic::Remainder => a.checked_rem(b),
        Arithmetic::Negate => a.checked_neg(),
        Arithmetic::Absolute => a.checked_abs(),
        Arithmetic::BitAnd => Some(a & b),
        Arithmetic::BitOr => Some(a | b),
        Arithmetic::BitXor => Some(a ^ b),
        Arithmetic::ShiftLeft => is_count.then(|| a << b << spare >> spare),
        Arithmetic::ShiftRight => is_count.then(|| a >> b),
        Arithmetic::Convert => Some(a),
        Arithmetic::SquareRoot => None,
    };
    narrow(result?, spare)
}

/// On `double precision`. Infinities, NaN and zeros that may be underflows are not ordinary.
#[inline]
pub(super) fn on_floats(operation: Arithmetic, a: f64, b: f64) -> Option<f64> {
    let (result, may_be_zero) = match operation {
        Arithmetic::Add => (a + b, true),
        Arithmetic::Subtract => (a - b, true),
        Arithmetic::Multiply => (a * b, a == 0.0 || b == 0.0),
        Arithmetic::Divide => (a / b, a == 0.0),
        Arithmetic::Negate => (-a, true),
        Arithmetic::Absolute => (a.abs(), true),
        Arithmetic::SquareRoot => (a.sqrt(), true),
        _ => return None,
    };
    (result.is_finite() && (may_be_zero || result != 0.0)).then_some(result)
}

/// The greatest magnitude of a float that is ordinary to round.
pub(super) const LARGEST_ROUNDED: f64 = (1u64 << 62) as f64;

/// The nearest integer, which must leave `spare` bits of an `i64` unused.
#[inline]
pub(super) fn round(value: f64, spare: u8) -> Option<i64> {
    narrow((value.abs() < LARGEST_ROUNDED).then(|| value.round_ties_even() as i64)?, spare)
}

/// On numerics. Large ones are not ordinary, since the work on them has to be counted.
#[inline]
pub(super) fn on_numerics(operation: Arithmetic, a: &Numeric, b: &Numeric) -> Option<Numeric> {
    if a.cost().max(b.cost()) >= cottle_types::interrupt::COUNTED_SIZE {
        return None;
    }
    let result: Result<Numeric> = match operation {
        Arithmetic::Add => a.add(b),
        Arithmetic::Subtract => a.subtract(b),
        Arithmetic::Multiply => a.multiply(b),
        Arithmetic::Divide => a.divide(b),
        Arithmetic::Remainder => a.remainder(b),
        _ => return None,
    };
    result.ok()
}
