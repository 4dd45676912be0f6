//! What a running statement may consult and change: the session's settings, its view of the catalog, and its
//! transaction's characteristics. Functions reach it through [`Environment::as_any`](cottle_types::Environment).

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use cottle_catalog::{AccessChange, Catalog, Change, Resolver, SearchPath, Segments, Size};
use cottle_optimizer::Options;
use cottle_parser::command::{Isolation, OnCommit, TransactionModes};
use cottle_storage::{Reading, SegmentId, Snapshot, Transaction, Tree};
use cottle_types::{Environment, Notice, Oid, Result, bail};
use cottle_wire::Client;

use super::catalog_view::CatalogView;
use super::portal::Portals;
use super::statement::Prepared;
use super::transaction::Blocks;
use crate::access::Acting;
use crate::backend::Backend;
use crate::cluster::Cluster;
use crate::settings::{Effective, Settings, boolean};

pub(crate) struct State {
    pub cluster: Arc<Cluster>,
    pub backend: Arc<Backend>,
    pub settings: RefCell<Settings>,
    pub characteristics: Cell<Characteristics>,
    pub acting: Cell<Option<Acting>>,
    pub(super) blocks: Blocks,
    /// A portal is taken out while it runs, since it may call a routine that uses others.
    pub portals: RefCell<Portals>,
    /// The one snapshot of a transaction that has one.
    pub(super) snapshot: RefCell<Option<Snapshot>>,
    /// The catalog as it was when that snapshot was taken.
    pub(super) snapshot_catalog: RefCell<Option<Arc<Catalog>>>,
    pub(super) exported: RefCell<Vec<Arc<super::shared_snapshot::Exported>>>,
    pub(super) view: RefCell<CatalogView>,
    pub routines: crate::routine::Routines,
    pub events: crate::integrity::Events,
    pub notifications: crate::notification::Notifications,
    pub command_arguments: Cell<crate::command::Arguments>,
    pub temporary_schema: Cell<Option<Oid>>,
    /// `pg_depend`, until the session is idle outside a transaction.
    pub dependencies: crate::system::Remembered,
    pub on_commit: RefCell<Vec<(Oid, OnCommit)>>,
    pub prepared: RefCell<BTreeMap<String, Arc<Prepared>>>,
    /// What `nextval` last gave for each sequence, and which that was last.
    pub sequence_values: RefCell<(BTreeMap<u32, i64>, Option<Oid>)>,
    /// As it was when the statement began.
    pub(super) zones: super::environment::Zones,
    pub(super) statement_time: i64,
    /// Detached between messages.
    pub(super) client: RefCell<Client>,
    /// Those that were raised while the client was out of reach.
    pub(super) notices: RefCell<Vec<Notice>>,
    /// Weighs plans as they are compiled.
    pub(super) scale: cottle_types::Scale,
    pub(super) random: RefCell<cottle_functions::Generator>,
    meaning: RefCell<Meaning>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Characteristics {
    pub isolation: Isolation,
    pub read_only: bool,
    pub deferrable: bool,
    pub started: i64,
    /// Fixed by the first query.
    pub reading: Option<Reading>,
    pub in_savepoint: bool,
}

/// All in the session that gives a statement's text its meaning, also as the start of a plan cache key.
#[derive(Default)]
pub(super) struct Meaning {
    settings_generation: u64,
    pub path: Arc<SearchPath>,
    pub key: Arc<[u8]>,
}

impl State {
    pub(super) fn new(cluster: Arc<Cluster>, backend: Arc<Backend>, settings: Settings) -> Self {
        Self {
            cluster,
            backend,
            zones: super::environment::Zones::new(&settings.effective.zone),
            settings: settings.into(),
            characteristics: Cell::default(),
            acting: Cell::default(),
            blocks: Blocks::default(),
            portals: RefCell::default(),
            snapshot: RefCell::default(),
            snapshot_catalog: RefCell::default(),
            exported: RefCell::default(),
            view: RefCell::default(),
            routines: Default::default(),
            events: Default::default(),
            notifications: Default::default(),
            command_arguments: Cell::default(),
            temporary_schema: Cell::default(),
            dependencies: Default::default(),
            on_commit: RefCell::default(),
            prepared: RefCell::default(),
            sequence_values: RefCell::default(),
            statement_time: 0,
            client: RefCell::new(Client::detached()),
            notices: RefCell::default(),
            scale: Default::default(),
            random: RefCell::default(),
            meaning: RefCell::default(),
        }
    }

    /// The session behind a function call.
    pub fn of(environment: &dyn Environment) -> Result<&Self> {
        environment
            .as_any()
            .downcast_ref()
            .ok_or_else(|| cottle_types::Error::unsupported("a call of this function here"))
    }

    pub fn transaction(&self) -> &Transaction {
        &self.backend.transaction
    }

    pub fn effective(&self) -> Ref<'_, Effective> {
        Ref::map(self.settings.borrow(), |settings| &settings.effective)
    }

    /// The catalog as of now. The borrow must end before the next wait or change.
    pub fn current_catalog(&self) -> Ref<'_, Arc<Catalog>> {
        // A caller that already has a borrow goes on with that catalog, whatever another has just committed.
        if !self.view.borrow().is_current(&self.backend.database)
            && let Ok(mut view) = self.view.try_borrow_mut()
        {
            self.backend.owe(view.catch_up(&self.backend.database));
        }
        Ref::map(self.view.borrow(), |view| &view.catalog)
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.current_catalog().clone()
    }

    /// What the system relations show: like any table, they follow the transaction's snapshot. Once it has changed the
    /// catalog itself, they show the catalog as of now.
    pub fn dictionary(&self) -> Arc<Catalog> {
        let kept = self.snapshot_catalog.borrow().clone().filter(|_| self.view.borrow().changes.is_empty());
        kept.unwrap_or_else(|| self.catalog())
    }

    /// The caller has locked what it changes.
    pub fn change(&self, change: Change) {
        self.view.borrow_mut().change(change);
    }

    /// The databases whose definitions the transaction has changed, with repeats.
    pub fn changed_databases(&self) -> Vec<Oid> {
        let database = |change: &Change| match change {
            Change::Access(AccessChange::Database(oid, _)) => Some(*oid),
            _ => None,
        };
        self.view.borrow().changes.iter().filter_map(database).collect()
    }

    pub(super) fn meaning(&self) -> Ref<'_, Meaning> {
        let (settings, temporary) = (self.settings.borrow(), self.temporary_schema.get());
        let role = self.current_role();
        let is_current = |meaning: &Meaning| {
            meaning.settings_generation == settings.generation
                && meaning.path.temporary == temporary
                && meaning.path.role == role
        };
        if !is_current(&self.meaning.borrow()) {
            let mut schemas = settings.effective.search_path.to_vec();
            if !schemas.iter().any(|name| name == "pg_catalog") {
                schemas.insert(0, "pg_catalog".into());
            }
            let path = SearchPath { temporary, schemas, role };
            let mut key = KeyWriter::default();
            let effective = &settings.effective;
            // A plan may hold the text of a float or of bytes as a constant.
            let formats = (effective.extra_float_digits, effective.bytea_output);
            std::hash::Hash::hash(&(self.backend.database.oid, &path, &effective.planner, formats), &mut key);
            *self.meaning.borrow_mut() =
                Meaning { settings_generation: settings.generation, path: Arc::new(path), key: key.0.into() };
        }
        self.meaning.borrow()
    }

    /// Lends what the optimizer needs, for work whose plan is not kept. It asks for no privilege, so names that the
    /// user wrote go through [`State::resolve_names`].
    pub fn with_resolver<T>(&self, work: impl FnOnce(&Resolver<'_>, &Options<'_>) -> T) -> T {
        let (catalog, path, planner) = (self.catalog(), self.meaning().path.clone(), self.effective().planner.clone());
        work(&Resolver::new(&catalog, &path, self), &Options { settings: &planner, ..Options::new(self) })
    }

    /// How the transaction reads. The first call fixes that, and takes its one snapshot if it has one.
    pub(super) fn reading(&self) -> Reading {
        let mut characteristics = self.characteristics.get();
        if let Some(reading) = characteristics.reading {
            return reading;
        }
        let reading = match characteristics.isolation {
            Isolation::ReadUncommitted => Reading::Dirty,
            Isolation::ReadCommitted => Reading::Statement,
            // Under two-phase locking commit order is a serial order, so any snapshot is a serial state.
            Isolation::Serializable if !characteristics.read_only => Reading::HeldLocks,
            Isolation::Serializable | Isolation::RepeatableRead => Reading::Transaction,
        };
        if reading == Reading::Transaction {
            self.snapshot.replace(Some(self.transaction().snapshot(reading)));
            self.snapshot_catalog.replace(Some(self.catalog()));
        }
        characteristics.reading = Some(reading);
        self.characteristics.set(characteristics);
        reading
    }

    /// A snapshot for the next statement.
    pub fn snapshot(&self, writes: bool) -> Snapshot {
        let reading = match self.reading() {
            // A write never builds on what may be rolled back.
            Reading::Dirty if writes => Reading::Statement,
            Reading::Statement if self.effective().read_committed_locks => Reading::ShortLocks,
            reading => reading,
        };
        match &*self.snapshot.borrow() {
            Some(snapshot) => self.transaction().renew(snapshot),
            None => self.transaction().snapshot(reading),
        }
    }

    /// Whether the next statement's snapshot can read an index. A new one always can, but the transaction's own or that
    /// of a stable function's caller may be older than the index.
    #[inline]
    pub(super) fn may_read_tree(&self, tree: &Tree) -> bool {
        self.snapshot.borrow().as_ref().is_none_or(|snapshot| tree.is_readable(snapshot))
            && self.routines.shared_snapshot().is_none_or(|snapshot| tree.is_readable(&snapshot))
    }

    pub fn check_room_for_cursor(&self) -> Result<()> {
        let most = self.cluster.settings.fixed().max_cursors;
        if self.portals.borrow().named().size_hint().0 >= most {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session may have {most} open cursors (max_cursors)");
        }
        Ok(())
    }

    pub fn check_writable(&self, action: &str) -> Result<()> {
        if self.characteristics.get().read_only {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {action} in a read-only transaction");
        }
        Ok(())
    }

    pub fn set_modes(&self, modes: TransactionModes) -> Result<()> {
        let mut now = self.characteristics.get();
        let is_late = now.reading.is_some() || now.in_savepoint;
        if is_late && modes.isolation.is_some_and(|isolation| isolation != now.isolation) {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION ISOLATION LEVEL must be called before any query or savepoint"
            );
        }
        if is_late && now.read_only && modes.read_only == Some(false) {
            bail!(ACTIVE_SQL_TRANSACTION, "transaction read-write mode must be set before any query or savepoint");
        }
        if is_late && modes.deferrable.is_some() {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION [NOT] DEFERRABLE must be called before any query or savepoint"
            );
        }
        now.isolation = modes.isolation.unwrap_or(now.isolation);
        now.read_only = modes.read_only.unwrap_or(now.read_only);
        now.deferrable = modes.deferrable.unwrap_or(now.deferrable);
        self.characteristics.set(now);
        Ok(())
    }

    /// A setting's name as SHOW spells it, and its value. The transaction's characteristics count as settings.
    pub fn show(&self, name: &str) -> Result<(String, String)> {
        let (now, folded) = (self.characteristics.get(), name.to_lowercase());
        let flag = |on: bool| if on { "on" } else { "off" };
        let text = match &*folded {
            "transaction_isolation" => now.isolation.name(),
            "transaction_read_only" => flag(now.read_only),
            "transaction_deferrable" => flag(now.deferrable),
            _ if let Some(text) = self.show_identity(&folded) => return Ok((folded, text)),
            _ if !self.may_show(&folded) => bail!(INSUFFICIENT_PRIVILEGE, "permission denied to examine \"{folded}\""),
            _ => return self.settings.borrow().show(name).map(|(name, text)| (name, text.into())),
        };
        Ok((folded, text.into()))
    }

    pub fn set(&self, name: &str, text: Option<&str>, local: bool) -> Result<()> {
        let folded = name.to_lowercase();
        let Some(characteristic @ ("isolation" | "read_only" | "deferrable")) = folded.strip_prefix("transaction_")
        else {
            let text = self.authorize_setting(name, text)?;
            if folded == "session_authorization" {
                self.settings.borrow_mut().set_authorized("role", Some(""), local)?;
            }
            return self.settings.borrow_mut().set_authorized(name, text.as_deref(), local);
        };
        let Some(text) = text else { bail!(FEATURE_NOT_SUPPORTED, "parameter \"{folded}\" cannot be reset") };
        let level = Isolation::NAMES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        self.set_modes(match (characteristic, level, boolean(text)) {
            ("isolation", Some((_, level)), _) => TransactionModes { isolation: Some(level), ..Default::default() },
            ("read_only", _, on @ Some(_)) => TransactionModes { read_only: on, ..Default::default() },
            ("deferrable", _, on @ Some(_)) => TransactionModes { deferrable: on, ..Default::default() },
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{folded}\": \"{text}\""),
        })
    }
}

impl Segments for State {
    fn size(&self, heap: SegmentId) -> Size {
        let size = |heap: cottle_storage::Heap| Size { rows: heap.row_count(), pages: heap.page_count().into() };
        self.cluster.storage.heap(heap).map(size).unwrap_or_default()
    }

    fn is_readable(&self, tree: SegmentId) -> bool {
        self.cluster.storage.tree(tree).is_ok_and(|tree| self.may_read_tree(&tree))
    }
}

/// Keeps what `Hash` would hash, which identifies a value exactly.
#[derive(Default)]
pub(super) struct KeyWriter(pub Vec<u8>);

impl std::hash::Hasher for KeyWriter {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.len() as u64
    }
}
