//! GRANT and REVOKE of roles. A membership lasts only while its grantor has the admin option.

use cottle_catalog::{BOOTSTRAP_ROLE, Link, Membership, Role, predefined};
use cottle_parser::command::GrantRole;
use cottle_types::{Environment, Notice, Oid, Result, SqlState, bail, error};

use super::role::definition;
use super::{denied, find_role, revise_role};
use crate::statement::SessionState;

pub(super) fn statement(state: &SessionState, statement: &GrantRole) -> Result<()> {
    let named_grantor = statement.grantor.as_ref().map(|name| state.role_oid(name)).transpose()?;
    let members = statement.members.iter().map(|name| state.role_oid(name)).collect::<Result<Vec<_>>>()?;
    for name in &statement.roles {
        let find = || {
            let role = find_role(&state.catalog(), name)?;
            grantor(state, &role, named_grantor, statement.is_grant).map(|grantor| (role, grantor))
        };
        let (role, grantor) = state.lock_found(find, |(role, _)| role.oid, |(role, _)| state.lock_members(role.oid))?;
        let change = if statement.is_grant { grant } else { revoke };
        members.iter().try_for_each(|member| change(state, role.oid, *member, grantor, statement))?;
    }
    Ok(())
}

/// Checks that the user may grant or revoke the role, and gives in whose name.
fn grantor(state: &SessionState, role: &Role, named: Option<Oid>, is_grant: bool) -> Result<Oid> {
    let (catalog, user) = (state.catalog(), state.current_role());
    let refusal = |why: &str| {
        denied(format!("to {} role \"{}\"", if is_grant { "grant" } else { "revoke" }, role.name)).with_detail(why)
    };
    if is_grant && role.oid == predefined::DATABASE_OWNER {
        bail!(FEATURE_NOT_SUPPORTED, "role \"{}\" cannot have explicit members", role.name);
    }
    if role.superuser && !catalog.is_superuser(user) {
        return Err(refusal("Only a superuser may do this with a superuser."));
    }
    let no_option = || refusal("It takes the ADMIN option on that role.");
    let admin = |holder| catalog.admin_among(holder, role.oid, Link::Inherit);
    match named {
        _ if !catalog.is_admin_of(user, role.oid) => Err(no_option()),
        None if catalog.is_superuser(user) => Ok(BOOTSTRAP_ROLE),
        None => admin(user).ok_or_else(no_option),
        Some(grantor) if !catalog.has_privileges_of(user, grantor) => {
            Err(refusal("It takes the grantor's privileges."))
        }
        Some(grantor) if is_grant && grantor != BOOTSTRAP_ROLE && admin(grantor) != Some(grantor) => Err(no_option()),
        Some(grantor) => Ok(grantor),
    }
}

/// Every grant of a role, each with its member.
fn grants_of(state: &SessionState, role: Oid) -> Vec<(Oid, Membership)> {
    let catalog = state.catalog();
    let all = catalog.roles().flat_map(|member| member.memberships.iter().map(|grant| (member.oid, *grant)));
    all.filter(|(_, grant)| grant.role == role).collect()
}

/// Those whom a chain of admin options among `grants` reaches.
fn admins(grants: &[(Oid, Membership)]) -> Vec<Oid> {
    let (mut found, mut next) = (vec![BOOTSTRAP_ROLE], 0);
    while let Some(&grantor) = found.get(next) {
        for (member, _) in grants.iter().filter(|(_, grant)| grant.grantor == grantor && grant.admin) {
            found.extend((!found.contains(member)).then_some(*member));
        }
        next += 1;
    }
    found
}

pub(super) fn grant(state: &SessionState, role: Oid, member: Oid, grantor: Oid, options: &GrantRole) -> Result<()> {
    [member, grantor].into_iter().try_for_each(|used| state.hold_role(used))?;
    let (catalog, member) = (state.catalog(), definition(state, member)?);
    if member.oid == predefined::DATABASE_OWNER {
        bail!(FEATURE_NOT_SUPPORTED, "role \"{}\" cannot be a member of any role", member.name);
    }
    if catalog.roles_of(role, Link::Any).contains(&member.oid) {
        return Err(crate::context::circular_membership(&catalog, role, member.oid));
    }
    if options.admin == Some(true) && grantor != BOOTSTRAP_ROLE {
        let mut others = grants_of(state, role);
        others.retain(|(holder, _)| *holder != member.oid);
        if member.oid == BOOTSTRAP_ROLE || !admins(&others).contains(&grantor) {
            bail!(INVALID_GRANT_OPERATION, "ADMIN option cannot be granted back to your own grantor");
        }
    }
    let found = member.memberships.iter().position(|grant| (grant.role, grant.grantor) == (role, grantor));
    let old = match found {
        Some(position) => member.memberships[position],
        None => Membership {
            oid: state.cluster.store.new_oid()?,
            role,
            grantor,
            admin: false,
            inherit: member.inherit,
            set: true,
        },
    };
    let new = with_options(old, options);
    if found.is_some() && new == old {
        let (name, role, grantor) = (&member.name, catalog.role_name(role), catalog.role_name(grantor));
        state.notice(Notice::new(format!(
            "role \"{name}\" has already been granted membership in role \"{role}\" by role \"{grantor}\""
        )));
        return Ok(());
    }
    replace(state, member.oid, old, Some(new));
    if old.admin && !new.admin { prune(state, role, false) } else { Ok(()) }
}

fn replace(state: &SessionState, member: Oid, old: Membership, new: Option<Membership>) {
    revise_role(state, member, |member| {
        member.memberships.retain(|grant| grant.oid != old.oid);
        member.memberships.extend(new);
    });
}

fn with_options(grant: Membership, options: &GrantRole) -> Membership {
    let (admin, inherit) = (options.admin.unwrap_or(grant.admin), options.inherit.unwrap_or(grant.inherit));
    Membership { admin, inherit, set: options.set.unwrap_or(grant.set), ..grant }
}

fn revoke(state: &SessionState, role: Oid, member: Oid, grantor: Oid, options: &GrantRole) -> Result<()> {
    let (catalog, member) = (state.catalog(), definition(state, member)?);
    let Some(position) = member.memberships.iter().position(|grant| (grant.role, grant.grantor) == (role, grantor))
    else {
        let (name, role, grantor) = (&member.name, catalog.role_name(role), catalog.role_name(grantor));
        let message =
            format!("role \"{name}\" has not been granted membership in role \"{role}\" by role \"{grantor}\"");
        state.notice(Notice::warning(SqlState::WARNING, message));
        return Ok(());
    };
    let old = member.memberships[position];
    let new = options.admin.or(options.inherit).or(options.set).map(|_| with_options(old, options));
    replace(state, member.oid, old, new);
    prune(state, role, options.cascade)
}

/// Takes away the grants of a role whose grantors have lost the admin option.
pub(super) fn prune(state: &SessionState, role: Oid, cascade: bool) -> Result<()> {
    let grants = grants_of(state, role);
    let admins = admins(&grants);
    let is_orphan = |grant: &Membership| grant.role == role && !admins.contains(&grant.grantor);
    if !cascade && grants.iter().any(|(_, grant)| is_orphan(grant)) {
        return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
            .with_hint("Use CASCADE to revoke them too."));
    }
    forget(state, is_orphan);
    Ok(())
}

pub(super) fn forget(state: &SessionState, is_gone: impl Fn(&Membership) -> bool) {
    for member in state.catalog().roles().filter(|member| member.memberships.iter().any(&is_gone)) {
        revise_role(state, member.oid, |member| member.memberships.retain(|grant| !is_gone(grant)));
    }
}
