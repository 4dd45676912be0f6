//! The statements that change who may do what: those on roles, privileges and the settings of databases. Each makes
//! [`AccessChange`]s to the catalog.
//!
//! `cluster::login` admits a client, and `context` holds the checks that other statements make.

mod database;
mod grant;
mod membership;
mod owned;
mod role;

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{AccessChange, Change, Role};
use cottle_parser::command::{Access, DatabaseChange};
use cottle_types::{Oid, Result};

use crate::context::{denied, find_role};
use crate::statement::{DataDefinition, SessionState};

impl DataDefinition for Access {
    fn tag(&self) -> Cow<'static, str> {
        let either = |is_grant: bool, grant, revoke| if is_grant { grant } else { revoke };
        let tag = match self {
            Access::CreateRole(..) => "CREATE ROLE",
            Access::AlterRole(..) | Access::RenameRole(..) => "ALTER ROLE",
            Access::DropRole { .. } => "DROP ROLE",
            Access::CommentOnRole(..) | Access::AlterDatabase(_, DatabaseChange::Comment(_)) => "COMMENT",
            Access::Presets { tag, .. } => tag,
            Access::AlterDatabase(..) => "ALTER DATABASE",
            Access::Grant(grant, _) => either(grant.is_grant, "GRANT", "REVOKE"),
            Access::GrantRole(grant) => either(grant.is_grant, "GRANT ROLE", "REVOKE ROLE"),
            Access::AlterDefaults(_) => "ALTER DEFAULT PRIVILEGES",
            Access::DropOwned { .. } => "DROP OWNED",
            Access::ReassignOwned { .. } => "REASSIGN OWNED",
        };
        tag.into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        match self {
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
        }
    }
}

/// Changes one role as it is now. Others may change its memberships at any time, so nothing comes between the read
/// and the write.
fn revise_role(state: &SessionState, oid: Oid, change: impl FnOnce(&mut Role)) {
    let Some(mut role) = state.current_catalog().role(oid).cloned() else { return };
    change(Arc::make_mut(&mut role));
    state.change(Change::Access(AccessChange::Role(oid, Some(role))));
}
