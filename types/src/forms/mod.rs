//! The text and binary forms of every type, as clients and COPY read and write them.

pub mod boolean;
pub mod enumeration;
pub mod float;
pub mod integer;
pub mod string;

use crate::interrupt::{COUNTED_SIZE, STEP, interruptible, spend};
use crate::kind::tabled_kinds;
use crate::range::RangeFamily;
use crate::value::as_text;
use crate::{BinaryForm, Column, Composite, Datum, Environment, Error, Form, Kind, Result, Type, Value};
use crate::{array, bail, composite};

/// The white space that may surround a value's text.
#[inline]
pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t'..='\r')
}

/// Whether the same text always gives the same value, whatever the settings, the clock and the catalog.
pub fn input_is_immutable(ty: Type) -> bool {
    let kind = ty.element().unwrap_or(ty).kind;
    match kind.operations() {
        _ if let Some(family) = RangeFamily::built_in(ty.element().unwrap_or(ty)) => input_is_immutable(family.subtype),
        Some(operations) => !operations.input_varies && operations.subtype.is_none_or(input_is_immutable),
        None => !matches!(kind, Kind::Enum | Kind::Record | Kind::Array),
    }
}

/// Whether a value's text may be kept in a plan or an index.
pub fn output_is_immutable(ty: Type) -> bool {
    match ty.kind.operations() {
        _ if let Some(family) = RangeFamily::built_in(ty) => output_is_immutable(family.subtype),
        Some(operations) => !operations.output_varies && operations.subtype.is_none_or(output_is_immutable),
        None => input_is_immutable(ty),
    }
}

/// Checks that bytes from a client are UTF-8 with no NUL, as every string value must be.
#[inline]
pub fn check_text(bytes: &[u8]) -> Result<&str> {
    let at = match std::str::from_utf8(bytes) {
        Ok(text) => match memchr::memchr(0, bytes) {
            None => return Ok(text),
            Some(at) => at,
        },
        Err(error) => error.valid_up_to(),
    };
    let length = (bytes[at].leading_ones() as usize).clamp(1, 4);
    let shown: Vec<String> = bytes[at..].iter().take(length).map(|byte| format!("0x{byte:02x}")).collect();
    bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": {}", shown.join(" "))
}

/// Reads a text form. A domain's own constraints are the caller's to check.
pub fn input_text(ty: Type, typmod: i32, text: &str, environment: &dyn Environment) -> Result<Value> {
    if ty.kind.is_integer() {
        return integer::parse(ty.kind, text).map(Value::Int);
    }
    let mut column = Column::of(ty);
    push_text(ty, typmod, text, environment, &mut column).map(|()| column.value(0))
}

/// Reads one value from the binary form that a client sent, and applies the type modifier.
pub fn input_binary(ty: Type, typmod: i32, bytes: &[u8], environment: &dyn Environment) -> Result<Value> {
    let mut column = Column::of(ty);
    push_binary(ty, typmod, bytes, environment, &mut column).map(|()| column.value(0))
}

/// Reads a text form, and appends its value to `out`.
#[inline]
pub fn push_text(ty: Type, typmod: i32, text: &str, environment: &dyn Environment, out: &mut Column) -> Result<()> {
    converting(text.len(), environment, || read_text(ty, typmod, text, environment, out))
}

/// Runs the conversion of a value to or from one of its forms, which for a large one can be interrupted.
#[inline]
fn converting(cost: usize, environment: &dyn Environment, convert: impl FnOnce() -> Result<()>) -> Result<()> {
    if cost < COUNTED_SIZE { convert() } else { interruptible(environment, || spend(cost).and_then(|()| convert())) }
}

fn read_text(ty: Type, typmod: i32, text: &str, environment: &dyn Environment, out: &mut Column) -> Result<()> {
    use Kind::*;
    match ty.kind {
        Int2 | Int4 | Int8 => out.put(integer::parse(ty.kind, text)?),
        Text | Unknown => out.put(text),
        Varchar | Bpchar | Name => string::push_fitted(ty.kind, typmod, false, text, out),
        Bool => out.put(boolean::parse(text).ok_or_else(|| Error::invalid_input("boolean", text))?),
        Float4 | Float8 => out.put(float::parse(ty.kind, text)?),
        Numeric => out.put(crate::Numeric::parse(text)?.with_typmod(typmod)?),
        Void => out.put(()),
        Enum => out.put(enumeration::parse(ty, text, environment)?),
        Array => out.push_with(|buffer| array::forms::parse(ty, typmod, text, environment, buffer)),
        Record => out.push_with(|buffer| composite::forms::parse(ty, text, environment, buffer)),
        tabled_kinds!() => {
            (ty.kind.required_operations()?.read_text)(&Form { ty, typmod, environment }, text, out)?;
            fit_last(ty, typmod, out)
        }
        Pseudo => bail!(FEATURE_NOT_SUPPORTED, "cannot accept a value of type {ty}"),
    }
}

/// Fits the value that a declared type has just read to its modifier, so that no reader can forget to.
#[inline]
fn fit_last(ty: Type, typmod: i32, out: &mut Column) -> Result<()> {
    if typmod < 0 || !ty.kind.is_declared() {
        return Ok(());
    }
    let value = out.value(out.len() - 1);
    out.truncate(out.len() - 1);
    apply_typmod(ty, typmod, false, value.datum(), out)
}

/// Appends an element of an array or a field of a record, from its text or NULL, and checks it against its domain.
pub fn push_member(
    ty: Type,
    typmod: i32,
    text: Option<&str>,
    environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
    spend(STEP)?;
    match text {
        Some(text) => push_text(ty, typmod, text, environment, out)?,
        None => out.push_null(),
    }
    if ty.builtin().is_some() { Ok(()) } else { environment.check_domain(ty, &out.datum(out.len() - 1)) }
}

/// Appends a member's text, in quotes if asked, with the `escape` of each quote and backslash before it.
fn write_quoted(text: &[u8], quoted: bool, escape: fn(u8) -> u8, out: &mut Vec<u8>) {
    out.extend(quoted.then_some(b'"'));
    let mut copied = 0;
    for at in memchr::memchr2_iter(b'"', b'\\', text) {
        out.extend_from_slice(&text[copied..at]);
        out.push(escape(text[at]));
        copied = at;
    }
    out.extend_from_slice(&text[copied..]);
    out.extend(quoted.then_some(b'"'));
}

/// Puts the member's text at `out[start..]` in quotes if it is empty, or holds white space, a comma, a quote, a
/// backslash or a bracket of the same kind as `bracket`.
#[inline]
pub(crate) fn quote_if_special(start: usize, bracket: u8, escape: fn(u8) -> u8, out: &mut Vec<u8>) {
    const QUOTES: u8 = 1;
    const ESCAPES: u8 = 2;
    const PARENTHESIS: u8 = 4;
    const BRACE: u8 = 8;
    static NEEDS: [u8; 256] = {
        let (mut needs, mut byte) = ([0; 256], 0);
        while byte < 128 {
            needs[byte as usize] = match byte {
                b',' | b' ' | b'\t'..=b'\r' => QUOTES,
                b'"' | b'\\' => ESCAPES,
                b'(' | b')' => PARENTHESIS,
                b'{' | b'}' => BRACE,
                _ => 0,
            };
            byte += 1;
        }
        needs
    };
    let needs = out[start..].iter().fold(0, |needs, &byte| needs | NEEDS[usize::from(byte)]);
    let needs_quotes = start == out.len() || needs & (QUOTES | NEEDS[usize::from(bracket)]) != 0;
    if needs & ESCAPES != 0 {
        let text = out.split_off(start);
        write_quoted(&text, true, escape, out);
    } else if needs_quotes {
        out.insert(start, b'"');
        out.push(b'"');
    }
}

/// Reads a binary form piece by piece.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next `length` bytes. It is a protocol violation if there are fewer.
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        match self.0.split_off(..length) {
            Some(bytes) => Ok(bytes),
            None => bail!(PROTOCOL_VIOLATION, "insufficient data left in message"),
        }
    }

    /// The next `N` bytes, as an array.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(crate::stored::at(self.take(N)?, 0))
    }

    /// The next four bytes, as a big-endian integer.
    pub fn int32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    /// The next eight bytes, as a big-endian integer.
    pub fn int64(&mut self) -> Result<i64> {
        self.array().map(i64::from_be_bytes)
    }

    /// Takes all the bytes that are left.
    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// Appends to `out` a value that comes after its length, which is -1 for NULL.
    pub fn counted(&mut self, ty: Type, typmod: i32, environment: &dyn Environment, out: &mut Column) -> Result<()> {
        spend(STEP)?;
        match self.int32()? {
            -1 => out.push_null(),
            length => push_binary(ty, typmod, self.take(length as usize)?, environment, out)?,
        }
        environment.check_domain(ty, &out.datum(out.len() - 1))
    }
}

/// Reads a binary form, and appends its value to `out`.
#[inline]
pub fn push_binary(ty: Type, typmod: i32, bytes: &[u8], environment: &dyn Environment, out: &mut Column) -> Result<()> {
    converting(bytes.len(), environment, || read_binary(ty, typmod, bytes, environment, out))
}

fn read_binary(ty: Type, typmod: i32, bytes: &[u8], environment: &dyn Environment, out: &mut Column) -> Result<()> {
    use Kind::*;
    let (reader, len) = (&mut Reader(bytes), out.len());
    let as_text_form =
        |reader: &mut Reader<'_>, out: &mut Column| push_text(ty, typmod, check_text(reader.rest())?, environment, out);
    match ty.kind {
        Bool => out.put(reader.array()? != [0]),
        Int2 => out.put(i64::from(i16::from_be_bytes(reader.array()?))),
        Int4 => out.put(reader.int32()?),
        Int8 => out.put(reader.int64()?),
        Float4 => out.put(f64::from(f32::from_be_bytes(reader.array()?))),
        Float8 => out.put(f64::from_be_bytes(reader.array()?)),
        Numeric => out.put(crate::Numeric::read_binary(reader.rest())?.with_typmod(typmod)?),
        Text | Unknown | Varchar | Bpchar | Name | Enum => as_text_form(reader, out),
        Void => out.put(()),
        Array => out.push_with(|buffer| array::forms::read_binary(ty, typmod, reader, environment, buffer)),
        Record => out.push_with(|buffer| composite::forms::read_binary(ty, reader, environment, buffer)),
        tabled_kinds!() => match ty.kind.required_operations()?.binary {
            BinaryForm::Text => as_text_form(reader, out),
            BinaryForm::VersionedText(version) => match reader.array()? {
                [given] if given == version => as_text_form(reader, out),
                [given] => bail!(INVALID_BINARY_REPRESENTATION, "unsupported {ty} version number {given}"),
            },
            BinaryForm::Own { read, .. } => {
                read(&Form { ty, typmod, environment }, reader, out).and_then(|()| fit_last(ty, typmod, out))
            }
        },
        Pseudo => bail!(FEATURE_NOT_SUPPORTED, "cannot accept a value of type {ty}"),
    }?;
    if !reader.0.is_empty() {
        out.truncate(len);
        bail!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format");
    }
    Ok(())
}

/// Appends the text form of a row that is not NULL.
#[inline]
pub fn output_text(
    ty: Type,
    column: &Column,
    row: usize,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    match ty.kind {
        Kind::Int2 | Kind::Int4 | Kind::Int8 => integer::write(column.int(row), out),
        Kind::Text | Kind::Varchar | Kind::Bpchar => out.extend_from_slice(column.bytes(row)),
        _ => write_text(ty, &column.datum(row), environment, out)?,
    }
    Ok(())
}

/// Appends the binary form of a row that is not NULL.
#[inline]
pub fn output_binary(
    ty: Type,
    column: &Column,
    row: usize,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    let value = column.datum(row);
    converting(value.cost(), environment, || write_binary(ty, &value, environment, out))
}

/// Appends the text form of a value that is not NULL.
#[inline]
pub fn write_text(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    converting(value.cost(), environment, || write_by_kind(ty, value, environment, out))
}

fn write_by_kind(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    use Kind::*;
    match ty.kind {
        Bool => out.push(if value.bool() { b't' } else { b'f' }),
        Int2 | Int4 | Int8 => integer::write(value.int(), out),
        Float4 | Float8 => float::write(ty.kind, value.float(), environment.extra_float_digits(), out),
        Numeric => value.numeric().write_text(out),
        Text | Varchar | Bpchar | Name | Unknown | Void | Pseudo => out.extend_from_slice(value.bytes()),
        Enum => out.extend_from_slice(environment.enum_label(crate::Oid(value.int() as u32))?.name.as_bytes()),
        Array => array::forms::write_text(ty, &crate::Array::new(value.bytes()), environment, out)?,
        Record => composite::forms::write_text(Composite::new(value.bytes()), environment, out)?,
        tabled_kinds!() => {
            (ty.kind.required_operations()?.write_text)(&Form { ty, typmod: -1, environment }, value, out)?
        }
    }
    Ok(())
}

/// A value's text form, as a new string.
pub fn to_text(ty: Type, value: &Datum<'_>, environment: &dyn Environment) -> Result<String> {
    let mut text = Vec::new();
    write_text(ty, value, environment, &mut text)?;
    Ok(as_text(&text).to_owned())
}

/// Appends the binary form of a value that is not NULL.
pub fn write_binary(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    use Kind::*;
    match ty.kind {
        Bool | Int2 | Int4 | Int8 | Float4 | Float8 => write_fixed(ty.kind, value, out),
        Numeric => value.numeric().write_binary(out),
        Text | Varchar | Bpchar | Name | Unknown | Void | Pseudo => out.extend_from_slice(value.bytes()),
        Enum => write_text(ty, value, environment, out)?,
        Array => array::forms::write_binary(ty, &crate::Array::new(value.bytes()), environment, out)?,
        Record => composite::forms::write_binary(Composite::new(value.bytes()), environment, out)?,
        tabled_kinds!() => match ty.kind.required_operations()?.binary {
            BinaryForm::Text => write_text(ty, value, environment, out)?,
            BinaryForm::VersionedText(version) => {
                out.push(version);
                write_text(ty, value, environment, out)?;
            }
            BinaryForm::Own { write, .. } => write(&Form { ty, typmod: -1, environment }, value, out)?,
        },
    }
    Ok(())
}

/// Appends a value of fixed width in network order.
#[inline]
pub(crate) fn write_fixed(kind: Kind, value: &Datum<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(&crate::stored::fixed_bits(kind, value).to_be_bytes()[8 - kind.stored_width()..]);
}

/// Appends a binary form after its length, which is -1 for NULL.
pub fn write_counted(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    out.extend_from_slice(&(-1i32).to_be_bytes());
    if !value.is_null() {
        let start = out.len();
        write_binary(ty, value, environment, out)?;
        crate::check_size(out.len() - start)?;
        let length = (out.len() - start) as i32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// Appends a value to `out`, fitted to a type modifier.
pub fn apply_typmod(ty: Type, typmod: i32, explicit: bool, value: Datum<'_>, out: &mut Column) -> Result<()> {
    use Kind::*;
    match ty.kind {
        _ if typmod < 0 || value.is_null() => out.put(value),
        Varchar | Bpchar => string::push_fitted(ty.kind, typmod, explicit, value.text(), out),
        Numeric => out.put(value.numeric().with_typmod(typmod)?),
        Array => {
            let array = crate::Array::new(value.bytes());
            let mut fitted = Column::of(array.element);
            for element in array.iter() {
                apply_typmod(array.element, typmod, explicit, element, &mut fitted)?;
                crate::check_size(fitted.memory_size())?;
            }
            out.push_with(|buffer| {
                crate::Array::write_each(array.element, array.dimensions(), &|index| fitted.datum(index), buffer)
            })
        }
        kind => match kind.operations().and_then(|operations| operations.fit) {
            Some(fit) => fit(ty, typmod, explicit, &value, out),
            None => out.put(value),
        },
    }
}
