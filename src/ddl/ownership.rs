//! What DDL asks about roles: who owns a new object, and who may change or use one.

use cottle_catalog::{Object, Privileges};
use cottle_parser::command::RoleName;
use cottle_types::{Oid, Result, bail};

use crate::access;
use crate::session::State;

/// The role's OID and name.
pub(super) fn role(state: &State, name: &RoleName) -> Result<(Oid, String)> {
    state.role_oid(name).map(|oid| (oid, state.current_catalog().role_name(oid)))
}

/// Gives a new object its owner and its first privileges, if the current role may make it.
pub(super) fn adopt(state: &State, object: &mut Object) -> Result<()> {
    match object {
        Object::Schema(_) | Object::Extension(_) => state.check_database(Privileges::CREATE)?,
        Object::ForeignKey(_) | Object::Trigger(_) => {}
        _ => check_may_create_in(state, object.schema())?,
    }
    // A new schema names its owner.
    if !matches!(object, Object::Schema(_)) {
        object.owner_mut().into_iter().for_each(|owner| *owner = state.current_role());
    }
    let first = state.initial_acl(object);
    object.acl_mut().into_iter().for_each(|acl| acl.clone_from(&first));
    Ok(())
}

pub(super) fn check_may_create_in(state: &State, schema: Oid) -> Result<()> {
    if state.temporary_schema.get() != Some(schema) {
        return state.check_privilege_on(schema, Privileges::CREATE);
    }
    state.check_unrestricted("create temporary objects").and_then(|()| state.check_database(Privileges::TEMPORARY))
}

/// Fails unless the current role may alter the object.
pub(super) fn check_owner(state: &State, object: &Object) -> Result<()> {
    state.check_owner(object)
}

/// The owner of a schema may drop whatever is in it.
pub(super) fn check_may_drop(state: &State, object: &Object) -> Result<()> {
    let owns_schema = state.catalog().object(object.schema()).is_some_and(|schema| state.owns(schema));
    if owns_schema && !matches!(object, Object::Trigger(_)) { Ok(()) } else { state.check_owner(object) }
}

/// Fails unless the current role holds the privilege on the object, or on each of these columns of it.
pub(super) fn check_privilege(state: &State, oid: Oid, privilege: Privileges, columns: &[usize]) -> Result<()> {
    match state.catalog().object(oid) {
        Some(Object::Table(table)) if !columns.is_empty() => state.check_columns(table, columns, privilege),
        _ if privilege == Privileges::MAINTAIN => state.check_maintain(oid),
        _ => state.check_privilege_on(oid, privilege),
    }
}

/// OWNER TO, if the current role may give the object to this one.
pub(super) fn transfer(state: &State, object: &mut Object, to: Oid) -> Result<()> {
    state.check_new_owner(object, to).map(|()| access::set_owner(object, to))
}

pub(super) fn check_superuser(state: &State, action: &str) -> Result<()> {
    if !state.is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "only superuser can {action}");
    }
    Ok(())
}
