//! `citext`: text that keeps its case, but is compared, indexed and matched without it.

use cottle_types::forms::string::length;
use cottle_types::{
    Builder, CastContext, Category, DeclaredClass, DeclaredType, Extension, Function, Kind, Order, Row, Type,
    TypeOperations, as_text, find_function,
};

pub(crate) const EXTENSION: Extension =
    Extension { name: "citext", version: "1.8", comment: "data type for case-insensitive character strings", declare };

const CITEXT: Type = Type::of_extension(Kind::DeclaredBytes(45));

static OPERATIONS: TypeOperations = TypeOperations {
    order: Order::ByText(|text, _, out| {
        write_folded(text, out);
        Ok(())
    }),
    ..TypeOperations::TEXT
};

/// Appends what comparisons see.
fn write_folded(text: &[u8], out: &mut Vec<u8>) {
    if text.is_ascii() {
        out.extend(text.iter().map(u8::to_ascii_lowercase));
    } else {
        out.extend_from_slice(as_text(text).to_lowercase().as_bytes());
    }
}

fn position(a: &Row<'_>) -> usize {
    let (mut text, mut wanted) = (Vec::new(), Vec::new());
    write_folded(a.bytes(0), &mut text);
    write_folded(a.bytes(1), &mut wanted);
    memchr::memmem::find(&text, &wanted).map_or(0, |at| length(&text[..at]) + 1)
}

/// A copy of a built-in, to be declared again for other types.
fn borrowed(name: &str, arguments: &[Type]) -> Function {
    find_function(name, arguments).expect("the function is built in").clone()
}

fn declare(b: &mut Builder) {
    cottle_functions::declare_type(b, DeclaredType::of_extension(CITEXT, "citext", Category::String), &OPERATIONS);
    b.class(DeclaredClass::ordered("citext_pattern_ops", CITEXT, false));
    for string in [Type::TEXT, Type::VARCHAR] {
        b.relabel(CITEXT, string, CastContext::Implicit);
        b.relabel(string, CITEXT, CastContext::Assignment);
    }
    b.relabel(CITEXT, Type::BPCHAR, CastContext::Assignment);
    // These types' casts to `text` differ from their output, as `true` does from `t`.
    for from in [Type::BOOL, Type::BPCHAR, Type::INET] {
        let to_text = borrowed("text", &[from]);
        b.cast(CastContext::Assignment).add(Function { name: "citext".into(), result: CITEXT, ..to_text });
    }
    b.scalar("strpos(citext, citext) int4", |a, out| out.put(position(a)));
    // The operators that ignore case on `text` are the same as the plain ones here.
    for (symbol, caseless, name) in [
        ("~~", "~~*", "texticlike"),
        ("!~~", "!~~*", "texticnlike"),
        ("~", "~*", "texticregexeq"),
        ("!~", "!~*", "texticregexne"),
    ] {
        for pattern in [CITEXT, Type::TEXT] {
            let function = Function { arguments: vec![CITEXT, pattern], ..borrowed(name, &[Type::TEXT; 2]) };
            b.operator(symbol).operator(caseless).add(function).respecting_equality();
        }
    }
}
