//! SELECT ... FOR UPDATE and its kin. It locks no more rows than are wanted.

use cottle_catalog::StorageResult;
use cottle_plan::{Node, RowLock};
use cottle_storage::{Outcome, Records, Scratch, Tid};
use cottle_types::{Batch, Result};
use hashbrown::HashSet;

use super::recheck::Recheck;
use super::{PinnedRow, StoredTable};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::source::yield_batch;
use crate::operator::{Input, Operator};
use crate::rows::append_range;

struct LockRows {
    input: Input,
    locks: Vec<(RowLock, StoredTable, Register)>,
    recheck: Recheck,
    /// The combinations of stored rows whose recheck has already yielded every row that they join to.
    rechecked: HashSet<Vec<Option<Tid>>>,
    rows: Batch,
    output: Vec<Register>,
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, source: &Node, locks: &[RowLock]) -> Result<Built> {
    let recheck = Recheck::new(builder, node, source, locks.iter().map(|lock| lock.tid).collect())?;
    builder.intents.extend(locks.iter().map(|lock| (lock.tid, lock.mode)));
    let input = builder.input(source)?;
    let lock = |lock: &RowLock| Ok((lock.clone(), StoredTable::new(&lock.table), builder.look_up(lock.tid)?));
    let locks = locks.iter().map(lock).collect::<Result<_>>()?;
    let (rows, output) = (Batch::new(&builder.types(&source.output)), builder.define_all(&source.output));
    Ok((Box::new(LockRows { input, locks, recheck, rechecked: HashSet::new(), rows, output }), None))
}

/// A row's TID, which is NULL on the missing side of an outer join.
fn tid_at(machine: &Machine, register: Register, row: usize) -> Option<Tid> {
    let tids = &machine.registers[register];
    (!tids.is_null(row)).then(|| Tid(tids.int(row) as u64))
}

impl LockRows {
    fn lock(&mut self, row: usize, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let mut changed = false;
        for (lock, table, register) in &self.locks {
            let Some(tid) = tid_at(machine, *register, row) else { continue };
            match table.heap().lock_row(context.snapshot, tid, lock.mode, lock.wait).sql_for(table.name())? {
                Outcome::Done => {}
                Outcome::Changed => changed = true,
                Outcome::Gone | Outcome::AlreadyChanged | Outcome::Skipped => return Ok(()),
            }
        }
        if changed {
            return self.recheck(row, machine, context);
        }
        append_range(&mut self.rows, &machine.registers, &self.input.columns, row..row + 1);
        Ok(())
    }

    fn recheck(&mut self, row: usize, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let tids: Vec<Option<Tid>> = self.locks.iter().map(|lock| tid_at(machine, lock.2, row)).collect();
        if !self.recheck.is_for_one_row() && !self.rechecked.insert(tids.clone()) {
            return Ok(());
        }
        let (mut pinned, mut scratch) = (Vec::new(), Scratch::default());
        for ((lock, table, _), tid) in self.locks.iter().zip(tids) {
            let (Some(tid), mut newest) = (tid, Records::default()) else { continue };
            table.heap().fetch_newest(context.snapshot, tid, &mut scratch, &mut newest).sql_for(table.name())?;
            pinned.extend(newest.iter().map(|record| PinnedRow { column: lock.tid, tid, record: record.to_vec() }));
        }
        let partners = self.recheck.partners(&machine.registers, &self.input.columns, row);
        self.recheck.run(pinned, &partners, machine, context, |input, machine| {
            while let rows @ 1.. = input.next(machine, context, BATCH_ROWS)? {
                append_range(&mut self.rows, &machine.registers, &input.columns, 0..rows);
            }
            Ok(())
        })
    }
}

impl Operator for LockRows {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.locks.iter_mut().try_for_each(|lock| lock.1.open(context))?;
        self.rechecked.clear();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        self.rows.clear();
        while self.rows.rows == 0
            && let rows @ 1.. = self.input.next_at_most(machine, context, wanted)?
        {
            (0..rows).try_for_each(|row| self.lock(row, machine, context))?;
        }
        Ok(yield_batch(&mut self.rows, machine, &self.output))
    }
}
