//! The part of a connection that others can see and signal, and that the wire consults while the session is busy.

mod activity;
mod replies;
mod signals;
mod spill;

use std::sync::Arc;

pub(crate) use activity::{Activity, without_password};
use cottle_catalog::StorageResult;
use cottle_storage::{LockerId, SpillAccount, Storage, Transaction};
use cottle_types::{Error, Oid, Result, current_timestamp};
use cottle_wire::{CancelKey, Encryption, Startup, Supervisor, Wait};
use parking_lot::Mutex;
pub(crate) use replies::ReplyGate;
pub(crate) use signals::{Signals, after, interrupted};

use crate::database::Database;

/// One connection's entry in the server's roster. Any thread may read it.
pub(crate) struct Backend {
    pub key: CancelKey,
    pub database: Arc<Database>,
    pub database_name: String,
    /// The role that logged in.
    pub role: Oid,
    pub signals: Arc<Signals>,
    /// The session's `SqlTransaction` works through this. Others only ask for its number.
    pub transaction: Arc<Transaction>,
    pub replies: ReplyGate,
    pub started: i64,
    pub activity: Mutex<Activity>,
    pub spills: Arc<SpillAccount>,
    pub encryption: Option<Encryption>,
    pub has_proved_password: bool,
    storage: Arc<Storage>,
}

impl Backend {
    /// Connects to storage, where the process ID in `key` names the connection's locks.
    pub fn new(storage: Arc<Storage>, database: Arc<Database>, role: Oid, key: CancelKey, startup: &Startup) -> Self {
        let signals = Arc::new(Signals::new(key.process_id, startup.peer.clone()));
        let transaction = Arc::new(storage.connect(LockerId(key.process_id as u32), signals.clone()));
        Self {
            key,
            database,
            database_name: startup.database.clone(),
            role,
            signals,
            replies: ReplyGate::new(transaction.clone()),
            transaction,
            started: current_timestamp(),
            activity: Mutex::default(),
            spills: Arc::default(),
            encryption: startup.encryption,
            has_proved_password: false,
            storage,
        }
    }

    /// The number by which clients and other sessions know it. No process of the system has it.
    pub fn process_id(&self) -> i32 {
        self.key.process_id
    }
}

impl Supervisor for Backend {
    fn gate(&self) -> Option<Wait<'_, Result<()>>> {
        let position = self.replies.position();
        if self.storage.is_durable(position) {
            None
        } else {
            Some(Box::pin(async move { self.storage.until_durable(position).await.sql() }))
        }
    }

    fn terminated(&self) -> Wait<'_, Error> {
        Box::pin(async {
            self.signals.until_terminated().await;
            interrupted(self.signals.termination())
        })
    }
}
