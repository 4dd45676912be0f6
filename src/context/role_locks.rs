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
//! changes are merged, and written in turn: see [`TransactionContext::final_changes`].

use std::collections::BTreeSet;

use cottle_catalog::{AccessChange, Catalog, Change, DatabaseDefinition, FIRST_USER_OID, Link, Role, TableLockMode};
use cottle_types::{Error, Oid, Result, bail, error};

use super::{LockClass, TransactionContext};

impl TransactionContext {
    /// Locks the role that `find` gives, which also checks the privilege for the change, and gives it as it then is.
    pub fn lock_role(&self, mode: TableLockMode, find: impl Fn() -> Result<Role>) -> Result<Role> {
        self.lock_found(find, |role| role.oid, |role| self.lock_object(LockClass::Role, role.oid, mode))
    }

    /// The same for a database.
    pub fn lock_database(&self, find: impl Fn() -> Result<DatabaseDefinition>) -> Result<DatabaseDefinition> {
        let lock = |it: &DatabaseDefinition| self.lock_object(LockClass::Database, it.oid, TableLockMode::Exclusive);
        self.lock_found(find, |database| database.oid, lock)
    }

    /// Fails unless the name is free. It stays so for this transaction.
    pub fn claim_database_name(&self, name: &str) -> Result<()> {
        let is_taken = || self.current_catalog().database_named(name).is_some();
        if is_taken() || self.lock_shared_name(LockClass::Database, name).map(|()| is_taken())? {
            bail!(DUPLICATE_DATABASE, "database \"{name}\" already exists");
        }
        Ok(())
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
    pub fn lock_members(&self, role: Oid) -> Result<()> {
        self.hold_role(role)?;
        self.lock_object(LockClass::Members, role, TableLockMode::ShareUpdateExclusive)
    }

    /// For the database's default privileges, and those of its languages.
    pub fn lock_grants(&self) -> Result<()> {
        self.lock_object(LockClass::Grants, self.backend.database.oid, TableLockMode::Exclusive)
    }

    /// The transaction's changes to the catalog as they are to be committed, with the locks that keep them valid.
    #[inline]
    pub fn final_changes(&self) -> Result<Vec<Change>> {
        let mut changes = self.transaction.changes().to_vec();
        if !changes.is_empty() {
            self.hold_roles(&changes)?;
            self.settle_roles(&mut changes)?;
        }
        Ok(changes)
    }

    /// Before a commit: keeps the roles that its definitions mention from being dropped at the same time.
    fn hold_roles(&self, changes: &[Change]) -> Result<()> {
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
    fn settle_roles(&self, changes: &mut Vec<Change>) -> Result<()> {
        let role_of =
            |change: &Change| if let Change::Access(AccessChange::Role(oid, _)) = change { Some(*oid) } else { None };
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
                return Err(circular_membership(&catalog, *other, oid));
            }
            changes.push(Change::Access(AccessChange::Role(oid, catalog.role(oid).cloned())));
        }
        Ok(())
    }
}

/// For a grant of `role` to `member`, of which it is itself a member.
/// The error for a grant that would make a role a member of itself.
pub(crate) fn circular_membership(catalog: &Catalog, role: Oid, member: Oid) -> Error {
    let [role, member] = [role, member].map(|oid| catalog.role_name(oid));
    error!(INVALID_GRANT_OPERATION, "role \"{role}\" is a member of role \"{member}\"")
}
