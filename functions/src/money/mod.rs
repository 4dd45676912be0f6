//! `money`, held as a number of cents. Every locale that `lc_monetary` accepts writes it as `-$1,234.56`.

mod words;

use cottle_types::forms::is_space;
use cottle_types::{
    BinaryForm, Body, Builder, CastContext, Category, DeclaredType, Error, Function, Kind, Numeric, Oid, Order, Result,
    Row, RowFunction, Type, TypeOperations, write_stored,
};

use crate::aggregate::{State, grouped};
use crate::float;

pub(crate) const MONEY: Type = Type::new(Oid(790), Kind::DeclaredInt(192));

/// The digits after the point.
const SCALE: u16 = 2;
const CENTS_IN_DOLLAR: i64 = 100;

fn fit(cents: Option<i64>) -> Result<i64> {
    cents.ok_or_else(|| Error::out_of_range("money"))
}

/// What follows white space and a dollar sign.
fn after_symbol(text: &str) -> &str {
    let text = text.trim_start_matches(is_space);
    text.strip_prefix('$').unwrap_or(text).trim_start_matches(is_space)
}

/// Commas may stand anywhere among the digits. A minus on either side, or an opening parenthesis, makes it negative.
fn parse(text: &str) -> Result<i64> {
    let out_of_range = || Error::out_of_range(&format!("money value \"{text}\" is"));
    let signed = after_symbol(text);
    let mut rest = after_symbol(signed.strip_prefix(['-', '(', '+']).unwrap_or(signed)).as_bytes();
    let mut cents = 0u64;
    // How many digits have followed the point, once there is one.
    let mut decimals = None;
    while let [byte, after @ ..] = rest {
        match byte {
            b'0'..=b'9' if decimals != Some(SCALE) => {
                let more = cents.checked_mul(10).and_then(|cents| cents.checked_add(u64::from(byte - b'0')));
                cents = more.ok_or_else(out_of_range)?;
                decimals = decimals.map(|count| count + 1);
            }
            b'.' if decimals.is_none() => decimals = Some(0),
            b',' => {}
            _ => break,
        }
        rest = after;
    }
    let rounding = i128::from(matches!(rest, [b'5'..=b'9', ..]));
    let cents = (i128::from(cents) + rounding) * 10i128.pow((SCALE - decimals.unwrap_or(0)).into());
    let tail = &rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..];
    if !tail.iter().all(|&byte| is_space(byte.into()) || b")-+$".contains(&byte)) {
        return Err(Error::invalid_input("money", text));
    }
    let is_negative = signed.starts_with(['-', '(']) || tail.contains(&b'-');
    i64::try_from(if is_negative { -cents } else { cents }).map_err(|_| out_of_range())
}

fn write(cents: i64, out: &mut Vec<u8>) {
    out.extend_from_slice(if cents < 0 { b"-$" } else { b"$" });
    let mut buffer = itoa::Buffer::new();
    let dollars = buffer.format((cents / CENTS_IN_DOLLAR).abs()).as_bytes();
    for (index, group) in dollars.rchunks(3).rev().enumerate() {
        out.extend((index > 0).then_some(b','));
        out.extend_from_slice(group);
    }
    let rest = (cents % CENTS_IN_DOLLAR).unsigned_abs() as u8;
    out.extend([b'.', b'0' + rest / 10, b'0' + rest % 10]);
}

fn times_float(cents: i64, factor: f64) -> Result<i64> {
    fit(float::to_i64(float::multiply(Kind::Float8, cents as f64, factor)?))
}

fn divisor(a: &Row<'_>) -> Result<i64> {
    if a.int(1) == 0 { Err(Error::division_by_zero()) } else { Ok(a.int(1)) }
}

/// The state of `sum`. It is wide, so that the order of the rows cannot decide whether it overflows.
#[derive(Clone, Default)]
struct Total(Option<i128>);

impl State for Total {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        *self.0.get_or_insert(0) += i128::from(row.int(0));
        Ok(())
    }

    fn merge(&mut self, _: &cottle_types::Call<'_>, other: Self) -> Result<()> {
        self.0 = self.0.into_iter().chain(other.0).reduce(|own, others| own + others);
        Ok(())
    }
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(parse(text)?),
    write_text: |_, value, out| {
        write(value.int(), out);
        Ok(())
    },
    binary: BinaryForm::Own { read: |_, reader, out| out.put(reader.int64()?), write: write_stored },
    order: Order::Stored,
    // The text belongs to `lc_monetary`, so no index may keep it.
    output_varies: true,
    ..TypeOperations::TEXT
};

/// Declares the products in either order, and the quotient, of money and a type of number.
fn declare_scaling(b: &mut Builder, (name, ty): (&str, Type), bodies: [RowFunction; 3]) {
    let operators = [
        ("*", format!("cash_mul_{name}"), [MONEY, ty]),
        ("*", format!("{name}_mul_cash"), [ty, MONEY]),
        ("/", format!("cash_div_{name}"), [MONEY, ty]),
    ];
    for ((symbol, name, arguments), body) in operators.into_iter().zip(bodies) {
        b.operator(symbol).add(Function::typed(name.leak(), &arguments, MONEY, Body::Row(body)));
    }
}

pub(crate) fn declare(b: &mut Builder) {
    crate::declare_type(b, DeclaredType::built_in(MONEY, "money", Oid(791), Category::Numeric), &OPERATIONS);
    b.operator("+").scalar("cash_pl(money, money) money", |a, out| out.put(fit(a.int(0).checked_add(a.int(1)))?));
    b.operator("-").scalar("cash_mi(money, money) money", |a, out| out.put(fit(a.int(0).checked_sub(a.int(1)))?));
    b.operator("/")
        .scalar("cash_div_cash(money, money) float8", |a, out| out.put(a.int(0) as f64 / divisor(a)? as f64));
    for integer in [("int2", Type::INT2), ("int4", Type::INT4), ("int8", Type::INT8)] {
        let multiply: RowFunction = |a, out| out.put(fit(a.int(0).checked_mul(a.int(1)))?);
        declare_scaling(b, integer, [multiply, multiply, |a, out| out.put(fit(a.int(0).checked_div(divisor(a)?))?)]);
    }
    for float in [("flt4", Type::FLOAT4), ("flt8", Type::FLOAT8)] {
        let bodies: [RowFunction; 3] = [
            |a, out| out.put(times_float(a.int(0), a.float(1))?),
            |a, out| out.put(times_float(a.int(1), a.float(0))?),
            |a, out| out.put(fit(float::to_i64(float::divide(Kind::Float8, a.int(0) as f64, a.float(1))?))?),
        ];
        declare_scaling(b, float, bodies);
    }
    b.scalar("cashlarger(money, money) money", |a, out| out.put(a.int(0).max(a.int(1)))).infallible();
    b.scalar("cashsmaller(money, money) money", |a, out| out.put(a.int(0).min(a.int(1)))).infallible();
    b.scalar("cash_words(money) text", |a, out| out.put(words::spell(a.int(0)))).infallible();
    b.aggregate("sum(money) money", |_, _| {
        grouped::<Total>(|total, _, out| out.put(total.0.map(|cents| fit(cents.try_into().ok())).transpose()?))
    });

    // The casts are stable because the scale belongs to `lc_monetary` too.
    for signature in ["money(int4) money", "money(int8) money"] {
        b.cast(CastContext::Assignment)
            .scalar(signature, |a, out| out.put(fit(a.int(0).checked_mul(CENTS_IN_DOLLAR))?))
            .stable();
    }
    b.cast(CastContext::Assignment)
        .scalar("money(numeric) money", |a, out| {
            out.put(a.numeric(0).multiply(&Numeric::from_wide(CENTS_IN_DOLLAR.into(), 0))?.to_integer("money")?)
        })
        .stable();
    b.cast(CastContext::Assignment)
        .scalar("numeric(money) numeric", |a, out| out.put(Numeric::from_wide(a.int(0).into(), SCALE)))
        .stable()
        .infallible();
}
