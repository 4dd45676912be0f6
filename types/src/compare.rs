//! SQL's ordering of values, one pair at a time and column against column.

use std::cmp::Ordering;

use crate::registry::lift::{Element, each_row, merge_nulls};
use crate::{Body, Builder, Column, Datum, Environment, Function, KeyOrder, Kind, Layout, Result, Type, key};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CompareOp {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl CompareOp {
    pub const ALL: [CompareOp; 6] = [Self::Eq, Self::Ne, Self::Lt, Self::Le, Self::Gt, Self::Ge];

    pub fn symbol(self) -> &'static str {
        ["=", "<>", "<", "<=", ">", ">="][self as usize]
    }

    pub fn from_symbol(symbol: &str) -> Option<CompareOp> {
        Self::ALL.into_iter().find(|op| op.symbol() == symbol)
    }

    /// The comparison that gives the same answer with its operands swapped.
    pub fn commuted(self) -> CompareOp {
        [Self::Eq, Self::Ne, Self::Gt, Self::Ge, Self::Lt, Self::Le][self as usize]
    }

    pub fn negated(self) -> CompareOp {
        [Self::Ne, Self::Eq, Self::Ge, Self::Gt, Self::Le, Self::Lt][self as usize]
    }

    #[inline]
    pub fn holds(self, ordering: Ordering) -> bool {
        // One bit each for less, equal and greater.
        const ACCEPTED: [u8; 6] = [0b010, 0b101, 0b001, 0b011, 0b100, 0b110];
        ACCEPTED[self as usize] >> (ordering as i8 + 1) & 1 == 1
    }
}

/// NaN equals itself and is greater than any number.
#[inline]
pub fn compare_floats(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

/// A `character(n)` value without the padding that comparisons ignore.
#[inline]
pub(crate) fn without_padding(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b' '] = text {
        text = rest;
    }
    text
}

/// Orders two values of `ty`, or of types that share its keys. NULL equals NULL and sorts last.
pub fn compare_datums(ty: Type, a: &Datum<'_>, b: &Datum<'_>, environment: &dyn Environment) -> Result<Ordering> {
    Ok(match (a, b, ty.kind.key_family()) {
        (Datum::Null, ..) | (_, Datum::Null, _) => a.is_null().cmp(&b.is_null()),
        (Datum::Bool(a), Datum::Bool(b), _) => a.cmp(b),
        (Datum::Int(a), Datum::Int(b), kind) if kind != Kind::Enum || a == b => a.cmp(b),
        (Datum::Float(a), Datum::Float(b), _) => compare_floats(*a, *b),
        (Datum::Numeric(a), Datum::Numeric(b), _) => a.cmp(b),
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Text | Kind::Bytea | Kind::Uuid | Kind::VarBit) => a.cmp(b),
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Bpchar) => without_padding(a).cmp(without_padding(b)),
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Record) => crate::composite::compare(a, b, environment)?,
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Interval) => {
            crate::Interval::from_bytes(a).span().cmp(&crate::Interval::from_bytes(b).span())
        }
        _ => {
            let mut keys = Vec::new();
            key::encode_datum_key(ty, a, KeyOrder::ASCENDING, environment, &mut keys)?;
            let middle = keys.len();
            key::encode_datum_key(ty, b, KeyOrder::ASCENDING, environment, &mut keys)?;
            keys[..middle].cmp(&keys[middle..])
        }
    })
}

/// Replaces the boolean column `out` with `rows` comparisons, which are NULL where either side is.
pub fn compare(
    op: CompareOp,
    ty: Type,
    left: &Column,
    right: &Column,
    rows: usize,
    environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
    if left.is_constant() && !right.is_constant() {
        return compare(op.commuted(), ty, right, left, rows, environment, out);
    }
    out.clear();
    let both = &[left, right];
    match (ty.layout(), ty.kind.key_family()) {
        _ if left.is_constant() => {}
        (Layout::Int, kind) if kind != Kind::Enum => {
            match op {
                CompareOp::Eq => test(left, right, rows, out, i64::eq),
                CompareOp::Ne => test(left, right, rows, out, i64::ne),
                CompareOp::Lt => test(left, right, rows, out, i64::lt),
                CompareOp::Le => test(left, right, rows, out, i64::le),
                CompareOp::Gt => test(left, right, rows, out, i64::gt),
                CompareOp::Ge => test(left, right, rows, out, i64::ge),
            }
            return Ok(());
        }
        (Layout::Float, _) => {
            test(left, right, rows, out, |a, b| op.holds(compare_floats(*a, *b)));
            return Ok(());
        }
        (Layout::Numeric, _) => {
            test(left, right, rows, out, |a: &crate::Numeric, b| op.holds(a.cmp(b)));
            return Ok(());
        }
        (_, Kind::Text | Kind::Bytea | Kind::Uuid) if matches!(op, CompareOp::Eq | CompareOp::Ne) => {
            test_bytes(left, right, rows, out, |bytes| bytes, |a, b| (a == b) == (op == CompareOp::Eq));
            return Ok(());
        }
        (_, Kind::Text | Kind::Bytea | Kind::Uuid) => {
            test_bytes(left, right, rows, out, |bytes| bytes, |a, b| op.holds(a.cmp(b)));
            return Ok(());
        }
        (_, Kind::Bpchar) => {
            test_bytes(left, right, rows, out, without_padding, |a, b| op.holds(a.cmp(b)));
            return Ok(());
        }
        _ => {}
    }
    each_row(both, rows, out, |row| Ok(op.holds(compare_datums(ty, &left.datum(row), &right.datum(row), environment)?)))
}

#[inline]
fn test<T: Element>(left: &Column, right: &Column, rows: usize, out: &mut Column, holds: impl Fn(&T, &T) -> bool) {
    let (values, others) = (T::slice(left)[..rows].iter(), T::slice(right));
    if right.is_constant() {
        let other = &others[0];
        out.bools_mut().extend(values.map(|value| holds(value, other)));
    } else {
        out.bools_mut().extend(values.zip(others).map(|(value, other)| holds(value, other)));
    }
    merge_nulls(&[left, right], rows, out);
}

#[inline]
fn test_bytes(
    left: &Column,
    right: &Column,
    rows: usize,
    out: &mut Column,
    significant: impl Fn(&[u8]) -> &[u8],
    holds: impl Fn(&[u8], &[u8]) -> bool,
) {
    let values = left.byte_vector().iter().take(rows).map(&significant);
    if right.is_constant() {
        let other = significant(right.bytes(0));
        out.bools_mut().extend(values.map(|value| holds(value, other)));
    } else {
        let others = right.byte_vector().iter().map(&significant);
        out.bools_mut().extend(values.zip(others).map(|(value, other)| holds(value, other)));
    }
    merge_nulls(&[left, right], rows, out);
}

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
        ("citext_", Type::CITEXT),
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
        for op in CompareOp::ALL {
            let function = Function::typed(comparison_name(prefix, op), &[left, right], Type::BOOL, Body::Compare(op));
            let function = builder.operator(op.symbol()).add(function).respecting_equality();
            // Records, and arrays of them, may hold values that have no order.
            if left != Type::RECORD && left != Type::ANYARRAY {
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
        builder.add(Function::typed(name.leak(), &[left, right], Type::INT4, three_way));
    }
}
