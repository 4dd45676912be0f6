//! The functions of LISTEN and NOTIFY.

use cottle_types::{Builder, Column, StoredRows, Type};

use crate::statement::DeclareWithSession;

pub(super) fn declare(builder: &mut Builder) {
    builder
        .session_scalar("pg_notify(text, text) void", |state, a, out| {
            out.put(state.notifications.notify(a.datum(0).text(), a.datum(1).text())?)
        })
        .volatile()
        .lax();
    builder
        .session_scalar("pg_notification_queue_usage() float8", |state, _, out| {
            out.put(state.cluster.listeners.usage().min(1.0))
        })
        .volatile();
    builder
        .session_set("pg_listening_channels() text", |state, _| {
            let channels = state.notifications.channels();
            let mut names = Column::of(Type::TEXT);
            channels.into_iter().try_for_each(|name| names.put(&*name))?;
            Ok(StoredRows::boxed(vec![names]))
        })
        .stable();
}
