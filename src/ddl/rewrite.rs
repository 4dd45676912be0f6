//! Gives a table a new heap and new indexes, filled with rows that a plan computes. No trigger fires.

use std::sync::Arc;

use cottle_catalog::{Generation, Object, Part, StorageResult, Table, TableColumn, TableKind, TableLockMode};
use cottle_optimizer::{compile_expressions, compile_load};
use cottle_parser::syntax::{Expr, ExprKind};
use cottle_storage::Reading;
use cottle_types::{
    Array, Batch, Column, Composite, Datum, Error, Kind, Member, Oid, Result, Type, Value, check_stack,
};

use super::{check_not_in_use, index, put, table};
use crate::command;
use crate::plan_cache::Compiled;
use crate::session::{Execution, State};

/// Runs a plan over every row that is committed now, whatever the transaction's own level.
pub(super) fn latest(state: &State, compiled: Arc<Compiled>) -> Result<Execution> {
    Execution::under(state.transaction().snapshot(Reading::Statement), compiled, Vec::new())
}

/// The positions of the columns that a copy of a row gives: the others are generated, or take their defaults.
pub(super) fn given_positions(table: &Table, except: Option<usize>) -> Vec<usize> {
    let given = table
        .live_columns()
        .filter(|(position, column)| column.generation != Generation::Stored && Some(*position) != except);
    given.map(|(position, _)| position).collect()
}

/// The plan that reads these columns, the `changed` ones by expressions that are to fit other columns.
pub(super) fn read_columns(
    state: &State,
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

/// Inserts what `source` yields, after `adjust`, into these columns of a table whose indexes are not to be maintained.
pub(super) fn fill(
    state: &State,
    table: &Table,
    positions: &[usize],
    mut source: Execution,
    adjust: &mut dyn FnMut(&mut Batch) -> Result<()>,
) -> Result<u64> {
    // What is not valid binds only new rows.
    let mut loaded = table.clone();
    loaded.checks.retain(|check| check.validated);
    loaded.columns.iter_mut().for_each(|column| column.not_null_constraint = None);
    let loaded = Arc::new(loaded);
    let compiled = state.compile_once(|resolver, options| compile_load(&loaded, positions, resolver, options))?;
    command::load(state, latest(state, compiled)?, |batch| {
        batch.clear();
        let Some(rows) = source.next(state, state)? else { return Ok(false) };
        batch.columns.iter_mut().zip(&rows.columns).for_each(|(to, from)| to.extend_from(from, 0..rows.rows));
        batch.rows = rows.rows;
        adjust(batch).map(|()| true)
    })
}

/// Makes `table` the definition, with the rows of `source` in the place of its own. Readers are locked out only once
/// those have been computed.
pub(super) fn refill(
    state: &State,
    mut table: Table,
    positions: &[usize],
    source: Option<Execution>,
    adjust: &mut dyn FnMut(&mut Batch) -> Result<()>,
) -> Result<()> {
    let fresh = state.transaction().create_heap(table.is_temporary()).sql()?;
    let (TableKind::Stored { heap, .. } | TableKind::Materialized { heap, .. }) = &mut table.kind else {
        return Ok(());
    };
    let old = std::mem::replace(heap, fresh);
    table.columns.iter_mut().for_each(|column| column.missing = Value::Null);
    source.map(|source| fill(state, &table, positions, source, adjust)).transpose()?;
    state.lock_table(table.oid, TableLockMode::AccessExclusive)?;
    state.transaction().drop_heap(old).sql()?;
    let table = Arc::new(table);
    put(state, Object::Table(table.clone()))?;
    table::current(state, table.oid)?.all_indexes().try_for_each(|found| index::rebuild(state, &table, found))
}

/// Gives every row the column's default or generated value.
pub(super) fn recompute(state: &State, table: Oid, position: usize) -> Result<()> {
    let table = table::current(state, table)?.table.clone();
    let positions = given_positions(&table, Some(position));
    let source = latest(state, read_columns(state, &table, &positions, &[])?)?;
    refill(state, Table::clone(&table), &positions, Some(source), &mut |_| Ok(()))
}

/// The stored tables' columns whose values are or contain those of a type that `object` defines.
pub(super) fn holders(state: &State, object: &Object) -> Vec<(Arc<Table>, usize)> {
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

pub(super) fn check_no_holders(state: &State, object: &Object) -> Result<()> {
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
pub(super) fn reshape_holders(state: &State, object: &Object, how: Reshaping) -> Result<()> {
    let changed = if let Object::Table(table) = object { table.row_type } else { object.oid() };
    let mut tables: Vec<Oid> = holders(state, object).into_iter().map(|(table, _)| table.oid).collect();
    tables.sort_unstable();
    tables.dedup();
    for oid in tables {
        state.lock_table(oid, TableLockMode::AccessExclusive)?;
        let table = table::current(state, oid)?.table.clone();
        check_not_in_use(state, oid, &table.name)?;
        let positions = given_positions(&table, None);
        let source = latest(state, read_columns(state, &table, &positions, &[])?)?;
        refill(state, Table::clone(&table), &positions, Some(source), &mut |batch| {
            for (column, ty) in
                batch.columns.iter_mut().zip(positions.iter().map(|position| table.columns[*position].ty))
            {
                let mut new = Column::of(ty);
                (0..batch.rows).try_for_each(|row| new.put(reshaped(ty, &column.datum(row), changed, how)?))?;
                *column = new;
            }
            Ok(())
        })?;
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
        _ => return Ok(value.to_value()),
    }
    Ok(out.into())
}
