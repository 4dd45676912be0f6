//! The SQL/JSON constructors, query functions and `IS JSON`.
//!
//! All but the query functions become a call of the built-in whose name is their own after [`SQL_JSON`].
//! The first argument lists the call's options in the standard's words.

use cottle_types::{Error, Result, error};

use crate::Parser;
use crate::syntax::*;

const NULL_RULES: [&str; 2] = ["null on null", "absent on null"];
const WRAPPERS: [(&str, JsonShaping); 8] = [
    ("without array wrapper", JsonShaping::Plain),
    ("without wrapper", JsonShaping::Plain),
    ("with conditional array wrapper", JsonShaping::ConditionallyWrapped),
    ("with conditional wrapper", JsonShaping::ConditionallyWrapped),
    ("with unconditional array wrapper", JsonShaping::Wrapped),
    ("with unconditional wrapper", JsonShaping::Wrapped),
    ("with array wrapper", JsonShaping::Wrapped),
    ("with wrapper", JsonShaping::Wrapped),
];

fn named(ty: &str, position: usize) -> TypeName {
    TypeName::built_in(ty, Vec::new(), position)
}

fn standard_call(name: &str, options: &[&str], arguments: impl IntoIterator<Item = Expr>, position: usize) -> Expr {
    let options: Vec<&str> = options.iter().copied().filter(|option| !option.is_empty()).collect();
    let arguments = [ExprKind::String(options.join(" ")).at(position)].into_iter().chain(arguments).collect();
    Expr::built_in_call(&[SQL_JSON, name].concat(), arguments, position)
}

impl Parser<'_> {
    /// The call that starts with `word`, which is one of the keywords that begin with `json`.
    pub(super) fn json_call(&mut self, word: &str) -> Result<Expr> {
        let position = self.position();
        if word == "json_table" {
            return Err(Error::syntax("JSON_TABLE can stand only in FROM").at(position));
        }
        self.advance();
        self.expect_symbol("(")?;
        let (mut call, returning) = match word {
            "json_object" | "json_array" => self.constructor(word, position)?,
            "json_objectagg" | "json_arrayagg" => self.aggregation(word, position)?,
            "json_exists" => (self.path_call(JsonFunction::Exists, position)?, None),
            "json_value" => (self.path_call(JsonFunction::Value, position)?, None),
            "json_query" => (self.path_call(JsonFunction::Query, position)?, None),
            "json_scalar" => (standard_call(word, &[], [self.expression()?], position), None),
            "json_serialize" => (standard_call(word, &[], [self.json_value()?], position), self.returning_type()?),
            _ => {
                let text = self.json_value()?;
                (standard_call(word, &[self.uniqueness()], [text], position), None)
            }
        };
        self.expect_symbol(")")?;
        if let ExprKind::Call(call) = &mut call.kind {
            if word.ends_with("agg") {
                self.aggregate_clauses(call)?;
            }
            let constructs = word.contains("array") || word.contains("object") || word == "json_serialize";
            call.json = (constructs && call.name.name != word)
                .then(|| Box::new(JsonConstructor { keyword: word.into(), returning }));
        }
        Ok(call)
    }

    /// What follows `IS [NOT] JSON`.
    pub(super) fn json_test(&mut self, operand: Expr, position: usize) -> Expr {
        let shape = self.eat_one_of(&[("value", ""), ("scalar", "SCALAR"), ("array", "ARRAY"), ("object", "OBJECT")]);
        standard_call("is_json", &[shape.unwrap_or_default(), self.uniqueness()], [operand], position)
    }

    /// If FORMAT JSON follows, its ENCODING clause, which may be empty.
    pub(super) fn json_format(&mut self) -> Result<Option<&'static str>> {
        if !self.eat("format json") {
            return Ok(None);
        } else if !self.eat("encoding") {
            return Ok(Some(""));
        }
        let position = self.position();
        match &*self.identifier()? {
            "utf8" => Ok(Some("ENCODING UTF8")),
            "utf16" | "utf32" => Err(Error::unsupported("a JSON encoding other than UTF8").at(position)),
            other => Err(error!(INVALID_PARAMETER_VALUE, "unrecognized JSON encoding: {other}").at(position)),
        }
    }

    fn formatted(&mut self, value: Expr) -> Result<Expr> {
        let position = value.position;
        Ok(match self.json_format()? {
            Some(encoding) => standard_call("json_format", &[encoding], [value], position),
            None => value,
        })
    }

    pub(super) fn json_value(&mut self) -> Result<Expr> {
        self.expression().and_then(|value| self.formatted(value))
    }

    fn returning_type(&mut self) -> Result<Option<TypeName>> {
        self.after("returning", |parser| match (parser.type_name()?, parser.json_format()?) {
            (ty, Some(encoding)) if !encoding.is_empty() && ty.name.name != "bytea" => {
                Err(Error::unsupported("ENCODING for a result that is not bytea").at(ty.name.position))
            }
            (ty, _) => Ok(ty),
        })
    }

    fn uniqueness(&mut self) -> &'static str {
        let words = self.eat_one_of(&[("with unique", "WITH UNIQUE KEYS"), ("without unique", "")]);
        words.inspect(|_| _ = self.eat("keys")).unwrap_or_default()
    }

    /// Whether NULLs are left out.
    fn omits_nulls(&mut self, by_default: bool) -> bool {
        NULL_RULES.into_iter().position(|words| self.eat(words)).map_or(by_default, |rule| rule == 1)
    }

    fn member(&mut self, key: Expr) -> Result<[Expr; 2]> {
        if !self.eat("value") {
            self.expect_symbol(":")?;
        }
        Ok([key, self.json_value()?])
    }

    fn constructor(&mut self, word: &str, position: usize) -> Result<(Expr, Option<TypeName>)> {
        let (is_array, mut items) = (word == "json_array", Vec::new());
        if is_array && self.at_query() {
            let rows = ExprKind::ArraySubquery(Box::new(self.query()?)).at(position);
            let format = self.json_format()?.map_or(["", ""], |encoding| ["FORMAT JSON", encoding]);
            return Ok((standard_call("json_array_of", &format, [rows], position), self.returning_type()?));
        }
        while !self.at_symbol(")") && !self.at("returning") && (items.is_empty() || self.eat_symbol(",")) {
            match self.expression()? {
                first if is_array => items.push(self.formatted(first)?),
                // PostgreSQL's older function of this name takes arrays.
                first if items.is_empty() && (self.at_symbol(",") || self.at_symbol(")")) => {
                    let second = self.eat_symbol(",").then(|| self.expression()).transpose()?;
                    return Ok((
                        Expr::built_in_call(word, [first].into_iter().chain(second).collect(), position),
                        None,
                    ));
                }
                key => items.extend(self.member(key)?),
            }
        }
        let rule = NULL_RULES[usize::from(self.omits_nulls(is_array))].to_uppercase();
        let options = [if items.is_empty() { "" } else { &rule }, if is_array { "" } else { self.uniqueness() }];
        Ok((standard_call(word, &options, items, position), self.returning_type()?))
    }

    /// These have exact equivalents among PostgreSQL's own aggregates.
    fn aggregation(&mut self, word: &str, position: usize) -> Result<(Expr, Option<TypeName>)> {
        let is_array = word == "json_arrayagg";
        let first = match self.expression()? {
            untyped if is_array && matches!(untyped.kind, ExprKind::Null | ExprKind::String(_)) => {
                untyped.cast(named("text", position), position)
            }
            first => first,
        };
        let arguments = if is_array { vec![self.formatted(first)?] } else { self.member(first)?.into() };
        let order_by = if is_array { self.order_by()? } else { Vec::new() };
        let strict = if self.omits_nulls(is_array) { "_strict" } else { "" };
        let unique = if is_array || self.uniqueness().is_empty() { "" } else { "_unique" };
        let returning = self.returning_type()?;
        let is_binary = returning.as_ref().is_some_and(|ty| ty.name.name == "jsonb" && !ty.array);
        let family = if is_binary { "jsonb" } else { "json" };
        let name = [family, if is_array { "_agg" } else { "_object_agg" }, unique, strict].concat();
        let call = Call { order_by, ..Call::new(Name::built_in(&name, position), arguments) };
        Ok((ExprKind::Call(Box::new(call)).at(position), returning))
    }

    /// Those ON EMPTY and ON ERROR, where they are given. `takes` is as [`JsonFunction::takes`].
    pub(super) fn behaviours(
        &mut self,
        takes: impl Fn(&JsonBehaviour, bool) -> bool,
    ) -> Result<[Option<JsonBehaviour>; 2]> {
        let mut given = [None, None];
        while !matches!(self.symbol(0), ")" | ",") && given[1].is_none() {
            let position = self.position();
            let behaviour = match () {
                () if self.eat("error") => JsonBehaviour::Error,
                () if self.eat("default") => JsonBehaviour::Default(Box::new(self.expression()?)),
                () if self.eat("null") => JsonBehaviour::Null,
                () if self.eat("unknown") => JsonBehaviour::Unknown,
                () if self.eat("empty object") => JsonBehaviour::EmptyObject,
                () if self.eat("empty array") || self.eat("empty") => JsonBehaviour::EmptyArray,
                () if self.eat("true") => JsonBehaviour::Truth(true),
                () => self.expect("false").map(|()| JsonBehaviour::Truth(false))?,
            };
            let on_empty = given[0].is_none() && self.eat("on empty");
            if !on_empty {
                self.expect("on error")?;
            }
            if !takes(&behaviour, on_empty) {
                let event = if on_empty { "EMPTY" } else { "ERROR" };
                return Err(Error::syntax(format!("invalid ON {event} behavior")).at(position));
            }
            given[usize::from(!on_empty)] = Some(behaviour);
        }
        Ok(given)
    }

    pub(super) fn passing(&mut self) -> Result<Vec<(String, Expr)>> {
        let variable = |parser: &mut Self| {
            let value = parser.json_value()?;
            parser.expect("as")?;
            Ok((parser.label()?, value))
        };
        Ok(self.after("passing", |parser| parser.list(variable))?.unwrap_or_default())
    }

    /// The WRAPPER and QUOTES clauses, if either is given.
    pub(super) fn json_shaping(&mut self) -> Result<Option<JsonShaping>> {
        let (position, wrapper) = (self.position(), self.eat_one_of(&WRAPPERS));
        let quotes = self.eat_one_of(&[("keep quotes", JsonShaping::Plain), ("omit quotes", JsonShaping::Unquoted)]);
        match (wrapper, quotes.inspect(|_| _ = self.eat("on scalar string"))) {
            (None | Some(JsonShaping::Plain), _) => Ok(quotes.or(wrapper)),
            (_, Some(JsonShaping::Unquoted)) => {
                Err(Error::syntax("OMIT QUOTES cannot be combined with WITH WRAPPER").at(position))
            }
            _ => Ok(wrapper),
        }
    }

    fn path_call(&mut self, function: JsonFunction, position: usize) -> Result<Expr> {
        let document = self.json_value()?;
        self.expect_symbol(",")?;
        let (path, variables) = (self.expression()?, self.passing()?);
        let returning = match function {
            JsonFunction::Query => self.returning_type()?,
            JsonFunction::Value => self.after("returning", Self::type_name)?,
            JsonFunction::Exists => None,
        };
        let shaping = if function == JsonFunction::Query { self.json_shaping()? } else { None };
        let behaviours = self.behaviours(|behaviour, on_empty| function.takes(behaviour, on_empty))?;
        let query = JsonQuery { function, document, path, variables, returning, shaping, behaviours };
        Ok(ExprKind::JsonQuery(Box::new(query)).at(position))
    }
}
