//! BEGIN, COMMIT, ROLLBACK and savepoints.

use cottle_types::Result;

use super::{Command, refuse};
use crate::Parser;

#[derive(Clone, Debug)]
pub enum TransactionCommand {
    Begin {
        modes: TransactionModes,
        tag: &'static str,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    /// PREPARE TRANSACTION
    Prepare,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    Set(TransactionModes),
    /// SET SESSION CHARACTERISTICS
    SetDefaults(TransactionModes),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    /// In the order of the variants.
    pub const NAMES: [(&str, Self); 4] = [
        ("read uncommitted", Self::ReadUncommitted),
        ("read committed", Self::ReadCommitted),
        ("repeatable read", Self::RepeatableRead),
        ("serializable", Self::Serializable),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TransactionModes {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

pub(super) fn modes(parser: &mut Parser<'_>) -> Result<TransactionModes> {
    let mut modes = TransactionModes::default();
    while !parser.at_end() {
        if parser.eat("isolation level") {
            modes.isolation = Some(parser.eat_one_of(&Isolation::NAMES).ok_or_else(|| parser.unexpected())?);
        } else if let Some(read_only) = parser.eat_one_of(&[("read only", true), ("read write", false)]) {
            modes.read_only = Some(read_only);
        } else {
            let deferrable = parser.eat_one_of(&[("deferrable", true), ("not deferrable", false)]);
            modes.deferrable = Some(deferrable.ok_or_else(|| parser.unexpected())?);
        }
        if parser.eat_symbol(",") && parser.at_end() {
            return Err(parser.unexpected());
        }
    }
    Ok(modes)
}

fn noise(parser: &mut Parser<'_>) {
    let _ = parser.eat("work") || parser.eat("transaction");
}

fn chain(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("and chain", true), ("and no chain", false)]).unwrap_or(false)
}

fn savepoint_name(parser: &mut Parser<'_>) -> Result<String> {
    if parser.eat("savepoint") && parser.at_end() { Ok("savepoint".into()) } else { parser.identifier() }
}

pub(super) fn begin(parser: &mut Parser<'_>) -> Result<Command> {
    noise(parser);
    Ok(Command::Transaction(TransactionCommand::Begin { modes: modes(parser)?, tag: "BEGIN" }))
}

pub(super) fn start(parser: &mut Parser<'_>) -> Result<Command> {
    Ok(Command::Transaction(TransactionCommand::Begin { modes: modes(parser)?, tag: "START TRANSACTION" }))
}

pub(super) fn commit(parser: &mut Parser<'_>) -> Result<Command> {
    refuse(parser, "COMMIT ", &["prepared"])?;
    noise(parser);
    Ok(Command::Transaction(TransactionCommand::Commit { chain: chain(parser) }))
}

pub(super) fn rollback(parser: &mut Parser<'_>) -> Result<Command> {
    refuse(parser, "ROLLBACK ", &["prepared"])?;
    noise(parser);
    Ok(Command::Transaction(match parser.after("to", savepoint_name)? {
        Some(name) => TransactionCommand::RollbackTo(name),
        None => TransactionCommand::Rollback { chain: chain(parser) },
    }))
}

pub(super) fn savepoint(parser: &mut Parser<'_>) -> Result<Command> {
    Ok(Command::Transaction(TransactionCommand::Savepoint(parser.identifier()?)))
}

pub(super) fn release(parser: &mut Parser<'_>) -> Result<Command> {
    Ok(Command::Transaction(TransactionCommand::Release(savepoint_name(parser)?)))
}
