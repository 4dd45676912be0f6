//! Finding and locking objects by name, and claiming names for new ones.

use std::sync::Arc;

use cottle_catalog::{EXTENSIONS, NO_SCHEMA, Object, PG_CATALOG, Table, TableKind, TableLockMode};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::{ObjectKind, ObjectName};
use cottle_parser::syntax::Name;
use cottle_types::{Error, Oid, Result, SqlState, bail, error};

use super::{ownership, temporary};
use crate::statement::SessionState;
pub(crate) use crate::statement::names::{find, no_such_relation, no_such_schema};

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
        Object::Operator(_) => ObjectKind::Operator,
        Object::Cast(_) => ObjectKind::Cast,
        Object::OperatorClass(_) => ObjectKind::OperatorClass,
        Object::Collation(_) => ObjectKind::Collation,
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Alter,
    Drop,
    Comment,
}

/// Whether an error says that an object, or something in its name, does not exist.
pub(super) fn is_missing(error: &Error) -> bool {
    [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_OBJECT, SqlState::UNDEFINED_FUNCTION, SqlState::INVALID_SCHEMA_NAME]
        .contains(&error.state)
}

/// An object of this kind, or of another that shares its name space.
fn look_up(state: &SessionState, kind: ObjectKind, full: &ObjectName, purpose: Purpose) -> Result<Object> {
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
        (Collation, _) => Some(Object::Collation(Arc::new(super::collation::find(state, name)?))),
        (Type | Domain, _) => find(state, name)?,
        (Table | Index | View | MaterializedView | Sequence | Column, _) => {
            find(state, name)?.filter(|object| !matches!(object, Object::Type(_)) || object.columns().is_some())
        }
        // The first is named only with its table, and the callers find the others for themselves or have no syntax for
        // them.
        (Trigger, None) | (Constraint | Database | Operator | Cast | OperatorClass, _) => None,
    };
    let code = match kind {
        Schema => SqlState::INVALID_SCHEMA_NAME,
        Type | Domain | Trigger | Extension | Constraint | Cast | OperatorClass | Collation => {
            SqlState::UNDEFINED_OBJECT
        }
        Index if purpose == Purpose::Drop => SqlState::UNDEFINED_OBJECT,
        Table | Index | View | MaterializedView | Sequence | Column => SqlState::UNDEFINED_TABLE,
        Function | Procedure | Routine | Operator => SqlState::UNDEFINED_FUNCTION,
        Database => SqlState::INVALID_CATALOG_NAME,
    };
    found.ok_or_else(|| {
        Error::new(
            code,
            format!("{} \"{}\" does not exist", if kind == Column { "relation" } else { kind.word() }, name.name),
        )
    })
}

/// An object that the current role may change in this way. As a kind, `Column` is whatever has columns.
pub(super) fn find_owned(
    state: &SessionState,
    kind: ObjectKind,
    name: &ObjectName,
    purpose: Purpose,
) -> Result<Object> {
    use ObjectKind::*;
    let object = look_up(state, kind, name, purpose)?;
    match (kind, kind_of(&object)) {
        (Type, Domain) | (Routine, _) => {}
        (Column, _) if object.columns().is_some() => {}
        // ALTER TABLE serves for any relation, and so does ALTER INDEX for a rename.
        (Table | Index, Table | View | MaterializedView | Index | Sequence) if purpose == Purpose::Alter => {}
        (Type, Table | View | MaterializedView) if purpose == Purpose::Drop => {
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop type {0} because relation {0} requires it", object.name())
        }
        (wanted, found) if wanted != found => return Err(wrong_kind(object.name(), wanted)),
        _ => {}
    }
    if purpose == Purpose::Drop { ownership::check_may_drop(state, &object) } else { state.check_owner(&object) }?;
    // A built-in collation may be asked to refresh its version, which is never out of date.
    if purpose != Purpose::Comment && (kind, purpose) != (Collation, Purpose::Alter) {
        check_not_built_in(&object)?;
    }
    Ok(object)
}

/// The same, once `lock` has locked it.
pub(super) fn locate(
    state: &SessionState,
    kind: ObjectKind,
    name: &ObjectName,
    purpose: Purpose,
    lock: impl Fn(&Object) -> Result<()>,
) -> Result<Object> {
    state.lock_found(|| find_owned(state, kind, name, purpose), Object::oid, lock)
}

/// What GRANT or REVOKE names.
pub(crate) fn find_for_grant(state: &SessionState, kind: ObjectKind, name: &ObjectName) -> Result<Oid> {
    use ObjectKind::*;
    let object = look_up(state, kind, name, Purpose::Comment)?;
    match (kind, kind_of(&object)) {
        _ if kind == Type && object.range_of_multirange().is_some() => {
            bail!(INVALID_GRANT_OPERATION, "cannot set privileges of a multirange type, which has its range type's")
        }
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

/// Looks the name up again after each wait, since it may have come to mean something else.
pub(crate) fn lock_named(
    state: &SessionState,
    name: &Name,
    lock: impl Fn(&Object) -> Result<()>,
) -> Result<Option<Object>> {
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
pub(crate) fn find_table(state: &SessionState, name: &Name) -> Result<Arc<Table>> {
    match find(state, name)? {
        Some(Object::Table(table)) => Ok(table),
        Some(_) => Err(wrong_kind(&name.name, ObjectKind::Table)),
        None => Err(no_such_relation(name)),
    }
}

/// A table or a view, under one of the locks that queries and writes take.
pub(crate) fn lock_table(state: &SessionState, name: &Name, mode: TableLockMode) -> Result<Arc<Table>> {
    lock_checked(state, name, mode, |_| Ok(()))
}

/// A table or a view that passes `check`. A request that waits holds up all who come after it, so the check of
/// privileges belongs there.
pub(super) fn lock_checked(
    state: &SessionState,
    name: &Name,
    mode: TableLockMode,
    check: impl Fn(&Arc<Table>) -> Result<()>,
) -> Result<Arc<Table>> {
    let checked = || find_table(state, name).and_then(|table| check(&table).map(|()| table));
    state.lock_found(checked, |table| table.oid, |table| state.lock_table(table.oid, mode))
}

/// The same for a user's stored table.
pub(super) fn lock_stored(
    state: &SessionState,
    name: &Name,
    mode: TableLockMode,
    check: impl Fn(&Arc<Table>) -> Result<()>,
) -> Result<Arc<Table>> {
    lock_checked(state, name, mode, |table| {
        check_not_built_in(&Object::Table(table.clone()))?;
        if !matches!(table.kind, TableKind::Stored { .. }) {
            return Err(wrong_kind(&name.name, ObjectKind::Table));
        }
        check(table)
    })
}

pub(crate) fn check_not_built_in(object: &Object) -> Result<()> {
    if cottle_catalog::is_built_in(object.oid()) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", object.name());
    }
    Ok(())
}

/// The schema for a new object, locked against being dropped.
pub(super) fn creation_schema(state: &SessionState, name: &Name, is_temporary: bool) -> Result<Oid> {
    schema_for(state, name, is_temporary, &|schema| {
        if schema == PG_CATALOG {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create \"pg_catalog.{}\"", name.name);
        }
        ownership::check_may_create_in(state, schema)
    })
}

/// The schema for an extension's members. The first superuser makes them, so it takes no privilege on the schema.
pub(super) fn extension_schema(state: &SessionState, name: &Name) -> Result<Oid> {
    schema_for(state, name, false, &|schema| {
        if schema == PG_CATALOG && !state.current_catalog().is_superuser(state.current_role()) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create \"pg_catalog.{}\"", name.name);
        }
        Ok(())
    })
}

/// The schema that a new object's name means, locked, if `check` allows it.
fn schema_for(state: &SessionState, name: &Name, is_temporary: bool, check: &dyn Fn(Oid) -> Result<()>) -> Result<Oid> {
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
    if Some(oid) == state.temporary.schema() {
        return Ok(oid);
    }
    if is_temporary || schema.starts_with("pg_temp_") {
        bail!(INVALID_TABLE_DEFINITION, "a temporary relation belongs in this session's temporary schema");
    }
    check(oid)?;
    state.lock_table(oid, TableLockMode::AccessShare)?;
    if look_up()? == oid { Ok(oid) } else { Err(no_such_schema(schema)) }
}

/// Whether the name is free. If it is, it stays so for this transaction.
pub(super) fn is_free(state: &SessionState, schema: Oid, name: &str) -> Result<bool> {
    if state.current_catalog().named(schema, name).is_some() {
        return Ok(false);
    }
    state.lock_name((state.backend.database.oid, schema), name)?;
    Ok(state.current_catalog().named(schema, name).is_none())
}

/// Claims a relation's name. False, with a notice, if it is taken and that is no error.
pub(super) fn claim(state: &SessionState, schema: Oid, name: &str, if_not_exists: bool) -> Result<bool> {
    if is_free(state, schema, name)? {
        return Ok(true);
    }
    let error = if let Some(Object::Type(ty)) = state.current_catalog().named(schema, name)
        && ty.relation_oid.is_none()
    {
        error!(DUPLICATE_OBJECT, "type \"{name}\" already exists")
    } else {
        error!(DUPLICATE_TABLE, "relation \"{name}\" already exists")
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
