//! CREATE INDEX, primary keys and unique constraints, and REINDEX.

use std::sync::Arc;

use cottle_catalog::{Index, IndexConstraint, IndexKey, KeySource, Object, StorageResult, Table, TableLockMode};
use cottle_optimizer::{Stored, compile_index_build};
use cottle_parser::command::{Constraint, ConstraintKind, CreateIndex, IndexTerm, ObjectKind, Reindex};
use cottle_storage::Reading;
use cottle_types::{Oid, Result, Type, bail};

use super::{check_not_in_use, column, names, put, table};
use crate::session::State;

const MOST_KEYS: usize = 32;

fn check_orderable(ty: Type) -> Result<()> {
    if !ty.is_orderable() {
        bail!(UNDEFINED_OBJECT, "data type {ty} has no default operator class for access method \"btree\"");
    }
    Ok(())
}

/// An index with no keys and no tree yet.
fn blank(state: &State, table: &Table, name: String) -> Result<Index> {
    Ok(Index { oid: state.cluster.store.new_oid()?, schema: table.schema, name, table: table.oid, ..Index::default() })
}

pub(super) fn create(state: &State, create: &CreateIndex) -> Result<()> {
    let table = names::lock_stored(state, &create.table, TableLockMode::Share)?;
    let (mut keys, mut labels) = (Vec::new(), Vec::new());
    for element in &create.elements {
        let (source, label, ty) = match &element.term {
            IndexTerm::Column(name) => {
                let position = names::column(&table, name)?;
                (KeySource::Column(position), name.clone(), table.columns[position].ty)
            }
            IndexTerm::Expression(expression) => {
                let examined = column::examine(state, expression, Stored::IndexKey, &table)?;
                (KeySource::Expression(examined.sql), examined.name.replace("?column?", "expr"), examined.ty)
            }
        };
        check_orderable(ty)?;
        keys.push(IndexKey {
            source,
            descending: element.descending,
            nulls_first: element.nulls_first,
            operator_class: None,
            collation: None,
        });
        labels.push(label);
    }
    labels.extend(create.included.iter().cloned());
    let predicate =
        create.predicate.as_ref().map(|predicate| column::checked(state, predicate, Stored::IndexPredicate, &table));
    let name = match &create.name {
        Some(name) if !names::claim(state, table.schema, name, create.if_not_exists)? => return Ok(()),
        Some(name) => name.clone(),
        None => names::choose(&table.name, &labels.join("_"), "idx", |name| names::is_free(state, table.schema, name))?,
    };
    let (included, predicate) = (included(&table, &create.included)?, predicate.transpose()?);
    let (unique, nulls_not_distinct) = (create.unique, create.nulls_not_distinct);
    build(state, &table, Index { keys, included, predicate, unique, nulls_not_distinct, ..blank(state, &table, name)? })
}

fn included(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let positions = names.iter().map(|name| names::column(table, name)).collect::<Result<Vec<_>>>()?;
    match positions.iter().map(|position| table.columns[*position].ty).find(|ty| !ty.is_orderable()) {
        Some(ty) => Err(cottle_types::Error::unsupported(format!("INCLUDE of a column of type {ty}"))),
        None => Ok(positions),
    }
}

/// Adds a PRIMARY KEY or UNIQUE constraint to a table that is locked. A primary key's columns become NOT NULL,
/// which the caller has checked that they can.
pub(super) fn add_constraint(state: &State, table: Oid, constraint: &Constraint) -> Result<()> {
    let ConstraintKind::Unique { primary, columns, included, nulls_not_distinct } = &constraint.kind else {
        return Ok(());
    };
    let relation = table::current(state, table)?;
    let mut table = relation.table.clone();
    let positions = names::distinct_columns(&table, columns)?;
    positions.iter().try_for_each(|position| check_orderable(table.columns[*position].ty))?;
    if *primary {
        if relation.primary_key().is_some() {
            bail!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", table.name);
        }
        positions.iter().for_each(|position| Arc::make_mut(&mut table).columns[*position].not_null = true);
        put(state, Object::Table(table.clone()));
    }
    let is_free =
        |name: &str| Ok(!column::has_constraint(state, &table, name) && names::is_free(state, table.schema, name)?);
    let name = match &constraint.name {
        Some(name) if names::claim(state, table.schema, name, false)? && is_free(name)? => name.clone(),
        Some(name) => bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name),
        None if *primary => names::choose(&table.name, "", "pkey", is_free)?,
        None => names::choose(&table.name, &[&columns[..], included].concat().join("_"), "key", is_free)?,
    };
    let key = |position| IndexKey::ascending(KeySource::Column(position));
    let index = Index {
        keys: positions.into_iter().map(key).collect(),
        included: self::included(&table, included)?,
        unique: true,
        nulls_not_distinct: *nulls_not_distinct,
        constraint: Some(IndexConstraint {
            oid: state.cluster.store.new_oid()?,
            primary: *primary,
            deferral: Default::default(),
            comment: None,
        }),
        ..blank(state, &table, name)?
    };
    build(state, &table, index)
}

/// Gives the index a new tree, filled from the table, whose writers are locked out.
pub(super) fn build(state: &State, table: &Arc<Table>, index: Index) -> Result<()> {
    if index.keys.len() + index.included.len() > MOST_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MOST_KEYS} columns in an index");
    }
    let index = Arc::new(Index { tree: state.transaction().create_tree(table.is_temporary()).sql()?, ..index });
    if table.heap().is_some_and(|heap| state.cluster.storage.heap(heap).is_ok_and(|heap| heap.page_count() == 0)) {
        put(state, Object::Index(index));
        return Ok(());
    }
    let compiled = state.compile_once(|resolver, options| compile_index_build(table, &index, resolver, options))?;
    // Whatever the transaction's own level, the index must hold every row that is committed now.
    let snapshot = state.transaction().snapshot(Reading::Statement);
    let mut context = state.context(&snapshot, &[], state);
    context.work_mem = state.effective().maintenance_work_mem;
    cottle_executor::build_index(&compiled.program, table, &index, &context)?;
    put(state, Object::Index(index));
    Ok(())
}

pub(super) fn rebuild(state: &State, table: &Arc<Table>, index: &Index) -> Result<()> {
    state.transaction().drop_tree(index.tree).sql()?;
    build(state, table, index.clone())
}

pub(super) fn reindex(state: &State, Reindex { kind, name }: &Reindex) -> Result<()> {
    let chosen = match (kind, name) {
        (ObjectKind::Database, name) if name.as_ref().is_none_or(|name| name.name == state.backend.database.name) => {
            None
        }
        (ObjectKind::Database, _) | (_, None) => {
            bail!(FEATURE_NOT_SUPPORTED, "can only reindex the currently open database")
        }
        (ObjectKind::Schema, Some(name)) => Some(
            state
                .with_resolver(|resolver, _| resolver.schema(&name.name))
                .ok_or_else(|| names::no_such_schema(&name.name))?,
        ),
        (_, Some(name)) => match names::lock_named(state, name, |object| names::lock_for_change(state, object))? {
            Some(object) if names::kind_of(&object) == *kind => Some(object.oid()),
            Some(_) => return Err(names::wrong_kind(&name.name, *kind)),
            None => return Err(names::no_such_relation(name)),
        },
    };
    let is_chosen = |index: &Index| chosen.is_none_or(|oid| [index.oid, index.table, index.schema].contains(&oid));
    let catalog = state.catalog();
    for object in catalog.objects().filter(|object| matches!(object, Object::Index(index) if is_chosen(index))) {
        names::lock_for_change(state, object)?;
        if let Some(Object::Index(index)) = state.catalog().object(object.oid()) {
            check_not_in_use(state, index.table, &index.name)?;
            rebuild(state, &table::current(state, index.table)?.table, index)?;
        }
    }
    Ok(())
}
