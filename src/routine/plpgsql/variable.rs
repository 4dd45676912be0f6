//! The variables of one call, and their types.

use std::sync::Arc;

use cottle_optimizer::{array_type_of, resolve_collation, resolve_type};
use cottle_parser::plpgsql::{Declaration, DeclaredType, Place};
use cottle_parser::syntax::TypeName;
use cottle_types::{Datum, Environment, Error, Field, Kind, Oid, Result, Type, Value, bail, error};

use super::assignment::is_constrained;
use super::lower::Operand;
use super::register::{Register, Registers};
use super::row::{Form, RowVariable};
use crate::routine::value::Fields;
use crate::statement::{Assumed, SessionState};

/// A variable's type, as the variable starts.
#[derive(Clone)]
pub(in crate::routine) struct Blank {
    pub(super) ty: Type,
    typmod: i32,
    /// As declared, or that of the column whose type it has.
    pub(super) collation: Option<Oid>,
    /// For a composite type.
    shape: Option<Arc<[Field]>>,
}

/// `ty`, or if `array` the type of its arrays.
pub(super) fn array_of(state: &SessionState, ty: Type, array: bool) -> Result<Type> {
    if !array || ty.is_array() {
        return Ok(ty);
    }
    state
        .with_resolver(|resolver, _| array_type_of(ty, resolver))
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "could not find array type for data type {ty}"))
}

impl Blank {
    /// With the fields that the type has now, if it is composite.
    #[inline]
    pub(super) fn new(state: &SessionState, ty: Type, typmod: i32) -> Result<Self> {
        let is_composite = ty.kind == Kind::Record && ty != Type::RECORD;
        Ok(Self { ty, typmod, collation: None, shape: is_composite.then(|| state.shape_of(ty)).transpose()? })
    }

    /// One whose type is another variable's gets it when its block starts.
    pub(super) fn declared(
        state: &SessionState,
        Declaration { name, ty, collation, .. }: &Declaration,
    ) -> Result<Self> {
        let of_name = |name| state.resolve_names(|resolver, _| Ok(resolve_collation(name, resolver)?.oid));
        let declared = collation.as_ref().map(of_name).transpose()?;
        let mut collation = declared;
        let resolve = |name: &TypeName| state.resolve_names(|resolver, _| resolve_type(name, resolver));
        let columns = |table| {
            crate::statement::names::find(state, table)?
                .filter(|found| found.columns().is_some())
                .ok_or_else(|| crate::statement::names::no_such_relation(table))
        };
        let (ty, typmod) = match ty {
            DeclaredType::Given | DeclaredType::OfVariable { .. } => (Type::TEXT, -1),
            DeclaredType::Named(name) => resolve(name)?,
            DeclaredType::OfRow { table, array } => columns(table)
                .and_then(|_| resolve(&TypeName { name: table.clone(), modifiers: Vec::new(), array: *array }))?,
            DeclaredType::OfColumn { table, column, array } => {
                match columns(table)?.columns().into_iter().flatten().find(|it| it.name == *column) {
                    Some(found) => {
                        collation = collation.or(found.collation);
                        (array_of(state, found.ty, *array)?, found.typmod)
                    }
                    None => bail!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{table}\" does not exist"),
                }
            }
        };
        if matches!(ty.kind, Kind::Pseudo | Kind::Void | Kind::Unknown) || ty == Type::RECORD_ARRAY {
            bail!(FEATURE_NOT_SUPPORTED, "variable \"{name}\" has pseudo-type {ty}");
        }
        if declared.is_some() && !ty.is_collatable() {
            bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", state.type_name(ty, -1));
        }
        Ok(Self { collation, ..Self::new(state, ty, typmod)? })
    }
}

/// All that steps may assume of a variable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Typing {
    /// As declared.
    pub ty: Type,
    pub typmod: i32,
    pub is_row: bool,
    /// The id of a row's [`Form`], or zero.
    pub form: u64,
}

struct Slot {
    ty: Type,
    typmod: i32,
    is_row: bool,
    /// It outlasts a change of type, so that no form's id is used twice.
    row: Option<Box<RowVariable>>,
}

/// A scalar's value is in the register of the variable's own number.
pub(super) struct Variables {
    slots: Vec<Slot>,
    pub registers: Registers,
    /// How many times a variable's type has changed. The form of a row is no part of that.
    pub retypings: u64,
}

fn no_row() -> Error {
    Error::internal("a scalar variable was taken for a row")
}

impl Variables {
    /// With `count` variables, and `registers` integer registers of which theirs are the first.
    pub fn new(count: usize, registers: usize) -> Self {
        let slots = (0..count).map(|_| Slot { ty: Type::INT4, typmod: -1, is_row: false, row: None }).collect();
        Self { slots, registers: Registers::new(registers), retypings: 0 }
    }

    /// What a variable now is.
    #[inline]
    pub fn typing(&self, variable: usize) -> Typing {
        let Slot { ty, typmod, is_row, .. } = self.slots[variable];
        Typing { ty, typmod, is_row, form: self.form_id(variable) }
    }

    /// The id of a row's [`Form`], or zero.
    #[inline]
    pub fn form_id(&self, variable: usize) -> u64 {
        self.form(variable).map_or(0, |form| form.id)
    }

    /// The form of a row variable that has one.
    #[inline]
    pub fn form(&self, variable: usize) -> Option<&Form> {
        self.slots[variable].row.as_ref()?.form()
    }

    /// A row variable, with the registers.
    #[inline]
    pub fn row(&mut self, variable: usize) -> Result<(&mut RowVariable, &mut Registers)> {
        let slot = &mut self.slots[variable];
        Ok((slot.row.as_deref_mut().filter(|_| slot.is_row).ok_or_else(no_row)?, &mut self.registers))
    }

    #[inline(always)]
    fn retype(&mut self, variable: usize, ty: Type, typmod: i32, is_row: bool) {
        let slot = &self.slots[variable];
        if slot.ty != ty || slot.typmod != typmod || slot.is_row != is_row {
            self.replace_slot(variable, Slot { ty, typmod, is_row, row: None });
        }
    }

    #[cold]
    fn replace_slot(&mut self, variable: usize, new: Slot) {
        let slot = &mut self.slots[variable];
        slot.row.iter_mut().for_each(|row| row.unassign());
        *slot = Slot { row: slot.row.take().or_else(|| new.is_row.then(Box::default)), ..new };
        self.registers.renew(Register::fixed(variable), slot.ty.layout());
        self.retypings += 1;
    }

    /// Makes a variable a NULL of this type.
    #[inline]
    pub fn reset(&mut self, variable: usize, Blank { ty, typmod, shape, .. }: &Blank) {
        self.retype(variable, *ty, *typmod, ty.kind == Kind::Record);
        match (&mut self.slots[variable].row, shape) {
            (Some(row), Some(shape)) => {
                row.reshape(*ty, shape, &mut self.registers);
                row.set(None);
            }
            (Some(row), None) if ty.kind == Kind::Record => row.unassign(),
            _ => self.registers.set_null(Register::fixed(variable)),
        }
    }

    /// Makes a variable a scalar of this type and value, even if the type is composite.
    #[inline]
    pub fn give(&mut self, variable: usize, ty: Type, value: Datum<'_>) {
        let (register, registers) = self.scalar(variable, ty);
        registers.set(register, value);
    }

    /// The same, and it gives the register that is yet to be written.
    #[inline(always)]
    pub fn scalar(&mut self, variable: usize, ty: Type) -> (Register, &mut Registers) {
        self.retype(variable, ty, -1, false);
        (Register::fixed(variable), &mut self.registers)
    }

    /// Makes a variable a `record` that is yet to be given a row of this type and shape.
    pub fn make_record(&mut self, variable: usize, ty: Type, shape: &Arc<[Field]>) -> Result<&mut RowVariable> {
        self.retype(variable, Type::RECORD, -1, true);
        let (row, registers) = self.row(variable)?;
        row.reshape(ty, shape, registers);
        Ok(row)
    }

    /// Frees what a call has left that is large or shared.
    #[inline]
    pub fn shrink(&mut self) {
        self.slots.iter_mut().filter_map(|slot| slot.row.as_mut()).for_each(|row| row.set(None));
        self.registers.shrink();
    }

    /// Whether a variable is NULL. A row's fields are not looked at.
    pub fn is_null(&self, variable: usize) -> bool {
        match &self.slots[variable] {
            Slot { is_row: true, row: Some(row), .. } => row.is_null(),
            _ => self.registers.is_null(Register::fixed(variable)),
        }
    }

    /// Has a field's register hold its value, and gives that register.
    #[inline]
    pub fn read_field(&mut self, variable: usize, field: usize) -> Result<Register> {
        let (row, registers) = self.row(variable)?;
        row.read_field(field, registers)
    }

    /// Notes that a field's register has been written.
    #[inline]
    pub fn note_change(&mut self, variable: usize, field: usize) {
        self.slots[variable].row.iter_mut().for_each(|row| row.note_change(field));
    }

    /// Assigns one row variable to another, if the row is not NULL and needs no conversion or check.
    pub fn copy_row(&mut self, from: usize, to: usize) -> Result<bool> {
        let Ok([source, target]) = self.slots.get_disjoint_mut([from, to]) else { return Ok(false) };
        let (Some(source), Some(row)) = (&source.row, &mut target.row) else { return Ok(false) };
        let Some(form) = source.form().filter(|form| !source.is_null() && !is_constrained(form.ty)) else {
            return Ok(false);
        };
        let is_alike = |own: &Form| own.ty == form.ty && Arc::ptr_eq(&own.shape, &form.shape);
        if target.ty != Type::RECORD && !row.form().is_some_and(is_alike) {
            return Ok(false);
        }
        source.gather(&mut self.registers)?;
        row.reshape(form.ty, &form.shape, &mut self.registers);
        row.copy_variable(source, &mut self.registers).map(|()| true)
    }

    /// Has a row variable's own register hold its value.
    pub fn pack_row(&mut self, variable: usize) -> Result<()> {
        let (row, registers) = self.row(variable)?;
        row.pack(Register::fixed(variable), registers)
    }

    /// Writes a row variable's text form to a register.
    pub fn write_row_text(&mut self, variable: usize, to: Register, environment: &dyn Environment) -> Result<()> {
        let (row, registers) = self.row(variable)?;
        row.write_text(to, registers, environment)
    }

    /// The row that a row variable holds, unless that is NULL.
    pub fn fields(&mut self, variable: usize) -> Result<Option<Fields>> {
        let (row, registers) = self.row(variable)?;
        let Some(Form { ty, shape, .. }) = row.form().filter(|_| !row.is_null()) else { return Ok(None) };
        Ok(Some(Fields { ty: *ty, shape: shape.clone(), values: row.values(registers)? }))
    }

    /// Where a place is, and what a plan is to assume of it. A field that is not there is of the type `void`.
    #[inline]
    pub fn locate(&self, place: &Place) -> (Operand, Assumed) {
        let (variable, slot) = (place.variable, &self.slots[place.variable]);
        match (self.form(variable), &place.field) {
            (_, None) if !slot.is_row => {
                (Operand::Scalar(Register::fixed(variable)), Assumed::of(slot.ty, slot.typmod))
            }
            (Some(Form { shape, registers, .. }), Some(name))
                if let Some(field) = shape.iter().position(|field| field.name == *name) =>
            {
                let Field { ty, typmod, collation, .. } = shape[field];
                (
                    Operand::Field { variable, field, register: registers[field] },
                    Assumed { collation, ..Assumed::of(ty, typmod) },
                )
            }
            (_, Some(_)) => (Operand::Missing, Assumed::of(Type::VOID, -1)),
            (Some(Form { ty, shape, .. }), None) => {
                let shape = (*ty == Type::RECORD).then(|| shape.clone());
                (Operand::Row { variable }, Assumed { shape, ..Assumed::of(*ty, -1) })
            }
            (None, None) => (Operand::Row { variable }, Assumed::of(Type::RECORD, -1)),
        }
    }

    /// The value in a place.
    #[inline]
    pub fn read(&mut self, operand: Operand) -> Result<Datum<'_>> {
        let register = match operand {
            Operand::Scalar(register) => register,
            Operand::Field { variable, field, .. } => self.read_field(variable, field)?,
            Operand::Row { variable } => self.pack_row(variable).map(|()| Register::fixed(variable))?,
            Operand::Missing => return Ok(Datum::Null),
        };
        self.registers.flatten(register)?;
        Ok(self.registers.datum(register))
    }

    /// A variable's whole value.
    pub fn value(&mut self, variable: usize) -> Result<Value> {
        let operand = self.locate(&Place { variable, field: None }).0;
        Ok(self.read(operand)?.to_value())
    }
}
