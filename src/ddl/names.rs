//! Finding and locking objects by name, and claiming names for new ones.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use cottle_catalog::{
    EXTENSIONS, FIRST_USER_OID, NO_SCHEMA, Object, PG_CATALOG, PUBLIC, StorageResult, Table, TableKind, TableLockMode,
};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::{ObjectKind, ObjectName};
use cottle_parser::syntax::Name;
use cottle_storage::{LockScope, LockTag};
use cottle_types::{Error, Oid, Result, SqlState, bail, error};

use super::{ownership, temporary};
use crate::session::State;

pub(crate) fn no_such_relation(name: &Name) -> Error {
    error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist")
}

pub(super) fn no_such_schema(name: &str) -> Error {
    error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist")
}

pub(super) fn kind_of(object: &Object) -> ObjectKind {
    match object {
        Object::Table(table) if matches!(table.kind, TableKind::Stored { .. }) => ObjectKind::Table,
        Object::Table(table) if table.heap().is_some() => ObjectKind::MaterializedView,
        Object::Table(_) => ObjectKind::View,
        Object::Schema(_) => ObjectKind::Schema,
        Object::Index(_) => ObjectKind::Index,
        Object::Sequence(_) => ObjectKind::Sequence,
        Object::Type(ty) if ty.domain().is_some() => ObjectKind::Domain,
        Object::Type(_) => ObjectKind::Type,
        Object::Routine(routine) if routine.is_procedure => ObjectKind::Procedure,
        Object::Routine(_) => ObjectKind::Function,
        Object::ForeignKey(_) => ObjectKind::Constraint,
        Object::Trigger(_) => ObjectKind::Trigger,
        Object::Extension(_) => ObjectKind::Extension,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Alter(TableLockMode),
    Drop,
    Comment,
}

/// Whether an error says that an object, or something in its name, does not exist.
pub(super) fn is_missing(error: &Error) -> bool {
    [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_OBJECT, SqlState::UNDEFINED_FUNCTION, SqlState::INVALID_SCHEMA_NAME]
        .contains(&error.state)
}

/// An object of this kind, or of another that shares its name space.
fn look_up(state: &State, kind: ObjectKind, full: &ObjectName, purpose: Purpose) -> Result<Object> {
    use ObjectKind::*;
    let name = &full.name;
    let found = match (kind, &full.within) {
        (Schema | Extension, _) => {
            state.catalog().named(if kind == Schema { NO_SCHEMA } else { EXTENSIONS }, &name.name).cloned()
        }
        (Function | Procedure | Routine, _) => Some(Object::Routine(super::routine::find(state, kind, full)?)),
        (Trigger, Some((_, table))) => {
            let table = find(state, table)?.ok_or_else(|| no_such_relation(table))?;
            let triggers =
                state.catalog().relation(table.oid()).map(|relation| relation.triggers.clone()).unwrap_or_default();
            triggers.into_iter().find(|trigger| trigger.name == name.name).map(Object::Trigger)
        }
        (Type | Domain, _) => find(state, name)?,
        _ => find(state, name)?.filter(|object| !matches!(object, Object::Type(_)) || object.columns().is_some()),
    };
    let code = match kind {
        Schema => SqlState::INVALID_SCHEMA_NAME,
        Type | Domain | Trigger | Extension => SqlState::UNDEFINED_OBJECT,
        Index if purpose == Purpose::Drop => SqlState::UNDEFINED_OBJECT,
        _ => SqlState::UNDEFINED_TABLE,
    };
    found.ok_or_else(|| {
        Error::new(
            code,
            format!("{} \"{}\" does not exist", if kind == Column { "relation" } else { kind.word() }, name.name),
        )
    })
}

/// Finds and locks an object that the current role is about to change. As a kind, `Column` is whatever has columns.
pub(super) fn locate(state: &State, kind: ObjectKind, name: &ObjectName, purpose: Purpose) -> Result<Object> {
    use ObjectKind::*;
    let mut locked = None;
    loop {
        let object = look_up(state, kind, name, purpose)?;
        match (kind, kind_of(&object)) {
            (Type, Domain) | (Routine, _) => {}
            (Column, _) if object.columns().is_some() => {}
            // ALTER TABLE serves for any relation, and so does ALTER INDEX for a rename.
            (Table | Index, Table | View | MaterializedView | Index | Sequence)
                if matches!(purpose, Purpose::Alter(_)) => {}
            (Type, Table | View | MaterializedView) if purpose == Purpose::Drop => {
                bail!(
                    DEPENDENT_OBJECTS_STILL_EXIST,
                    "cannot drop type {0} because relation {0} requires it",
                    object.name()
                )
            }
            (wanted, found) if wanted != found => return Err(wrong_kind(object.name(), wanted)),
            _ => {}
        }
        if locked.replace(object.oid()) == Some(object.oid()) {
            return Ok(object);
        }
        if purpose == Purpose::Drop { ownership::check_may_drop(state, &object) } else { state.check_owner(&object) }?;
        match purpose {
            Purpose::Alter(mode @ TableLockMode::ShareUpdateExclusive) => {
                check_not_built_in(&object).and_then(|()| state.lock_table(object.oid(), mode))?
            }
            Purpose::Comment => {
                state.lock_table(object.table().unwrap_or(object.oid()), TableLockMode::ShareUpdateExclusive)?
            }
            _ => lock_for_change(state, &object)?,
        }
    }
}

/// What GRANT or REVOKE names.
pub(crate) fn find_for_grant(state: &State, kind: ObjectKind, name: &ObjectName) -> Result<Oid> {
    use ObjectKind::*;
    let object = look_up(state, kind, name, Purpose::Comment)?;
    match (kind, kind_of(&object)) {
        (Table, View | MaterializedView | Sequence) | (Type, Domain) | (Routine, _) => {}
        (Type, Table | View | MaterializedView) => return Err(Error::unsupported("a grant on a table's row type")),
        (wanted, found) if wanted != found => return Err(wrong_kind(object.name(), wanted)),
        _ => {}
    }
    Ok(object.oid())
}

pub(super) fn wrong_kind(name: &str, wanted: ObjectKind) -> Error {
    let article = if wanted == ObjectKind::Index { "an" } else { "a" };
    error!(WRONG_OBJECT_TYPE, "\"{name}\" is not {article} {}", wanted.word())
}

pub(crate) fn find(state: &State, name: &Name) -> Result<Option<Object>> {
    state.resolve_names(|resolver, _| match &name.schema {
        Some(schema) if schema != "pg_temp" && resolver.schema(schema).is_none() => Err(no_such_schema(schema)),
        schema => {
            Ok(resolver.find(schema.as_deref(), &name.name).filter(|it| !matches!(it, Object::Extension(_))).cloned())
        }
    })
}

/// Looks the name up again after each wait, since it may have come to mean something else.
pub(crate) fn lock_named(state: &State, name: &Name, lock: impl Fn(&Object) -> Result<()>) -> Result<Option<Object>> {
    let mut locked = None;
    loop {
        match find(state, name)? {
            Some(object) if Some(object.oid()) != locked => {
                lock(&object)?;
                locked = Some(object.oid());
            }
            found => return Ok(found),
        }
    }
}

/// A table or a view.
pub(crate) fn lock_table(state: &State, name: &Name, mode: TableLockMode) -> Result<Arc<Table>> {
    let lock = |object: &Object| {
        // A request that waits holds up all who come after it, so only one that may be granted joins the queue.
        if mode > TableLockMode::RowExclusive
            && !state.transaction().lock_table(object.oid().0.into(), mode, false).sql()?
        {
            ownership::check_may_hold_up(state, object)?;
        }
        state.lock_table(object.oid(), mode)
    };
    match lock_named(state, name, lock)? {
        Some(Object::Table(table)) => Ok(table),
        Some(_) => Err(wrong_kind(&name.name, ObjectKind::Table)),
        None => Err(no_such_relation(name)),
    }
}

/// A user's stored table.
pub(super) fn lock_stored(state: &State, name: &Name, mode: TableLockMode) -> Result<Arc<Table>> {
    let table = lock_table(state, name, mode)?;
    check_not_built_in(&Object::Table(table.clone()))?;
    if matches!(table.kind, TableKind::Stored { .. }) {
        Ok(table)
    } else {
        Err(wrong_kind(&name.name, ObjectKind::Table))
    }
}

/// Locks an object in order to change or drop it. What hangs on a table is guarded by the table's lock.
pub(crate) fn lock_for_change(state: &State, object: &Object) -> Result<()> {
    check_not_built_in(object)?;
    state.lock_table(object.table().unwrap_or(object.oid()), TableLockMode::AccessExclusive)?;
    if let Object::ForeignKey(key) = object {
        state.lock_table(key.parent, TableLockMode::AccessExclusive)?;
    }
    Ok(())
}

pub(super) fn check_not_built_in(object: &Object) -> Result<()> {
    if object.oid().0 < FIRST_USER_OID && object.oid() != PUBLIC {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", object.name());
    }
    Ok(())
}

/// The schema for a new object, locked against being dropped.
pub(super) fn creation_schema(state: &State, name: &Name, is_temporary: bool) -> Result<Oid> {
    let path = state.effective().search_path.clone();
    let usable = |name: &String| match &**name {
        "pg_temp" => Some(name.clone()),
        _ => state.with_resolver(|resolver, _| Some(resolver.object(resolver.path_schema(name)?)?.name().to_owned())),
    };
    let schema = &*match &name.schema {
        None if is_temporary => "pg_temp".into(),
        None => path
            .iter()
            .find_map(usable)
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in"))?,
        Some(schema) => schema.clone(),
    };
    if schema == "pg_temp" {
        return temporary::schema(state).and_then(|oid| ownership::check_may_create_in(state, oid).map(|()| oid));
    }
    let look_up = || state.with_resolver(|resolver, _| resolver.schema(schema)).ok_or_else(|| no_such_schema(schema));
    let oid = look_up()?;
    if Some(oid) == state.temporary_schema.get() {
        return Ok(oid);
    }
    if is_temporary || schema.starts_with("pg_temp_") {
        bail!(INVALID_TABLE_DEFINITION, "a temporary relation belongs in this session's temporary schema");
    }
    if oid == PG_CATALOG {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create \"pg_catalog.{}\"", name.name);
    }
    ownership::check_may_create_in(state, oid)?;
    state.lock_table(oid, TableLockMode::AccessShare)?;
    if look_up()? == oid { Ok(oid) } else { Err(no_such_schema(schema)) }
}

/// Keeps others from taking the name until the transaction ends.
pub(super) fn lock_name(state: &State, place: (Oid, Oid), name: &str) -> Result<()> {
    let mut hasher = DefaultHasher::new();
    (place, name).hash(&mut hasher);
    let tag = LockTag::Object(hasher.finish());
    state.transaction().lock(tag, TableLockMode::Exclusive, LockScope::Transaction, true).sql().map(drop)
}

/// Whether the name is free. If it is, it stays so for this transaction.
pub(super) fn is_free(state: &State, schema: Oid, name: &str) -> Result<bool> {
    if state.current_catalog().named(schema, name).is_some() {
        return Ok(false);
    }
    lock_name(state, (state.backend.database.oid, schema), name)?;
    Ok(state.current_catalog().named(schema, name).is_none())
}

/// Claims a relation's name. False, with a notice, if it is taken and that is no error.
pub(super) fn claim(state: &State, schema: Oid, name: &str, if_not_exists: bool) -> Result<bool> {
    if is_free(state, schema, name)? {
        return Ok(true);
    }
    let error = match state.current_catalog().named(schema, name) {
        Some(Object::Type(ty)) if ty.relation_oid.is_none() => {
            error!(DUPLICATE_OBJECT, "type \"{name}\" already exists")
        }
        _ => error!(DUPLICATE_TABLE, "relation \"{name}\" already exists"),
    };
    super::skip_or_fail(state, if_not_exists, error).map(|()| false)
}

/// PostgreSQL's `table_columns_label`, shortened to fit and numbered until `is_free` takes it.
pub(super) fn choose(
    table: &str,
    columns: &str,
    label: &str,
    mut is_free: impl FnMut(&str) -> Result<bool>,
) -> Result<String> {
    let mut attempt = 0;
    loop {
        let label = if attempt == 0 { label.to_owned() } else { format!("{label}{attempt}") };
        let room = MAX_NAME_BYTES - label.len() - 1 - usize::from(!columns.is_empty());
        let (mut first, mut second) = (table.len(), columns.len());
        while first + second > room {
            *if first > second { &mut first } else { &mut second } -= 1;
        }
        let parts =
            [&table[..table.floor_char_boundary(first)], &columns[..columns.floor_char_boundary(second)], &label];
        let name = parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_");
        if is_free(&name)? {
            return Ok(name);
        }
        attempt += 1;
    }
}

pub(super) fn column(table: &Table, name: &str) -> Result<usize> {
    table
        .column_position(name)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name))
}

/// A column that is to be altered, of a relation or a composite type.
pub(super) fn column_of(object: &Object, name: &str) -> Result<usize> {
    let columns = object.columns().ok_or_else(|| wrong_kind(object.name(), ObjectKind::Table))?;
    match columns.iter().position(|column| !column.dropped && column.name == name) {
        Some(position) => Ok(position),
        None if super::column::is_system(name) && matches!(object, Object::Table(table) if table.heap().is_some()) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot alter system column \"{name}\"")
        }
        None => bail!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", object.name()),
    }
}

pub(crate) fn distinct_columns(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for name in names {
        let position = column(table, name)?;
        if positions.contains(&position) {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
        }
        positions.push(position);
    }
    Ok(positions)
}
