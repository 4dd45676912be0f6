//! The text forms of MAC addresses.

use cottle_types::forms::is_space;
use cottle_types::numeric::split_sign;
use cottle_types::{Error, Result, bail};

/// The ways to write a `macaddr`. `n` is a hexadecimal number of any length, and `b` one of at most two characters.
const LAYOUTS: [&str; 7] = ["n:n:n:n:n:n", "n-n-n-n-n-n", "bbb:bbb", "bbb-bbb", "bb.bb.bb", "bb-bb-bb", "bbbbbb"];

/// Takes a number of at most `width` characters. As for C's `scanf`, white space, a sign and `0x` may come first.
fn take_number(text: &mut &str, width: usize) -> Option<i64> {
    let start = text.trim_start_matches(is_space);
    let field = &start[..start.floor_char_boundary(width)];
    let (is_negative, unsigned) = split_sign(field);
    let bare = unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X")).unwrap_or(unsigned);
    let count = bare.bytes().take_while(u8::is_ascii_hexdigit).count();
    *text = &start[field.len() - bare.len() + count..];
    let number = (count > 0).then(|| i64::from_str_radix(&bare[..count], 16).unwrap_or(i64::MAX))?;
    Some(if is_negative { -number } else { number })
}

fn read_in_layout(mut text: &str, layout: &str) -> Option<Vec<i64>> {
    let mut numbers = Vec::with_capacity(6);
    for symbol in layout.chars() {
        match symbol {
            'n' => numbers.push(take_number(&mut text, usize::MAX)?),
            'b' => numbers.push(take_number(&mut text, 2)?),
            separator => text = text.strip_prefix(separator)?,
        }
    }
    text.chars().all(is_space).then_some(numbers)
}

/// Reads a `macaddr`.
pub(super) fn parse_six(text: &str) -> Result<Vec<u8>> {
    let numbers = LAYOUTS.iter().find_map(|layout| read_in_layout(text, layout));
    match numbers.ok_or_else(|| Error::invalid_input("macaddr", text))?.into_iter().map(u8::try_from).collect() {
        Ok(address) => Ok(address),
        Err(_) => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "an octet of the macaddr \"{text}\" is out of range"),
    }
}

/// Reads a `macaddr8`: pairs of digits, any of which may be followed by a separator. Its separators are all alike.
pub(super) fn parse_six_or_eight(text: &str) -> Result<Vec<u8>> {
    let read = || {
        let mut rest = text.trim_start_matches(is_space).as_bytes();
        let mut address = Vec::with_capacity(8);
        let mut separator = None;
        // PostgreSQL ignores a last character that makes no pair.
        while let [high, low, after @ ..] = rest
            && !rest.iter().all(|&byte| is_space(byte.into()))
        {
            let digit = |byte: &u8| char::from(*byte).to_digit(16).filter(|_| address.len() < 8);
            address.push((digit(high)? << 4 | digit(low)?) as u8);
            rest = match after {
                [found @ (b':' | b'-' | b'.'), next @ ..] => {
                    (separator.get_or_insert(found) == &found).then_some(next)?
                }
                _ => after,
            };
        }
        matches!(address.len(), 6 | 8).then_some(address)
    };
    read().ok_or_else(|| Error::invalid_input("macaddr8", text))
}

pub(super) fn write(address: &[u8], out: &mut Vec<u8>) {
    for (place, &byte) in address.iter().enumerate() {
        out.extend((place > 0).then_some(b':'));
        crate::bytea::write_hex(&[byte], out);
    }
}
