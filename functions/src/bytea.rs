//! `bytea`: its forms, its encodings as text, and hashes.

use base64::engine::general_purpose::{GeneralPurpose, PAD};
use base64::{DecodeError, Engine, alphabet};
use cottle_types::interrupt::{in_pieces, spend};
use cottle_types::{
    BinaryForm, Body, Builder, ByteaOutput, CastContext, Column, Error, Function, Kind, Order, Result, Row, Type,
    TypeOperations, bail, check_size, write_stored,
};
use md5::Md5;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use crate::integer;
use crate::string::{concatenate, overlay, position, substring};

fn is_blank(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// Appends two lower-case hexadecimal digits for each byte, with no prefix.
pub(crate) fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    let (start, digit) = (out.len(), |value: u8| value + if value < 10 { b'0' } else { b'a' - 10 });
    out.resize(start + 2 * bytes.len(), 0);
    for (pair, byte) in out[start..].as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [digit(byte >> 4), digit(byte & 15)];
    }
}

/// Counts the work of a decoder, which calls this for each byte or so that it appends.
#[inline]
fn count_output(out: &[u8]) -> Result<()> {
    const RUN: usize = 1 << 12;
    if out.len() % RUN == RUN - 1 { spend(4 * RUN) } else { Ok(()) }
}

fn read_hex(text: &str, out: &mut Vec<u8>) -> Result<()> {
    let digit =
        |c: char| c.to_digit(16).ok_or_else(|| Error::invalid_parameter(format!("invalid hexadecimal digit: \"{c}\"")));
    let value = |byte: u8| (byte & 15) + 9 * (byte >> 6);
    if text.len().is_multiple_of(2) && text.bytes().fold(true, |all, byte| all & byte.is_ascii_hexdigit()) {
        return in_pieces(text.as_bytes(), |piece| {
            out.extend(piece.as_chunks().0.iter().map(|&[high, low]| value(high) << 4 | value(low)))
        });
    }
    let mut characters = text.chars();
    while let Some(high) = characters.find(|&c| !is_blank(c)) {
        count_output(out)?;
        let high = digit(high)?;
        let low = characters
            .next()
            .ok_or_else(|| Error::invalid_parameter("invalid hexadecimal data: odd number of digits"))?;
        out.push((high << 4 | digit(low)?) as u8);
    }
    Ok(())
}

/// Doubles backslashes, and writes in octal the bytes that are not `plain`.
fn write_escaped(bytes: &[u8], plain: std::ops::RangeInclusive<u8>, out: &mut Vec<u8>) {
    for &byte in bytes {
        match byte {
            b'\\' => out.extend_from_slice(b"\\\\"),
            _ if plain.contains(&byte) => out.push(byte),
            _ => out.extend([b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
        }
    }
}

fn read_escaped(mut text: &[u8], out: &mut Vec<u8>) -> Result<()> {
    loop {
        let (byte, length) = match *text {
            [] => return Ok(()),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4),
            [b'\\', ..] => bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bytea"),
            [_, ..] => {
                let plain;
                (plain, text) = text.split_at(memchr::memchr(b'\\', text).unwrap_or(text.len()));
                spend(plain.len())?;
                out.extend_from_slice(plain);
                continue;
            }
        };
        out.push(byte);
        text = &text[length..];
        count_output(out)?;
    }
}

/// Lines are 76 characters long, as in MIME.
/// Padding is required, but the unused bits before it may be anything.
const BASE64: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, PAD.with_decode_allow_trailing_bits(true));

/// Each full line of 76 digits ends in a line feed.
fn write_base64(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    const LINE: usize = 57;
    for line in bytes.chunks(LINE) {
        spend(4 * line.len())?;
        let mut digits = [0; LINE / 3 * 4];
        let length = BASE64.encode_slice(line, &mut digits).map_err(|cause| Error::internal(cause.to_string()))?;
        out.extend_from_slice(&digits[..length]);
        out.extend((line.len() == LINE).then_some(b'\n'));
    }
    Ok(())
}

/// White space may stand anywhere, and more digits may follow a padded group.
fn read_base64(text: &str, out: &mut Vec<u8>) -> Result<()> {
    let mut digits = Vec::new();
    let mut decode = |digits: &mut Vec<u8>| {
        spend(4 * digits.len())?;
        BASE64.decode_vec(&digits, out).map_err(|cause| match cause {
            DecodeError::InvalidByte(_, byte) if byte.is_ascii() => Error::invalid_parameter(format!(
                "invalid symbol \"{}\" found while decoding base64 sequence",
                char::from(byte)
            )),
            DecodeError::InvalidByte(..) => {
                Error::invalid_parameter("invalid symbol found while decoding base64 sequence")
            }
            _ => Error::invalid_parameter("invalid base64 end sequence"),
        })?;
        digits.clear();
        Ok(())
    };
    for digit in text.bytes().filter(|&byte| !is_blank(byte.into())) {
        digits.push(digit);
        if digits.len() % 4 == 0 && (digit == b'=' || digits.len() >= 1 << 12) {
            decode(&mut digits)?;
        }
    }
    decode(&mut digits)
}

fn parse(text: &str, out: &mut Vec<u8>) -> Result<()> {
    match text.strip_prefix("\\x") {
        Some(digits) => read_hex(digits, out),
        None => read_escaped(text.as_bytes(), out),
    }
}

fn write(bytes: &[u8], style: ByteaOutput, out: &mut Vec<u8>) -> Result<()> {
    check_size(2 * bytes.len())?;
    if style == ByteaOutput::Escape {
        in_pieces(bytes, |piece| write_escaped(piece, b' '..=b'~', out))?;
    } else {
        out.extend_from_slice(b"\\x");
        in_pieces(bytes, |piece| write_hex(piece, out))?;
    }
    Ok(())
}

/// `encode`, or `decode` when the first argument is text.
fn transcode(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| {
        let name =
            ["hex", "base64", "escape"].into_iter().find(|name| name.as_bytes().eq_ignore_ascii_case(a.bytes(1)));
        match (a.ty(0).kind == Kind::Bytea, name.unwrap_or_default()) {
            (true, "hex") => in_pieces(a.bytes(0), |piece| write_hex(piece, buffer))?,
            (true, "base64") => write_base64(a.bytes(0), buffer)?,
            (true, "escape") => in_pieces(a.bytes(0), |piece| write_escaped(piece, 1..=0x7f, buffer))?,
            (false, "hex") => read_hex(a.text(0), buffer)?,
            (false, "base64") => read_base64(a.text(0), buffer)?,
            (false, "escape") => read_escaped(a.bytes(0), buffer)?,
            _ => return Err(Error::invalid_parameter(format!("unrecognized encoding: \"{}\"", a.text(1)))),
        }
        Ok(())
    })
}

fn crc32(bytes: &[u8]) -> Result<i64> {
    let mut hasher = crc32fast::Hasher::new();
    in_pieces(bytes, |piece| hasher.update(piece))?;
    Ok(hasher.finalize().into())
}

fn crc32c(bytes: &[u8]) -> Result<i64> {
    let mut crc = 0;
    in_pieces(bytes, |piece| crc = crc32c::crc32c_append(crc, piece))?;
    Ok(crc.into())
}

fn digest<Hash: Digest>(bytes: &[u8]) -> Result<sha2::digest::Output<Hash>> {
    let mut hash = Hash::new();
    in_pieces(bytes, |piece| hash.update(piece))?;
    Ok(hash.finalize())
}

fn trimmed<'a>(a: &Row<'a>, start: bool, end: bool) -> &'a [u8] {
    let mut set = [false; 256];
    a.bytes(1).iter().for_each(|&byte| set[usize::from(byte)] = true);
    let in_set = |byte: &&u8| set[usize::from(**byte)];
    let bytes = &a.bytes(0)[if start { a.bytes(0).iter().take_while(in_set).count() } else { 0 }..];
    &bytes[..bytes.len() - if end { bytes.iter().rev().take_while(in_set).count() } else { 0 }]
}

/// The second argument, checked as an index into `length` things.
pub(crate) fn index(a: &Row<'_>, length: usize) -> Result<usize> {
    match usize::try_from(a.int(1)) {
        Ok(index) if index < length => Ok(index),
        _ => bail!(ARRAY_SUBSCRIPT_ERROR, "index {} out of valid range, 0..{}", a.int(1), length as i64 - 1),
    }
}

/// The third argument, checked as a bit.
pub(crate) fn new_bit(a: &Row<'_>) -> Result<u8> {
    if matches!(a.int(2), 0 | 1) { Ok(a.int(2) as u8) } else { Err(Error::invalid_parameter("new bit must be 0 or 1")) }
}

fn with_byte(a: &Row<'_>, index: usize, byte: u8) -> Vec<u8> {
    [&a.bytes(0)[..index], &[byte], &a.bytes(0)[index + 1..]].concat()
}

fn declare_casts(b: &mut Builder) {
    let to_bytes = Body::Row(|a, out| out.put(&a.int(0).to_be_bytes()[8 - a.ty(0).kind.stored_width()..]));
    let from_bytes = Body::Row(|a, out| {
        let (kind, width) = (a.call.result.kind, a.call.result.kind.stored_width());
        let bits = a.bytes(0).iter().fold(0i64, |bits, &byte| bits << 8 | i64::from(byte));
        out.put(integer::fit(
            kind,
            (a.bytes(0).len() <= width).then_some(bits << (64 - 8 * width) >> (64 - 8 * width)),
        )?)
    });
    for (name, ty) in ["int2", "int4", "int8"].into_iter().zip(integer::TYPES) {
        b.cast(CastContext::Explicit).add(Function::typed("bytea", &[ty], Type::BYTEA, to_bytes));
        b.cast(CastContext::Explicit).add(Function::typed(name, &[Type::BYTEA], ty, from_bytes));
    }
}

fn declare_encodings(b: &mut Builder) {
    b.scalar("encode(bytea, text) text", transcode);
    b.scalar("decode(text, text) bytea", transcode);
    for signature in ["md5(text) text", "md5(bytea) text"] {
        b.scalar(signature, |a, out| {
            out.push_with(|buffer| digest::<Md5>(a.bytes(0)).map(|hash| write_hex(&hash, buffer)))
        });
    }
    b.scalar("sha224(bytea) bytea", |a, out| out.put(&digest::<Sha224>(a.bytes(0))?[..]));
    b.scalar("sha256(bytea) bytea", |a, out| out.put(&digest::<Sha256>(a.bytes(0))?[..]));
    b.scalar("sha384(bytea) bytea", |a, out| out.put(&digest::<Sha384>(a.bytes(0))?[..]));
    b.scalar("sha512(bytea) bytea", |a, out| out.put(&digest::<Sha512>(a.bytes(0))?[..]));
    b.scalar("crc32(bytea) int8", |a, out| out.put(crc32(a.bytes(0))?));
    b.scalar("crc32c(bytea) int8", |a, out| out.put(crc32c(a.bytes(0))?));
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.push_with(|buffer| parse(text, buffer)),
    write_text: |form, value, out| write(value.bytes(), form.environment.bytea_output(), out),
    binary: BinaryForm::Own { read: |_, reader, out| out.put(reader.rest()), write: write_stored },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Bytea], &OPERATIONS);
    declare_casts(b);
    declare_encodings(b);
    b.operator("||").scalar("byteacat(bytea, bytea) bytea", concatenate).in_form(cottle_types::ScalarForm::Concatenate);
    b.scalar("length(bytea) int4", |a, out| out.put(a.bytes(0).len())).known_as(cottle_types::Semantics::StoredLength);
    b.scalar("octet_length(bytea) int4", |a, out| out.put(a.bytes(0).len()))
        .known_as(cottle_types::Semantics::StoredLength);
    b.scalar("bit_length(bytea) int4", |a, out| out.put(integer::fit(Kind::Int4, Some(8 * a.bytes(0).len() as i64))?));
    b.scalar("bit_count(bytea) int8", |a, out| {
        out.put(a.bytes(0).iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>())
    });
    b.scalar("position(bytea, bytea) int4", position);
    b.scalar("substring(bytea, int4) bytea", substring);
    b.scalar("substring(bytea, int4, int4) bytea", substring);
    b.scalar("substr(bytea, int4) bytea", substring);
    b.scalar("substr(bytea, int4, int4) bytea", substring);
    b.scalar("overlay(bytea, bytea, int4) bytea", overlay);
    b.scalar("overlay(bytea, bytea, int4, int4) bytea", overlay);
    b.scalar("btrim(bytea, bytea) bytea", |a, out| out.put(trimmed(a, true, true)));
    b.scalar("ltrim(bytea, bytea) bytea", |a, out| out.put(trimmed(a, true, false)));
    b.scalar("rtrim(bytea, bytea) bytea", |a, out| out.put(trimmed(a, false, true)));
    b.scalar("reverse(bytea) bytea", |a, out| out.put(a.bytes(0).iter().rev().copied().collect::<Vec<u8>>()));
    b.scalar("get_byte(bytea, int4) int4", |a, out| out.put(i64::from(a.bytes(0)[index(a, a.bytes(0).len())?])));
    b.scalar("set_byte(bytea, int4, int4) bytea", |a, out| {
        out.put(with_byte(a, index(a, a.bytes(0).len())?, a.int(2) as u8))
    });
    b.scalar("get_bit(bytea, int8) int4", |a, out| {
        let bit = index(a, 8 * a.bytes(0).len())?;
        out.put(i64::from(a.bytes(0)[bit / 8] >> (bit % 8) & 1))
    });
    b.scalar("set_bit(bytea, int8, int4) bytea", |a, out| {
        let bit = index(a, 8 * a.bytes(0).len())?;
        out.put(with_byte(a, bit / 8, a.bytes(0)[bit / 8] & !(1 << (bit % 8)) | new_bit(a)? << (bit % 8)))
    });
}
