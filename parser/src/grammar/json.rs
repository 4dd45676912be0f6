//! The SQL/JSON constructors, query functions and `IS JSON`.
//!
//! Each becomes a call of the built-in whose name is its own after [`SQL_JSON`]. The first argument lists the call's
//! options in the standard's words, and RETURNING is a cast around the call.

use cottle_types::{Error, Result};

use crate::Parser;
use crate::syntax::*;

const NULL_RULES: [&str; 2] = ["null on null", "absent on null"];
const WRAPPERS: [(&str, &str); 8] = [
    ("without array wrapper", ""),
    ("without wrapper", ""),
    ("with conditional array wrapper", "WITH CONDITIONAL WRAPPER"),
    ("with conditional wrapper", "WITH CONDITIONAL WRAPPER"),
    ("with unconditional array wrapper", "WITH WRAPPER"),
    ("with unconditional wrapper", "WITH WRAPPER"),
    ("with array wrapper", "WITH WRAPPER"),
    ("with wrapper", "WITH WRAPPER"),
];

fn named(ty: &str, position: usize) -> TypeName {
    TypeName::built_in(ty, Vec::new(), position)
}

fn standard_call(name: &str, options: &[&str], arguments: impl IntoIterator<Item = Expr>, position: usize) -> Expr {
    let options: Vec<&str> = options.iter().copied().filter(|option| !option.is_empty()).collect();
    let arguments = [ExprKind::String(options.join(" ")).at(position)].into_iter().chain(arguments).collect();
    Expr::built_in_call(&[SQL_JSON, name].concat(), arguments, position)
}

/// What ON EMPTY or ON ERROR asks for: a value, or else an error.
type Behaviour = Option<Expr>;

impl Parser<'_> {
    /// The call that starts with `word`, which is one of the keywords that begin with `json`.
    pub(super) fn json_call(&mut self, word: &str) -> Result<Expr> {
        let position = self.position();
        if word == "json_table" {
            return Err(self.unsupported("JSON_TABLE"));
        }
        self.advance();
        self.expect_symbol("(")?;
        let (mut call, returning) = match word {
            "json_object" | "json_array" => self.constructor(word, position)?,
            "json_objectagg" | "json_arrayagg" => self.aggregation(word, position)?,
            "json_exists" | "json_value" | "json_query" => self.path_call(word, position)?,
            "json_scalar" => (standard_call(word, &[], [self.expression()?], position), None),
            "json_serialize" => (standard_call(word, &[], [self.json_value()?], position), self.returning_type()?),
            _ => {
                let text = self.json_value()?.cast(named("text", position), position);
                (standard_call(word, &[self.uniqueness()], [text], position), None)
            }
        };
        self.expect_symbol(")")?;
        if let (ExprKind::Call(call), true) = (&mut call.kind, word.ends_with("agg")) {
            self.aggregate_clauses(call)?;
        }
        Ok(match returning {
            Some(ty) => call.cast(ty, position),
            None => call,
        })
    }

    /// What follows `IS [NOT] JSON`.
    pub(super) fn json_test(&mut self, operand: Expr, position: usize) -> Expr {
        let shape = self.eat_one_of(&[("value", ""), ("scalar", "SCALAR"), ("array", "ARRAY"), ("object", "OBJECT")]);
        standard_call("is_json", &[shape.unwrap_or_default(), self.uniqueness()], [operand], position)
    }

    fn json_format(&mut self) -> Result<bool> {
        let is_given = self.eat("format json");
        if is_given && self.eat("encoding") && !self.eat("utf8") {
            return Err(self.unsupported("a JSON encoding other than UTF8"));
        }
        Ok(is_given)
    }

    fn formatted(&mut self, value: Expr) -> Result<Expr> {
        let position = value.position;
        Ok(if self.json_format()? { value.cast(named("json", position), position) } else { value })
    }

    fn json_value(&mut self) -> Result<Expr> {
        self.expression().and_then(|value| self.formatted(value))
    }

    fn returning_type(&mut self) -> Result<Option<TypeName>> {
        self.after("returning", |parser| parser.type_name().and_then(|ty| parser.json_format().map(|_| ty)))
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
            return Ok((standard_call("json_array_of", &[], [rows], position), self.returning_type()?));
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
        let first = self.expression()?;
        let arguments = if is_array { vec![self.formatted(first)?] } else { self.member(first)?.into() };
        let order_by = if is_array { self.order_by()? } else { Vec::new() };
        let strict = if self.omits_nulls(is_array) { "_strict" } else { "" };
        let unique = if is_array || self.uniqueness().is_empty() { "" } else { "_unique" };
        let name = [if is_array { "json_agg" } else { "json_object_agg" }, unique, strict].concat();
        let call = Call { order_by, ..Call::new(Name::built_in(&name, position), arguments) };
        Ok((ExprKind::Call(Box::new(call)).at(position), self.returning_type()?))
    }

    /// Those ON EMPTY and ON ERROR, where they are given.
    fn behaviours(&mut self, position: usize) -> Result<[Option<Behaviour>; 2]> {
        let mut given = [None, None];
        let text = |text: &str| Some(ExprKind::String(text.into()).at(position));
        while !self.at_symbol(")") && given[1].is_none() {
            let behaviour = match () {
                () if self.eat("error") => None,
                () if self.eat("default") => Some(self.expression()?),
                () if self.eat("null") || self.eat("unknown") => Some(ExprKind::Null.at(position)),
                () if self.eat("empty object") => text("{}"),
                () if self.eat("empty array") || self.eat("empty") => text("[]"),
                () if self.eat("true") => text("true"),
                () => self.expect("false").map(|()| text("false"))?,
            };
            let event =
                if given[0].is_none() && self.eat("on empty") { 0 } else { self.expect("on error").map(|()| 1)? };
            given[event] = Some(behaviour);
        }
        Ok(given)
    }

    /// The arguments are the document, the path, the variables, and the values ON EMPTY and ON ERROR.
    fn path_call(&mut self, word: &str, position: usize) -> Result<(Expr, Option<TypeName>)> {
        let document = self.json_value()?.cast(named("jsonb", position), position);
        self.expect_symbol(",")?;
        let path = self.expression()?.cast(named("jsonpath", position), position);
        let variable = |parser: &mut Self| {
            let value = parser.json_value()?;
            parser.expect("as")?;
            Ok([ExprKind::String(parser.label()?).at(position), value])
        };
        let variables = self.after("passing", |parser| parser.list(variable))?.unwrap_or_default().concat();
        let (is_test, is_query) = (word == "json_exists", word == "json_query");
        let returning = if is_test { None } else { self.returning_type()? };
        let ty = returning.unwrap_or_else(|| {
            named(
                if is_test {
                    "bool"
                } else if is_query {
                    "jsonb"
                } else {
                    "text"
                },
                position,
            )
        });
        let wrapper = is_query.then(|| self.eat_one_of(&WRAPPERS)).flatten().unwrap_or_default();
        let quotes =
            is_query.then(|| self.eat_one_of(&[("keep quotes", ""), ("omit quotes", "OMIT QUOTES")])).flatten();
        let quotes = quotes.inspect(|_| _ = self.eat("on scalar string")).unwrap_or_default();
        if !wrapper.is_empty() && !quotes.is_empty() {
            return Err(
                Error::syntax("SQL/JSON QUOTES behavior must not be specified when WITH WRAPPER is used").at(position)
            );
        }
        let given = self.behaviours(position)?;
        if is_test && given[0].is_some() {
            return Err(Error::syntax("JSON_EXISTS takes no ON EMPTY").at(position));
        }
        let raises = |event: usize, words| if matches!(given[event], Some(None)) { words } else { "" };
        let options = [wrapper, quotes, raises(0, "ERROR ON EMPTY"), raises(1, "ERROR ON ERROR")];
        let usual = || if is_test { ExprKind::Bool(false) } else { ExprKind::Null }.at(position);
        let values = given.map(|behaviour| behaviour.flatten().unwrap_or_else(usual).cast(ty.clone(), position));
        let arguments =
            [document, path, Expr::built_in_call("jsonb_build_object", variables, position)].into_iter().chain(values);
        Ok((standard_call(word, &options, arguments, position), Some(ty).filter(|ty| !ty.modifiers.is_empty())))
    }
}
