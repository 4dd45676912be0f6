//! What the server is doing: sessions, locks and prepared statements, and the functions that signal sessions.

use cottle_catalog::TableLockMode;
use cottle_storage::{LockStatus, LockTag, LockerId, SegmentId};
use cottle_types::{Builder, Column, Environment, Notice, Oid, Result, Row, SqlState, Type, Value};
use hashbrown::HashMap;

use super::{Readers, Rows, View, array, row};
use crate::backend::without_password;
use crate::segment::Segment;
use crate::statement::{Body, DeclareWithSession, Prepared, SessionState};

pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_stat_activity",
        oid: 9100,
        row_type: 14_397,
        readers: Readers::Everyone,
        columns: "datid oid, datname name, pid int4, leader_pid int4 = null, usesysid oid, usename name, \
            application_name text, client_addr inet, client_hostname text = null, client_port int4, \
            backend_start timestamptz, xact_start timestamptz, query_start timestamptz, state_change timestamptz = null, \
            wait_event_type text, wait_event text, state text, backend_xid xid, backend_xmin xid = null, \
            query_id int8 = null, query text, backend_type text",
        rows: sessions,
    },
    View {
        name: "pg_locks",
        oid: 9101,
        row_type: 14_265,
        readers: Readers::Everyone,
        columns: "locktype text, database oid, relation oid, page int4, tuple int2, virtualxid text, transactionid xid, \
            classid oid, objid oid, objsubid int2, virtualtransaction text, pid int4, mode text, granted bool, \
            fastpath bool, waitstart timestamptz = null",
        rows: locks,
    },
    View {
        name: "pg_prepared_statements",
        oid: 9102,
        row_type: 14_305,
        readers: Readers::Everyone,
        columns: "name text, statement text, prepare_time timestamptz, parameter_types _regtype, \
            result_types _regtype, from_sql bool, generic_plans int8 = null, custom_plans int8 = null",
        rows: prepared_statements,
    },
    View {
        name: "pg_stat_ssl",
        oid: 9110,
        row_type: 14_441,
        readers: Readers::Everyone,
        columns: "pid int4, ssl bool, version text, cipher text, bits int4, client_dn text = null, \
            client_serial numeric = null, issuer_dn text = null",
        rows: |state| state.cluster.backends().iter().filter(|it| state.may_watch(it.role)).map(|it| tls(it)).collect(),
    },
];

fn lock_type(tag: LockTag) -> &'static str {
    match tag {
        LockTag::Table(_) => "relation",
        LockTag::Object(_) | LockTag::Turn(_) => "object",
        LockTag::Advisory { .. } => "advisory",
        LockTag::Row(..) => "tuple",
        LockTag::Writer(_) => "transactionid",
        LockTag::Reader(_) | LockTag::TableWriter { .. } => "virtualxid",
    }
}

fn sessions(state: &SessionState) -> Rows {
    let awaited = state.cluster.storage.lock_status().into_iter().filter(|lock| !lock.granted);
    let awaited: HashMap<u32, LockTag> = awaited.map(|lock| (lock.locker.0, lock.tag)).collect();
    let describe = |backend: std::sync::Arc<crate::backend::Backend>| {
        let (activity, address) = (backend.activity.lock().clone(), backend.signals.peer.address());
        let (wait_type, wait) = match awaited.get(&(backend.process_id() as u32)) {
            Some(tag) => Some(("Lock", lock_type(*tag))),
            None => (activity.state != "active").then_some(("Client", "ClientRead")),
        }
        .unzip();
        let port = address.map(|address| i32::from(address.port()));
        let xid = backend.transaction.id().map(|id| i64::from(id.0 as u32));
        let mut row = row![
            backend.database.oid,
            &*backend.database_name,
            backend.process_id(),
            backend.role,
            super::shared::role_name(state, backend.role),
            activity.application,
            super::functions::host(address),
            port,
            backend.started,
            activity.transaction_start,
            activity.query_start,
            wait_type,
            wait,
            activity.state,
            xid,
            &*without_password(&activity.query),
            "client backend",
        ];
        if !state.may_watch(backend.role) {
            row[6..].fill(Value::Null);
            row[15] = "<insufficient privilege>".into();
        }
        row
    };
    state.cluster.backends().into_iter().map(describe).collect()
}

fn tls(backend: &crate::backend::Backend) -> Vec<Value> {
    let agreed = backend.encryption;
    let (version, suite) = agreed.map(|it| (it.version, it.suite.replace("TLS13_", "TLS_"))).unzip();
    let bits = agreed.map(|it| if it.suite.contains("_128_") { 128 } else { 256 });
    row![backend.process_id(), agreed.is_some(), version, suite, bits]
}

fn locks(state: &SessionState) -> Rows {
    // Only sessions hold locks, so the other databases are not looked at.
    let in_use = state.cluster.backends().into_iter().map(|backend| (backend.database.oid, backend.database.clone()));
    let databases: HashMap<_, _> = in_use.collect();
    let mut owners: HashMap<SegmentId, (Oid, bool)> = HashMap::new();
    for catalog in databases.values().map(|database| database.catalog().0).chain([state.catalog()]) {
        owners.extend(catalog.objects().filter_map(|object| match Segment::of(object)? {
            Segment::Heap(heap) => Some((heap, (object.oid(), false))),
            Segment::Tree(tree) => Some((tree, (object.oid(), true))),
        }));
    }
    let describe = |kind: &str, locker: LockerId, relation: Option<Oid>, mode: TableLockMode, granted: bool| {
        let (pid, none) = (locker.0 as i32, Value::Null);
        let database = state.cluster.backend(pid).map(|backend| backend.database.oid);
        let mut row = row![kind, database, relation];
        row.resize(10, none);
        row.extend(row![format!("{pid}/0"), pid, mode.name(), granted, false]);
        row
    };
    let held = state.cluster.storage.lock_status().into_iter().map(|LockStatus { locker, tag, mode, granted }| {
        let mut row = describe(lock_type(tag), locker, None, mode, granted);
        let (first, values) = match tag {
            LockTag::Table(table) => (2, row![Oid(table as u32)]),
            LockTag::Row(heap, tid) => {
                (2, row![owners.get(&heap).map(|owner| owner.0), i64::from(tid.page()), i64::from(tid.slot())])
            }
            LockTag::Reader(serial) => (5, row![serial.to_string()]),
            LockTag::TableWriter { locker, .. } => (5, row![format!("{}/0", locker.0)]),
            LockTag::Writer(id) => (6, row![i64::from(id.0 as u32)]),
            LockTag::Object(key) | LockTag::Turn(key) => (7, row![Oid((key >> 32) as u32), Oid(key as u32), 0]),
            LockTag::Advisory { key, pair, .. } => {
                (7, row![Oid((key >> 32) as u32), Oid(key as u32), 1 + i32::from(pair)])
            }
        };
        row[first..first + values.len()].clone_from_slice(&values);
        row
    });
    let read = state.cluster.storage.read_lock_status().into_iter().filter_map(|(segment, locker)| {
        let (relation, is_index) = *owners.get(&segment)?;
        Some(describe(if is_index { "range" } else { "predicate" }, locker, Some(relation), TableLockMode::Share, true))
    });
    held.chain(read).collect()
}

fn prepared_statements(state: &SessionState) -> Rows {
    let types = |types: &[Type]| array(Type::REGTYPE, types.iter().map(|ty| ty.oid));
    let describe = |(name, prepared): (&str, &Prepared)| {
        let results = match &prepared.body {
            Body::Query(latest) => {
                latest.lock().result().map(|columns| columns.iter().map(|column| column.ty).collect::<Vec<_>>())
            }
            Body::Empty | Body::Command { .. } => None,
        };
        let (parameters, results) = (types(&prepared.parameter_types), results.map(|it| types(&it)));
        let text = prepared.made_by.as_deref().unwrap_or(&prepared.text);
        row![name, text, prepared.prepared_at, parameters, results, prepared.made_by.is_some()]
    };
    state.prepared.all().iter().map(|(name, prepared)| describe((name, prepared))).collect()
}

fn blockers(state: &SessionState, arguments: &Row<'_>) -> impl Iterator<Item = i64> {
    let (cluster, pid) = (&state.cluster, arguments.int(0));
    cluster.storage.blockers(LockerId(pid as u32)).into_iter().map(|locker| locker.0.into())
}

fn signal<const TERMINATE: bool>(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let pid = arguments.int(0) as i32;
    let Some((signals, role)) = state.cluster.backend(pid).map(|backend| (backend.signals.clone(), backend.role))
    else {
        state.notice(Notice::warning(SqlState::WARNING, format!("PID {pid} is not a PostgreSQL backend process")));
        return out.put(false);
    };
    state.check_may_signal(role)?;
    if TERMINATE {
        signals.terminate()
    } else {
        signals.cancel()
    }
    state.check_interrupt()?;
    let timeout = if TERMINATE { arguments.int(1) } else { 0 };
    for _ in (0..timeout).take_while(|_| state.cluster.backend(pid).is_some()) {
        state.backend.signals.sleep(std::time::Duration::from_millis(1))?;
    }
    out.put(timeout <= 0 || state.cluster.backend(pid).is_none())
}

pub(super) fn declare(builder: &mut Builder) {
    builder.session_scalar("pg_cancel_backend(int4) bool", signal::<false>).volatile();
    builder.session_scalar("pg_terminate_backend(pid int4, timeout int8 = 0) bool", signal::<true>).volatile();
    builder
        .session_scalar("pg_blocking_pids(int4) _int4", |state, a, out| out.put(array(Type::INT4, blockers(state, a))))
        .volatile();
    builder
        .session_scalar("pg_isolation_test_session_is_blocked(int4, _int4) bool", |state, a, out| {
            out.put(
                blockers(state, a).any(|blocker| a.array(1).iter().any(|pid| !pid.is_null() && pid.int() == blocker)),
            )
        })
        .volatile();
}
