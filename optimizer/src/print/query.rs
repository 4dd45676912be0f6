//! Queries.

use cottle_parser::syntax::{Body, Expr, ExprKind as Syntax, GroupItem, Query, Select, SelectItem, SetOperator, With};
use cottle_types::quote_identifier;

use super::value::Element;
use super::{Printer, STEP, write};
use crate::bind::{ColumnNote, column_name};

/// One column of a select list whose stars are expanded.
#[derive(Clone)]
struct Item<'q> {
    name: String,
    /// The name that it is printed with, which a view's list of columns may have replaced.
    printed: String,
    /// A set operation's column is known only by its name.
    element: Option<Element<'q>>,
    column: Option<&'q ColumnNote>,
}

/// The query that names a set operation's columns.
fn first_operand(mut query: &Query) -> &Query {
    while let Body::SetOperation { operands, .. } = &query.body {
        query = &operands[0];
    }
    query
}

impl<'p> Printer<'p> {
    /// `names` replace those of the first columns. With none at all, nobody sees the columns' names.
    pub(super) fn query(&mut self, query: &Query, names: Option<&[String]>) {
        if cottle_types::check_stack().is_err() {
            return self.push("(too deeply nested)");
        }
        let outer = (self.indent, self.qualifies, self.common_tables.len());
        let (join_names, is_later) = (self.join_names.len(), self.is_later_operand);
        let tables = query.with.iter().flat_map(|with| &with.tables);
        self.common_tables.extend(tables.map(|table| (table.name.clone(), true)));
        let from = if let Body::Select(select) = &query.body { &select.from[..] } else { &[] };
        match write::ranges(&query.body) {
            Some((target, others)) => self.open_scope(Some(&write::as_item(target)), others),
            None => self.open_scope(None, from),
        }
        self.is_later_operand = false;
        query.with.iter().for_each(|with| self.with(with));
        let items = match &query.body {
            Body::Select(select) => self.select(select, names, is_later),
            Body::Values(rows) => {
                self.values(rows);
                Vec::new()
            }
            Body::SetOperation { operator, all, operands } => {
                self.set_operation(*operator, *all, operands, names, is_later);
                Vec::new()
            }
            write => {
                self.write(write);
                Vec::new()
            }
        };
        self.trailing_clauses(query, &items);
        self.scopes.pop();
        (self.indent, self.qualifies) = (outer.0, outer.1);
        self.common_tables.truncate(outer.2);
        self.join_names.truncate(join_names);
    }

    fn with(&mut self, with: &With) {
        self.indent += STEP;
        self.push(if with.recursive { " WITH RECURSIVE " } else { " WITH " });
        let first = self.common_tables.len() - with.tables.len();
        self.common_tables[first..].iter_mut().for_each(|(_, is_visible)| *is_visible = with.recursive);
        self.list((first..).zip(&with.tables), ", ", |printer, (place, table)| {
            printer.name(&table.name);
            if !table.columns.is_empty() {
                printer.push("(");
                printer.names(&table.columns);
                printer.push(")");
            }
            printer.push(match table.materialized {
                None => " AS (",
                Some(true) => " AS MATERIALIZED (",
                Some(false) => " AS NOT MATERIALIZED (",
            });
            printer.line("", 0, 0, 0);
            printer.query(&table.query, Some(&[]));
            printer.line(")", 0, 0, 0);
            printer.common_tables[place].1 = true;
            if let Some(search) = &table.search {
                printer.push(if search.breadth_first {
                    " SEARCH BREADTH FIRST BY "
                } else {
                    " SEARCH DEPTH FIRST BY "
                });
                printer.names(&search.columns);
                printer.push(" SET ");
                printer.name(&search.sequence);
            }
            if let Some(cycle) = &table.cycle {
                printer.push(" CYCLE ");
                printer.names(&cycle.columns);
                printer.push(" SET ");
                printer.name(&cycle.mark);
                if !matches!((&cycle.marked.kind, &cycle.unmarked.kind), (Syntax::Bool(true), Syntax::Bool(false))) {
                    printer.push(" TO ");
                    printer.list([&cycle.marked, &cycle.unmarked], " DEFAULT ", Self::expr);
                }
                printer.push(" USING ");
                printer.name(&cycle.path);
            }
        });
        self.line("", -STEP, 0, 0);
    }

    fn values(&mut self, rows: &[Vec<Expr>]) {
        self.indent += STEP;
        self.push(" VALUES ");
        self.list(rows, ", ", |printer, row| {
            printer.push("(");
            printer.list(printer.expanded(row), ",", Self::element);
            printer.push(")");
        });
    }

    fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        operands: &[Query],
        names: Option<&[String]>,
        is_later: bool,
    ) {
        for (index, operand) in operands.iter().enumerate() {
            let is_compound = matches!(operand.body, Body::SetOperation { .. }) && operand.is_bare();
            if index > 0 {
                self.line(["UNION ", "INTERSECT ", "EXCEPT "][operator as usize], 0, 0, 0);
                self.push(if all { "ALL " } else { "" });
            }
            if is_compound {
                self.push("(");
                self.line("", STEP, 0, 0);
            } else if index > 0 {
                self.line("", 0, 0, 0);
            }
            let encloses = !is_compound && !operand.is_bare();
            self.push(if encloses { "(" } else { "" });
            self.is_later_operand = is_later || index > 0;
            self.query(operand, names);
            self.push(if encloses { ")" } else { "" });
            if is_compound {
                self.line(")", -STEP, 0, 0);
            }
        }
    }

    fn items<'q>(&self, written: &'q [SelectItem]) -> Vec<Item<'q>>
    where
        'p: 'q,
    {
        let mut items = Vec::new();
        for item in written {
            items.extend(self.expanded([&item.expr]).into_iter().map(|element| {
                let (name, column) = match element {
                    Element::Expanded(_, value) => (value.name.clone(), value.column.as_ref()),
                    Element::Written(expr) => (
                        item.alias.clone().unwrap_or_else(|| self.default_name(expr)),
                        self.notes.of(expr).and_then(|note| note.column.as_ref()),
                    ),
                };
                Item { printed: name.clone(), name, element: Some(element), column }
            }));
        }
        items
    }

    /// The name of a select list's item that has no alias.
    fn default_name(&self, expr: &Expr) -> String {
        let mut inner = expr;
        while let Syntax::Cast(operand, _) | Syntax::Collate(operand, _) | Syntax::Access(operand, _) = &inner.kind {
            inner = operand;
        }
        while let Syntax::Case { otherwise: Some(otherwise), .. } = &inner.kind {
            inner = otherwise;
        }
        let subquery = match &inner.kind {
            Syntax::Subquery(query) => match &first_operand(query).body {
                Body::Select(select) => self.items(&select.items).pop().map(|item| item.name),
                _ => Some("column1".into()),
            },
            _ => None,
        };
        column_name(expr, subquery.as_deref()).into()
    }

    pub(super) fn select_list(&mut self, written: &[SelectItem], names: Option<&[String]>, are_seen: bool) {
        for (index, item) in self.items(written).iter().enumerate() {
            self.push(if index == 0 { " " } else { "," });
            if index > 0 && !matches!(item.element, Some(Element::Written(Expr { kind: Syntax::Case { .. }, .. }))) {
                self.clause("", 4);
            }
            item.element.into_iter().for_each(|element| self.element(element));
            let name = names.and_then(|names| names.get(index)).unwrap_or(&item.name);
            let is_own = item.column.is_some_and(|column| self.column_names(column).1 == *name);
            if !is_own && (are_seen || name != "?column?" || item.column.is_some()) {
                self.push(" AS ");
                self.name(name);
            }
        }
    }

    fn select<'q>(&mut self, select: &'q Select, names: Option<&[String]>, is_later: bool) -> Vec<Item<'q>>
    where
        'p: 'q,
    {
        let mut items = self.items(&select.items);
        items.iter_mut().zip(names.unwrap_or_default()).for_each(|(item, name)| item.printed.clone_from(name));
        self.indent += STEP;
        self.push(" SELECT");
        match select.distinct.as_deref() {
            None => {}
            Some([]) => self.push(" DISTINCT"),
            Some(keys) => {
                self.push(" DISTINCT ON (");
                self.list(keys, ", ", |printer, key| printer.entry(key, &items));
                self.push(")");
            }
        }
        self.select_list(&select.items, names, names.is_some() && !is_later);
        self.table_references(" FROM ", &select.from);
        if let Some(filter) = &select.filter {
            self.clause(" WHERE ", 1);
            self.unconverted(filter);
        }
        if !select.group_by.is_empty() {
            self.clause(if select.group_distinct { " GROUP BY DISTINCT " } else { " GROUP BY " }, 1);
            self.list(&select.group_by, ", ", |printer, group| printer.group(group, &items));
        }
        if let Some(having) = &select.having {
            self.clause(" HAVING ", 0);
            self.unconverted(having);
        }
        if !select.windows.is_empty() {
            self.clause(" WINDOW ", 1);
        }
        self.list(&select.windows, ", ", |printer, (name, window)| {
            printer.name(name);
            printer.push(" AS ");
            printer.window(window);
        });
        items
    }

    fn group(&mut self, group: &GroupItem, items: &[Item]) {
        let key = |printer: &mut Self, key: &Expr| match &key.kind {
            Syntax::Row { fields, explicit: false } => {
                printer.push("(");
                printer.list(fields, ", ", |printer, field| printer.entry(field, items));
                printer.push(")");
            }
            _ => printer.entry(key, items),
        };
        match group {
            GroupItem::Expr(expr) => return key(self, expr),
            GroupItem::Rollup(keys) => {
                self.push("ROLLUP(");
                self.list(keys, ", ", key);
            }
            GroupItem::Cube(keys) => {
                self.push("CUBE(");
                self.list(keys, ", ", key);
            }
            GroupItem::Sets(sets) => {
                self.push("GROUPING SETS (");
                self.list(sets, ", ", |printer, set| {
                    let is_list = |expr: &Expr| matches!(expr.kind, Syntax::Row { explicit: false, .. });
                    let is_single = matches!(set, GroupItem::Expr(expr) if !is_list(expr));
                    printer.push(if is_single { "(" } else { "" });
                    printer.group(set, items);
                    printer.push(if is_single { ")" } else { "" });
                });
            }
        }
        self.push(")");
    }

    /// A key that may name or number one of the select list's items.
    fn entry(&mut self, key: &Expr, items: &[Item]) {
        let position = match &key.kind {
            _ if self.notes.of(key).is_some() => None,
            Syntax::Column(parts) => items.iter().position(|item| [&*item.name] == parts[..]),
            Syntax::Number { digits, .. } => digits.parse::<usize>().ok().and_then(|number| number.checked_sub(1)),
            _ => None,
        };
        let item = position.and_then(|position| items.get(position));
        let column = item.map_or_else(|| self.notes.of(key)?.column.as_ref(), |item| item.column);
        match (column, item.map_or(Some(Element::Written(key)), |item| item.element)) {
            (Some(column), _) => {
                // A bare name would mean the item that has it.
                let names = self.column_names(column);
                let is_other = |item: &Item| item.column.is_none_or(|other| self.column_names(other) != names);
                let is_hidden = items.iter().any(|item| item.printed == names.1 && is_other(item));
                let outer = self.qualifies;
                self.qualifies |= is_hidden;
                self.noted_column(column);
                self.qualifies = outer;
            }
            (None, Some(Element::Written(expr))) => {
                let start = self.out.len();
                self.key(expr);
                // Casts that change nothing may have left a bare name, which would mean the item that has it.
                let text = self.out.get(start..).unwrap_or_default().trim_matches(['(', ')']);
                if item.is_none() && items.iter().any(|item| quote_identifier(&item.printed) == text) {
                    self.out.truncate(start);
                    let outer = std::mem::replace(&mut self.qualifies, true);
                    self.key(expr);
                    self.qualifies = outer;
                }
                // A bare constant would be taken for a position, or refused.
                let text = self.out.get(start..).unwrap_or_default().trim_matches(['(', ')']);
                if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') || ["true", "false"].contains(&text) {
                    self.push(&format!("::{}", self.type_name(self.type_of(Element::Written(expr)), -1)));
                }
            }
            (None, Some(element)) => self.element(element),
            (None, None) => self.push(&position.map_or(0, |position| position + 1).to_string()),
        }
    }

    fn trailing_clauses(&mut self, query: &Query, items: &[Item]) {
        if !query.order_by.is_empty() {
            self.clause(" ORDER BY ", 1);
            let named = if let (Body::Select(select), true) = (&first_operand(query).body, items.is_empty()) {
                self.items(&select.items)
            } else {
                Vec::new()
            };
            let numbered: Vec<Item> =
                named.into_iter().map(|item| Item { element: None, column: None, ..item }).collect();
            self.order(&query.order_by, |printer, key| match (&first_operand(query).body, &key.kind) {
                (Body::Values(_), Syntax::Number { .. } | Syntax::Column(_)) => printer.unconverted(key),
                _ => printer.entry(key, if items.is_empty() { &numbered } else { items }),
            });
        }
        if let Some(offset) = &query.offset {
            self.clause(" OFFSET ", 0);
            self.unconverted(offset);
        }
        if let Some(limit) = &query.limit {
            self.clause(if query.with_ties { " FETCH FIRST (" } else { " LIMIT " }, 0);
            if matches!(limit.kind, Syntax::Null) {
                self.push("ALL")
            } else {
                self.unconverted(limit)
            }
            self.push(if query.with_ties { ") ROWS WITH TIES" } else { "" });
        }
        for locking in &query.locking {
            self.clause(
                [" FOR KEY SHARE", " FOR SHARE", " FOR NO KEY UPDATE", " FOR UPDATE"][locking.strength as usize],
                0,
            );
            let is_locked = |named: &&super::Named| locking.tables.iter().any(|table| table.name == named.written);
            let tables: Vec<String> =
                self.scopes.last().into_iter().flatten().filter(is_locked).map(|named| named.printed.clone()).collect();
            self.push(if tables.is_empty() { "" } else { " OF " });
            self.names(&tables);
            self.push(["", " SKIP LOCKED", " NOWAIT"][locking.wait as usize]);
        }
    }
}
