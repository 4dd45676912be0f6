//! The lock of DROP INDEX CONCURRENTLY.
//!
//! Dropping an index takes an instant with its table locked exclusively. What holds others up is the wait for that lock,
//! since all who come later queue behind it. So the transactions that use the table are first outlasted, with no lock
//! held or asked for, and a request is then left in the queue only briefly.

use std::time::{Duration, Instant};

use cottle_catalog::{StorageResult, TableLockMode};
use cottle_storage::{Interruption, LockTag};
use cottle_types::{Oid, Result, SqlState};

use crate::backend::interrupted;
use crate::statement::SessionState;

/// How many milliseconds a request stays in the queue. It doubles at each attempt, so that one gets in among
/// transactions that always overlap.
const FIRST_WAIT: u64 = 10;

/// How often it looks whether the table's users have gone.
const POLL: Duration = Duration::from_millis(10);

/// The transactions of other sessions that hold a lock on the table, each by its process and its start.
fn users(state: &SessionState, table: Oid) -> Vec<(i32, Option<i64>)> {
    let (tag, own) = (LockTag::Table(state.lock_key(table)), state.backend.process_id());
    let holders = state.cluster.storage.lock_status().into_iter().filter(|lock| lock.tag == tag && lock.granted);
    let others = holders.map(|lock| lock.locker.0 as i32).filter(|process| *process != own);
    others.map(|process| (process, transaction_start(state, process))).filter(|(_, start)| start.is_some()).collect()
}

fn transaction_start(state: &SessionState, process: i32) -> Option<i64> {
    state.cluster.backend(process)?.activity.lock().transaction_start
}

/// Locks the table exclusively, within `lock_timeout` in all.
pub(super) fn lock_without_queueing(state: &SessionState, table: Oid) -> Result<()> {
    let (signals, started) = (&state.backend.signals, Instant::now());
    let limit = signals.lock_timeout();
    let check_time = || match limit > 0 && started.elapsed() >= Duration::from_millis(limit) {
        true => Err(interrupted(Interruption::LockTimeout)),
        false => Ok(()),
    };
    let mut wait = FIRST_WAIT;
    while !state.try_lock_table(table, TableLockMode::AccessExclusive)? {
        let mut earlier = users(state, table);
        state.transaction().outlast_writers(state.lock_key(table)).sql()?;
        loop {
            earlier.retain(|(process, start)| transaction_start(state, *process) == *start);
            if earlier.is_empty() {
                break;
            }
            check_time().and_then(|()| signals.sleep(POLL))?;
            // A failed block, or a savepoint that is rolled back, lets go of its locks before its transaction ends.
            if state.try_lock_table(table, TableLockMode::AccessExclusive)? {
                return Ok(());
            }
        }
        match signals.with_lock_timeout(wait, || state.lock_table(table, TableLockMode::AccessExclusive)) {
            Err(error) if error.state == SqlState::LOCK_NOT_AVAILABLE => check_time()?,
            outcome => return outcome,
        }
        wait = wait.saturating_mul(2);
    }
    Ok(())
}
