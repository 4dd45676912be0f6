//! The counts in `pg_stat_user_tables` and its kin.

use crate::harness::{TestServer, connect, outcome, run, until};

const TABLE: &str = "CREATE TABLE t (n int PRIMARY KEY, m int); INSERT INTO t SELECT generate_series(1, 5000)";

#[tokio::test]
async fn scans_and_writes_are_counted() {
    let server = TestServer::start();
    let client = server.connect().await;
    let table = async |columns: &str| outcome(&client, &format!("SELECT {columns} FROM pg_stat_user_tables")).await;
    run(&client, TABLE).await;
    assert_eq!(table("last_seq_scan, last_idx_scan").await, "NULL|NULL");
    run(&client, "UPDATE t SET m = 1 WHERE n = 1; UPDATE t SET n = 0 WHERE n = 4; DELETE FROM t WHERE n IN (2, 3)")
        .await;
    run(&client, "SELECT sum(m) FROM t").await;
    assert_eq!(table("seq_scan, seq_tup_read, idx_scan, idx_tup_fetch").await, "1|4998|3|4");
    assert_eq!(table("n_tup_ins, n_tup_upd, n_tup_hot_upd, n_tup_del, n_live_tup").await, "5000|2|1|2|4998");
    assert_eq!(table("last_idx_scan < last_seq_scan AND last_seq_scan < now()").await, "t");
    let index = "SELECT indexrelname, idx_scan, idx_tup_read, idx_tup_fetch FROM pg_stat_user_indexes";
    assert_eq!(outcome(&client, index).await, "t_pkey|3|4|4");
    let asked = "SELECT pg_stat_get_numscans('t_pkey'::regclass), pg_stat_get_tuples_deleted('t'::regclass)";
    assert_eq!(outcome(&client, asked).await, "3|2");
    assert_eq!(outcome(&client, "SELECT heap_blks_hit > 0, idx_blks_hit > 0 FROM pg_statio_user_tables").await, "t|t");

    assert_eq!(table("autoanalyze_count, analyze_count, n_mod_since_analyze, n_ins_since_vacuum").await, "1|0|2|5000");
    run(&client, "VACUUM ANALYZE t").await;
    assert_eq!(table("vacuum_count, analyze_count, n_mod_since_analyze, n_ins_since_vacuum").await, "1|1|0|0");
}

#[tokio::test]
async fn counts_outlast_a_truncation_and_a_drop_until_they_are_reset() {
    let server = TestServer::start();
    let client = server.connect().await;
    let inserted = "SELECT (SELECT n_tup_ins FROM pg_stat_user_tables), tup_inserted
        FROM pg_stat_database WHERE datname = 'postgres'";
    run(&client, TABLE).await;
    for (statement, expected) in [
        ("TRUNCATE t; INSERT INTO t VALUES (1)", "5001|5001"),
        ("SELECT pg_stat_reset_single_table_counters('t'::regclass)", "0|5001"),
        ("INSERT INTO t VALUES (2)", "1|5002"),
        ("SELECT pg_stat_reset(); INSERT INTO t VALUES (3)", "1|1"),
        ("DROP TABLE t", "NULL|1"),
    ] {
        run(&client, statement).await;
        assert_eq!(outcome(&client, inserted).await, expected, "{statement}");
    }
    assert_eq!(outcome(&client, "CREATE ROLE r; SET ROLE r; SELECT pg_stat_reset()").await, "42501");
}

#[tokio::test]
async fn a_database_counts_its_transactions_sessions_and_spills() {
    let server = TestServer::start();
    let watcher = server.connect().await;
    run(&watcher, "CREATE DATABASE other").await;
    let client = connect(server.port(), "other").await.unwrap();
    run(&client, "SET work_mem = '64kB'; SELECT n FROM generate_series(1, 50000) n ORDER BY -n OFFSET 50000").await;
    for failing in ["SELECT 1 / 0", "BEGIN; SELECT 1 / 0", "BEGIN; SAVEPOINT s; SELECT 1 / 0"] {
        assert_eq!(outcome(&client, failing).await, "22012");
        if failing.starts_with("BEGIN") {
            run(&client, "ROLLBACK").await;
        }
    }
    drop(client);
    let counts = "SELECT numbackends, xact_commit, xact_rollback, temp_files > 0, temp_bytes > 50000, sessions,
        session_time > 0 FROM pg_stat_database WHERE datname = 'other'";
    until(&watcher, counts, "0|1|3|t|t|1|t").await;
}
