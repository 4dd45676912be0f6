//! The definitions of indexes, constraints and triggers.

use cottle_catalog::*;
use cottle_parser::quote_identifier;
use cottle_types::{Builder, Column, Oid, Result, Row};

use super::{Printer, clause};
use crate::statement::{DeclareWithSession, SessionState};
use crate::system::dictionary::{Constraint, Rule, constraints};
use crate::system::object_names::{routine_name, search_path};
use crate::system::{full_name, qualified_name};

/// A string constant, for readers to which a backslash is an ordinary character.
pub(super) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Whether the text is one call, which an index's key may be without parentheses.
fn is_call(text: &str) -> bool {
    let (mut depth, mut closings) = (0, 0);
    let outer = cottle_parser::Lexer::new(text).map(|lexeme| &text[lexeme.range()]).filter(|word| {
        depth += i32::from(*word == "(") - i32::from(*word == ")");
        closings += i32::from(depth == 0 && *word == ")");
        depth == 0
    });
    let is_named = matches!(outer.collect::<Vec<_>>()[..], [name, ")"] | [_, ".", name, ")"] if !matches!(name, "NOT" | "ROW" | "-"));
    is_named && closings == 1
}

impl Printer<'_> {
    fn columns(&self, table: Oid, positions: &[usize]) -> String {
        let columns = self.catalog.object(table).and_then(Object::columns).unwrap_or_default();
        positions.iter().map(|position| quote_identifier(&columns[*position].name)).collect::<Vec<_>>().join(", ")
    }

    pub(super) fn relation(&self, oid: Oid, always_qualified: bool) -> String {
        match self.catalog.object(oid) {
            Some(object) if always_qualified => full_name(&self.catalog, object.schema(), object.name()),
            Some(object) => qualified_name(self.state, object),
            None => oid.to_string(),
        }
    }

    fn key(&self, holder: &Object, index: &Index, key: &IndexKey) -> Result<String> {
        Ok(match &key.source {
            KeySource::Column(position) => self.columns(index.table, &[*position]),
            KeySource::Expression(sql) => match self.expression(sql, holder)? {
                text if is_call(&text) => text,
                text => format!("({text})"),
            },
        })
    }

    /// A space and the name of the key's class, unless that goes without saying.
    fn operator_class(&self, index: &Index, key: &IndexKey) -> Result<Option<String>> {
        let (Some(declared), Some(relation)) = (&key.operator_class, self.catalog.relation(index.table)) else {
            return Ok(None);
        };
        let ty = match &key.source {
            KeySource::Column(position) => relation.table.columns[*position].ty,
            KeySource::Expression(sql) => super::expression_result(self.state, sql, &relation.table)?.ty,
        };
        let class = self.catalog.unusual_class(index.method, ty, Some(declared));
        Ok(class.map(|class| match search_path(self.state).contains(&class.schema) {
            true => format!(" {}", class.name),
            false => format!(" {}", full_name(&self.catalog, class.schema, &class.name)),
        }))
    }

    fn included(&self, index: &Index) -> String {
        clause(!index.included.is_empty(), &format!(" INCLUDE ({})", self.columns(index.table, &index.included))).into()
    }

    fn index(&self, holder: &Object, index: &Index) -> Result<String> {
        let key = |key: &IndexKey| {
            let collation = cottle_catalog::CollationDefinition::shown(key.collation, &key.nominal_collation);
            let collation =
                collation.and_then(|oid| crate::system::object_name(self.state, cottle_types::Kind::RegCollation, oid));
            let collation = collation.map(|name| format!(" COLLATE {name}"));
            let class = self.operator_class(index, key)?;
            let order = match (key.descending, key.nulls_first) {
                (false, false) => "",
                (false, true) => " NULLS FIRST",
                (true, false) => " DESC NULLS LAST",
                (true, true) => " DESC",
            };
            Ok(self.key(holder, index, key)? + &collation.unwrap_or_default() + &class.unwrap_or_default() + order)
        };
        let option = |(name, value): &(String, String)| {
            format!("{name}={}", if quote_identifier(value) == *value { value.clone() } else { literal(value) })
        };
        let options = index.options.iter().map(option).collect::<Vec<_>>().join(", ");
        let predicate = index.predicate.as_ref().map(|sql| self.expression(sql, holder)).transpose()?;
        Ok(format!(
            "CREATE {}INDEX {} ON {} USING {} ({}){}{}{}{}",
            clause(index.is_declared_unique(), "UNIQUE "),
            quote_identifier(&index.name),
            self.relation(index.table, !self.pretty),
            index.method.name,
            index.keys.iter().map(key).collect::<Result<Vec<_>>>()?.join(", "),
            self.included(index),
            clause(index.nulls_not_distinct, " NULLS NOT DISTINCT"),
            clause(!options.is_empty(), &format!(" WITH ({options})")),
            predicate.map(|text| format!(" WHERE {text}")).unwrap_or_default(),
        ))
    }

    fn reference(&self, key: &ForeignKey) -> String {
        let action = |event: &str, action: ReferentialAction| {
            let words = ["", "RESTRICT", "CASCADE", "SET NULL", "SET DEFAULT"][action as usize];
            clause(!words.is_empty(), &format!(" ON {event} {words}")).to_owned()
        };
        format!(
            "REFERENCES {}({}){}{}{}{}",
            self.relation(key.parent, false),
            self.columns(key.parent, &key.parent_columns),
            clause(key.match_full, " MATCH FULL"),
            action("UPDATE", key.on_update),
            action("DELETE", key.on_delete),
            clause(!key.set_on_delete.is_empty(), &format!(" ({})", self.columns(key.table, &key.set_on_delete))),
        )
    }

    fn constraint(&self, holder: &Object, constraint: &Constraint<'_>) -> Result<String> {
        let table = holder.table().unwrap_or(holder.oid());
        let columns = self.columns(table, &constraint.columns(table));
        let rule = match constraint.rule {
            Rule::NotNull(_) => format!("NOT NULL {columns}").trim_end().into(),
            Rule::Check(check) => {
                format!(
                    "CHECK ({}){}",
                    self.expression(&check.expression, holder)?,
                    clause(check.no_inherit, " NO INHERIT")
                )
            }
            Rule::Key(index) if index.is_primary() => format!("PRIMARY KEY ({columns}){}", self.included(index)),
            Rule::Key(index) => {
                format!(
                    "UNIQUE {}({columns}){}",
                    clause(index.nulls_not_distinct, "NULLS NOT DISTINCT "),
                    self.included(index)
                )
            }
            Rule::Foreign(key) => format!("FOREIGN KEY ({columns}) {}", self.reference(key)),
            Rule::Trigger => "TRIGGER".into(),
        };
        let deferral = ["", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"][constraint.deferral as usize];
        Ok(rule
            + deferral
            + if constraint.enforced { clause(!constraint.validated, " NOT VALID") } else { " NOT ENFORCED" })
    }

    fn trigger(&self, holder: &Object, trigger: &Trigger) -> Result<String> {
        let mut events = trigger.events.clone();
        events.sort_by_key(|event| *event as u8);
        let event = |event: &TriggerEvent| match event {
            TriggerEvent::Update if !trigger.columns.is_empty() => {
                format!("UPDATE OF {}", self.columns(trigger.table, &trigger.columns))
            }
            _ => event.keyword().into(),
        };
        let mut words = vec![format!(
            "CREATE {}TRIGGER {} {} {} ON {}",
            clause(trigger.constraint.is_some(), "CONSTRAINT "),
            quote_identifier(&trigger.name),
            trigger.timing.keyword(),
            events.iter().map(event).collect::<Vec<_>>().join(" OR "),
            self.relation(trigger.table, !self.pretty),
        )];
        words.extend(trigger.referenced.map(|table| format!("FROM {}", self.relation(table, false))));
        words.extend(trigger.constraint.map(|_| {
            let timing = if trigger.deferral == Deferral::InitiallyDeferred { "DEFERRED" } else { "IMMEDIATE" };
            format!("{}DEFERRABLE INITIALLY {timing}", clause(trigger.deferral == Deferral::NotDeferrable, "NOT "))
        }));
        words.extend(trigger.old_table.as_ref().or(trigger.new_table.as_ref()).map(|_| "REFERENCING".into()));
        for (age, name) in [("OLD", &trigger.old_table), ("NEW", &trigger.new_table)] {
            words.extend(name.as_ref().map(|name| format!("{age} TABLE AS {}", quote_identifier(name))));
        }
        words.push(format!("FOR EACH {}", if trigger.for_each_row { "ROW" } else { "STATEMENT" }));
        if let Some(condition) = &trigger.condition {
            words.push(format!("WHEN ({})", self.expression(condition, holder)?));
        }
        let function = self.catalog.routine(trigger.function).map(|routine| routine_name(self.state, routine));
        let arguments = trigger.arguments.iter().map(|argument| literal(argument)).collect::<Vec<_>>().join(", ");
        Ok(format!("{} EXECUTE FUNCTION {}({arguments})", words.join(" "), function.unwrap_or_default()))
    }
}

/// With a number from one, only that key or included column.
fn get_index(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let printer = Printer::of(state, a);
    let Some(holder @ Object::Index(index)) = printer.catalog.object(a.oid(0)) else { return out.put(None::<&str>) };
    let Some(place) = a.optional(1).and_then(|number| (number.int() as usize).checked_sub(1)) else {
        return out.put(printer.index(holder, index)?);
    };
    out.put(match index.keys.get(place) {
        Some(key) => printer.key(holder, index, key)?,
        None => printer.columns(index.table, index.included.get(place - index.keys.len()).copied().as_slice()),
    })
}

fn get_constraint(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let printer = Printer::of(state, a);
    let holder = printer.catalog.type_owner(a.oid(0));
    let found =
        holder.and_then(|holder| Some((holder, constraints(holder).into_iter().find(|it| it.oid == a.oid(0))?)));
    out.put(found.map(|(holder, constraint)| printer.constraint(holder, &constraint)).transpose()?)
}

fn get_trigger(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let printer = Printer::of(state, a);
    if let Some(holder @ Object::Trigger(trigger)) = printer.catalog.object(a.oid(0)) {
        out.put(printer.trigger(holder, trigger)?)
    } else {
        out.put(None::<&str>)
    }
}

pub(super) fn declare(builder: &mut Builder) {
    builder.session_scalar("pg_get_indexdef(oid) text", get_index).stable();
    builder.session_scalar("pg_get_indexdef(oid, int4, bool) text", get_index).stable();
    builder.session_scalar("pg_get_constraintdef(oid) text", get_constraint).stable();
    builder.session_scalar("pg_get_constraintdef(oid, bool) text", get_constraint).stable();
    builder.session_scalar("pg_get_triggerdef(oid) text", get_trigger).stable();
    builder.session_scalar("pg_get_triggerdef(oid, bool) text", get_trigger).stable();
}
