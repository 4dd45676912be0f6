//! The part of a connection that others can see and signal, and that the wire consults while the session is busy.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use cottle_catalog::{StorageResult, sql_error};
use cottle_storage::{Interruption, LockerId, Lsn, Patience, SpillAccount, Storage, Transaction};
use cottle_types::{Error, Oid, Result, current_timestamp};
use cottle_wire::{CancelKey, Encryption, Peer, Startup, Supervisor, Wait};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::cluster::Database;

const CANCELLED: u8 = 1;
const TERMINATED: u8 = 2;
/// The reason for `TERMINATED`, if it is not an administrator's command.
const KEPT_LOG: u8 = 4;

/// How much of a statement `pg_stat_activity` shows.
const SHOWN_TEXT: usize = 1024;

/// All that can end a statement early.
pub(crate) struct Signals {
    flags: AtomicU8,
    raised: Notify,
    pub peer: Peer,
    /// When the statement times out, as a timestamp, or zero.
    pub deadline: AtomicI64,
    /// In milliseconds, or zero.
    pub lock_timeout: AtomicU64,
    /// After how many milliseconds a wait for a lock is logged, or zero.
    pub long_wait: AtomicU64,
    process_id: i32,
}

impl Signals {
    pub fn cancel(&self) {
        self.raise(CANCELLED);
    }

    pub fn terminate(&self) {
        self.raise(TERMINATED);
    }

    fn raise(&self, flag: u8) {
        self.flags.fetch_or(flag, Ordering::SeqCst);
        self.raised.notify_waiters();
    }

    /// A cancel that arrives between statements has nothing to cancel.
    pub fn forget_cancel(&self) {
        if self.flags.load(Ordering::Relaxed) & CANCELLED != 0 {
            self.flags.fetch_and(!CANCELLED, Ordering::SeqCst);
        }
    }

    /// `statement_timeout` strikes once, so a routine that catches it goes on.
    pub fn forget_timeout(&self) {
        if self.deadline.load(Ordering::Relaxed) <= current_timestamp() {
            self.stop_clock();
        }
    }

    /// What follows a statement, such as its commit, is not timed.
    pub fn stop_clock(&self) {
        self.deadline.store(0, Ordering::Relaxed);
    }

    /// Keeps whatever ended a session from ending its clean-up too.
    pub fn disarm(&self) {
        self.stop_clock();
        self.lock_timeout.store(0, Ordering::Relaxed);
        self.flags.store(0, Ordering::SeqCst);
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        let (flags, deadline) = (self.flags.load(Ordering::Relaxed), self.deadline.load(Ordering::Relaxed));
        match flags {
            0 if deadline == 0 || current_timestamp() < deadline => Ok(()),
            0 => Err(interrupted(Interruption::StatementTimeout)),
            CANCELLED => Err(interrupted(Interruption::Cancelled)),
            _ => Err(interrupted(self.termination())),
        }
    }

    /// Why a connection that is terminated ends.
    pub fn termination(&self) -> Interruption {
        if self.flags.load(Ordering::SeqCst) & KEPT_LOG == 0 { Interruption::Terminated } else { Interruption::KeptLog }
    }

    async fn until_raised(&self, wanted: u8) -> Interruption {
        loop {
            let raised = pin!(self.raised.notified());
            match self.flags.load(Ordering::SeqCst) & wanted {
                0 => raised.await,
                CANCELLED => return Interruption::Cancelled,
                _ => return self.termination(),
            }
        }
    }

    pub fn is_terminated(&self) -> bool {
        self.flags.load(Ordering::SeqCst) & TERMINATED != 0
    }

    pub async fn until_terminated(&self) {
        self.until_raised(TERMINATED).await;
    }

    /// Resolves when the running statement must stop waiting.
    pub async fn until_interrupted(&self) -> Interruption {
        let deadline = self.deadline.load(Ordering::Relaxed);
        let left = (deadline != 0).then(|| Duration::from_micros((deadline - current_timestamp()).max(0) as u64));
        tokio::select! {
            biased;
            cause = self.until_raised(CANCELLED | TERMINATED) => cause,
            () = after(left) => Interruption::StatementTimeout,
            () = self.peer.closed() => Interruption::Disconnected,
        }
    }

    /// Waits for this long, or until the statement is interrupted.
    pub fn sleep(&self, time: Duration) -> Result<()> {
        cottle_fiber::block_on(async {
            tokio::time::timeout(time, self.until_interrupted()).await.map_or(Ok(()), |cause| Err(interrupted(cause)))
        })
    }
}

pub(crate) fn interrupted(cause: Interruption) -> Error {
    sql_error(cottle_storage::Error::Interrupted(cause))
}

/// With no time, never.
pub(crate) async fn after(time: Option<Duration>) {
    match time {
        Some(time) => tokio::time::sleep(time).await,
        None => std::future::pending().await,
    }
}

impl Patience for Signals {
    fn runs_out(&self) -> Wait<'_, Interruption> {
        let time =
            |setting: &AtomicU64| Some(setting.load(Ordering::Relaxed)).filter(|n| *n > 0).map(Duration::from_millis);
        let (limit, long_wait) = (time(&self.lock_timeout), time(&self.long_wait));
        let logged = async move {
            after(long_wait).await;
            tracing::info!(pid = self.process_id, waited = ?long_wait.unwrap_or_default(), "still waiting for a lock");
            std::future::pending().await
        };
        Box::pin(async move {
            tokio::select! {
                biased;
                cause = self.until_interrupted() => cause,
                () = after(limit) => Interruption::LockTimeout,
                never = logged => never,
            }
        })
    }

    fn end_for_kept_log(&self) -> bool {
        if !self.is_terminated() {
            tracing::warn!(pid = self.process_id, "ending a transaction that keeps too much log");
            self.raise(TERMINATED | KEPT_LOG);
        }
        true
    }
}

/// What `pg_stat_activity` shows.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    pub state: &'static str,
    pub application: String,
    pub query: String,
    pub transaction_start: Option<i64>,
    pub query_start: Option<i64>,
}

/// A statement's text, as far as it may be logged or shown to others: a password could follow that word.
pub(crate) fn without_password(text: &str) -> std::borrow::Cow<'_, str> {
    let word = "password";
    let at = text.as_bytes().windows(word.len()).position(|part| part.eq_ignore_ascii_case(word.as_bytes()));
    let mentions_role = || ["role", "user", "group"].iter().any(|word| text.to_ascii_lowercase().contains(word));
    match at.filter(|_| mentions_role()) {
        Some(at) => format!("{} ...", &text[..at + word.len()]).into(),
        None => text.into(),
    }
}

pub(crate) struct Backend {
    pub key: CancelKey,
    pub database: Arc<Database>,
    pub database_name: String,
    /// The role that logged in.
    pub role: Oid,
    pub signals: Arc<Signals>,
    pub transaction: Transaction,
    pub started: i64,
    pub activity: Mutex<Activity>,
    pub storage: Arc<Storage>,
    pub spills: Arc<SpillAccount>,
    pub encryption: Option<Encryption>,
    pub has_proved_password: bool,
    /// How far the log must be durable for the replies of finished statements.
    owed: AtomicU64,
    /// Whether the running statement's replies may tell of the rows that it reads.
    telling: AtomicBool,
}

impl Backend {
    pub fn new(storage: Arc<Storage>, database: Arc<Database>, role: Oid, key: CancelKey, startup: &Startup) -> Self {
        let signals = Arc::new(Signals {
            flags: 0.into(),
            raised: Notify::new(),
            peer: startup.peer.clone(),
            deadline: 0.into(),
            lock_timeout: 0.into(),
            long_wait: 0.into(),
            process_id: key.process_id,
        });
        Self {
            transaction: storage.connect(LockerId(key.process_id as u32), signals.clone()),
            key,
            database,
            database_name: startup.database.clone(),
            role,
            signals,
            started: current_timestamp(),
            activity: Mutex::default(),
            storage,
            spills: Arc::default(),
            encryption: startup.encryption,
            has_proved_password: false,
            owed: 0.into(),
            telling: false.into(),
        }
    }

    pub fn process_id(&self) -> i32 {
        self.key.process_id
    }

    pub fn note_statement(&self, text: &str, transaction_start: i64, now: i64) {
        let mut activity = self.activity.lock();
        text[..text.floor_char_boundary(SHOWN_TEXT)].clone_into(&mut activity.query);
        (activity.state, activity.transaction_start, activity.query_start) =
            ("active", Some(transaction_start), Some(now));
    }

    pub fn log_statement(&self, microseconds: i64, event: &str) {
        let text = self.activity.lock().query.clone();
        let (pid, milliseconds) = (self.process_id(), microseconds as f64 / 1000.0);
        tracing::info!(pid, milliseconds, statement = ?without_password(&text), "{event}");
    }

    pub fn log_error(&self, error: &Error) {
        let text = self.activity.lock().query.clone();
        let statement = without_password(&text);
        // A message may quote any part of the statement, also one that is not to be shown.
        let is_cut = text.len() + char::MAX.len_utf8() > SHOWN_TEXT;
        let may_quote_secret = statement != text || is_cut && error.state == cottle_types::SqlState::SYNTAX_ERROR;
        let reason = if may_quote_secret { "" } else { &*error.message };
        tracing::error!(pid = self.process_id(), sqlstate = %error.state, ?reason, ?statement, "statement failed");
    }

    /// No reply leaves until the log is durable up to here.
    pub fn owe(&self, position: Lsn) {
        if position.0 > self.owed.load(Ordering::Relaxed) {
            self.owed.store(position.0, Ordering::Relaxed);
        }
    }

    /// From now until [`Backend::stop_telling`], replies wait for the commits whose rows have been read.
    pub fn start_telling(&self) {
        self.telling.store(true, Ordering::Relaxed);
    }

    pub fn stop_telling(&self) {
        if self.telling.load(Ordering::Relaxed) {
            self.telling.store(false, Ordering::Relaxed);
            self.owe(self.transaction.owed(true));
        }
    }
}

impl Supervisor for Backend {
    fn gate(&self) -> Option<Wait<'_, Result<()>>> {
        let owed =
            Lsn(self.owed.load(Ordering::Relaxed)).max(self.transaction.owed(self.telling.load(Ordering::Relaxed)));
        if self.storage.is_durable(owed) {
            None
        } else {
            Some(Box::pin(async move { self.storage.until_durable(owed).await.sql() }))
        }
    }

    fn terminated(&self) -> Wait<'_, Error> {
        Box::pin(async {
            self.signals.until_terminated().await;
            interrupted(self.signals.termination())
        })
    }
}
