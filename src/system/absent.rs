//! The catalogs of features that Cottle lacks. Clients query them all the same, and find nothing.

use super::{Readers, Rows, View};

const fn empty(name: &'static str, oid: u32, row_type: u32, columns: &'static str) -> View {
    View { name, oid, row_type, readers: Readers::Everyone, columns, rows: |_| Rows::new() }
}

/// One that would hold secrets.
const fn secret(name: &'static str, oid: u32, row_type: u32, columns: &'static str) -> View {
    View { readers: Readers::Superusers, ..empty(name, oid, row_type, columns) }
}

/// `track_functions` is always `none`.
const FUNCTION_CALLS: &str =
    "funcid oid, schemaname name, funcname name, calls int8, total_time float8, self_time float8";

#[rustfmt::skip]
pub(super) const VIEWS: &[View] = &[
    empty("pg_amop", 2602, 14_133, "oid oid, amopfamily oid, amoplefttype oid, amoprighttype oid, amopstrategy int2, \
        amoppurpose char, amopopr oid, amopmethod oid, amopsortfamily oid"),
    empty("pg_amproc", 2603, 14_137, "oid oid, amprocfamily oid, amproclefttype oid, amprocrighttype oid, \
        amprocnum int2, amproc regproc"),
    empty("pg_conversion", 2607, 14_181, "oid oid, conname name, connamespace oid, conowner oid, conforencoding int4, \
        contoencoding int4, conproc regproc, condefault bool"),
    empty("pg_event_trigger", 3466, 14_213, "oid oid, evtname name, evtevent name, evtowner oid, evtfoid oid, \
        evtenabled char, evttags _text"),
    empty("pg_foreign_data_wrapper", 2328, 14_221, "oid oid, fdwname name, fdwowner oid, fdwhandler oid, \
        fdwvalidator oid, fdwacl _aclitem, fdwoptions _text"),
    empty("pg_foreign_server", 1417, 14_225, "oid oid, srvname name, srvowner oid, srvfdw oid, srvtype text, \
        srvversion text, srvacl _aclitem, srvoptions _text"),
    empty("pg_foreign_table", 3118, 14_229, "ftrelid oid, ftserver oid, ftoptions _text"),
    empty("pg_inherits", 2611, 14_245, "inhrelid oid, inhparent oid, inhseqno int4, inhdetachpending bool"),
    empty("pg_largeobject", 2613, 14_257, "loid oid, pageno int4, data bytea"),
    empty("pg_largeobject_metadata", 2995, 14_261, "oid oid, lomowner oid, lomacl _aclitem"),
    empty("pg_opfamily", 2753, 14_285, "oid oid, opfmethod oid, opfname name, opfnamespace oid, opfowner oid"),
    empty("pg_parameter_acl", 6243, 14_289, "oid oid, parname text, paracl _aclitem"),
    empty("pg_partitioned_table", 3350, 14_293, "partrelid oid, partstrat char, partnatts int2, partdefid oid, \
        partattrs int2vector, partclass oidvector, partcollation oidvector, partexprs pg_node_tree"),
    empty("pg_policy", 3256, 14_301, "oid oid, polname name, polrelid oid, polcmd char, polpermissive bool, \
        polroles _oid, polqual pg_node_tree, polwithcheck pg_node_tree"),
    empty("pg_publication", 6104, 14_317, "oid oid, pubname name, pubowner oid, puballtables bool, pubinsert bool, \
        pubupdate bool, pubdelete bool, pubtruncate bool, pubviaroot bool, pubgencols char"),
    empty("pg_publication_namespace", 6237, 14_321, "oid oid, pnpubid oid, pnnspid oid"),
    empty("pg_publication_rel", 6106, 14_325, "oid oid, prpubid oid, prrelid oid, prqual pg_node_tree, \
        prattrs int2vector"),
    empty("pg_replication_origin", 6000, 14_337, "roident oid, roname text"),
    empty("pg_seclabel", 3596, 14_361, "objoid oid, classoid oid, objsubid int4, provider text, label text"),
    empty("pg_shseclabel", 3592, 14_393, "objoid oid, classoid oid, provider text, label text"),
    empty("pg_statistic_ext", 3381, 14_517, "oid oid, stxrelid oid, stxname name, stxnamespace oid, stxowner oid, \
        stxkeys int2vector, stxstattarget int2, stxkind _char, stxexprs pg_node_tree"),
    empty("pg_subscription", 6100, 14_533, "oid oid, subdbid oid, subskiplsn pg_lsn, subname name, subowner oid, \
        subenabled bool, subbinary bool, substream char, subtwophasestate char, subdisableonerr bool, \
        subpasswordrequired bool, subrunasowner bool, subfailover bool, subconninfo text, subslotname name, \
        subsynccommit text, subpublications _text, suborigin text"),
    empty("pg_subscription_rel", 6102, 14_537, "srsubid oid, srrelid oid, srsubstate char, srsublsn pg_lsn"),
    empty("pg_transform", 3576, 14_557, "oid oid, trftype oid, trflang oid, trffromsql regproc, trftosql regproc"),
    empty("pg_ts_config", 3602, 14_565, "oid oid, cfgname name, cfgnamespace oid, cfgowner oid, cfgparser oid"),
    empty("pg_ts_config_map", 3603, 14_569, "mapcfg oid, maptokentype int4, mapseqno int4, mapdict oid"),
    empty("pg_ts_dict", 3600, 14_573, "oid oid, dictname name, dictnamespace oid, dictowner oid, dicttemplate oid, \
        dictinitoption text"),
    empty("pg_ts_parser", 3601, 14_577, "oid oid, prsname name, prsnamespace oid, prsstart regproc, prstoken regproc, \
        prsend regproc, prsheadline regproc, prslextype regproc"),
    empty("pg_ts_template", 3764, 14_581, "oid oid, tmplname name, tmplnamespace oid, tmplinit regproc, \
        tmpllexize regproc"),
    secret("pg_user_mapping", 1418, 14_593, "oid oid, umuser oid, umserver oid, umoptions _text"),
    empty("pg_policies", 9300, 14_297,
        "schemaname name, tablename name, policyname name, permissive text, roles _name, \
        cmd text, qual text, with_check text"),
    empty("pg_prepared_xacts", 9301, 14_309, "transaction xid, gid text, prepared timestamptz, owner name, \
        database name"),
    empty("pg_publication_tables", 9302, 14_329, "pubname name, schemaname name, tablename name, attnames _name, \
        rowfilter text"),
    empty("pg_replication_slots", 9303, 14_345,
        "slot_name name, plugin name, slot_type text, datoid oid, database name, \
        temporary bool, active bool, active_pid int4, xmin xid, catalog_xmin xid, restart_lsn pg_lsn, \
        confirmed_flush_lsn pg_lsn, wal_status text, safe_wal_size int8, two_phase bool, two_phase_at pg_lsn, \
        inactive_since timestamptz, conflicting bool, invalidation_reason text, failover bool, synced bool"),
    empty("pg_rules", 9304, 14_357, "schemaname name, tablename name, rulename name, definition text"),
    empty("pg_seclabels", 9305, 14_365, "objoid oid, classoid oid, objsubid int4, objtype text, objnamespace oid, \
        objname text, provider text, label text"),
    empty("pg_stat_replication", 9306, 14_433, "pid int4, usesysid oid, usename name, application_name text, \
        client_addr inet, client_hostname text, client_port int4, backend_start timestamptz, backend_xmin xid, \
        state text, sent_lsn pg_lsn, write_lsn pg_lsn, flush_lsn pg_lsn, replay_lsn pg_lsn, write_lag interval, \
        flush_lag interval, replay_lag interval, sync_priority int4, sync_state text, reply_time timestamptz"),
    empty("pg_user_mappings", 9307, 14_597, "umid oid, srvid oid, srvname name, umuser oid, usename name, \
        umoptions _text"),
    empty("pg_replication_origin_status", 9308, 14_341,
        "local_id oid, external_id text, remote_lsn pg_lsn, local_lsn pg_lsn"),
    empty("pg_stat_progress_basebackup", 9309, 14_425, "pid int4, phase text, backup_total int8, backup_streamed int8, \
        tablespaces_total int8, tablespaces_streamed int8"),
    empty("pg_stat_progress_vacuum", 9310, 14_429, "pid int4, datid oid, datname name, relid oid, phase text, \
        heap_blks_total int8, heap_blks_scanned int8, heap_blks_vacuumed int8, index_vacuum_count int8, \
        max_dead_tuple_bytes int8, dead_tuple_bytes int8, num_dead_item_ids int8, indexes_total int8, \
        indexes_processed int8, delay_time float8"),
    empty("pg_stat_replication_slots", 9311, 14_437,
        "slot_name text, spill_txns int8, spill_count int8, spill_bytes int8, \
        stream_txns int8, stream_count int8, stream_bytes int8, total_txns int8, total_bytes int8, \
        stats_reset timestamptz"),
    empty("pg_stat_subscription", 9312, 14_445, "subid oid, subname name, worker_type text, pid int4, leader_pid int4, \
        relid oid, received_lsn pg_lsn, last_msg_send_time timestamptz, last_msg_receipt_time timestamptz, \
        latest_end_lsn pg_lsn, latest_end_time timestamptz"),
    empty("pg_stat_user_functions", 9313, 14_457, FUNCTION_CALLS),
    empty("pg_stat_xact_user_functions", 9314, 14_477, FUNCTION_CALLS),
    empty("pg_stat_wal_receiver", 9315, 14_473,
        "pid int4, status text, receive_start_lsn pg_lsn, receive_start_tli int4, \
        written_lsn pg_lsn, flushed_lsn pg_lsn, received_tli int4, last_msg_send_time timestamptz, \
        last_msg_receipt_time timestamptz, latest_end_lsn pg_lsn, latest_end_time timestamptz, slot_name text, \
        sender_host text, sender_port int4, conninfo text"),
    secret("pg_statistic_ext_data", 3429, 14_521,
        "stxoid oid, stxdinherit bool, stxdndistinct text, stxddependencies text, \
        stxdmcv text, stxdexpr _text"),
    empty("pg_stats_ext", 9316, 14_529,
        "schemaname name, tablename name, statistics_schemaname name, statistics_name name, \
        statistics_owner name, attnames _name, exprs _text, kinds _char, inherited bool, n_distinct text, \
        dependencies text, most_common_vals _text, most_common_val_nulls _bool, most_common_freqs _float8, \
        most_common_base_freqs _float8"),
    empty("pg_aios", 9317, 14_721, "pid int4, io_id int4, io_generation int8, state text, operation text, off int8, \
        length int8, target text, handle_data_len int2, raw_result int4, result text, target_desc text, f_sync bool, \
        f_localmem bool, f_buffered bool"),
    secret("pg_hba_file_rules", 9318, 14_725,
        "rule_number int4, file_name text, line_number int4, type text, database _text, \
        user_name _text, address text, netmask text, auth_method text, options _text, error text"),
    empty("pg_ident_file_mappings", 9319, 14_729, "map_number int4, file_name text, line_number int4, map_name text, \
        sys_name text, pg_username text, error text"),
    empty("pg_stat_progress_analyze", 9320, 14_733, "pid int4, datid oid, datname name, relid oid, phase text, \
        sample_blks_total int8, sample_blks_scanned int8, ext_stats_total int8, ext_stats_computed int8, \
        child_tables_total int8, child_tables_done int8, current_child_table_relid oid, delay_time float8"),
    empty("pg_stat_progress_cluster", 9321, 14_737,
        "pid int4, datid oid, datname name, relid oid, command text, phase text, \
        cluster_index_relid oid, heap_tuples_scanned int8, heap_tuples_written int8, heap_blks_total int8, \
        heap_blks_scanned int8, index_rebuild_count int8"),
    empty("pg_stat_progress_copy", 9322, 14_741,
        "pid int4, datid oid, datname name, relid oid, command text, type text, \
        bytes_processed int8, bytes_total int8, tuples_processed int8, tuples_excluded int8, tuples_skipped int8"),
    empty("pg_stat_progress_create_index", 9323, 14_745,
        "pid int4, datid oid, datname name, relid oid, index_relid oid, \
        command text, phase text, lockers_total int8, lockers_done int8, current_locker_pid int8, blocks_total int8, \
        blocks_done int8, tuples_total int8, tuples_done int8, partitions_total int8, partitions_done int8"),
    empty("pg_stat_slru", 9324, 14_749,
        "name text, blks_zeroed int8, blks_hit int8, blks_read int8, blks_written int8, \
        blks_exists int8, flushes int8, truncates int8, stats_reset timestamptz"),
    empty("pg_stat_subscription_stats", 9325, 14_753, "subid oid, subname name, apply_error_count int8, \
        sync_error_count int8, confl_insert_exists int8, confl_update_origin_differs int8, confl_update_exists int8, \
        confl_update_missing int8, confl_delete_origin_differs int8, confl_delete_missing int8, \
        confl_multiple_unique_conflicts int8, stats_reset timestamptz"),
    empty("pg_stats_ext_exprs", 9326, 14_757, "schemaname name, tablename name, statistics_schemaname name, \
        statistics_name name, statistics_owner name, expr text, inherited bool, null_frac float4, avg_width int4, \
        n_distinct float4, most_common_vals text, most_common_freqs _float4, histogram_bounds text, \
        correlation float4, most_common_elems text, most_common_elem_freqs _float4, elem_count_histogram _float4"),
];
