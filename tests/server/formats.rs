//! A data directory of every released format opens whole.

use std::process::Command;

use crate::harness::{TestServer, connect, outcome};

#[tokio::test]
async fn format_1_opens_and_finishes_its_log() {
    let data = tempfile::tempdir().unwrap();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.tar.gz");
    assert!(Command::new("tar").args(["-xzf", fixture, "-C"]).arg(data.path()).status().unwrap().success());
    let server = TestServer::open(data, &[]);
    let client = server.connect().await;
    for (sql, expected) in [
        (
            "select count(*), sum(id), sum(twice), (select min(origin) from value), max(length(name)) from item",
            "601|221301|1202|home|2400",
        ),
        ("select count(*) from item where name in ('uncommitted', 'undone')", "0"),
        ("select to_regclass('uncommitted'), to_regclass('undone'), count from total", "NULL|NULL|1000"),
        (
            "select a, b, c, d, e, f, g, h, i from value where a",
            r"t|-2|9007199254740993|1.5|-0.1|12345678901234567890.0123|é|x  |\x00ff",
        ),
        (
            "select j, k, l, m, n, o from value where a",
            "2024-02-29|01:02:03.4|01:02:00+05:30|1999-12-31 23:59:59|2023-12-31 23:00:00+00|1 year 2 days 00:00:03",
        ),
        (
            "select p, q, r, s, t, u, v, w = repeat('large ', 5000) from value where a",
            r#"00112233-4455-6677-8899-aabbccddeeff|{"k": [1.0, null, "s"]}|192.0.2.1/24|high|(1,y)|{{1,NULL},{3,4}}|{"b" : 1}|t"#,
        ),
        ("insert into shop.sale values (1) returning note", "sale of 1"),
        ("select name from shop.names order by 1", "item 1, item 500"),
        ("insert into shop.sale values (600)", "23503"),
        ("update item set stock = 0", "23514"),
        ("select nextval('item_id_seq') > 1002", "t"),
        (
            "select has_table_privilege('reader', 'item', 'select'), has_table_privilege('reader', 'item', 'insert')",
            "t|f",
        ),
    ] {
        assert_eq!(outcome(&client, sql).await, expected, "{sql}");
    }
    assert_eq!(crate::security::log_in(server.port(), "reader", "fixture").await.err(), None);
    connect(server.port(), "second").await.unwrap();
    // Definitions that change are written in the present encoding, beside the others.
    for sql in
        ["alter table item add note text", "alter role reader connection limit 3", "create database plain locale 'C'"]
    {
        client.batch_execute(sql).await.unwrap();
    }
    server.server.stop().unwrap();
    assert_eq!(
        std::fs::read_to_string(server.data.path().join("format")).unwrap(),
        "Cottle data directory, format 2\n"
    );
    let server = TestServer::open(server.data, &[]);
    let client = server.connect().await;
    for (sql, expected) in [
        ("select distinct format from cottle_catalog order by 1", "1, 2"),
        ("select count(*), count(note) from item", "601|0"),
        ("select rolconnlimit from pg_roles where rolname = 'reader'", "3"),
        ("select datcollate from pg_database where datname in ('plain', 'second') order by datname", "C, C.UTF-8"),
    ] {
        assert_eq!(outcome(&client, sql).await, expected, "{sql}");
    }
    server.server.stop().unwrap();
    assert_eq!(cottle::check(server.data.path(), |_, _| {}).unwrap().faults, [""; 0]);
}
