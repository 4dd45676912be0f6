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

/// A Cottle on a free port, whose data is removed when it stops.
pub struct ScratchServer {
    server: cottle::Server,
    _data: tempfile::TempDir,
}

impl ScratchServer {
    pub fn start() -> Result<ScratchServer> {
        let data = tempfile::tempdir()?;
        Ok(ScratchServer { server: cottle::Server::start(cottle::Config::new(data.path()).port(0))?, _data: data })
    }

    pub fn port(&self) -> u16 {
        self.server.port()
    }

    pub fn stop(self) -> Result<()> {
        Ok(self.server.stop()?)
    }
}

/// Runs the client's side on this thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
