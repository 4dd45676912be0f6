//! `text`, `varchar`, `character`, `name` and `"char"`. Strings are UTF-8, and are ordered by code point.

mod ascii;
mod case;
mod collated_case;
mod equivalent;
mod format;
mod functions;
mod like;
mod quoting;
mod regex;

pub(crate) use cottle_types::forms::string::{MAX_NAME_LENGTH, length, offset};
pub(crate) use functions::{concatenate, overlay, position, substring};
pub(crate) use regex::regex_matches;

use cottle_types::compare::without_padding;
use cottle_types::{
    BinaryForm, Body, Builder, CastContext, Column, Error, Function, Kind, Order, Result, Row, Type, TypeOperations,
    write_stored,
};

/// A `"char"` is the first byte of the text, or the byte that an octal escape gives.
fn parse_char(text: &str) -> i64 {
    let escaped = text.strip_prefix('\\').filter(|digits| digits.len() == 3);
    let byte = escaped.and_then(|digits| u8::from_str_radix(digits, 8).ok());
    byte.or(text.bytes().next()).unwrap_or(0).into()
}

fn write_char(byte: u8, out: &mut Vec<u8>) {
    match byte {
        0 => {}
        1..0x80 => out.push(byte),
        _ => out.extend_from_slice(format!("\\{byte:03o}").as_bytes()),
    }
}

fn convert(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.ty(0).kind == Kind::Char {
        return out.push_with(|buffer| cottle_types::write_text(Type::CHAR, &a.datum(0), a.environment(), buffer));
    }
    let text = if a.ty(0).kind == Kind::Bpchar { without_padding(a.bytes(0)) } else { a.bytes(0) };
    match a.call.result.kind {
        Kind::Char | Kind::Name => {
            cottle_types::push_text(a.call.result, -1, cottle_types::as_text(text), a.environment(), out)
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

static CHAR: TypeOperations = TypeOperations {
    read_text: |_, text, out| out.put(parse_char(text)),
    write_text: |_, value, out| {
        write_char(value.int() as u8, out);
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |_, reader, out| out.put(i64::from(u8::from_be_bytes(reader.array()?))),
        write: write_stored,
    },
    order: Order::Stored,
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Char], &CHAR);
    declare_casts(b);
    functions::declare(b);
    case::declare(b);
    ascii::declare(b);
    like::declare(b);
    regex::declare(b);
    quoting::declare(b);
    format::declare(b);
}
