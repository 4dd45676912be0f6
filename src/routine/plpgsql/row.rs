//! Row variables. Each field has a register, which is filled only when something reads that field.

use std::sync::Arc;

use cottle_executor::TriggerRow;
use cottle_types::composite::forms::write_members;
use cottle_types::{Batch, Column, Composite, Datum, Environment, Field, Member, Result, Type, Value};

use super::register::{Register, Registers};

/// How many shapes one variable keeps registers for.
const MOST_FORMS: usize = 32;

/// The registers for the rows of one type and shape.
pub(super) struct Form {
    /// No other form of the variable has had it, and it is not zero.
    pub id: u64,
    /// A composite type, or `record`.
    pub ty: Type,
    pub shape: Arc<[Field]>,
    pub registers: Box<[Register]>,
}

/// Where the fields are that have not been read.
#[derive(Default)]
pub(super) enum Source {
    /// They are NULL.
    #[default]
    Nowhere,
    /// Only a trigger's OLD and NEW have values that are not fetched yet.
    Values(TriggerRow),
    /// It is shared until the variable [lets go](RowVariable::let_go).
    Batch { batch: Arc<Batch>, row: usize },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FieldState {
    /// The source has it.
    Unread,
    /// Both the source and its register have it.
    Read,
    /// Only its register has it.
    Changed,
}

/// The value of a variable of a composite type or of `record`.
#[derive(Default)]
pub(super) struct RowVariable {
    /// `None` for a `record` that has been given no row.
    form: Option<Form>,
    /// Those that it had before, with the latest last. Steps that were made for them serve again.
    earlier: Vec<Form>,
    forms_made: u64,
    /// False if the row is NULL.
    is_present: bool,
    source: Source,
    fields: Vec<FieldState>,
}

impl Source {
    #[inline(always)]
    fn get(&self, field: usize) -> Result<Datum<'_>> {
        Ok(match self {
            Source::Nowhere => Datum::Null,
            Source::Values(row) => row.get(field)?.datum(),
            Source::Batch { batch, row } => batch.columns[field].datum(*row),
        })
    }
}

impl RowVariable {
    /// `None` for a `record` that has been given no row.
    #[inline]
    pub fn form(&self) -> Option<&Form> {
        self.form.as_ref()
    }

    /// Whether the row itself is NULL, whatever its fields are.
    pub fn is_null(&self) -> bool {
        !self.is_present
    }

    fn registers(&self) -> &[Register] {
        self.form.as_ref().map_or(&[], |form| &form.registers)
    }

    /// Leaves it with no row and no shape.
    pub fn unassign(&mut self) {
        self.earlier.extend(self.form.take());
        self.set(None);
    }

    /// Gives it a type and a shape. It must then be given a value.
    #[inline]
    pub fn reshape(&mut self, ty: Type, shape: &Arc<[Field]>, registers: &mut Registers) {
        if !self.form.as_ref().is_some_and(|form| form.ty == ty && Arc::ptr_eq(&form.shape, shape)) {
            self.change_form(ty, shape, registers);
        }
    }

    fn change_form(&mut self, ty: Type, shape: &Arc<[Field]>, registers: &mut Registers) {
        self.earlier.extend(self.form.take());
        let suits = |form: &Form| form.ty == ty && (Arc::ptr_eq(&form.shape, shape) || form.shape == *shape);
        if let Some(position) = self.earlier.iter().rposition(suits) {
            let form = self.form.insert(self.earlier.remove(position));
            if !Arc::ptr_eq(&form.shape, shape) {
                form.shape = shape.clone();
            }
            return;
        }
        if self.earlier.len() >= MOST_FORMS {
            registers.release(&self.earlier.remove(0).registers);
        }
        self.forms_made += 1;
        let registers = shape.iter().map(|field| registers.allocate(field.ty.layout())).collect();
        self.form = Some(Form { id: self.forms_made, ty, shape: shape.clone(), registers });
    }

    /// Gives it a row that fits its shape, or with `None` makes it NULL.
    #[inline]
    pub fn set(&mut self, source: Option<Source>) {
        self.is_present = source.is_some();
        self.source = source.unwrap_or_default();
        self.mark_all(FieldState::Unread);
    }

    #[inline]
    fn mark_all(&mut self, state: FieldState) {
        let count = self.registers().len();
        self.fields.clear();
        self.fields.resize(count, state);
    }

    /// Gives it another row of the batch that it shares, if that is this batch.
    #[inline]
    pub fn move_within(&mut self, batch: &Arc<Batch>, row: usize) -> bool {
        let Source::Batch { batch: own, row: position } = &mut self.source else { return false };
        if !Arc::ptr_eq(own, batch) {
            return false;
        }
        *position = row;
        self.fields.fill(FieldState::Unread);
        true
    }

    /// Gives it a copy of a row of a batch that fits its shape.
    pub fn copy_from(&mut self, batch: &Batch, row: usize, registers: &mut Registers) {
        self.registers().iter().zip(&batch.columns).for_each(|(to, column)| registers.set_from(*to, column, row));
        self.hold_all();
    }

    /// Gives it a copy of a record, if that has the very type and fields of its form.
    pub fn copy_record(&mut self, record: Composite<'_>, registers: &mut Registers) -> bool {
        let Some(Form { ty, shape, .. }) = self.form.as_ref().filter(|form| form.ty.oid == record.type_oid()) else {
            return false;
        };
        let is_same = |((name, stored), field): ((&[u8], Type), &Field)| {
            stored == field.ty && (*ty != Type::RECORD || (name == field.name.as_bytes() && field.typmod < 0))
        };
        if record.headings().len() != shape.len() || !record.headings().zip(shape.iter()).all(is_same) {
            return false;
        }
        for (member, to) in record.fields().zip(self.registers()) {
            registers.set(*to, member.value);
        }
        self.hold_all();
        true
    }

    /// Gives it a copy of the row in another variable, which has the same shape and is [gathered](Self::gather).
    pub fn copy_variable(&mut self, other: &RowVariable, registers: &mut Registers) -> Result<()> {
        for (field, (to, from)) in self.registers().iter().zip(other.registers()).enumerate() {
            match (other.fields[field], &other.source) {
                (FieldState::Changed, _) => registers.copy(*from, *to)?,
                (_, Source::Batch { batch, row }) => registers.set_from(*to, &batch.columns[field], *row),
                (_, source) => registers.set(*to, source.get(field)?),
            }
        }
        self.hold_all();
        Ok(())
    }

    /// Notes that its registers have all of a row.
    fn hold_all(&mut self) {
        self.is_present = true;
        self.source = Source::Nowhere;
        self.mark_all(FieldState::Changed);
    }

    /// Copies what it still needs of a batch that it shares.
    pub fn let_go(&mut self, registers: &mut Registers) {
        let Source::Batch { batch, row } = &self.source else { return };
        for ((to, column), state) in self.registers().iter().zip(&batch.columns).zip(&self.fields) {
            if *state == FieldState::Unread {
                registers.set_from(*to, column, *row);
            }
        }
        self.source = Source::Nowhere;
        self.mark_all(FieldState::Changed);
    }

    /// Has a field's register hold its value, and gives that register.
    #[inline]
    pub fn read_field(&mut self, field: usize, registers: &mut Registers) -> Result<Register> {
        let register = self.registers()[field];
        if self.fields[field] == FieldState::Unread {
            match &self.source {
                Source::Batch { batch, row } => registers.set_from(register, &batch.columns[field], *row),
                source => registers.set(register, source.get(field)?),
            }
            self.fields[field] = FieldState::Read;
        }
        Ok(register)
    }

    /// Notes that a field's register has been written.
    #[inline]
    pub fn note_change(&mut self, field: usize) {
        self.fields[field] = FieldState::Changed;
        self.is_present = true;
    }

    /// Readies it for [`RowVariable::members`].
    #[inline]
    pub fn gather(&self, registers: &mut Registers) -> Result<()> {
        for (field, (register, state)) in self.registers().iter().zip(&self.fields).enumerate() {
            match (state, &self.source) {
                (FieldState::Changed, _) => registers.flatten(*register)?,
                (_, Source::Values(row)) => _ = row.get(field)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Its fields, once it is [gathered](Self::gather).
    #[inline]
    pub fn members<'a>(&'a self, registers: &'a Registers) -> impl Iterator<Item = Member<'a>> {
        let shape = self.form.as_ref().map_or(&[][..], |form| &form.shape);
        shape.iter().zip(self.registers()).zip(&self.fields).enumerate().map(|(index, ((field, register), state))| {
            let value = match state {
                FieldState::Changed => registers.datum(*register),
                FieldState::Unread | FieldState::Read => self.source.get(index).unwrap_or_default(),
            };
            Member { name: &field.name, ty: field.ty, value }
        })
    }

    /// Appends each field to its column, once it is [gathered](Self::gather).
    pub fn push_to(&self, registers: &Registers, columns: &mut [Column]) {
        for (index, (out, state)) in columns.iter_mut().zip(&self.fields).enumerate() {
            match (state, &self.source) {
                (FieldState::Read | FieldState::Changed, _) => registers.push_to(self.registers()[index], out),
                (FieldState::Unread, Source::Batch { batch, row }) => {
                    out.extend_from(&batch.columns[index], *row..*row + 1)
                }
                (FieldState::Unread, source) => out.push_datum(source.get(index).unwrap_or_default()),
            }
        }
    }

    /// Writes its value to a register.
    pub fn pack(&self, to: Register, registers: &mut Registers) -> Result<()> {
        let ty = self.form.as_ref().map_or(Type::RECORD, |form| form.ty.base());
        self.write(to, registers, |registers, out| Composite::write(ty, self.members(registers), out))
    }

    /// Writes its text form to a register.
    pub fn write_text(&self, to: Register, registers: &mut Registers, environment: &dyn Environment) -> Result<()> {
        self.write(to, registers, |registers, out| write_members(self.members(registers), environment, out))
    }

    fn write(
        &self,
        to: Register,
        registers: &mut Registers,
        write: impl FnOnce(&Registers, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        if self.is_null() {
            registers.set_null(to);
            return Ok(());
        }
        self.gather(registers)?;
        registers.fill(to, |registers, out: &mut Column| out.push_with(|buffer| write(registers, buffer)))
    }

    /// Its fields' values, whether or not it is NULL.
    pub fn values(&self, registers: &mut Registers) -> Result<Vec<Value>> {
        self.gather(registers)?;
        Ok(self.members(registers).map(|member| member.value.to_value()).collect())
    }

    /// Takes its row out, with the large values that it has not fetched still unfetched. It is left NULL.
    pub fn take(&mut self, registers: &mut Registers) -> Result<TriggerRow> {
        let Source::Values(row) = &mut self.source else { return self.values(registers).map(TriggerRow::from) };
        let own = self.form.iter().flat_map(|form| &form.registers).zip(&self.fields).enumerate();
        for (field, (register, _)) in own.filter(|(_, (_, state))| **state == FieldState::Changed) {
            registers.flatten(*register)?;
            row.set(field, registers.datum(*register).to_value());
        }
        let row = std::mem::take(row);
        self.set(None);
        Ok(row)
    }
}
