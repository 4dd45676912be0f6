//! What a session leaves in order as it ends.

use cottle_types::current_timestamp;

use super::Session;
use crate::backend::Backend;
use crate::ddl;
use crate::usage::Event;

impl Drop for Session {
    fn drop(&mut self) {
        let _departure = Departure { session: self, was_killed: self.state.backend.signals.is_terminated() };
        // While a fiber unwinds it cannot wait, so storage rolls the transaction back in the background.
        if !std::thread::panicking() {
            self.state.roll_back();
            self.state.backend.signals.disarm();
            self.state.portals.clear();
            self.state.transaction().unlock_all();
            if self.state.temporary.schema().is_some() && self.state.transaction().id().is_none() {
                self.state.begin();
                if let Err(error) = ddl::drop_temporary_schema(&self.state).and_then(|()| self.state.commit()) {
                    tracing::warn!("could not drop a session's temporary tables: {error}");
                    self.state.roll_back();
                }
            }
        }
    }
}

/// Takes a session off the roster, and so lets go of its transaction, even if its clean-up panics.
struct Departure<'a> {
    session: &'a Session,
    was_killed: bool,
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        let Self { session: Session { state, reported, .. }, was_killed } = *self;
        state.notifications.leave_all();
        let Backend { database, started, .. } = &*state.backend;
        let microseconds = (current_timestamp() - started).max(0) as u64;
        if state.cluster.settings.fixed().log_disconnections && reported.has_begun() {
            tracing::info!(pid = state.backend.process_id(), seconds = microseconds as f64 / 1e6, "disconnected");
        }
        database.usage.add(Event::SessionMicrosecond, microseconds);
        database.usage.add(Event::KilledSession, was_killed.into());
        state.cluster.roster.lock().backends.remove(&state.backend.process_id());
    }
}
