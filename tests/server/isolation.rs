//! Which anomalies happen, wait or fail at each level, through an index and through a table scan.

use crate::harness::TestServer;
use crate::lockstep::play;

const DIRTY: &str = "begin isolation level read uncommitted";
const COMMITTED: &str = "begin isolation level read committed";
const LOCKING: &str = "begin isolation level read committed; set local read_committed_locks = on";
const REPEATABLE: &str = "begin isolation level repeatable read";
const SERIALIZABLE: &str = "begin isolation level serializable";
const READ_ONLY: &str = "begin isolation level serializable read only";

const WRITING: &[&str] = &[DIRTY, COMMITTED, LOCKING, REPEATABLE, SERIALIZABLE];

/// Plays each script at each of its levels, which stand for `BEGIN` in it.
async fn check(cases: &[(&[&str], &str)]) {
    let server = TestServer::with(&[("enable_seqscan", "off")]);
    let table = "create table t (id int, v int); insert into t values (1, 10), (2, 20);";
    for indexes in ["", "create unique index on t (id); create index on t (v)"] {
        for (levels, script) in cases {
            for level in *levels {
                play(&server, &format!("{table} {indexes}"), &script.replace("BEGIN", level)).await;
            }
        }
    }
}

#[tokio::test]
async fn no_level_allows_a_dirty_write() {
    let start = "a: BEGIN
        b: BEGIN
        a: update t set v = 11 where id = 1
        b: update t set v = v + 1 where id = 1 returning v => waits";
    check(&[
        (&[DIRTY, COMMITTED, LOCKING, SERIALIZABLE], &format!("{start}\n a: commit\n b resumes => 12")),
        (&[REPEATABLE], &format!("{start}\n a: commit\n b resumes => 40001")),
        (WRITING, &format!("{start}\n a: rollback\n b resumes => 11")),
    ])
    .await;
}

#[tokio::test]
async fn only_degree_one_reads_what_is_then_aborted() {
    let start = "a: begin; update t set v = 11 where id = 1
        b: BEGIN
        b: select v from t where id = 1";
    check(&[
        (&[DIRTY], &format!("{start} => 11\n a: rollback\n b: select v from t where id = 1 => 10")),
        (&[COMMITTED, REPEATABLE, READ_ONLY], &format!("{start} => 10")),
        (&[LOCKING, SERIALIZABLE], &format!("{start} => waits\n a: rollback\n b resumes => 10")),
    ])
    .await;
}

#[tokio::test]
async fn only_degree_one_reads_an_intermediate_value() {
    let script = |first: &str, then: &str| {
        format!(
            "a: begin; update t set v = 11 where id = 1
            b: BEGIN
            b: select v from t where id = 1 => {first}
            a: update t set v = 12 where id = 1; commit
            {then}"
        )
    };
    check(&[
        (&[DIRTY], &script("11", "b: select v from t where id = 1 => 12")),
        (&[COMMITTED], &script("10", "b: select v from t where id = 1 => 12")),
        (&[REPEATABLE, READ_ONLY], &script("10", "b: select v from t where id = 1 => 10")),
        (&[LOCKING, SERIALIZABLE], &script("waits", "b resumes => 12")),
    ])
    .await;
}

#[tokio::test]
async fn only_degree_one_has_circular_reads() {
    let script = |first: &str, second: &str| {
        format!(
            "a: BEGIN; update t set v = 11 where id = 1
            b: BEGIN; update t set v = 22 where id = 2
            a: select v from t where id = 2 => {first}
            b: select v from t where id = 1 => {second}"
        )
    };
    check(&[
        (&[DIRTY], &script("22", "11")),
        (&[COMMITTED, REPEATABLE], &script("20", "10")),
        (&[LOCKING, SERIALIZABLE], &script("waits", "40P01\n a resumes => 20")),
    ])
    .await;
}

#[tokio::test]
async fn a_transaction_that_was_seen_vanishes_only_at_degree_one() {
    let script = |second: &str| {
        format!(
            "a: update t set v = v + 1
            c: BEGIN
            c: select v from t where id = 1 => 11
            b: begin; update t set v = 18 where id = 2
            c: select v from t where id = 2 => {second}"
        )
    };
    check(&[
        (&[DIRTY], &script("18")),
        (&[COMMITTED, REPEATABLE, READ_ONLY], &script("21")),
        (&[LOCKING, SERIALIZABLE], &script("waits\n b: rollback\n c resumes => 21")),
    ])
    .await;
}

#[tokio::test]
async fn lost_updates() {
    let start = "a: BEGIN; select v from t where id = 1 => 10
        b: BEGIN; select v from t where id = 1 => 10
        a: update t set v = 11 where id = 1";
    let second = "b: update t set v = 11 where id = 1";
    check(&[
        (&[DIRTY, COMMITTED, LOCKING], &format!("{start}\n {second} => waits\n a: commit\n b resumes")),
        (&[REPEATABLE], &format!("{start}\n {second} => waits\n a: commit\n b resumes => 40001")),
        (&[SERIALIZABLE], &format!("{start} => waits\n {second} => 40P01\n a resumes")),
    ])
    .await;
}

#[tokio::test]
async fn read_skew() {
    let start = "a: BEGIN; select v from t where id = 1 => 10
        b: update t set v = v + 5";
    let second = "a: select v from t where id = 2";
    check(&[
        (&[DIRTY, COMMITTED, LOCKING], &format!("{start}\n {second} => 25")),
        (&[REPEATABLE, READ_ONLY], &format!("{start}\n {second} => 20")),
        (&[SERIALIZABLE], &format!("{start} => waits\n {second} => 20\n a: commit\n b resumes")),
    ])
    .await;
}

#[tokio::test]
async fn phantoms() {
    for write in ["insert into t values (3, 30)", "update t set v = 30 where id = 1"] {
        let (read, start) = ("select count(*) from t where v between 25 and 35", "a: BEGIN");
        let start = format!("{start}; {read} => 0\n b: {write}");
        check(&[
            (&[DIRTY, COMMITTED, LOCKING], &format!("{start}\n a: {read} => 1")),
            (&[REPEATABLE, READ_ONLY], &format!("{start}\n a: {read} => 0")),
            (&[SERIALIZABLE], &format!("{start} => waits\n a: {read} => 0\n a: commit\n b resumes")),
        ])
        .await;
    }
}

#[tokio::test]
async fn write_skew_on_rows_and_on_predicates() {
    let on_rows = (
        "select sum(v) from t where id in (1, 2) => 30",
        "update t set v = 0 where id = 1",
        "update t set v = 0 where id = 2",
    );
    let on_predicates =
        ("select count(*) from t where v > 25 => 0", "insert into t values (3, 30)", "insert into t values (4, 40)");
    for (read, first, second) in [on_rows, on_predicates] {
        let start = format!("a: BEGIN; {read}\n b: BEGIN; {read}\n a: {first}");
        check(&[
            (&[DIRTY, COMMITTED, LOCKING, REPEATABLE], &format!("{start}\n b: {second}\n a: commit\n b: commit")),
            (&[SERIALIZABLE], &format!("{start} => waits\n b: {second} => 40P01\n a resumes\n a: commit")),
        ])
        .await;
    }
}

#[tokio::test]
async fn a_key_that_was_not_found_is_protected_and_its_neighbours_are_not() {
    let script = "a: BEGIN; select count(*) from t where id = 5 => 0
        b: insert into t values (4, 40), (6, 60); update t set v = 21 where id = 2; delete from t where id = 1
        b: insert into t values (5, 50) => waits
        a: commit
        b resumes";
    check(&[(&[SERIALIZABLE], script)]).await;
}

#[tokio::test]
async fn a_reader_that_waits_does_not_block_the_writer_that_it_waits_for() {
    let script = "a: begin; insert into t values (3, 30)
        b: BEGIN; select count(*) from t where v > 25 => waits
        a: insert into t values (4, 40); commit
        b resumes => 2";
    check(&[(&[LOCKING, SERIALIZABLE], script)]).await;
}

#[tokio::test]
async fn disjoint_work_never_waits() {
    let script = "a: BEGIN; update t set v = 11 where id = 1; insert into t values (3, 12)
        b: BEGIN; update t set v = 21 where id = 2; insert into t values (4, 22)
        a: select sum(v) from t where v < 15 => 23
        b: select sum(v) from t where v > 15 => 43
        a: commit
        b: commit";
    check(&[(WRITING, script)]).await;
}

#[tokio::test]
async fn snapshot_readers_neither_wait_nor_block() {
    let script = "a: begin isolation level serializable; update t set v = v + 1
        b: BEGIN; select sum(v) from t where v > 0 => 30
        a: delete from t; insert into t values (9, 90); commit";
    check(&[(&[COMMITTED, REPEATABLE, READ_ONLY], script)]).await;
}

#[tokio::test]
async fn a_write_that_waited_rechecks_its_predicate() {
    let script = "a: begin; update t set v = v + 10
        b: BEGIN; delete from t where v = 20 returning id => waits
        a: commit
        b resumes =>
        b: select id from t where v = 20 => 1";
    check(&[(&[DIRTY, COMMITTED], script)]).await;
}

#[tokio::test]
async fn no_update_sees_its_own_output() {
    let script = "a: BEGIN; update t set v = v + 100 where v > 0; insert into t select id + 2, v from t where id > 0
        a: select id, v from t order by id => 1|110, 2|120, 3|110, 4|120";
    check(&[(WRITING, script)]).await;
}
