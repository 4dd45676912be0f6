//! INSERT, and the insert that COPY FROM runs.

use std::sync::Arc;

use cottle_catalog::{Generation, Privileges, Relation, TriggerEvent};
use cottle_parser::syntax::{self, Body, Insert, Overriding, TargetColumn};
use cottle_types::{Error, Result, Type, bail, error};

use super::query::Projection;
use super::scope::{Clause, Range};
use super::target::{Columns, Writable, Written};
use super::write::only_default;
use super::{Binder, Bound};
use crate::logical::{Logical, Step};
use crate::plan::{Action, ColumnId, Effect, Expr, OnConflict, Target};

/// In the place of a position, a column that a view computes.
const COMPUTED: usize = usize::MAX;

/// The columns that an INSERT gives values for.
struct Destination<'a, 'c> {
    all: &'c Columns<'a>,
    /// Positions, each with its text if the statement lists columns.
    columns: Vec<(usize, Option<&'a TargetColumn>)>,
    listed: &'a Vec<TargetColumn>,
    overriding: Option<Overriding>,
}

impl<'a> Binder<'a> {
    pub(super) fn insert(&mut self, insert: &'a Insert) -> Result<Bound<'a>> {
        let writable = self.write_target(&insert.target.table, &[TriggerEvent::Insert])?;
        let (relation, written) = (writable.base, self.written(&writable)?);
        let destination = destination(&written.columns, &insert.columns, insert.overriding)?;
        self.demand_inserts(&destination, 0);
        let (root, row) = match &insert.source {
            None => (Logical::unit(), vec![None; relation.table.columns.len()]),
            Some(source) if let (Body::Values(rows), true) = (&source.body, source.is_bare()) => {
                self.inserted_values(rows, &destination)?
            }
            Some(source) => {
                let mut bound = self.query(source, None)?;
                // Its row is computed as it is written, and before any default.
                if bound.outputs.iter().any(|output| output.expr.is_volatile()) {
                    bound = self.settle_outputs(bound);
                }
                let Bound { root, outputs } = bound;
                self.demand_inserts(&destination, outputs.len());
                let positions: Vec<_> = outputs.iter().map(|output| output.position).collect();
                (
                    root,
                    self.inserted_row(
                        outputs.into_iter().map(|output| Some(output.expr)).collect(),
                        &positions,
                        &destination,
                    )?,
                )
            }
        };
        let (root, values) = self.completed(root, row, &written.columns)?;
        let (alias, unaliased) =
            (insert.target.alias.as_deref().or(written.old.range.alias), insert.target.alias.is_none());
        self.add_range(Range { alias, unaliased, ..written.old.range.clone() });
        let on_conflict = insert
            .on_conflict
            .as_ref()
            .map(|clause| self.on_conflict(clause, &written).map_err(|error| error.at(clause.position)))
            .transpose()?;
        let action = self.insertion(relation, values, on_conflict);
        self.returning(root, written, None, action, &insert.returning)
    }

    /// For the first `count` of its columns.
    fn demand_inserts(&mut self, destination: &Destination<'a, '_>, count: usize) {
        self.notes.iter_mut().for_each(|notes| notes.inserts(destination.listed, count));
        let given = destination.columns.iter().take(count);
        for column in given.map(|(position, written)| destination.all.in_target(*position, *written)).chain([None]) {
            self.demand_write(destination.all, Privileges::INSERT, column);
        }
    }

    fn insertion(&mut self, relation: &Relation, values: Vec<ColumnId>, on_conflict: Option<OnConflict>) -> Action {
        if !relation.table.is_view() {
            return Action::Insert { values, on_conflict };
        }
        self.instead(Effect::Insert(values.into_iter().map(|column| self.context.read(column)).collect()), &[])
    }

    /// The row that an arm of MERGE inserts, by position.
    pub(super) fn merged_row(
        &mut self,
        all: &Columns<'a>,
        listed: &'a Vec<TargetColumn>,
        overriding: Option<Overriding>,
        values: Option<&'a [syntax::Expr]>,
    ) -> Result<Vec<Expr>> {
        let values = self.in_clause(Clause::Values, |binder| binder.values_or_defaults(values.unwrap_or_default()))?;
        let destination = destination(all, listed, overriding)?;
        self.demand_inserts(&destination, values.len());
        let row = self.inserted_row(values, &[], &destination)?;
        row.into_iter()
            .zip(&all.defaults)
            .map(|(value, column)| value.map_or_else(|| self.default_value(column), Ok))
            .collect()
    }

    /// The insert of COPY FROM. The caller hands in rows that hold the columns at `positions`, as values of their types
    /// beneath any domains.
    pub fn copy(
        &mut self,
        relation: &'a Arc<Relation>,
        positions: &[usize],
        filter: Option<&'a syntax::Expr>,
        marks_defaults: bool,
    ) -> Result<Bound<'a>> {
        let reached = self.writable(relation, "", &[TriggerEvent::Insert]);
        if !reached.as_ref().is_ok_and(|it| std::ptr::eq(it.base, relation)) && relation.table.is_view() {
            bail!(
                WRONG_OBJECT_TYPE,
                "cannot copy to view \"{}\" without an INSTEAD OF INSERT trigger",
                relation.table.name
            );
        }
        for position in positions.iter().copied().map(Some).chain([None]) {
            self.demand(relation.table.oid, Privileges::INSERT, position);
        }
        reached?;
        self.external_insert(relation, positions, filter, true, marks_defaults)
    }

    /// The same for values that are already of their columns' types.
    pub fn load(&mut self, relation: &'a Arc<Relation>, positions: &[usize]) -> Result<Bound<'a>> {
        self.writes = true;
        self.external_insert(relation, positions, None, false, false)
    }

    fn external_insert(
        &mut self,
        relation: &'a Arc<Relation>,
        positions: &[usize],
        filter: Option<&'a syntax::Expr>,
        converts: bool,
        marks_defaults: bool,
    ) -> Result<Bound<'a>> {
        let (written, mut columns, mut row) =
            (self.written(&Writable::direct(relation))?, Vec::new(), vec![None; relation.table.columns.len()]);
        for &position in positions {
            let column = &relation.table.columns[position];
            let (ty, typmod) =
                if converts { self.base_of(column.ty, column.typmod) } else { (column.ty, column.typmod) };
            columns.push(self.context.new_column(ty, typmod));
            row[position] = Some(self.implicit(self.context.read(columns[columns.len() - 1]), column.ty)?);
        }
        for &position in positions.iter().filter(|_| marks_defaults) {
            let (mark, default) =
                (self.context.new_column(Type::BOOL, -1), self.default_value(&relation.table.columns[position])?);
            row[position] = row[position].take().map(|value| Expr::choice(self.context.read(mark), default, value));
            columns.push(mark);
        }
        let (mut root, values) = self.completed(Logical::External { columns }, row, &written.columns)?;
        if let Some(filter) = filter {
            root = root.filter(vec![self.copy_filter(filter, &written, &values)?]);
        }
        let action = self.insertion(relation, values, None);
        let target = Target { supplied: positions.to_vec(), ..written.target };
        Ok(Bound { root: root.then(Step::Write(target, action)), outputs: Vec::new() })
    }

    /// The WHERE of COPY FROM, over the columns that hold the `values` of each position.
    fn copy_filter(&mut self, filter: &'a syntax::Expr, written: &Written<'a>, values: &[ColumnId]) -> Result<Expr> {
        let mut condition = self.in_level(|binder| {
            binder.add_range(written.new.range.clone());
            binder.condition(filter, Clause::Standalone(super::privilege::COPY_FILTER))
        })?;
        let (target, read) = (&written.target, condition.columns());
        if read.contains(target.tid) {
            bail!(INVALID_COLUMN_REFERENCE, "system columns are not supported in COPY FROM WHERE conditions");
        }
        if target.generated.iter().any(|(position, _)| read.contains(target.row[*position])) {
            bail!(INVALID_COLUMN_REFERENCE, "generated columns are not supported in COPY FROM WHERE conditions");
        }
        let given = target.row.iter().zip(values).map(|(column, value)| (*column, self.context.read(*value)));
        condition.substitute(&given.collect::<Vec<_>>());
        Ok(condition)
    }

    /// Fills in the defaults, and gives the column for each position of the table.
    fn completed(
        &mut self,
        root: Logical,
        row: Vec<Option<Expr>>,
        columns: &Columns<'a>,
    ) -> Result<(Logical, Vec<ColumnId>)> {
        let (mut projection, mut values) = (Projection::over(&root), Vec::with_capacity(row.len()));
        for (value, column) in row.into_iter().zip(&columns.defaults) {
            let mut value = value.map_or_else(|| self.default_value(column), Ok)?;
            values.push(self.materialize(&mut projection, &mut value));
        }
        Ok((root.project(projection.columns), values))
    }

    /// Unlike any other VALUES, an INSERT's converts each value straight to its column's type.
    fn inserted_values(
        &mut self,
        written: &'a [Vec<syntax::Expr>],
        destination: &Destination<'a, '_>,
    ) -> Result<(Logical, Vec<Option<Expr>>)> {
        let clause = if written.len() == 1 { Clause::SingleRow } else { Clause::Values };
        let (mut rows, mut width, mut positions) = (Vec::with_capacity(written.len()), None, Vec::new());
        for row in written {
            let values = self.in_clause(clause, |binder| binder.values_or_defaults(row))?;
            if *width.get_or_insert(values.len()) != values.len() {
                return Err(Error::syntax("VALUES lists must all be the same length").at(row[0].position));
            }
            positions.clear();
            positions.extend(row.iter().map(|syntax| syntax.position));
            rows.push(self.inserted_row(values, &positions, destination)?);
        }
        self.demand_inserts(destination, width.unwrap_or(0));
        if rows.len() == 1 {
            return Ok((self.expand_sets(Logical::unit(), None), rows.remove(0)));
        }
        let defaults = &destination.all.defaults;
        let (mut columns, mut result, mut values) =
            (Vec::new(), vec![None; defaults.len()], vec![Vec::new(); rows.len()]);
        // A row's values are computed in the order in which they are written.
        for &(position, _) in &destination.columns[..width.unwrap_or(0)] {
            if rows.iter().all(|row| row[position].is_none()) {
                continue;
            }
            let column = &defaults[position];
            let default = if rows.iter().any(|row| row[position].is_none()) {
                self.default_value(column)?
            } else {
                Expr::null(column.ty)
            };
            for (row, values) in rows.iter_mut().zip(&mut values) {
                values.push(row[position].take().unwrap_or_else(|| default.clone()));
            }
            columns.push(self.context.column_for_field(&column.field()));
            result[position] = Some(self.context.read(columns[columns.len() - 1]));
        }
        Ok((Logical::Values { columns, rows: values }, result))
    }

    /// By column position, the value that one source row gives. `None` asks for the default.
    fn inserted_row(
        &mut self,
        values: Vec<Option<Expr>>,
        positions: &[usize],
        destination: &Destination<'a, '_>,
    ) -> Result<Vec<Option<Expr>>> {
        let Destination { all: Columns { base: relation, .. }, columns, overriding, .. } = destination;
        let locate =
            |error: Error, index: usize| positions.get(index).into_iter().fold(error, |error, at| error.at(*at));
        if values.len() > columns.len() {
            return Err(locate(Error::syntax("INSERT has more expressions than target columns"), columns.len()));
        }
        if let Some((_, Some(unmatched))) = columns.get(values.len()) {
            return Err(Error::syntax("INSERT has more target columns than expressions").at(unmatched.position));
        }
        if columns[..values.len()].iter().any(|(position, _)| *position == COMPUTED) {
            destination.all.updatable("that it computes", None)?;
        }
        let mut row: Vec<Option<Expr>> = vec![None; relation.table.columns.len()];
        for (index, (value, &(position, target))) in values.into_iter().zip(columns).enumerate() {
            if target.is_none() && columns[..index].iter().any(|(earlier, _)| *earlier == position) {
                return Err(Error::syntax("multiple assignments to same column"));
            }
            let column = &relation.table.columns[position];
            match (column.generation, overriding) {
                (Generation::IdentityAlways | Generation::IdentityByDefault, Some(Overriding::UserValue)) => {
                    // A view's default is overridden too.
                    if !std::ptr::eq(column, destination.all.defaults[position]) {
                        row[position] = Some(self.default_value(column)?);
                    }
                    continue;
                }
                (Generation::Stored, _) | (Generation::IdentityAlways, None) if value.is_some() => {
                    return Err(only_default(column));
                }
                _ => {}
            }
            row[position] = match (target.filter(|target| !target.path.is_empty()), value) {
                (Some(target), value) => {
                    let base = row[position].take().unwrap_or_else(|| Expr::null(column.ty).with_typmod(column.typmod));
                    Some(self.column_value(column, base, target, value)?)
                }
                (None, Some(value)) => Some(
                    self.assign(value, column.ty, column.typmod, &column.name).map_err(|error| locate(error, index))?,
                ),
                (None, None) => None,
            };
        }
        Ok(row)
    }
}

fn destination<'a, 'c>(
    all: &'c Columns<'a>,
    listed: &'a Vec<TargetColumn>,
    overriding: Option<Overriding>,
) -> Result<Destination<'a, 'c>> {
    if let Some(name) = all.computed_default {
        all.updatable(name, None)?;
    }
    for (column, default) in all.base.table.columns.iter().zip(&all.defaults) {
        if column.generation == Generation::IdentityAlways && overriding.is_none() && !std::ptr::eq(column, *default) {
            return Err(only_default(column));
        }
    }
    let mut columns: Vec<(usize, Option<&TargetColumn>)> = Vec::new();
    for column in listed {
        let position = all.position(column)?;
        let overlaps = |other: &&TargetColumn| other.path.is_empty() || column.path.is_empty();
        match columns.iter().find_map(|(earlier, other)| other.filter(|_| *earlier == position).filter(overlaps)) {
            Some(other) if other.name != column.name => {
                bail!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", other.name)
            }
            Some(_) => {
                return Err(
                    error!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", column.name).at(column.position)
                );
            }
            None => columns.push((position, Some(column))),
        }
    }
    if columns.is_empty() {
        columns.extend(all.named.iter().map(|(_, position)| (position.unwrap_or(COMPUTED), None)));
    }
    Ok(Destination { all, columns, listed, overriding })
}
