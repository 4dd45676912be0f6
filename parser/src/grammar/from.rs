//! The FROM clause: tables, subqueries, functions and joins.

use cottle_types::{Error, Result};

use crate::syntax::*;
use crate::{Parser, Reservation};

impl Parser<'_> {
    pub(super) fn table_references(&mut self) -> Result<Vec<FromItem>> {
        self.list(Self::table_reference)
    }

    /// A table's name. No table has descendants, so ONLY and `*` mean the same.
    pub fn relation(&mut self) -> Result<Name> {
        if self.eat("only") {
            return if self.at_symbol("(") { self.parenthesized(Self::name) } else { self.name() };
        }
        let name = self.name()?;
        self.eat_symbol("*");
        Ok(name)
    }

    fn table_reference(&mut self) -> Result<FromItem> {
        self.nested(|parser| {
            let mut left = parser.table_primary()?;
            while matches!(parser.word(0), "join" | "cross" | "natural" | "inner" | "left" | "right" | "full") {
                left = parser.join(left)?;
                parser.grow()?;
            }
            Ok(left)
        })
    }

    fn join(&mut self, left: FromItem) -> Result<FromItem> {
        let position = self.position();
        let cross = self.eat("cross");
        let natural = !cross && self.eat("natural");
        let sides = [("left", JoinKind::Left), ("right", JoinKind::Right), ("full", JoinKind::Full)];
        let side = if cross || self.eat("inner") { None } else { self.eat_one_of(&sides) };
        if side.is_some() {
            self.eat("outer");
        }
        self.expect("join")?;
        let (right, condition) = match (cross, natural) {
            (true, _) => (self.table_primary()?, JoinCondition::Cross),
            (_, true) => (self.table_primary()?, JoinCondition::Natural),
            // In `a JOIN b JOIN c ON x ON y`, the right side is itself a join.
            _ => (self.table_reference()?, self.join_condition()?),
        };
        let join = Join { kind: side.unwrap_or(JoinKind::Inner), left, right, condition };
        Ok(FromItem { source: Source::Join(Box::new(join)), alias: None, position })
    }

    fn join_condition(&mut self) -> Result<JoinCondition> {
        if self.eat("on") {
            return self.expression().map(JoinCondition::On);
        }
        self.expect("using")?;
        let columns = self.parenthesized_list(Self::identifier)?;
        Ok(JoinCondition::Using { columns, alias: self.after("as", Self::identifier)? })
    }

    fn table_primary(&mut self) -> Result<FromItem> {
        let lateral = self.eat("lateral");
        let position = self.position();
        let source = if self.at_symbol("(") {
            self.parenthesized(|parser| parser.subquery_or_join(lateral))?
        } else if self.at("json_table") && self.symbol(1) == "(" {
            self.advance();
            Source::Json(Box::new(self.parenthesized(Self::json_table)?))
        } else if self.at("xmltable") && self.symbol(1) == "(" {
            return Err(self.unsupported("XMLTABLE"));
        } else if self.at_table_function() {
            return self.table_functions();
        } else if lateral {
            return Err(self.unexpected());
        } else {
            Source::Table(self.relation()?)
        };
        let alias = match self.eat("as") || (self.at_identifier() && !self.at("format json")) {
            true => Some(Alias { name: self.identifier()?, columns: self.column_names()? }),
            false => None,
        };
        let source = match source {
            Source::Table(name) if self.eat("tablesample") => Source::Sampled(name, self.sample()?),
            other => other,
        };
        Ok(FromItem { source, alias, position })
    }

    fn sample(&mut self) -> Result<Box<Sample>> {
        let method = self.name()?;
        if !matches!(&*method.name, "system" | "bernoulli") {
            return Err(
                cottle_types::error!(UNDEFINED_OBJECT, "sampling method {method} does not exist").at(method.position)
            );
        }
        let argument = |parser: &mut Self| parser.parenthesized(Self::expression);
        Ok(Box::new(Sample {
            by_page: method.name == "system",
            percent: argument(self)?,
            seed: self.after("repeatable", argument)?,
        }))
    }

    fn subquery_or_join(&mut self, lateral: bool) -> Result<Source> {
        let query = if lateral || self.at_query() {
            self.query()?
        } else {
            match self.table_reference()? {
                FromItem { source: join @ Source::Join(_), alias: None, .. } => return Ok(join),
                FromItem { source: Source::Subquery { query, lateral: false }, alias: None, .. } => {
                    self.rest_of_query(*query)?
                }
                _ => return Err(self.unexpected()),
            }
        };
        Ok(Source::Subquery { query: Box::new(query), lateral })
    }

    fn at_table_function(&self) -> bool {
        let word = self.word(0);
        let is_value = word.starts_with("current_") || word.starts_with("localtime") || word.ends_with("user");
        word != "only"
            && (self.symbol(1) == "("
                || (self.symbol(1) == "." && self.symbol(3) == "(")
                || self.at("rows from")
                || (is_value && self.reservation(0) != Some(Reservation::None)))
    }

    fn table_functions(&mut self) -> Result<FromItem> {
        let position = self.position();
        let mut functions = if self.eat("rows from") {
            self.parenthesized_list(|parser| {
                let call = parser.table_function_call()?;
                Ok(TableFunction { call, columns: parser.after("as", Self::column_definitions)?.unwrap_or_default() })
            })?
        } else {
            vec![TableFunction { call: self.table_function_call()?, columns: Vec::new() }]
        };
        let ordinality = self.eat("with ordinality");
        let explicit = self.eat("as");
        let named = (explicit && !self.at_symbol("(")) || (self.at_identifier() && !self.at("format json"));
        let mut alias = if named { Some(Alias { name: self.identifier()?, columns: Vec::new() }) } else { None };
        let typed = self.at_symbol("(") && self.reservation(2).is_some();
        if typed && (explicit || named) {
            match functions.as_mut_slice() {
                [only] if only.columns.is_empty() && !ordinality => only.columns = self.column_definitions()?,
                _ => {
                    return Err(Error::syntax(
                        "a column definition list here must be the only one, of the only function",
                    )
                    .with_hint("Put each function's column definition list inside ROWS FROM().")
                    .at(self.position()));
                }
            }
        } else if let Some(alias) = &mut alias {
            alias.columns = self.column_names()?;
        }
        Ok(FromItem { source: Source::Functions { functions, ordinality }, alias, position })
    }

    fn table_function_call(&mut self) -> Result<Expr> {
        let call = self.operand()?;
        match &call.kind {
            ExprKind::Call(inner) if inner.over.is_some() || inner.filter.is_some() || inner.within_group => {
                Err(Error::syntax("a function in FROM takes no OVER, FILTER or WITHIN GROUP").at(call.position))
            }
            ExprKind::Call(_) | ExprKind::Form(..) | ExprKind::Cast(..) | ExprKind::Now { .. } => Ok(call),
            ExprKind::JsonQuery(_) | ExprKind::Xml(_) => Ok(call),
            _ => Err(self.unexpected()),
        }
    }

    fn column_definitions(&mut self) -> Result<Vec<ResultDefinition>> {
        self.parenthesized_list(|parser| {
            let (name, ty) = (parser.identifier()?, parser.type_name()?);
            Ok(ResultDefinition { name, ty, collation: crate::command::collation(parser)? })
        })
    }
}
