//! Fires triggers.

use std::sync::Arc;

use cottle_catalog::{Firing, Generation, Relation, Table, Timing, Trigger, TriggerEvent};
use cottle_executor::{RowEvent, RowReader, TriggerRow, WrittenRow};
use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_types::{Field, Kind, Oid, Result, Type, Value};

use super::{Integrity, enqueue, transition};
use crate::events::{Due, Origin, read_part, write_part};
use crate::routine;
use crate::statement::{Passed, Planned, SessionState, Triggering, Triggers};

/// The old and the new version of a row.
type Versions = [Option<TriggerRow>; 2];

fn row_type(table: &Table) -> Type {
    Type::new(table.row_type, Kind::Record)
}

/// OLD and NEW, as a WHEN condition sees them.
pub(crate) fn row_variables(table: &Table) -> Vec<Variable> {
    ["old", "new"].map(|name| Variable::new(vec![name.into()], row_type(table))).into()
}

/// The statement that evaluates a WHEN condition.
pub(crate) fn condition_query(condition: &str) -> String {
    format!("SELECT ({condition}) IS TRUE")
}

/// A row as a record, with the large values that `is_read` picks by their positions, and NULL for the others.
fn packed(table: &Table, row: &Option<TriggerRow>, is_read: impl Fn(usize) -> bool) -> Result<Value> {
    let Some(row) = row else { return Ok(Value::Null) };
    let shape: Vec<Field> = table.live_columns().map(|(_, column)| Field::new("", column.ty)).collect();
    let mut values: Vec<&Value> = row.values.iter().collect();
    for large in row.unread.iter().filter(|large| is_read(large.field())) {
        values[large.field()] = large.fetch()?;
    }
    routine::pack(row_type(table), &shape, values)
}

fn versions(reader: &Arc<RowReader>, records: [Option<&[u8]>; 2]) -> Result<Versions> {
    let [old, new] = records.map(|record| record.map(|record| reader.row(record)).transpose());
    Ok([old?, new?])
}

fn is_due(
    state: &SessionState,
    trigger: &Trigger,
    table: &Table,
    (event, assigned): (TriggerEvent, &[usize]),
    rows: &Versions,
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
    let memos = state.nested_plans.of_constraint(trigger.oid, 0);
    let mut memo = memos.take(state, &[], || {
        let list = row_variables(table);
        let statement = RoutineStatement {
            variables: Variables { list: &list, ..Variables::default() },
            pinned: Some(condition),
            ..Default::default()
        };
        state.plan_nested(&condition_query(&condition.text), statement, Default::default())
    })?;
    let is_read = |side: usize, field: usize| match memo.planned() {
        Planned::Query(compiled) if let Some([condition]) = compiled.plan().sole_row().as_deref() => {
            condition.contains(&|part| part.as_column().is_some()) || condition.may_read_field(side, field)
        }
        _ => true,
    };
    let values = (0..).zip(rows).map(|(side, row)| packed(table, row, |field| is_read(side, field)));
    let values = values.collect::<Result<_>>()?;
    let (_, holds) = memo.evaluate(state, Passed { values, read_only: false })?;
    memos.give_back(memo);
    Ok(holds.as_bool() == Some(true))
}

fn run(state: &SessionState, triggering: Triggering<'_>) -> Result<Option<TriggerRow>> {
    state.events.as_trigger(|| state.routines().fire(state, triggering))
}

fn of_kind(relation: &Relation, timing: Timing, for_each_row: bool) -> impl Iterator<Item = &Arc<Trigger>> {
    relation.triggers.iter().filter(move |trigger| trigger.timing == timing && trigger.for_each_row == for_each_row)
}

/// Runs a statement's BEFORE triggers, or queues its AFTER triggers.
pub(super) fn statement(
    state: &SessionState,
    timing: Timing,
    relation: &Relation,
    event: TriggerEvent,
    assigned: &[usize],
) -> Result<()> {
    let (table, changes) = (&relation.table, state.events.changes(relation.table.oid, event));
    if timing == Timing::Before && !changes.lock().begin() {
        return Ok(());
    }
    if timing == Timing::After {
        changes.lock().end();
    }
    for trigger in of_kind(relation, timing, false) {
        if !is_due(state, trigger, table, (event, assigned), &[None, None])? {
            continue;
        }
        if timing == Timing::Before {
            run(state, Triggering { trigger, table, event, old: None, new: None, tables: Vec::new() })?;
        } else {
            let changes = Some((changes.clone(), changes.lock().endings()));
            let (role, trigger, table) = (state.current_role(), trigger.clone(), table.clone());
            let due = Due { role, trigger, table, reader: None, event, changes };
            enqueue(state, &Origin::Trigger(due), |_| {})?;
        }
    }
    Ok(())
}

/// Runs a table's BEFORE or AFTER TRUNCATE triggers.
pub(crate) fn fire_truncate(state: &SessionState, table: Oid, timing: Timing) -> Result<()> {
    let (level, relation) = (state.events.level(), state.catalog().relation(table).cloned());
    let Some(relation) = relation.filter(|relation| !relation.triggers.is_empty()) else { return Ok(()) };
    state.events.within(level, || statement(state, timing, &relation, TriggerEvent::Truncate, &[]))?;
    Integrity.end_statement(state, level)
}

/// Runs the BEFORE or INSTEAD OF triggers of a row, each on what the last returned.
pub(super) fn before_row(
    state: &SessionState,
    RowEvent { relation, event, assigned, old, new }: RowEvent<'_>,
) -> Result<Option<TriggerRow>> {
    let (table, timing) = (&relation.table, if relation.table.is_view() { Timing::InsteadOf } else { Timing::Before });
    let mut rows = [old, new];
    for trigger in of_kind(relation, timing, true) {
        if !is_due(state, trigger, table, (event, assigned), &rows)? {
            continue;
        }
        match run(
            state,
            Triggering { trigger, table, event, old: rows[0].clone(), new: rows[1].take(), tables: Vec::new() },
        )? {
            None => return Ok(None),
            returned => rows[1] = returned.filter(|_| event != TriggerEvent::Delete),
        }
    }
    Ok(Some(rows[1].take().unwrap_or_default()))
}

/// Queues a written row's AFTER triggers, and keeps it for their transition tables.
pub(super) fn after_row(state: &SessionState, row: WrittenRow<'_>) -> Result<()> {
    let WrittenRow { relation, event, assigned, reader, old, new } = row;
    let (table, mut shared) = (&relation.table, None);
    for (side, record) in [old, new].into_iter().enumerate() {
        let wants = |trigger: &Arc<Trigger>| {
            trigger.events.contains(&event) && [&trigger.old_table, &trigger.new_table][side].is_some()
        };
        if let Some(record) = record.filter(|_| relation.triggers.iter().any(wants)) {
            let changes = shared.get_or_insert_with(|| state.events.changes(table.oid, event));
            changes.lock().add(&state.room(), side, reader, record)?;
        }
    }
    let has_conditions = of_kind(relation, Timing::After, true).any(|trigger| trigger.condition.is_some());
    let rows = if has_conditions { versions(reader, [old, new])? } else { [None, None] };
    for trigger in of_kind(relation, Timing::After, true) {
        if is_due(state, trigger, table, (event, assigned), &rows)? {
            let has_tables = trigger.old_table.is_some() || trigger.new_table.is_some();
            let due = Due {
                role: state.current_role(),
                trigger: trigger.clone(),
                table: table.clone(),
                reader: Some(reader.clone()),
                event,
                changes: shared.as_ref().filter(|_| has_tables).map(|changes| (changes.clone(), 0)),
            };
            enqueue(state, &Origin::Trigger(due), |details| {
                write_part(old, details);
                write_part(new, details);
            })?;
        }
    }
    Ok(())
}

/// Runs an AFTER trigger for one event.
pub(super) fn fire(state: &SessionState, due: &Due, mut details: &[u8]) -> Result<()> {
    let Due { trigger, table, reader, event, changes, .. } = due;
    let is_superseded =
        !trigger.for_each_row && changes.as_ref().is_some_and(|(changes, ending)| changes.lock().endings() != *ending);
    if is_superseded || state.current_catalog().object(trigger.oid).is_none() {
        return Ok(());
    }
    let mut tables = Vec::new();
    for (side, name) in [&trigger.old_table, &trigger.new_table].into_iter().enumerate() {
        let (Some(name), Some((changes, _))) = (name, changes) else { continue };
        tables.push(transition::table(&mut changes.lock(), name, table, side));
    }
    let [old, new] = match reader {
        Some(reader) => versions(reader, [read_part(&mut details)?, read_part(&mut details)?])?,
        None => [None, None],
    };
    run(state, Triggering { trigger, table, event: *event, old, new, tables }).map(drop)
}
