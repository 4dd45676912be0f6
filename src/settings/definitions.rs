//! Every setting: its name, default, scope, and how it takes effect. `docs/operations.md` describes them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cottle_parser::command::Isolation;
use cottle_types::{ByteaOutput, CharacterSet, IntervalStyle, Oid, Severity};

use super::Effective;
use super::value::{
    self, Accepted, KILOBYTES, MEGABYTES, MILLISECONDS, PAGES, Reading, SECONDS, Units, choice, flag, flag_or_choice,
    quantity, real,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Internal,
    Server,
    Superuser,
    /// It is given and shown as a role's name, and kept as that role's OID.
    Identity,
    Session,
}

pub(super) enum Refusal {
    Invalid(String),
    /// PostgreSQL takes the value, but what it asks for is not built.
    Unsupported,
}

impl<T: Into<String>> From<T> for Refusal {
    fn from(detail: T) -> Self {
        Self::Invalid(detail.into())
    }
}

/// Puts a value into effect.
type Apply = fn(&mut Effective, &str) -> Result<Accepted, Refusal>;

pub(crate) struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub scope: Scope,
    /// Whether the client is told of each change.
    pub reported: bool,
    /// Whether it tells of the server's machine, and so is not for every user to see.
    pub is_private: bool,
    pub(super) apply: Apply,
}

const fn session(name: &'static str, default: &'static str, apply: Apply) -> Definition {
    Definition { name, default, scope: Scope::Session, reported: false, is_private: false, apply }
}

const fn server(name: &'static str, default: &'static str, apply: Apply) -> Definition {
    Definition { scope: Scope::Server, ..session(name, default, apply) }
}

const fn fact(name: &'static str, value: &'static str) -> Definition {
    Definition { scope: Scope::Internal, ..session(name, value, |_, text| Ok(text.into())) }
}

const fn fact_of(name: &'static str, value: &'static str, apply: Apply) -> Definition {
    Definition { apply, ..fact(name, value) }
}

/// A fact that is a number, which is then its own range.
const fn count(name: &'static str, value: &'static str) -> Definition {
    fact_of(name, value, |_, text| {
        let number = text.parse().unwrap_or(0);
        amount(text, &[], number, number, drop)
    })
}

const fn identity(name: &'static str, apply: Apply) -> Definition {
    Definition { scope: Scope::Identity, ..session(name, "", apply) }
}

const fn private(definition: Definition) -> Definition {
    Definition { is_private: true, ..definition }
}

const fn privileged(definition: Definition) -> Definition {
    Definition { scope: Scope::Superuser, ..definition }
}

const fn reported(definition: Definition) -> Definition {
    Definition { reported: true, ..definition }
}

const MOST: i64 = i32::MAX as i64;

/// The most seconds and probes that Linux takes for TCP's keepalive. A setting beyond them means as much as it can.
const LONGEST_KEEPALIVE: u64 = 32767;
const MOST_PROBES: u64 = 127;

fn amount(text: &str, units: Units, least: i64, most: i64, store: impl FnOnce(u64)) -> Result<Accepted, Refusal> {
    let (amount, shown) = quantity(text, units, least, most)?;
    store(amount as u64);
    Ok(shown)
}

fn only_when(allowed: bool, shown: Reading<Accepted>) -> Result<Accepted, Refusal> {
    if allowed || shown.is_err() { Ok(shown?) } else { Err(Refusal::Unsupported) }
}

/// A Boolean that only has its default behaviour.
fn always(wanted: bool, text: &str) -> Result<Accepted, Refusal> {
    only_when(value::boolean(text) == Some(wanted), flag(text, &mut false))
}

fn only(allowed: &[&str], text: &str) -> Result<Accepted, Refusal> {
    only_when(allowed.iter().any(|name| name.eq_ignore_ascii_case(text)), Ok(text.into()))
}

/// An integer of which one value is built.
fn only_count(built: i64, read: Reading<(i64, Accepted)>) -> Result<Accepted, Refusal> {
    let (amount, accepted) = read?;
    only_when(amount == built, Ok(accepted))
}

/// One of PostgreSQL's choices, each of which comes with whether it is built.
fn only_choice(text: &str, choices: &[(&'static str, bool)]) -> Result<Accepted, Refusal> {
    let mut is_built = false;
    let accepted = flag_or_choice(text, choices, &mut is_built)?;
    only_when(is_built, Ok(accepted))
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

fn path(text: &str, slot: &mut Option<PathBuf>) -> Result<Accepted, Refusal> {
    *slot = Some(text).filter(|text| !text.is_empty()).map(PathBuf::from);
    Ok(text.into())
}

fn role(text: &str, slot: &mut Option<Oid>) -> Result<Accepted, Refusal> {
    *slot = text.parse().ok().map(Oid);
    Ok(text.into())
}

/// These cannot change a result, and change nothing else either.
const HINT_FLAG: Apply = |_, text| Ok(flag(text, &mut false)?);
const HINT_COST: Apply = |_, text| Ok(real(text, &[], 0.0, f64::MAX)?);
/// -1 turns it off.
const HINT_THRESHOLD: Apply = |_, text| Ok(real(text, &[], -1.0, f64::MAX)?);
const HINT_FRACTION: Apply = |_, text| Ok(real(text, &[], 0.0, 1.0)?);
/// Test set-ups turn these off for speed. What they guard holds all the same, and SHOW says so.
const SAFEGUARD: Apply = |_, text| Ok(flag(text, &mut false).and(flag("on", &mut false))?);
/// American English writes messages, money, numbers and times as the plain locale does.
const ENGLISH_LOCALE: Apply =
    |now, text| only(&["en_US", "en_US.UTF-8", "en_US.utf8"], text).or(PLAIN_LOCALE(now, text));
const PLAIN_LOCALE: Apply = |_, text| only(&["C", "POSIX", "C.UTF-8", "C.utf8", ""], text);

macro_rules! switch {
    ($name:literal, $default:literal, $($field:ident).+) => {
        session($name, $default, |now, text| Ok(flag(text, &mut now.$($field).+)?))
    };
}

/// An integer that changes nothing, within PostgreSQL's range for it.
macro_rules! hint {
    ($units:expr, $least:expr, $most:expr) => {
        |_, text| amount(text, $units, $least, $most, drop)
    };
}

macro_rules! timeout {
    ($name:literal, $field:ident) => {
        session($name, "0", |now, text| amount(text, MILLISECONDS, 0, MOST, |limit| now.$field = limit))
    };
}

pub(crate) static DEFINITIONS: &[Definition] = &[
    reported(fact("server_version", "18.0")),
    reported(fact("server_encoding", "UTF8")),
    reported(fact_of("integer_datetimes", "on", HINT_FLAG)),
    reported(fact_of("is_superuser", "on", HINT_FLAG)),
    reported(fact_of("in_hot_standby", "off", HINT_FLAG)),
    reported(identity("session_authorization", |now, text| role(text, &mut now.session_role))),
    identity("role", |now, text| role(text, &mut now.role)),
    session("createrole_self_grant", "", |now, text| {
        let has = |word: &str| list(text).any(|item| item.eq_ignore_ascii_case(word));
        now.creator_grant = (has("inherit"), has("set"));
        list(text).try_for_each(|item| choice(item, &[("inherit", ()), ("set", ())], &mut ()).map(drop))?;
        Ok(text.into())
    }),
    session("password_encryption", "scram-sha-256", |_, text| {
        only_choice(text, &[("md5", false), ("scram-sha-256", true)])
    }),
    session("scram_iterations", "4096", |_, text| only_count(4096, quantity(text, &[], 1, MOST))),
    count("server_version_num", "180000"),
    count("block_size", "8192"),
    count("max_identifier_length", "63"),
    count("max_index_keys", "32"),
    count("max_prepared_transactions", "0"),
    fact_of("data_checksums", "on", HINT_FLAG),
    private(fact("data_directory", "")),
    count("max_function_args", "100"),
    server("fsync", "on", SAFEGUARD),
    server("full_page_writes", "on", SAFEGUARD),
    server("max_locks_per_transaction", "64", hint!(&[], 10, MOST)),
    server("max_worker_processes", "8", hint!(&[], 0, 262143)),
    server("min_wal_size", "80MB", |_, text| amount(text, MEGABYTES, 2, MOST, drop)),
    server("wal_buffers", "-1", |_, text| amount(text, PAGES, -1, 262143, drop)),
    server("checkpoint_completion_target", "0.9", HINT_FRACTION),
    server("autovacuum", "on", HINT_FLAG),
    server("shared_preload_libraries", "", |_, text| only(&[""], text)),
    server("listen_addresses", "127.0.0.1", |now, text| {
        now.fixed().listen_addresses = list(text).map(String::from).collect();
        Ok(text.into())
    }),
    private(server("unix_socket_directories", "", |now, text| {
        now.fixed().socket_directories = list(text).map(PathBuf::from).collect();
        Ok(text.into())
    })),
    server("metrics_address", "", |now, text| {
        let address = Some(text).filter(|text| !text.is_empty()).map(str::parse).transpose();
        now.fixed().metrics_address = address.map_err(|_| "It takes an address and a port, such as 127.0.0.1:9187.")?;
        Ok(text.into())
    }),
    server("ssl", "off", |now, text| Ok(flag(text, &mut now.fixed().ssl)?)),
    private(server("ssl_cert_file", "", |now, text| path(text, &mut now.fixed().certificate))),
    private(server("ssl_key_file", "", |now, text| path(text, &mut now.fixed().key))),
    server("require_ssl", "off", |now, text| Ok(flag(text, &mut now.fixed().require_ssl)?)),
    server("authentication", "scram-sha-256", |now, text| {
        Ok(choice(text, &[("scram-sha-256", false), ("trust", true)], &mut now.fixed().trust)?)
    }),
    server("authentication_timeout", "1min", |now, text| {
        amount(text, SECONDS, 1, 600, |time| now.fixed().authentication_timeout = Duration::from_secs(time))
    }),
    server("max_prepared_statements", "100000", |now, text| {
        amount(text, &[], 1, MOST, |n| now.fixed().max_prepared_statements = n as usize)
    }),
    server("max_cursors", "10000", |now, text| amount(text, &[], 1, MOST, |n| now.fixed().max_cursors = n as usize)),
    private(server("log_archive_directory", "", |now, text| path(text, &mut now.fixed().archive_directory))),
    server("log_format", "text", |_, text| Ok(choice(text, &[("text", ()), ("json", ())], &mut ())?)),
    server("log_destination", "stderr", |_, text| only(&["stderr"], text)),
    server("logging_collector", "off", |_, text| always(false, text)),
    server("log_min_messages", "info", |_, text| {
        Ok(choice(text, &["debug", "info", "warning", "error"].map(|level| (level, ())), &mut ())?)
    }),
    server("log_checkpoints", "on", |_, text| Ok(flag(text, &mut false)?)),
    server("log_connections", "off", |now, text| Ok(flag(text, &mut now.fixed().log_connections)?)),
    server("log_disconnections", "off", |now, text| Ok(flag(text, &mut now.fixed().log_disconnections)?)),
    privileged(session("log_statement", "none", |now, text| {
        let accepted = only_choice(text, &[("none", true), ("ddl", false), ("mod", false), ("all", true)])?;
        now.log_statements = accepted.text == "all";
        Ok(accepted)
    })),
    privileged(session("log_min_error_statement", "fatal", |now, text| {
        let lower = ["debug5", "debug4", "debug3", "debug2", "debug1", "info", "notice", "warning", "error"];
        let higher = ["log", "fatal", "panic"];
        let levels = [&lower.map(|level| (level, true))[..], &higher.map(|level| (level, false))].concat();
        Ok(choice(text, &levels, &mut now.log_errors)?)
    })),
    privileged(switch!("log_lock_waits", "off", log_lock_waits)),
    privileged(session("log_min_duration_statement", "-1", |now, text| {
        amount(text, MILLISECONDS, -1, MOST, |time| {
            now.slow_statement = i64::try_from(time).ok().map(|time| time * 1000)
        })
    })),
    server("port", "5432", |now, text| amount(text, &[], 0, 65535, |port| now.fixed().port = port as u16)),
    server("worker_threads", "1", |now, text| amount(text, &[], 1, 1024, |n| now.fixed().workers = n as usize)),
    server("worker_affinity", "on", |now, text| Ok(flag(text, &mut now.fixed().worker_affinity)?)),
    server("max_connections", "5000", |now, text| {
        amount(text, &[], 1, 262143, |n| now.fixed().max_connections = n as usize)
    }),
    server("shared_buffers", "1GB", |now, text| {
        amount(text, PAGES, 128, MOST / 2, |n| now.fixed().storage.pool_pages = n as usize)
    }),
    server("max_wal_size", "256MB", |now, text| {
        amount(text, MEGABYTES, 2, MOST, |size| now.fixed().storage.checkpoint_log_size = size << 20)
    }),
    server("max_kept_log_size", "-1", |now, text| {
        amount(text, MEGABYTES, -1, MOST, |size| now.fixed().storage.most_kept_log = size.checked_mul(1 << 20))
    }),
    server("checkpoint_timeout", "5min", |now, text| {
        amount(text, SECONDS, 1, 86400, |time| now.fixed().storage.checkpoint_interval = Duration::from_secs(time))
    }),
    server("checkpoint_commits", "1000000", |now, text| {
        amount(text, &[], 1, MOST, |n| now.fixed().storage.checkpoint_commits = n)
    }),
    server("query_memory", "2GB", |now, text| {
        amount(text, MEGABYTES, 1, MOST, |size| now.fixed().query_memory = (size << 20) as usize)
    }),
    server("max_memory", "8GB", |now, text| {
        amount(text, MEGABYTES, 64, MOST, |size| now.fixed().max_memory = (size << 20) as usize)
    }),
    server("column_cache_size", "-1", |now, text| {
        amount(text, PAGES, -1, MOST, |pages| now.fixed().column_cache_pages = usize::try_from(pages as i64).ok())
    }),
    server("plan_cache_entries", "4096", |now, text| {
        amount(text, &[], 0, MOST, |n| now.fixed().plan_cache_entries = n as usize)
    }),
    reported(session("application_name", "", |_, text| Ok(text[..text.floor_char_boundary(63)].into()))),
    reported(session("client_encoding", "UTF8", |now, text| {
        let set = CharacterSet::named(text).ok_or("It takes the name of an encoding.")?;
        now.encoding = set.encoding().ok_or(Refusal::Unsupported)?;
        // SQL_ASCII asks for no conversion, and what arrives is checked as UTF-8 all the same.
        Ok(set.name.into())
    })),
    reported(session("DateStyle", "ISO, MDY", |now, text| {
        now.date_style = now.date_style.updated(text).ok_or("It takes a format, an order of fields, or both.")?;
        Ok(now.date_style.to_string().as_str().into())
    })),
    reported(session("IntervalStyle", "postgres", |now, text| {
        let styles = ["postgres", "postgres_verbose", "sql_standard", "iso_8601"];
        let accepted = choice(text, &styles.map(|name| (name, ())), &mut ())?;
        now.interval_style = IntervalStyle::parse(&accepted.text).ok_or(Refusal::Unsupported)?;
        Ok(accepted)
    })),
    reported(session("TimeZone", "UTC", |now, text| {
        now.zone = Arc::new(cottle_functions::zone_from_setting(text).ok_or("No time zone has this name.")?);
        Ok(now.zone.name().into())
    })),
    reported(session("search_path", "\"$user\", public", |now, text| {
        now.search_path = value::identifiers(text, ',').ok_or("List syntax is invalid.")?.into();
        Ok(text.into())
    })),
    reported(session("standard_conforming_strings", "on", |_, text| always(true, text))),
    reported(switch!("default_transaction_read_only", "off", read_only)),
    switch!("default_transaction_deferrable", "off", deferrable),
    session("default_transaction_isolation", "read committed", |now, text| {
        Ok(choice(text, &Isolation::NAMES, &mut now.isolation)?)
    }),
    switch!("read_committed_locks", "off", read_committed_locks),
    session("synchronous_commit", "on", |now, text| {
        let levels = ["local", "remote_write", "remote_apply", "on", "off"].map(|level| (level, level != "off"));
        Ok(flag_or_choice(text, &levels, &mut now.synchronous_commit)?)
    }),
    timeout!("statement_timeout", statement_timeout),
    timeout!("lock_timeout", lock_timeout),
    timeout!("idle_in_transaction_session_timeout", idle_in_transaction_timeout),
    timeout!("idle_session_timeout", idle_timeout),
    session("tcp_keepalives_idle", "5min", |now, text| {
        amount(text, SECONDS, 0, MOST, |time| now.keepalive.idle_seconds = time.min(LONGEST_KEEPALIVE) as u32)
    }),
    session("tcp_keepalives_interval", "30s", |now, text| {
        amount(text, SECONDS, 0, MOST, |time| now.keepalive.interval_seconds = time.min(LONGEST_KEEPALIVE) as u32)
    }),
    session("tcp_keepalives_count", "6", |now, text| {
        amount(text, &[], 0, MOST, |n| now.keepalive.probes = n.min(MOST_PROBES) as u32)
    }),
    session("transaction_timeout", "0", |_, text| only_count(0, quantity(text, MILLISECONDS, 0, MOST))),
    session("work_mem", "64MB", |now, text| {
        amount(text, KILOBYTES, 64, MOST, |size| now.work_mem = (size << 10) as usize)
    }),
    privileged(session("temp_file_limit", "-1", |now, text| {
        amount(text, KILOBYTES, -1, MOST, |size| now.temp_file_limit = size.checked_mul(1 << 10))
    })),
    session("maintenance_work_mem", "128MB", |now, text| {
        amount(text, KILOBYTES, 64, MOST, |size| now.maintenance_work_mem = (size << 10) as usize)
    }),
    session("extra_float_digits", "1", |now, text| {
        amount(text, &[], -15, 3, |digits| now.extra_float_digits = digits as i32)
    }),
    privileged(session("session_replication_role", "origin", |now, text| {
        Ok(choice(text, &[("origin", false), ("replica", true), ("local", false)], &mut now.is_replica)?)
    })),
    session("bytea_output", "hex", |now, text| {
        Ok(choice(text, &[("escape", ByteaOutput::Escape), ("hex", ByteaOutput::Hex)], &mut now.bytea_output)?)
    }),
    session("client_min_messages", "notice", |now, text| {
        let debug = ["debug5", "debug4", "debug3", "debug2", "debug1"].map(|name| (name, Some(Severity::Debug)));
        let others = [("log", Some(Severity::Log)), ("info", Some(Severity::Info)), ("notice", Some(Severity::Notice))];
        let choices = [&debug[..], &others, &[("warning", Some(Severity::Warning)), ("error", None)]].concat();
        let text = if text.eq_ignore_ascii_case("debug") { "debug2" } else { text };
        Ok(choice(text, &choices, &mut now.client_min_messages)?)
    }),
    switch!("enable_plan_cache", "on", plan_cache),
    switch!("enable_column_cache", "on", column_cache),
    switch!("enable_tidscan", "on", planner.enable_tidscan),
    switch!("enable_incremental_sort", "on", planner.enable_incremental_sort),
    switch!("enable_seqscan", "on", planner.enable_seqscan),
    switch!("enable_indexscan", "on", planner.enable_indexscan),
    switch!("enable_indexonlyscan", "on", planner.enable_indexonlyscan),
    switch!("enable_bitmapscan", "on", planner.enable_bitmapscan),
    switch!("enable_nestloop", "on", planner.enable_nestloop),
    switch!("enable_hashjoin", "on", planner.enable_hashjoin),
    switch!("enable_mergejoin", "on", planner.enable_mergejoin),
    switch!("enable_hashagg", "on", planner.enable_hashagg),
    switch!("enable_sort", "on", planner.enable_sort),
    switch!("auto_analyze", "on", planner.auto_analyze),
    session("max_parallel_workers_per_gather", "64", |now, text| {
        amount(text, &[], 0, 1024, |n| now.parallelism.most_helpers = n as usize)
    }),
    session("min_parallel_table_scan_size", "8MB", |now, text| {
        amount(text, PAGES, 0, MOST / 3, |n| now.parallelism.fewest_pages = n as u32)
    }),
    privileged(session("track_counts", "on", |_, text| always(true, text))),
    privileged(session("track_activities", "on", |_, text| always(true, text))),
    privileged(session("track_io_timing", "off", |_, text| always(false, text))),
    privileged(session("track_functions", "none", |_, text| {
        only_choice(text, &[("none", true), ("pl", false), ("all", false)])
    })),
    privileged(session("lo_compat_privileges", "off", |_, text| always(false, text))),
    privileged(session("allow_system_table_mods", "off", |_, text| always(false, text))),
    session("quote_all_identifiers", "off", |_, text| always(false, text)),
    session("array_nulls", "on", |_, text| always(true, text)),
    session("transform_null_equals", "off", |_, text| always(false, text)),
    session("default_with_oids", "off", |_, text| always(false, text)),
    session("default_tablespace", "", |_, text| only(&["", "pg_default"], text)),
    session("default_table_access_method", "heap", |_, text| only(&["heap"], text)),
    session("icu_validation_level", "warning", |_, text| {
        let levels =
            ["disabled", "debug5", "debug4", "debug3", "debug2", "debug1", "log", "notice", "warning", "error"];
        Ok(choice(text, &levels.map(|level| (level, ())), &mut ())?)
    }),
    session("lc_messages", "C", ENGLISH_LOCALE),
    session("lc_monetary", "C", ENGLISH_LOCALE),
    session("lc_numeric", "C", ENGLISH_LOCALE),
    session("lc_time", "C", ENGLISH_LOCALE),
    session("xmloption", "content", |now, text| {
        Ok(choice(text, &[("content", false), ("document", true)], &mut now.xml.wants_document)?)
    }),
    session("xmlbinary", "base64", |now, text| {
        Ok(choice(text, &[("base64", false), ("hex", true)], &mut now.xml.hex_binary)?)
    }),
    session("default_toast_compression", "pglz", |_, text| Ok(choice(text, &[("pglz", ()), ("lz4", ())], &mut ())?)),
    session("plan_cache_mode", "auto", |_, text| {
        Ok(choice(text, &[("auto", ()), ("force_generic_plan", ()), ("force_custom_plan", ())], &mut ())?)
    }),
    privileged(session("deadlock_timeout", "1s", |now, text| {
        amount(text, MILLISECONDS, 1, MOST, |n| now.long_wait = n)
    })),
    session("backslash_quote", "safe_encoding", |_, text| {
        only_choice(text, &[("safe_encoding", true), ("on", true), ("off", false)])
    }),
    session("timezone_abbreviations", "Default", |_, text| only(&["Default"], text)),
    session("debug_parallel_query", "off", |_, text| {
        Ok(flag_or_choice(text, &[("off", ()), ("on", ()), ("regress", ())], &mut ())?)
    }),
    session("recursive_worktable_factor", "10", |_, text| Ok(real(text, &[], 0.001, 1e6)?)),
    session("jit_inline_above_cost", "500000", HINT_THRESHOLD),
    session("jit_optimize_above_cost", "500000", HINT_THRESHOLD),
    session("check_function_bodies", "on", HINT_FLAG),
    session("escape_string_warning", "on", HINT_FLAG),
    session("row_security", "on", HINT_FLAG),
    session("synchronize_seqscans", "on", HINT_FLAG),
    session("jit", "off", HINT_FLAG),
    session("geqo", "on", HINT_FLAG),
    session("enable_material", "on", HINT_FLAG),
    session("enable_memoize", "on", HINT_FLAG),
    session("enable_presorted_aggregate", "on", HINT_FLAG),
    session("enable_distinct_reordering", "on", HINT_FLAG),
    session("enable_group_by_reordering", "on", HINT_FLAG),
    session("enable_self_join_elimination", "on", HINT_FLAG),
    session("enable_async_append", "on", HINT_FLAG),
    session("enable_gathermerge", "on", HINT_FLAG),
    session("enable_parallel_append", "on", HINT_FLAG),
    session("enable_parallel_hash", "on", HINT_FLAG),
    session("enable_partition_pruning", "on", HINT_FLAG),
    session("enable_partitionwise_aggregate", "off", HINT_FLAG),
    session("enable_partitionwise_join", "off", HINT_FLAG),
    session("parallel_leader_participation", "on", HINT_FLAG),
    session("cursor_tuple_fraction", "0.1", HINT_FRACTION),
    session("cpu_index_tuple_cost", "0.005", HINT_COST),
    session("vacuum_cost_delay", "0", |_, text| Ok(real(text, MILLISECONDS, 0.0, 100.0)?)),
    session("effective_io_concurrency", "16", hint!(&[], 0, 1000)),
    session("max_parallel_workers", "8", hint!(&[], 0, 1024)),
    session("max_parallel_maintenance_workers", "2", hint!(&[], 0, 1024)),
    session("seq_page_cost", "1", HINT_COST),
    session("random_page_cost", "4", HINT_COST),
    session("cpu_tuple_cost", "0.01", HINT_COST),
    session("cpu_operator_cost", "0.0025", HINT_COST),
    session("parallel_setup_cost", "1000", HINT_COST),
    session("parallel_tuple_cost", "0.1", HINT_COST),
    session("hash_mem_multiplier", "2", |_, text| Ok(real(text, &[], 1.0, 1000.0)?)),
    session("jit_above_cost", "100000", HINT_THRESHOLD),
    session("default_statistics_target", "100", hint!(&[], 1, 10000)),
    session("from_collapse_limit", "8", hint!(&[], 1, MOST)),
    session("join_collapse_limit", "8", hint!(&[], 1, MOST)),
    session("geqo_threshold", "12", hint!(&[], 2, MOST)),
    session("effective_cache_size", "4GB", hint!(PAGES, 1, MOST)),
    session("min_parallel_index_scan_size", "512kB", hint!(PAGES, 0, MOST / 3)),
    session("temp_buffers", "8MB", hint!(PAGES, 100, MOST / 2)),
];
