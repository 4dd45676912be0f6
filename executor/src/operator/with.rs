//! Common table expressions: plain, recursive and writing.

use cottle_plan::{ColumnId, CommonId, Node};
use cottle_types::{Batch, Error, Result, check_stack, interruptible};

use super::{Demand, Input, Operator, Transfer};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::pace::{HeldError, Pace};
use crate::profile::NodeId;
use crate::rows::{Cursor, KeySet, Keys, RowStore, append_range, load_range};

pub(crate) struct CommonTable {
    /// Where further rows come from. A recursion's working table has none.
    definition: Option<Input>,
    /// Whether the definition has been opened for the present rows.
    started: bool,
    writes: bool,
    /// Whether it writes only as far as it is read. Otherwise it does all its work for its first row.
    streams: bool,
    rows: RowStore,
    /// What the definition has failed with, which every reader meets after those rows.
    failure: HeldError,
    pace: Pace,
    /// A register as old as the table, by which its readers are known to depend on it.
    age: Register,
    /// Whether it holds the last round of a recursion.
    is_round: bool,
    /// Whether its rows are made once in an execution.
    is_constant: bool,
}

impl Machine {
    /// Adds the definition's next rows to a common table, if it has more.
    fn extend_common_table(&mut self, number: usize, context: &Context<'_>, wanted: usize) -> Result<bool> {
        check_stack()?;
        self.common_tables[number].failure.repeat()?;
        let Some(mut definition) = self.common_tables[number].definition.take() else { return Ok(false) };
        let is_open = std::mem::replace(&mut self.common_tables[number].started, true);
        let opened = if is_open { Ok(()) } else { definition.open(self, context) };
        let outcome = opened.and_then(|()| definition.next(self, context, wanted));
        let mut failure = HeldError::default();
        self.has_failed_midway |= outcome.is_err() && self.common_tables[number].writes;
        let rows = outcome.or_else(|error| failure.hold(error, self).map(|()| 0))?;
        let table = &mut self.common_tables[number];
        if rows > 0 {
            table.rows.append(&self.registers, &definition.columns, rows, context)?;
        }
        (table.definition, table.failure) = (Some(definition), failure);
        table.failure.repeat().map(|()| rows > 0)
    }

    /// Runs the writing definitions to their ends, however much of them was read.
    pub fn finish_writes(&mut self, context: &Context<'_>) -> Result<()> {
        for number in (0..self.common_tables.len()).rev() {
            let is_unfinished = |table: &CommonTable| table.writes && (table.streams || !table.started);
            while is_unfinished(&self.common_tables[number])
                && interruptible(context.environment, || self.extend_common_table(number, context, BATCH_ROWS))?
            {
            }
        }
        Ok(())
    }

    /// Empties the common tables, for a new execution.
    pub fn forget_common_tables(&mut self) {
        self.common_tables.iter_mut().for_each(CommonTable::forget);
    }
}

impl CommonTable {
    fn forget(&mut self) {
        self.started = false;
        self.failure.forget();
        self.rows.clear();
    }
}

impl Builder<'_> {
    /// Runs `work` with a new common table in scope, whose rows look like those of `columns`.
    fn with_table<T>(
        &mut self,
        id: CommonId,
        columns: &[Register],
        pace: Pace,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(usize, T)> {
        let (number, age) = (self.machine.common_tables.len(), self.fixed(cottle_types::Type::BOOL));
        let rows = RowStore::new(self.machine.registers.like(columns));
        self.machine.common_tables.push(CommonTable {
            definition: None,
            started: false,
            writes: false,
            streams: false,
            rows,
            failure: HeldError::default(),
            pace,
            age,
            is_round: false,
            is_constant: false,
        });
        self.scope.common_tables.push((id, number));
        let built = work(self)?;
        self.scope.common_tables.pop();
        Ok((number, built))
    }
}

struct With {
    table: usize,
    input: Input,
}

pub(crate) fn with(
    builder: &mut Builder<'_>,
    id: CommonId,
    definition: &Node,
    writes: bool,
    input: &Node,
) -> Result<Built> {
    let outside = std::mem::replace(&mut builder.in_definition, true);
    // Its readers can tell how far it has got only through a function.
    let streams = writes && builder.has_changing_state() && !builder.plan.effects.only_draws;
    builder.is_returning = streams;
    let definition = builder.node(definition)?;
    builder.in_definition = outside;
    let (table, input) = builder.with_table(id, &definition.columns, definition.pace, |builder| {
        let is_constant = !builder.in_loop && !builder.in_recursion && builder.pinned.is_empty();
        builder.machine.common_tables.last_mut().into_iter().for_each(|table| table.is_constant = is_constant);
        builder.input(input)
    })?;
    let common = &mut builder.machine.common_tables[table];
    (common.definition, common.writes, common.streams) = (Some(definition), writes, streams);
    Ok((Box::new(With { table, input: input.sharing() }), None))
}

impl Operator for With {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let table = &mut machine.common_tables[self.table];
        // A write happens once in an execution, however often this node runs.
        if !table.writes {
            table.forget();
        }
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        self.input.next(machine, context, wanted)
    }
}

struct CommonScan {
    table: usize,
    cursor: Cursor,
    rows_read: usize,
    output: Vec<Register>,
}

pub(crate) fn scan(builder: &mut Builder<'_>, id: CommonId, columns: &[ColumnId]) -> Result<Built> {
    let Some(&(_, table)) = builder.scope.common_tables.iter().rfind(|entry| entry.0 == id) else {
        return Err(Error::internal("the plan reads a common table outside its scope"));
    };
    // What a recheck makes of the statement's own tables serves all of its runs.
    if builder.pinned.is_empty() || !builder.machine.common_tables[table].is_constant {
        builder.depend_on(builder.machine.common_tables[table].age);
    }
    builder.slow_to(builder.machine.common_tables[table].pace);
    Ok((
        Box::new(CommonScan { table, cursor: Cursor::default(), rows_read: 0, output: builder.define_all(columns) }),
        None,
    ))
}

impl Operator for CommonScan {
    fn open(&mut self, _: &mut Machine, _: &Context<'_>) -> Result<()> {
        (self.cursor, self.rows_read) = (Cursor::default(), 0);
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        loop {
            let table = &mut machine.common_tables[self.table];
            let is_read = self.rows_read == table.rows.len();
            if is_read && table.is_round {
                return Ok(0);
            }
            let rows =
                if is_read { 0 } else { table.rows.read(&mut self.cursor, &mut machine.registers, &self.output)? };
            self.rows_read += rows;
            if rows > 0 || !machine.extend_common_table(self.table, context, wanted)? {
                return Ok(rows);
            }
        }
    }
}

struct Recursive {
    node: NodeId,
    table: usize,
    /// The initial query and the step.
    terms: [(Input, Transfer); 2],
    stepping: bool,
    /// The rows of the round in progress.
    round: RowStore,
    distinct: Option<(Keys, KeySet)>,
    new: Vec<u32>,
    demand: Demand,
    output: Vec<Register>,
    /// The rows of several short rounds, which are yielded together.
    gathered: Batch,
    /// What the round after those has failed with.
    failure: HeldError,
    has_ended: bool,
}

pub(crate) fn recursive(
    builder: &mut Builder<'_>,
    node: &Node,
    id: CommonId,
    [initial, step]: [&Node; 2],
    distinct: bool,
) -> Result<Built> {
    let types = builder.types(&node.output);
    let output: Vec<Register> = types.iter().map(|&ty| builder.varying(ty)).collect();
    let initial = builder.node(initial)?;
    let outside = std::mem::replace(&mut builder.in_recursion, true);
    let (table, step) = builder.with_table(id, &output, Pace::Batches, |builder| builder.node(step))?;
    builder.in_recursion = outside;
    builder.machine.common_tables[table].is_round = true;
    let registers = &builder.machine.registers;
    let recursive = Recursive {
        node: NodeId::of(node),
        table,
        terms: [initial, step]
            .map(|term| (Transfer::new(registers, &term.columns, &output), term))
            .map(|(transfer, term)| (term, transfer)),
        stepping: false,
        round: RowStore::new(registers.like(&output)),
        distinct: distinct.then(|| (Keys::new(types), KeySet::default())),
        new: Vec::new(),
        demand: Demand::default(),
        output: output.clone(),
        gathered: Batch { columns: registers.like(&output), rows: 0 },
        failure: HeldError::default(),
        has_ended: false,
    };
    Ok((Box::new(recursive), Some(output)))
}

impl Operator for Recursive {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        (self.stepping, self.demand) = (false, Demand::default());
        self.has_ended = false;
        self.failure.forget();
        self.round.clear();
        self.distinct.iter_mut().for_each(|(_, seen)| seen.clear());
        self.terms[0].0.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        /// Rounds of fewer rows are gathered, for a reader that wants a whole batch, up to this many rows or bytes.
        const SHORT_ROUND: usize = 64;
        const GATHERED_BYTES: usize = 16 << 10;
        self.failure.raise()?;
        let mut rows = self.advance(machine, context, wanted)?;
        let has_effects = self.terms.iter().any(|(term, _)| term.pace != Pace::Batches);
        if !(1..SHORT_ROUND).contains(&rows) || wanted < BATCH_ROWS || has_effects {
            return Ok(rows);
        }
        self.gathered.clear();
        while rows > 0 {
            append_range(&mut self.gathered, &machine.registers, &self.output, 0..rows);
            if self.gathered.rows >= SHORT_ROUND || self.gathered.memory_size() >= GATHERED_BYTES {
                break;
            }
            rows = self.advance(machine, context, wanted).or_else(|it| self.failure.hold(it, machine).map(|()| 0))?;
        }
        load_range(&self.gathered, 0..self.gathered.rows, &mut machine.registers, &self.output);
        Ok(self.gathered.rows)
    }
}

impl Recursive {
    /// Puts the next rows of the current round, or of the next, in the output registers.
    #[inline]
    fn advance(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        while !self.has_ended {
            let (term, transfer) = &mut self.terms[usize::from(self.stepping)];
            let mut rows = term.next(machine, context, self.demand.grow(wanted))?;
            if rows == 0 {
                self.has_ended = self.round.is_empty();
                if self.has_ended {
                    break;
                }
                std::mem::swap(&mut self.round, &mut machine.common_tables[self.table].rows);
                self.round.clear();
                self.stepping = true;
                self.terms[1].0.open(machine, context)?;
                continue;
            }
            if let Some((keys, seen)) = &mut self.distinct {
                keys.load_registers(&machine.registers, &term.columns, rows, context.environment)?;
                seen.insert(keys, &mut self.new, context)?;
                machine.note_space(self.node, seen.memory_size(), seen.spilled_size());
                rows = term.narrow(machine, &self.new, rows);
            }
            if rows > 0 {
                transfer.run(&mut machine.registers);
                self.round.append(&machine.registers, &self.output, rows, context)?;
                return Ok(rows);
            }
        }
        Ok(0)
    }
}
