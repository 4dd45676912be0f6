//! Gives a table a new heap and new indexes. No trigger fires. The ways to do so differ in what an older snapshot sees
//! afterwards:
//!
//! | Function | For | An older snapshot |
//! | --- | --- | --- |
//! | [`copy`] | CLUSTER, VACUUM FULL, and changes for which PostgreSQL rewrites nothing | Sees the rows that it saw before |
//! | [`convert`] | Changes that compute new values | Gets 40001 |
//! | [`fill_for_all`] | A materialized view's rows | Sees the new rows |
//! | [`replace_heap`] alone | TRUNCATE | Sees no rows |

use std::sync::Arc;

use cottle_catalog::{
    Change, Check, Generation, Index, Object, Part, Statistics, StorageResult, Table, TableColumn, TableKind,
    TableLockMode,
};
use cottle_executor::{Backdating, PastRows};
use cottle_optimizer::{compile_expressions, compile_load, compile_rows_to_copy};
use cottle_parser::syntax::{Expr, ExprKind};
use cottle_storage::Reading;
use cottle_types::range::Ranges;
use cottle_types::{
    Array, Batch, Column, Composite, Datum, Error, Kind, Member, Oid, Result, Type, Value, check_stack,
};

use super::{check_not_in_use, index, locks, put, table};
use crate::plan_cache::Compiled;
use crate::statement::{Execution, SessionState};

/// Runs a plan over every row that is committed now, whatever the transaction's own level.
pub(super) fn latest(state: &SessionState, compiled: Arc<Compiled>) -> Result<Execution> {
    Execution::under(state.transaction().snapshot(Reading::Statement), compiled, Vec::new())
}

/// The positions of the columns that a copy of a row gives. The `computed` ones are generated, or take their defaults.
pub(super) fn given_positions(table: &Table, computed: &[usize]) -> Vec<usize> {
    table.live_columns().map(|(position, _)| position).filter(|position| !computed.contains(position)).collect()
}

/// The checks that every row is known to pass, and that read one of these columns.
pub(super) fn checks_on(table: &Arc<Table>, positions: &[usize]) -> Vec<Check> {
    let dependences = Object::Table(table.clone()).dependences();
    let reads = |check: &Check, position: usize| {
        dependences.iter().any(|it| it.part == Part::Check(check.oid) && it.on == (table.oid, position).into())
    };
    let is_affected = |check: &&Check| check.validated && positions.iter().any(|position| reads(check, *position));
    table.checks.iter().filter(is_affected).cloned().collect()
}

/// Forgets a table's statistics, whose values no longer suit its columns.
pub(super) fn forget_statistics(state: &SessionState, table: Oid) {
    let none = Statistics { table, rows: 0.0, columns: Vec::new(), combinations: Vec::new() };
    state.change(Change::Analyzed(Arc::new(none)));
}

/// The plan that reads these columns, the `changed` ones by expressions that are to fit other columns.
pub(super) fn read_columns(
    state: &SessionState,
    table: &Arc<Table>,
    positions: &[usize],
    changed: &[(usize, Expr, TableColumn)],
) -> Result<Arc<Compiled>> {
    let names: Vec<Expr> =
        positions.iter().map(|position| ExprKind::Column(vec![table.columns[*position].name.clone()]).at(0)).collect();
    let wanted: Vec<_> = positions
        .iter()
        .zip(&names)
        .map(|(position, name)| match changed.iter().find(|(at, ..)| at == position) {
            Some((_, source, to)) => (source, Some((to.ty, to.typmod))),
            None => (name, None),
        })
        .collect();
    state.compile_once(|resolver, options| compile_expressions(&wanted, Some(table), resolver, options))
}

/// Inserts the batches that `feed` makes into the `given` columns of a table whose indexes are not to be maintained.
/// Only the constraints of the `changed` columns are tested, and only those that are valid.
fn load(
    state: &SessionState,
    table: &Arc<Table>,
    given: &[usize],
    changed: &[usize],
    feed: impl FnMut(&mut Batch) -> Result<bool>,
) -> Result<u64> {
    let mut loaded = Table { checks: checks_on(table, changed), ..Table::clone(table) };
    for (position, column) in loaded.columns.iter_mut().enumerate() {
        column.not_null &= changed.contains(&position);
        column.not_null_constraint = None;
        if given.contains(&position) {
            column.generation = Generation::None;
        }
    }
    let loaded = Arc::new(loaded);
    let compiled = state.compile_once(|resolver, options| compile_load(&loaded, given, resolver, options))?;
    crate::statement::load(state, latest(state, compiled)?, feed)
}

/// Puts the next rows of `source` in `batch`, as many columns of them as that has, and lends them whole.
fn take_rows<'a>(state: &SessionState, source: &'a mut Execution, batch: &mut Batch) -> Result<Option<&'a Batch>> {
    batch.clear();
    let Some(rows) = source.next(state, state)? else { return Ok(None) };
    batch.columns.iter_mut().zip(&rows.columns).for_each(|(to, from)| to.extend_from(from, 0..rows.rows));
    batch.rows = rows.rows;
    Ok(Some(rows))
}

/// Fills a new table with the rows of `source`, and says how many there were.
pub(super) fn fill(state: &SessionState, table: &Arc<Table>, mut source: Execution) -> Result<u64> {
    load(state, table, &given_positions(table, &[]), &[], |batch| Ok(take_rows(state, &mut source, batch)?.is_some()))
}

/// The same with rows that every snapshot sees, however old.
pub(super) fn fill_for_all(state: &SessionState, table: &Arc<Table>, mut source: Execution) -> Result<u64> {
    let mut backdating = Backdating::new(table, state.transaction())?;
    let rows = load(state, table, &given_positions(table, &[]), &[], |batch| {
        backdating.catch_up(state.transaction())?;
        let rows = take_rows(state, &mut source, batch)?;
        Ok(rows.inspect(|rows| backdating.expect_timeless(rows.rows)).is_some())
    })?;
    backdating.catch_up(state.transaction()).map(|()| rows)
}

/// Makes `table` the definition, with a new heap that `fill` gives its rows. The table is locked exclusively.
pub(super) fn replace_heap(
    state: &SessionState,
    mut table: Table,
    fill: impl FnOnce(&Arc<Table>) -> Result<()>,
) -> Result<()> {
    locks::lock_indexes(state, table.oid)?;
    let fresh = state.transaction().create_heap(table.is_temporary()).sql()?;
    let (TableKind::Stored { heap, .. } | TableKind::Materialized { heap, .. }) = &mut table.kind else {
        return Ok(());
    };
    let old = std::mem::replace(heap, fresh);
    table.columns.iter_mut().for_each(|column| column.missing = Value::Null);
    let table = Arc::new(table);
    fill(&table)?;
    state.transaction().drop_heap(old).sql()?;
    put(state, Object::Table(table.clone()))?;
    for found in table::current(state, table.oid)?.all_indexes() {
        if found.unfinished && !table::is_untouched(state, &table) {
            // Its build failed on these very rows, or never ended. It stays invalid, with no entries.
            state.transaction().drop_tree(found.tree).sql()?;
            let tree = state.transaction().create_tree(table.is_temporary()).sql()?;
            put(state, Object::Index(Arc::new(Index { tree, ..Index::clone(found) })))?;
        } else {
            index::rebuild(state, &table, found)?;
        }
    }
    Ok(())
}

/// Shuts older snapshots out of a new heap.
fn refuse_older_snapshots(state: &SessionState, table: &Table) -> Result<()> {
    let heap = table.heap().map(|heap| state.transaction().heap(heap)).transpose().sql()?;
    heap.inspect(|heap| heap.begins_now(state.transaction()));
    Ok(())
}

/// Makes `new` the definition, with the rows that `source` yields for the `given` columns. The values of the `changed`
/// ones are new.
pub(super) fn convert(
    state: &SessionState,
    new: Table,
    given: &[usize],
    changed: &[usize],
    source: Arc<Compiled>,
) -> Result<()> {
    let was_never_written = table::is_untouched(state, &new);
    let mut source = latest(state, source)?;
    replace_heap(state, new, |new| {
        load(state, new, given, changed, |batch| Ok(take_rows(state, &mut source, batch)?.is_some()))?;
        if was_never_written { Ok(()) } else { refuse_older_snapshots(state, new) }
    })
}

/// How a [`copy`] differs from its original.
#[derive(Default)]
pub(super) struct Differences<'a> {
    pub order: Option<&'a Arc<Index>>,
    /// The generated columns whose values are computed anew.
    pub computed: &'a [usize],
    /// A composite type whose fields have changed, and how.
    pub reshaped: Option<(Oid, Reshaping)>,
}

/// Makes `new` the definition, with the rows of `old` as each snapshot sees them.
pub(super) fn copy(state: &SessionState, old: &Arc<Table>, new: Table, differences: &Differences<'_>) -> Result<()> {
    let &Differences { order, computed, reshaped } = differences;
    let (given, transaction) = (given_positions(old, computed), state.transaction());
    let compiled =
        state.compile_once(|resolver, options| compile_rows_to_copy(old, order, &given, resolver, options))?;
    let mut source = latest(state, compiled)?;
    let adjust = |batch: &mut Batch| {
        let types = given.iter().map(|position| old.columns[*position].ty);
        reshaped.map_or(Ok(()), |(changed, how)| reshape_batch(batch, types, changed, how)).map(|()| true)
    };
    replace_heap(state, new, |new| {
        let mut backdating = Backdating::new(new, transaction)?;
        let mut past = PastRows::new(old, &backdating, transaction)?;
        load(state, new, &given, computed, |batch| {
            backdating.catch_up(transaction)?;
            let Some(rows) = take_rows(state, &mut source, batch)? else { return Ok(false) };
            past.announce((0..rows.rows).map(|row| rows.columns[given.len()].int(row)), &mut backdating)?;
            adjust(batch)
        })?;
        backdating.catch_up(transaction)?;
        let savepoint = transaction.savepoint();
        let superseded = load(state, new, &given, &[], |batch| {
            backdating.catch_up(transaction)?;
            Ok(past.read_superseded(&given, batch, &mut backdating)? && adjust(batch)?)
        });
        match superseded {
            // A value that cannot be computed for a row that is gone is no reason to fail.
            Err(error) if matches!(error.state.class(), "22" | "23" | "54" | "P0") => {
                transaction.rollback_to(&savepoint, true).sql()?;
                refuse_older_snapshots(state, new)
            }
            outcome => outcome.and_then(|_| backdating.catch_up(transaction)),
        }
    })
}

/// Gives every row the column's default or generated value.
pub(super) fn recompute(state: &SessionState, table: Oid, position: usize) -> Result<()> {
    let (table, computed) = (table::current(state, table)?.table.clone(), &[position]);
    if table.columns[position].is_virtual {
        return copy(state, &table, Table::clone(&table), &Differences { computed, ..Differences::default() });
    }
    let given = given_positions(&table, computed);
    convert(state, Table::clone(&table), &given, computed, read_columns(state, &table, &given, &[])?)
}

/// The stored tables' columns whose values are or contain those of a type that `object` defines.
pub(super) fn holders(state: &SessionState, object: &Object) -> Vec<(Arc<Table>, usize)> {
    let (catalog, mut types, mut found, mut next) = (state.catalog(), vec![object.clone()], Vec::new(), 0);
    while let Some(ty) = types.get(next).cloned() {
        for (user, dependence) in catalog.dependents(&ty) {
            match (user, dependence.part) {
                (Object::Table(table), Part::Column(position)) if table.heap().is_some() => {
                    found.push((table.clone(), position))
                }
                (_, Part::Column(_)) => {}
                (Object::Type(domain), Part::Whole)
                    if domain.domain().is_some_and(|it| it.base.oid == dependence.on.object) => {}
                (Object::Type(range), Part::Whole) if range.domain().is_none() && range.ty().kind.has_bounds() => {}
                _ => continue,
            }
            if types.iter().all(|known| known.oid() != user.oid()) {
                types.push(user.clone());
            }
        }
        next += 1;
    }
    found
}

pub(super) fn check_no_holders(state: &SessionState, object: &Object) -> Result<()> {
    match holders(state, object).first() {
        Some((table, position)) => Err(cottle_types::error!(
            FEATURE_NOT_SUPPORTED,
            "cannot alter \"{}\" because column \"{}.{}\" uses its type",
            object.name(),
            table.name,
            table.columns[*position].name
        )),
        None => Ok(()),
    }
}

/// What has become of the fields of a composite type.
#[derive(Clone, Copy)]
pub(super) enum Reshaping {
    Append(Type),
    Remove(usize),
}

/// A composite value carries its fields, so the tables that hold values of the type are rewritten.
pub(super) fn reshape_holders(state: &SessionState, object: &Object, how: Reshaping) -> Result<()> {
    let changed = if let Object::Table(table) = object { table.row_type } else { object.oid() };
    let mut tables: Vec<Oid> = holders(state, object).into_iter().map(|(table, _)| table.oid).collect();
    tables.sort_unstable();
    tables.dedup();
    for oid in tables {
        state.lock_table(oid, TableLockMode::AccessExclusive)?;
        let table = table::current(state, oid)?.table.clone();
        check_not_in_use(state, oid, &table.name)?;
        forget_statistics(state, oid);
        let differences = Differences { reshaped: Some((changed, how)), ..Differences::default() };
        copy(state, &table, Table::clone(&table), &differences)?;
    }
    Ok(())
}

fn reshape_batch(batch: &mut Batch, types: impl Iterator<Item = Type>, changed: Oid, how: Reshaping) -> Result<()> {
    for (column, ty) in batch.columns.iter_mut().zip(types) {
        let mut new = Column::of(ty);
        (0..batch.rows).try_for_each(|row| new.put(reshaped(ty, &column.datum(row), changed, how)?))?;
        *column = new;
    }
    Ok(())
}

fn reshaped(ty: Type, value: &Datum<'_>, changed: Oid, how: Reshaping) -> Result<Value> {
    check_stack()?;
    let mut out = Vec::new();
    match ty.kind {
        Kind::Array if !value.is_null() => {
            let array = Array::new(value.bytes());
            let elements = array
                .iter()
                .map(|element| reshaped(array.element, &element, changed, how))
                .collect::<Result<Vec<_>>>()?;
            Array::write(
                array.element,
                array.dimensions(),
                &elements.iter().map(Value::datum).collect::<Vec<_>>(),
                &mut out,
            )?;
        }
        Kind::Record if !value.is_null() => {
            let record = Composite::new(value.bytes());
            let field =
                |member: Member<'_>| Ok::<_, Error>((member.ty, reshaped(member.ty, &member.value, changed, how)?));
            let mut fields = record.fields().map(field).collect::<Result<Vec<_>>>()?;
            match how {
                Reshaping::Append(added) if record.type_oid() == changed => fields.push((added, Value::Null)),
                Reshaping::Remove(index) if record.type_oid() == changed && index < fields.len() => {
                    drop(fields.remove(index))
                }
                _ => {}
            }
            let members = fields.iter().map(|(ty, value)| Member { name: "", ty: *ty, value: value.datum() });
            Composite::write(Type::new(record.type_oid(), Kind::Record), members, &mut out)?;
        }
        Kind::RANGE | Kind::MULTIRANGE if !value.is_null() => {
            let ranges = Ranges::new(value.bytes());
            ranges.write_converted(|bound| reshaped(ranges.bound_type(), bound, changed, how), &mut out)?;
        }
        _ => return Ok(value.to_value()),
    }
    Ok(out.into())
}
