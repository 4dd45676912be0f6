//! The merge join, of two sides that arrive sorted. It holds the right rows of a few keys at a time,
//! and those of one key that pass `work_mem` on disk.

use std::ops::Range;

use cottle_plan::{self as plan, JoinKey};
use cottle_types::{Batch, KeyOrder, Result};

use super::{Matcher, Pairs, Request};
use crate::Context;
use crate::builder::Builder;
use crate::machine::{BATCH_BYTES, Machine, Register};
use crate::memory::Reservation;
use crate::operator::{Demand, Input};
use crate::rows::{OrderedKey, RowStore, append_range};

struct MergeJoin {
    right: Input,
    left_key: OrderedKey,
    right_key: OrderedKey,
    /// The left keys in which NULL matches nothing.
    strict_keys: Vec<Register>,
    /// The rows of the right batch that have not been passed, and the key of the first if `peeked`.
    unread: Range<usize>,
    next_key: Vec<u8>,
    peeked: bool,
    demand: Demand,
    rows: Batch,
    memory: Reservation,
    /// The last left key looked for, if `searched`, and its rows.
    group_key: Vec<u8>,
    searched: bool,
    group: Range<usize>,
    /// How many of the group's rows the current left row has been paired with.
    proposed: usize,
    /// Whether `rows` has no room for more of the group, and the rest of the group.
    is_full: bool,
    /// Whether `rows` has as many bytes as a batch.
    is_wide: bool,
    overflow: RowStore,
    /// The block of the overflow that the current left row meets next, and the one that the last pairs refer to.
    next_block: Option<usize>,
    block: Option<usize>,
    key: Vec<u8>,
}

pub(super) fn build(
    builder: &mut Builder<'_>,
    join: &plan::Join,
    keys: &[(JoinKey, KeyOrder)],
) -> Result<(Input, Box<dyn Matcher>)> {
    let (left, left_keys) = builder.keyed_side(&join.left, keys.iter().map(|key| &key.0.left))?;
    let (right, right_keys) = builder.keyed_side(&join.right, keys.iter().map(|key| &key.0.right))?;
    // Each helper would have to read all of the right side.
    builder.needs_session = true;
    let ordered = |registers: &[Register]| {
        OrderedKey(
            registers.iter().zip(keys).map(|(&register, (key, order))| (register, key.left.ty, *order)).collect(),
        )
    };
    let matcher = MergeJoin {
        rows: Batch { columns: builder.machine.registers.like(&right.columns), rows: 0 },
        overflow: RowStore::on_disk(builder.machine.registers.like(&right.columns)),
        is_full: false,
        is_wide: false,
        next_block: None,
        block: None,
        right,
        left_key: ordered(&left_keys),
        right_key: ordered(&right_keys),
        strict_keys: keys
            .iter()
            .zip(&left_keys)
            .filter(|(key, _)| !key.0.nulls_equal)
            .map(|(_, &register)| register)
            .collect(),
        memory: Reservation::default(),
        unread: 0..0,
        next_key: Vec::new(),
        peeked: false,
        demand: Demand::default(),
        group_key: Vec::new(),
        searched: false,
        group: 0..0,
        proposed: 0,
        key: Vec::new(),
    };
    Ok((left, Box::new(matcher)))
}

impl MergeJoin {
    /// Passes the right rows up to `group_key`, and makes those that equal it the group.
    fn find_group(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let start = self.rows.rows;
        let mut equal = 0..0;
        self.is_full = false;
        self.overflow.clear();
        loop {
            if self.unread.is_empty() {
                self.keep(std::mem::take(&mut equal), machine, context)?;
                self.unread = 0..self.right.next(machine, context, self.demand.grow(16))?;
                if self.unread.is_empty() {
                    break;
                }
            }
            let row = self.unread.start;
            if !std::mem::replace(&mut self.peeked, true) {
                self.right_key.encode(&machine.registers, row, context.environment, &mut self.next_key)?;
            }
            match self.next_key.cmp(&self.group_key) {
                std::cmp::Ordering::Greater => break,
                std::cmp::Ordering::Equal => equal = if equal.is_empty() { row } else { equal.start }..row + 1,
                std::cmp::Ordering::Less => {}
            }
            (self.unread.start, self.peeked) = (row + 1, false);
        }
        self.keep(equal, machine, context)?;
        (self.group, self.searched) = (start..self.rows.rows, true);
        Ok(())
    }

    fn keep(&mut self, rows: Range<usize>, machine: &Machine, context: &Context<'_>) -> Result<()> {
        if self.is_full {
            let rows: Vec<u32> = (rows.start as u32..rows.end as u32).collect();
            return self.overflow.append_selected(&machine.registers, &self.right.columns, &rows, context);
        }
        if !rows.is_empty() {
            append_range(&mut self.rows, &machine.registers, &self.right.columns, rows);
            let size = self.rows.memory_size();
            self.is_wide = size >= BATCH_BYTES;
            self.is_full = !self.memory.allows(size, context.work_mem, context);
        }
        Ok(())
    }

    /// Pairs a left row with a block of the overflow, and returns the first left row that may have more.
    fn propose_block(&mut self, row: usize, block: usize, pairs: &mut Pairs) -> Result<usize> {
        self.overflow.fetch(block)?;
        pairs.push_range(row, 0..self.overflow.block(block).rows);
        self.next_block = Some(block + 1).filter(|&next| next < self.overflow.block_count());
        Ok(row + usize::from(self.next_block.is_none()))
    }

    fn drop_earlier_groups(&mut self) {
        if self.group.start > 0 {
            for column in &mut self.rows.columns {
                let mut kept = cottle_types::Column::new(column.layout());
                kept.extend_from(column, self.group.clone());
                column.copy_from(&kept);
            }
            self.rows.rows = self.group.len();
            self.group = 0..self.rows.rows;
        }
    }
}

impl Matcher for MergeJoin {
    fn open(&mut self, left: &mut Input, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.rows.clear();
        (self.unread, self.peeked, self.demand) = (0..0, false, Demand::default());
        (self.searched, self.group, self.proposed) = (false, 0..0, 0);
        (self.is_full, self.next_block) = (false, None);
        left.open(machine, context)?;
        self.right.open(machine, context)
    }

    fn propose(
        &mut self,
        request: Request<'_>,
        pairs: &mut Pairs,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        self.drop_earlier_groups();
        if request.first_is_settled {
            (self.proposed, self.next_block) = (0, None);
        }
        self.block = self.next_block;
        if let Some(block) = self.block {
            return self.propose_block(request.rows.start, block, pairs);
        }
        for row in request.rows.start + usize::from(request.first_is_settled)..request.rows.end {
            if self.strict_keys.iter().any(|&key| machine.registers[key].is_null(row)) {
                continue;
            }
            if pairs.len() >= request.wanted || (pairs.len() > 0 && (self.is_full || self.is_wide)) {
                return Ok(row);
            }
            self.left_key.encode(&machine.registers, row, context.environment, &mut self.key)?;
            if !self.searched || self.key != self.group_key {
                std::mem::swap(&mut self.key, &mut self.group_key);
                self.find_group(machine, context)?;
            }
            let start = self.group.start + self.proposed;
            let end = self.group.end.min(start + if request.one_is_enough { 1 } else { request.wanted });
            pairs.push_range(row, start..end);
            if end < self.group.end && !request.one_is_enough {
                self.proposed = end - self.group.start;
                return Ok(row);
            }
            self.proposed = 0;
            if !self.overflow.is_empty() && !request.one_is_enough {
                self.next_block = Some(0);
                return Ok(row);
            }
        }
        Ok(request.rows.end)
    }

    fn right_rows(&self) -> &Batch {
        self.block.map_or(&self.rows, |block| self.overflow.block(block))
    }
}
