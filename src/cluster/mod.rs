//! What all connections share: storage, the databases, the plan cache and the list of sessions.

mod login;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cottle_catalog::{AccessChange, Catalog, Change, StorageResult, Store, StoredDatabase};
use cottle_executor::{ColumnCache, MemoryPool};
use cottle_storage::disk::Disk;
use cottle_storage::{Endless, LockerId, Lsn, Storage};
use cottle_types::{Oid, Result, bail, error};
use cottle_wire::{CancelKey, Identity, Startup};
use login::load_roles;
pub(crate) use login::{Superuser, check_role_name};
use parking_lot::Mutex;

use crate::backend::Backend;
use crate::database::{Database, SharedCatalog};
use crate::notification::Listeners;
use crate::plan_cache::PlanCache;
use crate::sampling::Samples;
use crate::settings::ServerSettings;
use crate::usage::Event;

/// One data directory, opened.
pub(crate) struct Cluster {
    pub disk: Arc<dyn Disk>,
    pub storage: Arc<Storage>,
    pub store: Store,
    pub settings: ServerSettings,
    pub plans: Arc<PlanCache>,
    pub listeners: Arc<Listeners>,
    pub samples: Samples,
    pub column_cache: Arc<ColumnCache>,
    /// What sorts, hash tables and stored rows draw on.
    pub query_memory: Arc<MemoryPool>,
    /// What every database's catalog starts from.
    built_in: Catalog,
    pub shared: Arc<SharedCatalog>,
    /// Never shown. It gives each unknown user a salt of its own.
    pub secret: Vec<u8>,
    pub started: i64,
    /// The certificate and key for TLS.
    pub identity: Option<Identity>,
    pub roster: Mutex<Roster>,
}

/// The open databases and the connections to them. One mutex covers both, so that nobody enters a database while it is
/// dropped.
#[derive(Default)]
pub(crate) struct Roster {
    pub databases: BTreeMap<Oid, Arc<Database>>,
    pub backends: BTreeMap<i32, Arc<Backend>>,
    last_process_id: i32,
    closing: bool,
}

impl Cluster {
    /// Restarts storage and reads the catalogs. `built_in` holds what every database has, and `superuser` is made only
    /// if the directory is new.
    pub fn open(
        disk: Arc<dyn Disk>,
        settings: ServerSettings,
        superuser: &Superuser,
        mut built_in: Catalog,
    ) -> Result<Self> {
        cottle_types::limit_memory(settings.fixed().max_memory);
        let identity = settings.fixed().identity()?;
        let storage = Arc::new(Storage::open(disk.clone(), &settings.fixed().storage).sql()?);
        let transaction = storage.connect(LockerId(0), Arc::new(Endless));
        let (store, stored) = Store::open(&storage, &transaction, &mut built_in)?;
        let (mut changes, secret) = load_roles(&store, &transaction, stored.shared, superuser)?;
        let definitions = stored.databases.iter().map(|found| found.definition.clone());
        changes.extend(definitions.map(|it| Change::Access(AccessChange::Database(it.oid, Some(Arc::new(it))))));
        let mut shared = built_in.clone();
        changes.iter().for_each(|change| shared.apply(change));
        let shared = SharedCatalog::new(shared, transaction.owed(false));
        let open =
            |StoredDatabase { definition, catalog }| (definition.oid, Database::new(&definition, catalog, &shared));
        let databases = stored.databases.into_iter().map(open).collect();
        let plans = Arc::new(PlanCache::new(settings.fixed().plan_cache_entries, settings.fixed().max_memory));
        let column_cache = Arc::new(ColumnCache::new(settings.fixed().column_cache_size()));
        cottle_types::shed_when_short(Arc::<PlanCache>::downgrade(&plans));
        cottle_types::shed_when_short(Arc::<ColumnCache>::downgrade(&column_cache));
        let listeners = Arc::new(Listeners::new(settings.fixed().max_memory));
        Ok(Self {
            disk,
            storage,
            store,
            plans,
            samples: Samples::default(),
            column_cache,
            query_memory: Arc::new(MemoryPool::new(settings.fixed().query_memory)),
            settings,
            built_in,
            shared,
            secret,
            listeners,
            started: cottle_types::current_timestamp(),
            identity,
            roster: Mutex::new(Roster { databases, ..Roster::default() }),
        })
    }

    /// Every open database.
    pub fn databases(&self) -> Vec<Arc<Database>> {
        self.roster.lock().databases.values().cloned().collect()
    }

    /// An open database by its OID.
    pub fn database(&self, oid: Oid) -> Option<Arc<Database>> {
        self.roster.lock().databases.get(&oid).cloned()
    }

    /// Makes a transaction's committed changes known, and opens or forgets the databases that it made or dropped. Its
    /// locks keep the changes to each definition in order.
    pub fn publish(&self, own: &Database, changes: &[Change], durable_at: Lsn) {
        // Held from the first such change, so that nobody logs in who finds a database's name but not the database.
        let mut roster = None;
        for change in changes {
            let Change::Access(AccessChange::Database(oid, definition)) = change else { continue };
            let databases = &mut roster.get_or_insert_with(|| self.roster.lock()).databases;
            match definition {
                Some(definition) => {
                    let new =
                        || Database::new(definition, Store::first_catalog(&self.built_in, definition), &self.shared);
                    databases.entry(*oid).or_insert_with(new);
                }
                None => drop(databases.remove(oid)),
            }
        }
        own.publish(changes, durable_at);
    }

    /// A connection by its process ID.
    pub fn backend(&self, process_id: i32) -> Option<Arc<Backend>> {
        self.roster.lock().backends.get(&process_id).cloned()
    }

    /// Every connection that has a session.
    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.roster.lock().backends.values().cloned().collect()
    }

    /// Enters a new connection in the roster.
    pub fn admit(&self, startup: &Startup) -> Result<Arc<Backend>> {
        let roster = &mut *self.roster.lock();
        if roster.closing {
            bail!(CANNOT_CONNECT_NOW, "the database system is shutting down");
        }
        if roster.backends.len() >= self.settings.fixed().max_connections {
            bail!(TOO_MANY_CONNECTIONS, "sorry, too many clients already");
        }
        let (role, database) = self.check_entry(startup, roster)?;
        let Some(database) = roster.databases.get(&database).filter(|it| !it.is_closed.load(Ordering::Relaxed)) else {
            bail!(INVALID_CATALOG_NAME, "database \"{}\" is being dropped", startup.database);
        };
        database.usage.add(Event::Session, 1);
        self.enrol(roster, startup, database.clone(), role)
    }

    /// Gives a connection its process ID and cancel key, with no check of its rights or of limits.
    pub fn enrol(
        &self,
        roster: &mut Roster,
        startup: &Startup,
        database: Arc<Database>,
        role: Oid,
    ) -> Result<Arc<Backend>> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|cause| error!(INTERNAL_ERROR, "could not make a cancel key: {cause}"))?;
        let mut process_id = roster.last_process_id % i32::MAX + 1;
        while roster.backends.contains_key(&process_id) {
            process_id = process_id % i32::MAX + 1;
        }
        roster.last_process_id = process_id;
        let key = CancelKey::new(process_id, secret, startup);
        let has_password = self.shared.catalog().0.role(role).is_some_and(|role| role.verifier.is_some());
        let mut backend = Backend::new(self.storage.clone(), database, role, key, startup);
        backend.has_proved_password = has_password && !self.settings.fixed().trust;
        let backend = Arc::new(backend);
        roster.backends.insert(process_id, backend.clone());
        Ok(backend)
    }

    /// Refuses new sessions, and resolves when the others have ended.
    pub async fn end_all_sessions(&self) {
        self.roster.lock().closing = true;
        self.backends().iter().for_each(|backend| backend.signals.terminate());
        while !self.roster.lock().backends.is_empty() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
