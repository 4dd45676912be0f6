//! The stored form of a table's row.
//!
//! ```text
//! field count (u16) | null bitmap | one slot for each field | variable parts
//! ```
//!
//! A slot is the field's fixed-width value (zero when NULL), or the `u16` offset in the record at which its variable
//! part ends; the part starts where the one before it ends. The offset's top bit says that the part is a pointer to a
//! value stored out of line. A record written before columns were added has fewer fields, and the others read as
//! their defaults. Numbers are little-endian.

mod batch;

pub use batch::EncodedRows;

use crate::stored::{self, at};
use crate::{Column, Datum, Kind, Layout, Numeric, Result, Type, Value, bail};

const OUT_OF_LINE: usize = 0x8000;
/// Parts this small are never moved out of line, since their pointers would save nothing.
const SMALLEST_MOVED: usize = 24;

/// Stores a value out of line, and gives the pointer to keep in the record.
pub type StoreValue<'a> = &'a mut dyn FnMut(&[u8]) -> Result<Vec<u8>>;
/// Appends the value behind a pointer to the buffer.
pub type FetchValue<'a> = &'a mut dyn FnMut(&[u8], &mut Vec<u8>) -> Result<()>;

#[derive(Clone, Debug)]
struct Slot {
    kind: Kind,
    /// From the end of the bitmap.
    offset: usize,
    /// The `offset` of the nearest variable field before this one.
    previous_variable: Option<usize>,
    default: Value,
}

#[derive(Clone, Debug)]
pub struct RecordFormat {
    slots: Vec<Slot>,
    /// For each field count, where the variable parts start.
    header_sizes: Vec<usize>,
}

/// Where a field's new contents come from.
enum Source<'a> {
    Value(Datum<'a>),
    /// The bytes that the field has in another record, and whether they are a pointer.
    Stored(&'a [u8], bool),
}

#[inline]
fn word(record: &[u8], offset: usize) -> usize {
    u16::from_le_bytes(at(record, offset)).into()
}

#[inline]
fn slots_start(count: usize) -> usize {
    2 + count.div_ceil(8)
}

#[inline]
fn null_bit(record: &[u8], field: usize) -> bool {
    record[2 + field / 8] >> (field % 8) & 1 == 1
}

impl RecordFormat {
    /// The largest record that the offsets can describe.
    pub const MAX_SIZE: usize = OUT_OF_LINE - 1;

    pub fn new(types: &[Type]) -> RecordFormat {
        let mut format = RecordFormat { slots: Vec::with_capacity(types.len()), header_sizes: vec![slots_start(0)] };
        let (mut offset, mut previous_variable) = (0, None);
        for ty in types {
            format.slots.push(Slot { kind: ty.kind, offset, previous_variable, default: Value::Null });
            match ty.kind.stored_width() {
                0 => (previous_variable, offset) = (Some(offset), offset + 2),
                width => offset += width,
            }
            format.header_sizes.push(slots_start(format.slots.len()) + offset);
        }
        format
    }

    /// Sets what a field reads as in records that were written before it was added. That is NULL otherwise.
    pub fn set_default(&mut self, field: usize, default: Value) {
        self.slots[field].default = default;
    }

    pub fn field_count(&self) -> usize {
        self.slots.len()
    }

    /// A variable field's bytes, and whether they are a pointer. The record has `count` fields, this one among them.
    #[inline]
    fn variable_part<'r>(&self, slot: &Slot, record: &'r [u8], count: usize) -> (&'r [u8], bool) {
        let base = slots_start(count);
        let start = match slot.previous_variable {
            Some(offset) => word(record, base + offset) & !OUT_OF_LINE,
            None => self.header_sizes[count],
        };
        let end = word(record, base + slot.offset);
        (&record[start..end & !OUT_OF_LINE], end & OUT_OF_LINE != 0)
    }

    #[inline]
    fn source<'a>(&'a self, record: &'a [u8], field: usize) -> Source<'a> {
        let (slot, count) = (&self.slots[field], word(record, 0));
        if field >= count {
            return Source::Value(slot.default.datum());
        }
        if null_bit(record, field) {
            return Source::Value(Datum::Null);
        }
        let (bytes, is_pointer) = match slot.kind.stored_width() {
            0 => self.variable_part(slot, record, count),
            width => (&record[slots_start(count) + slot.offset..][..width], false),
        };
        Source::Stored(bytes, is_pointer)
    }

    /// Appends one field of one record to `out`.
    #[inline]
    pub fn decode_one(&self, field: usize, record: &[u8], fetch: FetchValue<'_>, out: &mut Column) -> Result<()> {
        let kind = self.slots[field].kind;
        match self.source(record, field) {
            Source::Value(value) => out.push_datum(value),
            Source::Stored(bytes, false) => out.push_datum(stored::read(kind, bytes)),
            Source::Stored(pointer, true) if kind == Kind::Numeric => {
                let mut bytes = Vec::new();
                fetch(pointer, &mut bytes)?;
                out.push_numeric(Numeric::read_stored(&bytes));
            }
            Source::Stored(pointer, true) => out.push_with(|buffer| fetch(pointer, buffer))?,
        }
        Ok(())
    }

    /// Appends one field of each record to `out`.
    pub fn decode_field<'r>(
        &self,
        field: usize,
        records: impl IntoIterator<Item = &'r [u8]>,
        fetch: FetchValue<'_>,
        out: &mut Column,
    ) -> Result<()> {
        let (slot, count) = (&self.slots[field], self.slots.len());
        let offset = slots_start(count) + slot.offset;
        let mut records = records.into_iter();
        // Each loop runs until a record needs more than a load: a short record, a NULL or a pointer.
        macro_rules! run {
            ($values:ident, |$record:ident| $read:expr) => {{
                let values = out.$values();
                records.find(|&$record| {
                    word($record, 0) != count || null_bit($record, field) || $read.map(|v| values.push(v)).is_none()
                })
            }};
        }
        let inline = |record| Some(self.variable_part(slot, record, count)).filter(|part| !part.1).map(|part| part.0);
        loop {
            let unusual = match (slot.kind.layout(), slot.kind.stored_width()) {
                (Layout::Int, 8) => run!(ints_mut, |record| Some(i64::from_le_bytes(at(record, offset)))),
                (Layout::Int, 4) if stored::is_signed(slot.kind) => {
                    run!(ints_mut, |record| Some(i64::from(i32::from_le_bytes(at(record, offset)))))
                }
                (Layout::Int, _) => run!(ints_mut, |record| Some(stored::read(slot.kind, &record[offset..]).int())),
                (Layout::Float, 8) => run!(floats_mut, |record| Some(f64::from_le_bytes(at(record, offset)))),
                (Layout::Float, _) => {
                    run!(floats_mut, |record| Some(f64::from(f32::from_le_bytes(at(record, offset)))))
                }
                (Layout::Bool, _) => run!(bools_mut, |record| Some(record[offset] != 0)),
                (Layout::Numeric, _) => run!(numerics_mut, |record| inline(record).map(Numeric::read_stored)),
                (Layout::Bytes, _) => run!(byte_vector_mut, |record| inline(record)),
            };
            if out.has_nulls() {
                let len = out.len();
                out.nulls_mut().resize(len, false);
            }
            match unusual {
                Some(record) => self.decode_one(field, record, fetch, out)?,
                None => return Ok(()),
            }
        }
    }

    /// One field of one record, as an owned value.
    pub fn decode_value(&self, field: usize, record: &[u8], fetch: FetchValue<'_>) -> Result<Value> {
        let kind = self.slots[field].kind;
        Ok(match self.source(record, field) {
            Source::Value(value) => value.to_value(),
            Source::Stored(bytes, false) => stored::read(kind, bytes).to_value(),
            Source::Stored(pointer, true) => {
                let mut bytes = Vec::new();
                fetch(pointer, &mut bytes)?;
                if kind == Kind::Numeric { Numeric::read_stored(&bytes).into() } else { bytes.into() }
            }
        })
    }

    /// The pointer that a record has for a field, if the value is stored out of line.
    #[inline]
    pub fn pointer<'a>(&'a self, field: usize, record: &'a [u8]) -> Option<&'a [u8]> {
        if let Source::Stored(pointer, true) = self.source(record, field) { Some(pointer) } else { None }
    }

    /// The bytes of a field's value that are not in the record: those of a default, or those that `length_of` finds
    /// behind a pointer.
    #[inline]
    pub fn size_elsewhere(&self, field: usize, record: &[u8], length_of: impl Fn(&[u8]) -> usize) -> usize {
        match self.source(record, field) {
            Source::Value(default) => default.bytes().len(),
            Source::Stored(pointer, true) => length_of(pointer),
            Source::Stored(_, false) => 0,
        }
    }

    /// The length of a field that is held as bytes, unless it is NULL. `length_of` finds that behind a pointer.
    #[inline]
    pub fn length(&self, field: usize, record: &[u8], length_of: impl Fn(&[u8]) -> usize) -> Option<usize> {
        match self.source(record, field) {
            Source::Value(default) => (!default.is_null()).then(|| default.bytes().len()),
            Source::Stored(pointer, true) => Some(length_of(pointer)),
            Source::Stored(bytes, false) => Some(bytes.len()),
        }
    }

    /// Every field of a record, as owned values.
    pub fn decode_values(&self, record: &[u8], fetch: FetchValue<'_>) -> Result<Vec<Value>> {
        (0..self.slots.len()).map(|field| self.decode_value(field, record, fetch)).collect()
    }

    /// The fields that are stored out of line, each with its pointer.
    pub fn pointers<'a>(&'a self, record: &'a [u8]) -> impl Iterator<Item = (usize, &'a [u8])> {
        let variable = (0..self.slots.len()).filter(|&field| self.slots[field].kind.stored_width() == 0);
        variable.filter_map(|field| Some((field, self.pointer(field, record)?)))
    }

    /// Appends the record of one row. While it is larger than `limit`, its largest values go to `store`.
    pub fn encode<C: std::borrow::Borrow<Column>>(
        &self,
        columns: &[C],
        row: usize,
        limit: usize,
        store: StoreValue<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.write(|field| Source::Value(columns[field].borrow().datum(row)), limit, store, out)
    }

    pub fn encode_values(
        &self,
        values: &[Value],
        limit: usize,
        store: StoreValue<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.write(|field| Source::Value(values[field].datum()), limit, store, out)
    }

    /// Appends `old` with each field in `changed` set to its column's value at `row`. The other fields keep their
    /// bytes, pointers included; freeing the changed fields' old pointers is up to the caller.
    pub fn rewrite(
        &self,
        old: &[u8],
        changed: &[(usize, &Column)],
        row: usize,
        limit: usize,
        store: StoreValue<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let all_fixed = changed.iter().all(|&(field, _)| self.slots[field].kind.stored_width() != 0);
        if all_fixed && word(old, 0) == self.slots.len() {
            let start = out.len();
            out.extend_from_slice(old);
            for &(field, column) in changed {
                self.write_fixed(field, &column.datum(row), &mut out[start..]);
            }
            return Ok(());
        }
        let source = |field| match changed.iter().find(|change| change.0 == field) {
            Some((_, column)) => Source::Value(column.datum(row)),
            None => self.source(old, field),
        };
        self.write(source, limit, store, out)
    }

    #[inline]
    fn write_fixed(&self, field: usize, value: &Datum<'_>, record: &mut [u8]) {
        let slot = &self.slots[field];
        let bits = stored::fixed_bits(slot.kind, value).to_le_bytes();
        let to = &mut record[slots_start(self.slots.len()) + slot.offset..];
        match slot.kind.stored_width() {
            8 => to[..8].copy_from_slice(&bits),
            4 => to[..4].copy_from_slice(&bits[..4]),
            2 => to[..2].copy_from_slice(&bits[..2]),
            _ => to[0] = bits[0],
        }
        let flags = &mut record[2 + field / 8];
        *flags = *flags & !(1 << (field % 8)) | u8::from(value.is_null()) << (field % 8);
    }

    fn write<'a>(
        &self,
        source: impl Fn(usize) -> Source<'a>,
        limit: usize,
        store: StoreValue<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (start, limit) = (out.len(), limit.min(Self::MAX_SIZE));
        if self.write_within(&source, limit, out) {
            return Ok(());
        }
        out.truncate(start);
        self.write_out_of_line(&source, limit, store, out)
    }

    /// Appends the record, or stops with false as soon as it passes `limit`.
    #[inline]
    fn write_within<'a>(&self, source: impl Fn(usize) -> Source<'a>, limit: usize, out: &mut Vec<u8>) -> bool {
        let (start, count) = (out.len(), self.slots.len());
        out.extend_from_slice(&(count as u16).to_le_bytes());
        out.resize(start + self.header_sizes[count], 0);
        for (field, slot) in self.slots.iter().enumerate() {
            let offset = start + slots_start(count) + slot.offset;
            let mut mark = 0;
            match (source(field), slot.kind.stored_width()) {
                (Source::Value(Datum::Null), 0) => out[start + 2 + field / 8] |= 1 << (field % 8),
                (Source::Value(Datum::Bytes(bytes)), 0) if bytes.len() > limit => return false,
                (Source::Value(value), 0) => stored::write(slot.kind, &value, out),
                (Source::Stored(bytes, is_pointer), 0) => {
                    out.extend_from_slice(bytes);
                    mark = if is_pointer { OUT_OF_LINE } else { 0 };
                }
                (Source::Value(value), _) => self.write_fixed(field, &value, &mut out[start..]),
                (Source::Stored(bytes, _), width) => out[offset..offset + width].copy_from_slice(bytes),
            }
            if slot.kind.stored_width() == 0 {
                let end = ((out.len() - start) | mark) as u16;
                out[offset..offset + 2].copy_from_slice(&end.to_le_bytes());
            }
        }
        out.len() - start <= limit
    }

    #[cold]
    fn write_out_of_line<'a>(
        &self,
        source: &dyn Fn(usize) -> Source<'a>,
        limit: usize,
        store: StoreValue<'_>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        use std::borrow::Cow;
        let mut size = self.header_sizes[self.slots.len()];
        let mut movable: Vec<(usize, Cow<'_, [u8]>)> = Vec::new();
        for (field, slot) in self.slots.iter().enumerate().filter(|(_, slot)| slot.kind.stored_width() == 0) {
            let (bytes, is_pointer) = match source(field) {
                Source::Stored(bytes, is_pointer) => (Cow::Borrowed(bytes), is_pointer),
                Source::Value(Datum::Bytes(bytes)) => (Cow::Borrowed(bytes), false),
                Source::Value(value) => {
                    crate::interrupt::spend_if_large(value.cost())?;
                    let mut bytes = Vec::new();
                    stored::write(slot.kind, &value, &mut bytes);
                    (Cow::Owned(bytes), false)
                }
            };
            size += bytes.len();
            if !is_pointer && bytes.len() >= SMALLEST_MOVED {
                movable.push((field, bytes));
            }
        }
        movable.sort_by_key(|(_, bytes)| bytes.len());
        let mut pointers = vec![None; self.slots.len()];
        while size > limit {
            let Some((field, bytes)) = movable.pop() else {
                bail!(PROGRAM_LIMIT_EXCEEDED, "row is too big: size {size}, maximum size {limit}");
            };
            let pointer: &Vec<u8> = pointers[field].insert(store(&bytes)?);
            size = size - bytes.len() + pointer.len();
        }
        let moved = |field: usize| pointers[field].as_ref().map_or_else(|| source(field), |p| Source::Stored(p, true));
        self.write_within(moved, limit, out);
        Ok(())
    }
}
