//! Calls that were written in the syntax of SQL/JSON, whose first argument lists their options.

use cottle_parser::syntax::{Call, Expr, ExprKind as Syntax, SQL_JSON};

use super::Printer;
use super::expression::Parent;

impl Printer<'_> {
    /// Prints the call if it is one of these.
    pub(super) fn json_call(&mut self, expr: &Expr, call: &Call) -> bool {
        if let Some(constructor) = call.json.as_ref().filter(|constructor| constructor.keyword.ends_with("agg")) {
            self.push(&format!("{}(", constructor.keyword.to_uppercase()));
            self.list(&call.arguments, " : ", Self::expr);
            self.push(if call.order_by.is_empty() { "" } else { " ORDER BY " });
            self.order(&call.order_by, Self::key);
            self.push(match (call.arguments.len(), call.name.name.ends_with("_strict")) {
                (1, false) => " NULL ON NULL",
                (2, true) => " ABSENT ON NULL",
                _ => "",
            });
            self.push(if call.name.name.contains("_unique") { " WITH UNIQUE KEYS" } else { "" });
            self.result_type(expr);
            self.end_call(call);
            return true;
        }
        let name = call.name.name.strip_prefix(SQL_JSON).filter(|_| call.name.schema.as_deref() == Some("pg_catalog"));
        let (Some(name), [Expr { kind: Syntax::String(options), .. }, arguments @ ..]) = (name, &call.arguments[..])
        else {
            return false;
        };
        if let ("is_json", [operand]) = (name, arguments) {
            self.push("(");
            self.operand(operand, Parent::Other);
            self.push(&format!("{})", format!(" IS JSON {options}").trim_end()));
            return true;
        }
        if let ("json_format", [value]) = (name, arguments) {
            self.expr(value);
            self.push(format!(" FORMAT JSON {options}").trim_end());
            return true;
        }
        self.push(&format!("{}(", name.trim_end_matches("_of").to_uppercase()));
        match (name, arguments) {
            ("json_array_of", [Expr { kind: Syntax::ArraySubquery(query), .. }]) => self.subquery("", query, ""),
            ("json_exists" | "json_value" | "json_query", [document, path, variables, on_empty, on_error]) => {
                self.list([document, path], ", ", Self::expr);
                self.passing(variables);
                self.path_clauses(name == "json_exists", options, [on_empty, on_error]);
                return true;
            }
            ("json_object", _) => {
                self.list(arguments.chunks(2), ", ", |printer, member| printer.list(member, " : ", Self::expr))
            }
            _ => self.exprs(arguments),
        }
        self.push(&format!("{}{options}", if options.is_empty() { "" } else { " " }));
        if call.json.is_some() {
            self.result_type(expr);
        }
        self.push(")");
        true
    }

    fn result_type(&mut self, result: &Expr) {
        if let Some(result) = self.bound(result) {
            let space = if self.out.ends_with('(') { "" } else { " " };
            self.push(&format!("{space}RETURNING {}", self.type_name(result.ty, result.typmod)));
        }
    }

    fn passing(&mut self, variables: &Expr) {
        let Syntax::Call(pairs) = &variables.kind else { return };
        self.push(if pairs.arguments.is_empty() { "" } else { " PASSING " });
        self.list(pairs.arguments.chunks(2), ", ", |printer, pair| {
            if let [Expr { kind: Syntax::String(name), .. }, value] = pair {
                printer.expr(value);
                printer.push(" AS ");
                printer.name(name);
            }
        });
    }

    /// All from RETURNING to the closing parenthesis. Each behaviour is a cast to the result's type.
    fn path_clauses(&mut self, is_test: bool, options: &str, behaviours: [&Expr; 2]) {
        if !is_test {
            self.result_type(behaviours[0]);
        }
        let shaping = options.split("ERROR").next().unwrap_or_default().trim();
        self.push(&format!("{}{shaping}", if shaping.is_empty() { "" } else { " " }));
        for (event, behaviour) in ["ON EMPTY", "ON ERROR"].into_iter().zip(behaviours).skip(is_test.into()) {
            let Syntax::Cast(value, _) = &behaviour.kind else { continue };
            match &value.kind {
                _ if options.contains(event) => self.push(" ERROR"),
                Syntax::Null if is_test => self.push(" UNKNOWN"),
                Syntax::Null | Syntax::Bool(false) if is_test || matches!(value.kind, Syntax::Null) => continue,
                Syntax::String(truth) if is_test => self.push(&format!(" {}", truth.to_uppercase())),
                _ => {
                    self.push(" DEFAULT ");
                    self.expr(behaviour);
                }
            }
            self.push(&format!(" {event}"));
        }
        self.push(")");
    }
}
