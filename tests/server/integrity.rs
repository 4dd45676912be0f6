//! Constraints under concurrency, indexes built beside writers, notifications, COPY and extensions.

use futures_util::future::join_all;

use crate::harness::{TestServer, outcome, run, until};
use crate::lockstep::play;
use crate::raw::{Raw, message, query};

const FAMILY: &str = "create table parent (id int primary key, v int);
    create table child (id int primary key, parent int references parent);
    insert into parent values (1, 0), (2, 0)";
const LEVELS: [&str; 4] = ["read uncommitted", "read committed", "repeatable read", "serializable"];

#[tokio::test]
async fn a_new_child_holds_only_its_parents_key() {
    let script = "a: begin; insert into child values (1, 1)
        b: update parent set v = 1 where id = 1
        b: delete from parent where id = 1 => waits
        a: commit
        b resumes => 23503
        a: begin; delete from parent where id = 2
        b: insert into child values (2, 2) => waits
        a: commit
        b resumes => 23503";
    play(&TestServer::start(), FAMILY, script).await;
}

#[tokio::test]
async fn an_old_snapshot_hides_no_child_and_revives_no_parent() {
    let script = "a: begin isolation level repeatable read; select count(*) from child => 0
        b: insert into child values (1, 1)
        a: delete from parent where id = 1 => 23503
        a: rollback
        a: begin isolation level repeatable read; select count(*) from parent => 2
        b: delete from parent where id = 2
        a: insert into child values (2, 2) => 40001";
    play(&TestServer::start(), FAMILY, script).await;
}

#[tokio::test]
async fn only_a_superuser_suspends_foreign_keys() {
    let script = "a: create role keeper; grant usage on schema public to keeper
        a: alter table child owner to keeper; set role keeper
        a: set session_replication_role = replica => 42501
        a: alter table child disable trigger all => 42501
        a: alter table child disable trigger user
        a: insert into child values (1, 9) => 23503";
    play(&TestServer::start(), FAMILY, script).await;
}

#[tokio::test]
async fn a_deferred_unique_key_admits_one_of_two() {
    let script = "a: begin; insert into t values (1)
        b: insert into t values (1) => waits
        a: commit
        b resumes => 23505";
    play(&TestServer::start(), "create table t (k int unique deferrable initially deferred)", script).await;
}

/// Six connections write to a few keys, and each looks for broken constraints as it goes.
async fn race(level: &str, reference: &str) {
    const FAULTS: &str = "begin isolation level repeatable read;
        select (select count(*) from child c where parent is not null and not exists (select from parent where id = c.parent))
            + (select count(*) - count(distinct id + 0) from parent) + (select count(*) - count(distinct id + 0) from child);
        commit";
    let server = TestServer::with(&[("deadlock_timeout", "10ms")]);
    run(&server.connect().await, &FAMILY.replace("references parent", &format!("references parent {reference}"))).await;
    let writers = (1..=6_u64).map(async |mut seed| {
        let (client, mut done) = (server.connect().await, 0);
        let mut next = |bound: u64| {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (seed >> 33) % bound
        };
        for round in 0..120 {
            let mut write = || match (next(7), next(4), next(6)) {
                (0, key, _) => format!("insert into parent values ({key}, 0)"),
                (1, key, _) => format!("insert into parent values ({key}, 0) on conflict (id) do update set v = 1"),
                (2, key, _) => format!("delete from parent where id = {key}"),
                (3, key, other) => format!("update parent set id = {other} where id = {key}"),
                (4, key, id) => format!("insert into child values ({id}, {key})"),
                (5, key, id) => {
                    format!("insert into child values ({id}, {key}) on conflict (id) do update set parent = {key}")
                }
                (_, key, _) => format!("delete from child where parent = {key}"),
            };
            let sql = format!("begin isolation level {level}; {}; {}; commit", write(), write());
            match &*outcome(&client, &sql).await {
                "" => done += 1,
                "23503" | "23505" | "23001" | "40001" | "40P01" => run(&client, "rollback").await,
                other => panic!("{sql}: {other}"),
            }
            if round % 4 == 3 {
                assert_eq!(outcome(&client, FAULTS).await, "0", "{level}, {reference}");
            }
        }
        done
    });
    assert!(join_all(writers).await.into_iter().sum::<u32>() > 0);
}

#[tokio::test]
async fn races_leave_no_orphan_and_no_duplicate() {
    let references = [
        "",
        "on delete cascade on update cascade",
        "on delete set null on update restrict",
        "deferrable initially deferred",
    ];
    for level in LEVELS {
        join_all(references.map(|reference| race(level, reference))).await;
    }
}

#[tokio::test]
async fn writers_continue_while_an_index_is_built_concurrently() {
    let server = TestServer::start();
    let (open, builder, writer) = (server.connect().await, server.connect().await, server.connect().await);
    run(&open, "create table t (k int); insert into t values (1), (2)").await;
    run(&open, "begin; insert into t values (3)").await;
    let writes = async {
        until(&writer, "select indisvalid from pg_index where indrelid = 't'::regclass", "f").await;
        let blockers = "select b.state, a.wait_event from pg_stat_activity a, pg_stat_activity b
            where b.pid = any (pg_blocking_pids(a.pid)) and a.pid in (select pid from pg_locks where not granted)";
        until(&writer, blockers, "idle in transaction|virtualxid").await;
        run(&writer, "insert into t values (4); update t set k = 5 where k = 1; delete from t where k = 2").await;
        run(&open, "commit").await;
    };
    tokio::join!(run(&builder, "create unique index concurrently on t (k)"), writes);
    assert_eq!(outcome(&writer, "set enable_seqscan = off; select k from t where k > 0 order by k").await, "3, 4, 5");
    assert_eq!(outcome(&writer, "insert into t values (4)").await, "23505");
}

#[test]
fn notifications_come_once_and_only_after_commit() {
    let server = TestServer::start();
    let (mut listener, mut sender) = (Raw::connect(server.port()), Raw::connect(server.port()));
    listener.exchange(&[query("listen news")]);
    sender.exchange(&[query("begin; notify news, 'undone'; rollback")]);
    sender.exchange(&[query("begin; notify news, 'one'; notify news, 'one'; notify other, 'elsewhere'")]);
    sender.exchange(&[query(
        "savepoint s; notify news, 'undone'; rollback to s; select pg_notify('news', 'two'); commit",
    )]);
    for expected in [b"news\0one\0", b"news\0two\0"] {
        let (tag, body) = listener.receive().unwrap();
        assert_eq!((tag, &body[4..]), (b'A', &expected[..]));
    }
}

#[tokio::test]
async fn copy_follows_the_clients_encoding_and_fills_in_defaults() {
    let server = TestServer::start();
    let mut raw = Raw::connect(server.port());
    raw.exchange(&[query("create table t (a text, b int default 7); set client_encoding = 'WIN1252'")]);
    let data = message(b'd', b"caf\xe9,1\r\n\x80,-\r\n\"-\",\r\n\r\n");
    raw.exchange(&[query("copy t from stdin (format csv, default '-')"), data, message(b'c', b"")]);
    assert_eq!(outcome(&server.connect().await, "table t").await, "café|1, €|7, -|NULL");
}

/// The build of PostgreSQL that the other tests compare with lacks these two, so the answers are from Python's library.
#[tokio::test]
async fn extensions_compute_what_other_implementations_do() {
    let server = TestServer::start();
    let client = server.connect().await;
    assert_eq!(outcome(&client, "select digest('a', 'md5')").await, "42883");
    run(&client, "create extension pgcrypto; create extension \"uuid-ossp\"").await;
    for (expression, expected) in [
        ("encode(digest('abc', 'sha1'), 'hex')", "a9993e364706816aba3e25717850c26c9cd0d89d"),
        ("encode(hmac('abc', 'key', 'md5'), 'hex')", "d2fe98063f876b03193afb49b4979591"),
        ("crypt('abc', '$1$saltsalt')", "$1$saltsalt$7fq7ZEc75157blrz18yX./"),
        (
            "crypt('abc', '$2a$04$abcdefghijklmnopqrstuu')",
            "$2a$04$abcdefghijklmnopqrstuuCi15uRb1eH7NAlJ/TgeJertyknQpYn2",
        ),
        ("crypt('a', hash) = hash, crypt('b', hash) = hash from crypt('a', gen_salt('bf', 4)) hash", "t|f"),
        ("uuid_generate_v3(uuid_ns_url(), 'a')", "33838e93-63bc-3732-bf9e-b68d970b79c2"),
        ("uuid_generate_v5(uuid_ns_dns(), 'a')", "4f3f2898-69e3-5a0d-820a-c4e87987dbce"),
        ("uuid_generate_v1() <> uuid_generate_v1(), length(gen_random_bytes(9))", "t|9"),
    ] {
        assert_eq!(outcome(&client, &format!("select {expression}")).await, expected);
    }
    assert_eq!(outcome(&client, "create extension postgis").await, "0A000");
    run(&client, "create table t (id uuid default uuid_generate_v4())").await;
    assert_eq!(outcome(&client, "drop extension \"uuid-ossp\"").await, "2BP01");
}
