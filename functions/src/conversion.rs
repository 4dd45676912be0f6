//! `convert` and its kin, and the names and numbers of character encodings.

use cottle_types::interrupt::spend;
use cottle_types::{Builder, CharacterSet, Encoding, Error, Result, bail, check_size, check_text};

/// Those within each group can be converted to one another. Any other conversion is to or from UTF-8.
const RELATED: [&[&str]; 2] = [&["KOI8R", "WIN1251", "WIN866", "ISO_8859_5"], &["LATIN2", "WIN1250"]];

/// So many bytes are converted between two chances to cancel.
const PIECE: usize = 1 << 16;

fn named(name: &str) -> Result<&'static CharacterSet> {
    CharacterSet::named(name).ok_or_else(|| Error::invalid_parameter(format!("invalid encoding name \"{name}\"")))
}

fn encoding_of(set: &CharacterSet) -> Result<Encoding> {
    set.encoding().ok_or_else(|| Error::unsupported(format!("conversion for the encoding \"{}\"", set.name)))
}

/// Checks that bytes are well formed in an encoding, and counts their characters.
fn length(bytes: &[u8], set: &CharacterSet) -> Result<usize> {
    if encoding_of(set)? == Encoding::Utf8 && !set.is_unspecified() {
        return Ok(crate::string::length(check_text(bytes)?.as_bytes()));
    }
    if bytes.contains(&0) {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"{}\": 0x00", set.name);
    }
    Ok(bytes.len())
}

fn decode(bytes: &[u8], from: Encoding) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for piece in bytes.chunks(PIECE) {
        spend(piece.len())?;
        from.decode(piece, &mut out)?;
        check_size(out.len())?;
    }
    Ok(out)
}

fn encode(mut text: &str, to: Encoding) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    while !text.is_empty() {
        let (piece, rest) = text.split_at(text.floor_char_boundary(PIECE));
        spend(piece.len())?;
        to.encode(piece, &mut out)?;
        text = rest;
    }
    Ok(out)
}

fn convert(bytes: &[u8], from: &str, to: &str) -> Result<Vec<u8>> {
    let (from, to) = (named(from)?, named(to)?);
    // Bytes in no particular encoding are taken to be in the one that is wanted.
    let from = if from.is_unspecified() { to } else { from };
    if length(bytes, from)? == 0 || from.name == to.name || to.is_unspecified() {
        return Ok(bytes.to_vec());
    }
    let (source, target) = (encoding_of(from)?, encoding_of(to)?);
    let are_related = RELATED.iter().any(|group| group.contains(&from.name) && group.contains(&to.name));
    if source != Encoding::Utf8 && target != Encoding::Utf8 && !are_related {
        bail!(UNDEFINED_FUNCTION, "there is no conversion from encoding \"{}\" to \"{}\"", from.name, to.name);
    }
    let text = decode(bytes, source)?;
    if target == Encoding::Utf8 { Ok(text) } else { encode(check_text(&text)?, target) }
}

pub(crate) fn declare(b: &mut Builder) {
    b.scalar("convert(bytea, name, name) bytea", |a, out| out.put(convert(a.bytes(0), a.text(1), a.text(2))?)).stable();
    b.scalar("convert_from(bytea, name) text", |a, out| out.put(convert(a.bytes(0), a.text(1), "utf8")?)).stable();
    b.scalar("convert_to(text, name) bytea", |a, out| out.put(convert(a.bytes(0), "utf8", a.text(1))?)).stable();
    b.scalar("length(bytea, name) int4", |a, out| out.put(length(a.bytes(0), named(a.text(1))?)?)).stable();
    b.scalar("pg_encoding_to_char(int4) name", |a, out| {
        out.put(CharacterSet::numbered(a.int(0)).map_or("", |set| set.name))
    })
    .stable();
    b.scalar("pg_char_to_encoding(name) int4", |a, out| {
        out.put(CharacterSet::named(a.text(0)).map_or(-1, |set| i32::from(set.number())))
    })
    .stable();
    b.scalar("pg_encoding_max_length(int4) int4", |a, out| {
        out.put(CharacterSet::numbered(a.int(0)).map(|set| i32::from(set.max_length())))
    });
}
