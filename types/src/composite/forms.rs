//! The text and binary forms of records.

use super::{Composite, Member};
use crate::forms::{self, Reader, is_space};
use crate::interrupt::descend;
use crate::{Column, Environment, Error, Oid, Result, Type, bail, check_size};

/// Appends a record whose fields are the first rows of the columns.
pub fn write_columns(ty: Type, fields: &[(Type, Column)], out: &mut Vec<u8>) -> Result<()> {
    Composite::write(ty, fields.iter().map(|(ty, column)| Member { name: "", ty: *ty, value: column.datum(0) }), out)
}

/// Reads one field up to the comma or parenthesis after it. An empty one is NULL.
fn next_field(rest: &mut &str) -> Option<Option<String>> {
    let (mut text, mut quoted, start) = (String::new(), false, rest.len());
    while quoted || !rest.starts_with([',', ')']) {
        let mut characters = rest.chars();
        match characters.next()? {
            '\\' => text.push(characters.next()?),
            '"' if quoted && characters.as_str().starts_with('"') => text.push(characters.next()?),
            '"' => quoted = !quoted,
            c => text.push(c),
        }
        *rest = characters.as_str();
    }
    Some((rest.len() < start).then_some(text))
}

pub fn parse(ty: Type, text: &str, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    if ty == Type::RECORD {
        return Err(Error::unsupported("input of anonymous composite types"));
    }
    let malformed =
        |detail| crate::error!(INVALID_TEXT_REPRESENTATION, "malformed record literal: \"{text}\"").with_detail(detail);
    let mut rest =
        text.trim_start_matches(is_space).strip_prefix('(').ok_or_else(|| malformed("Missing left parenthesis."))?;
    let mut fields = Vec::new();
    for field in environment.composite_fields(ty.oid)?.iter() {
        if !fields.is_empty() {
            rest = rest.strip_prefix(',').ok_or_else(|| malformed("Too few columns."))?;
        }
        let (value, mut column) =
            (next_field(&mut rest).ok_or_else(|| malformed("Unexpected end of input."))?, Column::of(field.ty));
        forms::push_member(field.ty, field.typmod, value.as_deref(), environment, &mut column)?;
        fields.push((field.ty, column));
    }
    if !rest.strip_prefix(')').ok_or_else(|| malformed("Too many columns."))?.chars().all(is_space) {
        return Err(malformed("Junk after right parenthesis."));
    }
    write_columns(ty, &fields, out)
}

pub fn write_text(record: Composite<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    write_members(record.fields(), environment, out)
}

/// Appends the text form of the record that has these fields.
pub fn write_members<'a>(
    fields: impl Iterator<Item = Member<'a>>,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    out.push(b'(');
    for (index, field) in fields.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        if !field.value.is_null() {
            let field_start = out.len();
            forms::write_text(field.ty, &field.value, environment, out)?;
            forms::quote_if_special(field_start, b'(', |byte| byte, out);
            check_size(out.len() - start)?;
        }
    }
    out.push(b')');
    Ok(())
}

/// An anonymous record takes its fields' types from the data.
pub fn read_binary(ty: Type, reader: &mut Reader<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let declared = if ty == Type::RECORD { None } else { Some(environment.composite_fields(ty.oid)?) };
    let count = reader.int32()? as usize;
    if count > u16::MAX.into() || declared.as_ref().is_some_and(|fields| fields.len() != count) {
        bail!(DATATYPE_MISMATCH, "wrong number of columns: {count}");
    }
    let mut fields = Vec::new();
    for index in 0..count {
        let oid = Oid(reader.int32()? as u32);
        let (ty, typmod) = match &declared {
            Some(fields) => (fields[index].ty, fields[index].typmod),
            None => (environment.resolve_type(oid)?, -1),
        };
        if oid != ty.oid && ty.builtin().is_some() {
            bail!(
                DATATYPE_MISMATCH,
                "binary data has type {oid} instead of expected {} in record column {}",
                ty.oid,
                index + 1
            );
        }
        let mut column = Column::of(ty);
        reader.counted(ty, typmod, environment, &mut column)?;
        fields.push((ty, column));
    }
    write_columns(ty, &fields, out)
}

pub fn write_binary(record: Composite<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    out.extend_from_slice(&(record.fields().len() as u32).to_be_bytes());
    record.fields().try_for_each(|field| {
        out.extend_from_slice(&field.ty.oid.0.to_be_bytes());
        forms::write_counted(field.ty, &field.value, environment, out)
    })
}
