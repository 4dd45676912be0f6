//! SQL's ordering of values, one pair at a time and column against column.

use std::cmp::Ordering;

use crate::lift::{Element, each_row, merge_nulls};
use crate::{Column, Datum, Environment, KeyOrder, Kind, Layout, Oid, Order, Result, Type, key};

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

    /// Whether it holds for two values of `ty` just when it does for the integers that they are held as.
    #[inline]
    pub fn compares_integers(self, ty: Type) -> bool {
        ty.layout() == Layout::Int && (ty.kind != Kind::Enum || matches!(self, Self::Eq | Self::Ne))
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
pub fn without_padding(mut text: &[u8]) -> &[u8] {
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
        (Datum::Int(a), Datum::Int(b), _) => {
            let order = |label: i64| environment.enum_label(Oid(label as u32)).map(|label| label.order);
            compare_floats(order(*a)?, order(*b)?)
        }
        (Datum::Float(a), Datum::Float(b), _) => compare_floats(*a, *b),
        (Datum::Numeric(a), Datum::Numeric(b), _) => a.cmp(b),
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Text) if ty.has_sort_keys() => ty.collation.compare(a, b)?,
        (Datum::Bytes(a), Datum::Bytes(b), kind) if key::is_ordered_as_stored(kind) => a.cmp(b),
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Bpchar) => {
            ty.collation.compare(without_padding(a), without_padding(b))?
        }
        (Datum::Bytes(a), Datum::Bytes(b), Kind::Record) => crate::composite::compare(a, b, ty.collation, environment)?,
        (Datum::Bytes(a), Datum::Bytes(b), kind) if kind.has_bounds() => crate::range::compare(a, b, environment)?,
        (Datum::Bytes(a), Datum::Bytes(b), kind)
            if let Some(Order::ByKey { compare: Some(compare), .. }) = kind.operations().map(|table| table.order) =>
        {
            compare(a, b)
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
        _ if !ty.collation.is_deterministic() => {}
        _ if ty.collation.reorders() && !matches!(op, CompareOp::Eq | CompareOp::Ne) => {}
        (Layout::Int, _) if op.compares_integers(ty) => {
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
