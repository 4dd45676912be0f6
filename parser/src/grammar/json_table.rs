//! JSON_TABLE.

use std::collections::HashSet;

use cottle_types::{Error, Result, error};

use crate::Parser;
use crate::syntax::*;

impl Parser<'_> {
    /// What stands between the parentheses.
    pub(super) fn json_table(&mut self) -> Result<JsonTable> {
        let document = self.json_value()?;
        self.expect_symbol(",")?;
        let path = match self.expression()? {
            Expr { kind: ExprKind::String(text), position } => JsonPath { text, position },
            other => return Err(Error::unsupported("a path of JSON_TABLE that is no string").at(other.position)),
        };
        let (name, variables) = (self.after("as", Self::identifier)?, self.passing()?);
        let rows = JsonRows { path, name, columns: self.json_columns()? };
        let [_, on_error] = self.behaviours(|behaviour, on_empty| {
            !on_empty && matches!(behaviour, JsonBehaviour::Error | JsonBehaviour::EmptyArray)
        })?;
        check_names(&rows, &mut HashSet::new())?;
        Ok(JsonTable { document, variables, rows, raises: matches!(on_error, Some(JsonBehaviour::Error)) })
    }

    fn json_path(&mut self) -> Result<JsonPath> {
        Ok(JsonPath { position: self.position(), text: self.string()? })
    }

    fn json_columns(&mut self) -> Result<Vec<JsonColumn>> {
        self.expect("columns")?;
        self.nested(|parser| parser.parenthesized_list(Self::json_column))
    }

    fn json_column(&mut self) -> Result<JsonColumn> {
        if self.at("nested path") || (self.at("nested") && self.reservation(1).is_none()) {
            self.advance();
            self.eat("path");
            let (path, name) = (self.json_path()?, self.after("as", Self::identifier)?);
            return Ok(JsonColumn::Nested(JsonRows { path, name, columns: self.json_columns()? }));
        }
        let (position, name) = (self.position(), self.identifier()?);
        if self.eat("for ordinality") {
            return Ok(JsonColumn::Ordinality(name));
        }
        let (ty, exists) = (self.type_name()?, self.eat("exists"));
        let formatted = !exists && self.json_format()?.is_some();
        let path = self.after("path", Self::json_path)?.unwrap_or_else(|| {
            let mut text = b"$.".to_vec();
            cottle_types::write_json_string(name.as_bytes(), &mut text);
            JsonPath { text: String::from_utf8_lossy(&text).into_owned(), position }
        });
        let shaping = if exists { None } else { self.json_shaping()? };
        let function = if exists { JsonFunction::Exists } else { JsonFunction::Query };
        let behaviours = self.behaviours(|behaviour, on_empty| function.takes(behaviour, on_empty))?;
        Ok(JsonColumn::Value(Box::new(JsonValue { name, ty, exists, formatted, path, shaping, behaviours })))
    }
}

/// Paths and columns share one name space.
fn check_names<'a>(rows: &'a JsonRows, taken: &mut HashSet<&'a str>) -> Result<()> {
    cottle_types::check_stack()?;
    let own = rows.columns.iter().filter_map(|column| match column {
        JsonColumn::Ordinality(name) => Some(name),
        JsonColumn::Value(value) => Some(&value.name),
        JsonColumn::Nested(_) => None,
    });
    if let Some(name) = rows.name.iter().chain(own).find(|name| !taken.insert(name)) {
        let error = error!(DUPLICATE_ALIAS, "duplicate JSON_TABLE column or path name: {name}");
        return Err(error.at(rows.path.position));
    }
    if rows.columns.iter().filter(|column| matches!(column, JsonColumn::Ordinality(_))).count() > 1 {
        return Err(Error::syntax("only one FOR ORDINALITY column is allowed").at(rows.path.position));
    }
    rows.nested().try_for_each(|nested| check_names(nested, taken))
}
