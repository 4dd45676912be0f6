//! How a session names what it locks.
//!
//! The OIDs of users' objects are unique in the server. Those of built-in objects, the schema `public` among them, are
//! the same in every database, so the keys of their locks also hold the database.

use std::hash::{DefaultHasher, Hash, Hasher};

use cottle_catalog::{FIRST_USER_OID, StorageResult, TableLockMode};
use cottle_storage::{LockScope, LockTag};
use cottle_types::{Oid, Result};

use super::TransactionContext;

/// The kinds of object locks, by the OIDs of the catalogs that `pg_locks` shows for them.
#[derive(Clone, Copy)]
pub(crate) enum LockClass {
    Grants = 826,
    Definition = 1259,
    Role = 1260,
    Members = 1261,
    Database = 1262,
}

impl TransactionContext {
    /// What the lock manager calls a relation, or any other object of this database.
    #[inline]
    pub fn lock_key(&self, object: Oid) -> u64 {
        let database = if object.0 < FIRST_USER_OID { self.backend.database.oid.0 } else { 0 };
        u64::from(database) << 32 | u64::from(object.0)
    }

    /// Locks a relation, or any other object of this database, until the transaction ends.
    #[inline]
    pub fn lock_table(&self, table: Oid, mode: TableLockMode) -> Result<()> {
        self.transaction().lock_table(self.lock_key(table), mode, true).sql().map(drop)
    }

    /// False if the lock is not free.
    pub fn try_lock_table(&self, table: Oid, mode: TableLockMode) -> Result<bool> {
        self.transaction().lock_table(self.lock_key(table), mode, false).sql()
    }

    /// Locks a role, a database or the like until the transaction ends.
    pub fn lock_object(&self, class: LockClass, oid: Oid, mode: TableLockMode) -> Result<()> {
        self.lock_tag((class as u64) << 32 | u64::from(oid.0), mode)
    }

    /// Keeps others from replacing an object's definition, but not from using the object.
    pub fn lock_definition(&self, object: Oid) -> Result<()> {
        if object.0 < FIRST_USER_OID {
            return self.lock_name((self.backend.database.oid, object), "");
        }
        self.lock_object(LockClass::Definition, object, TableLockMode::Exclusive)
    }

    /// Keeps others from taking the name until the transaction ends. `place` is a database and a name space in it.
    pub fn lock_name(&self, place: (Oid, Oid), name: &str) -> Result<()> {
        let mut hasher = DefaultHasher::new();
        (place, name).hash(&mut hasher);
        self.lock_tag(hasher.finish(), TableLockMode::Exclusive)
    }

    /// The same for the name of a role or a database.
    pub fn lock_shared_name(&self, class: LockClass, name: &str) -> Result<()> {
        self.lock_name((Oid::INVALID, Oid(class as u32)), name)
    }

    fn lock_tag(&self, key: u64, mode: TableLockMode) -> Result<()> {
        self.transaction().lock(LockTag::Object(key), mode, LockScope::Transaction, true).sql().map(drop)
    }

    /// Locks what `find` gives, and gives it as it is once it is locked. `find` checks privileges too, so that a role
    /// which lacks them never joins a queue. It runs again after each wait, in which names and owners may change.
    pub fn lock_found<T>(
        &self,
        find: impl Fn() -> Result<T>,
        oid: impl Fn(&T) -> Oid,
        lock: impl Fn(&T) -> Result<()>,
    ) -> Result<T> {
        let mut locked = None;
        loop {
            let found = find()?;
            if locked.replace(oid(&found)) == Some(oid(&found)) {
                return Ok(found);
            }
            lock(&found)?;
        }
    }
}
