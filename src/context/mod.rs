//! A transaction with what its session lends it: settings, roles, the client, and the server's shared services.
//!
//! A [`TransactionContext`] answers questions, checks privileges and takes locks. It cannot run a statement, so code
//! that is given one is sure not to call a user's routine.

mod client;
mod clock;
mod identity;
mod kept_rows;
mod locks;
mod notifications;
mod planning_scope;
mod privileges;
mod role_locks;
mod sequences;
mod settings;
mod temporary;

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;
use std::time::Instant;

pub(crate) use client::ClientLink;
use clock::StatementClock;
use cottle_catalog::{Catalog, Change};
use cottle_storage::{Reading, Snapshot, Transaction};
use cottle_types::{Oid, Result, Scale, TimeZone, bail, current_timestamp};
use identity::Acting;
pub(crate) use identity::find_role;
use kept_rows::KeptRows;
pub(crate) use locks::LockClass;
use notifications::Notifications;
pub(crate) use planning_scope::KeyWriter;
use planning_scope::PlanningScope;
pub(crate) use privileges::denied;
pub(crate) use role_locks::circular_membership;
pub(crate) use sequences::Counter;
use sequences::DrawnValues;
pub(crate) use settings::setting_text;
pub(crate) use temporary::CommitAction;
use temporary::TemporaryObjects;

use crate::backend::Backend;
use crate::cluster::Cluster;
use crate::settings::Settings;
use crate::transaction::{Characteristics, SqlTransaction, transactional_parts};
use crate::usage::Upkeep;

/// The parts of a session that need no statement to be running.
pub(crate) struct TransactionContext {
    pub cluster: Arc<Cluster>,
    pub backend: Arc<Backend>,
    pub client: ClientLink,
    pub notifications: Notifications,
    pub temporary: TemporaryObjects,
    pub drawn: DrawnValues,
    /// `pg_depend`, until the session is idle outside a transaction. pg_dump scans it six times in its one
    /// transaction, and each column costs as much as all of them.
    pub dependency_rows: KeptRows,
    /// Weighs plans as they are compiled.
    pub scale: Scale,
    transaction: SqlTransaction,
    settings: RefCell<Settings>,
    acting: Cell<Option<Acting>>,
    scope: RefCell<PlanningScope>,
    clock: StatementClock,
}

transactional_parts!(TransactionContext => ContextMark {
    transaction: SqlTransaction,
    settings: RefCell<Settings>,
    notifications: Notifications,
});

impl TransactionContext {
    /// That of a new session, with the server's settings.
    pub fn new(cluster: Arc<Cluster>, backend: Arc<Backend>) -> Self {
        let settings = Settings::new(&cluster.settings);
        Self {
            client: ClientLink::detached(),
            notifications: Notifications::new(cluster.listeners.clone(), backend.database.oid, backend.process_id()),
            temporary: TemporaryObjects::default(),
            drawn: DrawnValues::default(),
            dependency_rows: KeptRows::default(),
            scale: Scale::default(),
            transaction: SqlTransaction::new(backend.transaction.clone(), backend.database.clone()),
            clock: StatementClock::new(&settings.effective.zone),
            settings: settings.into(),
            acting: Cell::default(),
            scope: RefCell::default(),
            cluster,
            backend,
        }
    }

    /// Starts a statement's clock, timeouts and limits.
    pub fn start_statement(&mut self) {
        let (now, settings) = (current_timestamp(), &self.settings.get_mut().effective);
        self.clock.restart(now, &settings.zone);
        self.backend.signals.arm(now, settings);
        self.backend.spills.set_limit(settings.temp_file_limit);
    }

    /// When the running statement began.
    #[inline]
    pub fn statement_start(&self) -> i64 {
        self.clock.started()
    }

    /// The session's time zone, which stays valid if the setting changes during the statement.
    pub fn zone(&self) -> &TimeZone {
        self.clock.lend(&self.effective().zone)
    }

    /// The transaction as SQL knows it.
    #[inline]
    pub fn sql_transaction(&self) -> &SqlTransaction {
        &self.transaction
    }

    /// The transaction as storage knows it, through which rows are read, written and locked.
    #[inline]
    pub fn transaction(&self) -> &Transaction {
        self.transaction.storage()
    }

    /// The transaction's isolation level and modes.
    #[inline]
    pub fn characteristics(&self) -> Characteristics {
        self.transaction.characteristics()
    }

    /// Fails in a read-only transaction.
    pub fn check_writable(&self, action: &str) -> Result<()> {
        if self.characteristics().read_only {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {action} in a read-only transaction");
        }
        Ok(())
    }

    /// The catalog as of now. The borrow must end before the next wait or change.
    pub fn current_catalog(&self) -> Ref<'_, Arc<Catalog>> {
        if let Some(durable_at) = self.transaction.catch_up() {
            self.backend.replies.wait_for(durable_at);
        }
        self.transaction.catalog()
    }

    /// The catalog as of now, to keep.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.current_catalog().clone()
    }

    /// What the system relations show: like any table, they follow the transaction's snapshot. Once it has changed the
    /// catalog itself, they show the catalog as of now.
    pub fn dictionary(&self) -> Arc<Catalog> {
        let kept = self.transaction.snapshot_catalog().filter(|_| self.transaction.changes().is_empty());
        kept.unwrap_or_else(|| self.catalog())
    }

    /// Changes the catalog, for this transaction alone until it commits. The caller has locked what it changes.
    pub fn change(&self, change: Change) {
        self.transaction.change(change);
    }

    /// How the transaction reads. The first call fixes that, and takes its one snapshot if it has one.
    pub fn reading(&self) -> Reading {
        self.transaction.fix_reading(|| self.catalog())
    }

    /// A snapshot for the next statement.
    pub fn snapshot(&self, writes: bool) -> Snapshot {
        self.transaction.statement_snapshot(match self.reading() {
            // A write never builds on what may be rolled back.
            Reading::Dirty if writes => Reading::Statement,
            Reading::Statement if self.effective().read_committed_locks => Reading::ShortLocks,
            reading => reading,
        })
    }

    /// Records in the statistics views that a table has just been vacuumed or analyzed.
    pub fn note_upkeep(&self, table: Oid, upkeep: Upkeep, started: Instant) {
        if let Some(table) = self.catalog().object(table) {
            self.backend.database.usage.note_upkeep(&self.cluster.storage, table, upkeep, started);
        }
    }
}
