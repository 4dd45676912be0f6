//! How much each table, index and database has been used since the server started. What is not counted is NULL.

use cottle_catalog::{Catalog, Object, PG_CATALOG, Relation};
use cottle_storage::Use;
use cottle_types::Value;

use super::{Rows, View, row};
use crate::session::State;

const TABLE_COLUMNS: &str = "relid oid, schemaname name, relname name, seq_scan int8, last_seq_scan timestamptz = null, \
    seq_tup_read int8 = null, idx_scan int8, last_idx_scan timestamptz = null, idx_tup_fetch int8, n_tup_ins int8, \
    n_tup_upd int8, n_tup_del int8, n_tup_hot_upd int8 = null, n_tup_newpage_upd int8 = null, n_live_tup int8, \
    n_dead_tup int8 = 0, n_mod_since_analyze int8 = null, n_ins_since_vacuum int8 = null, \
    last_vacuum timestamptz = null, last_autovacuum timestamptz = null, last_analyze timestamptz = null, \
    last_autoanalyze timestamptz = null, vacuum_count int8 = 0, autovacuum_count int8 = 0, analyze_count int8 = null, \
    autoanalyze_count int8 = null, total_vacuum_time float8 = 0, total_autovacuum_time float8 = 0, \
    total_analyze_time float8 = null, total_autoanalyze_time float8 = null";

const INDEX_COLUMNS: &str = "relid oid, indexrelid oid, schemaname name, relname name, indexrelname name, idx_scan int8, \
    last_idx_scan timestamptz = null, idx_tup_read int8, idx_tup_fetch int8 = null";

pub(super) const VIEWS: &[View] = &[
    View { name: "pg_stat_all_tables", oid: 9210, columns: TABLE_COLUMNS, rows: tables },
    View { name: "pg_stat_user_tables", oid: 9211, columns: TABLE_COLUMNS, rows: tables },
    View { name: "pg_stat_all_indexes", oid: 9212, columns: INDEX_COLUMNS, rows: indexes },
    View { name: "pg_stat_user_indexes", oid: 9213, columns: INDEX_COLUMNS, rows: indexes },
    View {
        name: "pg_stat_database",
        oid: 9214,
        columns: "datid oid, datname name, numbackends int4, xact_commit int8 = null, xact_rollback int8 = null, \
            blks_read int8 = null, blks_hit int8 = null, tup_returned int8 = null, tup_fetched int8, tup_inserted int8, \
            tup_updated int8, tup_deleted int8, conflicts int8 = 0, temp_files int8 = null, temp_bytes int8 = null, \
            deadlocks int8 = null, stats_reset timestamptz",
        rows: databases,
    },
];

/// The users' tables that hold rows.
fn stored(catalog: &Catalog) -> impl Iterator<Item = &Relation> {
    let relations = catalog.objects().filter_map(|object| catalog.relation(object.oid()));
    relations.map(|relation| &**relation).filter(|it| it.table.heap().is_some() && it.table.schema != PG_CATALOG)
}

fn of_heap(state: &State, relation: &Relation, what: Use) -> i64 {
    let heap = relation.table.heap().and_then(|heap| state.cluster.storage.heap(heap).ok());
    heap.map_or(0, |heap| heap.usage().get(what) as i64)
}

/// One count for each index.
fn of_trees(state: &State, relation: &Relation, what: Use) -> Vec<i64> {
    let trees = relation.all_indexes().map(|index| state.cluster.storage.tree(index.tree));
    trees.map(|tree| tree.map_or(0, |tree| tree.usage().get(what) as i64)).collect()
}

fn tables(state: &State) -> Rows {
    let catalog = state.catalog();
    let describe = |relation: &Relation| {
        let (table, own) = (&relation.table, |what| of_heap(state, relation, what));
        let indexed = |what| of_trees(state, relation, what).into_iter().reduce(|a, b| a + b);
        let live = table.heap().map(|heap| cottle_catalog::Segments::size(state, heap).rows as i64);
        let schema = catalog.object(table.schema).map(Object::name);
        let written = [Use::Inserts, Use::Updates, Use::Deletes].map(|what| Value::Int(own(what)));
        let read =
            row![table.oid, schema, &*table.name, own(Use::Scans), indexed(Use::Scans), indexed(Use::EntriesRead)];
        [read, written.into(), row![live]].concat()
    };
    stored(&catalog).map(describe).collect()
}

fn indexes(state: &State) -> Rows {
    let (catalog, mut rows) = (state.catalog(), Rows::new());
    for relation in stored(&catalog) {
        let (table, schema) = (&relation.table, catalog.object(relation.table.schema).map(Object::name));
        let counts = of_trees(state, relation, Use::Scans).into_iter().zip(of_trees(state, relation, Use::EntriesRead));
        for (index, (scans, entries)) in relation.all_indexes().zip(counts) {
            rows.push(row![table.oid, index.oid, schema, &*table.name, &*index.name, scans, entries]);
        }
    }
    rows
}

fn databases(state: &State) -> Rows {
    let (all, backends) = (state.cluster.databases(), state.cluster.backends());
    let describe = |database: std::sync::Arc<crate::cluster::Database>| {
        let catalog = database.catalog().0;
        let written = |what| stored(&catalog).map(|relation| of_heap(state, relation, what)).sum::<i64>();
        row![
            database.oid,
            catalog.own_database().map(|own| own.name.clone()),
            backends.iter().filter(|backend| backend.database.oid == database.oid).count(),
            stored(&catalog).flat_map(|relation| of_trees(state, relation, Use::EntriesRead)).sum::<i64>(),
            written(Use::Inserts),
            written(Use::Updates),
            written(Use::Deletes),
            state.cluster.started,
        ]
    };
    all.into_iter().map(describe).collect()
}
