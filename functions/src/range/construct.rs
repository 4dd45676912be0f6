//! The constructors of ranges and multiranges, and the functions that `pg_range` names for the built-in ones.

use cottle_types::range::{Bound, BoundOrder, Constructor, RangeFamily, Ranges, Span};
use cottle_types::{
    Body, Builder, CastContext, Column, Datum, Function, Result, Row, RowFunction, Type, Variadic, bail, error,
};

use super::{algebra, put_multirange, put_range, ranges};

/// The last date, 5874897-12-31, in days since 2000.
const LAST_DATE: i64 = 2_145_031_948;

/// Whether values of the range type are kept with the lower bound included and the upper one left out.
fn is_discrete(ty: Type) -> bool {
    matches!(ty, Type::INT4RANGE | Type::INT8RANGE | Type::DATERANGE)
}

/// Moves a bound of a discrete range type to the next value, and includes it if it left the last one out.
fn advance(ty: Type, bound: &mut Bound<'_>) -> Result<()> {
    let Datum::Int(value) = &mut bound.value else { return Ok(()) };
    match ty {
        Type::DATERANGE if *value == i32::MIN.into() || *value == i32::MAX.into() => return Ok(()),
        Type::DATERANGE if *value >= LAST_DATE => bail!(DATETIME_FIELD_OVERFLOW, "date out of range"),
        Type::INT4RANGE if *value >= i32::MAX.into() => bail!(NUMERIC_VALUE_OUT_OF_RANGE, "integer out of range"),
        _ => *value = value.checked_add(1).ok_or_else(|| error!(NUMERIC_VALUE_OUT_OF_RANGE, "bigint out of range"))?,
    }
    bound.is_inclusive = !bound.is_inclusive;
    Ok(())
}

/// The span as a value of the range type `ty` holds it, or `None` if it is empty. Fails if its bounds are reversed.
pub(super) fn checked<'a>(ty: Type, order: &BoundOrder<'_>, mut span: Span<'a>) -> Result<Option<Span<'a>>> {
    if order.bounds(&span.lower, &span.upper)?.is_gt() {
        if order.values(&span.lower.value, &span.upper.value)?.is_gt() {
            bail!(DATA_EXCEPTION, "range lower bound must be less than or equal to range upper bound");
        }
        return Ok(None);
    }
    if !is_discrete(ty) {
        return Ok(Some(span));
    }
    if !span.lower.is_inclusive {
        advance(ty, &mut span.lower)?;
    }
    if span.upper.is_inclusive {
        advance(ty, &mut span.upper)?;
    }
    algebra::between(order, span.lower, span.upper)
}

/// A range from two bounds, and perhaps the brackets that say which of them it includes.
fn range(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.count() == 3 && a.is_null(2) {
        bail!(DATA_EXCEPTION, "range constructor flags argument must not be null");
    }
    let brackets = if a.count() == 3 { a.bytes(2) } else { b"[)" };
    let &[open @ (b'[' | b'('), close @ (b']' | b')')] = brackets else {
        return Err(
            error!(SYNTAX_ERROR, "invalid range bound flags").with_hint("Use \"[]\", \"[)\", \"(]\" or \"()\".")
        );
    };
    let family = a.environment().range_family(a.call.result)?;
    let order = BoundOrder::new(&family, a.environment());
    let span = Span { lower: Bound::lower(a.datum(0), open == b'['), upper: Bound::upper(a.datum(1), close == b']') };
    put_range(&order, checked(family.range, &order, span)?.as_ref(), out)
}

/// A multirange of one range.
fn singleton(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let only = ranges(a, 0);
    put_multirange(&BoundOrder::of(&only, a.environment()), only.hull().as_slice(), out)
}

/// Appends the multirange that covers some ranges.
fn cover<'a>(a: &Row<'_>, members: impl Iterator<Item = Datum<'a>>, out: &mut Column) -> Result<()> {
    let order = BoundOrder::new(&a.environment().range_family(a.call.result)?, a.environment());
    let mut spans = Vec::new();
    for member in members {
        if member.is_null() {
            bail!(NULL_VALUE_NOT_ALLOWED, "multirange values cannot contain null members");
        }
        spans.extend(Ranges::new(member.bytes()).hull());
    }
    put_multirange(&order, &algebra::normalized(&order, spans)?, out)
}

fn from_arguments(a: &Row<'_>, out: &mut Column) -> Result<()> {
    cover(a, (0..a.count()).map(|index| a.datum(index)), out)
}

fn from_array(a: &Row<'_>, out: &mut Column) -> Result<()> {
    if a.array(0).dimensions().len() > 1 {
        bail!(CARDINALITY_VIOLATION, "multiranges cannot be constructed from multidimensional arrays");
    }
    cover(a, a.array(0).iter(), out)
}

/// The name in `pg_type` of a built-in type, which is that of its constructors too.
fn name_of(ty: Type) -> &'static str {
    ty.builtin().expect("the type is built in").name
}

fn declare_family(b: &mut Builder, family: RangeFamily) {
    let RangeFamily { range: ty, multirange, subtype, .. } = family;
    let constructor = |result, arguments: &[Type], body: RowFunction| {
        Function::typed(name_of(result), arguments, result, Body::Row(body))
    };
    b.add(constructor(ty, &[subtype, subtype], range)).lax();
    b.add(constructor(ty, &[subtype, subtype, Type::TEXT], range)).lax();
    b.add(constructor(multirange, &[], from_arguments));
    b.cast(CastContext::Explicit).add(constructor(multirange, &[ty], singleton)).infallible();
    b.add(Function { variadic: Variadic::Each, ..constructor(multirange, &[ty], from_arguments) }).lax();
    if is_discrete(ty) {
        // Every value is in that form from when it is made.
        let name = format!("{}_canonical", name_of(ty)).leak();
        b.add(Function::typed(name, &[ty], ty, Body::Row(|a, out| out.put(a.datum(0))))).infallible();
    }
}

fn difference(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put(a.int(0) as f64 - a.int(1) as f64)
}

fn difference_in_seconds(a: &Row<'_>, out: &mut Column) -> Result<()> {
    out.put((a.int(0) as f64 - a.int(1) as f64) / 1e6)
}

pub(super) fn declare(b: &mut Builder) {
    RangeFamily::BUILT_IN.into_iter().for_each(|family| declare_family(b, family));
    b.scalar("multirange(anyrange) anymultirange", singleton).infallible();
    for constructor in Constructor::ALL {
        let body: RowFunction = match constructor {
            Constructor::Bounds | Constructor::BoundsAndBrackets => range,
            Constructor::NoRange => from_arguments,
            Constructor::OneRange => singleton,
            Constructor::Ranges => from_array,
        };
        let function = Function::typed(constructor.code_name(), &[], Type::ANY, Body::Row(body));
        b.unlisted(Function { strict: constructor.makes_multirange(), ..function });
    }
    b.scalar("int4range_subdiff(int4, int4) float8", difference);
    b.scalar("int8range_subdiff(int8, int8) float8", difference);
    b.scalar("daterange_subdiff(date, date) float8", difference);
    b.scalar("tsrange_subdiff(timestamp, timestamp) float8", difference_in_seconds);
    b.scalar("tstzrange_subdiff(timestamptz, timestamptz) float8", difference_in_seconds);
    b.scalar("numrange_subdiff(numeric, numeric) float8", |a, out| {
        out.put(a.numeric(0).subtract(a.numeric(1))?.to_f64())
    });
}
