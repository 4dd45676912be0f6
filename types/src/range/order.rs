//! The order of bounds, and of whole ranges and multiranges.

use std::cmp::Ordering;

use super::{Bound, RangeFamily, Ranges, Span};
use crate::interrupt::{STEP, descend, spend};
use crate::{
    Collation, Datum, Environment, KeyOrder, Kind, Oid, Result, Type, check_size, compare_datums, encode_datum_key,
};

/// How the bounds of one range type are ordered. Their values are compared only in [`BoundOrder::values`], and made
/// into keys only in [`BoundOrder::write_value`].
#[derive(Clone, Copy)]
pub struct BoundOrder<'e> {
    /// The kind of the bounds.
    pub kind: Kind,
    /// See [`Ranges::order`].
    pub order: &'e str,
    environment: &'e dyn Environment,
}

impl<'e> BoundOrder<'e> {
    /// The order for a value that is being made.
    #[inline]
    pub fn new(family: &RangeFamily, environment: &'e dyn Environment) -> BoundOrder<'e> {
        let collation = family.collation.unwrap_or_else(|| environment.default_collation());
        BoundOrder { kind: family.subtype.kind, order: collation.stored_order(), environment }
    }

    /// The order of a value's own bounds.
    #[inline]
    pub fn of(ranges: &Ranges<'e>, environment: &'e dyn Environment) -> BoundOrder<'e> {
        BoundOrder { kind: ranges.kind, order: ranges.order, environment }
    }

    /// A type that is ordered as the subtype is. Arrays and records say themselves what they hold.
    fn subtype(&self) -> Result<Type> {
        Ok(Type::new(Oid::INVALID, self.kind).collated(Collation::of_stored_order(self.order)?))
    }

    /// Orders two values of the subtype that are not NULL.
    #[inline]
    pub fn values(&self, a: &Datum<'_>, b: &Datum<'_>) -> Result<Ordering> {
        match (a, b) {
            (Datum::Int(a), Datum::Int(b)) if self.kind != Kind::Enum => Ok(a.cmp(b)),
            _ => compare_datums(self.subtype()?, a, b, self.environment),
        }
    }

    /// Appends the key of a value of the subtype.
    pub fn write_value(&self, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
        encode_datum_key(self.subtype()?, value, KeyOrder::ASCENDING, self.environment, out)?;
        check_size(out.len())
    }

    /// Orders two bounds of either side by the first or last point that each lets in.
    #[inline]
    pub fn bounds(&self, a: &Bound<'_>, b: &Bound<'_>) -> Result<Ordering> {
        let outwards = |bound: &Bound<'_>| if bound.is_lower { -1 } else { 1 };
        if a.is_infinite() || b.is_infinite() {
            let place = |bound: &Bound<'_>| if bound.is_infinite() { outwards(bound) } else { 0 };
            return Ok(place(a).cmp(&place(b)));
        }
        let shift = |bound: &Bound<'_>| if bound.is_inclusive { 0 } else { -outwards(bound) };
        Ok(self.values(&a.value, &b.value)?.then(shift(a).cmp(&shift(b))))
    }

    /// Orders two spans by their lower bounds, and then by their upper ones.
    #[inline]
    pub fn spans(&self, a: &Span<'_>, b: &Span<'_>) -> Result<Ordering> {
        match self.bounds(&a.lower, &b.lower)? {
            Ordering::Equal => self.bounds(&a.upper, &b.upper),
            unequal => Ok(unequal),
        }
    }

    /// Appends bytes that are ordered as [`BoundOrder::spans`] is. They start above [`END`].
    pub fn write_span(&self, Span { lower, upper }: &Span<'_>, out: &mut Vec<u8>) -> Result<()> {
        out.push(if lower.is_infinite() { 3 } else { 4 });
        if !lower.is_infinite() {
            self.write_value(&lower.value, out)?;
            out.push(if lower.is_inclusive { 2 } else { 3 });
        }
        out.push(if upper.is_infinite() { 3 } else { 2 });
        if !upper.is_infinite() {
            self.write_value(&upper.value, out)?;
            out.push(if upper.is_inclusive { 3 } else { 2 });
        }
        Ok(())
    }
}

/// Ends a key. Like the other marks in one, it is above the two bytes that would have to be escaped.
const END: u8 = 2;

/// Orders two ranges, or two multiranges, span by span. One that runs out first comes first.
pub fn compare(a: &[u8], b: &[u8], environment: &dyn Environment) -> Result<Ordering> {
    let (a, b) = (Ranges::new(a), Ranges::new(b));
    let order = BoundOrder::of(&a, environment);
    if a.kind.has_bounds() {
        descend()?;
    }
    for (left, right) in a.iter().zip(b.iter()) {
        match order.spans(&left, &right)? {
            Ordering::Equal => spend(STEP)?,
            unequal => return Ok(unequal),
        }
    }
    Ok(a.len().cmp(&b.len()))
}

/// Appends the part of a key that stands for a range or a multirange.
pub fn write_key(bytes: &[u8], environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    descend()?;
    let ranges = Ranges::new(bytes);
    let order = BoundOrder::of(&ranges, environment);
    ranges.iter().try_for_each(|span| order.write_span(&span, out))?;
    out.push(END);
    Ok(())
}
