//! The functions that tell whether a view can be written.

use cottle_catalog::{FIRST_USER_OID, TriggerEvent};
use cottle_optimizer::updatable_columns;
use cottle_types::{Builder, Result, Row};

use crate::statement::{DeclareWithSession, SessionState};

/// For each of a relation's columns, whether this kind of write can set it.
fn updatable(state: &SessionState, arguments: &Row<'_>, event: TriggerEvent) -> Result<Option<Vec<bool>>> {
    let by_triggers = arguments.bool(arguments.count() - 1);
    Ok(state.with_resolver(|resolver, options| {
        let relation = resolver.relation(arguments.oid(0))?;
        let is_system_table = arguments.oid(0).0 < FIRST_USER_OID && !relation.table.is_view();
        updatable_columns(relation, event, by_triggers, resolver, options).filter(|_| !is_system_table)
    }))
}

pub(super) fn declare(builder: &mut Builder) {
    builder
        .session_scalar("pg_relation_is_updatable(regclass, bool) int4", |state, a, out| {
            let mut events = 0;
            for (event, bit) in [(TriggerEvent::Update, 4), (TriggerEvent::Insert, 8), (TriggerEvent::Delete, 16)] {
                events |= updatable(state, a, event)?
                    .filter(|columns| event == TriggerEvent::Delete || columns.contains(&true))
                    .map_or(0, |_| bit);
            }
            out.put(events)
        })
        .stable();
    builder
        .session_scalar("pg_column_is_updatable(regclass, int2, bool) bool", |state, a, out| {
            let table = state.catalog().relation(a.oid(0)).map(|relation| relation.table.clone());
            let index =
                table.and_then(|table| table.live_columns().position(|(position, _)| position as i64 + 1 == a.int(1)));
            out.put(
                updatable(state, a, TriggerEvent::Update)?.zip(index).is_some_and(|(columns, index)| columns[index])
                    && updatable(state, a, TriggerEvent::Delete)?.is_some(),
            )
        })
        .stable();
    builder.session_scalar("pg_trigger_depth() int4", |state, _, out| out.put(state.events.trigger_depth())).volatile();
}
