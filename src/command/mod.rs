//! Utility commands, and the list that leads from any command to the code that runs it.

mod analyze;
mod checkpoint;
mod constraints;
mod copy;
mod cursor;
mod explain;
mod lock;
mod notification;
mod prepared;
mod setting;
mod transaction;

use cottle_parser::command::Command;
use cottle_types::Result;

use crate::ddl;
use crate::statement::{Commands, SessionState, Utility};

/// Knows every statement that is no query or write. Each implements [`Utility`] here, or in `ddl`, `access` or
/// `routine`.
pub(crate) struct AllCommands;

impl Commands for AllCommands {
    fn utility<'a>(&self, command: &'a Command) -> &'a dyn Utility {
        match command {
            Command::Transaction(statement) => statement,
            Command::Set(statement) => statement,
            Command::Reset(statement) => statement,
            Command::Show(statement) => statement,
            Command::Prepare(statement) => statement,
            Command::Execute(statement) => statement,
            Command::Deallocate(statement) => statement,
            Command::Discard(statement) => statement,
            Command::Declare(statement) => statement,
            Command::Fetch(statement) => statement,
            Command::Close(statement) => statement,
            Command::Copy(statement) => statement,
            Command::Explain(statement) => statement,
            Command::Lock(statement) => statement,
            Command::Analyze(statement) => statement,
            Command::Checkpoint(statement) => statement,
            Command::Truncate(statement) => statement,
            Command::Reindex(statement) => statement,
            Command::Cluster(statement) => statement,
            Command::CreateDatabase(statement) => statement,
            Command::CreateSchema(statement) => statement,
            Command::CreateTable(statement) => statement,
            Command::CreateAs(statement) => statement,
            Command::CreateIndex(statement) => statement,
            Command::CreateView(statement) => statement,
            Command::CreateSequence(statement) => statement,
            Command::CreateType(statement) => statement,
            Command::CreateRoutine(statement) => &**statement,
            Command::CreateTrigger(statement) => &**statement,
            Command::CreateExtension(statement) => statement,
            Command::CreateCollation(statement) => statement,
            Command::Refresh(statement) => statement,
            Command::Comment(statement) => statement,
            Command::Call(statement) => &**statement,
            Command::Do(statement) => statement,
            Command::SetConstraints(statement) => statement,
            Command::Notification(statement) => statement,
            Command::Access(statement) => &**statement,
            Command::Alter(statement) => statement,
            Command::Drop(statement) => statement,
        }
    }

    fn run_commit_actions(&self, state: &SessionState) -> Result<()> {
        ddl::run_commit_actions(state)
    }
}
