//! The SQL/JSON query functions, and the calls in its syntax whose first argument lists their options.

use cottle_parser::syntax::{Call, Expr, ExprKind as Syntax, JsonFunction, JsonPath, JsonQuery, SQL_JSON};
use cottle_types::Type;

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

    /// `result` is the call's type and modifier.
    pub(super) fn json_query(&mut self, query: &JsonQuery, (ty, typmod): (Type, i32)) {
        self.push(&format!("{}(", query.function.keyword().to_uppercase()));
        self.json_argument(&query.document);
        self.push(", ");
        match &query.path.kind {
            Syntax::String(text) => self.json_path(&JsonPath { text: text.clone(), position: query.path.position }),
            _ => self.expr(&query.path),
        }
        self.push(if query.variables.is_empty() { "" } else { " PASSING " });
        self.list(&query.variables, ", ", |printer, (name, value)| {
            printer.json_argument(value);
            printer.push(" AS ");
            printer.name(name);
        });
        if query.function != JsonFunction::Exists {
            self.push(&format!(" RETURNING {}", self.type_name(ty, typmod)));
        }
        if query.function == JsonFunction::Query {
            self.json_shaping(query.shaping);
        }
        self.json_behaviours(&query.behaviours);
        self.push(")");
    }
}
