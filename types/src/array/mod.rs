//! Arrays of any type, with up to six dimensions.
//!
//! The stored form describes itself: the element's OID (4 bytes) and kind, the number of dimensions, whether there
//! are NULLs, each dimension's length and lower bound (4 bytes each), a bitmap if there are NULLs, and then either the
//! fixed-width elements, or each element's end offset (4 bytes) followed by the elements. Any element is found in O(1).

pub mod forms;
mod splice;
mod subscript;

use std::ops::Range;

pub use splice::Stretch;
pub use subscript::Slice;

use crate::interrupt::{STEP, over, spend, spend_if_large};
use crate::stored::{self, at};
use crate::{Column, Data, Datum, Environment, Kind, Oid, Result, Type, Value, bail, check_size, compare_datums, key};

pub const MAX_DIMENSIONS: usize = 6;
/// The most elements in an array.
pub const MAX_ELEMENTS: usize = (1 << 27) - 1;
const HEADER: usize = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dimension {
    pub length: i32,
    pub lower: i32,
}

impl Dimension {
    /// A dimension that counts from one.
    pub fn of(length: usize) -> Dimension {
        Dimension { length: length.try_into().unwrap_or(i32::MAX), lower: 1 }
    }

    pub fn upper(self) -> i64 {
        i64::from(self.lower) + i64::from(self.length) - 1
    }

    fn between(lower: i64, upper: i64) -> Result<Dimension> {
        match (i32::try_from(upper - lower + 1), i32::try_from(lower)) {
            (Ok(length), Ok(lower)) => Ok(Dimension { length, lower }),
            _ => Err(too_large()),
        }
    }
}

fn too_large() -> crate::Error {
    crate::error!(PROGRAM_LIMIT_EXCEEDED, "array size exceeds the maximum allowed ({MAX_ELEMENTS})")
}

fn too_many_dimensions() -> crate::Error {
    crate::error!(PROGRAM_LIMIT_EXCEEDED, "number of array dimensions exceeds the maximum allowed ({MAX_DIMENSIONS})")
}

/// The number of elements in an array of that shape, once the shape is checked against the limits.
pub fn element_count(dimensions: &[Dimension]) -> Result<usize> {
    if dimensions.len() > MAX_DIMENSIONS {
        return Err(too_many_dimensions());
    }
    let mut count = usize::from(!dimensions.is_empty());
    for dimension in dimensions {
        let length = usize::try_from(dimension.length).map_err(|_| too_large())?;
        count = count.checked_mul(length).filter(|&count| count <= MAX_ELEMENTS).ok_or_else(too_large)?;
        if dimension.lower.checked_add(dimension.length).is_none() {
            bail!(PROGRAM_LIMIT_EXCEEDED, "array lower bound is too large: {}", dimension.lower);
        }
    }
    Ok(count)
}

/// Appends all that comes before the bitmap of NULLs.
fn write_header(element: Type, dimensions: &[Dimension], has_nulls: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(&element.oid.0.to_le_bytes());
    out.extend_from_slice(&[element.kind.code(), dimensions.len() as u8, has_nulls.into()]);
    for dimension in dimensions {
        out.extend_from_slice(&dimension.length.to_le_bytes());
        out.extend_from_slice(&dimension.lower.to_le_bytes());
    }
}

/// Equality, which for most unequal strings is settled without a call.
#[inline]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.last() == b.last() && a == b
}

/// A view of an array value. Its elements are numbered from zero, in row-major order.
#[derive(Clone, Copy, Debug)]
pub struct Array<'a> {
    pub element: Type,
    dimensions: [Dimension; MAX_DIMENSIONS],
    rank: usize,
    len: usize,
    nulls: &'a [u8],
    body: &'a [u8],
}

impl<'a> Array<'a> {
    /// Views the bytes that [`write`](Self::write) made.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Array<'a> {
        let kind = Kind::of_code(bytes[4]);
        let rank = usize::from(bytes[5]);
        let dimension = |index: usize| {
            let word = |offset| i32::from_le_bytes(at(bytes, HEADER + 8 * index + offset));
            Dimension { length: word(0), lower: word(4) }
        };
        let mut dimensions = [Dimension::default(); MAX_DIMENSIONS];
        let mut len = 0;
        if rank > 0 {
            dimensions[0] = dimension(0);
            len = dimensions[0].length as usize;
        }
        for (index, inner) in dimensions[..rank].iter_mut().enumerate().skip(1) {
            *inner = dimension(index);
            len *= inner.length as usize;
        }
        let (nulls, body) = bytes[HEADER + 8 * rank..].split_at(if bytes[6] == 0 { 0 } else { len.div_ceil(8) });
        Array { element: Type::new(Oid(u32::from_le_bytes(at(bytes, 0))), kind), dimensions, rank, len, nulls, body }
    }

    /// Appends an array of that shape. One with no elements has no dimensions.
    pub fn write(element: Type, dimensions: &[Dimension], elements: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        Self::write_each(element, dimensions, &|index| elements[index].clone(), out)
    }

    /// Like [`write`](Self::write), asking for each element by its number.
    pub fn write_each<'e>(
        element: Type,
        dimensions: &[Dimension],
        get: &dyn Fn(usize) -> Datum<'e>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let count = element_count(dimensions)?;
        let dimensions = if count == 0 { &[] } else { dimensions };
        let has_nulls = over(0..count, |mut all| all.any(|index| get(index).is_null()))?;
        let start = out.len();
        write_header(element, dimensions, has_nulls, out);
        let bitmap = out.len();
        let ends = bitmap + if has_nulls { count.div_ceil(8) } else { 0 };
        let varies = element.kind.stored_width() == 0;
        let data = ends + if varies { 4 * count } else { 0 };
        out.resize(data, 0);
        for index in 0..count {
            let value = get(index);
            if value.is_null() {
                out[bitmap + index / 8] |= 1 << (index % 8);
            }
            stored::write(element.kind, &value, out);
            if value.cost() >= 256 || index % 64 == 63 || index + 1 == count {
                check_size(out.len() - start)?;
            }
            if varies {
                let end = (out.len() - data) as u32;
                out[ends + 4 * index..][..4].copy_from_slice(&end.to_le_bytes());
            }
        }
        Ok(())
    }

    /// Appends an array of one dimension: `ARRAY[a, b]`.
    pub fn write_list(element: Type, elements: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        Self::write(element, &[Dimension::of(elements.len())], elements, out)
    }

    /// Appends an array of one dimension that holds a whole column: `ARRAY(SELECT ...)`.
    pub fn write_column(element: Type, elements: &Column, out: &mut Vec<u8>) -> Result<()> {
        Self::write_shaped(element, &[Dimension::of(elements.len())], elements, out)
    }

    /// Appends an array of that shape that holds a whole column.
    pub fn write_shaped(element: Type, dimensions: &[Dimension], elements: &Column, out: &mut Vec<u8>) -> Result<()> {
        let count = element_count(dimensions)?;
        match elements.data() {
            Data::Bytes(values)
                if count > 0 && count == values.len() && element.kind.stored_width() == 0 && !elements.has_nulls() =>
            {
                check_size(HEADER + 8 * dimensions.len() + 4 * count + values.concatenated().len())?;
                write_header(element, dimensions, false, out);
                out.extend(values.ends().iter().flat_map(|&end| (end as u32).to_le_bytes()));
                out.extend_from_slice(values.concatenated());
                Ok(())
            }
            _ => Self::write_each(element, dimensions, &|index| elements.datum(index), out),
        }
    }

    /// Appends an array with one more dimension than the arrays that it is made of: `ARRAY[ARRAY[1], ARRAY[2]]`.
    pub fn write_nested(element: Type, parts: &[Datum<'_>], out: &mut Vec<u8>) -> Result<()> {
        let arrays: Vec<Array<'_>> =
            parts.iter().filter(|part| !part.is_null()).map(|part| Array::new(part.bytes())).collect();
        let Some(first) = arrays.iter().find(|array| !array.is_empty()) else {
            return Self::write_list(element, &[], out);
        };
        if arrays.len() != parts.len() || arrays.iter().any(|array| array.dimensions() != first.dimensions()) {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "multidimensional arrays must have array expressions with matching dimensions"
            );
        }
        let dimensions = [&[Dimension::of(arrays.len())], first.dimensions()].concat();
        Self::write_each(element, &dimensions, &|index| arrays[index / first.len].get(index % first.len), out)
    }

    /// Overwrites the element of this number in a stored array of fixed-width elements and no NULLs. If it has one
    /// dimension, the number may be that after the last. False if that cannot be done in place.
    pub fn patch(bytes: &mut Vec<u8>, index: usize, value: &Datum<'_>) -> bool {
        let array = Array::new(bytes);
        let (kind, count) = (array.element.kind, array.len);
        let (width, start) = (kind.stored_width(), bytes.len() - array.body.len());
        if width == 0 || array.has_nulls() || value.is_null() {
            return false;
        }
        if index >= count {
            let &[Dimension { length, lower }] = array.dimensions() else { return false };
            let grown = Dimension { length: length + 1, lower };
            if index > count || element_count(&[grown]).is_err() || check_size(bytes.len() + width).is_err() {
                return false;
            }
            bytes[HEADER..][..4].copy_from_slice(&grown.length.to_le_bytes());
            bytes.resize(bytes.len() + width, 0);
        }
        bytes[start + index * width..][..width]
            .copy_from_slice(&stored::fixed_bits(kind, value).to_le_bytes()[..width]);
        true
    }

    /// Puts an element before the others, in an array that [`patch`](Self::patch) could lengthen. Its lower bound stays.
    pub fn prepend(bytes: &mut Vec<u8>, value: &Datum<'_>) -> bool {
        let array = Array::new(bytes);
        let (count, start, size) = (array.len, bytes.len() - array.body.len(), array.body.len());
        let is_added = Self::patch(bytes, count, value);
        if is_added {
            bytes[start..].rotate_left(size);
        }
        is_added
    }

    /// An array of one dimension, as an owned value.
    pub fn value(element: Type, elements: &[Value]) -> Result<Value> {
        let mut bytes = Vec::new();
        Self::write_each(element, &[Dimension::of(elements.len())], &|index| elements[index].datum(), &mut bytes)?;
        Ok(Value::Bytes(bytes))
    }

    #[inline]
    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions[..self.rank]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn has_nulls(&self) -> bool {
        !self.nulls.is_empty()
    }

    #[inline]
    fn is_null(&self, index: usize) -> bool {
        self.has_nulls() && self.nulls[index / 8] >> (index % 8) & 1 == 1
    }

    /// Where an element of varying width starts, counted from the first. It may be the one after the last.
    #[inline]
    fn offset(&self, index: usize) -> usize {
        if index == 0 { 0 } else { u32::from_le_bytes(at(self.body, 4 * (index - 1))) as usize }
    }

    /// The stored forms of some elements, end to end.
    #[inline(always)]
    fn stored_bytes(&self, range: Range<usize>) -> &'a [u8] {
        match self.element.kind.stored_width() {
            0 => &self.body[4 * self.len..][self.offset(range.start)..self.offset(range.end)],
            width => &self.body[width * range.start..width * range.end],
        }
    }

    /// The element with that number, which must exist. It takes constant time.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Datum<'a> {
        if self.is_null(index) {
            return Datum::Null;
        }
        stored::read(self.element.kind, self.stored_bytes(index..index + 1))
    }

    /// The number of the first element from `from` on that is not distinct from `sought`, by the equality of `ty`.
    pub fn find(
        &self,
        from: usize,
        ty: Type,
        sought: &Datum<'_>,
        environment: &dyn Environment,
    ) -> Result<Option<usize>> {
        const RUN: usize = 256;
        let is_text = self.element.kind.stored_width() == 0
            && (ty.kind == Kind::Text || key::is_ordered_as_stored(ty.kind))
            && ty.collation.is_deterministic();
        for first in (from..self.len).step_by(RUN) {
            let run = first..self.len.min(first + RUN);
            spend_if_large(4 * run.len())?;
            let found = match (sought, self.element.kind) {
                (Datum::Null, _) => run.into_iter().find(|&index| self.is_null(index)),
                (&Datum::Bytes(sought), _) if is_text => self.find_stored(run, sought),
                (&Datum::Int(sought), Kind::Int4) => {
                    let words = run.clone().zip(self.stored_bytes(run).as_chunks().0);
                    let matches = words.filter(|(_, word)| i64::from(i32::from_le_bytes(**word)) == sought);
                    matches.map(|(index, _)| index).find(|&index| !self.is_null(index))
                }
                (&Datum::Int(sought), _) => {
                    run.into_iter().find(|&index| matches!(self.get(index), Datum::Int(value) if value == sought))
                }
                _ => self.find_by_comparing(run, ty, sought, environment)?,
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    /// Looks for an element of varying width whose stored form is `sought`.
    #[inline]
    fn find_stored(&self, run: Range<usize>, sought: &[u8]) -> Option<usize> {
        let (ends, data) = self.body.split_at(4 * self.len);
        let mut start = self.offset(run.start);
        for (index, end) in run.clone().zip(&ends.as_chunks().0[run]) {
            let end = u32::from_le_bytes(*end) as usize;
            if is_same(&data[start..end], sought) && !self.is_null(index) {
                return Some(index);
            }
            start = end;
        }
        None
    }

    fn find_by_comparing(
        &self,
        run: Range<usize>,
        ty: Type,
        sought: &Datum<'_>,
        environment: &dyn Environment,
    ) -> Result<Option<usize>> {
        for index in run {
            spend(STEP)?;
            if compare_datums(ty, &self.get(index), sought, environment)?.is_eq() {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    /// `sought = ANY (array)`, by the equality of `ty`. `None` is unknown.
    pub fn holds(&self, ty: Type, sought: &Datum<'_>, environment: &dyn Environment) -> Result<Option<bool>> {
        if sought.is_null() {
            return Ok(self.is_empty().then_some(false));
        }
        let is_found = self.find(0, ty, sought, environment)?.is_some();
        Ok((is_found || !self.has_nulls()).then_some(is_found))
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Datum<'a>> + DoubleEndedIterator + use<'a> {
        let array = *self;
        (0..array.len).map(move |index| array.get(index))
    }

    /// As [`to_column`](Self::to_column), but it can be interrupted.
    pub fn try_to_column(&self) -> Result<Column> {
        let mut column = Column::of(self.element);
        self.push_to(&mut column).map(|()| column)
    }

    /// Appends the elements to a column of their type.
    pub fn push_to(&self, column: &mut Column) -> Result<()> {
        over(self.iter(), |elements| elements.for_each(|element| column.push_datum(element)))
    }

    pub fn to_column(&self) -> Column {
        let mut column = Column::of(self.element);
        self.iter().for_each(|element| column.push_datum(element));
        column
    }
}
