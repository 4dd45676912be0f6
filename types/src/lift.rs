//! Lifts a plain function of one or two values to a tight loop over columns.
//!
//! Each use compiles its own loop, so this is for the hot built-ins. The others run as a
//! [`RowFunction`](crate::RowFunction).

use crate::{Column, Numeric, Result};

/// A value that a column holds in a plain slice.
pub trait Element: Clone {
    const ZERO: Self;
    fn slice(column: &Column) -> &[Self];
    fn vector(column: &mut Column) -> &mut Vec<Self>;
}

macro_rules! elements {
    ($($element:ty: $zero:expr, $slice:ident, $vector:ident;)*) => {
        $(impl Element for $element {
            const ZERO: Self = $zero;

            #[inline]
            fn slice(column: &Column) -> &[Self] {
                column.$slice()
            }

            #[inline]
            fn vector(column: &mut Column) -> &mut Vec<Self> {
                column.$vector()
            }
        })*
    };
}

elements! {
    bool: false, bools, bools_mut;
    i64: 0, ints, ints_mut;
    f64: 0.0, floats, floats_mut;
    Numeric: Numeric::ZERO, numerics, numerics_mut;
}

/// Marks as NULL each row of `out` in which an argument is.
pub fn merge_nulls(arguments: &[&Column], rows: usize, out: &mut Column) {
    for argument in arguments.iter().filter(|argument| argument.has_nulls()) {
        let nulls = out.nulls_mut();
        nulls.resize(rows, false);
        if !argument.is_constant() {
            nulls.iter_mut().zip(argument.nulls()).for_each(|(null, &other)| *null |= other);
        } else if argument.is_null(0) {
            nulls.fill(true);
        }
    }
}

/// Fills `out` with `result(row)`, and with NULL where an argument is NULL.
#[inline]
pub fn each_row<R: Element>(
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
    mut result: impl FnMut(usize) -> Result<R>,
) -> Result<()> {
    merge_nulls(arguments, rows, out);
    let nulls = std::mem::take(out.nulls_mut());
    let values = R::vector(out);
    values.resize(rows, R::ZERO);
    for (row, value) in values.iter_mut().enumerate() {
        if nulls.get(row) != Some(&true) {
            *value = result(row)?;
        }
    }
    *out.nulls_mut() = nulls;
    Ok(())
}

/// And-ing a row number with this finds its value, whether or not the column is constant.
#[inline]
pub fn row_mask(column: &Column) -> usize {
    if column.is_constant() { 0 } else { usize::MAX }
}

/// Fills `out` with a function of one argument's values, and with NULL where that argument is NULL.
#[inline]
pub fn map1<A: Element, R: Element>(
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
    function: impl Fn(&A) -> Result<R>,
) -> Result<()> {
    let (values, mask) = (A::slice(arguments[0]), row_mask(arguments[0]));
    each_row(arguments, rows, out, |row| function(&values[row & mask]))
}

/// Fills `out` with a function of two arguments' values, and with NULL where either is NULL.
#[inline]
pub fn map2<A: Element, B: Element, R: Element>(
    arguments: &[&Column],
    rows: usize,
    out: &mut Column,
    function: impl Fn(&A, &B) -> Result<R>,
) -> Result<()> {
    let (left, left_mask) = (A::slice(arguments[0]), row_mask(arguments[0]));
    let (right, right_mask) = (B::slice(arguments[1]), row_mask(arguments[1]));
    each_row(arguments, rows, out, |row| function(&left[row & left_mask], &right[row & right_mask]))
}

/// Makes a [`Kernel`](crate::Kernel) of a closure over one or two [`Element`]s, which it takes by reference.
#[macro_export]
macro_rules! lift {
    (|$a:tt: $left:ty| $body:expr) => {
        |_, arguments, rows, out| $crate::lift::map1(arguments, rows, out, |$a: &$left| $body)
    };
    (|$a:tt: $left:ty, $b:tt: $right:ty| $body:expr) => {
        |_, arguments, rows, out| $crate::lift::map2(arguments, rows, out, |$a: &$left, $b: &$right| $body)
    };
}
