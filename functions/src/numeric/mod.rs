//! The operators, casts and functions of `numeric`.

mod fixed;
mod transcendental;

pub(crate) use transcendental::Transcendental;

use cottle_types::interrupt::{spend, spend_if_large};
use cottle_types::lift::map1;
use cottle_types::numeric::{Decimal, Numeric};
use cottle_types::{Arithmetic, Builder, CastContext, Environment, Error, Kernel, Kind, Result, Row, bail, lift};
use num_bigint::BigInt;

use crate::float;
use crate::integer::{self, identity};

/// Applies an operation on whole numbers to two values, at their common scale.
fn on_digits(a: &Row<'_>, operation: fn(&BigInt, &BigInt) -> Result<BigInt>) -> Result<Numeric> {
    let (Some(a), Some(b)) = (a.numeric(0).decimal(), a.numeric(1).decimal()) else { return Ok(Numeric::NAN) };
    let scale = a.scale.max(b.scale);
    Numeric::from_decimal(Decimal::new(operation(&a.digits_at(scale), &b.digits_at(scale))?, scale))
}

fn greatest_common_divisor(a: &BigInt, b: &BigInt) -> Result<BigInt> {
    let (mut a, mut b) = (a.magnitude().clone(), b.magnitude().clone());
    while b.bits() > 0 {
        spend(a.bits() as usize / 8)?;
        let remainder = a % &b;
        a = std::mem::replace(&mut b, remainder);
    }
    Ok(a.into())
}

fn least_common_multiple(a: &BigInt, b: &BigInt) -> Result<BigInt> {
    let divisor = greatest_common_divisor(a, b)?;
    Ok(if divisor.bits() == 0 { divisor } else { (a.magnitude() / divisor.magnitude() * b.magnitude()).into() })
}

fn factorial(n: i64, environment: &dyn Environment) -> Result<Numeric> {
    const LARGEST: i64 = 32_177;
    if n < 0 {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "factorial of a negative number is undefined");
    }
    if n > LARGEST {
        return Err(cottle_types::numeric::overflow());
    }
    let product =
        (2..=n).try_fold(BigInt::from(1), |product, i| environment.check_interrupt().map(|()| product * i))?;
    Numeric::from_decimal(Decimal::new(product, 0))
}

fn width_bucket(operand: &Numeric, from: &Numeric, to: &Numeric, count: i64) -> Result<i64> {
    let has_nan = operand.is_nan() || from.is_nan() || to.is_nan();
    crate::math::check_buckets(count, has_nan, from.is_infinite() || to.is_infinite(), from == to)?;
    let (before, after) = if from < to { (operand < from, operand >= to) } else { (operand > from, operand <= to) };
    if before || after {
        return integer::fit(Kind::Int4, Some(if before { 0 } else { count + 1 }));
    }
    if [operand, from, to].iter().all(|value| value.as_scaled().is_some()) {
        let bucket = operand.subtract(from)?.multiply(&count.into())?.divide_whole(&to.subtract(from)?)?;
        return Ok(bucket.to_integer("integer")? + 1);
    }
    let offset = operand.finite().subtract(&from.finite()).multiply(&Decimal::new(count, 0));
    let bucket = offset.divide_whole(&to.finite().subtract(&from.finite())).0;
    Ok(Numeric::from_decimal(bucket)?.to_integer("integer")? + 1)
}

/// The nearest float of that kind. It fails beyond the kind's range.
#[inline]
pub(crate) fn to_float(kind: Kind, value: &Numeric) -> Result<f64> {
    match value.as_scaled() {
        Some((_, ..=18)) if kind == Kind::Float8 => Ok(value.to_f64()),
        _ => spend_if_large(value.cost()).and_then(|()| float::parse(kind, &value.to_string())),
    }
}

fn random_between(low: &Numeric, high: &Numeric, environment: &dyn Environment) -> Result<Numeric> {
    let (Some(low), Some(high)) = (low.decimal(), high.decimal()) else {
        return Err(Error::invalid_parameter("bounds must be finite"));
    };
    let width = high.subtract(&low);
    if width.signum() < 0 {
        return Err(Error::invalid_parameter("lower bound must be less than or equal to upper bound"));
    }
    // Two words more than the range make the bias of the remainder negligible.
    let bits = (0..width.digits.bits() / 64 + 3).fold(BigInt::ZERO, |bits, _| (bits << 64u8) + environment.random());
    Numeric::from_decimal(low.add(&Decimal::new(bits % (width.digits + 1), width.scale)))
}

pub(crate) fn declare(b: &mut Builder) {
    use CastContext::{Assignment, Implicit};
    b.operator("+")
        .kernel("numeric_add(numeric, numeric) numeric", cottle_types::numeric::batch::add::<false>)
        .computing(Arithmetic::Add)
        .safe_under_latch()
        .infallible()
        .respecting_equality();
    b.operator("-")
        .kernel("numeric_sub(numeric, numeric) numeric", cottle_types::numeric::batch::add::<true>)
        .computing(Arithmetic::Subtract)
        .safe_under_latch()
        .infallible()
        .respecting_equality();
    b.operator("*")
        .kernel("numeric_mul(numeric, numeric) numeric", cottle_types::numeric::batch::multiply)
        .computing(Arithmetic::Multiply)
        .safe_under_latch()
        .infallible()
        .respecting_equality();
    b.operator("/")
        .kernel(
            "numeric_div(numeric, numeric) numeric",
            lift!(|a: Numeric, b: Numeric| {
                spend_if_large(a.cost().max(b.cost()))?;
                a.divide(b)
            }),
        )
        .computing(Arithmetic::Divide)
        .failing_by(1);
    b.operator("%")
        .scalar("mod(numeric, numeric) numeric", |a, out| out.put(a.numeric(0).remainder(a.numeric(1))?))
        .computing(Arithmetic::Remainder)
        .failing_by(1);
    b.operator("^").scalar("power(numeric, numeric) numeric", |a, out| out.put(a.numeric(0).power(a.numeric(1))?));
    b.operator("-")
        .kernel("numeric_uminus(numeric) numeric", lift!(|a: Numeric| Ok(a.negate())))
        .safe_under_latch()
        .infallible()
        .respecting_equality();
    b.operator("+").kernel("numeric_uplus(numeric) numeric", identity).infallible().respecting_equality();
    b.operator("@")
        .kernel("abs(numeric) numeric", lift!(|a: Numeric| Ok(a.abs())))
        .safe_under_latch()
        .infallible()
        .respecting_equality();

    for signature in ["numeric(int2) numeric", "numeric(int4) numeric", "numeric(int8) numeric"] {
        b.cast(Implicit)
            .kernel(signature, lift!(|a: i64| Ok(Numeric::from(*a))))
            .computing(Arithmetic::Convert)
            .leakproof()
            .safe_under_latch();
    }
    let to_integer: Kernel = |call, arguments, rows, out| {
        let kind = call.result.kind;
        map1(arguments, rows, out, |a: &Numeric| integer::fit(kind, Some(a.to_integer(integer::type_name(kind))?)))
    };
    for signature in ["int2(numeric) int2", "int4(numeric) int4", "int8(numeric) int8"] {
        b.cast(Assignment).kernel(signature, to_integer).respecting_equality();
    }
    for signature in ["numeric(float4) numeric", "numeric(float8) numeric"] {
        b.cast(Assignment)
            .scalar(signature, |a, out| out.put(Numeric::from_f64(a.float(0), float::reliable_digits(a.ty(0).kind))?));
    }
    b.cast(Implicit).kernel("float4(numeric) float4", lift!(|a: Numeric| to_float(Kind::Float4, a)));
    b.cast(Implicit).kernel("float8(numeric) float8", lift!(|a: Numeric| to_float(Kind::Float8, a)));

    b.scalar("round(numeric) numeric", |a, out| out.put(a.numeric(0).round(0)?)).infallible().respecting_equality();
    b.kernel("round(numeric, int4) numeric", lift!(|a: Numeric, scale: i64| a.round(*scale)))
        .infallible()
        .respecting_equality();
    b.scalar("trunc(numeric) numeric", |a, out| out.put(a.numeric(0).truncate(0)?)).infallible().respecting_equality();
    b.scalar("trunc(numeric, int4) numeric", |a, out| out.put(a.numeric(0).truncate(a.int(1))?))
        .infallible()
        .respecting_equality();
    b.scalar("floor(numeric) numeric", |a, out| out.put(a.numeric(0).floor()?)).infallible().respecting_equality();
    b.scalar("ceil(numeric) numeric", |a, out| out.put(a.numeric(0).ceiling()?)).infallible().respecting_equality();
    b.scalar("ceiling(numeric) numeric", |a, out| out.put(a.numeric(0).ceiling()?)).infallible().respecting_equality();
    b.scalar("sign(numeric) numeric", |a, out| {
        out.put(if a.numeric(0).is_nan() { Numeric::NAN } else { a.numeric(0).signum().into() })
    })
    .infallible()
    .respecting_equality();
    b.scalar("div(numeric, numeric) numeric", |a, out| out.put(a.numeric(0).divide_whole(a.numeric(1))?));
    b.scalar("gcd(numeric, numeric) numeric", |a, out| out.put(on_digits(a, greatest_common_divisor)?));
    b.scalar("lcm(numeric, numeric) numeric", |a, out| out.put(on_digits(a, least_common_multiple)?));
    b.scalar("factorial(int8) numeric", |a, out| out.put(factorial(a.int(0), a.environment())?));
    b.scalar("numeric_inc(numeric) numeric", |a, out| out.put(a.numeric(0).add(&Numeric::ONE)?));
    b.scalar("sqrt(numeric) numeric", |a, out| out.put(a.numeric(0).square_root()?));
    b.scalar("exp(numeric) numeric", |a, out| out.put(a.numeric(0).exponential()?));
    b.scalar("ln(numeric) numeric", |a, out| out.put(a.numeric(0).natural_logarithm()?));
    b.scalar("log(numeric, numeric) numeric", |a, out| out.put(a.numeric(1).logarithm(a.numeric(0))?));
    b.scalar("log(numeric) numeric", |a, out| out.put(a.numeric(0).logarithm(&10.into())?));
    b.scalar("log10(numeric) numeric", |a, out| out.put(a.numeric(0).logarithm(&10.into())?));
    b.scalar("pow(numeric, numeric) numeric", |a, out| out.put(a.numeric(0).power(a.numeric(1))?));
    fn scale(value: &Numeric) -> Option<i64> {
        value.is_finite().then(|| value.scale().into())
    }
    b.scalar("scale(numeric) int4", |a, out| out.put(scale(a.numeric(0))));
    b.scalar("min_scale(numeric) int4", |a, out| out.put(scale(&a.numeric(0).trimmed()?)));
    b.scalar("trim_scale(numeric) numeric", |a, out| out.put(a.numeric(0).trimmed()?));
    b.scalar("width_bucket(numeric, numeric, numeric, int4) int4", |a, out| {
        out.put(width_bucket(a.numeric(0), a.numeric(1), a.numeric(2), a.int(3))?)
    });
    b.scalar("random(min numeric, max numeric) numeric", |a, out| {
        out.put(random_between(a.numeric(0), a.numeric(1), a.environment())?)
    })
    .random();
}
