//! SQL text in, syntax out.
//!
//! One lexer with PostgreSQL's rules serves three readers. [`split`] finds where statements end. [`fingerprint`] takes
//! a statement's shape for the plan cache, which is all the parsing that a cached statement gets. [`parse`] hands the
//! lexemes, as `sqlparser`'s tokens, to a [`Parser`], whose grammar is in `grammar/` and builds the types of [`syntax`].

#[deny(clippy::wildcard_enum_match_arm)]
pub mod command;
mod fingerprint;
#[cfg(test)]
mod fuzz;
mod grammar;
mod keyword;
mod lexer;
mod literal;
mod parser;
pub mod plpgsql;
#[cfg(test)]
mod second_opinion;
mod source_map;
mod split;
pub mod syntax;
mod token;

use cottle_types::Result;

pub use fingerprint::{Fingerprint, Literal, LiteralClass, fingerprint};
pub use keyword::{Reservation, needs_as, quote_identifier, reservation, unreserved_keywords};
pub use lexer::{Kind as LexemeKind, Lexer};
pub use literal::{MAX_NAME_BYTES, fold_identifier, integer_value};
pub use parser::Parser;
pub use split::{Nesting, split};

#[derive(Clone, Debug)]
pub enum Statement {
    /// A query or a write: what the optimizer compiles.
    Query(Box<syntax::Query>),
    Command(Box<command::Command>),
}

/// Parses a text that holds exactly one statement.
pub fn parse(text: &str) -> Result<Statement> {
    parse_in(text, None)
}

/// The same, but a name may start with no database other than this one.
pub fn parse_in(text: &str, database: Option<&str>) -> Result<Statement> {
    Parser::whole(text, |parser| {
        parser.database = database;
        if let Some(command) = command::parse(parser)? {
            return Ok(Statement::Command(Box::new(command)));
        }
        let mut query = Box::new(parser.statement()?);
        Ok(match query.take_into() {
            Some(into) => Statement::Command(Box::new(command::CreateAs::select_into(into, query))),
            None => Statement::Query(query),
        })
    })
}

/// Parses a text that holds exactly one query or write.
pub fn parse_query(text: &str) -> Result<syntax::Query> {
    Parser::whole(text, Parser::statement)
}

/// Parses a text that holds exactly one expression.
pub fn parse_expression(text: &str) -> Result<syntax::Expr> {
    Parser::whole(text, Parser::expression)
}

/// Parses a text that holds exactly one type name.
pub fn parse_type_name(text: &str) -> Result<syntax::TypeName> {
    Parser::whole(text, Parser::type_name)
}
