//! The statements and routines that are in progress, one within another.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use cottle_storage::{Reading, Snapshot};
use cottle_types::Oid;

use super::SessionState;
use crate::plan_cache::Compiled;

/// A statement in progress that may call routines.
struct Caller {
    compiled: Arc<Compiled>,
    snapshot: Snapshot,
}

/// A PL/pgSQL routine in progress, as an error's context tells of it.
pub(crate) struct CallFrame {
    pub title: Arc<str>,
    /// The line of its current statement.
    pub line: usize,
    /// The kind of its current statement.
    pub statement: &'static str,
}

/// All that is in progress in a session, outermost first.
#[derive(Default)]
pub(crate) struct CallStack {
    callers: RefCell<Vec<Caller>>,
    frames: RefCell<Vec<CallFrame>>,
    /// How many routines are in progress.
    depth: Cell<usize>,
    /// Whether the innermost routine in progress is not volatile.
    is_read_only: Cell<bool>,
    /// Whether the next CALL or DO comes from a procedure that may end transactions.
    passes_control: Cell<bool>,
}

impl CallStack {
    /// Whether a routine is in progress.
    pub fn is_nested(&self) -> bool {
        self.depth.get() > 0
    }

    /// Whether a statement in progress reads or writes the table.
    pub fn is_using(&self, table: Oid) -> bool {
        let locks_it = |caller: &Caller| caller.compiled.plan().locks.iter().any(|(locked, _)| *locked == table);
        self.callers.borrow().iter().any(locks_it)
    }

    /// The calling statement's snapshot, if the routine in progress reads under that.
    #[inline]
    pub fn shared_snapshot(&self) -> Option<Ref<'_, Snapshot>> {
        let callers = self.is_read_only.get().then(|| self.callers.borrow())?;
        Ref::filter_map(callers, |callers| callers.last().map(|caller| &caller.snapshot)).ok()
    }

    /// Runs `work` as a part of a statement, whose snapshot the stable functions that it calls then share.
    pub fn within<T>(&self, compiled: &Arc<Compiled>, snapshot: &Snapshot, work: impl FnOnce() -> T) -> T {
        self.under(compiled, snapshot.clone(), work)
    }

    /// The same, with a snapshot that nothing else needs.
    #[inline]
    pub fn under<T>(&self, compiled: &Arc<Compiled>, snapshot: Snapshot, work: impl FnOnce() -> T) -> T {
        self.callers.borrow_mut().push(Caller { compiled: compiled.clone(), snapshot });
        let outcome = work();
        self.callers.borrow_mut().pop();
        outcome
    }

    /// Runs `work` as the body of a routine, which is `read_only` unless it is volatile.
    #[inline]
    pub fn in_routine<T>(&self, read_only: bool, work: impl FnOnce() -> T) -> T {
        self.depth.update(|depth| depth + 1);
        let was_read_only = self.is_read_only.replace(read_only);
        let outcome = work();
        self.is_read_only.set(was_read_only);
        self.depth.update(|depth| depth - 1);
        outcome
    }

    /// Runs `work` with a frame for a PL/pgSQL routine, and gives the title back for its next call.
    #[inline]
    pub fn in_frame<T>(&self, title: Arc<str>, work: impl FnOnce() -> T) -> (T, Option<Arc<str>>) {
        self.frames.borrow_mut().push(CallFrame { title, line: 0, statement: "" });
        let outcome = work();
        (outcome, self.frames.borrow_mut().pop().map(|frame| frame.title))
    }

    /// Notes which statement the innermost PL/pgSQL routine has come to.
    #[inline]
    pub fn reach(&self, line: usize, statement: &'static str) {
        if let Some(frame) = self.frames.borrow_mut().last_mut() {
            frame.line = line;
            frame.statement = statement;
        }
    }

    /// The PL/pgSQL routines in progress.
    pub fn frames(&self) -> Ref<'_, [CallFrame]> {
        Ref::map(self.frames.borrow(), Vec::as_slice)
    }

    /// Says whether the CALL or DO that is about to start may end transactions, as its caller may.
    pub fn pass_control(&self, passes: bool) {
        self.passes_control.set(passes);
    }

    /// Whether the caller has passed that right on. Only the first to ask gets it.
    pub fn take_control(&self) -> bool {
        self.passes_control.take()
    }
}

impl SessionState {
    /// The snapshot of the statement that called the routine in progress.
    pub fn caller_snapshot(&self) -> Snapshot {
        let shared = self.calls.callers.borrow().last().map(|caller| caller.snapshot.clone());
        shared.unwrap_or_else(|| self.transaction().snapshot(Reading::Statement))
    }
}
