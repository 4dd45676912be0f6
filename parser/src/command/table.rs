//! CREATE TABLE, with its columns and constraints.

use cottle_types::{Error, Result};

use super::{
    Command, CreateAs, Origin, SequenceOptions, Written, expression, prepared, refuse, sequence, storage_hints, written,
};
use crate::Parser;
use crate::syntax::{Expr, Name, TypeName};

#[derive(Clone, Debug)]
pub struct CreateTable {
    pub name: Name,
    pub temporary: bool,
    pub if_not_exists: bool,
    pub on_commit: OnCommit,
    pub elements: Vec<TableElement>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnCommit {
    #[default]
    Unspecified,
    PreserveRows,
    DeleteRows,
    Drop,
}

#[derive(Clone, Debug)]
pub enum TableElement {
    Column(Box<ColumnDefinition>),
    Constraint(Constraint),
    /// The columns of another table, with their NOT NULL constraints.
    Like(Name),
}

#[derive(Clone, Debug)]
pub struct ColumnDefinition {
    pub name: String,
    pub ty: TypeName,
    pub not_null: bool,
    pub generated: Option<Generated>,
    pub constraints: Vec<Constraint>,
}

/// Where a column's value comes from when a write gives none.
#[derive(Clone, Debug)]
pub enum Generated {
    Default(Written<Expr>),
    Identity { always: bool, options: Box<SequenceOptions> },
    Stored(Written<Expr>),
}

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
}

#[derive(Clone, Debug)]
pub enum ConstraintKind {
    Check(Written<Expr>),
    Unique { primary: bool, columns: Vec<String>, included: Vec<String>, nulls_not_distinct: bool },
}

pub(super) fn create(parser: &mut Parser<'_>, temporary: bool) -> Result<Command> {
    let if_not_exists = parser.eat("if not exists");
    let name = parser.name()?;
    refuse(parser, "CREATE TABLE ", &["of", "partition of"])?;
    if !parser.at_symbol("(") || matches!(parser.symbol(2), "," | ")") && parser.symbol(1).is_empty() {
        let columns = parser.column_names()?;
        let on_commit = trailing_clauses(parser)?;
        parser.expect("as")?;
        let source = match parser.after("execute", prepared::execute)? {
            Some(execute) => Origin::Prepared(execute),
            None => Origin::Query(Box::new(parser.query()?)),
        };
        let with_data = parser.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true);
        return Ok(Command::CreateAs(CreateAs {
            name,
            temporary,
            if_not_exists,
            on_commit,
            columns,
            source,
            with_data,
        }));
    }
    let elements =
        parser.parenthesized(|parser| if parser.at_symbol(")") { Ok(Vec::new()) } else { parser.list(element) })?;
    Ok(Command::CreateTable(CreateTable {
        name,
        temporary,
        if_not_exists,
        on_commit: trailing_clauses(parser)?,
        elements,
    }))
}

fn trailing_clauses(parser: &mut Parser<'_>) -> Result<OnCommit> {
    parser.eat("using heap");
    refuse(parser, "CREATE TABLE with ", &["inherits", "partition by", "using"])?;
    parser.eat("without oids");
    storage_hints(parser)?;
    let choices = [
        ("on commit preserve rows", OnCommit::PreserveRows),
        ("on commit delete rows", OnCommit::DeleteRows),
        ("on commit drop", OnCommit::Drop),
    ];
    let on_commit = parser.eat_one_of(&choices).unwrap_or_default();
    storage_hints(parser)?;
    Ok(on_commit)
}

fn element(parser: &mut Parser<'_>) -> Result<TableElement> {
    if parser.eat("like") {
        let table = parser.name()?;
        refuse(parser, "LIKE with ", &["including", "excluding"])?;
        Ok(TableElement::Like(table))
    } else if at_constraint(parser) {
        table_constraint(parser).map(TableElement::Constraint)
    } else {
        column(parser).map(|column| TableElement::Column(Box::new(column)))
    }
}

pub(super) fn at_constraint(parser: &Parser<'_>) -> bool {
    matches!(parser.word(0), "constraint" | "check" | "unique" | "primary" | "foreign" | "not")
        || parser.at("exclude using")
        || parser.at("exclude") && parser.symbol(1) == "("
}

pub(super) fn table_constraint(parser: &mut Parser<'_>) -> Result<Constraint> {
    let name = parser.after("constraint", Parser::identifier)?;
    refuse(parser, "the table constraint ", &["foreign key", "exclude", "not null"])?;
    Ok(Constraint { name, kind: constraint(parser, None)?.ok_or_else(|| parser.unexpected())? })
}

/// A constraint on `column`, or else on the columns that it lists.
fn constraint(parser: &mut Parser<'_>, column: Option<&str>) -> Result<Option<ConstraintKind>> {
    let kind = if parser.eat("check") {
        let check = parser.parenthesized(expression)?;
        // No table has descendants.
        parser.eat("no inherit");
        ConstraintKind::Check(check)
    } else if let Some(primary) = parser.eat_one_of(&[("primary key", true), ("unique", false)]) {
        let nulls_not_distinct = !primary && nulls_not_distinct(parser);
        let (columns, included) = match column {
            Some(column) => (vec![column.to_owned()], Vec::new()),
            None => {
                refuse(parser, "a constraint ", &["using index"])?;
                (parser.parenthesized_list(Parser::identifier)?, included(parser)?)
            }
        };
        storage_hints(parser)?;
        ConstraintKind::Unique { primary, columns, included, nulls_not_distinct }
    } else {
        return Ok(None);
    };
    while ["not deferrable", "initially immediate", "enforced"].iter().any(|default| parser.eat(default)) {}
    refuse(parser, "a constraint that is ", &["deferrable", "initially deferred", "not valid", "not enforced"])?;
    Ok(Some(kind))
}

pub(super) fn included(parser: &mut Parser<'_>) -> Result<Vec<String>> {
    Ok(parser.after("include", |parser| parser.parenthesized_list(Parser::identifier))?.unwrap_or_default())
}

pub(super) fn nulls_not_distinct(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("nulls not distinct", true), ("nulls distinct", false)]).unwrap_or(false)
}

/// Takes a COLLATE clause that asks for the one order there is, by code point.
pub(super) fn collation(parser: &mut Parser<'_>) -> Result<bool> {
    let Some(name) = parser.after("collate", Parser::name)? else { return Ok(false) };
    if !["C", "POSIX", "default", "ucs_basic", "C.utf8", "pg_c_utf8"].contains(&name.name.as_str()) {
        return Err(Error::unsupported(format!("the collation \"{}\"", name.name)).at(name.position));
    }
    Ok(true)
}

pub(super) fn column(parser: &mut Parser<'_>) -> Result<ColumnDefinition> {
    let (name, ty) = (parser.identifier()?, parser.type_name()?);
    let mut column = ColumnDefinition { name, ty, not_null: false, generated: None, constraints: Vec::new() };
    let mut nullability = None;
    parser.after("storage", Parser::label)?;
    parser.after("compression", Parser::label)?;
    loop {
        let name = parser.after("constraint", Parser::identifier)?;
        let position = parser.position();
        let conflict = |what: &str| Error::syntax(format!("{what} for column \"{}\"", column.name)).at(position);
        if let Some(not_null) = parser.eat_one_of(&[("not null", true), ("null", false)]) {
            if *nullability.get_or_insert(not_null) != not_null {
                return Err(conflict("conflicting NULL/NOT NULL declarations"));
            }
            column.not_null = not_null;
        } else if let Some(generated) = generated(parser)? {
            if column.generated.is_some() {
                return Err(conflict("multiple default values specified"));
            }
            column.generated = Some(generated);
        } else if let Some(kind) = constraint(parser, Some(&column.name))? {
            column.constraints.push(Constraint { name, kind });
        } else if parser.at("references") {
            return Err(parser.unsupported("a foreign key"));
        } else if name.is_some() {
            return Err(parser.unexpected());
        } else if !collation(parser)? {
            return Ok(column);
        }
    }
}

fn generated(parser: &mut Parser<'_>) -> Result<Option<Generated>> {
    if parser.eat("default") {
        return Ok(Some(Generated::Default(written(parser, Parser::restricted_expression)?)));
    }
    let Some(always) = parser.eat_one_of(&[("generated always as", true), ("generated by default as", false)]) else {
        return Ok(None);
    };
    if !always || parser.at("identity") {
        parser.expect("identity")?;
        let options = if parser.at_symbol("(") { parser.parenthesized(sequence::options)? } else { Default::default() };
        return Ok(Some(Generated::Identity { always, options: Box::new(options) }));
    }
    let expression = parser.parenthesized(expression)?;
    if !parser.eat("stored") {
        return Err(parser.unsupported("a virtual generated column"));
    }
    Ok(Some(Generated::Stored(expression)))
}
