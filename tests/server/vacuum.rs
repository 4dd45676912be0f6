//! VACUUM FULL.

use crate::harness::{TestServer, outcome, run};
use crate::lockstep::play;
use crate::raw::{Raw, query};

const TABLE: &str = "create table t (id int primary key, small text, large text);
    insert into t select n, repeat('x', 200), (select string_agg(md5((n * m)::text), '') from generate_series(1, 400) m
        where n % 10 = 0) from generate_series(1, 5000) n";

#[tokio::test]
async fn it_compacts_a_table_its_large_values_and_its_indexes() {
    let server = TestServer::start();
    let client = server.connect().await;
    let digest = "select md5(string_agg(t::text, '' order by id)) from t";
    let sizes = "select pg_relation_size('t'), pg_table_size('t') - pg_relation_size('t'), pg_indexes_size('t')";
    let numbers = |row: String| row.split('|').map(|size| size.parse().unwrap()).collect::<Vec<u64>>();
    for vacuum in ["vacuum full t", "vacuum (full, analyze)"] {
        run(&client, &format!("drop table if exists t; {TABLE}")).await;
        let before = numbers(outcome(&client, sizes).await);
        run(&client, "delete from t where id % 50 <> 0 or id % 500 > 200").await;
        let rows = outcome(&client, digest).await;
        run(&client, vacuum).await;
        let after = numbers(outcome(&client, sizes).await);
        assert!(before.iter().zip(&after).all(|(before, after)| after * 4 < *before), "{before:?} {after:?}");
        assert_eq!(outcome(&client, digest).await, rows);
        assert_eq!(outcome(&client, "insert into t values (50)").await, "23505");
    }
    assert_eq!(outcome(&server.restart().connect().await, "select count(large) from t").await, "50");
}

#[tokio::test]
async fn it_locks_one_table_at_a_time_and_leaves_old_snapshots_their_rows() {
    let script = "o: begin isolation level repeatable read; select 1
        r: delete from t where id > 10
        r: begin; table u
        v: vacuum (full, skip_locked) u
        v: vacuum full t, u => waits
        x: select count(*) from t => 10
        r: commit
        v resumes
        o: select count(*), count(large) from t => 5000|500
        o: vacuum full t => 25001";
    play(&TestServer::start(), &format!("{TABLE}; create table u (a int)"), script).await;
}

#[test]
fn it_passes_over_what_it_cannot_compact() {
    let server = TestServer::start();
    let mut client = Raw::connect(server.port());
    let setup = "create table t (a int); insert into t values (1), (1); create view v as table t; create role nobody;
        create materialized view m as table t with no data; create sequence s; create temp table w as select 1";
    client.exchange(&[query(setup)]);
    for (sql, replies) in [
        ("create unique index concurrently i on t (a)", "E(23505)"),
        ("vacuum full t, m, w, pg_class", "C(VACUUM)"),
        ("select indisvalid from pg_index where indexrelid = 'i'::regclass", "T D(f) C(SELECT 1)"),
        ("vacuum full v, s, i", "N(01000) N(01000) N(01000) C(VACUUM)"),
        ("vacuum full t, missing", "E(42P01)"),
        ("vacuum full t (a)", "E(0A000)"),
        ("vacuum (full, parallel 2) t", "E(0A000)"),
        ("vacuum (full false, parallel 2) t", "C(VACUUM)"),
        ("set session authorization nobody", "C(SET) S(is_superuser=off) S(session_authorization=nobody)"),
        ("vacuum full t", "N(01000) C(VACUUM)"),
    ] {
        assert_eq!(client.exchange(&[query(sql)]), format!("{replies} Z(I)"), "{sql}");
    }
}
