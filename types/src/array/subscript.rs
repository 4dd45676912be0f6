//! Reading and assigning an array's elements and slices.

use super::{Array, Dimension, MAX_DIMENSIONS, Stretch, element_count, too_many_dimensions};
use crate::{Datum, Result, bail};

/// The bounds of a slice in one dimension. One that is left out is the array's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slice {
    pub lower: Option<i64>,
    pub upper: Option<i64>,
}

/// The number, within `to`, of the element that has the number `index` within `from`, if `to` covers it.
fn translate(from: &[Dimension], mut index: usize, to: &[Dimension]) -> Option<usize> {
    let (mut result, mut stride) = (0, 1);
    for (from, to) in from.iter().zip(to).rev() {
        let offset = (index % from.length as usize) as i64 + i64::from(from.lower) - i64::from(to.lower);
        result += stride * usize::try_from(offset).ok().filter(|&offset| offset < to.length as usize)?;
        index /= from.length as usize;
        stride *= to.length as usize;
    }
    (!to.is_empty()).then_some(result)
}

impl<'a> Array<'a> {
    /// `array[i][j]`, which is NULL outside the bounds.
    #[inline]
    pub fn subscript(&self, subscripts: &[i64]) -> Datum<'a> {
        if subscripts.len() != self.rank || self.is_empty() {
            return Datum::Null;
        }
        let mut index = 0;
        for (&subscript, dimension) in subscripts.iter().zip(self.dimensions()) {
            if subscript < dimension.lower.into() || subscript > dimension.upper() {
                return Datum::Null;
            }
            index = index * dimension.length as usize + (subscript - i64::from(dimension.lower)) as usize;
        }
        self.get(index)
    }

    /// Appends `array[a:b][c:d]`: the part of the array within the bounds, counted from one again.
    pub fn write_slice(&self, slices: &[Slice], out: &mut Vec<u8>) -> Result<()> {
        let mut window = Vec::with_capacity(self.rank);
        for (index, dimension) in self.dimensions().iter().enumerate() {
            let slice = slices.get(index).copied().unwrap_or_default();
            let lower = slice.lower.unwrap_or(i64::MIN).max(dimension.lower.into());
            let upper = slice.upper.unwrap_or(i64::MAX).min(dimension.upper());
            if lower > upper || slices.len() > self.rank {
                return Array::write_list(self.element, &[], out);
            }
            window.push(Dimension::between(lower, upper)?);
        }
        let shape: Vec<Dimension> = window.iter().map(|dimension| Dimension { lower: 1, ..*dimension }).collect();
        if let [only] = window[..] {
            let first = (i64::from(only.lower) - i64::from(self.dimensions[0].lower)) as usize;
            let stretch = Stretch::Of(self, first..first + only.length as usize);
            return Array::write_stretches(self.element, &shape, &[stretch], out);
        }
        let get = |index| translate(&window, index, self.dimensions()).map_or(Datum::Null, |index| self.get(index));
        Array::write_each(self.element, &shape, &get, out)
    }

    /// Appends the array after `array[i][j] = value`. The caller turns a NULL array into an empty one first.
    pub fn write_with_element(&self, subscripts: &[i64], value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
        if !self.is_empty() && subscripts.len() != self.rank {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        }
        let window: Vec<Dimension> = subscripts.iter().map(|&at| Dimension::between(at, at)).collect::<Result<_>>()?;
        if let ([subscript], [own]) = (subscripts, self.dimensions())
            && (own.lower.into()..=own.upper() + 1).contains(subscript)
        {
            let index = (subscript - i64::from(own.lower)) as usize;
            let shape = Dimension::between(own.lower.into(), own.upper().max(*subscript))?;
            let after = (index + 1).min(self.len)..self.len;
            let stretches = [Stretch::Of(self, 0..index), Stretch::One(value), Stretch::Of(self, after)];
            return Array::write_stretches(self.element, &[shape], &stretches, out);
        }
        self.write_overlaid(&window, &|_| value.clone(), out)
    }

    /// Appends the array after `array[a:b][c:d] = source`.
    pub fn write_with_slice(&self, slices: &[Slice], source: &Array<'_>, out: &mut Vec<u8>) -> Result<()> {
        if !self.is_empty() && slices.len() > self.rank {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        }
        let mut window = Vec::new();
        for index in 0..slices.len().max(self.rank) {
            let (slice, own) = (slices.get(index).copied().unwrap_or_default(), self.dimensions().get(index));
            let lower = slice.lower.or(own.map(|dimension| dimension.lower.into()));
            let (Some(lower), Some(upper)) = (lower, slice.upper.or(own.map(|dimension| dimension.upper()))) else {
                bail!(ARRAY_SUBSCRIPT_ERROR, "array slice subscript must provide both boundaries");
            };
            if lower > upper {
                bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
            }
            window.push(Dimension::between(lower, upper)?);
        }
        if source.len() < element_count(&window)? {
            bail!(ARRAY_SUBSCRIPT_ERROR, "source array too small");
        }
        if let ([slice], [own]) = (&window[..], self.dimensions())
            && (own.lower.into()..=own.upper() + 1).contains(&slice.lower.into())
        {
            let (first, count) = ((slice.lower - own.lower) as usize, slice.length as usize);
            let shape = Dimension::between(own.lower.into(), own.upper().max(slice.upper()))?;
            let after = (first + count).min(self.len)..self.len;
            let stretches = [Stretch::Of(self, 0..first), Stretch::Of(source, 0..count), Stretch::Of(self, after)];
            return Array::write_stretches(self.element, &[shape], &stretches, out);
        }
        self.write_overlaid(&window, &|index| source.get(index), out)
    }

    /// Appends the array with the elements in `window` replaced. Only an array of one dimension grows to hold them.
    fn write_overlaid<'e>(
        &self,
        window: &[Dimension],
        replacement: &dyn Fn(usize) -> Datum<'e>,
        out: &mut Vec<u8>,
    ) -> Result<()>
    where
        'a: 'e,
    {
        if window.len() > MAX_DIMENSIONS {
            return Err(too_many_dimensions());
        }
        let mut shape = window.to_vec();
        for (dimension, own) in shape.iter_mut().zip(self.dimensions()) {
            *dimension = Dimension::between(dimension.lower.min(own.lower).into(), dimension.upper().max(own.upper()))?;
            if self.rank > 1 && dimension != own {
                bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range");
            }
        }
        let get = |index| match translate(&shape, index, window) {
            Some(index) => replacement(index),
            None => translate(&shape, index, self.dimensions()).map_or(Datum::Null, |index| self.get(index)),
        };
        Array::write_each(self.element, &shape, &get, out)
    }
}
