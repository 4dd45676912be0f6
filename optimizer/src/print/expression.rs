//! Expressions.

use cottle_catalog::Object;
use cottle_parser::syntax::{Access, Expr, ExprKind as Syntax, Quantifiable, Query, Subscript, Test};
use cottle_types::{Kind, Type, Value, to_text};

use super::Printer;
use crate::bind::ColumnNote;
use crate::intrinsic::Intrinsic;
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

fn stands_alone(expr: &Expr, parent: Parent) -> bool {
    let is_logical = matches!(parent, Parent::And | Parent::Or | Parent::Not);
    match (&expr.kind, parent) {
        (Syntax::Operator { name, left: Some(_), .. }, Parent::Operator(outer, is_left)) => {
            priority(name).zip(priority(outer)).is_some_and(|(own, outer)| own > outer || (own == outer && is_left))
        }
        (Syntax::Operator { .. } | Syntax::Is { .. } | Syntax::IsDistinct { .. } | Syntax::Exists(_), _) => is_logical,
        (Syntax::Subquery(_) | Syntax::Quantified { right: Quantifiable::Query(_), .. }, _) => is_logical,
        (Syntax::InList { list, .. }, _) => is_logical && list.len() == 1,
        (Syntax::And(_) | Syntax::Not(_) | Syntax::Between { negated: false, symmetric: false, .. }, _) => {
            matches!(parent, Parent::And | Parent::Or)
        }
        (Syntax::Or(_) | Syntax::Between { .. }, _) => parent == Parent::Or,
        (Syntax::Quantified { .. } | Syntax::Collate(..), _) => false,
        _ => true,
    }
}

impl Printer<'_> {
    pub(super) fn bound(&self, expr: &Expr) -> Option<&plan::Expr> {
        self.notes.of(expr).map(|note| &note.bound)
    }

    fn converted(&self, expr: &Expr) -> Option<&plan::Expr> {
        self.notes.of(expr)?.converted.as_ref()
    }

    pub(super) fn open(&mut self) {
        self.push(if self.pretty { "" } else { "(" });
    }

    pub(super) fn close(&mut self) {
        self.push(if self.pretty { "" } else { ")" });
    }

    fn constant(&mut self, value: &Value, ty: Type, typmod: i32) {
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
        let Syntax::String(text) = &expr.kind else { return self.constant(&Value::Null, ty, typmod) };
        let pinned = self
            .sql
            .constants
            .iter()
            .find(|constant| constant.ty.oid == ty.base().oid && constant.text == *text)
            .map(|constant| constant.value.clone());
        match pinned.or_else(|| cottle_types::input_text(ty.base(), -1, text, self.environment).ok()) {
            Some(value) if ty.base() == ty => self.constant(&value, ty, typmod),
            Some(value) => self.cast(ty, -1, |printer| printer.constant(&value, ty.base(), -1)),
            None => self.push(&format!("'{}'::{}", text.replace('\'', "''"), self.type_name(ty, typmod))),
        }
    }

    fn cast(&mut self, ty: Type, typmod: i32, operand: impl FnOnce(&mut Self)) {
        self.open();
        operand(self);
        self.close();
        self.push(&format!("::{}", self.type_name(ty, typmod)));
    }

    /// An expression with the conversion that its context applies.
    pub(super) fn expr(&mut self, expr: &Expr) {
        match self.converted(expr).map(|converted| converted.ty) {
            Some(ty) if !is_literal(expr) && ty.kind != Kind::Record => {
                self.cast(ty, -1, |printer| printer.enclosed(expr, Parent::Other, Self::unconverted))
            }
            _ => self.unconverted(expr),
        }
    }

    fn enclosed(&mut self, expr: &Expr, parent: Parent, print: fn(&mut Self, &Expr)) {
        let encloses = self.pretty && !stands_alone(expr, parent);
        self.push(if encloses { "(" } else { "" });
        print(self, expr);
        self.push(if encloses { ")" } else { "" });
    }

    pub(super) fn operand(&mut self, expr: &Expr, parent: Parent) {
        match self.converted(expr) {
            Some(_) if !is_literal(expr) => self.expr(expr),
            // Its operators are those of `text`.
            None if matches!(parent, Parent::Operator(..))
                && self.bound(expr).is_some_and(|bound| bound.ty == Type::VARCHAR) =>
            {
                self.cast(Type::TEXT, -1, |printer| printer.enclosed(expr, Parent::Other, Self::unconverted));
            }
            _ => self.enclosed(expr, parent, Self::unconverted),
        }
    }

    pub(super) fn exprs(&mut self, list: &[Expr]) {
        self.list(list, ", ", Self::expr);
    }

    /// If the operand is taken as `citext`, the schema that its operators and functions need, with its dot. Without it
    /// PostgreSQL would find those of `text`, which tell the cases apart.
    pub(super) fn citext_qualifier(&self, operand: &Expr) -> Option<String> {
        self.converted(operand).or(self.bound(operand)).filter(|taken| taken.ty.base() == Type::CITEXT)?;
        self.type_name(Type::CITEXT, -1).strip_suffix("citext").filter(|schema| !schema.is_empty()).map(String::from)
    }

    fn operator(&self, left: &Expr, name: &str) -> String {
        let is_citexts = matches!(name, "=" | "<>" | "<" | "<=" | ">" | ">=" | "~" | "!~" | "~~" | "!~~");
        let qualifier = is_citexts.then(|| self.citext_qualifier(left)).flatten();
        qualifier.map_or(name.into(), |schema| format!("OPERATOR({schema}{name})"))
    }

    fn binary(&mut self, left: &Expr, name: &str, right: &Expr) {
        self.open();
        self.operand(left, Parent::Operator(name, true));
        self.push(&format!(" {} ", self.operator(left, name)));
        self.operand(right, Parent::Operator(name, false));
        self.close();
    }

    fn joined<T>(&mut self, items: impl IntoIterator<Item = T>, word: &str, print: impl FnMut(&mut Self, T)) {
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
            Syntax::Null | Syntax::String(_) => {
                self.literal(expr, self.converted(expr).map_or(Type::UNKNOWN, |converted| converted.ty), -1)
            }
            Syntax::Bool(value) => self.push(&value.to_string()),
            Syntax::Number { .. } | Syntax::Bits(_)
                if let Some(value) = self.bound(expr).and_then(plan::Expr::as_constant).cloned() =>
            {
                self.constant(&value, bound.0, -1)
            }
            Syntax::Number { digits, negative } => self.push(&format!("{}{digits}", if *negative { "-" } else { "" })),
            Syntax::Bits(bits) => self.push(&format!("{}'{}'", &bits[..1], &bits[1..])),
            Syntax::Parameter(number) => self.push(&format!("${number}")),
            Syntax::Default => self.push("DEFAULT"),
            Syntax::Column(parts) => self.column(expr, parts),
            Syntax::Star(parts) => self.whole_row(parts),
            Syntax::Access(base, access) => self.access(base, access),
            Syntax::Operator { name, left: Some(left), right } => self.binary(left, name, right),
            Syntax::Operator { name, right, .. } => self.joined([right], "", |printer, right| {
                printer.push(&format!("{name} "));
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
            Syntax::IsDistinct { left, right, negated: false } => self.binary(left, "IS DISTINCT FROM", right),
            Syntax::IsDistinct { left, right, .. } => self.joined([()], "", |printer, ()| {
                printer.push("NOT ");
                printer.binary(left, "IS DISTINCT FROM", right);
            }),
            Syntax::Between { operand, low, high, negated, symmetric } => {
                self.between([operand, low, high], *negated, *symmetric)
            }
            Syntax::InList { operand, list, negated } => self.in_list(operand, list, *negated),
            Syntax::Quantified { left, operator, all, right } => self.quantified(left, operator, *all, right),
            Syntax::Subquery(query) => self.subquery("(", query, ")"),
            Syntax::Exists(query) => self.subquery("(EXISTS (", query, "))"),
            Syntax::ArraySubquery(query) => self.subquery("ARRAY(", query, ")"),
            Syntax::Array(elements) => self.array(elements, bound.0),
            Syntax::Row { fields, .. } => self.row(expr, fields),
            Syntax::Cast(operand, _) => self.written_cast(operand, bound),
            Syntax::Collate(operand, name) => self.joined([operand], "", |printer, operand| {
                printer.operand(operand, Parent::Other);
                printer.push(" COLLATE ");
                printer.name(&name.name);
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
            Syntax::Now { keyword, ty } => self.push(
                &(keyword.to_uppercase() + &ty.modifiers.first().map_or(String::new(), |digits| format!("({digits})"))),
            ),
        }
    }

    fn written_cast(&mut self, operand: &Expr, (ty, typmod): (Type, i32)) {
        match &operand.kind {
            _ if is_literal(operand) => self.literal(operand, ty, typmod),
            Syntax::Array(elements) if ty.is_array() && typmod < 0 && ty.base() == ty => self.array(elements, ty),
            Syntax::Row { .. } if self.converted(operand).is_some() => self.unconverted(operand),
            _ if self.bound(operand).is_some_and(|bound| bound.ty == ty && (typmod < 0 || bound.typmod == typmod)) => {
                self.enclosed(operand, Parent::Other, Self::unconverted)
            }
            _ => self.cast(ty, typmod, |printer| printer.enclosed(operand, Parent::Other, Self::unconverted)),
        }
    }

    pub(super) fn noted_column(&mut self, ColumnNote { range, written, present }: &ColumnNote) {
        let named =
            range.as_ref().and_then(|range| self.scopes.iter().rev().flatten().find(|named| named.written == *range));
        let (qualifier, name) = (
            named.filter(|_| self.qualifies).map(|named| named.printed.clone()),
            if named.is_some_and(|named| named.keeps_names) { written } else { present },
        );
        if let Some(qualifier) = qualifier {
            self.name(&qualifier);
            self.push(".");
        }
        self.name(name);
    }

    fn column(&mut self, expr: &Expr, parts: &[String]) {
        let Some(note) = self.notes.of(expr) else { return self.list(parts, ".", |printer, part| printer.name(part)) };
        let is_field = Intrinsic::Field.arguments(&note.bound).is_some();
        match (note.columns.first(), self.holder, parts) {
            (_, _, [range, _]) if range == cottle_parser::syntax::MERGE_RANGE => self.push("MERGE_ACTION()"),
            (Some(_), Object::Type(_), _) => self.push("VALUE"),
            (Some(column), ..) => self.noted_column(column),
            (None, Object::Trigger(trigger), [row, field]) if is_field => {
                self.push(&format!("{row}."));
                self.name(&self.present_field(trigger.table, field));
            }
            (None, Object::Routine(routine), [name])
                if matches!(note.bound.kind, plan::ExprKind::Parameter(_))
                    && self.scopes.iter().any(|scope| !scope.is_empty()) =>
            {
                self.list([&routine.name, name], ".", |printer, part| printer.name(part));
            }
            (None, _, [_]) if note.bound.ty.kind == Kind::Record && !matches!(self.holder, Object::Routine(_)) => {
                self.whole_row(parts)
            }
            _ => self.list(parts, ".", |printer, part| printer.name(part)),
        }
    }

    /// The name that a field of a relation's or a composite type's row has now.
    pub(super) fn present_field(&self, owner: cottle_types::Oid, written: &str) -> String {
        let present = || {
            let owner = self.resolver.type_owner(owner)?;
            let position = self.sql.column_names(owner.oid())?.iter().position(|name| name == written)?;
            Some(owner.columns()?.get(position)?.name.clone())
        };
        present().unwrap_or_else(|| written.into())
    }

    fn whole_row(&mut self, parts: &[String]) {
        let named = self.scopes.iter().rev().flatten().find(|named| Some(&named.written) == parts.last());
        let own = matches!(self.holder, Object::Table(table) if table.query().is_none()).then(|| self.holder.name());
        if let Some(name) =
            named.map(|named| &*named.printed).or(own).or(parts.last().map(String::as_str)).map(str::to_owned)
        {
            self.name(&name);
            self.push(".");
        }
        self.push("*");
    }

    fn access(&mut self, base: &Expr, access: &Access) {
        let is_bare = matches!(
            (&base.kind, access),
            (Syntax::Column(_), Access::Subscripts(_))
                | (Syntax::Access(_, Access::Field(_)), _)
                | (Syntax::Access(..), Access::Field(_))
        );
        self.push(if is_bare { "" } else { "(" });
        self.unconverted(base);
        self.push(if is_bare { "" } else { ")" });
        self.selection(self.bound(base).map_or(Type::RECORD, |bound| bound.ty.base()).oid, access);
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

    fn between(&mut self, [operand, low, high]: [&Expr; 3], negated: bool, symmetric: bool) {
        let (inner, outer, signs) =
            if negated { (" OR ", " AND ", ["<", ">"]) } else { (" AND ", " OR ", [">=", "<="]) };
        let test = |printer: &mut Self, bounds: [&Expr; 2]| {
            printer.joined(signs.into_iter().zip(bounds), inner, |printer, (sign, bound)| {
                printer.binary(operand, sign, bound)
            })
        };
        if !symmetric {
            return test(self, [low, high]);
        }
        let pretty = std::mem::take(&mut self.pretty);
        self.joined([[low, high], [high, low]], outer, test);
        self.pretty = pretty;
    }

    fn in_list(&mut self, operand: &Expr, list: &[Expr], negated: bool) {
        let (sign, word, quantifier) = if negated { ("<>", " AND ", "ALL") } else { ("=", " OR ", "ANY") };
        let ty = self.bound(operand).map_or(Type::UNKNOWN, |bound| bound.ty);
        if let [only] = list {
            return self.binary(operand, sign, only);
        }
        if ty.kind == Kind::Record
            || ty.is_array()
            || list.iter().any(|item| self.bound(item).is_none_or(|bound| !bound.columns().is_empty()))
        {
            return self.joined(list, word, |printer, item| printer.binary(operand, sign, item));
        }
        self.open();
        self.operand(operand, Parent::Operator(sign, true));
        self.push(&format!(" {} {quantifier} (", self.operator(operand, sign)));
        if ty == Type::VARCHAR && list.iter().all(is_literal) {
            self.cast(Type::TEXT_ARRAY, -1, |printer| {
                printer.push("ARRAY[");
                printer.list(list, ", ", |printer, item| printer.literal(item, ty, -1));
                printer.push("]");
            });
        } else {
            self.array(list, ty);
        }
        self.push(")");
        self.close();
    }

    fn quantified(&mut self, left: &Expr, operator: &str, all: bool, right: &Quantifiable) {
        let written = self.operator(left, operator);
        let words = format!(" {written} {} (", if all { "ALL" } else { "ANY" });
        match right {
            Quantifiable::Array(array) => self.joined([()], "", |printer, ()| {
                printer.operand(left, Parent::Operator(operator, true));
                printer.push(&words);
                printer.expr(array);
                printer.push(")");
            }),
            Quantifiable::Query(query) => {
                self.push("(");
                match &left.kind {
                    Syntax::Row { fields, .. } => {
                        self.push("(");
                        self.exprs(fields);
                        self.push(")");
                    }
                    _ => self.operand(left, Parent::Operator(operator, true)),
                }
                self.subquery(if written == "=" && !all { " IN (" } else { &words }, query, "))");
            }
        }
    }

    pub(super) fn subquery(&mut self, before: &str, query: &Query, after: &str) {
        self.push(before);
        self.query(query, None);
        self.push(after);
    }

    fn array(&mut self, elements: &[Expr], ty: Type) {
        self.push("ARRAY[");
        self.exprs(elements);
        self.push("]");
        if elements.is_empty() && ty.is_array() {
            self.push(&format!("::{}", self.type_name(ty, -1)));
        }
    }

    /// A value of an inserted row, or those that it expands to.
    pub(super) fn element(&mut self, value: &Expr) {
        match self.notes.of(value).filter(|_| matches!(value.kind, Syntax::Star(_))) {
            Some(note) => self.list(&note.columns, ", ", Self::noted_column),
            None => self.unconverted(value),
        }
    }

    fn row(&mut self, expr: &Expr, fields: &[Expr]) {
        self.push("ROW(");
        self.list(fields, ", ", |printer, field| {
            match printer.notes.of(field).filter(|_| matches!(field.kind, Syntax::Star(_))) {
                Some(note) => printer.list(&note.columns, ", ", Self::noted_column),
                None => printer.expr(field),
            }
        });
        self.push(")");
        if let Some(ty) = self.converted(expr).map(|converted| converted.ty).filter(|ty| *ty != Type::RECORD) {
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
