//! Inserting rows: a batch at a time, or one at a time under ON CONFLICT.

use cottle_catalog::{StorageResult, TriggerEvent};
use cottle_plan::{self as plan, ArbiterIndex, ColumnId, ConflictUpdate, Node, OnConflict};
use cottle_storage::{MAX_RECORD, Outcome, Reading, Records, RowLockMode, Tid, WaitPolicy};
use cottle_types::{Column, EncodedRows, Result, error};

use super::Target;
use super::before::Before;
use super::change::{Changer, OldRows};
use super::reaction::{After, Versions};
use super::row::{Addition, Entry, NewRows};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Scalar, Steps};
use crate::machine::{BATCH_BYTES, Machine, Register, Registers};
use crate::table::entries::Entries;

/// From this many rows on, encoding a column at a time is faster.
const MANY_ROWS: usize = 16;

pub(super) struct InsertRows {
    new: NewRows,
    /// The indexes whose conflicts are handled, and how. No update is DO NOTHING.
    on_conflict: Option<(Vec<usize>, Option<Upsert>)>,
    /// If parameters decide which indexes those are, each that may be one, with its condition.
    candidates: Vec<(usize, Option<Scalar>)>,
    /// The keys of the other indexes, which a row that conflicts does not need.
    later_keys: Steps,
    output: Vec<Register>,
    /// Where the addresses of the batch's rows go, if anything reads them.
    tid: Option<Register>,
    records: Records,
    encoded: EncodedRows,
    key: Entries,
    rows: Vec<u32>,
    before: Option<Box<Before>>,
    after: Option<Box<After>>,
}

/// ON CONFLICT DO UPDATE, for one row at a time.
struct Upsert {
    /// Fixed registers for the proposed row, each with the register that it comes from.
    proposed: Vec<(Register, Register)>,
    mode: RowLockMode,
    predicate: Option<Scalar>,
    assignments: Steps,
    changer: Changer,
}

impl Upsert {
    fn build(builder: &mut Builder<'_>, node: &Node, write: &plan::Write, update: &ConflictUpdate) -> Result<Upsert> {
        let (target, mut assignments) = (&write.target, Steps::default());
        let columns = [&write.input.output[..], &target.row].concat();
        let sources = builder.look_up_all(&columns)?;
        let proposed = columns.iter().map(|&column| builder.define_outer(column)).zip(sources).collect();
        // The proposed row has no address, though a view may have a column for it.
        builder.bind_nulls(&[target.tid], &[target.tid]);
        let old = OldRows::bind(builder, target);
        let predicate = update.predicate.as_ref().map(|predicate| builder.scalar(predicate)).transpose()?;
        let values = builder.compile_all(update.assignments.iter().map(|pair| &pair.1), &mut assignments)?;
        let positions: Vec<usize> = update.assignments.iter().map(|pair| pair.0).collect();
        let mut unique_columns =
            target.indexes.iter().filter(|entry| entry.index.unique).flat_map(|entry| &entry.columns);
        let mode = if unique_columns.any(|column| positions.contains(column)) {
            RowLockMode::Update
        } else {
            RowLockMode::NoKeyUpdate
        };
        let changer = Changer::build(builder, node, target, old, Some(positions.into_iter().zip(values).collect()))?;
        Ok(Upsert { proposed, mode, predicate, assignments, changer })
    }

    /// Updates the locked row at `tid` in place of the proposed `row`.
    fn run(
        &mut self,
        target: &mut Target,
        tid: Tid,
        row: usize,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        if !self.changer.read_newest(target, tid, context)? {
            return Ok(());
        }
        self.proposed.iter().for_each(|&(to, from)| machine.registers.bind_row(to, from, row));
        self.changer.old.decode_needed(target, &mut machine.registers)?;
        if let Some(predicate) = &mut self.predicate
            && !predicate.evaluate(machine, context)?.bool()
        {
            return Ok(());
        }
        self.assignments.run(machine, context, 1)?;
        self.changer.run(target, true, machine, context)
    }
}

impl InsertRows {
    pub fn build(
        builder: &mut Builder<'_>,
        node: &Node,
        write: &plan::Write,
        values: &[ColumnId],
        on_conflict: Option<&OnConflict>,
    ) -> Result<InsertRows> {
        let columns = builder.look_up_all(values)?;
        let is_early = |index| on_conflict.is_none_or(|it| it.arbiters.iter().any(|arbiter| arbiter.index == index));
        let mut insert = InsertRows::with_keys(builder, node, &write.target, columns, is_early)?;
        if let Some(OnConflict { arbiters, update }) = on_conflict {
            if arbiters.iter().any(|arbiter| arbiter.condition.is_some()) {
                for ArbiterIndex { index, condition } in arbiters {
                    insert.candidates.push((*index, condition.as_ref().map(|it| builder.scalar(it)).transpose()?));
                }
            }
            insert.on_conflict = Some((
                arbiters.iter().map(|arbiter| arbiter.index).collect(),
                update.as_ref().map(|update| Upsert::build(builder, node, write, update)).transpose()?,
            ));
        }
        Ok(insert)
    }

    /// `columns` holds the values, by position.
    pub fn plain(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        columns: Vec<Register>,
    ) -> Result<InsertRows> {
        InsertRows::with_keys(builder, node, target, columns, |_| true)
    }

    /// `is_early` tells the indexes whose keys every row needs.
    fn with_keys(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        columns: Vec<Register>,
        is_early: impl Fn(usize) -> bool,
    ) -> Result<InsertRows> {
        let positions: Vec<usize> = (0..columns.len()).collect();
        let (indexes, later): (Vec<usize>, Vec<usize>) = (0..target.indexes.len()).partition(|&index| is_early(index));
        let mut versions =
            Versions { event: TriggerEvent::Insert, assigned: Vec::new(), old: None, new: Some(columns.clone()) };
        let before = Before::build(builder, target, &versions).map(Box::new);
        let mut new = NewRows::build(
            builder,
            target,
            before.as_ref().map_or(columns, |before| before.result.clone()),
            &positions,
            &indexes,
        )?;
        let mut later_keys = Steps::default();
        new.entries.extend(Entry::build_all(builder, target, &later, &mut later_keys)?);
        new.entries.sort_by_key(|entry| entry.index);
        versions.new = Some(new.columns.clone());
        let (tid, first_read) = (builder.define(target.tid), builder.reads.len());
        let after = After::build(builder, target, versions, &[])?;
        builder.bind_nulls(&target.old_row, &node.output);
        builder.bind_nulls(&[target.old_tid], &node.output);
        let output = builder.look_up_all(&node.output)?;
        Ok(InsertRows {
            new,
            on_conflict: None,
            candidates: Vec::new(),
            later_keys,
            output,
            tid: builder.reads[first_read..].contains(&tid).then_some(tid),
            records: Records::default(),
            encoded: EncodedRows::default(),
            key: Entries::default(),
            rows: Vec::new(),
            before,
            after,
        })
    }

    pub fn run(
        &mut self,
        target: &mut Target,
        rows: usize,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        if let Some(before) = &mut self.before
            && !before.run(None, machine, context)?
        {
            return Ok(());
        }
        target.may_retry = true;
        if let Some(fault) = machine.splitting(true, |machine| self.new.prepare(rows, machine, context))? {
            return Err(self.new.violation(&target.table.definition, fault, &machine.registers, context));
        }
        if rows > 1 {
            machine.splitting(true, |machine| self.later_keys.run(machine, context, rows))?;
        }
        target.may_retry = false;
        if let Some(tid) = self.tid {
            machine.registers[tid].clear();
            machine.registers[tid].ints_mut().resize(rows, 0);
        }
        if self.on_conflict.is_some() {
            self.choose_arbiters(machine, context)?;
            return (0..rows).try_for_each(|row| self.insert_or_resolve(target, (row, rows), machine, context));
        }
        let mut first = 0;
        while first < rows {
            let stored = self.store(target, first..rows, &mut machine.registers, context)?;
            self.add_entries(target, first, machine, context)?;
            self.note_stored();
            first += stored;
        }
        self.rows.clear();
        self.rows.extend(0..rows as u32);
        if let Some(after) = &mut self.after {
            after.run(target, &self.rows, machine, context)?;
        }
        target.wrote(&machine.registers, &self.output, &self.rows, context)
    }

    fn note_stored(&mut self) {
        if let Some(after) = &mut self.after {
            self.records.iter().for_each(|record| after.note(None, Some(record)));
        }
    }

    /// Enters the rows just stored, from `first` on, an index at a time. Of those that break a key, the earliest fails.
    fn add_entries(
        &mut self,
        target: &mut Target,
        first: usize,
        machine: &Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        let (mut tids, mut outcome) = (self.records.tids(), Ok(()));
        for entry in &self.new.entries {
            for (row, &tid) in (first..).zip(tids) {
                let encoded = entry.encode(&machine.registers, row, context.environment, &mut self.key);
                match encoded
                    .and_then(|()| entry.add(target, Addition::whole(tid, &self.key), &machine.registers, row, context))
                {
                    Ok(()) => {}
                    Err(error) if machine.may_outlive(&error) => {
                        (tids, outcome) = (&tids[..row - first], Err(error));
                        break;
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        outcome
    }

    /// Keeps the indexes that the conflict's target matches with this execution's parameters.
    fn choose_arbiters(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let Some((arbiters, _)) = self.on_conflict.as_mut().filter(|_| !self.candidates.is_empty()) else {
            return Ok(());
        };
        arbiters.clear();
        for (index, condition) in &mut self.candidates {
            if condition.as_mut().map_or(Ok(true), |it| it.evaluate(machine, context).map(|holds| holds.bool()))? {
                arbiters.push(*index);
            }
        }
        if arbiters.is_empty() { Err(ArbiterIndex::none_matches()) } else { Ok(()) }
    }

    /// Puts the first of `rows` in the heap, as many as a batch's bytes allow, and says how many.
    fn store(
        &mut self,
        target: &mut Target,
        rows: std::ops::Range<usize>,
        registers: &mut Registers,
        context: &Context<'_>,
    ) -> Result<usize> {
        let first = rows.start;
        let columns: smallvec::SmallVec<[&Column; 32]> =
            self.new.columns.iter().map(|&column| &registers[column]).collect();
        if rows.len() >= MANY_ROWS
            && target.table.format.encode_all(&columns, rows.clone(), MAX_RECORD, &mut self.encoded)
        {
            let mut bytes = std::mem::take(&mut self.encoded.bytes);
            self.records.exchange(&mut bytes, self.encoded.ranges());
            self.encoded.bytes = bytes;
        } else {
            self.records.clear();
            target.encode(context, |format, store| {
                for row in rows {
                    self.records
                        .push_with(Tid::default(), |out| format.encode(&columns, row, MAX_RECORD, store, out))?;
                    if self.records.size() >= BATCH_BYTES {
                        break;
                    }
                }
                Ok(())
            })?;
        }
        target
            .table
            .heap()
            .insert_all(context.transaction, &mut self.records, &mut target.scratch)
            .sql_for(target.table.name())?;
        drop(columns);
        if let Some(register) = self.tid {
            let addresses = registers[register].ints_mut()[first..].iter_mut();
            addresses.zip(self.records.tids()).for_each(|(address, tid)| *address = tid.0 as i64);
        }
        Ok(self.records.len())
    }

    /// The stored row that the proposed one conflicts with in an arbiter, once its writer has ended.
    fn conflict(
        &mut self,
        target: &Target,
        row: usize,
        registers: &Registers,
        context: &Context<'_>,
    ) -> Result<Option<Tid>> {
        for &arbiter in self.on_conflict.iter().flat_map(|on_conflict| &on_conflict.0) {
            self.new.entries[arbiter].encode(registers, row, context.environment, &mut self.key)?;
            let (Some(key), index) = (self.key.unique_part(), &target.indexes[arbiter]) else { continue };
            let mut deleted = None;
            while let Some(tid) = index.tree().find_live(context.transaction, key).sql_for(index.name())? {
                if !target
                    .table
                    .heap()
                    .await_deleter(context.transaction, tid, &mut deleted)
                    .sql_for(target.table.name())?
                {
                    return Ok(Some(tid));
                }
            }
        }
        Ok(None)
    }

    /// Inserts a row, unless another transaction has taken an arbiter's key since it was looked for.
    fn try_insert(
        &mut self,
        target: &mut Target,
        row: usize,
        registers: &mut Registers,
        context: &Context<'_>,
    ) -> Result<bool> {
        let savepoint = context.transaction.savepoint();
        self.store(target, row..row + 1, registers, context)?;
        let is_arbiter =
            |index: usize| self.on_conflict.as_ref().is_some_and(|on_conflict| on_conflict.0.contains(&index));
        // Arbiters go first: a racing insert of the same row would otherwise be taken for a violation elsewhere.
        let entries = [true, false]
            .into_iter()
            .flat_map(|first| self.new.entries.iter().filter(move |entry| is_arbiter(entry.index) == first));
        for entry in entries {
            entry.encode(registers, row, context.environment, &mut self.key)?;
            if !is_arbiter(entry.index) {
                entry.add(target, Addition::whole(self.records.tids()[0], &self.key), registers, row, context)?;
            } else if !entry.insert(target, Addition::whole(self.records.tids()[0], &self.key), context)? {
                return context.transaction.rollback_to(&savepoint, true).sql().map(|()| false);
            }
        }
        target.wrote(registers, &self.output, &[row as u32], context).map(|()| true)
    }

    fn insert_or_resolve(
        &mut self,
        target: &mut Target,
        (row, rows): (usize, usize),
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        loop {
            context.environment.check_interrupt()?;
            let Some(tid) = self.conflict(target, row, &machine.registers, context)? else {
                if rows == 1 {
                    self.later_keys.run(machine, context, 1)?;
                }
                if self.try_insert(target, row, &mut machine.registers, context)? {
                    self.note_stored();
                    return self
                        .after
                        .as_mut()
                        .map_or(Ok(()), |after| after.run(target, &[row as u32], machine, context));
                }
                continue;
            };
            // A reader that holds its locks is not told that a row changed while it waited, so it looks again.
            let holds_locks = context.snapshot.reading() == Reading::HeldLocks;
            let Some((_, Some(Upsert { mode, .. }))) = self.on_conflict else {
                self.leave_alone(target, tid, context)?;
                if holds_locks && self.conflict(target, row, &machine.registers, context)? != Some(tid) {
                    continue;
                }
                return Ok(());
            };
            match target
                .table
                .heap()
                .lock_row(context.snapshot, tid, mode, WaitPolicy::Wait)
                .sql_for(target.table.name())?
            {
                Outcome::Gone | Outcome::Skipped => continue,
                Outcome::Changed if self.conflict(target, row, &machine.registers, context)? != Some(tid) => continue,
                Outcome::Done
                    if holds_locks && self.conflict(target, row, &machine.registers, context)? != Some(tid) =>
                {
                    continue;
                }
                Outcome::Done | Outcome::Changed => {}
                Outcome::AlreadyChanged => {
                    return Err(error!(
                        CARDINALITY_VIOLATION,
                        "ON CONFLICT DO UPDATE command cannot affect row a second time"
                    )
                    .with_hint("Make sure that no two of the rows to insert have the same key."));
                }
            }
            let upsert = self.on_conflict.as_mut().and_then(|on_conflict| on_conflict.1.as_mut());
            return upsert.map_or(Ok(()), |upsert| upsert.run(target, tid, row, machine, context));
        }
    }

    /// DO NOTHING has read the conflicting row in effect. So a transaction's snapshot must see it as it is now, and a
    /// reader by locks locks it.
    fn leave_alone(&mut self, target: &mut Target, tid: Tid, context: &Context<'_>) -> Result<()> {
        let (heap, name) = (target.table.heap(), target.table.name());
        match context.snapshot.reading() {
            Reading::Transaction if heap.is_superseded(context.snapshot, tid, &mut target.scratch).sql_for(name)? => {
                Err(cottle_storage::Error::ConcurrentUpdate).sql()
            }
            Reading::HeldLocks => {
                self.records.clear();
                let snapshot = context.transaction.renew(context.snapshot);
                heap.fetch(&snapshot, tid, None, &mut target.scratch, &mut self.records).sql_for(name).map(drop)
            }
            _ => Ok(()),
        }
    }
}
