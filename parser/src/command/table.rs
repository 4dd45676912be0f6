//! CREATE TABLE and its columns, CREATE TABLE AS, and materialized views.

use cottle_types::{Error, Result};

use super::{
    Command, Constraint, ConstraintKind, Origin, Parameters, SequenceOptions, Written, constraint, expression,
    possibly_empty_list, prepared, query, refuse, sequence, storage_parameters, written,
};
use crate::Parser;
use crate::syntax::{Expr, Into, Name, Query, TypeName};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Persistence {
    #[default]
    Permanent,
    Unlogged,
    Temporary,
}

/// What every way of making a table says of it.
#[derive(Clone, Debug)]
pub struct NewTable {
    pub name: Name,
    pub persistence: Persistence,
    pub if_not_exists: bool,
    pub on_commit: OnCommit,
    pub parameters: Parameters,
}

#[derive(Clone, Debug)]
pub struct CreateTable {
    pub table: NewTable,
    pub elements: Vec<TableElement>,
}

/// CREATE TABLE AS, SELECT INTO or CREATE MATERIALIZED VIEW.
#[derive(Clone, Debug)]
pub struct CreateAs {
    pub table: NewTable,
    pub columns: Vec<String>,
    pub source: Origin,
    /// For a materialized view, the query's text.
    pub materialized: Option<String>,
    pub with_data: bool,
}

#[derive(Clone, Debug)]
pub struct Refresh {
    pub name: Name,
    pub concurrently: bool,
    pub with_data: bool,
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
    /// The columns of another table, with the words for what else to take: `defaults`, `indexes` and so on.
    Like(Name, Vec<&'static str>),
}

#[derive(Clone, Debug)]
pub struct ColumnDefinition {
    pub name: String,
    pub ty: TypeName,
    pub collation: Option<Name>,
    pub generated: Option<Generated>,
    pub constraints: Vec<Constraint>,
}

/// Where a column's value comes from when a write gives none.
#[derive(Clone, Debug)]
pub enum Generated {
    Default(Written<Expr>),
    Identity { always: bool, options: Box<SequenceOptions> },
    Computed { expression: Written<Expr>, is_virtual: bool },
}

impl NewTable {
    fn new(name: Name, persistence: Persistence, if_not_exists: bool) -> Self {
        Self { name, persistence, if_not_exists, on_commit: OnCommit::Unspecified, parameters: Vec::new() }
    }

    fn read_trailing_clauses(&mut self, parser: &mut Parser<'_>) -> Result<()> {
        parser.eat("using heap");
        refuse(parser, "CREATE TABLE with ", &["inherits", "partition by", "using"])?;
        parser.eat("without oids");
        self.parameters = storage_parameters(parser)?;
        let choices = [
            ("on commit preserve rows", OnCommit::PreserveRows),
            ("on commit delete rows", OnCommit::DeleteRows),
            ("on commit drop", OnCommit::Drop),
        ];
        self.on_commit = parser.eat_one_of(&choices).unwrap_or_default();
        storage_parameters(parser).map(drop)
    }
}

impl CreateAs {
    pub(crate) fn select_into(into: Into, query: Box<Query>) -> Command {
        let persistence = if into.temporary { Persistence::Temporary } else { Persistence::Permanent };
        let (table, source) = (NewTable::new(into.table, persistence, false), Origin::Query(query));
        Command::CreateAs(Self { table, columns: Vec::new(), source, materialized: None, with_data: true })
    }
}

pub(super) fn create(parser: &mut Parser<'_>, persistence: Persistence, is_materialized: bool) -> Result<Command> {
    let if_not_exists = parser.eat("if not exists");
    let mut table = NewTable::new(parser.name()?, persistence, if_not_exists);
    refuse(parser, "CREATE TABLE ", &["of", "partition of"])?;
    let lists_names = matches!(parser.symbol(2), "," | ")") && parser.symbol(1).is_empty();
    if parser.at_symbol("(") && !lists_names && !is_materialized {
        let elements = possibly_empty_list(parser, element)?;
        table.read_trailing_clauses(parser)?;
        return Ok(Command::CreateTable(CreateTable { table, elements }));
    }
    let columns = parser.column_names()?;
    table.read_trailing_clauses(parser)?;
    parser.expect("as")?;
    let (source, materialized) = if !is_materialized && parser.eat("execute") {
        (Origin::Prepared(prepared::execute(parser)?), None)
    } else {
        let Written { syntax, text, .. } = query(parser)?;
        (Origin::Query(syntax), is_materialized.then_some(text))
    };
    Ok(Command::CreateAs(CreateAs { table, columns, source, materialized, with_data: with_data(parser) }))
}

fn with_data(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("with data", true), ("with no data", false)]).unwrap_or(true)
}

pub(super) fn refresh(parser: &mut Parser<'_>) -> Result<Command> {
    let (concurrently, name) = (parser.eat("concurrently"), parser.name()?);
    Ok(Command::Refresh(Refresh { name, concurrently, with_data: with_data(parser) }))
}

fn element(parser: &mut Parser<'_>) -> Result<TableElement> {
    if parser.eat("like") {
        Ok(TableElement::Like(parser.name()?, like_options(parser)?))
    } else if constraint::at_table_constraint(parser) {
        constraint::table_constraint(parser).map(TableElement::Constraint)
    } else {
        column(parser).map(|column| TableElement::Column(Box::new(column)))
    }
}

fn like_options(parser: &mut Parser<'_>) -> Result<Vec<&'static str>> {
    const ALL: [&str; 9] = [
        "comments",
        "compression",
        "constraints",
        "defaults",
        "generated",
        "identity",
        "indexes",
        "statistics",
        "storage",
    ];
    let mut taken = Vec::new();
    while let Some(includes) = parser.eat_one_of(&[("including", true), ("excluding", false)]) {
        let named: Vec<_> = ALL.into_iter().filter(|word| parser.at(word) || parser.at("all")).collect();
        if named.is_empty() {
            return Err(parser.unexpected());
        }
        parser.advance();
        taken.retain(|word| !named.contains(word));
        taken.extend(named.into_iter().filter(|_| includes));
    }
    Ok(taken)
}

/// Takes a COLLATE clause, if one comes next.
pub(crate) fn collation(parser: &mut Parser<'_>) -> Result<Option<Name>> {
    parser.after("collate", Parser::name)
}

pub(super) fn column(parser: &mut Parser<'_>) -> Result<ColumnDefinition> {
    let name = parser.identifier()?;
    typed_column(parser, name)
}

/// What follows a column's name, or a domain's.
pub(super) fn typed_column(parser: &mut Parser<'_>, name: String) -> Result<ColumnDefinition> {
    let ty = parser.type_name()?;
    let mut column = ColumnDefinition { name, ty, collation: None, generated: None, constraints: Vec::new() };
    let mut is_nullable = false;
    parser.after("storage", Parser::label)?;
    parser.after("compression", Parser::label)?;
    loop {
        let (name, position) = (parser.after("constraint", Parser::identifier)?, parser.position());
        let is_named = name.is_some();
        let conflict = |what: &str| Error::syntax(format!("{what} for column \"{}\"", column.name)).at(position);
        if parser.eat("null") {
            is_nullable = true;
        } else if let Some(generated) = generated(parser)? {
            if column.generated.replace(generated).is_some() {
                return Err(conflict("multiple default values specified"));
            }
        } else if let Some(constraint) = constraint::constraint(parser, name, Some(&column.name))? {
            column.constraints.push(constraint);
        } else if is_named {
            return Err(parser.unexpected());
        } else if let Some(collation) = collation(parser)? {
            column.collation = Some(collation);
        } else {
            return Ok(column);
        }
        let is_required = matches!(column.generated, Some(Generated::Identity { .. }))
            || column.constraints.iter().any(|constraint| matches!(constraint.kind, ConstraintKind::NotNull(_)));
        if is_nullable && is_required {
            return Err(conflict("conflicting NULL/NOT NULL declarations"));
        }
    }
}

pub(super) fn generated(parser: &mut Parser<'_>) -> Result<Option<Generated>> {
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
    let is_virtual = parser.eat_one_of(&[("stored", false), ("virtual", true)]).unwrap_or(true);
    Ok(Some(Generated::Computed { expression, is_virtual }))
}
