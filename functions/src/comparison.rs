//! The six comparisons and the three-way one, for every type that has an order.

use cottle_types::{Body, Builder, Collating, CompareOp, Function, Type, compare_datums};

/// The name of the function behind a comparison, such as `int4lt`.
pub(crate) fn comparison_name(prefix: &str, op: CompareOp) -> &'static str {
    let word = ["eq", "ne", "lt", "le", "gt", "ge"][op as usize];
    let parts = match (prefix, word) {
        ("text", "lt" | "le" | "gt" | "ge") => ["text", "_", word],
        ("nametext" | "textname", _) => [&prefix[..4], word, &prefix[4..]],
        ("xid", "ne") => [prefix, "neq", ""],
        _ => [prefix, word, ""],
    };
    parts.concat().leak()
}

/// The comparisons of two types that share their keys, with functions whose names start with `prefix`.
pub(crate) fn declare_between(builder: &mut Builder, prefix: &str, left: Type, right: Type) {
    for op in CompareOp::ALL {
        let function = Function::typed(comparison_name(prefix, op), &[left, right], Type::BOOL, Body::Compare(op));
        let function = builder.operator(op.symbol()).add(function).respecting_equality();
        function.collating(if matches!(op, CompareOp::Eq | CompareOp::Ne) {
            Collating::Equality
        } else {
            Collating::Order
        });
        // Records, and arrays and ranges of them, may hold values that have no order.
        if left != Type::RECORD && left != Type::ANYARRAY && left.polymorphic_range_kind().is_none() {
            function.leakproof();
        }
    }
    let name = match prefix {
        "array_" | "record_" => ["bt", prefix.trim_end_matches('_'), "cmp"].concat(),
        "bit" | "bpchar" | "bytea" | "varbit" | "xid8" => [prefix, "cmp"].concat(),
        _ if prefix.ends_with('_') => [prefix, "cmp"].concat(),
        _ => ["bt", prefix, "cmp"].concat(),
    };
    let three_way =
        Body::Row(|a, out| out.put(compare_datums(a.ty(0), &a.datum(0), &a.datum(1), a.environment())? as i32));
    builder.add(Function::typed(name.leak(), &[left, right], Type::INT4, three_way)).collating(Collating::Order);
}

pub(crate) fn declare(builder: &mut Builder) {
    let same = [
        ("bool", Type::BOOL),
        ("int2", Type::INT2),
        ("int4", Type::INT4),
        ("int8", Type::INT8),
        ("float4", Type::FLOAT4),
        ("float8", Type::FLOAT8),
        ("numeric_", Type::NUMERIC),
        ("text", Type::TEXT),
        ("bpchar", Type::BPCHAR),
        ("name", Type::NAME),
        ("char", Type::CHAR),
        ("bytea", Type::BYTEA),
        ("date_", Type::DATE),
        ("time_", Type::TIME),
        ("timetz_", Type::TIMETZ),
        ("timestamp_", Type::TIMESTAMP),
        ("timestamptz_", Type::TIMESTAMPTZ),
        ("interval_", Type::INTERVAL),
        ("uuid_", Type::UUID),
        ("jsonb_", Type::JSONB),
        ("network_", Type::INET),
        ("oid", Type::OID),
        ("oidvector", Type::OIDVECTOR),
        ("tid", Type::TID),
        ("xid", Type::XID),
        ("xid8", Type::XID8),
        ("aclitem", Type::ACLITEM),
        ("bit", Type::BIT),
        ("varbit", Type::VARBIT),
        ("enum_", Type::ANYENUM),
        ("array_", Type::ANYARRAY),
        ("record_", Type::RECORD),
    ];
    let mixed = [
        ("int24", Type::INT2, Type::INT4),
        ("int28", Type::INT2, Type::INT8),
        ("int42", Type::INT4, Type::INT2),
        ("int48", Type::INT4, Type::INT8),
        ("int82", Type::INT8, Type::INT2),
        ("int84", Type::INT8, Type::INT4),
        ("float48", Type::FLOAT4, Type::FLOAT8),
        ("float84", Type::FLOAT8, Type::FLOAT4),
        ("nametext", Type::NAME, Type::TEXT),
        ("textname", Type::TEXT, Type::NAME),
    ];
    for (prefix, left, right) in same.into_iter().map(|(prefix, ty)| (prefix, ty, ty)).chain(mixed) {
        declare_between(builder, prefix, left, right);
    }
}
