//! JSON_EXISTS, JSON_VALUE and JSON_QUERY, alone or as the columns of JSON_TABLE.
//!
//! Each is a call whose arguments are its options, the document, the path, the variables, and the values ON EMPTY and
//! ON ERROR. The call converts to its result's type, modifier and domain itself, since ON ERROR covers that.

use cottle_parser::syntax::{self, ExprKind as Syntax, JsonBehaviour, JsonFunction, JsonQuery, JsonShaping};
use cottle_types::{
    Array, Call, CastContext, Category, Error, Kind, Result, Type, Value, bail, error, functions, input_text,
};
use hashbrown::HashSet;

use super::Binder;
use super::domain::unchecked;
use crate::context::Role;
use crate::plan::{Expr, ExprKind};

/// What a call makes of the items that its path finds.
pub(super) struct JsonOutput<'a> {
    pub function: JsonFunction,
    pub ty: Type,
    pub typmod: i32,
    pub shaping: Option<JsonShaping>,
    pub behaviours: &'a [Option<JsonBehaviour>; 2],
}

/// Whether it is a constant, a call or an operator, as a DEFAULT must be. A cast of anything but a subquery is a call.
fn is_simple(value: &syntax::Expr) -> bool {
    let mut operand = value;
    while let Syntax::Cast(inner, _) | Syntax::Collate(inner, _) = &operand.kind {
        operand = inner;
    }
    match operand.kind {
        Syntax::Null | Syntax::Bool(_) | Syntax::Number { .. } | Syntax::String(_) | Syntax::Bits(_) => true,
        Syntax::Call(_) | Syntax::Operator { .. } => true,
        Syntax::Subquery(_) | Syntax::ArraySubquery(_) => false,
        _ => matches!(value.kind, Syntax::Cast(..)),
    }
}

impl<'a> Binder<'a> {
    pub(super) fn json_query(&mut self, query: &'a JsonQuery) -> Result<Expr> {
        let document = self.expr(&query.document)?;
        let document = self.coerce(document, Type::JSONB, -1, CastContext::Explicit)?;
        let path = self.expr(&query.path)?;
        if !self.can_coerce(path.ty, Type::JSONPATH, CastContext::Explicit) {
            bail!(DATATYPE_MISMATCH, "a JSON path must be of type jsonpath, not of type {}", self.show(path.ty));
        }
        let path = self.coerce(path, Type::JSONPATH, -1, CastContext::Explicit)?;
        let variables = self.json_variables(&query.variables)?;
        let (ty, typmod) = match (&query.returning, query.function) {
            (Some(name), _) => self.type_name(name)?,
            (None, JsonFunction::Exists) => (Type::BOOL, -1),
            (None, JsonFunction::Value) => (Type::TEXT, -1),
            (None, JsonFunction::Query) => (Type::JSONB, -1),
        };
        let JsonQuery { function, shaping, ref behaviours, .. } = *query;
        self.path_call([document, path, variables], &JsonOutput { function, ty, typmod, shaping, behaviours })
    }

    /// The object that PASSING stands for. Of two variables with one name, the first counts.
    pub(super) fn json_variables(&mut self, variables: &'a [(String, syntax::Expr)]) -> Result<Expr> {
        let (mut pairs, mut names) = (Vec::new(), HashSet::new());
        for (name, value) in variables {
            let value = self.expr(value)?;
            if names.insert(name) {
                pairs.extend([Expr::constant(&**name, Type::TEXT), value]);
            }
        }
        self.apart(|binder| binder.built_in_call("sql_json_variables", pairs))
    }

    /// The call that applies a path to a document with some variables.
    pub(super) fn path_call(&mut self, inputs: [Expr; 3], output: &JsonOutput<'a>) -> Result<Expr> {
        let JsonOutput { function, ty, typmod, shaping, behaviours } = *output;
        if ty.kind == Kind::Pseudo || ty == Type::RECORD {
            return Err(Error::unsupported("a pseudo-type as the result of an SQL/JSON function"));
        }
        let name = match function {
            JsonFunction::Exists if ty == Type::BOOL => "sql_json_exists",
            JsonFunction::Exists => "sql_json_exists_as",
            JsonFunction::Value => "sql_json_value",
            JsonFunction::Query => "sql_json_query",
        };
        let [on_empty, on_error] = JsonBehaviour::options(behaviours);
        let mut domains = std::iter::successors(self.domain(ty), |domain| self.domain(domain.base));
        let is_constrained = domains.any(|domain| domain.not_null.is_some() || !domain.checks.is_empty());
        let constrained = if is_constrained { "CONSTRAINED" } else { "" };
        let options = [shaping.map_or("", JsonShaping::option), constrained, on_empty, on_error].join(" ");
        let mut arguments = vec![Expr::constant(&*options, Type::TEXT)];
        arguments.extend(inputs);
        match (function, &behaviours[1]) {
            (JsonFunction::Exists, Some(JsonBehaviour::Unknown)) => arguments.extend([ty, Type::BOOL].map(Expr::null)),
            (JsonFunction::Exists, on_error) => {
                arguments.extend([Expr::null(ty), Expr::truth(matches!(on_error, Some(JsonBehaviour::Truth(true))))])
            }
            _ => {
                for behaviour in behaviours {
                    arguments.push(self.apart(|binder| binder.json_behaviour(behaviour.as_ref(), ty, typmod))?);
                }
            }
        }
        Ok(Expr::call(functions(name)[0], arguments, ty).with_typmod(typmod))
    }

    /// The value ON EMPTY or ON ERROR. One of type `jsonb` is left for the call to convert, as it would an item.
    fn json_behaviour(&mut self, behaviour: Option<&'a JsonBehaviour>, ty: Type, typmod: i32) -> Result<Expr> {
        let value = match behaviour {
            Some(JsonBehaviour::Default(value)) => self.json_default(value)?,
            Some(keyword) if let Some(text) = keyword.text() => {
                Expr::constant(input_text(Type::JSONB, -1, text, self.context.environment)?, Type::JSONB)
            }
            _ => return Ok(Expr::null(ty)),
        };
        if value.ty == Type::JSONB {
            return Ok(value);
        }
        if value.ty == Type::BOOL && !self.can_coerce(value.ty, ty, CastContext::Explicit) {
            return self.built_in_call("to_jsonb", vec![value]);
        }
        // A string that is too long is an error, and is not cut. A definition that is already stored keeps its cast.
        let keeps_cast = self.pinned.is_some() && !self.can_coerce(value.ty, ty, CastContext::Assignment);
        let is_string = matches!(ty.category(), Category::String | Category::BitString);
        let context = if is_string && !keeps_cast { CastContext::Assignment } else { CastContext::Explicit };
        self.coerce(value, ty, typmod, context).map(unchecked)
    }

    fn json_default(&mut self, syntax: &'a syntax::Expr) -> Result<Expr> {
        let value = self.expr(syntax)?;
        let reads_row = value.columns().iter().any(|column| {
            let facts = self.context.facts(column);
            facts.role != Role::Argument && facts.level == self.depth()
        });
        if self.pinned.is_none() && (reads_row || !is_simple(syntax)) {
            let error = error!(DATATYPE_MISMATCH, "DEFAULT must be a constant, or a call that reads no row");
            return Err(error.at(syntax.position));
        }
        Ok(value)
    }

    /// Whether what a path finds may depend on the time zone. `variables` is the call that PASSING stands for.
    pub(super) fn path_reads_zone(&self, path: &Expr, variables: &Expr) -> bool {
        let (Some(path), ExprKind::Call(_, pairs)) = (path.as_constant(), &variables.kind) else { return true };
        let names = |kinds: &[Kind]| {
            let pairs = pairs.as_chunks().0.iter().filter(|[_, value]| kinds.contains(&value.ty.kind));
            Array::value(Type::TEXT, &pairs.filter_map(|[name, _]| name.as_constant().cloned()).collect::<Vec<_>>())
        };
        let ask = || {
            let zoned = names(&[Kind::TimeTz, Kind::TimestampTz])?;
            let local = names(&[Kind::Date, Kind::Time, Kind::Timestamp])?;
            let function = functions("sql_json_path_reads_zone")[0];
            let call = Call::new(self.context.environment, &function.arguments, Type::BOOL);
            function.evaluate_values(&call, &[path.clone(), zoned, local])
        };
        !matches!(ask(), Ok(Value::Bool(false) | Value::Null))
    }
}
