//! The server, through the clients' own protocol.

#![allow(clippy::disallowed_methods, reason = "tests run on no fiber")]

mod batch_rechecks;
mod bulk_deletes;
mod catalogs;
mod collations;
mod current_snapshot;
mod databases;
mod ddl_locks;
mod driver;
mod encodings;
mod error_details;
mod extended_protocol;
mod formats;
mod harness;
mod integrity;
mod interruptions;
mod isolation;
mod kept_plans;
mod large_values;
mod lifecycle;
mod limits;
mod locking;
mod lockstep;
mod messages;
mod operation;
mod panics;
mod pending_events;
mod plans;
mod predicate_locks;
mod protocol;
mod raw;
mod rechecks;
mod resources;
mod security;
mod serializability;
mod shell;
mod snapshots;
mod tls_connector;
mod usage;
mod vacuum;
#[cfg(target_os = "linux")]
mod workers;
