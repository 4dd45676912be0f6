//! Updating and deleting stored rows.

use cottle_catalog::{StorageResult, TriggerEvent};
use cottle_plan::{self as plan, ColumnId, Node};
use cottle_storage::{MAX_RECORD, Outcome, Records, RowChange, RowLockMode, Tid, WaitPolicy};
use cottle_types::{Column, Error, Result, error};

use super::Target;
use super::before::Before;
use super::reaction::{After, Versions};
use super::row::{Addition, Entry, NewRows};
use crate::Context;
use crate::batch_size::too_large;
use crate::builder::Builder;
use crate::expression::Steps;
use crate::machine::{Machine, Register, Registers};
use crate::table::PinnedRow;
use crate::table::entries::{Entries, NO_ENTRIES};
use crate::table::index_fill::has_entry;
use crate::table::recheck::{Partners, Recheck};

/// The stored versions of a batch of rows.
pub(super) struct OldRows {
    pub records: Records,
    /// By column position.
    columns: Vec<Register>,
    /// The positions of the columns that something reads.
    needed: Vec<usize>,
    tid: Register,
    needs_tid: bool,
    first_read: usize,
}

impl OldRows {
    /// Binds the target's old row. What is compiled from now until [`Changer::build`] ends may read it.
    pub fn bind(builder: &mut Builder<'_>, target: &plan::Target) -> OldRows {
        let columns = builder.define_all(&target.old_row);
        let tid = builder.define(target.old_tid);
        let first_read = builder.reads.len();
        OldRows { records: Records::default(), columns, needed: Vec::new(), tid, needs_tid: false, first_read }
    }

    #[inline]
    fn decode(&self, positions: impl Iterator<Item = usize>, target: &Target, registers: &mut Registers) -> Result<()> {
        positions.into_iter().try_for_each(|position| {
            target.table.decode(position, self.records.iter(), &mut registers[self.columns[position]])
        })
    }

    #[inline]
    pub fn decode_needed(&self, target: &Target, registers: &mut Registers) -> Result<()> {
        if self.needs_tid {
            registers[self.tid].clear();
            registers[self.tid].ints_mut().extend(self.records.tids().iter().map(|tid| tid.0 as i64));
        }
        self.decode(self.needed.iter().copied(), target, registers)
    }
}

/// Changes the rows in `old`, given registers that hold their new values.
pub(super) struct Changer {
    pub old: OldRows,
    /// For an update: the new rows, and the positions of the columns that it writes.
    new: Option<(NewRows, Vec<usize>)>,
    old_keys: Steps,
    /// For the indexes that the change may touch, in the order of the new rows' entries.
    old_entries: Vec<Entry>,
    /// For each of those indexes, the current row's old and new key.
    keys: Vec<[Entries; 2]>,
    record: Vec<u8>,
    output: Vec<Register>,
    done: Vec<u32>,
    /// The rows of the batch that others have changed since they were read.
    pub stale: Vec<usize>,
    /// What became of the last row.
    pub outcome: Outcome,
    before: Option<Box<Before>>,
    after: Option<Box<After>>,
}

impl Changer {
    /// With no `assignments` it deletes.
    pub fn build(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        mut old: OldRows,
        mut assignments: Option<Vec<(usize, Register)>>,
    ) -> Result<Changer> {
        let mut versions = Versions::of_change(&old.columns, assignments.as_deref());
        // For `UPDATE OF`, every row of a MERGE counts the columns that any of its arms assigns.
        if let plan::Operator::Write(write) = &node.operator {
            versions.assigned = write.action.events().1;
        }
        let mut before = Before::build(builder, target, &versions).map(Box::new);
        if let (Some(before), Some(assignments)) = (&before, &mut assignments) {
            *assignments =
                target.table.live_columns().map(|(position, _)| (position, before.result[position])).collect();
        }
        let mut written: Vec<usize> =
            assignments.iter().flatten().map(|pair| pair.0).chain(target.generated.iter().map(|pair| pair.0)).collect();
        written.sort_unstable();
        written.dedup();
        let is_touched = |&index: &usize| {
            assignments.is_none() || target.indexes[index].columns.iter().any(|column| written.contains(column))
        };
        let (indexes, mut old_keys): (Vec<usize>, _) =
            ((0..target.indexes.len()).filter(is_touched).collect(), Steps::default());
        builder.bind_all(&target.row, &old.columns);
        let old_entries = Entry::build_all(builder, target, &indexes, &mut old_keys)?;
        let new = match assignments {
            Some(assignments) => {
                // A row keeps its address for life.
                builder.bind(target.tid, old.tid);
                let mut columns = old.columns.clone();
                assignments.into_iter().for_each(|(position, register)| columns[position] = register);
                Some((NewRows::build(builder, target, columns, &written, &indexes)?, written))
            }
            None => {
                builder.bind_nulls(&target.row, &node.output);
                builder.bind_nulls(&[target.tid], &node.output);
                None
            }
        };
        versions.new = new.as_ref().map(|(rows, _)| rows.columns.clone());
        let after = After::build(builder, target, versions, new.as_ref().map_or(&[], |(_, written)| written))?;
        let output = builder.look_up_all(&node.output)?;
        let read = builder.machine.registers.varying(builder.reads.drain(old.first_read..));
        old.needed =
            (0..old.columns.len()).filter(|&position| read.binary_search(&old.columns[position]).is_ok()).collect();
        old.needs_tid = read.binary_search(&old.tid).is_ok();
        before.iter_mut().for_each(|before| before.read.clone_from(&read));
        let keys = indexes.iter().map(|_| Default::default()).collect();
        Ok(Changer {
            old,
            new,
            old_keys,
            old_entries,
            keys,
            record: Vec::new(),
            output,
            done: Vec::new(),
            stale: Vec::new(),
            outcome: Outcome::Done,
            before,
            after,
        })
    }

    /// Changes every row in `old`, whose needed columns are decoded. `locked` says that they are the newest versions.
    pub fn run(
        &mut self,
        target: &mut Target,
        locked: bool,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let rows = self.old.records.len();
        if self.before.is_some() && !self.passes_triggers(target, locked, machine, context)? {
            return Ok(());
        }
        if let Some((new, _)) = &mut self.new
            && let Some(fault) = machine.splitting(target.may_retry, |machine| new.prepare(rows, machine, context))?
        {
            // The error shows the whole row, whose large values are fetched for that row alone.
            if target.may_retry {
                return Err(too_large());
            }
            self.before.iter().try_for_each(|before| before.fetch_kept(&mut machine.registers))?;
            self.old.decode(0..self.old.columns.len(), target, &mut machine.registers)?;
            return Err(new.violation(&target.table.definition, fault, &machine.registers, context));
        }
        target.may_retry = false;
        self.old_keys.run(machine, context, rows)?;
        self.done.clear();
        let is_bulk_deletion =
            rows > 1 && self.new.is_none() && target.indexes.iter().all(|index| !index.definition.unfinished);
        let mut row = 0;
        while row < rows {
            if is_bulk_deletion {
                let deleted = self.delete_neighbours(target, row, machine, context)?;
                row += deleted;
                if deleted > 0 {
                    continue;
                }
                // The row may have to be waited for, and others should not meet half-deleted rows for so long.
                let tid = self.old.records.tids()[row];
                if !target.table.heap().has_deleted(context.transaction, tid).sql_for(target.table.name())? {
                    target.removals.mark(&target.indexes, context)?;
                }
            }
            self.outcome = self.change(target, row, locked, &machine.registers, context)?;
            check_not_triggered(target, self.old.records.tids()[row], self.outcome, machine)?;
            match self.outcome {
                Outcome::Done => {
                    self.done.push(row as u32);
                    if let Some(after) = &mut self.after {
                        after.note(Some(self.old.records.get(row)), self.new.is_some().then_some(&self.record));
                    }
                }
                Outcome::Changed => self.stale.push(row),
                Outcome::Gone | Outcome::AlreadyChanged | Outcome::Skipped => {}
            }
            row += 1;
            if row % 64 == 0 {
                context.environment.check_interrupt()?;
            }
        }
        if let Some(after) = &mut self.after {
            after.run(target, &self.done, machine, context)?;
        }
        target.wrote(&machine.registers, &self.output, &self.done, context)
    }

    /// Deletes the rows from `first` on that share a page and need no wait, and says how many those were.
    fn delete_neighbours(
        &mut self,
        target: &mut Target,
        first: usize,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<usize> {
        let (heap, records) = (target.table.heap(), &self.old.records);
        let count = heap
            .delete_neighbours(context.transaction, context.snapshot, records, first, &mut target.scratch)
            .sql_for(target.table.name())?;
        let has_large_values = heap.overflow_page_count() > 0;
        for row in first..first + count {
            let (tid, old) = (records.tids()[row], records.get(row));
            for (entry, [key, _]) in self.old_entries.iter().zip(&mut self.keys) {
                entry.encode(&machine.registers, row, context.environment, key)?;
                target.removals.add(entry.index, key, tid);
            }
            if has_large_values {
                let change = RowChange { tid, old, new: None, key_changed: true, rechecked: false };
                free_large_values(target, change, Outcome::Done, context)?;
                context.environment.check_interrupt()?;
            }
            check_not_triggered(target, tid, Outcome::Done, machine)?;
            self.done.push(row as u32);
            self.after.iter_mut().for_each(|after| after.note(Some(old), None));
        }
        target.removals.mark_if_due(&target.indexes, context).map(|()| count)
    }

    /// Locks the one row, and has the BEFORE triggers look at it. False if it is to be left as it is.
    fn passes_triggers(
        &mut self,
        target: &mut Target,
        locked: bool,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<bool> {
        let (tid, mode) = (
            self.old.records.tids()[0],
            if self.new.is_some() { RowLockMode::NoKeyUpdate } else { RowLockMode::Update },
        );
        self.outcome = match locked {
            true => Outcome::Done,
            false => target
                .table
                .heap()
                .lock_row(context.snapshot, tid, mode, WaitPolicy::Wait)
                .sql_for(target.table.name())?,
        };
        match self.outcome {
            Outcome::Done => {
                let stored = target.reader().row(self.old.records.get(0))?;
                return self.before.as_mut().map_or(Ok(true), |before| before.run(Some(stored), machine, context));
            }
            Outcome::Changed => self.stale.push(0),
            outcome => check_not_triggered(target, tid, outcome, machine)?,
        }
        Ok(false)
    }

    fn change(
        &mut self,
        target: &mut Target,
        row: usize,
        locked: bool,
        registers: &Registers,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        let (tid, old) = (self.old.records.tids()[row], self.old.records.get(row));
        for (entry, [key, _]) in self.old_entries.iter().zip(&mut self.keys) {
            entry.encode(registers, row, context.environment, key)?;
        }
        self.record.clear();
        if let Some((new, written)) = &self.new {
            for (entry, [_, key]) in new.entries.iter().zip(&mut self.keys) {
                entry.encode(registers, row, context.environment, key)?;
            }
            let field = |&position: &usize| (position, &registers[new.columns[position]]);
            let is_new = |&&position: &&usize| self.before.as_ref().is_none_or(|before| !before.keeps(position));
            let fields: smallvec::SmallVec<[(usize, &Column); 16]> = written.iter().filter(is_new).map(field).collect();
            target.encode(context, |format, store| {
                format.rewrite(old, &fields, row, MAX_RECORD, store, &mut self.record)
            })?;
        }
        let new = self.new.is_some().then_some(&self.record[..]);
        let key_changed = self.keys.iter().any(|[old, new]| old.unique_part() != new.unique_part());
        let change = RowChange { tid, old, new, key_changed, rechecked: locked };
        let outcome = target.table.heap().change(context.transaction, context.snapshot, change, &mut target.scratch);
        let outcome = outcome.sql_for(target.table.name())?;
        if target.table.heap().overflow_page_count() > 0 {
            free_large_values(target, change, outcome, context)?;
        }
        if outcome != Outcome::Done {
            return Ok(outcome);
        }
        if self.new.is_some() && self.keys.iter().any(|[old, new]| old != new) {
            target.table.heap().usage().add(cottle_storage::Use::KeyUpdates, 1);
        }
        for (number, [old, new]) in self.keys.iter().enumerate().filter(|(_, [old, new])| old != new) {
            let index = &target.indexes[self.old_entries[number].index];
            // An index that is still being filled may lack any of the old entries, so none is relied on.
            let is_unfinished = index.definition.unfinished;
            let (kept, present) = if is_unfinished { (&NO_ENTRIES, &NO_ENTRIES) } else { (new, old) };
            for entry in old.without(kept) {
                if !is_unfinished || has_entry(index.tree(), context.transaction, entry, tid)? {
                    index.tree().delete(context.transaction, entry, tid, &mut target.scratch).sql_for(index.name())?;
                }
            }
            if let Some((rows, _)) = &self.new {
                rows.entries[number].add(target, Addition { tid, entries: new, present }, registers, row, context)?;
            }
        }
        Ok(outcome)
    }

    /// Makes the row's newest version the only old row. False if the row is gone.
    pub fn read_newest(&mut self, target: &mut Target, tid: Tid, context: &Context<'_>) -> Result<bool> {
        let (table, records) = (&target.table, &mut self.old.records);
        records.clear();
        table.heap().fetch_newest(context.snapshot, tid, &mut target.scratch, records).sql_for(table.name())
    }
}

/// A statement passes over a row that it has itself changed. One that a trigger or a function has changed would lose
/// either that change or this.
fn check_not_triggered(target: &Target, tid: Tid, outcome: Outcome, machine: &mut Machine) -> Result<()> {
    if !target.has_rivals {
        return Ok(());
    }
    let heap = target.table.heap().id();
    match outcome {
        Outcome::Done => machine.own_rows.insert(heap, tid),
        Outcome::AlreadyChanged if !machine.own_rows.contains(heap, tid) => {
            let error = error!(
                TRIGGERED_DATA_CHANGE_VIOLATION,
                "the row was already modified by an operation triggered by the current command"
            );
            return Err(error.with_hint("Use an AFTER trigger to propagate changes to other rows."));
        }
        _ => {}
    }
    Ok(())
}

impl Versions {
    fn of_change(old: &[Register], assignments: Option<&[(usize, Register)]>) -> Versions {
        let (mut new, assigned) = (old.to_vec(), assignments.unwrap_or_default());
        assigned.iter().for_each(|&(position, register)| new[position] = register);
        let (event, assigned) = (
            if assignments.is_some() { TriggerEvent::Update } else { TriggerEvent::Delete },
            assigned.iter().map(|pair| pair.0).collect(),
        );
        Versions { event, assigned, old: Some(old.to_vec()), new: assignments.map(|_| new) }
    }
}

/// Deletes the large values that no row points to after an attempt at a change.
fn free_large_values(target: &Target, change: RowChange<'_>, outcome: Outcome, context: &Context<'_>) -> Result<()> {
    let delete =
        |pointer: &[u8]| target.table.heap().delete_large(context.transaction, pointer).sql_for(target.table.name());
    if outcome != Outcome::Done {
        return target.large_values.iter().try_for_each(|pointer| delete(pointer));
    }
    let format = &target.table.format;
    let is_kept = |old| change.new.is_some_and(|new| format.pointers(new).any(|pointer| pointer == old));
    format.pointers(change.old).filter(|&old| !is_kept(old)).try_for_each(|(_, pointer)| delete(pointer))
}

/// UPDATE or DELETE of the rows that an input names.
pub(super) struct ChangeRows {
    changer: Changer,
    tid: (ColumnId, Register),
    recheck: Recheck,
    /// The batch's rows, and the positions of those that are still there.
    tids: Vec<Tid>,
    found: Vec<u32>,
}

impl ChangeRows {
    pub fn build(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        tid: ColumnId,
        assignments: Option<&[(usize, ColumnId)]>,
        recheck: Recheck,
    ) -> Result<ChangeRows> {
        let tid = (tid, builder.look_up(tid)?);
        let assignment = |&(position, column): &(usize, ColumnId)| Ok((position, builder.look_up(column)?));
        let assignments =
            assignments.map(|assignments| assignments.iter().map(assignment).collect::<Result<_>>()).transpose()?;
        let old = OldRows::bind(builder, target);
        Ok(ChangeRows {
            changer: Changer::build(builder, node, target, old, assignments)?,
            tid,
            recheck,
            tids: Vec::new(),
            found: Vec::new(),
        })
    }

    /// `input` holds a batch of `rows` rows.
    pub fn run(
        &mut self,
        target: &mut Target,
        input: &[Register],
        rows: usize,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let records = &mut self.changer.old.records;
        records.clear();
        self.found.clear();
        self.tids.clear();
        self.tids.extend((0..rows).map(|row| Tid(machine.registers[self.tid.1].int(row) as u64)));
        let heap = target.table.heap();
        heap.fetch_all(context.snapshot, &self.tids, None, &mut target.scratch, records)
            .sql_for(target.table.name())?;
        let mut fetched = records.tids().iter().peekable();
        self.found.extend((0..).zip(&self.tids).filter(|(_, tid)| fetched.next_if_eq(tid).is_some()).map(|it| it.0));
        let old = &self.changer.old;
        if target.table.count_within(&old.needed, old.records.iter()) < self.found.len() {
            target.may_retry = true;
            return Err(too_large());
        }
        // A reader of newest versions may find that a row has gone since the scan.
        if self.found.is_empty() {
            return Ok(());
        } else if self.found.len() < rows {
            machine
                .registers
                .varying(input.iter().copied())
                .into_iter()
                .for_each(|register| machine.registers.narrow(register, &self.found));
        }
        self.changer.old.decode_needed(target, &mut machine.registers)?;
        target.may_retry = rows > 1 && self.found.len() == rows;
        self.changer.run(target, false, machine, context)?;
        target.may_retry = false;
        if self.changer.stale.is_empty() {
            return Ok(());
        }
        // Each retry overwrites the batch.
        let tids = self.changer.old.records.tids();
        let remember = |row: usize| (tids[row], self.recheck.partners(&machine.registers, input, row));
        let stale: Vec<_> = self.changer.stale.drain(..).map(remember).collect();
        stale.iter().try_for_each(|(tid, partners)| self.retry(target, input, *tid, partners, machine, context))
    }

    /// Changes the newest version of a row that is now locked, if that still qualifies.
    fn retry(
        &mut self,
        target: &mut Target,
        input: &[Register],
        tid: Tid,
        partners: &Partners,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        if !self.changer.read_newest(target, tid, context)? {
            return Ok(());
        }
        let pinned = vec![PinnedRow { column: self.tid.0, tid, record: self.changer.old.records.get(0).to_vec() }];
        let qualifies = self.recheck.run(pinned, partners, machine, context, |copy, machine| {
            if copy.next(machine, context, 1)? == 0 {
                return Ok(false);
            }
            for (&to, &from) in input.iter().zip(&copy.columns) {
                if !machine.registers.is_fixed(to) {
                    machine.registers.bind_row(to, from, 0);
                }
            }
            Ok(true)
        })?;
        if qualifies {
            self.changer.old.decode_needed(target, &mut machine.registers)?;
            self.changer.run(target, true, machine, context)?;
        }
        self.changer.stale.pop().map_or(Ok(()), |_| Err(Error::internal(format!("locked row {tid} has changed"))))
    }
}
