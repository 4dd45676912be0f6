//! DROP, with RESTRICT and CASCADE.

use std::sync::Arc;

use cottle_catalog::{Catalog, Change, Index, NO_SCHEMA, Object, StorageResult, TableKind, TypeShape};
use cottle_parser::command::{Drop, ObjectKind};
use cottle_parser::syntax::Name;
use cottle_types::{Environment, Error, Notice, Oid, Result, SqlState, check_stack, error};

use super::{alter_table, check_not_in_use, names, put, sequence, skip_or_fail, view};
use crate::session::State;

pub(super) fn drop(state: &State, Drop { kind, names, if_exists, cascade }: &Drop) -> Result<()> {
    let mut objects = Vec::new();
    for name in names {
        match lock(state, *kind, name) {
            Ok(object) => {
                let table = if let Object::Index(index) = &object { index.table } else { object.oid() };
                check_not_in_use(state, table, object.name())?;
                objects.push(object);
            }
            Err(error) => {
                let is_missing = [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_OBJECT, SqlState::INVALID_SCHEMA_NAME]
                    .contains(&error.state);
                skip_or_fail(state, *if_exists && is_missing, error)?;
            }
        }
    }
    remove_all(state, objects, *cascade)
}

fn lock(state: &State, kind: ObjectKind, name: &Name) -> Result<Object> {
    let found = if kind == ObjectKind::Schema {
        let look_up = || state.catalog().named(NO_SCHEMA, &name.name).cloned();
        look_up().map_or(Ok(()), |schema| names::lock_for_change(state, &schema))?;
        look_up()
    } else {
        names::lock_named(state, name, |object| names::lock_for_change(state, object))?
    };
    match found {
        Some(Object::Index(index)) if kind == ObjectKind::Index && index.constraint.is_some() => {
            let error = error!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop index {0} because constraint {0} requires it", index.name
            );
            Err(error.with_hint("You can drop the constraint instead."))
        }
        Some(object) if names::kind_of(&object) == kind => Ok(object),
        Some(Object::Table(table)) if kind == ObjectKind::Type => Err(error!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot drop type {0} because relation {0} requires it", table.name
        )),
        Some(_) => Err(names::wrong_kind(&name.name, kind)),
        None => {
            let state = match kind {
                ObjectKind::Schema => SqlState::INVALID_SCHEMA_NAME,
                ObjectKind::Index | ObjectKind::Type => SqlState::UNDEFINED_OBJECT,
                _ => SqlState::UNDEFINED_TABLE,
            };
            Err(Error::new(state, format!("{} \"{}\" does not exist", kind.word(), name.name)))
        }
    }
}

pub(super) fn has_dependents(what: &str) -> Error {
    error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {what} because other objects depend on it")
        .with_hint("Use DROP ... CASCADE to drop the dependent objects too.")
}

/// The columns, of tables, views and composite types, that hold this type or arrays of it.
pub(super) fn columns_of_type(catalog: &Catalog, ty: Oid) -> Vec<(Object, usize)> {
    let mut found = Vec::new();
    for object in catalog.objects() {
        let columns = match object {
            Object::Table(table) => &table.columns,
            Object::Type(composite) if let TypeShape::Composite(columns) = &composite.shape => columns,
            _ => continue,
        };
        let using = columns
            .iter()
            .enumerate()
            .filter(|(_, column)| !column.dropped && column.ty.element().unwrap_or(column.ty).oid == ty);
        found.extend(using.map(|(position, _)| (object.clone(), position)));
    }
    found
}

/// Something that cannot outlive what is being dropped.
enum Dependent {
    Whole(Object),
    Column(Object, usize),
    Default(Object, usize),
}

impl Dependent {
    fn object(&self) -> &Object {
        let (Self::Whole(object) | Self::Column(object, _) | Self::Default(object, _)) = self;
        object
    }
}

fn dependents(catalog: &Catalog, object: &Object) -> Vec<Dependent> {
    let holding = |ty: Oid| {
        columns_of_type(catalog, ty).into_iter().map(|(user, position)| match &user {
            Object::Table(table) if table.heap().is_some() => Dependent::Column(user, position),
            _ => Dependent::Whole(user),
        })
    };
    match object {
        Object::Schema(schema) => {
            let inside =
                catalog.objects().filter(|other| other.schema() == schema.oid && !matches!(other, Object::Index(_)));
            inside.cloned().map(Dependent::Whole).collect()
        }
        Object::Table(table) => {
            let views = view::views_on(catalog, table.oid).cloned().map(Object::Table).map(Dependent::Whole);
            views.chain(holding(table.row_type)).collect()
        }
        Object::Type(ty) => holding(ty.oid).collect(),
        Object::Sequence(found) => {
            let is_drawn_on = |(table, position): &(Oid, usize)| {
                let default =
                    catalog.relation(*table).and_then(|relation| relation.table.columns[*position].default.clone());
                default == Some(sequence::default_text(found.oid))
            };
            let owner = found.owned_by.filter(is_drawn_on);
            owner
                .and_then(|(table, position)| Some(Dependent::Default(catalog.object(table)?.clone(), position)))
                .into_iter()
                .collect()
        }
        _ => Vec::new(),
    }
}

/// Drops objects, which may depend on one another.
pub(super) fn remove_all(state: &State, objects: Vec<Object>, cascade: bool) -> Result<()> {
    let chosen: Vec<Oid> = objects.iter().map(Object::oid).collect();
    objects.iter().try_for_each(|object| remove(state, object, &chosen, cascade))
}

fn remove(state: &State, object: &Object, chosen: &[Oid], cascade: bool) -> Result<()> {
    check_stack()?;
    cottle_fiber::cooperate();
    names::lock_for_change(state, object)?;
    let catalog = state.catalog();
    let Some(object) = catalog.object(object.oid()) else { return Ok(()) };
    let describe = |object: &Object| format!("{} {}", names::kind_of(object).word(), object.name());
    for dependent in dependents(&catalog, object) {
        let other = dependent.object();
        names::lock_for_change(state, other)?;
        let Some(other) = state.catalog().object(other.oid()).cloned() else { continue };
        if chosen.contains(&other.oid()) {
            remove(state, &other, chosen, cascade)?;
            continue;
        }
        if !cascade {
            return Err(has_dependents(&describe(object)).with_detail(format!(
                "{} depends on {}",
                describe(&other),
                describe(object)
            )));
        }
        let part = if matches!(dependent, Dependent::Whole(_)) { "" } else { "part of " };
        state.notice(Notice::new(format!("drop cascades to {part}{}", describe(&other))));
        match (dependent, other) {
            (Dependent::Column(_, position), other) => alter_table::drop_column(state, other.oid(), position, true)?,
            (Dependent::Default(_, position), Object::Table(mut table)) => {
                let column = &mut Arc::make_mut(&mut table).columns[position];
                (column.default, column.generation) = (None, Default::default());
                put(state, Object::Table(table));
            }
            (_, other) => remove(state, &other, chosen, true)?,
        }
    }
    // Dropping a dependent may have taken this with it, as a table does its sequences.
    let catalog = state.catalog();
    let Some(object) = catalog.object(object.oid()) else { return Ok(()) };
    for index in catalog.relation(object.oid()).into_iter().flat_map(|relation| &relation.indexes) {
        remove_index(state, index)?;
    }
    release_segments(state, object)?;
    state.change(Change::Remove(object.oid()));
    sequence::owned_by(&catalog, object.oid())
        .try_for_each(|owned| remove(state, &Object::Sequence(owned.clone()), chosen, cascade))
}

/// Its table is locked.
pub(super) fn remove_index(state: &State, index: &Index) -> Result<()> {
    state.transaction().drop_tree(index.tree).sql()?;
    state.change(Change::Remove(index.oid));
    Ok(())
}

pub(super) fn release_segments(state: &State, object: &Object) -> Result<()> {
    let transaction = state.transaction();
    match object {
        Object::Table(table) if let TableKind::Stored { heap, system: false, .. } = table.kind => {
            transaction.drop_heap(heap).sql()
        }
        Object::Sequence(sequence) => transaction.drop_heap(sequence.heap).sql(),
        Object::Index(index) => transaction.drop_tree(index.tree).sql(),
        _ => Ok(()),
    }
}
