//! Runs sqllogictest files against a server, over the wire.
//!
//! [`Database::fresh`] makes an empty database for each file. [`cases`] runs the project's own `.slt` files through the
//! `sqllogictest` runner, in either [`Protocol`], and can fill in their answers from a server. [`corpus`] runs the
//! `.test` files of SQLite's suite, whose rules for printing values differ.

pub mod cases;
mod connection;
pub mod corpus;

pub use connection::{Database, Protocol};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// How one file fared.
#[derive(Debug, Default)]
pub struct Outcome {
    pub passed: usize,
    pub failures: Vec<String>,
}
