//! Functions that measure, search, cut and join strings.

use std::ops::Range;

use cottle_types::compare::without_padding;
use cottle_types::interrupt::{COUNTED_SIZE, STEP, in_pieces, over, spend, spend_if_large};
use cottle_types::{
    Array, Builder, Collating, Collation, Column, CompareOp, Datum, Error, Kind, Prepare, Result, Row, RowFunction,
    StoredRows, Type, as_text, bail, check_size, forms,
};
use memchr::memmem;

use super::case::ascii_length;
use super::equivalent::Word;
use super::{length, offset};
use crate::integer;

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
    let found = match a.ty(0).collation {
        collation if collation.is_deterministic() || a.bytes(1).is_empty() => memmem::find(a.bytes(0), a.bytes(1)),
        collation => Word::new(a.text(1), collation)?.find(a.text(0), 0)?.map(|found| found.start),
    };
    out.put(found.map_or(0, |at| unit_length(a.ty(0).kind, &a.bytes(0)[..at]) + 1))
}

fn starts_with(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if !a.ty(0).collation.is_deterministic() {
        bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for substring searches");
    }
    out.put(a.bytes(0).starts_with(a.bytes(1)))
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
                Kind::Inet => buffer.extend(crate::network::Network::from_bytes(a.bytes(index)).text(true).bytes()),
                _ => forms::output_text(a.ty(index), a.columns[index], a.row, a.environment(), buffer)?,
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
            forms::output_text(a.ty(index), a.columns[index], a.row, a.environment(), buffer)?;
            check_size(buffer.len() - start)?;
        }
        Ok(())
    })
}

/// The offset after `count` characters, or before the last `-count`.
fn split_point(text: &[u8], count: i64) -> usize {
    offset(text, if count < 0 { (length(text) as i64 + count).max(0) } else { count } as usize)
}

fn pad(a: &Row<'_>, on_left: bool, out: &mut Column) -> Result<()> {
    let (text, width) = (a.bytes(0), a.int(1).max(0) as usize);
    let fill = a.optional(2).map_or(&b" "[..], |fill| fill.bytes());
    let kept = &text[..offset(text, width)];
    if fill.is_empty() {
        return out.put(kept);
    }
    check_size(width * char::MAX.len_utf8())?;
    let (missing, fill_length) = (width - length(kept), length(fill));
    let padding = missing / fill_length * fill.len() + offset(fill, missing % fill_length);
    out.push_with(|buffer| {
        buffer.extend_from_slice(if on_left { &[] } else { kept });
        let start = buffer.len();
        match *fill {
            [byte] => buffer.resize(start + padding, byte),
            _ => buffer.extend_from_slice(&fill[..fill.len().min(padding)]),
        }
        while let written = buffer.len() - start
            && written < padding
        {
            buffer.extend_from_within(start..start + written.min(padding - written));
        }
        buffer.extend_from_slice(if on_left { kept } else { &[] });
        Ok(())
    })
}

fn trimmed<'a>(a: &Row<'a>, start: bool, end: bool) -> Result<&'a str> {
    let set = a.optional(1).map_or(" ", |set| set.text());
    let mut text = a.text(0);
    if set == " " && text.len() < COUNTED_SIZE {
        text = if start { text.trim_start_matches(' ') } else { text };
        return Ok(if end { text.trim_end_matches(' ') } else { text });
    }
    let length_in_set = |characters: &mut dyn Iterator<Item = char>| {
        over(characters, |characters| {
            let mut in_set = characters.take_while(|&c| set.contains(c));
            in_set.try_fold(0, |length, c| spend_if_large(set.len()).map(|()| length + c.len_utf8()))
        })?
    };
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

/// Visits each occurrence of a word, left to right and with no overlaps, for as long as `visit` says true.
#[inline]
fn each_occurrence(
    text: &[u8],
    word: &[u8],
    collation: Collation,
    mut visit: impl FnMut(Range<usize>) -> Result<bool>,
) -> Result<()> {
    fn go(places: impl Iterator<Item = usize>, mut visit: impl FnMut(usize) -> Result<bool>) -> Result<()> {
        over(places, |mut places| places.find_map(|at| visit(at).map(|more| (!more).then_some(())).transpose()))?
            .unwrap_or(Ok(()))
    }
    if !collation.is_deterministic() {
        let (word, mut from) = (Word::new(as_text(word), collation)?, 0);
        while let Some(found) = word.find(as_text(text), from)?
            && visit(found.clone())?
        {
            from = found.end;
        }
        return Ok(());
    }
    match *word {
        [byte] => go(memchr::memchr_iter(byte, text), |at| visit(at..at + 1)),
        _ => go(memmem::find_iter(text, word), |at| visit(at..at + word.len())),
    }
}

fn replace(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (text, from, to) = (a.bytes(0), a.bytes(1), a.bytes(2));
    if from.is_empty() {
        return out.put(text);
    }
    out.push_with(|buffer| {
        let (start, mut copied) = (buffer.len(), 0);
        each_occurrence(text, from, a.ty(0).collation, |found| {
            if to.len() > found.len() {
                check_size(buffer.len() - start + found.start - copied + to.len())?;
            }
            buffer.extend_from_slice(&text[copied..found.start]);
            buffer.extend_from_slice(to);
            copied = found.end;
            Ok(true)
        })?;
        buffer.extend_from_slice(&text[copied..]);
        Ok(())
    })
}

/// For `translate`: the place of each character in the list of those that are replaced.
struct Places {
    /// `u32::MAX` for a character that is not listed.
    ascii: [u32; 128],
    others: hashbrown::HashMap<char, u32>,
    changes_ascii: bool,
}

impl Prepare for Places {
    type Options = ();

    fn prepare(from: &[u8], _: &()) -> Result<Places> {
        let mut places = Places { ascii: [u32::MAX; 128], others: Default::default(), changes_ascii: false };
        for (c, place) in as_text(from).chars().zip(0..) {
            spend(STEP)?;
            match places.ascii.get_mut(c as usize) {
                Some(first) => *first = place.min(*first),
                None => _ = places.others.entry(c).or_insert(place),
            }
            places.changes_ascii |= c.is_ascii();
        }
        Ok(places)
    }
}

fn translate(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (places, to) = (a.prepared::<Places>(1, &())?, a.text(2));
    let wide: Option<Vec<char>> = (!to.is_ascii()).then(|| to.chars().collect());
    let replacement = |place: usize| match &wide {
        Some(characters) => characters.get(place).copied(),
        None => to.as_bytes().get(place).map(|&byte| char::from(byte)),
    };
    out.push_with(|buffer| {
        let (start, mut characters) = (buffer.len(), a.text(0).chars());
        for count in 1usize.. {
            if !places.changes_ascii {
                let rest = characters.as_str();
                let (same, rest) = rest.split_at(ascii_length(rest.as_bytes()));
                buffer.extend_from_slice(same.as_bytes());
                characters = rest.chars();
            }
            let Some(c) = characters.next() else { break };
            let place = places.ascii.get(c as usize).or_else(|| places.others.get(&c)).copied().unwrap_or(u32::MAX);
            match if place == u32::MAX { Some(c) } else { replacement(place as usize) } {
                Some(c) if c.is_ascii() => buffer.push(c as u8),
                Some(c) => buffer.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
                None => {}
            }
            if count % COUNTED_SIZE == 0 {
                spend(4 * COUNTED_SIZE)?;
                check_size(buffer.len() - start)?;
            }
        }
        Ok(())
    })
}

fn reverse(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| {
        let start = buffer.len();
        in_pieces(a.bytes(0), |piece| buffer.extend_from_slice(piece))?;
        let mut rest = &mut buffer[start..];
        // Each longer character is turned round first, so that turning the whole puts its bytes in order again.
        while let at = ascii_length(rest)
            && let Some(first) = rest.get(at)
        {
            let end = at + first.leading_ones() as usize;
            rest[at..end].reverse();
            rest = &mut rest[end..];
            if rest.len() % COUNTED_SIZE < 4 {
                spend(4 * COUNTED_SIZE)?;
            }
        }
        buffer[start..].reverse();
        Ok(())
    })
}

fn split_part<'a>(a: &Row<'a>) -> Result<&'a [u8]> {
    let (text, delimiter, field, collation) = (a.bytes(0), a.bytes(1), a.int(2), a.ty(0).collation);
    if field == 0 {
        return Err(Error::invalid_parameter("field position must not be zero"));
    }
    if delimiter.is_empty() {
        return Ok(if field.abs() == 1 { text } else { &[] });
    }
    let mut before = if field > 0 { field - 1 } else { field + 1 };
    if field < 0 {
        each_occurrence(text, delimiter, collation, |_| {
            before += 1;
            Ok(true)
        })?;
    }
    if before < 0 {
        return Ok(&[]);
    }
    let mut part = 0..text.len();
    each_occurrence(text, delimiter, collation, |found| {
        if before == 0 {
            part.end = found.start;
            return Ok(false);
        }
        part.start = found.end;
        before -= 1;
        Ok(true)
    })?;
    Ok(if before == 0 { &text[part] } else { &[] })
}

/// The pieces of `string_to_array` and `string_to_table`. A NULL delimiter splits between all characters.
fn split(a: &Row<'_>) -> Result<Column> {
    let (text, null) = (a.datum(0).bytes(), a.optional(2).map(|null| null.bytes()));
    let mut pieces = Column::of(Type::TEXT);
    pieces.byte_vector_mut().buffer().reserve(text.len());
    let collation = a.ty(0).collation;
    let mut push = |piece: &[u8]| -> Result<()> {
        match null {
            Some(null) if collation.compare(piece, null)?.is_eq() => pieces.push_null(),
            _ => pieces.push_bytes(piece),
        }
        Ok(())
    };
    match a.optional(1).map(|delimiter| delimiter.bytes()) {
        _ if text.is_empty() => {}
        None => over(a.text(0).split_inclusive(|_| true), |parts| parts.map(str::as_bytes).try_for_each(push))??,
        Some([]) => push(text)?,
        Some(delimiter) => {
            let mut start = 0;
            each_occurrence(text, delimiter, collation, |found| {
                push(&text[start..found.start])?;
                start = found.end;
                Ok(true)
            })?;
            push(&text[start..])?;
        }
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
    b.scalar("position(text, text) int4", position).collating(Collating::Equality).infallible().safe_under_latch();
    b.scalar("strpos(text, text) int4", position).collating(Collating::Equality).infallible().safe_under_latch();
    b.scalar("ascii(text) int4", |a, out| out.put(a.text(0).chars().next().map_or(0, |c| c as i64))).infallible();
    b.operator("^@")
        .scalar("starts_with(text, text) bool", starts_with)
        .collating(Collating::Equality)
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
    b.scalar("split_part(text, text, int4) text", |a, out| out.put(split_part(a)?))
        .collating(Collating::Equality)
        .failing_by(2);
    for signature in ["string_to_array(text, text) text[]", "string_to_array(text, text, text) text[]"] {
        b.scalar(signature, |a, out| match a.is_null(0) {
            true => out.put(Datum::Null),
            false => out.push_with(|buffer| Array::write_column(Type::TEXT, &split(a)?, buffer)),
        })
        .collating(Collating::Equality)
        .lax();
    }
    for signature in ["string_to_table(text, text) text", "string_to_table(text, text, text) text"] {
        b.set(signature, |a| Ok(StoredRows::boxed(vec![split(a)?]))).collating(Collating::Equality).lax();
    }
}

pub(super) fn declare(b: &mut Builder) {
    declare_measures(b);
    declare_pieces(b);
    b.operator("||")
        .scalar("textcat(text, text) text", concatenate)
        .in_form(cottle_types::ScalarForm::Concatenate)
        .infallible()
        .safe_under_latch();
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
    b.scalar("overlay(text, text, int4) text", overlay);
    b.scalar("overlay(text, text, int4, int4) text", overlay);
    b.scalar("lpad(text, int4) text", |a, out| pad(a, true, out));
    b.scalar("lpad(text, int4, text) text", |a, out| pad(a, true, out));
    b.scalar("rpad(text, int4) text", |a, out| pad(a, false, out));
    b.scalar("rpad(text, int4, text) text", |a, out| pad(a, false, out));
    b.scalar("repeat(text, int4) text", |a, out| out.put(repeat(a.bytes(0), a.int(1))?));
    b.scalar("replace(text, text, text) text", replace).collating(Collating::Equality).infallible();
    b.scalar("translate(text, text, text) text", translate).infallible();
    b.scalar("reverse(text) text", reverse).infallible();
    b.scalar("chr(int4) text", |a, out| out.put(character(a.int(0))?));
}
