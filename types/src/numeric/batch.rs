//! Addition, subtraction and multiplication of whole columns. Nearly always their values are small and have one scale
//! each, so the loop is integer arithmetic that only notes an exception, and is then done again the general way.

use super::{MAX_SCALE, Numeric, POWERS_OF_TEN, Repr};
use crate::lift::{map2, merge_nulls};
use crate::{Call, Column, Result};

/// Fills `out` with results of this scale, or leaves it empty. `digits` says whether it overflowed.
#[inline]
fn fill(
    arguments: &[&Column],
    rows: usize,
    (scales, scale): ([u16; 2], u16),
    out: &mut Column,
    digits: impl Fn(i64, i64) -> (i64, bool),
) {
    let (left, right, mut unusual) = (arguments[0].numerics(), arguments[1].numerics(), false);
    let mut result = |a: &Numeric, b: &Numeric| {
        let (digits, odd) = match (&a.0, &b.0) {
            (&Repr::Small(a, a_scale), &Repr::Small(b, b_scale)) if [a_scale, b_scale] == scales => digits(a, b),
            _ => (0, true),
        };
        unusual |= odd;
        Numeric::from_scaled(digits, scale)
    };
    let results = out.numerics_mut();
    match (arguments[0].is_constant(), arguments[1].is_constant()) {
        (false, false) => results.extend(left[..rows].iter().zip(right).map(|(a, b)| result(a, b))),
        (false, true) => results.extend(left[..rows].iter().map(|a| result(a, &right[0]))),
        (true, false) => results.extend(right[..rows].iter().map(|b| result(&left[0], b))),
        (true, true) => {}
    }
    if unusual {
        results.clear();
    }
}

fn first_scales(arguments: &[&Column]) -> [u16; 2] {
    [0, 1].map(|side| arguments[side].numerics().first().map_or(0, Numeric::scale))
}

/// Completes what [`fill`] gave, or else applies `general` to each row.
#[inline]
fn finish(
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
    general: impl Fn(&Numeric, &Numeric) -> Result<Numeric>,
) -> Result<()> {
    if out.is_empty() {
        return map2(arguments, rows, out, general);
    }
    merge_nulls(arguments, rows, out);
    Ok(())
}

pub fn add<const NEGATE: bool>(_: &Call<'_>, arguments: &[&Column], rows: usize, out: &mut Column) -> Result<()> {
    let scales = first_scales(arguments);
    let scale = scales[0].max(scales[1]);
    if scales[0].abs_diff(scales[1]) <= 18 {
        let [left, right] = scales.map(|own| POWERS_OF_TEN[usize::from(scale - own)] as i64);
        let right = if NEGATE { -right } else { right };
        fill(arguments, rows, (scales, scale), out, |a, b| {
            let ((a, first), (b, second)) = (a.overflowing_mul(left), b.overflowing_mul(right));
            let (sum, third) = a.overflowing_add(b);
            (sum, first | second | third)
        });
    }
    finish(arguments, rows, out, |a, b| if NEGATE { a.subtract(b) } else { a.add(b) })
}

pub fn multiply(_: &Call<'_>, arguments: &[&Column], rows: usize, out: &mut Column) -> Result<()> {
    let scales = first_scales(arguments);
    if scales[0] + scales[1] <= MAX_SCALE as u16 {
        fill(arguments, rows, (scales, scales[0] + scales[1]), out, i64::overflowing_mul);
    }
    finish(arguments, rows, out, Numeric::multiply)
}
