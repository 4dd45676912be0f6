//! Functions that measure, search, cut and join strings.

use cottle_types::compare::without_padding;
use cottle_types::interrupt::{STEP, convert_text, over, spend, spend_if_large};
use cottle_types::{
    Array, Builder, Column, CompareOp, Datum, Error, Kind, Result, Row, RowFunction, StoredRows, Type, bail,
    check_size, forms,
};
use memchr::memmem;

use super::{length, offset};
use crate::integer;

/// Case maps one character to one, as the C library does: `ß` has no capital.
fn single(original: char, mut mapped: impl ExactSizeIterator<Item = char>) -> char {
    if mapped.len() == 1 || original == 'İ' { mapped.next().unwrap_or(original) } else { original }
}

/// The text in lower case, as SQL's `lower` gives it.
pub(super) fn lower(text: &str) -> Result<String> {
    convert_text(text, lower_piece)
}

fn lower_piece(text: &str) -> String {
    if text.is_ascii() {
        text.to_ascii_lowercase()
    } else {
        text.chars().map(|c| single(c, c.to_lowercase())).collect()
    }
}

fn upper(text: &str) -> String {
    if text.is_ascii() {
        text.to_ascii_uppercase()
    } else {
        text.chars().map(|c| single(c, c.to_uppercase())).collect()
    }
}

fn capitalize_words(text: &str) -> Result<String> {
    let mut in_word = false;
    let mut convert = |c: char| match std::mem::replace(&mut in_word, c.is_alphanumeric()) {
        true => single(c, c.to_lowercase()),
        false => single(c, c.to_uppercase()),
    };
    convert_text(text, |piece| piece.chars().map(&mut convert).collect())
}

/// The number of units to skip and to take for `substring(... FROM start FOR count)`.
pub(crate) fn substring_bounds(start: i64, count: Option<i64>) -> Result<(usize, usize)> {
    if count.is_some_and(|count| count < 0) {
        bail!(SUBSTRING_ERROR, "negative substring length not allowed");
    }
    let first = start.max(1);
    Ok((first as usize - 1, count.map_or(usize::MAX, |count| (start + count - first).max(0) as usize)))
}

/// Where the unit with that number starts: a character of a string, or a byte of anything else.
fn unit_offset(kind: Kind, bytes: &[u8], units: usize) -> usize {
    if kind.is_string() { offset(bytes, units) } else { units.min(bytes.len()) }
}

fn unit_length(kind: Kind, bytes: &[u8]) -> usize {
    if kind.is_string() { length(bytes) } else { bytes.len() }
}

/// `substring(value, start [, count])`, which counts characters in a string and bytes in a `bytea`.
pub(crate) fn substring(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (kind, (skip, take)) = (a.ty(0).kind, substring_bounds(a.int(1), a.optional(2).map(|count| count.int()))?);
    let rest = &a.bytes(0)[unit_offset(kind, a.bytes(0), skip)..];
    out.put(&rest[..unit_offset(kind, rest, take)])
}

/// `overlay(value, replacement, start [, count])`. By default it replaces as much as the replacement is long.
pub(crate) fn overlay(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (kind, text, start) = (a.ty(0).kind, a.bytes(0), a.int(2));
    let count = a.optional(3).map_or_else(|| unit_length(kind, a.bytes(1)) as i64, |count| count.int());
    let (_, before) = substring_bounds(1, Some(start - 1))?;
    let (resume, _) = substring_bounds(integer::fit(Kind::Int4, Some(start + count))?, None)?;
    out.put([&text[..unit_offset(kind, text, before)], a.bytes(1), &text[unit_offset(kind, text, resume)..]].concat())
}

/// Where the second argument first occurs in the first, counting from 1, or 0 if it does not.
pub(crate) fn position(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(memmem::find(a.bytes(0), a.bytes(1)).map_or(0, |at| unit_length(a.ty(0).kind, &a.bytes(0)[..at]) + 1))
}

/// `||` for two strings or two `bytea` values. It fails if the result would be too large a value.
pub(crate) fn concatenate(a: &Row<'_>, out: &mut Column) -> Result<()> {
    check_size(a.bytes(0).len() + a.bytes(1).len())?;
    out.push_with(|buffer| {
        buffer.extend_from_slice(a.bytes(0));
        buffer.extend_from_slice(a.bytes(1));
        Ok(())
    })
}

/// `text || anything`, which casts the other operand to text.
fn concatenate_any(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| {
        for index in 0..2 {
            match a.ty(index).kind {
                Kind::Bool => buffer.extend_from_slice(if a.bool(index) { b"true" } else { b"false" }),
                Kind::Bpchar => buffer.extend_from_slice(without_padding(a.bytes(index))),
                _ => forms::write_text(a.ty(index), &a.datum(index), a.environment(), buffer)?,
            }
        }
        Ok(())
    })
}

/// Joins the text forms of the arguments from `first` on that are not NULL.
fn join(a: &Row<'_>, first: usize, separator: &[u8], out: &mut Column) -> Result<()> {
    out.push_with(|buffer| {
        let start = buffer.len();
        for (written, index) in (first..a.count()).filter(|&index| !a.is_null(index)).enumerate() {
            buffer.extend_from_slice(if written == 0 { &[] } else { separator });
            forms::write_text(a.ty(index), &a.datum(index), a.environment(), buffer)?;
            check_size(buffer.len() - start)?;
        }
        Ok(())
    })
}

/// The offset after `count` characters, or before the last `-count`.
fn split_point(text: &[u8], count: i64) -> usize {
    offset(text, if count < 0 { (length(text) as i64 + count).max(0) } else { count } as usize)
}

fn pad(a: &Row<'_>, on_left: bool) -> Result<String> {
    let (text, width) = (a.text(0), a.int(1).max(0) as usize);
    let fill = a.optional(2).map_or(" ", |fill| fill.text());
    let kept = &text[..offset(text.as_bytes(), width)];
    check_size(if fill.is_empty() { 0 } else { width * char::MAX.len_utf8() })?;
    let padding: String = over(fill.chars().cycle().take(width - length(kept.as_bytes())), |fill| fill.collect())?;
    Ok(if on_left { padding + kept } else { [kept, &padding].concat() })
}

fn trimmed<'a>(a: &Row<'a>, start: bool, end: bool) -> Result<&'a str> {
    let set = a.optional(1).map_or(" ", |set| set.text());
    let length_in_set = |characters: &mut dyn Iterator<Item = char>| {
        over(characters, |characters| {
            let mut in_set = characters.take_while(|&c| set.contains(c));
            in_set.try_fold(0, |length, c| spend_if_large(set.len()).map(|()| length + c.len_utf8()))
        })?
    };
    let mut text = a.text(0);
    if start {
        text = &text[length_in_set(&mut text.chars())?..];
    }
    if end {
        text = &text[..text.len() - length_in_set(&mut text.chars().rev())?];
    }
    Ok(text)
}

fn repeat(text: &[u8], count: i64) -> Result<Vec<u8>> {
    check_size(text.len().saturating_mul(count.max(0) as usize))?;
    Ok(text.repeat(count.max(0) as usize))
}

fn replace(text: &str, from: &str, to: &str) -> Result<String> {
    if from.is_empty() {
        return Ok(text.to_owned());
    }
    let (mut result, mut copied) = (String::new(), 0);
    for (at, _) in text.match_indices(from) {
        check_size(result.len() + at - copied + to.len())?;
        spend(STEP)?;
        result.extend([&text[copied..at], to]);
        copied = at + from.len();
    }
    Ok(result + &text[copied..])
}

fn translate(text: &str, from: &str, to: &str) -> Result<String> {
    let mut map = hashbrown::HashMap::new();
    let pairs = from.chars().zip(to.chars().map(Some).chain(std::iter::repeat(None)));
    over(pairs, |pairs| pairs.for_each(|(source, target)| _ = map.entry(source).or_insert(target)))?;
    convert_text(text, |piece| piece.chars().filter_map(|c| map.get(&c).copied().unwrap_or(Some(c))).collect())
}

fn split_part<'a>(text: &'a str, delimiter: &str, field: i64) -> Result<&'a str> {
    if field == 0 {
        return Err(Error::invalid_parameter("field position must not be zero"));
    }
    if delimiter.is_empty() {
        return Ok(if field.abs() == 1 { text } else { "" });
    }
    let index = if field > 0 { field - 1 } else { over(text.split(delimiter), |parts| parts.count())? as i64 + field };
    let Ok(index) = usize::try_from(index) else { return Ok("") };
    over(text.split(delimiter), |mut parts| parts.nth(index).unwrap_or(""))
}

/// The pieces of `string_to_array` and `string_to_table`. A NULL delimiter splits between all characters.
fn split(a: &Row<'_>) -> Result<Column> {
    let (text, null) = (a.datum(0).text(), a.optional(2).map(|null| null.text()));
    let mut pieces = Column::of(Type::TEXT);
    let mut push =
        |piece: &str| pieces.push_datum(if Some(piece) == null { Datum::Null } else { Datum::Bytes(piece.as_bytes()) });
    match a.optional(1).map(|delimiter| delimiter.text()) {
        _ if text.is_empty() => {}
        None => over(text.split_inclusive(|_| true), |parts| parts.for_each(push))?,
        Some("") => push(text),
        Some(delimiter) => over(text.split(delimiter), |parts| parts.for_each(push))?,
    }
    Ok(pieces)
}

fn character(code: i64) -> Result<String> {
    match u32::try_from(code).map(char::from_u32) {
        Err(_) => Err(Error::invalid_parameter("character number must be positive")),
        Ok(Some('\0')) => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        Ok(None) => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}"),
        Ok(Some(c)) => Ok(c.into()),
    }
}

fn declare_measures(b: &mut Builder) {
    for signature in
        ["length(text) int4", "char_length(text) int4", "character_length(text) int4", "textlen(text) int4"]
    {
        b.scalar(signature, |a, out| out.put(length(a.bytes(0)))).infallible().safe_under_latch();
    }
    for signature in ["length(bpchar) int4", "char_length(bpchar) int4", "character_length(bpchar) int4"] {
        b.scalar(signature, |a, out| out.put(length(without_padding(a.bytes(0))))).infallible();
    }
    b.scalar("octet_length(text) int4", |a, out| out.put(a.bytes(0).len()))
        .infallible()
        .known_as(cottle_types::Semantics::StoredLength);
    b.scalar("octet_length(bpchar) int4", |a, out| out.put(a.bytes(0).len()))
        .infallible()
        .known_as(cottle_types::Semantics::StoredLength);
    b.scalar("bit_length(text) int4", |a, out| out.put(integer::fit(Kind::Int4, Some(8 * a.bytes(0).len() as i64))?));
    b.scalar("position(text, text) int4", position).infallible().safe_under_latch();
    b.scalar("strpos(text, text) int4", position).infallible().safe_under_latch();
    b.scalar("ascii(text) int4", |a, out| out.put(a.text(0).chars().next().map_or(0, |c| c as i64))).infallible();
    b.operator("^@")
        .scalar("starts_with(text, text) bool", |a, out| out.put(a.bytes(0).starts_with(a.bytes(1))))
        .safe_under_latch()
        .leakproof();
    for (symbol, signature, op) in [
        ("~<~", "text_pattern_lt(text, text) bool", CompareOp::Lt),
        ("~<=~", "text_pattern_le(text, text) bool", CompareOp::Le),
        ("~>~", "text_pattern_gt(text, text) bool", CompareOp::Gt),
        ("~>=~", "text_pattern_ge(text, text) bool", CompareOp::Ge),
    ] {
        b.operator(symbol).add(cottle_types::Function::new(signature, cottle_types::Body::Compare(op)));
    }
}

fn declare_pieces(b: &mut Builder) {
    b.scalar("substring(text, int4) text", substring).safe_under_latch().infallible();
    b.scalar("substring(text, int4, int4) text", substring).safe_under_latch().failing_by(2);
    b.scalar("substr(text, int4) text", substring).safe_under_latch().infallible();
    b.scalar("substr(text, int4, int4) text", substring).safe_under_latch().failing_by(2);
    b.scalar("left(text, int4) text", |a, out| out.put(&a.bytes(0)[..split_point(a.bytes(0), a.int(1))]))
        .safe_under_latch()
        .infallible();
    b.scalar("right(text, int4) text", |a, out| {
        out.put(if a.int(1) == 0 { &[] } else { &a.bytes(0)[split_point(a.bytes(0), -a.int(1))..] })
    })
    .infallible();
    let trims: [([&str; 2], RowFunction); 3] = [
        (["btrim(text) text", "btrim(text, text) text"], |a, out| out.put(trimmed(a, true, true)?)),
        (["ltrim(text) text", "ltrim(text, text) text"], |a, out| out.put(trimmed(a, true, false)?)),
        (["rtrim(text) text", "rtrim(text, text) text"], |a, out| out.put(trimmed(a, false, true)?)),
    ];
    for (signatures, function) in trims {
        b.scalar(signatures[0], function).safe_under_latch().infallible();
        b.scalar(signatures[1], function).infallible();
    }
    b.scalar("split_part(text, text, int4) text", |a, out| out.put(split_part(a.text(0), a.text(1), a.int(2))?))
        .failing_by(2);
    for signature in ["string_to_array(text, text) text[]", "string_to_array(text, text, text) text[]"] {
        b.scalar(signature, |a, out| match a.is_null(0) {
            true => out.put(Datum::Null),
            false => out.push_with(|buffer| Array::write_column(Type::TEXT, &split(a)?, buffer)),
        })
        .lax();
    }
    for signature in ["string_to_table(text, text) text", "string_to_table(text, text, text) text"] {
        b.set(signature, |a| Ok(StoredRows::boxed(vec![split(a)?]))).lax();
    }
}

pub(super) fn declare(b: &mut Builder) {
    declare_measures(b);
    declare_pieces(b);
    b.operator("||").scalar("textcat(text, text) text", concatenate).infallible().safe_under_latch();
    b.operator("||")
        .scalar("textanycat(text, anynonarray) text", concatenate_any)
        .stable()
        .known_as(cottle_types::Semantics::ConcatenateText);
    b.operator("||")
        .scalar("anytextcat(anynonarray, text) text", concatenate_any)
        .stable()
        .known_as(cottle_types::Semantics::ConcatenateText);
    b.scalar("concat(variadic any) text", |a, out| join(a, 0, &[], out)).lax().stable();
    b.scalar("concat_ws(text, variadic any) text", |a, out| {
        if a.is_null(0) { out.put(Datum::Null) } else { join(a, 1, a.bytes(0), out) }
    })
    .lax()
    .stable();
    b.scalar("lower(text) text", |a, out| out.put(lower(a.text(0))?)).infallible().safe_under_latch();
    b.scalar("casefold(text) text", |a, out| out.put(lower(a.text(0))?)).infallible().safe_under_latch();
    b.scalar("upper(text) text", |a, out| out.put(convert_text(a.text(0), upper)?)).infallible().safe_under_latch();
    b.scalar("initcap(text) text", |a, out| out.put(capitalize_words(a.text(0))?)).infallible();
    b.scalar("overlay(text, text, int4) text", overlay);
    b.scalar("overlay(text, text, int4, int4) text", overlay);
    b.scalar("lpad(text, int4) text", |a, out| out.put(pad(a, true)?));
    b.scalar("lpad(text, int4, text) text", |a, out| out.put(pad(a, true)?));
    b.scalar("rpad(text, int4) text", |a, out| out.put(pad(a, false)?));
    b.scalar("rpad(text, int4, text) text", |a, out| out.put(pad(a, false)?));
    b.scalar("repeat(text, int4) text", |a, out| out.put(repeat(a.bytes(0), a.int(1))?));
    b.scalar("replace(text, text, text) text", |a, out| out.put(replace(a.text(0), a.text(1), a.text(2))?))
        .infallible();
    b.scalar("translate(text, text, text) text", |a, out| out.put(translate(a.text(0), a.text(1), a.text(2))?))
        .infallible();
    b.scalar("reverse(text) text", |a, out| out.put(over(a.text(0).chars().rev(), |all| all.collect::<String>())?))
        .infallible();
    b.scalar("chr(int4) text", |a, out| out.put(character(a.int(0))?));
}
