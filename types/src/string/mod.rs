//! `text`, `varchar`, `character`, `name` and `"char"`. Strings are UTF-8, and are ordered by code point.

mod ascii;
pub(crate) mod citext;
mod functions;
mod like;
mod quoting;
mod regex;

pub(crate) use functions::{concatenate, overlay, position, substring};
pub use like::like_prefix;
pub use quoting::{quote_identifier, quote_literal, reserved_words};
pub(crate) use regex::regex_matches;

use crate::compare::without_padding;
use crate::{Body, Builder, CastContext, Column, Error, Function, Kind, Result, Row, Type, bail, typmod};

/// The longest `name`, in bytes.
pub const MAX_NAME_LENGTH: usize = 63;

/// The number of characters in UTF-8.
#[inline]
pub(crate) fn length(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte as i8 >= -0x40).count()
}

/// Where the character with that number starts, or the end of the text.
#[inline]
pub(crate) fn offset(text: &[u8], characters: usize) -> usize {
    let bound = characters.min(text.len());
    if text[..bound].is_ascii() {
        return bound;
    }
    let mut starts = text.iter().enumerate().filter(|&(_, &byte)| byte as i8 >= -0x40);
    starts.nth(characters).map_or(text.len(), |(offset, _)| offset)
}

/// Appends a string, cut or padded to its type's length. Only spaces may be cut, unless the cast is explicit.
pub(crate) fn push_fitted(kind: Kind, typmod: i32, explicit: bool, text: &str, out: &mut Column) -> Result<()> {
    let Some(limit) = typmod::string_length(typmod) else {
        return out.put(if kind == Kind::Name { &text[..text.floor_char_boundary(MAX_NAME_LENGTH)] } else { text });
    };
    if kind == Kind::Varchar && text.len() <= limit {
        return out.put(text);
    }
    let (kept, cut) = text.as_bytes().split_at(offset(text.as_bytes(), limit));
    if !explicit && !without_padding(cut).is_empty() {
        let name = if kind == Kind::Varchar { "character varying" } else { "character" };
        bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {name}({limit})");
    }
    out.push_with(|buffer| {
        buffer.extend_from_slice(kept);
        if kind == Kind::Bpchar {
            buffer.resize(buffer.len() + limit - length(kept), b' ');
        }
        Ok(())
    })
}

/// A `"char"` is the first byte of the text, or the byte that an octal escape gives.
pub(crate) fn parse_char(text: &str) -> i64 {
    let escaped = text.strip_prefix('\\').filter(|digits| digits.len() == 3);
    let byte = escaped.and_then(|digits| u8::from_str_radix(digits, 8).ok());
    byte.or(text.bytes().next()).unwrap_or(0).into()
}

pub(crate) fn write_char(byte: u8, out: &mut Vec<u8>) {
    match byte {
        0 => {}
        1..0x80 => out.push(byte),
        _ => out.extend_from_slice(format!("\\{byte:03o}").as_bytes()),
    }
}

fn convert(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.ty(0).kind == Kind::Char {
        return out.push_with(|buffer| crate::write_text(Type::CHAR, &a.datum(0), a.environment(), buffer));
    }
    let text = if a.ty(0).kind == Kind::Bpchar { without_padding(a.bytes(0)) } else { a.bytes(0) };
    match a.call.result.kind {
        Kind::Char | Kind::Name => {
            crate::push_text(a.call.result, -1, crate::value::as_text(text), a.environment(), out)
        }
        _ => out.put(text),
    }
}

fn declare_casts(b: &mut Builder) {
    use CastContext::{Assignment, Explicit, Implicit};
    let (text, varchar, bpchar, name, char) = (Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME, Type::CHAR);
    for (from, to) in [(text, varchar), (varchar, text), (text, bpchar), (varchar, bpchar), (name, text)] {
        b.relabel(from, to, Implicit);
    }
    b.relabel(Type::PG_NODE_TREE, text, Implicit);
    b.relabel(name, varchar, Assignment);
    b.relabel(name, bpchar, Assignment);
    let implicit = [(bpchar, text), (bpchar, varchar), (text, name), (varchar, name), (bpchar, name), (char, text)];
    let assignment = [(text, char), (varchar, char), (bpchar, char), (char, varchar), (char, bpchar)];
    for (context, pairs) in [(Implicit, &implicit[..]), (Assignment, &assignment[..])] {
        for &(from, to) in pairs {
            let function = to.builtin().map_or("", |entry| entry.name);
            b.cast(context)
                .add(Function::typed(function, &[from], to, Body::Row(convert)))
                .safe_under_latch()
                .leakproof()
                .respecting_equality();
        }
    }
    b.scalar("name_subscript(name, int4) char", |a, out| {
        out.put(
            usize::try_from(a.int(1))
                .ok()
                .filter(|at| *at <= MAX_NAME_LENGTH)
                .map(|at| a.bytes(0).get(at).map_or(0, |byte| i64::from(*byte))),
        )
    });
    b.cast(Explicit).scalar("int4(char) int4", |a, out| out.put(i64::from(a.int(0) as i8)));
    b.cast(Explicit).scalar("char(int4) char", |a, out| {
        out.put(i64::from(i8::try_from(a.int(0)).map_err(|_| Error::out_of_range("\"char\""))? as u8))
    });
}

pub(crate) fn declare(b: &mut Builder) {
    declare_casts(b);
    functions::declare(b);
    ascii::declare(b);
    like::declare(b);
    regex::declare(b);
    quoting::declare(b);
    citext::declare(b);
}
