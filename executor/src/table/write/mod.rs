//! INSERT, UPDATE, DELETE and MERGE.
//!
//! Constraints and index keys are computed for a whole batch (`row`). Then each row is stored, heap first and
//! indexes after (`insert`, `change`). Rows are deleted a page at a time, and their entries later (`removal`). The
//! operator does all its work when its first row is asked for, and keeps
//! what RETURNING needs, unless that is computed as it goes. Where a trigger or a function may look at the table
//! meanwhile, a batch is one row. Triggers and foreign keys come in through `before` and `reaction`.

mod before;
mod change;
mod insert;
mod merge;
mod reaction;
mod removal;
mod row;

use std::sync::Arc;

use cottle_catalog::{Relation, StorageResult, Timing, TriggerEvent};
use cottle_plan::{self as plan, Action, ColumnId, Node};
use cottle_storage::{LARGE_POINTER, RowLockMode, Scratch};
use cottle_types::{Batch, Result, Value, Volatility};

use self::change::ChangeRows;
use self::insert::InsertRows;
use self::merge::MergeRows;
pub use self::reaction::{KeyEvent, Reactions, RowEvent, WrittenRow};
use self::removal::Removals;
use super::RowReader;
use super::recheck::Recheck;
use super::{StoredIndex, StoredTable};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register, Registers};
use crate::operator::{Input, Operator};
use crate::pace::Pace;
use crate::rows::{Cursor, RowStore};

/// A statement that draws from sequences in bulk, or computes what it returns, takes this many rows singly first.
/// So a short one that fails leaves no wider gap in a sequence, and no other error, than its rows in turn would.
const FIRST_SINGLES: usize = 100;

/// The table that is being written, and the account of what has been done to it.
struct Target {
    table: StoredTable,
    /// Made when a trigger first needs it.
    reader: Option<Arc<RowReader>>,
    indexes: Vec<StoredIndex>,
    removals: Removals,
    scratch: Scratch,
    /// The large values that were stored for the record last encoded.
    large_values: Vec<[u8; LARGE_POINTER]>,
    changed: u64,
    /// Whether a trigger or a function may change rows while the statement runs.
    has_rivals: bool,
    /// Whether the current batch has failed before any of it was written.
    may_retry: bool,
    /// The node's output, if anyone reads it.
    returned: Option<RowStore>,
}

impl Target {
    fn reader(&mut self) -> &Arc<RowReader> {
        self.reader.get_or_insert_with(|| RowReader::new(&self.table))
    }

    /// Notes that `rows` of the current batch were written. `output` holds what the node yields for them.
    fn wrote(&mut self, registers: &Registers, output: &[Register], rows: &[u32], context: &Context<'_>) -> Result<()> {
        self.changed += rows.len() as u64;
        self.returned.as_mut().map_or(Ok(()), |returned| returned.append_selected(registers, output, rows, context))
    }

    /// Runs `encode` with the means to store large values.
    fn encode(
        &mut self,
        context: &Context<'_>,
        encode: impl FnOnce(&cottle_types::RecordFormat, cottle_types::StoreValue<'_>) -> Result<()>,
    ) -> Result<()> {
        self.large_values.clear();
        encode(&self.table.format, &mut |value| {
            let pointer = self.table.heap().insert_large(context.transaction, value).sql_for(self.table.name())?;
            self.large_values.push(pointer);
            Ok(pointer.to_vec())
        })
    }
}

enum Work {
    Insert(Box<InsertRows>),
    Change(Box<ChangeRows>),
    Merge(Box<MergeRows>),
}

struct Write {
    input: Input,
    target: Target,
    work: Work,
    /// Whether it is the statement's own write, whose rows the command tag counts.
    counted: bool,
    is_started: bool,
    done: bool,
    pace: Pace,
    /// Whether it yields each batch as soon as that is written.
    streams: bool,
    /// How many rows a run takes singly at first, and how many of those are left.
    first_singles: usize,
    singles: usize,
    /// If the table has triggers: the statement's events, and the columns that it sets.
    triggers: Option<(Arc<Relation>, Vec<TriggerEvent>, Vec<usize>)>,
    cursor: Cursor,
    output: Vec<Register>,
}

impl Builder<'_> {
    fn bind_nulls(&mut self, columns: &[ColumnId], used: &[ColumnId]) {
        for &column in columns.iter().filter(|column| used.contains(column)) {
            let null = self.constant(self.plan.column_type(column), &Value::Null);
            self.bind(column, null);
        }
    }
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, write: &plan::Write) -> Result<Built> {
    let streams = std::mem::take(&mut builder.is_returning);
    let draws = matches!(write.action, Action::Insert { .. }) && builder.plan.effects.only_draws;
    let mut recheck = None;
    match &write.action {
        Action::Update { tid, .. } | Action::Delete { tid } => {
            recheck = Some(Recheck::new(builder, node, &write.input, vec![*tid])?);
            let is_update = matches!(write.action, Action::Update { .. });
            builder.intents.push((*tid, if is_update { RowLockMode::NoKeyUpdate } else { RowLockMode::Update }));
        }
        Action::Merge(merge) => {
            builder.intents.extend(merge.found.as_column().map(|tid| (tid, RowLockMode::NoKeyUpdate)))
        }
        Action::Insert { .. } => {}
    }
    builder.draws_in_bulk = draws;
    let input = builder.input(&write.input)?;
    builder.draws_in_bulk = false;
    let (work, pace) = builder.pacing(|builder| {
        let mut change = |tid: ColumnId, assignments: Option<&[(usize, ColumnId)]>| {
            let recheck = recheck.take().expect("a change has a recheck");
            Ok(Work::Change(Box::new(ChangeRows::build(builder, node, &write.target, tid, assignments, recheck)?)))
        };
        match &write.action {
            Action::Update { tid, assignments } => change(*tid, Some(assignments)),
            Action::Delete { tid } => change(*tid, None),
            Action::Merge(merge) => Ok(Work::Merge(Box::new(MergeRows::build(builder, node, &write.target, merge)?))),
            Action::Insert { values, on_conflict } => {
                Ok(Work::Insert(Box::new(InsertRows::build(builder, node, write, values, on_conflict.as_ref())?)))
            }
        }
    })?;
    let (types, is_read) = (builder.types(&node.output), builder.in_definition || builder.plan.result.is_some());
    let (relation, (events, assigned)) = (&write.target.relation, write.action.events());
    let calls_routines = builder.plan.routines == Some(Volatility::Volatile);
    let has_rivals = calls_routines || builder.plan.effects.fires_early;
    let one_by_one = calls_routines
        || reaction::fires_before_rows(relation)
        || matches!(work, Work::Merge(_))
        || !write.target.view_checks.is_empty();
    let target = Target {
        has_rivals,
        may_retry: false,
        reader: None,
        table: StoredTable::new(&write.target.table),
        indexes: write.target.indexes.iter().map(|entry| StoredIndex::new(&entry.index)).collect(),
        removals: Removals::default(),
        scratch: Scratch::default(),
        large_values: Vec::new(),
        changed: 0,
        returned: (is_read || streams).then(|| RowStore::new(Batch::new(&types).columns)),
    };
    let output: Vec<Register> = types.iter().map(|&ty| builder.varying(ty)).collect();
    let write = Write {
        input,
        target,
        work,
        counted: !builder.in_definition,
        is_started: false,
        done: false,
        pace: if one_by_one { Pace::Rows } else { pace },
        streams,
        first_singles: if draws || streams { FIRST_SINGLES } else { 0 },
        singles: 0,
        triggers: (!relation.triggers.is_empty()).then(|| (relation.clone(), events, assigned)),
        cursor: Cursor::default(),
        output: output.clone(),
    };
    Ok((Box::new(write), Some(output)))
}

impl Write {
    /// Sets off the statement's triggers. Those after it come in the reverse order of those before.
    #[inline]
    fn announce(&self, timing: Timing, context: &Context<'_>) -> Result<()> {
        let Some((relation, events, assigned)) = &self.triggers else { return Ok(()) };
        let announce = |event: &TriggerEvent| context.host.reactions()?.statement(timing, relation, *event, assigned);
        if timing == Timing::Before {
            events.iter().try_for_each(announce)
        } else {
            events.iter().rev().try_for_each(announce)
        }
    }

    /// Writes the input's next batch, or else ends the write.
    #[inline]
    fn advance(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if !std::mem::replace(&mut self.is_started, true) {
            self.announce(Timing::Before, context)?;
        }
        let pace = if self.singles > 0 { Pace::Rows } else { self.pace };
        self.singles = self.singles.saturating_sub(1);
        let rows = self.input.next_for(pace, machine, context, BATCH_ROWS)?;
        if rows == 0 {
            self.target.removals.mark(&self.target.indexes, context)?;
            self.target.removals.forget();
            self.done = true;
            if self.counted {
                machine.rows_affected = self.target.changed;
            }
            return self.announce(Timing::After, context);
        }
        let outcome = match &mut self.work {
            Work::Insert(insert) => insert.run(&mut self.target, rows, machine, context),
            Work::Merge(merge) => merge.run(&mut self.target, machine, context),
            Work::Change(change) => change.run(&mut self.target, &self.input.columns, rows, machine, context),
        };
        // Whatever runs between two batches must find the indexes whole.
        let is_watched = self.streams || self.target.has_rivals;
        let outcome = outcome.and_then(|()| match is_watched {
            true => self.target.removals.mark(&self.target.indexes, context),
            false => Ok(()),
        });
        // An earlier row may break a key, which only writing it shows.
        match (outcome, std::mem::take(&mut self.target.may_retry)) {
            (Err(error), true) => self.input.retry_singly(error, machine, rows),
            (outcome, _) => outcome,
        }
    }
}

impl Operator for Write {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if !self.target.table.definition.is_view() {
            self.target.table.open(context)?;
        }
        self.target.indexes.iter_mut().try_for_each(|index| index.open(context))?;
        self.target.removals.forget();
        self.target.returned.iter_mut().for_each(RowStore::clear);
        (self.target.changed, self.done, self.cursor) = (0, false, Cursor::default());
        (self.is_started, self.singles) = (false, self.first_singles);
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        loop {
            if self.done || self.streams {
                let Some(returned) = &mut self.target.returned else { return Ok(0) };
                let rows = returned.read(&mut self.cursor, &mut machine.registers, &self.output)?;
                if rows > 0 || self.done {
                    return Ok(rows);
                }
                returned.clear();
                self.cursor = Cursor::default();
            }
            self.advance(machine, context).inspect_err(|_| machine.has_failed_midway = true)?;
        }
    }
}
