//! Typed vectors of values, and batches of them: what flows between operators.

use crate::value::as_text;
use crate::{Datum, Layout, Numeric, Type, Value};

/// Byte strings laid end to end.
#[derive(Clone, Debug, Default)]
pub struct ByteVector {
    ends: Vec<usize>,
    data: Vec<u8>,
    /// No value is longer than this.
    widest: usize,
}

impl ByteVector {
    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        if index == 0 { 0 } else { self.ends[index - 1] }
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.data[self.start(index)..self.ends[index]]
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.data[std::mem::replace(&mut start, end)..end])
    }

    /// Where each value ends in [`concatenated`](Self::concatenated).
    pub(crate) fn ends(&self) -> &[usize] {
        &self.ends
    }

    /// All the values, end to end.
    pub(crate) fn concatenated(&self) -> &[u8] {
        &self.data[..self.start(self.ends.len())]
    }

    /// One value may be repeated for each row of a batch, so this is where a column can outgrow the machine.
    #[inline]
    fn reserve(&mut self, more: usize) {
        if more > self.data.capacity() - self.data.len() {
            self.grow(more);
        }
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        crate::memory::insist_on_room(self.data.len() + more);
        self.data.reserve(more);
    }

    #[inline]
    pub fn push(&mut self, value: &[u8]) {
        self.reserve(value.len());
        self.data.extend_from_slice(value);
        self.ends.push(self.data.len());
        self.widest = self.widest.max(value.len());
    }

    /// The buffer to which the next value is appended piece by piece, until [`finish`](Self::finish).
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.data
    }

    #[inline]
    pub fn finish(&mut self) {
        self.widest = self.widest.max(self.data.len() - self.start(self.ends.len()));
        self.ends.push(self.data.len());
    }

    /// Keeps the first `len` values, and drops any unfinished one.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.ends.truncate(len);
        self.data.truncate(self.start(self.ends.len()));
        self.widest = self.widest.min(self.data.len());
    }

    #[inline]
    pub fn clear(&mut self) {
        self.ends.clear();
        self.data.clear();
        self.widest = 0;
    }

    pub fn memory_size(&self) -> usize {
        self.data.len() + self.ends.len() * size_of::<usize>()
    }

    /// Most values are short, and copying a fixed number of bytes costs less than a call to copy just theirs.
    fn extend_selected(&mut self, other: &ByteVector, rows: &[u32]) {
        const CHUNK: usize = 16;
        let (first, mut end) = (self.ends.len(), self.data.len());
        let mut at = end;
        self.ends.extend(rows.iter().map(|&row| {
            end += other.ends[row as usize] - other.start(row as usize);
            end
        }));
        self.reserve(end + CHUNK - at);
        self.data.resize(end + CHUNK, 0);
        for (&row, &end) in rows.iter().zip(&self.ends[first..]) {
            let (from, to) = (&other.data[other.start(row as usize)..], &mut self.data[at..]);
            match (end - at, from.first_chunk::<CHUNK>()) {
                (..=CHUNK, Some(chunk)) => to[..CHUNK].copy_from_slice(chunk),
                (1, _) => to[0] = from[0],
                (length, _) => to[..length].copy_from_slice(&from[..length]),
            }
            at = end;
        }
        self.data.truncate(end);
        self.widest = self.widest.max(other.widest).min(end);
    }

    fn extend_from(&mut self, other: &ByteVector, start: usize, end: usize) {
        let (base, first) = (self.data.len(), other.start(start));
        self.reserve(other.start(end) - first);
        self.data.extend_from_slice(&other.data[first..other.start(end)]);
        self.ends.extend(other.ends[start..end].iter().map(|end| end - first + base));
        self.widest = self.widest.max(other.widest).min(self.data.len());
    }
}

/// A column's values, one variant for each [`Layout`].
#[derive(Clone, Debug)]
pub enum Data {
    Bool(Vec<bool>),
    Int(Vec<i64>),
    Float(Vec<f64>),
    Numeric(Vec<Numeric>),
    Bytes(ByteVector),
}

/// A vector of values of one layout.
///
/// A NULL row holds an arbitrary value. A *constant* column holds one value that stands for every row: methods that
/// take a row number allow for that, while the slices show the one value. Using a column as another layout panics.
#[derive(Clone, Debug)]
pub struct Column {
    data: Data,
    /// Empty when no row is NULL, else one flag for each value.
    nulls: Vec<bool>,
    constant: bool,
}

macro_rules! typed_access {
    ($($variant:ident $vector:ty, $view:ty: $slice:ident $slice_mut:ident;)*) => {$(
        #[inline]
        pub fn $slice(&self) -> &$view {
            match &self.data {
                Data::$variant(values) => values,
                _ => wrong_layout(Layout::$variant),
            }
        }

        /// For filling in bulk. The caller keeps the nulls either empty or as long as the values.
        #[inline]
        pub fn $slice_mut(&mut self) -> &mut $vector {
            match &mut self.data {
                Data::$variant(values) => values,
                _ => wrong_layout(Layout::$variant),
            }
        }
    )*};
}

#[cold]
#[track_caller]
fn wrong_layout(expected: Layout) -> ! {
    panic!("the column's layout is not {expected:?}")
}

impl Column {
    /// An empty column. It allocates nothing.
    pub fn new(layout: Layout) -> Column {
        let data = match layout {
            Layout::Bool => Data::Bool(Vec::new()),
            Layout::Int => Data::Int(Vec::new()),
            Layout::Float => Data::Float(Vec::new()),
            Layout::Numeric => Data::Numeric(Vec::new()),
            Layout::Bytes => Data::Bytes(ByteVector::default()),
        };
        Column { data, nulls: Vec::new(), constant: false }
    }

    pub fn of(ty: Type) -> Column {
        Column::new(ty.layout())
    }

    /// A column in which `value` stands for every row.
    pub fn constant(layout: Layout, value: &Value) -> Column {
        let mut column = Column::new(layout);
        column.set_constant_value(value);
        column
    }

    pub fn set_constant_value(&mut self, value: &Value) {
        self.clear();
        self.push_value(value);
        self.constant = true;
    }

    #[inline]
    pub fn is_constant(&self) -> bool {
        self.constant
    }

    /// Says whether the column's one value stands for every row.
    #[inline]
    pub fn set_constant(&mut self, constant: bool) {
        debug_assert!(!constant || self.len() == 1);
        self.constant = constant;
    }

    /// Turns a constant column into `rows` copies of its value. Any other is left alone.
    pub fn expand(&mut self, rows: usize) {
        if !std::mem::take(&mut self.constant) {
            return;
        }
        match &mut self.data {
            Data::Bool(values) => values.resize(rows, values[0]),
            Data::Int(values) => values.resize(rows, values[0]),
            Data::Float(values) => values.resize(rows, values[0]),
            Data::Numeric(values) => values.resize(rows, values[0].clone()),
            Data::Bytes(values) => {
                let length = values.ends[0];
                values.reserve(length * rows.saturating_sub(1));
                for _ in 1..rows {
                    values.data.extend_from_within(..length);
                    values.finish();
                }
                values.truncate(rows);
            }
        }
        if let Some(&null) = self.nulls.first() {
            self.nulls.resize(rows, null);
        }
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        match self.data {
            Data::Bool(_) => Layout::Bool,
            Data::Int(_) => Layout::Int,
            Data::Float(_) => Layout::Float,
            Data::Numeric(_) => Layout::Numeric,
            Data::Bytes(_) => Layout::Bytes,
        }
    }

    /// The number of values held: one for a constant column.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.data {
            Data::Bool(values) => values.len(),
            Data::Int(values) => values.len(),
            Data::Float(values) => values.len(),
            Data::Numeric(values) => values.len(),
            Data::Bytes(values) => values.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Empties the column and keeps its memory.
    #[inline]
    pub fn clear(&mut self) {
        self.truncate(0);
        self.constant = false;
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        match &mut self.data {
            Data::Bool(values) => values.truncate(len),
            Data::Int(values) => values.truncate(len),
            Data::Float(values) => values.truncate(len),
            Data::Numeric(values) => values.truncate(len),
            Data::Bytes(values) => values.truncate(len),
        }
        self.nulls.truncate(len);
    }

    #[inline]
    pub fn data(&self) -> &Data {
        &self.data
    }

    #[inline]
    pub fn data_mut(&mut self) -> &mut Data {
        &mut self.data
    }

    typed_access! {
        Bool Vec<bool>, [bool]: bools bools_mut;
        Int Vec<i64>, [i64]: ints ints_mut;
        Float Vec<f64>, [f64]: floats floats_mut;
        Numeric Vec<Numeric>, [Numeric]: numerics numerics_mut;
        Bytes ByteVector, ByteVector: byte_vector byte_vector_mut;
    }

    /// Empty when no row is NULL, else one flag for each value.
    #[inline]
    pub fn nulls(&self) -> &[bool] {
        &self.nulls
    }

    #[inline]
    pub fn nulls_mut(&mut self) -> &mut Vec<bool> {
        &mut self.nulls
    }

    /// False means that no row is NULL; true, that some may be.
    #[inline]
    pub fn has_nulls(&self) -> bool {
        !self.nulls.is_empty()
    }

    /// Where a row's value is in the slices.
    #[inline]
    pub fn index(&self, row: usize) -> usize {
        if self.constant { 0 } else { row }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.get(self.index(row)).is_some_and(|&null| null)
    }

    pub fn set_null(&mut self, row: usize) {
        let (len, index) = (self.len(), self.index(row));
        self.nulls.resize(len, false);
        self.nulls[index] = true;
    }

    #[inline]
    pub fn bool(&self, row: usize) -> bool {
        self.bools()[self.index(row)]
    }

    #[inline]
    pub fn int(&self, row: usize) -> i64 {
        self.ints()[self.index(row)]
    }

    #[inline]
    pub fn float(&self, row: usize) -> f64 {
        self.floats()[self.index(row)]
    }

    #[inline]
    pub fn numeric(&self, row: usize) -> &Numeric {
        &self.numerics()[self.index(row)]
    }

    #[inline]
    pub fn bytes(&self, row: usize) -> &[u8] {
        self.byte_vector().get(self.index(row))
    }

    #[inline]
    pub fn text(&self, row: usize) -> &str {
        as_text(self.bytes(row))
    }

    #[inline]
    pub fn datum(&self, row: usize) -> Datum<'_> {
        if self.is_null(row) {
            return Datum::Null;
        }
        let index = self.index(row);
        match &self.data {
            Data::Bool(values) => Datum::Bool(values[index]),
            Data::Int(values) => Datum::Int(values[index]),
            Data::Float(values) => Datum::Float(values[index]),
            Data::Numeric(values) => Datum::Numeric(values[index].clone()),
            Data::Bytes(values) => Datum::Bytes(values.get(index)),
        }
    }

    pub fn value(&self, row: usize) -> Value {
        self.datum(row).to_value()
    }

    #[inline]
    fn pushed(&mut self) {
        debug_assert!(!self.constant);
        if !self.nulls.is_empty() {
            self.nulls.push(false);
        }
    }

    #[inline]
    pub fn push_bool(&mut self, value: bool) {
        self.bools_mut().push(value);
        self.pushed();
    }

    #[inline]
    pub fn push_int(&mut self, value: i64) {
        self.ints_mut().push(value);
        self.pushed();
    }

    #[inline]
    pub fn push_float(&mut self, value: f64) {
        self.floats_mut().push(value);
        self.pushed();
    }

    #[inline]
    pub fn push_numeric(&mut self, value: Numeric) {
        self.numerics_mut().push(value);
        self.pushed();
    }

    #[inline]
    pub fn push_bytes(&mut self, value: &[u8]) {
        self.byte_vector_mut().push(value);
        self.pushed();
    }

    #[inline]
    pub fn push_text(&mut self, value: &str) {
        self.push_bytes(value.as_bytes());
    }

    /// Pushes the bytes that `write` appends to a buffer, or nothing if it fails.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>) -> crate::Result<()>) -> crate::Result<()> {
        let values = self.byte_vector_mut();
        let start = values.data.len();
        let result = write(&mut values.data).and_then(|()| crate::check_size(values.data.len() - start));
        if result.is_ok() {
            values.finish();
            self.pushed();
        } else {
            values.data.truncate(start);
        }
        result
    }

    pub fn push_null(&mut self) {
        self.nulls.resize(self.len(), false);
        self.nulls.push(true);
        match &mut self.data {
            Data::Bool(values) => values.push(false),
            Data::Int(values) => values.push(0),
            Data::Float(values) => values.push(0.0),
            Data::Numeric(values) => values.push(Numeric::ZERO),
            Data::Bytes(values) => values.finish(),
        }
    }

    #[inline]
    pub fn push_datum(&mut self, datum: Datum<'_>) {
        match datum {
            Datum::Null => self.push_null(),
            Datum::Bool(value) => self.push_bool(value),
            Datum::Int(value) => self.push_int(value),
            Datum::Float(value) => self.push_float(value),
            Datum::Numeric(value) => self.push_numeric(value),
            Datum::Bytes(value) => self.push_bytes(value),
        }
    }

    #[inline]
    pub fn push_value(&mut self, value: &Value) {
        self.push_datum(value.datum());
    }

    #[inline]
    pub fn push_from(&mut self, other: &Column, row: usize) {
        self.push_datum(other.datum(row));
    }

    /// Appends `count` copies of one of `other`'s rows.
    pub fn push_repeated(&mut self, other: &Column, row: usize, count: usize) {
        let len = self.len();
        match &mut self.data {
            Data::Bool(values) => values.resize(len + count, other.bool(row)),
            Data::Int(values) => values.resize(len + count, other.int(row)),
            Data::Float(values) => values.resize(len + count, other.float(row)),
            Data::Numeric(values) => values.resize(len + count, other.numeric(row).clone()),
            Data::Bytes(values) => (0..count).for_each(|_| values.push(other.bytes(row))),
        }
        if self.has_nulls() || other.is_null(row) {
            self.nulls.resize(len, false);
            self.nulls.resize(len + count, other.is_null(row));
        }
    }

    /// Appends a range of `other`'s rows.
    pub fn extend_from(&mut self, other: &Column, rows: std::ops::Range<usize>) {
        if other.constant {
            return self.push_repeated(other, 0, rows.len());
        }
        let len = self.len();
        match &mut self.data {
            Data::Bool(values) => values.extend_from_slice(&other.bools()[rows.clone()]),
            Data::Int(values) => values.extend_from_slice(&other.ints()[rows.clone()]),
            Data::Float(values) => values.extend_from_slice(&other.floats()[rows.clone()]),
            Data::Numeric(values) => values.extend_from_slice(&other.numerics()[rows.clone()]),
            Data::Bytes(values) => values.extend_from(other.byte_vector(), rows.start, rows.end),
        }
        if other.has_nulls() {
            self.nulls.resize(len, false);
            self.nulls.extend_from_slice(&other.nulls[rows]);
        } else if self.has_nulls() {
            self.nulls.resize(len + rows.len(), false);
        }
    }

    /// Appends the chosen rows of `other`.
    pub fn extend_selected(&mut self, other: &Column, rows: &[u32]) {
        fn pick<T: Clone>(to: &mut Vec<T>, from: &[T], rows: &[u32]) {
            to.extend(rows.iter().map(|&row| from[row as usize].clone()));
        }
        if other.constant {
            return self.push_repeated(other, 0, rows.len());
        }
        let len = self.len();
        match &mut self.data {
            Data::Bool(values) => pick(values, other.bools(), rows),
            Data::Int(values) => pick(values, other.ints(), rows),
            Data::Float(values) => pick(values, other.floats(), rows),
            Data::Numeric(values) => pick(values, other.numerics(), rows),
            Data::Bytes(values) => values.extend_selected(other.byte_vector(), rows),
        }
        if other.has_nulls() {
            self.nulls.resize(len, false);
            pick(&mut self.nulls, &other.nulls, rows);
        } else if self.has_nulls() {
            self.nulls.resize(len + rows.len(), false);
        }
    }

    /// Replaces the contents with the chosen rows of `other`. A constant stays constant.
    pub fn gather(&mut self, other: &Column, rows: &[u32]) {
        if other.constant {
            return self.copy_from(other);
        }
        self.clear();
        self.extend_selected(other, rows);
    }

    /// Replaces the contents with `other`'s. A constant stays constant.
    pub fn copy_from(&mut self, other: &Column) {
        self.clear();
        self.extend_from(other, 0..other.len());
        self.constant = other.constant;
    }

    /// Replaces the contents with a range of `other`'s rows. A constant stays constant.
    pub fn copy_rows(&mut self, other: &Column, rows: std::ops::Range<usize>) {
        if other.constant {
            return self.copy_from(other);
        }
        self.clear();
        self.extend_from(other, rows);
    }

    /// The length of a row's value, if the values are byte strings, and otherwise zero.
    #[inline]
    pub fn width(&self, row: usize) -> usize {
        if let Data::Bytes(values) = &self.data { values.get(self.index(row)).len() } else { 0 }
    }

    /// A bound on every row's [`width`](Self::width), which costs nothing to ask for.
    #[inline]
    pub fn widest(&self) -> usize {
        if let Data::Bytes(values) = &self.data { values.widest } else { 0 }
    }

    /// The bytes that the values take, for memory budgets. Numerics too large for 64 bits count as small ones.
    #[inline]
    pub fn memory_size(&self) -> usize {
        self.nulls.len()
            + match &self.data {
                Data::Bool(values) => size_of_val(values.as_slice()),
                Data::Int(values) => size_of_val(values.as_slice()),
                Data::Float(values) => size_of_val(values.as_slice()),
                Data::Numeric(values) => size_of_val(values.as_slice()),
                Data::Bytes(values) => values.memory_size(),
            }
    }
}

/// Some rows, column by column. `rows` counts even when there are no columns.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub columns: Vec<Column>,
    pub rows: usize,
}

impl Batch {
    pub fn new(types: &[Type]) -> Batch {
        Batch { columns: types.iter().map(|&ty| Column::of(ty)).collect(), rows: 0 }
    }

    pub fn clear(&mut self) {
        self.columns.iter_mut().for_each(Column::clear);
        self.rows = 0;
    }

    pub fn push_row(&mut self, values: &[Value]) {
        debug_assert_eq!(values.len(), self.columns.len());
        self.columns.iter_mut().zip(values).for_each(|(column, value)| column.push_value(value));
        self.rows += 1;
    }

    pub fn row(&self, row: usize) -> Vec<Value> {
        self.columns.iter().map(|column| column.value(row)).collect()
    }

    pub fn memory_size(&self) -> usize {
        self.columns.iter().map(Column::memory_size).sum()
    }
}
