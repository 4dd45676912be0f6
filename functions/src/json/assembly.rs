//! Writes the stored form of `jsonb` front to back, as a parser or a builder meets the values.

use std::ops::Range;

use cottle_types::interrupt::sort_by;
use cottle_types::{Result, check_size};
use smallvec::SmallVec;

use super::Shape;
use super::binary::compare_keys;

/// Copying this many bytes costs less than a call to copy fewer.
const SHORT: usize = 16;

/// A container whose children are still being appended.
#[derive(Clone, Copy)]
pub(super) struct Opening {
    start: usize,
    first_child: usize,
}

/// A document in the making. Each value is appended to `out`, and a container gets its header when it is closed.
///
/// An object's children are a bare key and a value in turn.
pub(super) struct Assembly<'a> {
    pub out: &'a mut Vec<u8>,
    /// Where each child of the open containers ends.
    ends: SmallVec<[usize; 32]>,
}

impl<'a> Assembly<'a> {
    /// Starts a document at the end of `out`.
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Assembly { out, ends: SmallVec::new() }
    }

    /// Starts an array or an object.
    #[inline]
    pub fn open(&self) -> Opening {
        Opening { start: self.out.len(), first_child: self.ends.len() }
    }

    /// Makes what was appended since the last child, or since the opening, the next child.
    #[inline]
    pub fn end_child(&mut self) {
        self.ends.push(self.out.len());
    }

    /// Turns the children since the opening into an array.
    pub fn close_array(&mut self, Opening { start, first_child }: Opening) -> Result<()> {
        let (ends, end) = (&self.ends[first_child..], self.out.len());
        let header = 5 + 4 * ends.len();
        check_size(end - start + header)?;
        self.out.resize(end + header, 0);
        self.out.copy_within(start..end, start + header);
        self.out[start] = Shape::Array as u8;
        let words = self.out[start + 1..start + header].as_chunks_mut().0;
        words[0] = (ends.len() as u32).to_le_bytes();
        words[1..].iter_mut().zip(ends).for_each(|(word, end)| *word = ((end - start) as u32).to_le_bytes());
        self.ends.truncate(first_child);
        Ok(())
    }

    /// Turns the children since the opening into an object. Of members with the same key, the last is kept.
    pub fn close_object(&mut self, Opening { start, first_child }: Opening) -> Result<()> {
        let (ends, end) = (&self.ends[first_child..], self.out.len());
        check_size(end - start + 5 + 4 * ends.len())?;
        let child = |index: usize| if index == 0 { start } else { ends[index - 1] }..ends[index];
        let key = |&index: &usize| &self.out[child(index)];
        let mut keys: SmallVec<[usize; 16]> = (0..ends.len() / 2).map(|member| 2 * member).collect();
        if !keys.is_sorted_by(|a, b| compare_keys(key(a), key(b)).is_lt()) {
            keys.reverse();
            sort_by(&mut keys, |a, b| compare_keys(key(a), key(b)))?;
            keys.dedup_by(|a, b| compare_keys(key(a), key(b)).is_eq());
        }
        // The object is laid out after its children, and then moved over them.
        let data = end + 5 + 8 * keys.len();
        self.out.resize(data, 0);
        self.out[end] = Shape::Object as u8;
        self.out[end + 1..end + 5].copy_from_slice(&(2 * keys.len() as u32).to_le_bytes());
        let mut word = end + 5;
        for side in 0..2 {
            for key in &keys {
                let Range { start: from, end: to } = child(key + side);
                if to - from <= SHORT && from + SHORT <= self.out.len() {
                    self.out.extend_from_within(from..from + SHORT);
                    self.out.truncate(self.out.len() - SHORT + (to - from));
                } else {
                    self.out.extend_from_within(from..to);
                }
                let child_end = (self.out.len() - data) as u32;
                self.out[word..word + 4].copy_from_slice(&child_end.to_le_bytes());
                word += 4;
            }
        }
        self.out.copy_within(end.., start);
        self.out.truncate(self.out.len() - (end - start));
        self.ends.truncate(first_child);
        Ok(())
    }
}
