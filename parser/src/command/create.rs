//! CREATE, and the objects whose syntax is short: databases, schemas, views and types.

use cottle_types::Result;

use super::{
    Command, OnCommit, Origin, UNBUILT_OBJECTS, Written, index, parameters, query, refuse, scalar, sequence, table,
};
use crate::Parser;
use crate::syntax::{Into, Name, Query, TypeName};

#[derive(Clone, Debug)]
pub struct CreateDatabase {
    pub name: String,
    /// Those given as DEFAULT are left out.
    pub options: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct CreateSchema {
    pub name: String,
    pub if_not_exists: bool,
}

#[derive(Clone, Debug)]
pub struct CreateView {
    pub name: Name,
    pub temporary: bool,
    pub or_replace: bool,
    pub columns: Vec<String>,
    pub query: Written<Box<Query>>,
}

/// CREATE TABLE AS, or SELECT INTO.
#[derive(Clone, Debug)]
pub struct CreateAs {
    pub name: Name,
    pub temporary: bool,
    pub if_not_exists: bool,
    pub on_commit: OnCommit,
    pub columns: Vec<String>,
    pub source: Origin,
    pub with_data: bool,
}

impl CreateAs {
    pub(crate) fn select_into(into: Into, query: Box<Query>) -> Command {
        Command::CreateAs(Self {
            name: into.table,
            temporary: into.temporary,
            if_not_exists: false,
            on_commit: OnCommit::Unspecified,
            columns: Vec::new(),
            source: Origin::Query(query),
            with_data: true,
        })
    }
}

#[derive(Clone, Debug)]
pub struct CreateType {
    pub name: Name,
    pub body: TypeBody,
}

#[derive(Clone, Debug)]
pub enum TypeBody {
    Enum(Vec<String>),
    Composite(Vec<(String, TypeName)>),
}

pub(super) fn create(parser: &mut Parser<'_>) -> Result<Command> {
    let or_replace = parser.eat("or replace");
    let _ = parser.eat("global") || parser.eat("local");
    // An unlogged table is logged like any other, which only keeps more than was asked.
    let temporary = parser.eat_one_of(&[("temporary", true), ("temp", true), ("unlogged", false)]);
    refuse(parser, "CREATE ", &["recursive view"])?;
    if parser.eat("view") {
        return view(parser, temporary == Some(true), or_replace);
    }
    let is_plain = !or_replace && temporary.is_none();
    if !or_replace && parser.eat("table") {
        table::create(parser, temporary == Some(true))
    } else if !or_replace && parser.eat("sequence") {
        sequence::create(parser, temporary == Some(true))
    } else if is_plain && (parser.at("index") || parser.at("unique")) {
        index::create(parser)
    } else if is_plain && parser.eat("database") {
        database(parser)
    } else if is_plain && parser.eat("schema") {
        let if_not_exists = parser.eat("if not exists");
        refuse(parser, "CREATE SCHEMA ", &["authorization"])?;
        let name = parser.identifier()?;
        refuse(parser, "CREATE SCHEMA with ", &["authorization", "create", "grant"])?;
        Ok(Command::CreateSchema(CreateSchema { name, if_not_exists }))
    } else if is_plain && parser.eat("type") {
        user_type(parser)
    } else {
        refuse(parser, "CREATE ", UNBUILT_OBJECTS)?;
        Err(parser.unexpected())
    }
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

fn view(parser: &mut Parser<'_>, temporary: bool, or_replace: bool) -> Result<Command> {
    let (name, columns) = (parser.name()?, parser.column_names()?);
    if let Some(options) = parser.after("with", parameters)? {
        return Err(parser.unsupported(&format!("the view option {}", options[0].0)));
    }
    parser.expect("as")?;
    let query = query(parser)?;
    if parser.at("with") {
        return Err(parser.unsupported("WITH CHECK OPTION"));
    }
    Ok(Command::CreateView(CreateView { name, temporary, or_replace, columns, query }))
}

fn user_type(parser: &mut Parser<'_>) -> Result<Command> {
    fn items<'a, T>(parser: &mut Parser<'a>, item: impl FnMut(&mut Parser<'a>) -> Result<T>) -> Result<Vec<T>> {
        parser.parenthesized(|parser| if parser.at_symbol(")") { Ok(Vec::new()) } else { parser.list(item) })
    }
    let name = parser.name()?;
    if !parser.eat("as") {
        return Err(parser.unsupported("CREATE TYPE of a base or shell type"));
    }
    refuse(parser, "CREATE TYPE AS ", &["range"])?;
    let body = if parser.eat("enum") {
        TypeBody::Enum(items(parser, Parser::string)?)
    } else {
        TypeBody::Composite(items(parser, |parser| Ok((parser.identifier()?, parser.type_name()?)))?)
    };
    Ok(Command::CreateType(CreateType { name, body }))
}
