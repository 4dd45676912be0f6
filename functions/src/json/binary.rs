//! The stored form of `jsonb`.
//!
//! A value is its [`Shape`] in one byte, and then: nothing for null, one byte for a boolean, a stored `numeric`, or a
//! string's UTF-8. An array or object has its number of children (4 bytes), each child's end offset (4 bytes), and the
//! children. An object's children are its bare keys, by length and then by bytes, and then their values. So an element
//! is found at once, and a key by binary search.

use std::cmp::Ordering;
use std::ops::Range;

use cottle_types::interrupt::{descend, sort_by, spend_if_large};
use cottle_types::stored::at;
use cottle_types::{Numeric, Result, check_size, key};
use hashbrown::HashSet;

use super::{Shape, text};

/// A `jsonb` value, or a value within one, read in place. The bytes are trusted to be a valid stored form.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Jsonb<'a>(pub &'a [u8]);

pub(super) const NULL: Jsonb<'static> = Jsonb(&[Shape::Null as u8]);
pub(super) const FALSE: Jsonb<'static> = Jsonb(&[Shape::Boolean as u8, 0]);
pub(super) const TRUE: Jsonb<'static> = Jsonb(&[Shape::Boolean as u8, 1]);
pub(super) const EMPTY_ARRAY: Jsonb<'static> = Jsonb(&[Shape::Array as u8, 0, 0, 0, 0]);
pub(super) const EMPTY_OBJECT: Jsonb<'static> = Jsonb(&[Shape::Object as u8, 0, 0, 0, 0]);

/// `@>` compares the elements of arrays pair by pair if one has no more than this, and otherwise hashes them.
const FEW_ELEMENTS: usize = 24;

/// An object's keys, each with its value.
pub(super) type Members<'a> = Vec<(&'a [u8], Jsonb<'a>)>;

/// Appends the stored form of `true` or `false`.
#[inline]
pub(super) fn write_boolean(value: bool, out: &mut Vec<u8>) {
    out.extend([Shape::Boolean as u8, value.into()]);
}

/// Appends the stored form of a number.
#[inline]
pub(super) fn write_number(value: &Numeric, out: &mut Vec<u8>) {
    out.push(Shape::Number as u8);
    value.write_stored(out);
}

/// Appends the stored form of a string, given as UTF-8 with no escapes.
#[inline]
pub(super) fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(Shape::String as u8);
    out.extend_from_slice(text);
}

fn write_container<'a>(
    shape: Shape,
    children: impl Iterator<Item = &'a [u8]> + Clone,
    out: &mut Vec<u8>,
) -> Result<()> {
    let (count, size) = children.clone().fold((0, 0), |(count, size), child| (count + 1, size + child.len()));
    check_size(size)?;
    out.reserve(5 + 4 * count + size);
    out.push(shape as u8);
    out.extend_from_slice(&(count as u32).to_le_bytes());
    let mut end = 0;
    children.clone().for_each(|child| {
        end += child.len() as u32;
        out.extend_from_slice(&end.to_le_bytes());
    });
    children.for_each(|child| out.extend_from_slice(child));
    Ok(())
}

/// Appends the stored form of an array of these values.
pub(super) fn write_array(elements: &[Jsonb<'_>], out: &mut Vec<u8>) -> Result<()> {
    write_container(Shape::Array, elements.iter().map(|element| element.0), out)
}

/// The order of an object's keys.
#[inline]
pub(super) fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    // A loop costs less than a call for the short keys that most are.
    a.len().cmp(&b.len()).then_with(|| if a.len() <= 8 { a.iter().cmp(b) } else { a.cmp(b) })
}

/// Of members with the same key, the last is kept.
pub(super) fn write_object(mut members: Members<'_>, out: &mut Vec<u8>) -> Result<()> {
    if !members.is_sorted_by(|a, b| compare_keys(a.0, b.0).is_lt()) {
        members.reverse();
        sort_by(&mut members, |a, b| compare_keys(a.0, b.0))?;
        members.dedup_by_key(|member| member.0);
    }
    write_container(
        Shape::Object,
        members.iter().map(|member| member.0).chain(members.iter().map(|member| member.1.0)),
        out,
    )
}

impl<'a> Jsonb<'a> {
    /// Which of JSON's six kinds of value it is.
    #[inline]
    pub fn shape(self) -> Shape {
        match self.0[0] {
            0 => Shape::Null,
            1 => Shape::String,
            2 => Shape::Number,
            3 => Shape::Boolean,
            4 => Shape::Array,
            _ => Shape::Object,
        }
    }

    /// What follows the shape: for a string, its text.
    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.0[1..]
    }

    /// The value of a boolean. The caller has checked the shape.
    pub fn is_true(self) -> bool {
        self.payload() == [1]
    }

    /// The value of a number. The caller has checked the shape.
    #[inline]
    pub fn number(self) -> Numeric {
        Numeric::read_stored(self.payload())
    }

    #[inline]
    fn word(self, index: usize) -> usize {
        u32::from_le_bytes(at(self.0, 1 + 4 * index)) as usize
    }

    /// The number of elements or members. A scalar has none.
    #[inline]
    pub fn len(self) -> usize {
        match self.shape() {
            Shape::Array => self.word(0),
            Shape::Object => self.word(0) / 2,
            _ => 0,
        }
    }

    /// A container's child, which must exist. An object's children are its bare keys and then their values.
    #[inline]
    pub fn child(self, index: usize) -> Jsonb<'a> {
        Jsonb(&self.0[5 + 4 * self.word(0)..][if index == 0 { 0 } else { self.word(index) }..self.word(index + 1)])
    }

    /// Some of a container's children, in order.
    #[inline]
    fn children(self, range: Range<usize>) -> impl ExactSizeIterator<Item = Jsonb<'a>> + Clone {
        let (ends, data) = if range.is_empty() { (&[][..], &[][..]) } else { self.0[5..].split_at(4 * self.word(0)) };
        let mut start = if range.start == 0 { 0 } else { self.word(range.start) };
        ends.as_chunks().0[range].iter().map(move |end| {
            let end = u32::from_le_bytes(*end) as usize;
            Jsonb(&data[std::mem::replace(&mut start, end)..end])
        })
    }

    /// An array's elements. Anything else has none.
    #[inline]
    pub fn elements(self) -> impl ExactSizeIterator<Item = Jsonb<'a>> + Clone {
        self.children(0..if self.shape() == Shape::Array { self.len() } else { 0 })
    }

    /// An object's keys and values. Anything else has none.
    #[inline]
    pub fn members(self) -> impl ExactSizeIterator<Item = (&'a [u8], Jsonb<'a>)> + Clone {
        let count = if self.shape() == Shape::Object { self.len() } else { 0 };
        self.children(0..count).map(|key| key.0).zip(self.children(count..2 * count))
    }

    /// An array's elements or an object's values.
    #[inline]
    pub fn values(self) -> impl ExactSizeIterator<Item = Jsonb<'a>> {
        let first = if self.shape() == Shape::Object { self.len() } else { 0 };
        self.children(first..first + self.len())
    }

    /// The value under a key, if this is an object that has the key.
    pub fn member(self, key: &[u8]) -> Option<Jsonb<'a>> {
        if self.shape() != Shape::Object {
            return None;
        }
        let (ends, data) = self.0[5..].split_at(4 * self.word(0));
        let ends: &[[u8; 4]] = ends.as_chunks().0;
        let end = |index: usize| u32::from_le_bytes(ends[index]) as usize;
        let child = |index: usize| &data[if index == 0 { 0 } else { end(index - 1) }..end(index)];
        let (mut low, mut high) = (0, ends.len() / 2);
        while low < high {
            let middle = (low + high) / 2;
            match compare_keys(child(middle), key) {
                Ordering::Equal => return Some(Jsonb(child(ends.len() / 2 + middle))),
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
            }
        }
        None
    }

    /// Whether it is a string with exactly this text.
    pub fn is_string(self, text: &[u8]) -> bool {
        self.shape() == Shape::String && self.payload() == text
    }

    /// `@>`, apart from the rule that a top-level array contains its scalars.
    pub fn contains(self, other: Jsonb<'_>) -> Result<bool> {
        descend()?;
        if self.shape() != other.shape() || self.shape().is_scalar() {
            let are_numbers = self.shape() == Shape::Number && other.shape() == Shape::Number;
            spend_if_large(self.0.len().min(other.0.len()))?;
            return Ok(if are_numbers { self.number() == other.number() } else { self.0 == other.0 });
        }
        for (key, wanted) in other.members() {
            if !self.member(key).map_or(Ok(false), |value| value.contains(wanted))? {
                return Ok(false);
            }
        }
        let scalars = if self.len().min(other.len()) > FEW_ELEMENTS { Some(self.scalar_keys()?) } else { None };
        for wanted in other.elements() {
            if let Some(scalars) = scalars.as_ref().filter(|_| wanted.shape().is_scalar()) {
                let mut key = Vec::new();
                wanted.write_key(false, &mut key)?;
                match scalars.contains(&key) {
                    true => continue,
                    false => return Ok(false),
                }
            }
            let mut verdicts = self.elements().map(|element| element.contains(wanted));
            if verdicts.find(|verdict| *verdict != Ok(false)).transpose()?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The keys of those of an array's elements that are scalars.
    fn scalar_keys(self) -> Result<HashSet<Vec<u8>>> {
        let scalars = self.elements().filter(|element| element.shape().is_scalar());
        scalars
            .map(|scalar| {
                let mut key = Vec::new();
                scalar.write_key(false, &mut key).map(|()| key)
            })
            .collect()
    }

    /// Appends bytes that sort as `jsonb` does: by shape, then by the number of children, then child by child.
    pub fn write_key(self, is_root: bool, out: &mut Vec<u8>) -> Result<()> {
        descend()?;
        // PostgreSQL sorts an empty array below every scalar, at the top level only.
        out.push(if is_root && self.0 == EMPTY_ARRAY.0 { 2 } else { 3 + self.shape() as u8 });
        match self.shape() {
            Shape::Number => self.number().write_key(out),
            Shape::String => key::write_terminated(self.payload(), out),
            Shape::Null | Shape::Boolean => out.extend_from_slice(self.payload()),
            Shape::Array | Shape::Object => key::write_int(self.len() as i64, out),
        }
        for (name, value) in self.members() {
            key::write_terminated(name, out);
            value.write_key(false, out)?;
        }
        self.elements().try_for_each(|element| element.write_key(false, out))
    }

    /// Appends the text, on one line unless it is given the depth to indent from. `start` is where the document starts.
    #[inline(always)]
    fn write(self, depth: Option<usize>, start: usize, out: &mut Vec<u8>) -> Result<()> {
        match self.shape() {
            Shape::Null => out.extend_from_slice(b"null"),
            Shape::Boolean if self.is_true() => out.extend_from_slice(b"true"),
            Shape::Boolean => out.extend_from_slice(b"false"),
            Shape::Number => {
                let number = self.number();
                spend_if_large(number.cost())?;
                number.write_text(out);
            }
            Shape::String => text::write_string(self.payload(), out),
            Shape::Array | Shape::Object => self.write_children(depth, start, out)?,
        }
        Ok(())
    }

    fn write_children(self, depth: Option<usize>, start: usize, out: &mut Vec<u8>) -> Result<()> {
        /// The text may grow by this much between checks of its size.
        const UNCHECKED: usize = 1 << 10;
        let break_line = |depth: usize, out: &mut Vec<u8>| {
            out.push(b'\n');
            out.resize(out.len() + 4 * depth, b' ');
        };
        descend()?;
        let (is_object, inner) = (self.shape() == Shape::Object, depth.map(|depth| depth + 1));
        let mut keys = self.children(0..if is_object { self.len() } else { 0 });
        let mut checked = out.len();
        out.push(if is_object { b'{' } else { b'[' });
        for (index, value) in self.values().enumerate() {
            if let Some(inner) = inner {
                out.extend((index > 0).then_some(b','));
                break_line(inner, out);
            } else if index > 0 {
                out.extend_from_slice(b", ");
            }
            if let Some(key) = keys.next() {
                text::write_string(key.0, out);
                out.extend_from_slice(b": ");
            }
            value.write(inner, start, out)?;
            if out.len() - checked > UNCHECKED {
                checked = out.len();
                check_size(checked - start)?;
            }
        }
        depth.inspect(|&depth| break_line(depth, out));
        out.push(if is_object { b'}' } else { b']' });
        Ok(())
    }

    /// Appends the text form, on one line.
    pub fn write_text(self, out: &mut Vec<u8>) -> Result<()> {
        self.write(None, out.len(), out)
    }

    /// The text form: indented as by `jsonb_pretty`, or else on one line.
    pub fn to_text(self, pretty: bool) -> Result<String> {
        let mut text = Vec::new();
        self.write(pretty.then_some(0), 0, &mut text)?;
        Ok(cottle_types::as_text(&text).to_owned())
    }
}
