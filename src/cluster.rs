//! What all connections share: storage, the databases, the plan cache and the list of sessions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cottle_catalog::{Catalog, Change, StorageResult, Store, Version};
use cottle_executor::{ColumnCache, MemoryPool};
use cottle_storage::disk::Disk;
use cottle_storage::{Endless, LockerId, Lsn, Storage};
use cottle_types::{Oid, Result, bail, error};
use cottle_wire::{CancelKey, Client, Identity, Startup, Verifier};
use parking_lot::Mutex;

use crate::backend::Backend;
use crate::plan_cache::PlanCache;
use crate::sampling::Samples;
use crate::session::Session;
use crate::settings::ServerSettings;
use crate::system;

pub(crate) const SUPERUSER: &str = "postgres";
pub(crate) const SUPERUSER_OID: Oid = Oid(10);

pub(crate) struct Cluster {
    pub storage: Arc<Storage>,
    pub store: Store,
    pub settings: ServerSettings,
    pub plans: PlanCache,
    pub listeners: crate::notification::Listeners,
    pub samples: Samples,
    pub column_cache: Arc<ColumnCache>,
    /// What sorts, hash tables and stored rows draw on.
    pub query_memory: Arc<MemoryPool>,
    /// What every database's catalog starts from.
    pub built_in: Catalog,
    pub started: i64,
    identity: Option<Identity>,
    pub roster: Mutex<Roster>,
}

/// One mutex covers both, so that nobody enters a database while it is dropped.
#[derive(Default)]
pub(crate) struct Roster {
    pub databases: BTreeMap<String, Arc<Database>>,
    pub backends: BTreeMap<i32, Arc<Backend>>,
    last_process_id: i32,
    closing: bool,
}

pub(crate) struct Database {
    pub oid: Oid,
    pub name: String,
    /// That of `committed`, so that a statement finds out with one load that nothing has changed.
    version: AtomicU64,
    /// With the log position from which it is durable.
    committed: Mutex<(Arc<Catalog>, Lsn)>,
}

impl Database {
    pub fn new(oid: Oid, name: String, catalog: Catalog) -> Arc<Self> {
        Arc::new(Self {
            oid,
            name,
            version: catalog.version().0.into(),
            committed: Mutex::new((Arc::new(catalog), Lsn(0))),
        })
    }

    pub fn version(&self) -> Version {
        Version(self.version.load(Ordering::Acquire))
    }

    pub fn catalog(&self) -> (Arc<Catalog>, Lsn) {
        self.committed.lock().clone()
    }

    pub fn publish(&self, changes: &[Change], durable_at: Lsn) {
        let (catalog, position) = &mut *self.committed.lock();
        let changed = Arc::make_mut(catalog);
        changes.iter().for_each(|change| changed.apply(change));
        *position = durable_at.max(*position);
        self.version.store(catalog.version().0, Ordering::Release);
    }
}

impl Cluster {
    pub fn open(disk: Arc<dyn Disk>, settings: ServerSettings) -> Result<Self> {
        system::register_functions();
        let identity = settings.fixed().identity()?;
        let storage = Arc::new(Storage::open(disk, &settings.fixed().storage).sql()?);
        let mut built_in = Catalog::default();
        system::define_views(&mut built_in);
        let (store, stored) = Store::open(&storage, &storage.connect(LockerId(0), Arc::new(Endless)), &mut built_in)?;
        let databases = stored.databases.into_iter().map(|found| {
            (found.definition.name.clone(), Database::new(found.definition.oid, found.definition.name, found.catalog))
        });
        Ok(Self {
            storage,
            store,
            plans: PlanCache::new(settings.fixed().plan_cache_entries),
            samples: Samples::default(),
            column_cache: Arc::new(ColumnCache::new(settings.fixed().column_cache_size())),
            query_memory: Arc::new(MemoryPool::new(settings.fixed().query_memory)),
            settings,
            built_in,
            listeners: Default::default(),
            started: cottle_types::current_timestamp(),
            identity,
            roster: Mutex::new(Roster { databases: databases.collect(), ..Roster::default() }),
        })
    }

    pub fn superuser_name(&self) -> String {
        SUPERUSER.into()
    }

    /// Who may connect, in words. It is an error if that would be anyone on the network, unasked.
    pub fn admission(&self, is_on_network: bool) -> Result<&'static str> {
        if is_on_network && !self.settings.fixed().trust {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "listening beyond this machine needs a password");
        }
        Ok("anyone on this machine may connect without a password")
    }

    pub fn backend(&self, process_id: i32) -> Option<Arc<Backend>> {
        self.roster.lock().backends.get(&process_id).cloned()
    }

    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.roster.lock().backends.values().cloned().collect()
    }

    /// Enters a new connection in the roster.
    pub fn admit(&self, startup: &Startup) -> Result<Arc<Backend>> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|cause| error!(INTERNAL_ERROR, "could not make a cancel key: {cause}"))?;
        let roster = &mut *self.roster.lock();
        if roster.closing {
            bail!(CANNOT_CONNECT_NOW, "the database system is shutting down");
        }
        if roster.backends.len() >= self.settings.fixed().max_connections {
            bail!(TOO_MANY_CONNECTIONS, "sorry, too many clients already");
        }
        if startup.user != SUPERUSER {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{}\" does not exist", startup.user);
        }
        let Some(database) = roster.databases.get(&startup.database) else {
            bail!(INVALID_CATALOG_NAME, "database \"{}\" does not exist", startup.database);
        };
        let mut process_id = roster.last_process_id % i32::MAX + 1;
        while roster.backends.contains_key(&process_id) {
            process_id = process_id % i32::MAX + 1;
        }
        roster.last_process_id = process_id;
        let key = CancelKey::new(process_id, secret, startup);
        let backend = Arc::new(Backend::new(self.storage.clone(), database.clone(), key, startup.peer.clone()));
        roster.backends.insert(process_id, backend.clone());
        Ok(backend)
    }

    pub async fn end_all_sessions(&self) {
        self.roster.lock().closing = true;
        self.backends().iter().for_each(|backend| backend.signals.terminate());
        while !self.roster.lock().backends.is_empty() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

impl cottle_wire::Server for Cluster {
    type Session = Session;

    fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    fn authentication_timeout(&self) -> Duration {
        self.settings.fixed().authentication_timeout
    }

    fn credentials(&self, _: &Startup) -> Result<Option<Verifier>> {
        Ok(None)
    }

    fn connect(self: &Arc<Self>, startup: &Startup, _: &mut Client) -> Result<Session> {
        Session::connect(self.clone(), startup)
    }

    fn cancel(&self, key: &CancelKey) {
        if let Some(backend) = self.backend(key.process_id).filter(|backend| backend.key == *key) {
            backend.signals.cancel();
        }
    }
}
