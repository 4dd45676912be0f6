//! The clauses of the SQL/JSON constructors that depend on types: FORMAT JSON and RETURNING.

use cottle_parser::syntax::{self, JsonConstructor};
use cottle_types::{CastContext, Category, Kind, Result, Type, bail};

use super::Binder;
use crate::plan::Expr;

/// Whether a constructor gives `jsonb` for these arguments, unless RETURNING says otherwise.
pub(super) fn builds_binary(call: &syntax::Call, arguments: &[Expr]) -> bool {
    let is_of_query = call.name.name.ends_with("_of");
    let kind = |ty: Type| ty.element().filter(|_| is_of_query).unwrap_or(ty).kind;
    arguments.iter().any(|argument| kind(argument.ty) == Kind::Jsonb)
}

impl<'a> Binder<'a> {
    /// `value FORMAT JSON`. The options are those of ENCODING.
    pub(super) fn formatted_json(&mut self, options: &str, value: &'a syntax::Expr) -> Result<Expr> {
        let value = self.expr(value)?;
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
