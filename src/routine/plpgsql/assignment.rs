//! Declaring variables, and giving them values that steps have not put in place themselves.

use std::sync::Arc;

use cottle_optimizer::Variable;
use cottle_parser::plpgsql::{DeclaredType, Place, Reference};
use cottle_types::{Batch, Composite, Datum, Error, Field, Kind, Result, Type, Value, bail, error};

use super::Frame;
use super::lower::Operand;
use super::register::Register;
use super::row::Source;
use super::step::null_refused;
use super::variable::{Blank, array_of};
use crate::routine::value::{self, Fields, fits_as_it_is};
use crate::statement::Assumed;

/// Whether a row variable of this type has constraints of its own.
pub(super) fn is_constrained(ty: Type) -> bool {
    ty != Type::RECORD && ty.base() != ty
}

impl Frame<'_> {
    fn no_field(&self, place: &Place) -> Error {
        let (name, field) = (&self.code.variables[place.variable].name, place.field.as_deref().unwrap_or_default());
        let typing = self.own.variables.typing(place.variable);
        match (typing.is_row, typing.form) {
            (true, 0) => error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{name}\" is not assigned yet"),
            (true, _) => error!(UNDEFINED_COLUMN, "record \"{name}\" has no field \"{field}\""),
            (false, _) => error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\""),
        }
    }

    /// What the binder is told of a name.
    pub(super) fn describe(
        &self,
        Reference { path, place }: &Reference,
        Assumed { ty, typmod, collation, shape, .. }: &Assumed,
    ) -> Variable {
        let problem = (*ty == Type::VOID && place.field.is_some()).then(|| self.no_field(place));
        let own = || self.own.blanks[place.variable].collation.or(self.code.collation);
        Variable {
            collation: if place.field.is_some() { *collation } else { own() },
            typmod: *typmod,
            fields: shape.as_deref().map(<[Field]>::to_vec),
            problem,
            ..Variable::new(path.clone(), *ty)
        }
    }

    /// Makes a variable a NULL of the type that it is declared with.
    #[inline]
    pub(super) fn reset(&mut self, variable: usize) {
        self.own.variables.reset(variable, &self.own.blanks[variable]);
        self.heed_types();
    }

    /// Starts a variable's life.
    pub(super) fn declare(&mut self, variable: usize) -> Result<()> {
        let (declaration, place) = (&self.code.variables[variable], Place { variable, field: None });
        if let DeclaredType::OfVariable { variable: model, array } = declaration.ty {
            let model = self.own.variables.typing(model);
            let blank = Blank::new(self.state, array_of(self.state, model.ty, array)?, model.typmod)?;
            self.own.variables.reset(variable, &blank);
            self.heed_types();
        } else {
            self.reset(variable);
        }
        let ty = self.own.variables.typing(variable).ty;
        match &declaration.default {
            Some(default) => self.assign_expression(&place, None, default),
            None if !declaration.not_null && !ty.may_be_domain() || ty.builtin().is_some() => Ok(()),
            // A domain may forbid NULL.
            None => self.assign(&place, self.state.catalog().base_type(ty, -1).0, Value::Null),
        }
    }

    /// Converts a value as an assignment does, and puts it in a place. If that fails, the place stays as it was.
    pub(super) fn assign(&mut self, place: &Place, from: Type, value: Value) -> Result<()> {
        let declaration = &self.code.variables[place.variable];
        if value.is_null() && declaration.not_null && place.field.is_none() {
            return Err(null_refused(&declaration.name));
        }
        // A conversion or a domain's check may call routines.
        self.doubt();
        let (operand, Assumed { ty, typmod, .. }) = self.own.variables.locate(place);
        match operand {
            Operand::Scalar(register) => {
                let value = value::cast(self.state, value, from, ty, typmod)?;
                self.own.variables.registers.set(register, value.datum());
                Ok(())
            }
            Operand::Field { variable, field, register } => {
                let value = value::cast(self.state, value, from, ty, typmod)?;
                self.assign_field(variable, field, register, value)
            }
            Operand::Row { variable } => self.assign_whole_row(variable, from, value),
            Operand::Missing => Err(self.no_field(place)),
        }
    }

    /// The same for a value that has the modifier `typmod`. It is copied only once if it needs no conversion.
    #[inline]
    pub(super) fn assign_datum(&mut self, place: &Place, from: Type, typmod: i32, value: Datum<'_>) -> Result<()> {
        let to = self.own.variables.typing(place.variable);
        let is_plain = place.field.is_none() && !to.is_row && !value.is_null();
        if is_plain && to.ty == from && (to.typmod < 0 || to.typmod == typmod) {
            self.own.variables.registers.set(Register::fixed(place.variable), value);
            return Ok(());
        }
        self.assign(place, from, value.to_value())
    }

    fn assign_field(&mut self, variable: usize, field: usize, register: Register, value: Value) -> Result<()> {
        let variables = &mut self.own.variables;
        let ty = variables.typing(variable).ty;
        if let Some(shape) = variables.form(variable).filter(|_| is_constrained(ty)).map(|form| form.shape.clone()) {
            let (row, registers) = variables.row(variable)?;
            let mut values = row.values(registers)?;
            values[field] = value.clone();
            value::check_domain(self.state, ty, &value::pack(ty, &shape, &values)?.datum())?;
        }
        variables.registers.set(register, value.datum());
        variables.note_change(variable, field);
        Ok(())
    }

    fn assign_whole_row(&mut self, variable: usize, from: Type, value: Value) -> Result<()> {
        let (state, declared) = (self.state, self.own.variables.typing(variable).ty);
        if declared == Type::RECORD && from.kind != Kind::Record && !value.is_null() {
            bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a record variable");
        }
        let value = value::cast(state, value, from, declared, -1)?;
        let (row, registers) = self.own.variables.row(variable)?;
        if let (Some(bytes), Some(form)) = (value.as_bytes(), row.form())
            && (form.ty == Type::RECORD || state.shape_of(form.ty).is_ok_and(|now| Arc::ptr_eq(&now, &form.shape)))
            && row.copy_record(Composite::new(bytes), registers)
        {
            return Ok(());
        }
        if let Some(Fields { ty, shape, values }) = value::unpack(state, &value)? {
            return self.set_row(variable, if declared == Type::RECORD { ty } else { declared }, &shape, Some(values));
        }
        match if declared == Type::RECORD && from.kind == Kind::Record { from } else { declared } {
            Type::RECORD => self.own.variables.row(variable).map(|(row, _)| row.unassign()),
            ty => self.set_row(variable, ty, &state.shape_of(ty)?, None),
        }
    }

    fn set_row(&mut self, variable: usize, ty: Type, shape: &Arc<[Field]>, values: Option<Vec<Value>>) -> Result<()> {
        let (row, registers) = self.own.variables.row(variable)?;
        row.reshape(ty, shape, registers);
        row.set(values.map(|values| Source::Values(values.into())));
        Ok(())
    }

    /// The row variable that these places are, if they are no more than one.
    #[inline]
    pub(super) fn whole_row(&self, places: &[Place]) -> Option<usize> {
        let [Place { variable, field: None }] = places else { return None };
        self.own.variables.typing(*variable).is_row.then_some(*variable)
    }

    /// Gives a query's row to one row variable, or its columns to several places. With no row they become NULL.
    pub(super) fn assign_row(
        &mut self,
        places: &[Place],
        shape: &Arc<[Field]>,
        values: Option<Vec<Value>>,
    ) -> Result<()> {
        let (state, values) = (self.state, values.unwrap_or_else(|| vec![Value::Null; shape.len()]));
        let Some(variable) = self.whole_row(places) else {
            let mut given = shape.iter().map(|field| field.ty).zip(values);
            return places.iter().try_for_each(|place| {
                let (ty, value) = given.next().unwrap_or((Type::TEXT, Value::Null));
                self.assign(place, ty, value)
            });
        };
        let ty = self.own.variables.typing(variable).ty;
        if ty == Type::RECORD {
            return self.set_row(variable, ty, shape, Some(values));
        }
        let own_shape = state.shape_of(ty)?;
        let values = value::cast_fields(state, Fields { ty: Type::RECORD, shape: shape.clone(), values }, &own_shape)?;
        if is_constrained(ty) {
            value::check_domain(state, ty, &value::pack(ty, &own_shape, &values)?.datum())?;
        }
        self.set_row(variable, ty, &own_shape, Some(values))
    }

    /// Readies a row variable for a query's row, if it can take one of this shape as it is. It must then be given one.
    #[inline]
    pub(super) fn ready_for(&mut self, variable: usize, shape: &Arc<[Field]>) -> Result<bool> {
        let ty = self.own.variables.typing(variable).ty;
        let (row, registers) = self.own.variables.row(variable)?;
        if ty == Type::RECORD {
            row.reshape(ty, shape, registers);
            return Ok(true);
        }
        let own_shape = self.state.shape_of(ty)?;
        let fits = !is_constrained(ty) && fits_as_it_is(shape, &own_shape);
        if fits {
            row.reshape(ty, &own_shape, registers);
        }
        Ok(fits)
    }

    /// As [`Frame::assign_row`], for a row of a batch.
    pub(super) fn assign_from(
        &mut self,
        places: &[Place],
        shape: &Arc<[Field]>,
        batch: &Batch,
        row: usize,
    ) -> Result<()> {
        match self.whole_row(places) {
            Some(variable) if self.ready_for(variable, shape)? => {
                self.own.variables.row(variable).map(|(own, registers)| own.copy_from(batch, row, registers))
            }
            None if places.len() <= shape.len() => {
                places.iter().zip(shape.iter().zip(&batch.columns)).try_for_each(|(place, (field, column))| {
                    self.assign_datum(place, field.ty, field.typmod, column.datum(row))
                })
            }
            _ => {
                let values = batch.columns[..shape.len()].iter().map(|column| column.value(row)).collect();
                self.assign_row(places, shape, Some(values))
            }
        }
    }
}
