//! The ages of transaction IDs, by which monitoring tools watch for PostgreSQL's wraparound. IDs here have 64 bits and
//! nothing needs freezing, so every table and database is shown as frozen up to the present.

use cottle_types::Builder;

use crate::statement::{DeclareWithSession, SessionState};

/// The IDs below this are PostgreSQL's special ones, which are older than any other.
const FIRST_ORDINARY_ID: u32 = 3;

/// No multixact is ever made, so the next is always the first.
const NEXT_MULTIXACT: u32 = 1;

/// The `xid` from which ages are counted: the transaction's own, or else the next.
pub(super) fn present(state: &SessionState) -> u32 {
    let id = state.transaction().id().unwrap_or_else(|| state.cluster.storage.next_transaction_id());
    (id.0 as u32).max(FIRST_ORDINARY_ID)
}

fn age(id: u32, first: u32, present: u32) -> i32 {
    if id < first { i32::MAX } else { present.wrapping_sub(id) as i32 }
}

pub(super) fn declare(builder: &mut Builder) {
    builder
        .session_scalar("age(xid) int4", |state, a, out| {
            out.put(age(a.int(0) as u32, FIRST_ORDINARY_ID, present(state)))
        })
        .stable();
    builder.scalar("mxid_age(xid) int4", |a, out| out.put(age(a.int(0) as u32, 1, NEXT_MULTIXACT))).stable();
}
