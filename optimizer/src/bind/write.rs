//! UPDATE and DELETE, and what every write has: a target, assignments and RETURNING.

use cottle_catalog::{Generation, Privileges, TableColumn, TriggerEvent};
use cottle_parser::syntax::{
    self, Assignment, ExprKind as Syntax, FromItem, MERGE_RANGE, Returning, RowFilter, TargetColumn,
};
use cottle_types::{CompareOp, Error, Result, Type, bail, error, functions};

use super::from::Locks;
use super::query::Projection;
use super::scope::{Clause, Range};
use super::target::{Columns, Writable, Written};
use super::{Binder, Bound, composite};
use crate::logical::{Logical, Step};
use crate::plan::{Action, ColumnId, Effect, Expr, ExprKind};

/// The function by which the server tells the row that a cursor is on.
const CURSOR_TID: &str = "cottle_cursor_tid";

pub(super) fn only_default(column: &TableColumn) -> Error {
    error!(GENERATED_ALWAYS, "column \"{}\" is generated, so it takes no value but DEFAULT", column.name)
}

impl<'a> Binder<'a> {
    /// The rows that an UPDATE or DELETE is to change, with its target as the level's first range. Also gives the ids of
    /// the base's columns, and its TID if it is a table.
    fn chosen_rows(
        &mut self,
        writable: &Writable<'a>,
        target: &'a syntax::Target,
        from: &'a [FromItem],
        filter: &'a Option<RowFilter>,
    ) -> Result<(Logical, Vec<ColumnId>, Option<ColumnId>)> {
        let (root, range, ids, tid) = self.target_rows(writable, target.alias.as_deref())?;
        let own_tid = range.tid;
        self.add_range(Range { forbidden: true, ..range });
        let root = self.table_references(Some(root), from, Locks::default())?;
        self.level().ranges[0].forbidden = false;
        let condition = match filter {
            None => return Ok((root, ids, tid)),
            Some(RowFilter::Where(condition)) => self.condition(condition, Clause::Where)?,
            Some(RowFilter::CurrentOf(cursor)) => {
                let (function, tid) = functions(CURSOR_TID)
                    .first()
                    .zip(own_tid)
                    .ok_or_else(|| Error::unsupported("WHERE CURRENT OF on a view"))?;
                let arguments = vec![self.cursor_name(cursor)?, Expr::constant(writable.base.table.oid, Type::OID)];
                Expr::compare(CompareOp::Eq, self.context.read(tid), Expr::call(*function, arguments, Type::TID))
            }
        };
        Ok((root.filter(vec![condition]), ids, tid))
    }

    pub(super) fn delete(&mut self, delete: &'a syntax::Delete) -> Result<Bound<'a>> {
        let writable = self.write_target(&delete.target.table, &[TriggerEvent::Delete])?;
        let (root, ids, tid) = self.chosen_rows(&writable, &delete.target, &delete.using, &delete.filter)?;
        let (written, action) = (
            self.without_demands(|binder| binder.written(&writable))?,
            tid.map_or_else(|| self.instead(Effect::Delete, &ids), |tid| Action::Delete { tid }),
        );
        self.demand_write(&written.columns, Privileges::DELETE, None);
        self.returning(root, written, None, action, &delete.returning)
    }

    pub(super) fn update(&mut self, update: &'a syntax::Update) -> Result<Bound<'a>> {
        let writable = self.write_target(&update.target.table, &[TriggerEvent::Update])?;
        let (root, ids, tid) = self.chosen_rows(&writable, &update.target, &update.from, &update.filter)?;
        let (written, mut shared) = (self.written(&writable)?, Vec::new());
        let mut values = self.assignments(&update.assignments, &written.columns, &ids, &mut shared)?;
        let root = root.project(shared);
        let mut projection = Projection::over(&root);
        let assignments =
            values.iter_mut().map(|(position, value)| (*position, self.materialize(&mut projection, value))).collect();
        let action =
            tid.map_or_else(|| self.instead(Effect::Update(values), &ids), |tid| Action::Update { tid, assignments });
        self.returning(root.project(projection.columns), written, None, action, &update.returning)
    }

    /// Assignments that the write itself computes, over the stored row.
    pub(super) fn row_assignments(
        &mut self,
        list: &'a [Assignment],
        written: &Written<'a>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut shared = Vec::new();
        let mut assignments = self.assignments(list, &written.columns, &written.target.old_row, &mut shared)?;
        // There is no operator here to compute a subquery's row beforehand, so each assignment binds it for itself.
        for (column, record) in shared {
            for (_, value) in assignments.iter_mut().filter(|(_, value)| value.columns().contains(column)) {
                value.kind = ExprKind::Let { column, value: Box::new(record.clone()), body: Box::new(value.clone()) };
            }
        }
        Ok(assignments)
    }

    /// The new value for each column that is assigned to. `present` holds the present values, by position.
    /// The row of a subquery that sets several columns is added to `shared`, to be computed once beforehand.
    fn assignments(
        &mut self,
        written: &'a [Assignment],
        columns: &Columns<'a>,
        present: &[ColumnId],
        shared: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut values: Vec<(usize, Expr)> = Vec::with_capacity(written.len());
        let mut whole = Vec::new();
        for assignment in written {
            for (target, value) in
                self.in_clause(Clause::Assignment, |binder| binder.assigned_values(assignment, shared))?
            {
                let position = columns.position(target)?;
                self.demand_write(columns, Privileges::UPDATE, columns.in_target(position, Some(target)));
                let earlier = values.iter().position(|(assigned, _)| *assigned == position);
                if earlier.is_some() && (target.path.is_empty() || whole.contains(&position)) {
                    return Err(error!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", target.name)
                        .at(target.position));
                }
                whole.extend(target.path.is_empty().then_some(position));
                let column = &columns.base.table.columns[position];
                if value.is_some() && matches!(column.generation, Generation::IdentityAlways | Generation::Stored) {
                    return Err(only_default(column).at(target.position));
                }
                let base = earlier.map_or_else(|| self.context.read(present[position]), |at| values.remove(at).1);
                values.push((
                    position,
                    self.in_clause(Clause::Assignment, |binder| {
                        binder.column_value(columns.default_in_update(position, target), base, target, value)
                    })?,
                ));
            }
        }
        values.sort_by_key(|(position, _)| *position);
        Ok(values)
    }

    /// A column's value after `target` is set to `value`, or to its default if there is none.
    pub(super) fn column_value(
        &mut self,
        column: &'a TableColumn,
        base: Expr,
        target: &'a TargetColumn,
        value: Option<Expr>,
    ) -> Result<Expr> {
        let assigned = match value {
            Some(value) => self.assign_part(base, &target.path, value, &column.name),
            None if target.path.is_empty() => self.default_value(column),
            None => Err(error!(FEATURE_NOT_SUPPORTED, "cannot set a part of a column to DEFAULT")),
        };
        assigned.map_err(|error| error.at(target.position))
    }

    /// A list of values in which DEFAULT, as `None`, and stars may stand.
    pub(super) fn values_or_defaults(&mut self, list: &'a [syntax::Expr]) -> Result<Vec<Option<Expr>>> {
        let mut values = Vec::with_capacity(list.len());
        for syntax in list {
            match self.expansion(syntax)? {
                Some(fields) => values.extend(fields.into_iter().map(|(_, value)| Some(value))),
                None => values.push(self.value_or_default(syntax)?),
            }
        }
        Ok(values)
    }

    fn value_or_default(&mut self, syntax: &'a syntax::Expr) -> Result<Option<Expr>> {
        if matches!(syntax.kind, Syntax::Default) { Ok(None) } else { self.expr(syntax).map(Some) }
    }

    fn assigned_values(
        &mut self,
        assignment: &'a Assignment,
        shared: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Vec<(&'a TargetColumn, Option<Expr>)>> {
        let (targets, source) = match assignment {
            Assignment::Single(target, value) => return Ok(vec![(target, self.value_or_default(value)?)]),
            Assignment::Multiple(targets, source) => (targets, source),
        };
        let values = match &source.kind {
            Syntax::Row { fields, .. } => self.values_or_defaults(fields)?,
            Syntax::Subquery(query) => {
                let record = self.record_subquery(query, targets.len())?;
                let (column, fields) =
                    (self.context.column_for(&record), self.fields_of(record.ty, record.typmod).unwrap_or_default());
                shared.push((column, record));
                fields
                    .iter()
                    .enumerate()
                    .map(|(at, field)| Some(composite::field(self.context.read(column), at, field)))
                    .collect()
            }
            _ => {
                return Err(error!(FEATURE_NOT_SUPPORTED, "several columns can be set only from a subquery or a ROW")
                    .at(source.position));
            }
        };
        if values.len() != targets.len() {
            return Err(Error::syntax("number of columns does not match number of values").at(source.position));
        }
        Ok(targets.iter().zip(values).collect())
    }

    /// Puts the write above `root`. Its target, which in RETURNING means the changed row, is the level's first range,
    /// or in a MERGE follows that many `sources`.
    pub(super) fn returning(
        &mut self,
        root: Logical,
        written: Written<'a>,
        sources: Option<usize>,
        action: Action,
        returning: &'a Returning,
    ) -> Result<Bound<'a>> {
        let at = sources.unwrap_or(0);
        let Written { mut target, mut new, mut old, columns } = written;
        target.supplied = columns.supplied.into_inner();
        if returning.items.is_empty() {
            return Ok(Bound { root: root.then(Step::Write(target, action)), outputs: Vec::new() });
        }
        let (named, mut chosen) = (self.level().ranges.remove(at), Vec::new());
        let (events, _) = action.events();
        for (seen, tid, lacking) in
            [(&mut old, target.old_tid, TriggerEvent::Insert), (&mut new, target.tid, TriggerEvent::Delete)]
        {
            if events.contains(&lacking) {
                seen.range.presence = Some(tid);
                for (_, value) in &mut seen.definitions {
                    let (is_absent, null) = (self.context.read(tid).null_test(), Expr::null(value.ty));
                    *value = Expr::choice(is_absent, null, value.take());
                }
            }
        }
        let mut row = if events == [TriggerEvent::Delete] { old.range.clone() } else { new.range.clone() };
        if events.len() > 1 && events.contains(&TriggerEvent::Delete) {
            // What is returned is the new row, or the old where it was deleted.
            for (id, was) in row.ids_mut().zip(old.range.clone().ids_mut()) {
                let is_deleted = self.context.read(target.tid).null_test();
                let value = Expr::choice(is_deleted, self.context.read(*was), self.context.read(*id));
                *id = self.context.column_for(&self.context.read(*id));
                chosen.push((*id, value));
            }
        }
        if let (Action::Merge(merge), true) = (&action, sources.is_some()) {
            self.add_range(Range {
                alias: Some(MERGE_RANGE),
                columns: vec![("merge_action", merge.taken)],
                qualified_only: true,
                ..Range::default()
            });
        }
        self.add_range(Range { columns: row.columns, whole: row.whole, tid: row.tid, ..named });
        self.level().ranges[at..].rotate_right(1);
        for (alias, usual, range) in
            [(&returning.old_alias, "old", old.range), (&returning.new_alias, "new", new.range)]
        {
            let name = alias.as_deref().unwrap_or(usual);
            let taken = self.level().ranges.iter().any(|range| range.alias == Some(name));
            if taken && alias.is_some() {
                bail!(DUPLICATE_ALIAS, "table name \"{name}\" specified more than once");
            } else if !taken {
                self.add_range(Range { alias: Some(name), qualified_only: true, unaliased: false, ..range });
            }
        }
        let outputs = self.select_list(&returning.items, Clause::Returning)?;
        if outputs.is_empty() {
            bail!(SYNTAX_ERROR, "RETURNING must have at least one column");
        }
        Ok(Bound {
            root: root
                .then(Step::Write(target, action))
                .project([old.definitions, new.definitions].concat())
                .project(chosen),
            outputs,
        })
    }
}
