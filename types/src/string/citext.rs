//! `citext`: text that keeps its case, but is compared, indexed and matched without it.

use crate::value::as_text;
use crate::{Body, Builder, CastContext, Function, Row, Type};

/// What comparisons see.
pub(crate) fn folded(text: &[u8]) -> Vec<u8> {
    if text.is_ascii() { text.to_ascii_lowercase() } else { as_text(text).to_lowercase().into_bytes() }
}

fn position(a: &Row<'_>) -> usize {
    let text = folded(a.bytes(0));
    memchr::memmem::find(&text, &folded(a.bytes(1))).map_or(0, |at| super::length(&text[..at]) + 1)
}

/// Comes after the declarations for `text`, whose case-blind matching it borrows.
pub(super) fn declare(b: &mut Builder) {
    b.relabel(Type::CITEXT, Type::TEXT, CastContext::Implicit);
    b.relabel(Type::CITEXT, Type::VARCHAR, CastContext::Implicit);
    b.relabel(Type::TEXT, Type::CITEXT, CastContext::Assignment);
    b.relabel(Type::VARCHAR, Type::CITEXT, CastContext::Assignment);
    // These types' casts to `text` differ from their output, as `true` does from `t`.
    for from in [Type::BOOL, Type::BPCHAR, Type::INET] {
        let to_text = b.overload("text", &[from]).clone();
        b.cast(CastContext::Assignment).add(Function { name: "citext".into(), result: Type::CITEXT, ..to_text });
    }
    b.add(Function::new("strpos(citext, citext) int4", Body::Row(|a, out| out.put(position(a)))));
    for (symbol, name) in
        [("~~", "texticlike"), ("!~~", "texticnlike"), ("~", "texticregexeq"), ("!~", "texticregexne")]
    {
        let original = b.declared(name).clone();
        for pattern in [Type::CITEXT, Type::TEXT] {
            b.operator(symbol)
                .add(Function { arguments: vec![Type::CITEXT, pattern], ..original.clone() })
                .respecting_equality();
        }
    }
}
