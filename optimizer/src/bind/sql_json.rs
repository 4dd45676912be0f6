//! The clauses of the SQL/JSON constructors that depend on types: their inputs, FORMAT JSON and RETURNING.

use cottle_parser::syntax::{self, ExprKind as Syntax, JsonConstructor};
use cottle_types::{CastContext, Category, Kind, Result, Type, Value, bail};

use super::Binder;
use crate::plan::{Expr, ExprKind};

/// Whether a constructor gives `jsonb` for these arguments, unless RETURNING says otherwise.
pub(super) fn builds_binary(arguments: &[Expr]) -> bool {
    arguments.iter().any(|argument| argument.ty.kind == Kind::Jsonb)
}

impl<'a> Binder<'a> {
    /// A call that may have been written in the syntax of SQL/JSON.
    pub(super) fn standard_json_call(&mut self, call: &'a syntax::Call) -> Result<Expr> {
        if let (Some(constructor), [options, rows]) = (&call.json, &call.arguments[..])
            && let (Syntax::String(options), Syntax::ArraySubquery(query)) = (&options.kind, &rows.kind)
            && call.name.name == "sql_json_array_of"
        {
            return self.array_of_query(query, options, constructor);
        }
        let bound = self.call(call)?;
        if let ExprKind::Call(function, operands) = &bound.kind
            && let ([options, input], false) = (&operands[..], function.is_in_catalog)
        {
            let is_text = input.ty.kind == Kind::Bytea || input.ty.category() == Category::String;
            let is_json = matches!(input.ty.kind, Kind::Json | Kind::Jsonb);
            let wants_unique_keys = options.as_constant().and_then(Value::as_str).is_some_and(|it| !it.is_empty());
            let is_formatted = matches!(&input.kind, ExprKind::Call(inner, _) if inner.name == "sql_json");
            match &*function.name {
                "sql_is_json" if !is_text && !is_json && self.pinned.is_none() => {
                    bail!(DATATYPE_MISMATCH, "cannot use type {} in IS JSON", self.show(input.ty))
                }
                "sql_json" if !is_text && wants_unique_keys && !is_formatted && self.pinned.is_none() => {
                    bail!(DATATYPE_MISMATCH, "cannot use type {} with WITH UNIQUE KEYS", self.show(input.ty))
                }
                _ => {}
            }
        }
        Ok(bound)
    }

    /// `JSON_ARRAY(query)`. The options are those of FORMAT JSON.
    fn array_of_query(
        &mut self,
        query: &'a syntax::Query,
        options: &str,
        constructor: &JsonConstructor,
    ) -> Result<Expr> {
        let mut is_binary = false;
        let built = self.aggregated_subquery("json_agg_strict", query, |binder, element| {
            is_binary = element.ty.kind == Kind::Jsonb;
            match options.strip_prefix("FORMAT JSON") {
                Some(encoding) => binder.read_as_json(encoding, element),
                None => Ok(element),
            }
        })?;
        self.json_output(built, constructor, is_binary)
    }

    /// `value FORMAT JSON`. The options are those of ENCODING.
    pub(super) fn formatted_json(&mut self, options: &str, value: &'a syntax::Expr) -> Result<Expr> {
        let value = self.expr(value)?;
        self.read_as_json(options, value)
    }

    fn read_as_json(&mut self, options: &str, value: Expr) -> Result<Expr> {
        let value = self.known(value)?;
        match value.ty.kind {
            Kind::Bytea => {}
            _ if !options.is_empty() => bail!(DATATYPE_MISMATCH, "ENCODING is only allowed for input of type bytea"),
            Kind::Json | Kind::Jsonb => return Ok(value),
            kind if kind.is_string() => {}
            _ => bail!(DATATYPE_MISMATCH, "cannot use type {} with FORMAT JSON", self.show(value.ty)),
        }
        self.built_in_call("sql_json", vec![Expr::constant("", Type::TEXT), value])
    }

    /// Converts what a constructor has built to the type that it returns.
    pub(super) fn json_output(&mut self, built: Expr, constructor: &JsonConstructor, is_binary: bool) -> Result<Expr> {
        let serializes = constructor.keyword == "json_serialize";
        let (ty, typmod) = match &constructor.returning {
            Some(name) => self.type_name(name)?,
            None if is_binary && !serializes => (Type::JSONB, -1),
            None => return Ok(built),
        };
        if ty.kind != Kind::Bytea && ty.category() != Category::String {
            if serializes {
                bail!(DATATYPE_MISMATCH, "JSON_SERIALIZE cannot return type {}", self.show(ty));
            }
            return self.coerce(built, ty, typmod, CastContext::Explicit);
        }
        let mut text = self.coerce(built, Type::TEXT, -1, CastContext::Explicit)?;
        if ty.kind == Kind::Bytea {
            text = self.built_in_call("convert_to", vec![text, Expr::constant("UTF8", Type::NAME)])?;
        }
        self.coerce(text, ty, typmod, CastContext::Assignment)
    }
}
