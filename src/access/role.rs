//! CREATE, ALTER and DROP ROLE.

use cottle_catalog::{AccessChange, BOOTSTRAP_ROLE, Catalog, Change, FIRST_USER_OID, Role, TableLockMode};
use cottle_parser::command::{Attribute, GrantRole, RoleName, RoleOption};
use cottle_types::{Environment, Error, Notice, Oid, Result, SqlState, Type, bail, error, input_text};
use cottle_wire::Verifier;

use super::{denied, find_role, membership, owned, revise_role};
use crate::cluster::check_role_name;
use crate::context::LockClass;
use crate::statement::SessionState;

/// Normalizing and hashing a password takes time in proportion to it.
const LONGEST_PASSWORD: usize = 1024;

/// The lock of a change to anything but a role's memberships.
pub(super) const FOR_UPDATE: TableLockMode = TableLockMode::ShareUpdateExclusive;

fn check_new_name(catalog: &Catalog, name: &str) -> Result<()> {
    check_role_name(name)?;
    if catalog.role_named(name).is_some() {
        bail!(DUPLICATE_OBJECT, "role \"{name}\" already exists");
    }
    Ok(())
}

/// Fails unless the name is free. It stays so for this transaction.
fn claim_name(state: &SessionState, name: &str) -> Result<()> {
    check_new_name(&state.catalog(), name)?;
    state.lock_shared_name(LockClass::Role, name)?;
    check_new_name(&state.catalog(), name)
}

fn attribute(role: &mut Role, attribute: Attribute) -> &mut bool {
    match attribute {
        Attribute::Superuser => &mut role.superuser,
        Attribute::Inherit => &mut role.inherit,
        Attribute::CreateRole => &mut role.create_role,
        Attribute::CreateDatabase => &mut role.create_database,
        Attribute::Login => &mut role.login,
        Attribute::Replication => &mut role.replication,
        Attribute::BypassRls => &mut role.bypass_rls,
    }
}

pub(super) fn definition(state: &SessionState, oid: Oid) -> Result<Role> {
    let found = state.current_catalog().role(oid).map(|role| Role::clone(role));
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "role with OID {oid} does not exist"))
}

/// Only those who have one of these may give it or take it away.
fn check_may_confer(user: &mut Role, conferred: Attribute, action: &str) -> Result<()> {
    let is_free = matches!(conferred, Attribute::Inherit | Attribute::CreateRole | Attribute::Login);
    if user.superuser || is_free || *attribute(user, conferred) {
        return Ok(());
    }
    Err(denied(action).with_detail("Only roles that have an attribute may give it to others or take it away."))
}

/// A superuser manages every role. One with CREATEROLE manages the other roles on which it has the admin option.
pub(super) fn check_manages(state: &SessionState, role: &Role, action: &str) -> Result<()> {
    let user = definition(state, state.current_role())?;
    if user.superuser || !role.superuser && user.create_role && state.catalog().is_admin_of(user.oid, role.oid) {
        return Ok(());
    }
    Err(denied(action).with_detail(match role.superuser {
        true => "Only a superuser may do this to a superuser.".into(),
        false => format!("It takes the CREATEROLE attribute, and the ADMIN option on role \"{}\".", role.name),
    }))
}

fn verifier(state: &SessionState, password: &str) -> Result<Option<String>> {
    if password.is_empty() {
        state.notice(Notice::new("empty string is not a valid password, clearing password"));
        return Ok(None);
    } else if password.len() > LONGEST_PASSWORD {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a password has at most {LONGEST_PASSWORD} bytes");
    } else if password
        .strip_prefix("md5")
        .is_some_and(|hash| hash.len() == 32 && hash.bytes().all(|it| it.is_ascii_hexdigit()))
    {
        return Err(Error::unsupported("a password that is an MD5 hash").with_hint("Give the password itself."));
    }
    Ok(Some(Verifier::parse(password).map_or_else(|| Verifier::of_password(password), Ok)?.to_string()))
}

fn apply(state: &SessionState, role: &mut Role, option: &RoleOption) -> Result<()> {
    match option {
        RoleOption::Attribute(which, on) => *attribute(role, *which) = *on,
        RoleOption::ConnectionLimit(limit @ ..-1) => {
            bail!(INVALID_PARAMETER_VALUE, "invalid connection limit: {limit}")
        }
        RoleOption::ConnectionLimit(limit) => role.connection_limit = *limit,
        RoleOption::Password(password) => {
            role.verifier = password.as_deref().map_or(Ok(None), |text| verifier(state, text))?
        }
        RoleOption::ValidUntil(time) => role.valid_until = input_text(Type::TIMESTAMPTZ, -1, time, state)?.as_int(),
        _ => {}
    }
    Ok(())
}

/// The options that grant or revoke memberships.
fn enrol(state: &SessionState, role: &str, options: &[RoleOption]) -> Result<()> {
    for option in options {
        let (roles, members) = match option {
            RoleOption::InRoles(roles) => {
                let name = |role| Ok(state.catalog().role_name(state.role_oid(role)?));
                (roles.iter().map(name).collect::<Result<_>>()?, vec![RoleName::Named(role.into())])
            }
            RoleOption::Members(members) | RoleOption::Admins(members) | RoleOption::DropMembers(members) => {
                (vec![role.into()], members.clone())
            }
            _ => continue,
        };
        let is_grant = !matches!(option, RoleOption::DropMembers(_));
        let admin = matches!(option, RoleOption::Admins(_)).then_some(true);
        membership::statement(state, &GrantRole { is_grant, roles, members, admin, ..GrantRole::default() })?;
    }
    Ok(())
}

pub(super) fn create(state: &SessionState, name: &str, options: &[RoleOption]) -> Result<()> {
    let mut user = definition(state, state.current_role())?;
    if !user.superuser && !user.create_role {
        return Err(denied("to create role").with_detail("Only roles with the CREATEROLE attribute may create roles."));
    }
    let mut role = Role::new(state.cluster.store.new_oid()?, name);
    for option in options {
        if let RoleOption::Attribute(conferred, true) = option {
            check_may_confer(&mut user, *conferred, "to create role")?;
        }
        apply(state, &mut role, option)?;
    }
    claim_name(state, name)?;
    let oid = role.oid;
    state.change(Change::Access(AccessChange::Role(oid, Some(role.into()))));
    if !user.superuser {
        let only_admin =
            GrantRole { admin: Some(true), inherit: Some(false), set: Some(false), ..GrantRole::default() };
        membership::grant(state, oid, user.oid, BOOTSTRAP_ROLE, &only_admin)?;
        let (inherit, set) = state.effective().creator_grant;
        if inherit || set {
            let own = GrantRole { inherit: Some(inherit), set: Some(set), ..GrantRole::default() };
            membership::grant(state, oid, user.oid, user.oid, &own)?;
        }
    }
    enrol(state, name, options)
}

/// The role, if the user may change all that these options do.
fn alterable(state: &SessionState, name: &RoleName, options: &[RoleOption]) -> Result<Role> {
    let (mut user, role) = (definition(state, state.current_role())?, definition(state, state.role_oid(name)?)?);
    check_role_name(&role.name)?;
    for option in options {
        match option {
            RoleOption::Members(_) | RoleOption::DropMembers(_) => continue,
            RoleOption::Password(_) if role.oid == user.oid => {}
            _ => check_manages(state, &role, "to alter role")?,
        }
        if let RoleOption::Attribute(conferred, _) = option {
            check_may_confer(&mut user, *conferred, "to alter role")?;
        }
    }
    Ok(role)
}

pub(super) fn alter(state: &SessionState, name: &RoleName, options: &[RoleOption]) -> Result<()> {
    let find = || alterable(state, name, options);
    if options.iter().all(|option| matches!(option, RoleOption::Members(_) | RoleOption::DropMembers(_))) {
        return enrol(state, &find()?.name, options);
    }
    let mut role = state.lock_role(FOR_UPDATE, find)?;
    options.iter().try_for_each(|option| apply(state, &mut role, option))?;
    if role.oid == BOOTSTRAP_ROLE && !role.superuser {
        bail!(FEATURE_NOT_SUPPORTED, "the bootstrap superuser must keep the SUPERUSER attribute");
    }
    let name = role.name.clone();
    put_attributes(state, role);
    enrol(state, &name, options)
}

/// Stores all of a role but its memberships, which others may have changed since it was read.
pub(super) fn put_attributes(state: &SessionState, role: Role) {
    revise_role(state, role.oid, |now| *now = Role { memberships: std::mem::take(&mut now.memberships), ..role });
}

pub(super) fn rename(state: &SessionState, name: &str, new: &str) -> Result<()> {
    let role = state.lock_role(FOR_UPDATE, || {
        let role = find_role(&state.catalog(), name)?;
        if [state.session_role(), state.current_role()].contains(&role.oid) {
            bail!(FEATURE_NOT_SUPPORTED, "the session user and the current user cannot be renamed");
        }
        check_role_name(name)?;
        check_new_name(&state.catalog(), new)?;
        check_manages(state, &role, "to rename role").map(|()| Role::clone(&role))
    })?;
    claim_name(state, new)?;
    put_attributes(state, Role { name: new.into(), ..role });
    Ok(())
}

pub(super) fn comment(state: &SessionState, name: &str, text: &Option<String>) -> Result<()> {
    let role = state.lock_role(FOR_UPDATE, || {
        let role = find_role(&state.catalog(), name)?;
        check_manages(state, &role, "to comment on role").map(|()| Role::clone(&role))
    })?;
    put_attributes(state, Role { comment: text.clone(), ..role });
    Ok(())
}

/// The role, if the user may drop it.
fn droppable(state: &SessionState, name: &str) -> Result<Role> {
    let role = find_role(&state.catalog(), name)?;
    if [state.session_role(), state.current_role(), state.backend.role].contains(&role.oid) {
        bail!(OBJECT_IN_USE, "the session user and the current user cannot be dropped");
    }
    check_manages(state, &role, "to drop role")?;
    if role.oid.0 < FIRST_USER_OID {
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop role {name} because it is required by the database system");
    }
    Ok(Role::clone(&role))
}

pub(super) fn drop(state: &SessionState, names: &[RoleName], if_exists: bool) -> Result<()> {
    if !definition(state, state.current_role()).is_ok_and(|user| user.superuser || user.create_role) {
        return Err(denied("to drop role").with_detail("Only roles with the CREATEROLE attribute may drop roles."));
    }
    let mut dropped = Vec::new();
    for (_, name) in names.iter().enumerate().filter(|(at, name)| !names[..*at].contains(name)) {
        let name = match name {
            RoleName::Named(name) if name != "public" => name,
            _ => bail!(INVALID_PARAMETER_VALUE, "cannot use special role specifier in DROP ROLE"),
        };
        let role = match state.lock_role(TableLockMode::AccessExclusive, || droppable(state, name)) {
            Err(error) if if_exists && error.state == SqlState::UNDEFINED_OBJECT => {
                state.notice(Notice::new(format!("{}, skipping", error.message)));
                continue;
            }
            found => found?,
        };
        state.change(Change::Access(AccessChange::Role(role.oid, None)));
        membership::forget(state, |grant| grant.role == role.oid);
        dropped.push(role);
    }
    // Only now, since one of them may have made the grants of another.
    dropped.iter().try_for_each(|role| owned::check_unneeded(state, role))
}
