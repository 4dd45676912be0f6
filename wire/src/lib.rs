//! PostgreSQL's frontend/backend protocol, versions 3.0 and 3.2, against the [`Server`] and [`Session`] traits.
//!
//! [`serve`] runs one connection. `startup` negotiates encryption (`tls`) and the version, `scram` checks the
//! password, and a session opens. From then on the
//! connection waits in asynchronous code, holding only two small buffers. When whole messages have arrived,
//! one fiber decodes them in place (`frontend`) and hands each to the session, which replies through
//! [`Client`]. Replies gather in a buffer that leaves at Sync, at Flush, after a simple query, after a notice, or when it is
//! full, so a round trip costs one read and one write, which a worker's connections share (`outbox`).
//!
//! `pgwire` encodes and decodes the messages that are off a statement's path: start-up, authentication, cancel requests,
//! settings, notifications, notices and errors.
//!
//! [`copy`] holds COPY's row formats, which turn a stream of bytes into column batches and back.

mod client;
mod connection;
pub mod copy;
mod encoding;
mod frontend;
mod outbox;
mod replies;
#[cfg(target_os = "linux")]
mod scatter;
mod scram;
mod session;
mod startup;
mod tls;
mod transport;

pub use client::Client;
pub use connection::serve;
pub use encoding::Encoding;
pub use frontend::{Bind, Format, FunctionCall, Parameter, Parse, Target};
pub use outbox::Outbox;
pub use replies::Field;
pub use scram::{ScramClient, ScramProof, Verifier};
pub use session::{Seat, Server, Session, Supervisor, TransactionStatus, Wait};
pub use startup::{CancelKey, Startup};
pub use tls::{Encryption, Identity};
pub use transport::{Keepalive, Peer, Socket};
