//! CREATE SEQUENCE, and the options that identity columns share with it.

use cottle_types::{Error, Result, error};

use super::{Command, Persistence};
use crate::Parser;
use crate::syntax::{Name, TypeName};

#[derive(Clone, Debug)]
pub struct CreateSequence {
    pub name: Name,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub options: SequenceOptions,
}

/// The inner `None` is NO MINVALUE, a bare RESTART, OWNED BY NONE and the like.
#[derive(Clone, Debug, Default)]
pub struct SequenceOptions {
    /// SEQUENCE NAME and LOGGED or UNLOGGED, for an identity column.
    pub name: Option<Name>,
    pub logged: Option<bool>,
    pub ty: Option<TypeName>,
    pub increment: Option<i64>,
    pub minimum: Option<Option<i64>>,
    pub maximum: Option<Option<i64>>,
    pub start: Option<i64>,
    pub restart: Option<Option<i64>>,
    pub cache: Option<i64>,
    pub cycle: Option<bool>,
    pub owner: Option<Option<(Name, String)>>,
}

pub(super) fn create(parser: &mut Parser<'_>, persistence: Persistence) -> Result<Command> {
    let if_not_exists = parser.eat("if not exists");
    Ok(Command::CreateSequence(CreateSequence {
        name: parser.name()?,
        persistence,
        if_not_exists,
        options: options(parser)?,
    }))
}

fn number(parser: &mut Parser<'_>, noise: &str) -> Result<i64> {
    parser.eat(noise);
    let text = parser.number()?;
    text.parse().map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type bigint"))
}

pub(super) fn options(parser: &mut Parser<'_>) -> Result<SequenceOptions> {
    let mut options = SequenceOptions::default();
    while !parser.at_end() && !parser.at_symbol(")") && !parser.at("create") && !parser.at("grant") {
        option(parser, &mut options)?;
    }
    Ok(options)
}

pub(super) fn option(parser: &mut Parser<'_>, options: &mut SequenceOptions) -> Result<()> {
    let position = parser.position();
    let repeated = if parser.eat("as") {
        options.ty.replace(parser.type_name()?).is_some()
    } else if parser.eat("sequence name") {
        options.name.replace(parser.name()?).is_some()
    } else if let Some(logged) = parser.eat_one_of(&[("logged", true), ("unlogged", false)]) {
        options.logged.replace(logged).is_some()
    } else if parser.eat("increment") {
        options.increment.replace(number(parser, "by")?).is_some()
    } else if let Some(given) = parser.eat_one_of(&[("minvalue", true), ("no minvalue", false)]) {
        options.minimum.replace(given.then(|| number(parser, "")).transpose()?).is_some()
    } else if let Some(given) = parser.eat_one_of(&[("maxvalue", true), ("no maxvalue", false)]) {
        options.maximum.replace(given.then(|| number(parser, "")).transpose()?).is_some()
    } else if parser.eat("start") {
        options.start.replace(number(parser, "with")?).is_some()
    } else if parser.eat("restart") {
        let given = parser.at("with") || parser.at_number() || parser.at_symbol("-");
        options.restart.replace(given.then(|| number(parser, "with")).transpose()?).is_some()
    } else if parser.eat("cache") {
        options.cache.replace(number(parser, "")?).is_some()
    } else if let Some(cycle) = parser.eat_one_of(&[("cycle", true), ("no cycle", false)]) {
        options.cycle.replace(cycle).is_some()
    } else {
        parser.expect("owned by")?;
        options.owner.replace(owner(parser)?).is_some()
    };
    if repeated {
        return Err(Error::syntax("conflicting or redundant options").at(position));
    }
    Ok(())
}

fn owner(parser: &mut Parser<'_>) -> Result<Option<(Name, String)>> {
    if parser.eat("none") {
        return Ok(None);
    }
    let position = parser.position();
    let mut parts = vec![parser.identifier()?];
    while parser.eat_symbol(".") {
        parts.push(parser.label()?);
    }
    match (parts.pop(), parts.pop(), parts.pop()) {
        (Some(column), Some(name), schema) if parts.is_empty() => Ok(Some((Name { schema, name, position }, column))),
        _ => Err(Error::syntax("invalid OWNED BY option").with_hint("Specify OWNED BY table.column or OWNED BY NONE.")),
    }
}
