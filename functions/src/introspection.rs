//! Functions that ask about values and types rather than compute with them.

use cottle_types::{Builder, Column, Composite, Datum, Error, Member, Numeric, Result, Row, Type, forms};

/// Why the first argument is no value of the type that the second names, if it is not.
fn input_error(a: &Row<'_>) -> Result<Option<Error>> {
    let (ty, typmod) = a.environment().parse_type_name(a.text(1))?;
    match forms::push_member(ty, typmod, Some(a.text(0)), a.environment(), &mut Column::of(ty)) {
        Err(error) if matches!(error.state.class(), "0A" | "57" | "XX") || error.state.as_str() == "42501" => {
            Err(error)
        }
        result => Ok(result.err()),
    }
}

fn input_error_info(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let error = input_error(a)?;
    let texts = error.as_ref().map_or([None; 4], |error| {
        [Some(error.message.as_str()), error.detail.as_deref(), error.hint.as_deref(), Some(error.state.as_str())]
    });
    let members = ["message", "detail", "hint", "sql_error_code"].into_iter().zip(texts).map(|(name, text)| Member {
        name,
        ty: Type::TEXT,
        value: text.map_or(Datum::Null, |text| Datum::Bytes(text.as_bytes())),
    });
    out.push_with(|buffer| Composite::write(Type::RECORD, members, buffer))
}

const SIZE_UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];

/// A size in the largest unit of which it has at least ten.
fn pretty_size(size: &Numeric) -> Result<String> {
    if size.abs() < Numeric::from(10 * 1024) {
        return Ok(format!("{size} bytes"));
    }
    let (mut halves, mut unit) = (size.divide_whole(&512.into())?, 1);
    while unit + 1 < SIZE_UNITS.len() && halves.abs() >= Numeric::from(20 * 1024 - 1) {
        (halves, unit) = (halves.divide_whole(&1024.into())?, unit + 1);
    }
    Ok(format!("{} {}", halves.add(&halves.signum().into())?.divide_whole(&2.into())?, SIZE_UNITS[unit]))
}

fn size_in_bytes(text: &str) -> Result<i64> {
    let invalid = || Error::invalid_parameter(format!("invalid size: \"{text}\""));
    let number = text.trim().trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = &text.trim()[number.len()..];
    let power = SIZE_UNITS.iter().position(|name| name.eq_ignore_ascii_case(unit));
    let power = power.or(matches!(unit, "" | "b" | "B").then_some(0)).ok_or_else(invalid)?;
    Numeric::parse(number).map_err(|_| invalid())?.multiply(&(1i64 << (10 * power)).into())?.to_integer("bigint")
}

pub(crate) fn declare(b: &mut Builder) {
    b.scalar("pg_input_is_valid(text, text) bool", |a, out| out.put(input_error(a)?.is_none())).stable();
    b.scalar(
        "pg_input_error_info(value text, type_name text) (message text, detail text, hint text, sql_error_code text)",
        input_error_info,
    )
    .stable();
    b.scalar("to_regtypemod(text) int4", |a, out| match a.environment().parse_type_name(a.text(0)) {
        Err(error) if matches!(error.state.as_str(), "42704" | "3F000") => out.put(None::<i32>),
        found => out.put(found?.1),
    })
    .stable();
    // No value is compressed.
    b.scalar("pg_column_compression(any) text", |_, out| out.put(None::<&str>)).stable();
    b.scalar("pg_typeof(any) regtype", |a, out| out.put(a.ty(0).oid))
        .lax()
        .stable()
        .known_as(cottle_types::Semantics::TypeOf);
    b.scalar("num_nulls(variadic any) int4", |a, out| {
        out.put((0..a.count()).filter(|&index| a.is_null(index)).count())
    })
    .lax();
    b.scalar("num_nonnulls(variadic any) int4", |a, out| {
        out.put((0..a.count()).filter(|&index| !a.is_null(index)).count())
    })
    .lax();
    b.scalar("pg_size_pretty(int8) text", |a, out| out.put(pretty_size(&a.int(0).into())?));
    b.scalar("pg_size_pretty(numeric) text", |a, out| out.put(pretty_size(a.numeric(0))?));
    b.scalar("pg_column_size(any) int4", |a, out| {
        let mut stored = Vec::new();
        cottle_types::stored::write(a.ty(0).kind, &a.datum(0), &mut stored);
        out.put(stored.len())
    })
    .stable()
    .known_as(cottle_types::Semantics::StoredLength);
    b.scalar("pg_size_bytes(text) int8", |a, out| out.put(size_in_bytes(a.text(0))?));
}
