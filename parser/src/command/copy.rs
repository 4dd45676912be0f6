//! COPY.

use cottle_types::Result;

use super::{Command, OptionValue, Options, Written, options, statement};
use crate::Parser;
use crate::syntax::{Expr, Name, Query};

#[derive(Clone, Debug)]
pub struct Copy {
    pub subject: CopySubject,
    pub from_client: bool,
    pub options: Options,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug)]
pub enum CopySubject {
    Table { name: Name, columns: Vec<String> },
    Query(Written<Box<Query>>),
}

pub(super) fn copy(parser: &mut Parser<'_>) -> Result<Command> {
    let mut options = Options::new();
    let subject = if parser.at_symbol("(") {
        CopySubject::Query(parser.parenthesized(statement)?)
    } else {
        if parser.eat("binary") {
            options.push(("format".into(), OptionValue::Text("binary".into())));
        }
        CopySubject::Table { name: parser.name()?, columns: parser.column_names()? }
    };
    let from_client = matches!(subject, CopySubject::Table { .. }) && parser.eat("from");
    if !from_client {
        parser.expect("to")?;
    }
    if parser.at_string() || parser.at("program") {
        return Err(parser.unsupported("COPY with a file or a program on the server").with_hint("Use psql's \\copy."));
    }
    if !parser.eat("stdin") {
        parser.expect("stdout")?;
    }
    if parser.eat("using delimiters") || parser.eat("delimiters") {
        options.push(("delimiter".into(), OptionValue::Text(parser.string()?)));
    }
    parser.eat("with");
    if parser.at_symbol("(") {
        options.extend(self::options(parser)?);
    }
    while !parser.at_end() && !parser.at("where") {
        options.push(old_option(parser)?);
    }
    let filter = if from_client { parser.after("where", Parser::expression)? } else { None };
    Ok(Command::Copy(Copy { subject, from_client, options, filter }))
}

/// An option in the syntax without parentheses.
fn old_option(parser: &mut Parser<'_>) -> Result<(String, OptionValue)> {
    let forced = [("force quote", "force_quote"), ("force not null", "force_not_null"), ("force null", "force_null")];
    if let Some(name) = parser.eat_one_of(&forced) {
        let columns = if parser.eat_symbol("*") { None } else { Some(parser.list(Parser::identifier)?) };
        return Ok((name.into(), columns.map_or(OptionValue::AllColumns, OptionValue::Columns)));
    }
    match parser.word(0) {
        "binary" | "csv" => Ok(("format".into(), OptionValue::Text(parser.label()?))),
        "header" | "freeze" => Ok((parser.label()?, OptionValue::Absent)),
        "delimiter" | "null" | "quote" | "escape" | "encoding" => {
            let name = parser.label()?;
            parser.eat("as");
            Ok((name, OptionValue::Text(parser.string()?)))
        }
        _ => Err(parser.unexpected()),
    }
}
