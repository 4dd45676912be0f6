//! The operators that need no storage, and the [`Input`] through which each operator reads another.

pub(crate) mod aggregate;
pub(crate) mod backlog;
pub(crate) mod expand;
pub(crate) mod join;
pub(crate) mod limit;
pub(crate) mod merge_append;
pub(crate) mod returning;
pub(crate) mod set;
pub(crate) mod simple;
pub(crate) mod sort;
pub(crate) mod source;
pub(crate) mod window;
pub(crate) mod with;

use std::ops::Range;
use std::sync::Arc;

use cottle_plan::ColumnId;
use cottle_types::{Batch, Error, Layout, Result, check_stack};

pub(crate) use with::CommonTable;

use crate::Context;
use crate::batch_size::rows_within;
use crate::machine::{BATCH_ROWS, Machine, Register, Registers};
use crate::pace::Pace;
use crate::parallel::Shared;
use crate::profile::{Meter, NodeId};
use crate::program::BYTES_PER_ROW;
use crate::rows::KeyFilter;

pub(crate) trait Operator: Send {
    /// Starts a run, whatever state the last one ended in. Outer references have their values.
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()>;

    /// Puts the next rows in the output registers and says how many. After zero it is not called again in this run.
    ///
    /// `wanted` is about how many rows the reader can use. An operator may yield more, but should not do much work
    /// for them. The reader may stop after any batch, so it is given no error or effect of a later row ([`Pace`]).
    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize>;

    /// Between `open` and the first `next`: prepares for copies in other threads to yield a share of its rows, and
    /// says whether they may. It goes on working either way.
    fn share(&mut self, _machine: &mut Machine, _context: &Context<'_>, _shared: &mut Shared) -> Result<bool> {
        Ok(false)
    }

    /// Passes over at most this many rows, if it can do so at less cost than yielding them, and says how many.
    fn skip(&mut self, _machine: &mut Machine, _context: &Context<'_>, _rows: usize) -> Result<usize> {
        Ok(0)
    }

    /// Says that, for the rest of this run, rows are of no use unless their `column` passes `filter`.
    fn restrict(&mut self, _column: ColumnId, _filter: &Arc<KeyFilter>) {}

    /// After `next` has failed: whether it was in computing something for one row, whose other columns are in the
    /// registers.
    fn has_failed_at_row(&self) -> bool {
        false
    }
}

/// How many rows to ask of an input whose rows may not all qualify: few at first, and more each time.
#[derive(Default)]
pub(crate) struct Demand(usize);

impl Demand {
    #[inline]
    pub fn grow(&mut self, wanted: usize) -> usize {
        self.0 = wanted.max(2 * self.0).min(BATCH_ROWS);
        self.0
    }
}

pub(crate) struct Input {
    operator: Box<dyn Operator>,
    /// The registers of the node's output, by position.
    pub columns: Vec<Register>,
    /// The varying ones, each once.
    pub varying: Vec<Register>,
    /// Those that hold byte strings, each once.
    wide: Vec<Register>,
    /// Whether the reader leaves a constant as it is, and makes no copy of it for each row.
    pub shares: bool,
    /// What [`Input::restrict`] has said in this run, for copies in other threads.
    pub restrictions: Vec<(ColumnId, Arc<KeyFilter>)>,
    node: Option<NodeId>,
    /// Its place among the machine's tallies.
    tally: Option<usize>,
    started: bool,
    ended: bool,
    /// A batch of which the rows from `position` on were put back, and whether the last rows came from it.
    held: Batch,
    position: usize,
    holding: bool,
    /// How many of the rows that were put back are to be yielded one at a time.
    singles: usize,
    /// That of the slowest operator within it. Where that goes row by row, a reader must not read ahead.
    pub pace: Pace,
    backlog: Option<Arc<backlog::Backlog>>,
}

impl Input {
    pub fn new(
        operator: Box<dyn Operator>,
        columns: Vec<Register>,
        node: Option<NodeId>,
        registers: &Registers,
    ) -> Input {
        let varying = registers.varying(columns.iter().copied());
        let mut wide: Vec<Register> =
            columns.iter().copied().filter(|&it| registers[it].layout() == Layout::Bytes).collect();
        wide.sort_unstable();
        wide.dedup();
        Input {
            operator,
            columns,
            varying,
            wide,
            shares: false,
            restrictions: Vec::new(),
            node,
            tally: None,
            started: false,
            ended: true,
            held: Batch::default(),
            position: 0,
            holding: false,
            singles: 0,
            pace: Pace::Batches,
            backlog: None,
        }
    }

    /// For a reader that [`shares`](Input::shares).
    pub fn sharing(self) -> Input {
        Input { shares: true, ..self }
    }

    pub fn tallied(self, tally: Option<usize>) -> Input {
        Input { tally, ..self }
    }

    pub fn at_pace(self, pace: Pace) -> Input {
        Input { pace, ..self }
    }

    #[inline]
    pub fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        check_stack()?;
        (self.started, self.ended, self.holding) = (false, false, false);
        self.singles = 0;
        self.restrictions.clear();
        self.backlog = None;
        if let Some(tally) = self.tally {
            machine.tallies[tally].runs += 1;
        }
        let Some(node) = self.node.filter(|_| machine.profile.is_some()) else {
            return self.operator.open(machine, context);
        };
        let meter = Meter::start();
        self.operator.open(machine, context)?;
        machine.note(node, |counts| {
            counts.loops += 1;
            meter.stop(counts, true);
        });
        Ok(())
    }

    pub fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        // Rows of no use still have their effects.
        if self.pace == Pace::Rows {
            return;
        }
        self.restrictions.push((column, filter.clone()));
        self.operator.restrict(column, filter);
    }

    pub fn share(&mut self, machine: &mut Machine, context: &Context<'_>, shared: &mut Shared) -> Result<bool> {
        let meter = self.node.filter(|_| machine.profile.is_some()).map(|node| (node, Meter::start()));
        let is_shared = self.operator.share(machine, context, shared)?;
        if let Some((node, meter)) = meter {
            machine.note(node, |counts| meter.stop(counts, true));
        }
        if let Some(tally) = self.tally {
            machine.tallies[tally].is_shared = is_shared;
        }
        Ok(is_shared)
    }

    /// As [`Operator::skip`], before the run's first rows are read.
    pub fn skip(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<usize> {
        let skipped = self.operator.skip(machine, context, rows)?;
        self.node.into_iter().for_each(|node| machine.note(node, |counts| counts.rows += skipped as u64));
        self.tally.into_iter().for_each(|tally| machine.tallies[tally].rows += skipped as u64);
        Ok(skipped)
    }

    /// As [`Operator::next`], but it keeps saying zero once the rows have ended.
    #[inline]
    pub fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if self.holding {
            let wanted = if self.singles > 0 { 1 } else { wanted };
            self.singles = self.singles.saturating_sub(1);
            let rows = self.position..self.held.rows.min(self.position + wanted);
            if !rows.is_empty() {
                return Ok(self.yield_held(rows, machine));
            }
            self.holding = false;
        }
        if let Some(rows @ 1..) = self.backlog.as_ref().map(|backlog| backlog.take(machine, &self.columns)) {
            return Ok(self.cut_to_size(machine, rows));
        }
        if self.ended {
            return Ok(0);
        }
        machine.check_now_and_then(context)?;
        let rows = match self.node.filter(|_| machine.profile.is_some()) {
            None => self.operator.next(machine, context, wanted)?,
            Some(node) => self.next_timed(node, machine, context, wanted)?,
        };
        machine.traffic += rows;
        self.ended = rows == 0;
        if let Some(tally) = self.tally {
            let tally = &mut machine.tallies[tally];
            tally.rows += rows as u64;
            tally.whole_runs += u64::from(self.ended && self.restrictions.is_empty());
        }
        let widest: usize = self.wide.iter().map(|&register| machine.registers[register].widest()).sum();
        if widest <= BYTES_PER_ROW {
            return Ok(rows);
        }
        let bytes: usize = self.wide.iter().map(|&register| machine.registers[register].memory_size()).sum();
        machine.traffic += bytes / BYTES_PER_ROW;
        Ok(self.cut_to_size(machine, rows))
    }

    /// Of the `rows` rows just yielded, puts back those that are too much for one batch, and says how many stay.
    #[inline]
    fn cut_to_size(&mut self, machine: &mut Machine, rows: usize) -> usize {
        let columns = self.wide.iter().map(|&register| &machine.registers[register]);
        let keep = rows_within(columns.filter(|column| !self.shares || !column.is_constant()), 0..rows);
        if keep < rows {
            self.put_back(machine, keep, rows);
        }
        keep
    }

    /// Yields as many as make a batch of some rows that were put back.
    fn yield_held(&mut self, rows: Range<usize>, machine: &mut Machine) -> usize {
        let registers = &machine.registers;
        let fixed = self.wide.iter().filter(|&&it| registers.is_fixed(it)).map(|&it| &registers[it]);
        let columns = self.held.columns.iter().chain(fixed).filter(|column| !self.shares || !column.is_constant());
        self.position = rows.start + rows_within(columns, rows.clone());
        self.load_held(rows.start..self.position, machine);
        self.position - rows.start
    }

    fn load_held(&self, rows: Range<usize>, machine: &mut Machine) {
        for (held, &register) in self.held.columns.iter().zip(&self.varying) {
            machine.registers[register].copy_rows(held, rows.clone());
        }
    }

    #[cold]
    fn next_timed(
        &mut self,
        node: NodeId,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        let meter = Meter::start();
        let rows = self.operator.next(machine, context, wanted)?;
        machine.note(node, |counts| {
            counts.rows += rows as u64;
            meter.stop(counts, !std::mem::replace(&mut self.started, true));
        });
        Ok(rows)
    }

    /// As [`Input::next`], with never more rows than are wanted.
    pub fn next_at_most(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        let rows = self.next(machine, context, wanted)?;
        if rows > wanted {
            self.put_back(machine, wanted, rows);
        }
        Ok(rows.min(wanted))
    }

    /// Of the `rows` rows just yielded, leaves the first `keep` in the registers. The others are yielded next.
    pub fn put_back(&mut self, machine: &mut Machine, keep: usize, rows: usize) {
        if self.holding {
            self.position -= rows - keep;
            self.varying.iter().for_each(|&register| machine.registers[register].truncate(keep));
            return;
        }
        if self.held.columns.is_empty() {
            self.held.columns = machine.registers.like(&self.varying);
        }
        for (held, &register) in self.held.columns.iter_mut().zip(&self.varying) {
            std::mem::swap(held, &mut machine.registers[register]);
        }
        (self.held.rows, self.position, self.holding) = (rows, keep, true);
        self.load_held(0..keep, machine);
    }

    /// Whether an error from `next` can wait, and the row that caused it is there to look at, as the only one.
    pub fn shows_failed_row(&self, error: &Error, machine: &Machine) -> bool {
        self.operator.has_failed_at_row() && machine.may_outlive(error)
    }

    /// The next rows for expressions of this pace.
    #[inline]
    pub fn next_for(
        &mut self,
        pace: Pace,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        if pace.is_row_by_row(context) {
            self.next_at_most(machine, context, 1)
        } else {
            self.next(machine, context, wanted)
        }
    }

    /// After computing something for the `rows` rows just yielded has failed: has them yielded again, one at a time.
    /// It gives the error back if that cannot be put down to a later row.
    #[cold]
    pub fn retry_singly(&mut self, error: Error, machine: &mut Machine, rows: usize) -> Result<()> {
        if rows == 1 || !machine.may_outlive(&error) {
            return Err(error);
        }
        self.put_back(machine, 0, rows);
        self.singles = rows;
        Ok(())
    }

    /// Keeps only the `chosen` of the `rows` rows just yielded, and says how many those are.
    pub fn narrow(&self, machine: &mut Machine, chosen: &[u32], rows: usize) -> usize {
        if chosen.len() < rows && !chosen.is_empty() {
            self.varying.iter().for_each(|&register| machine.registers.narrow(register, chosen));
        }
        chosen.len()
    }
}

/// Moves a batch from some registers to others, by position.
pub(crate) struct Transfer(Vec<(Register, Register, bool)>);

impl Transfer {
    pub fn new(registers: &Registers, from: &[Register], to: &[Register]) -> Transfer {
        let mut seen = hashbrown::HashSet::new();
        // A column is copied for all its uses but the last, which may take it.
        let mut moves: Vec<_> = from
            .iter()
            .zip(to)
            .rev()
            .map(|(&from, &to)| (to, from, !registers.is_fixed(from) && seen.insert(from)))
            .collect();
        moves.reverse();
        Transfer(moves)
    }

    #[inline]
    pub fn run(&self, registers: &mut Registers) {
        for &(to, from, take) in &self.0 {
            let (to, from) = registers.pair(to, from);
            if take { std::mem::swap(to, from) } else { to.copy_from(from) }
        }
    }
}
