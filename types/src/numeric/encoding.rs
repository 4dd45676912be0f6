//! `numeric` as text, on the wire, in records and in keys.

use std::fmt;

use num_bigint::BigInt;

use super::{Decimal, MAX_SCALE, Numeric, POWERS_OF_TEN, Repr, overflow};
use crate::forms::integer;
use crate::{Error, Result, bail, key};

/// The first byte of a stored value. A smaller one is the scale of an inline value, whose digits follow.
const STORED_GENERAL: u8 = 252;
const STORED_NEGATIVE_INFINITY: u8 = 253;
const STORED_INFINITY: u8 = 254;
const STORED_NAN: u8 = 255;

/// The first byte of a key.
const KEY_NEGATIVE_INFINITY: u8 = 1;
const KEY_NEGATIVE: u8 = 2;
const KEY_ZERO: u8 = 3;
const KEY_POSITIVE: u8 = 4;
const KEY_INFINITY: u8 = 5;
const KEY_NAN: u8 = 6;

/// The sign word of the binary form.
const WIRE_POSITIVE: u16 = 0x0000;
const WIRE_NEGATIVE: u16 = 0x4000;
const WIRE_NAN: u16 = 0xc000;
const WIRE_INFINITY: u16 = 0xd000;
const WIRE_NEGATIVE_INFINITY: u16 = 0xf000;

/// The digits of `text` in that radix, if single underscores between digits are all else that it holds.
pub fn without_separators(text: &str, radix: u32) -> Option<String> {
    let valid = text.split('_').all(|group| !group.is_empty() && group.chars().all(|c| c.is_digit(radix)));
    (valid || text.is_empty()).then(|| text.replace('_', ""))
}

/// Splits off a `0x`, `0o` or `0b` prefix, with the underscore that may follow it.
pub fn split_radix(text: &str) -> (u32, &str) {
    let radix = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => 16,
        [b'0', b'o' | b'O', ..] => 8,
        [b'0', b'b' | b'B', ..] => 2,
        _ => return (10, text),
    };
    (radix, text[2..].strip_prefix('_').unwrap_or(&text[2..]))
}

pub fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['-', '+']).unwrap_or(text))
}

/// Reads up to 18 digits with an optional point: nearly every number that is ever written.
#[inline]
fn parse_short(text: &[u8]) -> Option<Numeric> {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let (mut digits, mut point) = (0i64, None);
    if unsigned.len() > 18 || unsigned.is_empty() || unsigned == b"." {
        return None;
    }
    for (index, &byte) in unsigned.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + i64::from(byte - b'0'),
            b'.' if point.is_none() => point = Some(index),
            _ => return None,
        }
    }
    let scale = point.map_or(0, |point| unsigned.len() - point - 1);
    Some(Numeric::from_scaled(if unsigned.len() < text.len() { -digits } else { digits }, scale as u16))
}

/// Reads up to 38 digits with a point among them, as quotients and floats are written.
fn parse_wide(text: &str) -> Option<Numeric> {
    let (negative, unsigned) = split_sign(text);
    let (whole, fraction) = unsigned.split_once('.').filter(|_| (2..=39).contains(&unsigned.len()))?;
    let append = |digits: i128, byte: u8| byte.is_ascii_digit().then(|| digits * 10 + i128::from(byte - b'0'));
    let digits = whole.bytes().chain(fraction.bytes()).try_fold(0, append)?;
    Some(Numeric::from_wide(if negative { -digits } else { digits }, fraction.len() as u16))
}

impl Numeric {
    #[inline]
    pub fn parse(text: &str) -> Result<Numeric> {
        match parse_short(text.as_bytes()) {
            Some(value) => Ok(value),
            None => Self::parse_general(text),
        }
    }

    fn parse_general(text: &str) -> Result<Numeric> {
        if let Some(value) = parse_wide(text) {
            return Ok(value);
        }
        let invalid = || Error::invalid_input("numeric", text);
        let trimmed = text.trim_matches(crate::forms::is_space);
        let (negative, unsigned) = split_sign(trimmed);
        if trimmed.eq_ignore_ascii_case("nan") {
            return Ok(Numeric::NAN);
        }
        if unsigned.eq_ignore_ascii_case("infinity") || unsigned.eq_ignore_ascii_case("inf") {
            return Ok(Numeric::infinity(if negative { -1 } else { 1 }));
        }
        let (radix, body) = split_radix(unsigned);
        let (mantissa, exponent) = body.split_once(['e', 'E']).filter(|_| radix == 10).unwrap_or((body, "0"));
        let (whole, fraction) = mantissa.split_once('.').filter(|_| radix == 10).unwrap_or((mantissa, ""));
        let (exponent_negative, exponent) = split_sign(exponent);
        let [whole, fraction, exponent] =
            [whole, fraction, exponent].map(|part| without_separators(part, radix).ok_or_else(invalid));
        let (whole, fraction, exponent) = (whole?, fraction?, exponent?);
        if exponent.is_empty() || whole.len() + fraction.len() == 0 {
            return Err(invalid());
        }
        let exponent = exponent.parse::<i32>().ok().filter(|&e| e <= i32::MAX / 2).ok_or_else(overflow)?;
        let scale = fraction.len() as i64 - i64::from(if exponent_negative { -exponent } else { exponent });
        let digits = whole + &fraction;
        let digits = digits.trim_start_matches('0');
        // Converting digits takes quadratic time, so refuse what cannot fit before converting it.
        let per_decimal_digit = if radix == 10 { 1 } else { 4 };
        let too_long = digits.len() as i64 - scale > per_decimal_digit * i64::from(super::MAX_WHOLE_DIGITS);
        if scale > MAX_SCALE.into() || (too_long && !digits.is_empty()) {
            return Err(overflow());
        }
        let digits = BigInt::parse_bytes(digits.as_bytes(), radix).unwrap_or_default();
        Numeric::from_decimal(Decimal::new(if negative { -digits } else { digits }, scale as i32))
    }

    /// Lends the decimal digits of the magnitude, without its point. There are none if the value is not finite.
    #[inline]
    pub fn with_digits<T>(&self, using: impl FnOnce(&[u8]) -> T) -> T {
        match &self.0 {
            Repr::Small(digits, _) => using(itoa::Buffer::new().format(digits.unsigned_abs()).as_bytes()),
            Repr::Big(_) if let Some((digits, _)) = self.as_wide() => {
                using(itoa::Buffer::new().format(digits.unsigned_abs()).as_bytes())
            }
            Repr::Big(decimal) => using(decimal.digits.magnitude().to_string().as_bytes()),
            _ => using(&[]),
        }
    }

    /// Appends the text form, with as many digits after the point as the scale says.
    #[inline]
    pub fn write_text(&self, out: &mut Vec<u8>) {
        match self.0 {
            Repr::Small(digits, 0) => integer::write(digits, out),
            Repr::Small(digits @ 0.., scale @ ..=8) => {
                let unit = POWERS_OF_TEN[usize::from(scale)] as i64;
                integer::write(digits / unit, out);
                out.push(b'.');
                let (fraction, unused) = (integer::eight_digits((digits % unit) as u32), 8 - usize::from(scale));
                out.extend_from_slice(&((fraction | integer::ASCII_ZEROS) >> (8 * unused)).to_le_bytes());
                out.truncate(out.len() - unused);
            }
            _ => self.write_general_text(out),
        }
    }

    fn write_general_text(&self, out: &mut Vec<u8>) {
        if self.signum() < 0 {
            out.push(b'-');
        }
        if !self.is_finite() {
            return out.extend_from_slice(if self.is_nan() { b"NaN" } else { b"Infinity" });
        }
        let scale = usize::from(self.scale());
        self.with_digits(|digits| {
            let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
            out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
            if scale > 0 {
                out.push(b'.');
                out.resize(out.len() + scale - fraction.len(), b'0');
                out.extend_from_slice(fraction);
            }
        });
    }

    /// PostgreSQL's binary form: digits in base 10,000.
    pub fn write_binary(&self, out: &mut Vec<u8>) {
        let sign = match self.0 {
            Repr::NaN => WIRE_NAN,
            Repr::Infinity => WIRE_INFINITY,
            Repr::NegativeInfinity => WIRE_NEGATIVE_INFINITY,
            _ if self.signum() < 0 => WIRE_NEGATIVE,
            _ => WIRE_POSITIVE,
        };
        let (start, scale) = (out.len(), i32::from(self.scale()));
        out.resize(start + 8, 0);
        let weight = self.with_digits(|digits| {
            let top = digits.len() as i32 - scale - 1;
            let significant = digits.iter().rposition(|&digit| digit != b'0')? as i32;
            let digit = |power: i32| digits.get((top - power) as usize).map_or(0, |digit| u16::from(digit - b'0'));
            for group in ((top - significant).div_euclid(4)..=top.div_euclid(4)).rev() {
                let value = (0..4).rev().fold(0, |value, place| value * 10 + digit(4 * group + place));
                out.extend_from_slice(&value.to_be_bytes());
            }
            Some(top.div_euclid(4))
        });
        let header = [((out.len() - start - 8) / 2) as u16, weight.unwrap_or(0) as u16, sign, scale as u16];
        out[start..start + 8].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
    }

    pub fn read_binary(bytes: &[u8]) -> Result<Numeric> {
        let words: Vec<u16> = bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
        let &[count, weight, sign, scale, ref groups @ ..] = words.as_slice() else {
            bail!(PROTOCOL_VIOLATION, "insufficient data left in message");
        };
        let well_formed = bytes.len() == 8 + 2 * usize::from(count) && groups.iter().all(|&group| group < 10_000);
        match sign {
            WIRE_NAN if well_formed => Ok(Numeric::NAN),
            WIRE_INFINITY if well_formed => Ok(Numeric::INFINITY),
            WIRE_NEGATIVE_INFINITY if well_formed => Ok(Numeric::NEGATIVE_INFINITY),
            WIRE_POSITIVE | WIRE_NEGATIVE if well_formed && i32::from(scale) <= MAX_SCALE => {
                let digits = groups.iter().fold(BigInt::ZERO, |digits, &group| digits * 10_000u32 + group);
                let digits = if sign == WIRE_NEGATIVE { -digits } else { digits };
                let exact = Decimal::new(digits, 4 * (i32::from(count) - 1 - i32::from(weight as i16)));
                Numeric::from_decimal(exact.truncate(scale.into()))
            }
            _ => bail!(INVALID_BINARY_REPRESENTATION, "invalid external \"numeric\" value"),
        }
    }

    /// The scale, then the fewest little-endian bytes that hold the digits in two's complement.
    #[inline]
    pub fn write_stored(&self, out: &mut Vec<u8>) {
        match self.0 {
            Repr::Small(digits, scale) if scale < STORED_GENERAL.into() => {
                let length = (64 - (digits ^ digits >> 63).leading_zeros() as usize) / 8 + 1;
                out.push(scale as u8);
                out.extend_from_slice(&digits.to_le_bytes());
                out.truncate(out.len() - (8 - length));
            }
            Repr::NegativeInfinity => out.push(STORED_NEGATIVE_INFINITY),
            Repr::Infinity => out.push(STORED_INFINITY),
            Repr::NaN => out.push(STORED_NAN),
            _ => {
                out.push(STORED_GENERAL);
                out.extend_from_slice(&self.scale().to_le_bytes());
                out.extend_from_slice(&self.finite().digits.to_signed_bytes_le());
            }
        }
    }

    #[inline]
    pub fn read_stored(bytes: &[u8]) -> Numeric {
        let signed = |byte: u8| i64::from(byte as i8);
        match *bytes {
            [STORED_GENERAL..=u8::MAX, ..] | [] | [_] => Self::read_unusual(bytes),
            [scale, a] => Numeric::from_scaled(signed(a), scale.into()),
            [scale, a, b] => Numeric::from_scaled(i16::from_le_bytes([a, b]).into(), scale.into()),
            [scale, a, b, c] => Numeric::from_scaled((i32::from_le_bytes([0, a, b, c]) >> 8).into(), scale.into()),
            [scale, ref low @ .., high] => {
                let digits = low.iter().rev().fold(signed(high), |digits, &byte| digits << 8 | i64::from(byte));
                Numeric::from_scaled(digits, scale.into())
            }
        }
    }

    #[cold]
    fn read_unusual(bytes: &[u8]) -> Numeric {
        match *bytes {
            [STORED_GENERAL, low, high, ref digits @ ..] => {
                let decimal =
                    Decimal::new(BigInt::from_signed_bytes_le(digits), u16::from_le_bytes([low, high]).into());
                Numeric::from_decimal(decimal).expect("a stored value is in range")
            }
            [STORED_NEGATIVE_INFINITY] => Numeric::NEGATIVE_INFINITY,
            [STORED_INFINITY] => Numeric::INFINITY,
            _ => Numeric::NAN,
        }
    }

    /// A byte for the class; then for a number other than zero, inverted if it is negative: the key of its exponent,
    /// its significant digits two to a byte (plus one), and 0x00.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        match self.0 {
            Repr::NegativeInfinity => return out.push(KEY_NEGATIVE_INFINITY),
            Repr::Small(0, _) => return out.push(KEY_ZERO),
            Repr::Infinity => return out.push(KEY_INFINITY),
            Repr::NaN => return out.push(KEY_NAN),
            _ => out.push(if self.signum() < 0 { KEY_NEGATIVE } else { KEY_POSITIVE }),
        }
        let start = out.len();
        self.with_digits(|digits| {
            key::write_int(digits.len() as i64 - i64::from(self.scale()), out);
            let significant = digits.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
            let pair = |pair: &[u8]| (pair[0] - b'0') * 10 + pair.get(1).map_or(0, |digit| digit - b'0') + 1;
            out.extend(digits[..significant].chunks(2).map(pair));
            out.push(0);
        });
        if self.signum() < 0 {
            key::invert(&mut out[start..]);
        }
    }

    /// The length of the key at the start of `key`, whose bytes are all xor-ed with `flip`.
    pub fn key_length(key: &[u8], flip: u8) -> Option<usize> {
        let flip = match key.first()? ^ flip {
            KEY_NEGATIVE => !flip,
            KEY_POSITIVE => flip,
            _ => return Some(1),
        };
        let digits = 2 + key::int_length(key.get(1)? ^ flip);
        Some(digits + memchr::memchr(flip, key.get(digits..)?)? + 1)
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write_text(&mut text);
        f.write_str(crate::value::as_text(&text))
    }
}

impl fmt::Debug for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
