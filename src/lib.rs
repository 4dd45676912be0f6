//! The Cottle server: connections, the plan cache, DDL and utility commands, and system views.
//!
//! [`Server::start`] opens the data directory (`cluster`) and accepts connections. The `cottle-wire` crate
//! hands each message to a `session`. For a query, `statement::planning` takes the statement's fingerprint and
//! asks the `plan_cache`; only a miss reaches the parser and the optimizer. It locks the plan's tables, makes
//! sure that the plan still fits the catalog, and `statement::execution` runs it under a snapshot, straight into
//! the client's buffer. Any other statement is one file in `command` or `ddl`.
//!
//! A commit does not wait for the disk. The reply does: `backend::replies` tells the wire how far the log must be
//! durable before bytes may leave.
//!
//! # Layers
//!
//! The table starts with the lowest module, and each may name only those that come before it. Where a statement has to
//! call upwards, it does so through a trait of `statement::callbacks`. `tests/structure` reads this table and holds the
//! code to it.
//!
//! | Layer | Module | Job |
//! | --- | --- | --- |
//! | Shared services | `settings` | The settings' definitions and values |
//! | | `segment` | Which heap or tree holds an object's data |
//! | | `plan_cache` | The plans that all sessions share |
//! | | `sampling` | The latest sample of each table |
//! | | `usage` | The counters behind the statistics views |
//! | | `notification` | The queue between NOTIFY and its listeners |
//! | | `database` | A database's committed catalog |
//! | | `backend` | What others see of a connection, and how they signal it |
//! | | `cluster` | All of these for one data directory, and who may log in |
//! | | `workers` | The threads that serve connections |
//! | | `metrics` | The endpoint for Prometheus |
//! | A transaction's context | `transaction` | A transaction as a value, and the trait of all that rolls back |
//! | | `events` | The triggers and checks that wait for a statement's end or the commit |
//! | | `context` | A transaction with its session's settings, roles and client; privileges and locks |
//! | Running statements | `statement` | Planning, execution, portals, savepoints and commit |
//! | | `routine` | Functions and procedures in SQL and PL/pgSQL |
//! | | `integrity` | Fires triggers and enforces foreign keys |
//! | | `ddl` | CREATE, ALTER and DROP |
//! | | `access` | The statements on roles and privileges |
//! | | `system` | `pg_catalog`, `information_schema` and the server's functions |
//! | | `command` | The other utility statements, and the list of them all |
//! | The session | `session` | Turns the protocol's messages into statements |
//! | The server | `server` | Starts, listens and stops |
//! | | `check` | Verifies a data directory |
//! | | `shell` | The client, from its own crate |
//!
//! The `cottle` command, in `main.rs` and `tool`, uses only this crate's public items.

mod access;
mod backend;
mod check;
mod cluster;
mod command;
mod context;
mod database;
mod ddl;
mod events;
mod integrity;
mod metrics;
mod notification;
mod plan_cache;
mod routine;
mod sampling;
mod segment;
mod server;
mod session;
mod settings;
pub mod shell;
mod statement;
mod system;
mod transaction;
mod usage;
mod workers;

pub use check::{Findings, check};
pub use server::{Config, Server, StartError};
#[doc(hidden)]
pub use system::register_functions;
