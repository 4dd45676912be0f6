//! CREATE TRIGGER.

use cottle_types::{Error, Result};

use super::{Attributes, Command, Written, constraint, expression, routine, scalar};
use crate::Parser;
use crate::syntax::{Expr, Name};

#[derive(Clone, Debug)]
pub struct CreateTrigger {
    pub name: String,
    pub or_replace: bool,
    /// Those of a constraint trigger.
    pub constraint: Option<Attributes>,
    /// `BEFORE`, `AFTER` or `INSTEAD OF`
    pub timing: &'static str,
    /// `INSERT` and so on.
    pub events: Vec<&'static str>,
    pub columns: Vec<String>,
    pub table: Name,
    pub referenced: Option<Name>,
    /// Each transition table's name, after whether it is the new one.
    pub transitions: Vec<(bool, String)>,
    pub for_each_row: bool,
    pub condition: Option<Written<Expr>>,
    pub function: Name,
    pub arguments: Vec<String>,
}

pub(super) fn create(parser: &mut Parser<'_>, or_replace: bool, is_constraint: bool) -> Result<Command> {
    let name = parser.identifier()?;
    let timings = [("after", "AFTER"), ("before", "BEFORE"), ("instead of", "INSTEAD OF")];
    let timing = parser.eat_one_of(&timings[..if is_constraint { 1 } else { 3 }]).ok_or_else(|| parser.unexpected())?;
    let (events, columns) = events(parser)?;
    parser.expect("on")?;
    let (table, mut referenced, mut constraint, mut transitions) = (parser.name()?, None, None, Vec::new());
    if is_constraint {
        referenced = parser.after("from", Parser::name)?;
        constraint = Some(constraint::attributes(parser, true)?);
    } else if parser.eat("referencing") {
        while let Some(is_new) = parser.eat_one_of(&[("new", true), ("old", false)]) {
            if parser.at("row") {
                return Err(parser.unsupported("naming a row variable in REFERENCING"));
            }
            parser.expect("table")?;
            parser.eat("as");
            transitions.push((is_new, parser.identifier()?));
        }
    }
    let levels = [("for each row", true), ("for row", true), ("for each statement", false), ("for statement", false)];
    let for_each_row = parser.eat_one_of(&levels) == Some(true);
    if is_constraint && !for_each_row {
        return Err(parser.unexpected());
    }
    let condition = parser.after("when", |parser| parser.parenthesized(expression))?;
    if !parser.eat("execute procedure") {
        parser.expect("execute function")?;
    }
    let (function, arguments) = (routine::name(parser)?, super::possibly_empty_list(parser, scalar)?);
    Ok(Command::CreateTrigger(Box::new(CreateTrigger {
        name,
        or_replace,
        constraint,
        timing,
        events,
        columns,
        table,
        referenced,
        transitions,
        for_each_row,
        condition,
        function,
        arguments,
    })))
}

fn events(parser: &mut Parser<'_>) -> Result<(Vec<&'static str>, Vec<String>)> {
    let all = [("insert", "INSERT"), ("update", "UPDATE"), ("delete", "DELETE"), ("truncate", "TRUNCATE")];
    let (mut events, mut columns) = (Vec::new(), Vec::new());
    while events.is_empty() || parser.eat("or") {
        let event = parser.eat_one_of(&all).ok_or_else(|| parser.unexpected())?;
        if events.contains(&event) {
            return Err(Error::syntax("duplicate trigger events specified").at(parser.position()));
        }
        if event == "UPDATE" && parser.eat("of") {
            columns = parser.list(Parser::identifier)?;
        }
        events.push(event);
    }
    Ok((events, columns))
}
