//! The locks on roles and databases. Each has its own, so changes to different ones do not wait for each other.
//!
//! | Lock | Held by |
//! | --- | --- |
//! | A role, shared | A transaction that makes something mention it |
//! | A role, for an update | One that changes its attributes, name, settings or comment |
//! | A role, exclusive | One that drops it |
//! | A role's members | One that grants or revokes it |
//! | A database | One that changes or drops it |
//!
//! A role's definition lists the roles of which it is a member, so two transactions may change one definition. Their
//! changes are merged, and written in turn: see [`SessionState::settle_roles`].

use std::collections::BTreeSet;

use cottle_catalog::{AccessChange, Change, DatabaseDefinition, FIRST_USER_OID, Link, Role, TableLockMode};
use cottle_types::{Oid, Result, bail};

use super::role;
use crate::session::{LockClass, SessionState};

impl SessionState {
    /// Locks the role that `find` gives, which also checks the privilege for the change, and gives it as it then is.
    pub(super) fn lock_role(&self, mode: TableLockMode, find: impl Fn() -> Result<Role>) -> Result<Role> {
        self.lock_found(find, |role| role.oid, |role| self.lock_object(LockClass::Role, role.oid, mode))
    }

    /// The same for a database.
    pub fn lock_database(&self, find: impl Fn() -> Result<DatabaseDefinition>) -> Result<DatabaseDefinition> {
        let lock = |it: &DatabaseDefinition| self.lock_object(LockClass::Database, it.oid, TableLockMode::Exclusive);
        self.lock_found(find, |database| database.oid, lock)
    }

    /// Keeps a role from being dropped until the transaction ends.
    pub fn hold_role(&self, role: Oid) -> Result<()> {
        if role.0 >= FIRST_USER_OID {
            self.lock_object(LockClass::Role, role, TableLockMode::AccessShare)?;
            if self.current_catalog().role(role).is_none() {
                bail!(UNDEFINED_OBJECT, "role {role} was concurrently dropped");
            }
        }
        Ok(())
    }

    /// Keeps others from granting, revoking or dropping a role.
    pub(super) fn lock_members(&self, role: Oid) -> Result<()> {
        self.hold_role(role)?;
        self.lock_object(LockClass::Members, role, TableLockMode::ShareUpdateExclusive)
    }

    /// For the database's default privileges, and those of its languages.
    pub(super) fn lock_grants(&self) -> Result<()> {
        self.lock_object(LockClass::Grants, self.backend.database.oid, TableLockMode::Exclusive)
    }

    /// Before a commit: keeps the roles that its definitions mention from being dropped at the same time.
    pub fn hold_roles(&self, changes: &[Change]) -> Result<()> {
        let (catalog, mut roles) = (self.catalog(), BTreeSet::new());
        for change in changes {
            match change {
                Change::Put(object) => roles.extend(catalog.object(object.oid()).into_iter().flat_map(|it| it.roles())),
                Change::Access(AccessChange::Grants(_)) => roles.extend(catalog.grants().roles()),
                Change::Access(AccessChange::Database(oid, _)) => {
                    roles.extend(catalog.database(*oid).into_iter().flat_map(|database| database.roles()));
                }
                Change::Access(AccessChange::Role(..)) | Change::Remove(_) | Change::Analyzed(_) => {}
            }
        }
        roles.into_iter().try_for_each(|role| self.hold_role(role))
    }

    /// Just before a commit: puts in place of the changes to roles what those roles now are, with all that others have
    /// committed to them. No other transaction commits a change to a role until this one has.
    pub fn settle_roles(&self, changes: &mut Vec<Change>) -> Result<()> {
        let role_of = |change: &Change| match change {
            Change::Access(AccessChange::Role(oid, _)) => Some(*oid),
            _ => None,
        };
        let changed: BTreeSet<Oid> = changes.iter().filter_map(role_of).collect();
        if changed.is_empty() {
            return Ok(());
        }
        self.lock_object(LockClass::Role, Oid::INVALID, TableLockMode::Exclusive)?;
        let catalog = self.catalog();
        changes.retain(|change| role_of(change).is_none());
        for oid in changed {
            // Grants that are each sound may together close a circle.
            let reached = catalog.roles_of(oid, Link::Any);
            let leads_back = |other: &&Oid| {
                catalog.role(**other).is_some_and(|other| other.memberships.iter().any(|grant| grant.role == oid))
            };
            if let Some(other) = reached.iter().find(leads_back) {
                return Err(role::circular(&catalog, *other, oid));
            }
            changes.push(Change::Access(AccessChange::Role(oid, catalog.role(oid).cloned())));
        }
        Ok(())
    }
}
