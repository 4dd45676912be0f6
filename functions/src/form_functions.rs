//! The functions that read and write each type's forms, such as `int4in` and `int4send`.
//!
//! Drivers learn how to decode a type from their names, which `pg_type` gives.

use std::sync::LazyLock;

use cottle_types::{
    Body, Builder, Category, Column, DeclaredType, Error, Function, Kind, Oid, Result, Row, Type, forms, functions,
};
use hashbrown::HashMap;

const SUFFIXES: [&str; 4] = ["in", "out", "recv", "send"];

/// The families whose members share their functions, and the type that those are declared for.
const FAMILIES: [(&str, Type); 5] = [
    ("array_", Type::ANYARRAY),
    ("enum_", Type::ANYENUM),
    ("domain_", Type::ANYELEMENT),
    ("range_", Type::ANYRANGE),
    ("multirange_", Type::ANYMULTIRANGE),
];

/// What the names of a type's functions start with.
pub(crate) fn stem(known: &DeclaredType) -> String {
    use Category::*;
    let is_joined = match known.name {
        "money" => return "cash_".into(),
        "polygon" => return "poly_".into(),
        "cid" => true,
        _ if known.ty.kind.is_declared() && known.ty.oid < Oid(10_000) => known.ty.kind.is_object_name(),
        _ => {
            !matches!(known.category, DateTime | Timespan | Network | BitString | Pseudo)
                && !matches!(
                    known.ty,
                    Type::NUMERIC | Type::UUID | Type::JSON | Type::JSONB | Type::JSONPATH | Type::PG_NODE_TREE
                )
        }
    };
    [known.name, if is_joined { "" } else { "_" }].concat()
}

fn stems() -> impl Iterator<Item = (String, Type)> {
    let own =
        DeclaredType::built_ins().filter(|known| known.ty.kind != Kind::Pseudo).map(|known| (stem(known), known.ty));
    own.filter(|(_, ty)| !ty.kind.has_bounds()).chain(FAMILIES.map(|(stem, ty)| (stem.into(), ty)))
}

/// The names of a type's input, output, receive and send functions.
pub fn form_function_names(known: &DeclaredType) -> [String; 4] {
    SUFFIXES.map(|suffix| stem(known) + suffix)
}

/// A type's input, output, receive and send functions, as far as they are built in. A type that has no values has none.
pub fn form_functions(ty: Type, is_domain: bool) -> [Oid; 4] {
    static ALL: LazyLock<HashMap<Type, [Oid; 4]>> = LazyLock::new(|| {
        stems().map(|(stem, ty)| (ty, SUFFIXES.map(|suffix| functions(&(stem.clone() + suffix))[0].oid))).collect()
    });
    let family = match ty.kind {
        Kind::Array => Type::ANYARRAY,
        Kind::Enum => Type::ANYENUM,
        Kind::RANGE => Type::ANYRANGE,
        Kind::MULTIRANGE => Type::ANYMULTIRANGE,
        Kind::Record => Type::RECORD,
        _ => ty.base(),
    };
    let own = ALL
        .get(&ty)
        .filter(|_| ty.kind != Kind::Pseudo)
        .or_else(|| ALL.get(&family).filter(|_| ty.kind != Kind::Pseudo));
    let mut found = own.copied().unwrap_or_default();
    if is_domain {
        [found[0], _, found[2], _] = ALL[&Type::ANYELEMENT];
    }
    found
}

/// What an input function takes in PostgreSQL, by which clients name it: the text, a type's OID, and a modifier.
fn input_arguments(ty: Type) -> &'static [Type] {
    use Kind::*;
    let all = &[Type::CSTRING, Type::OID, Type::INT4];
    match ty.kind {
        Bpchar | Varchar | Numeric | Bit | VarBit | Time | TimeTz | Timestamp | TimestampTz | Interval => all,
        _ if [Type::RECORD, Type::ANYARRAY, Type::ANYELEMENT].contains(&ty) => all,
        _ if ty.polymorphic_range_kind().is_some() => all,
        _ if ty == Type::ANYENUM => &all[..2],
        _ => &all[..1],
    }
}

fn input(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.count() == 3 && a.int(2) != -1 {
        return Err(Error::unsupported("calling an input function with a type modifier"));
    }
    forms::push_text(a.call.result, -1, a.text(0), a.environment(), out)
}

/// Declares one type's four functions, whose names are `stem` and then `in`, `out`, `recv` or `send`.
pub(crate) fn declare_for(b: &mut Builder, stem: &str, ty: Type) {
    let bodies = [
        Body::Row(input),
        Body::Row(|a, out| out.put(forms::to_text(a.ty(0), &a.datum(0), a.environment())?)),
        Body::Row(|a, out| forms::push_binary(a.call.result, -1, a.bytes(0), a.environment(), out)),
        Body::Row(|a, out| out.push_with(|buffer| forms::write_binary(a.ty(0), &a.datum(0), a.environment(), buffer))),
    ];
    let ends = [(input_arguments(ty), ty), (&[ty], Type::CSTRING), (&[Type::BYTEA], ty), (&[ty], Type::BYTEA)];
    for ((suffix, body), (from, to)) in SUFFIXES.into_iter().zip(bodies).zip(ends) {
        let function = b.add(Function::typed([stem, suffix].concat().leak(), from, to, body));
        if !forms::input_is_immutable(ty) || ty.kind == Kind::Pseudo {
            function.stable();
        }
    }
}

/// Comes after the tables of operations, which say whose input is immutable.
pub(crate) fn declare(b: &mut Builder) {
    stems().filter(|(_, ty)| !ty.kind.is_declared()).for_each(|(stem, ty)| declare_for(b, &stem, ty));
}
