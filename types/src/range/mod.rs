//! Values of range and multirange types.
//!
//! Both are seen as [`Ranges`]: [`Span`]s in ascending order that neither overlap nor touch, of which a range has at
//! most one. A value names the kind of its bounds, so nothing that works on values needs the catalog, unless the bounds
//! do.
//!
//! The stored form starts with a byte of flags and that kind's code. Bounds that are text in a locale's order
//! add that order and a zero. A range then has its span, or the byte [`EMPTY`].
//! A multirange has the number of its spans (4 bytes), the offset at which each starts (4), and the spans. A span is a
//! byte of flags, and each bound that it has. A bound whose width varies follows its length.

mod family;
mod order;

pub use family::{Constructor, RangeFamily};
pub use order::{BoundOrder, compare, write_key};

use crate::interrupt::{STEP, spend};
use crate::stored::{self, at};
use crate::{Datum, Kind, Oid, Result, Type, Value, check_size};

/// In a value's first byte, whose other bits are zero.
const MULTIRANGE: u8 = 1;
const COLLATED: u8 = 2;

/// The flags of a range that holds nothing. A span's flags are those of the protocol's binary form too.
pub const EMPTY: u8 = 1;
const LOWER_INCLUSIVE: u8 = 2;
const UPPER_INCLUSIVE: u8 = 4;
const NO_LOWER: u8 = 8;
const NO_UPPER: u8 = 16;

/// In the place of a length of one byte, it says that one of four follows.
const LONG: u8 = u8::MAX;

/// One end of a span.
#[derive(Clone, Debug)]
pub struct Bound<'a> {
    /// NULL if the span has no limit on this side.
    pub value: Datum<'a>,
    /// Never true without a value.
    pub is_inclusive: bool,
    pub is_lower: bool,
}

impl<'a> Bound<'a> {
    #[inline]
    pub fn lower(value: Datum<'a>, is_inclusive: bool) -> Bound<'a> {
        Bound { is_inclusive: is_inclusive && !value.is_null(), value, is_lower: true }
    }

    #[inline]
    pub fn upper(value: Datum<'a>, is_inclusive: bool) -> Bound<'a> {
        Bound { is_lower: false, ..Bound::lower(value, is_inclusive) }
    }

    #[inline]
    pub fn is_infinite(&self) -> bool {
        self.value.is_null()
    }

    /// The bound of what lies on the other side of this one, which must be finite.
    pub fn opposite(&self) -> Bound<'a> {
        Bound { value: self.value.clone(), is_inclusive: !self.is_inclusive, is_lower: !self.is_lower }
    }
}

/// All that lies between two bounds. One that is part of a value is not empty.
#[derive(Clone, Debug)]
pub struct Span<'a> {
    pub lower: Bound<'a>,
    pub upper: Bound<'a>,
}

impl<'a> Span<'a> {
    /// The span with these flags. `next` gives the value of each bound that they say it has.
    #[inline(always)]
    pub fn from_flags(flags: u8, mut next: impl FnMut() -> Datum<'a>) -> Span<'a> {
        let lower = if flags & NO_LOWER == 0 { next() } else { Datum::Null };
        let upper = if flags & NO_UPPER == 0 { next() } else { Datum::Null };
        Span {
            lower: Bound::lower(lower, flags & LOWER_INCLUSIVE != 0),
            upper: Bound::upper(upper, flags & UPPER_INCLUSIVE != 0),
        }
    }

    /// How many bounds have a value in a span with these flags.
    pub fn value_count(flags: u8) -> usize {
        (!flags & (NO_LOWER | NO_UPPER)).count_ones() as usize
    }

    /// Which bounds it has, and which it includes.
    pub fn flags(&self) -> u8 {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        flag(self.lower.is_inclusive, LOWER_INCLUSIVE)
            | flag(self.upper.is_inclusive, UPPER_INCLUSIVE)
            | flag(self.lower.is_infinite(), NO_LOWER)
            | flag(self.upper.is_infinite(), NO_UPPER)
    }

    /// The values of the bounds that it has, the lower first.
    pub fn values(&self) -> impl Iterator<Item = &Datum<'a>> {
        [&self.lower.value, &self.upper.value].into_iter().filter(|value| !value.is_null())
    }

    #[inline(always)]
    fn read(kind: Kind, bytes: &'a [u8]) -> Span<'a> {
        let mut rest = &bytes[1..];
        Span::from_flags(bytes[0], || {
            let (skipped, length) = match (kind.stored_width(), rest[0]) {
                (0, LONG) => (5, u32::from_le_bytes(at(rest, 1)) as usize),
                (0, short) => (1, short.into()),
                (width, _) => (0, width),
            };
            let value;
            (value, rest) = rest[skipped..].split_at(length);
            stored::read(kind, value)
        })
    }

    fn write(&self, kind: Kind, out: &mut Vec<u8>) {
        out.push(self.flags());
        for value in self.values() {
            let start = out.len();
            stored::write(kind, value, out);
            match out.len() - start {
                _ if kind.stored_width() > 0 => {}
                length if length < LONG.into() => out.insert(start, length as u8),
                length => drop(out.splice(start..start, [LONG].into_iter().chain((length as u32).to_le_bytes()))),
            }
        }
    }
}

/// A view of a range or a multirange.
#[derive(Clone, Copy, Debug)]
pub struct Ranges<'a> {
    /// The kind of its bounds.
    pub kind: Kind,
    /// Their [order](crate::Collation::stored_order), if they are text.
    pub order: &'a str,
    pub is_multirange: bool,
    len: usize,
    /// What follows the header, and a multirange's count.
    body: &'a [u8],
}

impl<'a> Ranges<'a> {
    /// Views the bytes that [`Ranges::write_range`] or [`Ranges::write_multirange`] made.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Ranges<'a> {
        let kind = Kind::of_code(bytes[1]);
        let (order, body) = match (bytes[0] & COLLATED != 0).then(|| memchr::memchr(0, &bytes[2..])).flatten() {
            None => ("", &bytes[2..]),
            Some(length) => (crate::as_text(&bytes[2..2 + length]), &bytes[3 + length..]),
        };
        if bytes[0] & MULTIRANGE == 0 {
            Ranges { kind, order, is_multirange: false, len: usize::from(body[0] != EMPTY), body }
        } else {
            Ranges { kind, order, is_multirange: true, len: u32::from_le_bytes(at(body, 0)) as usize, body: &body[4..] }
        }
    }

    fn write_header(flags: u8, BoundOrder { kind, order, .. }: &BoundOrder<'_>, out: &mut Vec<u8>) {
        out.extend([flags | if order.is_empty() { 0 } else { COLLATED }, kind.code()]);
        if !order.is_empty() {
            crate::key::write_terminated(order.as_bytes(), out);
        }
    }

    /// Appends a range whose bounds have this order. Without a span it is empty.
    pub fn write_range(order: &BoundOrder<'_>, span: Option<&Span<'_>>, out: &mut Vec<u8>) {
        Ranges::write_header(0, order, out);
        match span {
            Some(span) => span.write(order.kind, out),
            None => out.push(EMPTY),
        }
    }

    /// Appends a multirange. Its spans must ascend, and neither overlap nor touch.
    pub fn write_multirange(order: &BoundOrder<'_>, spans: &[Span<'_>], out: &mut Vec<u8>) -> Result<()> {
        Ranges::write_header(MULTIRANGE, order, out);
        out.extend_from_slice(&(spans.len() as u32).to_le_bytes());
        let body = out.len();
        out.resize(body + 4 * spans.len(), 0);
        for (index, span) in spans.iter().enumerate() {
            spend(STEP)?;
            let offset = (out.len() - body) as u32;
            out[body + 4 * index..][..4].copy_from_slice(&offset.to_le_bytes());
            span.write(order.kind, out);
            check_size(out.len() - body)?;
        }
        Ok(())
    }

    /// A type of its bounds' kind, which is enough to take one apart. It is not the subtype, which only the catalog
    /// knows.
    pub fn bound_type(&self) -> Type {
        Type::new(Oid::INVALID, self.kind)
    }

    /// The number of its spans.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The span at a position below [`Ranges::len`].
    #[inline]
    pub fn get(&self, index: usize) -> Span<'a> {
        let offset = if self.is_multirange { u32::from_le_bytes(at(self.body, 4 * index)) as usize } else { 0 };
        Span::read(self.kind, &self.body[offset..])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Span<'a>> + use<'a> {
        let ranges = *self;
        (0..self.len).map(move |index| ranges.get(index))
    }

    /// The smallest span that holds all of it, unless it is empty.
    #[inline]
    pub fn hull(&self) -> Option<Span<'a>> {
        match self.len {
            0 => None,
            1 => Some(self.get(0)),
            len => Some(Span { lower: self.get(0).lower, upper: self.get(len - 1).upper }),
        }
    }

    /// Appends the same value with each bound converted, as when the fields of a composite subtype change.
    pub fn write_converted(&self, convert: impl Fn(&Datum<'_>) -> Result<Value>, out: &mut Vec<u8>) -> Result<()> {
        let converted = |span: Span<'_>| Ok((span.flags(), span.values().map(&convert).collect::<Result<Vec<_>>>()?));
        let owned = self.iter().map(converted).collect::<Result<Vec<_>>>()?;
        let mut spans = Vec::new();
        for (flags, values) in &owned {
            let mut values = values.iter().map(Value::datum);
            spans.push(Span::from_flags(*flags, || values.next().unwrap_or_default()));
        }
        let order = BoundOrder::of(self, &crate::PlainEnvironment);
        if self.is_multirange {
            return Ranges::write_multirange(&order, &spans, out);
        }
        Ranges::write_range(&order, spans.first(), out);
        Ok(())
    }
}
