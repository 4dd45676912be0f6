//! CREATE, and the objects whose syntax is short: databases, schemas, views, types, domains and extensions.

use cottle_types::{Error, Result};

use super::{
    ColumnDefinition, Command, Parameters, Persistence, RoleName, UNBUILT_OBJECTS, Written, index, parameters,
    possibly_empty_list, query, refuse, routine, scalar, sequence, table, trigger,
};
use crate::syntax::{Name, Query};
use crate::{Parser, quote_identifier};

#[derive(Clone, Debug)]
pub struct CreateDatabase {
    pub name: String,
    /// Those given as DEFAULT are left out.
    pub options: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct CreateSchema {
    /// With none, it takes its owner's.
    pub name: Option<String>,
    pub owner: Option<RoleName>,
    pub if_not_exists: bool,
    pub elements: Vec<Command>,
}

#[derive(Clone, Debug)]
pub struct CreateView {
    pub name: Name,
    pub temporary: bool,
    pub or_replace: bool,
    pub columns: Vec<String>,
    /// WITH CHECK OPTION is among them, as `check_option`.
    pub parameters: Parameters,
    pub query: Written<Box<Query>>,
}

#[derive(Clone, Debug)]
pub struct CreateType {
    pub name: Name,
    pub body: TypeBody,
}

#[derive(Clone, Debug)]
pub enum TypeBody {
    Enum(Vec<String>),
    Composite(Vec<ColumnDefinition>),
    /// As the definition of a column called `value`.
    Domain(Box<ColumnDefinition>),
    Range(Box<super::RangeOptions>),
}

#[derive(Clone, Debug)]
pub struct CreateExtension {
    pub name: String,
    pub if_not_exists: bool,
    pub schema: Option<String>,
    pub version: Option<String>,
}

pub(super) fn create(parser: &mut Parser<'_>) -> Result<Command> {
    use Persistence::*;
    let or_replace = parser.eat("or replace");
    let _ = parser.eat("global") || parser.eat("local");
    let given = parser.eat_one_of(&[("temporary", Temporary), ("temp", Temporary), ("unlogged", Unlogged)]);
    let persistence = given.unwrap_or_default();
    if let Some(is_recursive) = parser.eat_one_of(&[("view", false), ("recursive view", true)]) {
        return view(parser, persistence, or_replace, is_recursive);
    }
    if given.is_none() {
        if let Some(is_procedure) = parser.eat_one_of(&[("function", false), ("procedure", true)]) {
            return routine::create(parser, or_replace, is_procedure);
        } else if let Some(is_constraint) = parser.eat_one_of(&[("trigger", false), ("constraint trigger", true)]) {
            return trigger::create(parser, or_replace, is_constraint);
        }
    }
    let plain: [(&str, super::Rule); 9] = [
        ("index", |parser| index::create(parser, false)),
        ("unique index", |parser| index::create(parser, true)),
        ("materialized view", |parser| table::create(parser, Permanent, true)),
        ("database", database),
        ("schema", schema),
        ("type", user_type),
        ("domain", domain),
        ("extension", extension),
        ("collation", super::collation::create),
    ];
    if !or_replace && parser.eat("table") {
        table::create(parser, persistence, false)
    } else if !or_replace && parser.eat("sequence") {
        sequence::create(parser, persistence)
    } else if !or_replace
        && given.is_none()
        && let Some(rule) = parser.eat_one_of(&plain)
    {
        rule(parser)
    } else if persistence == Unlogged && parser.at("materialized view") {
        Err(parser.unsupported("an unlogged materialized view"))
    } else {
        refuse(parser, "CREATE ", UNBUILT_OBJECTS)?;
        Err(parser.unexpected())
    }
}

fn schema(parser: &mut Parser<'_>) -> Result<Command> {
    let if_not_exists = parser.eat("if not exists");
    let name = (!parser.at("authorization")).then(|| parser.identifier()).transpose()?;
    let (owner, mut elements) = (parser.after("authorization", RoleName::parse)?, Vec::new());
    while parser.at("create") && parser.word(1) != "schema" || parser.at("grant") {
        if if_not_exists {
            return Err(parser.unsupported("CREATE SCHEMA IF NOT EXISTS with schema elements"));
        }
        elements.extend(super::parse(parser)?);
    }
    Ok(Command::CreateSchema(CreateSchema { name, owner, if_not_exists, elements }))
}

fn extension(parser: &mut Parser<'_>) -> Result<Command> {
    let (if_not_exists, name) = (parser.eat("if not exists"), parser.identifier()?);
    let mut extension = CreateExtension { name, if_not_exists, schema: None, version: None };
    parser.eat("with");
    while !parser.at_end() {
        if parser.eat("schema") {
            extension.schema = Some(parser.identifier()?);
        } else if !parser.eat("cascade") {
            extension.version = Some(parser.expect("version").and_then(|()| scalar(parser))?);
        }
    }
    Ok(Command::CreateExtension(extension))
}

fn database(parser: &mut Parser<'_>) -> Result<Command> {
    let name = parser.identifier()?;
    parser.eat("with");
    let mut options = Vec::new();
    while !parser.at_end() {
        let option = if parser.eat("connection limit") { "connection_limit".into() } else { parser.label()? };
        parser.eat_symbol("=");
        if !parser.eat("default") {
            options.push((option, scalar(parser)?));
        }
    }
    Ok(Command::CreateDatabase(CreateDatabase { name, options }))
}

fn view(parser: &mut Parser<'_>, persistence: Persistence, or_replace: bool, is_recursive: bool) -> Result<Command> {
    let (name, columns) = (parser.name()?, parser.column_names()?);
    if persistence == Persistence::Unlogged {
        return Err(Error::syntax("views cannot be unlogged because they do not have storage"));
    } else if is_recursive && columns.is_empty() {
        return Err(parser.unexpected());
    }
    let mut parameters = parser.after("with", parameters)?.unwrap_or_default();
    parser.expect("as")?;
    let mut query = query(parser)?;
    let checks = [
        ("with check option", "cascaded"),
        ("with cascaded check option", "cascaded"),
        ("with local check option", "local"),
    ];
    parameters.extend(parser.eat_one_of(&checks).map(|kind| ("check_option".into(), Some(kind.into()))));
    if is_recursive {
        // The standard defines a recursive view as this query.
        let (own, list) = (
            quote_identifier(&name.name),
            columns.iter().map(|name| quote_identifier(name)).collect::<Vec<_>>().join(", "),
        );
        query.text = format!("WITH RECURSIVE {own}({list}) AS ({}) SELECT {list} FROM {own}", query.text);
        *query.syntax = crate::parse_query(&query.text)?;
    }
    let temporary = persistence == Persistence::Temporary;
    Ok(Command::CreateView(CreateView { name, temporary, or_replace, columns, parameters, query }))
}

fn user_type(parser: &mut Parser<'_>) -> Result<Command> {
    let name = parser.name()?;
    if !parser.eat("as") {
        return Err(parser.unsupported("CREATE TYPE of a base or shell type"));
    }
    let attribute = |parser: &mut Parser<'_>| {
        let (name, ty, collation) = (parser.identifier()?, parser.type_name()?, table::collation(parser)?);
        Ok(ColumnDefinition { name, ty, collation, generated: None, constraints: Vec::new() })
    };
    let body = if parser.eat("enum") {
        TypeBody::Enum(possibly_empty_list(parser, Parser::string)?)
    } else if parser.eat("range") {
        TypeBody::Range(Box::new(super::range_type::options(parser)?))
    } else {
        TypeBody::Composite(possibly_empty_list(parser, attribute)?)
    };
    Ok(Command::CreateType(CreateType { name, body }))
}

fn domain(parser: &mut Parser<'_>) -> Result<Command> {
    let name = parser.name()?;
    parser.eat("as");
    Ok(Command::CreateType(CreateType {
        name,
        body: TypeBody::Domain(Box::new(table::typed_column(parser, "value".into())?)),
    }))
}
