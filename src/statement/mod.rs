//! Runs statements: from a text to a plan, from a plan to rows, and from there to the commit.
//!
//! `planning` finds or compiles a plan and locks its tables, and `execution` runs it into a `reply`. A `portal` holds
//! an execution between messages, and `nested` and `rows` serve the statements that run within others. Any statement
//! that is no query or write is a `utility`. `transaction` has savepoints, aborts and the order of a commit.
//!
//! Statements and the modules above call each other without end: a query calls a routine, which runs DDL, which fires
//! a trigger. `callbacks` declares all that this module asks of them.

mod arguments;
mod blocks;
mod call_stack;
mod callbacks;
mod cursor;
mod dynamic;
mod environment;
mod execution;
mod functions;
mod known_types;
mod latest;
mod literals;
mod load;
mod memo;
pub(crate) mod names;
mod nested;
mod planning;
mod portal;
mod prepared;
mod reply;
mod rows;
mod statistics;
mod transaction;
mod utility;
mod variants;

use std::cell::RefCell;
use std::ops::Deref;

pub(crate) use arguments::Arguments;
pub(crate) use blocks::Block;
use blocks::Blocks;
pub(crate) use call_stack::CallFrame;
use call_stack::CallStack;
pub(crate) use callbacks::{Callbacks, Commands, Routines, SystemCatalogs, Triggering, Triggers};
use cottle_functions::Generator;
pub(crate) use cursor::{Cursor, Declaration};
pub(crate) use dynamic::DynamicMemo;
pub(crate) use execution::Execution;
pub(crate) use functions::{DeclareWithSession, SessionRowFunction, row_body, set_body};
pub(crate) use load::load;
use memo::NestedPlans;
pub(crate) use memo::{Assumed, Memo, Memos};
pub(crate) use nested::{Nested, Planned, Purpose};
pub(crate) use planning::{Parsed, Source, shifted, without_position};
use portal::Portals;
pub(crate) use portal::{Portal, Work};
use prepared::PreparedStatements;
pub(crate) use prepared::{Body, Prepared};
pub(crate) use reply::{Reply, Tag, describe, field_column, text_column};
pub(crate) use rows::{Passed, Rows};
pub(crate) use utility::{DataDefinition, Effect, Utility};

use crate::context::TransactionContext;
use crate::events::Events;
use crate::transaction::transactional_parts;

/// All that a running statement may consult and change: its [`TransactionContext`], to which it dereferences, and what
/// the session's other statements have left open.
pub(crate) struct SessionState {
    pub blocks: Blocks,
    pub portals: Portals,
    pub prepared: PreparedStatements,
    pub events: Events,
    pub calls: CallStack,
    pub nested_plans: NestedPlans,
    context: TransactionContext,
    known_types: RefCell<known_types::KnownTypes>,
    random: RefCell<Generator>,
    callbacks: Callbacks,
}

// Portals come first, so that no scan is open while rows are undone.
transactional_parts!(SessionState => SessionMark {
    portals: Portals,
    context: TransactionContext,
    events: Events,
});

impl Deref for SessionState {
    type Target = TransactionContext;

    #[inline]
    fn deref(&self) -> &TransactionContext {
        &self.context
    }
}

impl SessionState {
    /// That of a session which has run nothing.
    pub fn new(context: TransactionContext, callbacks: Callbacks) -> Self {
        Self {
            blocks: Blocks::default(),
            portals: Portals::default(),
            prepared: PreparedStatements::default(),
            events: Events::default(),
            calls: CallStack::default(),
            nested_plans: NestedPlans::default(),
            context,
            known_types: RefCell::default(),
            random: RefCell::default(),
            callbacks,
        }
    }

    /// Starts the clock, timeouts and limits of a statement that the client has sent.
    #[inline]
    pub fn start_statement(&mut self) {
        self.context.start_statement();
    }

    /// What runs users' functions and procedures in this session.
    #[inline]
    pub fn routines(&self) -> &dyn Routines {
        &*self.callbacks.routines
    }
}
