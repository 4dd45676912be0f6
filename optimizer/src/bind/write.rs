//! UPDATE and DELETE, and what every write has: a target, assignments and RETURNING.

use std::sync::Arc;

use cottle_catalog::{Generation, Relation, TableColumn, TableKind, TableLockMode};
use cottle_parser::syntax::{self, Assignment, ExprKind as Syntax, FromItem, Returning, RowFilter, TargetColumn};
use cottle_types::{CompareOp, Error, Result, Type, bail, error, functions};

use super::from::Locks;
use super::query::Projection;
use super::scope::{Clause, Range};
use super::stored::Stored;
use super::{Binder, Bound, composite};
use crate::logical::{Logical, Step};
use crate::plan::{Action, ColumnId, Expr, Target};

/// A write's target, with the ranges that name its row as written and as it was.
pub(super) struct Written<'a> {
    pub target: Target,
    pub new: Range<'a>,
    pub old: Range<'a>,
}

/// The function by which the server tells the row that a cursor is on.
const CURSOR_TID: &str = "cottle_cursor_tid";

pub(super) fn column_position(relation: &Relation, column: &TargetColumn) -> Result<usize> {
    relation.table.column_position(&column.name).ok_or_else(|| {
        let error = match column.name.as_str() {
            "ctid" => error!(FEATURE_NOT_SUPPORTED, "cannot assign to system column \"ctid\""),
            name => {
                error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", relation.table.name)
            }
        };
        error.at(column.position)
    })
}

pub(super) fn only_default(column: &TableColumn) -> Error {
    error!(GENERATED_ALWAYS, "column \"{}\" is generated, so it takes no value but DEFAULT", column.name)
}

impl<'a> Binder<'a> {
    pub(super) fn writable(&mut self, relation: &'a Arc<Relation>) -> Result<&'a Arc<Relation>> {
        let table = &relation.table;
        match table.kind {
            TableKind::Stored { system: false, .. } => {}
            TableKind::View { .. } => return Err(Error::unsupported("writing to a view")),
            _ => bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", table.name),
        }
        self.lock(table.oid, TableLockMode::RowExclusive);
        self.writes = true;
        Ok(relation)
    }

    pub(super) fn written(&mut self, relation: &'a Arc<Relation>) -> Result<Written<'a>> {
        let table = &relation.table;
        let ((first, new), (first_old, old)) = (self.table_columns(relation, 1.0), self.table_columns(relation, 1.0));
        let ids = |first: ColumnId| (first.0..).take(table.columns.len()).map(ColumnId).collect();
        let (generated, checks, indexes) = Default::default();
        let mut target =
            Target { table: table.clone(), row: ids(first), old_row: ids(first_old), generated, checks, indexes };
        for (position, column) in table.live_columns().filter(|(_, column)| column.generation == Generation::Stored) {
            let Some(text) = &column.default else { continue };
            target.generated.push((position, self.stored(text, Stored::Generated(column.ty, column.typmod), &new)?));
        }
        for check in table.checks.iter().filter(|check| check.enforced) {
            target.checks.push((check.name.clone(), self.stored(&check.expression, Stored::Check, &new)?));
        }
        target.checks.sort_by(|(this, _), (that, _)| this.cmp(that));
        for index in relation.all_indexes() {
            target.indexes.push(self.index_entry(index, first, &new)?);
        }
        Ok(Written { target, new, old })
    }

    /// The rows that an UPDATE or DELETE is to change, with its target as the level's first range.
    fn chosen_rows(
        &mut self,
        target: &'a syntax::Target,
        from: &'a [FromItem],
        filter: &'a Option<RowFilter>,
    ) -> Result<(Logical, &'a Arc<Relation>, ColumnId)> {
        let relation = self.writable(self.find_relation(&target.table)?)?;
        let (mut get, mut range) = self.scan(relation)?;
        if let Some(alias) = &target.alias {
            (range.alias, range.unaliased, get.alias) = (Some(alias.as_str()), false, alias.clone());
        }
        (get.recheck, range.forbidden) = (true, true);
        self.add_range(range);
        let tid = get.tid();
        let root = self.table_references(Some(Logical::Get(get)), from, Locks::default())?;
        self.level().ranges[0].forbidden = false;
        let condition = match filter {
            None => return Ok((root, relation, tid)),
            Some(RowFilter::Where(condition)) => self.condition(condition, Clause::Where)?,
            Some(RowFilter::CurrentOf(cursor)) => {
                let function = functions(CURSOR_TID).first().ok_or_else(|| Error::unsupported("WHERE CURRENT OF"))?;
                let arguments =
                    vec![Expr::constant(cursor.as_str(), Type::TEXT), Expr::constant(relation.table.oid, Type::OID)];
                Expr::compare(CompareOp::Eq, self.context.read(tid), Expr::call(function, arguments, Type::TID))
            }
        };
        Ok((root.filter(vec![condition]), relation, tid))
    }

    pub(super) fn delete(&mut self, delete: &'a syntax::Delete) -> Result<Bound<'a>> {
        let (root, relation, tid) = self.chosen_rows(&delete.target, &delete.using, &delete.filter)?;
        let written = self.written(relation)?;
        self.returning(root, written, Action::Delete { tid }, &delete.returning)
    }

    pub(super) fn update(&mut self, update: &'a syntax::Update) -> Result<Bound<'a>> {
        let (root, relation, tid) = self.chosen_rows(&update.target, &update.from, &update.filter)?;
        let first = ColumnId(tid.0 - relation.table.columns.len() as u32);
        let mut shared = Vec::new();
        let values = self.assignments(&update.assignments, relation, first, &mut shared)?;
        let root = root.project(shared);
        let mut projection = Projection::over(&root);
        let assignments = values
            .into_iter()
            .map(|(position, mut value)| (position, self.materialize(&mut projection, &mut value)))
            .collect();
        let written = self.written(relation)?;
        self.returning(
            root.project(projection.columns),
            written,
            Action::Update { tid, assignments },
            &update.returning,
        )
    }

    /// The new value for each column that is assigned to. The present values have consecutive ids from `first`.
    /// The row of a subquery that sets several columns is added to `shared`, to be computed once beforehand.
    pub(super) fn assignments(
        &mut self,
        written: &'a [Assignment],
        relation: &'a Relation,
        first: ColumnId,
        shared: &mut Vec<(ColumnId, Expr)>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut values: Vec<(usize, Expr)> = Vec::with_capacity(written.len());
        let mut whole = Vec::new();
        for assignment in written {
            for (target, value) in
                self.in_clause(Clause::Assignment, |binder| binder.assigned_values(assignment, shared))?
            {
                let position = column_position(relation, target)?;
                let earlier = values.iter().position(|(assigned, _)| *assigned == position);
                if earlier.is_some() && (target.path.is_empty() || whole.contains(&position)) {
                    return Err(error!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", target.name)
                        .at(target.position));
                }
                whole.extend(target.path.is_empty().then_some(position));
                let column = &relation.table.columns[position];
                if value.is_some() && matches!(column.generation, Generation::IdentityAlways | Generation::Stored) {
                    return Err(only_default(column).at(target.position));
                }
                let base = earlier
                    .map_or_else(|| self.context.read(ColumnId(first.0 + position as u32)), |at| values.remove(at).1);
                values.push((
                    position,
                    self.in_clause(Clause::Assignment, |binder| binder.column_value(column, base, target, value))?,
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

    /// Puts the write above `root`. The level's first range is its target, which in RETURNING means the changed row.
    pub(super) fn returning(
        &mut self,
        root: Logical,
        written: Written<'a>,
        action: Action,
        returning: &'a Returning,
    ) -> Result<Bound<'a>> {
        let Written { target, new, old } = written;
        let mut outputs = Vec::new();
        if !returning.items.is_empty() {
            let named = self.level().ranges.remove(0);
            let (row, tid) = match action {
                Action::Delete { tid } => (&old, Some(tid)),
                // A row keeps its address for life.
                Action::Update { tid, .. } => (&new, Some(tid)),
                Action::Insert { .. } => (&new, None),
            };
            self.add_range(Range { columns: row.columns.clone(), tid, ..named });
            self.level().ranges.rotate_right(1);
            for (alias, usual, range) in [(&returning.old_alias, "old", old), (&returning.new_alias, "new", new)] {
                let name = alias.as_deref().unwrap_or(usual);
                let taken = self.level().ranges.iter().any(|range| range.alias == Some(name));
                if taken && alias.is_some() {
                    bail!(DUPLICATE_ALIAS, "table name \"{name}\" specified more than once");
                } else if !taken {
                    self.add_range(Range { alias: Some(name), qualified_only: true, unaliased: false, ..range });
                }
            }
            outputs = self.select_list(&returning.items, Clause::Returning)?;
        }
        Ok(Bound { root: root.then(Step::Write(target, action)), outputs })
    }
}
