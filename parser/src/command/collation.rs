//! CREATE COLLATION.

use cottle_types::Result;

use super::{Command, scalar};
use crate::Parser;
use crate::syntax::Name;

#[derive(Clone, Debug)]
pub struct CreateCollation {
    pub name: Name,
    pub if_not_exists: bool,
    pub source: CollationSource,
}

#[derive(Clone, Debug)]
pub enum CollationSource {
    /// FROM another collation.
    Copy(Name),
    /// Each option's name, with its value if it has one.
    Options(Vec<(String, Option<String>)>),
}

pub(super) fn create(parser: &mut Parser<'_>) -> Result<Command> {
    let if_not_exists = parser.eat("if not exists");
    let name = parser.name()?;
    let source = match parser.after("from", Parser::name)? {
        Some(original) => CollationSource::Copy(original),
        None => CollationSource::Options(parser.parenthesized_list(|parser| {
            Ok((parser.label()?, parser.eat_symbol("=").then(|| scalar(parser)).transpose()?))
        })?),
    };
    Ok(Command::CreateCollation(CreateCollation { name, if_not_exists, source }))
}
