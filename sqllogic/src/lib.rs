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

/// Settings that change how queries are run, and must change no answer.
pub const VARIATIONS: [&[&str]; 7] = [
    &["enable_plan_cache=off", "auto_analyze=off"],
    &["enable_hashjoin=off", "enable_hashagg=off"],
    &["enable_hashjoin=off", "enable_mergejoin=off", "enable_seqscan=off"],
    &["enable_nestloop=off", "enable_mergejoin=off", "enable_sort=off"],
    &["enable_indexscan=off", "enable_indexonlyscan=off", "enable_bitmapscan=off"],
    &["work_mem=64kB"],
    &["min_parallel_table_scan_size=0"],
];

/// A Cottle on a free port, whose data is removed when it stops.
pub struct ScratchServer {
    server: cottle::Server,
    _data: tempfile::TempDir,
}

impl ScratchServer {
    /// Each setting is `name=value`.
    pub fn start(settings: &[impl AsRef<str>]) -> Result<ScratchServer> {
        let data = tempfile::tempdir()?;
        let mut config = cottle::Config::new(data.path()).port(0);
        for setting in settings {
            let (name, value) = setting.as_ref().split_once('=').ok_or("a setting is written name=value")?;
            config = config.set(name, value);
        }
        Ok(ScratchServer { server: cottle::Server::start(config)?, _data: data })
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
