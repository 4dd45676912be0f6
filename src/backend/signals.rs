//! How a statement or a session is told to stop: by a cancel, a timeout or an administrator.

use std::pin::pin;
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use cottle_catalog::sql_error;
use cottle_storage::{Interruption, Patience};
use cottle_types::{Error, Result, current_timestamp};
use cottle_wire::{Peer, Wait};
use tokio::sync::Notify;

use crate::settings::Effective;

const CANCELLED: u8 = 1;
const TERMINATED: u8 = 2;
/// The reason for `TERMINATED`, if it is not an administrator's command.
const KEPT_LOG: u8 = 4;

/// All that can end a statement early.
pub(crate) struct Signals {
    flags: AtomicU8,
    raised: Notify,
    pub peer: Peer,
    /// When the statement times out, as a timestamp, or zero.
    deadline: AtomicI64,
    /// In milliseconds, or zero.
    lock_timeout: AtomicU64,
    /// After how many milliseconds a wait for a lock is logged, or zero.
    long_wait: AtomicU64,
    process_id: i32,
}

impl Signals {
    pub(super) fn new(process_id: i32, peer: Peer) -> Self {
        Self {
            flags: 0.into(),
            raised: Notify::new(),
            peer,
            deadline: 0.into(),
            lock_timeout: 0.into(),
            long_wait: 0.into(),
            process_id,
        }
    }

    /// Starts the timeouts of a statement that begins at `now`.
    #[inline]
    pub fn arm(&self, now: i64, settings: &Effective) {
        let limit = settings.statement_timeout as i64 * 1000;
        self.deadline.store(if limit == 0 { 0 } else { now + limit }, Ordering::Relaxed);
        self.lock_timeout.store(settings.lock_timeout, Ordering::Relaxed);
        self.long_wait.store(if settings.log_lock_waits { settings.long_wait } else { 0 }, Ordering::Relaxed);
    }

    /// How many milliseconds a wait for a lock may take, or zero for any.
    pub fn lock_timeout(&self) -> u64 {
        self.lock_timeout.load(Ordering::Relaxed)
    }

    /// Runs `work` under another lock timeout.
    pub fn with_lock_timeout<T>(&self, milliseconds: u64, work: impl FnOnce() -> T) -> T {
        let before = self.lock_timeout.swap(milliseconds, Ordering::Relaxed);
        let outcome = work();
        self.lock_timeout.store(before, Ordering::Relaxed);
        outcome
    }

    /// Ends the running statement.
    pub fn cancel(&self) {
        self.raise(CANCELLED);
    }

    /// Ends the session.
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

    /// Fails if the running statement must stop.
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

    /// Whether the session has been told to end.
    pub fn is_terminated(&self) -> bool {
        self.flags.load(Ordering::SeqCst) & TERMINATED != 0
    }

    /// Resolves when the session is told to end.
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

/// The error that the client sees for an interruption.
pub(crate) fn interrupted(cause: Interruption) -> Error {
    sql_error(cottle_storage::Error::Interrupted(cause))
}

/// Resolves after this time, or with none never.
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
