//! Functions about the session and its settings.

use std::time::Duration;

use cottle_types::{Array, Builder, Column, Resources, Result, Row, Type, Value, bail};

use crate::statement::{DeclareWithSession, SessionState};

fn version() -> String {
    format!(
        "PostgreSQL 18.0 (Cottle {}) on {}-{}, 64-bit",
        env!("CARGO_PKG_VERSION"),
        std::env::consts::ARCH,
        std::env::consts::OS
    )
}

/// Those of the search path that exist.
fn schemas(state: &SessionState, with_implicit: bool) -> Vec<String> {
    let (catalog, named) = (state.catalog(), state.effective().search_path.clone());
    let oids = state.with_resolver(|resolver, _| match with_implicit {
        true => resolver.search_path(),
        false => named.iter().filter_map(|name| resolver.path_schema(name)).collect(),
    });
    oids.into_iter().filter_map(|oid| Some(catalog.object(oid)?.name().to_owned())).collect()
}

/// As an `inet`, or NULL.
pub(super) fn host(address: Option<std::net::SocketAddr>) -> Value {
    let read = |text: String| cottle_types::input_text(Type::INET, -1, &text, &cottle_types::PlainEnvironment).ok();
    address.and_then(|address| read(address.ip().to_string())).unwrap_or_default()
}

fn current_setting(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    match state.show(arguments.text(0)) {
        Err(_) if arguments.count() > 1 && arguments.bool(1) => out.put(Value::Null),
        shown => out.put(shown?.1),
    }
}

fn set_config(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    if arguments.is_null(0) {
        bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name");
    }
    let name = arguments.text(0);
    state.set(
        name,
        arguments.optional(1).map(|text| text.text()),
        arguments.optional(2).is_some_and(|local| local.bool()),
    )?;
    out.put(state.show(name)?.1)
}

fn sleep(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let seconds = arguments.float(0).clamp(0.0, 1e9);
    out.put(state.backend.signals.sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default())?)
}

pub(super) fn declare(builder: &mut Builder) {
    builder.scalar("version() text", |_, out| out.put(version())).stable();
    builder.session_scalar("current_database() name", |state, _, out| out.put(&*state.backend.database_name)).stable();
    for signature in ["current_user() name", "getpgusername() name"] {
        builder
            .session_scalar(signature, |state, _, out| out.put(state.catalog().role_name(state.current_role())))
            .stable()
            .reading(Resources::SETTINGS);
    }
    builder
        .session_scalar("session_user() name", |state, _, out| out.put(state.catalog().role_name(state.session_role())))
        .stable()
        .reading(Resources::SETTINGS);
    builder
        .session_scalar("system_user() text", |state, _, out| {
            let (backend, catalog) = (&state.backend, state.catalog());
            out.put(backend.has_proved_password.then(|| format!("scram-sha-256:{}", catalog.role_name(backend.role))))
        })
        .stable();
    builder
        .session_scalar("current_schema() name", |state, _, out| out.put(schemas(state, false).into_iter().next()))
        .stable()
        .reading(Resources::SETTINGS);
    builder
        .session_scalar("current_schemas(bool) _name", |state, a, out| {
            out.put(Array::value(
                Type::NAME,
                &schemas(state, a.bool(0)).into_iter().map(Value::from).collect::<Vec<_>>(),
            )?)
        })
        .stable()
        .reading(Resources::SETTINGS);
    builder.session_scalar("current_setting(text) text", current_setting).stable().reading(Resources::SETTINGS);
    builder.session_scalar("current_setting(text, bool) text", current_setting).stable().reading(Resources::SETTINGS);
    builder
        .session_scalar("set_config(text, text, bool) text", set_config)
        .volatile()
        .changing(Resources::FORMATS | Resources::SETTINGS)
        .lax();
    builder.session_scalar("pg_backend_pid() int4", |state, _, out| out.put(state.backend.process_id())).stable();
    // The settings are read once, at the start.
    for signature in ["pg_postmaster_start_time() timestamptz", "pg_conf_load_time() timestamptz"] {
        builder.session_scalar(signature, |state, _, out| out.put(state.cluster.started)).stable();
    }
    builder.scalar("pg_is_in_recovery() bool", |_, out| out.put(false)).volatile();
    builder.scalar("pg_last_xact_replay_timestamp() timestamptz", |_, out| out.put(Value::Null)).volatile();
    builder
        .scalar("pg_is_wal_replay_paused() bool", |_, _| {
            Err(cottle_types::error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "recovery is not in progress"))
        })
        .volatile();
    // The log goes to standard error.
    builder.scalar("pg_current_logfile() text", |_, out| out.put(Value::Null)).volatile();
    builder.session_scalar("pg_sleep(float8) void", sleep).volatile();
    builder
        .session_scalar("txid_current() int8", |state, _, out| out.put(state.transaction().assign_id().0 as i64))
        .stable();
    builder
        .session_scalar("cottle_log_position() int8", |state, _, out| out.put(state.cluster.storage.log_end().0 as i64))
        .volatile();
    builder
        .session_scalar("pg_sleep_for(interval) void", |state, a, out| {
            let span = cottle_types::Interval::from_bytes(a.bytes(0)).span();
            out.put(state.backend.signals.sleep(Duration::from_micros(span.clamp(0, 1 << 60) as u64))?)
        })
        .volatile();
    builder
        .session_scalar("pg_sleep_until(timestamptz) void", |state, a, out| {
            let span = a.int(0).saturating_sub(cottle_types::current_timestamp());
            out.put(state.backend.signals.sleep(Duration::from_micros(span.clamp(0, 1 << 60) as u64))?)
        })
        .volatile();
    builder
        .session_scalar("pg_current_xact_id() xid8", |state, _, out| out.put(state.transaction().assign_id().0 as i64))
        .stable();
    for signature in ["txid_current_if_assigned() int8", "pg_current_xact_id_if_assigned() xid8"] {
        builder
            .session_scalar(signature, |state, _, out| out.put(state.transaction().id().map(|id| id.0 as i64)))
            .stable();
    }
    builder
        .session_scalar("pg_client_encoding() name", |state, _, out| out.put(state.show("client_encoding")?.1))
        .stable();
    builder
        .session_scalar("getdatabaseencoding() name", |state, _, out| out.put(state.show("server_encoding")?.1))
        .stable();
    builder
        .session_scalar("current_query() text", |state, _, out| out.put(&*state.backend.activity.lock().query))
        .volatile()
        .lax();
    builder
        .session_scalar("inet_client_addr() inet", |state, _, out| out.put(host(state.backend.signals.peer.address())))
        .stable();
    builder
        .session_scalar("inet_server_addr() inet", |state, _, out| {
            out.put(host(state.backend.signals.peer.own_address()))
        })
        .stable();
    builder
        .session_scalar("inet_client_port() int4", |state, _, out| {
            out.put(state.backend.signals.peer.address().map(|it| i32::from(it.port())))
        })
        .stable();
    builder
        .session_scalar("inet_server_port() int4", |state, _, out| {
            out.put(state.backend.signals.peer.address().and(state.show("port")?.1.parse::<i32>().ok()))
        })
        .stable();
    builder
        .session_scalar("pg_export_snapshot() text", |state, _, out| {
            out.put(state.sql_transaction().export(state.snapshot(false), state.backend.process_id())?)
        })
        .volatile();
    builder.scalar("pg_jit_available() bool", |_, out| out.put(false)).volatile();
}
