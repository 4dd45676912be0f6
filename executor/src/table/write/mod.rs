//! INSERT, UPDATE, DELETE and MERGE.
//!
//! Constraints and index keys are computed for a whole batch (`row`). Then each row is stored, heap first and
//! indexes after (`insert`, `change`). The operator does all its work when its first row is asked for, and keeps
//! what RETURNING needs. Where a trigger or a function may look at the table meanwhile, a batch is one row.

mod change;
mod insert;
mod merge;
mod reaction;
mod row;

use std::sync::Arc;

use cottle_catalog::{Relation, StorageResult, Timing, TriggerEvent};
use cottle_optimizer::plan::{self, Action, ColumnId, Node};
use cottle_storage::{LARGE_POINTER, RowLockMode, Scratch};
use cottle_types::{Batch, Result, Value, Volatility};

use self::change::ChangeRows;
use self::insert::InsertRows;
use self::merge::MergeRows;
pub use self::reaction::{KeyEvent, Reactions, RowEvent};
use super::recheck::Recheck;
use super::{StoredIndex, StoredTable};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{BATCH_ROWS, Machine, Register, Registers};
use crate::operator::{Input, Operator};
use crate::rows::{Cursor, RowStore};

/// The table that is being written, and the account of what has been done to it.
struct Target {
    table: StoredTable,
    indexes: Vec<StoredIndex>,
    scratch: Scratch,
    /// The large values that were stored for the record last encoded.
    large_values: Vec<[u8; LARGE_POINTER]>,
    changed: u64,
    /// Whether a trigger or a function may change rows while the statement runs.
    has_rivals: bool,
    /// The node's output, if anyone reads it.
    returned: Option<RowStore>,
}

impl Target {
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
    done: bool,
    one_by_one: bool,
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
    let mut change = |tid: ColumnId, assignments: Option<&[(usize, ColumnId)]>| -> Result<_> {
        let recheck = Recheck::new(builder, &write.input, vec![tid]);
        builder.intents.push((tid, if assignments.is_some() { RowLockMode::NoKeyUpdate } else { RowLockMode::Update }));
        let input = builder.input(&write.input)?;
        Ok((input, Work::Change(Box::new(ChangeRows::build(builder, node, &write.target, tid, assignments, recheck)?))))
    };
    let (input, work) = match &write.action {
        Action::Update { tid, assignments } => change(*tid, Some(assignments))?,
        Action::Delete { tid } => change(*tid, None)?,
        Action::Merge(merge) => {
            builder.intents.extend(merge.found.as_column().map(|tid| (tid, RowLockMode::NoKeyUpdate)));
            (
                builder.input(&write.input)?,
                Work::Merge(Box::new(MergeRows::build(builder, node, &write.target, merge)?)),
            )
        }
        Action::Insert { values, on_conflict } => {
            let input = builder.input(&write.input)?;
            (input, Work::Insert(Box::new(InsertRows::build(builder, node, write, values, on_conflict.as_ref())?)))
        }
    };
    let (types, is_read) = (builder.types(&node.output), builder.in_definition || builder.plan.result.is_some());
    let (relation, (events, assigned)) = (&write.target.relation, write.action.events());
    let has_rivals = reaction::fires_before_rows(relation) || builder.plan.routines == Some(Volatility::Volatile);
    let one_by_one = has_rivals || matches!(work, Work::Merge(_)) || !write.target.view_checks.is_empty();
    let target = Target {
        has_rivals,
        table: StoredTable::new(&write.target.table),
        indexes: write.target.indexes.iter().map(|entry| StoredIndex::new(&entry.index)).collect(),
        scratch: Scratch::default(),
        large_values: Vec::new(),
        changed: 0,
        returned: is_read.then(|| RowStore::new(Batch::new(&types).columns)),
    };
    let output: Vec<Register> = types.iter().map(|&ty| builder.varying(ty)).collect();
    let write = Write {
        input,
        target,
        work,
        counted: !builder.in_definition,
        done: false,
        one_by_one,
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
}

impl Operator for Write {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        if !self.target.table.definition.is_view() {
            self.target.table.open(context)?;
        }
        self.target.indexes.iter_mut().try_for_each(|index| index.open(context))?;
        self.target.returned.iter_mut().for_each(RowStore::clear);
        (self.target.changed, self.done, self.cursor) = (0, false, Cursor::default());
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        if !std::mem::replace(&mut self.done, true) {
            self.announce(Timing::Before, context)?;
            while let rows @ 1.. = if self.one_by_one {
                self.input.next_at_most(machine, context, 1)?
            } else {
                self.input.next(machine, context, BATCH_ROWS)?
            } {
                match &mut self.work {
                    Work::Insert(insert) => insert.run(&mut self.target, rows, machine, context)?,
                    Work::Merge(merge) => merge.run(&mut self.target, machine, context)?,
                    Work::Change(change) => {
                        change.run(&mut self.target, &self.input.columns, rows, machine, context)?
                    }
                }
            }
            self.announce(Timing::After, context)?;
            if self.counted {
                machine.rows_affected = self.target.changed;
            }
        }
        let Some(returned) = &mut self.target.returned else { return Ok(0) };
        returned.read(&mut self.cursor, &mut machine.registers, &self.output)
    }
}
