//! The server, through the clients' own protocol.

mod harness;
mod isolation;
mod lifecycle;
mod locking;
mod lockstep;
mod operation;
mod plans;
mod protocol;
mod raw;
mod serializability;
mod shell;
