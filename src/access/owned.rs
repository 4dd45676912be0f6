//! What hangs on a role: DROP OWNED, REASSIGN OWNED, and what keeps a role from being dropped.

use std::collections::BTreeSet;
use std::sync::Arc;

use cottle_catalog::{
    AccessChange, Acl, AclItem, Catalog, Change, DatabaseDefinition, FIRST_USER_OID, Grants, Object, Privileges,
    Revocation, Role, TableLockMode, transfer,
};
use cottle_parser::command::RoleName;
use cottle_types::{Oid, Result, bail, error};

use super::grant::{lock_for_grant, put_grants};
use super::{database, denied, membership};
use crate::context::LockClass;
use crate::ddl;
use crate::statement::SessionState;

/// How many objects an error's detail lists.
const LISTED: usize = 100;

fn ties(catalog: &Catalog, role: Oid) -> Vec<String> {
    let tie = |object: &Object| {
        let (kind, name) = (object.guarded().map_or("extension", |guarded| guarded.kind.word()), object.name());
        format!("{} {kind} {name}", if object.owner() == Some(role) { "owner of" } else { "privileges for" })
    };
    let mut ties: Vec<_> = catalog.objects().filter(|object| object.roles().any(|it| it == role)).map(tie).collect();
    let mut grants = Grants::clone(catalog.grants());
    grants.defaults.retain(|defaults| defaults.schema.is_none_or(|schema| catalog.object(schema).is_some()));
    ties.extend(grants.roles().any(|it| it == role).then(|| "default privileges, or privileges for a language".into()));
    ties
}

pub(super) fn check_unneeded(state: &SessionState, role: &Role) -> Result<()> {
    let catalog = state.catalog();
    let mut found = ties(&catalog, role.oid);
    let mut databases = state.cluster.shared.databases_mentioning(role.oid);
    for change in state.sql_transaction().changes().iter() {
        if let Change::Access(AccessChange::Database(oid, _)) = change {
            databases.push(*oid);
        }
    }
    databases.sort_unstable();
    databases.dedup();
    for database in databases.iter().filter_map(|oid| catalog.database(*oid)) {
        if database.roles().any(|it| it == role.oid) {
            found.push(format!("owner of, or privileges for, database {}", database.name));
        }
    }
    let others = databases.into_iter().filter(|other| *other != state.backend.database.oid);
    for other in others.filter_map(|other| state.cluster.database(other)) {
        let count = ties(&other.catalog().0, role.oid).len();
        found.extend((count > 0).then(|| {
            format!("{count} objects in database {}", catalog.database(other.oid).map_or("", |found| &found.name))
        }));
    }
    let granted = catalog.roles().filter(|member| member.memberships.iter().any(|grant| grant.grantor == role.oid));
    found.extend(granted.map(|member| format!("grantor of a membership of role {}", member.name)));
    if found.is_empty() {
        return Ok(());
    }
    found.truncate(LISTED);
    let error = error!(
        DEPENDENT_OBJECTS_STILL_EXIST,
        "role \"{}\" cannot be dropped because some objects depend on it", role.name
    );
    Err(error.with_detail(found.join("\n")).with_hint("Use REASSIGN OWNED and DROP OWNED in each database."))
}

fn resolve(state: &SessionState, names: &[RoleName], action: &str) -> Result<Vec<Oid>> {
    let roles = names.iter().map(|name| state.role_oid(name)).collect::<Result<Vec<_>>>()?;
    if !roles.iter().all(|role| state.has_privileges_of(*role)) {
        return Err(denied(format!("to {action} objects")).with_detail("It takes the privileges of their owner."));
    }
    if let Some(role) = roles.iter().find(|role| role.0 < FIRST_USER_OID) {
        let name = state.catalog().role_name(*role);
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot {action} the objects of role {name}: the database system needs them"
        );
    }
    Ok(roles)
}

/// Takes away the roles' privileges and whatever rests on them, as far as the user could revoke them.
fn strip(state: &SessionState, acl: &mut Acl, owner: Oid, above: &[AclItem], roles: &[Oid]) -> Result<()> {
    let Some(items) = acl else { return Ok(()) };
    items.retain(|item| !(roles.contains(&item.grantee) && state.has_privileges_of(item.grantor)));
    let nothing = AclItem { grantee: owner, grantor: owner, privileges: Privileges::NONE, grantable: Privileges::NONE };
    cottle_catalog::revoke(&state.catalog(), items, owner, above, Revocation { item: nothing, cascade: true })
}

pub(super) fn drop(state: &SessionState, names: &[RoleName], cascade: bool) -> Result<()> {
    let roles = resolve(state, names, "drop")?;
    let is_theirs = |object: &&Object| object.owner().is_some_and(|owner| roles.contains(&owner));
    ddl::drop_objects(state, state.catalog().objects().filter(is_theirs).map(Object::oid), cascade)?;
    for object in state.catalog().objects().filter(|object| object.roles().any(|role| roles.contains(&role))) {
        let Some(mut object) = lock_for_grant(state, object.oid())? else { continue };
        let owner = object.owner().unwrap_or_default();
        object.acl_mut().map_or(Ok(()), |acl| strip(state, acl, owner, &[], &roles))?;
        let above = object.guarded().map(|guarded| guarded.items()).unwrap_or_default();
        for column in object.columns_mut().into_iter().flatten() {
            strip(state, &mut column.acl, owner, &above, &roles)?;
            column.acl.take_if(|items| items.is_empty());
        }
        state.change(Change::Put(object));
    }
    let stripped = |old: &DatabaseDefinition| {
        let mut new = old.clone();
        strip(state, &mut new.acl, old.owner, &[], &roles).map(|()| new)
    };
    for found in state.catalog().databases().filter(|database| database.roles().any(|role| roles.contains(&role))) {
        if stripped(found)? != **found
            && let Some(old) = lock_database(state, found.oid)?
        {
            database::put(state, stripped(&old)?);
        }
    }
    let mut grants = state.lock_grants().map(|()| Grants::clone(state.catalog().grants()))?;
    [&mut grants.sql, &mut grants.plpgsql]
        .into_iter()
        .try_for_each(|acl| strip(state, acl, cottle_catalog::BOOTSTRAP_ROLE, &[], &roles))?;
    grants.defaults.retain_mut(|defaults| {
        defaults.items.retain(|item| !roles.contains(&item.grantee));
        let usual = if defaults.schema.is_some() { Vec::new() } else { defaults.kind.initial(defaults.role) };
        !roles.contains(&defaults.role) && defaults.items != usual
    });
    put_grants(state, grants);
    let catalog = state.catalog();
    let grants = catalog.roles().flat_map(|member| &member.memberships).filter(|grant| roles.contains(&grant.grantor));
    let granted: BTreeSet<Oid> = grants.map(|grant| grant.role).collect();
    granted.iter().try_for_each(|role| state.lock_members(*role))?;
    membership::forget(state, |grant| roles.contains(&grant.grantor) && granted.contains(&grant.role));
    granted.into_iter().try_for_each(|role| membership::prune(state, role, true))
}

/// The database as it is once it is locked, unless it has gone.
fn lock_database(state: &SessionState, oid: Oid) -> Result<Option<Arc<DatabaseDefinition>>> {
    state.lock_object(LockClass::Database, oid, TableLockMode::Exclusive)?;
    Ok(state.catalog().database(oid).cloned())
}

pub(super) fn reassign(state: &SessionState, names: &[RoleName], to: &RoleName) -> Result<()> {
    let (roles, heir) = (resolve(state, names, "reassign")?, state.role_oid(to)?);
    if !state.has_privileges_of(heir) {
        return Err(denied("to reassign objects").with_detail("It takes the privileges of their new owner."));
    }
    let is_theirs = |object: &Object| object.owner().is_some_and(|owner| roles.contains(&owner));
    for object in state.catalog().objects().filter(|object| is_theirs(object)) {
        state.check_new_owner(object, heir)?;
        if let Some(mut object) = ddl::lock_for_new_owner(state, object)?.filter(is_theirs) {
            ddl::set_owner(&mut object, heir);
            state.change(Change::Put(object));
        }
    }
    for found in state.catalog().databases().filter(|database| roles.contains(&database.owner)) {
        state.check_can_become(heir).and_then(|()| state.check_may_create_databases())?;
        let Some(old) = lock_database(state, found.oid)?.filter(|old| roles.contains(&old.owner)) else { continue };
        let mut new = DatabaseDefinition { owner: heir, ..DatabaseDefinition::clone(&old) };
        transfer(&mut new.acl, old.owner, heir);
        database::put(state, new);
    }
    Ok(())
}
