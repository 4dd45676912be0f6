//! Fires triggers.

use std::sync::Arc;

use cottle_catalog::{Firing, Generation, Relation, Table, Timing, Trigger, TriggerEvent};
use cottle_executor::RowEvent;
use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_types::{Array, Field, Kind, Oid, Result, Type, Value};
use parking_lot::Mutex;

use super::Event;
use crate::routine::{self, Passed, Triggering};
use crate::session::State;

/// What one statement, with the actions of its foreign keys, does to one table by one kind of event.
#[derive(Default)]
pub(super) struct Changes {
    subject: Option<(Oid, TriggerEvent)>,
    has_begun: bool,
    /// Counts the times that its AFTER STATEMENT triggers were queued. Only the last fire.
    endings: u32,
    /// The old and the new rows, if a trigger has such a transition table.
    rows: [Vec<Value>; 2],
    /// The same as arrays, once a trigger has read them. Later changes start anew.
    read: Option<[Value; 2]>,
}

pub(super) type SharedChanges = Arc<Mutex<Changes>>;

/// An AFTER trigger that is due.
pub(super) struct Queued {
    /// It runs as the role that set it off.
    pub role: cottle_types::Oid,
    pub trigger: Arc<Trigger>,
    table: Arc<Table>,
    event: TriggerEvent,
    rows: [Option<Vec<Value>>; 2],
    changes: Option<(SharedChanges, u32)>,
}

fn row_type(table: &Table) -> Type {
    Type::new(table.row_type, Kind::Record)
}

/// OLD and NEW, as a WHEN condition sees them.
pub(crate) fn row_variables(table: &Table) -> Vec<Variable> {
    ["old", "new"].map(|name| Variable::new(vec![name.into()], row_type(table))).into()
}

pub(crate) fn condition_query(condition: &str) -> String {
    format!("SELECT ({condition}) IS TRUE")
}

fn packed(table: &Table, row: &Option<Vec<Value>>) -> Result<Value> {
    let shape: Vec<Field> = table.live_columns().map(|(_, column)| Field::new("", column.ty)).collect();
    row.as_ref().map_or(Ok(Value::Null), |row| routine::pack(row_type(table), &shape, row))
}

/// The old and the new row without their dropped columns.
fn live(table: &Table, rows: [Option<Vec<Value>>; 2]) -> [Option<Vec<Value>>; 2] {
    rows.map(|row| {
        Some(
            row?.into_iter()
                .zip(&table.columns)
                .filter(|(_, column)| !column.dropped)
                .map(|(value, _)| value)
                .collect(),
        )
    })
}

fn is_due(
    state: &State,
    trigger: &Trigger,
    table: &Table,
    (event, assigned): (TriggerEvent, &[usize]),
    rows: &[Option<Vec<Value>>; 2],
) -> Result<bool> {
    let is_enabled = match trigger.firing {
        Firing::Origin => !state.effective().is_replica,
        Firing::Replica => state.effective().is_replica,
        firing => firing == Firing::Always,
    };
    let follows = |position: &usize| {
        let column = &table.columns[*position];
        column.generation == Generation::Stored
            && column.default.iter().any(|value| value.columns_used(table.oid).any(|used| assigned.contains(&used)))
    };
    let is_watched = event != TriggerEvent::Update
        || trigger.columns.is_empty()
        || trigger.columns.iter().any(|column| assigned.contains(column) || follows(column));
    if !is_enabled || !is_watched || !trigger.events.contains(&event) {
        return Ok(false);
    }
    let Some(condition) = &trigger.condition else { return Ok(true) };
    let memos = state.events.memos(trigger.oid, 0);
    let mut memo = memos.take(state, &[], || {
        let list = row_variables(table);
        let statement = RoutineStatement {
            variables: Variables { list: &list, ..Variables::default() },
            pinned: Some(condition),
            part: None,
            only_describes: false,
        };
        state.plan_nested(&condition_query(&condition.text), statement, false)
    })?;
    let (_, holds) = memo.evaluate(
        state,
        &Passed { values: vec![packed(table, &rows[0])?, packed(table, &rows[1])?], read_only: false },
    )?;
    memos.give_back(memo);
    Ok(holds.as_bool() == Some(true))
}

fn run(state: &State, triggering: &Triggering<'_>) -> Result<Option<Vec<Value>>> {
    state.events.as_trigger(|| routine::fire(state, triggering))
}

fn of_kind(relation: &Relation, timing: Timing, for_each_row: bool) -> impl Iterator<Item = &Arc<Trigger>> {
    relation.triggers.iter().filter(move |trigger| trigger.timing == timing && trigger.for_each_row == for_each_row)
}

fn changes(state: &State, table: Oid, event: TriggerEvent) -> SharedChanges {
    let (all, subject) = (&mut *state.events.changes.borrow_mut(), Some((table, event)));
    let is_open = |changes: &&SharedChanges| matches!(&*changes.lock(), Changes { subject: own, read: None, .. } if *own == subject);
    all.iter().skip(state.events.own_changes.get()).find(is_open).cloned().unwrap_or_else(|| {
        all.push(Arc::new(Mutex::new(Changes { subject, ..Changes::default() })));
        all[all.len() - 1].clone()
    })
}

pub(super) fn statement(
    state: &State,
    timing: Timing,
    relation: &Relation,
    event: TriggerEvent,
    assigned: &[usize],
) -> Result<()> {
    let (table, changes) = (&relation.table, changes(state, relation.table.oid, event));
    if timing == Timing::Before && std::mem::replace(&mut changes.lock().has_begun, true) {
        return Ok(());
    }
    changes.lock().endings += u32::from(timing == Timing::After);
    for trigger in of_kind(relation, timing, false) {
        if !is_due(state, trigger, table, (event, assigned), &[None, None])? {
            continue;
        }
        if timing == Timing::Before {
            run(state, &Triggering { trigger, table, event, old: None, new: None, tables: Vec::new() })?;
        } else {
            let changes = Some((changes.clone(), changes.lock().endings));
            state.events.immediate.borrow_mut().push(Event::Trigger(Queued {
                role: state.current_role(),
                trigger: trigger.clone(),
                table: table.clone(),
                event,
                rows: [None, None],
                changes,
            }));
        }
    }
    Ok(())
}

pub(crate) fn fire_truncate(state: &State, table: Oid, timing: Timing) -> Result<()> {
    let (level, relation) = (state.events.level(), state.catalog().relation(table).cloned());
    let Some(relation) = relation.filter(|relation| !relation.triggers.is_empty()) else { return Ok(()) };
    state.events.within(level, || statement(state, timing, &relation, TriggerEvent::Truncate, &[]))?;
    super::end_statement(state, level)
}

/// Runs the BEFORE or INSTEAD OF triggers of a row, each on what the last returned.
pub(super) fn before_row(
    state: &State,
    RowEvent { relation, event, assigned, old, new }: RowEvent<'_>,
) -> Result<Option<Vec<Value>>> {
    let (table, timing) = (&relation.table, if relation.table.is_view() { Timing::InsteadOf } else { Timing::Before });
    let mut rows = live(table, [old, new]);
    for trigger in of_kind(relation, timing, true) {
        if !is_due(state, trigger, table, (event, assigned), &rows)? {
            continue;
        }
        match run(
            state,
            &Triggering { trigger, table, event, old: rows[0].clone(), new: rows[1].take(), tables: Vec::new() },
        )? {
            None => return Ok(None),
            returned => rows[1] = returned.filter(|_| event != TriggerEvent::Delete),
        }
    }
    let mut values = rows[1].take().unwrap_or_default().into_iter();
    Ok(Some(
        table
            .columns
            .iter()
            .map(|column| if column.dropped { Value::Null } else { values.next().unwrap_or_default() })
            .collect(),
    ))
}

pub(super) fn after_row(state: &State, RowEvent { relation, event, assigned, old, new }: RowEvent<'_>) -> Result<()> {
    let (table, mut shared) = (&relation.table, None);
    let rows = live(table, [old, new]);
    for (side, row) in rows.iter().enumerate() {
        let wants = |trigger: &Arc<Trigger>| {
            trigger.events.contains(&event) && [&trigger.old_table, &trigger.new_table][side].is_some()
        };
        if relation.triggers.iter().any(wants) {
            shared.get_or_insert_with(|| changes(state, table.oid, event)).lock().rows[side].push(packed(table, row)?);
        }
    }
    for trigger in of_kind(relation, Timing::After, true) {
        if is_due(state, trigger, table, (event, assigned), &rows)? {
            let changes = shared.clone().map(|changes| (changes, 0));
            state.events.immediate.borrow_mut().push(Event::Trigger(Queued {
                role: state.current_role(),
                trigger: trigger.clone(),
                table: table.clone(),
                event,
                rows: rows.clone(),
                changes,
            }));
        }
    }
    Ok(())
}

impl Queued {
    pub fn fire(&self, state: &State) -> Result<()> {
        let Self { trigger, table, event, rows: [old, new], changes, .. } = self;
        let is_superseded = !trigger.for_each_row
            && changes.as_ref().is_some_and(|(changes, ending)| changes.lock().endings != *ending);
        if is_superseded || state.current_catalog().object(trigger.oid).is_none() {
            return Ok(());
        }
        let mut tables = Vec::new();
        for (side, name) in [&trigger.old_table, &trigger.new_table].into_iter().enumerate() {
            let (Some(name), Some((changes, _))) = (name, changes) else { continue };
            let changes = &mut *changes.lock();
            if changes.read.is_none() {
                let [old, new] = std::mem::take(&mut changes.rows).map(|rows| Array::value(row_type(table), &rows));
                changes.read = Some([old?, new?]);
            }
            let variable = Variable {
                is_table: true,
                ..Variable::new(vec![name.clone()], Type::array(table.row_array_type, row_type(table)))
            };
            tables.extend(changes.read.as_ref().map(|arrays| (variable, arrays[side].clone())));
        }
        run(state, &Triggering { trigger, table, event: *event, old: old.clone(), new: new.clone(), tables }).map(drop)
    }
}
