//! Functions that PostgreSQL has under a second name, and the simple steps of its aggregates.

use cottle_types::{Body, Builder, CastContext, CompareOp, Function, Kind, Type};

use crate::integer;

/// Each name, the one that it stands for, and the arguments that tell its overload.
const SYNONYMS: [(&str, &str, &[Type]); 12] = [
    ("like", "textlike", &[Type::TEXT, Type::TEXT]),
    ("like", "namelike", &[Type::NAME, Type::TEXT]),
    ("like", "bytealike", &[Type::BYTEA, Type::BYTEA]),
    ("notlike", "textnlike", &[Type::TEXT, Type::TEXT]),
    ("notlike", "namenlike", &[Type::NAME, Type::TEXT]),
    ("notlike", "byteanlike", &[Type::BYTEA, Type::BYTEA]),
    ("numeric_div_trunc", "div", &[Type::NUMERIC, Type::NUMERIC]),
    ("numeric_exp", "exp", &[Type::NUMERIC]),
    ("numeric_ln", "ln", &[Type::NUMERIC]),
    ("numeric_log", "log", &[Type::NUMERIC, Type::NUMERIC]),
    ("numeric_sqrt", "sqrt", &[Type::NUMERIC]),
    ("similar_escape", "similar_to_escape", &[Type::TEXT, Type::TEXT]),
];

/// Comes after all the other declarations.
pub(crate) fn declare(b: &mut Builder) {
    for (name, original, arguments) in SYNONYMS {
        let original = b.overload(original, arguments).clone();
        b.add(Function { name: name.into(), ..original });
    }
    for (symbol, name, op) in [
        ("~<~", "bpchar_pattern_lt", CompareOp::Lt),
        ("~<=~", "bpchar_pattern_le", CompareOp::Le),
        ("~>~", "bpchar_pattern_gt", CompareOp::Gt),
        ("~>=~", "bpchar_pattern_ge", CompareOp::Ge),
    ] {
        b.operator(symbol).add(Function::typed(name, &[Type::BPCHAR; 2], Type::BOOL, Body::Compare(op)));
    }
    b.scalar("booland_statefunc(bool, bool) bool", |a, out| out.put(a.bool(0) && a.bool(1)));
    b.scalar("boolor_statefunc(bool, bool) bool", |a, out| out.put(a.bool(0) || a.bool(1)));
    b.scalar("int4inc(int4) int4", |a, out| out.put(integer::fit(Kind::Int4, a.int(0).checked_add(1))?));
    b.scalar("int8inc(int8) int8", |a, out| out.put(integer::fit(Kind::Int8, a.int(0).checked_add(1))?));
    b.scalar("int8dec(int8) int8", |a, out| out.put(integer::fit(Kind::Int8, a.int(0).checked_sub(1))?));
    b.cast(CastContext::Explicit).scalar("xid(xid8) xid", |a, out| out.put(i64::from(a.int(0) as u32)));
}
