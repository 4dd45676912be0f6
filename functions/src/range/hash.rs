//! `hash_range` and its kin. They give PostgreSQL's numbers for bounds that are integers, floats, dates, timestamps or
//! strings. Any other bound is hashed by its key, so equal values still hash alike.

use cottle_types::range::{Bound, BoundOrder, EMPTY, Span};
use cottle_types::{Builder, Column, Datum, Kind, Result, Row};

use super::ranges;
use crate::hashing::hash_value;

fn hash_bound(order: &BoundOrder<'_>, bound: &Bound<'_>, seed: u64) -> Result<u64> {
    Ok(match (&bound.value, order.kind) {
        (Datum::Null, _) => 0,
        (Datum::Int(_), kind) if kind.stored_width() == 8 => hash_value(&bound.value, Kind::Int8, seed),
        (Datum::Int(_) | Datum::Float(_), kind) => hash_value(&bound.value, kind, seed),
        (value, kind) if kind.is_string() && order.order.is_empty() => hash_value(value, kind, seed),
        (value, _) => {
            let mut key = Vec::new();
            order.write_value(value, &mut key)?;
            hash_value(&Datum::Bytes(&key), Kind::Bytea, seed)
        }
    })
}

/// The low half of the result depends only on the low halves of its parts, so it serves as the hash of 32 bits.
fn hash_span(order: &BoundOrder<'_>, span: Option<&Span<'_>>, seed: u64) -> Result<u64> {
    let flags = hash_value(&Datum::Int(span.map_or(EMPTY, Span::flags).into()), Kind::Int4, seed);
    let (lower, upper) = match span {
        Some(span) => (hash_bound(order, &span.lower, seed)?, hash_bound(order, &span.upper, seed)?),
        None => (0, 0),
    };
    let turn = |half: u64| u64::from((half as u32).rotate_left(1));
    let mixed = flags ^ lower;
    Ok((turn(mixed >> 32) << 32 | turn(mixed)) ^ upper)
}

fn hash(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let value = ranges(a, 0);
    let order = BoundOrder::of(&value, a.environment());
    let seed = a.optional(1).map_or(0, |seed| seed.int() as u64);
    let hashed = if value.is_multirange {
        let add =
            |sum: u64, span| hash_span(&order, Some(&span), seed).map(|one| sum.wrapping_mul(31).wrapping_add(one));
        value.iter().try_fold(1, add)?
    } else {
        hash_span(&order, value.hull().as_ref(), seed)?
    };
    if a.count() == 1 { out.put(hashed as i32) } else { out.put(hashed as i64) }
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("hash_range(anyrange) int4", hash);
    b.scalar("hash_range_extended(anyrange, int8) int8", hash);
    b.scalar("hash_multirange(anymultirange) int4", hash);
    b.scalar("hash_multirange_extended(anymultirange, int8) int8", hash);
}
