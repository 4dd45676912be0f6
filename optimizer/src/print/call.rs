//! Calls, with the special syntax that some have, and windows.

use cottle_catalog::{PG_CATALOG, ParameterMode, Routine};
use cottle_parser::syntax::{Call, Expr, ExprKind as Syntax, FrameBound, FrameExclusion, OrderItem, Over, Window};
use cottle_types::{Type, Variadic, functions};

use super::Printer;
use super::expression::{Parent, is_literal};
use crate::plan;

/// A function, and the text around its arguments when it was written in SQL's own syntax. A digit is an argument.
const SYNTAXES: [(&str, usize, &str); 20] = [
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
    ("normalize", 2, "NORMALIZE(0, 1)"),
    ("is_normalized", 1, "(0 IS NORMALIZED)"),
    ("is_normalized", 2, "(0 IS 1 NORMALIZED)"),
];

/// What follows the first argument of the call that `text` starts with.
fn first_separator(text: &str) -> &str {
    let mut depth = 0;
    let separator = cottle_parser::Lexer::new(text).map(|lexeme| &text[lexeme.range()]).find(|word| {
        depth += i32::from(matches!(*word, "(" | "[")) - i32::from(matches!(*word, ")" | "]"));
        depth == 1 && [",", "from", "for", "similar", "placing"].iter().any(|it| word.eq_ignore_ascii_case(it))
    });
    separator.unwrap_or_default()
}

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
        let pattern = match (name, first_separator(written).to_ascii_lowercase().as_str()) {
            ("substring" | "overlay", ",") => return false,
            ("substring", "similar") => "SUBSTRING(0 SIMILAR 1 ESCAPE 2)",
            _ => pattern,
        };
        for character in pattern.chars() {
            match character.to_digit(10).map(|index| &call.arguments[index as usize]) {
                Some(Expr { kind: Syntax::String(field), .. }) if name == "extract" && character == '0' => {
                    let is_word = field.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
                    self.push(&if is_word { field.to_string() } else { cottle_types::quote_literal(field) })
                }
                Some(argument) if name == "timezone" => self.operand(argument, Parent::Other),
                Some(Expr { kind: Syntax::String(form), .. }) if name.contains("normalize") && character == '1' => {
                    self.push(form)
                }
                Some(argument) if name == "is_normalized" => self.enclosed(argument, Parent::Other, Self::unconverted),
                Some(argument) => self.unconverted(argument),
                None => self.out.push(character),
            }
        }
        true
    }

    /// Prints the name of the function that `expr` calls, with its schema unless the bare name is sure to find it.
    pub(super) fn function_name(&mut self, expr: &Expr, written: &str) {
        let routine = self.notes.of(expr).and_then(|note| self.resolver.routine(note.routine?));
        let name = routine.map_or(written, |routine| &routine.name);
        let rivals = self.resolver.routines(None, name);
        match routine {
            Some(routine) => {
                let signature = routine.signature();
                let first = rivals.iter().find(|other| other.signature() == signature);
                let is_hidden = !self.resolver.precedes_built_ins(routine.schema)
                    && functions(name).iter().any(|function| function.arguments == signature);
                let is_on_path = self.resolver.search_path().contains(&routine.schema);
                if is_hidden || !is_on_path || first.is_none_or(|first| first.oid != routine.oid) {
                    self.schema(routine.schema);
                }
            }
            None if rivals.iter().any(|rival| self.may_capture(rival, expr)) => self.schema(PG_CATALOG),
            None => {}
        }
        self.name(name);
    }

    pub(super) fn taken_type(&self, argument: &Expr) -> Type {
        self.converted(argument).or(self.bound(argument)).map_or(Type::UNKNOWN, |taken| taken.ty)
    }

    /// Whether a routine might be chosen in the place of the built-in function of its name that `expr` calls.
    fn may_capture(&self, rival: &Routine, expr: &Expr) -> bool {
        let Syntax::Call(call) = &expr.kind else { return true };
        let taken: Vec<_> = call.arguments.iter().map(|argument| self.taken_type(argument)).collect();
        let is_exact = functions(&rival.name).iter().any(|function| function.arguments == taken);
        !is_exact || (self.resolver.precedes_built_ins(rival.schema) && rival.signature().starts_with(&taken))
    }

    /// If the call gives the elements of a variadic array one by one, the place of the first.
    fn first_spread(&self, expr: &Expr, call: &Call) -> Option<usize> {
        let note = self.notes.of(expr)?;
        let first = match (note.routine, &note.bound.kind) {
            (Some(routine), _) => {
                self.resolver.routine(routine)?.inputs().position(|it| it.mode == ParameterMode::Variadic)?
            }
            (None, plan::ExprKind::Call(function, _))
                if function.variadic == Variadic::Each
                    && function.name == call.name.name
                    && function.arguments.last() != Some(&Type::ANY)
                    && function.with_variadic_array().is_some() =>
            {
                function.arguments.len().checked_sub(1)?
            }
            (None, _) => return None,
        };
        (!call.variadic && call.argument_names.is_empty() && first < call.arguments.len()).then_some(first)
    }

    /// A built-in function that takes a value of any type leaves a literal without one.
    fn takes_anything(&self, expr: &Expr, call: &Call, index: usize) -> bool {
        let is_open = |arguments: &[Type]| arguments.get(index).or(arguments.last()) == Some(&Type::ANY);
        let overloads = functions(&call.name.name);
        self.notes.of(expr).is_some_and(|note| note.routine.is_none())
            && !call.within_group
            && overloads.iter().any(|function| is_open(&function.arguments))
            && overloads.iter().all(|function| is_open(&function.arguments) || function.arguments.len() <= index)
    }

    pub(super) fn call(&mut self, expr: &Expr, call: &Call) {
        if self.json_call(expr, call) || self.special_call(call) {
            return;
        }
        self.function_name(expr, &call.name.name);
        self.push(if call.star {
            "(*"
        } else if call.distinct {
            "(DISTINCT "
        } else {
            "("
        });
        let spread = self.first_spread(expr, call);
        let unnamed = call.arguments.len() - call.argument_names.len();
        self.list(call.arguments.iter().enumerate(), ", ", |printer, (index, argument)| {
            printer.push(if call.variadic && index + 1 == call.arguments.len() { "VARIADIC " } else { "" });
            if let Some(named) = index.checked_sub(unnamed) {
                printer.name(&call.argument_names[named]);
                printer.push(" => ");
            }
            printer.push(if spread == Some(index) { "VARIADIC ARRAY[" } else { "" });
            match argument.kind {
                _ if printer.bound(argument) == Some(&plan::Expr::null(Type::UNKNOWN))
                    && printer.takes_anything(expr, call, index) =>
                {
                    printer.push("NULL::unknown")
                }
                Syntax::String(_) if printer.takes_anything(expr, call, index) => {
                    printer.literal(argument, Type::UNKNOWN, -1)
                }
                _ => printer.expr(argument),
            }
        });
        self.push(if spread.is_some() { "]" } else { "" });
        if !call.order_by.is_empty() {
            self.push(if call.within_group { ") WITHIN GROUP (ORDER BY " } else { " ORDER BY " });
            self.order(&call.order_by, |printer, key| printer.key(printer.sorted_argument(call, key).unwrap_or(key)));
        }
        self.end_call(call);
    }

    /// The argument that an aggregate's sort key repeats. With DISTINCT the two must be printed alike.
    fn sorted_argument<'c>(&self, call: &'c Call, key: &Expr) -> Option<&'c Expr> {
        let key = self.bound(key).filter(|key| !call.within_group && (call.distinct || key.ty == Type::VARCHAR))?;
        call.arguments.iter().find(|argument| self.bound(argument).is_some_and(|it| self.binder.is_same(it, key)))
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
        // PostgreSQL converts by a function, unless both types are strings.
        let by_function = |from: &Expr, to: &plan::Expr| {
            !is_literal(from)
                && self
                    .bound(from)
                    .is_some_and(|from| from.ty != to.ty && !(from.ty.kind.is_string() && to.ty.kind.is_string()))
        };
        let is_call = match (self.converted(key), &key.kind) {
            (Some(converted), _) => by_function(key, converted),
            (None, Syntax::Cast(operand, _)) => self.bound(key).is_some_and(|bound| by_function(operand, bound)),
            (None, kind) => matches!(kind, Syntax::Call(_)),
        };
        let encloses = is_call || (self.pretty && !matches!(key.kind, Syntax::Column(_)));
        self.push(if encloses { "(" } else { "" });
        self.expr(key);
        self.push(if encloses { ")" } else { "" });
    }

    pub(super) fn order(&mut self, items: &[OrderItem], mut key: impl FnMut(&mut Self, &Expr)) {
        self.list(items, ", ", |printer, item| {
            key(printer, &item.expr);
            printer.push(match (item.descending, item.nulls_first) {
                (false, false) if item.is_bytewise => " USING ~<~ NULLS LAST",
                (false, true) if item.is_bytewise => " USING ~<~ NULLS FIRST",
                (true, false) if item.is_bytewise => " USING ~>~ NULLS LAST",
                (true, true) if item.is_bytewise => " USING ~>~ NULLS FIRST",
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
            part(self, ["ROWS ", "RANGE ", "GROUPS "][frame.units as usize]);
            self.push(if window.has_frame_end { "BETWEEN " } else { "" });
            self.list(
                [&frame.start].into_iter().chain(window.has_frame_end.then_some(&frame.end)),
                " AND ",
                |printer, bound| {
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
                },
            );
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
