//! The rows with the least and the greatest value. If any row's value is less than, greater than or different from
//! some other value, then one of these two is.

use cottle_types::{Column, Environment, Result, Type, compare_datums};

/// `None` if all are NULL.
pub(crate) fn extreme_rows(
    (ty, column): (Type, &Column),
    rows: impl Iterator<Item = u32>,
    environment: &dyn Environment,
) -> Result<Option<[u32; 2]>> {
    let mut rows = rows.filter(|&row| !column.is_null(row as usize));
    let Some(first) = rows.next() else { return Ok(None) };
    let order = |a: u32, b: u32| compare_datums(ty, &column.datum(a as usize), &column.datum(b as usize), environment);
    let extremes = rows.try_fold([first; 2], |[least, greatest], row| {
        Ok(match order(row, least)?.is_lt() {
            true => [row, greatest],
            false => [least, if order(row, greatest)?.is_gt() { row } else { greatest }],
        })
    });
    extremes.map(Some)
}

/// The least and the greatest of the values that are not NULL. `nulls` may be empty.
pub(crate) fn bounds(values: &[i64], nulls: &[bool]) -> Option<(i64, i64)> {
    let widen = |(least, greatest): (i64, i64), &value: &i64| (least.min(value), greatest.max(value));
    let (least, greatest) = match nulls {
        [] => values.iter().fold((i64::MAX, i64::MIN), widen),
        _ => values.iter().zip(nulls).filter(|pair| !pair.1).map(|pair| pair.0).fold((i64::MAX, i64::MIN), widen),
    };
    (least <= greatest).then_some((least, greatest))
}
