//! SELECT: binds its clauses, then stacks their operators in the order in which SQL evaluates them.

use cottle_parser::syntax::{self, ExprKind as Syntax, Select, SelectItem};
use cottle_types::{Error, KeyOrder, Result, bail, error};

use super::composite::MAX_COLUMNS;
use super::from::Locks;
use super::naming::column_name;
use super::query::{Entries, Output};
use super::scope::Clause;
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::SetCall;
use crate::plan::column_set::ColumnSet;

/// What follows grouping and windows, as indexes into the entries.
struct Arrangement {
    order: Vec<(usize, KeyOrder)>,
    distinct: bool,
    distinct_on: Vec<usize>,
}

impl Arrangement {
    /// The entries that decide which groups a limit keeps. Grouping by their order lets an index supply just those.
    fn leading(&self, query: &syntax::Query) -> impl Iterator<Item = usize> {
        self.order.iter().map(|(index, _)| *index).filter(|_| query.limit.is_some())
    }
}

impl<'a> Binder<'a> {
    pub(super) fn select(
        &mut self,
        select: &'a Select,
        query: &'a syntax::Query,
        locks: Locks<'a>,
    ) -> Result<Bound<'a>> {
        if let Some(into) = &select.into {
            return Err(Error::syntax("SELECT ... INTO is not allowed here").at(into.table.position));
        }
        let mut root = self.table_references(None, &select.from, locks)?;
        self.declare_windows(&select.windows)?;
        // Lifted literals all differ, so they would keep an expression from matching its copy in another clause.
        let matches_expressions = !select.group_by.is_empty()
            || select.distinct.is_some()
            || query.order_by.iter().any(|item| !matches!(item.expr.kind, Syntax::Column(_) | Syntax::Number { .. }));
        let list = self.lifting_if(!matches_expressions, |binder| binder.select_list(&select.items, Clause::Output))?;
        let mut entries = Entries { shown: list.len(), list, bytewise: Vec::new() };
        if let Some(filter) = &select.filter {
            root = root.filter(vec![self.condition(filter, Clause::Where)?]);
        }
        let (having, arrangement, groups) = self.lifting_if(!matches_expressions, |binder| {
            let having = select.having.as_ref().map(|having| binder.condition(having, Clause::Having)).transpose()?;
            let arrangement =
                binder.in_clause(Clause::Output, |binder| binder.arrangement(select, query, &mut entries))?;
            Ok::<_, Error>((having, arrangement, binder.group_by(select, &mut entries)?))
        })?;
        let level = self.level();
        let grouped =
            groups.is_some() || having.is_some() || !level.aggregates.is_empty() || !level.groupings.is_empty();
        if level.reads_own_rows && !level.aggregates.is_empty() {
            bail!(INVALID_RECURSION, "aggregate functions are not allowed in a recursive query's recursive term");
        }
        if locks.any() && (grouped || select.distinct.is_some() || !level.windows.is_empty() || !level.sets.is_empty())
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "row locks are not allowed with grouping, DISTINCT, window or set-returning functions"
            );
        }
        if grouped {
            let leading = arrangement.leading(query).map(|index| entries.list[index].expr.clone()).collect::<Vec<_>>();
            root = self.group(root, groups.unwrap_or_default(), having, &leading, &mut entries)?;
        }
        root = self.apply_windows(root, arrangement.order.iter().map(|(index, _)| &entries.list[*index].expr));
        self.arrange(root, entries, arrangement, query)
    }

    pub(super) fn select_list(&mut self, items: &'a [SelectItem], clause: Clause) -> Result<Vec<Output<'a>>> {
        self.in_clause(clause, |binder| {
            let mut outputs = Vec::with_capacity(items.len());
            for SelectItem { expr: syntax, alias } in items {
                let position = syntax.position;
                if let Some(fields) = binder.expansion(syntax)? {
                    outputs.extend(fields.into_iter().map(|(name, expr)| Output { name, expr, position }));
                } else {
                    let expr = binder.expr(syntax)?;
                    let name = alias.as_deref().unwrap_or_else(|| column_name(syntax, binder.subquery_name));
                    outputs.push(Output { name, expr, position });
                }
                if outputs.len() > MAX_COLUMNS {
                    bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_COLUMNS} entries");
                }
            }
            Ok(outputs)
        })
    }

    fn arrangement(
        &mut self,
        select: &'a Select,
        query: &'a syntax::Query,
        entries: &mut Entries<'a>,
    ) -> Result<Arrangement> {
        let mut order = self.order_by(&query.order_by, entries)?;
        let distinct = select.distinct.as_ref().is_some_and(Vec::is_empty);
        if distinct {
            if entries.list.is_empty() {
                bail!(SYNTAX_ERROR, "SELECT DISTINCT must have at least one column");
            }
            if let Some(extra) = entries.list.get(entries.shown) {
                let error = error!(
                    INVALID_COLUMN_REFERENCE,
                    "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                );
                return Err(error.at(extra.position));
            }
            for entry in &mut entries.list {
                self.make_key(&mut entry.expr).map_err(|error| error.at(entry.position))?;
            }
        }
        let mut distinct_on = Vec::new();
        for item in select.distinct.iter().flatten() {
            let index = self.entry(item, entries, "DISTINCT ON")?;
            if !distinct_on.contains(&index) {
                distinct_on.push(index);
            }
            if order.iter().all(|(sorted, _)| *sorted != index) {
                order.push((index, KeyOrder::ASCENDING));
            }
        }
        if order[..distinct_on.len()].iter().any(|(index, _)| !distinct_on.contains(index)) {
            bail!(INVALID_COLUMN_REFERENCE, "SELECT DISTINCT ON expressions must match initial ORDER BY expressions");
        }
        Ok(Arrangement { order, distinct, distinct_on })
    }

    fn arrange(
        &mut self,
        mut root: Logical,
        mut entries: Entries<'a>,
        how: Arrangement,
        query: &'a syntax::Query,
    ) -> Result<Bound<'a>> {
        // Set-returning functions come after the sort, so that their rows stay together, unless it needs one of them.
        let set_columns: ColumnSet = self.level().sets.iter().flat_map(|call| &call.columns).copied().collect();
        let sorts_only_for_distinct = query.order_by.is_empty() && !how.distinct_on.is_empty();
        if how.distinct
            || sorts_only_for_distinct
            || how.order.iter().any(|(index, _)| entries.list[*index].expr.uses(&set_columns))
        {
            root = self.expand_sets(root, None);
        }
        if how.distinct {
            root = self.distinct(root, &mut entries.list, &how.leading(query).collect::<Vec<_>>())?;
        }
        let (mut root, keys) = self.sort(root, &mut entries, &how.order)?;
        if !how.distinct_on.is_empty() {
            root = root.then(Step::Unique(keys[..how.distinct_on.len()].iter().map(|key| key.column).collect()));
        }
        let locks = std::mem::take(&mut self.level().row_locks);
        if !locks.is_empty() {
            root = root.then(Step::LockRows(locks));
        }
        root = self.expand_sets(root, None);
        self.limit(root, entries, query, &keys[..keys.len().min(query.order_by.len())])
    }

    /// Evaluates the set-returning calls that were set aside: those that give the `needed` columns, or all.
    /// Calls at the same depth of nesting run side by side.
    pub(super) fn expand_sets(&mut self, mut root: Logical, needed: Option<ColumnSet>) -> Logical {
        let mut due = std::mem::take(&mut self.level().sets);
        if let Some(mut needed) = needed {
            // A call comes after those in its arguments.
            for index in (0..due.len()).rev() {
                if due[index].columns.iter().any(|column| needed.contains(*column)) {
                    due[index].arguments.iter().for_each(|argument| argument.add_columns(&mut needed));
                } else {
                    self.level().sets.insert(0, due.remove(index));
                }
            }
        }
        while !due.is_empty() {
            let pending: ColumnSet = due.iter().flat_map(|call| &call.columns).copied().collect();
            let is_ready = |call: &mut SetCall| !call.arguments.iter().any(|argument| argument.uses(&pending));
            root = root.then(Step::Expand { calls: due.extract_if(.., is_ready).collect(), ordinality: None });
        }
        root
    }
}
