//! What must be computed for a batch of rows before they are stored: generated columns, constraints and index keys.

use cottle_catalog::{StorageResult, Table, TableColumn};
use cottle_storage::{Reading, RowLockMode, Tid, WaitPolicy};
use cottle_types::{Column, Datum, Environment, Error, Result};

use super::{KeyEvent, Target};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Expression, Steps};
use crate::machine::{Machine, Register, Registers};
use crate::table::entries::{Entries, EntryFormat, NO_ENTRIES};
use crate::table::violation;

use cottle_plan as plan;

/// How one index's entries are made from some registers.
pub(super) struct Entry {
    /// The index's position among the target's.
    pub index: usize,
    predicate: Option<Register>,
    parts: Vec<Register>,
    format: EntryFormat,
}

/// The entries that a row is to have in one index.
#[derive(Clone, Copy)]
pub(super) struct Addition<'e> {
    pub tid: Tid,
    pub entries: &'e Entries,
    /// Those that it had before, and that stay where they are.
    pub present: &'e Entries,
}

impl<'e> Addition<'e> {
    /// For a row that has none yet.
    #[inline]
    pub fn whole(tid: Tid, entries: &'e Entries) -> Self {
        Addition { tid, entries, present: &NO_ENTRIES }
    }
}

impl Entry {
    /// Compiles the target's `indexes` over whatever its row's ids are bound to.
    pub fn build_all(
        builder: &mut Builder<'_>,
        target: &plan::Target,
        indexes: &[usize],
        steps: &mut Steps,
    ) -> Result<Vec<Entry>> {
        let mut build = |index: usize| {
            let plan::IndexEntry { index: definition, values, predicate, .. } = &target.indexes[index];
            let predicate = predicate.as_ref().map(|predicate| builder.compile(predicate, steps)).transpose()?;
            let parts =
                values.iter().map(|value| builder.compile_where(predicate, value, steps)).collect::<Result<_>>()?;
            Ok(Entry {
                index,
                predicate,
                parts,
                format: EntryFormat::new(definition, values.iter().map(|value| value.ty)),
            })
        };
        indexes.iter().map(|&index| build(index)).collect()
    }

    /// Replaces `entries` with those of the batch's `row`.
    #[inline]
    pub fn encode(
        &self,
        registers: &Registers,
        row: usize,
        environment: &dyn Environment,
        entries: &mut Entries,
    ) -> Result<()> {
        if self.predicate.is_some_and(|predicate| !registers[predicate].datum(row).bool()) {
            entries.clear();
            return Ok(());
        }
        self.format.encode(|part| &registers[self.parts[part]], row, environment, entries)
    }

    /// Adds a row's entries, but for those that it has already. False if the unique part of its entry is taken.
    #[inline]
    pub fn insert(&self, target: &mut Target, added: Addition<'_>, context: &Context<'_>) -> Result<bool> {
        for entry in added.entries.without(added.present) {
            if !self.insert_one(target, entry, added.entries.unique, added.tid, context)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline]
    fn insert_one(
        &self,
        target: &mut Target,
        entry: &[u8],
        unique: Option<usize>,
        tid: Tid,
        context: &Context<'_>,
    ) -> Result<bool> {
        let index = &target.indexes[self.index];
        let (mut locked, mut deleted) = (None, None);
        loop {
            let holder = index.tree().insert(context.transaction, entry, tid, unique, &mut target.scratch);
            let Some(holder) = holder.sql_for(index.name())? else { return Ok(true) };
            if target
                .table
                .heap()
                .await_deleter(context.transaction, holder, &mut deleted)
                .sql_for(target.table.name())?
            {
                continue;
            }
            if context.snapshot.reading() != Reading::HeldLocks || locked.replace(holder) == Some(holder) {
                return Ok(false);
            }
            // To learn that a key is taken is to read it, and the transaction may outlive the error. So at degree 3 the
            // key's holder is locked, and then asked for again, since it may have given the key up meanwhile.
            let heap = target.table.heap();
            _ = heap
                .lock_row(context.snapshot, holder, RowLockMode::KeyShare, WaitPolicy::Wait)
                .sql_for(target.table.name())?;
        }
    }

    /// Adds the entry for the batch's `row`. A duplicate is an error now, or for a deferrable constraint perhaps later.
    #[inline]
    pub fn add(
        &self,
        target: &mut Target,
        added: Addition<'_>,
        registers: &Registers,
        row: usize,
        context: &Context<'_>,
    ) -> Result<()> {
        if self.insert(target, added, context)? {
            return Ok(());
        }
        let (error, index) = (self.violation(target, registers, row, context), &target.indexes[self.index]);
        if index.definition.unique {
            return Err(error);
        }
        for entry in added.entries.iter() {
            index
                .tree()
                .insert(context.transaction, entry, added.tid, None, &mut target.scratch)
                .sql_for(index.name())?;
        }
        context.host.reactions()?.key_event(KeyEvent::Duplicate {
            index: index.definition.clone(),
            key: added.entries.unique_part().unwrap_or_default().to_vec(),
            error,
        })
    }

    #[cold]
    fn violation(&self, target: &Target, registers: &Registers, row: usize, context: &Context<'_>) -> Error {
        let key = self.format.types().zip(&self.parts).map(|(ty, &register)| (ty, registers[register].datum(row)));
        let (table, index) = (&target.table.definition, &target.indexes[self.index].definition);
        let mut error = violation::unique((table, index), key, false, context.environment);
        error.detail.take_if(|_| !violation::may_show_key(table, index, context));
        error
    }
}

/// A constraint that a row breaks.
pub(super) enum Fault {
    NotNull(usize),
    Check(usize),
}

/// The new versions of a batch of rows.
pub(super) struct NewRows {
    /// By column position.
    pub columns: Vec<Register>,
    generate: Steps,
    not_null: Vec<usize>,
    supplied: Vec<usize>,
    checks: Vec<(String, Expression)>,
    keys: Steps,
    pub entries: Vec<Entry>,
}

impl NewRows {
    /// Binds the target's row to `columns`, with the generated ones computed. `written` lists the positions of the
    /// columns that get new values, those generated included, and `indexes` the indexes that may get new entries.
    pub fn build(
        builder: &mut Builder<'_>,
        target: &plan::Target,
        mut columns: Vec<Register>,
        written: &[usize],
        indexes: &[usize],
    ) -> Result<NewRows> {
        let (mut generate, mut keys) = (Steps::default(), Steps::default());
        builder.bind_all(&target.row, &columns);
        for (position, expr) in &target.generated {
            columns[*position] = builder.compile(expr, &mut generate)?;
            builder.bind(target.row[*position], columns[*position]);
        }
        // A column that keeps its value can break only a constraint that is not valid.
        let is_tested = |(position, column): &(usize, &TableColumn)| {
            column.rejects_null() && (!column.not_null || written.contains(position))
        };
        let not_null: Vec<usize> =
            target.table.live_columns().filter(is_tested).map(|(position, _)| position).collect();
        builder.reads.extend(not_null.iter().filter(|position| !written.contains(position)).map(|it| columns[*it]));
        let checks = target
            .checks
            .iter()
            .map(|(name, check)| Ok((name.clone(), builder.expression(check)?)))
            .collect::<Result<_>>()?;
        let entries = Entry::build_all(builder, target, indexes, &mut keys)?;
        Ok(NewRows { columns, generate, not_null, supplied: target.supplied.clone(), checks, keys, entries })
    }

    /// Computes everything for the batch, or finds the first constraint that one of its rows breaks.
    #[inline]
    pub fn prepare(
        &mut self,
        rows: usize,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<Option<(usize, Fault)>> {
        self.generate.run(machine, context, rows)?;
        for &position in &self.not_null {
            if let Some(row) = machine.registers[self.columns[position]].nulls().iter().position(|&null| null) {
                return Ok(Some((row, Fault::NotNull(position))));
            }
        }
        for (number, (_, check)) in self.checks.iter_mut().enumerate() {
            let truth: &Column = check.evaluate(machine, context, rows)?;
            if let Some(row) = (0..rows).find(|&row| matches!(truth.datum(row), Datum::Bool(false))) {
                return Ok(Some((row, Fault::Check(number))));
            }
        }
        self.keys.run(machine, context, rows).map(|()| None)
    }

    /// Every register of `columns` must hold its values.
    #[cold]
    pub fn violation(
        &self,
        table: &Table,
        (row, fault): (usize, Fault),
        registers: &Registers,
        context: &Context<'_>,
    ) -> Error {
        let values: Vec<Datum<'_>> = self.columns.iter().map(|&column| registers[column].datum(row)).collect();
        let row = violation::FailingRow { table, values: &values, supplied: &self.supplied };
        match fault {
            Fault::NotNull(position) => row.not_null(position, context),
            Fault::Check(number) => row.check(&self.checks[number].0, context),
        }
    }
}
