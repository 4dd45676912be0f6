//! What a write sets off: triggers, the checks and actions of foreign keys, and deferrable unique constraints.
//!
//! The executor reports each through [`Reactions`]. A BEFORE or INSTEAD OF trigger runs at once. All else becomes an
//! event in a [`Queue`], which waits for the end of its statement, and then, if its constraint is deferred, for the
//! commit.

mod foreign_key;
mod queue;
mod transition;
mod trigger;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;

use cottle_catalog::{Deferral, Object, Relation, StorageResult, Timing, TriggerEvent};
use cottle_executor::{KeyEvent, Reactions, Room, RowEvent, TriggerRow, WrittenRow};
use cottle_parser::command::SetConstraints;
use cottle_storage::{Reading, Records, TreeCursor, past_prefix};
use cottle_types::{Environment, Oid, Result, bail};
pub(crate) use foreign_key::verify_foreign_key;
use hashbrown::HashMap;
pub(crate) use trigger::{condition_query, fire_truncate, row_variables};

use self::queue::{Origin, Queue, Source, read_part, read_values, write_part, write_values};
use crate::routine::Memos;
use crate::session::{SessionState, Tag};

/// What SET CONSTRAINTS has said: whether all are deferred, and whether these are.
#[derive(Clone, Default)]
struct Modes {
    all: Option<bool>,
    named: Vec<(Oid, bool)>,
}

/// A session's pending events.
#[derive(Default)]
pub(crate) struct Events {
    /// Those of the statements in progress, outermost first.
    immediate: RefCell<Queue>,
    /// The places of those among them that have fired, for each statement that is ending.
    fired: RefCell<Vec<Range<usize>>>,
    deferred: RefCell<Queue>,
    modes: RefCell<Modes>,
    /// What the statements in progress have done to tables with triggers, and where the innermost's share starts.
    changes: RefCell<Vec<transition::SharedChanges>>,
    own_changes: Cell<usize>,
    changes_numbered: Cell<usize>,
    /// How many triggers are running.
    pub depth: Cell<usize>,
    /// The plans of triggers' conditions and of foreign keys' statements, by the owner's OID and a number.
    memos: RefCell<HashMap<(Oid, u8), Arc<Memos>>>,
}

/// Where a statement's events start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Level {
    events: usize,
    changes: usize,
}

/// The events as they were at a savepoint.
pub(crate) struct Mark {
    level: Level,
    deferred: usize,
    /// How far the deferred events of each source had fired, up to the last source that had any.
    fired: Vec<usize>,
    modes: Modes,
}

impl Events {
    #[inline]
    pub fn level(&self) -> Level {
        Level { events: self.immediate.borrow().len(), changes: self.changes.borrow().len() }
    }

    /// Runs a part of the statement whose events start at `level`.
    pub fn within<T>(&self, level: Level, work: impl FnOnce() -> T) -> T {
        let outer = self.own_changes.replace(level.changes);
        let outcome = work();
        self.own_changes.set(outer);
        outcome
    }

    /// Runs a trigger, or a foreign key's action, which counts as one.
    fn as_trigger<T>(&self, work: impl FnOnce() -> T) -> T {
        self.depth.update(|depth| depth + 1);
        let outcome = work();
        self.depth.update(|depth| depth - 1);
        outcome
    }

    pub fn mark(&self) -> Mark {
        let deferred = self.deferred.borrow();
        let count = deferred.sources.iter().rposition(|source| source.fired > 0).map_or(0, |last| last + 1);
        Mark {
            level: self.level(),
            deferred: deferred.len(),
            fired: deferred.sources[..count].iter().map(|source| source.fired).collect(),
            modes: self.modes.borrow().clone(),
        }
    }

    pub fn roll_back_to(&self, mark: &Mark) {
        self.immediate.borrow_mut().truncate(mark.level.events);
        self.changes.borrow_mut().truncate(mark.level.changes);
        let deferred = &mut *self.deferred.borrow_mut();
        deferred.truncate(mark.deferred);
        for (number, source) in deferred.sources.iter_mut().enumerate() {
            source.fired = mark.fired.get(number).copied().unwrap_or(0);
        }
        self.modes.replace(mark.modes.clone());
    }

    /// As the transaction ends.
    #[inline]
    pub fn clear(&self) {
        self.immediate.borrow_mut().clear();
        self.deferred.borrow_mut().clear();
        drop((self.changes.take(), self.modes.take()));
    }

    pub fn is_pending_for(&self, table: Oid) -> bool {
        let has_fired = |place: usize| self.fired.borrow().iter().any(|fired| fired.contains(&place));
        self.immediate.borrow_mut().is_pending_for(table, has_fired)
            || self.deferred.borrow_mut().is_pending_for(table, |_| false)
    }

    fn is_deferred(&self, origin: &Origin) -> bool {
        let Some((oid, deferral)) = origin.constraint().filter(|(_, deferral)| *deferral != Deferral::NotDeferrable)
        else {
            return false;
        };
        let modes = self.modes.borrow();
        let named = modes.named.iter().rev().find(|(named, _)| *named == oid).map(|(_, deferred)| *deferred);
        named.or(modes.all).unwrap_or(deferral == Deferral::InitiallyDeferred)
    }

    fn memos(&self, owner: Oid, number: u8) -> Arc<Memos> {
        const MOST: usize = 4096;
        let memos = &mut *self.memos.borrow_mut();
        if memos.len() >= MOST {
            memos.clear();
        }
        memos.entry((owner, number)).or_default().clone()
    }
}

/// Deals with the events of a statement that has done its work. A foreign key's action adds its own to the same
/// level, so a long chain of them does not recurse.
#[inline]
pub(crate) fn end_statement(state: &SessionState, level: Level) -> Result<()> {
    let events = &state.events;
    if events.immediate.borrow().len() > level.events {
        events.fired.borrow_mut().push(level.events..level.events);
        let outcome = fire_immediate(state, level);
        events.fired.borrow_mut().pop();
        events.immediate.borrow_mut().truncate(level.events);
        outcome?;
    }
    events.changes.borrow_mut().truncate(level.changes);
    Ok(())
}

fn fire_immediate(state: &SessionState, level: Level) -> Result<()> {
    let (events, mut details) = (&state.events, Vec::new());
    let mut next = level.events;
    while next < events.immediate.borrow().len() {
        state.check_interrupt()?;
        let origin = events.immediate.borrow_mut().get(next).map(|(source, own)| {
            own.clone_into(&mut details);
            source.origin.clone()
        })?;
        next += 1;
        events.fired.borrow_mut().last_mut().into_iter().for_each(|fired| fired.end = next);
        if !events.is_deferred(&origin) {
            events.within(level, || fire(state, &origin, &details))?;
            continue;
        }
        if matches!(*origin, Origin::Trigger(_)) {
            state.check_unrestricted("fire deferred trigger")?;
        }
        events.deferred.borrow_mut().push(&origin, &room(state), |entry| entry.extend_from_slice(&details))?;
    }
    Ok(())
}

/// Fires the deferred events: before a commit `all`, and otherwise those that are deferred no longer.
#[inline]
pub(crate) fn fire_deferred(state: &SessionState, all: bool) -> Result<()> {
    let (events, mut details) = (&state.events, Vec::new());
    let is_due = |source: &Source| all || !events.is_deferred(&source.origin);
    let start = |source: &Source| source.first.max(source.fired);
    let first = events.deferred.borrow().sources.iter().filter(|source| is_due(source)).map(start).min();
    let Some(mut next) = first else { return Ok(()) };
    while next < events.deferred.borrow().len() {
        state.check_interrupt()?;
        let origin = events.deferred.borrow_mut().get(next).map(|(source, own)| {
            (next >= source.fired && is_due(source)).then(|| {
                source.fired = next + 1;
                own.clone_into(&mut details);
                source.origin.clone()
            })
        })?;
        if let Some(origin) = origin {
            let level = events.level();
            events.within(level, || fire(state, &origin, &details))?;
            end_statement(state, level)?;
        }
        next += 1;
    }
    Ok(())
}

/// Where the session's events and transition tables may grow.
fn room(state: &SessionState) -> Room<'_> {
    Room { work_mem: state.effective().work_mem, pool: &state.cluster.query_memory, spill: &*state.backend }
}

/// Adds an event to those of the statement in progress.
fn enqueue(state: &SessionState, origin: &Origin, details: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
    state.events.immediate.borrow_mut().push(origin, &room(state), details)
}

fn fire(state: &SessionState, origin: &Origin, mut details: &[u8]) -> Result<()> {
    match origin {
        Origin::Trigger(due) if due.role == state.current_role() => due.fire(state, details),
        Origin::Trigger(due) => state.as_role(due.role, || due.fire(state, details)),
        Origin::Referencing(key) => foreign_key::check_reference(state, key.oid, &read_values(details)?),
        Origin::Referenced { key, is_update } => {
            let values = read_values(details)?;
            let (old, new) = values.split_at(key.parent_columns.len());
            foreign_key::follow_parent(state, key.oid, old, is_update.then_some(new))
        }
        Origin::Duplicate { index, error } => {
            let key = read_part(&mut details)?.unwrap_or_default();
            let Some(Object::Index(index)) = state.catalog().object(index.oid).cloned() else { return Ok(()) };
            // Reading by locks waits to learn the fate of others' entries.
            let (snapshot, tree) =
                (state.transaction().snapshot(Reading::ShortLocks), state.transaction().tree(index.tree).sql()?);
            let (mut end, mut cursor, mut found) = (key.to_vec(), TreeCursor::default(), Records::default());
            let is_bounded = past_prefix(&mut end);
            tree.start_scan(&mut cursor, key, is_bounded.then_some(&end), false);
            while tree.scan(&snapshot, &mut cursor, 2, &mut found).sql_for(&index.name)? && found.len() < 2 {}
            if found.len() < 2 {
                return Ok(());
            }
            let mut error = error.clone();
            error.detail = read_part(&mut details)?.map(|detail| String::from_utf8_lossy(detail).into());
            Err(error)
        }
    }
}

/// The constraints of a name in the first schema that has any, each with whether it is deferrable.
fn constraints_named(state: &SessionState, name: &cottle_parser::syntax::Name) -> Result<Vec<(Oid, Deferral)>> {
    let (catalog, mut found) = (state.catalog(), Vec::new());
    let schemas = state.resolve_names(|resolver, _| {
        Ok(match &name.schema {
            Some(schema) => resolver.schema(schema).into_iter().collect(),
            None => resolver.search_path(),
        })
    })?;
    for schema in schemas.iter().filter_map(|schema| catalog.object(*schema)) {
        for relation in catalog.dependents(schema).iter().filter_map(|(table, _)| catalog.relation(table.oid())) {
            let indexes = relation.indexes.iter().filter_map(|it| {
                it.constraint.as_ref().map(|constraint| (&it.name, constraint.oid, constraint.deferral))
            });
            let keys = relation.foreign_keys.iter().map(|it| (&it.name, it.oid, it.deferral));
            let triggers = relation.triggers.iter().filter_map(|it| Some((&it.name, it.constraint?, it.deferral)));
            let checks = relation.table.checks.iter().map(|it| (&it.name, it.oid, Deferral::NotDeferrable));
            found.extend(
                indexes
                    .chain(keys)
                    .chain(triggers)
                    .chain(checks)
                    .filter(|it| *it.0 == name.name)
                    .map(|it| (it.1, it.2)),
            );
        }
        if !found.is_empty() {
            return Ok(found);
        }
    }
    bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
}

pub(crate) fn set_constraints(
    state: &SessionState,
    SetConstraints { names, deferred }: &SetConstraints,
) -> Result<Tag> {
    state.warn_outside_block("SET CONSTRAINTS");
    if names.is_empty() {
        state.events.modes.replace(Modes { all: Some(*deferred), named: Vec::new() });
    }
    for name in names {
        for (oid, deferral) in constraints_named(state, name)? {
            if *deferred && deferral == Deferral::NotDeferrable {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
            }
            state.events.modes.borrow_mut().named.push((oid, *deferred));
        }
    }
    fire_deferred(state, false).map(|()| "SET CONSTRAINTS".into())
}

impl Reactions for SessionState {
    fn statement(
        &self,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()> {
        trigger::statement(self, timing, relation, event, assigned)
    }

    fn before_row(&self, row: RowEvent<'_>) -> Result<Option<TriggerRow>> {
        trigger::before_row(self, row)
    }

    fn after_row(&self, row: WrittenRow<'_>) -> Result<()> {
        trigger::after_row(self, row)
    }

    fn key_event(&self, event: KeyEvent) -> Result<()> {
        match event {
            KeyEvent::Referencing { .. } | KeyEvent::Referenced { .. } if self.effective().is_replica => Ok(()),
            KeyEvent::Referencing { key, values } => {
                enqueue(self, &Origin::Referencing(key), |details| write_values(&values, details))
            }
            KeyEvent::Referenced { key, old, new } => {
                enqueue(self, &Origin::Referenced { key, is_update: new.is_some() }, |details| {
                    write_values(&old, details);
                    write_values(new.as_deref().unwrap_or_default(), details);
                })
            }
            KeyEvent::Duplicate { index, key, mut error } => {
                let detail = error.detail.take();
                enqueue(self, &Origin::Duplicate { index, error }, |details| {
                    write_part(Some(&key), details);
                    write_part(detail.as_deref().map(str::as_bytes), details);
                })
            }
        }
    }
}
