//! INTERSECT and EXCEPT, by counting the left side's distinct rows on both sides.
//!
//! Once the table is full, rows that are not in it go to partitions, which are counted one pair at a time.

use cottle_plan::Node;
use cottle_types::{Batch, Result};

use super::{Input, Operator};
use crate::Context;
use crate::batch_size::{gather, gathered_within};
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::profile::NodeId;
use crate::rows::{ABSENT, Cursor, KeyTable, Keys, Partitions, RowStore, append_rows};

struct SetOperation {
    node: NodeId,
    except: bool,
    all: bool,
    sides: [Input; 2],
    keys: Keys,
    table: KeyTable,
    memory: Reservation,
    rows: Batch,
    /// How often each row occurs on the left and on the right.
    counts: Vec<[u64; 2]>,
    ids: Vec<u32>,
    chosen: Vec<u32>,
    counted: bool,
    /// The row to yield next, and how often it has been yielded.
    position: (usize, u64),
    waiting: Vec<([RowStore; 2], u32)>,
    output: Vec<Register>,
}

pub(crate) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    [left, right]: [&Node; 2],
    except: bool,
    all: bool,
) -> Result<Built> {
    let types = builder.types(&node.output);
    let output: Vec<Register> = types.iter().map(|&ty| builder.varying(ty)).collect();
    let operation = SetOperation {
        node: NodeId::of(node),
        except,
        all,
        sides: [builder.node(left)?, builder.node(right)?],
        rows: Batch::new(&types),
        keys: Keys::new(types),
        table: KeyTable::default(),
        memory: Reservation::default(),
        counts: Vec::new(),
        ids: Vec::new(),
        chosen: Vec::new(),
        counted: false,
        position: (0, 0),
        waiting: Vec::new(),
        output: output.clone(),
    };
    Ok((Box::new(operation), Some(output)))
}

impl SetOperation {
    /// Counts a pair of partitions, or the inputs.
    fn count(
        &mut self,
        mut stores: Option<[RowStore; 2]>,
        depth: u32,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        self.table.clear();
        self.rows.clear();
        self.counts.clear();
        self.position = (0, 0);
        let mut overflow: Option<[Partitions; 2]> = None;
        for side in 0..2 {
            let mut cursor = Cursor::default();
            while let rows @ 1.. = match &mut stores {
                Some(stores) => stores[side].read(&mut cursor, &mut machine.registers, &self.sides[side].varying)?,
                None => self.sides[side].next(machine, context, BATCH_ROWS)?,
            } {
                context.environment.check_interrupt()?;
                let (registers, columns) = (&machine.registers, &self.sides[side].columns);
                self.keys.load_registers(registers, columns, rows, context.environment)?;
                if side == 0 && overflow.is_none() {
                    self.table.insert_noting_new(&self.keys, &mut self.ids, &mut self.chosen);
                    append_rows(&mut self.rows, registers, columns, &self.chosen);
                    self.counts.resize(self.rows.rows, [0, 0]);
                    if depth < Partitions::DEEPEST && !self.memory.allows(self.memory_size(), context.work_mem, context)
                    {
                        overflow =
                            Some([0, 1].map(|side| Partitions::new(registers, &self.sides[side].varying, depth)));
                    }
                } else {
                    self.table.find(&self.keys, &mut self.ids);
                }
                self.ids.iter().filter(|&&id| id != ABSENT).for_each(|&id| self.counts[id as usize][side] += 1);
                if let Some(overflow) = &mut overflow {
                    overflow[side].add(registers, self.keys.hashes(), |row| self.ids[row] == ABSENT, context)?;
                }
            }
        }
        if let Some([left, right]) = overflow {
            let pairs = left.finish(context)?.into_iter().zip(right.finish(context)?);
            self.waiting.extend(pairs.filter(|pair| !pair.0.is_empty()).map(|pair| (pair.into(), depth + 1)));
        }
        let spilled = self.waiting.iter().flat_map(|entry| &entry.0).map(RowStore::spilled_size).sum();
        machine.note_space(self.node, self.memory_size(), spilled);
        Ok(())
    }

    fn memory_size(&self) -> usize {
        self.table.memory_size() + self.rows.memory_size() + size_of_val(&self.counts[..])
    }

    /// Leaves for later those of the chosen rows that are too much for one batch. They were chosen from `start` on.
    fn cut_chosen(&mut self, start: (usize, u64)) {
        let count =
            gathered_within(self.rows.columns.iter().map(|column| (column, &self.chosen[..])), self.chosen.len());
        if let Some(&next) = self.chosen.get(count) {
            let given = self.chosen[..count].iter().filter(|&&row| row == next).count() as u64;
            self.position = (next as usize, given + if next as usize == start.0 { start.1 } else { 0 });
            self.chosen.truncate(count);
        }
    }

    fn copies(&self, [left, right]: [u64; 2]) -> u64 {
        match (self.except, self.all) {
            (true, true) => left.saturating_sub(right),
            (true, false) => u64::from(right == 0),
            (false, true) => left.min(right),
            (false, false) => u64::from(right > 0),
        }
    }
}

impl Operator for SetOperation {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.counted = false;
        self.waiting.clear();
        self.sides.iter_mut().try_for_each(|side| side.open(machine, context))
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.counted, true) {
            self.count(None, 0, machine, context)?;
        }
        loop {
            self.chosen.clear();
            let start = self.position;
            while let ((row, given), true) =
                (self.position, self.chosen.len() < wanted && self.position.0 < self.counts.len())
            {
                let more = given < self.copies(self.counts[row]);
                self.chosen.extend(more.then_some(row as u32));
                self.position = if more { (row, given + 1) } else { (row + 1, 0) };
            }
            if !self.chosen.is_empty() {
                self.cut_chosen(start);
                self.output
                    .iter()
                    .zip(&self.rows.columns)
                    .for_each(|(&to, from)| gather(&mut machine.registers[to], from, &self.chosen));
                return Ok(self.chosen.len());
            }
            let Some((stores, depth)) = self.waiting.pop() else { return Ok(0) };
            self.count(Some(stores), depth, machine, context)?;
        }
    }
}
