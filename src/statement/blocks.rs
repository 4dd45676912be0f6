//! Where a session stands among transaction blocks and savepoints.

use std::cell::{Cell, RefCell};

use super::SessionMark;

/// What kind of transaction is open, if any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Block {
    #[default]
    None,
    /// Until the end of the simple query, or until Sync.
    Implicit,
    Explicit,
    /// Already rolled back as far as its last savepoint, and waiting for the client to say so.
    Failed,
}

struct Savepoint {
    /// Empty for a routine's.
    name: String,
    mark: SessionMark,
}

/// The open block with its savepoints, and which statements share it.
#[derive(Default)]
pub(crate) struct Blocks {
    block: Cell<Block>,
    /// Outermost first. A savepoint is known by its position.
    savepoints: RefCell<Vec<Savepoint>>,
    /// Whether an Execute has ended in this transaction. What follows it before Sync is in an implicit block.
    is_pipeline: Cell<bool>,
    /// Whether the running statement is one that shares its transaction with no other.
    stands_alone: Cell<bool>,
    /// Whether the simple query in progress has several statements.
    is_compound: Cell<bool>,
    ended: Cell<u64>,
}

impl Blocks {
    /// What is open now.
    #[inline]
    pub fn current(&self) -> Block {
        self.block.get()
    }

    /// Changes what the open transaction counts as.
    #[inline]
    pub fn enter(&self, block: Block) {
        self.block.set(block);
    }

    /// How many transactions have ended, by which a caller tells whether a statement has ended one.
    pub fn ended(&self) -> u64 {
        self.ended.get()
    }

    /// Says whether the simple query in progress has several statements, which then share a transaction.
    pub fn set_compound(&self, is_compound: bool) {
        self.is_compound.set(is_compound);
    }

    /// How many savepoints are open.
    pub fn savepoint_depth(&self) -> usize {
        self.savepoints.borrow().len()
    }

    /// The position of the innermost savepoint of this name.
    pub fn find_savepoint(&self, name: &str) -> Option<usize> {
        self.savepoints.borrow().iter().rposition(|savepoint| savepoint.name == name)
    }

    /// Whether the client's other statements share the transaction: after BEGIN, in a simple query of several, or in a
    /// pipeline.
    pub(super) fn is_shared(&self) -> bool {
        self.current() != Block::Implicit || self.is_compound.get() || self.is_pipeline.get()
    }

    /// Has the transaction end with the running statement.
    pub(super) fn stand_alone(&self) {
        self.stands_alone.set(true);
    }

    /// Notes the end of an Execute. True if its transaction ends with it, and does not wait for Sync.
    pub fn end_execute(&self, is_empty: bool) -> bool {
        let commits = self.stands_alone.take() && self.current() == Block::Implicit;
        self.is_pipeline.update(|before| before || !(commits || is_empty));
        commits
    }

    #[inline]
    pub(super) fn begin(&self) {
        self.block.set(Block::Implicit);
        self.is_pipeline.set(false);
    }

    #[inline]
    pub(super) fn end(&self) {
        self.forget_savepoints(0);
        self.block.set(Block::None);
        self.stands_alone.set(false);
        self.ended.update(|count| count + 1);
    }

    pub(super) fn add_savepoint(&self, name: &str, mark: SessionMark) {
        self.savepoints.borrow_mut().push(Savepoint { name: name.into(), mark });
    }

    /// Forgets those from this position on.
    #[inline]
    pub(super) fn forget_savepoints(&self, position: usize) {
        self.savepoints.borrow_mut().truncate(position);
    }

    pub(super) fn with_mark<T>(&self, position: usize, work: impl FnOnce(&SessionMark) -> T) -> T {
        work(&self.savepoints.borrow()[position].mark)
    }
}
