//! How much each table, index and database has been used since the server started. What is not counted is NULL.

use std::sync::Arc;

use cottle_catalog::{Catalog, Object, PG_CATALOG, Relation, Segments};
use cottle_storage::Use;
use cottle_types::{Builder, Column, Oid, Result, Row, Value, bail};

use super::{Readers, Rows, View, row};
use crate::database::Database;
use crate::statement::{DeclareWithSession, SessionRowFunction, SessionState};
use crate::usage::{Counts, Event, History, Totals};

const TABLES: &str = "relid oid, schemaname name, relname name, seq_scan int8, last_seq_scan timestamptz, \
    seq_tup_read int8, idx_scan int8, last_idx_scan timestamptz, idx_tup_fetch int8, n_tup_ins int8, \
    n_tup_upd int8, n_tup_del int8, n_tup_hot_upd int8, n_tup_newpage_upd int8, n_live_tup int8, \
    n_dead_tup int8 = 0, n_mod_since_analyze int8, n_ins_since_vacuum int8, \
    last_vacuum timestamptz, last_autovacuum timestamptz = null, last_analyze timestamptz, \
    last_autoanalyze timestamptz, vacuum_count int8, autovacuum_count int8 = 0, analyze_count int8, \
    autoanalyze_count int8, total_vacuum_time float8, total_autovacuum_time float8 = 0, \
    total_analyze_time float8, total_autoanalyze_time float8";

const INDEXES: &str = "relid oid, indexrelid oid, schemaname name, relname name, indexrelname name, idx_scan int8, \
    last_idx_scan timestamptz, idx_tup_read int8, idx_tup_fetch int8";

const TABLE_PAGES: &str = "relid oid, schemaname name, relname name, heap_blks_read int8, heap_blks_hit int8, \
    idx_blks_read int8, idx_blks_hit int8, toast_blks_read int8 = null, toast_blks_hit int8 = null, \
    tidx_blks_read int8 = null, tidx_blks_hit int8 = null";

const INDEX_PAGES: &str = "relid oid, indexrelid oid, schemaname name, relname name, indexrelname name, \
    idx_blks_read int8, idx_blks_hit int8";

const SEQUENCE_PAGES: &str = "relid oid, schemaname name, relname name, blks_read int8, blks_hit int8";

/// The system's relations are computed and have no counts, so each `all` view is its `user` view.
pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_stat_all_tables",
        oid: 9210,
        row_type: 14_405,
        readers: Readers::Everyone,
        columns: TABLES,
        rows: tables,
    },
    View {
        name: "pg_stat_user_tables",
        oid: 9211,
        row_type: 14_465,
        readers: Readers::Everyone,
        columns: TABLES,
        rows: tables,
    },
    View {
        name: "pg_stat_sys_tables",
        oid: 9215,
        row_type: 14_453,
        readers: Readers::Everyone,
        columns: TABLES,
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_stat_all_indexes",
        oid: 9212,
        row_type: 14_401,
        readers: Readers::Everyone,
        columns: INDEXES,
        rows: indexes,
    },
    View {
        name: "pg_stat_user_indexes",
        oid: 9213,
        row_type: 14_461,
        readers: Readers::Everyone,
        columns: INDEXES,
        rows: indexes,
    },
    View {
        name: "pg_stat_sys_indexes",
        oid: 9216,
        row_type: 14_449,
        readers: Readers::Everyone,
        columns: INDEXES,
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_statio_all_tables",
        oid: 9217,
        row_type: 14_489,
        readers: Readers::Everyone,
        columns: TABLE_PAGES,
        rows: table_pages,
    },
    View {
        name: "pg_statio_user_tables",
        oid: 9218,
        row_type: 14_513,
        readers: Readers::Everyone,
        columns: TABLE_PAGES,
        rows: table_pages,
    },
    View {
        name: "pg_statio_sys_tables",
        oid: 9219,
        row_type: 14_501,
        readers: Readers::Everyone,
        columns: TABLE_PAGES,
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_statio_all_indexes",
        oid: 9220,
        row_type: 14_481,
        readers: Readers::Everyone,
        columns: INDEX_PAGES,
        rows: index_pages,
    },
    View {
        name: "pg_statio_user_indexes",
        oid: 9221,
        row_type: 14_505,
        readers: Readers::Everyone,
        columns: INDEX_PAGES,
        rows: index_pages,
    },
    View {
        name: "pg_statio_sys_indexes",
        oid: 9222,
        row_type: 14_493,
        readers: Readers::Everyone,
        columns: INDEX_PAGES,
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_statio_all_sequences",
        oid: 9223,
        row_type: 14_485,
        readers: Readers::Everyone,
        columns: SEQUENCE_PAGES,
        rows: sequence_pages,
    },
    View {
        name: "pg_statio_user_sequences",
        oid: 9224,
        row_type: 14_509,
        readers: Readers::Everyone,
        columns: SEQUENCE_PAGES,
        rows: sequence_pages,
    },
    View {
        name: "pg_statio_sys_sequences",
        oid: 9225,
        row_type: 14_497,
        readers: Readers::Everyone,
        columns: SEQUENCE_PAGES,
        rows: |_| Rows::new(),
    },
    View {
        name: "pg_stat_database",
        oid: 9214,
        row_type: 14_413,
        readers: Readers::Everyone,
        columns: "datid oid, datname name, numbackends int4, xact_commit int8, xact_rollback int8, \
            blks_read int8, blks_hit int8, tup_returned int8, tup_fetched int8, tup_inserted int8, \
            tup_updated int8, tup_deleted int8, conflicts int8 = 0, temp_files int8, temp_bytes int8, \
            deadlocks int8, checksum_failures int8 = null, checksum_last_failure timestamptz = null, \
            blk_read_time float8 = null, blk_write_time float8 = null, session_time float8, active_time float8 = null, \
            idle_in_transaction_time float8 = null, sessions int8, sessions_abandoned int8 = null, \
            sessions_fatal int8 = null, sessions_killed int8, parallel_workers_to_launch int8 = null, \
            parallel_workers_launched int8 = null, stats_reset timestamptz",
        rows: |state| state.cluster.databases().iter().map(|it| database(state, it)).collect(),
    },
    // These conflicts arise only on a standby.
    View {
        name: "pg_stat_database_conflicts",
        oid: 9226,
        row_type: 14_417,
        readers: Readers::Everyone,
        columns: "datid oid, datname name, confl_tablespace int8 = 0, confl_lock int8 = 0, confl_snapshot int8 = 0, \
            confl_bufferpin int8 = 0, confl_deadlock int8 = 0, confl_active_logicalslot int8 = 0",
        rows: |state| state.cluster.databases().iter().map(|it| row![it.oid, name_of(it)]).collect(),
    },
    View {
        name: "pg_stat_wal",
        oid: 9227,
        row_type: 14_469,
        readers: Readers::Everyone,
        columns: "wal_records int8 = null, wal_fpi int8 = 0, wal_bytes numeric, wal_buffers_full int8 = null, \
            stats_reset timestamptz = null",
        rows: |state| vec![row![cottle_types::Numeric::from(state.cluster.storage.counters().log_bytes as i64)]],
    },
    View {
        name: "pg_stat_checkpointer",
        oid: 9228,
        row_type: 14_409,
        readers: Readers::Everyone,
        columns: "num_timed int8 = null, num_requested int8 = null, num_done int8, restartpoints_timed int8 = 0, \
            restartpoints_req int8 = 0, restartpoints_done int8 = 0, write_time float8 = null, sync_time float8 = null, \
            buffers_written int8 = null, slru_written int8 = 0, stats_reset timestamptz = null",
        rows: |state| vec![row![state.cluster.storage.counters().checkpoints as i64]],
    },
];

/// The users' tables that hold rows.
fn stored(catalog: &Catalog) -> impl Iterator<Item = &Relation> {
    let relations = catalog.objects().filter_map(|object| catalog.relation(object.oid()));
    relations.map(|relation| &**relation).filter(|it| it.table.heap().is_some() && it.table.schema != PG_CATALOG)
}

fn history(state: &SessionState, catalog: &Catalog, oid: Oid) -> History {
    let ledger = &state.backend.database.usage;
    catalog.object(oid).map(|object| ledger.history(&state.cluster.storage, object)).unwrap_or_default()
}

fn last_scan(counts: Counts) -> Option<i64> {
    Some(counts.last_scan).filter(|time| *time != 0)
}

/// `describe` gets a table's history, and the sum over its indexes if it has any.
fn each_table(state: &SessionState, describe: impl Fn(&Relation, History, Option<Counts>) -> Vec<Value>) -> Rows {
    let catalog = state.catalog();
    let row = |relation: &Relation| {
        let (table, indexes) = (&relation.table, relation.all_indexes());
        let indexed = indexes.map(|index| history(state, &catalog, index.oid).counts).reduce(Counts::plus);
        let names = row![table.oid, catalog.object(table.schema).map(Object::name), &*table.name];
        [names, describe(relation, history(state, &catalog, table.oid), indexed)].concat()
    };
    stored(&catalog).map(row).collect()
}

fn each_index(state: &SessionState, describe: fn(Counts) -> Vec<Value>) -> Rows {
    let (catalog, mut rows) = (state.catalog(), Rows::new());
    for relation in stored(&catalog) {
        let (table, schema) = (&relation.table, catalog.object(relation.table.schema).map(Object::name));
        for index in relation.all_indexes() {
            let names = row![table.oid, index.oid, schema, &*table.name, &*index.name];
            rows.push([names, describe(history(state, &catalog, index.oid).counts)].concat());
        }
    }
    rows
}

fn tables(state: &SessionState) -> Rows {
    each_table(state, |relation, history, indexed| {
        let own = history.counts;
        let mut row = row![
            own[Use::Scans],
            last_scan(own),
            own[Use::Read],
            indexed.map(|counts| counts[Use::Scans]),
            indexed.and_then(last_scan),
            indexed.map(|counts| counts[Use::Fetched] + own[Use::Fetched]),
            own[Use::Inserts],
            own[Use::Updates],
            own[Use::Deletes],
            own[Use::Updates] - own[Use::KeyUpdates],
            own[Use::MovingUpdates],
            relation.table.heap().map(|heap| state.size(heap).rows as i64),
            own.changes() - history.changes_when_analyzed,
            own[Use::Inserts] - history.inserts_when_vacuumed,
        ];
        row.extend(history.upkeep.map(|runs| runs.last.into()));
        row.extend(history.upkeep.map(|runs| runs.count.into()));
        row.extend(history.upkeep.map(|runs| runs.milliseconds.into()));
        row
    })
}

fn indexes(state: &SessionState) -> Rows {
    each_index(state, |counts| row![counts[Use::Scans], last_scan(counts), counts[Use::Read], counts[Use::Fetched]])
}

fn pages(counts: Counts) -> Vec<Value> {
    row![counts[Use::PagesRead], counts[Use::PagesHit]]
}

fn table_pages(state: &SessionState) -> Rows {
    each_table(state, |_, own, indexed| [pages(own.counts), indexed.map_or(vec![Value::Null; 2], pages)].concat())
}

fn index_pages(state: &SessionState) -> Rows {
    each_index(state, pages)
}

fn sequence_pages(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let describe = |sequence: &Object| {
        let names = row![sequence.oid(), catalog.object(sequence.schema()).map(Object::name), sequence.name()];
        [names, pages(history(state, &catalog, sequence.oid()).counts)].concat()
    };
    catalog.objects().filter(|object| matches!(object, Object::Sequence(_))).map(describe).collect()
}

fn name_of(database: &Database) -> Option<String> {
    database.catalog().0.own_database().map(|own| own.name.clone())
}

fn database(state: &SessionState, database: &Arc<Database>) -> Vec<Value> {
    let Totals { counts, events, reset_at } = database.usage.totals(&state.cluster.storage, &database.catalog().0);
    let events = |event: Event| events[event as usize];
    row![
        database.oid,
        name_of(database),
        state.cluster.backends().iter().filter(|backend| backend.database.oid == database.oid).count(),
        events(Event::Commit),
        events(Event::Rollback),
        counts[Use::PagesRead],
        counts[Use::PagesHit],
        counts[Use::Read],
        counts[Use::Fetched],
        counts[Use::Inserts],
        counts[Use::Updates],
        counts[Use::Deletes],
        events(Event::SpillFile),
        events(Event::SpillByte),
        events(Event::Deadlock),
        events(Event::SessionMicrosecond) as f64 / 1000.0,
        events(Event::Session),
        events(Event::KilledSession),
        reset_at.unwrap_or(state.cluster.started),
    ]
}

/// Of the whole database, or of the object that the argument names.
fn reset(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    if !state.is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to reset statistics");
    }
    let (ledger, storage) = (&state.backend.database.usage, &state.cluster.storage);
    let catalog = state.backend.database.catalog().0;
    match arguments.optional(0).map(|_| catalog.object(arguments.oid(0))) {
        None => ledger.reset(storage, &catalog),
        Some(object) => object.into_iter().for_each(|object| ledger.reset_object(storage, object)),
    }
    out.put(())
}

/// Puts one figure from the history of the table or index that the argument names.
fn figure(state: &SessionState, a: &Row<'_>, out: &mut Column, pick: fn(Counts) -> i64) -> Result<()> {
    out.put(pick(history(state, &state.catalog(), a.oid(0)).counts))
}

const FIGURES: &[(&str, SessionRowFunction)] = &[
    ("numscans", |state, a, out| figure(state, a, out, |counts| counts[Use::Scans])),
    ("tuples_returned", |state, a, out| figure(state, a, out, |counts| counts[Use::Read])),
    ("tuples_fetched", |state, a, out| figure(state, a, out, |counts| counts[Use::Fetched])),
    ("tuples_inserted", |state, a, out| figure(state, a, out, |counts| counts[Use::Inserts])),
    ("tuples_updated", |state, a, out| figure(state, a, out, |counts| counts[Use::Updates])),
    ("tuples_deleted", |state, a, out| figure(state, a, out, |counts| counts[Use::Deletes])),
    ("tuples_hot_updated", |state, a, out| {
        figure(state, a, out, |counts| counts[Use::Updates] - counts[Use::KeyUpdates])
    }),
    ("blocks_fetched", |state, a, out| figure(state, a, out, |counts| counts[Use::PagesRead] + counts[Use::PagesHit])),
    ("blocks_hit", |state, a, out| figure(state, a, out, |counts| counts[Use::PagesHit])),
    ("live_tuples", |state, a, out| {
        let heap = state.catalog().relation(a.oid(0)).and_then(|relation| relation.table.heap());
        out.put(heap.map_or(0, |heap| state.size(heap).rows as i64))
    }),
    // Purge leaves none for a vacuum to find.
    ("dead_tuples", |_, _, out| out.put(0_i64)),
];

pub(super) fn declare(builder: &mut Builder) {
    for (name, function) in FIGURES {
        builder.session_scalar(format!("pg_stat_get_{name}(oid) int8").leak(), *function).stable();
    }
    builder.session_scalar("pg_stat_reset() void", reset).volatile();
    builder.session_scalar("pg_stat_reset_single_table_counters(oid) void", reset).volatile();
    // Counts are never held back or cached, so these have nothing to do.
    builder.scalar("pg_stat_clear_snapshot() void", |_, out| out.put(())).volatile();
    builder.scalar("pg_stat_force_next_flush() void", |_, out| out.put(())).volatile();
}
