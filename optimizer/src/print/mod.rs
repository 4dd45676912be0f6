//! Prints stored SQL as PostgreSQL would: with present names, qualified where the search path would not find them, with
//! stars expanded and conversions shown, and in its layout.
//!
//! The text is bound again with the binder taking [`Notes`], and then its syntax is walked. Nothing depends on the
//! result but those who read it, such as `pg_dump`.

mod call;
mod comparison;
mod expression;
mod from;
mod json;
mod json_table;
mod query;
mod range;
mod value;
mod write;
mod xml;

use std::sync::Arc;

use cottle_catalog::{Generation, Object, Resolver, Sql, Table, TableColumn, TableKind};
use cottle_parser::syntax::{self, Body};
use cottle_parser::{parse_expression, parse_query, quote_identifier};
use cottle_types::{Environment, Error, Kind, Oid, Result, Type};

use self::range::Named;
use crate::bind::{Binder, Notes, Scratch};
use crate::context::Context;
use crate::{Conflict, Options, Stored, Variable, Variables, bare_relation};

/// The usual step of indentation.
const STEP: i32 = 8;

struct Printer<'p> {
    binder: &'p Binder<'p>,
    sql: &'p Sql,
    notes: &'p Notes,
    resolver: &'p Resolver<'p>,
    environment: &'p dyn Environment,
    /// Whether to leave out the parentheses that are not needed.
    pretty: bool,
    out: String,
    indent: i32,
    /// The ranges of each enclosing query, and whether the innermost's columns are qualified.
    scopes: Vec<Vec<Named>>,
    qualifies: bool,
    /// The common tables of the enclosing queries, each with whether its name means it here.
    common_tables: Vec<(String, bool)>,
    /// The names that the joins of the enclosing queries match, which may be printed with no qualifier.
    join_names: Vec<String>,
    /// Whether the query is a set operation's later operand, whose names do not count.
    is_later_operand: bool,
    /// The object whose definition holds the text.
    holder: &'p Object,
}

impl Printer<'_> {
    fn push(&mut self, text: &str) {
        self.out += text;
    }

    fn name(&mut self, name: &str) {
        self.out += &quote_identifier(name);
    }

    /// Prints the present name of the collation that the text means.
    fn collation(&mut self, written: &syntax::Name) {
        let oid = crate::bind::pinned_collation(self.sql, written);
        let found = match oid {
            Some(oid) => self.resolver.catalog().collation(oid),
            None => cottle_catalog::CollationDefinition::built_in(&written.name),
        };
        let Some(found) = found else { return self.name(&written.name) };
        if self.resolver.collation(None, &found.name).is_none_or(|visible| visible.oid != found.oid) {
            self.schema(found.schema);
        }
        self.name(&found.name);
    }

    /// Prints a schema's name and a dot.
    fn schema(&mut self, schema: Oid) {
        let name = self.resolver.object(schema).map_or("", Object::name);
        self.name(if name.starts_with("pg_temp_") { "pg_temp" } else { name });
        self.push(".");
    }

    fn names<'n>(&mut self, names: impl IntoIterator<Item = &'n String>) {
        self.list(names, ", ", |printer, name| printer.name(name));
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, between: &str, mut print: impl FnMut(&mut Self, T)) {
        for (index, item) in items.into_iter().enumerate() {
            self.push(if index == 0 { "" } else { between });
            print(self, item);
        }
    }

    /// Starts a line with `text`, `extra` spaces further in. The indentation changes by `before`, and then by `after`.
    fn line(&mut self, text: &str, before: i32, after: i32, extra: i32) {
        self.indent += before;
        self.out.truncate(self.out.trim_end_matches(' ').len());
        self.out += &format!("\n{}{text}", " ".repeat((self.indent.clamp(0, 200) + extra) as usize));
        self.indent = (self.indent + after).max(0);
    }

    fn clause(&mut self, keyword: &str, extra: i32) {
        self.line(keyword, -STEP, STEP, extra);
    }

    fn type_name(&self, ty: Type, typmod: i32) -> String {
        match ty {
            Type::BPCHAR if typmod < 0 => "bpchar".into(),
            Type::BIT if typmod < 0 => "\"bit\"".into(),
            _ => self.environment.type_name(ty, if ty == Type::RECORD { -1 } else { typmod }),
        }
    }
}

fn printed<'p>(
    binder: &'p Binder<'p>,
    sql: &'p Sql,
    holder: &'p Object,
    pretty: bool,
    print: impl FnOnce(&mut Printer<'p>),
) -> Result<String> {
    let notes = binder.notes.as_deref().ok_or_else(|| Error::internal("the binder took no notes"))?;
    let Context { resolver, environment, .. } = binder.context;
    let (out, scopes, common_tables) = Default::default();
    let mut printer = Printer {
        binder,
        sql,
        notes,
        resolver,
        environment,
        pretty,
        out,
        indent: 0,
        scopes,
        qualifies: false,
        common_tables,
        join_names: Vec::new(),
        is_later_operand: false,
        holder,
    };
    print(&mut printer);
    Ok(printer.out)
}

fn noting<'a>(
    sql: &'a Sql,
    variables: &'a [Variable],
    resolver: &'a Resolver<'a>,
    options: &Options<'a>,
    scratch: &'a Scratch,
) -> Binder<'a> {
    let mut binder = Binder::new(Context::new(resolver, options), scratch);
    binder.context.ignores_collations = !sql.heeds_collations;
    (binder.pinned, binder.prints, binder.notes) = (Some(sql), true, Some(Box::default()));
    binder.variables = Variables { list: variables, conflict: Conflict::UseColumn };
    binder
}

fn is_condition(sql: &Sql, holder: &Object) -> bool {
    !matches!(holder, Object::Index(index) if index.predicate.as_ref().is_none_or(|it| !std::ptr::eq(it, sql)))
}

/// The row that one of an object's expressions is over, and what it is for.
fn setting(sql: &Sql, holder: &Object, resolver: &Resolver) -> (Arc<Table>, Stored) {
    let mut table = Table::new([Oid::INVALID; 3], Oid::INVALID, "", TableKind::Virtual);
    let is_it = |default: &Option<Sql>| default.as_ref().is_some_and(|default| std::ptr::eq(default, sql));
    let purpose = match holder {
        Object::Type(ty) if let Some(domain) = ty.domain() => {
            table.columns.push(TableColumn { typmod: domain.typmod, ..TableColumn::new("value", domain.base) });
            if is_it(&domain.default) { Stored::Default(domain.base, domain.typmod) } else { Stored::Check }
        }
        Object::Routine(routine) => routine
            .parameters
            .iter()
            .find(|it| is_it(&it.default))
            .map_or(Stored::IndexKey, |it| Stored::Argument(it.ty)),
        Object::Trigger(_) => Stored::Check,
        _ => {
            let table = resolver
                .relation(holder.table().unwrap_or(holder.oid()))
                .map_or(Arc::new(table), |relation| relation.table.clone());
            let purpose = match holder.columns().unwrap_or_default().iter().find(|column| is_it(&column.default)) {
                Some(column) if column.generation == Generation::Stored => Stored::Generated(column.ty, column.typmod),
                Some(column) => Stored::Default(column.ty, column.typmod),
                None if is_condition(sql, holder) => Stored::Check,
                None => Stored::IndexKey,
            };
            return (table, purpose);
        }
    };
    (Arc::new(table), purpose)
}

/// An expression, which `sql` borrows from the definition of `holder`.
pub fn print_expression(
    sql: &Sql,
    holder: &Object,
    pretty: bool,
    resolver: &Resolver,
    options: &Options,
) -> Result<String> {
    let (syntax, (table, purpose), scratch) =
        (parse_expression(&sql.text)?, setting(sql, holder, resolver), Scratch::default());
    let watched =
        holder.table().and_then(|table| resolver.relation(table)).filter(|_| matches!(holder, Object::Trigger(_)));
    let rows = watched.map(|relation| {
        ["old", "new"].map(|name| Variable::new(vec![name.into()], Type::new(relation.table.row_type, Kind::Record)))
    });
    let relation = bare_relation(table);
    let mut binder = noting(sql, rows.as_ref().map_or(&[], |rows| rows), resolver, options, &scratch);
    binder.over_table(&syntax, purpose, &relation)?;
    // An index's key shows its collation after the expression.
    let mut shown = &syntax;
    while let (syntax::ExprKind::Collate(operand, _), Object::Index(_), true) =
        (&shown.kind, holder, sql.heeds_collations)
    {
        shown = operand;
    }
    printed(&binder, sql, holder, pretty, |printer| printer.unconverted(shown))
}

/// The query of a view, or a statement of a routine.
pub fn print_statement(
    sql: &Sql,
    holder: &Object,
    pretty: bool,
    resolver: &Resolver,
    options: &Options,
) -> Result<String> {
    let (query, scratch): (syntax::Query, _) = (parse_query(&sql.text)?, Scratch::default());
    let variables = match holder {
        Object::Routine(routine) => Variable::of_parameters(routine, Some(sql), routine.inputs().map(|it| it.ty)),
        _ => Vec::new(),
    };
    let mut binder = noting(sql, &variables, resolver, options, &scratch);
    binder.statement(&query)?;
    let names: Vec<String> = holder.columns().unwrap_or_default().iter().map(|column| column.name.clone()).collect();
    let is_returned = matches!(holder, Object::Routine(routine) if matches!(routine.body, cottle_catalog::RoutineBody::Return { .. }));
    printed(&binder, sql, holder, pretty, |printer| match &query.body {
        Body::Select(select) if is_returned => {
            printer.push(" SELECT ");
            select.items.iter().for_each(|item| printer.unconverted(&item.expr));
        }
        _ => printer.query(&query, Some(&names)),
    })
}
