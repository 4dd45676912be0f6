//! Utility commands, and the way from any command to the code that runs it.

mod analyze;
mod checkpoint;
mod copy;
mod cursor;
mod explain;
mod lock;
mod parameters;
mod prepared;
mod setting;

pub(crate) use copy::load;
use cottle_optimizer::plan::ResultColumn;
use cottle_parser::command::{Command, Notification};
use cottle_types::Result;
pub(crate) use cursor::close as close_cursor;
pub(crate) use parameters::{Arguments, parameter_types};
pub(crate) use prepared::plan_origin;
pub(crate) use setting::setting_text;

use crate::ddl;
use crate::session::{Reply, SessionState, Tag, Work};

pub(crate) fn run(state: &SessionState, command: &Command, reply: &mut Reply<'_>) -> Result<Tag> {
    if !matches!(command, Command::Transaction(_)) {
        state.backend.start_telling();
    }
    if let Some(name) = lasting_change(command) {
        state.check_unrestricted(&format!("execute {name}"))?;
    }
    match command {
        Command::Transaction(command) => state.control(command),
        Command::Set(set) => setting::set(state, set),
        Command::Reset(name) => setting::reset(state, name.as_deref()),
        Command::Show(name) => setting::show(state, name.as_deref(), reply),
        Command::Prepare(prepare) => prepared::prepare(state, prepare),
        Command::Execute(execute) => prepared::execute(state, execute, reply),
        Command::Deallocate(name) => prepared::deallocate(state, name.as_deref()),
        Command::Discard(what) => prepared::discard(state, *what),
        Command::Declare(declare) => cursor::declare(state, declare),
        Command::Fetch(fetch) => cursor::fetch(state, fetch, reply),
        Command::Close(name) => cursor::close(state, name.as_deref()),
        Command::Copy(copy) => copy::copy(state, copy, reply.client()?),
        Command::Explain(explain) => explain::explain(state, explain, reply),
        Command::Lock(lock) => lock::lock(state, lock),
        Command::Analyze(analyze) => analyze::analyze(state, analyze),
        Command::Access(command) => crate::access::run(state, command),
        Command::Checkpoint => checkpoint::checkpoint(state),
        Command::Call(call) => crate::routine::call_procedure(state, call, (&[], Vec::new()), reply),
        Command::Do(block) => crate::routine::anonymous(state, block),
        Command::SetConstraints(set) => crate::integrity::set_constraints(state, set),
        Command::Notification(command) => crate::notification::run(state, command),
        _ => ddl::run(state, command),
    }
}

/// The name of a command that changes what the session keeps for its later statements.
fn lasting_change(command: &Command) -> Option<&'static str> {
    Some(match command {
        Command::Prepare(_) => "PREPARE",
        Command::Deallocate(_) => "DEALLOCATE",
        Command::Discard(_) => "DISCARD",
        Command::Close(_) => "CLOSE",
        Command::Notification(Notification::Listen(_)) => "LISTEN",
        Command::Notification(Notification::Unlisten(_)) => "UNLISTEN",
        _ => return None,
    })
}

/// Whether it is a kind of command for which [`columns`] can find any.
pub(crate) fn may_return_rows(command: &Command) -> bool {
    matches!(command, Command::Show(_) | Command::Call(_) | Command::Explain(_) | Command::Execute(_))
        || matches!(command, Command::Fetch(fetch) if fetch.returns_rows)
}

/// The columns of the rows that the command would return.
pub(crate) fn columns(state: &SessionState, command: &Command) -> Result<Option<Vec<ResultColumn>>> {
    Ok(match command {
        Command::Show(name) => Some(setting::columns(state, name.as_deref())?),
        Command::Call(call) => crate::routine::call_columns(state, call, &[])?.1,
        Command::Explain(explain) => Some(vec![explain::column(explain)?]),
        Command::Execute(execute) => {
            state.prepared(&execute.name).map_or(Ok(None), |found| state.columns_of(&found))?
        }
        Command::Fetch(fetch) if fetch.returns_rows => {
            match state.portals.borrow().get(&fetch.cursor).map(|portal| &portal.work) {
                Some(Work::Rows(cursor)) => Some(cursor.columns.clone()),
                Some(Work::Query(execution)) => execution.compiled.plan().result.clone(),
                _ => None,
            }
        }
        _ => None,
    })
}
