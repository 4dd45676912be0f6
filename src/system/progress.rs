//! How far the server has come: which transactions have ended, and where its log ends.

use cottle_functions::{LogPosition, SnapshotValue};
use cottle_types::{Builder, Column, Result, Row, Semantics, Value};

use crate::statement::{DeclareWithSession, SessionState};

/// As in PostgreSQL, the session's own transaction holds `xmin` back, but is not listed.
fn current_snapshot(state: &SessionState, _: &Row<'_>, out: &mut Column) -> Result<()> {
    let (unfinished, next) = state.caller_snapshot().unfinished_writers();
    let mut in_progress: Vec<u64> = unfinished.iter().map(|writer| writer.0).collect();
    // `xmax` follows the last transaction that has ended.
    let mut xmax = next.0;
    while in_progress.pop_if(|last| *last + 1 == xmax).is_some() {
        xmax -= 1;
    }
    let xmin = in_progress.first().copied().unwrap_or(xmax);
    let own = state.transaction().id().map(|id| id.0);
    in_progress.retain(|id| Some(*id) != own);
    out.put(SnapshotValue { xmin, xmax, in_progress })
}

pub(super) fn declare(builder: &mut Builder) {
    for signature in ["pg_current_snapshot() pg_snapshot", "txid_current_snapshot() txid_snapshot"] {
        builder.session_scalar(signature, current_snapshot).stable().known_as(Semantics::StatementSnapshot);
    }
    builder
        .session_scalar("pg_current_wal_insert_lsn() pg_lsn", |state, _, out| {
            out.put(LogPosition(state.cluster.storage.log_end().0))
        })
        .volatile();
    // One thread writes the log and syncs it, so there is one position for both.
    for signature in ["pg_current_wal_lsn() pg_lsn", "pg_current_wal_flush_lsn() pg_lsn"] {
        builder
            .session_scalar(signature, |state, _, out| out.put(LogPosition(state.cluster.storage.durable_end().0)))
            .volatile();
    }
    // These are NULL on a server that follows no other.
    for signature in ["pg_last_wal_receive_lsn() pg_lsn", "pg_last_wal_replay_lsn() pg_lsn"] {
        builder.scalar(signature, |_, out| out.put(Value::Null)).volatile();
    }
}
