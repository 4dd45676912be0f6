//! Arrays that are taken apart, so that changing or adding an element takes constant time.

use cottle_types::array::{MAX_ELEMENTS, element_count};
use cottle_types::interrupt::over;
use cottle_types::{Array, Datum, Dimension, Layout, Measure, Result, Type, Value, check_room};

use super::register::Word;

/// The tag of an element that is NULL.
pub(super) const NULL_TAG: u8 = 2;

/// Booleans, integers or floats, in as little room as serves.
pub(super) struct Words {
    layout: Layout,
    /// For each, [`NULL_TAG`], or else a boolean's value, or else zero.
    pub tags: Vec<u8>,
    /// For each, unless they are booleans.
    pub bits: Vec<u64>,
}

impl Words {
    /// The element of this number.
    #[inline]
    pub fn get(&self, index: usize) -> Word {
        let tag = self.tags[index];
        Word { bits: self.bits.get(index).copied().unwrap_or(tag.into()), is_null: tag == NULL_TAG }
    }

    #[inline]
    fn set(&mut self, index: usize, word: Word) {
        let tag = self.bits.get_mut(index).map_or(word.bits as u8, |bits| {
            *bits = word.bits;
            0
        });
        self.tags[index] = if word.is_null { NULL_TAG } else { tag };
    }

    fn pad(&mut self, before: usize, after: usize) -> Result<()> {
        let growth = self.tags.len() + before + after;
        if growth > self.tags.capacity() {
            check_room(growth * (1 + size_of::<u64>()))?;
        }
        pad(&mut self.tags, before, after, NULL_TAG);
        if self.layout != Layout::Bool {
            pad(&mut self.bits, before, after, 0);
        }
        Ok(())
    }
}

enum Elements {
    Words(Words),
    Values(Vec<Value>),
}

/// An array whose elements are held one by one, in row-major order.
pub(super) struct ExpandedArray {
    pub element: Type,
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
fn pad<T: Clone>(list: &mut Vec<T>, before: usize, after: usize, filler: T) {
    let length = list.len() + before + after;
    list.resize(length, filler);
    list[..length - after].rotate_right(before);
}

impl ExpandedArray {
    /// With the elements of `flat`, or else with none.
    pub fn new(element: Type, flat: Option<Array<'_>>) -> Result<Self> {
        let elements = match element.layout() {
            layout if Word::holds(layout) => Elements::Words(Words { layout, tags: Vec::new(), bits: Vec::new() }),
            _ => Elements::Values(Vec::new()),
        };
        let mut array = Self { element, dimensions: Vec::new(), elements, is_ahead: false };
        if let Some(flat) = flat {
            array.pad(0, flat.len())?;
            over(0..flat.len(), |all| all.for_each(|index| array.set(index, &flat.get(index))))?;
            array.dimensions = flat.dimensions().to_vec();
        }
        Ok(array)
    }

    /// Adds NULLs at both ends of its elements.
    fn pad(&mut self, before: usize, after: usize) -> Result<()> {
        match &mut self.elements {
            Elements::Words(words) => words.pad(before, after)?,
            Elements::Values(values) => {
                if values.len() + before + after > values.capacity() {
                    check_room((values.len() + before + after) * size_of::<Value>())?;
                }
                pad(values, before, after, Value::Null);
            }
        }
        Ok(())
    }

    /// Its shape.
    #[inline]
    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    /// How many elements it has.
    pub fn count(&self) -> usize {
        match &self.elements {
            Elements::Words(words) => words.tags.len(),
            Elements::Values(values) => values.len(),
        }
    }

    /// Its elements, if they are words.
    #[inline]
    pub fn words(&self) -> Option<&Words> {
        if let Elements::Words(words) = &self.elements { Some(words) } else { None }
    }

    /// The same, to change. Their number must stay as it is.
    pub fn words_mut(&mut self) -> Option<&mut Words> {
        if let Elements::Words(words) = &mut self.elements { Some(words) } else { None }
    }

    /// The element of this number, which it has.
    #[inline]
    pub fn get(&self, index: usize) -> Datum<'_> {
        match &self.elements {
            Elements::Words(words) => words.get(index).datum(words.layout),
            Elements::Values(values) => values[index].datum(),
        }
    }

    /// Replaces the element of this number, which it has.
    #[inline]
    pub fn set(&mut self, index: usize, value: &Datum<'_>) {
        match &mut self.elements {
            Elements::Words(words) => words.set(index, value.into()),
            Elements::Values(values) => values[index] = value.to_value(),
        }
    }

    /// Replaces an element that has these subscripts, if there is one and the elements are words.
    #[inline]
    pub fn set_word(&mut self, subscripts: impl ExactSizeIterator<Item = Word>, word: Word) -> bool {
        let (Some(index), Elements::Words(words)) = (position(&self.dimensions, subscripts), &mut self.elements) else {
            return false;
        };
        words.set(index, word);
        self.is_ahead = true;
        true
    }

    /// Adds an element, if it has one dimension, its elements are words, and it has room for one more.
    #[inline]
    pub fn push_word(&mut self, word: Word) -> bool {
        let ([only], Elements::Words(words)) = (&mut self.dimensions[..], &mut self.elements) else { return false };
        let index = words.tags.len();
        if index >= words.tags.capacity().min(MAX_ELEMENTS) || only.upper() + 1 >= i32::MAX.into() {
            return false;
        }
        words.tags.push(0);
        words.bits.extend((words.layout != Layout::Bool).then_some(0));
        words.set(index, word);
        only.length += 1;
        self.is_ahead = true;
        true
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
        self.pad((lower - new_lower) as usize, (new_upper - upper) as usize)?;
        self.dimensions.clear();
        self.dimensions.push(grown);
        Ok(Some((first - new_lower) as usize))
    }

    /// Lengthens its first dimension by as many NULLs as an array of this shape has elements, and gives the number of the
    /// first. It gives `None`, and does nothing, if the shapes do not fit or it would pass a limit.
    pub fn make_room_for(&mut self, added: &[Dimension]) -> Result<Option<usize>> {
        let items = match (self.dimensions.split_first(), added.split_first()) {
            (Some((_, inner)), Some((outer, rest))) if inner == rest => outer.length,
            (Some((_, inner)), Some(_)) if inner == added => 1,
            _ => return Ok(None),
        };
        let (mut grown, first) = (self.dimensions.clone(), self.count());
        grown[0].length += items;
        let Ok(count) = element_count(&grown) else { return Ok(None) };
        self.pad(0, count - first)?;
        self.dimensions = grown;
        Ok(Some(first))
    }

    /// Appends its stored form.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<()> {
        Array::write_each(self.element, &self.dimensions, &|index| self.get(index), out)
    }
}
