//! A database's committed catalog.
//!
//! Roles and the definitions of databases are kept once, in the [`SharedCatalog`], and a change to them visits no
//! database. Each database joins them to its own objects when its catalog is next asked for.
//!
//! A database's mutex is taken before the shared catalog's.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use cottle_catalog::{AccessChange, Catalog, Change, Object};
use cottle_storage::Lsn;
use cottle_types::Oid;
use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::system;

/// The built-in objects, the roles and the definitions of databases.
pub(crate) struct SharedCatalog {
    /// How many times it has changed.
    changes: AtomicU64,
    /// With the log position from which it is durable.
    committed: Mutex<(Arc<Catalog>, Lsn)>,
}

impl SharedCatalog {
    pub fn new(catalog: Catalog, durable_at: Lsn) -> Arc<Self> {
        Arc::new(Self { changes: 0.into(), committed: Mutex::new((Arc::new(catalog), durable_at)) })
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

pub(crate) struct Database {
    pub oid: Oid,
    /// It is being dropped, and nobody may enter.
    pub is_closed: AtomicBool,
    shared: Arc<SharedCatalog>,
    /// How many times its own objects have changed.
    changes: AtomicU64,
    committed: Mutex<Committed>,
    pub exports: crate::session::Exports,
    pub usage: system::Ledger,
}

struct Committed {
    /// Its roles and databases are only the built-in ones.
    own: Catalog,
    durable_at: Lsn,
    /// `own` with the shared catalog, for as long as a session holds it.
    joined: Weak<Catalog>,
    /// The generation of `joined`.
    generation: u64,
    /// Every role that its objects and grants mention, and some that they once did.
    roles: HashSet<Oid>,
}

impl Database {
    pub fn new(oid: Oid, own: Catalog, shared: &Arc<SharedCatalog>) -> Arc<Self> {
        let roles = own.objects().flat_map(Object::roles).chain(own.grants().roles()).collect();
        Arc::new(Self {
            oid,
            is_closed: false.into(),
            shared: shared.clone(),
            changes: 0.into(),
            committed: Mutex::new(Committed { own, durable_at: Lsn(0), joined: Weak::new(), generation: 0, roles }),
            exports: Mutex::default(),
            usage: system::Ledger::default(),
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

    /// False only if nothing in it is owned by the role, or granted to or by it.
    pub fn may_mention(&self, role: Oid) -> bool {
        self.committed.lock().roles.contains(&role)
    }

    /// Makes a transaction's committed changes known. This database's sessions see them all at once.
    pub fn publish(&self, changes: &[Change], durable_at: Lsn) {
        let is_shared = |change: &&Change| matches!(change, Change::Access(change) if change.is_shared());
        let (shared, own): (Vec<&Change>, Vec<&Change>) = changes.iter().partition(is_shared);
        let committed = &mut *self.committed.lock();
        for change in own {
            committed.own.apply(change);
            match change {
                Change::Put(object) => committed.roles.extend(object.roles()),
                Change::Access(AccessChange::Grants(grants)) => committed.roles.extend(grants.roles()),
                Change::Access(_) | Change::Remove(_) | Change::Analyzed(_) => {}
            }
        }
        committed.durable_at = committed.durable_at.max(durable_at);
        if !shared.is_empty() {
            self.shared.publish(&shared, durable_at);
        }
        self.changes.fetch_add(1, Ordering::Release);
    }
}
