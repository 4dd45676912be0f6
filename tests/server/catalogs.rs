//! What holds for every system relation.

use crate::harness::{TestServer, outcome, run};

#[tokio::test]
async fn every_system_relation_can_be_read_and_a_look_up_finds_what_a_scan_finds() {
    let server = TestServer::start();
    let client = server.connect().await;
    run(&client, include_str!("../clients/rich_schema.sql")).await;
    for relation in outcome(&client, "SELECT oid::regclass FROM pg_class WHERE oid < 16384").await.split(", ") {
        run(&client, &format!("SELECT count(r::text) FROM {relation} r")).await;
    }
    let owned = "SELECT pg_describe_object(classid, objid, objsubid), deptype FROM pg_shdepend WHERE refobjid = $$\"Audit team\"$$::regrole";
    assert_eq!(outcome(&client, owned).await, "column email of table customer|a");
    let keys = "SELECT relname, attname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE c.oid < 9000 AND attnum > 0 AND atttypid IN ('oid'::regtype, 'name'::regtype)
        AND relname NOT IN ('pg_operator', 'pg_cast')";
    for (catalog, key) in outcome(&client, keys).await.split(", ").filter_map(|pair| pair.split_once('|')) {
        let sample = if catalog == "pg_proc" { "ORDER BY max(oid) DESC LIMIT 20" } else { "" };
        let differences = format!(
            "SELECT k FROM (SELECT {key}, count(*) FROM {catalog} GROUP BY 1 {sample}) scanned (k, n)
            WHERE k IS NOT NULL AND n <> (SELECT count(*) FROM (SELECT FROM {catalog} WHERE {key} = k OFFSET 0) found)"
        );
        assert_eq!(outcome(&client, &differences).await, "", "{catalog}.{key}");
    }
}

#[tokio::test]
async fn catalogs_follow_a_transactions_snapshot() {
    let server = TestServer::start();
    let (reader, writer) = (server.connect().await, server.connect().await);
    let count = "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'";
    assert_eq!(outcome(&reader, &format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {count}")).await, "0");
    run(&writer, "CREATE TABLE later (n int)").await;
    assert_eq!(outcome(&reader, &format!("{count}; COMMIT; {count}")).await, "0, 1");
}

#[tokio::test]
async fn pg_depend_follows_a_transactions_own_changes() {
    let server = TestServer::start();
    let count = "SELECT count(*) FROM pg_depend WHERE classid::int = 2604";
    let steps =
        format!("BEGIN; {count}; SAVEPOINT s; CREATE TABLE t (n int DEFAULT 1); {count}; ROLLBACK TO s; {count}");
    assert_eq!(outcome(&server.connect().await, &steps).await, "0, 1, 0");
}

#[tokio::test]
async fn built_ins_have_postgresqls_oids_and_no_two_share_one() {
    let server = TestServer::start();
    let client = server.connect().await;
    let known = "SELECT 177::regproc, 'count()'::regprocedure::oid, '=(int4,int4)'::regoperator::oid, typinput::oid
        FROM pg_type WHERE typname = '_int4'";
    assert_eq!(outcome(&client, known).await, "int4pl|2803|96|750");
    run(&client, "CREATE EXTENSION citext; CREATE EXTENSION pgcrypto; CREATE EXTENSION \"uuid-ossp\"").await;
    let numbered = "SELECT relname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE attname = 'oid' AND relkind = 'r' AND relnamespace = 'pg_catalog'::regnamespace";
    for catalog in outcome(&client, numbered).await.split(", ") {
        assert_eq!(outcome(&client, &format!("SELECT oid FROM {catalog} GROUP BY 1 HAVING count(*) > 1")).await, "");
    }
}

#[tokio::test]
async fn an_exported_snapshot_lasts_as_long_as_its_transaction() {
    let server = TestServer::start();
    let (exporter, importer) = (server.connect().await, server.connect().await);
    run(&importer, "CREATE TABLE t (n int); INSERT INTO t VALUES (1)").await;
    let name = outcome(&exporter, "BEGIN; INSERT INTO t VALUES (10); SELECT pg_export_snapshot()").await;
    run(&importer, "INSERT INTO t VALUES (100)").await;
    let import = format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{name}'");
    run(&importer, &import).await;
    run(&exporter, "COMMIT").await;
    assert_eq!(outcome(&importer, "SELECT sum(n) FROM t; COMMIT").await, "1");
    assert_eq!(outcome(&importer, &import).await, "42704");
}
