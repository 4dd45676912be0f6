//! `real` and `double precision`. A `real` is held exactly in an `f64`, and each result is rounded back to one.

use crate::forms::is_space;
use crate::integer::{self, identity};
use crate::numeric::split_sign;
use crate::registry::lift::{lift, map1, map2};
use crate::{Body, Builder, CastContext, Error, Function, Kernel, Kind, Result, Type, bail};

fn type_name(kind: Kind) -> &'static str {
    if kind == Kind::Float4 { "real" } else { "double precision" }
}

/// The decimal digits that the kind always holds.
pub(crate) fn reliable_digits(kind: Kind) -> usize {
    if kind == Kind::Float4 { 6 } else { 15 }
}

pub(crate) fn parse(kind: Kind, text: &str) -> Result<f64> {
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
pub(crate) fn write(kind: Kind, value: f64, extra_digits: i32, out: &mut Vec<u8>) {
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

#[cold]
pub(crate) fn overflow() -> Error {
    crate::error!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow")
}

#[cold]
pub(crate) fn underflow() -> Error {
    crate::error!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow")
}

/// Rounds a result to the kind, and refuses an infinity or a zero that the operands do not explain.
#[inline]
pub(crate) fn fit(kind: Kind, value: f64, may_be_infinite: bool, may_be_zero: bool) -> Result<f64> {
    let value = if kind == Kind::Float4 { f64::from(value as f32) } else { value };
    if value.is_infinite() && !may_be_infinite {
        Err(overflow())
    } else if value == 0.0 && !may_be_zero {
        Err(underflow())
    } else {
        Ok(value)
    }
}

#[inline]
pub(crate) fn add(kind: Kind, a: f64, b: f64) -> Result<f64> {
    fit(kind, a + b, a.is_infinite() || b.is_infinite(), true)
}

#[inline]
fn multiply(kind: Kind, a: f64, b: f64) -> Result<f64> {
    fit(kind, a * b, a.is_infinite() || b.is_infinite(), a == 0.0 || b == 0.0)
}

#[inline]
fn divide(kind: Kind, a: f64, b: f64) -> Result<f64> {
    if b == 0.0 && !a.is_nan() {
        return Err(Error::division_by_zero());
    }
    fit(kind, a / b, a.is_infinite(), a == 0.0 || b.is_infinite())
}

/// The nearest integer, if it fits in 64 bits.
#[inline]
pub(crate) fn to_i64(value: f64) -> Option<i64> {
    let rounded = value.round_ties_even();
    (rounded >= i64::MIN as f64 && rounded < -(i64::MIN as f64)).then_some(rounded as i64)
}

pub(crate) fn declare(b: &mut Builder) {
    macro_rules! of_kind {
        (|$kind:ident, $a:ident, $b:ident| $body:expr) => {
            |call, arguments, rows, out| {
                let $kind = call.result.kind;
                map2(arguments, rows, out, |&$a: &f64, &$b: &f64| $body)
            }
        };
    }
    let kernel =
        |name, arguments: &[Type], result, kernel| Function::typed(name, arguments, result, Body::Kernel(kernel));
    let arithmetic: [(&str, &str, Kernel); 4] = [
        ("+", "pl", of_kind!(|kind, a, b| add(kind, a, b))),
        ("-", "mi", of_kind!(|kind, a, b| add(kind, a, -b))),
        ("*", "mul", of_kind!(|kind, a, b| multiply(kind, a, b))),
        ("/", "div", of_kind!(|kind, a, b| divide(kind, a, b))),
    ];
    let (real, double) = (Type::FLOAT4, Type::FLOAT8);
    for (prefix, left, right) in
        [("float4", real, real), ("float8", double, double), ("float48", real, double), ("float84", double, real)]
    {
        let result = if left == right { left } else { double };
        for (symbol, suffix, body) in arithmetic {
            b.operator(symbol).add(kernel([prefix, suffix].concat().leak(), &[left, right], result, body));
        }
    }
    let absolute: Kernel = lift!(|a: f64| Ok(a.abs()));
    let prefixes: [(&str, &str, Kernel); 3] =
        [("-", "um", lift!(|a: f64| Ok(-a))), ("+", "up", identity), ("@", "abs", absolute)];
    let to_integer: Kernel = |call, arguments, rows, out| {
        map1(arguments, rows, out, |&value: &f64| integer::fit(call.result.kind, to_i64(value)))
    };
    let from_integer: [(&str, Type, Kernel); 2] =
        [("float4", real, lift!(|a: i64| Ok(f64::from(*a as f32)))), ("float8", double, lift!(|a: i64| Ok(*a as f64)))];
    for (name, ty, convert) in from_integer {
        for (symbol, suffix, body) in prefixes {
            b.operator(symbol).add(kernel([name, suffix].concat().leak(), &[ty], ty, body));
        }
        b.add(kernel("abs", &[ty], ty, absolute));
        for (integer_name, integer) in ["int2", "int4", "int8"].into_iter().zip(integer::TYPES) {
            b.cast(CastContext::Implicit).add(kernel(name, &[integer], ty, convert)).leakproof();
            b.cast(CastContext::Assignment).add(kernel(integer_name, &[ty], integer, to_integer));
        }
    }
    b.relabel(real, double, CastContext::Implicit);
    b.kernel("float8(float4) float8", identity);
    b.cast(CastContext::Assignment)
        .kernel("float4(float8) float4", lift!(|a: f64| fit(Kind::Float4, *a, a.is_infinite(), *a == 0.0)));
}
