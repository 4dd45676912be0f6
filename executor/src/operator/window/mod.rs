//! Window functions. The operator gathers whole partitions, a batch's worth or one large one, computes each call over
//! each of them, and yields their rows. The rows wait in a store that spills. The calls' arguments and results, which
//! are read in any order, stay in memory.

mod frame;
mod function;

use std::ops::Range;

use cottle_optimizer::plan;
use cottle_types::{Batch, Result};

use self::function::WindowCall;
use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Steps;
use crate::machine::{Machine, Register};
use crate::memory::Reservation;
use crate::profile::NodeId;
use crate::rows::{Cursor, OrderedKey, RowStore, Runs, append_range, load_range};

/// The rows of one partition among those gathered.
struct Partition<'a> {
    batch: &'a Batch,
    rows: Range<usize>,
    /// The first row of each group of peers, then the end of the partition.
    peers: &'a [usize],
}

impl Partition<'_> {
    /// Each row, with the number of its group of peers.
    fn each_row(&self) -> impl Iterator<Item = (usize, usize)> {
        self.peers
            .windows(2)
            .enumerate()
            .flat_map(|(group, bounds)| (bounds[0]..bounds[1]).map(move |row| (row, group)))
    }
}

/// The registers whose rows are gathered, each once.
#[derive(Default)]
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
    /// The registers of the window's own input, and their rows.
    passed: Vec<Register>,
    store: RowStore,
    position: Cursor,
    gathered: Vec<Register>,
    partition_runs: Runs,
    peer_runs: Runs,
    calls: Vec<WindowCall>,
    rows: Batch,
    memory: Reservation,
    /// The first rows of the gathered partitions and groups of peers.
    partitions: Vec<usize>,
    peers: Vec<usize>,
    starts: Vec<u32>,
    results: Batch,
    output: Vec<Register>,
    yielded: usize,
    demand: Demand,
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &plan::Node, window: &plan::Window) -> Result<Built> {
    let (input, mut steps) = (builder.input(&window.input)?, Steps::default());
    let (passed, mut gathered) = (input.varying.clone(), Gathered::default());
    let partition_key =
        OrderedKey::ascending(&builder.look_up_all(&window.partition_by)?, &builder.types(&window.partition_by));
    let peer_key = builder.sort_key(&window.order_by)?;
    let call = |call| WindowCall::build(builder, window, call, &mut steps, &mut gathered);
    let calls = window.calls.iter().map(call).collect::<Result<_>>()?;
    let columns: Vec<_> = window.calls.iter().map(|call| call.column).collect();
    let window = Window {
        node: NodeId::of(node),
        rows: Batch { columns: builder.machine.registers.like(&gathered.0), rows: 0 },
        input: builder.computed(input, steps, [&passed[..], &gathered.0].concat()),
        store: RowStore::new(builder.machine.registers.like(&passed)),
        position: Cursor::default(),
        gathered: gathered.0,
        passed,
        partition_runs: Runs::new(partition_key),
        peer_runs: Runs::new(peer_key),
        calls,
        memory: Reservation::default(),
        partitions: Vec::new(),
        peers: Vec::new(),
        starts: Vec::new(),
        results: Batch::new(&builder.types(&columns)),
        output: builder.define_all(&columns),
        yielded: 0,
        demand: Demand::default(),
    };
    Ok((Box::new(window), None))
}

impl Window {
    /// Replaces `rows` with at least one whole partition, unless the input has ended.
    fn gather(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<()> {
        self.rows.clear();
        self.partitions.clear();
        self.store.clear();
        self.position = Cursor::default();
        self.peers.clear();
        self.calls.iter_mut().for_each(|call| call.frame.clear());
        self.partition_runs.restart();
        let mut complete = false;
        while !complete && let mut rows @ 1.. = self.input.next(machine, context, self.demand.grow(wanted))? {
            self.partition_runs.starts(&machine.registers, rows, context.environment, &mut self.starts)?;
            complete = !self.starts.is_empty() && self.partitions.len() + self.starts.len() > 1;
            if complete && let Some(last) = self.starts.pop() {
                // The last partition may go on in the next batch.
                self.input.put_back(machine, last as usize, rows);
                rows = last as usize;
            }
            let (base, mut starts) = (self.rows.rows, self.starts.iter().peekable());
            for row in 0..rows {
                let starts_partition = starts.next_if(|&&start| start as usize == row).is_some();
                self.partitions.extend(starts_partition.then_some(base + row));
                if self.peer_runs.starts_at(&machine.registers, row, context.environment)? || starts_partition {
                    self.peers.push(base + row);
                }
            }
            if rows > 0 {
                append_range(&mut self.rows, &machine.registers, &self.gathered, 0..rows);
                self.store.append(&machine.registers, &self.passed, rows, context)?;
                let results = self.rows.rows * self.calls.len() * size_of::<i64>();
                self.memory.require(
                    self.rows.memory_size() + size_of_val(&self.peers[..]) + results,
                    "rows of a window partition",
                    context,
                )?;
                self.calls.iter_mut().try_for_each(|call| call.frame.gather_edges(machine, context, rows))?;
            }
        }
        self.partitions.push(self.rows.rows);
        self.peers.push(self.rows.rows);
        Ok(())
    }

    fn compute(&mut self, context: &Context<'_>) -> Result<()> {
        self.results.clear();
        let mut peers = &self.peers[..];
        for bounds in self.partitions.windows(2) {
            let count = peers.partition_point(|&start| start < bounds[1]);
            let partition = Partition { batch: &self.rows, rows: bounds[0]..bounds[1], peers: &peers[..=count] };
            peers = &peers[count..];
            for (call, out) in self.calls.iter_mut().zip(&mut self.results.columns) {
                call.compute(&partition, context.environment, out)?;
            }
        }
        Ok(())
    }
}

impl Operator for Window {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.rows.clear();
        (self.yielded, self.demand) = (0, Demand::default());
        self.calls.iter_mut().try_for_each(|call| call.frame.open(machine, context))?;
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if self.yielded == self.rows.rows {
            self.gather(machine, context, wanted)?;
            self.compute(context)?;
            machine.note_space(
                self.node,
                self.rows.memory_size() + self.results.memory_size(),
                self.store.spilled_size(),
            );
            self.yielded = 0;
        }
        let rows =
            self.yielded..self.yielded + self.store.read(&mut self.position, &mut machine.registers, &self.passed)?;
        self.yielded = rows.end;

        load_range(&self.results, rows.clone(), &mut machine.registers, &self.output);
        Ok(rows.len())
    }
}
