//! Makes an array of stretches of others, by copying their stored bytes and not element by element.

use std::ops::Range;

use super::{Array, Dimension, element_count, write_header};
use crate::stored;
use crate::{Datum, Result, Type, check_size};

/// Consecutive elements of an array that is being made.
#[derive(Clone)]
pub enum Stretch<'s, 'a> {
    /// The elements of another array that have these numbers.
    Of(&'s Array<'a>, Range<usize>),
    One(&'s Datum<'a>),
}

impl<'a> Stretch<'_, 'a> {
    fn len(&self) -> usize {
        match self {
            Stretch::Of(_, range) => range.len(),
            Stretch::One(_) => 1,
        }
    }

    /// Whether it has no NULL, and is stored as elements of this type are.
    fn is_plain(&self, element: Type) -> bool {
        match self {
            Stretch::Of(array, range) => range.is_empty() || (!array.has_nulls() && array.element.kind == element.kind),
            Stretch::One(value) => !value.is_null(),
        }
    }

    fn get(&self, index: usize) -> Datum<'a> {
        match self {
            Stretch::Of(array, range) => array.get(range.start + index),
            Stretch::One(value) => (*value).clone(),
        }
    }
}

impl Array<'_> {
    /// Appends an array of that shape, whose elements are those of a few stretches in turn.
    pub fn write_stretches(
        element: Type,
        dimensions: &[Dimension],
        stretches: &[Stretch<'_, '_>],
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let count = element_count(dimensions)?;
        debug_assert_eq!(count, stretches.iter().map(Stretch::len).sum::<usize>());
        if count == 0 || !stretches.iter().all(|stretch| stretch.is_plain(element)) {
            let get = |mut index: usize| {
                for stretch in stretches {
                    if index < stretch.len() {
                        return stretch.get(index);
                    }
                    index -= stretch.len();
                }
                Datum::Null
            };
            return Self::write_each(element, dimensions, &get, out);
        }
        let (start, width) = (out.len(), element.kind.stored_width());
        write_header(element, dimensions, false, out);
        let mut ends = out.len();
        let data = ends + if width == 0 { 4 * count } else { 0 };
        check_size(data - start)?;
        out.resize(data, 0);
        for stretch in stretches.iter().filter(|stretch| stretch.len() > 0) {
            let offset = (out.len() - data) as u32;
            match stretch {
                Stretch::One(value) => {
                    stored::write(element.kind, value, out);
                    if width == 0 {
                        let end = (out.len() - data) as u32;
                        out[ends..ends + 4].copy_from_slice(&end.to_le_bytes());
                    }
                }
                Stretch::Of(array, range) => {
                    let bytes = array.stored_bytes(range.clone());
                    check_size(out.len() - start + bytes.len())?;
                    out.extend_from_slice(bytes);
                    if width == 0 {
                        let shift = offset.wrapping_sub(array.offset(range.start) as u32);
                        let old = array.body[4 * range.start..4 * range.end].as_chunks().0;
                        for (new, old) in out[ends..data].as_chunks_mut().0.iter_mut().zip(old) {
                            *new = u32::from_le_bytes(*old).wrapping_add(shift).to_le_bytes();
                        }
                    }
                }
            }
            ends += 4 * stretch.len();
        }
        Ok(())
    }
}
