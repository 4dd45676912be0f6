//! The roles that a session is and acts as, and the settings by which it changes them.

use std::sync::Arc;

use cottle_catalog::{Catalog, Link, Role, predefined};
use cottle_parser::command::RoleName;
use cottle_types::{Oid, Result, bail, error};

use super::{TransactionContext, denied};
use crate::settings::{self, Scope};

/// The role that a routine or the server's own work has put in the user's place.
#[derive(Clone, Copy, Debug)]
pub(super) struct Acting {
    role: Oid,
    /// Code that others wrote is running on behalf of its table's owner, and must leave nothing behind in the session.
    is_restricted: bool,
}

impl TransactionContext {
    /// The role that logged in, or the one that SET SESSION AUTHORIZATION chose.
    pub fn session_role(&self) -> Oid {
        self.effective().session_role.unwrap_or(self.backend.role)
    }

    /// The role whose privileges count.
    #[inline]
    pub fn current_role(&self) -> Oid {
        let effective = self.effective();
        let chosen = self.acting.get().map(|acting| acting.role).or(effective.role).or(effective.session_role);
        chosen.unwrap_or(self.backend.role)
    }

    /// The role that a statement names.
    pub fn role_oid(&self, name: &RoleName) -> Result<Oid> {
        match name {
            RoleName::Named(name) => find_role(&self.catalog(), name).map(|role| role.oid),
            RoleName::Current => Ok(self.current_role()),
            RoleName::Session => Ok(self.session_role()),
        }
    }

    /// Whether the current role is one.
    pub fn is_superuser(&self) -> bool {
        self.current_catalog().is_superuser(self.current_role())
    }

    /// Whether the current role is this one, or inherits from it.
    pub fn has_privileges_of(&self, role: Oid) -> bool {
        self.current_catalog().has_privileges_of(self.current_role(), role)
    }

    /// Whether it may see what another role's sessions run.
    pub fn may_watch(&self, role: Oid) -> bool {
        self.has_privileges_of(role) || self.has_privileges_of(predefined::READ_ALL_STATS)
    }

    /// Fails unless it may cancel or terminate another role's sessions.
    pub fn check_may_signal(&self, role: Oid) -> Result<()> {
        let is_above = self.current_catalog().is_superuser(role) && !self.is_superuser();
        if is_above || !self.has_privileges_of(role) && !self.has_privileges_of(predefined::SIGNAL_BACKEND) {
            return Err(denied("to signal this process"));
        }
        Ok(())
    }

    /// Runs `work` with a role's privileges.
    pub fn as_role<T>(&self, role: Oid, work: impl FnOnce() -> T) -> T {
        let is_restricted = self.acting.get().is_some_and(|acting| acting.is_restricted);
        self.acting_as(Acting { role, is_restricted }, work)
    }

    /// Runs the code of a table's indexes or query with its owner's privileges. Changes to settings are undone. A user
    /// who lacks those privileges does not get to choose, by the search path, what the code's names mean.
    pub fn on_behalf_of<T>(&self, owner: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mark = self.settings.borrow().mark();
        let read_only = self.characteristics().read_only;
        if !self.has_privileges_of(owner) {
            self.set("search_path", Some("pg_catalog, pg_temp"), true)?;
        }
        let result = self.acting_as(Acting { role: owner, is_restricted: true }, work);
        self.settings.borrow_mut().roll_back_to(mark);
        self.transaction.restore_read_only(read_only);
        result
    }

    fn acting_as<T>(&self, acting: Acting, work: impl FnOnce() -> T) -> T {
        let before = self.acting.replace(Some(acting));
        let result = work();
        self.acting.set(before);
        result
    }

    /// For what would outlive restricted work, and then run with the user's privileges.
    pub fn check_unrestricted(&self, action: &str) -> Result<()> {
        if self.acting.get().is_some_and(|acting| acting.is_restricted) {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot {action} within security-restricted operation");
        }
        Ok(())
    }

    /// The value of a setting that tells of the session's roles.
    pub fn show_identity(&self, name: &str) -> Option<String> {
        let (catalog, role) = (|| self.catalog(), self.effective().role);
        match name {
            "role" => Some(role.map_or("none".into(), |role| catalog().role_name(role))),
            "session_authorization" => Some(catalog().role_name(self.session_role())),
            "is_superuser" => {
                Some(if catalog().is_superuser(role.unwrap_or(self.session_role())) { "on" } else { "off" }.into())
            }
            _ => None,
        }
    }

    /// Whether it may see a setting's value.
    pub fn may_show(&self, name: &str) -> bool {
        !settings::find(name).is_some_and(|found| found.is_private)
            || self.has_privileges_of(predefined::READ_ALL_SETTINGS)
    }

    /// Checks that the user may give a setting this value, and gives the text to keep for it.
    pub fn authorize_setting(&self, name: &str, text: Option<&str>) -> Result<Option<String>> {
        match settings::find(name) {
            Some(found) if found.scope == Scope::Identity => self.choose_role(found.name, text),
            Some(found) if found.scope == Scope::Superuser && !self.is_superuser() => {
                Err(denied(format!("to set parameter \"{}\"", found.name)))
            }
            _ => Ok(text.map(String::from)),
        }
    }

    fn choose_role(&self, setting: &str, text: Option<&str>) -> Result<Option<String>> {
        if self.acting.get().is_some() {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot set parameter \"{setting}\" within security-definer function");
        }
        let (Some(name), catalog) = (text, self.catalog()) else { return Ok(None) };
        if setting == "role" && name == "none" {
            return Ok(Some(String::new()));
        }
        let role = catalog
            .role_named(name)
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "role \"{name}\" does not exist"))?;
        let is_allowed = match setting {
            "role" => catalog.reaches(self.session_role(), role.oid, Link::Set),
            _ => role.oid == self.backend.role || catalog.is_superuser(self.backend.role),
        };
        if is_allowed {
            Ok(Some(role.oid.to_string()))
        } else {
            Err(denied(format!("to set {} \"{name}\"", setting.replace('_', " "))))
        }
    }
}

/// The role of this name, which must exist.
pub(crate) fn find_role(catalog: &Catalog, name: &str) -> Result<Arc<Role>> {
    catalog.role_named(name).cloned().ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))
}
