//! Queries: WITH, SELECT, VALUES, set operations, and the clauses that follow them.

use cottle_types::{Error, Result};

use crate::Parser;
use crate::keyword::needs_as;
use crate::syntax::*;

impl Parser<'_> {
    /// A query or a write.
    pub fn statement(&mut self) -> Result<Query> {
        let position = self.position();
        let with = self.after("with", Self::with)?;
        let query = match self.write()? {
            Some(Body::Merge(_)) if with.as_ref().is_some_and(|with| with.recursive) => {
                return Err(Error::syntax("MERGE cannot have WITH RECURSIVE").at(position));
            }
            Some(body) => Query::new(body, position),
            None => self.query_after_with()?,
        };
        attach(with, query, position)
    }

    /// A query that only reads, though its WITH may write.
    pub fn query(&mut self) -> Result<Query> {
        let position = self.position();
        let with = self.after("with", Self::with)?;
        attach(with, self.query_after_with()?, position)
    }

    /// Whether a keyword that starts a query comes next.
    pub fn at_query(&self) -> bool {
        matches!(self.word(0), "select" | "with" | "table") || (self.word(0) == "values" && self.symbol(1) == "(")
    }

    fn query_after_with(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let first = parser.set_operand()?;
            parser.rest_of_query(first)
        })
    }

    /// The set operations and clauses that follow a query's first operand.
    pub(super) fn rest_of_query(&mut self, first: Query) -> Result<Query> {
        let mut query = self.intersections(first)?;
        while let Some(operator) = self.eat_one_of(&[("union", SetOperator::Union), ("except", SetOperator::Except)]) {
            let all = !self.eat("distinct") && self.eat("all");
            let right = self.nested(|parser| {
                let right = parser.set_operand()?;
                parser.intersections(right)
            })?;
            query = self.combine(query, operator, all, right)?;
        }
        if self.at("order by") {
            self.only_once(!query.order_by.is_empty(), "ORDER BY")?;
            query.order_by = self.order_by()?;
        }
        while self.limit(&mut query)? || self.locking(&mut query)? {}
        if query.with_ties && query.order_by.is_empty() {
            return Err(Error::syntax("WITH TIES cannot be specified without ORDER BY clause").at(query.position));
        }
        if query.with_ties && query.locking.iter().any(|locking| locking.wait == LockWait::SkipLocked) {
            return Err(Error::syntax("SKIP LOCKED and WITH TIES cannot be used together").at(query.position));
        }
        Ok(query)
    }

    fn intersections(&mut self, mut query: Query) -> Result<Query> {
        while self.eat("intersect") {
            let all = !self.eat("distinct") && self.eat("all");
            let right = self.set_operand()?;
            query = self.combine(query, SetOperator::Intersect, all, right)?;
        }
        Ok(query)
    }

    fn combine(&mut self, mut left: Query, operator: SetOperator, all: bool, right: Query) -> Result<Query> {
        if left.is_bare()
            && let Body::SetOperation { operator: same, all: same_all, operands } = &mut left.body
            && (*same, *same_all) == (operator, all)
        {
            operands.push(right);
            return Ok(left);
        }
        self.grow()?;
        let position = left.position;
        Ok(Query::new(Body::SetOperation { operator, all, operands: vec![left, right] }, position))
    }

    fn set_operand(&mut self) -> Result<Query> {
        let position = self.position();
        let body = if self.eat("select") {
            Body::Select(self.select()?)
        } else if self.eat("values") {
            Body::Values(self.list(|parser| parser.parenthesized_list(Self::expression))?)
        } else if self.eat("table") {
            let items = vec![SelectItem { expr: ExprKind::Star(Vec::new()).at(position), alias: None }];
            let from = vec![FromItem { source: Source::Table(self.relation()?), alias: None, position }];
            Body::Select(Box::new(Select { items, from, ..Select::default() }))
        } else {
            return self.parenthesized(Self::query);
        };
        Ok(Query::new(body, position))
    }

    fn select(&mut self) -> Result<Box<Select>> {
        let mut select = Box::<Select>::default();
        if !self.eat("all") && self.eat("distinct") {
            let on = self.after("on", |parser| parser.parenthesized_list(Self::expression))?;
            select.distinct = Some(on.unwrap_or_default());
        }
        let empty = self.at_end() || self.at_symbol(")") || (needs_as(self.word(0)) && self.at_clause_keyword());
        if select.distinct.is_some() || !empty {
            select.items = self.list(Self::select_item)?;
        }
        select.into = self.after("into", Self::select_into)?;
        select.from = self.after("from", Self::table_references)?.unwrap_or_default();
        select.filter = self.after("where", Self::expression)?;
        if self.eat("group") {
            self.expect("by")?;
            select.group_distinct = !self.eat("all") && self.eat("distinct");
            select.group_by = self.list(Self::group_item)?;
        }
        select.having = self.after("having", Self::expression)?;
        if self.eat("window") {
            select.windows = self.list(|parser| {
                let name = parser.identifier()?;
                parser.expect("as")?;
                Ok((name, parser.window()?))
            })?;
        }
        Ok(select)
    }

    fn at_clause_keyword(&self) -> bool {
        self.reservation(0) == Some(crate::Reservation::Full) && self.word(0) != "array"
    }

    pub(super) fn select_item(&mut self) -> Result<SelectItem> {
        let position = self.position();
        if self.eat_symbol("*") {
            return Ok(SelectItem { expr: ExprKind::Star(Vec::new()).at(position), alias: None });
        }
        let expr = self.expression()?;
        let labelled =
            self.eat("as") || (self.reservation(0).is_some() && !needs_as(self.word(0)) && !self.at("format json"));
        Ok(SelectItem { expr, alias: if labelled { Some(self.label()?) } else { None } })
    }

    fn select_into(&mut self) -> Result<Into> {
        let is_marker = |parser: &Self| parser.word(1) != "from" && parser.reservation(1).is_some();
        let markers = ["local temporary", "local temp", "global temporary", "global temp", "temporary", "temp"];
        let temporary = is_marker(self) && markers.iter().any(|marker| self.eat(marker));
        if !temporary && is_marker(self) {
            self.eat("unlogged");
        }
        self.eat("table");
        Ok(Into { table: self.name()?, temporary })
    }

    fn group_item(&mut self) -> Result<GroupItem> {
        let position = self.position();
        if self.at_symbol("(") && self.symbol(1) == ")" {
            self.parenthesized(|_| Ok(()))?;
            return Ok(GroupItem::Expr(ExprKind::Row { fields: Vec::new(), explicit: false }.at(position)));
        }
        if self.eat("grouping sets") {
            return self.nested(|parser| parser.parenthesized_list(Self::group_item)).map(GroupItem::Sets);
        }
        match self.symbol(1) {
            "(" if self.eat("rollup") => self.parenthesized_list(Self::expression).map(GroupItem::Rollup),
            "(" if self.eat("cube") => self.parenthesized_list(Self::expression).map(GroupItem::Cube),
            _ => self.expression().map(GroupItem::Expr),
        }
    }

    /// The items of an ORDER BY clause, if one comes next.
    pub(super) fn order_by(&mut self) -> Result<Vec<OrderItem>> {
        Ok(self.after("order by", |parser| parser.list(Self::order_item))?.unwrap_or_default())
    }

    pub(super) fn order_item(&mut self) -> Result<OrderItem> {
        let expr = self.expression()?;
        let (descending, is_bytewise) = if self.eat("using") {
            let position = self.position();
            match &*self.operator_name()?.symbol {
                "<" => (false, false),
                ">" => (true, false),
                "~<~" => (false, true),
                "~>~" => (true, true),
                other => {
                    let message = format!("operator {other} is not a valid ordering operator");
                    return Err(Error::new(cottle_types::SqlState::WRONG_OBJECT_TYPE, message).at(position));
                }
            }
        } else {
            (!self.eat("asc") && self.eat("desc"), false)
        };
        let nulls_first = self.eat_one_of(&[("nulls first", true), ("nulls last", false)]).unwrap_or(descending);
        Ok(OrderItem { expr, descending, nulls_first, is_bytewise })
    }

    fn only_once(&self, seen: bool, clause: &str) -> Result<()> {
        if seen {
            Err(Error::syntax(format!("multiple {clause} clauses not allowed")).at(self.position()))
        } else {
            Ok(())
        }
    }

    /// Takes one LIMIT, OFFSET or FETCH clause, if one comes next.
    fn limit(&mut self, query: &mut Query) -> Result<bool> {
        let position = self.position();
        let rows = [("rows", ()), ("row", ())];
        if self.eat("offset") {
            self.only_once(query.offset.is_some(), "OFFSET")?;
            query.offset = Some(Box::new(self.expression()?));
            self.eat_one_of(&rows);
            return Ok(true);
        }
        let count = if self.eat("limit all") {
            ExprKind::Null.at(position)
        } else if self.eat("limit") {
            self.expression()?
        } else if self.eat("fetch first") || self.eat("fetch next") {
            let count = match self.word(0) {
                "row" | "rows" => ExprKind::Number { digits: "1".into(), negative: false }.at(position),
                _ => self.restricted_expression()?,
            };
            self.eat_one_of(&rows).ok_or_else(|| self.unexpected())?;
            query.with_ties =
                self.eat_one_of(&[("only", false), ("with ties", true)]).ok_or_else(|| self.unexpected())?;
            count
        } else {
            return Ok(false);
        };
        self.only_once(query.limit.is_some(), "LIMIT")?;
        query.limit = Some(Box::new(count));
        Ok(true)
    }

    /// Takes one FOR clause, if one comes next.
    fn locking(&mut self, query: &mut Query) -> Result<bool> {
        if !self.eat("for") {
            return Ok(false);
        }
        if self.eat("read only") {
            return Ok(true);
        }
        let strength = self.eat_one_of(&[
            ("update", LockStrength::Update),
            ("no key update", LockStrength::NoKeyUpdate),
            ("share", LockStrength::Share),
            ("key share", LockStrength::KeyShare),
        ]);
        query.locking.push(Locking {
            strength: strength.ok_or_else(|| self.unexpected())?,
            tables: self.after("of", |parser| parser.list(Self::name))?.unwrap_or_default(),
            wait: self
                .eat_one_of(&[("nowait", LockWait::NoWait), ("skip locked", LockWait::SkipLocked)])
                .unwrap_or(LockWait::Wait),
        });
        Ok(true)
    }

    fn with(&mut self) -> Result<With> {
        let recursive = self.word(1) != "as" && self.symbol(1) != "(" && self.eat("recursive");
        Ok(With { recursive, tables: self.list(|parser| parser.nested(Self::common_table))? })
    }

    fn common_table(&mut self) -> Result<CommonTable> {
        let (position, name, columns) = (self.position(), self.identifier()?, self.column_names()?);
        self.expect("as")?;
        Ok(CommonTable {
            name,
            columns,
            materialized: self.eat_one_of(&[("materialized", true), ("not materialized", false)]),
            query: self.parenthesized(Self::statement)?,
            search: self.after("search", Self::search)?,
            cycle: self.after("cycle", Self::cycle)?,
            position,
        })
    }

    /// `(a, b)` if it comes next, else no names.
    pub fn column_names(&mut self) -> Result<Vec<String>> {
        if self.at_symbol("(") { self.parenthesized_list(Self::identifier) } else { Ok(Vec::new()) }
    }

    fn search(&mut self) -> Result<Search> {
        let breadth_first = self.eat_one_of(&[("breadth", true), ("depth", false)]).ok_or_else(|| self.unexpected())?;
        self.expect("first by")?;
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        Ok(Search { breadth_first, columns, sequence: self.identifier()? })
    }

    fn cycle(&mut self) -> Result<Cycle> {
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        let (position, mark) = (self.position(), self.identifier()?);
        let (mut marked, mut unmarked) = (ExprKind::Bool(true).at(position), ExprKind::Bool(false).at(position));
        if self.eat("to") {
            marked = self.cycle_mark()?;
            self.expect("default")?;
            unmarked = self.cycle_mark()?;
        }
        self.expect("using")?;
        Ok(Cycle { columns, mark, marked, unmarked, path: self.identifier()? })
    }

    /// A constant. PostgreSQL prints it with a cast, which it then refuses to read.
    fn cycle_mark(&mut self) -> Result<Expr> {
        let mut mark = self.operand()?;
        while self.at_symbol("::") {
            let position = self.position();
            self.advance();
            mark = mark.cast(self.type_name()?, position);
        }
        Ok(mark)
    }
}

fn attach(with: Option<With>, mut query: Query, position: usize) -> Result<Query> {
    if with.is_some() {
        if query.with.is_some() {
            return Err(Error::syntax("multiple WITH clauses not allowed").at(position));
        }
        query.with = with;
    }
    Ok(query)
}
