//! PREPARE, EXECUTE, DEALLOCATE and DISCARD.

use cottle_types::Result;

use super::{Command, Written, identifier_or_all, statement};
use crate::Parser;
use crate::syntax::{Expr, Query, TypeName};

#[derive(Clone, Debug)]
pub struct Prepare {
    pub name: String,
    pub types: Vec<TypeName>,
    pub statement: Written<Box<Query>>,
    /// The whole command.
    pub text: String,
}

#[derive(Clone, Debug)]
pub struct Execute {
    pub name: String,
    pub arguments: Vec<Expr>,
}

/// DEALLOCATE.
#[derive(Clone, Debug)]
pub struct Deallocate {
    /// `None` is ALL.
    pub name: Option<String>,
}

/// What EXPLAIN or CREATE TABLE AS runs.
#[derive(Clone, Debug)]
pub enum Origin {
    Query(Box<Query>),
    Prepared(Execute),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    All,
    Plans,
    Sequences,
    Temporary,
}

pub(super) fn prepare(parser: &mut Parser<'_>) -> Result<Command> {
    let name = parser.identifier()?;
    if name == "transaction" && parser.at_string() {
        parser.string()?;
        return Ok(Command::Transaction(super::TransactionCommand::Prepare));
    }
    let types = if parser.at_symbol("(") { parser.parenthesized_list(Parser::type_name)? } else { Vec::new() };
    parser.expect("as")?;
    let statement = statement(parser)?;
    let text = parser.text()[..statement.span.end].trim_start().into();
    Ok(Command::Prepare(Prepare { name, types, statement, text }))
}

pub(super) fn execute(parser: &mut Parser<'_>) -> Result<Execute> {
    let name = parser.identifier()?;
    let arguments = if parser.at_symbol("(") { parser.parenthesized_list(Parser::expression)? } else { Vec::new() };
    Ok(Execute { name, arguments })
}

pub(super) fn deallocate(parser: &mut Parser<'_>) -> Result<Command> {
    parser.eat("prepare");
    Ok(Command::Deallocate(Deallocate { name: identifier_or_all(parser)? }))
}

pub(super) fn discard(parser: &mut Parser<'_>) -> Result<Command> {
    let choices = [
        ("all", Discard::All),
        ("plans", Discard::Plans),
        ("sequences", Discard::Sequences),
        ("temp", Discard::Temporary),
        ("temporary", Discard::Temporary),
    ];
    parser.eat_one_of(&choices).map(Command::Discard).ok_or_else(|| parser.unexpected())
}
