//! Nested loops: over a right side that is run for each left row, or over one that is run once and kept.

use cottle_plan::{self as plan, ColumnId};
use cottle_types::{Batch, Result};

use super::memory::RunMemory;
use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_BYTES, Machine, Register};
use crate::operator::Input;
use crate::pace::{HeldError, Pace};
use crate::parallel::REPEATABLE_COST;
use crate::rows::{RowStore, append_range};

/// A right side that costs less than this is run again, rather than remembered.
const WORTH_REMEMBERING: f64 = 2.0;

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
        let latest = Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 };
        let (kept_in, is_complete, failure, block, position) = Default::default();
        let kept = Kept { right, invariant, kept_in, rows, is_complete, failure, latest, block, position };
        return Ok((left, Box::new(kept)));
    }
    let left = builder.node(&join.left)?;
    let sources = builder.scoped(|builder| {
        builder.bind_all(&join.left.output, &left.columns);
        builder.look_up_all(parameters)
    })?;
    let volatile_calls = builder.volatile_calls;
    let ((parameters, right), depends_on_parameters_alone) = builder.watching(|builder| {
        builder.scoped(|builder| {
            let parameters = parameters.iter().map(|&column| builder.define_outer(column)).zip(sources).collect();
            Ok((parameters, right_side(builder, join)?))
        })
    })?;
    let repeats = depends_on_parameters_alone
        && builder.volatile_calls == volatile_calls
        && right.pace == Pace::Batches
        && !builder.has_changing_state();
    let rows = Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 };
    let memory =
        (repeats && join.right.estimate.total >= WORTH_REMEMBERING).then(|| Box::new(RunMemory::new(rows.clone())));
    Ok((left, Box::new(Rerun { right, parameters, running: false, failure: HeldError::default(), rows, memory })))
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
    memory: Option<Box<RunMemory>>,
}

impl Rerun {
    /// Adds to `rows` the right side's next rows for a left row. Says how many, and whether they are its last.
    fn next_right(
        &mut self,
        row: usize,
        request: &Request<'_>,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<(usize, bool)> {
        if !std::mem::replace(&mut self.running, true) {
            self.parameters.iter().for_each(|&(to, from)| machine.registers.bind_row(to, from, row));
            let parameters = self.parameters.iter().map(|pair| pair.0);
            if let Some(memory) = &mut self.memory
                && let Some(rows) =
                    memory.recall(machine.execution, parameters, &machine.registers, &mut self.rows, context)
            {
                return Ok((rows, true));
            }
            self.right.open(machine, context)?;
        }
        let rows = self.right.next(machine, context, if request.one_is_enough { 1 } else { request.wanted })?;
        let is_last = rows == 0 || request.one_is_enough;
        if rows > 0 {
            append_range(&mut self.rows, &machine.registers, &self.right.columns, 0..rows);
        }
        if let Some(memory) = &mut self.memory {
            memory.note(&machine.registers, &self.right.columns, rows, is_last);
        }
        Ok((rows, is_last))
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
        let mut is_full = false;
        for row in request.rows.start + usize::from(request.first_is_settled)..request.rows.end {
            loop {
                let has_progressed = pairs.len() > 0 || row > request.rows.start;
                if pairs.len() >= request.wanted || is_full || (is_row_by_row && has_progressed) {
                    return Ok(row);
                }
                let (rows, is_last) = match self.next_right(row, &request, machine, context) {
                    Ok(found) => found,
                    Err(error) if has_progressed => return self.failure.hold(error, machine).map(|()| row),
                    Err(error) => return Err(error),
                };
                if rows > 0 {
                    pairs.push_range(row, self.rows.rows - rows..self.rows.rows);
                    is_full = self.rows.memory_size() >= BATCH_BYTES;
                }
                if is_last {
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

/// The right side is read only as far as some left row has got.
struct Kept {
    right: Input,
    /// Whether the rows may serve again when the join is reopened, and the execution that they are good for.
    invariant: bool,
    kept_in: u64,
    rows: RowStore,
    is_complete: bool,
    /// What the right side has failed with, after those rows.
    failure: HeldError,
    /// A copy of the rows that were read last.
    latest: Batch,
    /// The block that the last pairs refer to, unless they refer to `latest`.
    block: Option<usize>,
    /// The block and row of the first unfinished left row's next candidate.
    position: (usize, usize),
}

/// The position of a left row that has met every row kept so far.
const PAST_KEPT: (usize, usize) = (usize::MAX, 0);

impl Kept {
    /// Reads more of the right side into `latest`, and keeps it.
    fn read_on(&mut self, request: &Request<'_>, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.failure.repeat()?;
        let wanted = if request.one_is_enough { 1 } else { request.wanted };
        let rows = match self.right.next(machine, context, wanted) {
            Ok(rows) => rows,
            Err(error) => return self.failure.hold(error, machine).and_then(|()| self.failure.repeat()),
        };
        self.latest.clear();
        if rows > 0 {
            append_range(&mut self.latest, &machine.registers, &self.right.columns, 0..rows);
            self.rows.append(&machine.registers, &self.right.columns, rows, context)?;
        }
        self.is_complete = rows == 0 || request.one_is_enough;
        Ok(())
    }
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
            self.failure.forget();
            self.right.open(machine, context)?;
            (self.kept_in, self.is_complete) = (machine.execution, false);
        }
        if request.first_is_settled {
            self.position = (0, 0);
        }
        let rows = request.rows.start + usize::from(request.first_is_settled)..request.rows.end;
        if !rows.is_empty() && !self.is_complete && (self.position == PAST_KEPT || self.rows.is_empty()) {
            self.read_on(&request, machine, context)?;
            pairs.push_range(rows.start, 0..self.latest.rows);
            self.block = None;
            self.position = if self.is_complete { (0, 0) } else { PAST_KEPT };
            return Ok(rows.start + usize::from(self.is_complete));
        }
        let block = *self.block.insert(self.position.0);
        self.rows.fetch(block)?;
        let size = self.rows.block(block).rows;
        for row in rows {
            if pairs.len() >= request.wanted || self.position.0 != block {
                return Ok(row);
            }
            let end = size.min(self.position.1 + request.wanted);
            pairs.push_range(row, self.position.1..end);
            self.position = if end < size { (block, end) } else { (block + 1, 0) };
            if self.position.0 < self.rows.block_count() {
                return Ok(row);
            } else if !self.is_complete {
                self.position = PAST_KEPT;
                return Ok(row);
            }
            self.position = (0, 0);
        }
        Ok(request.rows.end)
    }

    fn right_rows(&self) -> &Batch {
        self.block.map_or(&self.latest, |block| self.rows.block(block))
    }
}
