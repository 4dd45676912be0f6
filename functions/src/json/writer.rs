//! Writes SQL values as `json` or as `jsonb`, straight into a result.

use cottle_types::interrupt::descend;
use cottle_types::{
    Array, Call, Column, Composite, Datum, Kind, Numeric, Result, Type, as_text, bail, check_size, forms,
};

use super::assembly::{Assembly, Opening};
use super::binary::{self, Jsonb};
use super::{Shape, text};
use crate::datetime;

/// Builds a function's result. The spacing that its methods take is for `json`, and `jsonb` has none.
pub(super) struct Writer<'a> {
    call: &'a Call<'a>,
    is_binary: bool,
    document: Assembly<'a>,
    start: usize,
}

impl Writer<'_> {
    /// Appends the one value that `write` writes, in the type of the call's result.
    pub fn put(call: &Call<'_>, out: &mut Column, write: impl FnOnce(&mut Writer<'_>) -> Result<()>) -> Result<()> {
        let is_binary = call.result.kind == Kind::Jsonb;
        out.push_with(|buffer| {
            write(&mut Writer { call, is_binary, start: buffer.len(), document: Assembly::new(buffer) })
        })
    }

    /// Appends brackets, commas or spaces.
    #[inline]
    pub fn punctuate(&mut self, text: &str) {
        if !self.is_binary {
            text.bytes().for_each(|byte| self.document.out.push(byte));
        }
    }

    /// Starts an array or an object.
    #[inline]
    pub fn open(&mut self, bracket: &str) -> Opening {
        self.punctuate(bracket);
        self.document.open()
    }

    /// Ends the array or the object whose opening that is.
    pub fn close(&mut self, opening: Opening, shape: Shape, bracket: &str) -> Result<()> {
        self.punctuate(bracket);
        match shape {
            _ if !self.is_binary => check_size(self.document.out.len() - self.start),
            Shape::Array => self.document.close_array(opening),
            _ => self.document.close_object(opening),
        }
    }

    /// Follows each element of an array, and each value of an object.
    #[inline]
    pub fn end_child(&mut self) -> Result<()> {
        if self.is_binary {
            self.document.end_child();
        }
        check_size(self.document.out.len() - self.start)
    }

    /// Writes a member's key, and the colon after it.
    #[inline]
    pub fn key(&mut self, key: &[u8], colon: &str) {
        if self.is_binary {
            self.document.out.extend_from_slice(key);
            self.document.end_child();
        } else {
            text::write_string(key, self.document.out);
            self.punctuate(colon);
        }
    }

    /// The text of a value that serves as a key. `room` holds it if the value is not text already.
    #[inline]
    pub fn key_text<'k>(&self, ty: Type, key: &Datum<'k>, room: &'k mut Vec<u8>) -> Result<&'k [u8]> {
        match ty.kind {
            _ if key.is_null() && self.is_binary => bail!(INVALID_PARAMETER_VALUE, "key must not be null"),
            _ if key.is_null() => bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for object key"),
            Kind::Array | Kind::Record | Kind::Json | Kind::Jsonb => {
                bail!(INVALID_PARAMETER_VALUE, "key value must be scalar, not array, composite, or json")
            }
            Kind::Text | Kind::Varchar | Kind::Unknown => Ok(key.bytes()),
            _ => {
                room.clear();
                write_scalar_text(ty, key, self.call, room).map(|()| &room[..])
            }
        }
    }

    /// Writes a string.
    #[inline]
    pub fn string(&mut self, text: &[u8]) {
        match self.is_binary {
            true => binary::write_string(text, self.document.out),
            false => text::write_string(text, self.document.out),
        }
    }

    /// Writes a value that is already in the form of the result.
    pub fn verbatim(&mut self, bytes: &[u8]) {
        self.document.out.extend_from_slice(bytes);
    }

    /// Writes any SQL value. `comma` separates the children of this value alone.
    pub fn value(&mut self, ty: Type, value: &Datum<'_>, comma: &str) -> Result<()> {
        let out = &mut *self.document.out;
        match (ty.kind, self.is_binary) {
            (_, is_binary) if value.is_null() => self.verbatim(if is_binary { binary::NULL.0 } else { b"null" }),
            (Kind::Text | Kind::Varchar | Kind::Bpchar, _) => self.string(value.bytes()),
            (Kind::Json, false) | (Kind::Jsonb, true) => self.verbatim(value.bytes()),
            (Kind::Json, true) => text::to_binary(value.text(), out)?,
            (Kind::Jsonb, false) => Jsonb(value.bytes()).write_text(out)?,
            (Kind::Array, _) => self.array(&Array::new(value.bytes()), 0, &mut 0, comma)?,
            (Kind::Record, _) => self.record(Composite::new(value.bytes()), comma)?,
            (Kind::Bool, true) => binary::write_boolean(value.bool(), out),
            (Kind::Int2 | Kind::Int4 | Kind::Int8, true) => binary::write_number(&value.int().into(), out),
            (Kind::Int2 | Kind::Int4 | Kind::Int8, false) => forms::integer::write(value.int(), out),
            (Kind::Numeric, true) if value.numeric().is_finite() => binary::write_number(value.numeric(), out),
            _ => self.by_text(ty, value)?,
        }
        Ok(())
    }

    /// Writes a scalar's text form, as a string unless it is a finite number or a boolean.
    fn by_text(&mut self, ty: Type, value: &Datum<'_>) -> Result<()> {
        let out = &mut *self.document.out;
        let start = out.len();
        let is_numeric = matches!(ty.kind, Kind::Float4 | Kind::Float8 | Kind::Numeric);
        let opening = if self.is_binary { Shape::String as u8 } else { b'"' };
        if !is_numeric && ty.kind != Kind::Bool {
            out.push(opening);
        }
        write_scalar_text(ty, value, self.call, out)?;
        if ty.kind == Kind::Bool || (is_numeric && out.last().is_some_and(u8::is_ascii_digit)) {
            if self.is_binary {
                let number = Numeric::parse(as_text(&out[start..]))?;
                out.truncate(start);
                binary::write_number(&number, out);
            }
            return Ok(());
        }
        if is_numeric {
            out.insert(start, opening);
        }
        if self.is_binary {
            return Ok(());
        }
        if start + 1 + cottle_types::plain_json_length(&out[start + 1..]) == out.len() {
            out.push(b'"');
        } else {
            let text = out.split_off(start);
            text::write_string(&text[1..], out);
        }
        Ok(())
    }

    fn record(&mut self, record: Composite<'_>, comma: &str) -> Result<()> {
        descend()?;
        let is_anonymous = record.type_oid() == Type::RECORD.oid;
        let declared = if is_anonymous { None } else { Some(self.call.composite_fields(record.type_oid())?) };
        let opening = self.open("{");
        for (index, field) in record.fields().enumerate() {
            self.punctuate(if index > 0 { comma } else { "" });
            match declared.as_ref().and_then(|fields| fields.get(index)) {
                Some(declared) => self.key(declared.name.as_bytes(), ":"),
                None if field.name.is_empty() => self.key(format!("f{}", index + 1).as_bytes(), ":"),
                None => self.key(field.name.as_bytes(), ":"),
            }
            self.value(field.ty, &field.value, ",")?;
            self.end_child()?;
        }
        self.close(opening, Shape::Object, "}")
    }

    /// Writes one list of the dimension at that depth, whose elements are those from `next` on.
    fn array(&mut self, array: &Array<'_>, depth: usize, next: &mut usize, comma: &str) -> Result<()> {
        descend()?;
        let opening = self.open("[");
        for index in 0..array.dimensions().get(depth).map_or(0, |dimension| dimension.length) {
            self.punctuate(if index > 0 { comma } else { "" });
            if depth + 1 < array.dimensions().len() {
                self.array(array, depth + 1, next, ",")?;
            } else {
                self.value(array.element, &array.get(*next), ",")?;
                *next += 1;
            }
            self.end_child()?;
        }
        self.close(opening, Shape::Array, "]")
    }
}

/// Appends a scalar's text as JSON has it, with no quotes or escapes.
fn write_scalar_text(ty: Type, value: &Datum<'_>, call: &Call<'_>, out: &mut Vec<u8>) -> Result<()> {
    match ty.kind {
        Kind::Bool => out.extend_from_slice(if value.bool() { b"true" } else { b"false" }),
        Kind::Date | Kind::Timestamp | Kind::TimestampTz => {
            datetime::output::write(ty.kind, value, true, call.environment, out)
        }
        _ => forms::write_text(ty, value, call.environment, out)?,
    }
    Ok(())
}
