//! A data directory, a backup and a log archive of every released format open whole.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{TestServer, connect, cottle, outcome};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn unpack(name: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        Command::new("tar").arg("-xzf").arg(fixture(name)).arg("-C").arg(folder.path()).status().unwrap().success()
    );
    folder
}

/// A data directory made from a backup, and from the commits that an archive adds to it.
fn restore(backup: &TempDir, archive: Option<&TempDir>) -> TempDir {
    let data = tempfile::tempdir().unwrap();
    let mut command = cottle();
    command.arg("restore").arg(backup.path()).arg("--data").arg(data.path());
    if let Some(archive) = archive {
        command.arg("--archive").arg(archive.path());
    }
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    data
}

/// Requires the answers that the server which wrote `data` gave, and a sound directory at each stop.
///
/// In a transcript each statement is followed by a line with `=>` and its answer. `\connect NAME` chooses the
/// database, and `\restart` restarts the server.
async fn replay(mut data: TempDir, transcript: &str) {
    let transcript = std::fs::read_to_string(fixture(transcript)).unwrap();
    let mut differences = Vec::new();
    for (restarts, run) in transcript.split("\\restart\n").enumerate() {
        let server = TestServer::open(data, &[]);
        for visit in run.split("\\connect ").skip(1) {
            let mut lines = visit.lines();
            let database = lines.next().unwrap();
            let client = connect(server.port(), database).await.unwrap();
            while let Some(sql) = lines.next() {
                let expected = lines.next().and_then(|line| line.strip_prefix("=>")).unwrap().trim();
                let actual = outcome(&client, sql).await.replace('\n', "\\n");
                if actual.trim() != expected {
                    differences.push(format!(
                        "in {database}, after {restarts} restarts: {sql}\nexpected: {expected}\n  actual: {actual}"
                    ));
                }
            }
        }
        server.server.stop().unwrap();
        data = server.data;
        differences.extend(cottle::check(data.path(), |_, _| {}).unwrap().faults);
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

#[tokio::test]
async fn a_format_1_directory_gives_the_same_answers() {
    replay(unpack("whole/format-1/directory.tar.gz"), "whole/format-1/final.answers").await;
}

#[tokio::test]
async fn a_format_1_backup_gives_the_same_answers() {
    let backup = unpack("whole/format-1/backup.tar.gz");
    replay(restore(&backup, None), "whole/format-1/backup.answers").await;
}

#[tokio::test]
async fn a_format_1_archive_brings_its_backup_up_to_the_last_commit() {
    let backup = unpack("whole/format-1/backup.tar.gz");
    let archive = unpack("whole/format-1/archive.tar.gz");
    replay(restore(&backup, Some(&archive)), "whole/format-1/final.answers").await;
}

#[tokio::test]
async fn an_upgraded_citext_can_be_created_and_dropped_like_any_extension() {
    let server = TestServer::open(unpack("whole/format-1/directory.tar.gz"), &[]);
    let schema = "select extnamespace::regnamespace from pg_extension where extname = 'citext'";
    let client = connect(server.port(), "never_created").await.unwrap();
    assert_eq!(outcome(&client, schema).await, "pg_catalog");
    client.batch_execute("create extension citext").await.unwrap();
    assert_eq!(outcome(&client, schema).await, "public");
    assert_eq!(outcome(&client, "create extension citext").await, "42710");
    assert_eq!(outcome(&client, "select 'a'::citext = 'A', folds from extremes").await, "t|t");

    let client = connect(server.port(), "rivals").await.unwrap();
    client.batch_execute("drop extension citext cascade; drop table citext; create extension citext").await.unwrap();
    assert_eq!(outcome(&client, "select to_regclass('folds'), 'citext'::regtype::oid >= 16384").await, "NULL|t");
}

#[tokio::test]
async fn format_1_opens_and_finishes_its_log() {
    let server = TestServer::open(unpack("format-1.tar.gz"), &[]);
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
