//! ALTER DATABASE, and the settings that a role's or a database's sessions start with.

use std::sync::Arc;

use cottle_catalog::{AccessChange, Change, DatabaseDefinition, Options, transfer};
use cottle_parser::command::{DatabaseChange, RoleName, Set};
use cottle_types::{Error, Oid, Result, bail};

use super::role;
use crate::cluster::check_role_name;
use crate::settings::{self, Scope, Settings};
use crate::statement::SessionState;

pub(super) fn put(state: &SessionState, database: DatabaseDefinition) {
    state.change(Change::Access(AccessChange::Database(database.oid, Some(Arc::new(database)))));
}

pub(super) fn alter(state: &SessionState, name: &str, change: &DatabaseChange) -> Result<()> {
    let mut database = state.lock_database(|| state.owned_database(name))?;
    let is_current = database.oid == state.backend.database.oid;
    match change {
        DatabaseChange::Comment(text) => database.comment.clone_from(text),
        DatabaseChange::Options(options) => {
            options.iter().try_for_each(|(name, value)| crate::ddl::set_database_option(&mut database, name, value))?;
            if is_current && !database.allows_connections {
                bail!(INVALID_PARAMETER_VALUE, "cannot disallow connections for current database");
            }
        }
        DatabaseChange::Owner(owner) => {
            let owner = state.role_oid(owner)?;
            if owner != database.owner {
                state.check_can_become(owner).and_then(|()| state.check_may_create_databases())?;
            }
            transfer(&mut database.acl, std::mem::replace(&mut database.owner, owner), owner);
        }
        DatabaseChange::Rename(new) => {
            state.check_may_create_databases()?;
            state.claim_database_name(new)?;
            if is_current {
                bail!(FEATURE_NOT_SUPPORTED, "current database cannot be renamed");
            }
            drop(crate::ddl::close_database(state, &database, false)?);
            database.name.clone_from(new);
        }
    }
    put(state, database);
    Ok(())
}

fn change_presets(state: &SessionState, presets: &mut Options, set: Option<&Set>) -> Result<()> {
    let Some(set) = set else {
        // What only a superuser could have set stays for one to reset.
        presets.retain(|(name, _)| state.authorize_setting(name, None).is_err());
        return Ok(());
    };
    let (name, text) = (settings::canonical(&set.name)?, crate::context::setting_text(set)?);
    let checked = state.authorize_setting(&name, text.as_deref())?;
    if settings::find(&name).is_some_and(|found| found.scope == Scope::Identity && name != "role") {
        bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be set for a role or a database");
    }
    checked.map_or(Ok(()), |checked| Settings::new(&state.cluster.settings).set_at_startup(&name, &checked))?;
    match (presets.iter().position(|(known, _)| *known == name), text) {
        (Some(position), Some(text)) => presets[position].1 = text,
        (Some(position), None) => drop(presets.remove(position)),
        (None, text) => presets.extend(text.map(|text| (name, text))),
    }
    Ok(())
}

pub(super) fn preset(
    state: &SessionState,
    role: Option<&RoleName>,
    database: Option<&str>,
    set: Option<&Set>,
) -> Result<()> {
    let Some(role) = role else {
        let hint = "Give the setting to the server when it starts.";
        let name = database.ok_or_else(|| Error::unsupported("ALTER ROLE ALL without IN DATABASE").with_hint(hint))?;
        let mut database = state.lock_database(|| state.owned_database(name))?;
        change_presets(state, &mut database.settings, set)?;
        put(state, database);
        return Ok(());
    };
    let mut role = state.lock_role(role::FOR_UPDATE, || {
        let role = role::definition(state, state.role_oid(role)?)?;
        check_role_name(&role.name)?;
        if role.oid != state.current_role() {
            role::check_manages(state, &role, "to alter role")?;
        }
        Ok(role)
    })?;
    let database = database.map_or(Ok(Oid(0)), |name| state.find_database(name).map(|found| found.oid))?;
    let mut presets = role.settings_in(database).to_vec();
    change_presets(state, &mut presets, set)?;
    role.settings.retain(|(other, _)| {
        *other != database && (other.0 == 0 || state.current_catalog().database(*other).is_some())
    });
    role.settings.extend((!presets.is_empty()).then_some((database, presets)));
    role::put_attributes(state, role);
    Ok(())
}
