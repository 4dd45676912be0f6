//! The server, through the clients' own protocol.

mod batch_rechecks;
mod catalogs;
mod driver;
mod error_details;
mod extended_protocol;
mod formats;
mod harness;
mod integrity;
mod interruptions;
mod isolation;
mod large_values;
mod lifecycle;
mod limits;
mod locking;
mod lockstep;
mod operation;
mod panics;
mod pending_events;
mod plans;
mod predicate_locks;
mod protocol;
mod raw;
mod rechecks;
mod security;
mod serializability;
mod shell;
mod snapshots;
mod tls_connector;
mod usage;
#[cfg(target_os = "linux")]
mod workers;
