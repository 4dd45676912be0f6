//! The work that a transaction's writes have left to do: AFTER triggers, and the checks and actions of constraints.
//!
//! An event waits in a queue for the end of its statement, and then, if its constraint is deferred, in another for the
//! commit. This module only keeps them. `integrity` makes and fires them.

mod details;
mod origin;
mod queue;
mod transition;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;

use cottle_catalog::{Deferral, TriggerEvent};
use cottle_executor::Room;
use cottle_types::{Oid, Result};
pub(crate) use details::{read_part, read_values, write_part, write_values};
use hashbrown::HashSet;
pub(crate) use origin::{Due, Origin};
use parking_lot::Mutex;
use queue::{Queue, Source};
pub(crate) use transition::{Changes, SIDES, SharedChanges};

use crate::transaction::Transactional;

/// What SET CONSTRAINTS has said: whether all are deferred, and whether these are.
#[derive(Clone, Default)]
struct Modes {
    all: Option<bool>,
    /// Each constraint is there once.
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
    changes: RefCell<Vec<SharedChanges>>,
    own_changes: Cell<usize>,
    changes_numbered: Cell<usize>,
    /// Keys of deferrable indexes that have been found unique since the last event about a duplicate arose.
    unique_keys: RefCell<HashSet<(Oid, Vec<u8>)>>,
    /// How many triggers are running.
    depth: Cell<usize>,
}

/// Where a statement's events start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Level {
    events: usize,
    changes: usize,
}

/// The events as they were at a savepoint.
pub(crate) struct EventsMark {
    level: Level,
    deferred: usize,
    /// How far the deferred events of each source had fired, up to the last source that had any.
    fired: Vec<usize>,
    modes: Modes,
}

/// When deferred events fire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    /// All of them do.
    Commit,
    /// Those do that are deferred no longer.
    SetConstraints,
}

impl Events {
    /// Where the events of a statement that begins now will start.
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
    pub fn as_trigger<T>(&self, work: impl FnOnce() -> T) -> T {
        self.depth.update(|depth| depth + 1);
        let outcome = work();
        self.depth.update(|depth| depth - 1);
        outcome
    }

    /// Whether an event about the table has yet to fire.
    pub fn is_pending_for(&self, table: Oid) -> bool {
        let has_fired = |place: usize| self.fired.borrow().iter().any(|fired| fired.contains(&place));
        self.immediate.borrow_mut().is_pending_for(table, has_fired)
            || self.deferred.borrow_mut().is_pending_for(table, |_| false)
    }

    /// Whether events of this origin now wait for the commit.
    pub fn is_deferred(&self, origin: &Origin) -> bool {
        let Some((oid, deferral)) = origin.constraint().filter(|(_, deferral)| *deferral != Deferral::NotDeferrable)
        else {
            return false;
        };
        let modes = self.modes.borrow();
        let named = modes.named.iter().find(|(named, _)| *named == oid).map(|(_, deferred)| *deferred);
        named.or(modes.all).unwrap_or(deferral == Deferral::InitiallyDeferred)
    }

    /// How many triggers are running, one within another.
    pub fn trigger_depth(&self) -> usize {
        self.depth.get()
    }

    /// SET CONSTRAINTS ALL.
    pub fn set_all_deferred(&self, deferred: bool) {
        self.modes.replace(Modes { all: Some(deferred), named: Vec::new() });
    }

    /// SET CONSTRAINTS for one constraint.
    pub fn set_deferred(&self, constraint: Oid, deferred: bool) {
        let named = &mut self.modes.borrow_mut().named;
        named.retain(|(named, _)| *named != constraint);
        named.push((constraint, deferred));
    }

    /// Adds an event to those of the statement in progress.
    pub fn push(&self, origin: &Origin, room: &Room<'_>, details: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        if matches!(origin, Origin::Duplicate { .. }) {
            self.unique_keys.take();
        }
        self.immediate.borrow_mut().push(origin, room, details)
    }

    /// Has `check` find that an index has a key only once, unless an earlier event about the same key has done so. Many
    /// rows may have shared one key as a placeholder, and each check steps over all their deleted entries.
    pub fn check_key_once(&self, index: Oid, key: &[u8], check: impl FnOnce() -> Result<()>) -> Result<()> {
        const MOST_KEYS: usize = 4096;
        let key = (index, key.to_vec());
        if !self.unique_keys.borrow().contains(&key) {
            check()?;
            let keys = &mut *self.unique_keys.borrow_mut();
            if keys.len() == MOST_KEYS {
                keys.clear();
            }
            keys.insert(key);
        }
        Ok(())
    }

    /// Keeps an event until the commit.
    pub fn defer(&self, origin: &Origin, room: &Room<'_>, details: &[u8]) -> Result<()> {
        self.deferred.borrow_mut().push(origin, room, |entry| entry.extend_from_slice(details))
    }

    /// Ends a statement: hands each of its events to `handle`, those that arise meanwhile too, and then forgets them.
    /// Whenever none is left it calls `finish`, which may give rise to more.
    #[inline]
    pub fn drain(
        &self,
        level: Level,
        handle: impl Fn(&Origin, &[u8]) -> Result<()>,
        finish: impl Fn() -> Result<()>,
    ) -> Result<()> {
        if self.immediate.borrow().len() > level.events {
            self.fired.borrow_mut().push(level.events..level.events);
            let outcome = self.handle_from(level.events, handle, finish);
            self.fired.borrow_mut().pop();
            self.immediate.borrow_mut().truncate(level.events);
            outcome?;
        }
        self.changes.borrow_mut().truncate(level.changes);
        Ok(())
    }

    fn handle_from(
        &self,
        mut next: usize,
        handle: impl Fn(&Origin, &[u8]) -> Result<()>,
        finish: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let mut details = Vec::new();
        while next < self.immediate.borrow().len() {
            let origin = self.immediate.borrow_mut().get(next).map(|(source, own)| {
                own.clone_into(&mut details);
                source.origin.clone()
            })?;
            next += 1;
            if let Some(fired) = self.fired.borrow_mut().last_mut() {
                fired.end = next;
            }
            handle(&origin, &details)?;
            if next == self.immediate.borrow().len() {
                finish()?;
            }
        }
        Ok(())
    }

    /// Hands each deferred event that is due to `fire`, once. Those that arise meanwhile count too, so the walk may be
    /// long, and it calls `check_interrupt` at each step.
    #[inline]
    pub fn drain_deferred(
        &self,
        moment: Moment,
        check_interrupt: impl Fn() -> Result<()>,
        fire: impl Fn(&Origin, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let is_due = |source: &Source| moment == Moment::Commit || !self.is_deferred(&source.origin);
        let start = |source: &Source| source.first.max(source.fired);
        let first = self
            .deferred
            .borrow()
            .sources
            .iter()
            .filter(|source| source.fired <= source.last && is_due(source))
            .map(start)
            .min();
        let Some(mut next) = first else { return Ok(()) };
        let mut details = Vec::new();
        while next < self.deferred.borrow().len() {
            check_interrupt()?;
            let origin = self.deferred.borrow_mut().get(next).map(|(source, own)| {
                (next >= source.fired && is_due(source)).then(|| {
                    source.fired = next + 1;
                    own.clone_into(&mut details);
                    source.origin.clone()
                })
            })?;
            if let Some(origin) = origin {
                fire(&origin, &details)?;
            }
            next += 1;
        }
        Ok(())
    }

    /// What the innermost statement in progress has done to a table by one kind of event.
    pub fn changes(&self, table: Oid, event: TriggerEvent) -> SharedChanges {
        let all = &mut *self.changes.borrow_mut();
        let open = all.iter().skip(self.own_changes.get()).find(|changes| changes.lock().is_open_for(table, event));
        open.cloned().unwrap_or_else(|| {
            let number = self.changes_numbered.replace(self.changes_numbered.get() + 1);
            let changes = Arc::new(Mutex::new(Changes::new(number, table, event)));
            all.push(changes.clone());
            changes
        })
    }

    /// The changes that have this number, unless their statement has ended.
    pub fn numbered_changes(&self, number: usize) -> Option<SharedChanges> {
        self.changes.borrow().iter().rev().find(|changes| changes.lock().number() == number).cloned()
    }

    /// As the transaction ends.
    #[inline]
    fn clear(&self) {
        self.immediate.borrow_mut().clear();
        self.deferred.borrow_mut().clear();
        drop((self.changes.take(), self.modes.take(), self.unique_keys.take()));
    }
}

impl Transactional for Events {
    type Mark = EventsMark;

    fn mark(&self, _: usize) -> EventsMark {
        let deferred = self.deferred.borrow();
        let count = deferred.sources.iter().rposition(|source| source.fired > 0).map_or(0, |last| last + 1);
        EventsMark {
            level: self.level(),
            deferred: deferred.len(),
            fired: deferred.sources[..count].iter().map(|source| source.fired).collect(),
            modes: self.modes.borrow().clone(),
        }
    }

    fn release(&self, _: &EventsMark) {}

    fn roll_back_to(&self, mark: &EventsMark) -> Result<()> {
        self.immediate.borrow_mut().truncate(mark.level.events);
        self.changes.borrow_mut().truncate(mark.level.changes);
        let deferred = &mut *self.deferred.borrow_mut();
        deferred.truncate(mark.deferred);
        for (number, source) in deferred.sources.iter_mut().enumerate() {
            source.fired = mark.fired.get(number).copied().unwrap_or(0);
        }
        self.modes.replace(mark.modes.clone());
        self.unique_keys.take();
        Ok(())
    }

    fn roll_back_all(&self) -> Result<()> {
        self.clear();
        Ok(())
    }

    #[inline]
    fn after_commit(&self) {
        self.clear();
    }
}
