//! DDL and utility statements: every statement that is not a query or a write. Each file holds one family's
//! syntax types and the rules that build them.

mod alter;
mod copy;
mod create;
mod cursor;
mod drop;
mod index;
mod maintenance;
mod prepared;
mod sequence;
mod setting;
mod table;
mod transaction;

use std::ops::Range;

use cottle_types::Result;

pub use alter::{Alter, AlterAction};
pub use copy::{Copy, CopySubject};
pub use create::{CreateAs, CreateDatabase, CreateSchema, CreateType, CreateView, TypeBody};
pub use cursor::{Declare, Direction, Fetch};
pub use drop::{Drop, ObjectKind};
pub use index::{CreateIndex, IndexElement, IndexTerm};
pub use maintenance::{Analyze, Explain, Lock, Reindex, Truncate};
pub use prepared::{Discard, Execute, Origin, Prepare};
pub use sequence::{CreateSequence, SequenceOptions};
pub use setting::Set;
pub use table::{ColumnDefinition, Constraint, ConstraintKind, CreateTable, Generated, OnCommit, TableElement};
pub use transaction::{Isolation, TransactionCommand, TransactionModes};

use crate::Parser;
use crate::syntax::{Expr, Query};

#[derive(Clone, Debug)]
pub enum Command {
    Transaction(TransactionCommand),
    Set(Set),
    /// `None` is ALL, here and below.
    Reset(Option<String>),
    Show(Option<String>),
    Prepare(Prepare),
    Execute(Execute),
    Deallocate(Option<String>),
    Discard(Discard),
    Declare(Declare),
    Fetch(Fetch),
    Close(Option<String>),
    Copy(Copy),
    Explain(Explain),
    Lock(Lock),
    Analyze(Analyze),
    Checkpoint,
    Truncate(Truncate),
    Reindex(Reindex),
    CreateDatabase(CreateDatabase),
    CreateSchema(CreateSchema),
    CreateTable(CreateTable),
    CreateAs(CreateAs),
    CreateIndex(CreateIndex),
    CreateView(CreateView),
    CreateSequence(CreateSequence),
    CreateType(CreateType),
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
    ("set", setting::set),
    ("reset", |parser| Ok(Command::Reset(setting::name_or_all(parser)?))),
    ("show", |parser| Ok(Command::Show(setting::name_or_all(parser)?))),
    ("prepare", prepared::prepare),
    ("execute", |parser| prepared::execute(parser).map(Command::Execute)),
    ("deallocate", prepared::deallocate),
    ("discard", prepared::discard),
    ("declare", cursor::declare),
    ("fetch", |parser| cursor::fetch(parser, true)),
    ("move", |parser| cursor::fetch(parser, false)),
    ("close", |parser| Ok(Command::Close(identifier_or_all(parser)?))),
    ("copy", copy::copy),
    ("explain", maintenance::explain),
    ("lock", maintenance::lock),
    ("analyze", maintenance::analyze),
    ("analyse", maintenance::analyze),
    ("vacuum", maintenance::vacuum),
    ("checkpoint", |_| Ok(Command::Checkpoint)),
    ("truncate", maintenance::truncate),
    ("reindex", maintenance::reindex),
    ("create", create::create),
    ("alter", alter::alter),
    ("drop", drop::drop),
];

/// PostgreSQL's other statements.
const UNBUILT: &[&str] = &[
    "call",
    "cluster",
    "comment",
    "do",
    "grant",
    "import foreign schema",
    "listen",
    "load",
    "notify",
    "reassign owned",
    "refresh materialized view",
    "revoke",
    "security label",
    "unlisten",
];

/// The other things that PostgreSQL can create, alter or drop.
const UNBUILT_OBJECTS: &[&str] = &[
    "access method",
    "aggregate",
    "cast",
    "collation",
    "constraint trigger",
    "conversion",
    "database",
    "default",
    "domain",
    "event trigger",
    "extension",
    "foreign data wrapper",
    "foreign table",
    "function",
    "group",
    "language",
    "large object",
    "materialized view",
    "operator",
    "owned",
    "policy",
    "procedural language",
    "procedure",
    "publication",
    "role",
    "routine",
    "rule",
    "schema",
    "server",
    "statistics",
    "subscription",
    "system",
    "tablespace",
    "text search",
    "transform",
    "trigger",
    "trusted",
    "type",
    "user",
];

/// Gives `None`, having read nothing, for a query or a write.
pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Option<Command>> {
    if parser.at("update statistics") && parser.word(2) != "set" {
        parser.expect("update statistics")?;
        return maintenance::analyze(parser).map(Some);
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

/// `(name = value, ...)`
fn parameters(parser: &mut Parser<'_>) -> Result<Vec<(String, Option<String>)>> {
    parser.parenthesized_list(|parser| {
        let mut name = parser.label()?;
        if parser.eat_symbol(".") {
            name = format!("{name}.{}", parser.label()?);
        }
        Ok((name, if parser.eat_symbol("=") { Some(scalar(parser)?) } else { None }))
    })
}

/// `[WITH (...)] [TABLESPACE pg_default]`: hints that cannot change a result.
fn storage_hints(parser: &mut Parser<'_>) -> Result<()> {
    if parser.at("with") && parser.symbol(1) == "(" {
        parser.advance();
        let asks_for_oids =
            |(name, value): &(String, Option<String>)| name == "oids" && value.as_deref() != Some("false");
        if parameters(parser)?.iter().any(asks_for_oids) {
            return Err(parser.unsupported("a table WITH OIDS"));
        }
    }
    parser.eat("tablespace pg_default");
    refuse(parser, "", &["tablespace"])
}

/// `[CASCADE | RESTRICT]`
fn cascade(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("cascade", true), ("restrict", false)]).unwrap_or(false)
}
