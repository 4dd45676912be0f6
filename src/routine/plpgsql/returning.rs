//! RETURN, RETURN NEXT and RETURN QUERY.

use std::sync::Arc;

use cottle_parser::plpgsql::{Fragment, Place, Source};
use cottle_types::{Column, Error, Field, Kind, Result, SqlState, Type, Value, bail};

use super::Frame;
use super::expression::{Goal, Outcome};
use super::register::Register;
use crate::routine::result::Returned;
use crate::routine::value::{self, Fields};
use crate::statement::Purpose;

/// The place that an expression names, if it is no more than a simple name.
pub(super) fn sole_place(expression: &Fragment) -> Option<&Place> {
    let [only] = &expression.references[..] else { return None };
    expression.text.strip_prefix("SELECT ")?.eq_ignore_ascii_case(&only.path[0]).then_some(&only.place)
}

impl<'a> Frame<'a> {
    /// The result that the output parameters make, if there are any.
    pub(super) fn outputs(&mut self) -> Result<Option<Value>> {
        if self.code.outputs.is_empty() && !self.routine.is_procedure {
            return Ok(None);
        }
        let outputs = self.code.outputs.iter().map(|variable| self.own.variables.value(*variable));
        let mut values = outputs.collect::<Result<Vec<_>>>()?;
        if values.len() <= usize::from(!self.routine.is_procedure) {
            return Ok(values.pop());
        }
        self.expected.pack(self.state, &[], &values).map(Some)
    }

    /// The row variable that an expression is, if it is no more than that.
    pub(super) fn row_variable(&self, expression: &Fragment) -> Option<usize> {
        self.whole_row(std::slice::from_ref(sole_place(expression)?))
    }

    /// The row that an expression gives. One that is just a variable is not put together only to be taken apart.
    fn row(&mut self, expression: &'a Fragment) -> Result<Option<Fields>> {
        if let Some(variable) = self.row_variable(expression) {
            return self.own.variables.fields(variable);
        }
        match self.evaluate(expression)? {
            (ty, value) if ty.kind == Kind::Record || value.is_null() => value::unpack(self.state, &value),
            _ => bail!(DATATYPE_MISMATCH, "cannot return non-composite value from function returning composite type"),
        }
    }

    /// An expression's value as the function's result, or as one row of it.
    fn result(&mut self, expression: &'a Fragment) -> Result<Value> {
        let (state, wanted) = (self.state, self.expected.ty);
        if wanted.kind != Kind::Record {
            return self.typed(expression, wanted);
        }
        match self.row(expression)? {
            Some(row) if self.expected.shape.is_none() => value::pack(row.ty, &row.shape, &row.values),
            Some(row) => self.expected.pack(state, &row.shape.clone(), &self.expected.exactly(state, row)?),
            None => value::cast(state, Value::Null, state.catalog().base_type(wanted, -1).0, wanted, -1),
        }
    }

    /// RETURN with a value.
    pub(super) fn return_value(&mut self, expression: &'a Fragment) -> Result<()> {
        if let Some(variable) = self.variable_to_hand_back(expression) {
            self.returned = Returned::Variable(variable);
        } else if self.out.is_some() && self.expected.ty.kind != Kind::Record {
            let outcome = self.compute(expression, Goal::As(self.expected.ty))?;
            if let (Outcome::Met(register), Some((length, out))) = (outcome, &mut self.out) {
                // A handler may run after a RETURN, if leaving a loop fails.
                if out.len() > *length {
                    out.truncate(*length);
                }
                self.own.variables.registers.push_to(register, out);
                self.returned = Returned::Delivered;
            } else {
                self.returned = Returned::Value(self.convert(expression, outcome, self.expected.ty)?);
            }
        } else if self.triggering.is_none() {
            self.returned = Returned::Value(self.result(expression)?);
        } else if let (Some(variable), Some(shape)) = (self.row_variable(expression), &self.expected.shape)
            && let (row, registers) = self.own.variables.row(variable)?
            && !row.is_null()
            && row.form().is_some_and(|form| Arc::ptr_eq(&form.shape, shape))
        {
            self.returned = Returned::Fields(row.take(registers)?);
        } else if let Some(row) = self.row(expression)? {
            self.returned = Returned::Fields(self.expected.exactly(self.state, row)?.into());
        }
        Ok(())
    }

    /// RETURN NEXT.
    pub(super) fn return_next(&mut self, expression: Option<&'a Fragment>) -> Result<()> {
        let value = match expression {
            Some(expression) if self.return_next_row(expression)? => return Ok(()),
            Some(expression) if self.expected.ty.kind != Kind::Record => {
                match (self.compute(expression, Goal::As(self.expected.ty))?, &mut self.returned) {
                    (Outcome::Met(register), Returned::Rows(set)) => {
                        let registers = &self.own.variables.registers;
                        return set.push_with(self.state, |columns| registers.push_to(register, &mut columns[0]));
                    }
                    (outcome, _) => self.convert(expression, outcome, self.expected.ty)?,
                }
            }
            Some(expression) => self.result(expression)?,
            None if self.return_next_outputs()? => return Ok(()),
            None => self.outputs()?.unwrap_or_default(),
        };
        let Returned::Rows(set) = &mut self.returned else { return Ok(()) };
        set.push_value(self.state, value)
    }

    /// Adds a row variable's row straight from where its fields are, if the expression is one and they fit.
    fn return_next_row(&mut self, expression: &Fragment) -> Result<bool> {
        let (Some(variable), Returned::Rows(set)) = (self.row_variable(expression), &mut self.returned) else {
            return Ok(false);
        };
        let (row, registers) = self.own.variables.row(variable)?;
        if row.is_null() || !row.form().is_some_and(|form| set.takes_fields(&form.shape)) {
            return Ok(false);
        }
        row.gather(registers)?;
        if set.is_spread() {
            return set.push_with(self.state, |columns| row.push_to(registers, columns)).map(|()| true);
        }
        set.push_datums(self.state, row.members(registers).map(|member| member.value)).map(|()| true)
    }

    /// Adds the output parameters straight from their registers, if they are several scalars.
    fn return_next_outputs(&mut self) -> Result<bool> {
        let (outputs, variables) = (&self.code.outputs, &mut self.own.variables);
        let Returned::Rows(set) = &mut self.returned else { return Ok(false) };
        if outputs.len() < 2 || !set.is_spread() || outputs.iter().any(|variable| variables.typing(*variable).is_row) {
            return Ok(false);
        }
        outputs.iter().try_for_each(|variable| variables.registers.flatten(Register::fixed(*variable)))?;
        let push = |columns: &mut [Column]| {
            outputs.iter().zip(columns).for_each(|(from, to)| variables.registers.push_to(Register::fixed(*from), to));
        };
        set.push_with(self.state, push).map(|()| true)
    }

    /// RETURN QUERY.
    pub(super) fn return_query(&mut self, source: &'a Source) -> Result<()> {
        let (state, mut rows) = (self.state, self.source(source, Purpose::default())?);
        let shape = rows.shape.clone().ok_or_else(|| Error::syntax("the statement of RETURN QUERY returns no rows"))?;
        let mut expected = self.expected.clone();
        let is_scalar = expected.ty.kind != Kind::Record;
        if is_scalar {
            expected.shape = Some([Field::new("", expected.ty)].into());
        }
        let fit = |values| expected.exactly(state, Fields { ty: Type::RECORD, shape: shape.clone(), values });
        let Returned::Rows(set) = &mut self.returned else { return Err(Error::internal("a function returns no set")) };
        let fits = set.takes_fields(&shape);
        if !fits {
            fit(Vec::new()).err().filter(|error| error.state == SqlState::DATATYPE_MISMATCH).map_or(Ok(()), Err)?;
        }
        self.row_count = 0;
        while let Some((batch, range)) = rows.next_rows(state, usize::MAX)? {
            if fits || is_scalar {
                self.row_count += range.len() as u64;
                set.push_rows(state, batch, range)?;
                continue;
            }
            for row in range {
                set.push_fields(state, &shape, &fit(batch.row(row))?)?;
                self.row_count += 1;
            }
        }
        self.set_found(self.row_count > 0);
        rows.finish(state).map(drop)
    }
}
