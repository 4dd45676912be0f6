//! Who is asking, and whether they may.
//!
//! `login` admits a client, and `identity` keeps the role that it acts as. `check` holds the questions that statements
//! ask. The other files are the statements that change the answers, all by way of [`AccessChange`]s to the catalog,
//! and `locks` keeps them apart.

mod check;
mod database;
mod grant;
mod identity;
mod locks;
mod login;
mod membership;
mod owned;
mod role;

use std::sync::Arc;

pub(crate) use check::set_owner;
use cottle_catalog::{AccessChange, Catalog, Change, Role};
use cottle_parser::command::Access;
use cottle_types::{Error, Oid, Result, bail, error};
pub(crate) use database::set_option as set_database_option;
pub(crate) use identity::Acting;
pub(crate) use login::{Superuser, load_roles};

use crate::session::{SessionState, Tag};

pub(crate) fn run(state: &SessionState, command: &Access) -> Result<Tag> {
    let either = |is_grant: bool, grant, revoke| if is_grant { grant } else { revoke };
    let tag = match command {
        Access::CreateRole(..) => "CREATE ROLE",
        Access::AlterRole(..) | Access::RenameRole(..) => "ALTER ROLE",
        Access::DropRole { .. } => "DROP ROLE",
        Access::CommentOnRole(..) | Access::AlterDatabase(_, cottle_parser::command::DatabaseChange::Comment(_)) => {
            "COMMENT"
        }
        Access::Presets { tag, .. } => tag,
        Access::AlterDatabase(..) => "ALTER DATABASE",
        Access::Grant(grant, _) => either(grant.is_grant, "GRANT", "REVOKE"),
        Access::GrantRole(grant) => either(grant.is_grant, "GRANT ROLE", "REVOKE ROLE"),
        Access::AlterDefaults(_) => "ALTER DEFAULT PRIVILEGES",
        Access::DropOwned { .. } => "DROP OWNED",
        Access::ReassignOwned { .. } => "REASSIGN OWNED",
    };
    state.check_writable(tag)?;
    match command {
        Access::CreateRole(name, options) => role::create(state, name, options),
        Access::AlterRole(name, options) => role::alter(state, name, options),
        Access::RenameRole(name, new) => role::rename(state, name, new),
        Access::DropRole { roles, if_exists } => role::drop(state, roles, *if_exists),
        Access::CommentOnRole(name, text) => role::comment(state, name, text),
        Access::Presets { role, database, set, .. } => {
            database::preset(state, role.as_ref(), database.as_deref(), set.as_ref())
        }
        Access::AlterDatabase(name, change) => database::alter(state, name, change),
        Access::Grant(grant, targets) => grant::on_objects(state, grant, targets),
        Access::GrantRole(grant) => membership::statement(state, grant),
        Access::AlterDefaults(alter) => grant::alter_defaults(state, alter),
        Access::DropOwned { roles, cascade } => owned::drop(state, roles, *cascade),
        Access::ReassignOwned { roles, to } => owned::reassign(state, roles, to),
    }?;
    Ok(tag.into())
}

fn check_name(name: &str) -> Result<()> {
    if name.starts_with("pg_") || matches!(name, "public" | "none" | "") {
        bail!(RESERVED_NAME, "role name \"{name}\" is reserved");
    }
    Ok(())
}

fn denied(what: impl std::fmt::Display) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "permission denied {what}")
}

/// Changes one role as it is now. Others may change its memberships at any time, so nothing comes between the read
/// and the write.
fn revise_role(state: &SessionState, oid: Oid, change: impl FnOnce(&mut Role)) {
    let Some(mut role) = state.current_catalog().role(oid).cloned() else { return };
    change(Arc::make_mut(&mut role));
    state.change(Change::Access(AccessChange::Role(oid, Some(role))));
}

pub(crate) fn find_role(catalog: &Catalog, name: &str) -> Result<Arc<Role>> {
    catalog.role_named(name).cloned().ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))
}
