//! What a session knows of its temporary objects. `ddl::temporary` makes and drops them.

use std::cell::{Cell, RefCell};

use cottle_parser::command::OnCommit;
use cottle_types::Oid;

/// A temporary table that each commit empties or drops.
#[derive(Clone, Copy)]
pub(crate) struct CommitAction {
    pub table: Oid,
    pub action: OnCommit,
}

/// A session's temporary schema, and the tables in it that have an ON COMMIT clause. Neither rolls back: the schema is
/// made outside the transaction, and a table that has gone is skipped.
#[derive(Default)]
pub(crate) struct TemporaryObjects {
    schema: Cell<Option<Oid>>,
    actions: RefCell<Vec<CommitAction>>,
}

impl TemporaryObjects {
    /// The schema, if the session has made one.
    #[inline]
    pub fn schema(&self) -> Option<Oid> {
        self.schema.get()
    }

    /// Notes the schema that has just been made.
    pub fn set_schema(&self, schema: Oid) {
        self.schema.set(Some(schema));
    }

    /// What the next commit has to do.
    #[inline]
    pub fn commit_actions(&self) -> Vec<CommitAction> {
        self.actions.borrow().clone()
    }

    /// Adds to what each commit does.
    pub fn add_action(&self, action: CommitAction) {
        self.actions.borrow_mut().push(action);
    }

    /// Forgets the action of a table that is gone for good.
    pub fn forget_action(&self, table: Oid) {
        self.actions.borrow_mut().retain(|action| action.table != table);
    }
}
