//! CREATE INDEX.

use cottle_types::IndexMethod;
use cottle_types::{Result, bail};

use super::{Command, Parameters, Written, constraint, expression, refuse, storage_parameters, table, written};
use crate::Parser;
use crate::syntax::{Expr, ExprKind, Name};

#[derive(Clone, Debug)]
pub struct CreateIndex {
    pub name: Option<String>,
    pub table: Name,
    pub unique: bool,
    pub if_not_exists: bool,
    pub concurrently: bool,
    pub method: &'static IndexMethod,
    pub parameters: Parameters,
    pub elements: Vec<IndexElement>,
    pub included: Vec<String>,
    pub nulls_not_distinct: bool,
    pub predicate: Option<Written<Expr>>,
}

#[derive(Clone, Debug)]
pub struct IndexElement {
    pub term: IndexTerm,
    pub collation: Option<Name>,
    pub operator_class: Option<Name>,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug)]
pub enum IndexTerm {
    Column(String),
    Expression(Written<Expr>),
}

fn method(parser: &mut Parser<'_>) -> Result<&'static IndexMethod> {
    refuse(parser, "an index USING ", &["gist", "spgist", "brin"])?;
    let name = parser.identifier()?;
    match IndexMethod::ALL.iter().find(|method| method.name == name) {
        Some(method) => Ok(method),
        None => bail!(UNDEFINED_OBJECT, "access method \"{name}\" does not exist"),
    }
}

pub(super) fn create(parser: &mut Parser<'_>, unique: bool) -> Result<Command> {
    let concurrently = parser.eat("concurrently");
    let if_not_exists = parser.eat("if not exists");
    let name = if parser.at("on") && !if_not_exists { None } else { Some(parser.identifier()?) };
    parser.expect("on")?;
    let table = parser.relation()?;
    let method = parser.after("using", method)?.unwrap_or_default();
    let elements = parser.parenthesized_list(element)?;
    let included = constraint::included(parser)?;
    let nulls_not_distinct = constraint::nulls_not_distinct(parser);
    let parameters = storage_parameters(parser)?;
    let predicate = parser.after("where", expression)?;
    let index = CreateIndex {
        name,
        table,
        unique,
        if_not_exists,
        concurrently,
        method,
        parameters,
        elements,
        included,
        nulls_not_distinct,
        predicate,
    };
    Ok(Command::CreateIndex(index))
}

fn element(parser: &mut Parser<'_>) -> Result<IndexElement> {
    let mut inner_collation = None;
    let term = if parser.at_symbol("(") || matches!(parser.symbol(1), "(" | ".") {
        let expression = if parser.at_symbol("(") {
            parser.parenthesized(expression)?
        } else {
            written(parser, Parser::restricted_expression)?
        };
        let mut operand = &expression.syntax;
        while let ExprKind::Collate(inner, collation) = &operand.kind {
            inner_collation.get_or_insert_with(|| Name::clone(collation));
            operand = inner;
        }
        if let ExprKind::Column(parts) = &operand.kind
            && let [name] = &parts[..]
        {
            IndexTerm::Column(name.clone())
        } else {
            IndexTerm::Expression(expression)
        }
    } else {
        IndexTerm::Column(parser.identifier()?)
    };
    let collation = table::collation(parser)?.or(inner_collation);
    let operator_class = operator_class(parser)?;
    let descending = parser.eat_one_of(&[("asc", false), ("desc", true)]).unwrap_or(false);
    let nulls_first = parser.eat_one_of(&[("nulls first", true), ("nulls last", false)]).unwrap_or(descending);
    Ok(IndexElement { term, collation, operator_class, descending, nulls_first })
}

/// The operator class that may follow a key.
pub(crate) fn operator_class(parser: &mut Parser<'_>) -> Result<Option<Name>> {
    if !parser.at_identifier() || parser.at("nulls") {
        return Ok(None);
    }
    // Text sorts by code point, so each type's own class and its pattern class are the same order.
    let class = parser.name()?;
    if !class.name.ends_with("_ops") || class.name.contains("trgm") || class.name.contains("image") {
        return Err(parser.unsupported(&format!("the operator class {class}")));
    }
    Ok(Some(class))
}
