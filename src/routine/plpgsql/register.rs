//! The registers of one call, which hold its variables, its rows' fields, and its expressions' constants and
//! intermediate results.
//!
//! A boolean, an integer or a float is a [`Word`]. Any other value is a column of one row, which a function takes as it
//! is, so no value is copied in order to be used.

use std::ptr::NonNull;

use cottle_types::{Array, Call, Column, Data, Datum, Function, Layout, Numeric, Result, Type, Value, check_size};

use super::array::ExpandedArray;

/// A register keeps no larger buffer than this from one call to the next.
pub(super) const LARGEST_KEPT: usize = 4 << 10;

/// How many arguments a call can take without allocating.
const FEW_ARGUMENTS: usize = 8;

/// An array is not taken apart for so few reads, however short it is.
const FEW_READS: usize = 64;

const LAYOUTS: [Layout; 5] = [Layout::Bool, Layout::Int, Layout::Float, Layout::Numeric, Layout::Bytes];

/// A position among [`Registers`]. The first are the variables', by their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Register(u32);

impl Register {
    /// One of those that exist from the start.
    #[inline]
    pub fn fixed(number: usize) -> Register {
        Register(number as u32)
    }

    /// Its position.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A boolean, an integer or a float. Of any other value it tells only whether that is NULL.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(super) struct Word {
    pub bits: u64,
    pub is_null: bool,
}

impl Word {
    pub const NULL: Word = Word { bits: 0, is_null: true };

    /// Whether values of the layout are held as words.
    #[inline]
    pub fn holds(layout: Layout) -> bool {
        matches!(layout, Layout::Bool | Layout::Int | Layout::Float)
    }

    /// Its value as an integer.
    #[inline]
    pub fn int(self) -> i64 {
        self.bits as i64
    }

    /// Its value as a float.
    #[inline]
    pub fn float(self) -> f64 {
        f64::from_bits(self.bits)
    }

    /// Whether it is a boolean that is TRUE.
    #[inline]
    pub fn is_true(self) -> bool {
        !self.is_null && self.bits != 0
    }

    /// Its value, given a layout that words hold.
    #[inline]
    pub fn datum(self, layout: Layout) -> Datum<'static> {
        match layout {
            _ if self.is_null => Datum::Null,
            Layout::Bool => Datum::Bool(self.bits != 0),
            Layout::Float => Datum::Float(self.float()),
            _ => Datum::Int(self.int()),
        }
    }
}

impl From<i64> for Word {
    #[inline]
    fn from(value: i64) -> Word {
        Word { bits: value as u64, is_null: false }
    }
}

impl From<f64> for Word {
    #[inline]
    fn from(value: f64) -> Word {
        Word { bits: value.to_bits(), is_null: false }
    }
}

impl From<bool> for Word {
    #[inline]
    fn from(value: bool) -> Word {
        Word { bits: value.into(), is_null: false }
    }
}

impl From<&Datum<'_>> for Word {
    #[inline]
    fn from(datum: &Datum<'_>) -> Word {
        match datum {
            Datum::Null => Word::NULL,
            Datum::Bool(value) => (*value).into(),
            Datum::Int(value) => (*value).into(),
            Datum::Float(value) => (*value).into(),
            Datum::Numeric(_) | Datum::Bytes(_) => 0.into(),
        }
    }
}

/// A caller's column of one row, which stands in for a copy of it. See [`Registers::borrow`].
struct Loan(NonNull<Column>);

// SAFETY: it is used only as a `&Column`, and a column is `Sync`.
unsafe impl Send for Loan {}

/// What a register has beside its word.
struct Cell {
    /// The value, or for a word the place from which a function reads it. Only a constant's column is constant.
    column: Column,
    /// It takes the place of `column`.
    loan: Option<Loan>,
    /// An array that is taken apart. While it [is ahead](ExpandedArray::is_ahead), the column is out of date.
    array: Option<Box<ExpandedArray>>,
    /// How many elements have been read or changed in the stored form of its array.
    reads: usize,
}

/// A long value on its way from one call's registers to another's.
pub(super) struct Contents(Cell);

impl Cell {
    fn new(layout: Layout) -> Self {
        Self { column: Column::new(layout), loan: None, array: None, reads: 0 }
    }

    /// The column that has its value.
    #[inline]
    fn column(&self) -> &Column {
        // SAFETY: whoever lent the column keeps it, unchanged, for as long as the registers may be read.
        self.loan.as_ref().map_or(&self.column, |loan| unsafe { loan.0.as_ref() })
    }

    /// Its own column, which is about to be given another value.
    #[inline]
    fn overwritten(&mut self) -> &mut Column {
        self.loan = None;
        self.array = None;
        self.reads = 0;
        &mut self.column
    }
}

/// Makes a word the one row of a column of its layout.
#[inline]
fn stage(word: Word, column: &mut Column) {
    let is_one_value = !word.is_null && !column.has_nulls();
    match column.data_mut() {
        Data::Int(values) if is_one_value && values.len() == 1 => values[0] = word.int(),
        Data::Float(values) if is_one_value && values.len() == 1 => values[0] = word.float(),
        _ => {
            column.clear();
            column.push_datum(word.datum(column.layout()));
        }
    }
}

/// All the registers of a call. Each has one layout, and an array must be [flattened](Registers::flatten) before it is
/// read whole.
pub(super) struct Registers {
    words: Vec<Word>,
    cells: Vec<Cell>,
    /// For each layout, where a result is made. It then changes places with its register's column, so a failure leaves
    /// the register as it was.
    scratch: [Column; 5],
    free: Vec<Register>,
    /// Whether any may have a buffer that is too large to keep.
    holds_much: bool,
    /// Those that have [borrowed](Registers::borrow) a column.
    borrowers: Vec<Register>,
}

impl Registers {
    /// With `count` integers, which are NULL.
    pub fn new(count: usize) -> Self {
        let cells = (0..count).map(|_| Cell::new(Layout::Int)).collect();
        let scratch = LAYOUTS.map(Column::new);
        Self {
            words: vec![Word::NULL; count],
            cells,
            scratch,
            free: Vec::new(),
            holds_much: false,
            borrowers: Vec::new(),
        }
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.words.len()
    }

    /// A register that holds NULL.
    pub fn allocate(&mut self, layout: Layout) -> Register {
        let register = self.free.pop().unwrap_or_else(|| {
            self.words.push(Word::NULL);
            self.cells.push(Cell::new(layout));
            Register::fixed(self.words.len() - 1)
        });
        self.renew(register, layout);
        register
    }

    /// A register that is never to be written.
    pub fn constant(&mut self, layout: Layout, value: &Value) -> Register {
        let register = self.allocate(layout);
        self.words[register.index()] = (&value.datum()).into();
        self.cells[register.index()].column.set_constant_value(value);
        register
    }

    /// Takes back registers that nothing names any more.
    pub fn release(&mut self, registers: &[Register]) {
        registers.iter().for_each(|register| self.renew(*register, Layout::Int));
        self.free.extend(registers);
    }

    /// Makes a register a NULL of this layout, with no buffer.
    pub fn renew(&mut self, register: Register, layout: Layout) {
        self.cells[register.index()] = Cell::new(layout);
        self.set_null(register);
    }

    /// Ends the loans and frees large buffers, at the end of a call. The values of all but the constants may be lost.
    #[inline]
    pub fn shrink(&mut self) {
        while let Some(borrower) = self.borrowers.pop() {
            self.set_null(borrower);
        }
        if !std::mem::take(&mut self.holds_much) {
            return;
        }
        self.scratch = LAYOUTS.map(Column::new);
        for index in 0..self.cells.len() {
            let column = &self.cells[index].column;
            if !Word::holds(column.layout()) && !column.is_constant() {
                self.renew(Register::fixed(index), column.layout());
            }
        }
    }

    /// How a register holds its values.
    pub fn layout(&self, register: Register) -> Layout {
        self.cells[register.index()].column.layout()
    }

    /// Whether it is [a constant's](Registers::constant).
    pub fn is_constant(&self, register: Register) -> bool {
        self.cells[register.index()].column.is_constant()
    }

    /// Every register's word, by its position.
    pub fn words_mut(&mut self) -> &mut [Word] {
        &mut self.words
    }

    /// A register's word.
    #[inline]
    pub fn word(&self, register: Register) -> Word {
        self.words[register.index()]
    }

    /// Writes a register whose layout words hold.
    #[inline]
    pub fn set_word(&mut self, register: Register, word: impl Into<Word>) {
        self.words[register.index()] = word.into();
    }

    /// Whether a register of any layout holds NULL.
    #[inline]
    pub fn is_null(&self, register: Register) -> bool {
        self.word(register).is_null
    }

    /// The value of a numeric register that is not NULL.
    #[inline]
    pub fn numeric(&self, register: Register) -> &Numeric {
        self.cells[register.index()].column.numeric(0)
    }

    /// The value of a register of bytes that is not NULL.
    #[inline]
    pub fn bytes(&self, register: Register) -> &[u8] {
        self.cells[register.index()].column().bytes(0)
    }

    /// The value of a register of any layout.
    #[inline]
    pub fn datum(&self, register: Register) -> Datum<'_> {
        let (cell, word) = (&self.cells[register.index()], self.word(register));
        debug_assert!(cell.array.as_ref().is_none_or(|array| !array.is_ahead));
        match cell.column.layout() {
            _ if word.is_null => Datum::Null,
            Layout::Bytes => Datum::Bytes(cell.column().bytes(0)),
            Layout::Numeric => Datum::Numeric(cell.column.numeric(0).clone()),
            layout => word.datum(layout),
        }
    }

    /// Writes NULL to a register of any layout.
    #[inline]
    pub fn set_null(&mut self, register: Register) {
        self.words[register.index()] = Word::NULL;
        let cell = &mut self.cells[register.index()];
        if !Word::holds(cell.column.layout()) {
            let column = cell.overwritten();
            column.clear();
            column.push_null();
        }
    }

    /// Writes a value of the register's layout.
    #[inline]
    pub fn set(&mut self, register: Register, datum: Datum<'_>) {
        match datum {
            Datum::Null => self.set_null(register),
            Datum::Bool(_) | Datum::Int(_) | Datum::Float(_) => self.set_word(register, &datum),
            Datum::Numeric(value) => self.set_numeric(register, value),
            Datum::Bytes(bytes) => self.set_bytes(register, bytes),
        }
    }

    /// Writes one row of a column of the register's layout.
    #[inline(always)]
    pub fn set_from(&mut self, register: Register, column: &Column, row: usize) {
        let index = column.index(row);
        match column.data() {
            _ if column.is_null(row) => self.set_null(register),
            Data::Bool(values) => self.set_word(register, values[index]),
            Data::Int(values) => self.set_word(register, values[index]),
            Data::Float(values) => self.set_word(register, values[index]),
            Data::Numeric(values) => self.set_numeric(register, values[index].clone()),
            Data::Bytes(values) => self.set_bytes(register, values.get(index)),
        }
    }

    /// Appends a register's value to a column of its layout.
    #[inline(always)]
    pub fn push_to(&self, register: Register, out: &mut Column) {
        let word = self.word(register);
        match out.layout() {
            _ if word.is_null => out.push_null(),
            Layout::Bool => out.push_bool(word.is_true()),
            Layout::Int => out.push_int(word.int()),
            Layout::Float => out.push_float(word.float()),
            Layout::Numeric => out.push_numeric(self.numeric(register).clone()),
            Layout::Bytes => out.push_bytes(self.bytes(register)),
        }
    }

    fn set_bytes(&mut self, register: Register, bytes: &[u8]) {
        self.holds_much |= bytes.len() > LARGEST_KEPT;
        self.set_word(register, 0);
        let column = self.cells[register.index()].overwritten();
        column.nulls_mut().clear();
        let values = column.byte_vector_mut();
        values.clear();
        values.push(bytes);
    }

    /// Writes a numeric register.
    #[inline(always)]
    pub fn set_numeric(&mut self, register: Register, value: Numeric) {
        self.set_word(register, 0);
        let column = &mut self.cells[register.index()].column;
        column.nulls_mut().clear();
        match column.numerics_mut().first_mut() {
            Some(own) => *own = value,
            None => column.push_numeric(value),
        }
    }

    /// Gives a register of bytes the value of a column of one row, which is not NULL, without copying it.
    ///
    /// # Safety
    ///
    /// The column must stay, unchanged, until the registers are [shrunk](Registers::shrink) or no longer used.
    pub unsafe fn borrow(&mut self, register: Register, column: &Column) {
        self.borrowers.push(register);
        self.set_word(register, 0);
        let cell = &mut self.cells[register.index()];
        cell.overwritten().clear();
        cell.loan = Some(Loan(column.into()));
    }

    /// Whether a register of bytes has a long value that is its own.
    pub fn is_worth_moving(&self, register: Register) -> bool {
        let cell = &self.cells[register.index()];
        cell.loan.is_none() && !self.is_null(register) && (cell.array.is_some() || cell.column.widest() > LARGEST_KEPT)
    }

    /// Takes such a value away, and leaves NULL.
    pub fn move_out(&mut self, register: Register) -> Contents {
        let cell = std::mem::replace(&mut self.cells[register.index()], Cell::new(Layout::Bytes));
        self.set_null(register);
        Contents(cell)
    }

    /// Gives it to a register of bytes.
    pub fn move_in(&mut self, register: Register, Contents(cell): Contents) {
        self.holds_much = true;
        self.set_word(register, 0);
        self.cells[register.index()] = cell;
    }

    /// Copies one register to another of its layout.
    #[inline]
    pub fn copy(&mut self, from: Register, to: Register) -> Result<()> {
        self.fill(to, |registers, out| {
            registers.push_to(from, out);
            Ok(())
        })
    }

    /// Replaces a register's value with the one that `fill` puts in an empty column. It may read any register.
    #[inline]
    pub fn fill(&mut self, to: Register, fill: impl FnOnce(&Self, &mut Column) -> Result<()>) -> Result<()> {
        let layout = self.cells[to.index()].column.layout();
        let mut out = std::mem::replace(&mut self.scratch[layout as usize], Column::new(layout));
        out.clear();
        fill(self, &mut out)?;
        self.scratch[layout as usize] = out;
        self.adopt_scratch(to, layout);
        Ok(())
    }

    #[inline]
    fn adopt_scratch(&mut self, to: Register, layout: Layout) {
        let out = &mut self.scratch[layout as usize];
        if Word::holds(layout) {
            let bits = match out.data() {
                Data::Bool(values) => values[0].into(),
                Data::Float(values) => values[0].to_bits(),
                _ => out.int(0) as u64,
            };
            self.words[to.index()] = if out.is_null(0) { Word::NULL } else { Word { bits, is_null: false } };
            return;
        }
        self.words[to.index()] = Word { bits: 0, is_null: out.is_null(0) };
        self.holds_much |= out.widest() > LARGEST_KEPT;
        out.set_constant(false);
        let cell = &mut self.cells[to.index()];
        std::mem::swap(cell.overwritten(), out);
    }

    /// Calls a scalar function. `to` may be one of the arguments.
    pub fn call(&mut self, function: &Function, call: &Call<'_>, arguments: &[Register], to: Register) -> Result<()> {
        self.call_with(arguments, to, |columns, out| function.evaluate(call, columns, 1, out))
    }

    /// Has `evaluate` replace a column with the result for these arguments.
    #[inline]
    pub fn call_with(
        &mut self,
        arguments: &[Register],
        to: Register,
        evaluate: impl FnOnce(&[&Column], &mut Column) -> Result<()>,
    ) -> Result<()> {
        for &argument in arguments {
            let Cell { column, array, .. } = &mut self.cells[argument.index()];
            let layout = column.layout();
            if Word::holds(layout) && !column.is_constant() {
                stage(self.words[argument.index()], column);
            } else if array.is_some() {
                self.flatten(argument)?;
            }
        }
        let layout = self.cells[to.index()].column.layout();
        let (column, out) =
            (|register: &Register| self.cells[register.index()].column(), &mut self.scratch[layout as usize]);
        let outcome = if arguments.len() <= FEW_ARGUMENTS {
            let mut columns = [column(&to); FEW_ARGUMENTS];
            columns.iter_mut().zip(arguments).for_each(|(place, argument)| *place = column(argument));
            evaluate(&columns[..arguments.len()], out)
        } else {
            evaluate(&arguments.iter().map(column).collect::<Vec<_>>(), out)
        };
        self.holds_much |= outcome.is_err();
        outcome.map(|()| self.adopt_scratch(to, layout))
    }

    /// Adds to the bytes in a register, which is not NULL, what `write` appends: at most `more` bytes. It may read any
    /// other register.
    pub fn append(&mut self, to: Register, more: usize, write: impl FnOnce(&Self, &mut Vec<u8>)) -> Result<()> {
        if self.cells[to.index()].loan.is_some() {
            self.fill(to, |registers, out| out.put(registers.datum(to)))?;
        }
        let values = self.cells[to.index()].column.byte_vector_mut();
        let (length, capacity) = (values.buffer().len(), values.buffer().capacity());
        if length + more > capacity.min(cottle_types::MAX_VALUE_SIZE) {
            check_size(length + more)?;
        }
        let mut buffer = std::mem::take(values.buffer());
        values.clear();
        write(self, &mut buffer);
        self.holds_much |= buffer.len() > LARGEST_KEPT;
        let values = self.cells[to.index()].column.byte_vector_mut();
        *values.buffer() = buffer;
        values.finish();
        Ok(())
    }

    /// The array in a register, if it is taken apart.
    #[inline]
    pub fn expanded(&self, register: Register) -> Option<&ExpandedArray> {
        self.cells[register.index()].array.as_deref()
    }

    /// The same, to change.
    pub fn expanded_mut(&mut self, register: Register) -> Option<&mut ExpandedArray> {
        self.cells[register.index()].array.as_deref_mut()
    }

    /// Counts a read or a change of an element of a stored array that has this many. Once there have been enough to pay for it, the
    /// array is taken apart.
    #[inline]
    pub fn note_use(&mut self, register: Register, element: Type, count: usize) -> Result<()> {
        let reads = &mut self.cells[register.index()].reads;
        *reads += 1;
        if *reads > FEW_READS + count / 2 {
            self.cells[register.index()].array = Some(self.expand(register, element)?);
        }
        Ok(())
    }

    /// Replaces an element of an expanded array of words with a register's, if it has one with these subscripts.
    #[inline]
    pub fn set_element(&mut self, array: Register, subscripts: &[Register], value: Register) -> bool {
        let word = |register: &Register| self.words[register.index()];
        let array = self.cells[array.index()].array.as_mut();
        array.is_some_and(|array| array.set_word(subscripts.iter().map(word), word(&value)))
    }

    /// Adds a register's word to the end of an expanded array of words, if that has room for it.
    #[inline]
    pub fn push_element(&mut self, array: Register, value: Register) -> bool {
        self.cells[array.index()].array.as_mut().is_some_and(|array| array.push_word(self.words[value.index()]))
    }

    /// Sets an element of a stored array of words, or with no subscripts appends one, if that can be done in place. So an
    /// array that is read whole after each change is not taken apart and put together each time.
    pub fn patch_array(&mut self, register: Register, subscripts: &[Register], value: Register) -> Result<bool> {
        if self.expanded(register).is_some() || self.is_null(register) || !Word::holds(self.layout(value)) {
            return Ok(false);
        }
        let array = Array::new(self.bytes(register));
        let (element, count, value) = (array.element, array.len(), self.word(value).datum(self.layout(value)));
        let index = match (subscripts, array.dimensions()) {
            ([], _) => Some(count),
            ([only], [whole]) if !self.is_null(*only) && self.word(*only).int() == whole.upper() + 1 => Some(count),
            (_, dimensions) => super::array::position(dimensions, subscripts.iter().map(|at| self.word(*at))),
        };
        let Some(index) = index else { return Ok(false) };
        let mut is_done = false;
        self.append(register, 0, |_, bytes| is_done = Array::patch(bytes, index, &value))?;
        self.note_use(register, element, count).map(|()| is_done)
    }

    /// Puts an element before the others of a stored array of words, if that can be done in place.
    pub fn prepend_element(&mut self, register: Register, value: Register) -> Result<bool> {
        if self.expanded(register).is_some() || self.is_null(register) || !Word::holds(self.layout(value)) {
            return Ok(false);
        }
        let (value, mut is_done) = (self.word(value).datum(self.layout(value)), false);
        self.append(register, 0, |_, bytes| is_done = Array::prepend(bytes, &value)).map(|()| is_done)
    }

    /// Has `change` work on the array in a register, where NULL counts as an empty one. `change` may read any other
    /// register. It says whether it has done its work, and otherwise leaves the array as it was.
    #[inline]
    pub fn change_array(
        &mut self,
        register: Register,
        element: Type,
        change: impl FnOnce(&mut ExpandedArray, &Self) -> Result<bool>,
    ) -> Result<bool> {
        let mut array = match self.cells[register.index()].array.take() {
            Some(array) => array,
            None => self.expand(register, element)?,
        };
        let outcome = change(&mut array, self);
        if matches!(outcome, Ok(true)) {
            array.is_ahead = true;
            self.set_word(register, 0);
        }
        self.cells[register.index()].array = (!self.is_null(register)).then_some(array);
        outcome
    }

    #[cold]
    fn expand(&mut self, register: Register, element: Type) -> Result<Box<ExpandedArray>> {
        self.holds_much = true;
        let flat = (!self.is_null(register)).then(|| Array::new(self.bytes(register)));
        ExpandedArray::new(element, flat).map(Box::new)
    }

    /// Brings the stored form of an array up to date. It stays expanded too, unless the stored form can be patched.
    #[inline]
    pub fn flatten(&mut self, register: Register) -> Result<()> {
        let cell = &mut self.cells[register.index()];
        if let Some(array) = cell.array.as_mut().filter(|array| array.is_ahead) {
            cell.loan = None;
            cell.column.clear();
            cell.column.push_with(|out| array.write(out))?;
            array.is_ahead = false;
            if array.words().is_some() && !Array::new(cell.column.bytes(0)).has_nulls() {
                (cell.array, cell.reads) = (None, 0);
            }
        }
        Ok(())
    }
}
