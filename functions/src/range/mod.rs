//! Ranges and multiranges. [`cottle_types::range`] has their stored form and their order.
//!
//! A range is treated as a multirange of at most one span, so most functions have one body for both, which also serves
//! every type that a user defines.

mod aggregate;
mod algebra;
mod construct;
mod forms;
mod hash;
mod predicate;
#[cfg(test)]
pub(crate) mod samples;
#[cfg(test)]
mod tests;

use cottle_types::range::{BoundOrder, Ranges, Span};
use cottle_types::{Body, Builder, Column, Function, Kind, Result, Row, RowFunction, RowSource, StoredRows, Type};

use crate::comparison;

/// An argument that is a range or a multirange.
#[inline]
fn ranges<'a>(a: &Row<'a>, index: usize) -> Ranges<'a> {
    Ranges::new(a.bytes(index))
}

/// Appends a range, which is empty without a span.
fn put_range(order: &BoundOrder<'_>, span: Option<&Span<'_>>, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| {
        Ranges::write_range(order, span, buffer);
        Ok(())
    })
}

/// Appends a multirange of spans that are in order and apart.
fn put_multirange(order: &BoundOrder<'_>, spans: &[Span<'_>], out: &mut Column) -> Result<()> {
    out.push_with(|buffer| Ranges::write_multirange(order, spans, buffer))
}

/// Appends whether the first argument is not empty, and its outermost bounds pass a test.
fn test_hull(a: &Row<'_>, out: &mut Column, test: fn(Span<'_>) -> bool) -> Result<()> {
    out.put(ranges(a, 0).hull().is_some_and(test))
}

fn unnest(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let all = ranges(a, 0);
    let order = BoundOrder::of(&all, a.environment());
    let mut column = Column::of(a.call.result);
    all.iter().try_for_each(|span| put_range(&order, Some(&span), &mut column))?;
    Ok(StoredRows::boxed(vec![column]))
}

/// The functions of one range or multirange, with their results.
const ACCESSORS: [(&str, Type, RowFunction); 7] = [
    ("lower", Type::ANYELEMENT, |a, out| out.put(ranges(a, 0).hull().map(|hull| hull.lower.value))),
    ("upper", Type::ANYELEMENT, |a, out| out.put(ranges(a, 0).hull().map(|hull| hull.upper.value))),
    ("isempty", Type::BOOL, |a, out| out.put(ranges(a, 0).is_empty())),
    ("lower_inc", Type::BOOL, |a, out| test_hull(a, out, |hull| hull.lower.is_inclusive)),
    ("upper_inc", Type::BOOL, |a, out| test_hull(a, out, |hull| hull.upper.is_inclusive)),
    ("lower_inf", Type::BOOL, |a, out| test_hull(a, out, |hull| hull.lower.is_infinite())),
    ("upper_inf", Type::BOOL, |a, out| test_hull(a, out, |hull| hull.upper.is_infinite())),
];

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::RANGE, Kind::MULTIRANGE], &forms::OPERATIONS);
    for (prefix, ty) in [("range_", Type::ANYRANGE), ("multirange_", Type::ANYMULTIRANGE)] {
        comparison::declare_between(b, prefix, ty, ty);
        for (name, result, body) in ACCESSORS {
            b.add(Function::typed(name, &[ty], result, Body::Row(body))).infallible().respecting_equality();
        }
    }
    b.set("unnest(anymultirange) anyrange", unnest);
    construct::declare(b);
    predicate::declare(b);
    algebra::declare(b);
    aggregate::declare(b);
    hash::declare(b);
}
