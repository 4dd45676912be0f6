//! `bit` and `bit varying`, held as their text: one ASCII digit for each bit.

use cottle_types::forms::Reader;
use cottle_types::{
    BinaryForm, Builder, CastContext, Column, Kind, Order, Result, Row, Type, TypeOperations, bail, check_size,
};

use crate::bytea::{index, new_bit};
use crate::integer;
use crate::string::{concatenate, overlay, position, substring};

/// Reads binary digits, perhaps after a `b`, or hexadecimal ones after an `x`.
fn parse(text: &str) -> Result<Vec<u8>> {
    let (width, name, digits) = match text.strip_prefix(['x', 'X']) {
        Some(digits) => (4, "hexadecimal", digits),
        None => (1, "binary", text.strip_prefix(['b', 'B']).unwrap_or(text)),
    };
    check_size(width * digits.len())?;
    let mut bits = Vec::with_capacity(width * digits.len());
    for c in digits.chars() {
        let Some(value) = c.to_digit(1 << width) else {
            bail!(INVALID_TEXT_REPRESENTATION, "\"{c}\" is not a valid {name} digit")
        };
        bits.extend(low_bits(value.into(), width));
    }
    Ok(bits)
}

/// The last `count` bits of a number, extended by its sign.
fn low_bits(value: i64, count: usize) -> impl Iterator<Item = u8> {
    (0..count).rev().map(move |bit| b'0' + (value >> bit.min(63) & 1) as u8)
}

fn to_number(bits: &[u8]) -> i64 {
    bits.iter().fold(0, |number, bit| number << 1 | i64::from(bit & 1))
}

fn read_binary(reader: &mut Reader<'_>) -> Result<Vec<u8>> {
    let Ok(length) = usize::try_from(reader.int32()?) else {
        bail!(INVALID_BINARY_REPRESENTATION, "invalid length in external bit string");
    };
    Ok(reader.take(length.div_ceil(8))?.iter().flat_map(|&byte| low_bits(byte.into(), 8)).take(length).collect())
}

fn write_binary(bits: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(bits.len() as u32).to_be_bytes());
    out.extend(bits.chunks(8).map(|byte| (to_number(byte) << (8 - byte.len())) as u8));
}

fn push_fitted(kind: Kind, typmod: i32, explicit: bool, bits: &[u8], out: &mut Column) -> Result<()> {
    match usize::try_from(typmod) {
        Ok(length) if length < bits.len() || (length > bits.len() && kind == Kind::Bit) => match kind {
            _ if explicit => {
                out.put(bits.iter().copied().chain(std::iter::repeat(b'0')).take(length).collect::<Vec<u8>>())
            }
            Kind::Bit => {
                bail!(STRING_DATA_LENGTH_MISMATCH, "bit string length {} does not match type bit({length})", bits.len())
            }
            _ => bail!(STRING_DATA_RIGHT_TRUNCATION, "bit string too long for type bit varying({length})"),
        },
        _ => out.put(bits),
    }
}

fn bitwise(a: &Row<'_>, combine: fn(u8, u8) -> u8) -> Result<Vec<u8>> {
    if a.bytes(0).len() != a.bytes(1).len() {
        bail!(STRING_DATA_LENGTH_MISMATCH, "cannot combine bit strings of different sizes");
    }
    Ok(a.bytes(0).iter().zip(a.bytes(1)).map(|(&a, &b)| b'0' | combine(a, b)).collect())
}

fn shifted_left(bits: &[u8], count: i64) -> Vec<u8> {
    (0..bits.len() as i64).map(|index| bits.get((index + count) as usize).copied().unwrap_or(b'0')).collect()
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |form, text, out| push_fitted(form.ty.kind, form.typmod, false, &parse(text)?, out),
    binary: BinaryForm::Own {
        read: |form, reader, out| push_fitted(form.ty.kind, form.typmod, false, &read_binary(reader)?, out),
        write: |_, value, out| {
            write_binary(value.bytes(), out);
            Ok(())
        },
    },
    order: Order::Stored,
    fit: Some(|ty, typmod, explicit, value, out| push_fitted(ty.kind, typmod, explicit, value.bytes(), out)),
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Bit, Kind::VarBit], &OPERATIONS);
    b.relabel(Type::BIT, Type::VARBIT, CastContext::Implicit);
    b.relabel(Type::VARBIT, Type::BIT, CastContext::Implicit);
    for signature in ["bit(int4) bit", "bit(int8) bit"] {
        b.cast(CastContext::Explicit).scalar(signature, |a, out| {
            out.put(low_bits(a.int(0), a.call.typmod.max(1) as usize).collect::<Vec<u8>>())
        });
    }
    for signature in ["int4(bit) int4", "int8(bit) int8"] {
        b.cast(CastContext::Explicit).scalar(signature, |a, out| {
            let (kind, width) = (a.call.result.kind, 8 * a.call.result.kind.stored_width());
            let number = (a.bytes(0).len() <= width).then(|| to_number(a.bytes(0)) << (64 - width) >> (64 - width));
            out.put(integer::fit(kind, number)?)
        });
    }
    b.operator("||").scalar("bitcat(varbit, varbit) varbit", concatenate);
    b.operator("&").scalar("bitand(bit, bit) bit", |a, out| out.put(bitwise(a, |a, b| a & b)?));
    b.operator("|").scalar("bitor(bit, bit) bit", |a, out| out.put(bitwise(a, |a, b| a | b)?));
    b.operator("#").scalar("bitxor(bit, bit) bit", |a, out| out.put(bitwise(a, |a, b| a ^ b)?));
    b.operator("~")
        .scalar("bitnot(bit) bit", |a, out| out.put(a.bytes(0).iter().map(|bit| bit ^ 1).collect::<Vec<u8>>()));
    b.operator("<<").scalar("bitshiftleft(bit, int4) bit", |a, out| out.put(shifted_left(a.bytes(0), a.int(1))));
    b.operator(">>").scalar("bitshiftright(bit, int4) bit", |a, out| out.put(shifted_left(a.bytes(0), -a.int(1))));
    b.scalar("length(bit) int4", |a, out| out.put(a.bytes(0).len()));
    b.scalar("bit_length(bit) int4", |a, out| out.put(a.bytes(0).len()));
    b.scalar("octet_length(bit) int4", |a, out| out.put(a.bytes(0).len().div_ceil(8)));
    b.scalar("bit_count(bit) int8", |a, out| out.put(a.bytes(0).iter().filter(|&&bit| bit == b'1').count()));
    // Nothing is found in an empty bit string, not even another.
    b.scalar("position(bit, bit) int4", |a, out| if a.bytes(0).is_empty() { out.put(0) } else { position(a, out) });
    b.scalar("substring(bit, int4) bit", substring);
    b.scalar("substring(bit, int4, int4) bit", substring);
    b.scalar("overlay(bit, bit, int4) bit", overlay);
    b.scalar("overlay(bit, bit, int4, int4) bit", overlay);
    b.scalar("get_bit(bit, int4) int4", |a, out| out.put(i64::from(a.bytes(0)[index(a, a.bytes(0).len())?] & 1)));
    b.scalar("set_bit(bit, int4, int4) bit", |a, out| {
        let (index, mut bits) = (index(a, a.bytes(0).len())?, a.bytes(0).to_vec());
        bits[index] = b'0' + new_bit(a)?;
        out.put(bits)
    });
}
