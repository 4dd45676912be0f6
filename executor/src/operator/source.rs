//! Rows that come from no table: VALUES, and those that the caller hands in.

use cottle_plan::{ColumnId, Expr, Node};
use cottle_types::{Batch, Result};

use super::Operator;
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Scalar;
use crate::machine::{BATCH_BYTES, Machine, Register};
use crate::pace::{HeldError, Pace};

struct Values {
    rows: Vec<Vec<Scalar>>,
    pace: Pace,
    position: usize,
    failure: HeldError,
    batch: Batch,
    output: Vec<Register>,
}

/// Hands the columns of `batch` over to `output`.
pub(crate) fn yield_batch(batch: &mut Batch, machine: &mut Machine, output: &[Register]) -> usize {
    for (column, &register) in batch.columns.iter_mut().zip(output) {
        std::mem::swap(column, &mut machine.registers[register]);
    }
    batch.rows
}

pub(crate) fn values(builder: &mut Builder<'_>, columns: &[ColumnId], rows: &[Vec<Expr>]) -> Result<Built> {
    let (rows, pace) = builder.pacing(|builder| rows.iter().map(|row| builder.scalars(row)).collect())?;
    let (batch, output) = (Batch::new(&builder.types(columns)), builder.define_all(columns));
    Ok((Box::new(Values { rows, pace, position: 0, failure: HeldError::default(), batch, output }), None))
}

impl Operator for Values {
    fn open(&mut self, _: &mut Machine, _: &Context<'_>) -> Result<()> {
        self.position = 0;
        self.failure.forget();
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        self.failure.raise()?;
        self.batch.clear();
        let wanted = if self.pace.is_row_by_row(context) { 1 } else { wanted };
        for row in self.rows[self.position..].iter_mut().take(wanted) {
            if self.batch.rows > 0 && self.batch.memory_size() >= BATCH_BYTES {
                break;
            }
            let mut cells = row.iter_mut().zip(&mut self.batch.columns);
            match cells
                .try_for_each(|(cell, column)| cell.evaluate(machine, context).map(|value| column.push_datum(value)))
            {
                Ok(()) => self.batch.rows += 1,
                Err(error) if self.batch.rows == 0 => return Err(error),
                Err(error) => {
                    self.failure.hold(error, machine)?;
                    self.batch.columns.iter_mut().for_each(|column| column.truncate(self.batch.rows));
                    break;
                }
            }
        }
        self.position += self.batch.rows;
        Ok(yield_batch(&mut self.batch, machine, &self.output))
    }
}

struct External {
    batch: Batch,
    output: Vec<Register>,
}

pub(crate) fn external(builder: &mut Builder<'_>, node: &Node) -> Result<Built> {
    let batch = Batch::new(&builder.types(&node.output));
    Ok((Box::new(External { batch, output: builder.define_all(&node.output) }), None))
}

impl Operator for External {
    fn open(&mut self, _: &mut Machine, _: &Context<'_>) -> Result<()> {
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        self.batch.clear();
        while context.host.external_rows(&mut self.batch)? && self.batch.rows == 0 {}
        Ok(yield_batch(&mut self.batch, machine, &self.output))
    }
}
