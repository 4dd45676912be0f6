//! Expressions.

use cottle_parser::syntax::{Access, Expr, ExprKind as Syntax, Quantifiable, Query, Subscript, Test};
use cottle_types::{Kind, Type, Value, to_text};

use super::Printer;
use super::comparison::IS_DISTINCT;
use super::value::Element;
use crate::bind::{Disguise, pinned_constant};
use crate::plan;

/// What an expression is an operand of, which decides whether it needs parentheses when few are wanted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parent<'e> {
    Operator(&'e str, bool),
    And,
    Or,
    Not,
    Other,
}

fn priority(operator: &str) -> Option<u8> {
    match operator {
        "+" | "-" => Some(0),
        "*" | "/" | "%" => Some(1),
        _ => None,
    }
}

pub(super) fn is_literal(expr: &Expr) -> bool {
    matches!(expr.kind, Syntax::String(_) | Syntax::Null)
}

/// Whether it is a literal that takes its type from its context, perhaps with a collation.
fn is_untyped(expr: &Expr) -> bool {
    if let Syntax::Collate(operand, _) = &expr.kind { is_literal(operand) } else { is_literal(expr) }
}

fn stands_alone(expr: &Expr, parent: Parent) -> bool {
    let is_logical = matches!(parent, Parent::And | Parent::Or | Parent::Not);
    match (&expr.kind, parent) {
        (Syntax::Operator { name, left: Some(_), .. }, Parent::Operator(outer, is_left)) => priority(&name.symbol)
            .zip(priority(outer))
            .is_some_and(|(own, outer)| own > outer || (own == outer && is_left)),
        (Syntax::Operator { .. } | Syntax::Is { .. } | Syntax::IsDistinct { .. } | Syntax::Exists(_), _) => is_logical,
        (Syntax::Subquery(_) | Syntax::Quantified { right: Quantifiable::Query(_), .. }, _) => is_logical,
        (Syntax::Xml(xml), _) => is_logical || xml.keyword().is_some(),
        (Syntax::InList { list, .. }, _) => is_logical && list.len() == 1,
        (Syntax::And(_) | Syntax::Not(_) | Syntax::Between { negated: false, symmetric: false, .. }, _) => {
            matches!(parent, Parent::And | Parent::Or)
        }
        (Syntax::Or(_) | Syntax::Between { .. }, _) => parent == Parent::Or,
        (Syntax::Quantified { .. } | Syntax::Collate(..), _) => false,
        _ => true,
    }
}

impl<'p> Printer<'p> {
    pub(super) fn bound(&self, expr: &Expr) -> Option<&'p plan::Expr> {
        self.notes.of(expr).map(|note| &note.bound)
    }

    pub(super) fn converted(&self, expr: &Expr) -> Option<&'p plan::Expr> {
        self.notes.of(expr)?.converted.as_ref()
    }

    pub(super) fn open(&mut self) {
        self.push(if self.pretty { "" } else { "(" });
    }

    pub(super) fn close(&mut self) {
        self.push(if self.pretty { "" } else { ")" });
    }

    pub(super) fn constant(&mut self, value: &Value, ty: Type, typmod: i32) {
        let text = (!value.is_null()).then(|| to_text(ty, &value.datum(), self.environment).ok());
        let text = text.flatten().unwrap_or_default();
        let is_plain = match ty {
            Type::INT4 => !text.starts_with('-'),
            Type::NUMERIC => typmod < 0 && text.starts_with(|first: char| first.is_ascii_digit()) && text.contains('.'),
            _ => false,
        };
        match value {
            Value::Null => self.push("NULL"),
            Value::Bool(value) => return self.push(&value.to_string()),
            _ if is_plain => return self.push(&text),
            _ => self.push(&format!("'{}'", text.replace('\'', "''"))),
        }
        if ty != Type::UNKNOWN {
            self.push(&format!("::{}", self.type_name(ty, typmod)));
        }
    }

    /// A string or NULL as a constant of the type that it was read as.
    pub(super) fn literal(&mut self, expr: &Expr, ty: Type, typmod: i32) {
        let (base, base_typmod) = self.binder.base_of(ty, typmod);
        let text = match &expr.kind {
            Syntax::String(text) => text,
            _ if base == ty => return self.constant(&Value::Null, ty, typmod),
            _ => return self.cast(ty, -1, |printer| printer.constant(&Value::Null, base, -1)),
        };
        let read_as = if base.kind == Kind::Interval { base_typmod } else { -1 };
        let pinned = pinned_constant(self.sql, base, read_as, text, &self.binder.context).ok().flatten();
        match pinned.or_else(|| cottle_types::input_text(base, read_as, text, self.environment).ok()) {
            Some(value) if base == ty => self.constant(&value, ty, typmod),
            Some(value) => self.cast(ty, -1, |printer| printer.constant(&value, base, read_as)),
            None => self.push(&format!("'{}'::{}", text.replace('\'', "''"), self.type_name(ty, typmod))),
        }
    }

    pub(super) fn cast(&mut self, ty: Type, typmod: i32, operand: impl FnOnce(&mut Self)) {
        self.open();
        operand(self);
        self.close();
        self.push(&format!("::{}", self.type_name(ty, typmod)));
    }

    pub(super) fn converted_to(&mut self, expr: &Expr, ty: Type, typmod: i32) {
        // A conversion goes inside a COLLATE.
        if let Syntax::Collate(operand, name) = &expr.kind
            && ty.is_collatable()
        {
            return self.joined([operand], "", |printer, operand| {
                match is_literal(operand) {
                    true => printer.literal(operand, ty, typmod),
                    false => printer.converted_to(operand, ty, typmod),
                }
                printer.push(" COLLATE ");
                printer.collation(name);
            });
        }
        self.cast(ty, typmod, |printer| printer.enclosed(expr, Parent::Other, Self::unconverted));
    }

    /// An expression with the conversion that its context applies.
    pub(super) fn expr(&mut self, expr: &Expr) {
        match self.converted(expr).map(|converted| converted.ty) {
            Some(ty)
                if let Syntax::Row { fields, .. } = &expr.kind
                    && ty.kind == Kind::Record =>
            {
                self.typed_row(fields, ty)
            }
            Some(ty) if !is_untyped(expr) && ty.kind != Kind::Record => self.converted_to(expr, ty, -1),
            _ => self.unconverted(expr),
        }
    }

    pub(super) fn enclosed(&mut self, expr: &Expr, parent: Parent, print: fn(&mut Self, &Expr)) {
        let encloses = self.pretty && !stands_alone(expr, parent);
        self.push(if encloses { "(" } else { "" });
        print(self, expr);
        self.push(if encloses { ")" } else { "" });
    }

    pub(super) fn operand(&mut self, expr: &Expr, parent: Parent) {
        match self.converted(expr) {
            Some(_) if !is_untyped(expr) => self.expr(expr),
            // Its operators are those of `text`.
            None if matches!(parent, Parent::Operator(..))
                && self.bound(expr).is_some_and(|bound| bound.ty == Type::VARCHAR) =>
            {
                self.converted_to(expr, Type::TEXT, -1);
            }
            _ => self.enclosed(expr, parent, Self::unconverted),
        }
    }

    pub(super) fn exprs(&mut self, list: &[Expr]) {
        self.list(list, ", ", Self::expr);
    }

    pub(super) fn joined<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        word: &str,
        print: impl FnMut(&mut Self, T),
    ) {
        self.open();
        self.list(items, word, print);
        self.close();
    }

    pub(super) fn unconverted(&mut self, expr: &Expr) {
        if cottle_types::check_stack().is_err() {
            return self.push("(too deeply nested)");
        }
        let bound = self.bound(expr).map_or((Type::UNKNOWN, -1), |bound| (bound.ty, bound.typmod));
        match &expr.kind {
            Syntax::Null | Syntax::String(_) => match self.converted(expr) {
                Some(read) if read.ty.kind == Kind::Interval => self.literal(expr, read.ty, read.typmod),
                read => self.literal(expr, read.map_or(Type::UNKNOWN, |read| read.ty), -1),
            },
            Syntax::Bool(value) => self.push(&value.to_string()),
            Syntax::Number { .. } | Syntax::Bits(_)
                if let Some(value) = self.bound(expr).and_then(plan::Expr::as_constant).cloned() =>
            {
                self.constant(&value, bound.0, -1)
            }
            Syntax::Number { digits, negative } => self.push(&format!("{}{digits}", if *negative { "-" } else { "" })),
            Syntax::Bits(bits) => self.push(&format!("{}'{}'", &bits[..1], &bits[1..])),
            Syntax::Parameter(_) if self.bound(expr).and_then(|bound| self.variable(bound)).is_some() => {}
            Syntax::Parameter(number) => self.push(&format!("${number}")),
            Syntax::Default => self.push("DEFAULT"),
            Syntax::Column(parts) => self.column(expr, parts),
            Syntax::Star(parts) => self.star(expr, parts),
            Syntax::Access(value, Access::Field(name)) if let Some(disguise) = self.disguise(expr) => {
                self.undisguised(expr, disguise, name, value)
            }
            Syntax::Call(call) if let (Some(disguise), [value]) = (self.disguise(expr), &call.arguments[..]) => {
                self.undisguised(expr, disguise, &call.name.name, value)
            }
            Syntax::Access(base, access) => self.access(base, access),
            Syntax::Operator { name, left: Some(left), right } => self.infix(left, name.into(), right),
            Syntax::Operator { name, right, .. } => self.joined([right], "", |printer, right| {
                let taken = printer.taken_type(right);
                printer.push(&format!("{} ", printer.operator(name.into(), None, Some(taken))));
                printer.operand(right, Parent::Other);
            }),
            Syntax::And(list) => self.joined(list, " AND ", |printer, item| printer.operand(item, Parent::And)),
            Syntax::Or(list) => self.joined(list, " OR ", |printer, item| printer.operand(item, Parent::Or)),
            Syntax::Not(operand) => self.joined([operand], "", |printer, operand| {
                printer.push("NOT ");
                printer.operand(operand, Parent::Not);
            }),
            Syntax::Is { operand, test, negated } => self.joined([operand], "", |printer, operand| {
                printer.operand(operand, Parent::Other);
                let word = match test {
                    Test::Null => "NULL",
                    Test::True => "TRUE",
                    Test::False => "FALSE",
                    Test::Unknown => "UNKNOWN",
                };
                printer.push(&format!(" IS {}{word}", if *negated { "NOT " } else { "" }));
            }),
            Syntax::IsDistinct { left, right, negated }
                if let Some(side) = [right, left].iter().position(|side| matches!(side.kind, Syntax::Null)) =>
            {
                self.distinct_from_null([left, right][side], *negated)
            }
            Syntax::IsDistinct { left, right, negated: false } => self.infix(left, IS_DISTINCT.into(), right),
            Syntax::IsDistinct { left, right, .. } => self.joined([()], "", |printer, ()| {
                printer.push("NOT ");
                printer.infix(left, IS_DISTINCT.into(), right);
            }),
            Syntax::Between { operand, low, high, negated, symmetric } => {
                self.between([operand, low, high], *negated, *symmetric)
            }
            Syntax::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            Syntax::Quantified { left, operator, all, right } => self.quantified(left, operator.into(), *all, right),
            Syntax::Subquery(query) => self.subquery("(", query, ")"),
            Syntax::Exists(query) => self.subquery("(EXISTS (", query, "))"),
            Syntax::ArraySubquery(query) => self.subquery("ARRAY(", query, ")"),
            Syntax::Array(elements) => self.array(elements, bound.0),
            Syntax::Row { fields, .. } => self.row(fields, self.converted(expr).map_or(Type::RECORD, |it| it.ty)),
            Syntax::Cast(operand, _) => self.written_cast(operand, bound),
            Syntax::Collate(operand, name) => self.joined([operand], "", |printer, operand| {
                match printer.converted(expr).filter(|_| is_literal(operand)) {
                    Some(converted) => printer.literal(operand, converted.ty, -1),
                    None => printer.operand(operand, Parent::Other),
                }
                printer.push(" COLLATE ");
                printer.collation(name);
            }),
            Syntax::Case { operand, branches, otherwise } => {
                self.case(operand.as_deref(), branches, otherwise.as_deref(), bound.0)
            }
            Syntax::Call(call) => self.call(expr, call),
            Syntax::Form(form, arguments) => {
                self.push(&format!("{}(", form.keyword().to_uppercase()));
                self.exprs(arguments);
                self.push(")");
            }
            Syntax::JsonQuery(query) => self.json_query(query, bound),
            Syntax::Xml(xml) => self.xml(xml),
            Syntax::Now { keyword, ty } => self.push(
                &(keyword.to_uppercase() + &ty.modifiers.first().map_or(String::new(), |digits| format!("({digits})"))),
            ),
        }
    }

    fn disguise(&self, expr: &Expr) -> Option<Disguise> {
        self.notes.of(expr)?.disguise
    }

    /// Prints `name(value)` or `(value).name` as what it is, which no later name can change.
    fn undisguised(&mut self, expr: &Expr, disguise: Disguise, name: &str, value: &Expr) {
        match disguise {
            Disguise::Field => self.access(value, &Access::Field(name.into())),
            Disguise::Cast => self.written_cast(value, (self.type_of(Element::Written(expr)), -1)),
            Disguise::Call => {
                self.function_name(expr, name);
                self.push("(");
                self.expr(value);
                self.push(")");
            }
        }
    }

    fn written_cast(&mut self, operand: &Expr, (ty, typmod): (Type, i32)) {
        match &operand.kind {
            _ if is_literal(operand) => self.literal(operand, ty, typmod),
            Syntax::Array(elements) if ty.is_array() && typmod < 0 && ty.base() == ty => self.array(elements, ty),
            Syntax::Row { fields, .. } if ty.kind == Kind::Record => self.typed_row(fields, ty),
            Syntax::Number { .. }
                if let Some(number) = self
                    .bound(operand)
                    .filter(|number| number.ty == ty && typmod >= 0)
                    .and_then(plan::Expr::as_constant) =>
            {
                let text = to_text(ty, &number.datum(), self.environment).unwrap_or_default();
                let is_bare = text.contains('.') && !text.starts_with('-');
                self.push(&format!(
                    "{}::{}",
                    if is_bare { text } else { format!("'{text}'") },
                    self.type_name(ty, typmod)
                ));
            }
            _ if self
                .bound(operand)
                .is_some_and(|it| it.ty == ty && (it.typmod == typmod || ty.kind == Kind::Record)) =>
            {
                self.enclosed(operand, Parent::Other, Self::unconverted)
            }
            _ => self.converted_to(operand, ty, typmod),
        }
    }

    pub(super) fn access(&mut self, base: &Expr, access: &Access) {
        let is_bare = self.disguise(base).is_none()
            && matches!(
                (&base.kind, access),
                (Syntax::Column(_), Access::Subscripts(_))
                    | (Syntax::Access(_, Access::Field(_)), _)
                    | (Syntax::Access(..), Access::Field(_))
            );
        let start = self.out.len();
        self.push(if is_bare { "" } else { "(" });
        self.unconverted(base);
        // PostgreSQL finds a whole row's field among the item's aliases, which a rename may set apart from the type's.
        if let (Syntax::Column(parts) | Syntax::Star(parts), Access::Field(field)) = (&base.kind, access)
            && self.out.ends_with(".*")
            && let Some(named) = parts.last().and_then(|range| self.range_named(range))
            && let Some(position) = named.fields.iter().position(|it| it == field)
        {
            let names = [&named.printed, &named.columns[position]].map(|name| cottle_parser::quote_identifier(name));
            let text = format!("{}.{}", names[0], names[1]);
            self.out.truncate(start);
            return self.push(&text);
        }
        self.push(if is_bare { "" } else { ")" });
        self.selection(self.binder.base_of(self.type_of(Element::Written(base)), -1).0.oid, access);
    }

    /// Subscripts, or a field of the type `owner`.
    pub(super) fn selection(&mut self, owner: cottle_types::Oid, access: &Access) {
        match access {
            Access::AllFields => self.push(".*"),
            Access::Field(name) => {
                self.push(".");
                self.name(&self.present_field(owner, name));
            }
            Access::Subscripts(subscripts) => self.list(subscripts, "", |printer, subscript| {
                printer.push("[");
                match subscript {
                    Subscript::Index(index) => printer.unconverted(index),
                    Subscript::Slice(lower, upper) => printer.list([lower, upper], ":", |printer, bound| {
                        bound.iter().for_each(|bound| printer.unconverted(bound))
                    }),
                }
                printer.push("]");
            }),
        }
    }

    pub(super) fn subquery(&mut self, before: &str, query: &Query, after: &str) {
        self.push(before);
        self.query(query, None);
        self.push(after);
    }

    pub(super) fn array(&mut self, elements: &[Expr], ty: Type) {
        self.push("ARRAY[");
        self.exprs(elements);
        self.push("]");
        if elements.is_empty() && ty.is_array() {
            self.push(&format!("::{}", self.type_name(ty, -1)));
        }
    }

    fn case(&mut self, operand: Option<&Expr>, branches: &[(Expr, Expr)], otherwise: Option<&Expr>, ty: Type) {
        self.line("CASE", 0, 4, 0);
        if let Some(operand) = operand {
            self.push(" ");
            self.unconverted(operand);
        }
        for (when, then) in branches {
            self.line("WHEN ", 0, 0, 0);
            self.unconverted(when);
            self.push(" THEN ");
            self.expr(then);
        }
        self.line("ELSE ", 0, 0, 0);
        match otherwise {
            Some(otherwise) => self.expr(otherwise),
            None => self.constant(&Value::Null, ty, -1),
        }
        self.line("END", -4, 0, 0);
    }
}
