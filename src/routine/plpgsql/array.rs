//! Arrays that are taken apart, so that changing or adding an element takes constant time.

use cottle_types::array::element_count;
use cottle_types::interrupt::over;
use cottle_types::{Array, Datum, Dimension, Layout, Measure, Result, Type, Value, check_room};

use super::register::Word;

enum Elements {
    Words(Layout, Vec<Word>),
    Values(Vec<Value>),
}

/// An array whose elements are held one by one, in row-major order.
pub(super) struct ExpandedArray {
    element: Type,
    /// None if it is empty.
    dimensions: Vec<Dimension>,
    elements: Elements,
    /// Whether it has changed since it was last written in the stored form.
    pub is_ahead: bool,
}

/// The number of the element that has these subscripts, if there is one.
#[inline]
pub(super) fn position(dimensions: &[Dimension], subscripts: impl ExactSizeIterator<Item = Word>) -> Option<usize> {
    if subscripts.len() != dimensions.len() || dimensions.is_empty() {
        return None;
    }
    subscripts.zip(dimensions).try_fold(0, |outer, (subscript, dimension)| {
        let offset = subscript.int().wrapping_sub(dimension.lower.into()) as usize;
        let length = dimension.length as usize;
        (!subscript.is_null && offset < length).then(|| outer * length + offset)
    })
}

/// A measure of an array of this shape. `number` says of which dimension, from one.
pub(super) fn measure(measure: Measure, dimensions: &[Dimension], number: Word) -> Word {
    let of = |read: fn(&Dimension) -> i64| {
        let dimension = dimensions.get(number.int().wrapping_sub(1) as usize).filter(|_| !number.is_null);
        dimension.map_or(Word::NULL, |dimension| read(dimension).into())
    };
    match measure {
        Measure::Cardinality if dimensions.is_empty() => 0.into(),
        Measure::Cardinality => dimensions.iter().map(|dimension| i64::from(dimension.length)).product::<i64>().into(),
        Measure::Length => of(|dimension| dimension.length.into()),
        Measure::Lower => of(|dimension| dimension.lower.into()),
        Measure::Upper => of(|dimension| dimension.upper()),
    }
}

/// Adds copies of `filler` at both ends of a list.
fn pad<T: Clone>(list: &mut Vec<T>, before: usize, after: usize, filler: T) -> Result<()> {
    let length = list.len() + before + after;
    if length > list.capacity() {
        check_room(length * size_of::<T>())?;
    }
    list.resize(length, filler);
    list[..length - after].rotate_right(before);
    Ok(())
}

impl ExpandedArray {
    /// With the elements of `flat`, or else with none.
    pub fn new(element: Type, flat: Option<Array<'_>>) -> Result<Self> {
        check_room(flat.map_or(0, |flat| flat.len()) * size_of::<Value>())?;
        let given = flat.iter().flat_map(Array::iter);
        let elements = over(given, |given| match element.layout() {
            layout if Word::holds(layout) => Elements::Words(layout, given.map(|datum| (&datum).into()).collect()),
            _ => Elements::Values(given.map(|datum| datum.to_value()).collect()),
        })?;
        let dimensions = flat.map_or(Vec::new(), |flat| flat.dimensions().to_vec());
        Ok(Self { element, dimensions, elements, is_ahead: false })
    }

    /// Its shape.
    #[inline]
    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    /// How many elements it has.
    pub fn count(&self) -> usize {
        match &self.elements {
            Elements::Words(_, words) => words.len(),
            Elements::Values(values) => values.len(),
        }
    }

    /// Its elements, if they are words.
    #[inline]
    pub fn words(&self) -> Option<&[Word]> {
        if let Elements::Words(_, words) = &self.elements { Some(words) } else { None }
    }

    /// The element of this number, which it has.
    #[inline]
    pub fn get(&self, index: usize) -> Datum<'_> {
        match &self.elements {
            Elements::Words(layout, words) => words[index].datum(*layout),
            Elements::Values(values) => values[index].datum(),
        }
    }

    /// Replaces the element of this number, which it has.
    #[inline]
    pub fn set(&mut self, index: usize, value: &Datum<'_>) {
        match &mut self.elements {
            Elements::Words(_, words) => words[index] = value.into(),
            Elements::Values(values) => values[index] = value.to_value(),
        }
    }

    /// The subscript after the last, unless it has several dimensions.
    pub fn end(&self) -> Option<i64> {
        match self.dimensions[..] {
            [] => Some(1),
            [only] => Some(only.upper() + 1),
            _ => None,
        }
    }

    /// Adds NULLs until it has the subscripts from `first` to `last`, and gives the number of the first. It gives
    /// `None`, and does nothing, if it has several dimensions or would pass a limit.
    pub fn cover(&mut self, first: i64, last: i64) -> Result<Option<usize>> {
        let (lower, upper) = match self.dimensions[..] {
            [] => (first, first - 1),
            [only] => (only.lower.into(), only.upper()),
            _ => return Ok(None),
        };
        let (new_lower, new_upper) = (lower.min(first), upper.max(last));
        let grown = match (i32::try_from(new_upper - new_lower + 1), i32::try_from(new_lower)) {
            (Ok(length), Ok(lower)) if element_count(&[Dimension { length, lower }]).is_ok() => {
                Dimension { length, lower }
            }
            _ => return Ok(None),
        };
        let (before, after) = ((lower - new_lower) as usize, (new_upper - upper) as usize);
        match &mut self.elements {
            Elements::Words(_, words) => pad(words, before, after, Word::NULL)?,
            Elements::Values(values) => pad(values, before, after, Value::Null)?,
        }
        self.dimensions.clear();
        self.dimensions.push(grown);
        Ok(Some((first - new_lower) as usize))
    }

    /// Appends its stored form.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<()> {
        Array::write_each(self.element, &self.dimensions, &|index| self.get(index), out)
    }
}
