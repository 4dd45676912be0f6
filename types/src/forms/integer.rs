//! The text forms and ranges of the integers. All are held in 64 bits.

use super::is_space;
use crate::numeric::{split_radix, split_sign, without_separators};
use crate::{Error, Kind, Result, bail};

/// The name that error messages give to this kind of integer.
pub fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Int2 => "smallint",
        Kind::Int4 => "integer",
        _ => "bigint",
    }
}

/// The bits of an `i64` that the kind does not use.
#[inline]
pub fn spare_bits(kind: Kind) -> u32 {
    64 - 8 * kind.stored_width() as u32
}

/// Checks a result, which is `None` if it overflowed 64 bits.
#[inline]
pub fn fit(kind: Kind, value: Option<i64>) -> Result<i64> {
    let spare = spare_bits(kind);
    value.filter(|value| value << spare >> spare == *value).ok_or_else(|| Error::out_of_range(type_name(kind)))
}

/// Reads an integer as SQL's input function does, and checks that it fits `kind`.
#[inline]
pub fn parse(kind: Kind, text: &str) -> Result<i64> {
    let spare = spare_bits(kind);
    match text.parse::<i64>() {
        Ok(value) if value << spare >> spare == value => Ok(value),
        _ => parse_general(kind, text),
    }
}

#[cold]
fn parse_general(kind: Kind, text: &str) -> Result<i64> {
    let (negative, unsigned) = split_sign(text.trim_matches(is_space));
    let (radix, digits) = split_radix(unsigned);
    let Some(digits) = without_separators(digits, radix).filter(|digits| !digits.is_empty()) else {
        return Err(Error::invalid_input(type_name(kind), text));
    };
    let value = i128::from_str_radix(&digits, radix).ok().map(|value| if negative { -value } else { value });
    match fit(kind, value.and_then(|value| value.try_into().ok())) {
        Ok(value) => Ok(value),
        Err(_) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type {}", type_name(kind)),
    }
}

/// Appends the number in decimal.
#[inline]
pub fn write(value: i64, out: &mut Vec<u8>) {
    match value {
        0..10 => out.push(b'0' + value as u8),
        10..100_000_000 => {
            let digits = eight_digits(value as u32);
            let zeros = digits.trailing_zeros() / 8;
            out.extend_from_slice(&((digits | ASCII_ZEROS) >> (8 * zeros)).to_le_bytes());
            out.truncate(out.len() - zeros as usize);
        }
        _ => out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
    }
}

/// Or-ing this with [`eight_digits`] makes characters of them.
pub(crate) const ASCII_ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

/// The decimal digits of a number below 10^8, one in each byte and the first in the lowest. They are made in a register,
/// and so are written with one store.
#[inline]
pub(crate) fn eight_digits(value: u32) -> u64 {
    // Each step splits all the parts at once, dividing by a multiplication that is exact for parts so small.
    let fours = u64::from(value / 10_000) | u64::from(value % 10_000) << 32;
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | (fours - 100 * hundreds) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | (pairs - 10 * tens) << 8
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_group_of_four_digits_is_written_in_either_place() {
        for value in (0..10_000).flat_map(|group| [group, group * 10_000, group * 10_001, 99_990_000 + group]) {
            let mut text = Vec::new();
            super::write(value, &mut text);
            assert_eq!(text, value.to_string().as_bytes());
        }
    }
}
