//! Utility commands, and the way from any command to the code that runs it.

mod analyze;
mod copy;
mod cursor;
mod explain;
mod lock;
mod prepared;
mod setting;

pub(crate) use copy::{load, start_load};
use cottle_catalog::StorageResult;
use cottle_optimizer::plan::ResultColumn;
use cottle_parser::command::Command;
use cottle_types::Result;
pub(crate) use prepared::plan_origin;

use crate::ddl;
use crate::session::{Reply, Session, Tag, Work};

pub(crate) fn run(session: &mut Session, command: &Command, reply: &mut Reply<'_>) -> Result<Tag> {
    if !matches!(command, Command::Transaction(_)) {
        session.state.backend.start_telling();
    }
    match command {
        Command::Transaction(command) => session.control(command),
        Command::Set(set) => setting::set(session, set),
        Command::Reset(name) => setting::reset(&session.state, name.as_deref()),
        Command::Show(name) => setting::show(&session.state, name.as_deref(), reply),
        Command::Prepare(prepare) => prepared::prepare(session, prepare),
        Command::Execute(execute) => prepared::execute(session, execute, reply),
        Command::Deallocate(name) => prepared::deallocate(session, name.as_deref()),
        Command::Discard(what) => prepared::discard(session, *what),
        Command::Declare(declare) => cursor::declare(session, declare),
        Command::Fetch(fetch) => cursor::fetch(session, fetch, reply),
        Command::Close(name) => cursor::close(session, name.as_deref()),
        Command::Copy(copy) => copy::copy(&session.state, copy, reply.client),
        Command::Explain(explain) => explain::explain(session, explain, reply),
        Command::Lock(lock) => lock::lock(session, lock),
        Command::Analyze(analyze) => analyze::analyze(session, analyze),
        Command::Checkpoint => session.state.cluster.storage.checkpoint().sql().map(|()| "CHECKPOINT".into()),
        _ => ddl::run(session, command),
    }
}

/// The columns of the rows that the command would return.
pub(crate) fn columns(session: &Session, command: &Command) -> Result<Option<Vec<ResultColumn>>> {
    Ok(match command {
        Command::Show(name) => Some(setting::columns(&session.state, name.as_deref())?),
        Command::Explain(explain) => Some(vec![explain::column(explain)?]),
        Command::Execute(execute) => {
            session.prepared(&execute.name).map_or(Ok(None), |found| session.columns_of(&found))?
        }
        Command::Fetch(fetch) if fetch.returns_rows => {
            match session.portals.get(&fetch.cursor).map(|portal| &portal.work) {
                Some(Work::Rows(cursor)) => Some(cursor.columns.clone()),
                Some(Work::Query(compiled, _)) => compiled.plan().result.clone(),
                _ => None,
            }
        }
        _ => None,
    })
}
