//! Union, intersection and difference. Where two bounds are equal and yet differ, as 1.0 and 1.00 do, the one that is
//! kept is the one that PostgreSQL keeps.

use cottle_types::interrupt::{STEP, sort_by};
use cottle_types::range::{Bound, BoundOrder, Ranges, Span};
use cottle_types::{Builder, Column, Result, Row, bail, spend};

use super::{put_multirange, put_range, ranges};

/// The span between two bounds, unless nothing lies there.
pub(super) fn between<'a>(order: &BoundOrder<'_>, lower: Bound<'a>, upper: Bound<'a>) -> Result<Option<Span<'a>>> {
    Ok(order.bounds(&lower, &upper)?.is_le().then_some(Span { lower, upper }))
}

/// Whether `b` starts just where `a` ends, with no point in both or between them.
#[inline]
pub(super) fn meets(order: &BoundOrder<'_>, a: &Span<'_>, b: &Span<'_>) -> Result<bool> {
    let (end, start) = (&a.upper, &b.lower);
    Ok(end.is_inclusive != start.is_inclusive
        && !end.is_infinite()
        && !start.is_infinite()
        && order.values(&end.value, &start.value)?.is_eq())
}

/// Whether all of `a` is below all of `b`.
#[inline]
pub(super) fn precedes(order: &BoundOrder<'_>, a: &Span<'_>, b: &Span<'_>) -> Result<bool> {
    Ok(order.bounds(&a.upper, &b.lower)?.is_lt())
}

/// Whether some point lies above `a` and below `b`.
fn leaves_gap(order: &BoundOrder<'_>, a: &Span<'_>, b: &Span<'_>) -> Result<bool> {
    Ok(precedes(order, a, b)? && !meets(order, a, b)?)
}

/// The smallest span that holds both.
fn hull<'a>(order: &BoundOrder<'_>, a: Span<'a>, b: Span<'a>) -> Result<Span<'a>> {
    let lower = if order.bounds(&a.lower, &b.lower)?.is_lt() { a.lower } else { b.lower };
    let upper = if order.bounds(&a.upper, &b.upper)?.is_gt() { a.upper } else { b.upper };
    Ok(Span { lower, upper })
}

fn overlap<'a>(order: &BoundOrder<'_>, a: &Span<'a>, b: &Span<'a>) -> Result<Option<Span<'a>>> {
    let lower = if order.bounds(&a.lower, &b.lower)?.is_ge() { &a.lower } else { &b.lower };
    let upper = if order.bounds(&a.upper, &b.upper)?.is_le() { &a.upper } else { &b.upper };
    between(order, lower.clone(), upper.clone())
}

/// The parts of `a` that lie below `b`, and above it.
fn outside<'a>(order: &BoundOrder<'_>, a: &Span<'a>, b: &Span<'a>) -> Result<[Option<Span<'a>>; 2]> {
    if precedes(order, a, b)? {
        return Ok([Some(a.clone()), None]);
    } else if precedes(order, b, a)? {
        return Ok([None, Some(a.clone())]);
    }
    let starts_below = order.bounds(&a.lower, &b.lower)?.is_lt();
    let ends_above = order.bounds(&a.upper, &b.upper)?.is_gt();
    Ok([
        starts_below.then(|| Span { lower: a.lower.clone(), upper: b.lower.opposite() }),
        ends_above.then(|| Span { lower: b.upper.opposite(), upper: a.upper.clone() }),
    ])
}

/// Sorts by keys, since a comparison of bounds can fail.
fn sorted<'a>(order: &BoundOrder<'_>, spans: Vec<Span<'a>>) -> Result<impl Iterator<Item = Span<'a>>> {
    let mut keys = Vec::new();
    let mut keyed = Vec::with_capacity(spans.len());
    for span in spans {
        spend(STEP)?;
        let start = keys.len();
        order.write_span(&span, &mut keys)?;
        keyed.push((start..keys.len(), span));
    }
    sort_by(&mut keyed, |(a, _), (b, _)| keys[a.clone()].cmp(&keys[b.clone()]).then(a.start.cmp(&b.start)))?;
    Ok(keyed.into_iter().map(|(_, span)| span))
}

/// The spans of the multirange that covers these: in order, and joined where they overlap or touch.
pub(super) fn normalized<'a>(order: &BoundOrder<'_>, spans: Vec<Span<'a>>) -> Result<Vec<Span<'a>>> {
    if spans.len() < 2 {
        return Ok(spans);
    }
    let mut joined: Vec<Span<'a>> = Vec::new();
    for span in sorted(order, spans)? {
        spend(STEP)?;
        match joined.last_mut() {
            Some(last) if !leaves_gap(order, last, &span)? => *last = hull(order, last.clone(), span)?,
            _ => joined.push(span),
        }
    }
    Ok(joined)
}

/// Appends what two ranges, or two multiranges, have in common.
pub(super) fn write_intersection(
    order: &BoundOrder<'_>,
    a: Ranges<'_>,
    b: Ranges<'_>,
    out: &mut Vec<u8>,
) -> Result<()> {
    if !a.is_multirange {
        let common = a.hull().zip(b.hull()).map_or(Ok(None), |(a, b)| overlap(order, &a, &b))?;
        Ranges::write_range(order, common.as_ref(), out);
        return Ok(());
    }
    let mut common = Vec::new();
    let (mut lefts, mut rights) = (a.iter().peekable(), b.iter().peekable());
    while let (Some(left), Some(right)) = (lefts.peek(), rights.peek()) {
        spend(STEP)?;
        common.extend(overlap(order, left, right)?);
        let ends_first = if order.bounds(&left.upper, &right.upper)?.is_lt() { &mut lefts } else { &mut rights };
        ends_first.next();
    }
    Ranges::write_multirange(order, &common, out)
}

/// The two arguments, and the order of their bounds.
fn operands<'a>(a: &Row<'a>) -> (BoundOrder<'a>, Ranges<'a>, Ranges<'a>) {
    let left = ranges(a, 0);
    (BoundOrder::of(&left, a.environment()), left, ranges(a, 1))
}

fn intersection(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (order, left, right) = operands(a);
    out.push_with(|buffer| write_intersection(&order, left, right, buffer))
}

/// Appends the smallest range that holds two. Unless `fills_gap`, it must hold nothing else.
fn join_ranges(a: &Row<'_>, fills_gap: bool, out: &mut Column) -> Result<()> {
    let (order, left, right) = operands(a);
    let joined = match (left.hull(), right.hull()) {
        (Some(left), Some(right)) => {
            if !fills_gap && (leaves_gap(&order, &left, &right)? || leaves_gap(&order, &right, &left)?) {
                bail!(DATA_EXCEPTION, "result of range union would not be contiguous");
            }
            Some(hull(&order, left, right)?)
        }
        (left, right) => left.or(right),
    };
    put_range(&order, joined.as_ref(), out)
}

fn range_difference(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (order, left, right) = operands(a);
    let (Some(left), Some(right)) = (left.hull(), right.hull()) else { return out.put(a.datum(0)) };
    match outside(&order, &left, &right)? {
        [Some(_), Some(_)] => bail!(DATA_EXCEPTION, "result of range difference would not be contiguous"),
        [below, above] => put_range(&order, below.or(above).as_ref(), out),
    }
}

fn multirange_union(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (order, left, right) = operands(a);
    put_multirange(&order, &normalized(&order, left.iter().chain(right.iter()).collect())?, out)
}

fn multirange_difference(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let (order, left, right) = operands(a);
    let mut kept = Vec::new();
    let mut holes = right.iter().peekable();
    for span in left.iter() {
        let mut rest = Some(span);
        while let (Some(span), Some(hole)) = (&rest, holes.peek()) {
            spend(STEP)?;
            let [below, above] = outside(&order, span, hole)?;
            kept.extend(below);
            // A hole that reaches the end of this span may reach into the next.
            holes.next_if(|_| above.is_some());
            rest = above;
        }
        kept.extend(rest);
    }
    put_multirange(&order, &kept, out)
}

pub(super) fn declare(b: &mut Builder) {
    b.operator("+").scalar("range_union(anyrange, anyrange) anyrange", |a, out| join_ranges(a, false, out));
    b.operator("*").scalar("range_intersect(anyrange, anyrange) anyrange", intersection);
    b.operator("-").scalar("range_minus(anyrange, anyrange) anyrange", range_difference);
    b.operator("+").scalar("multirange_union(anymultirange, anymultirange) anymultirange", multirange_union);
    b.operator("*").scalar("multirange_intersect(anymultirange, anymultirange) anymultirange", intersection);
    b.operator("-").scalar("multirange_minus(anymultirange, anymultirange) anymultirange", multirange_difference);
    b.scalar("range_intersect_agg_transfn(anyrange, anyrange) anyrange", intersection);
    b.scalar("multirange_intersect_agg_transfn(anymultirange, anymultirange) anymultirange", intersection);
    b.scalar("range_merge(anyrange, anyrange) anyrange", |a, out| join_ranges(a, true, out));
    b.scalar("range_merge(anymultirange) anyrange", |a, out| {
        let all = ranges(a, 0);
        put_range(&BoundOrder::of(&all, a.environment()), all.hull().as_ref(), out)
    });
}
