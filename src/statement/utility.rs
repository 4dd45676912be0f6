//! The statements that are no query or write. Each implements [`Utility`], or the narrower [`DataDefinition`], beside the
//! code that runs it, and `command` lists them.

use std::borrow::Cow;

use cottle_parser::command::Command;
use cottle_plan::ResultColumn;
use cottle_types::{Result, Type};

use super::{Arguments, Reply, SessionState, Tag};

/// What a statement changes, from which follows where it is refused.
pub(crate) enum Effect {
    /// It begins, ends or sets up the transaction. Its reply tells of no rows, and so waits for no other's commit.
    Transaction,
    /// Nothing, or only what is checked as it happens, as the rows that COPY writes are.
    CheckedAsItRuns,
    /// What the session keeps for its later statements. Code that runs on behalf of a table's owner may not leave that
    /// behind. It has the statement's name, for the error.
    Session(&'static str),
    /// The database, which a read-only transaction may not. It has the statement's name, for the error.
    Database(Cow<'static, str>),
}

/// A parsed statement that can run. What has a default is for the few that take parameters or return rows.
pub(crate) trait Utility {
    /// What it changes.
    fn effect(&self) -> Effect;

    /// Runs it. Its effect has been found to be allowed.
    fn run(&self, state: &SessionState, arguments: Arguments, reply: &mut Reply<'_>) -> Result<Tag>;

    /// Whether a routine that is not volatile may run it.
    fn suits_stable_routine(&self) -> bool {
        false
    }

    /// Whether [`Utility::columns`] can find any. It is asked where there is no catalog to consult.
    fn may_return_rows(&self) -> bool {
        false
    }

    /// The columns of the rows that it would return, given parameters of these types.
    fn columns(&self, _: &SessionState, _parameters: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        Ok(None)
    }

    /// The types of the parameters that it uses, if it can use any, given those that the client declared.
    fn parameter_types(&self, _: &SessionState, _text: &str, _declared: &[Option<Type>]) -> Result<Option<Vec<Type>>> {
        Ok(None)
    }
}

/// A statement that changes the database and answers with its name alone, as most DDL does.
pub(crate) trait DataDefinition {
    /// Its command tag, such as `CREATE TABLE`.
    fn tag(&self) -> Cow<'static, str>;

    /// Checks privileges, takes locks and makes the change.
    fn apply(&self, state: &SessionState) -> Result<()>;
}

impl<T: DataDefinition> Utility for T {
    fn effect(&self) -> Effect {
        Effect::Database(self.tag())
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        self.apply(state).map(|()| Tag { words: self.tag(), rows: None })
    }
}

impl SessionState {
    /// The code for a parsed command.
    #[inline]
    pub fn utility<'a>(&self, command: &'a Command) -> &'a dyn Utility {
        self.callbacks.commands.utility(command)
    }

    /// Runs a command, unless its [`Effect`] is not allowed here.
    pub fn run_command(&self, command: &Command, arguments: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let utility = self.utility(command);
        let effect = utility.effect();
        if !matches!(effect, Effect::Transaction) {
            self.backend.replies.start_showing_rows();
        }
        match effect {
            Effect::Transaction | Effect::CheckedAsItRuns => {}
            Effect::Session(name) => self.check_unrestricted(&format!("execute {name}"))?,
            Effect::Database(name) => self.check_writable(&name)?,
        }
        utility.run(self, arguments, reply)
    }
}
