//! WHERE CURRENT OF, which the binder turns into a comparison of the row's TID with a call of the function here.

use cottle_types::{Builder, Oid, Result, Value, bail};

use crate::statement::{DeclareWithSession, SessionState, Work};

/// The TID of the row of `table` that a cursor is on.
fn current_row(state: &SessionState, name: &str, table: Oid) -> Result<Value> {
    let Some(portal) = state.portals.get(name) else { bail!(INVALID_CURSOR_NAME, "cursor \"{name}\" does not exist") };
    let Work::Rows(cursor) = &portal.work else { bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not open") };
    if portal.depth.is_none() {
        bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is held from a previous transaction");
    }
    let mut places = (0..cursor.addressed.len()).filter(|place| cursor.addressed[*place] == table);
    let (Some(place), None) = (places.next(), places.next()) else {
        let table = state.catalog().object(table).map(|table| table.name().to_owned()).unwrap_or_default();
        bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not a simply updatable scan of table \"{table}\"");
    };
    match cursor.current.get(place) {
        Some(tid) => Ok(tid.clone()),
        None => bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not positioned on a row"),
    }
}

pub(super) fn declare(builder: &mut Builder) {
    builder
        .session_scalar("cottle_cursor_tid(text, oid) tid", |state, arguments, out| {
            out.put(current_row(state, arguments.text(0), Oid(arguments.int(1) as u32))?.datum())
        })
        .stable();
}
