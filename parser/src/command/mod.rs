//! DDL and utility statements: every statement that is not a query or a write. Each file holds one family's
//! syntax types and the rules that build them.

mod access;
mod alter;
mod collation;
mod constraint;
mod copy;
mod create;
mod cursor;
mod index;
mod maintenance;
mod notification;
mod object;
mod prepared;
mod range_type;
mod routine;
mod sequence;
mod setting;
mod table;
mod transaction;
mod trigger;

use std::ops::Range;

use cottle_types::{Result, bail};

pub use access::{Access, AlterDefaults, Attribute, DatabaseChange, Grant, GrantRole, Privilege, RoleOption, Targets};
pub use alter::{Alter, AlterAction, ColumnChange, ConstraintChange};
pub use collation::{CollationSource, CreateCollation};
pub use constraint::{Attributes, Constraint, ConstraintKind, KeyAction, References, SetConstraints, UniqueKey};
pub use copy::{Copy, CopySubject};
pub use create::{CreateDatabase, CreateExtension, CreateSchema, CreateType, CreateView, TypeBody};
pub use cursor::{Close, Declare, Direction, Fetch};
pub(crate) use index::operator_class;
pub use index::{CreateIndex, IndexElement, IndexTerm};
pub use maintenance::{Analyze, Checkpoint, Cluster, Explain, Lock, Reindex, Truncate};
pub use notification::Notification;
pub use object::{Comment, Drop, ObjectKind, ObjectName};
pub use prepared::{Deallocate, Discard, Execute, Origin, Prepare};
pub use range_type::RangeOptions;
pub use routine::{
    CreateRoutine, Do, InlineBody, Mode, ParameterType, RoutineOptions, RoutineParameter, RoutineSetting,
};
pub use sequence::{CreateSequence, SequenceOptions};
pub use setting::{Reset, Set, Show};
pub(crate) use table::collation;
pub use table::{
    ColumnDefinition, CreateAs, CreateTable, Generated, NewTable, OnCommit, Persistence, Refresh, TableElement,
};
pub use transaction::{Isolation, TransactionCommand, TransactionModes};
pub use trigger::CreateTrigger;

use crate::Parser;
use crate::keyword::Reservation;
use crate::syntax::{Call, Expr, Query};

/// A statement that is no query or write. Each has a type of its own, for which the server says how it runs.
#[derive(Clone, Debug)]
pub enum Command {
    Transaction(TransactionCommand),
    Set(Set),
    Reset(Reset),
    Show(Show),
    Prepare(Prepare),
    Execute(Execute),
    Deallocate(Deallocate),
    Discard(Discard),
    Declare(Declare),
    Fetch(Fetch),
    Close(Close),
    Copy(Copy),
    Explain(Explain),
    Lock(Lock),
    Analyze(Analyze),
    Checkpoint(Checkpoint),
    Truncate(Truncate),
    Reindex(Reindex),
    Cluster(Cluster),
    CreateDatabase(CreateDatabase),
    CreateSchema(CreateSchema),
    CreateTable(CreateTable),
    CreateAs(CreateAs),
    CreateIndex(CreateIndex),
    CreateView(CreateView),
    CreateSequence(CreateSequence),
    CreateType(CreateType),
    CreateRoutine(Box<CreateRoutine>),
    CreateTrigger(Box<CreateTrigger>),
    CreateCollation(CreateCollation),
    CreateExtension(CreateExtension),
    Refresh(Refresh),
    Comment(Comment),
    Call(Box<Call>),
    Do(Do),
    SetConstraints(SetConstraints),
    Notification(Notification),
    Access(Box<Access>),
    Alter(Alter),
    Drop(Drop),
}

/// A piece of syntax with the text that it was read from, which is what the catalog keeps.
#[derive(Clone, Debug)]
pub struct Written<T> {
    pub syntax: T,
    pub text: String,
    pub span: Range<usize>,
}

/// What follows an option's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OptionValue {
    Absent,
    Text(String),
    AllColumns,
    Columns(Vec<String>),
}

/// `(name = value, ...)`
pub type Parameters = Vec<(String, Option<String>)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoleName {
    Named(String),
    Current,
    Session,
}

impl RoleName {
    pub fn parse(parser: &mut Parser<'_>) -> Result<Self> {
        match parser.eat_one_of(&[("current_user", true), ("current_role", true), ("session_user", false)]) {
            Some(is_current) => Ok(if is_current { Self::Current } else { Self::Session }),
            None if parser.at("none") => bail!(RESERVED_NAME, "role name \"none\" is reserved"),
            None if parser.reservation(0) == Some(Reservation::Full) => Err(parser.unexpected()),
            None => parser.label().map(Self::Named),
        }
    }
}

pub type Options = Vec<(String, OptionValue)>;

type Rule = fn(&mut Parser<'_>) -> Result<Command>;

/// Each rule starts after its keywords.
const RULES: &[(&str, Rule)] = &[
    ("begin", transaction::begin),
    ("commit", transaction::commit),
    ("end", transaction::commit),
    ("rollback", transaction::rollback),
    ("abort", transaction::rollback),
    ("start transaction", transaction::start),
    ("savepoint", transaction::savepoint),
    ("release", transaction::release),
    ("set constraints", constraint::set_constraints),
    ("set", setting::set),
    ("reset", |parser| Ok(Command::Reset(Reset { name: setting::name_or_all(parser)? }))),
    ("show", |parser| Ok(Command::Show(Show { name: setting::name_or_all(parser)? }))),
    ("prepare", prepared::prepare),
    ("execute", |parser| prepared::execute(parser).map(Command::Execute)),
    ("deallocate", prepared::deallocate),
    ("discard", prepared::discard),
    ("declare", cursor::declare),
    ("fetch", |parser| cursor::fetch(parser, true)),
    ("move", |parser| cursor::fetch(parser, false)),
    ("close", |parser| Ok(Command::Close(Close { cursor: identifier_or_all(parser)? }))),
    ("copy", copy::copy),
    ("explain", maintenance::explain),
    ("lock", maintenance::lock),
    ("analyze", maintenance::analyze),
    ("analyse", maintenance::analyze),
    ("vacuum", maintenance::vacuum),
    ("checkpoint", |_| Ok(Command::Checkpoint(Checkpoint))),
    ("truncate", maintenance::truncate),
    ("reindex", maintenance::reindex),
    ("cluster", maintenance::cluster),
    ("create", create::create),
    ("alter", alter::alter),
    ("drop", object::drop),
    ("comment on", object::comment),
    ("refresh materialized view", table::refresh),
    ("call", routine::call),
    ("do", routine::anonymous),
    ("listen", notification::listen),
    ("unlisten", notification::unlisten),
    ("notify", notification::notify),
];

/// PostgreSQL's other statements.
const UNBUILT: &[&str] = &["import foreign schema", "load", "security label"];

/// The other things that PostgreSQL can create, alter or drop.
const UNBUILT_OBJECTS: &[&str] = &[
    "access method",
    "aggregate",
    "cast",
    "conversion",
    "event trigger",
    "foreign data wrapper",
    "foreign table",
    "language",
    "large object",
    "operator",
    "policy",
    "procedural language",
    "publication",
    "rule",
    "server",
    "statistics",
    "subscription",
    "system",
    "tablespace",
    "text search",
    "transform",
    "trusted",
];

/// Gives `None`, having read nothing, for a query or a write.
pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Option<Command>> {
    if parser.at("update statistics") && parser.word(2) != "set" {
        parser.expect("update statistics")?;
        return maintenance::analyze(parser).map(Some);
    }
    if let Some(command) = access::parse(parser)? {
        return Ok(Some(command));
    }
    if let Some(rule) = parser.eat_one_of(RULES) {
        return rule(parser).map(Some);
    }
    refuse(parser, "", UNBUILT).map(|()| None)
}

/// Fails with 0A000 if one of `features` comes next.
fn refuse(parser: &Parser<'_>, prefix: &str, features: &[&str]) -> Result<()> {
    match features.iter().find(|keywords| parser.at(keywords)) {
        Some(keywords) => Err(parser.unsupported(&format!("{prefix}{}", keywords.to_uppercase()))),
        None => Ok(()),
    }
}

fn written<'a, T>(parser: &mut Parser<'a>, rule: impl FnOnce(&mut Parser<'a>) -> Result<T>) -> Result<Written<T>> {
    let (syntax, span) = parser.spanned(rule)?;
    Ok(Written { syntax, text: parser.text()[span.clone()].to_owned(), span })
}

fn expression(parser: &mut Parser<'_>) -> Result<Written<Expr>> {
    written(parser, Parser::expression)
}

fn statement(parser: &mut Parser<'_>) -> Result<Written<Box<Query>>> {
    written(parser, |parser| parser.statement().map(Box::new))
}

fn query(parser: &mut Parser<'_>) -> Result<Written<Box<Query>>> {
    written(parser, |parser| parser.query().map(Box::new))
}

fn identifier_or_all(parser: &mut Parser<'_>) -> Result<Option<String>> {
    if parser.eat("all") { Ok(None) } else { parser.identifier().map(Some) }
}

/// A string, a number or a word.
fn scalar(parser: &mut Parser<'_>) -> Result<String> {
    if parser.at_string() {
        parser.string()
    } else if parser.at_number() || matches!(parser.symbol(0), "-" | "+") {
        parser.number()
    } else {
        parser.label()
    }
}

/// `(name [value], ...)`
fn options(parser: &mut Parser<'_>) -> Result<Options> {
    parser.parenthesized_list(|parser| {
        let name = parser.label()?;
        let value = match parser.symbol(0) {
            "," | ")" => OptionValue::Absent,
            "(" => OptionValue::Columns(parser.parenthesized_list(scalar)?),
            _ if parser.eat_symbol("*") => OptionValue::AllColumns,
            _ => OptionValue::Text(scalar(parser)?),
        };
        Ok((name, value))
    })
}

fn parameters(parser: &mut Parser<'_>) -> Result<Parameters> {
    parser.parenthesized_list(|parser| {
        let mut name = parser.label()?;
        if parser.eat_symbol(".") {
            name = format!("{name}.{}", parser.label()?);
        }
        Ok((name, if parser.eat_symbol("=") { Some(scalar(parser)?) } else { None }))
    })
}

/// `[WITH (...)] [TABLESPACE pg_default]`
fn storage_parameters(parser: &mut Parser<'_>) -> Result<Parameters> {
    let mut given = if parser.symbol(1) == "(" && parser.eat("with") { parameters(parser)? } else { Vec::new() };
    if given.extract_if(.., |(name, _)| name == "oids").any(|(_, value)| value.as_deref() != Some("false")) {
        return Err(parser.unsupported("a table WITH OIDS"));
    }
    match parser.after("tablespace", Parser::identifier)?.as_deref() {
        None | Some("pg_default") => Ok(given),
        Some(_) => Err(parser.unsupported("TABLESPACE")),
    }
}

/// `([item, ...])`
fn possibly_empty_list<'a, T>(
    parser: &mut Parser<'a>,
    item: impl FnMut(&mut Parser<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    parser.parenthesized(|parser| if parser.at_symbol(")") { Ok(Vec::new()) } else { parser.list(item) })
}

/// `[CASCADE | RESTRICT]`
fn cascade(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
}
