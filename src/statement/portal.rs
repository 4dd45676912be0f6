//! Portals: statements with their parameters, ready to run or part way through. Cursors are portals too.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use cottle_parser::command::Direction;
use cottle_types::{Oid, Result, Value, bail, error};
use cottle_wire::Format;
use hashbrown::HashMap;

use super::cursor::CurrentRow;
use super::{Body, Cursor, Execution, Prepared, SessionState};
use crate::plan_cache::Compiled;
use crate::transaction::Transactional;

/// A statement that the client may run or go on with, by name.
pub(crate) struct Portal {
    pub work: Work,
    pub formats: Vec<Format>,
    /// How many savepoints were open when it was made. `None` once it has outlived its transaction.
    pub depth: Option<usize>,
    /// Whether it is to outlive its transaction's commit.
    pub hold: bool,
}

/// What is left for a portal to do.
pub(crate) enum Work {
    /// A query, which reads as of Bind.
    Query(Box<Execution>),
    /// A statement that writes, and so takes its snapshot when it runs.
    Write(Arc<Compiled>, Vec<Value>),
    /// A command or an empty statement.
    Other(Arc<Prepared>, Vec<Value>),
    Rows(Box<Cursor>),
    /// It has run. One that returns rows may be run again, for none.
    Spent(Option<Arc<Compiled>>),
    /// It has failed, or its block has. Only its name is left, until the client rolls back.
    Failed {
        returns_rows: bool,
    },
}

impl Work {
    /// Whether it is a statement with no text, which may run even in a failed block.
    pub fn is_empty(&self) -> bool {
        matches!(self, Work::Other(prepared, _) if matches!(prepared.body, Body::Empty))
    }

    /// Whether it gives rows, as far as can be told without the catalog.
    pub fn returns_rows(&self) -> bool {
        match self {
            Work::Query(_) | Work::Rows(_) | Work::Spent(Some(_)) => true,
            Work::Write(compiled, _) => compiled.plan().result.is_some(),
            Work::Other(prepared, _) => prepared.returns_rows(),
            Work::Spent(None) => false,
            Work::Failed { returns_rows } => *returns_rows,
        }
    }
}

impl Portal {
    /// One that ends with its transaction, made under `depth` savepoints.
    #[inline]
    pub fn new(work: Work, formats: Vec<Format>, depth: usize) -> Self {
        Self { work, formats, depth: Some(depth), hold: false }
    }

    /// Whether it has yet to read or write this table.
    fn uses(&self, table: Oid) -> bool {
        let compiled = match &self.work {
            Work::Query(execution) => Some(&execution.compiled),
            Work::Write(compiled, _) => Some(compiled),
            Work::Rows(cursor) => cursor.execution().map(|execution| &execution.compiled),
            Work::Other(..) | Work::Spent(_) | Work::Failed { .. } => None,
        };
        compiled.is_some_and(|compiled| compiled.plan().locks.iter().any(|(locked, _)| *locked == table))
    }
}

/// A session's portals. One is taken out while it runs, since it may call a routine that uses others.
#[derive(Default)]
pub(crate) struct Portals {
    open: RefCell<Open>,
    /// How many names it has made up.
    names_made: Cell<u64>,
}

/// The unnamed portal comes and goes with every statement, so it is kept apart.
#[derive(Default)]
struct Open {
    unnamed: Option<Portal>,
    named: HashMap<String, Portal>,
}

impl Open {
    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Portal> {
        self.unnamed.iter_mut().chain(self.named.values_mut())
    }
}

/// A cursor that is taken out of its session's portals, and goes back when this is dropped.
pub(crate) struct LentCursor<'a> {
    portals: &'a Portals,
    entry: Option<(String, Portal)>,
}

impl LentCursor<'_> {
    /// Moves to another row, as FETCH does.
    pub fn fetch_row(&mut self, state: &SessionState, direction: Direction) -> Result<CurrentRow<'_>> {
        let lost = || cottle_types::Error::internal("a lent cursor is gone");
        let (_, portal) = self.entry.as_mut().ok_or_else(lost)?;
        if let Work::Rows(cursor) = &mut portal.work
            && let Err(error) = cursor.fetch(state, direction, None)
        {
            portal.work = Work::Spent(None);
            return Err(error);
        }
        if let Work::Rows(cursor) = &mut portal.work { cursor.current_row() } else { Err(lost()) }
    }
}

impl Drop for LentCursor<'_> {
    fn drop(&mut self) {
        self.portals.open.borrow_mut().named.extend(self.entry.take());
    }
}

impl Portals {
    /// Moves a cursor to its next row and shows that to `read`, if the row is already computed. `read` must run nothing.
    #[inline]
    pub fn read_ready_row<T>(&self, name: &str, read: impl FnOnce(CurrentRow<'_>) -> Result<T>) -> Result<Option<T>> {
        match self.open.borrow_mut().named.get_mut(name) {
            Some(Portal { work: Work::Rows(cursor), .. }) if cursor.has_next_ready() => read(cursor.step()?).map(Some),
            _ => Ok(None),
        }
    }

    /// Takes out the portal of this name for a while, if it is an open cursor.
    pub fn lend_cursor(&self, name: &str) -> Option<LentCursor<'_>> {
        let entry = self.open.borrow_mut().named.remove_entry(name);
        let lent = LentCursor { portals: self, entry };
        matches!(lent.entry, Some((_, Portal { work: Work::Rows(_), .. }))).then_some(lent)
    }

    /// The portal of this name, unless it is running.
    pub fn get(&self, name: &str) -> Option<Ref<'_, Portal>> {
        Ref::filter_map(
            self.open.borrow(),
            |open| if name.is_empty() { open.unnamed.as_ref() } else { open.named.get(name) },
        )
        .ok()
    }

    /// Whether the name is taken.
    pub fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Takes a portal out, to run or to drop.
    pub fn take(&self, name: &str) -> Option<Portal> {
        let open = &mut *self.open.borrow_mut();
        if name.is_empty() { open.unnamed.take() } else { open.named.remove(name) }
    }

    /// The same for a cursor that a statement names, which must exist.
    pub fn take_cursor(&self, name: &str) -> Result<Portal> {
        self.take(name).ok_or_else(|| error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist"))
    }

    /// Adds a portal, or puts one back.
    pub fn put(&self, name: &str, portal: Portal) {
        let open = &mut *self.open.borrow_mut();
        if name.is_empty() {
            open.unnamed = Some(portal);
        } else {
            open.named.insert(name.into(), portal);
        }
    }

    /// A name for a routine's cursor that was given none.
    pub fn new_name(&self) -> String {
        self.names_made.update(|count| count + 1);
        format!("<unnamed portal {}>", self.names_made.get())
    }

    /// Those that have names.
    pub fn named(&self) -> Ref<'_, HashMap<String, Portal>> {
        Ref::map(self.open.borrow(), |open| &open.named)
    }

    /// Whether one has yet to read or write this table.
    pub fn is_using(&self, table: Oid) -> bool {
        self.open.borrow_mut().iter_mut().any(|portal| portal.uses(table))
    }

    /// Closes them all.
    pub fn clear(&self) {
        self.retain(|_| false);
    }

    /// Closes those that a commit ends.
    #[inline]
    pub(super) fn close_unheld(&self) {
        self.retain(|portal| portal.hold);
    }

    /// Computes the remaining rows of the transaction's cursors, so that they need its snapshot and locks no more.
    pub(super) fn materialize(&self, state: &SessionState) -> Result<()> {
        if self.open.borrow_mut().iter_mut().next().is_none() {
            return Ok(());
        }
        let mut open = self.open.take();
        let outcome = open.iter_mut().filter(|portal| portal.depth.is_some()).try_for_each(|portal| {
            if let Work::Rows(cursor) = &mut portal.work { cursor.materialize(state) } else { Ok(()) }
        });
        self.open.replace(open);
        outcome
    }

    /// Lets the held ones outlive even a rollback, as the cursor of a procedure's loop does.
    pub(super) fn keep_held(&self) {
        self.open.borrow_mut().iter_mut().filter(|portal| portal.hold).for_each(|portal| portal.depth = None);
    }

    /// Takes out those that were made under at least `depth` savepoints, and gives what is left of them in a failed
    /// block.
    pub(super) fn take_failed(&self, depth: usize) -> Vec<(String, Portal)> {
        let open = &mut *self.open.borrow_mut();
        let is_lost = |portal: &Portal| portal.depth.is_some_and(|own| own >= depth);
        let unnamed = open.unnamed.take_if(|portal| is_lost(portal)).map(|portal| (String::new(), portal));
        let mut lost: Vec<_> = open.named.extract_if(|_, portal| is_lost(portal)).chain(unnamed).collect();
        for (_, portal) in lost.iter_mut().filter(|(_, portal)| !portal.work.is_empty()) {
            portal.work = Work::Failed { returns_rows: portal.work.returns_rows() };
        }
        lost
    }

    fn retain(&self, keep: impl Fn(&Portal) -> bool) {
        let open = &mut *self.open.borrow_mut();
        open.unnamed.take_if(|portal| !keep(portal));
        if !open.named.is_empty() {
            open.named.retain(|_, portal| keep(portal));
        }
    }
}

impl Transactional for Portals {
    /// How many savepoints lie around it.
    type Mark = usize;

    fn mark(&self, depth: usize) -> usize {
        depth
    }

    fn release(&self, mark: &usize) {
        self.open.borrow_mut().iter_mut().for_each(|portal| portal.depth = portal.depth.map(|depth| depth.min(*mark)));
    }

    fn roll_back_to(&self, mark: &usize) -> Result<()> {
        self.retain(|portal| portal.depth.is_none_or(|depth| depth <= *mark));
        Ok(())
    }

    fn roll_back_all(&self) -> Result<()> {
        self.retain(|portal| portal.depth.is_none());
        Ok(())
    }

    #[inline]
    fn after_commit(&self) {
        self.open.borrow_mut().iter_mut().for_each(|portal| portal.depth = None);
    }
}

impl SessionState {
    /// Fails if the session has as many cursors as it may.
    pub fn check_room_for_cursor(&self) -> Result<()> {
        let most = self.cluster.settings.fixed().max_cursors;
        if self.portals.named().len() >= most {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session may have {most} open cursors (max_cursors)");
        }
        Ok(())
    }
}
