//! Text and binary forms.

use crate::{Column, Datum, Environment, Error, Kind, Numeric, Result, Type, Value};

pub(crate) fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t'..='\r')
}

/// Whether the same text always gives the same value, whatever the settings, the clock and the catalog.
pub fn input_is_immutable(ty: Type) -> bool {
    use Kind::*;
    let kind = ty.element().unwrap_or(ty).kind;
    !matches!(kind, Date | Time | TimeTz | Timestamp | TimestampTz | Interval | Enum | Record | Array)
        && !kind.is_object_name()
}

pub fn output_is_immutable(ty: Type) -> bool {
    input_is_immutable(ty)
}

/// Checks that bytes from a client are UTF-8 with no NUL.
pub fn check_text(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| crate::error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence"))
}

pub fn input_text(ty: Type, typmod: i32, text: &str, environment: &dyn Environment) -> Result<Value> {
    let mut column = Column::of(ty);
    push_text(ty, typmod, text, environment, &mut column).map(|()| column.value(0))
}

pub fn input_binary(ty: Type, typmod: i32, bytes: &[u8], environment: &dyn Environment) -> Result<Value> {
    let mut column = Column::of(ty);
    push_binary(ty, typmod, bytes, environment, &mut column).map(|()| column.value(0))
}

/// Reads a text form, and appends its value to `out`.
pub fn push_text(ty: Type, _typmod: i32, text: &str, _environment: &dyn Environment, out: &mut Column) -> Result<()> {
    match ty.kind {
        Kind::Numeric => out.put(Numeric::parse(text)?),
        _ => Err(Error::unsupported(ty)),
    }
}

/// Reads a binary form, and appends its value to `out`.
pub fn push_binary(
    ty: Type,
    _typmod: i32,
    bytes: &[u8],
    _environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
    match ty.kind {
        Kind::Numeric => out.put(Numeric::read_binary(bytes)?),
        _ => Err(Error::unsupported(ty)),
    }
}

/// Appends the text form of a row that is not NULL.
pub fn output_text(
    ty: Type,
    column: &Column,
    row: usize,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    write_text(ty, &column.datum(row), environment, out)
}

/// Appends the binary form of a row that is not NULL.
pub fn output_binary(
    ty: Type,
    column: &Column,
    row: usize,
    _environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    if ty.kind != Kind::Numeric {
        return Err(Error::unsupported(ty));
    }
    column.numeric(row).write_binary(out);
    Ok(())
}

pub fn write_text(ty: Type, _value: &Datum<'_>, _environment: &dyn Environment, _out: &mut Vec<u8>) -> Result<()> {
    Err(Error::unsupported(ty))
}

pub fn to_text(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<String> {
    let mut text = Vec::new();
    write_text(ty, value, environment, &mut text)?;
    Ok(crate::value::as_text(&text).to_owned())
}

pub(crate) fn apply_typmod(
    ty: Type,
    _typmod: i32,
    _explicit: bool,
    _value: Datum<'_>,
    _out: &mut Column,
) -> Result<()> {
    Err(Error::unsupported(ty))
}
