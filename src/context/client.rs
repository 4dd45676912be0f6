//! The session's way to its client, and the notices that take it.
//!
//! While a message is handled, the [`Client`] lies in the context, where code at any depth can reach it. So a notice
//! leaves as it is raised, behind the replies that came before it.

use std::cell::{RefCell, RefMut};

use cottle_types::{Notice, Severity};
use cottle_wire::Client;

use super::TransactionContext;

/// The client while a message is handled, and the notices that wait for it.
pub(crate) struct ClientLink {
    /// Detached between messages.
    client: RefCell<Client>,
    /// Those that were raised while the client was out of reach.
    notices: RefCell<Vec<Notice>>,
}

impl ClientLink {
    /// As it is between messages.
    pub(super) fn detached() -> Self {
        Self { client: RefCell::new(Client::detached()), notices: RefCell::default() }
    }

    /// Takes the client from its connection, or gives it back.
    #[inline]
    pub fn swap(&self, other: &mut Client) {
        std::mem::swap(&mut *self.client.borrow_mut(), other);
    }

    /// The client, for writing to. A notice that is raised during the borrow waits for its end.
    #[inline]
    pub fn borrow_mut(&self) -> RefMut<'_, Client> {
        self.client.borrow_mut()
    }

    /// Puts the notices that had to wait among the replies.
    #[inline]
    pub fn pass_on_notices(&self, client: &mut Client) {
        if !self.notices.borrow().is_empty() {
            self.notices.take().iter().for_each(|notice| client.notice(notice));
        }
    }
}

impl TransactionContext {
    /// Whether the client is told of notices of this severity.
    pub fn wants_notices(&self, severity: Severity) -> bool {
        severity == Severity::Info || self.effective().client_min_messages.is_some_and(|least| severity >= least)
    }

    /// Sends a notice, unless `client_min_messages` leaves it out. It waits for a client that is slow to read, and for
    /// the commits that the notice could tell of to be durable.
    pub fn raise(&self, notice: Notice) {
        if !self.wants_notices(notice.severity) {
            return;
        }
        self.client.notices.borrow_mut().push(notice);
        self.backend.replies.wait_for_rows_read();
        let reachable = self.client.client.try_borrow_mut().ok().filter(|client| !client.is_detached());
        let Some(mut client) = reachable else { return };
        self.client.pass_on_notices(&mut client);
        if self.scale.aside(|| client.flush()).is_err() {
            self.backend.signals.terminate();
        }
    }
}
