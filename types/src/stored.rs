//! The stored form of one value that is not NULL, as records, arrays and composite values hold it.
//!
//! Fixed-width values are little-endian, in [`Kind::stored_width`] bytes. A `Bytes` value is stored as it is.

use crate::{Datum, Kind, Layout, Numeric};

#[inline]
pub fn write(kind: Kind, value: &Datum<'_>, out: &mut Vec<u8>) {
    match value {
        Datum::Bytes(bytes) => out.extend_from_slice(bytes),
        Datum::Numeric(value) => value.write_stored(out),
        _ => {
            // A copy of a fixed length needs no call.
            out.extend_from_slice(&fixed_bits(kind, value).to_le_bytes());
            out.truncate(out.len() - 8 + kind.stored_width());
        }
    }
}

/// A fixed-width value, in the low bytes. NULL is zero.
#[inline]
pub fn fixed_bits(kind: Kind, value: &Datum<'_>) -> u64 {
    match value {
        Datum::Bool(value) => u64::from(*value),
        Datum::Int(value) => *value as u64,
        Datum::Float(value) if kind == Kind::Float4 => (*value as f32).to_bits().into(),
        Datum::Float(value) => value.to_bits(),
        _ => 0,
    }
}

/// Whether a four-byte value is signed. The others are OIDs and their like.
#[inline]
pub fn is_signed(kind: Kind) -> bool {
    matches!(kind, Kind::Int4 | Kind::Date)
}

#[inline(always)]
pub fn read(kind: Kind, bytes: &[u8]) -> Datum<'_> {
    match (kind.layout(), kind.stored_width()) {
        (Layout::Bytes, _) => Datum::Bytes(bytes),
        (Layout::Numeric, _) => Datum::Numeric(Numeric::read_stored(bytes)),
        (Layout::Bool, _) => Datum::Bool(bytes[0] != 0),
        (Layout::Float, 4) => Datum::Float(f32::from_le_bytes(at(bytes, 0)).into()),
        (Layout::Float, _) => Datum::Float(f64::from_le_bytes(at(bytes, 0))),
        (Layout::Int, 1) => Datum::Int(bytes[0].into()),
        (Layout::Int, 2) => Datum::Int(i16::from_le_bytes(at(bytes, 0)).into()),
        (Layout::Int, 4) if is_signed(kind) => Datum::Int(i32::from_le_bytes(at(bytes, 0)).into()),
        (Layout::Int, 4) => Datum::Int(u32::from_le_bytes(at(bytes, 0)).into()),
        (Layout::Int, _) => Datum::Int(i64::from_le_bytes(at(bytes, 0))),
    }
}

/// The `N` bytes at `offset`.
#[inline]
pub fn at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes[offset..offset + N].try_into().expect("the slice has N bytes")
}
