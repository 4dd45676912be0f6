//! What a write sets off: triggers, the checks and actions of foreign keys, and deferrable unique constraints.
//!
//! The executor reports each to the session, which passes it on to [`Integrity`]. A BEFORE or INSTEAD OF trigger runs
//! at once. All else becomes one of the session's `events`, which waits for the end of its statement, and then, if its
//! constraint is deferred, for the commit.

mod foreign_key;
mod lost_keys;
mod transition;
mod trigger;

use std::sync::Arc;

use cottle_catalog::{Object, Relation, StorageResult, Timing, TriggerEvent};
use cottle_executor::{KeyEvent, RowEvent, TriggerRow, WrittenRow};
use cottle_storage::{Reading, Records, TreeCursor, past_prefix};
use cottle_types::{Environment, Oid, Result};
pub(crate) use foreign_key::verify_foreign_key;
pub(crate) use trigger::{condition_query, fire_truncate, row_variables};

use self::lost_keys::LostKeys;
use crate::events::{Level, Moment, Origin, read_part, read_values, write_part, write_values};
use crate::statement::{SessionState, Triggers};

/// Enforces constraints and fires triggers for any session.
pub(crate) struct Integrity;

impl Triggers for Integrity {
    fn statement(
        &self,
        state: &SessionState,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()> {
        trigger::statement(state, timing, relation, event, assigned)
    }

    fn before_row(&self, state: &SessionState, row: RowEvent<'_>) -> Result<Option<TriggerRow>> {
        trigger::before_row(state, row)
    }

    fn after_row(&self, state: &SessionState, row: WrittenRow<'_>) -> Result<()> {
        trigger::after_row(state, row)
    }

    fn key_event(&self, state: &SessionState, event: KeyEvent) -> Result<()> {
        match event {
            KeyEvent::Referencing { .. } | KeyEvent::Referenced { .. } if state.effective().is_replica => Ok(()),
            KeyEvent::Referencing { key, values } => {
                enqueue(state, &Origin::Referencing(key), |details| write_values(&values, details))
            }
            KeyEvent::Referenced { key, old, new } => {
                enqueue(state, &Origin::Referenced { key, is_update: new.is_some() }, |details| {
                    write_values(&old, details);
                    write_values(new.as_deref().unwrap_or_default(), details);
                })
            }
            KeyEvent::Duplicate { index, key, mut error } => {
                let detail = error.detail.take();
                enqueue(state, &Origin::Duplicate { index, error }, |details| {
                    write_part(Some(&key), details);
                    write_part(detail.as_deref().map(str::as_bytes), details);
                })
            }
        }
    }

    fn end_statement(&self, state: &SessionState, level: Level) -> Result<()> {
        // A foreign key's action adds its own events to the same level, so a long chain of them does not recurse.
        let lost = LostKeys::default();
        let handle = |origin: &Origin, details: &[u8]| {
            state.check_interrupt()?;
            if !state.events.is_deferred(origin) {
                return state.events.within(level, || fire_or_gather(state, &lost, origin, details));
            }
            if matches!(origin, Origin::Trigger(_)) {
                state.check_unrestricted("fire deferred trigger")?;
            }
            state.events.defer(origin, &state.room(), details)
        };
        state.events.drain(level, handle, || state.events.within(level, || lost.follow(state)))
    }

    fn fire_deferred(&self, state: &SessionState, moment: Moment) -> Result<()> {
        let lost = LostKeys::default();
        let fire_as_statement = |origin: &Origin, details: &[u8]| {
            let level = state.events.level();
            state.events.within(level, || fire_or_gather(state, &lost, origin, details))?;
            self.end_statement(state, level)
        };
        state.events.drain_deferred(moment, || state.check_interrupt(), fire_as_statement)?;
        // Only checks can be deferred, and they give rise to no events.
        lost.follow(state)
    }
}

/// Adds an event to those of the statement in progress.
fn enqueue(state: &SessionState, origin: &Origin, details: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
    state.events.push(origin, &state.room(), details)
}

/// Fires an event, after the lost keys that came before it. If it is a lost key itself, it may join those instead.
fn fire_or_gather(state: &SessionState, lost: &LostKeys, origin: &Origin, details: &[u8]) -> Result<()> {
    if let Origin::Referenced { key, is_update } = origin
        && LostKeys::accepts(state, key, *is_update)
    {
        return lost.add(state, key, *is_update, read_values(details)?);
    }
    lost.follow(state)?;
    fire(state, origin, details)
}

fn fire(state: &SessionState, origin: &Origin, mut details: &[u8]) -> Result<()> {
    match origin {
        Origin::Trigger(due) if due.role == state.current_role() => trigger::fire(state, due, details),
        Origin::Trigger(due) => state.as_role(due.role, || trigger::fire(state, due, details)),
        Origin::Referencing(key) => foreign_key::check_reference(state, key.oid, &read_values(details)?),
        Origin::Referenced { key, is_update } => {
            let values = read_values(details)?;
            let (old, new) = values.split_at(key.parent_columns.len());
            foreign_key::follow_parent(state, key.oid, old, is_update.then_some(new))
        }
        Origin::Duplicate { index, error } => {
            let key = read_part(&mut details)?.unwrap_or_default();
            state.events.check_key_once(index.oid, key, || {
                if !is_duplicated(state, index.oid, key)? {
                    return Ok(());
                }
                let mut error = error.clone();
                error.detail = read_part(&mut details)?.map(|detail| String::from_utf8_lossy(detail).into());
                Err(error)
            })
        }
    }
}

/// Whether two rows have this key, once the fate of others' changes is known. False if the index has been dropped.
fn is_duplicated(state: &SessionState, index: Oid, key: &[u8]) -> Result<bool> {
    let (catalog, transaction) = (state.catalog(), state.transaction());
    let Some(Object::Index(index)) = catalog.object(index).cloned() else { return Ok(false) };
    let Some(heap) = catalog.relation(index.table).and_then(|relation| relation.table.heap()) else { return Ok(false) };
    drop(catalog);
    let (heap, tree) = (transaction.heap(heap).sql()?, transaction.tree(index.tree).sql()?);
    let mut end = key.to_vec();
    let is_bounded = past_prefix(&mut end);
    let mut deleted = [None; 2];
    'again: loop {
        // Reading by locks waits for the writers of entries.
        let snapshot = transaction.snapshot(Reading::ShortLocks);
        let (mut cursor, mut found) = (TreeCursor::default(), Records::default());
        tree.start_scan(&mut cursor, key, is_bounded.then_some(&end), false);
        while tree.scan(&snapshot, &mut cursor, 2, &mut found).sql_for(&index.name)? && found.len() < 2 {}
        if found.len() < 2 {
            return Ok(false);
        }
        for (tid, deleted) in found.tids().iter().zip(&mut deleted) {
            if heap.await_deleter(transaction, *tid, deleted).sql_for(&index.name)? {
                continue 'again;
            }
        }
        return Ok(true);
    }
}
