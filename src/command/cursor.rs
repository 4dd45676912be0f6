//! DECLARE, FETCH, MOVE and CLOSE.

use cottle_catalog::TableLockMode;
use cottle_parser::command::{Declare, Fetch};
use cottle_types::{Environment, Error, Result, bail, error};
use cottle_wire::Format;

use crate::session::{Cursor, Declaration, Execution, Portal, Reply, SessionState, Tag, Work};

pub(super) fn declare(state: &SessionState, Declare { name, binary, scroll, hold, query }: &Declare) -> Result<Tag> {
    let (compiled, parameters) = super::parameters::plan(state, &query.syntax, true)?;
    let plan = compiled.plan();
    if plan.locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive) {
        return Err(Error::unsupported("a cursor with a data-modifying statement in WITH"));
    }
    if plan.writes && (*hold || *scroll == Some(true)) {
        return Err(Error::unsupported("a cursor WITH HOLD or SCROLL that locks rows"));
    }
    if !hold && !state.is_in_block() {
        bail!(NO_ACTIVE_SQL_TRANSACTION, "DECLARE CURSOR can only be used in transaction blocks");
    }
    if state.portals.borrow_mut().get(name).is_some() {
        bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already exists");
    }
    state.check_room_for_cursor()?;
    if *hold {
        state.check_unrestricted("create a cursor WITH HOLD")?;
    }
    let scrolls = scroll.unwrap_or(!plan.writes);
    let mut cursor = Box::new(Cursor::new(Execution::start(state, compiled, parameters)?, scrolls));
    let statement = state.backend.activity.lock().query.clone();
    cursor.declaration = Some(Declaration { statement, time: state.statement_time() });
    let work = Work::Rows(cursor);
    let formats = if *binary { vec![Format::Binary] } else { Vec::new() };
    state.portals.borrow_mut().put(name, Portal { work, formats, depth: Some(state.savepoint_depth()), hold: *hold });
    Ok("DECLARE CURSOR".into())
}

fn take(state: &SessionState, name: &str) -> Result<Portal> {
    state.portals.borrow_mut().take(name).ok_or_else(|| error!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist"))
}

pub(super) fn fetch(
    state: &SessionState,
    Fetch { cursor: name, direction, returns_rows }: &Fetch,
    reply: &mut Reply<'_>,
) -> Result<Tag> {
    let mut portal = take(state, name)?;
    let mut cursor = match portal.work {
        Work::Rows(cursor) => cursor,
        Work::Query(execution) => Box::new(Cursor::new(*execution, false)),
        _ => bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "portal \"{name}\" cannot be run"),
    };
    // In the extended protocol, Bind's formats override the cursor's own.
    let own_formats = if cursor.declaration.is_some() { &portal.formats[..] } else { &[] };
    let formats = if reply.describes { own_formats } else { reply.formats };
    let mut reply =
        Reply { client: reply.client, formats, describes: reply.describes, spool: reply.spool.as_deref_mut() };
    if *returns_rows {
        reply.columns(&cursor.columns);
    }
    let moved = cursor.fetch(state, *direction, returns_rows.then_some(&mut reply));
    portal.work = if moved.is_ok() { Work::Rows(cursor) } else { Work::Spent(None) };
    state.portals.borrow_mut().put(name, portal);
    Ok(Tag::counted(if *returns_rows { "FETCH" } else { "MOVE" }, moved?))
}

pub(crate) fn close(state: &SessionState, name: Option<&str>) -> Result<Tag> {
    match name {
        Some(name) => take(state, name).map(|_| "CLOSE CURSOR".into()),
        None => {
            state.portals.borrow_mut().retain(|_| false);
            Ok("CLOSE CURSOR ALL".into())
        }
    }
}
