//! What a routine's caller expects, and the value or the rows that it gets.

use std::ops::Range;
use std::sync::Arc;

use cottle_catalog::Routine;
use cottle_executor::{BATCH_ROWS, Spool, TriggerRow};
use cottle_types::{
    Batch, Column, Composite, Datum, Environment, Field, Kind, Member, Result, RowSource, StoredRows, Type, Value,
    error,
};

use super::actual_type;
use super::value::{self, Fields};
use crate::statement::SessionState;

/// A set does not keep a row with a longer value than this outside its spool.
const LARGE_VALUE: usize = 4096;

#[derive(Clone)]
pub(super) struct Expected {
    pub ty: Type,
    /// For a row, its fields if they are known.
    pub shape: Option<Arc<[Field]>>,
    /// For a set of rows, whether the caller takes a column for each field.
    pub is_spread: bool,
}

impl Expected {
    /// `columns` is the call's column definition list.
    #[inline]
    pub fn new(
        state: &SessionState,
        routine: &Routine,
        arguments: &[Type],
        ty: Type,
        columns: &[Field],
    ) -> Result<Self> {
        if ty.kind != Kind::Record {
            return Ok(Self::scalar(ty));
        } else if ty != Type::RECORD && columns.is_empty() {
            return Self::row_of(state, ty);
        } else if ty != Type::RECORD {
            let shape = Some(state.shape_of(ty)?).filter(|shape| **shape == *columns);
            return Ok(Self { ty, shape: shape.or_else(|| Some(columns.into())), is_spread: true });
        }
        let mut outputs = routine.outputs();
        outputs.iter_mut().for_each(|output| output.ty = actual_type(state, routine, arguments, output.ty));
        let fields = if outputs.len() > usize::from(!routine.is_procedure) { &outputs } else { columns };
        Ok(Self { ty, shape: (!fields.is_empty()).then(|| fields.into()), is_spread: !fields.is_empty() })
    }

    /// For an anonymous record of these fields.
    pub fn record(shape: Arc<[Field]>) -> Self {
        Self { ty: Type::RECORD, shape: Some(shape), is_spread: true }
    }

    /// For a result that is no row.
    pub fn scalar(ty: Type) -> Self {
        Self { ty, shape: None, is_spread: false }
    }

    pub fn row_of(state: &SessionState, ty: Type) -> Result<Self> {
        Ok(Self { ty, shape: Some(state.shape_of(ty)?), is_spread: false })
    }

    /// The row's values, which must be of the very types expected.
    pub fn exactly(&self, state: &SessionState, row: Fields) -> Result<Vec<Value>> {
        let Some(shape) = self.shape.as_ref().filter(|shape| !Arc::ptr_eq(shape, &row.shape)) else {
            return Ok(row.values);
        };
        let detail = match shape.iter().zip(row.shape.iter()).position(|(wanted, given)| wanted.ty != given.ty) {
            _ if shape.len() != row.shape.len() => format!(
                "Number of returned columns ({}) does not match expected column count ({}).",
                row.shape.len(),
                shape.len()
            ),
            Some(index) => {
                let [given, wanted] = [&row.shape, shape].map(|shape| state.type_name(shape[index].ty, -1));
                format!("Returned type {given} does not match expected type {wanted} in column {}.", index + 1)
            }
            None => return value::cast_fields(state, row, shape),
        };
        Err(error!(DATATYPE_MISMATCH, "the structure of the result does not match the function's result type")
            .with_detail(detail))
    }

    /// The result for a row whose values fit.
    pub fn pack(&self, state: &SessionState, own_shape: &[Field], values: &[Value]) -> Result<Value> {
        let row = value::pack(self.ty, self.shape.as_deref().unwrap_or(own_shape), values)?;
        value::cast(state, row, self.ty.base(), self.ty, -1)
    }
}

pub(super) enum Returned {
    Value(Value),
    /// The value is in the caller's column.
    Delivered,
    /// The value is in the variable of this number, which is to be handed back to the caller.
    Variable(usize),
    /// A trigger's row.
    Fields(TriggerRow),
    Rows(Box<RowSet>),
}

impl Returned {
    pub fn into_value(self) -> Value {
        if let Self::Value(value) = self { value } else { Value::Null }
    }

    pub fn into_rows(self, state: &SessionState) -> Result<Box<dyn RowSource>> {
        let Self::Rows(mut rows) = self else {
            return Err(cottle_types::Error::internal("a function returned no set"));
        };
        if rows.spool.rows() == 0 && rows.batch.rows > 0 {
            return Ok(StoredRows::boxed(rows.batch.columns));
        }
        rows.flush(state).map(|()| rows as Box<dyn RowSource>)
    }
}

/// The rows that a set-returning function has given. They spill as any query's do.
pub(super) struct RowSet {
    expected: Expected,
    batch: Batch,
    spool: Spool,
    read: u64,
}

impl RowSet {
    pub fn new(expected: &Expected) -> Box<Self> {
        let spread = expected.shape.as_ref().filter(|_| expected.is_spread);
        let types: Vec<Type> = spread.map_or(vec![expected.ty], |shape| shape.iter().map(|field| field.ty).collect());
        Box::new(Self { expected: expected.clone(), batch: Batch::new(&types), spool: Spool::new(&types), read: 0 })
    }

    fn push(&mut self, state: &SessionState, row: &[Value]) -> Result<()> {
        self.batch.push_row(row);
        self.flush_if_full(state)
    }

    #[inline]
    fn flush_if_full(&mut self, state: &SessionState) -> Result<()> {
        let is_large = self.batch.columns.iter().any(|column| column.widest() > LARGE_VALUE);
        if self.batch.rows >= BATCH_ROWS || is_large { self.flush(state) } else { Ok(()) }
    }

    /// Whether the result is rows, and those of this shape need no conversion and no check.
    pub fn takes_fields(&self, shape: &[Field]) -> bool {
        let Expected { ty, shape: Some(wanted), .. } = &self.expected else { return false };
        (self.expected.is_spread || ty.base() == *ty) && value::fits_as_it_is(shape, wanted)
    }

    /// Whether it has a column for each field.
    pub fn is_spread(&self) -> bool {
        self.expected.is_spread
    }

    /// Adds the row of which `push` appends one value to each column.
    #[inline]
    pub fn push_with(&mut self, state: &SessionState, push: impl FnOnce(&mut [Column])) -> Result<()> {
        push(&mut self.batch.columns);
        self.batch.rows += 1;
        self.flush_if_full(state)
    }

    /// Adds a row of fields that it [takes](Self::takes_fields).
    #[inline]
    pub fn push_datums<'d>(&mut self, state: &SessionState, values: impl Iterator<Item = Datum<'d>>) -> Result<()> {
        if self.expected.is_spread {
            self.batch.columns.iter_mut().zip(values).for_each(|(column, value)| column.push_datum(value));
        } else {
            let fields = self.expected.shape.iter().flat_map(|shape| shape.iter());
            let members = fields.zip(values).map(|(field, value)| Member { name: "", ty: field.ty, value });
            self.batch.columns[0].push_with(|out| Composite::write(self.expected.ty, members, out))?;
        }
        self.batch.rows += 1;
        self.flush_if_full(state)
    }

    /// Adds rows of fields that it [takes](Self::takes_fields), or of one column that has the result's scalar type.
    pub fn push_rows(&mut self, state: &SessionState, batch: &Batch, mut rows: Range<usize>) -> Result<()> {
        if !self.expected.is_spread && self.expected.shape.is_some() {
            return rows
                .try_for_each(|row| self.push_datums(state, batch.columns.iter().map(|column| column.datum(row))));
        }
        self.batch.columns.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, rows.clone()));
        self.batch.rows += rows.len();
        self.flush_if_full(state)
    }

    /// Adds a value of the result's type.
    pub fn push_value(&mut self, state: &SessionState, value: Value) -> Result<()> {
        if !self.expected.is_spread {
            return self.push(state, &[value]);
        }
        let values = value::unpack(state, &value)?.map(|row| self.expected.exactly(state, row)).transpose()?;
        self.push(state, &values.unwrap_or_else(|| vec![Value::Null; self.batch.columns.len()]))
    }

    /// Adds a row whose values fit.
    pub fn push_fields(&mut self, state: &SessionState, own_shape: &[Field], values: &[Value]) -> Result<()> {
        if self.expected.is_spread {
            self.push(state, values)
        } else {
            self.push(state, &[self.expected.pack(state, own_shape, values)?])
        }
    }

    fn flush(&mut self, state: &SessionState) -> Result<()> {
        if self.batch.rows > 0 {
            self.spool.append(&self.batch, &state.context(&state.caller_snapshot(), &[], state))?;
        }
        self.batch.clear();
        Ok(())
    }
}

impl RowSource for RowSet {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        if self.read == self.spool.rows() {
            return Ok(0);
        }
        let (batch, first) = self.spool.locate(self.read)?;
        let count = limit.min(batch.rows - first);
        out.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, first..first + count));
        self.read += count as u64;
        Ok(count)
    }
}
