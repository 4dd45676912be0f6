//! The stored form of `jsonb`.
//!
//! A value is its [`Shape`] in one byte, and then: nothing for null, one byte for a boolean, a stored `numeric`, or a
//! string's UTF-8. An array or object has its number of children (4 bytes), each child's end offset (4 bytes), and the
//! children. An object's children are its bare keys, by length and then by bytes, and then their values. So an element
//! is found at once, and a key by binary search.

use std::cmp::Ordering;

use cottle_types::interrupt::{descend, sort_by, spend_if_large};
use cottle_types::stored::at;
use cottle_types::{Numeric, Result, check_size, key};

use super::{Shape, text};

/// A `jsonb` value, or a value within one, read in place. The bytes are trusted to be a valid stored form.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Jsonb<'a>(pub &'a [u8]);

pub(super) const NULL: Jsonb<'static> = Jsonb(&[Shape::Null as u8]);
pub(super) const EMPTY_ARRAY: Jsonb<'static> = Jsonb(&[Shape::Array as u8, 0, 0, 0, 0]);
pub(super) const EMPTY_OBJECT: Jsonb<'static> = Jsonb(&[Shape::Object as u8, 0, 0, 0, 0]);

/// An object's keys, each with its value.
pub(super) type Members<'a> = Vec<(&'a [u8], Jsonb<'a>)>;

/// Appends the stored form of `true` or `false`.
pub(super) fn write_boolean(value: bool, out: &mut Vec<u8>) {
    out.extend([Shape::Boolean as u8, value.into()]);
}

/// Appends the stored form of a number.
pub(super) fn write_number(value: &Numeric, out: &mut Vec<u8>) {
    out.push(Shape::Number as u8);
    value.write_stored(out);
}

/// Appends the stored form of a string, given as UTF-8 with no escapes.
pub(super) fn write_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(Shape::String as u8);
    out.extend_from_slice(text);
}

fn write_container<'a>(
    shape: Shape,
    children: impl Iterator<Item = &'a [u8]> + Clone,
    out: &mut Vec<u8>,
) -> Result<()> {
    out.push(shape as u8);
    out.extend_from_slice(&(children.clone().count() as u32).to_le_bytes());
    let mut end = 0;
    for child in children.clone() {
        end += child.len();
        check_size(end)?;
        out.extend_from_slice(&(end as u32).to_le_bytes());
    }
    children.for_each(|child| out.extend_from_slice(child));
    Ok(())
}

/// Appends the stored form of an array of these values.
pub(super) fn write_array(elements: &[Jsonb<'_>], out: &mut Vec<u8>) -> Result<()> {
    write_container(Shape::Array, elements.iter().map(|element| element.0), out)
}

fn compare_keys(a: &[u8], b: &[u8]) -> Ordering {
    a.len().cmp(&b.len()).then_with(|| a.cmp(b))
}

/// Of members with the same key, the last is kept.
pub(super) fn write_object(mut members: Members<'_>, out: &mut Vec<u8>) -> Result<()> {
    members.reverse();
    sort_by(&mut members, |a, b| compare_keys(a.0, b.0))?;
    members.dedup_by_key(|member| member.0);
    write_container(
        Shape::Object,
        members.iter().map(|member| member.0).chain(members.iter().map(|member| member.1.0)),
        out,
    )
}

impl<'a> Jsonb<'a> {
    /// Which of JSON's six kinds of value it is.
    pub fn shape(self) -> Shape {
        use Shape::*;
        [Null, String, Number, Boolean, Array, Object][usize::from(self.0[0])]
    }

    /// What follows the shape: for a string, its text.
    pub fn payload(self) -> &'a [u8] {
        &self.0[1..]
    }

    /// The value of a boolean. The caller has checked the shape.
    pub fn is_true(self) -> bool {
        self.payload() == [1]
    }

    /// The value of a number. The caller has checked the shape.
    pub fn number(self) -> Numeric {
        Numeric::read_stored(self.payload())
    }

    fn word(self, index: usize) -> usize {
        u32::from_le_bytes(at(self.0, 1 + 4 * index)) as usize
    }

    /// The number of elements or members. A scalar has none.
    pub fn len(self) -> usize {
        match self.shape() {
            Shape::Array => self.word(0),
            Shape::Object => self.word(0) / 2,
            _ => 0,
        }
    }

    /// A container's child, which must exist. An object's children are its bare keys and then their values.
    pub fn child(self, index: usize) -> Jsonb<'a> {
        Jsonb(&self.0[5 + 4 * self.word(0)..][if index == 0 { 0 } else { self.word(index) }..self.word(index + 1)])
    }

    /// An array's elements. Anything else has none.
    pub fn elements(self) -> impl Iterator<Item = Jsonb<'a>> {
        (0..if self.shape() == Shape::Array { self.len() } else { 0 }).map(move |index| self.child(index))
    }

    /// An object's keys and values. Anything else has none.
    pub fn members(self) -> impl Iterator<Item = (&'a [u8], Jsonb<'a>)> {
        let count = if self.shape() == Shape::Object { self.len() } else { 0 };
        (0..count).map(move |index| (self.child(index).0, self.child(count + index)))
    }

    /// The value under a key, if this is an object that has the key.
    pub fn member(self, key: &[u8]) -> Option<Jsonb<'a>> {
        let (mut low, mut high) = (0, if self.shape() == Shape::Object { self.len() } else { 0 });
        while low < high {
            let middle = (low + high) / 2;
            match compare_keys(self.child(middle).0, key) {
                Ordering::Equal => return Some(self.child(self.len() + middle)),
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
        for wanted in other.elements() {
            let mut verdicts = self.elements().map(|element| element.contains(wanted));
            if verdicts.find(|verdict| *verdict != Ok(false)).transpose()?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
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
    fn write(self, depth: Option<usize>, start: usize, out: &mut Vec<u8>) -> Result<()> {
        let break_line = |depth: Option<usize>, out: &mut Vec<u8>| {
            out.extend(depth.map(|_| b'\n'));
            out.resize(out.len() + 4 * depth.unwrap_or(0), b' ');
        };
        match self.shape() {
            Shape::Null => out.extend_from_slice(b"null"),
            Shape::Boolean => out.extend_from_slice(if self.is_true() { b"true" } else { b"false" }),
            Shape::Number => {
                let number = self.number();
                spend_if_large(number.cost())?;
                number.write_text(out);
            }
            Shape::String => text::write_string(self.payload(), out),
            shape => {
                descend()?;
                let (is_object, inner) = (shape == Shape::Object, depth.map(|depth| depth + 1));
                out.push(if is_object { b'{' } else { b'[' });
                for index in 0..self.len() {
                    out.extend_from_slice(if index == 0 {
                        b""
                    } else if depth.is_some() {
                        b","
                    } else {
                        b", "
                    });
                    break_line(inner, out);
                    if is_object {
                        text::write_string(self.child(index).0, out);
                        out.extend_from_slice(b": ");
                    }
                    self.child(index + if is_object { self.len() } else { 0 }).write(inner, start, out)?;
                }
                break_line(depth, out);
                out.push(if is_object { b'}' } else { b']' });
            }
        }
        check_size(out.len() - start)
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
