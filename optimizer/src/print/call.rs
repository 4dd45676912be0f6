//! Calls, with the special syntax that some have, and windows.

use cottle_parser::syntax::{Call, Expr, ExprKind as Syntax, FrameBound, FrameExclusion, OrderItem, Over, Window};
use cottle_types::{Oid, Type, functions};

use super::Printer;
use super::expression::Parent;

/// A function, and the text around its arguments when it was written in SQL's own syntax. A digit is an argument.
const SYNTAXES: [(&str, usize, &str); 17] = [
    ("substring", 2, "SUBSTRING(0 FROM 1)"),
    ("substring", 3, "SUBSTRING(0 FROM 1 FOR 2)"),
    ("position", 2, "POSITION((1) IN (0))"),
    ("overlay", 3, "OVERLAY(0 PLACING 1 FROM 2)"),
    ("overlay", 4, "OVERLAY(0 PLACING 1 FROM 2 FOR 3)"),
    ("btrim", 1, "TRIM(BOTH FROM 0)"),
    ("btrim", 2, "TRIM(BOTH 1 FROM 0)"),
    ("ltrim", 1, "TRIM(LEADING FROM 0)"),
    ("ltrim", 2, "TRIM(LEADING 1 FROM 0)"),
    ("rtrim", 1, "TRIM(TRAILING FROM 0)"),
    ("rtrim", 2, "TRIM(TRAILING 1 FROM 0)"),
    ("timezone", 2, "(1 AT TIME ZONE 0)"),
    ("timezone", 1, "(0 AT LOCAL)"),
    ("overlaps", 4, "((0, 1) OVERLAPS (2, 3))"),
    ("extract", 2, "EXTRACT(0 FROM 1)"),
    ("pg_collation_for", 1, "COLLATION FOR (0)"),
    ("normalize", 1, "NORMALIZE(0)"),
];

impl Printer<'_> {
    /// Prints a call that was not written as one, if it was not.
    fn special_call(&mut self, call: &Call) -> bool {
        let written = self.sql.text.get(call.name.position..).unwrap_or_default();
        let word: String =
            written.chars().take_while(|character| character.is_ascii_alphabetic() || *character == '_').collect();
        if call.name.schema.as_deref() != Some("pg_catalog") || word.eq_ignore_ascii_case("pg_catalog") {
            return false;
        }
        if call.arguments.is_empty() && !word.is_empty() && !written[word.len()..].trim_start().starts_with('(') {
            self.push(&word.to_uppercase());
            return true;
        }
        let Some((name, _, pattern)) =
            SYNTAXES.into_iter().find(|(name, count, _)| *name == call.name.name && *count == call.arguments.len())
        else {
            return false;
        };
        for character in pattern.chars() {
            match character.to_digit(10).map(|index| &call.arguments[index as usize]) {
                Some(Expr { kind: Syntax::String(field), .. }) if name == "extract" && character == '0' => {
                    let is_word = field.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
                    self.push(&if is_word { field.to_string() } else { cottle_types::quote_literal(field) })
                }
                Some(argument) if name == "timezone" => self.operand(argument, Parent::Other),
                Some(argument) => self.expr(argument),
                None => self.out.push(character),
            }
        }
        true
    }

    fn routine_name(&mut self, oid: Oid) -> Option<()> {
        let routine = self.resolver.routine(oid)?;
        let first = self
            .resolver
            .routines(None, &routine.name)
            .into_iter()
            .find(|other| other.signature() == routine.signature());
        if first.is_none_or(|first| first.oid != oid)
            || functions(&routine.name).iter().any(|function| function.arguments == routine.signature())
        {
            self.name(self.resolver.object(routine.schema)?.name());
            self.push(".");
        }
        self.name(&routine.name);
        Some(())
    }

    pub(super) fn call(&mut self, expr: &Expr, call: &Call) {
        if self.json_call(expr, call) || self.special_call(call) {
            return;
        }
        if self.notes.of(expr).and_then(|note| self.routine_name(note.routine?)).is_none() {
            if functions(&call.name.name).iter().any(|function| function.arguments.contains(&Type::CITEXT)) {
                self.push(&call.arguments.first().and_then(|first| self.citext_qualifier(first)).unwrap_or_default());
            }
            self.name(&call.name.name);
        }
        self.push(if call.star {
            "(*"
        } else if call.distinct {
            "(DISTINCT "
        } else {
            "("
        });
        let unnamed = call.arguments.len() - call.argument_names.len();
        self.list(call.arguments.iter().enumerate(), ", ", |printer, (index, argument)| {
            printer.push(if call.variadic && index + 1 == call.arguments.len() { "VARIADIC " } else { "" });
            if let Some(named) = index.checked_sub(unnamed) {
                printer.name(&call.argument_names[named]);
                printer.push(" => ");
            }
            printer.expr(argument);
        });
        if !call.order_by.is_empty() {
            self.push(if call.within_group { ") WITHIN GROUP (ORDER BY " } else { " ORDER BY " });
            self.order(&call.order_by, Self::key);
        }
        self.end_call(call);
    }

    /// The closing parenthesis, FILTER and OVER.
    pub(super) fn end_call(&mut self, call: &Call) {
        if let Some(filter) = &call.filter {
            self.push(") FILTER (WHERE ");
            self.unconverted(filter);
        }
        self.push(if call.over.is_some() { ") OVER " } else { ")" });
        match &call.over {
            Some(Over::Named(name)) => self.name(name),
            Some(Over::Window(window)) => self.window(window),
            None => {}
        }
    }

    /// An expression to sort or group by.
    pub(super) fn key(&mut self, key: &Expr) {
        let is_call = matches!(key.kind, Syntax::Call(_))
            || (matches!(key.kind, Syntax::Cast(..))
                && self.bound(key).is_some_and(|bound| matches!(bound.kind, crate::plan::ExprKind::Call(..))));
        let encloses = is_call || (self.pretty && !matches!(key.kind, Syntax::Column(_)));
        self.push(if encloses { "(" } else { "" });
        self.expr(key);
        self.push(if encloses { ")" } else { "" });
    }

    pub(super) fn order(&mut self, items: &[OrderItem], mut key: impl FnMut(&mut Self, &Expr)) {
        self.list(items, ", ", |printer, item| {
            key(printer, &item.expr);
            printer.push(match (item.descending, item.nulls_first) {
                (false, false) => "",
                (false, true) => " NULLS FIRST",
                (true, true) => " DESC",
                (true, false) => " DESC NULLS LAST",
            });
        });
    }

    pub(super) fn window(&mut self, window: &Window) {
        let part = |printer: &mut Self, words: &str| {
            printer.push(&format!("{}{words}", if printer.out.ends_with('(') { "" } else { " " }))
        };
        self.push("(");
        window.base.iter().for_each(|base| self.name(base));
        if !window.partition_by.is_empty() {
            part(self, "PARTITION BY ");
            self.list(&window.partition_by, ", ", Self::key);
        }
        if !window.order_by.is_empty() {
            part(self, "ORDER BY ");
            self.order(&window.order_by, Self::key);
        }
        if let Some(frame) = &window.frame {
            part(self, ["ROWS BETWEEN ", "RANGE BETWEEN ", "GROUPS BETWEEN "][frame.units as usize]);
            self.list([&frame.start, &frame.end], " AND ", |printer, bound| {
                if let FrameBound::Preceding(offset) | FrameBound::Following(offset) = bound {
                    printer.unconverted(offset);
                }
                printer.push(match bound {
                    FrameBound::UnboundedPreceding => "UNBOUNDED PRECEDING",
                    FrameBound::Preceding(_) => " PRECEDING",
                    FrameBound::CurrentRow => "CURRENT ROW",
                    FrameBound::Following(_) => " FOLLOWING",
                    FrameBound::UnboundedFollowing => "UNBOUNDED FOLLOWING",
                });
            });
            self.push(match frame.exclusion {
                FrameExclusion::NoOthers => "",
                FrameExclusion::CurrentRow => " EXCLUDE CURRENT ROW",
                FrameExclusion::Group => " EXCLUDE GROUP",
                FrameExclusion::Ties => " EXCLUDE TIES",
            });
        }
        self.push(")");
    }
}
