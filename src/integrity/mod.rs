//! What a write sets off: triggers, the checks and actions of foreign keys, and deferrable unique constraints.
//!
//! The executor reports each through [`Reactions`]. A BEFORE or INSTEAD OF trigger runs at once. All else becomes an
//! [`Event`], which waits for the end of its statement, and then, if its constraint is deferred, for the commit.

mod foreign_key;
mod trigger;

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use cottle_catalog::{Deferral, Object, Relation, StorageResult, Timing, TriggerEvent};
use cottle_executor::{KeyEvent, Reactions, RowEvent};
use cottle_parser::command::SetConstraints;
use cottle_storage::{Reading, Records, TreeCursor, past_prefix};
use cottle_types::{Environment, Oid, Result, Value, bail};
pub(crate) use foreign_key::verify_foreign_key;
use hashbrown::HashMap;
pub(crate) use trigger::{condition_query, fire_truncate, row_variables};

use crate::routine::Memos;
use crate::session::{State, Tag};

enum Event {
    Key(KeyEvent),
    Trigger(trigger::Queued),
}

impl Event {
    /// The table that it is about, and its constraint if it may be deferred.
    fn subject(&self) -> (Oid, Option<(Oid, Deferral)>) {
        match self {
            Self::Key(KeyEvent::Referencing { key, .. }) => (key.table, Some((key.oid, key.deferral))),
            Self::Key(KeyEvent::Referenced { key, new, .. }) => {
                let action = if new.is_some() { key.on_update } else { key.on_delete };
                (key.parent, (action == cottle_catalog::ReferentialAction::NoAction).then_some((key.oid, key.deferral)))
            }
            Self::Key(KeyEvent::Duplicate { index, .. }) => {
                (index.table, index.constraint.as_ref().map(|it| (it.oid, it.deferral)))
            }
            Self::Trigger(queued) => {
                (queued.trigger.table, queued.trigger.constraint.map(|oid| (oid, queued.trigger.deferral)))
            }
        }
    }
}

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
    immediate: RefCell<Vec<Event>>,
    /// Each with the number of the round in which it fired, which a rollback may undo.
    deferred: RefCell<Vec<(Arc<Event>, Option<u64>)>>,
    rounds: Cell<u64>,
    modes: RefCell<Modes>,
    /// What the statements in progress have done to tables with triggers, and where the innermost's share starts.
    changes: RefCell<Vec<trigger::SharedChanges>>,
    own_changes: Cell<usize>,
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
    rounds: u64,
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
        Mark {
            level: self.level(),
            deferred: self.deferred.borrow().len(),
            rounds: self.rounds.get(),
            modes: self.modes.borrow().clone(),
        }
    }

    pub fn roll_back_to(&self, mark: &Mark) {
        self.immediate.borrow_mut().truncate(mark.level.events);
        self.changes.borrow_mut().truncate(mark.level.changes);
        let deferred = &mut *self.deferred.borrow_mut();
        deferred.truncate(mark.deferred);
        if self.rounds.get() > mark.rounds {
            deferred.iter_mut().for_each(|(_, round)| *round = round.filter(|round| *round <= mark.rounds));
        }
        self.modes.replace(mark.modes.clone());
    }

    /// As the transaction ends.
    #[inline]
    pub fn clear(&self) {
        drop((self.immediate.take(), self.deferred.take(), self.changes.take(), self.modes.take()));
    }

    pub fn is_pending_for(&self, table: Oid) -> bool {
        self.immediate.borrow().iter().any(|event| event.subject().0 == table)
            || self.deferred.borrow().iter().any(|(event, round)| round.is_none() && event.subject().0 == table)
    }

    fn is_deferred(&self, event: &Event) -> bool {
        let Some((oid, deferral)) = event.subject().1.filter(|(_, deferral)| *deferral != Deferral::NotDeferrable)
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
pub(crate) fn end_statement(state: &State, level: Level) -> Result<()> {
    let events = &state.events;
    while events.immediate.borrow().len() > level.events {
        let due = events.immediate.borrow_mut().split_off(level.events);
        for event in due {
            if events.is_deferred(&event) {
                if matches!(event, Event::Trigger(_)) {
                    state.check_unrestricted("fire deferred trigger")?;
                }
                events.deferred.borrow_mut().push((Arc::new(event), None));
            } else {
                events.within(level, || fire(state, &event))?;
            }
        }
    }
    events.changes.borrow_mut().truncate(level.changes);
    Ok(())
}

/// Fires the deferred events: before a commit `all`, and otherwise those that are deferred no longer.
#[inline]
pub(crate) fn fire_deferred(state: &State, all: bool) -> Result<()> {
    let (events, mut next) = (&state.events, 0);
    while next < events.deferred.borrow().len() {
        let (event, round) = events.deferred.borrow()[next].clone();
        if round.is_none() && (all || !events.is_deferred(&event)) {
            events.rounds.update(|rounds| rounds + 1);
            events.deferred.borrow_mut()[next].1 = Some(events.rounds.get());
            let level = events.level();
            events.within(level, || fire(state, &event))?;
            end_statement(state, level)?;
        }
        next += 1;
    }
    Ok(())
}

fn fire(state: &State, event: &Event) -> Result<()> {
    state.check_interrupt()?;
    match event {
        Event::Trigger(queued) if queued.role == state.current_role() => queued.fire(state),
        Event::Trigger(queued) => state.as_role(queued.role, || queued.fire(state)),
        Event::Key(KeyEvent::Referencing { key, values }) => foreign_key::check_reference(state, key.oid, values),
        Event::Key(KeyEvent::Referenced { key, old, new }) => {
            foreign_key::follow_parent(state, key.oid, old, new.as_deref())
        }
        Event::Key(KeyEvent::Duplicate { index, key, error }) => {
            let Some(Object::Index(index)) = state.catalog().object(index.oid).cloned() else { return Ok(()) };
            // Reading by locks waits to learn the fate of others' entries.
            let (snapshot, tree) =
                (state.transaction().snapshot(Reading::ShortLocks), state.transaction().tree(index.tree).sql()?);
            let (mut end, mut cursor, mut found) = (key.clone(), TreeCursor::default(), Records::default());
            let is_bounded = past_prefix(&mut end);
            tree.start_scan(&mut cursor, key, is_bounded.then_some(&end), false);
            while tree.scan(&snapshot, &mut cursor, 2, &mut found).sql_for(&index.name)? && found.len() < 2 {}
            if found.len() < 2 { Ok(()) } else { Err(error.clone()) }
        }
    }
}

/// The constraints of a name in the first schema that has any, each with whether it is deferrable.
fn constraints_named(state: &State, name: &cottle_parser::syntax::Name) -> Result<Vec<(Oid, Deferral)>> {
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

pub(crate) fn set_constraints(state: &State, SetConstraints { names, deferred }: &SetConstraints) -> Result<Tag> {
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

impl Reactions for State {
    fn statement(
        &self,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()> {
        trigger::statement(self, timing, relation, event, assigned)
    }

    fn before_row(&self, row: RowEvent<'_>) -> Result<Option<Vec<Value>>> {
        trigger::before_row(self, row)
    }

    fn after_row(&self, row: RowEvent<'_>) -> Result<()> {
        trigger::after_row(self, row)
    }

    fn key_event(&self, event: KeyEvent) {
        if matches!(event, KeyEvent::Duplicate { .. }) || !self.effective().is_replica {
            self.events.immediate.borrow_mut().push(Event::Key(event));
        }
    }
}
