//! What the settings come to, in the forms that the engine reads.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cottle_optimizer::PlannerSettings;
use cottle_parser::command::Isolation;
use cottle_types::{ByteaOutput, DateStyle, IntervalStyle, Oid, Severity, TimeZone, XmlSettings};
use cottle_wire::{Encoding, Identity, Keepalive};

#[derive(Clone)]
pub(crate) struct Effective {
    pub zone: Arc<TimeZone>,
    pub date_style: DateStyle,
    pub interval_style: IntervalStyle,
    pub extra_float_digits: i32,
    pub bytea_output: ByteaOutput,
    pub xml: XmlSettings,
    /// `None` lets only errors through.
    pub client_min_messages: Option<Severity>,
    pub search_path: Arc<[String]>,
    pub planner: PlannerSettings,
    pub plan_cache: bool,
    pub column_cache: bool,
    pub parallelism: cottle_executor::Parallelism,
    pub work_mem: usize,
    pub maintenance_work_mem: usize,
    /// In bytes.
    pub temp_file_limit: Option<u64>,
    pub synchronous_commit: bool,
    pub isolation: Isolation,
    pub read_only: bool,
    pub deferrable: bool,
    pub read_committed_locks: bool,
    /// Whether `session_replication_role` is `replica`.
    pub is_replica: bool,
    /// In milliseconds. Zero is no limit.
    pub statement_timeout: u64,
    pub lock_timeout: u64,
    pub idle_in_transaction_timeout: u64,
    pub idle_timeout: u64,
    /// Those of SET SESSION AUTHORIZATION and SET ROLE.
    pub session_role: Option<Oid>,
    pub role: Option<Oid>,
    /// Whether a role inherits from the roles that it creates, and whether it may become them.
    pub creator_grant: (bool, bool),
    pub encoding: Encoding,
    /// In microseconds.
    pub slow_statement: Option<i64>,
    pub log_statements: bool,
    pub log_errors: bool,
    pub log_lock_waits: bool,
    /// How many milliseconds a wait lasts before it is logged.
    pub long_wait: u64,
    pub keepalive: Keepalive,
    pub fixed: Arc<Fixed>,
}

/// Those that are given when the server starts.
#[derive(Clone, Default)]
pub(crate) struct Fixed {
    pub listen_addresses: Vec<String>,
    pub socket_directories: Vec<PathBuf>,
    pub metrics_address: Option<SocketAddr>,
    pub archive_directory: Option<PathBuf>,
    pub(super) ssl: bool,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub require_ssl: bool,
    /// Whether everyone gets in without a password.
    pub trust: bool,
    pub authentication_timeout: Duration,
    pub log_connections: bool,
    pub log_disconnections: bool,
    pub max_prepared_statements: usize,
    pub max_cursors: usize,
    pub port: u16,
    pub workers: usize,
    pub worker_affinity: bool,
    pub max_connections: usize,
    /// Those of clients that have no session yet are counted too.
    pub most_sockets: usize,
    /// The limit on open files, if it allows fewer connections than the operator asked for.
    pub lowered_for_open_files: Option<usize>,
    pub plan_cache_entries: usize,
    pub query_memory: usize,
    pub max_memory: usize,
    /// In pages. `None` is half of the buffer pool's.
    pub(super) column_cache_pages: Option<usize>,
    pub storage: cottle_storage::Options,
}

impl Fixed {
    /// The certificate and key, if TLS is to be offered.
    pub fn identity(&self) -> cottle_types::Result<Option<Identity>> {
        match (&self.certificate, &self.key) {
            (None, None) if !self.ssl && !self.require_ssl => Ok(None),
            (Some(_), Some(_)) if !self.ssl && !self.require_ssl => Ok(None),
            (Some(certificate), Some(key)) => Identity::load(certificate, key).map(Some),
            _ => cottle_types::bail!(INVALID_PARAMETER_VALUE, "TLS needs both ssl_cert_file and ssl_key_file"),
        }
    }

    pub fn column_cache_size(&self) -> usize {
        self.column_cache_pages.unwrap_or(self.storage.pool_pages / 2) * cottle_storage::PAGE_SIZE
    }
}

impl Effective {
    pub(super) fn fixed(&mut self) -> &mut Fixed {
        Arc::make_mut(&mut self.fixed)
    }

    /// Only somewhere to apply the defaults.
    pub(super) fn blank() -> Self {
        Self {
            zone: Arc::new(TimeZone::utc().clone()),
            date_style: Default::default(),
            interval_style: Default::default(),
            extra_float_digits: 0,
            bytea_output: Default::default(),
            xml: Default::default(),
            client_min_messages: None,
            search_path: Arc::default(),
            planner: Default::default(),
            plan_cache: true,
            column_cache: true,
            parallelism: Default::default(),
            work_mem: 0,
            maintenance_work_mem: 0,
            temp_file_limit: None,
            synchronous_commit: true,
            isolation: Default::default(),
            read_only: false,
            deferrable: false,
            read_committed_locks: false,
            is_replica: false,
            statement_timeout: 0,
            lock_timeout: 0,
            idle_in_transaction_timeout: 0,
            idle_timeout: 0,
            session_role: None,
            role: None,
            creator_grant: (false, false),
            encoding: Encoding::Utf8,
            slow_statement: None,
            log_statements: false,
            log_errors: false,
            log_lock_waits: false,
            long_wait: 0,
            keepalive: Keepalive::default(),
            fixed: Arc::default(),
        }
    }
}
