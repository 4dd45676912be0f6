//! Definitions as SQL: the `pg_get_*def` family, whose text is what pg_dump restores.

mod relations;
mod routines;

use std::sync::Arc;

use cottle_catalog::{Catalog, KeySource, Object, Sql, Table};
use cottle_optimizer::{Stored, compile_stored, print_expression, print_statement};
use cottle_types::{Builder, Column, Error, Kind, Oid, Result, Row, Type};

use super::dictionary::{Rule, constraints};
use crate::statement::{DeclareWithSession, SessionState};

/// An expression that `sql` borrows from `holder`, with names qualified where the search path would not find them.
pub(super) fn expression(state: &SessionState, sql: &Sql, holder: &Object, pretty: bool) -> Result<String> {
    state.with_resolver(|resolver, options| print_expression(sql, holder, pretty, resolver, options))
}

/// A routine's statement or a view's query, likewise.
fn query(state: &SessionState, sql: &Sql, holder: &Object, pretty: bool) -> Result<String> {
    state.with_resolver(|resolver, options| print_statement(sql, holder, pretty, resolver, options))
}

pub(super) fn expression_result(
    state: &SessionState,
    sql: &Sql,
    table: &Arc<Table>,
) -> Result<cottle_plan::ResultColumn> {
    let plan = state
        .with_resolver(|resolver, options| compile_stored(sql, Stored::IndexKey, Some(table), resolver, options))?;
    plan.result.iter().flatten().next().cloned().ok_or_else(|| Error::internal("an expression has no type"))
}

/// What a `pg_node_tree` stands for. The value only names the place of an expression, which is printed on demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tree {
    /// Of a column or a domain, or those of a routine's parameters.
    Default,
    /// Of a check, a partial index or a trigger.
    Condition,
    /// Those keys of an index that are expressions.
    Keys,
    Query,
}

impl Tree {
    const NAMES: [(&str, Tree); 4] =
        [("Default", Tree::Default), ("Condition", Tree::Condition), ("Keys", Tree::Keys), ("Query", Tree::Query)];

    pub fn of(self, object: Oid, column: usize) -> String {
        format!("{{{} {object} {column}}}", Self::NAMES[self as usize].0)
    }

    fn parse(text: &str) -> Option<(Tree, Oid, usize)> {
        let mut words = text.strip_prefix('{')?.strip_suffix('}')?.split(' ');
        let name = words.next()?;
        let (_, tree) = Self::NAMES.into_iter().find(|known| known.0 == name)?;
        Some((tree, Oid(words.next()?.parse().ok()?), words.next()?.parse().ok()?))
    }
}

/// What one call prints with.
struct Printer<'a> {
    state: &'a SessionState,
    catalog: Arc<Catalog>,
    /// Whether to leave out the parentheses and schemas that make the text safe to restore anywhere.
    pretty: bool,
}

impl<'a> Printer<'a> {
    /// A last argument that is true, or is a width, asks for pretty text.
    fn of(state: &'a SessionState, a: &Row<'a>) -> Self {
        let last = a.count() - 1;
        let pretty = if a.ty(last).kind == Kind::Bool { a.bool(last) } else { false };
        Self { state, catalog: state.catalog(), pretty }
    }

    fn expression(&self, sql: &Sql, holder: &Object) -> Result<String> {
        expression(self.state, sql, holder, self.pretty)
    }

    fn tree(&self, tree: Tree, oid: Oid, column: usize) -> Result<Option<String>> {
        let Some(holder) = self.catalog.type_owner(oid) else { return Ok(None) };
        let parts: Vec<&Sql> = match (tree, holder) {
            (Tree::Default, Object::Table(table)) => {
                table.columns.get(column).into_iter().flat_map(|it| &it.default).collect()
            }
            (Tree::Default, Object::Type(ty)) => ty.domain().into_iter().flat_map(|domain| &domain.default).collect(),
            (Tree::Default, Object::Routine(routine)) => routine.parameters.iter().flat_map(|it| &it.default).collect(),
            (Tree::Condition, Object::Index(index)) => index.predicate.iter().collect(),
            (Tree::Condition, Object::Trigger(trigger)) => trigger.condition.iter().collect(),
            (Tree::Condition, _) => {
                let rules = constraints(holder).into_iter().filter(|it| it.oid == oid);
                rules
                    .filter_map(|it| if let Rule::Check(check) = it.rule { Some(&check.expression) } else { None })
                    .collect()
            }
            (Tree::Keys, Object::Index(index)) => index
                .keys
                .iter()
                .filter_map(|key| if let KeySource::Expression(sql) = &key.source { Some(sql) } else { None })
                .collect(),
            (Tree::Query, _) => return Err(Error::invalid_parameter("input is a query rather than an expression")),
            _ => Vec::new(),
        };
        let texts = parts.iter().map(|sql| self.expression(sql, holder)).collect::<Result<Vec<_>>>()?;
        Ok((!texts.is_empty()).then(|| texts.join(", ")))
    }
}

fn get_expression(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let printer = Printer::of(state, a);
    out.put(Tree::parse(a.text(0)).map(|(tree, oid, column)| printer.tree(tree, oid, column)).transpose()?.flatten())
}

fn get_view(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let Printer { state, catalog, pretty } = Printer::of(state, a);
    let oid = if a.ty(0) == Type::TEXT { super::object_oid(state, Kind::RegClass, a.text(0))? } else { a.oid(0) };
    let Some(holder @ Object::Table(view)) = catalog.type_owner(oid) else { return out.put(None::<&str>) };
    let pretty = pretty || a.ty(a.count() - 1) == Type::INT4;
    out.put(view.query().map(|sql| query(state, sql, holder, pretty)).transpose()?.map(|text| text + ";"))
}

/// The only rules are those that stand for views' queries.
fn get_rule(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let printer = Printer::of(state, a);
    let Some(holder @ Object::Table(view)) = printer.catalog.type_owner(a.oid(0)) else { return out.put(None::<&str>) };
    let Some(sql) = view.query().filter(|_| view.rule() == Some(a.oid(0))) else { return out.put(None::<&str>) };
    let name = printer.relation(view.oid, !printer.pretty);
    let query = query(printer.state, sql, holder, printer.pretty)?;
    out.put(format!("CREATE RULE \"_RETURN\" AS\n    ON SELECT TO {name} DO INSTEAD {query};"))
}

pub(super) fn declare(builder: &mut Builder) {
    builder.session_scalar("pg_get_expr(pg_node_tree, oid) text", get_expression).stable();
    builder.session_scalar("pg_get_expr(pg_node_tree, oid, bool) text", get_expression).stable();
    for arguments in ["oid", "oid, bool", "oid, int4", "text", "text, bool"] {
        builder.session_scalar(format!("pg_get_viewdef({arguments}) text").leak(), get_view).stable();
    }
    builder.session_scalar("pg_get_ruledef(oid) text", get_rule).stable();
    builder.session_scalar("pg_get_ruledef(oid, bool) text", get_rule).stable();
    // These describe kinds of object that do not exist, so no OID names one.
    for signature in [
        "pg_get_partkeydef(oid) text",
        "pg_get_partition_constraintdef(oid) text",
        "pg_get_statisticsobjdef(oid) text",
        "pg_get_statisticsobjdef_columns(oid) text",
    ] {
        builder.scalar(signature, |_, out| out.put(None::<&str>)).stable();
    }
    relations::declare(builder);
    routines::declare(builder);
}

/// `text` if `condition` holds, for the optional clauses of a statement.
fn clause(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}
