//! The Cottle server: connections, the plan cache, DDL and utility commands, and system views.
//!
//! [`Server::start`] opens the data directory (`cluster`) and accepts connections. The `cottle-wire` crate
//! hands each message to a `session`. For a query, `session::statement` takes the statement's fingerprint and
//! asks the `plan_cache`; only a miss reaches the parser and the optimizer. It locks the plan's tables, makes
//! sure that the plan still fits the catalog, and `session::execution` runs it under a snapshot, straight into
//! the client's buffer. Any other statement is one file in `command` or `ddl`.
//!
//! A commit does not wait for the disk. The reply does: `backend` tells the wire how far the log must be
//! durable before bytes may leave.

mod access;
mod backend;
mod check;
mod cluster;
mod command;
mod database;
mod ddl;
mod first_start;
mod integrity;
mod listener;
mod metrics;
mod notification;
mod plan_cache;
mod routine;
mod sampling;
mod server;
mod session;
mod settings;
pub mod shell;
mod system;
mod workers;

pub use check::{Findings, check};
pub use server::{Config, Server, StartError};
#[doc(hidden)]
pub use system::register_functions;
