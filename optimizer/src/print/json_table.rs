//! JSON_TABLE.

use cottle_parser::syntax::{Expr, JsonBehaviour, JsonColumn, JsonPath, JsonRows, JsonShaping, JsonTable, JsonValue};
use cottle_types::{Type, input_text, quote_literal};

use super::Printer;
use super::expression::is_literal;
use crate::bind::takes_documents;

const STEP: i32 = 4;

fn names_path(rows: &JsonRows, name: &str) -> bool {
    rows.name.as_deref() == Some(name)
        || rows.columns.iter().any(|column| match column {
            JsonColumn::Ordinality(own) => own == name,
            JsonColumn::Value(value) => value.name == name,
            JsonColumn::Nested(nested) => names_path(nested, name),
        })
}

impl Printer<'_> {
    pub(super) fn json_table(&mut self, table: &JsonTable) {
        let values = table.variables.iter().map(|(_, value)| value);
        self.lateral(values.chain([&table.document]));
        let outer = std::mem::replace(&mut self.qualifies, true);
        let mut unused = (0..).map(|number| format!("json_table_path_{number}"));
        let mut new_name = || unused.find(|name| !names_path(&table.rows, name)).unwrap_or_default();
        self.push("JSON_TABLE(");
        self.line("", STEP, 0, 0);
        self.json_argument(&table.document);
        self.push(", ");
        self.named_path(&table.rows, &mut new_name);
        if !table.variables.is_empty() {
            self.line("PASSING", 0, STEP, 0);
            self.list(&table.variables, ",", |printer, (name, value)| {
                printer.line("", 0, 0, 0);
                printer.json_argument(value);
                printer.push(" AS ");
                printer.name(name);
            });
            self.indent -= STEP;
        }
        self.json_columns(&table.rows, &mut new_name);
        self.push(if table.raises { " ERROR ON ERROR" } else { "" });
        self.line(")", -STEP, 0, 0);
        self.qualifies = outer;
    }

    pub(super) fn json_argument(&mut self, value: &Expr) {
        if is_literal(value) { self.literal(value, Type::TEXT, -1) } else { self.unconverted(value) }
    }

    pub(super) fn json_path(&mut self, path: &JsonPath) {
        let canonical = input_text(Type::JSONPATH, -1, &path.text, self.environment).ok();
        self.push(&quote_literal(canonical.as_ref().and_then(|value| value.as_str()).unwrap_or(&path.text)));
    }

    fn named_path(&mut self, rows: &JsonRows, new_name: &mut dyn FnMut() -> String) {
        self.json_path(&rows.path);
        self.push(" AS ");
        self.name(&rows.name.clone().unwrap_or_else(new_name));
    }

    fn json_columns(&mut self, rows: &JsonRows, new_name: &mut dyn FnMut() -> String) {
        if cottle_types::check_stack().is_err() {
            return self.push("(too deeply nested)");
        }
        let mut columns: Vec<_> = rows.columns.iter().collect();
        columns.sort_by_key(|column| matches!(column, JsonColumn::Nested(_)));
        self.line("COLUMNS (", 0, STEP, 0);
        self.list(columns, ",", |printer, column| {
            printer.line("", 0, 0, 0);
            match column {
                JsonColumn::Ordinality(name) => {
                    printer.name(name);
                    printer.push(" FOR ORDINALITY");
                }
                JsonColumn::Value(value) => printer.json_value(value),
                JsonColumn::Nested(nested) => {
                    printer.push("NESTED PATH ");
                    printer.named_path(nested, new_name);
                    printer.json_columns(nested, new_name);
                }
            }
        });
        self.line(")", -STEP, 0, 0);
    }

    fn json_value(&mut self, column: &JsonValue) {
        let ty = self.typed_name(&column.name, &column.ty);
        self.push(if column.exists { " EXISTS" } else { "" });
        self.push(if column.formatted { " FORMAT JSON PATH " } else { " PATH " });
        self.json_path(&column.path);
        if ty.is_some_and(|ty| takes_documents(column, ty)) {
            self.json_shaping(column.shaping);
        }
        self.json_behaviours(&column.behaviours);
    }

    pub(super) fn json_shaping(&mut self, shaping: Option<JsonShaping>) {
        self.push(match shaping.unwrap_or(JsonShaping::Plain) {
            JsonShaping::Plain => " WITHOUT WRAPPER KEEP QUOTES",
            JsonShaping::Wrapped => " WITH UNCONDITIONAL WRAPPER KEEP QUOTES",
            JsonShaping::ConditionallyWrapped => " WITH CONDITIONAL WRAPPER KEEP QUOTES",
            JsonShaping::Unquoted => " WITHOUT WRAPPER OMIT QUOTES",
        });
    }

    pub(super) fn json_behaviours(&mut self, behaviours: &[Option<JsonBehaviour>; 2]) {
        for (behaviour, event) in behaviours.iter().zip([" ON EMPTY", " ON ERROR"]) {
            match behaviour {
                None | Some(JsonBehaviour::Null | JsonBehaviour::Truth(false)) => continue,
                Some(JsonBehaviour::Error) => self.push(" ERROR"),
                Some(JsonBehaviour::Unknown) => self.push(" UNKNOWN"),
                Some(JsonBehaviour::Truth(true)) => self.push(" TRUE"),
                Some(JsonBehaviour::EmptyArray) => self.push(" EMPTY ARRAY"),
                Some(JsonBehaviour::EmptyObject) => self.push(" EMPTY OBJECT"),
                Some(JsonBehaviour::Default(value)) => {
                    self.push(" DEFAULT ");
                    self.expr(value);
                }
            }
            self.push(event);
        }
    }
}
