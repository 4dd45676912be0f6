//! BEGIN, COMMIT, ROLLBACK, the statements on savepoints, and SET TRANSACTION.

use cottle_parser::command::{Isolation, TransactionCommand};
use cottle_types::{Environment, Error, Notice, Result, SqlState, bail, error};

use crate::statement::{Arguments, Block, Effect, Reply, SessionState, Tag, Utility};

impl Utility for TransactionCommand {
    fn effect(&self) -> Effect {
        Effect::Transaction
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        control(state, self)
    }

    fn suits_stable_routine(&self) -> bool {
        matches!(self, TransactionCommand::Set(_))
    }
}

fn control(state: &SessionState, command: &TransactionCommand) -> Result<Tag> {
    let tag = match command {
        TransactionCommand::Begin { modes, tag } => {
            if state.blocks.current() == Block::Explicit {
                state.notice(Notice::warning(
                    SqlState::ACTIVE_SQL_TRANSACTION,
                    "there is already a transaction in progress",
                ));
            }
            // A BEGIN that fails has begun no block.
            state.sql_transaction().set_modes(*modes)?;
            state.blocks.enter(Block::Explicit);
            tag
        }
        TransactionCommand::Commit { chain } => finish(state, state.blocks.current() != Block::Failed, *chain)?,
        TransactionCommand::Rollback { chain } => finish(state, false, *chain)?,
        TransactionCommand::Prepare => {
            // As a COMMIT does, it ends the transaction whether or not it succeeds.
            let has_work = state.is_in_block() && state.blocks.current() != Block::Failed;
            let tag = finish(state, false, false)?;
            if has_work {
                return Err(Error::unsupported("PREPARE TRANSACTION"));
            }
            tag
        }
        TransactionCommand::Savepoint(name) => {
            require_block(state, "SAVEPOINT")?;
            state.open_savepoint(name);
            "SAVEPOINT"
        }
        TransactionCommand::Release(name) => {
            state.release_savepoint(find_savepoint(state, name, "RELEASE SAVEPOINT")?);
            "RELEASE"
        }
        TransactionCommand::RollbackTo(name) => {
            state.roll_back_to_savepoint(find_savepoint(state, name, "ROLLBACK TO SAVEPOINT")?)?;
            state.blocks.enter(Block::Explicit);
            "ROLLBACK"
        }
        TransactionCommand::Set(modes) => {
            state.warn_outside_block("SET TRANSACTION");
            state.sql_transaction().set_modes(*modes)?;
            "SET"
        }
        TransactionCommand::SetDefaults(modes) => {
            let flag = |on: bool| if on { "on" } else { "off" };
            let values = [modes.isolation.map(Isolation::name), modes.read_only.map(flag), modes.deferrable.map(flag)];
            for (name, text) in
                ["isolation", "read_only", "deferrable"].into_iter().zip(values).filter(|(_, text)| text.is_some())
            {
                state.set(&format!("default_transaction_{name}"), text, false)?;
            }
            "SET"
        }
    };
    state.sql_transaction().set_in_savepoint(state.blocks.savepoint_depth() > 0);
    Ok(tag.into())
}

fn finish(state: &SessionState, commit: bool, chain: bool) -> Result<&'static str> {
    let tag = if commit { "COMMIT" } else { "ROLLBACK" };
    if chain {
        require_block(state, &format!("{tag} AND CHAIN"))?;
    } else if state.blocks.current() == Block::Implicit {
        state.notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress"));
    }
    let modes = state.characteristics().modes();
    if commit {
        state.commit_after_statement()?;
    } else {
        state.roll_back();
    }
    if chain {
        state.begin();
        state.blocks.enter(Block::Explicit);
        state.sql_transaction().set_modes(modes)?;
    }
    Ok(tag)
}

fn find_savepoint(state: &SessionState, name: &str, statement: &str) -> Result<usize> {
    require_block(state, statement)?;
    let position = state.blocks.find_savepoint(name);
    position.ok_or_else(|| error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist"))
}

fn require_block(state: &SessionState, statement: &str) -> Result<()> {
    if state.blocks.current() == Block::Implicit {
        bail!(NO_ACTIVE_SQL_TRANSACTION, "{statement} can only be used in transaction blocks");
    }
    Ok(())
}
