//! Encodes many records at once, a column at a time, so that each loop knows its type.

use std::borrow::Borrow;
use std::ops::Range;

use super::{RecordFormat, slots_start};
use crate::{ByteVector, Column, Data, Kind, stored};

const COSTLY_NUMBER: usize = 1 << 16;

/// The records of some rows, end to end. It keeps its memory from use to use.
#[derive(Default)]
pub struct EncodedRows {
    pub bytes: Vec<u8>,
    /// Each record's start, and last the end of all.
    starts: Vec<usize>,
    /// Where each record's next variable part goes.
    cursors: Vec<usize>,
    /// The stored forms of each `numeric` column.
    numerics: Vec<ByteVector>,
}

impl EncodedRows {
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        self.starts.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// Writes a fixed-width field at `offset` in each record.
    fn put_fixed<const WIDTH: usize>(&mut self, offset: usize, values: impl Iterator<Item = u64>) {
        for (start, bits) in self.starts.iter().zip(values) {
            self.bytes[start + offset..][..WIDTH].copy_from_slice(&bits.to_le_bytes()[..WIDTH]);
        }
    }

    fn put_bits(&mut self, kind: Kind, offset: usize, values: impl Iterator<Item = u64>) {
        match kind.stored_width() {
            8 => self.put_fixed::<8>(offset, values),
            4 => self.put_fixed::<4>(offset, values),
            2 => self.put_fixed::<2>(offset, values),
            _ => self.put_fixed::<1>(offset, values),
        }
    }
}

/// The variable part of each of `rows`, which is empty for NULL.
fn parts<'a>(column: &'a Column, values: &'a ByteVector, rows: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
    rows.map(|row| if column.is_null(row) { &[] } else { values.get(column.index(row)) })
}

/// Most parts are a few bytes, which two overlapping moves copy sooner than a call does.
#[inline]
fn copy_part(to: &mut [u8], part: &[u8]) {
    fn ends<const N: usize>(to: &mut [u8], part: &[u8]) {
        let last = part.len() - N;
        to[..N].copy_from_slice(&part[..N]);
        to[last..last + N].copy_from_slice(&part[last..]);
    }
    match part.len() {
        0 => {}
        1 => to[0] = part[0],
        2..4 => ends::<2>(to, part),
        4..8 => ends::<4>(to, part),
        8..16 => ends::<8>(to, part),
        16..=32 => ends::<16>(to, part),
        length => to[..length].copy_from_slice(part),
    }
}

impl RecordFormat {
    /// Replaces the contents of `out` with what [`RecordFormat::encode`] gives for each of `rows`. False, with nothing
    /// of use in `out`, if a record would be larger than `limit` or a column only stands in for a dropped one.
    pub fn encode_all<C: Borrow<Column>>(
        &self,
        columns: &[C],
        rows: Range<usize>,
        limit: usize,
        out: &mut EncodedRows,
    ) -> bool {
        let layouts = columns.iter().map(|column| column.borrow().layout());
        if !layouts.eq(self.slots.iter().map(|slot| slot.kind.layout())) {
            return false;
        }
        // Large numbers take long to encode, which a row at a time can be interrupted.
        let is_costly = |value: &crate::Numeric| value.cost() > COSTLY_NUMBER;
        if columns
            .iter()
            .any(|column| matches!(column.borrow().data(), Data::Numeric(all) if all.iter().any(is_costly)))
        {
            return false;
        }
        let (count, mut numerics) = (self.slots.len(), std::mem::take(&mut out.numerics));
        numerics.resize_with(count, ByteVector::default);
        for (column, forms) in columns.iter().map(C::borrow).zip(&mut numerics) {
            if let Data::Numeric(values) = column.data() {
                forms.clear();
                for value in &values[..values.len().min(rows.end)] {
                    value.write_stored(forms.buffer());
                    forms.finish();
                }
            }
        }
        let fields = columns.iter().map(C::borrow).zip(&numerics).map(|(column, forms)| match column.data() {
            Data::Bytes(values) => (column, Some(values)),
            Data::Numeric(_) => (column, Some(forms)),
            _ => (column, None),
        });
        out.cursors.clear();
        out.cursors.resize(rows.len(), self.header_sizes[count]);
        for (column, values) in fields.clone().filter_map(|(column, values)| Some((column, values?))) {
            out.cursors
                .iter_mut()
                .zip(parts(column, values, rows.clone()))
                .for_each(|(size, part)| *size += part.len());
        }
        let fits = out.cursors.iter().all(|size| *size <= limit.min(Self::MAX_SIZE));
        if fits {
            self.lay_out(out);
            fields
                .enumerate()
                .for_each(|(field, (column, values))| self.fill(field, column, values, rows.clone(), out));
        }
        out.numerics = numerics;
        fits
    }

    /// Makes empty records of the sizes that the cursors hold, and points each cursor past its record's slots.
    fn lay_out(&self, out: &mut EncodedRows) {
        let (count, mut end) = (self.slots.len(), 0);
        out.starts.clear();
        for cursor in &mut out.cursors {
            out.starts.push(end);
            end += std::mem::replace(cursor, end + self.header_sizes[count]);
        }
        out.bytes.clear();
        out.bytes.resize(end, 0);
        out.put_fixed::<2>(0, std::iter::repeat(count as u64));
        out.starts.push(end);
    }

    fn fill(
        &self,
        field: usize,
        column: &Column,
        variable: Option<&ByteVector>,
        rows: Range<usize>,
        out: &mut EncodedRows,
    ) {
        let (kind, offset) = (self.slots[field].kind, slots_start(self.slots.len()) + self.slots[field].offset);
        match (variable, column.data()) {
            (Some(values), _) => {
                for ((start, cursor), part) in
                    out.starts.iter().zip(&mut out.cursors).zip(parts(column, values, rows.clone()))
                {
                    copy_part(&mut out.bytes[*cursor..], part);
                    *cursor += part.len();
                    out.bytes[start + offset..][..2].copy_from_slice(&((*cursor - start) as u16).to_le_bytes());
                }
            }
            (_, Data::Int(values)) if !column.has_nulls() && !column.is_constant() => {
                out.put_bits(kind, offset, values[rows.clone()].iter().map(|value| *value as u64));
            }
            _ => out.put_bits(kind, offset, rows.clone().map(|row| stored::fixed_bits(kind, &column.datum(row)))),
        }
        if column.has_nulls() {
            for (start, row) in out.starts.iter().zip(rows) {
                out.bytes[start + 2 + field / 8] |= u8::from(column.is_null(row)) << (field % 8);
            }
        }
    }
}
