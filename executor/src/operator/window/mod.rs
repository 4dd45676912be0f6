//! Window functions. The input's rows are numbered as they come and kept in two stores that spill: one of what is
//! passed on, and one of what the calls read. Each call goes as far as the rows so far allow, the rows that all have
//! done are yielded, and those that no frame can reach any more are discarded. So only a call that looks to the end of
//! its partition makes all of it wait.

mod aggregate;
mod frame;
mod function;
mod partials;

use std::collections::VecDeque;
use std::ops::Range;

use cottle_plan as plan;
use cottle_types::{Batch, Column, Error, Result, Type, WindowFunction};

use self::function::WindowCall;
use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Steps;
use crate::machine::{BATCH_BYTES, Machine, Register};
use crate::pace::HeldError;
use crate::profile::NodeId;
use crate::rows::{OrderedKey, Reader, RowStore, Runs};

/// The position, among the gathered columns, of the number of each row's group of peers.
const GROUP: usize = 0;

/// The rows of one partition that have been gathered, and whether those are all.
struct Partition<'a> {
    store: &'a RowStore,
    rows: Range<usize>,
    is_complete: bool,
}

impl Partition<'_> {
    fn end(&self) -> Option<usize> {
        self.is_complete.then_some(self.rows.end)
    }
}

/// The row whose result is being computed.
struct Current<'a> {
    row: usize,
    /// Where its gathered values are.
    batch: &'a Batch,
    at: usize,
    group: i64,
    first_peer: usize,
}

/// The registers whose rows are gathered, each once.
struct Gathered(Vec<Register>);

impl Gathered {
    fn position(&mut self, register: Register) -> usize {
        self.0.iter().position(|&known| known == register).unwrap_or_else(|| {
            self.0.push(register);
            self.0.len() - 1
        })
    }
}

struct Window {
    node: NodeId,
    input: Input,
    ended: bool,
    /// What the row after the gathered ones has failed with, if their results do not depend on it.
    failure: HeldError,
    /// Whether no call looks past the current row's peers.
    stops_at_peers: bool,
    /// The registers of the window's own input, and their rows.
    passed: Vec<Register>,
    passed_rows: RowStore,
    reader: Reader,
    gathered: Vec<Register>,
    gathered_rows: RowStore,
    partition_runs: Runs,
    peer_runs: Runs,
    /// Whether those two have keys that matter.
    is_partitioned: bool,
    tells_peers: bool,
    /// The first row of each partition that has rows to yield, and the number of the last group of peers.
    partitions: VecDeque<usize>,
    group: i64,
    calls: Vec<WindowCall>,
    /// For each call, its results from the first row that has not been yielded.
    results: Vec<Column>,
    output: Vec<Register>,
    yielded: usize,
    demand: Demand,
}

fn stops_at_peers(call: &plan::WindowCall) -> bool {
    use WindowFunction::*;
    match call.function.window_function() {
        Some(RowNumber | Rank | DenseRank) => true,
        Some(Lag) => call.arguments.len() == 1,
        Some(Lead | PercentRank | CumeDist | Ntile) => false,
        Some(FirstValue | LastValue | NthValue) | None => {
            matches!(call.frame.end, plan::FrameBound::CurrentRow | plan::FrameBound::Preceding(_))
        }
    }
}

fn looks_at_peers(call: &plan::WindowCall) -> bool {
    use WindowFunction::*;
    match call.function.window_function() {
        Some(RowNumber | Lag | Lead | Ntile) => false,
        Some(Rank | DenseRank | PercentRank | CumeDist) => true,
        Some(FirstValue | LastValue | NthValue) | None => {
            call.frame.units != plan::FrameUnits::Rows
                || matches!(call.frame.exclusion, plan::FrameExclusion::Group | plan::FrameExclusion::Ties)
        }
    }
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &plan::Node, window: &plan::Window) -> Result<Built> {
    let (input, mut steps) = (builder.input(&window.input)?, Steps::default());
    let (passed, mut gathered) = (input.varying.clone(), Gathered(vec![builder.varying(Type::INT8)]));
    let partition_key =
        OrderedKey::ascending(&builder.look_up_all(&window.partition_by)?, &builder.types(&window.partition_by));
    let peer_key = builder.sort_key(&window.order_by)?;
    let call = |call| WindowCall::build(builder, window, call, &mut steps, &mut gathered);
    let calls = window.calls.iter().map(call).collect::<Result<_>>()?;
    let columns: Vec<_> = window.calls.iter().map(|call| call.column).collect();
    let fixed = gathered.0.iter().copied().filter(|&register| builder.machine.registers.is_fixed(register));
    let read = passed.iter().copied().chain(steps.results()).chain(fixed).collect();
    let window = Window {
        node: NodeId::of(node),
        input: builder.computed(input, steps, read),
        ended: false,
        failure: HeldError::default(),
        stops_at_peers: window.calls.iter().all(stops_at_peers),
        passed_rows: RowStore::new(builder.machine.registers.like(&passed)),
        passed,
        reader: Reader::default(),
        gathered_rows: RowStore::new(builder.machine.registers.like(&gathered.0)),
        gathered: gathered.0,
        partition_runs: Runs::new(partition_key),
        peer_runs: Runs::new(peer_key),
        is_partitioned: !window.partition_by.is_empty(),
        tells_peers: !window.order_by.is_empty() && window.calls.iter().any(looks_at_peers),
        partitions: VecDeque::new(),
        group: 0,
        calls,
        results: Batch::new(&builder.types(&columns)).columns,
        output: builder.define_all(&columns),
        yielded: 0,
        demand: Demand::default(),
    };
    Ok((Box::new(window), None))
}

impl Window {
    /// Adds the input's next batch to the stores.
    fn gather(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<()> {
        let rows = match self.input.next(machine, context, wanted) {
            Ok(rows) => rows,
            Err(error) => self.end_before_failed_row(error, machine, context).map(|()| 0)?,
        };
        self.ended = rows == 0;
        if self.ended {
            return Ok(());
        }
        let (known, groups) = (self.gathered_rows.len(), self.gathered[GROUP]);
        machine.registers[groups].clear();
        for row in 0..rows {
            // With no key, only the first row of all starts a run.
            let starts = |runs: &mut Runs, has_key: bool| match has_key || known + row == 0 {
                true => runs.starts_at(&machine.registers, row, context.environment),
                false => Ok(false),
            };
            let starts_partition = starts(&mut self.partition_runs, self.is_partitioned)?;
            let starts_group = starts(&mut self.peer_runs, self.tells_peers)?;
            self.partitions.extend(starts_partition.then_some(known + row));
            self.group += i64::from(starts_partition || starts_group);
            machine.registers[groups].push_int(self.group);
        }
        self.calls.iter_mut().try_for_each(|call| call.frame.compute_edges(machine, context, rows))?;
        self.gathered_rows.append(&machine.registers, &self.gathered, rows, context)?;
        self.passed_rows.append(&machine.registers, &self.passed, rows, context)?;
        let stores = [&self.gathered_rows, &self.passed_rows];
        let (memory, spilled) = (stores.map(RowStore::memory_size), stores.map(RowStore::spilled_size));
        machine.note_space(self.node, memory.iter().sum(), spilled.iter().sum());
        Ok(())
    }

    /// Holds the error of a row that the rows before it only waited to see.
    #[cold]
    fn end_before_failed_row(&mut self, error: Error, machine: &Machine, context: &Context<'_>) -> Result<()> {
        let (registers, environment) = (&machine.registers, context.environment);
        let is_beyond = self.input.shows_failed_row(&error, machine)
            && (self.partition_runs.starts_at(registers, 0, environment)?
                || (self.stops_at_peers && self.peer_runs.starts_at(registers, 0, environment)?));
        if is_beyond { self.failure.hold(error, machine) } else { Err(error) }
    }

    /// Takes each call as far as it can go before `end`, and gives the first row that some call has not done.
    fn compute(&mut self, end: usize, context: &Context<'_>) -> Result<usize> {
        let store = &self.gathered_rows;
        for (call, out) in self.calls.iter_mut().zip(&mut self.results) {
            for (index, &start) in self.partitions.iter().enumerate().take_while(|pair| *pair.1 < end) {
                let next = self.partitions.get(index + 1).copied();
                let (rows, is_complete) = (start..next.unwrap_or(store.len()), next.is_some() || self.ended);
                call.compute(&Partition { store, rows, is_complete }, end, context, out)?;
            }
        }
        Ok(self.calls.iter().map(|call| call.position).fold(end, usize::min))
    }

    fn yield_rows(&mut self, end: usize, machine: &mut Machine) -> Result<usize> {
        let (first, mut bytes) = (self.yielded, 0);
        self.passed.iter().for_each(|&register| machine.registers[register].clear());
        while self.yielded < end && bytes < BATCH_BYTES {
            let (batch, at) = self.reader.seek(&self.passed_rows, self.yielded)?;
            let rows = at..batch.rows.min(at + end - self.yielded);
            self.yielded += rows.len();
            for (from, &to) in batch.columns.iter().zip(&self.passed) {
                machine.registers[to].extend_from(from, rows.clone());
            }
            bytes = self.passed.iter().map(|&register| machine.registers[register].memory_size()).sum();
        }
        let (end, count) = (self.yielded, self.yielded - first);
        for (results, &register) in self.results.iter_mut().zip(&self.output) {
            let out = &mut machine.registers[register];
            std::mem::swap(out, results);
            results.clear();
            results.extend_from(out, count..out.len());
            out.truncate(count);
        }
        while self.partitions.get(1).is_some_and(|&start| start <= end) {
            self.partitions.pop_front();
        }
        self.passed_rows.discard_before(end);
        self.gathered_rows.discard_before(self.calls.iter().map(|call| call.oldest).fold(end, usize::min));
        Ok(count)
    }
}

impl Operator for Window {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.passed_rows.clear();
        self.gathered_rows.clear();
        self.partitions.clear();
        self.failure.forget();
        self.partition_runs.restart();
        self.results.iter_mut().for_each(Column::clear);
        (self.ended, self.yielded, self.reader, self.demand) = Default::default();
        self.calls.iter_mut().try_for_each(|call| call.open(machine, context))?;
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        loop {
            let wanted = self.demand.grow(wanted);
            let done = self.compute(self.gathered_rows.len().min(self.yielded + wanted), context)?;
            if done > self.yielded {
                return self.yield_rows(done, machine);
            } else if self.ended {
                return self.failure.raise().map(|()| 0);
            }
            self.gather(machine, context, wanted)?;
        }
    }
}
