//! `smallint`, `integer` and `bigint`. All are held in 64 bits, and each result is checked against its type's range.

use cottle_types::lift::{map1, map2};
use cottle_types::{
    Arithmetic, Body, Builder, Call, CastContext, Column, Error, Failure, Function, Kernel, Kind, Result, Type, lift,
};

pub(crate) use cottle_types::forms::integer::{fit, parse, spare_bits, type_name, write};

pub(crate) const TYPES: [Type; 3] = [Type::INT2, Type::INT4, Type::INT8];

/// What `+`, `-`, `*` and `/` compute, in that order.
pub(crate) const FOUR_OPERATIONS: [Arithmetic; 4] =
    [Arithmetic::Add, Arithmetic::Subtract, Arithmetic::Multiply, Arithmetic::Divide];

#[inline]
fn divisor(value: i64) -> Result<i64> {
    if value == 0 { Err(Error::division_by_zero()) } else { Ok(value) }
}

/// A kernel whose results are checked against the range of the call's type.
macro_rules! checked {
    (|$a:ident| $body:expr) => {
        |call, arguments, rows, out| {
            let kind = call.result.kind;
            map1(arguments, rows, out, |&$a: &i64| fit(kind, $body))
        }
    };
    (|$a:ident, $b:ident| $body:expr) => {
        |call, arguments, rows, out| {
            let kind = call.result.kind;
            map2(arguments, rows, out, |&$a: &i64, &$b: &i64| fit(kind, $body))
        }
    };
}

/// A kernel that leaves its argument as it is.
pub(crate) fn identity(_: &Call<'_>, arguments: &[&Column], rows: usize, out: &mut Column) -> Result<()> {
    out.extend_from(arguments[0], 0..rows);
    Ok(())
}

/// Shifts as a C compiler does on a machine word, which is what PostgreSQL exposes.
fn shift(kind: Kind, value: i64, count: i64, left: bool) -> i64 {
    let (count, spare) = (count & if kind == Kind::Int8 { 63 } else { 31 }, spare_bits(kind));
    if left { value << count << spare >> spare } else { value >> count }
}

fn greatest_common_divisor(a: i64, b: i64) -> i128 {
    num_integer::gcd(i128::from(a), i128::from(b))
}

fn least_common_multiple(a: i64, b: i64) -> i128 {
    if a == 0 || b == 0 { 0 } else { (i128::from(a) / greatest_common_divisor(a, b) * i128::from(b)).abs() }
}

pub(crate) fn declare(b: &mut Builder) {
    let name = |parts: &[&str]| -> &'static str { parts.concat().leak() };
    let width = |ty: Type| ["2", "4", "8"][ty.kind.stored_width().ilog2() as usize - 1];
    let kernel =
        |name, arguments: &[Type], result, kernel| Function::typed(name, arguments, result, Body::Kernel(kernel));
    let arithmetic: [(&str, &str, Kernel); 4] = [
        ("+", "pl", checked!(|a, b| a.checked_add(b))),
        ("-", "mi", checked!(|a, b| a.checked_sub(b))),
        ("*", "mul", checked!(|a, b| a.checked_mul(b))),
        ("/", "div", checked!(|a, b| a.checked_div(divisor(b)?))),
    ];
    let remainder: Kernel = lift!(|a: i64, b: i64| Ok(a.wrapping_rem(divisor(*b)?)));
    let same_width: [(&str, &str, Kernel, Arithmetic); 4] = [
        ("%", "mod", remainder, Arithmetic::Remainder),
        ("&", "and", lift!(|a: i64, b: i64| Ok(a & b)), Arithmetic::BitAnd),
        ("|", "or", lift!(|a: i64, b: i64| Ok(a | b)), Arithmetic::BitOr),
        ("#", "xor", lift!(|a: i64, b: i64| Ok(a ^ b)), Arithmetic::BitXor),
    ];
    let absolute: Kernel = checked!(|a| a.checked_abs());
    let prefix: [(&str, &str, Kernel, Option<Arithmetic>); 4] = [
        ("-", "um", checked!(|a| a.checked_neg()), Some(Arithmetic::Negate)),
        ("+", "up", identity, None),
        ("@", "abs", absolute, Some(Arithmetic::Absolute)),
        ("~", "not", lift!(|a: i64| Ok(!a)), None),
    ];
    for ty in TYPES {
        let own = name(&["int", width(ty)]);
        for other in TYPES {
            let wider = if other.length() > ty.length() { other } else { ty };
            for ((symbol, suffix, body), operation) in arithmetic.into_iter().zip(FOUR_OPERATIONS) {
                let function = name(&[own, if other == ty { "" } else { width(other) }, suffix]);
                b.operator(symbol).add(kernel(function, &[ty, other], wider, body)).computing(operation);
            }
            if wider != ty {
                b.relabel(ty, other, CastContext::Implicit);
                b.add(kernel(name(&["int", width(other)]), &[ty], other, identity)).computing(Arithmetic::Convert);
                b.cast(CastContext::Assignment)
                    .add(kernel(own, &[other], ty, checked!(|a| Some(a))))
                    .computing(Arithmetic::Convert);
            }
        }
        for (symbol, suffix, body, operation) in same_width {
            let function =
                b.operator(symbol).add(kernel(name(&[own, suffix]), &[ty, ty], ty, body)).computing(operation);
            function.properties.failure = if symbol == "%" { Failure::ByArgument(1) } else { Failure::Never };
        }
        for (symbol, suffix, body, operation) in prefix {
            let function = b.operator(symbol).add(kernel(name(&[own, suffix]), &[ty], ty, body));
            function.properties.scalar_form = operation.map(cottle_types::ScalarForm::Arithmetic);
        }
        b.add(kernel("abs", &[ty], ty, absolute)).computing(Arithmetic::Absolute);
        b.add(kernel("mod", &[ty, ty], ty, remainder)).failing_by(1).computing(Arithmetic::Remainder);
        let left = Body::Row(|a, out| out.put(shift(a.ty(0).kind, a.int(0), a.int(1), true)));
        let right = Body::Row(|a, out| out.put(shift(a.ty(0).kind, a.int(0), a.int(1), false)));
        b.operator("<<")
            .add(Function::typed(name(&[own, "shl"]), &[ty, Type::INT4], ty, left))
            .computing(Arithmetic::ShiftLeft);
        b.operator(">>")
            .add(Function::typed(name(&[own, "shr"]), &[ty, Type::INT4], ty, right))
            .computing(Arithmetic::ShiftRight);
    }
    for ty in [Type::INT4, Type::INT8] {
        b.add(kernel("gcd", &[ty, ty], ty, checked!(|a, b| greatest_common_divisor(a, b).try_into().ok())));
        b.add(kernel("lcm", &[ty, ty], ty, checked!(|a, b| least_common_multiple(a, b).try_into().ok())));
    }
    b.scalar("to_hex(int4) text", |a, out| out.put(format!("{:x}", a.int(0) as i32)));
    b.scalar("to_hex(int8) text", |a, out| out.put(format!("{:x}", a.int(0))));
    b.scalar("to_oct(int4) text", |a, out| out.put(format!("{:o}", a.int(0) as i32)));
    b.scalar("to_oct(int8) text", |a, out| out.put(format!("{:o}", a.int(0))));
    b.scalar("to_bin(int4) text", |a, out| out.put(format!("{:b}", a.int(0) as i32)));
    b.scalar("to_bin(int8) text", |a, out| out.put(format!("{:b}", a.int(0))));
}
