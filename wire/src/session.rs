//! What the protocol asks of the database.
//!
//! Every synchronous method here runs on a fiber, so it may wait. An error whose SQLSTATE ends the connection
//! (class 57P, 25P03, 25P04, 08006) is sent as FATAL wherever it arises.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use cottle_types::{Error, Result};

use crate::{Bind, CancelKey, Client, FunctionCall, Identity, Outbox, Parse, Startup, Target, Verifier};

/// A future that the connection is about to wait for. Nothing builds one unless there is a wait.
pub type Wait<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub trait Server: Send + Sync + 'static {
    type Session: Session;

    /// Without one, TLS is refused.
    fn identity(&self) -> Option<&Identity>;

    /// How long a client may take to get as far as a session.
    fn authentication_timeout(&self) -> Duration;

    /// What the client must prove that it knows, if anything. An error refuses the connection.
    fn credentials(&self, startup: &Startup) -> Result<Option<Verifier>>;

    /// Opens a session for an authenticated client. An error refuses the connection.
    fn connect(self: &Arc<Self>, startup: &Startup, client: &mut Client) -> Result<Self::Session>;

    /// Cancels the running statement of the session whose key equals `key`, if there is one.
    fn cancel(&self, key: &CancelKey);
}

/// Where a connection is served.
pub trait Seat: Send + Sync {
    /// That of the worker on which the connection is now. With none, its replies leave alone.
    fn outbox(&self) -> Option<&Outbox> {
        None
    }

    /// Hears now and then on which processor the client's bytes arrive, and may name another event loop for the
    /// socket. It is then to have the connection's future polled there.
    fn reconsider(&self, processor: usize) -> Option<tokio::runtime::Handle>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum TransactionStatus {
    Idle = b'I',
    InTransaction = b'T',
    Failed = b'E',
}

/// One connection's state. It is dropped on a fiber, however the connection ends, also after a panic.
///
/// The session sends whatever depends on the statement: descriptions, rows, command tags. The connection sends
/// ParseComplete, BindComplete, CloseComplete, errors and ReadyForQuery, and skips to Sync after an error.
pub trait Session: Send + 'static {
    fn cancel_key(&self) -> CancelKey;

    fn supervisor(&self) -> Arc<dyn Supervisor>;

    /// Runs every statement of `text`. An error's position is a byte offset in `text`.
    fn simple_query(&mut self, text: &str, client: &mut Client) -> Result<()>;

    fn parse(&mut self, message: &Parse<'_>, client: &mut Client) -> Result<()>;

    fn bind(&mut self, message: &Bind<'_>, client: &mut Client) -> Result<()>;

    fn describe(&mut self, target: Target<'_>, client: &mut Client) -> Result<()>;

    /// Runs a portal to its end, or for `row_limit` rows followed by [`Client::portal_suspended`].
    fn execute(&mut self, portal: &str, row_limit: Option<u32>, client: &mut Client) -> Result<()>;

    /// Answers with [`Client::function_result`], and ends the implicit transaction.
    fn call_function(&mut self, call: &FunctionCall<'_>, client: &mut Client) -> Result<()>;

    /// Closing what does not exist is no error.
    fn close(&mut self, target: Target<'_>) -> Result<()>;

    /// Ends the implicit transaction, if one is open.
    fn sync(&mut self, client: &mut Client) -> Result<()>;

    /// Fails the current transaction. It precedes every ERROR sent, the protocol's own included.
    fn fail(&mut self, error: &Error, client: &mut Client);

    /// Precedes every ReadyForQuery, the first included: the moment for changed settings and notifications.
    fn ready(&mut self, client: &mut Client) -> TransactionStatus;

    /// Resolves when an idle session has something to do. It is dropped when a message arrives first.
    fn woken(&mut self) -> impl Future<Output = ()> + Send;

    /// Follows [`Session::woken`]. What it sends leaves at once. Any error ends the connection.
    fn wake(&mut self, client: &mut Client) -> Result<()>;
}

/// The part of a session that the connection consults while the session itself is busy.
pub trait Supervisor: Send + Sync {
    /// What must happen before any byte leaves, if anything: the log must be durable as far as the replies
    /// reveal it. If that fails, the replies are dropped and the connection ends.
    fn gate(&self) -> Option<Wait<'_, Result<()>>>;

    /// Resolves when the session must end, so that a client that neither reads nor writes cannot hold it.
    fn terminated(&self) -> Wait<'_, Error>;
}
