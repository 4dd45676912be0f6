//! What DDL asks about roles: who owns a new object, and who may change or use one.

use cottle_catalog::{Object, Privileges};
use cottle_parser::command::RoleName;
use cottle_types::{Oid, Result, Type, bail};

use crate::statement::SessionState;

/// The role's OID and name.
pub(super) fn role(state: &SessionState, name: &RoleName) -> Result<(Oid, String)> {
    state.role_oid(name).map(|oid| (oid, state.current_catalog().role_name(oid)))
}

/// Gives a new object its owner and its first privileges, if the current role may make it.
pub(super) fn adopt(state: &SessionState, object: &mut Object) -> Result<()> {
    match object {
        Object::Schema(_) | Object::Extension(_) => state.check_database(Privileges::CREATE)?,
        Object::ForeignKey(_) | Object::Trigger(_) | Object::Cast(_) => {}
        Object::Table(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::Operator(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => check_may_create_in(state, object.schema())?,
    }
    // A new schema names its owner.
    if !matches!(object, Object::Schema(_)) {
        object.owner_mut().into_iter().for_each(|owner| *owner = state.current_role());
    }
    let first = state.initial_acl(object);
    object.acl_mut().into_iter().for_each(|acl| acl.clone_from(&first));
    Ok(())
}

pub(super) fn check_may_create_in(state: &SessionState, schema: Oid) -> Result<()> {
    if state.temporary.schema() != Some(schema) {
        return state.check_privilege_on(schema, Privileges::CREATE);
    }
    state.check_unrestricted("create temporary objects").and_then(|()| state.check_database(Privileges::TEMPORARY))
}

/// Fails unless the current role may alter the object.
pub(super) fn check_owner(state: &SessionState, object: &Object) -> Result<()> {
    state.check_owner(object)
}

/// A new name takes the privilege that making the object took. Types and triggers need none.
pub(super) fn check_may_rename(state: &SessionState, object: &Object) -> Result<()> {
    match object {
        Object::Schema(_) => state.check_database(Privileges::CREATE),
        Object::Table(_) | Object::Index(_) | Object::Sequence(_) | Object::Routine(_) => {
            check_may_create_in(state, object.schema())
        }
        Object::Type(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => Ok(()),
    }
}

/// Fails unless the current role may use the type, or its elements' type, in a definition.
pub(super) fn check_type_usage(state: &SessionState, ty: Type) -> Result<()> {
    if let Some(owner @ Object::Type(_)) = state.catalog().type_owner(ty.oid) {
        state.check_privilege(owner, Privileges::USAGE)
    } else {
        Ok(())
    }
}

/// The same for each column that a definition adds or gives another type, however it came by that type.
pub(super) fn check_column_types(state: &SessionState, object: &Object) -> Result<()> {
    let catalog = state.catalog();
    let before = catalog.object(object.oid()).and_then(Object::columns).unwrap_or_default();
    let columns = object.columns().unwrap_or_default().iter().enumerate();
    columns
        .filter(|(position, column)| !column.dropped && before.get(*position).is_none_or(|old| old.ty != column.ty))
        .try_for_each(|(_, column)| check_type_usage(state, column.ty))
}

/// The owner of a schema may drop whatever is in it.
pub(super) fn check_may_drop(state: &SessionState, object: &Object) -> Result<()> {
    let owns_schema = state.catalog().object(object.schema()).is_some_and(|schema| state.owns(schema));
    if owns_schema && !matches!(object, Object::Trigger(_)) { Ok(()) } else { state.check_owner(object) }
}

/// Fails unless the current role holds the privilege on the object, or on each of these columns of it.
pub(super) fn check_privilege(state: &SessionState, oid: Oid, privilege: Privileges, columns: &[usize]) -> Result<()> {
    if let Some(Object::Table(table)) = state.catalog().object(oid)
        && !columns.is_empty()
    {
        state.check_columns(table, columns, privilege)
    } else if privilege == Privileges::MAINTAIN {
        state.check_maintain(oid)
    } else {
        state.check_privilege_on(oid, privilege)
    }
}

/// OWNER TO, if the current role may give the object to this one.
pub(super) fn transfer(state: &SessionState, object: &mut Object, to: Oid) -> Result<()> {
    state.check_new_owner(object, to).map(|()| set_owner(object, to))
}

pub(super) fn check_superuser(state: &SessionState, action: &str) -> Result<()> {
    if !state.is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "only superuser can {action}");
    }
    Ok(())
}

/// Puts the new owner in the old one's place, in the object's access lists too.
pub(crate) fn set_owner(object: &mut Object, owner: Oid) {
    let Some(old) = object.owner_mut().map(|slot| std::mem::replace(slot, owner)) else { return };
    object.acl_mut().into_iter().for_each(|acl| cottle_catalog::transfer(acl, old, owner));
    object.columns_mut().into_iter().flatten().for_each(|column| cottle_catalog::transfer(&mut column.acl, old, owner));
}
