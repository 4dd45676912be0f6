//! One column of a stripe, in the smallest form that its values allow.

use std::ops::RangeInclusive;

use cottle_types::{Column, Data, Layout, Numeric};

use crate::rows::{KeyTable, write_value};

const MOST_CODES: usize = 256;

pub(super) enum Offsets {
    Byte(Vec<u8>),
    Short(Vec<u16>),
    Word(Vec<u32>),
}

/// Evaluates the body with `$offsets` as a vector of whichever width they have.
macro_rules! each_width {
    ($source:expr, $offsets:ident => $body:expr) => {
        match $source {
            Offsets::Byte($offsets) => $body,
            Offsets::Short($offsets) => $body,
            Offsets::Word($offsets) => $body,
        }
    };
}

pub(super) enum Packed {
    /// A few distinct values, NULL among them, and for each row the number of its own.
    Dictionary {
        values: Column,
        codes: Vec<u8>,
    },
    /// Integers, or the digits of numerics that have one scale, as distances from the least.
    Integers {
        least: i64,
        most: i64,
        offsets: Offsets,
        scale: u16,
        nulls: Vec<bool>,
    },
    Plain(Column),
}

/// Appends something for each of the ascending `rows`. Rows without a gap get a loop that can be vectorized.
#[inline]
pub(super) fn map_rows<T: Copy, R>(values: &[T], rows: &[u32], out: &mut Vec<R>, map: impl Fn(T) -> R) {
    match *rows {
        [first, .., last] if (last - first) as usize + 1 == rows.len() => {
            out.extend(values[first as usize..=last as usize].iter().map(|&value| map(value)));
        }
        _ => out.extend(rows.iter().map(|&row| map(values[row as usize]))),
    }
}

#[inline]
fn widen(offset: impl Into<u32>) -> u32 {
    offset.into()
}

impl Packed {
    pub fn new(column: &Column) -> Packed {
        let packed = match column.data() {
            Data::Int(values) => Packed::integers(values, 0, column),
            Data::Numeric(values) => Packed::dictionary(column).or_else(|| {
                let scale = values.iter().map(Numeric::scale).max()?;
                let digits = |(row, value): (usize, &Numeric)| match value.as_scaled() {
                    _ if column.is_null(row) => Some(0),
                    scaled => scaled.filter(|scaled| scaled.1 == scale).map(|scaled| scaled.0),
                };
                Packed::integers(&values.iter().enumerate().map(digits).collect::<Option<Vec<_>>>()?, scale, column)
            }),
            Data::Bytes(_) | Data::Float(_) => Packed::dictionary(column),
            Data::Bool(_) => None,
        };
        packed.unwrap_or_else(|| Packed::Plain(column.clone()))
    }

    fn integers(values: &[i64], scale: u16, column: &Column) -> Option<Packed> {
        let present = values.iter().enumerate().filter(|&(row, _)| !column.is_null(row));
        let (least, most) = present.fold((i64::MAX, i64::MIN), |(least, most), (_, &v)| (least.min(v), most.max(v)));
        let (least, most) = if least > most { (0, 0) } else { (least, most) };
        let distances = values.iter().map(|&value| value.clamp(least, most).abs_diff(least));
        let offsets = match most.abs_diff(least) {
            ..=0xff => Offsets::Byte(distances.map(|distance| distance as u8).collect()),
            0x100..=0xffff => Offsets::Short(distances.map(|distance| distance as u16).collect()),
            0x1_0000..=0xffff_ffff => Offsets::Word(distances.map(|distance| distance as u32).collect()),
            _ => return None,
        };
        Some(Packed::Integers { least, most, offsets, scale, nulls: column.nulls().to_vec() })
    }

    fn dictionary(column: &Column) -> Option<Packed> {
        let (mut table, mut bytes) = (KeyTable::default(), Vec::new());
        let (mut values, mut codes) = (Column::new(column.layout()), Vec::with_capacity(column.len()));
        for row in 0..column.len() {
            bytes.clear();
            write_value(column, row, &mut bytes);
            let code = table.insert_bytes(&bytes) as usize;
            if code == values.len() {
                (code < MOST_CODES).then(|| values.push_from(column, row))?;
            }
            codes.push(code as u8);
        }
        Some(Packed::Dictionary { values, codes })
    }

    pub fn memory_size(&self) -> usize {
        size_of::<Packed>()
            + match self {
                Packed::Dictionary { values, codes } => 2 * values.memory_size() + codes.len(),
                Packed::Integers { offsets, nulls, .. } => {
                    nulls.len() + each_width!(offsets, all => size_of_val(&all[..]))
                }
                Packed::Plain(column) => column.memory_size(),
            }
    }

    /// Replaces the contents of `out` with the values of the ascending `rows`.
    pub fn unpack(&self, rows: &[u32], codes: &mut Vec<u32>, out: &mut Column) {
        out.clear();
        match self {
            Packed::Dictionary { values, codes: all } => {
                codes.clear();
                map_rows(all, rows, codes, u32::from);
                out.extend_selected(values, codes);
            }
            &Packed::Integers { least, ref offsets, scale, ref nulls, .. } => {
                let value = |offset: u32| least + i64::from(offset);
                if out.layout() == Layout::Int {
                    each_width!(offsets, all => map_rows(all, rows, out.ints_mut(), |offset| value(widen(offset))));
                } else {
                    let numeric = |offset: u32| Numeric::from_scaled(value(offset), scale);
                    each_width!(offsets, all => map_rows(all, rows, out.numerics_mut(), |offset| numeric(widen(offset))));
                }
                if !nulls.is_empty() {
                    map_rows(nulls, rows, out.nulls_mut(), |null| null);
                }
            }
            Packed::Plain(column) => match *rows {
                [first, .., last] if (last - first) as usize + 1 == rows.len() => {
                    out.extend_from(column, first as usize..last as usize + 1);
                }
                _ => out.extend_selected(column, rows),
            },
        }
    }

    /// For a column of integers: appends for each of `rows` whether it is not NULL and passes `test`.
    pub fn test(&self, rows: &[u32], flags: &mut Vec<bool>, test: impl Fn(i64) -> bool) {
        match self {
            Packed::Integers { least, offsets, .. } => {
                each_width!(offsets, all => map_rows(all, rows, flags, |offset| test(least + i64::from(offset))));
            }
            Packed::Plain(column) => map_rows(column.ints(), rows, flags, test),
            Packed::Dictionary { .. } => unreachable!("integers have no dictionary"),
        }
        self.reject_nulls(rows, flags);
    }

    /// The same for a range of values. It appends nothing if the stripe has none in the range.
    pub fn test_range(&self, rows: &[u32], flags: &mut Vec<bool>, range: RangeInclusive<i64>) {
        let Packed::Integers { least, most, offsets, .. } = self else {
            return self.test(rows, flags, |value| range.contains(&value));
        };
        let (low, high) = (*range.start().max(least), *range.end().min(most));
        if low <= high {
            let (low, span) = (low.abs_diff(*least) as u32, high.abs_diff(low) as u32);
            each_width!(offsets, all => map_rows(all, rows, flags, |offset| widen(offset).wrapping_sub(low) <= span));
            self.reject_nulls(rows, flags);
        }
    }

    fn reject_nulls(&self, rows: &[u32], flags: &mut [bool]) {
        let nulls = match self {
            Packed::Integers { nulls, .. } => nulls,
            Packed::Plain(column) | Packed::Dictionary { values: column, .. } => column.nulls(),
        };
        if !nulls.is_empty() {
            flags.iter_mut().zip(rows).for_each(|(flag, &row)| *flag &= !nulls[row as usize]);
        }
    }
}

#[cfg(test)]
mod tests {
    use cottle_types::Value;

    use super::*;

    #[test]
    fn every_form_gives_its_values_back() {
        let mut random = fastrand::Rng::with_seed(3);
        type Make = fn(i64) -> Value;
        let kinds: [(Layout, Make); 5] = [
            (Layout::Int, Value::Int),
            (Layout::Numeric, |number| Value::Numeric(Numeric::from_scaled(number, 2))),
            (Layout::Numeric, |number| {
                Value::Numeric(Numeric::from_scaled(number * 10_i64.pow(number as u32 % 2), number as u16 % 2))
            }),
            (Layout::Float, |number| Value::Float(number as f64)),
            (Layout::Bytes, |number| number.to_string().into()),
        ];
        for ((layout, make), span) in
            kinds.iter().flat_map(|kind| [1, 100, 9000, 1 << 20, 1 << 50].map(|span| (kind, span)))
        {
            let mut column = Column::new(*layout);
            for _ in 0..2000 {
                column.push_value(&if random.u8(..9) == 0 { Value::Null } else { make(random.i64(-span..span)) });
            }
            let (packed, mut out) = (Packed::new(&column), Column::new(*layout));
            for rows in [(5..1900).collect::<Vec<u32>>(), (0..2000).step_by(7).collect()] {
                packed.unpack(&rows, &mut Vec::new(), &mut out);
                let shown = |column: &Column, row: usize| format!("{:?}", column.value(row));
                assert!(rows.iter().enumerate().all(|(at, &row)| shown(&out, at) == shown(&column, row as usize)));
                if *layout == Layout::Int {
                    let mut flags = Vec::new();
                    packed.test_range(&rows, &mut flags, i64::MIN..=-1);
                    assert!((0..rows.len()).map(|at| !out.is_null(at) && out.int(at) < 0).eq(flags));
                }
            }
        }
    }
}
