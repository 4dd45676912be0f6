//! Advisory locks. Each function takes one 64-bit key or two 32-bit ones, and the two kinds never meet.

use cottle_catalog::{StorageResult, TableLockMode};
use cottle_storage::{LockScope, LockTag};
use cottle_types::{Builder, Column, Environment, Notice, Result, Row, SqlState};

use crate::statement::{DeclareWithSession, SessionState};

fn target(state: &SessionState, arguments: &Row<'_>, shared: bool) -> (LockTag, TableLockMode) {
    let pair = arguments.count() == 2;
    let key = if pair { arguments.int(0) << 32 | arguments.int(1) & 0xffff_ffff } else { arguments.int(0) };
    let mode = if shared { TableLockMode::Share } else { TableLockMode::Exclusive };
    (LockTag::Advisory { database: state.backend.database.oid.0, key, pair }, mode)
}

fn lock<const SHARED: bool, const SESSION: bool, const WAIT: bool>(
    state: &SessionState,
    arguments: &Row<'_>,
    out: &mut Column,
) -> Result<()> {
    let (tag, mode) = target(state, arguments, SHARED);
    let scope = if SESSION { LockScope::Session } else { LockScope::Transaction };
    let granted = state.transaction().lock(tag, mode, scope, WAIT).sql()?;
    if WAIT { out.put(()) } else { out.put(granted) }
}

fn unlock<const SHARED: bool>(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let (tag, mode) = target(state, arguments, SHARED);
    let was_held = state.transaction().unlock(tag, mode);
    if !was_held {
        state.notice(Notice::warning(SqlState::WARNING, format!("you don't own a lock of type {}", mode.name())));
    }
    out.put(was_held)
}

pub(super) fn declare(builder: &mut Builder) {
    macro_rules! both {
        ($($name:literal $result:literal $function:expr;)*) => {$(
            builder.session_scalar(concat!($name, "(int8) ", $result), $function).volatile();
            builder.session_scalar(concat!($name, "(int4, int4) ", $result), $function).volatile();
        )*};
    }
    both! {
        "pg_advisory_lock" "void" lock::<false, true, true>;
        "pg_advisory_lock_shared" "void" lock::<true, true, true>;
        "pg_advisory_xact_lock" "void" lock::<false, false, true>;
        "pg_advisory_xact_lock_shared" "void" lock::<true, false, true>;
        "pg_try_advisory_lock" "bool" lock::<false, true, false>;
        "pg_try_advisory_lock_shared" "bool" lock::<true, true, false>;
        "pg_try_advisory_xact_lock" "bool" lock::<false, false, false>;
        "pg_try_advisory_xact_lock_shared" "bool" lock::<true, false, false>;
        "pg_advisory_unlock" "bool" unlock::<false>;
        "pg_advisory_unlock_shared" "bool" unlock::<true>;
    }
    builder
        .session_scalar("pg_advisory_unlock_all() void", |state, _, out| {
            state.transaction().unlock_all();
            out.put(())
        })
        .volatile();
}
