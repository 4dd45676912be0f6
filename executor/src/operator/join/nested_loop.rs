//! Nested loops: over a right side that is run for each left row, or over one that is run once and kept.

use cottle_optimizer::plan::{self, ColumnId};
use cottle_types::{Batch, Result};

use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::Input;
use crate::pace::HeldError;
use crate::parallel::REPEATABLE_COST;
use crate::rows::{RowStore, append_range};

pub(super) fn build(
    builder: &mut Builder<'_>,
    join: &plan::Join,
    parameters: &[ColumnId],
) -> Result<(Input, Box<dyn Matcher>)> {
    if parameters.is_empty() {
        let left = builder.node(&join.left)?;
        let (right, invariant) = builder.watching(|builder| right_side(builder, join))?;
        builder.needs_session |= join.right.estimate.total > REPEATABLE_COST;
        let rows = RowStore::new(builder.machine.registers.like(&right.columns));
        return Ok((left, Box::new(Kept { right, invariant, kept_in: 0, rows, block: 0, position: (0, 0) })));
    }
    let left = builder.node(&join.left)?;
    let sources = builder.scoped(|builder| {
        builder.bind_all(&join.left.output, &left.columns);
        builder.look_up_all(parameters)
    })?;
    builder.scoped(|builder| {
        let parameters = parameters.iter().map(|&column| builder.define_outer(column)).zip(sources).collect();
        let right = right_side(builder, join)?;
        let rows = Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 };
        Ok((
            left,
            Box::new(Rerun { right, parameters, running: false, failure: HeldError::default(), rows })
                as Box<dyn Matcher>,
        ))
    })
}

fn right_side(builder: &mut Builder<'_>, join: &plan::Join) -> Result<Input> {
    let outside = std::mem::replace(&mut builder.in_loop, true);
    let right = builder.node(&join.right);
    builder.in_loop = outside;
    right
}

struct Rerun {
    right: Input,
    /// Each outer reference, with the left register that it comes from.
    parameters: Vec<(Register, Register)>,
    /// Whether the right side is open for the first unfinished left row.
    running: bool,
    /// What it has failed with for that row, after the pairs that were last proposed.
    failure: HeldError,
    rows: Batch,
}

impl Rerun {
    /// The right side's next rows for a left row.
    fn next_right(&mut self, row: usize, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.running, true) {
            self.parameters.iter().for_each(|&(to, from)| machine.registers.bind_row(to, from, row));
            self.right.open(machine, context)?;
        }
        self.right.next(machine, context, wanted)
    }
}

impl Matcher for Rerun {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.running = false;
        self.failure.forget();
        left.open(machine, context)
    }

    fn propose(
        &mut self,
        request: Request<'_>,
        pairs: &mut Pairs,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        self.rows.clear();
        self.running &= !request.first_is_settled;
        if request.first_is_settled {
            self.failure.forget();
        }
        self.failure.raise()?;
        let is_row_by_row = self.right.pace.is_row_by_row(context);
        for row in request.rows.start + usize::from(request.first_is_settled)..request.rows.end {
            loop {
                let has_progressed = pairs.len() > 0 || row > request.rows.start;
                if pairs.len() >= request.wanted || (is_row_by_row && has_progressed) {
                    return Ok(row);
                }
                let rows = match self.next_right(
                    row,
                    machine,
                    context,
                    if request.one_is_enough { 1 } else { request.wanted },
                ) {
                    Ok(rows) => rows,
                    Err(error) if has_progressed => return self.failure.hold(error, machine).map(|()| row),
                    Err(error) => return Err(error),
                };
                if rows > 0 {
                    pairs.push_range(row, self.rows.rows..self.rows.rows + rows);
                    append_range(&mut self.rows, &machine.registers, &self.right.columns, 0..rows);
                }
                if rows == 0 || request.one_is_enough {
                    self.running = false;
                    break;
                }
            }
        }
        Ok(request.rows.end)
    }

    fn right_rows(&self) -> &Batch {
        &self.rows
    }
}

struct Kept {
    right: Input,
    /// Whether the rows may serve again when the join is reopened, and the execution that they are good for.
    invariant: bool,
    kept_in: u64,
    rows: RowStore,
    /// The block that the last pairs refer to.
    block: usize,
    /// The block and row of the first unfinished left row's next candidate.
    position: (usize, usize),
}

impl Matcher for Kept {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.position = (0, 0);
        if !self.invariant {
            self.kept_in = 0;
        }
        left.open(machine, context)
    }

    fn propose(
        &mut self,
        request: Request<'_>,
        pairs: &mut Pairs,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        if self.kept_in != machine.execution {
            self.rows.clear();
            self.right.open(machine, context)?;
            while let rows @ 1.. =
                self.right.next(machine, context, if request.one_is_enough { 1 } else { BATCH_ROWS })?
            {
                self.rows.append(&machine.registers, &self.right.columns, rows, context)?;
                if request.one_is_enough {
                    break;
                }
            }
            self.kept_in = machine.execution;
        }
        if request.first_is_settled {
            self.position = (0, 0);
        }
        self.block = self.position.0;
        self.rows.fetch(self.block)?;
        let size = self.rows.block(self.block).rows;
        for row in request.rows.start + usize::from(request.first_is_settled)..request.rows.end {
            if pairs.len() >= request.wanted || self.position.0 != self.block {
                return Ok(row);
            }
            let end = size.min(self.position.1 + request.wanted);
            pairs.push_range(row, self.position.1..end);
            self.position = if end < size { (self.block, end) } else { (self.block + 1, 0) };
            if self.position.0 < self.rows.block_count() {
                return Ok(row);
            }
            self.position = (0, 0);
        }
        Ok(request.rows.end)
    }

    fn right_rows(&self) -> &Batch {
        self.rows.block(self.block)
    }
}
