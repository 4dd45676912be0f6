//! Mathematical functions of `double precision`, and random numbers.

use std::f64::consts::PI;

use cottle_types::{Builder, Environment, Error, Kernel, Kind, Result, bail, lift};

use crate::float::{self, overflow};
use crate::integer;

// The standard library has no stable form of these, and every platform's C library does.
unsafe extern "C" {
    safe fn erf(value: f64) -> f64;
    safe fn erfc(value: f64) -> f64;
    safe fn tgamma(value: f64) -> f64;
    safe fn lgamma(value: f64) -> f64;
    safe fn asinh(value: f64) -> f64;
    safe fn acosh(value: f64) -> f64;
    safe fn atanh(value: f64) -> f64;
}

fn fit(value: f64, may_be_infinite: bool, may_be_zero: bool) -> Result<f64> {
    float::fit(Kind::Float8, value, may_be_infinite, may_be_zero)
}

/// Passes a value that is NaN or within the bounds.
fn within(value: f64, low: f64, high: f64) -> Result<f64> {
    if value < low || value > high { Err(Error::out_of_range("input is")) } else { Ok(value) }
}

fn finite(value: f64) -> Result<f64> {
    within(value, f64::MIN, f64::MAX)
}

fn square_root(value: f64) -> Result<f64> {
    if value < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number");
    }
    Ok(value.sqrt())
}

fn positive(value: f64) -> Result<f64> {
    if value <= 0.0 {
        let what = if value == 0.0 { "zero" } else { "a negative number" };
        bail!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of {what}");
    }
    Ok(value)
}

fn power(base: f64, exponent: f64) -> Result<f64> {
    if base == 0.0 && exponent < 0.0 {
        bail!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined");
    }
    if base < 0.0 && exponent.floor() < exponent {
        bail!(
            INVALID_ARGUMENT_FOR_POWER_FUNCTION,
            "a negative number raised to a non-integer power yields a complex result"
        );
    }
    let extreme = base.is_infinite() || exponent.is_infinite();
    fit(base.powf(exponent), extreme, extreme || base == 0.0)
}

fn gamma(value: f64) -> Result<f64> {
    let result = tgamma(value);
    if result.is_nan() && !value.is_nan() { Err(overflow()) } else { fit(result, value == f64::INFINITY, false) }
}

// The functions in degrees are scaled by their own values at 30, 45 and 60 degrees, which makes those results exact.

fn sine_to_30(degrees: f64) -> f64 {
    degrees.to_radians().sin() / 30f64.to_radians().sin() / 2.0
}

fn cosine_to_60(degrees: f64) -> f64 {
    1.0 - (1.0 - degrees.to_radians().cos()) / (1.0 - 60f64.to_radians().cos()) / 2.0
}

fn sine_and_cosine(degrees: f64) -> Result<(f64, f64)> {
    let mut angle = finite(degrees)? % 360.0;
    let (mut sine_sign, mut cosine_sign) = (if angle < 0.0 { -1.0 } else { 1.0 }, 1.0);
    angle = angle.abs();
    if angle > 180.0 {
        (angle, sine_sign) = (360.0 - angle, -sine_sign);
    }
    if angle > 90.0 {
        (angle, cosine_sign) = (180.0 - angle, -1.0);
    }
    let sine = if angle <= 30.0 { sine_to_30(angle) } else { cosine_to_60(90.0 - angle) };
    let cosine = if angle <= 60.0 { cosine_to_60(angle) } else { sine_to_30(90.0 - angle) };
    Ok((sine_sign * sine, cosine_sign * cosine))
}

/// A ratio of a sine and a cosine, which is exactly one at 45 degrees and never -0.
fn ratio_in_degrees(degrees: f64, ratio: fn((f64, f64)) -> f64) -> Result<f64> {
    Ok(ratio(sine_and_cosine(degrees)?) / ratio(sine_and_cosine(45.0)?) + 0.0)
}

fn arcsine_in_degrees(value: f64) -> Result<f64> {
    let x = within(value, -1.0, 1.0)?.abs();
    let angle = if x <= 0.5 { x.asin() / 0.5f64.asin() * 30.0 } else { 90.0 - x.acos() / 0.5f64.acos() * 60.0 };
    Ok(angle.copysign(value))
}

fn arccosine_in_degrees(value: f64) -> Result<f64> {
    if (0.5..=1.0).contains(&value) {
        Ok(value.acos() / 0.5f64.acos() * 60.0)
    } else {
        Ok(90.0 - arcsine_in_degrees(value)?)
    }
}

/// Raises `width_bucket`'s error for the first thing that is wrong with its arguments, if anything is.
pub(crate) fn check_buckets(count: i64, has_nan: bool, infinite_bound: bool, equal_bounds: bool) -> Result<()> {
    let problems = [
        (count <= 0, "count must be greater than zero"),
        (has_nan, "operand, lower bound, and upper bound cannot be NaN"),
        (infinite_bound, "lower and upper bounds must be finite"),
        (equal_bounds, "lower bound cannot equal upper bound"),
    ];
    match problems.into_iter().find(|problem| problem.0) {
        Some((_, message)) => bail!(INVALID_ARGUMENT_FOR_WIDTH_BUCKET, "{message}"),
        None => Ok(()),
    }
}

fn width_bucket(operand: f64, from: f64, to: f64, count: i64) -> Result<i64> {
    let has_nan = operand.is_nan() || from.is_nan() || to.is_nan();
    check_buckets(count, has_nan, from.is_infinite() || to.is_infinite(), from == to)?;
    let (before, after) = if from < to { (operand < from, operand >= to) } else { (operand > from, operand <= to) };
    if before || after {
        return integer::fit(Kind::Int4, Some(if before { 0 } else { count + 1 }));
    }
    let shrink = if (to - from).is_infinite() { 0.5 } else { 1.0 };
    let fraction = (operand * shrink - from * shrink) / (to * shrink - from * shrink);
    Ok(((count as f64 * fraction) as i64).min(count - 1) + 1)
}

fn random_fraction(environment: &dyn Environment) -> f64 {
    (environment.random() >> 12) as f64 / (1u64 << 52) as f64
}

/// A uniform draw from `low` to `high`, both included, from the session's generator.
pub(crate) fn random_between(low: i64, high: i64, environment: &dyn Environment) -> Result<i64> {
    if low > high {
        return Err(Error::invalid_parameter("lower bound must be less than or equal to upper bound"));
    }
    let width @ 1.. = high.abs_diff(low) else { return Ok(low) };
    loop {
        let offset = environment.random() >> width.leading_zeros();
        if offset <= width {
            return Ok(low.wrapping_add_unsigned(offset));
        }
    }
}

fn random_normal(environment: &dyn Environment) -> f64 {
    let (radius, turn) = (1.0 - random_fraction(environment), 1.0 - random_fraction(environment));
    (-2.0 * radius.ln()).sqrt() * (2.0 * PI * turn).sin()
}

pub(crate) fn declare(b: &mut Builder) {
    macro_rules! unary {
        ($($($name:literal)|+ => |$x:ident| $body:expr,)*) => {$(
            let function: cottle_types::RowFunction = |a, out| {
                let $x = a.float(0);
                out.put($body)
            };
            $(b.scalar(concat!($name, "(float8) float8"), function);)+
        )*};
    }
    unary! {
        "round" | "dround" => |x| x.round_ties_even(),
        "trunc" | "dtrunc" => |x| x.trunc(),
        "floor" => |x| x.floor(),
        "ceil" | "ceiling" => |x| x.ceil(),
        "sign" => |x| f64::from(i8::from(x > 0.0) - i8::from(x < 0.0)),
        "exp" | "dexp" => |x| fit(x.exp(), x.is_infinite(), x.is_infinite())?,
        "ln" | "dlog1" => |x| positive(x)?.ln(),
        "log" | "log10" | "dlog10" => |x| positive(x)?.log10(),
        "degrees" => |x| fit(x / (PI / 180.0), x.is_infinite(), true)?,
        "radians" => |x| fit(x.to_radians(), true, x == 0.0)?,
        "sin" => |x| finite(x)?.sin(),
        "cos" => |x| finite(x)?.cos(),
        "tan" => |x| finite(x)?.tan(),
        "cot" => |x| 1.0 / finite(x)?.tan(),
        "asin" => |x| within(x, -1.0, 1.0)?.asin(),
        "acos" => |x| within(x, -1.0, 1.0)?.acos(),
        "atan" => |x| x.atan(),
        "sind" => |x| sine_and_cosine(x)?.0,
        "cosd" => |x| sine_and_cosine(x)?.1,
        "tand" => |x| ratio_in_degrees(x, |(sine, cosine)| sine / cosine)?,
        "cotd" => |x| ratio_in_degrees(x, |(sine, cosine)| cosine / sine)?,
        "asind" => |x| arcsine_in_degrees(x)?,
        "acosd" => |x| arccosine_in_degrees(x)?,
        "atand" => |x| x.atan() / 1f64.atan() * 45.0,
        "sinh" => |x| x.sinh(),
        "cosh" => |x| x.cosh(),
        "tanh" => |x| x.tanh(),
        "asinh" => |x| asinh(x),
        "acosh" => |x| acosh(within(x, 1.0, f64::INFINITY)?),
        "atanh" => |x| atanh(within(x, -1.0, 1.0)?),
        "erf" => |x| erf(x),
        "erfc" => |x| erfc(x),
        "gamma" => |x| gamma(x)?,
        "lgamma" => |x| fit(lgamma(x), x.is_infinite(), true)?,
    }
    b.operator("|/")
        .kernel("sqrt(float8) float8", lift!(|a: f64| square_root(*a)))
        .computing(cottle_types::Arithmetic::SquareRoot);
    b.operator("||/").scalar("cbrt(float8) float8", |a, out| out.put(a.float(0).cbrt()));
    let raise: Kernel = lift!(|a: f64, b: f64| power(*a, *b));
    b.operator("^").kernel("power(float8, float8) float8", raise);
    b.kernel("pow(float8, float8) float8", raise);
    b.scalar("pi() float8", |_, out| out.put(PI));
    b.scalar("atan2(float8, float8) float8", |a, out| out.put(a.float(0).atan2(a.float(1))));
    b.scalar("atan2d(float8, float8) float8", |a, out| out.put(a.float(0).atan2(a.float(1)) / 1f64.atan() * 45.0));
    b.scalar("width_bucket(float8, float8, float8, int4) int4", |a, out| {
        out.put(width_bucket(a.float(0), a.float(1), a.float(2), a.int(3))?)
    });

    b.scalar("random() float8", |a, out| out.put(random_fraction(a.environment()))).random().infallible();
    for signature in ["random(min int4, max int4) int4", "random(min int8, max int8) int8"] {
        b.scalar(signature, |a, out| out.put(random_between(a.int(0), a.int(1), a.environment())?)).random();
    }
    b.scalar("random_normal(mean float8 = 0, stddev float8 = 1) float8", |a, out| {
        out.put(a.float(0) + a.float(1) * random_normal(a.environment()))
    })
    .random();
    b.scalar("setseed(float8) void", |a, out| {
        if !(-1.0..=1.0).contains(&a.float(0)) {
            bail!(INVALID_PARAMETER_VALUE, "setseed parameter {} is out of allowed range [-1,1]", a.float(0));
        }
        out.put(a.environment().seed_random((a.float(0) * ((1u64 << 52) - 1) as f64) as i64 as u64)?)
    })
    .volatile()
    .changing(cottle_types::Resources::RANDOM);
}
