//! A database's committed catalog.
//!
//! Roles and the definitions of databases are kept once, in the [`SharedCatalog`], and a change to them visits no
//! database. Each database joins them to its own objects when its catalog is next asked for.
//!
//! A database's mutex is taken before the shared catalog's two, which are never held together.

mod exports;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use cottle_catalog::{AccessChange, Catalog, Change, DatabaseDefinition, FIRST_USER_OID, Object};
use cottle_storage::Lsn;
use cottle_types::{Collation, Oid};
pub(crate) use exports::{Exported, Exports};
use parking_lot::Mutex;

use crate::usage::Ledger;

/// The built-in objects, the roles and the definitions of databases.
pub(crate) struct SharedCatalog {
    /// How many times it has changed.
    changes: AtomicU64,
    /// With the log position from which it is durable.
    committed: Mutex<(Arc<Catalog>, Lsn)>,
    mentions: Mutex<Mentions>,
}

/// Which databases mention which of the users' roles, or once did, so that DROP ROLE looks into no others.
#[derive(Default)]
struct Mentions {
    by_role: BTreeSet<(Oid, Oid)>,
    by_database: BTreeSet<(Oid, Oid)>,
}

/// The second halves of the pairs that start with `first`.
fn paired_with(pairs: &BTreeSet<(Oid, Oid)>, first: Oid) -> Vec<Oid> {
    pairs.range((first, Oid(0))..=(first, Oid(u32::MAX))).map(|(_, second)| *second).collect()
}

impl Mentions {
    fn add(&mut self, database: Oid, roles: impl Iterator<Item = Oid>) {
        for role in roles.filter(|role| role.0 >= FIRST_USER_OID) {
            self.by_role.insert((role, database));
            self.by_database.insert((database, role));
        }
    }

    fn remove(&mut self, role: Oid, database: Oid) {
        self.by_role.remove(&(role, database));
        self.by_database.remove(&(database, role));
    }

    /// Follows a change that was made in `database`.
    fn note(&mut self, database: Oid, change: &Change) {
        match change {
            Change::Put(object) => self.add(database, object.roles()),
            Change::Access(AccessChange::Grants(grants)) => self.add(database, grants.roles()),
            Change::Access(AccessChange::Database(oid, Some(definition))) => self.add(*oid, definition.roles()),
            Change::Access(AccessChange::Database(oid, None)) => {
                paired_with(&self.by_database, *oid).into_iter().for_each(|role| self.remove(role, *oid));
            }
            Change::Access(AccessChange::Role(oid, None)) => {
                paired_with(&self.by_role, *oid).into_iter().for_each(|database| self.remove(*oid, database));
            }
            Change::Access(AccessChange::Role(_, Some(_))) | Change::Remove(_) | Change::Analyzed(_) => {}
        }
    }
}

impl SharedCatalog {
    /// Starts from the catalog that was read from the store.
    pub fn new(catalog: Catalog, durable_at: Lsn) -> Arc<Self> {
        let mut mentions = Mentions::default();
        catalog.databases().for_each(|database| mentions.add(database.oid, database.roles()));
        let committed = Mutex::new((Arc::new(catalog), durable_at));
        Arc::new(Self { changes: 0.into(), committed, mentions: Mutex::new(mentions) })
    }

    /// Every database whose committed definition, objects or grants mention the role, and perhaps some others.
    pub fn databases_mentioning(&self, role: Oid) -> Vec<Oid> {
        paired_with(&self.mentions.lock().by_role, role)
    }

    /// With the log position from which it is durable.
    pub fn catalog(&self) -> (Arc<Catalog>, Lsn) {
        self.committed.lock().clone()
    }

    fn publish(&self, changes: &[&Change], durable_at: Lsn) {
        let (catalog, position) = &mut *self.committed.lock();
        let changed = Arc::make_mut(catalog);
        changes.iter().for_each(|change| changed.apply(change));
        *position = durable_at.max(*position);
        self.changes.fetch_add(1, Ordering::Release);
    }
}

/// What the sessions of one database share.
pub(crate) struct Database {
    pub oid: Oid,
    /// It is being dropped, and nobody may enter.
    pub is_closed: AtomicBool,
    /// What the collation `default` stands for.
    pub collation: Collation,
    shared: Arc<SharedCatalog>,
    /// How many times its own objects have changed.
    changes: AtomicU64,
    committed: Mutex<Committed>,
    pub exports: Exports,
    pub usage: Ledger,
}

/// A database's definitions as of its last commit.
struct Committed {
    /// Its roles and databases are only the built-in ones.
    own: Catalog,
    durable_at: Lsn,
    /// `own` with the shared catalog, for as long as a session holds it.
    joined: Weak<Catalog>,
    /// The generation of `joined`.
    generation: u64,
}

impl Database {
    /// Opens a database whose own objects are `own`.
    pub fn new(definition: &DatabaseDefinition, own: Catalog, shared: &Arc<SharedCatalog>) -> Arc<Self> {
        let oid = definition.oid;
        shared.mentions.lock().add(oid, own.objects().flat_map(Object::roles).chain(own.grants().roles()));
        Arc::new(Self {
            oid,
            is_closed: false.into(),
            collation: definition.locale.collation(true).expect("CREATE DATABASE has opened this collator"),
            shared: shared.clone(),
            changes: 0.into(),
            committed: Mutex::new(Committed { own, durable_at: Lsn(0), joined: Weak::new(), generation: 0 }),
            exports: Exports::default(),
            usage: Ledger::default(),
        })
    }

    /// It grows with each change to [`Database::catalog`], so a statement finds out by two loads that there was none.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.changes.load(Ordering::Acquire) + self.shared.changes.load(Ordering::Acquire)
    }

    /// With the log position from which it is durable. It is no older than a generation that was read before.
    pub fn catalog(&self) -> (Arc<Catalog>, Lsn) {
        let committed = &mut *self.committed.lock();
        let generation = self.generation();
        let known = committed.joined.upgrade().filter(|_| committed.generation == generation);
        let catalog = known.unwrap_or_else(|| {
            let (shared, durable_at) = self.shared.catalog();
            let joined = Arc::new(committed.own.joined_with(&shared));
            committed.durable_at = committed.durable_at.max(durable_at);
            committed.joined = Arc::downgrade(&joined);
            committed.generation = generation;
            joined
        });
        (catalog, committed.durable_at)
    }

    /// Makes a transaction's committed changes known. This database's sessions see them all at once.
    pub fn publish(&self, changes: &[Change], durable_at: Lsn) {
        let is_shared = |change: &&Change| matches!(change, Change::Access(change) if change.is_shared());
        let (shared, own): (Vec<&Change>, Vec<&Change>) = changes.iter().partition(is_shared);
        let committed = &mut *self.committed.lock();
        own.into_iter().for_each(|change| committed.own.apply(change));
        changes.iter().for_each(|change| self.shared.mentions.lock().note(self.oid, change));
        committed.durable_at = committed.durable_at.max(durable_at);
        if !shared.is_empty() {
            self.shared.publish(&shared, durable_at);
        }
        self.changes.fetch_add(1, Ordering::Release);
    }
}
