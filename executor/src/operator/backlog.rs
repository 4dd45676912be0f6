//! Rows that the statement's own thread has read ahead so that several can work on them. This is how threads share a
//! dear nested loop whose left side they cannot share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cottle_types::{Batch, Result};

use super::{Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::memory::Reservation;
use crate::parallel::Shared;
use crate::profile::NodeId;
use crate::rows::{append_range, load_range};

/// Few enough that the threads finish together.
const PORTION: usize = 128;

pub(crate) struct Backlog {
    rows: Batch,
    taken: AtomicUsize,
    _memory: Reservation,
}

impl Backlog {
    /// Loads a portion that no thread has taken, and says how many rows it has.
    pub fn take(&self, machine: &mut Machine, columns: &[Register]) -> usize {
        let start = self.taken.fetch_add(PORTION, Ordering::Relaxed).min(self.rows.rows);
        let rows = start..self.rows.rows.min(start + PORTION);
        load_range(&self.rows, rows.clone(), &mut machine.registers, columns);
        rows.len()
    }
}

impl Input {
    /// Reads ahead as far as memory allows, and says whether that was far enough to share. The rest stays its own.
    pub fn share_ahead(
        &mut self,
        node: NodeId,
        machine: &mut Machine,
        context: &Context<'_>,
        shared: &mut Shared,
    ) -> Result<bool> {
        let (mut rows, mut memory) =
            (Batch { columns: machine.registers.like(&self.columns), rows: 0 }, Reservation::default());
        let shares = std::mem::replace(&mut self.shares, false);
        while memory.allows(rows.memory_size(), context.work_mem, context)
            && let count @ 1.. = self.next(machine, context, BATCH_ROWS)?
        {
            append_range(&mut rows, &machine.registers, &self.columns, 0..count);
        }
        self.shares = shares;
        let backlog = self.backlog.insert(Arc::new(Backlog { rows, taken: 0.into(), _memory: memory }));
        shared.backlog = Some((node, backlog.clone()));
        Ok(backlog.rows.rows > PORTION)
    }
}

/// In a helper thread, it stands for the node whose rows are in the backlog.
struct Borrowed(Arc<Backlog>, Vec<Register>);

pub(crate) fn build(builder: &mut Builder<'_>, node: &cottle_plan::Node, backlog: Arc<Backlog>) -> Built {
    let output: Vec<Register> = builder.types(&node.output).into_iter().map(|ty| builder.varying(ty)).collect();
    (Box::new(Borrowed(backlog, output.clone())), Some(output))
}

impl Operator for Borrowed {
    fn open(&mut self, _: &mut Machine, _: &Context<'_>) -> Result<()> {
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, _: &Context<'_>, _: usize) -> Result<usize> {
        Ok(self.0.take(machine, &self.1))
    }
}
