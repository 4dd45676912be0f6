//! Quotes text as SQL identifiers and literals, and reads identifiers and escapes back.

use cottle_types::forms::is_space;
use cottle_types::interrupt::{STEP, over, spend};
use cottle_types::{Array, Builder, Column, Datum, Error, Kind, Result, Row, Type, quote_identifier};
use unicode_normalization::{UNICODE_VERSION, UnicodeNormalization};

fn quote_nullable(a: &Row<'_>, out: &mut Column) -> Result<()> {
    match (a.datum(0), a.ty(0).kind) {
        (Datum::Null, _) => out.put("NULL"),
        (Datum::Bool(value), Kind::Bool) => out.put(format!("'{value}'")),
        (value, _) => out.push_with(|buffer| super::format::write_literal_of(a.ty(0), &value, a.environment(), buffer)),
    }
}

/// The parts of a qualified name. Unless `strict`, anything may follow them.
fn parse_identifiers(text: &str, strict: bool) -> Option<Column> {
    let (mut rest, mut names) = (text, Column::of(Type::TEXT));
    loop {
        rest = rest.trim_start_matches(is_space);
        let mut name = String::new();
        while let Some(quoted) = rest.strip_prefix('"') {
            let piece;
            (piece, rest) = quoted.split_once('"')?;
            name.extend([piece, if rest.starts_with('"') { "\"" } else { "" }]);
        }
        if name.is_empty() && !rest.starts_with(|c: char| c.is_ascii_digit() || c == '$') {
            let end = rest
                .find(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && c != '_' && c != '$')
                .unwrap_or(rest.len());
            (name, rest) = (rest[..end].to_ascii_lowercase(), &rest[end..]);
        }
        names.push_text(Some(&name).filter(|name| !name.is_empty())?);
        rest = rest.trim_start_matches(is_space);
        match rest.strip_prefix('.') {
            Some(more) => rest = more,
            None => return (rest.is_empty() || !strict).then_some(names),
        }
    }
}

/// `unistr`: replaces `\XXXX`, `\+XXXXXX`, `\uXXXX` and `\UXXXXXXXX`.
fn unescape_unicode(mut text: &str) -> Result<String> {
    let mut units = Vec::new();
    while let Some((plain, rest)) = text.split_once('\\') {
        spend(STEP)?;
        units.extend(plain.encode_utf16());
        let (skip, length) = match rest.bytes().next() {
            Some(b'\\') => (1, 0),
            Some(b'u') => (1, 4),
            Some(b'+') => (1, 6),
            Some(b'U') => (1, 8),
            _ => (0, 4),
        };
        let digits = rest.get(skip..skip + length).filter(|digits| digits.bytes().all(|c| c.is_ascii_hexdigit()));
        let code = u32::from_str_radix(digits.ok_or_else(|| Error::syntax("invalid Unicode escape"))?, 16)
            .unwrap_or('\\'.into());
        match char::from_u32(code) {
            None if code <= 0xffff => units.push(code as u16),
            None | Some('\0') => {
                return Err(Error::invalid_parameter(format!("invalid Unicode code point: {code:04X}")));
            }
            Some(c) => units.extend_from_slice(c.encode_utf16(&mut [0; 2])),
        }
        text = &rest[skip + length..];
    }
    Ok(String::from_utf16(&units).map_err(|_| Error::syntax("invalid Unicode surrogate pair"))? + text)
}

fn normalize(text: &str, form: &str) -> Result<String> {
    match form.to_ascii_uppercase().as_str() {
        "NFC" | "NFD" | "NFKC" | "NFKD" if text.is_ascii() => Ok(text.to_owned()),
        "NFC" => over(text.chars(), |text| text.nfc().collect()),
        "NFD" => over(text.chars(), |text| text.nfd().collect()),
        "NFKC" => over(text.chars(), |text| text.nfkc().collect()),
        "NFKD" => over(text.chars(), |text| text.nfkd().collect()),
        _ => Err(Error::invalid_parameter(format!("invalid normalization form: {form}"))),
    }
}

fn is_assigned(c: char) -> bool {
    let is_private = matches!(c, '\u{e000}'..='\u{f8ff}' | '\u{f0000}'..='\u{ffffd}' | '\u{100000}'..='\u{10fffd}');
    is_private || unicode_normalization::char::is_public_assigned(c)
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("quote_ident(text) text", |a, out| out.put(&*quote_identifier(a.text(0))));
    b.scalar("quote_literal(text) text", quote_nullable);
    b.scalar("quote_literal(anyelement) text", quote_nullable).stable();
    b.scalar("quote_nullable(text) text", quote_nullable).lax();
    b.scalar("quote_nullable(anyelement) text", quote_nullable).lax().stable();
    b.scalar("parse_ident(str text, strict bool = true) text[]", |a, out| {
        match parse_identifiers(a.text(0), a.bool(1)) {
            Some(names) => out.push_with(|buffer| Array::write_column(Type::TEXT, &names, buffer)),
            None => Err(Error::invalid_parameter(format!("string is not a valid identifier: \"{}\"", a.text(0)))),
        }
    });
    b.scalar("unicode_version() text", |_, out| out.put(format!("{}.{}", UNICODE_VERSION.0, UNICODE_VERSION.1)));
    b.scalar("unicode_assigned(text) bool", |a, out| {
        out.put(over(a.text(0).chars(), |mut text| text.all(is_assigned))?)
    });
    b.scalar("unistr(text) text", |a, out| out.put(unescape_unicode(a.text(0))?));
    b.scalar("normalize(text, text = NFC) text", |a, out| out.put(normalize(a.text(0), a.text(1))?));
    b.scalar("is_normalized(text, text = NFC) bool", |a, out| out.put(normalize(a.text(0), a.text(1))? == a.text(0)));
}
