//! The session's way to its client, and the notices that take it.
//!
//! While a message is handled, the [`Client`] lies in the session's state, where code at any depth can reach it. So a
//! notice leaves as it is raised, behind the replies that came before it.

use std::cell::RefMut;

use cottle_types::Notice;
use cottle_wire::Client;

use super::{Session, SessionState};

/// Gives the client back to its connection, also when the fiber unwinds.
struct Attached<'a> {
    session: &'a mut Session,
    place: &'a mut Client,
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        std::mem::swap(self.session.state.client.get_mut(), self.place);
    }
}

impl Session {
    /// Runs `work` with the client in the session's state.
    #[inline]
    pub(super) fn with_client<T>(&mut self, client: &mut Client, work: impl FnOnce(&mut Self) -> T) -> T {
        std::mem::swap(self.state.client.get_mut(), client);
        let attached = Attached { session: self, place: client };
        work(attached.session)
    }
}

impl SessionState {
    /// A notice that is raised during the borrow waits for its end.
    #[inline]
    pub fn client(&self) -> RefMut<'_, Client> {
        self.client.borrow_mut()
    }

    /// Waits for a client that is slow to read, and for the commits that the notice could tell of to be durable.
    pub(super) fn send_notice(&self, notice: Notice) {
        self.notices.borrow_mut().push(notice);
        self.backend.owe(self.transaction().owed(true));
        let Some(mut client) = self.client.try_borrow_mut().ok().filter(|client| !client.is_detached()) else { return };
        self.pass_on_notices(&mut client);
        if self.scale.aside(|| client.flush()).is_err() {
            self.backend.signals.terminate();
        }
    }

    /// Puts the notices that had to wait among the replies.
    #[inline]
    pub fn pass_on_notices(&self, client: &mut Client) {
        if !self.notices.borrow().is_empty() {
            self.notices.take().iter().for_each(|notice| client.notice(notice));
        }
    }
}
