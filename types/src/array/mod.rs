//! Arrays of any type, with up to six dimensions.
//!
//! The stored form describes itself: the element's OID (4 bytes) and kind, the number of dimensions, whether there
//! are NULLs, each dimension's length and lower bound (4 bytes each), a bitmap if there are NULLs, and then either the
//! fixed-width elements, or each element's end offset (4 bytes) followed by the elements. Any element is found in O(1).

pub mod forms;
mod subscript;

pub use subscript::Slice;

use crate::interrupt::over;
use crate::stored::{self, at};
use crate::{Column, Datum, Kind, Oid, Result, Type, Value, bail, check_size};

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
    pub fn new(bytes: &'a [u8]) -> Array<'a> {
        let kind = Kind::of_code(bytes[4]);
        let rank = usize::from(bytes[5]);
        let mut dimensions = [Dimension::default(); MAX_DIMENSIONS];
        let mut len = usize::from(rank > 0);
        for (index, dimension) in dimensions[..rank].iter_mut().enumerate() {
            let word = |offset| i32::from_le_bytes(at(bytes, HEADER + 8 * index + offset));
            *dimension = Dimension { length: word(0), lower: word(4) };
            len *= dimension.length as usize;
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
        out.extend_from_slice(&element.oid.0.to_le_bytes());
        out.extend([element.kind.code(), dimensions.len() as u8, has_nulls.into()]);
        for dimension in dimensions {
            out.extend_from_slice(&dimension.length.to_le_bytes());
            out.extend_from_slice(&dimension.lower.to_le_bytes());
        }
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
            check_size(out.len() - start)?;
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
        Self::write_each(element, &[Dimension::of(elements.len())], &|index| elements.datum(index), out)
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

    /// An array of one dimension, as an owned value.
    pub fn value(element: Type, elements: &[Value]) -> Result<Value> {
        let mut bytes = Vec::new();
        Self::write_each(element, &[Dimension::of(elements.len())], &|index| elements[index].datum(), &mut bytes)?;
        Ok(Value::Bytes(bytes))
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions[..self.rank]
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn has_nulls(&self) -> bool {
        !self.nulls.is_empty()
    }

    pub fn get(&self, index: usize) -> Datum<'a> {
        if self.has_nulls() && self.nulls[index / 8] >> (index % 8) & 1 == 1 {
            return Datum::Null;
        }
        let end = |index: usize| 4 * self.len + u32::from_le_bytes(at(self.body, 4 * index)) as usize;
        let bytes = match self.element.kind.stored_width() {
            0 => &self.body[if index == 0 { 4 * self.len } else { end(index - 1) }..end(index)],
            width => &self.body[width * index..],
        };
        stored::read(self.element.kind, bytes)
    }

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
