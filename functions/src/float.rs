//! `real` and `double precision`. A `real` is held exactly in an `f64`, and each result is rounded back to one.

use cottle_types::lift::{map1, map2};
use cottle_types::{Arithmetic, Body, Builder, CastContext, Error, Function, Kernel, Kind, Result, Type, lift};

use crate::integer::{self, identity};

pub(crate) use cottle_types::forms::float::{parse, reliable_digits};

/// The error for a result that is infinite though its arguments are finite.
#[cold]
pub(crate) fn overflow() -> Error {
    cottle_types::error!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow")
}

/// The error for a result that is too small to be told from zero.
#[cold]
pub(crate) fn underflow() -> Error {
    cottle_types::error!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow")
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

/// The sum, in the precision of `kind`. It fails if finite operands give an infinity.
#[inline]
pub(crate) fn add(kind: Kind, a: f64, b: f64) -> Result<f64> {
    fit(kind, a + b, a.is_infinite() || b.is_infinite(), true)
}

/// The product, which fails on overflow and underflow.
#[inline]
pub(crate) fn multiply(kind: Kind, a: f64, b: f64) -> Result<f64> {
    fit(kind, a * b, a.is_infinite() || b.is_infinite(), a == 0.0 || b == 0.0)
}

/// The quotient, which fails on overflow, underflow and division by zero.
#[inline]
pub(crate) fn divide(kind: Kind, a: f64, b: f64) -> Result<f64> {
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
        for ((symbol, suffix, body), operation) in arithmetic.into_iter().zip(integer::FOUR_OPERATIONS) {
            b.operator(symbol)
                .add(kernel([prefix, suffix].concat().leak(), &[left, right], result, body))
                .computing(operation);
        }
    }
    let absolute: Kernel = lift!(|a: f64| Ok(a.abs()));
    let prefixes: [(&str, &str, Kernel, Arithmetic); 3] = [
        ("-", "um", lift!(|a: f64| Ok(-a)), Arithmetic::Negate),
        ("+", "up", identity, Arithmetic::Convert),
        ("@", "abs", absolute, Arithmetic::Absolute),
    ];
    let to_integer: Kernel = |call, arguments, rows, out| {
        map1(arguments, rows, out, |&value: &f64| integer::fit(call.result.kind, to_i64(value)))
    };
    let from_integer: [(&str, Type, Kernel); 2] =
        [("float4", real, lift!(|a: i64| Ok(f64::from(*a as f32)))), ("float8", double, lift!(|a: i64| Ok(*a as f64)))];
    for (name, ty, convert) in from_integer {
        for (symbol, suffix, body, operation) in prefixes {
            b.operator(symbol).add(kernel([name, suffix].concat().leak(), &[ty], ty, body)).computing(operation);
        }
        b.add(kernel("abs", &[ty], ty, absolute)).computing(Arithmetic::Absolute);
        for (integer_name, integer) in ["int2", "int4", "int8"].into_iter().zip(integer::TYPES) {
            b.cast(CastContext::Implicit)
                .add(kernel(name, &[integer], ty, convert))
                .leakproof()
                .computing(Arithmetic::Convert);
            b.cast(CastContext::Assignment)
                .add(kernel(integer_name, &[ty], integer, to_integer))
                .computing(Arithmetic::Convert);
        }
    }
    b.relabel(real, double, CastContext::Implicit);
    b.kernel("float8(float4) float8", identity);
    b.cast(CastContext::Assignment)
        .kernel("float4(float8) float4", lift!(|a: f64| fit(Kind::Float4, *a, a.is_infinite(), *a == 0.0)));
}
