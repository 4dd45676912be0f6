//! What surrounds the writing of a row: triggers, foreign keys and views' check options. The server deals with all
//! that takes a statement or a routine, through [`Reactions`].

use std::sync::Arc;

use cottle_catalog::{ForeignKey, Index, Relation, StorageResult, Timing, TriggerEvent};
use cottle_plan as plan;
use cottle_storage::{Outcome, Reading, Records, RowLockMode, Tid, WaitPolicy};
use cottle_types::{Error, Result, Value, encode_key};

use super::Target;
use crate::Context;
use crate::builder::Builder;
use crate::expression::Expression;
use crate::machine::{Machine, Register, Registers};
use crate::table::{RowReader, StoredIndex, StoredTable, TriggerRow, part_order, violation};

/// A row that is about to be written.
pub struct RowEvent<'a> {
    pub relation: &'a Relation,
    pub event: TriggerEvent,
    /// For an update, the columns that the statement sets.
    pub assigned: &'a [usize],
    pub old: Option<TriggerRow>,
    pub new: Option<TriggerRow>,
}

/// A row that has been written. Its versions are stored records, which hold no more than a pointer to a large value.
pub struct WrittenRow<'a> {
    pub relation: &'a Relation,
    pub event: TriggerEvent,
    pub assigned: &'a [usize],
    pub reader: &'a Arc<RowReader>,
    pub old: Option<&'a [u8]>,
    pub new: Option<&'a [u8]>,
}

/// Something to look into once the statement has ended. Values are in the order of the constraint's columns.
pub enum KeyEvent {
    /// A row was given a reference for which no parent was found at the time.
    Referencing { key: Arc<ForeignKey>, values: Vec<Value> },
    /// A parent was deleted, or its key changed.
    Referenced { key: Arc<ForeignKey>, old: Vec<Value>, new: Option<Vec<Value>> },
    /// The index of a deferrable constraint has two entries with this key. If it still has then, that is the error.
    Duplicate { index: Arc<Index>, key: Vec<u8>, error: Error },
}

pub trait Reactions {
    fn statement(
        &self,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()>;

    /// Runs the BEFORE triggers, or a view's INSTEAD OF. Gives the row to write, or `None` to skip it.
    fn before_row(&self, row: RowEvent<'_>) -> Result<Option<TriggerRow>>;

    fn after_row(&self, row: WrittenRow<'_>) -> Result<()>;

    fn key_event(&self, event: KeyEvent) -> Result<()>;
}

fn values(registers: &Registers, columns: impl IntoIterator<Item = Register>, row: usize) -> Vec<Value> {
    columns.into_iter().map(|column| registers[column].value(row)).collect()
}

/// One kind of write, and the registers of its rows by column position.
#[derive(Clone)]
pub(super) struct Versions {
    pub event: TriggerEvent,
    pub assigned: Vec<usize>,
    pub old: Option<Vec<Register>>,
    pub new: Option<Vec<Register>>,
}

pub(super) fn fires_before_rows(relation: &Relation) -> bool {
    relation.triggers.iter().any(|trigger| trigger.for_each_row && trigger.timing != Timing::After)
}

/// Finds the rows that a foreign key refers to, straight in the parent's index.
struct Parent {
    key: Arc<ForeignKey>,
    table: StoredTable,
    index: StoredIndex,
    /// For each of the index's keys, the child's column, unless it takes a statement: for their types, or because
    /// the answer must be that of the write's end.
    parts: Option<Vec<(usize, cottle_types::Type)>>,
    sought: Vec<u8>,
    /// Whether a key that an update leaves as it was is looked for all the same. A trigger may have put it back, in
    /// the cascade that follows a change of the row's own key.
    is_always_sought: bool,
    /// The key that was last found in this batch, whose row is locked.
    found: Vec<u8>,
}

impl Parent {
    fn new(
        plan: &plan::Plan,
        target: &plan::Target,
        plan::ParentKey { key, table, index, collations }: &plan::ParentKey,
    ) -> Parent {
        let part = |(part, collation): (&cottle_catalog::IndexKey, &cottle_types::Collation)| {
            let theirs = part.column()?;
            let own = key.columns[key.parent_columns.iter().position(|column| *column == theirs)?];
            let ty = target.table.columns[own].ty;
            ty.shares_keys_with(table.columns[theirs].ty).then_some((own, ty.collated(*collation)))
        };
        // What is equal is for the column's collation to say, and not for the index's.
        let has_own_collation = index.keys.iter().any(|key| key.collation.is_some());
        let takes_statement =
            plan.effects.unsettles_parents || has_own_collation || index.outdated_collator().is_some();
        let parts = if takes_statement { None } else { index.keys.iter().zip(collations).map(part).collect() };
        Parent {
            key: key.clone(),
            table: StoredTable::new(table),
            index: StoredIndex::new(index),
            parts,
            sought: Vec::new(),
            is_always_sought: key.table == key.parent && key.validated && fires_before_rows(&target.relation),
            found: Vec::new(),
        }
    }

    /// Locks the row's parent, and says whether it surely has one.
    fn lock(&mut self, registers: &Registers, columns: &[Register], row: usize, context: &Context<'_>) -> Result<bool> {
        let Some(parts) = &self.parts else { return Ok(false) };
        self.sought.clear();
        for (part, &(position, ty)) in parts.iter().enumerate() {
            encode_key(
                ty,
                &registers[columns[position]],
                row,
                part_order(&self.index.definition, part),
                context.environment,
                &mut self.sought,
            )?;
        }
        if self.index.may_have_cut(&self.sought) {
            return Ok(false);
        } else if self.sought == self.found {
            return Ok(true);
        }
        self.table.open(context)?;
        self.index.open(context)?;
        let Some(tid) = self.index.tree().find_live(context.transaction, &self.sought).sql_for(self.index.name())?
        else {
            return Ok(false);
        };
        let is_there = match self.table.heap().lock_row(context.snapshot, tid, RowLockMode::KeyShare, WaitPolicy::Wait)
        {
            // Whether it is missing or has changed for this transaction, a statement will tell.
            Err(cottle_storage::Error::ConcurrentUpdate | cottle_storage::Error::ConcurrentDelete) => false,
            Ok(Outcome::Done) if matches!(context.snapshot.reading(), Reading::Statement | Reading::Transaction) => {
                true
            }
            outcome => {
                outcome.sql_for(self.table.name())? != Outcome::Gone
                    && self.index.tree().find_live(context.transaction, &self.sought).sql()? == Some(tid)
            }
        };
        if is_there {
            std::mem::swap(&mut self.sought, &mut self.found);
        }
        Ok(is_there)
    }
}

/// All that follows the writing of a row.
pub(super) struct After {
    relation: Arc<Relation>,
    versions: Versions,
    view_checks: Vec<(String, Expression)>,
    supplied: Vec<usize>,
    parents: Vec<Parent>,
    children: Vec<Arc<ForeignKey>>,
    has_triggers: bool,
    /// If so, the old and the new records of the rows that have been written since the last run.
    records: [Records; 2],
}

impl After {
    /// The target's row is bound to the new version. `written` are the columns that an update may have changed.
    pub fn build(
        builder: &mut Builder<'_>,
        target: &plan::Target,
        versions: Versions,
        written: &[usize],
    ) -> Result<Option<Box<After>>> {
        let (relation, is_update) = (&target.relation, versions.event == TriggerEvent::Update);
        let may_change = |columns: &[usize]| !is_update || columns.iter().any(|column| written.contains(column));
        let parents = target.parents.iter().filter(|parent| versions.new.is_some() && may_change(&parent.key.columns));
        let parents: Vec<Parent> = parents.map(|parent| Parent::new(builder.plan, target, parent)).collect();
        let children = relation.referenced_by.iter().filter(|key| {
            key.enforced && !key.suspended_for_parent && versions.old.is_some() && may_change(&key.parent_columns)
        });
        let children: Vec<Arc<ForeignKey>> = children.cloned().collect();
        let checks = target.view_checks.iter().filter(|_| versions.new.is_some());
        let view_checks: Vec<_> =
            checks.map(|(view, check)| Ok((view.clone(), builder.expression(check)?))).collect::<Result<_>>()?;
        let is_told =
            |it: &Arc<cottle_catalog::Trigger>| it.for_each_row || it.old_table.is_some() || it.new_table.is_some();
        let has_triggers = relation
            .triggers
            .iter()
            .any(|it| it.timing == Timing::After && it.events.contains(&versions.event) && is_told(it));
        if !view_checks.is_empty() {
            builder.reads.extend([&versions.old, &versions.new].into_iter().flatten().flatten());
        }
        let keys = parents
            .iter()
            .flat_map(|parent| &parent.key.columns)
            .chain(children.iter().flat_map(|key| &key.parent_columns));
        builder.reads.extend(
            keys.flat_map(|&position| {
                [&versions.old, &versions.new].into_iter().flatten().map(move |row| row[position])
            }),
        );
        let is_needed = has_triggers || !view_checks.is_empty() || !parents.is_empty() || !children.is_empty();
        Ok(is_needed.then(|| {
            let supplied = target.supplied.clone();
            Box::new(After {
                relation: relation.clone(),
                versions,
                view_checks,
                supplied,
                parents,
                children,
                has_triggers,
                records: Default::default(),
            })
        }))
    }

    /// Keeps the records of a row that has been written, for the next run.
    #[inline]
    pub fn note(&mut self, old: Option<&[u8]>, new: Option<&[u8]>) {
        for (records, record) in self.records.iter_mut().zip([old, new]).filter(|_| self.has_triggers) {
            record.inspect(|record| records.push(Tid::default(), record));
        }
    }

    /// `written` are the rows of the batch that were written. With a check option, a batch is one row.
    pub fn run(
        &mut self,
        target: &mut Target,
        written: &[u32],
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<()> {
        for (view, check) in self.view_checks.iter_mut().filter(|_| !written.is_empty()) {
            if !check.evaluate(machine, context, 1)?.datum(0).bool() {
                let row: Vec<_> =
                    self.versions.new.iter().flatten().map(|column| machine.registers[*column].datum(0)).collect();
                let row = violation::FailingRow { table: &self.relation.table, values: &row, supplied: &self.supplied };
                return Err(row.check_option(view, context));
            }
        }
        self.parents.iter_mut().for_each(|parent| parent.found.clear());
        for (number, row) in written.iter().map(|row| *row as usize).enumerate() {
            self.note_children(&machine.registers, row, context)?;
            self.find_parents(&machine.registers, row, context)?;
            if self.has_triggers {
                let [old, new] =
                    self.records.each_ref().map(|records| (!records.is_empty()).then(|| records.get(number)));
                let Versions { event, ref assigned, .. } = self.versions;
                let written =
                    WrittenRow { relation: &self.relation, event, assigned, reader: target.reader(), old, new };
                context.host.reactions()?.after_row(written)?;
            }
        }
        self.records.iter_mut().for_each(Records::clear);
        Ok(())
    }

    fn note_children(&self, registers: &Registers, row: usize, context: &Context<'_>) -> Result<()> {
        for key in &self.children {
            let read = |columns: &Vec<Register>| {
                values(registers, key.parent_columns.iter().map(|position| columns[*position]), row)
            };
            let (old, new) =
                (self.versions.old.as_ref().map(read).unwrap_or_default(), self.versions.new.as_ref().map(read));
            if !old.iter().any(Value::is_null) && new.as_ref() != Some(&old) {
                context.host.reactions()?.key_event(KeyEvent::Referenced { key: key.clone(), old, new })?;
            }
        }
        Ok(())
    }

    fn find_parents(&mut self, registers: &Registers, row: usize, context: &Context<'_>) -> Result<()> {
        let Some(new) = &self.versions.new else { return Ok(()) };
        for parent in &mut self.parents {
            let key = &parent.key;
            let read =
                |columns: &Vec<Register>| values(registers, key.columns.iter().map(|position| columns[*position]), row);
            let nulls = key.columns.iter().filter(|position| registers[new[**position]].is_null(row)).count();
            if nulls == key.columns.len()
                || (nulls > 0 && !key.match_full)
                || (self.versions.old.as_ref().is_some_and(|old| read(old) == read(new))
                    && !(parent.is_always_sought
                        && key.columns.iter().any(|column| self.versions.assigned.contains(column))))
            {
                continue;
            }
            if nulls > 0 || !parent.lock(registers, new, row, context)? {
                let values = values(registers, parent.key.columns.iter().map(|position| new[*position]), row);
                context.host.reactions()?.key_event(KeyEvent::Referencing { key: parent.key.clone(), values })?;
            }
        }
        Ok(())
    }
}
