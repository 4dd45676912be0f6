//! Queries.

use cottle_parser::syntax::{Body, Expr, ExprKind as Syntax, GroupItem, Query, Select, SelectItem, SetOperator, With};

use super::{Printer, STEP, write};
use crate::bind::{ColumnNote, column_name};

/// One column of a select list whose stars are expanded.
#[derive(Clone)]
struct Item<'q> {
    name: String,
    expr: Option<&'q Expr>,
    column: Option<&'q ColumnNote>,
}

impl<'p> Printer<'p> {
    /// `names` replace those of the first columns. With none at all, nobody sees the columns' names.
    pub(super) fn query(&mut self, query: &Query, names: Option<&[String]>) {
        if cottle_types::check_stack().is_err() {
            return self.push("(too deeply nested)");
        }
        let outer = (self.indent, self.qualifies, self.common_tables.len());
        self.common_tables.extend(query.with.iter().flat_map(|with| &with.tables).map(|table| table.name.clone()));
        let from = if let Body::Select(select) = &query.body { &select.from[..] } else { &[] };
        match write::ranges(&query.body) {
            Some((target, others)) => self.open_scope(Some(&write::as_item(target)), others),
            None => self.open_scope(None, from),
        }
        query.with.iter().for_each(|with| self.with(with));
        let items = match &query.body {
            Body::Select(select) => self.select(select, names),
            Body::Values(rows) => {
                self.values(rows);
                Vec::new()
            }
            Body::SetOperation { operator, all, operands } => {
                self.set_operation(*operator, *all, operands, names);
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
    }

    fn with(&mut self, with: &With) {
        self.indent += STEP;
        self.push(if with.recursive { " WITH RECURSIVE " } else { " WITH " });
        self.list(&with.tables, ", ", |printer, table| {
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
            printer.list(row, ",", Self::expr);
            printer.push(")");
        });
    }

    fn set_operation(&mut self, operator: SetOperator, all: bool, operands: &[Query], names: Option<&[String]>) {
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
            let columns = self.notes.of(&item.expr).map_or(&[][..], |note| &note.columns);
            if matches!(item.expr.kind, Syntax::Star(_)) && self.notes.of(&item.expr).is_some() {
                items.extend(columns.iter().map(|column| Item {
                    name: column.written.clone(),
                    expr: None,
                    column: Some(column),
                }));
            } else {
                let inner = if let Syntax::Subquery(query) = &item.expr.kind
                    && let Body::Select(inner) = &query.body
                {
                    self.items(&inner.items).pop()
                } else {
                    None
                };
                let name = item
                    .alias
                    .clone()
                    .unwrap_or_else(|| column_name(&item.expr, inner.as_ref().map(|inner| &*inner.name)).into());
                items.push(Item { name, expr: Some(&item.expr), column: columns.first() });
            }
        }
        items
    }

    fn item(&mut self, item: &Item, name: &str, is_seen: bool) {
        let start = self.out.len();
        match (item.expr, item.column) {
            (Some(expr), None) => self.expr(expr),
            (Some(expr), Some(_)) => self.unconverted(expr),
            (None, column) => column.into_iter().for_each(|column| self.noted_column(column)),
        }
        // Alone in a select list, a whole row's `t.*` would stand for its columns.
        let named = item.expr.filter(|expr| matches!(expr.kind, Syntax::Column(_)) && self.out.ends_with(".*"));
        if let Some(ty) = named.and_then(|expr| self.bound(expr)).map(|row| row.ty) {
            self.push(&format!("::{}", self.type_name(ty, -1)));
        }
        let (quoted, text) = (cottle_parser::quote_identifier(name), &self.out[start.min(self.out.len())..]);
        let is_own = item.column.is_some() && (text == quoted || text.ends_with(&format!(".{quoted}")));
        let is_expanded = item.expr.is_some_and(|expr| {
            matches!(expr.kind, Syntax::Star(_) | Syntax::Access(_, cottle_parser::syntax::Access::AllFields))
        });
        if !is_own && !is_expanded && (is_seen || name != "?column?") {
            self.push(&format!(" AS {quoted}"));
        }
    }

    pub(super) fn select_list(&mut self, written: &[SelectItem], names: Option<&[String]>) {
        for (index, item) in self.items(written).iter().enumerate() {
            self.push(if index == 0 { " " } else { "," });
            if index > 0 && !item.expr.is_some_and(|expr| matches!(expr.kind, Syntax::Case { .. })) {
                self.clause("", 4);
            }
            self.item(item, names.and_then(|names| names.get(index)).unwrap_or(&item.name), names.is_some());
        }
    }

    fn select<'q>(&mut self, select: &'q Select, names: Option<&[String]>) -> Vec<Item<'q>>
    where
        'p: 'q,
    {
        let items = self.items(&select.items);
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
        self.select_list(&select.items, names);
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
let is_single = matches!(set, GroupItem::Expr(expr) if !matches!(expr.kind, Syntax::Row { explicit: false, .. }));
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
        match (
            item.map_or_else(|| self.notes.of(key)?.columns.first(), |item| item.column),
            item.map_or(Some(key), |item| item.expr),
        ) {
            (Some(column), _) => {
                // A bare name would mean the item that has it.
                let is_hidden = items.iter().any(|item| {
                    item.name == column.present && item.column.is_none_or(|other| other.present != column.present)
                });
                let outer = std::mem::replace(&mut self.qualifies, false);
                self.qualifies = outer || is_hidden;
                self.noted_column(column);
                self.qualifies = outer;
            }
            (None, Some(expr)) if self.bound(expr).is_some_and(|bound| bound.as_constant().is_none()) => self.key(expr),
            _ => match position {
                Some(position) => self.push(&(position + 1).to_string()),
                None => self.unconverted(key),
            },
        }
    }

    fn trailing_clauses(&mut self, query: &Query, items: &[Item]) {
        if !query.order_by.is_empty() {
            self.clause(" ORDER BY ", 1);
            let mut first = query;
            while let Body::SetOperation { operands, .. } = &first.body {
                first = &operands[0];
            }
            let named = if let (Body::Select(select), true) = (&first.body, items.is_empty()) {
                self.items(&select.items)
            } else {
                Vec::new()
            };
            let numbered: Vec<Item> = named.into_iter().map(|item| Item { expr: None, column: None, ..item }).collect();
            self.order(&query.order_by, |printer, key| {
                printer.entry(key, if items.is_empty() { &numbered } else { items })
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
