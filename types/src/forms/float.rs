//! The text forms of `real` and `double precision`.

use super::is_space;
use crate::numeric::split_sign;
use crate::{Error, Kind, Result, bail};

fn type_name(kind: Kind) -> &'static str {
    if kind == Kind::Float4 { "real" } else { "double precision" }
}

/// The decimal digits that the kind always holds.
pub fn reliable_digits(kind: Kind) -> usize {
    if kind == Kind::Float4 { 6 } else { 15 }
}

/// Reads a float in the precision of `kind`. A number that would round to zero or to infinity is out of range.
pub fn parse(kind: Kind, text: &str) -> Result<f64> {
    let trimmed = text.trim_matches(is_space);
    let parsed = if kind == Kind::Float4 { trimmed.parse::<f32>().map(f64::from) } else { trimmed.parse() };
    let value = parsed.map_err(|_| Error::invalid_input(type_name(kind), text))?;
    if value == 0.0 || value.is_infinite() {
        let mantissa = split_sign(trimmed).1.split(['e', 'E']).next().unwrap_or_default();
        if mantissa.bytes().any(|digit| matches!(digit, b'1'..=b'9')) {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"{trimmed}\" is out of range for type {}", type_name(kind));
        }
    }
    Ok(value)
}

/// Appends the shortest text that reads back exactly, or a fixed number of digits if `extra_digits` is not positive.
pub fn write(kind: Kind, value: f64, extra_digits: i32, out: &mut Vec<u8>) {
    if value.is_nan() {
        return out.extend_from_slice(b"NaN");
    }
    if value.is_sign_negative() {
        out.push(b'-');
    }
    if value.is_infinite() || value == 0.0 {
        return out.extend_from_slice(if value == 0.0 { b"0" } else { b"Infinity" });
    }
    let mut precision = reliable_digits(kind);
    if extra_digits <= 0 {
        precision = precision.saturating_add_signed(extra_digits as isize).max(1);
        return lay_out(&format!("{:.*e}", precision - 1, value.abs()), precision, out);
    }
    let mut buffer = ryu::Buffer::new();
    let text =
        if kind == Kind::Float4 { buffer.format_finite(value.abs() as f32) } else { buffer.format_finite(value.abs()) };
    if (1e-3..1e6).contains(&value.abs()) {
        return out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
    }
    lay_out(text, precision, out);
}

/// Rewrites a positive number as C's `%g` lays it out.
fn lay_out(text: &str, precision: usize, out: &mut Vec<u8>) {
    let (mantissa, exponent) = text.split_once('e').map_or((text, 0), |(m, e)| (m, e.parse().unwrap_or(0)));
    let (mut buffer, mut length) = ([0u8; 32], 0);
    let mut exponent: i32 = exponent + mantissa.find('.').unwrap_or(mantissa.len()) as i32 - 1;
    for digit in mantissa.bytes().filter(u8::is_ascii_digit) {
        if length == 0 && digit == b'0' {
            exponent -= 1;
        } else {
            buffer[length] = digit;
            length += 1;
        }
    }
    let digits = &buffer[..buffer[..length].iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1)];
    let scientific = exponent < -4 || exponent >= precision as i32;
    let point = if scientific { 1 } else { exponent + 1 };
    let (whole, fraction) = digits.split_at(point.clamp(0, digits.len() as i32) as usize);
    out.extend_from_slice(whole);
    out.resize(out.len() + point.max(1) as usize - whole.len(), b'0');
    if !fraction.is_empty() {
        out.push(b'.');
        out.resize(out.len() + (-point).max(0) as usize, b'0');
        out.extend_from_slice(fraction);
    }
    if scientific {
        out.extend_from_slice(format!("e{exponent:+03}").as_bytes());
    }
}
