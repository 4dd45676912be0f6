//! The hash join. A right side that does not fit in memory is split into partitions, the left side likewise, and
//! the pairs of partitions are joined in further rounds, splitting again where one is still too large.

use cottle_optimizer::plan::{self, JoinKey, JoinKind, Node};
use cottle_types::{Batch, Result};

use super::{Matcher, NO_ROW, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::Input;
use crate::profile::NodeId;
use crate::rows::{ABSENT, Cursor, KeyTable, Keys, Partitions, RowStore, append_range, load_range};

/// A pair of partitions, and how many times their rows have been split.
struct Round {
    left: RowStore,
    right: RowStore,
    depth: u32,
}

struct HashJoin {
    node: NodeId,
    right: Input,
    left_keys: Vec<Register>,
    right_keys: Vec<Register>,
    /// The left keys in which NULL matches nothing.
    strict_keys: Vec<Register>,
    keeps_unmatched_left: bool,
    /// Whether the table may serve again when the join is reopened, and the execution that it is good for.
    invariant: bool,
    built_in: u64,
    built: bool,
    keys: Keys,
    table: KeyTable,
    rows: Batch,
    /// For each key, its first row; for each row, the next with the same key. Both are empty while every key has
    /// one row, which then has the key's number.
    first: Vec<u32>,
    following: Vec<u32>,
    /// For each left row, its next candidate.
    candidates: Vec<u32>,
    round: Option<(Round, Cursor)>,
    waiting: Vec<Round>,
}

pub(super) fn build(
    builder: &mut Builder<'_>,
    node: &Node,
    join: &plan::Join,
    keys: &[JoinKey],
) -> Result<(Input, Box<dyn Matcher>)> {
    let (left, left_keys) = builder.keyed_side(&join.left, keys.iter().map(|key| &key.left))?;
    let ((right, right_keys), invariant) =
        builder.watching(|builder| builder.keyed_side(&join.right, keys.iter().map(|key| &key.right)))?;
    let matcher = HashJoin {
        node: NodeId::of(node),
        rows: Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 },
        right,
        strict_keys: keys
            .iter()
            .zip(&left_keys)
            .filter(|(key, _)| !key.nulls_equal)
            .map(|(_, &register)| register)
            .collect(),
        left_keys,
        right_keys,
        keeps_unmatched_left: matches!(join.kind, JoinKind::Left | JoinKind::Full | JoinKind::Anti),
        invariant,
        built_in: 0,
        built: false,
        keys: Keys::new(keys.iter().map(|key| key.left.ty).collect()),
        table: KeyTable::default(),
        first: Vec::new(),
        following: Vec::new(),
        candidates: Vec::new(),
        round: None,
        waiting: Vec::new(),
    };
    Ok((left, Box::new(matcher)))
}

impl HashJoin {
    fn clear_table(&mut self) {
        self.table.clear();
        self.rows.clear();
        self.first.clear();
        self.following.clear();
    }

    fn memory_size(&self) -> usize {
        self.table.memory_size() + self.rows.memory_size() + 2 * size_of_val(&self.following[..])
    }

    /// Reads and hashes the next rows of this round's right side.
    fn read_right(&mut self, cursor: &mut Cursor, machine: &mut Machine, context: &Context<'_>) -> Result<usize> {
        context.environment.check_interrupt()?;
        let rows = match &mut self.round {
            Some((round, _)) => round.right.read(cursor, &mut machine.registers, &self.right.varying)?,
            None => self.right.next(machine, context, BATCH_ROWS)?,
        };
        self.keys.load_registers(&machine.registers, &self.right_keys, rows, context.environment)?;
        Ok(rows)
    }

    fn read_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        context.environment.check_interrupt()?;
        let rows = match &mut self.round {
            Some((round, cursor)) => round.left.read(cursor, &mut machine.registers, &left.varying)?,
            None => left.next(machine, context, wanted)?,
        };
        self.keys.load_registers(&machine.registers, &self.left_keys, rows, context.environment)?;
        Ok(rows)
    }

    /// Fills the table, or else moves both sides to partitions and leaves it empty.
    fn build_table(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.clear_table();
        let (mut cursor, depth) = (Cursor::default(), self.round.as_ref().map_or(0, |round| round.0.depth));
        while let rows @ 1.. = self.read_right(&mut cursor, machine, context)? {
            let known = self.rows.rows;
            self.table.insert(&self.keys, &mut self.candidates);
            append_range(&mut self.rows, &machine.registers, &self.right.columns, 0..rows);
            if self.table.len() < self.rows.rows {
                if self.following.is_empty() {
                    self.following.extend(0..known as u32);
                }
                self.following.extend(&self.candidates);
            }
            // Splitting cannot part the rows of one key.
            if self.memory_size() > context.work_mem && depth < Partitions::DEEPEST && self.table.len() > 1 {
                return self.partition(left, cursor, depth, machine, context);
            }
        }
        // Until now `following` has held each row's key. Linking from the back keeps a key's rows in order.
        self.first.resize(if self.following.is_empty() { 0 } else { self.table.len() }, NO_ROW);
        for (row, link) in self.following.iter_mut().enumerate().rev() {
            *link = std::mem::replace(&mut self.first[*link as usize], row as u32);
        }
        self.built_in = if self.invariant && self.round.is_none() { machine.execution } else { 0 };
        machine.note_space(self.node, self.memory_size(), 0);
        Ok(())
    }

    fn partition(
        &mut self,
        left: &mut Input,
        mut cursor: Cursor,
        depth: u32,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let mut parts = Partitions::new(&machine.registers, &self.right.varying, depth);
        for start in (0..self.rows.rows).step_by(BATCH_ROWS) {
            let rows = start..self.rows.rows.min(start + BATCH_ROWS);
            load_range(&self.rows, rows.clone(), &mut machine.registers, &self.right.columns);
            self.keys.load_registers(&machine.registers, &self.right_keys, rows.len(), context.environment)?;
            parts.add(&machine.registers, self.keys.hashes(), |_| true, context)?;
        }
        self.clear_table();
        while self.read_right(&mut cursor, machine, context)? > 0 {
            parts.add(&machine.registers, self.keys.hashes(), |_| true, context)?;
        }
        let (right_parts, mut parts) =
            (parts.finish(context)?, Partitions::new(&machine.registers, &left.varying, depth));
        while self.read_left(left, machine, context, BATCH_ROWS)? > 0 {
            parts.add(&machine.registers, self.keys.hashes(), |_| true, context)?;
        }
        let rounds = parts.finish(context)?.into_iter().zip(right_parts).map(|(left, right)| Round {
            left,
            right,
            depth: depth + 1,
        });
        self.waiting.extend(rounds.filter(|round| !round.left.is_empty() || !round.right.is_empty()));
        let spilled = self.waiting.iter().map(|round| round.left.spilled_size() + round.right.spilled_size()).sum();
        machine.note_space(self.node, 0, spilled);
        Ok(())
    }
}

impl Matcher for HashJoin {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.round = None;
        self.waiting.clear();
        self.built = self.built_in == machine.execution;
        left.open(machine, context)?;
        if self.built { Ok(()) } else { self.right.open(machine, context) }
    }

    fn next_left(
        &mut self,
        left: &mut Input,
        machine: &mut Machine,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        if !std::mem::replace(&mut self.built, true) {
            self.build_table(left, machine, context)?;
        }
        if self.rows.rows == 0 && !self.keeps_unmatched_left {
            return Ok(0);
        }
        let rows = self.read_left(left, machine, context, wanted)?;
        self.table.find(&self.keys, &mut self.candidates);
        if !self.first.is_empty() {
            self.candidates.iter_mut().filter(|id| **id != ABSENT).for_each(|id| *id = self.first[*id as usize]);
        }
        for key in self.strict_keys.iter().map(|&key| &machine.registers[key]).filter(|key| key.has_nulls()) {
            (0..rows).filter(|&row| key.is_null(row)).for_each(|row| self.candidates[row] = NO_ROW);
        }
        Ok(rows)
    }

    fn propose(&mut self, request: Request<'_>, pairs: &mut Pairs, _: &mut Machine, _: &Context<'_>) -> Result<usize> {
        let rows = request.rows.start + usize::from(request.first_is_settled)..request.rows.end;
        if self.following.is_empty() || request.one_is_enough {
            pairs.left.resize(rows.len(), 0);
            pairs.right.resize(rows.len(), 0);
            let mut count = 0;
            for (row, &candidate) in rows.clone().zip(&self.candidates[rows]) {
                (pairs.left[count], pairs.right[count]) = (row as u32, candidate);
                count += usize::from(candidate != NO_ROW);
            }
            pairs.left.truncate(count);
            pairs.right.truncate(count);
            return Ok(request.rows.end);
        }
        for row in rows {
            let candidate = &mut self.candidates[row];
            // One left row proposes all of a key's rows before the next starts, so the first speaks for the rest.
            if request.settled_right.get(*candidate as usize) == Some(&true) {
                continue;
            }
            while *candidate != NO_ROW {
                if pairs.len() >= request.wanted {
                    return Ok(row);
                }
                pairs.push(row, std::mem::replace(candidate, self.following[*candidate as usize]));
            }
        }
        Ok(request.rows.end)
    }

    fn right_rows(&self) -> &Batch {
        &self.rows
    }

    fn next_round(&mut self) -> bool {
        self.round = self.waiting.pop().map(|round| (round, Cursor::default()));
        self.built = self.round.is_none();
        self.round.is_some()
    }
}
