//! Keys: encodings whose `memcmp` order is SQL's, for indexes, sorts, grouping and hashing. They are stored on disk.
//!
//! No key is a prefix of another, so the keys of several columns can be laid end to end. Equal values have equal keys.
//! NULL is the single byte 0x00 (first) or 0xFF (last), and any other key starts with a byte between the two.
//! A descending key is the ascending one with every bit inverted.
//!
//! | Values | Key |
//! | --- | --- |
//! | booleans, integers and all that is held as one | one byte for 0 to 237; else a byte for the sign and length, then the bytes |
//! | floats, enums (by their order) | 0x01, then eight bytes |
//! | strings | 0x01, the UTF-8, 0x00 |
//! | strings in a locale's order | 0x01, ICU4X's sort key, 0x00; and if the collation is deterministic the UTF-8, 0x00 |
//! | `uuid` | 0x01, then sixteen bytes |
//! | `numeric` | see [`Numeric::write_key`](crate::Numeric) |
//! | others | 0x01, their own order-preserving bytes with 0x00 and 0x01 escaped, 0x00 |

use crate::array::Array;
use crate::compare::without_padding;
use crate::composite::Composite;
use crate::interrupt::{descend, over, spend_if_large};
use crate::{Column, Datum, Environment, Error, Kind, Layout, Oid, Order, Result, Type, bail};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyOrder {
    pub descending: bool,
    pub nulls_first: bool,
}

impl KeyOrder {
    pub const ASCENDING: KeyOrder = KeyOrder { descending: false, nulls_first: false };
    pub const DESCENDING: KeyOrder = KeyOrder { descending: true, nulls_first: true };

    pub fn reversed(self) -> KeyOrder {
        KeyOrder { descending: !self.descending, nulls_first: !self.nulls_first }
    }

    /// The key of NULL.
    #[inline]
    pub fn null_byte(self) -> u8 {
        if self.nulls_first { 0x00 } else { 0xff }
    }
}

const PRESENT: u8 = 0x01;
/// The first byte of the integer zero. The eight before it start negative numbers.
const ZERO: u8 = 0x09;
/// The first byte of the largest one-byte integer. The eight after it start larger ones.
const LAST_SMALL: u8 = 0xf6;

/// Appends the key of one row.
#[inline]
pub fn encode_key(
    ty: Type,
    column: &Column,
    row: usize,
    order: KeyOrder,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    if ty.layout() == Layout::Int && ty.kind != Kind::Enum && !order.descending && !column.is_null(row) {
        write_int(column.int(row), out);
        return Ok(());
    }
    encode_datum_key(ty, &column.datum(row), order, environment, out)
}

/// Appends some of the start of the key of a text in a locale's order, for far less work than the whole key takes.
#[inline]
pub fn encode_key_start(ty: Type, column: &Column, row: usize, order: KeyOrder, out: &mut Vec<u8>) {
    if ty.kind.key_family() == Kind::Text && !column.is_null(row) {
        let start = out.len();
        out.push(PRESENT);
        ty.collation.write_key_start(column.bytes(row), out);
        if order.descending {
            invert(&mut out[start..]);
        }
    }
}

pub fn encode_datum_key(
    ty: Type,
    value: &Datum<'_>,
    order: KeyOrder,
    environment: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    if value.is_null() {
        out.push(order.null_byte());
        return Ok(());
    }
    let start = out.len();
    if write_ascending(ty, value, environment, out)? == Ending::Open {
        escape_from(start + 1, out);
    }
    if order.descending {
        invert(&mut out[start..]);
    }
    Ok(())
}

/// Whether the end of what was written can be found without understanding it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Marked,
    /// It must be escaped and terminated, unless it is part of a larger key that will be.
    Open,
}

fn write_ascending(ty: Type, value: &Datum<'_>, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<Ending> {
    match value {
        Datum::Null => out.push(KeyOrder::ASCENDING.null_byte()),
        Datum::Bool(value) => write_int(i64::from(*value), out),
        Datum::Int(label) if ty.kind == Kind::Enum => {
            write_float(environment.enum_label(Oid(*label as u32))?.order, out)
        }
        Datum::Int(value) => write_int(*value, out),
        Datum::Float(value) => write_float(*value, out),
        Datum::Numeric(value) => {
            spend_if_large(value.cost())?;
            value.write_key(out);
        }
        Datum::Bytes(bytes) => {
            spend_if_large(bytes.len())?;
            out.push(PRESENT);
            return write_bytes(ty, bytes, environment, out);
        }
    }
    Ok(Ending::Marked)
}

fn write_bytes(ty: Type, bytes: &[u8], environment: &dyn Environment, out: &mut Vec<u8>) -> Result<Ending> {
    match ty.kind.key_family() {
        Kind::Text if ty.has_sort_keys() => ty.collation.write_key(bytes, out)?,
        Kind::Bpchar if ty.has_sort_keys() => ty.collation.write_key(without_padding(bytes), out)?,
        Kind::Text | Kind::VarBit => write_terminated(bytes, out),
        Kind::Bpchar => write_terminated(without_padding(bytes), out),
        Kind::Uuid => out.extend_from_slice(bytes),
        Kind::Array => {
            descend()?;
            let array = Array::new(bytes);
            if !array.element.is_orderable() {
                return Err(no_ordering(array.element, environment));
            }
            let element_type = array.element.collated(ty.collation);
            over(array.iter(), |mut elements| {
                elements.try_for_each(|element| write_ascending(element_type, &element, environment, out).map(drop))
            })??;
            out.extend([0, array.dimensions().len() as u8]);
            array.dimensions().iter().for_each(|dimension| write_int(dimension.length.into(), out));
            array.dimensions().iter().for_each(|dimension| write_int(dimension.lower.into(), out));
            return Ok(Ending::Open);
        }
        Kind::Record => {
            descend()?;
            for (position, field) in Composite::new(bytes).fields().enumerate() {
                write_ascending(field.ty.collated(ty.collation.of_field(position)), &field.value, environment, out)?;
            }
            out.push(0);
            return Ok(Ending::Open);
        }
        kind => match kind.operations().map_or(Order::None, |operations| operations.order) {
            Order::None => return Err(no_ordering(ty, environment)),
            Order::Stored => {
                out.extend_from_slice(bytes);
                escape_from(out.len() - bytes.len(), out);
            }
            Order::ByText(write) if ty.has_sort_keys() => {
                let mut text = Vec::new();
                write(bytes, environment, &mut text)?;
                ty.collation.write_key(&text, out)?;
            }
            Order::ByText(write) => {
                write(bytes, environment, out)?;
                out.push(0);
            }
            Order::ByKey { write, .. } => return write(bytes, environment, out).map(|()| Ending::Open),
        },
    }
    Ok(Ending::Marked)
}

fn no_ordering(ty: Type, environment: &dyn Environment) -> Error {
    let name = environment.type_name(ty, -1);
    crate::error!(UNDEFINED_FUNCTION, "could not identify a comparison function for type {name}")
}

#[inline]
pub fn write_terminated(text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(text);
    out.push(0);
}

#[inline]
pub fn write_int(value: i64, out: &mut Vec<u8>) {
    if (0..=i64::from(LAST_SMALL - ZERO)).contains(&value) {
        return out.push(ZERO + value as u8);
    }
    let length = 8 - ((value ^ value >> 63) | 1).leading_zeros() as u8 / 8;
    let mut key = [if value < 0 { ZERO - length } else { LAST_SMALL + length }; 9];
    key[1..].copy_from_slice(&(value << (64 - 8 * length)).to_be_bytes());
    // Copying a fixed size and cutting it back is faster than copying a varying one.
    out.extend_from_slice(&key);
    out.truncate(out.len() - usize::from(8 - length));
}

fn write_float(value: f64, out: &mut Vec<u8>) {
    // Adding zero turns -0 into 0.
    let bits = if value.is_nan() { f64::NAN.abs() } else { value + 0.0 }.to_bits();
    out.push(PRESENT);
    out.extend_from_slice(&if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }.to_be_bytes());
}

/// Escapes the bytes from `start` on, and terminates them.
fn escape_from(start: usize, out: &mut Vec<u8>) {
    let end = out.len();
    let mut to = end + out[start..].iter().filter(|&&byte| byte <= 1).count();
    out.resize(to + 1, 0);
    for from in (start..end).rev() {
        let byte = out[from];
        to -= 1;
        if byte <= 1 {
            out[to] = byte + 1;
            to -= 1;
            out[to] = 1;
        } else {
            out[to] = byte;
        }
    }
}

pub fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

/// Whether the kind's values are bytes that compare as they are stored.
#[inline]
pub(crate) fn is_ordered_as_stored(kind: Kind) -> bool {
    match kind.key_family() {
        Kind::Text | Kind::VarBit | Kind::Bytea | Kind::Uuid => true,
        Kind::DeclaredBytes(_) => kind.operations().is_some_and(|operations| matches!(operations.order, Order::Stored)),
        _ => false,
    }
}

/// Whether [`decode_key`] can recover the type's values. A key drops `numeric`'s scale, padding and the sign of zero.
pub fn key_is_decodable(ty: Type) -> bool {
    match ty.layout() {
        Layout::Bool | Layout::Int => ty.kind != Kind::Enum,
        _ => is_ordered_as_stored(ty.kind) && ty.collation.is_deterministic(),
    }
}

/// The number of bytes that follow an integer's first.
#[inline]
pub fn int_length(first: u8) -> usize {
    usize::from(if first < ZERO { ZERO - first } else { first.saturating_sub(LAST_SMALL) })
}

/// The length of the key at the start of `key`, for any type.
#[inline]
pub fn key_length(ty: Type, key: &[u8], order: KeyOrder) -> Result<usize> {
    let flip = if order.descending { 0xff } else { 0 };
    let length = match (key.first(), ty.layout(), ty.kind) {
        (None, ..) => None,
        (Some(0x00 | 0xff), ..) => Some(1),
        (_, Layout::Float, _) | (_, _, Kind::Enum) => Some(9),
        (Some(first), Layout::Bool | Layout::Int, _) => Some(1 + int_length(first ^ flip)),
        (_, Layout::Numeric, _) => crate::Numeric::key_length(key, flip),
        (_, _, Kind::Uuid) => Some(17),
        _ if ty.has_sort_keys() && ty.collation.is_deterministic() => {
            memchr::memchr_iter(flip, key).nth(1).map(|end| end + 1)
        }
        (_, Layout::Bytes, _) => memchr::memchr(flip, key).map(|end| end + 1),
    };
    match length {
        Some(length) if length <= key.len() => Ok(length),
        _ => bail!(INDEX_CORRUPTED, "a key of type {ty} is cut short"),
    }
}

/// Appends the value of the key at the start of `key` to `out`, and gives the key's length.
#[inline]
pub fn decode_key(ty: Type, key: &[u8], order: KeyOrder, out: &mut Column) -> Result<usize> {
    if !key_is_decodable(ty) {
        return Err(Error::internal(format!("keys of type {ty} cannot be decoded")));
    }
    let length = key_length(ty, key, order)?;
    let flip = if order.descending { 0xff } else { 0 };
    let sort_key = if ty.has_sort_keys() { memchr::memchr(flip, &key[..length]).unwrap_or(0) } else { 0 };
    let (first, rest) = (key[0] ^ flip, &key[sort_key + 1..length]);
    match ty.layout() {
        _ if first == 0x00 || first == 0xff => out.push_null(),
        Layout::Bool => out.push_bool(first != ZERO),
        Layout::Int if rest.is_empty() => out.push_int(i64::from(first - ZERO)),
        Layout::Int => out.push_int(rest.iter().fold(-i64::from(first < ZERO), |n, b| n << 8 | i64::from(b ^ flip))),
        _ => out.push_with(|buffer| {
            let mut bytes = rest[..rest.len() - usize::from(ty.kind != Kind::Uuid)].iter().map(|byte| byte ^ flip);
            if !matches!(ty.kind, Kind::Bytea | Kind::DeclaredBytes(_)) {
                buffer.extend(bytes);
                return Ok(());
            }
            while let Some(byte) = bytes.next() {
                buffer.push(if byte == 1 { u8::from(bytes.next() == Some(2)) } else { byte });
            }
            Ok(())
        })?,
    }
    Ok(length)
}
