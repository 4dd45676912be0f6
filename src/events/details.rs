//! The bytes in which an event keeps what is its own: a key's values, or a row's records.

use cottle_types::{Error, Numeric, Result, Value};

pub(super) fn cut_short() -> Error {
    Error::internal("a pending event is cut short")
}

/// Appends bytes, or their absence, after their length.
pub(crate) fn write_part(part: Option<&[u8]>, out: &mut Vec<u8>) {
    out.extend_from_slice(&part.map_or(u32::MAX, |part| part.len() as u32).to_le_bytes());
    out.extend_from_slice(part.unwrap_or_default());
}

/// Takes what [`write_part`] wrote off the front.
pub(crate) fn read_part<'a>(details: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    match u32::from_le_bytes(read_array(details)?) {
        u32::MAX => Ok(None),
        length => details.split_off(..length as usize).map(Some).ok_or_else(cut_short),
    }
}

fn read_array<const N: usize>(details: &mut &[u8]) -> Result<[u8; N]> {
    let (bytes, rest) = details.split_first_chunk().ok_or_else(cut_short)?;
    *details = rest;
    Ok(*bytes)
}

const NULL: u8 = 0;
const BOOL: u8 = 1;
const INT: u8 = 2;
const FLOAT: u8 = 3;
const NUMERIC: u8 = 4;
const BYTES: u8 = 5;

/// Appends values, each with its kind.
pub(crate) fn write_values(values: &[Value], out: &mut Vec<u8>) {
    for value in values {
        match value {
            Value::Null => out.push(NULL),
            Value::Bool(value) => out.extend([BOOL, u8::from(*value)]),
            Value::Int(value) => out.extend([INT].into_iter().chain(value.to_le_bytes())),
            Value::Float(value) => out.extend([FLOAT].into_iter().chain(value.to_le_bytes())),
            Value::Numeric(value) => {
                let mut stored = Vec::new();
                value.write_stored(&mut stored);
                out.push(NUMERIC);
                write_part(Some(&stored), out);
            }
            Value::Bytes(bytes) => {
                out.push(BYTES);
                write_part(Some(bytes), out);
            }
        }
    }
}

/// Reads all that [`write_values`] wrote.
pub(crate) fn read_values(mut details: &[u8]) -> Result<Vec<Value>> {
    let mut values = Vec::new();
    while let Some(&tag) = details.split_off_first() {
        values.push(match tag {
            BOOL => Value::Bool(read_array(&mut details)? != [0]),
            INT => Value::Int(i64::from_le_bytes(read_array(&mut details)?)),
            FLOAT => Value::Float(f64::from_le_bytes(read_array(&mut details)?)),
            NUMERIC => read_part(&mut details)?.map(Numeric::read_stored).into(),
            BYTES => read_part(&mut details)?.map(<[u8]>::to_vec).into(),
            _ => Value::Null,
        });
    }
    Ok(values)
}
