//! Columns, variables and fields, and the lists in which a star stands for several of them.

use cottle_catalog::Object;
use cottle_parser::syntax::{Access, Expr, ExprKind as Syntax, MERGE_RANGE};
use cottle_types::{Kind, Oid, Type};

use super::Printer;
use super::expression::{Parent, is_literal};
use crate::Variable;
use crate::bind::{ColumnNote, Disguise, Expanded};
use crate::intrinsic::Intrinsic;
use crate::plan;

/// An entry of a list whose stars are expanded.
#[derive(Clone, Copy)]
pub(super) enum Element<'e> {
    Written(&'e Expr),
    /// A star, and one of the values that it stands for.
    Expanded(&'e Expr, &'e Expanded),
}

impl<'p> Printer<'p> {
    pub(super) fn expanded<'e>(&self, list: impl IntoIterator<Item = &'e Expr>) -> Vec<Element<'e>>
    where
        'p: 'e,
    {
        let mut elements = Vec::new();
        for expr in list {
            match self.notes.expansion(expr) {
                Some(values) => elements.extend(values.iter().map(|value| Element::Expanded(expr, value))),
                None => elements.push(Element::Written(expr)),
            }
        }
        elements
    }

    pub(super) fn type_of(&self, element: Element) -> Type {
        match element {
            Element::Written(expr) => self.bound(expr).map_or(Type::UNKNOWN, |bound| bound.ty),
            Element::Expanded(_, value) => value.bound.ty,
        }
    }

    /// Prints an entry of a list, without the conversion that its context applies.
    pub(super) fn element(&mut self, element: Element) {
        match element {
            Element::Written(expr) => {
                self.unconverted(expr);
                // Alone in a list, a whole row's `t.*` would stand for its columns.
                if self.out.ends_with(".*") {
                    self.push(&format!("::{}", self.type_name(self.type_of(element), -1)));
                }
            }
            Element::Expanded(_, Expanded { column: Some(column), .. }) => self.noted_column(column),
            Element::Expanded(Expr { kind: Syntax::Access(record, _), .. }, value) => {
                self.access(record, &Access::Field(value.name.clone()))
            }
            Element::Expanded(_, value) => {
                if self.variable(&value.bound).is_none() {
                    self.name(&value.name);
                }
            }
        }
    }

    /// Prints it converted to `ty`, as an operand of `parent` or else as an entry of a list.
    pub(super) fn element_as(&mut self, element: Element, ty: Type, parent: Option<Parent>) {
        let converts = self.type_of(element).oid != ty.oid && ty.kind != Kind::Record;
        match (element, parent) {
            (Element::Written(expr), _) if is_literal(expr) && ty == Type::RECORD => self.unconverted(expr),
            (Element::Written(expr), _) if is_literal(expr) => self.literal(expr, ty, -1),
            (Element::Written(expr @ Expr { kind: Syntax::Row { fields, .. }, .. }), _) if ty.kind == Kind::Record => {
                self.row(fields, self.converted(expr).map_or(ty, |converted| converted.ty))
            }
            (Element::Written(expr), _) if converts => self.converted_to(expr, ty, -1),
            (Element::Written(expr), Some(parent)) => self.enclosed(expr, parent, Self::unconverted),
            _ if converts => self.cast(ty, -1, |printer| printer.element(element)),
            _ => self.element(element),
        }
    }

    /// Prints a row constructor that is converted to `ty`, with the fields that a composite type has now.
    pub(super) fn row(&mut self, fields: &[Expr], ty: Type) {
        let given = self.expanded(fields);
        self.push("ROW(");
        match self.binder.fields_of(ty, -1) {
            None => self.list(given, ", ", Self::element),
            Some(present) => {
                let places = self.binder.known_fields(ty, present.len());
                self.list(present.iter().enumerate(), ", ", |printer, (index, field)| {
                    match places.iter().zip(&given).find(|(place, _)| **place == Some(index)) {
                        Some((_, Element::Written(text))) if is_literal(text) && field.ty.kind == Kind::Interval => {
                            printer.literal(text, field.ty, field.typmod)
                        }
                        Some((_, element)) => printer.element_as(*element, field.ty, None),
                        None => printer.push("NULL"),
                    }
                });
            }
        }
        self.push(")");
    }

    /// The same with its type.
    pub(super) fn typed_row(&mut self, fields: &[Expr], ty: Type) {
        if ty.base() != ty {
            return self.cast(ty, -1, |printer| printer.row(fields, ty));
        }
        self.row(fields, ty);
        if ty != Type::RECORD {
            self.push(&format!("::{}", self.type_name(ty, -1)));
        }
    }

    pub(super) fn noted_column(&mut self, column: &ColumnNote) {
        let (range, name) = self.column_names(column);
        if let Some(range) = range.filter(|_| self.qualifies) {
            self.name(&range);
            self.push(".");
        }
        self.name(&name);
    }

    /// Prints a routine's parameter, a trigger's row, or a field of either, if `bound` is one.
    pub(super) fn variable(&mut self, bound: &plan::Expr) -> Option<()> {
        let bound = crate::derivation::label_of(bound).map_or(bound, |(value, ..)| value);
        let (variable, field) = match Intrinsic::Field.arguments(bound) {
            Some([record, index]) => {
                let columns = self.resolver.type_owner(self.binder.base_of(record.ty, -1).0.oid)?.columns()?;
                let index = usize::try_from(index.as_constant()?.as_int()?).ok()?;
                (record, Some(&columns.iter().filter(|column| !column.dropped).nth(index)?.name))
            }
            _ => (bound, None),
        };
        let plan::ExprKind::Parameter(slot) = variable.kind else { return None };
        let Object::Routine(routine) = self.holder else {
            self.push(["old.", "new."].get(slot)?);
            match field {
                Some(field) => self.name(field),
                None => self.push("*"),
            }
            return Some(());
        };
        let parameter = routine.inputs().nth(slot / Variable::PER_PARAMETER)?;
        self.push(if field.is_some() { "(" } else { "" });
        let mut ranges = self.scopes.iter().flatten().peekable();
        if ranges.peek().is_none() && !parameter.name.is_empty() {
            self.name(&parameter.name);
        } else if parameter.name.is_empty() || ranges.any(|named| named.printed == routine.name) {
            self.push(&format!("${}", slot / Variable::PER_PARAMETER + 1));
        } else {
            self.names_with_dots([&routine.name, &parameter.name]);
        }
        if let Some(field) = field {
            self.push(").");
            self.name(field);
        }
        Some(())
    }

    fn names_with_dots<'n>(&mut self, parts: impl IntoIterator<Item = &'n String>) {
        self.list(parts, ".", |printer, part| printer.name(part));
    }

    pub(super) fn column(&mut self, expr: &Expr, parts: &[String]) {
        let (Some(note), Some((name, qualifier))) = (self.notes.of(expr), parts.split_last()) else {
            return self.names_with_dots(parts);
        };
        match (&note.column, self.holder, qualifier) {
            (_, _, [range]) if range == MERGE_RANGE => self.push("MERGE_ACTION()"),
            (Some(_), Object::Type(_), _) => self.push("VALUE"),
            (Some(column), ..) if note.disguise.is_none() => self.noted_column(column),
            _ if note.disguise == Some(Disguise::Cast) => self.cast(note.bound.ty, -1, |it| it.whole_row(qualifier)),
            _ if note.disguise == Some(Disguise::Call) => {
                self.function_name(expr, name);
                self.push("(");
                self.whole_row(qualifier);
                self.push(")");
            }
            _ if self.variable(&note.bound).is_some() => {}
            (_, _, []) if note.bound.ty.kind == Kind::Record => self.whole_row(parts),
            // A system column, or a function's one value under the name of its item.
            (_, _, []) => self.name(&self.range_named(name).map_or(name, |named| &named.printed).clone()),
            (_, _, [.., range]) => {
                if let Some(named) = self.range_named(range).filter(|_| self.qualifies) {
                    self.push(&format!("{}.", cottle_parser::quote_identifier(&named.printed)));
                }
                self.name(name);
            }
        }
    }

    /// The name that a field of a relation's or a composite type's row has now.
    pub(super) fn present_field(&self, owner: Oid, written: &str) -> String {
        let present = || {
            let owner = self.resolver.type_owner(owner)?;
            let position = self.sql.column_names(owner.oid())?.iter().position(|name| name == written)?;
            Some(owner.columns()?.get(position)?.name.clone())
        };
        present().unwrap_or_else(|| written.into())
    }

    /// Prints `t.*` where it is one value.
    pub(super) fn star(&mut self, expr: &Expr, parts: &[String]) {
        if self.bound(expr).and_then(|bound| self.variable(bound)).is_none() {
            self.whole_row(parts);
        }
    }

    fn whole_row(&mut self, parts: &[String]) {
        let named = parts.last().and_then(|written| self.range_named(written));
        let own = match self.holder {
            Object::Table(table) if table.query().is_none() => Some(self.holder.name()),
            Object::Index(index) => self.resolver.object(index.table).map(Object::name),
            _ => None,
        };
        if let Some(name) =
            named.map(|named| &*named.printed).or(own).or(parts.last().map(String::as_str)).map(str::to_owned)
        {
            self.name(&name);
            self.push(".");
        }
        self.push("*");
    }
}
