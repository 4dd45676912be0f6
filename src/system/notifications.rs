//! The functions of LISTEN and NOTIFY.

use cottle_types::{Builder, Column, StoredRows, Type};

use crate::statement::SessionState;

pub(super) fn declare(builder: &mut Builder) {
    builder
        .scalar("pg_notify(text, text) void", |a, out| {
            out.put(SessionState::of(a.environment())?.notifications.notify(a.datum(0).text(), a.datum(1).text())?)
        })
        .volatile()
        .lax();
    builder
        .scalar("pg_notification_queue_usage() float8", |a, out| {
            out.put(SessionState::of(a.environment())?.cluster.listeners.usage().min(1.0))
        })
        .volatile();
    builder
        .set("pg_listening_channels() text", |a| {
            let channels = SessionState::of(a.environment())?.notifications.channels();
            let mut names = Column::of(Type::TEXT);
            channels.into_iter().try_for_each(|name| names.put(&*name))?;
            Ok(StoredRows::boxed(vec![names]))
        })
        .stable();
}
