//! All that a running statement asks of the modules above it. `session` says who answers.

use std::any::Any;
use std::sync::Arc;

use cottle_catalog::{Relation, Table, Timing, Trigger, TriggerEvent};
use cottle_executor::{KeyEvent, RowEvent, TriggerRow, VirtualRead, WrittenRow};
use cottle_optimizer::Variable;
use cottle_parser::command::Command;
use cottle_types::{Batch, Column, Datum, Kind, Oid, Result, Row, RowSource, Type, Value};

use super::{Passed, Rows, SessionState, Utility};
use crate::events::{Level, Moment};
use crate::plan_cache::Compiled;

/// One implementation of each trait here.
pub(crate) struct Callbacks {
    /// A session has its own, which keeps the routines that it has parsed.
    pub routines: Box<dyn Routines>,
    pub triggers: &'static dyn Triggers,
    pub commands: &'static dyn Commands,
    pub catalogs: &'static dyn SystemCatalogs,
}

/// Runs the code that users have stored. `routine` implements it.
pub(crate) trait Routines: Any + Send {
    /// Appends a function's result.
    fn call(&self, state: &SessionState, routine: Oid, arguments: &Row<'_>, out: &mut Column) -> Result<()>;

    /// Starts a function that returns a set.
    fn start(&self, state: &SessionState, routine: Oid, arguments: &Row<'_>) -> Result<Box<dyn RowSource>>;

    /// Runs a CALL, given the plan of its arguments. Gives the row of the output parameters, if there are any.
    fn call_procedure(&self, state: &SessionState, arguments: &Arc<Compiled>, passed: Passed) -> Result<Rows>;

    /// Runs a trigger's function, and gives the row that it returns.
    fn fire(&self, state: &SessionState, triggering: Triggering<'_>) -> Result<Option<TriggerRow>>;

    /// Fails if the value breaks a constraint of the type, which need not be a domain.
    fn check_domain(&self, state: &SessionState, ty: Type, value: &Datum<'_>) -> Result<()>;
}

/// Why a trigger's function is called.
pub(crate) struct Triggering<'a> {
    pub trigger: &'a Trigger,
    pub table: &'a Table,
    pub event: TriggerEvent,
    pub old: Option<TriggerRow>,
    pub new: Option<TriggerRow>,
    /// The transition tables, each with the value that stands for its rows.
    pub tables: Vec<(Variable, Value)>,
}

/// Does what a write sets off. `integrity` implements it. The first four are the executor's
/// [`Reactions`](cottle_executor::Reactions).
pub(crate) trait Triggers: Sync {
    /// A statement begins or ends its writes to a relation.
    fn statement(
        &self,
        state: &SessionState,
        timing: Timing,
        relation: &Arc<Relation>,
        event: TriggerEvent,
        assigned: &[usize],
    ) -> Result<()>;

    /// Gives the row to write, or `None` to skip it.
    fn before_row(&self, state: &SessionState, row: RowEvent<'_>) -> Result<Option<TriggerRow>>;

    /// A row has been written.
    fn after_row(&self, state: &SessionState, row: WrittenRow<'_>) -> Result<()>;

    /// A key has to be checked later.
    fn key_event(&self, state: &SessionState, event: KeyEvent) -> Result<()>;

    /// Fires or defers the events of a statement that has done its work.
    fn end_statement(&self, state: &SessionState, level: Level) -> Result<()>;

    /// Fires the deferred events that are due at this moment.
    fn fire_deferred(&self, state: &SessionState, moment: Moment) -> Result<()>;
}

/// Knows the statements that are no query or write. `command` implements it.
pub(crate) trait Commands: Sync {
    /// The code for a parsed command.
    fn utility<'a>(&self, command: &'a Command) -> &'a dyn Utility;

    /// Empties or drops the temporary tables whose ON COMMIT clause says so.
    fn run_commit_actions(&self, state: &SessionState) -> Result<()>;
}

/// Describes the database as PostgreSQL's catalogs do. `system` implements it.
pub(crate) trait SystemCatalogs: Sync {
    /// A system relation's rows, or `None` if it cannot find them by the key that is asked for.
    fn rows(&self, state: &SessionState, read: &VirtualRead<'_>) -> Result<Option<Batch>>;

    /// What `format_type` gives.
    fn type_name(&self, state: &SessionState, ty: Type, modifier: i32) -> String;

    /// The text of a `reg*` value of that kind, or `None` if no object has the OID.
    fn object_name(&self, state: &SessionState, kind: Kind, oid: Oid) -> Option<String>;

    /// The object that the text of a `reg*` value names.
    fn object_oid(&self, state: &SessionState, kind: Kind, name: &str) -> Result<Oid>;
}
